//! No reader and no stored entry takes a cut body for a whole one.

use crate::support::*;

#[test]
fn a_cut_body_is_cut_for_every_reader_and_is_never_a_hit() {
    let endings: [fn(Reply, u64) -> Reply; 3] =
        [Reply::cut_at, |reply, at| reply.chunked().cut_at(at), |reply, at| reply.until_close().reset_at(at)];
    for setup in Setup::each_back_end() {
        let mut net = setup.origin(Reply::ok(""));
        let cases =
            || [10 * KIB, 3 * MIB].into_iter().flat_map(|size| (0..3).map(move |ending| (size, ending)));
        for (size, ending) in cases() {
            let (content, gate) = (Content::generated(1, size), Gate::closed());
            net.origin.switch_to(endings[ending](
                Reply::fresh(content.clone()).holding_at(size - 1, &gate),
                size - 1,
            ));
            let readers = [(); 3].map(|()| net.begin(format!("/{size}/{ending}")).received(size - 1));
            gate.open();
            for answer in readers.map(Download::outcome) {
                assert!(answer.cut, "{size} bytes, ending {ending}: {answer:?}");
                content.assert_at(0, &answer.body);
            }
        }
        net.restart();
        for (size, ending) in cases() {
            net.origin.switch_to(Reply::fresh(Content::generated(2, size)));
            net.ask(format!("/{size}/{ending}")).assert_body(Content::generated(2, size));
        }
    }
}

#[test]
fn an_uncacheable_body_that_is_cut_is_cut_for_its_client() {
    for framing in [std::convert::identity, Reply::chunked] {
        let gate = Gate::closed();
        let net = Setup::new().origin(framing(Reply::ok("0123456789")).holding_at(5, &gate).cut_at(5));
        let download = net.begin("/a").received(5);
        gate.open();
        assert!(download.outcome().cut);
    }
}

#[test]
fn an_http_1_0_client_is_told_of_a_cut_by_a_reset() {
    for setup in Setup::each_back_end() {
        for reply in [Reply::ok("0123456789"), Reply::fresh("0123456789")] {
            let gate = Gate::closed();
            let net = setup.clone().origin(reply.chunked().holding_at(5, &gate).cut_at(5));
            let download = net.begin(Ask::get("/a").http_1_0()).received(5);
            gate.open();
            assert!(download.outcome().cut);
        }
    }
}

#[test]
fn a_garbled_chunk_counts_as_a_cut() {
    let garbled = "HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nabc\r\n0\r\n\r\n";
    let net = Setup::new().origin(in_turn([Reply::raw(garbled), Reply::fresh("mended")]));
    let answer = net.begin("/a").outcome();
    assert!(answer.cut || answer.status == 502, "{answer:?}");
    net.ask("/a").assert_body("mended");
}

#[test]
fn a_body_that_stalls_is_cut_at_the_timeout() {
    for reply in [Reply::ok("0123456789"), Reply::fresh("0123456789")] {
        let gate = Gate::closed();
        let net = Setup::new().toml("timeouts.origin-body = '200ms'").origin(reply.holding_at(5, &gate));
        let answer = net.begin("/a").outcome();
        assert!(answer.cut || answer.status == 504, "{answer:?}");
        gate.open();
    }
}

#[test]
fn a_large_download_that_is_cut_goes_on_from_where_it_was() {
    let object = Object::sized(8 * MIB);
    let net = Setup::new().origin(object.with(|reply| reply.cut_at(5 * MIB + 5)));
    net.begin("/a").verify(&object.content());
    assert!(net.origin.sent_bytes() <= 9 * MIB, "{} bytes", net.origin.sent_bytes());
}

#[test]
fn a_cut_upload_never_looks_complete_to_the_origin() {
    let net = Setup::new().origin(Reply::ok(""));
    for rest in ["Content-Length: 10\r\n\r\n01234", "Transfer-Encoding: chunked\r\n\r\n5\r\n01234\r\n"] {
        let mut client = net.connect();
        client
            .send(format!("PUT /a HTTP/1.1\r\nHost: h\r\n{rest}"))
            .socket()
            .shutdown(std::net::Shutdown::Write)
            .unwrap();
        client.until_closed();
        eventually("the origin's connection is closed", || net.origin.open_connections() == 0);
    }
    assert_eq!(net.origin.request_count(), 0);
}

#[test]
fn a_crash_in_the_middle_of_a_fill_leaves_nothing_that_passes_for_the_whole() {
    for framing in [std::convert::identity, Reply::chunked] {
        let (object, gate) = (Object::sized(12 * MIB).with(framing), Gate::closed());
        let mut net = Setup::new().origin(object.holding_at(9 * MIB, &gate));
        let download = net.begin("/a").received(9 * MIB);
        net.kill();
        assert!(download.outcome().cut);
        gate.open();
        net.start_again();
        net.begin("/a").verify(&object.content());
    }
}
