//! Messages for the operator, on standard error. They carry no time: the journal and Docker add their own.

use std::fmt;

use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

const LEVEL_VARIABLE: &str = "MILLPOND_LOG";

/// Sends `tracing` events to standard error, from the level that `MILLPOND_LOG` names (default `info`).
pub(super) fn start() {
    let asked = std::env::var(LEVEL_VARIABLE).ok().filter(|level| !level.is_empty());
    let level = asked.as_deref().map_or(Ok(LevelFilter::INFO), str::parse);
    let own_events = Targets::new().with_target("millpond", *level.as_ref().unwrap_or(&LevelFilter::INFO));
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).log_internal_errors(false);
    tracing_subscriber::registry().with(own_events).with(lines.event_format(Plain)).init();
    if let (Some(asked), Err(_)) = (asked, level) {
        tracing::warn!("{LEVEL_VARIABLE} is {asked:?}; write off, error, warn, info, debug or trace");
    }
}

/// Writes a message as a command-line tool would: `warning: …`.
struct Plain;

impl<S, N> FormatEvent<S, N> for Plain
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        out.write_str(match *event.metadata().level() {
            Level::ERROR => "error: ",
            Level::WARN => "warning: ",
            Level::INFO => "",
            _ => "debug: ",
        })?;
        context.format_fields(out.by_ref(), event)?;
        writeln!(out)
    }
}
