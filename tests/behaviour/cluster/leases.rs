//! What a cache serves on a poller's word, and what it never does.

use super::far_side::*;
use crate::support::*;

#[test]
fn an_object_that_the_poller_vouches_for_is_served_without_asking_the_origin() {
    let poller = Poller::start(LONG);
    for setup in Setup::each_way() {
        let large = Object::sized(3 * MIB).with(|reply| reply.without("Cache-Control"));
        let objects = large.clone();
        let by_path = move |seen: &Seen| {
            if seen.target() == "/large" { objects.reply(seen) } else { expired(1).reply(seen) }
        };
        let net = poller.link(setup).forward_to(by_path);
        await_hit(&net, "/small");
        await_hit(&net, "/large");
        let asked = net.origin.request_count();
        net.ask("/small").assert_hit().assert_body(expired(1).content());
        net.ask("/large").assert_hit().assert_body(large.content());
        net.ask(Ask::get("/large").range(MIB..MIB + 9)).assert_hit().assert_status(206);
        net.ask(Ask::get("/small").field("If-None-Match", "\"v1\"")).assert_hit().assert_status(304);
        assert_eq!(net.origin.request_count(), asked);
        net.await_metric("poller_vouched_hits_total", 6);
    }
}

#[test]
fn a_change_at_the_origin_removes_the_copy_every_time() {
    let poller = Poller::start(SHORT);
    let net = poller.cache().origin(expired(1));
    for version in 1..=3 {
        await_hit(&net, "/a").assert_body(expired(version).content());
        net.origin.switch_to(expired(version + 1));
        net.await_metric("poller_invalidations_total", version);
        net.ask("/a").assert_miss().assert_body(expired(version + 1).content());
    }
}

#[test]
fn an_object_with_only_a_date_is_polled_by_that_date() {
    let (poller, modified) = (Poller::start(SHORT), http_date(-5));
    let dated = |version, date: &str| {
        expired(version).with(|reply| reply.without("ETag").field("Last-Modified", date))
    };
    let net = poller.cache().forward_to(dated(1, &modified));
    net.ask("/a");
    poller.await_polls("unchanged", 1);
    net.origin.last_request().field("If-Modified-Since").filter(|date| *date == modified).unwrap();
    net.origin.switch_to(dated(2, &http_date(0)));
    net.await_metric("poller_invalidations_total", 1);
}

#[test]
fn selective_polling_begins_with_the_second_request() {
    let poller = Poller::start(SHORT);
    let net = poller.link(Setup::new()).forward_to(Object::sized(KIB));
    for path in ["/once", "/twice", "/twice"] {
        net.ask(path);
    }
    poller.await_polls("unchanged", 3);
    assert!(polled_paths(&net.origin).iter().all(|path| path == "/twice"));
}

#[test]
fn polling_never_overrides_what_the_origin_forbids() {
    let poller = Poller::start(LONG);
    let net = poller.cache().toml("[[rule]]\npaths = '/stretched/*'\npoll-stretch = true").forward_to(
        |seen: &Seen| {
            let directives = seen.target().rsplit('/').next().unwrap().to_owned();
            expired(1).with(|reply| reply.cache_control(&directives).field("Age", 9)).reply(seen)
        },
    );
    let forbidding = ["no-cache", "no-store", "private", "max-age=5,must-revalidate", "s-maxage=5"];
    let stretched = forbidding.map(|directives| format!("/stretched/{directives}"));
    let paths = || stretched.iter().map(String::as_str).chain(["/no-cache", "/max-age=0", "/max-age=5"]);
    for path in paths().chain(paths()) {
        net.ask(path);
    }
    await_hit(&net, "/public");
    await_hit(&net, "/stretched/max-age=5");
    for path in paths() {
        assert!(!net.ask(path).is_hit(), "{path}");
    }
    poller.await_list_of(2);
}

#[test]
fn a_lifetime_as_long_as_the_period_is_kept_alive_by_the_polls() {
    let poller = Poller::start("1s");
    let net = poller.cache().forward_to(expired(1).with(|reply| reply.cache_control("max-age=1")));
    net.ask("/a");
    poller.await_polls("unchanged", 2);
    eventually("an expired copy is a hit", || {
        net.ask("/a");
        net.metrics().count("poller_vouched_hits_total") > 0
    });
}

#[test]
fn a_client_that_asks_for_validation_gets_it() {
    let poller = Poller::start(LONG);
    let net = poller.cache().forward_to(expired(1));
    await_hit(&net, "/a");
    for (name, value) in
        [("Cache-Control", "no-cache"), ("Cache-Control", "max-age=0"), ("Pragma", "no-cache")]
    {
        assert!(was_validated(&net.ask(Ask::get("/a").field(name, value))), "{value}");
    }
    net.ask(Ask::get("/a").field("Cache-Control", "only-if-cached")).assert_hit();
}

#[test]
fn an_origin_that_turns_to_no_cache_ends_the_lease() {
    let poller = Poller::start(SHORT);
    let net = poller.cache().forward_to(expired(1));
    await_hit(&net, "/a");
    net.origin.switch_to(expired(1).with(|reply| reply.cache_control("no-cache")));
    eventually("it is validated again", || !net.ask("/a").is_hit());
    await_gauge(&net, "poller_vouched_objects", 0);
}

#[test]
fn each_variant_is_polled_with_its_own_fields_and_invalidated_by_itself() {
    let by_language = |german_version| {
        move |seen: &Seen| {
            let version = if seen.field("Accept-Language") == Some("de") { german_version } else { 1 };
            Object::version(version, KIB).with(|reply| reply.field("Vary", "Accept-Language")).reply(seen)
        }
    };
    let poller = Poller::start(SHORT);
    let net = poller.cache().forward_to(by_language(2));
    let ask = |language| net.ask(Ask::get("/a").field("Accept-Language", language));
    ask("en");
    ask("de");
    poller.await_list_of(2);
    net.origin.switch_to(by_language(3));
    net.await_metric("poller_invalidations_total", 1);
    ask("en").assert_hit();
    ask("de").assert_miss().assert_body(Object::version(3, KIB).content());
}

#[test]
fn credentials_never_reach_the_poller() {
    let poller = Poller::start(SHORT);
    let net = poller.cache().forward_to(|seen: &Seen| {
        let vary = if seen.target() == "/by-cookie" { "Cookie" } else { "Accept" };
        Object::sized(KIB)
            .with(|reply| reply.cache_control("public, max-age=99").field("Vary", vary))
            .reply(seen)
    });
    net.ask(Ask::get("/by-cookie").field("Cookie", "me"));
    net.ask(Ask::get("/by-password").field("Authorization", "Basic bWU6bWU="));
    net.ask(Ask::get("/for-all").field("Cookie", "me"));
    poller.await_polls("unchanged", 3);
    assert!(polled_paths(&net.origin).iter().all(|path| path == "/for-all"));
    assert!(net.origin.requests().iter().all(|seen| !is_poll(seen) || seen.field("Cookie").is_none()));
}

#[test]
fn a_reverse_proxy_is_polled_at_its_origin_under_its_own_name() {
    let (poller, origin) = (Poller::start(SHORT), Origin::start(Object::sized(KIB)));
    let site =
        format!("[[site]]\nhosts = ['shop.example']\norigin = '{}'\nkeep-host = true", origin.url("/base"));
    let cache = poller.cache().toml(&site).start();
    cache.connect().ask(Ask::get("/a").field("Host", "shop.example")).assert_status(200);
    poller.await_polls("unchanged", 1);
    let poll = origin.last_request();
    assert_eq!((poll.target(), poll.field("Host")), ("/base/a", Some("shop.example")));
}

#[test]
fn purged_and_evicted_objects_leave_the_list() {
    let poller = Poller::start("2s");
    let net = poller.cache().flags([
        "--store-size",
        "16MiB",
        "--ram",
        "1MiB",
        "--policy",
        "fifo",
        "--filter",
        "off",
    ]);
    let net = net.forward_to(|seen: &Seen| match seen.target() {
        "/purged" | "/evicted" => Object::sized(100 * KIB).reply(seen),
        _ => Reply::fresh(Content::generated(1, 200 * KIB)),
    });
    net.ask("/purged");
    net.ask("/evicted");
    poller.await_list_of(2);
    net.ask(Ask::new("PURGE", "/purged")).assert_status(200);
    poller.await_list_of(1);
    let mut number = 0;
    eventually("the other has left too", || {
        for _ in 0..20 {
            number += 1;
            net.ask(&*format!("/filler/{number}"));
        }
        poller.count("poller_watched_objects") == 0
    });
}

#[test]
fn one_poll_serves_every_cache_that_holds_the_object() {
    let (poller, origin) = (Poller::start(SHORT), Origin::start(Object::sized(KIB)));
    let caches = [(); 2].map(|()| poller.cache().flags(["--origin", &origin.url("")]).start());
    for cache in &caches {
        cache.connect().ask("/a");
        await_gauge(cache, "poller_vouched_objects", 1);
    }
    poller.await_list_of(1);
    assert_eq!(poller.count("poller_connected"), 2);
    origin.switch_to(Object::version(2, KIB));
    for cache in &caches {
        cache.await_metric("poller_invalidations_total", 1);
    }
    assert_eq!(poller.count("poller_polls_total{result=\"changed\"}"), 1);
}

#[test]
fn after_a_change_a_parent_that_holds_the_old_version_is_made_to_validate() {
    let (poller, parent) = (Poller::start(SHORT), Setup::new().start());
    let net = poller.cache().flags(["--parent", &parent.address.to_string()]).forward_to(Object::sized(KIB));
    net.ask("/a");
    net.origin.switch_to(Object::version(2, KIB));
    net.await_metric("poller_invalidations_total", 1);
    net.ask("/a").assert_body(Object::version(2, KIB).content());
}
