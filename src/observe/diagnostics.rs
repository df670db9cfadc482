//! Messages for the operator, on standard error.

use std::io::IsTerminal;

use tracing::level_filters::LevelFilter;

const LEVEL_VARIABLE: &str = "MILLPOND_LOG";

/// Sends `tracing` events to standard error, from the level that `MILLPOND_LOG` names (default `info`).
pub(super) fn start() {
    use tracing_subscriber::filter::Targets;
    use tracing_subscriber::prelude::*;

    let asked = std::env::var(LEVEL_VARIABLE).ok().filter(|level| !level.is_empty());
    let level = asked.as_deref().map_or(Ok(LevelFilter::INFO), str::parse);
    let own_events = Targets::new().with_target("millpond", *level.as_ref().unwrap_or(&LevelFilter::INFO));
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let registry = tracing_subscriber::registry().with(own_events);
    // The journal stamps each line itself, and somebody at a terminal knows what time it is.
    if std::env::var_os("JOURNAL_STREAM").is_some() || std::io::stderr().is_terminal() {
        registry.with(lines.without_time()).init();
    } else {
        registry.with(lines).init();
    }
    if let (Some(asked), Err(_)) = (asked, level) {
        tracing::warn!("{LEVEL_VARIABLE} is {asked:?}; write off, error, warn, info, debug or trace");
    }
}
