//! Metrics of the ways in, the rules and name resolution.

use super::{labels, metrics};

labels! {
    /// The rule that refused a request or a connection.
    enum Denial as "reason" {
        Client = "client",
        Port = "port",
        Destination = "destination",
        Blocked = "blocked",
        Unlisted = "unlisted",
        Method = "method",
        Target = "target",
        Loop = "loop",
        Rate = "rate",
        ProxyProtocol = "proxy_protocol",
    }

    enum Reload as "result" {
        Ok = "ok",
        Failed = "failed",
    }

    enum Handshake as "result" {
        Ok = "ok",
        Failed = "failed",
    }

    enum Lookup as "result" {
        Found = "found",
        NotFound = "not_found",
        Failed = "failed",
    }

    enum Direction as "direction" {
        ToOrigin = "to_origin",
        ToClient = "to_client",
    }
}

metrics! {
    in Network;

    /// Requests and connections refused by a rule.
    DENIED: Counter<Denial> = "denied_total";
    /// Forced refreshes that were answered from the cache because the client had sent too many.
    REFRESHES_IGNORED: Counter = "refreshes_ignored_total";
    /// Reloads of the settings. After a failed one the old settings stay in force.
    RELOADS: Counter<Reload> = "reloads_total";
    /// Entries in the block lists.
    BLOCK_LIST_ENTRIES: Reading = "block_list_entries";
    /// TLS handshakes with clients.
    TLS_HANDSHAKES: Counter<Handshake> = "tls_handshakes_total";
    /// Names put to DNS, not counting those answered from the cache of names or the hosts file.
    DNS_LOOKUPS: Counter<Lookup> = "dns_lookups_total";
    /// Tunnels that are open.
    TUNNELS: Gauge = "tunnels";
    /// Bytes relayed through tunnels.
    TUNNEL_BYTES: Counter<Direction> = "tunnel_bytes_total";
}
