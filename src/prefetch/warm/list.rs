//! Lists of URLs as people keep them: one a line, or in a column of a spreadsheet.

use std::path::Path;

use crate::config::{Error, quoted, text};
use crate::http::Url;

const DELIMITERS: [char; 4] = ['\t', ';', ',', '|'];
const COLUMN_NAMES: [&str; 5] = ["url", "urls", "uri", "link", "address"];
/// Room for a title above the header of a table.
const LINES_BEFORE_HEADER: usize = 5;

/// The targets in order, and an error for each line that holds none.
pub(crate) fn read(path: &Path, content: &str) -> (Vec<String>, Vec<Error>) {
    let lines: Vec<_> = text::lines(content).collect();
    let leading = lines.iter().take(LINES_BEFORE_HEADER).take_while(|(_, line)| target(line).is_none());
    let header = leading.enumerate().find_map(|(place, (_, line))| Some((place, column(line)?)));
    let originals: Vec<_> = content.lines().collect();
    let (mut targets, mut errors) = (Vec::new(), Vec::new());
    for &(number, line) in &lines[header.map_or(0, |(place, _)| place + 1)..] {
        let cell = match header {
            Some((_, (Some(delimiter), place))) => {
                cells(originals[number - 1], delimiter).into_iter().nth(place).unwrap_or_default()
            }
            // What follows a tab is a further column or a remark.
            _ => line.split('\t').next().unwrap_or(line).trim_end_matches([',', ';']).into(),
        };
        match target(&cell) {
            Some(target) => targets.push(target),
            None if line.trim_matches(DELIMITERS).is_empty() => {}
            None if line.contains(char::REPLACEMENT_CHARACTER) => {
                errors.push(Error::at_line(path, number, text::SAVE_AS_UTF8))
            }
            None => errors.push(Error::at_line(
                path,
                number,
                format!("{} is no URL; write one such as http://example.com/file", quoted(line)),
            )),
        }
    }
    (targets, errors)
}

/// An absolute URL, or a path for a reverse proxy, spelt as a browser would send it.
pub(crate) fn target(written: &str) -> Option<String> {
    const STAND_IN: &str = "http://cache";
    let written = written.trim().trim_matches(['"', '\'', '“', '”', '<', '>']).trim();
    if written.starts_with('/') && !written.starts_with("//") {
        return Some(target(&format!("{STAND_IN}{written}"))?[STAND_IN.len()..].into());
    }
    if written.contains(char::REPLACEMENT_CHARACTER) {
        return None;
    }
    let encoded;
    let url = match Url::parse(written).filter(|_| written.is_ascii()) {
        Some(url) => url,
        None => {
            encoded = url::Url::parse(written).ok().filter(|_| written.contains("://"))?;
            Url::parse(encoded.as_str())?
        }
    };
    let mut normal = Vec::new();
    url.write(&mut normal);
    String::from_utf8(normal).ok()
}

/// For the header of a table: its delimiter, if it has several columns, and which of them holds the URLs.
fn column(line: &str) -> Option<(Option<char>, usize)> {
    let delimiter = DELIMITERS.into_iter().find(|delimiter| line.contains(*delimiter));
    let is_name = |cell: &String| COLUMN_NAMES.iter().any(|name| cell.trim().eq_ignore_ascii_case(name));
    Some((delimiter, cells(line, delimiter.unwrap_or('\t')).iter().position(is_name)?))
}

fn cells(line: &str, delimiter: char) -> Vec<String> {
    let mut reader =
        csv::ReaderBuilder::new().has_headers(false).delimiter(delimiter as u8).from_reader(line.as_bytes());
    reader
        .records()
        .flatten()
        .next()
        .map(|record| record.iter().map(String::from).collect())
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn targets(content: &str) -> Vec<String> {
        let (targets, errors) = read("list".as_ref(), content);
        assert!(errors.is_empty(), "{errors:?}");
        targets
    }

    #[test]
    fn a_plain_list_and_a_spreadsheet_give_the_same_urls() {
        for content in [
            "http://a.example/1,2\nhttp://a.example/b\n",
            "# mine\n\n  HTTP://A.example:80/1,2  # first\n\"http://a.example/b#part\"",
            "URL\nhttp://a.example/1,2\nhttp://a.example/b\tlater",
            "Popular files\nsize,Url,note\n1,\"http://a.example/1,2\",x\n,,\n2,http://a.example/b,#2",
            "url;size\nhttp://a.example/1,2;1\nhttp://a.example/b;2",
        ] {
            assert_eq!(targets(content), ["http://a.example/1,2", "http://a.example/b"], "{content}");
        }
    }

    #[test]
    fn names_and_paths_are_encoded_only_where_they_must_be() {
        let content = "http://bücher.example/a b\nhttp://a.example/x/../%7e{y}\n/größe";
        assert_eq!(
            targets(content),
            ["http://xn--bcher-kva.example/a%20b", "http://a.example/x/../%7e{y}", "/gr%C3%B6%C3%9Fe"]
        );
    }

    #[test]
    fn a_line_without_a_url_is_named() {
        let (targets, errors) = read("list".as_ref(), "http://a.example/\nftp://a.example/\na.example/b");
        assert_eq!(targets.len(), 1);
        assert!(errors[0].to_string().starts_with("list:2:") && errors[1].to_string().starts_with("list:3:"));
    }
}
