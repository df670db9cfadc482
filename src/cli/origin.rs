//! `millpond origin`.

use std::net::SocketAddr;
use std::time::Duration;

use super::Outcome;
use crate::config::parse;
use crate::simulate::origin::Origin;

/// Be an origin for load tests: /SIZE/ANYTHING is SIZE cacheable bytes, and /status counts the requests
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to listen
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = parse::address)]
    listen: SocketAddr,
    /// How long responses stay fresh
    #[arg(long, value_name = "DURATION", default_value = "1d", value_parser = parse::duration)]
    max_age: Duration,
    /// Wait this long before each response, like a distant server
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = parse::duration)]
    delay: Duration,
    /// Threads that serve
    #[arg(long, value_name = "N", default_value = "1", value_parser = parse::number(1..=256_usize))]
    threads: usize,
}

pub(crate) fn run(args: Args) -> Outcome {
    let origin = Origin::new(args.max_age, Box::new(move |_, _| args.delay));
    let running = origin.start(args.listen, args.threads)?;
    tracing::info!("origin listening on {}", running.address);
    for thread in running.threads {
        thread.join().map_err(|_| "a thread of the origin panicked")??;
    }
    Ok(())
}
