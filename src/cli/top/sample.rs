//! One scrape of `/metrics`, or the change between two.

use std::collections::HashMap;
use std::time::Instant;

/// A label's name and value.
pub(super) type Label<'a> = (&'a str, &'a str);

struct Series {
    labels: Vec<(String, String)>,
    value: f64,
}

impl Series {
    fn label(&self, name: &str) -> Option<&str> {
        self.labels.iter().find(|(found, _)| found == name).map(|(_, value)| value.as_str())
    }
}

pub(super) struct Sample {
    taken: Instant,
    /// By name without the `millpond_`, each in the order of the scrape.
    metrics: HashMap<String, Vec<Series>>,
}

impl Sample {
    /// `None` if the text has no metric of a millpond.
    pub(super) fn parse(text: &str, taken: Instant) -> Option<Sample> {
        let mut metrics = HashMap::<_, Vec<_>>::new();
        for (name, series) in text.lines().filter_map(parse_line) {
            metrics.entry(name.to_owned()).or_default().push(series);
        }
        (!metrics.is_empty()).then_some(Sample { taken, metrics })
    }

    /// Each counter's growth a second since `earlier`. A counter that went back was restarted from 0.
    pub(super) fn rates_since(&self, earlier: &Sample) -> Sample {
        let seconds = (self.taken - earlier.taken).as_secs_f64();
        let rates = self.metrics.iter().map(|(name, all)| {
            let before: HashMap<_, _> =
                earlier.all(name).map(|series| (&series.labels, series.value)).collect();
            let rate = |series: &Series| {
                let before = before.get(&series.labels).copied().filter(|&before| before <= series.value);
                Series {
                    labels: series.labels.clone(),
                    value: (series.value - before.unwrap_or(0.0)) / seconds,
                }
            };
            (name.clone(), all.iter().map(rate).collect())
        });
        Sample { taken: self.taken, metrics: rates.collect() }
    }

    fn all(&self, name: &str) -> impl Iterator<Item = &Series> + use<'_> {
        self.metrics.get(name).into_iter().flatten()
    }

    pub(super) fn sum(&self, name: &str) -> f64 {
        self.all(name).map(|series| series.value).sum()
    }

    pub(super) fn of(&self, name: &str, (label, value): Label<'_>) -> f64 {
        self.all(name).filter(|series| series.label(label) == Some(value)).map(|series| series.value).sum()
    }

    /// The label of each series of a metric that has just that one.
    pub(super) fn labels(&self, name: &str) -> impl Iterator<Item = Label<'_>> + use<'_> {
        self.all(name)
            .flat_map(|series| &series.labels)
            .map(|(label, value)| (label.as_str(), value.as_str()))
    }

    /// Interpolates within a bucket as Prometheus does. Not a number if nothing was observed.
    pub(super) fn quantile(&self, histogram: &str, label: Label<'_>, share: f64) -> f64 {
        let rank = share * self.of(&format!("{histogram}_count"), label);
        let buckets =
            self.all(&format!("{histogram}_bucket")).filter(|series| series.label(label.0) == Some(label.1));
        let (mut lower, mut below) = (0.0, 0.0);
        for bucket in buckets.filter(|_| rank > 0.0) {
            let upper = bucket.label("le").and_then(|bound| bound.parse().ok()).unwrap_or(f64::INFINITY);
            if upper.is_infinite() {
                return lower;
            }
            if bucket.value >= rank {
                return lower + (upper - lower) * (rank - below) / (bucket.value - below);
            }
            (lower, below) = (upper, bucket.value);
        }
        f64::NAN
    }
}

fn parse_line(line: &str) -> Option<(&str, Series)> {
    let (series, value) = line.strip_prefix("millpond_")?.rsplit_once(' ')?;
    let (name, mut rest) = series.split_once('{').unwrap_or((series, ""));
    let mut labels = Vec::new();
    while let Some((label, quoted)) = rest.split_once("=\"") {
        let (mut value, mut letters) = (String::new(), quoted.chars());
        loop {
            match letters.next()? {
                '"' => break,
                '\\' => value.push(letters.next().map(|letter| if letter == 'n' { '\n' } else { letter })?),
                letter => value.push(letter),
            }
        }
        labels.push((label.trim_start_matches(',').to_owned(), value));
        rest = letters.as_str();
    }
    Some((name, Series { labels, value: value.parse().ok()? }))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn rates_are_per_second_also_for_series_that_are_new_or_restarted() {
        let start = Instant::now();
        let earlier = Sample::parse("millpond_n{a=\"x\"} 10\nmillpond_n{a=\"y\"} 50\n", start).unwrap();
        let text = "millpond_n{a=\"x\"} 30\nmillpond_n{a=\"y\"} 4\nmillpond_n{a=\"\\\"z, w\\\"\"} 6\n";
        let rates = Sample::parse(text, start + Duration::from_secs(2)).unwrap().rates_since(&earlier);
        assert_eq!(["x", "y", "\"z, w\""].map(|value| rates.of("n", ("a", value))), [10.0, 2.0, 3.0]);
    }

    #[test]
    fn a_quantile_is_interpolated_within_its_bucket() {
        let text = "millpond_h_bucket{p=\"a\",le=\"1\"} 2\nmillpond_h_bucket{p=\"a\",le=\"3\"} 6\n\
                    millpond_h_bucket{p=\"a\",le=\"+Inf\"} 8\nmillpond_h_count{p=\"a\"} 8\n";
        let sample = Sample::parse(text, Instant::now()).unwrap();
        assert_eq!([0.125, 0.5, 0.99].map(|share| sample.quantile("h", ("p", "a"), share)), [0.5, 2.0, 3.0]);
        assert!(sample.quantile("h", ("p", "b"), 0.5).is_nan());
    }
}
