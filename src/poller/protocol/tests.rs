use super::*;
use crate::poller::samples;

fn to_poller() -> Vec<ToPoller> {
    let watch =
        Watch { fields: b"accept-encoding: gzip\r\nHost: site\r\n".into(), ..samples::watch(1, 2, 3) };
    vec![
        ToPoller::Hello { cache: u128::MAX },
        ToPoller::Ping { sent_ms: 1, round_trip_ms: 2 },
        ToPoller::Forget(watch.object()),
        ToPoller::Watch(watch),
        ToPoller::Demand { key: 5, requests: 6 },
    ]
}

fn to_cache() -> Vec<ToCache> {
    use Standing::*;
    let statuses = [Listed, Vouched, Changed, Declined, Unlisted]
        .map(|standing| ToCache::Status(Object { key: 1, version: 2 }, standing));
    let others = [
        ToCache::Welcome { period_ms: 1, adaptive: true },
        ToCache::Refusal { reason: "because".into() },
        ToCache::Pong { sent_ms: 2, poller_ms: 3 },
        ToCache::Renew { until_ms: 4 },
        ToCache::EndOfList,
    ];
    [statuses, others].concat()
}

fn encoded<M: Message>(messages: &[M]) -> Vec<u8> {
    let mut bytes = Vec::new();
    messages.iter().for_each(|message| message.encode(&mut bytes));
    bytes
}

fn assert_survives_any_split<M: Message + PartialEq + std::fmt::Debug>(messages: &[M]) {
    let bytes = encoded(messages);
    for split in 0..=bytes.len() {
        let mut first = &bytes[..split];
        let mut decoded: Vec<M> = std::iter::from_fn(|| M::decode(&mut first).unwrap()).collect();
        let mut rest = &bytes[split - first.len()..];
        decoded.extend(std::iter::from_fn(|| M::decode(&mut rest).unwrap()));
        assert_eq!(decoded, messages);
    }
}

#[test]
fn every_message_survives_any_split_of_the_stream() {
    assert_survives_any_split(&to_poller());
    assert_survives_any_split(&to_cache());
}

#[test]
fn a_damaged_stream_is_refused_or_means_exactly_what_it_says() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        for mut bytes in [encoded(&to_poller()), encoded(&to_cache())] {
            let place = random.usize(..bytes.len());
            bytes[place] = random.u8(..);
            laws::check_stream(&bytes);
        }
    }
}

#[test]
fn the_largest_watch_fits_a_frame_and_a_larger_frame_is_refused_by_its_length() {
    let mut watch = samples::watch(1, 1, 0);
    watch.url += &"u".repeat(Watch::MAX_URL_BYTES - watch.url.len());
    watch.etag = vec![b'e'; Watch::MAX_ETAG_BYTES];
    watch.fields = format!("A:{}\r\n", "f".repeat(Watch::MAX_FIELDS_BYTES - 4)).into();
    let message = ToPoller::Watch(watch);
    assert_eq!(ToPoller::decode(&mut &encoded(std::slice::from_ref(&message))[..]), Ok(Some(message)));
    assert_eq!(ToPoller::decode(&mut &[0xff, 0xff][..]), Err(BadMessage::TooLarge(0xffff)));
}

#[test]
fn another_version_is_named_whatever_follows_its_number() {
    assert_eq!(ToPoller::decode(&mut &[0, 4, 1, 0, 9, 0xaa][..]), Err(BadMessage::Version(9)));
}

#[test]
fn a_watch_cannot_make_the_poller_send_anything_but_a_poll() {
    let good = samples::watch(1, 1, 0);
    let urls = ["http://a/ HTTP/1.1\r\n", "ftp://a/", "http://user@a/", "http://a", "http://a/#b"];
    let fields =
        ["A: b\r\n\r\n", "A: b", "A: b\nC: d\r\n", "Content-Length: 9\r\n", "Cookie: c\r\n", " A: b\r\n"];
    let bad = urls.map(|url| Watch { url: url.into(), ..good.clone() }).into_iter();
    let bad = bad.chain(fields.map(|fields| Watch { fields: fields.into(), ..good.clone() }));
    for watch in bad.chain(["", "a\r\nB: c"].map(|etag| Watch { etag: etag.into(), ..good.clone() })) {
        let bytes = encoded(&[ToPoller::Watch(watch.clone())]);
        assert_eq!(ToPoller::decode(&mut &bytes[..]), Err(BadMessage::Malformed), "{watch:?}");
    }
}
