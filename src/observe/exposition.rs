//! The text that Prometheus scrapes.

use metrics::{Key, Label};
use metrics_exporter_prometheus::LabelSet;
use metrics_exporter_prometheus::formatting::{write_help_line, write_metric_line, write_type_line};

use super::catalog;
use super::metric::{BOUNDS_US, Family, Kind, SUM_SLOT};
use super::slots::Blocks;

/// Every metric, summed over all threads, in the Prometheus text format.
pub(crate) fn exposition() -> String {
    super::process::refresh();
    let blocks = Blocks::all();
    let mut text = String::with_capacity(64 << 10);
    for family in catalog::families() {
        write_help_line(&mut text, family.name, None, None, family.help);
        write_type_line(&mut text, family.name, None, None, family.kind.type_name());
        for series in series_of(family, &blocks) {
            write_series(&mut text, family, &series, &blocks);
        }
    }
    text
}

struct Series {
    labels: LabelSet,
    first_slot: usize,
}

/// The series of a metric whose labels have names. One for `other` appears once it has a value.
fn series_of<'a>(family: &'a Family, blocks: &'a Blocks) -> impl Iterator<Item = Series> + 'a {
    let width = family.kind.slots_per_series();
    let count: usize = family.dimensions.iter().map(|dimension| dimension.count).product();
    (0..count).filter_map(move |index| {
        let first_slot = family.first_slot + index * width;
        let (mut labels, mut stride) = (Vec::new(), count);
        for dimension in family.dimensions {
            stride /= dimension.count;
            let place = index / stride % dimension.count;
            let value = (dimension.value)(place)?;
            let is_other = dimension.is_table && place == 0;
            if is_other && (first_slot..first_slot + width).all(|slot| blocks.sum(slot) == 0) {
                return None;
            }
            labels.push(Label::from_static_parts(dimension.name, value));
        }
        let key = Key::from_parts(family.name, labels);
        Some(Series { labels: LabelSet::from_key_and_global(&key, &Default::default()), first_slot })
    })
}

fn write_series(text: &mut String, family: &Family, series: &Series, blocks: &Blocks) {
    let mut line = |suffix, bound: Option<&dyn std::fmt::Display>, value: &dyn std::fmt::Display| {
        let bound = bound.map(|bound| ("le", bound));
        write_metric_line(text, family.name, suffix, &series.labels, bound, value, None);
    };
    let slot = series.first_slot;
    match family.kind {
        Kind::Counter => line(None, None, &blocks.sum(slot)),
        Kind::Gauge => line(None, None, &blocks.sum(slot).cast_signed()),
        Kind::FloatCounter | Kind::Tally | Kind::Reading => line(None, None, &blocks.float_sum(slot)),
        Kind::Histogram => {
            let mut count = 0;
            for (bucket, &bound_us) in BOUNDS_US.iter().enumerate() {
                count += blocks.sum(slot + bucket);
                line(Some("bucket"), Some(&(bound_us as f64 / 1e6)), &count);
            }
            count += blocks.sum(slot + BOUNDS_US.len());
            line(Some("bucket"), Some(&"+Inf"), &count);
            line(Some("sum"), None, &(blocks.float_sum(slot + SUM_SLOT) / 1e9));
            line(Some("count"), None, &count);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::observe::Service;

    #[test]
    fn counts_of_threads_that_have_ended_are_summed_under_an_escaped_label() {
        let service = Service::named("a \"quoted\"\nname");
        let record = move || catalog::proxy::SERVICE_ORIGIN_BYTES.add(service, 7);
        for _ in 0..3 {
            for thread in [std::thread::spawn(record), std::thread::spawn(record)] {
                thread.join().unwrap();
            }
        }
        let line = r#"millpond_service_origin_bytes_total{service="a \"quoted\"\nname"} 42"#;
        assert!(exposition().lines().any(|found| found == line), "{}", exposition());
    }
}
