//! SVG charts: savings against cache size, and Figure 3 of the filter paper.

use std::error::Error;

use bytesize::ByteSize;
use plotters::coord::Shift;
use plotters::prelude::*;

use super::report::Row;
use super::trace::Trace;
use crate::filter::weighted;
use crate::policy::Timings;

type Drawn<T> = Result<T, Box<dyn Error + Send + Sync>>;
type Area<'svg> = DrawingArea<SVGBackend<'svg>, Shift>;

const FONT: &str = "sans-serif";
const WIDTH: u32 = 960;
const PANELS_HEIGHT: u32 = 620;
const LEGEND_COLUMNS: usize = 3;
const LEGEND_LINE_HEIGHT: u32 = 20;
/// Okabe and Ito's colours, which stay apart for colour-blind readers, then more for long legends.
const COLOURS: [u32; 12] = [
    0xd55e00, 0x0072b2, 0x009e73, 0xcc79a7, 0xe69f00, 0x56b4e9, 0x000000, 0x882255, 0x999933, 0x332288,
    0x44aa99, 0x8c564b,
];
const CEILING_COLOUR: RGBColor = RGBColor(0x99, 0x99, 0x99);

/// What the filter paper assumes of a hit: 10 ms to ask, 30 ms to the first byte, then 100 Mbit/s.
const HIT_DELAY_US: f64 = 40_000.0;
const HIT_US_PER_BYTE: f64 = 0.08;
const FILTER_CURVE_POINTS: f64 = 400.0;

struct Curve<'rows> {
    name: String,
    style: ShapeStyle,
    rows: Vec<&'rows Row>,
}

/// Four panels: the three ratios and the bytes written, with a curve for each policy, filter and cost.
pub(crate) fn against_size(rows: &[Row]) -> Drawn<String> {
    let curves = curves(rows);
    let legend_height = (curves.len() + 1).div_ceil(LEGEND_COLUMNS) as u32 * LEGEND_LINE_HEIGHT + 10;
    draw((WIDTH, PANELS_HEIGHT + legend_height), |root| {
        let (panels, legend) = root.split_vertically(PANELS_HEIGHT);
        let panels = panels.split_evenly((2, 2));
        for (index, title) in ["Hit ratio", "Byte hit ratio", "Cost reduction ratio"].into_iter().enumerate()
        {
            let mut ceilings: Vec<f64> = rows.iter().map(|row| row.ceiling.all()[index]).collect();
            ceilings.dedup();
            panel(&panels[index], title, &curves, &ceilings, |row| row.ratios.all()[index], percent)?;
        }
        panel(&panels[3], "Bytes written", &curves, &[], |row| row.bytes_written as f64, bytes)?;

        let entries = curves.iter().map(|curve| (curve.name.as_str(), curve.style));
        for (index, (name, style)) in entries.chain([("infinite cache", CEILING_COLOUR.into())]).enumerate() {
            let x = 60 + (index % LEGEND_COLUMNS) as i32 * 300;
            let y = 10 + (index / LEGEND_COLUMNS) as i32 * LEGEND_LINE_HEIGHT as i32;
            legend.draw(&PathElement::new([(x, y), (x + 24, y)], style))?;
            legend.draw(&Text::new(name, (x + 30, y - 6), (FONT, 16)))?;
        }
        Ok(())
    })
}

fn draw(size: (u32, u32), content: impl FnOnce(&Area<'_>) -> Drawn<()>) -> Drawn<String> {
    let mut svg = String::new();
    {
        let root = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        root.fill(&WHITE)?;
        content(&root)?;
        root.present()?;
    }
    Ok(svg)
}

fn curves(rows: &[Row]) -> Vec<Curve<'_>> {
    let varies = |part: fn(&Row) -> &String| rows.iter().any(|row| part(row) != part(&rows[0]));
    let (filters_vary, costs_vary) = (varies(|row| &row.filter), varies(|row| &row.cost));
    let mut curves: Vec<Curve<'_>> = Vec::new();
    for row in rows {
        let filter = if filters_vary { format!(", filter {}", row.filter) } else { String::new() };
        let cost = if costs_vary { format!(", {}", row.cost) } else { String::new() };
        let name = format!("{}{filter}{cost}", row.policy);
        if let Some(curve) = curves.iter_mut().find(|curve| curve.name == name) {
            curve.rows.push(row);
            continue;
        }
        let [_, red, green, blue] = COLOURS[curves.len() % COLOURS.len()].to_be_bytes();
        let width = if curves.len() < COLOURS.len() { 2 } else { 1 };
        curves.push(Curve { name, style: RGBColor(red, green, blue).stroke_width(width), rows: vec![row] });
    }
    curves.iter_mut().for_each(|curve| curve.rows.sort_by_key(|row| row.size_bytes));
    curves
}

fn panel(
    area: &Area<'_>,
    title: &str,
    curves: &[Curve<'_>],
    ceilings: &[f64],
    value: impl Fn(&Row) -> f64,
    label: fn(&f64) -> String,
) -> Drawn<()> {
    let rows = || curves.iter().flat_map(|curve| &curve.rows);
    let (left, right) = span(rows().map(|row| row.size_bytes.max(1) as f64));
    let (left, right) = (left / 1.2, right * 1.2);
    let (low, high) = span(rows().map(|row| value(row)).chain(ceilings.iter().copied()));
    let margin = ((high - low) * 0.06).max(0.005);
    let mut chart = ChartBuilder::on(area)
        .caption(title, (FONT, 20))
        .margin(12)
        .x_label_area_size(40)
        .y_label_area_size(64)
        .build_cartesian_2d((left..right).log_scale(), (low - margin).max(0.0)..high + margin)?;
    let mut mesh = chart.configure_mesh();
    mesh.max_light_lines(0).bold_line_style(BLACK.mix(0.1)).label_style((FONT, 14)).x_labels(5).y_labels(7);
    mesh.x_desc("cache size").x_label_formatter(&bytes).y_label_formatter(&label).draw()?;
    for &ceiling in ceilings {
        chart.draw_series(LineSeries::new([(left, ceiling), (right, ceiling)], CEILING_COLOUR))?;
    }
    for curve in curves.iter().rev() {
        let points = curve.rows.iter().map(|row| (row.size_bytes.max(1) as f64, value(row)));
        chart.draw_series(LineSeries::new(points, curve.style.filled()).point_size(2))?;
    }
    Ok(())
}

fn span(values: impl Iterator<Item = f64>) -> (f64, f64) {
    values.fold((f64::MAX, 0.0), |(low, high), value| (low.min(value), high.max(value)))
}

fn percent(ratio: &f64) -> String {
    format!("{}%", (ratio * 1000.0).round() / 10.0)
}

fn bytes(bytes: &f64) -> String {
    ByteSize(*bytes as u64).display().si().to_string()
}

/// The share of load time saved against the share of bytes cached, as the filter's size weight goes from
/// strict to lenient. As in the paper, each object is loaded once more and the cache evicts nothing.
pub(crate) fn filter_curve(trace: &Trace) -> Drawn<String> {
    let (points, (paper_x, paper_y)) = filter_points(trace);
    draw((WIDTH * 2 / 3, 420), |root| {
        let mut chart = ChartBuilder::on(root)
            .caption("Performance improvement against cached bytes", (FONT, 20))
            .margin(16)
            .x_label_area_size(44)
            .y_label_area_size(64)
            .build_cartesian_2d(0.0..1.0, 0.0..1.0)?;
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0).bold_line_style(BLACK.mix(0.1)).label_style((FONT, 14));
        mesh.x_desc("share of distinct bytes cached").y_desc("share of load time saved");
        mesh.x_label_formatter(&percent).y_label_formatter(&percent).draw()?;
        chart.draw_series(LineSeries::new(points, RGBColor(0x00, 0x72, 0xb2).stroke_width(2)))?;
        let note = format!("the paper's weights: {} cached, {} saved", percent(&paper_x), percent(&paper_y));
        let offset = (if paper_x < 0.5 { 8 } else { -270 }, if paper_y > 0.2 { 40 } else { -24 });
        let dot = EmptyElement::at((paper_x, paper_y))
            + Circle::new((0, 0), 4, RGBColor(0xd5, 0x5e, 0x00).filled());
        chart.draw_series([dot + Text::new(note, offset, (FONT, 15))])?;
        Ok(())
    })
}

/// The curve, and the point on it where the paper's own weights stop.
fn filter_points(trace: &Trace) -> (Vec<(f64, f64)>, (f64, f64)) {
    let mut fetches = Vec::with_capacity(trace.objects.len());
    for request in &trace.requests {
        if request.object as usize == fetches.len() {
            let rating = weighted::rating(request.size_bytes, &Timings::whole(request.latency_us));
            fetches.push((rating / request.size_bytes.max(1) as f64, request));
        }
    }
    fetches.sort_by(|(one, _), (other, _)| other.total_cmp(one));
    let all_us = fetches.iter().map(|(_, fetch)| f64::from(fetch.latency_us)).sum::<f64>().max(1.0);
    let all_bytes = trace.distinct_bytes().max(1) as f64;
    let (mut points, mut point, mut paper) = (vec![(0.0, 0.0)], (0.0, 0.0), (0.0, 0.0));
    for (rating_per_byte, fetch) in fetches {
        let hit_us = HIT_DELAY_US + HIT_US_PER_BYTE * fetch.size_bytes as f64;
        point.0 += fetch.size_bytes as f64 / all_bytes;
        point.1 += (f64::from(fetch.latency_us) - hit_us).max(0.0) / all_us;
        if rating_per_byte >= 0.0 {
            paper = point;
        }
        if (point.0 + point.1) * FILTER_CURVE_POINTS / 2.0 >= points.len() as f64 {
            points.push(point);
        }
    }
    points.push(point);
    (points, paper)
}
