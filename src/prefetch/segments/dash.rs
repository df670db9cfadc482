//! The segments of a DASH manifest (ISO/IEC 23009-1): templates by number or by time, and lists.
//!
//! A representation that is one file with an index has no track. Such a file is read ahead in chunks.

use std::time::UNIX_EPOCH;

use roxmltree::{Document, Node, ParsingOptions};

use super::track::{Budget, Segment, Track};
use crate::http::url;

/// How much of a live stream that is numbered by the clock is listed, on each side of now.
const LIVE_PAST: u64 = 32;
const LIVE_FUTURE: u64 = 256;
const MAX_NODES: u32 = 200_000;
const MAX_TRACKS: usize = 512;

#[derive(Clone, Copy)]
struct Period {
    /// When a live period began, in seconds since 1970.
    live_since_s: Option<f64>,
    duration_s: Option<f64>,
    now_s: f64,
}

/// A representation and the elements that it inherits from, nearest first.
#[derive(Clone, Copy)]
struct Levels<'a, 'input>([Node<'a, 'input>; 3]);

pub(super) fn tracks(url: &str, text: &str, now_ms: u64) -> Vec<Track> {
    let options = ParsingOptions { nodes_limit: MAX_NODES, ..ParsingOptions::default() };
    let document = is_shallow(text).then(|| Document::parse_with_options(text, options).ok()).flatten();
    let Some(document) = document else { return Vec::new() };
    let manifest = document.root_element();
    let is_live = manifest.attribute("type") == Some("dynamic");
    let available_s = manifest.attribute("availabilityStartTime").and_then(instant_s);
    let periods: Vec<_> = children(manifest, "Period").collect();
    let (mut tracks, mut budget, mut next_start_s) = (Vec::new(), Budget::default(), 0.0);
    for (place, &element) in periods.iter().enumerate() {
        let start_s = seconds(element, "start").unwrap_or(next_start_s);
        let end_s = periods
            .get(place + 1)
            .map_or(seconds(manifest, "mediaPresentationDuration"), |next| seconds(*next, "start"));
        let duration_s = seconds(element, "duration").or(end_s.map(|end_s| end_s - start_s));
        next_start_s = start_s + duration_s.unwrap_or(0.0);
        let live_since_s = available_s.filter(|_| is_live).map(|available_s| available_s + start_s);
        let period = Period { live_since_s, duration_s, now_s: now_ms as f64 / 1000.0 };
        let is_entry = place == if is_live { periods.len() - 1 } else { 0 };
        let kind =
            |set: Node<'_, '_>| set.attribute("contentType").or(set.attribute("mimeType")).map(str::to_owned);
        for set in children(element, "AdaptationSet").take(MAX_TRACKS) {
            let alternatives =
                children(element, "AdaptationSet").take(MAX_TRACKS).filter(|other| kind(*other) == kind(set));
            let is_certain =
                is_entry && alternatives.flat_map(|set| children(set, "Representation")).nth(1).is_none();
            for representation in children(set, "Representation") {
                if tracks.len() == MAX_TRACKS {
                    return tracks;
                }
                let base =
                    [manifest, element, set, representation].into_iter().try_fold(url.to_owned(), rebased);
                let mut track = Track { is_live, is_certain, ..Track::default() };
                if let Some(base) = base {
                    Levels([representation, set, element]).fill(&mut track, &base, period, &mut budget);
                }
                tracks.push(track);
            }
        }
    }
    tracks
}

impl<'a, 'input> Levels<'a, 'input> {
    fn elements(self, name: &'static str) -> impl Iterator<Item = Node<'a, 'input>> {
        self.0.into_iter().filter_map(move |level| children(level, name).next())
    }

    fn template(self, attribute: &str) -> Option<&'a str> {
        self.elements("SegmentTemplate").find_map(|template| template.attribute(attribute))
    }

    fn number(self, attribute: &str) -> Option<u64> {
        self.template(attribute)?.trim().parse().ok()
    }

    fn fill(self, track: &mut Track, base: &str, period: Period, budget: &mut Budget) {
        if let Some(list) = self.elements("SegmentList").next() {
            let whole =
                |node: Node<'a, '_>, name, range| node.attribute(name).filter(|_| !node.has_attribute(range));
            let first = children(list, "Initialization").find_map(|node| whole(node, "sourceURL", "range"));
            track.initialization = first.and_then(|reference| budget.segment(base, reference, 0));
            let references =
                children(list, "SegmentURL").filter_map(|node| whole(node, "media", "mediaRange"));
            track.segments = references.map_while(|reference| budget.segment(base, reference, 0)).collect();
        } else if let Some(media) = self.template("media") {
            let mut segment = |template, number, time, available_s: f64| -> Option<Segment> {
                budget.segment(base, &self.expand(template, number, time)?, (available_s * 1000.0) as u64)
            };
            track.initialization =
                self.template("initialization").and_then(|template| segment(template, 0, 0, 0.0));
            let (first, scale) = (
                self.number("startNumber").unwrap_or(1),
                self.number("timescale").unwrap_or(1).max(1) as f64,
            );
            let offset = self.number("presentationTimeOffset").unwrap_or(0);
            let timed = self.times(period, scale, offset).map_while(|(index, time, duration)| {
                let end_s = time.saturating_add(duration).saturating_sub(offset) as f64 / scale;
                segment(
                    media,
                    first.checked_add(index)?,
                    time,
                    period.live_since_s.map_or(0.0, |since_s| since_s + end_s),
                )
            });
            track.segments = timed.collect();
        }
    }

    /// Each segment's index, start and duration, in the template's own units.
    fn times(
        self,
        period: Period,
        scale: f64,
        offset: u64,
    ) -> Box<dyn Iterator<Item = (u64, u64, u64)> + 'a> {
        let elapsed = period.live_since_s.map(|since_s| ((period.now_s - since_s) * scale) as u64);
        let length = period.duration_s.map(|duration_s| (duration_s * scale) as u64);
        let timeline = self
            .elements("SegmentTemplate")
            .find_map(|template| children(template, "SegmentTimeline").next());
        let Some(timeline) = timeline else {
            let Some(duration) = self.number("duration").filter(|duration| *duration > 0) else {
                return Box::new(None.into_iter());
            };
            let count = length.map(|length| length.div_ceil(duration));
            let indexes = match elapsed.map(|elapsed| elapsed / duration) {
                Some(now) => {
                    now.saturating_sub(LIVE_PAST)
                        ..now.saturating_add(LIVE_FUTURE).min(count.unwrap_or(u64::MAX))
                }
                None => 0..count.unwrap_or(0),
            };
            return Box::new(
                indexes.map(move |index| {
                    (index, offset.saturating_add(index.saturating_mul(duration)), duration)
                }),
            );
        };
        let number = |node: Node<'_, '_>, name| node.attribute(name)?.trim().parse::<u64>().ok();
        let (mut runs, mut time) = (Vec::new(), 0u64);
        for run in children(timeline, "S") {
            let Some(duration) = number(run, "d").filter(|duration| *duration > 0) else { break };
            time = number(run, "t").unwrap_or(time);
            // A negative count repeats up to the next run, or to the end of the period.
            let end = run.next_sibling_element().and_then(|next| number(next, "t"));
            let end = end.or(length.or(elapsed).map(|length| offset.saturating_add(length)));
            let until_end = end.map_or(1, |end| end.saturating_sub(time).div_ceil(duration));
            let count = if run.has_attribute("r") {
                number(run, "r").map_or(until_end, |more| more.saturating_add(1))
            } else {
                1
            };
            runs.push((time, duration, count));
            time = time.saturating_add(duration.saturating_mul(count));
        }
        let run = |(start, duration, count): (u64, u64, u64)| {
            (0..count).map(move |place| (start.saturating_add(place.saturating_mul(duration)), duration))
        };
        Box::new(
            (0..)
                .zip(runs.into_iter().flat_map(run))
                .map(|(index, (time, duration))| (index, time, duration)),
        )
    }

    /// Fills in `$Number$`, `$Time%05d$` and the like.
    fn expand(self, template: &str, number: u64, time: u64) -> Option<String> {
        let mut expanded = String::new();
        for (place, piece) in template.split('$').enumerate() {
            let (name, format) = piece.split_once("%0").unwrap_or((piece, "1d"));
            let padded = |value: u64| {
                Some(format!("{value:0width$}", width = format.strip_suffix('d')?.parse::<u8>().ok()?.into()))
            };
            match name {
                _ if place % 2 == 0 => expanded += piece,
                "" => expanded += "$",
                "RepresentationID" => expanded += self.0[0].attribute("id")?,
                "Bandwidth" => expanded += &padded(self.0[0].attribute("bandwidth")?.parse().ok()?)?,
                "Number" => expanded += &padded(number)?,
                "Time" => expanded += &padded(time)?,
                _ => return None,
            }
            if expanded.len() > Budget::MAX_URL_BYTES {
                return None;
            }
        }
        Some(expanded)
    }
}

fn children<'a, 'input>(
    parent: Node<'a, 'input>,
    name: &'static str,
) -> impl Iterator<Item = Node<'a, 'input>> {
    parent.children().filter(move |child| child.tag_name().name() == name)
}

fn rebased(base: String, level: Node<'_, '_>) -> Option<String> {
    let Some(reference) = children(level, "BaseURL").find_map(|node| node.text()) else { return Some(base) };
    url::resolve(base.as_bytes(), reference.trim().as_bytes())
        .filter(|base| base.len() <= Budget::MAX_URL_BYTES)
}

/// The XML parser recurses, so a deep document could overflow the stack. This may count too many levels but
/// never too few: an end tag counts only in plain markup, and `/>` only where it really ends a tag.
fn is_shallow(text: &str) -> bool {
    const MAX_DEPTH: usize = 64;
    let (mut depth, mut rest) = (0usize, text);
    while let Some((_, tag)) = rest.split_once('<') {
        let opaque = [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>")];
        if let Some((inside, end)) =
            opaque.iter().find_map(|(start, end)| Some((tag.strip_prefix(start)?, end)))
        {
            rest = inside.split_once(end).map_or("", |(_, after)| after);
            continue;
        }
        let mut quote = None;
        let end = tag.find(|character| {
            if matches!(character, '"' | '\'') && quote.is_none_or(|open| open == character) {
                quote = quote.xor(Some(character));
            }
            character == '>' && quote.is_none()
        });
        let (inside, after) = tag.split_at(end.unwrap_or(tag.len()));
        depth = if inside.starts_with('/') {
            depth.saturating_sub(1)
        } else {
            depth + usize::from(!inside.ends_with('/'))
        };
        if depth > MAX_DEPTH {
            return false;
        }
        rest = after;
    }
    true
}

/// An attribute such as `PT1H2M3.5S`. Years and months have no fixed length, and are taken only as zero.
fn seconds(element: Node<'_, '_>, attribute: &str) -> Option<f64> {
    let text = element.attribute(attribute)?.trim().strip_prefix('P')?;
    let (date, time) = text.split_once('T').unwrap_or((text, ""));
    let mut total_s = 0.0;
    for (mut rest, units) in [
        (date, [('Y', f64::NAN), ('M', f64::NAN), ('D', 86_400.0)]),
        (time, [('H', 3600.0), ('M', 60.0), ('S', 1.0)]),
    ] {
        for (unit, unit_s) in units {
            if let Some((amount, after)) = rest.split_once(unit) {
                let amount: f64 = amount.parse().ok()?;
                (total_s, rest) = (total_s + if amount == 0.0 { 0.0 } else { amount * unit_s }, after);
            }
        }
    }
    total_s.is_finite().then_some(total_s)
}

fn instant_s(text: &str) -> Option<f64> {
    let instant = humantime::parse_rfc3339_weak(text.trim().trim_end_matches("+00:00")).ok()?;
    Some(instant.duration_since(UNIX_EPOCH).ok()?.as_secs_f64())
}

#[cfg(test)]
mod tests;
