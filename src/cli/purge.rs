//! `millpond purge`.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use super::Outcome;
use super::admin_client::{Client, DEFAULT_NODE, Error, Node, printable};
use crate::admin::{self, Purge};
use crate::config::parse;

/// Remove objects from running caches, by URL, prefix, host or service
///
/// A purge takes effect at once and is on disk when it is reported. Every node is asked, also when one
/// fails; the exit status is 0 only if all of them did all that was asked.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).multiple(true))]
pub(crate) struct Args {
    /// URLs to remove, each with all its variants and chunks
    #[arg(group = "what", value_name = "URL")]
    urls: Vec<String>,
    /// The same as giving the URL by itself
    #[arg(long, group = "what", hide = true)]
    url: Vec<String>,
    /// Remove every URL that begins like this, such as http://example.com/images/
    #[arg(long, group = "what", value_name = "URL")]
    prefix: Vec<String>,
    /// Remove everything from this host
    #[arg(long, group = "what", value_name = "NAME")]
    host: Vec<String>,
    /// Remove everything of this service, such as steam
    #[arg(long, group = "what", value_name = "NAME")]
    service: Vec<String>,
    /// The admin address of a node; repeat it, or separate several with commas
    #[arg(long, visible_alias = "node", value_name = "ADDR", value_delimiter = ',', default_value = DEFAULT_NODE)]
    admin: Vec<Node>,
    /// A file with the admin token, which nodes on other machines ask for
    #[arg(long, alias = "admin-token-file", value_name = "FILE", env = "MILLPOND_TOKEN_FILE")]
    token_file: Option<PathBuf>,
    /// How long to wait for each answer
    #[arg(long, value_name = "DURATION", default_value = "35s", value_parser = parse::positive_duration)]
    timeout: Duration,
}

pub(crate) fn run(args: Args) -> Outcome {
    let token = args.token_file.as_deref().map(admin::read_token).transpose()?;
    let purges: Vec<Purge> = (args.urls.into_iter().chain(args.url).map(Purge::Url))
        .chain(args.prefix.into_iter().map(Purge::Prefix))
        .chain(args.host.into_iter().map(Purge::Host))
        .chain(args.service.into_iter().map(Purge::Service))
        .collect();
    let failed: Vec<String> = std::thread::scope(|scope| {
        let (purges, token) = (&purges, token.as_deref());
        let ask = |node| (node, scope.spawn(move || purge_node(node, purges, token, args.timeout)));
        let asked: Vec<_> = args.admin.iter().map(ask).collect();
        let failed =
            asked.into_iter().filter_map(|(node, done)| (!done.join().unwrap_or(false)).then_some(node));
        failed.map(Node::to_string).collect()
    });
    if failed.is_empty() {
        return Ok(());
    }
    let (count, total) = (failed.len(), args.admin.len());
    Err(format!("the purge failed on {count} of {total} nodes: {}", failed.join(", ")).into())
}

/// Reports each purge as it ends, and tells whether all succeeded. A report that cannot be printed
/// does not stop the rest.
fn purge_node(node: &Node, purges: &[Purge], token: Option<&str>, timeout: Duration) -> bool {
    let client = Client::new(node, timeout);
    let mut all_done = true;
    for purge in purges {
        let (scope, target) = purge.parts();
        let what = format!("{} {}", scope.name(), printable(target));
        let answer = client.post("/purge", (scope.name(), target), token).and_then(|text| was_found(&text));
        let _ = match &answer {
            Ok(Some(false)) => writeln!(std::io::stdout(), "{node}: {what} was not cached"),
            Ok(_) => writeln!(std::io::stdout(), "{node}: purged {what}"),
            Err(error) => writeln!(std::io::stderr(), "{node}: {what} was not purged: {error}"),
        };
        match answer {
            Ok(_) => {}
            Err(Error::Refused(_)) => all_done = false,
            Err(Error::Unreachable(_) | Error::Foreign) => return false,
        }
    }
    all_done
}

/// Any web server answers 200 to something; only this answer shows that a purge took place.
fn was_found(answer: &str) -> Result<Option<bool>, Error> {
    let answer: serde_json::Value = serde_json::from_str(answer).map_err(|_| Error::Foreign)?;
    answer.get("scope").and(answer.get("found")).map(serde_json::Value::as_bool).ok_or(Error::Foreign)
}
