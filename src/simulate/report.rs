//! Results as a table, JSON or CSV.

use std::io::{self, Write};

use bytesize::ByteSize;
use serde::Serialize;

use super::savings::Ratios;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    Table,
    Json,
    Csv,
    Svg,
}

#[derive(Debug, Serialize)]
pub(crate) struct Row {
    pub(crate) policy: String,
    pub(crate) filter: String,
    pub(crate) cost: String,
    pub(crate) size_bytes: u64,
    pub(crate) requests: u64,
    #[serde(flatten)]
    pub(crate) ratios: Ratios,
    pub(crate) bytes_written: u64,
    /// What an infinite cache reaches.
    pub(crate) ceiling: Ratios,
}

pub(crate) fn json(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    writeln!(out, "{}", serde_json::to_string_pretty(value)?)
}

pub(crate) fn csv(out: &mut impl Write, rows: &[Row]) -> io::Result<()> {
    const RATIOS: [&str; 3] = ["hit_ratio", "byte_hit_ratio", "cost_reduction_ratio"];
    let mut writer = csv::Writer::from_writer(Vec::new());
    let heads = ("policy", "filter", "cost", "size_bytes", "requests", RATIOS, "bytes_written");
    writer.serialize((heads, RATIOS.map(|name| format!("ceiling_{name}"))))?;
    let cells = |ratios: &Ratios| ratios.all().map(|ratio| format!("{ratio:.6}"));
    for Row { policy, filter, cost, size_bytes, requests, ratios, bytes_written, ceiling } in rows {
        writer.serialize((
            policy,
            filter,
            cost,
            size_bytes,
            requests,
            cells(ratios),
            bytes_written,
            cells(ceiling),
        ))?;
    }
    out.write_all(&writer.into_inner().map_err(|error| error.into_error())?)
}

/// The rows of each cost end with that cost's ceiling.
pub(crate) fn table(out: &mut impl Write, rows: &[Row], distinct_bytes: u64) -> io::Result<()> {
    let heads = ["policy", "filter", "cost", "size", "hit ratio", "byte hit ratio", "CRR", "written"];
    let mut lines = vec![heads.map(String::from)];
    let line = |[policy, filter, cost, size]: [&str; 4], ratios: Ratios, written_bytes: u64| {
        let [hits, bytes, saved] = ratios.all().map(percent);
        [
            policy.into(),
            filter.into(),
            cost.into(),
            size.into(),
            hits,
            bytes,
            saved,
            ByteSize(written_bytes).to_string(),
        ]
    };
    for rows in rows.chunk_by(|one, other| one.cost == other.cost) {
        for row in rows {
            let size = ByteSize(row.size_bytes).to_string();
            lines.push(line([&row.policy, &row.filter, &row.cost, &size], row.ratios, row.bytes_written));
        }
        lines.push(line(["(ceiling)", "", &rows[0].cost, "infinite"], rows[0].ceiling, distinct_bytes));
    }
    aligned(out, &lines, 3)
}

pub(crate) fn percent(ratio: f64) -> String {
    format!("{:.2}%", ratio * 100.0)
}

/// Writes columns of equal width: the first `text_columns` flush left, the rest flush right.
pub(crate) fn aligned<const N: usize>(
    out: &mut impl Write,
    lines: &[[String; N]],
    text_columns: usize,
) -> io::Result<()> {
    let widths: [usize; N] =
        std::array::from_fn(|column| lines.iter().map(|line| line[column].len()).max().unwrap_or(0));
    for line in lines {
        let cell = |column: usize| {
            let (text, width) = (&line[column], widths[column]);
            if column < text_columns { format!("{text:<width$}") } else { format!("{text:>width$}") }
        };
        writeln!(out, "{}", (0..N).map(cell).collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}
