//! CSV and its kin, as spreadsheets save them: any delimiter, column order and letter case, and the
//! decimal commas and thousands separators of the saver's locale.

use std::borrow::Cow;

use csv_core::{ReadRecordResult, ReaderBuilder};

use super::{Record, Skip, fields};

const DELIMITERS: [u8; 4] = *b",;\t|";
const MAX_COLUMNS: usize = 1024;

// Column names, in lower case and with nothing but their letters. The first that is present counts.
const KEY: &[&str] = &["key", "url", "uri", "objid", "objectid", "object", "path", "id"];
const SIZE: &[&str] =
    &["size", "sizebytes", "objsize", "objectsize", "bodybytes", "bytes", "contentlength", "length"];
const TIME: &[&str] = &["time", "timestamp", "times", "datetime", "date"];
const TIME_MS: &[&str] = &["timems", "timestampms"];
const MODIFIED: &[&str] = &["modified", "lastmodified", "mtime"];
const STATUS: &[&str] = &["status", "statuscode"];
const LATENCY_UNITS_US: [(&[&str], f64); 3] = [
    (&["latencyms", "elapsedms", "durationms", "latency"], 1e3),
    (&["latencyus", "elapsedus", "durationus"], 1.0),
    (&["latencys", "latencyseconds", "requesttime"], 1e6),
];

/// Splits one line, so that a stray quote spoils no other.
struct Cells {
    reader: csv_core::Reader,
    text: Vec<u8>,
    ends: Vec<usize>,
    count: usize,
}

impl Cells {
    fn new(delimiter: u8) -> Self {
        let reader = ReaderBuilder::new().delimiter(delimiter).build();
        Self { reader, text: Vec::new(), ends: vec![0; MAX_COLUMNS], count: 0 }
    }

    fn split(&mut self, line: &str) {
        self.text.resize(self.text.len().max(line.len() + 1), 0);
        self.reader.reset();
        let (result, _, written, ended) =
            self.reader.read_record(line.as_bytes(), &mut self.text, &mut self.ends);
        self.count = ended;
        if result == ReadRecordResult::InputEmpty {
            self.count += self.reader.read_record(&[], &mut self.text[written..], &mut self.ends[ended..]).3;
        }
    }

    fn get(&self, column: usize) -> Option<&str> {
        let end = *self.ends[..self.count].get(column)?;
        let start = column.checked_sub(1).map_or(0, |before| self.ends[before]);
        // A space before the opening quote makes the reader leave the quotes in.
        str::from_utf8(&self.text[start..end]).ok().map(|cell| cell.trim().trim_matches('"'))
    }

    fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.count).map(|column| self.get(column).unwrap_or(""))
    }
}

pub(super) struct Columns {
    cells: Cells,
    key: usize,
    size: usize,
    /// With its unit in milliseconds.
    time: Option<(usize, f64)>,
    /// With its unit in microseconds.
    latency: Option<(usize, f64)>,
    modified: Option<usize>,
    method: Option<usize>,
    status: Option<usize>,
}

impl Columns {
    /// The error names the column that a header lacks, and is `None` if this is no header at all.
    pub(super) fn from_header(line: &str) -> Result<Self, Option<&'static str>> {
        let mut missing = None;
        for delimiter in DELIMITERS {
            let mut cells = Cells::new(delimiter);
            cells.split(line);
            let names: Vec<String> = cells.iter().map(plain_name).collect();
            let find =
                |known: &[&str]| known.iter().find_map(|known| names.iter().position(|name| name == known));
            match (find(KEY), find(SIZE)) {
                (Some(key), Some(size)) => {
                    let unit_of = |(known, unit): (&[&str], f64)| Some((find(known)?, unit));
                    return Ok(Self {
                        cells,
                        key,
                        size,
                        time: [(TIME, 1e3), (TIME_MS, 1.0)].into_iter().find_map(unit_of),
                        latency: LATENCY_UNITS_US.into_iter().find_map(unit_of),
                        modified: find(MODIFIED),
                        method: find(&["method"]),
                        status: find(STATUS),
                    });
                }
                (Some(_), None) => missing = Some("size"),
                (None, Some(_)) => missing = Some("key"),
                (None, None) => {}
            }
        }
        Err(missing)
    }

    pub(super) fn parse(&mut self, line: &str) -> Result<Record<'_>, Skip> {
        self.cells.split(line);
        self.record().map_err(|reason| match self.cells.get(self.size) {
            _ if self.cells.iter().all(str::is_empty) => Skip::Blank,
            _ if line.starts_with('#') => Skip::Title,
            Some(size) if SIZE.contains(&plain_name(size).as_str()) => Skip::Title,
            _ => reason,
        })
    }

    fn record(&self) -> Result<Record<'_>, Skip> {
        let cell = |column: usize| self.cells.get(column).filter(|cell| !cell.is_empty());
        let given = |column: usize| {
            cell(column).filter(|cell| !matches!(*cell, "-" | "NA" | "N/A" | "NaN" | "null" | "NULL"))
        };
        let (url, size) = cell(self.key).zip(self.cells.get(self.size)).ok_or(Skip::Malformed)?;
        let size_bytes = fields::size(whole_number(size))?;
        let status = self.status.and_then(given).map_or(Ok(200), fields::status)?;
        fields::check_exchange(self.method.and_then(given).unwrap_or("GET"), status, "", "")?;

        let latency = self.latency.and_then(|(column, unit_us)| {
            given(column).map(|text| {
                number(text).map(|amount| fields::latency_us(amount, unit_us)).ok_or(Skip::Latency)
            })
        });
        // A date in some locale's own order cannot be read, but the request is still good.
        let moment_ms = |column: usize, unit_ms: f64| {
            let text = given(column)?;
            number(text).map(|amount| (amount * unit_ms).round() as u64).or_else(|| fields::date_ms(text))
        };
        Ok(Record {
            url: url.into(),
            size_bytes,
            latency_us: latency.transpose()?,
            time_ms: self.time.and_then(|(column, unit_ms)| moment_ms(column, unit_ms)),
            modified_ms: self.modified.and_then(|column| moment_ms(column, 1e3)),
            ..Record::default()
        })
    }
}

fn plain_name(cell: &str) -> String {
    cell.chars().filter(char::is_ascii_alphabetic).map(|letter| letter.to_ascii_lowercase()).collect()
}

/// Drops the spaces and apostrophes that group digits.
fn ungrouped(text: &str) -> Cow<'_, str> {
    const GROUPING: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '\u{2019}'];
    if text.contains(GROUPING) { text.replace(GROUPING, "").into() } else { text.into() }
}

/// Of `.` and `,` the last is the decimal sign, unless it appears twice.
fn number(text: &str) -> Option<f64> {
    fields::amount(text).or_else(|| {
        let text = ungrouped(text);
        let sign = text
            .chars()
            .rfind(|sign| matches!(sign, '.' | ','))
            .filter(|&sign| text.matches(sign).count() == 1);
        let (whole, fraction) = sign.and_then(|sign| text.split_once(sign)).unwrap_or((&text, "0"));
        let grouped = whole.split(['.', ',']).skip(1).all(|group| group.len() == 3);
        fields::amount(&format!("{}.{fraction}", whole.replace(['.', ','], "")))
            .filter(|_| grouped && !text.is_empty())
    })
}

/// Bytes are whole, so in `1,024` and `1.024` the sign can only group digits.
fn whole_number(text: &str) -> Option<u64> {
    text.parse().ok().or_else(|| {
        let mut groups = text.split(['.', ',']);
        let grouped = groups.next()?.len() <= 3 && groups.all(|group| group.len() == 3);
        let amount = if grouped { text.replace(['.', ','], "").parse().ok()? } else { number(text)? };
        (amount >= 0.0 && f64::fract(amount) == 0.0).then_some(amount as u64)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_read_in_any_locale() {
        for text in ["1234.5", "1234,5", "1,234.5", "1.234,5", "1 234,5", "1'234.5", "1.2345e3"] {
            assert_eq!(number(text), Some(1234.5), "{text}");
        }
        for text in ["1024", "1,024", "1.024", "1 024", "1024.0", "1024,00", "1.024E+03"] {
            assert_eq!(whole_number(text), Some(1024), "{text}");
        }
    }

    #[test]
    fn what_is_no_amount_is_refused() {
        for text in ["", "-1", "inf", "NaN", "12 kB", "31.01.2026"] {
            assert_eq!((number(text), whole_number(text)), (None, None), "{text}");
        }
        assert_eq!(whole_number("1.5"), None);
    }
}
