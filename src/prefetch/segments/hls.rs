//! The segments of an HLS media playlist (RFC 8216).

use super::track::{Budget, Track};

/// A master playlist has no track: which rendition a player will choose is not known.
pub(super) fn tracks(url: &str, text: &str) -> Vec<Track> {
    let mut track = Track { is_live: true, is_certain: true, ..Track::default() };
    let (mut is_segment, mut is_whole, mut budget) = (false, true, Budget::default());
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        match line.split_once(':').unwrap_or((line, "")) {
            ("#EXTINF", _) => is_segment = true,
            // A gap does not exist, and a range is part of one large file, which is read ahead in chunks.
            ("#EXT-X-GAP" | "#EXT-X-BYTERANGE", _) => is_whole = false,
            ("#EXT-X-ENDLIST", _) | ("#EXT-X-PLAYLIST-TYPE", "VOD") => track.is_live = false,
            ("#EXT-X-MAP", attributes) if track.segments.is_empty() && !attributes.contains("BYTERANGE=") => {
                let reference = attributes.split_once("URI=\"").and_then(|(_, rest)| rest.split_once('"'));
                track.initialization = reference.and_then(|(reference, _)| budget.segment(url, reference, 0));
            }
            _ if line.starts_with('#') => {}
            _ => {
                if is_segment && is_whole {
                    track.segments.extend(budget.segment(url, line, 0));
                }
                (is_segment, is_whole) = (false, true);
            }
        }
    }
    if track.segments.is_empty() { Vec::new() } else { vec![track] }
}

#[cfg(test)]
mod tests {
    use super::*;

    const URL: &str = "http://tv.example/show/index.m3u8?token=1";

    #[test]
    fn segments_are_resolved_in_order_and_keys_gaps_and_ranges_are_left_out() {
        let text = "#EXTM3U\r\n#EXT-X-MAP:URI=\"init.mp4\"\r\n#EXT-X-KEY:METHOD=AES-128,URI=\"key\"\r\n\
            #EXTINF:4,\r\na.ts?t=1\r\n\r\n#EXT-X-GAP\n#EXTINF:4,\ngap.ts\n#EXTINF:4,\n#EXT-X-BYTERANGE:9@0\nbig.ts\n\
            #EXTINF:4,\n# a note\n../b.ts\n#EXTINF:4,\nhttp://cdn.example/c.ts\n#EXTINF:4,\nfile:///etc/passwd\n#EXT-X-ENDLIST";
        let [track] = &tracks(URL, text)[..] else { panic!() };
        assert_eq!(track.urls(), ["show/init.mp4", "show/a.ts?t=1", "b.ts", "http://cdn.example/c.ts"]);
        assert!(!track.is_live);
    }

    #[test]
    fn a_playlist_without_an_end_is_live_and_a_master_playlist_has_no_segments() {
        assert!(tracks(URL, "#EXTM3U\n#EXTINF:4,\na.ts\n")[0].is_live);
        assert!(tracks(URL, "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlow.m3u8\n").is_empty());
    }
}
