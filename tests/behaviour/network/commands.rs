//! `millpond explain`, `millpond steer` and the PAC file.

use super::*;

/// Runs a command in a folder that holds these settings and a block list.
fn run(settings: &str, arguments: &[&str]) -> String {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a.toml"), settings).unwrap();
    std::fs::write(folder.path().join("ads"), "# list\n.bücher.test\n").unwrap();
    output_of(millpond().current_dir(folder.path()).args(arguments).args(["--config", "a.toml"]))
}

#[test]
fn explain_names_the_rule_the_key_and_the_lifetime() {
    let settings = "profiles = 'blizzard'\n[[rule]]\npaths = '/tpr/configs/*'\nlifetime = '2h'";
    let said = run(settings, &["explain", "http://EU.cdn.blizzard.com/tpr/configs/a?b"]);
    for row in [
        "rule       a.toml:2, by path\n",
        "key        mirrors blizzard /tpr/configs/a\n",
        "lifetime   2h, unless it is private or no-store (a.toml:2)\n",
        "redirects  followed (profiles/blizzard.toml:",
    ] {
        assert!(said.contains(row), "{said}");
    }
}

#[test]
fn explain_tells_why_a_url_is_refused() {
    let said = run("block-list = 'ads'", &["explain", "www.Bücher.test/a b"]);
    assert!(
        said.contains("http://www.xn--bcher-kva.test/a%20b") && said.contains("block list (ads:2)"),
        "{said}"
    );
    let said = run("", &["explain", "http://a.test:25/", "--client", SUBSCRIBER]);
    assert!(said.contains("refused with 403") && said.contains("access.ports"), "{said}");
}

#[test]
fn steer_writes_only_the_names_that_are_meant_to_be_steered() {
    let settings = "profiles = ['steam', 'apt']\n[[rule]]\nhosts = ['*.a.test', 'x.a.test', '192.0.2.1']";
    let zone = run(settings, &["steer", "--format", "rpz", "--address", "10.0.0.2"]);
    let records: Vec<_> = zone.lines().skip(3).collect();
    assert_eq!(records, ["*.a.test IN A 10.0.0.2", "lancache.steamcontent.com IN A 10.0.0.2"]);
}

#[test]
fn the_pac_file_names_the_proxy_as_the_client_reached_it() {
    let proxy = Setup::new().start();
    for path in ["/proxy.pac", "/wpad.dat"] {
        let answer = proxy.connect().ask(Ask::get(path).field("Host", "cache.test:3128"));
        answer.assert_field("Content-Type", "application/x-ns-proxy-autoconfig");
        assert!(answer.text().contains("\"PROXY cache.test:3128; DIRECT\""));
    }
    proxy.connect().ask("/other").assert_status(400);
}
