//! The decisions of the rules, with no socket: the addresses named here are never connected to.

use std::net::IpAddr;

use super::*;
use crate::http::Request;

const SUBSCRIBER: &str = "10.1.1.1";
const LOOPBACK: &str = "127.0.0.1";
const ALL_PROFILES: &str = "profiles = ['steam', 'windows-update', 'xbox', 'playstation', 'blizzard', 'riot', 'apt', 'dnf', 'hls-dash']";

fn rules(toml: &str) -> Rules {
    Rules::load(&Settings::from_toml(toml).unwrap()).unwrap()
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn decide_head(rules: &Rules, arrival: &Arrival, head: &str) -> Result<(Route, Target), Refusal> {
    let (head, mut target) = (format!("{head}\r\n\r\n"), Target::default());
    rules
        .route(arrival, &Request::reparse(head.as_bytes()).unwrap(), &mut target)
        .map(|route| (route, target))
}

/// `request` is a method and a target, perhaps followed by lines of fields.
fn decide(rules: &Rules, client: &str, request: &str) -> Result<(Route, Target), Refusal> {
    let mut lines: Vec<_> = request.lines().map(String::from).collect();
    lines[0].push_str(" HTTP/1.0");
    decide_head(rules, &Arrival::direct(0, ip(client)), &lines.join("\r\n"))
}

fn refusal(rules: &Rules, client: &str, request: &str) -> Option<Refusal> {
    decide(rules, client, request).err()
}

fn get(rules: &Rules, url: &str) -> (Route, Target) {
    decide(rules, SUBSCRIBER, &format!("GET {url}")).unwrap()
}

fn key(rules: &Rules, url: &str) -> String {
    String::from_utf8(get(rules, url).1.key().into()).unwrap()
}

fn reach(rules: &Rules, client: &str, address: &str) -> Result<Reach, Refusal> {
    let route = decide(rules, client, "GET http://origin.test/").unwrap().0;
    rules.may_connect(&route, address.parse().unwrap())
}

mod access {
    use super::*;

    #[test]
    fn loopback_and_private_clients_are_served_unless_others_are_named() {
        let (default, named) = (rules(""), rules("access.clients = ['203.0.113.0/24', '2001:db8::/32']"));
        for client in [LOOPBACK, "::1", "192.168.0.9", "100.64.0.1", "fd00::1", "::ffff:10.0.0.1"] {
            assert_eq!(refusal(&default, client, "GET http://a.test/"), None, "{client}");
            assert_eq!(refusal(&named, client, "GET http://a.test/"), Some(Refusal::Client), "{client}");
        }
        for client in ["203.0.113.7", "2001:db8::7"] {
            assert_eq!(refusal(&default, client, "GET http://a.test/"), Some(Refusal::Client), "{client}");
            assert_eq!(refusal(&named, client, "GET http://a.test/"), None, "{client}");
        }
    }

    #[test]
    fn a_subscriber_reaches_the_internet_and_nothing_inside() {
        let rules = rules("");
        rules.guard.set_own_addresses([ip("198.51.100.1")].into_iter());
        for inside in [
            "127.0.0.2:80",
            "0.0.0.0:80",
            "10.0.0.1:80",
            "172.31.0.1:80",
            "192.168.1.1:80",
            "100.64.0.1:80",
            "169.254.1.1:80",
            "224.0.0.1:80",
            "198.51.100.1:80",
            "[::1]:80",
            "[::]:80",
            "[fe80::1]:80",
            "[fd00::1]:80",
            "[::ffff:10.0.0.1]:80",
            "[64:ff9b::a00:1]:80",
            "[2002:c633:6401::]:80",
        ] {
            assert_eq!(reach(&rules, SUBSCRIBER, inside), Err(Refusal::Destination), "{inside}");
            assert_eq!(reach(&rules, LOOPBACK, inside), Ok(Reach::LoopbackOnly), "{inside}");
            let by_address = format!("GET http://{inside}/");
            assert_eq!(refusal(&rules, SUBSCRIBER, &by_address), Some(Refusal::Destination), "{inside}");
        }
        for outside in ["198.51.100.2:80", "172.32.0.1:443", "[2001:db8::1]:8080", "[64:ff9b::c633:6402]:80"]
        {
            assert_eq!(reach(&rules, SUBSCRIBER, outside), Ok(Reach::Everyone), "{outside}");
        }
    }

    #[test]
    fn allowing_a_network_does_not_open_the_box_in_it_and_nothing_opens_the_admin_port() {
        let rules = rules("access.destinations = ['10.0.0.0/8', '10.0.0.3', '127.0.0.0/8']");
        rules.guard.set_own_addresses([ip("10.0.0.2"), ip("10.0.0.3")].into_iter());
        for open in ["10.0.0.1:80", "10.0.0.3:80", "127.0.0.1:8080"] {
            assert_eq!(reach(&rules, SUBSCRIBER, open), Ok(Reach::Everyone), "{open}");
        }
        for closed in ["10.0.0.2:80", "10.0.0.3:9128", "127.0.0.1:9128", "192.168.0.1:80"] {
            assert_eq!(reach(&rules, SUBSCRIBER, closed), Err(Refusal::Destination), "{closed}");
        }
    }

    #[test]
    fn ports_bind_everyone_but_loopback_to_loopback() {
        let (default, set) = (rules(""), rules("access.ports = [25]"));
        assert_eq!(refusal(&default, SUBSCRIBER, "GET http://a.test:25/"), Some(Refusal::Port));
        assert_eq!(refusal(&set, SUBSCRIBER, "GET http://a.test:25/"), None);
        assert_eq!(refusal(&default, SUBSCRIBER, "CONNECT a.test:8443"), Some(Refusal::TunnelPort));
        assert_eq!(refusal(&default, SUBSCRIBER, "CONNECT a.test:443"), None);
        assert_eq!(reach(&default, LOOPBACK, "127.0.0.1:25"), Ok(Reach::LoopbackOnly));
        assert_eq!(reach(&default, LOOPBACK, "198.51.100.2:25"), Err(Refusal::Port));
        assert_eq!(refusal(&set, LOOPBACK, "GET http://127.0.0.1:26/"), Some(Refusal::Port));
    }

    #[test]
    fn a_name_that_resolves_to_the_listener_is_a_loop() {
        let rules = rules("listen = '0.0.0.0:3128'");
        assert_eq!(reach(&rules, LOOPBACK, "127.0.0.5:3128"), Err(Refusal::Loop));
        assert_eq!(reach(&rules, LOOPBACK, "198.51.100.2:3128"), Ok(Reach::Everyone));
    }

    #[test]
    fn another_machines_loopback_has_no_privilege() {
        let (rules, head) = (rules(""), "PURGE http://a.test/ HTTP/1.0");
        let here = Arrival::direct(0, ip(LOOPBACK));
        assert!(decide_head(&rules, &here, head).is_ok());
        assert_eq!(
            decide_head(&rules, &Arrival { from_loopback: false, ..here }, head).err(),
            Some(Refusal::Purge)
        );
    }
}

mod keys {
    use super::*;

    #[test]
    fn spellings_of_one_origin_share_a_key_and_spellings_of_a_path_do_not() {
        let rules = rules("");
        assert_eq!(key(&rules, "HTTP://A.Test.:80?q"), "http://a.test/?q");
        assert_eq!(key(&rules, "http://[2001:DB8:0::1]:8080/a/../%62"), "http://[2001:db8::1]:8080/a/../%62");
    }

    #[test]
    fn mirrors_share_a_key_below_their_folders_and_on_their_ports_only() {
        let rules = rules("mirrors.iso = ['a.test/pub/iso', '*.b.test', 'c.test:8080']");
        for url in ["a.test/pub/iso/x", "eu.b.test/x", "c.test:8080/x"] {
            assert_eq!(key(&rules, &format!("http://{url}")), "mirrors iso /x");
        }
        for url in ["a.test/x", "a.test/pub/isox", "b.test/x", "xb.test/x", "c.test/x", "eu.b.test:8080/x"] {
            assert_ne!(key(&rules, &format!("http://{url}")), "mirrors iso /x", "{url}");
        }
    }

    #[test]
    fn only_the_named_parameters_leave_the_key() {
        let rules = rules("[[rule]]\ndrop-query = ['token', 'utm_*']");
        let (route, target) = get(&rules, "http://a.test/x?token=1&id=2&utm_a&tokens=3");
        assert_eq!(target.key(), b"http://a.test/x?id=2&tokens=3");
        assert_eq!(target.path(), "/x?token=1&id=2&utm_a&tokens=3");
        assert_eq!([200, 302, 403].map(|status| route.may_store(status)), [true, false, false]);
    }

    #[test]
    fn what_a_rule_does_for_an_agent_stays_out_of_other_clients_keys() {
        let rules = rules("[[rule]]\nagents = 'Updater*'\ndrop-query = true");
        assert_ne!(
            key(&rules, "http://a.test/x?evil\nUser-Agent: Updater/1"),
            key(&rules, "http://a.test/x")
        );
        assert_eq!(
            key(&rules, "http://a.test/x?1\nUser-Agent: Updater/1"),
            key(&rules, "http://a.test/x?2\nUser-Agent: Updater/2")
        );
    }

    #[test]
    fn a_site_that_bears_a_mirrors_name_does_not_fill_its_keys() {
        let rules = rules("origin = 'http://192.0.2.1'\nkeep-host = true\nprofiles = 'steam'");
        assert_eq!(
            key(&rules, "/depot/1/chunk/a\nHost: a.steamcontent.com"),
            "site http://a.steamcontent.com/depot/1/chunk/a"
        );
    }

    #[test]
    fn the_operators_url_has_the_key_of_the_clients_request() {
        let rules =
            rules("origin = 'http://o.test/base'\n[[site]]\nhosts = 'www.test'\norigin = 'http://p.test'");
        for (request, url) in [
            ("/a\nHost: any.test", "http://any.test/a"),
            ("/a\nHost: any.test", "http://o.test/base/a"),
            ("/a\nHost: WWW.test", "http://www.test/a"),
        ] {
            let mut target = Target::default();
            rules.target_of(url, &mut target).unwrap();
            assert_eq!(target.key(), key(&rules, request).as_bytes(), "{url}");
        }
        assert_eq!(refusal(&rules, SUBSCRIBER, "GET /a/%2e%2e/%2E./secret"), Some(Refusal::Target));
    }

    #[test]
    fn an_intercepted_request_goes_to_its_host_as_the_cache_resolves_it() {
        let rules = rules("[[listener]]\naddress = '[::]:3129'\nmode = 'redirect'");
        let (direct, chosen) = (Arrival::direct(0, ip(SUBSCRIBER)), "198.51.100.7:80".parse().ok());
        let intercepted = Arrival { original_destination: chosen, ..direct };
        let (route, target) =
            decide_head(&rules, &intercepted, "GET /x HTTP/1.1\r\nHost: a.test:81").unwrap();
        assert_eq!(
            (target.url(), target.host_field(), route.fallback),
            ("http://a.test/x", "a.test", chosen)
        );
        let (_, target) = decide_head(&rules, &intercepted, "GET /x HTTP/1.0").unwrap();
        assert_eq!(target.url(), "http://198.51.100.7/x");
        assert_eq!(decide_head(&rules, &direct, "GET /x HTTP/1.0").err(), Some(Refusal::NotIntercepted));
    }

    #[test]
    fn a_redirect_fills_a_key_only_from_the_origins_listed_for_it() {
        let rules = rules(
            "profiles = 'steam'\n[[rule]]\nhosts = 'signed.test'\ndrop-query = true\n[[rule]]\nfollow-redirects = true",
        );
        for (first, location, is_followed) in [
            ("a.steamcontent.com/depot/1/chunk/a", "b.steamcontent.com/elsewhere", true),
            ("a.steamcontent.com/depot/1/chunk/a", "b.steamcontent.com:8080/x", false),
            ("a.steamcontent.com/depot/1/chunk/a", "other.test/x", false),
            ("signed.test/a?to=b", "signed.test/b", true),
            ("signed.test/a?to=b", "other.test/x", false),
            ("plain.test/a", "other.test/x", true),
            ("plain.test/a", "other.test:25/x", false),
            ("plain.test/a", "192.168.0.1/x", false),
        ] {
            let (route, first) = get(&rules, &format!("http://{first}"));
            let next = rules.follow(&route, &first, &format!("http://{location}"), &mut Target::default());
            assert_eq!(next.is_some(), is_followed, "{location}");
        }
    }
}

mod lifetimes {
    use super::*;

    #[test]
    fn the_operators_rule_comes_before_a_profile_and_decides_only_what_it_sets() {
        let rules = rules(&format!("{ALL_PROFILES}\n[[rule]]\nhosts = '.blizzard.com'\nmax-lifetime = '1h'"));
        let (route, target) = get(&rules, "http://us.cdn.blizzard.com/tpr/a?b");
        assert_eq!((route.lifetimes.fixed_s, route.lifetimes.max_s), (None, Some(3600)));
        assert_eq!((route.service.name(), target.key()), ("blizzard", &b"mirrors blizzard /tpr/a"[..]));
    }

    #[test]
    fn no_rule_extends_the_lifetime_of_revocation_data() {
        let rules = rules("[[rule]]\nlifetime = '1d'");
        let fixed_s = |url| get(&rules, url).0.lifetimes.fixed_s;
        for url in ["http://ocsp.ca.test/MFEw", "http://crl3.ca.test/a", "http://ca.test/root.CRL?x"] {
            assert_eq!(fixed_s(url), None, "{url}");
        }
        assert_eq!(fixed_s("http://crlf.test/a"), Some(86_400));
    }

    #[test]
    fn the_profiles_leave_other_traffic_alone() {
        let (route, target) = get(&rules(ALL_PROFILES), "http://news.test/a/b.html?nocache=1&&c");
        assert_eq!(target.key(), target.url().as_bytes());
        assert!(route.lifetimes == Default::default() && route.may_store(404) && !route.refresh);
    }
}

mod block_lists {
    use super::*;

    fn blocking(list: &[u8]) -> Result<Rules, config::Error> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, list).unwrap();
        Rules::load(&Settings::from_toml(&format!("block-list = {:?}", file.path())).unwrap())
    }

    #[test]
    fn each_kind_of_entry_covers_what_it_says_and_no_more() {
        for (entry, blocked, free) in [
            (
                "Ads.Test.",
                &["ads.test", "ADS.test.:8080/x"][..],
                &["a.ads.test", "bads.test", "ads.test.x"][..],
            ),
            (".ads.test", &["ads.test", "a.b.ads.test"], &["bads.test", "test"]),
            ("*.ads.test", &["a.ads.test"], &["ads.test"]),
            ("||ads.test^", &["ads.test", "a.ads.test"], &["bads.test"]),
            (
                "0.0.0.0 a.test\tb.test localhost # c.test",
                &["a.test", "b.test"],
                &["c.test", "localhost", "x.a.test"],
            ),
            ("bücher.test", &["xn--bcher-kva.test"], &["bucher.test"]),
            ("198.51.100.7", &["198.51.100.7", "[::ffff:198.51.100.7]"], &["198.51.100.70"]),
            ("2001:DB8::7", &["[2001:db8:0::7]"], &["[2001:db8::70]"]),
            ("https://a.test/", &["a.test/x"], &["b.a.test"]),
            (
                "http://a.test/Bad/x",
                &["a.test/bad/xy", "a.test//b%61d/./x", "a.test/c/../bad%2Fx?q"],
                &["a.test", "a.test/bad/", "a.test/c/bad/x", "b.a.test/bad/x"],
            ),
            (".a.test/süß*", &["a.test/s%C3%BC%C3%9F", "b.a.test/s%c3%bc%c3%9fer"], &["a.test/s"]),
            ("a.test/get?id=7", &["a.test/get?id=7&x"], &["a.test/get?id=8", "a.test/get"]),
        ] {
            let rules = blocking(entry.as_bytes()).unwrap();
            let verdict = |url| refusal(&rules, SUBSCRIBER, &format!("GET http://{url}"));
            blocked
                .iter()
                .for_each(|url| assert_eq!(verdict(url), Some(Refusal::Blocked), "{entry} on {url}"));
            free.iter().for_each(|url| assert_eq!(verdict(url), None, "{entry} on {url}"));
        }
    }

    #[test]
    fn a_line_that_cannot_be_understood_is_named() {
        for (line, remedy) in [
            (&b"two words"[..], "write one on each line"),
            (b"ad*.test", "write \"example.com\""),
            (b"10.0.0.0/8", "leave ranges to the firewall"),
            (b"b\xfccher.test", "save the file as UTF-8"),
        ] {
            let error = blocking(&[b"a.test\r\n\r\n", line].concat()).err().unwrap().to_string();
            assert!(error.contains(":3: ") && error.contains(remedy), "{error}");
        }
    }
}
