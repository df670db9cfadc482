//! `millpond explain`.

use std::io::Write;
use std::net::IpAddr;

use super::Outcome;
use crate::config::{ServeArgs, Settings, quoted};
use crate::rules::{Refusal, Rules};

/// Tell which rule, key and lifetime apply to a URL, and why
///
/// It takes the flags and the settings file of `serve`, needs no running server and sends nothing.
#[derive(clap::Args)]
pub(crate) struct Args {
    url: String,
    /// The User-Agent of the request
    #[arg(long, visible_alias = "user-agent", value_name = "TEXT")]
    agent: Option<String>,
    /// Who asks
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    client: IpAddr,
    #[command(flatten, next_help_heading = "Settings, as for serve")]
    settings: ServeArgs,
}

pub(crate) fn run(args: Args) -> Outcome {
    let rules = Rules::load(&Settings::load(&args.settings)?)?;
    let rows = rules.explain(&as_sent(args.url.trim()), args.client, args.agent.as_deref());
    let rows = rows.map_err(|refusal| match refusal {
        Refusal::Target => {
            format!(r#"{} is no URL to serve; write one like "http://example.com/a""#, quoted(&args.url))
        }
        refusal => format!("{}: {refusal}", quoted(&args.url)),
    })?;
    let mut out = std::io::stdout().lock();
    for (topic, text) in rows {
        writeln!(out, "{topic:<10} {text}")?;
    }
    Ok(())
}

/// What a browser would send for a URL as it is typed: with a scheme, punycode and percent signs.
fn as_sent(typed: &str) -> String {
    let url = if typed.contains("://") { typed.into() } else { format!("http://{typed}") };
    if url.bytes().all(|byte| byte.is_ascii_graphic()) {
        url
    } else {
        url::Url::parse(&url).map_or(url, Into::into)
    }
}
