//! A subscriber, the box and an origin, each in a network namespace, with the files of `deploy/nftables`.
//!
//! ```text
//! subscriber ------------ lan0  box  wan0 ------------- origin
//! 10.0.0.2, fd00::2       .1, ::1    .1, ::1            198.51.100.2 and .3, 2001:db8::2
//! ```
//!
//! None of them has a way to anywhere else.

use std::fs::File;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::dns::NameServer;
use super::tls::Authority;
use super::*;

const NFTABLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/nftables");
const FAMILIES: [Family; 2] = [
    Family { cache: "10.0.0.1", subscriber: "10.0.0.2", origin: "198.51.100.2" },
    Family { cache: "[fd00::1]", subscriber: "fd00::2", origin: "[2001:db8::2]" },
];

struct Family {
    cache: &'static str,
    subscriber: &'static str,
    origin: &'static str,
}

struct Namespace(String);

impl Namespace {
    fn new() -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("millpond-{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::SeqCst));
        output_of(Command::new("ip").args(["netns", "add", &name]));
        let namespace = Self(name);
        namespace.run("ip link set lo up; echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad");
        namespace
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        output_of(Command::new("ip").args(["netns", "exec", &self.0, "sh", "-euc", script]))
    }

    fn configure(&self, device: &str, addresses: &str, gateways: &str) {
        self.run(&format!(
            "for address in {addresses}; do ip address add $address dev {device}; done; ip link set {device} up
             for gateway in {gateways}; do ip route add default via $gateway; done"
        ));
    }

    /// Sockets that `open` makes, and threads that it starts, stay in the namespace.
    fn within<T: Send>(&self, open: impl FnOnce() -> T + Send) -> T {
        let namespace = File::open(format!("/run/netns/{}", self.0)).unwrap();
        let enter = || rustix::thread::move_into_link_name_space(namespace.as_fd(), None).map(|()| open());
        std::thread::scope(|scope| scope.spawn(enter).join().unwrap().unwrap())
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let _ = Command::new("ip").args(["netns", "delete", &self.0]).status();
    }
}

struct Isp {
    subscriber: Namespace,
    cache: Namespace,
    outside: Namespace,
    /// For IPv4 and for IPv6. Each says `genuine`.
    origins: [Origin; 2],
    authority: Authority,
    folder: tempfile::TempDir,
}

impl Isp {
    fn new() -> Self {
        let [subscriber, cache, outside] = [(); 3].map(|()| Namespace::new());
        cache.run(&format!(
            "ip link add name lan0 type veth peer name eth0 netns {}
             ip link add name wan0 type veth peer name eth0 netns {}
             echo 1 >/proc/sys/net/ipv4/ip_forward; echo 1 >/proc/sys/net/ipv6/conf/all/forwarding",
            subscriber.0, outside.0
        ));
        cache.configure("lan0", "10.0.0.1/24 fd00::1/64", "");
        cache.configure("wan0", "198.51.100.1/24 2001:db8::1/64", "");
        subscriber.configure("eth0", "10.0.0.2/24 fd00::2/64", "10.0.0.1 fd00::1");
        outside.configure(
            "eth0",
            "198.51.100.2/24 198.51.100.3/24 2001:db8::2/64",
            "198.51.100.1 2001:db8::1",
        );

        let authority = Authority::new();
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("ca.pem"), authority.pem()).unwrap();
        let origins = outside.within(|| {
            NameServer::start_on("198.51.100.2:53", &["198.51.100.2"], 60);
            authority.serve("198.51.100.2:443", "www.cdn.test", "secret");
            FAMILIES.map(|family| Origin::start_on(&format!("{}:80", family.origin), Reply::fresh("genuine")))
        });
        Self { subscriber, cache, outside, origins, authority, folder }
    }

    fn start(&self, setup: Setup, settings: &str) -> Proxy {
        let setup = setup.under(["ip", "netns", "exec", &self.cache.0]).flags(["--dns", "198.51.100.2"]);
        setup.file("hosts", "2001:db8::2 six.cdn.test").toml("hosts = 'hosts'").toml(settings).start()
    }

    /// The heads and the body that the subscriber gets.
    #[track_caller]
    fn curl(&self, arguments: &str) -> String {
        let ca = self.folder.path().join("ca.pem");
        self.subscriber.run(&format!("env -i curl -sSig --max-time 60 --cacert {} {arguments}", ca.display()))
    }

    #[track_caller]
    fn assert_miss_then_hit(&self, arguments: &str) {
        for expected in ["; fwd=", "; hit"] {
            let response = self.curl(arguments);
            assert!(response.contains(expected) && response.ends_with("genuine"), "{arguments}:\n{response}");
        }
    }
}

#[test]
#[ignore = "needs root, ip and curl"]
fn a_forward_proxy_serves_and_tunnels_but_not_into_the_box() {
    let isp = Isp::new();
    let _proxy = isp.start(Setup::new(), "listen = '[::]:3128'");
    let service = isp.cache.within(|| Origin::start_on("0.0.0.0:8080", Reply::fresh("inside")));
    for (number, Family { cache, .. }) in FAMILIES.iter().enumerate() {
        isp.assert_miss_then_hit(&format!("-x {cache}:3128 http://www.cdn.test/{number}"));
        assert!(isp.curl(&format!("-x {cache}:3128 https://www.cdn.test/")).ends_with("secret"));
        assert!(isp.curl(&format!("-x {cache}:3128 http://198.51.100.1:8080/")).starts_with("HTTP/1.1 403"));
    }
    assert_eq!(service.request_count(), 0);
}

/// A miss and a hit in each family. Gives the addresses that the origin saw the misses come from.
fn intercept(isp: &Isp) -> [String; 2] {
    [(0, "www"), (1, "six")].map(|(family, name)| {
        let address = FAMILIES[family].origin;
        isp.assert_miss_then_hit(&format!("--resolve {name}.cdn.test:80:{address} http://{name}.cdn.test/a"));
        isp.origins[family].last_request().peer.ip().to_string()
    })
}

/// The subscriber connects to a server of its own choosing, and names another.
fn assert_chosen_address_fills_no_key(isp: &Isp) {
    let own_server = isp.outside.within(|| Origin::start_on("198.51.100.3:80", Reply::fresh("forged")));
    let get = |name, address| isp.curl(&format!("--resolve {name}:80:{address} http://{name}/b"));
    assert!(get("www.cdn.test", "198.51.100.3").ends_with("genuine"));
    assert_eq!(own_server.request_count(), 0);
    // A name that only the subscriber can resolve still works, for that subscriber alone.
    assert!(get("absent.test", "198.51.100.3").ends_with("forged"));
    assert!(get("absent.test", "198.51.100.2").ends_with("genuine"));
}

#[test]
#[ignore = "needs root, ip, nft and curl"]
fn redirect_intercepts_both_families() {
    let isp = Isp::new();
    isp.cache.run(&format!("nft -f {NFTABLES}/redirect.nft"));
    let _proxy = isp.start(Setup::new(), "[[listener]]\naddress = '[::]:3129'\nmode = 'redirect'");
    assert_eq!(intercept(&isp), ["198.51.100.1", "2001:db8::1"]);
    assert_chosen_address_fills_no_key(&isp);
    assert!(isp.curl("-H 'Host: www.cdn.test' http://10.0.0.1:3129/a").starts_with("HTTP/1.1 403"));
}

#[test]
#[ignore = "needs root, ip, nft and curl"]
fn tproxy_intercepts_both_families_and_lets_traffic_by_while_the_cache_is_down() {
    let isp = Isp::new();
    isp.cache.run(&format!("nft -f {NFTABLES}/tproxy.nft; {NFTABLES}/tproxy-routes.sh up"));
    assert!(isp.curl("http://198.51.100.2/direct").ends_with("genuine"));
    let _proxy = isp.start(Setup::new(), "[[listener]]\naddress = '[::]:3130'\nmode = 'tproxy'");
    assert_eq!(intercept(&isp), ["198.51.100.1", "2001:db8::1"]);
    assert_chosen_address_fills_no_key(&isp);
}

#[test]
#[ignore = "needs root, ip, nft and curl"]
fn tproxy_keeps_the_clients_address_as_an_ordinary_user_with_one_capability() {
    for setup in Setup::each_back_end() {
        let isp = Isp::new();
        isp.cache.run(&format!("nft -f {NFTABLES}/tproxy.nft; {NFTABLES}/tproxy-routes.sh up"));
        std::os::unix::fs::chown(isp.folder.path(), Some(65534), None).unwrap();
        let setup = setup.toml(&format!("user = 'nobody'\nstore = '{}/store'", isp.folder.path().display()));
        let proxy = isp
            .start(setup, "[[listener]]\naddress = '[::]:3130'\nmode = 'tproxy'\nkeep-client-address = true");
        assert_eq!(intercept(&isp), FAMILIES.map(|family| family.subscriber));
        let status = std::fs::read_to_string(format!("/proc/{}/status", proxy.process.id())).unwrap();
        assert!(status.contains("Uid:\t65534\t") && status.contains("CapPrm:\t0000000000002000"), "{status}");
    }
}

#[test]
#[ignore = "needs root, ip and curl"]
fn steered_names_are_cached_on_port_80_and_tunnelled_on_443() {
    let isp = Isp::new();
    let listeners =
        "listener = [{ address = '[::]:80', mode = 'steered' }, { address = '[::]:443', mode = 'sni' }]";
    let _proxy = isp.start(Setup::new().toml(listeners), "[[rule]]\nhosts = '*.cdn.test'");
    for (number, Family { cache, .. }) in FAMILIES.iter().enumerate() {
        isp.assert_miss_then_hit(&format!("--connect-to ::{cache}: http://www.cdn.test/{number}"));
        assert!(isp.curl(&format!("--connect-to ::{cache}: https://www.cdn.test/")).ends_with("secret"));
        assert!(isp.curl(&format!("--connect-to ::{cache}: http://other.test/")).starts_with("HTTP/1.1 403"));
    }
}

#[test]
#[ignore = "needs root, ip and curl"]
fn a_reverse_proxy_ends_tls_also_behind_the_proxy_protocol() {
    let isp = Isp::new();
    let _proxy = isp.start(
        Setup::new().file("site.pem", isp.authority.issue("site.test")),
        "certificate.chain = 'site.pem'
         site = [{ hosts = 'site.test', origin = 'http://www.cdn.test' }]
         listener = [{ address = '[::]:443', tls = true },
                     { address = '[::]:8443', tls = true, proxy-protocol-from = ['10.0.0.2', 'fd00::2'] }]",
    );
    for (number, Family { cache, .. }) in FAMILIES.iter().enumerate() {
        isp.assert_miss_then_hit(&format!("--connect-to ::{cache}: https://site.test/{number}"));
        isp.assert_miss_then_hit(&format!(
            "--haproxy-protocol --connect-to ::{cache}:8443 https://site.test/p{number}"
        ));
    }
}

/// Counts the bytes that reach the subscriber with the mark, and without.
const COUNT_MARKS: &str = "nft -f - <<END
table inet marks {
    counter marked {}
    counter plain {}
    chain input {
        type filter hook input priority 0
        ip dscp 12 counter name marked return
        ip6 dscp 12 counter name marked return
        counter name plain
    }
}
END";

#[test]
#[ignore = "needs root, ip, nft and curl"]
fn hits_alone_carry_the_mark_on_a_kept_alive_connection() {
    let isp = Isp::new();
    isp.origins[0]
        .switch_to(|seen: &Seen| Object::sized(seen.target()[1..].parse::<u64>().unwrap() * KIB).reply(seen));
    isp.subscriber.run(COUNT_MARKS);
    let take_kib = |counter| {
        let listing = isp.subscriber.run(&format!("nft reset counter inet marks {counter}"));
        listing.split("bytes ").nth(1).unwrap().split_whitespace().next().unwrap().parse::<u64>().unwrap()
            / KIB
    };
    for (setup, Family { cache, .. }) in Setup::each_back_end().into_iter().zip(FAMILIES) {
        let _proxy = isp.start(setup, "listen = '[::]:3128'\ntraffic.hit-dscp = 12");
        // A miss and a hit of 100 KiB, a miss of 3000, a hit of it, and a miss of 900.
        let urls = [100, 100, 3000, 3000, 900].map(|kib| format!("-o /dev/null http://www.cdn.test/{kib}"));
        assert_eq!(isp.curl(&format!("-x {cache}:3128 -w '%{{num_connects}}' {}", urls.join(" "))), "10000");
        let (marked, plain) = (take_kib("marked"), take_kib("plain"));
        assert!((3100..3700).contains(&marked) && (4000..4700).contains(&plain), "{marked} and {plain} KiB");
    }
}
