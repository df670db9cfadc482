//! The status page: one document that loads nothing from elsewhere.

use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::digest::{SHA256, digest};

macro_rules! script {
    () => {
        concat!(include_str!("metrics.js"), include_str!("chart.js"), include_str!("status.js"))
    };
}

pub(super) const HTML: &str = concat!(
    include_str!("status.html"),
    "<style>",
    include_str!("status.css"),
    "</style>\n<script type=\"module\">",
    script!(),
    "</script>\n"
);

/// Lets the page run its own script and no other, and talk to this port alone.
pub(super) fn security_policy() -> &'static str {
    static POLICY: LazyLock<String> = LazyLock::new(|| {
        let script = BASE64_STANDARD.encode(digest(&SHA256, script!().as_bytes()));
        format!(
            "default-src 'none'; script-src 'sha256-{script}'; style-src 'unsafe-inline'; img-src data:; \
             connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
        )
    });
    &POLICY
}
