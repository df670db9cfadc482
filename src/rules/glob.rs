//! Patterns in which `*` stands for any text. Letter case does not count.

/// Takes each literal piece at its first fit and never goes back, so no text can make it slow.
pub(super) fn matches(pattern: &str, text: &[u8]) -> bool {
    let mut pieces = pattern.as_bytes().split(|byte| *byte == b'*');
    let first = pieces.next().unwrap_or_default();
    let Some(last) = pieces.next_back() else { return text.eq_ignore_ascii_case(first) };
    let Some(middle_bytes) = text.len().checked_sub(first.len() + last.len()) else { return false };
    let (start, rest) = text.split_at(first.len());
    let (middle, end) = rest.split_at(middle_bytes);
    start.eq_ignore_ascii_case(first)
        && end.eq_ignore_ascii_case(last)
        && pieces.try_fold(middle, after).is_some()
}

pub(super) fn any_matches(patterns: &[String], text: &[u8]) -> bool {
    patterns.iter().any(|pattern| matches(pattern, text))
}

/// What follows the first `piece` in `text`.
fn after<'t>(text: &'t [u8], piece: &[u8]) -> Option<&'t [u8]> {
    let Some(initial) = piece.first() else { return Some(text) };
    memchr::memchr2_iter(initial.to_ascii_lowercase(), initial.to_ascii_uppercase(), text).find_map(|start| {
        let (candidate, rest) = text[start..].split_at_checked(piece.len())?;
        candidate.eq_ignore_ascii_case(piece).then_some(rest)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn by_definition(pattern: &[u8], text: &[u8]) -> bool {
        match (pattern, text) {
            ([b'*', rest @ ..], _) => (0..=text.len()).any(|skip| by_definition(rest, &text[skip..])),
            ([wanted, rest @ ..], [found, more @ ..]) => {
                wanted.eq_ignore_ascii_case(found) && by_definition(rest, more)
            }
            _ => pattern.is_empty() && text.is_empty(),
        }
    }

    #[test]
    fn matching_agrees_with_the_definition() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut word = |letters: &str| -> String {
            (0..random.usize(..7))
                .filter_map(|_| random.choice(letters.as_bytes()).map(|b| char::from(*b)))
                .collect()
        };
        for _ in 0..20_000 {
            let (pattern, text) = (word("abA**"), word("aBb"));
            let expected = by_definition(pattern.as_bytes(), text.as_bytes());
            assert_eq!(matches(&pattern, text.as_bytes()), expected, "{pattern} on {text}");
        }
    }
}
