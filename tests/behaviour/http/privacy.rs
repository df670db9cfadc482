//! What was meant for one client never reaches another.

use super::{await_waiting, expired, is_reused};
use crate::support::*;

#[test]
fn private_and_no_store_responses_are_never_reused() {
    let net = Setup::new().origin(Reply::ok(""));
    for (number, directive) in
        ["private", "No-Store", "x=\"unclosed, private", "public; private", "private=\"\""].iter().enumerate()
    {
        net.origin.switch_to(Reply::ok("mine").cache_control(&format!("max-age=600, {directive}")));
        assert!(!is_reused(&net, &format!("/{number}")), "{directive}");
    }
}

#[test]
fn a_request_can_forbid_storing() {
    let net = Setup::new().origin(Reply::fresh(""));
    net.ask(Ask::get("/a").field("Cache-Control", "no-store"));
    assert!(is_reused(&net, "/a"));
}

#[test]
fn an_answer_to_credentials_is_shared_only_if_it_says_so() {
    let net = Setup::new()
        .origin(|seen: &Seen| Reply::ok("").cache_control(&format!("max-age=600, {}", &seen.target()[1..])));
    for (path, shared) in
        [("/x", false), ("/public", true), ("/s-maxage=600", true), ("/must-revalidate", true)]
    {
        net.ask(Ask::get(path).field("Authorization", "Basic YTpi"));
        assert_eq!(net.origin.last_request().field("Authorization"), Some("Basic YTpi"));
        assert_eq!(net.ask(path).is_hit(), shared, "{path}");
    }
}

#[test]
fn a_cookie_goes_only_to_the_client_it_was_set_for() {
    for size in [10, 2 * MIB] {
        let mut net =
            Setup::new().origin(Object::sized(size).with(|reply| reply.field("Set-Cookie", "id=1")));
        net.ask("/a").assert_field("Set-Cookie", "id=1");
        net.ask("/a").assert_hit().assert_no_field("Set-Cookie");
        net.ask(Ask::get("/a").range(0..5)).assert_no_field("Set-Cookie");
        net.restart();
        net.ask("/a").assert_hit().assert_no_field("Set-Cookie");
    }
}

#[test]
fn the_operator_can_have_cookies_replayed() {
    let net =
        Setup::new().toml("replay-set-cookie = true").origin(Reply::fresh("").field("Set-Cookie", "id=1"));
    net.ask("/a").assert_field("Set-Cookie", "id=1");
    net.ask("/a").assert_hit().assert_field("Set-Cookie", "id=1");
}

#[test]
fn a_cookie_in_a_304_goes_only_to_the_client_that_caused_it() {
    let confirmation = Reply::status(304).cache_control("max-age=600").field("Set-Cookie", "id=2");
    let net = Setup::new().origin(in_turn([expired("body", "").field("ETag", "\"1\""), confirmation]));
    net.ask("/a");
    net.ask("/a").assert_body("body").assert_field("Set-Cookie", "id=2");
    net.ask("/a").assert_hit().assert_no_field("Set-Cookie");
}

#[test]
fn those_who_join_a_fetch_do_not_get_its_cookie() {
    let gate = Gate::closed();
    let net = Setup::new().origin(Reply::fresh("body").field("Set-Cookie", "id=1").held_by(&gate));
    let first = net.begin("/a");
    gate.await_arrivals(1);
    let second = net.begin("/a");
    await_waiting(&net, 2);
    gate.open();
    first.finish().assert_field("Set-Cookie", "id=1");
    second.finish().assert_body("body").assert_no_field("Set-Cookie");
}

#[test]
fn fields_named_by_private_or_no_cache_are_left_out_of_hits() {
    let reply = Reply::ok("").cache_control("max-age=600, private=\"A, B\", no-cache=C");
    let net =
        Setup::new().origin(["a", "B", "C", "D"].iter().fold(reply, |reply, name| reply.field(name, 1)));
    net.ask("/a").assert_field("A", "1").assert_field("C", "1");
    net.ask("/a")
        .assert_hit()
        .assert_no_field("A")
        .assert_no_field("B")
        .assert_no_field("C")
        .assert_field("D", "1");
}

#[test]
fn a_304_that_makes_a_response_private_ends_its_reuse() {
    let first = expired("shared", ", stale-if-error=600").field("ETag", "\"1\"");
    let private = Reply::status(304).cache_control("private, max-age=600").field("Secret", 1);
    let net = Setup::new().origin(in_turn([first, private, Reply::ok("next")]));
    net.ask("/a");
    net.ask("/a").assert_body("shared");
    net.ask("/a").assert_body("next").assert_no_field("Secret");
}

#[test]
fn a_chunk_fetched_with_credentials_does_not_join_the_shared_ones() {
    let public = Object::version(1, 4 * MIB);
    let personal = public.with(|reply| reply.body(Content::generated(2, 4 * MIB)));
    let contents = [personal.content(), public.content()];
    let net = Setup::new().origin(move |seen: &Seen| {
        if seen.field("Authorization").is_some() { personal.reply(seen) } else { public.reply(seen) }
    });
    net.ask(Ask::get("/a").range(0..10));
    net.ask(Ask::get("/a").field("Authorization", "Basic YTpi")).assert_body(contents[0].clone());
    net.ask("/a").assert_body(contents[1].clone());
}

#[test]
fn a_response_that_depends_on_the_clients_address_is_not_shared() {
    assert!(!is_reused(&Setup::new().origin(Reply::fresh("").field("Vary", "X-Forwarded-For")), "/a"));
}
