//! One scrape of `/metrics`.

pub(crate) struct Metrics {
    pub(crate) text: String,
}

impl Metrics {
    /// The sum of the samples that match `name` or `name{label="value",...}`, written without `millpond_`.
    /// Labels that the selector leaves out may have any value. A metric that is not exposed fails the test.
    #[track_caller]
    pub(crate) fn sum(&self, selector: &str) -> f64 {
        let (name, wanted) = name_and_labels(selector);
        let name = format!("millpond_{name}");
        let family = name.trim_end_matches("_count").trim_end_matches("_sum").trim_end_matches("_bucket");
        let declared = |name| self.text.contains(&format!("# TYPE {name} "));
        assert!(declared(name.as_str()) || declared(family), "there is no metric {name}");
        let samples =
            self.text.lines().filter(|line| line.starts_with(&name)).filter_map(|line| line.rsplit_once(' '));
        let matching = samples.filter(|(series, _)| {
            let (other, labels) = name_and_labels(series);
            other == name && wanted.iter().all(|label| labels.contains(label))
        });
        matching.map(|(_, value)| value.parse::<f64>().unwrap()).sum()
    }

    #[track_caller]
    pub(crate) fn count(&self, selector: &str) -> u64 {
        self.sum(selector) as u64
    }
}

fn name_and_labels(series: &str) -> (&str, Vec<&str>) {
    match series.split_once('{') {
        Some((name, labels)) => (name, labels.trim_end_matches('}').split(',').map(str::trim).collect()),
        None => (series, Vec::new()),
    }
}
