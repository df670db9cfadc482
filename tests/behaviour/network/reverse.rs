//! A reverse proxy for several sites.

use super::*;

fn for_host(host: &str, path: &str) -> Ask {
    Ask::get(path).field("Host", host)
}

#[test]
fn each_site_has_its_own_origin_and_keys() {
    let (shop, blog) = (Origin::start(Reply::fresh("shop")), Origin::start(Reply::fresh("blog")));
    let proxy = Setup::new()
        .toml(&format!("[[site]]\nhosts = '.site.test'\norigin = '{}'", shop.url("")))
        .toml(&format!(
            "[[site]]\nhosts = 'blog.site.test'\norigin = '{}'\nkeep-host = false",
            blog.url("/b/")
        ))
        .start();
    proxy.connect().ask(for_host("www.site.test", "/a")).assert_miss().assert_body("shop");
    proxy.connect().ask(for_host("blog.site.test", "/a")).assert_miss().assert_body("blog");
    proxy.connect().ask(for_host("WWW.site.test.", "/a")).assert_hit().assert_body("shop");
    proxy.connect().ask(for_host("other.test", "/a")).assert_status(421);

    let (at_shop, at_blog) = (shop.last_request(), blog.last_request());
    assert_eq!((at_shop.target(), at_shop.field("Host")), ("/a", Some("www.site.test")));
    assert_eq!((at_blog.target(), at_blog.field("Host")), ("/b/a", Some(&*blog.address.to_string())));
    assert_eq!(at_shop.field("X-Forwarded-Proto"), Some("http"));
}

#[test]
fn a_host_of_the_clients_choosing_never_reaches_another_clients_response() {
    let echo = |seen: &Seen| Reply::fresh(seen.field("Host").unwrap().to_owned());
    for settings in ["", "keep-host = true"] {
        let net = Setup::new().toml(settings).origin(echo);
        net.ask(for_host("evil.test", "/a")).assert_status(200);
        assert_ne!(net.ask(for_host("www.test", "/a")).assert_status(200).text(), "evil.test");
    }
}

#[test]
fn a_reverse_proxy_is_no_forward_proxy() {
    let (net, other) = (Setup::new().origin(Reply::fresh("site")), Origin::start(Reply::fresh("other")));
    net.connect().ask(Ask::get(&other.url("/a"))).assert_body("site");
}

#[test]
fn listeners_of_both_families_serve_one_cache() {
    if std::net::TcpListener::bind("[::1]:0").is_err() {
        return eprintln!("this machine has no IPv6 loopback");
    }
    let origin = Origin::start_on("[::1]:0", Reply::fresh("a"));
    let proxy = Setup::new()
        .flags(["--listen", "127.0.0.1:0", "--listen", "[::1]:0", "--origin", &origin.url("")])
        .start();
    Client::connect(proxy.listeners[0]).ask("/a").assert_miss();
    Client::connect(proxy.listeners[1]).ask("/a").assert_hit();
}
