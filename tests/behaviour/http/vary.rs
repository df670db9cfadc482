//! Each variant goes only to requests that select it.

use super::{await_waiting, is_reused};
use crate::support::*;

fn echo_field(name: &'static str) -> impl Behaviour {
    move |seen: &Seen| Reply::fresh(format!("{:?}", seen.all(name))).field("Vary", name)
}

fn flavour(value: impl ToString) -> Ask {
    Ask::get("/a").field("Flavour", value)
}

#[test]
fn variants_are_kept_side_by_side_and_across_a_restart() {
    let mut net = Setup::new().origin(echo_field("Flavour"));
    let ask_all = |net: &Scenario| {
        for (ask, body) in [
            (flavour("a"), r#"["a"]"#),
            (flavour("A"), r#"["A"]"#),
            (flavour(""), r#"[""]"#),
            ("/a".into(), "[]"),
        ] {
            net.ask(ask).assert_body(body);
        }
    };
    ask_all(&net);
    ask_all(&net);
    net.restart();
    ask_all(&net);
    assert_eq!(net.origin.request_count(), 4);
}

#[test]
fn spellings_that_mean_the_same_share_a_variant() {
    let net = Setup::new().origin(echo_field("Accept-Encoding"));
    let accepting = |value| Ask::get("/a").field("accept-encoding", value);
    net.ask(accepting("gzip, br;q=0.5"));
    net.ask(accepting("BR; q=0.50,gzip;q=1.0")).assert_hit();
    net.ask(accepting("gzip").field("Accept-Encoding", "br;q=0.5")).assert_hit();
    net.ask(accepting("gzip;q=0, br;q=0.5")).assert_miss();
}

#[test]
fn vary_star_is_never_reused() {
    assert!(!is_reused(&Setup::new().origin(Reply::fresh("").field("Vary", "A").field("Vary", "*")), "/a"));
}

#[test]
fn a_field_hidden_from_the_origin_cannot_poison_its_variant() {
    let net = Setup::new().origin(echo_field("Flavour"));
    net.ask(flavour("a").field("Connection", "Flavour")).assert_body("[]");
    net.ask(flavour("a")).assert_body(r#"["a"]"#);
}

#[test]
fn a_change_of_the_varying_fields_never_mixes_variants() {
    let net = Setup::new().origin(echo_field("Flavour"));
    net.ask(flavour("x"));
    net.origin.switch_to(echo_field("Colour"));
    net.ask(flavour("y").field("Colour", "red")).assert_body(r#"["red"]"#);
    net.ask(flavour("y").field("Colour", "x")).assert_body(r#"["x"]"#);
    net.origin.switch_to(Reply::fresh("for all"));
    net.ask(flavour("z").field("Colour", "blue")).assert_body("for all");
    net.ask("/a").assert_hit().assert_body("for all");
}

#[test]
fn a_304_that_adds_vary_narrows_who_gets_the_response() {
    let confirmation = Reply::status(304).cache_control("max-age=600").field("Vary", "Flavour");
    let net = Setup::new().origin(in_turn([
        super::expired("a", "").field("ETag", "\"1\""),
        confirmation,
        Reply::ok("b"),
    ]));
    net.ask(flavour("a"));
    net.ask(flavour("a")).assert_body("a");
    net.ask(flavour("b")).assert_body("b");
}

#[test]
fn the_number_of_variants_is_bounded_and_the_newest_is_kept() {
    let net = Setup::new().toml("limits.variants = 4").origin(echo_field("Flavour"));
    for number in 0..20 {
        net.ask(flavour(number)).assert_body(format!("[\"{number}\"]"));
    }
    let is_cached = |number: &u32| net.ask(flavour(number).field("Cache-Control", "only-if-cached")).is_hit();
    let cached: Vec<u32> = (0..20).filter(is_cached).collect();
    assert!(cached.len() <= 4 && cached.contains(&19), "{cached:?}");
}

#[test]
fn a_crowd_that_wants_different_variants_gets_one_fetch_for_each() {
    let (gate, echo) = (Gate::closed(), echo_field("Flavour"));
    let held = gate.clone();
    let net = Setup::new().origin(move |seen: &Seen| echo.reply(seen).held_by(&held));
    let crowd: Vec<_> = (0..12).map(|number| (number % 3, net.begin(flavour(number % 3)))).collect();
    await_waiting(&net, 12);
    gate.open();
    for (number, download) in crowd {
        download.finish().assert_body(format!("[\"{number}\"]"));
    }
    for number in 0..3 {
        net.ask(flavour(number)).assert_hit();
    }
    assert_eq!(net.origin.request_count(), 3);
}

#[test]
fn chunks_of_two_variants_stay_apart() {
    let variant = |number| Object::version(number, 4 * MIB).with(|reply| reply.field("Vary", "Flavour"));
    let net = Setup::new()
        .origin(move |seen: &Seen| variant(seen.field("Flavour").unwrap().parse().unwrap()).reply(seen));
    net.ask(flavour(1).range(0..10));
    net.ask(flavour(2).range(2 * MIB..2 * MIB + 10));
    for number in [1, 2, 1, 2] {
        net.ask(flavour(number)).assert_body(variant(number).content());
    }
}
