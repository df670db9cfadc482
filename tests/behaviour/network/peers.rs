//! Real programs on the other side: apt, log analysers, DNS servers and a JavaScript engine.

use std::fs;
use std::path::Path;

use super::dns::NameServer;
use super::*;

fn shell(folder: &Path, script: &str) -> String {
    output_of(Command::new("sh").current_dir(folder).args(["-euc", script]))
}

const MAKE_REPOSITORY: &str = r#"
    mkdir -p build/DEBIAN pool/main dists/stable/main/binary-all
    printf 'Package: sample\nVersion: 1+a~b\nArchitecture: all\nMaintainer: none\nDescription: sample\n' >build/DEBIAN/control
    head -c 3000000 /dev/urandom >build/data
    deb='pool/main/sample_1+a~b_all.deb' index=main/binary-all/Packages
    dpkg-deb -Znone --build build "$deb"
    sum() { sha256sum <"$1" | cut -c1-64; }
    { cat build/DEBIAN/control; printf 'Filename: %s\nSize: %s\nSHA256: %s\n' "$deb" "$(wc -c <"$deb")" "$(sum "$deb")"; } >dists/stable/$index
    cd dists/stable
    printf 'Suite: stable\nDate: %s\nComponents: main\nArchitectures: all\nSHA256:\n %s %s %s\n' \
        "$(date -Ru)" "$(sum $index)" "$(wc -c <$index)" $index >Release
"#;

fn mirror_of(repository: &Path, folder: &'static str) -> Origin {
    let repository = repository.to_owned();
    Origin::start(move |seen: &Seen| {
        let path = seen.target().strip_prefix(folder).unwrap().replace("%2b", "+").replace("%7e", "~");
        fs::read(repository.join(path)).map_or(Reply::status(404), Reply::ok)
    })
}

#[test]
#[ignore = "needs apt-get and dpkg-deb"]
fn two_mirrors_give_one_download_to_apt() {
    let repository = tempfile::tempdir().unwrap();
    shell(repository.path(), MAKE_REPOSITORY);
    let mirrors = [("a.test", "/debian/"), ("b.test", "/pub/debian/")].map(|(name, folder)| {
        let origin = mirror_of(repository.path(), folder);
        (url_of(name, &origin, folder), origin)
    });
    let settings = format!("profiles = 'apt'\nmirrors.debian = ['{}', '{}']", mirrors[0].0, mirrors[1].0);
    let proxy = with_names(Setup::new(), "a.test b.test").toml(&settings).start();
    for (url, _) in &mirrors {
        let machine = tempfile::tempdir().unwrap();
        let script = format!(
            r#"mkdir -p etc/apt/apt.conf.d var/lib/apt/lists/partial var/cache/apt/archives/partial
            echo 'deb [trusted=yes arch=all] {url} stable main' >etc/apt/sources.list
            echo "Dir \"$PWD\"; APT::Sandbox::User root; Acquire::http::Proxy \"http://{}\";" >apt.conf
            export APT_CONFIG=$PWD/apt.conf
            apt-get update && apt-get download sample && cmp sample_*.deb {}/pool/main/*.deb"#,
            proxy.address,
            repository.path().display(),
        );
        shell(machine.path(), &script);
    }
    let asked_for =
        |origin: &Origin, end| origin.requests().iter().filter(|seen| seen.target().ends_with(end)).count();
    assert_eq!(mirrors.each_ref().map(|(_, origin)| asked_for(origin, "/Release")), [1, 1]);
    assert_eq!(mirrors.each_ref().map(|(_, origin)| asked_for(origin, ".deb")), [1, 0]);
}

/// Logs one request of each kind into the file `log`, and gives their number.
fn log_some_traffic(format: &str) -> (Scenario, usize) {
    let setup = Setup::new().file("blocked", "blocked.test").flags(["--block-list", "blocked"]);
    let object = Object::sized(KIB).with(|reply| reply.field("Content-Type", "text/html; charset=utf-8"));
    let mut net = setup.flags(["--access-log", "log", "--log-format", format]).forward_to(object);
    let asks = [
        net.aim("/a"),
        net.aim("/a"),
        net.aim(Ask::get("/a").range(0..2)),
        net.aim(Ask::get("/a").field("Cache-Control", "max-age=0")),
        net.aim(Ask::get("/\"é'?q=1").field("User-Agent", "a \"b\" \\").field("Referer", "\tx y")),
        net.aim(Ask::new("POST", "/a").body("b")),
        Ask::get("http://blocked.test/"),
        Ask::get("/proxy.pac"),
        connect_to("127.0.0.1", net.origin.address.port()),
        Ask::get("not a target"),
    ];
    let count = asks.len();
    for ask in asks {
        net.connect().ask(ask);
    }
    net.origin.close_connections();
    eventually("all is logged", || fs::read_to_string(net.path("log")).unwrap().lines().count() == count);
    net.stop();
    (net, count)
}

#[test]
#[ignore = "needs calamaris"]
fn calamaris_reads_every_line_of_the_squid_log() {
    let (net, count) = log_some_traffic("squid");
    let report = shell(&net.path(""), "calamaris -a <log");
    let figure = |label| report.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().last());
    assert_eq!(
        (figure("lines parsed:"), figure("invalid lines:")),
        (Some(&*count.to_string()), Some("0")),
        "{report}"
    );
}

#[test]
#[ignore = "needs goaccess"]
fn goaccess_reads_every_line_of_the_combined_log() {
    let (net, count) = log_some_traffic("combined");
    let report: serde_json::Value = serde_json::from_str(&shell(
        &net.path(""),
        "goaccess log --no-global-config --log-format=COMBINED -o json",
    ))
    .unwrap();
    assert_eq!(
        (&report["general"]["valid_requests"], &report["general"]["failed_requests"]),
        (&count.into(), &0.into())
    );
}

#[test]
#[ignore = "needs node"]
fn the_pac_file_sends_plain_http_for_the_internet_to_the_proxy() {
    for (list, for_https) in [("", "DIRECT"), ("ads.test", "PROXY")] {
        let proxy = Setup::new().file("list", list).flags(["--block-list", "list"]).start();
        let script = proxy.connect().ask("/proxy.pac").text()
            + "const isPlainHostName = host => !/[.:]/.test(host);
               for (const url of process.argv.slice(1)) console.log(FindProxyForURL(url, new URL(url).hostname));";
        let urls = "http://a.test/ http://10.a.test/ http://172.32.0.1/ https://a.test/ http://nas/ http://172.16.0.1/ http://[fd00::1]/";
        let said = output_of(Command::new("node").args(["-e", &script]).args(urls.split(' ')));
        let ways: Vec<_> = said.lines().filter_map(|line| line.split(' ').next()).collect();
        assert_eq!(ways, ["PROXY", "PROXY", "PROXY", for_https, "DIRECT", "DIRECT", "DIRECT"]);
    }
}

/// No other test uses this address, so a port that is free on it stays free.
const DNS_HOST: &str = "127.0.6.53";

/// Gives the records in `format` to a DNS server that forwards all else to a mock, and checks its answers.
fn check_steering(format: &str, server: impl Fn(u16, u16) -> String) {
    const CACHE: &str = "10.0.0.2\n";
    const REAL: &str = "198.51.100.7\n";
    let folder = tempfile::tempdir().unwrap();
    let settings = folder.path().join("a.toml");
    fs::write(&settings, "[[rule]]\nhosts = ['exact.cdn.lan', '*.below.cdn.lan', '.both.cdn.lan']").unwrap();
    let records = output_of(
        millpond().args(["steer", "--format", format, "--address", CACHE.trim(), "--config"]).arg(settings),
    );
    fs::write(folder.path().join("records"), records).unwrap();

    let upstream = NameServer::start_on("127.0.0.1:0", &[REAL.trim(), "2001:db8::7"], 60);
    let port = std::net::TcpListener::bind((DNS_HOST, 0)).unwrap().local_addr().unwrap().port();
    let script = server(port, upstream.address.port());
    let _server = Process::spawn(Command::new("sh").current_dir(folder.path()).args(["-euc", &script]));
    eventually("the DNS server listens", || std::net::TcpStream::connect((DNS_HOST, port)).is_ok());
    let dig =
        |name, kind| shell(folder.path(), &format!("dig +short @{DNS_HOST} -p {port} {name}.cdn.lan {kind}"));
    eventually("the records are loaded", || dig("exact", "A") == CACHE);
    for name in ["exact", "a.b.below", "both", "a.both"] {
        assert_eq!([dig(name, "A"), dig(name, "AAAA")], [CACHE, ""], "{name}");
    }
    for name in ["other", "a.exact", "xbelow"] {
        assert_eq!(dig(name, "A"), REAL, "{name}");
    }
    assert_eq!(dig("below", "A"), if format == "unbound" { CACHE } else { REAL });
}

fn unbound_with(lines: &str, port: u16, upstream_port: u16) -> String {
    format!(
        "cat >unbound.conf <<END\nserver:\n interface: {DNS_HOST}@{port}\n username: \"\"\n chroot: \"\"\n directory: $PWD\n \
         pidfile: \"\"\n use-syslog: no\n do-not-query-localhost: no\n module-config: \"respip iterator\"\n\
         forward-zone:\n name: .\n forward-addr: 127.0.0.1@{upstream_port}\n{lines}\nEND\nexec unbound -d -c unbound.conf"
    )
}

#[test]
#[ignore = "needs unbound and dig"]
fn unbound_steers_the_listed_names() {
    check_steering("unbound", |port, upstream_port| unbound_with("include: records", port, upstream_port));
}

#[test]
#[ignore = "needs named-checkzone, unbound and dig"]
fn the_response_policy_zone_is_valid_for_bind_and_steers_the_listed_names() {
    check_steering("rpz", |port, upstream_port| {
        let server = unbound_with("rpz:\n name: steer.rpz\n zonefile: records", port, upstream_port);
        format!("named-checkzone steer.rpz records\n{server}")
    });
}

#[test]
#[ignore = "needs dnsmasq and dig"]
fn dnsmasq_steers_the_listed_names() {
    check_steering("dnsmasq", |port, upstream_port| {
        format!(
            "exec dnsmasq --no-daemon --conf-file=records --no-resolv --no-hosts --bind-interfaces \
             --listen-address={DNS_HOST} --port={port} --server=127.0.0.1#{upstream_port}"
        )
    });
}
