//! The flags of `serve`. Each is also a top-level key of the settings file, and is parsed there.

use std::path::PathBuf;

use super::Table;

#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct ServeArgs {
    /// Settings in TOML. Every flag is also a key there, and the flag wins
    #[arg(long, short, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,

    /// Where clients connect; repeatable [default: 127.0.0.1:3128]
    #[arg(long, value_name = "ADDR")]
    listen: Vec<String>,
    /// Where metrics and control are served [default: 127.0.0.1:9128]
    #[arg(long, value_name = "ADDR")]
    admin: Option<String>,
    /// Be a reverse proxy for this origin [default: be a forward proxy]
    #[arg(long, value_name = "URL")]
    origin: Option<String>,
    /// Trust the CAs in this PEM file for HTTPS origins; repeatable [default: system]
    #[arg(long, value_name = "FILE")]
    origin_ca: Vec<String>,

    /// A file, made if missing, or a block device; repeatable [default: a file in your cache folder]
    #[arg(long, value_name = "PATH")]
    store: Vec<String>,
    /// The size of each store file, from 16MiB up [default: 1GiB]
    #[arg(long, value_name = "SIZE")]
    store_size: Option<String>,
    /// The RAM tier for bodies, over all shards [default: 256MiB]
    #[arg(long, value_name = "SIZE")]
    ram: Option<String>,
    /// Run one shard on each of these CPUs, such as 0-3,8 [default: all it may use]
    #[arg(long, value_name = "LIST")]
    cpus: Option<String>,
    /// The I/O back end [default: auto]
    #[arg(long, value_name = "auto|uring|epoll")]
    io: Option<String>,

    /// The replacement policy, such as auto, cera, gdsf or lru
    #[arg(long, value_name = "NAME")]
    policy: Option<String>,
    /// What a miss costs [default: packets]
    #[arg(long, value_name = "packets|latency|bytes|hits")]
    cost: Option<String>,
    /// The admission filter [default: adaptive]
    #[arg(long, value_name = "adaptive|weighted|off")]
    filter: Option<String>,

    /// Where the access log goes [default: -, standard output]
    #[arg(long, value_name = "PATH|-|off")]
    access_log: Option<String>,
    /// The format of the access log [default: squid]
    #[arg(long, value_name = "squid|json|combined|lancache")]
    log_format: Option<String>,

    /// Switch on built-in service rules, such as steam or apt; repeatable
    #[arg(long, value_name = "NAME", visible_alias = "profile", value_delimiter = ',')]
    profiles: Vec<String>,
    /// Cache the services of this checkout of cache-domains
    #[arg(long, value_name = "DIR")]
    cache_domains: Option<String>,
    /// Refuse the hosts and URLs in this file with 403; repeatable
    #[arg(long, value_name = "FILE")]
    block_list: Vec<String>,
    /// Names in hosts format, tried before DNS
    #[arg(long, value_name = "FILE")]
    hosts: Option<String>,
    /// Resolve origins with this DNS server; repeatable [default: those of /etc/resolv.conf]
    #[arg(long, value_name = "ADDR")]
    dns: Vec<String>,

    /// Use the polling server at this address
    #[arg(long, value_name = "ADDR")]
    poller: Option<String>,
    /// The secret shared with the polling server
    #[arg(long, value_name = "FILE")]
    secret_file: Option<String>,
    /// Which objects the polling server watches [default: selective]
    #[arg(long, value_name = "all|selective")]
    poll: Option<String>,
    /// Fetch through the polling server, which learns from that what to watch
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    poller_parent: Option<String>,
    /// Fetch misses through this proxy; repeatable
    #[arg(long, value_name = "HOST:PORT[=WEIGHT]")]
    parent: Vec<String>,
    /// Ask this cache for a miss before fetching it; repeatable
    #[arg(long, value_name = "HOST:PORT")]
    sibling: Vec<String>,
    /// Fetch this many segments of an HLS or DASH playlist ahead [default: 0]
    #[arg(long, value_name = "N")]
    prefetch_segments: Option<String>,
}

impl ServeArgs {
    /// As if `--config` were the only flag.
    pub(crate) fn from_file(config: Option<PathBuf>) -> Self {
        Self { config, ..Self::default() }
    }

    pub(super) fn overlay(&self, root: &Table) {
        for (key, values) in [
            ("listen", self.listen.as_slice()),
            ("admin", self.admin.as_slice()),
            ("origin", self.origin.as_slice()),
            ("origin-ca", self.origin_ca.as_slice()),
            ("store", self.store.as_slice()),
            ("store-size", self.store_size.as_slice()),
            ("ram", self.ram.as_slice()),
            ("cpus", self.cpus.as_slice()),
            ("io", self.io.as_slice()),
            ("policy", self.policy.as_slice()),
            ("cost", self.cost.as_slice()),
            ("filter", self.filter.as_slice()),
            ("access-log", self.access_log.as_slice()),
            ("log-format", self.log_format.as_slice()),
            ("profiles", self.profiles.as_slice()),
            ("cache-domains", self.cache_domains.as_slice()),
            ("block-list", self.block_list.as_slice()),
            ("hosts", self.hosts.as_slice()),
            ("dns", self.dns.as_slice()),
            ("poller", self.poller.as_slice()),
            ("secret-file", self.secret_file.as_slice()),
            ("poll", self.poll.as_slice()),
            ("poller-parent", self.poller_parent.as_slice()),
            ("parent", self.parent.as_slice()),
            ("sibling", self.sibling.as_slice()),
            ("prefetch-segments", self.prefetch_segments.as_slice()),
        ] {
            root.set_flag(key, values);
        }
    }
}
