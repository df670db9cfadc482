use super::*;

const URL: &str = "http://tv.example/show/manifest.mpd";

fn manifest(attributes: &str, content: &str) -> String {
    format!(
        "<?xml version='1.0'?><!-- <a> --><MPD xmlns='urn:mpeg:dash:schema:mpd:2011' {attributes}>\
         <Period><AdaptationSet>{content}</AdaptationSet></Period></MPD>"
    )
}

#[test]
fn a_numbered_template_is_inherited_padded_and_cut_to_the_duration() {
    let content = "<BaseURL>../media/</BaseURL>\
        <SegmentTemplate media='$RepresentationID$/$Number%03d$$$.m4s' initialization='$Bandwidth$.mp4' \
          timescale='10' duration='300'/>\
        <Representation id='low' bandwidth='7'/>\
        <Representation id='high' bandwidth='9'><SegmentTemplate startNumber='0'/></Representation>";
    let tracks = tracks(URL, &manifest("mediaPresentationDuration='P0Y0M0DT1M0.5S'", content), 0);
    assert_eq!(
        tracks[0].urls(),
        ["media/7.mp4", "media/low/001$.m4s", "media/low/002$.m4s", "media/low/003$.m4s"]
    );
    assert_eq!(tracks[1].urls()[..2], ["media/9.mp4", "media/high/000$.m4s"]);
    assert!(!tracks[0].is_certain);
}

#[test]
fn a_timeline_gives_the_times_with_repeats_and_gaps() {
    let content = "<Representation><SegmentTemplate media='/$Time$'><SegmentTimeline>\
        <S t='10' d='2' r='1'/><S d='3'/><S t='20' d='5' r='-1'/></SegmentTimeline></SegmentTemplate></Representation>";
    let tracks = tracks(URL, &manifest("mediaPresentationDuration='PT30S'", content), 0);
    assert_eq!(tracks[0].urls(), ["10", "12", "14", "20", "25"]);
    assert!(tracks[0].is_certain);
}

#[test]
fn a_list_is_taken_without_its_byte_ranges() {
    let content = "<Representation><SegmentList><Initialization sourceURL='/init'/><SegmentURL media='/a?x&amp;y'/>\
        <SegmentURL media='/big' mediaRange='0-9'/><SegmentURL media='/b'/></SegmentList></Representation>";
    assert_eq!(tracks(URL, &manifest("", content), 0)[0].urls(), ["init", "a?x&y", "b"]);
}

#[test]
fn a_live_segment_exists_only_once_its_time_has_passed() {
    let content = "<SegmentTemplate media='/$Number$' duration='4'/><Representation/>";
    let live = manifest("type='dynamic' availabilityStartTime='1970-01-01T00:01:40Z'", content);
    let track = &tracks(URL, &live, 502_000)[0];
    let newest = track.segments.iter().rfind(|segment| segment.available_ms <= 502_000).unwrap();
    assert_eq!((&*newest.url, newest.available_ms), ("http://tv.example/100", 500_000));
}

#[test]
fn a_hostile_manifest_takes_bounded_memory_and_stack() {
    let endless = "<SegmentTemplate media='/$Number$'><SegmentTimeline><S d='1' r='18446744073709551615'/>\
        </SegmentTimeline></SegmentTemplate><Representation/><Representation/>";
    let segments: usize =
        tracks(URL, &manifest("", endless), 0).iter().map(|track| track.segments.len()).sum();
    assert!((10_000..100_000).contains(&segments));
    for level in ["<a>", "<a b='/>'>", "<a><!--</a>-->", "<a><![CDATA[</a>]]>", "<a><?x </a>?>"] {
        assert!(!is_shallow(&level.repeat(100)), "{level}");
    }
    assert!(tracks(URL, &"<a>".repeat(100_000), 0).is_empty());
}
