//! Keeps `docs/metrics.md` equal to the catalog.

use super::catalog::SECTIONS;
use super::label::Dimension;
use super::metric::{BOUNDS_US, Family};

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/metrics.md");
const WRITE_VARIABLE: &str = "MILLPOND_WRITE_DOCS";

fn reference() -> String {
    let bounds = BOUNDS_US.map(|bound| format!("{:?}", std::time::Duration::from_micros(bound))).join(", ");
    let mut text = format!(
        "# Metrics\n\n\
         <!-- Made from src/observe/catalog/ by: {WRITE_VARIABLE}=1 cargo test --lib metrics_reference -->\n\n\
         `GET /metrics` on the admin port gives these in the Prometheus text format.\n\
         [monitoring.md](monitoring.md) tells how to watch them.\n\n\
         No label takes a value that a client chose. Where a label's values come from the settings, the tables\n\
         give the most there can be; any further ones, and traffic of no service, count as `other`.\n\n\
         Every histogram has these bounds: {bounds}.\n"
    );
    for (title, families) in SECTIONS {
        text += &format!("\n## {title}\n\n| Name | Type | Labels | Meaning |\n| --- | --- | --- | --- |\n");
        text.extend(families.iter().map(row));
    }
    text
}

fn row(family: &Family) -> String {
    let labels: Vec<String> = family.dimensions.iter().map(label).collect();
    let help = family.help.replace('|', "\\|");
    format!("| `{}` | {} | {} | {help} |\n", family.name, family.kind.type_name(), labels.join("; "))
}

fn label(dimension: &Dimension) -> String {
    if dimension.is_table {
        return format!("`{}` (up to {})", dimension.name, dimension.count - 1);
    }
    let values: Vec<&str> = (0..dimension.count).filter_map(dimension.value).collect();
    format!("`{}`: {}", dimension.name, values.join(", "))
}

#[test]
fn the_metrics_reference_matches_the_catalog() {
    if std::env::var_os(WRITE_VARIABLE).is_some() {
        std::fs::write(PATH, reference()).unwrap();
    }
    let is_current = std::fs::read_to_string(PATH).is_ok_and(|text| text == reference());
    assert!(
        is_current,
        "docs/metrics.md is out of date; run {WRITE_VARIABLE}=1 cargo test --lib metrics_reference"
    );
}
