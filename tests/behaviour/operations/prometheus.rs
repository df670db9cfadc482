//! The files for Prometheus and Grafana, against a real Prometheus.

use std::fs::{self, File};
use std::process::Command;

use serde_json::Value;

use super::{load, project, read, run};
use crate::support::*;

/// Every query of the dashboard, with its variables as Grafana would fill them in.
fn dashboard_queries() -> Vec<String> {
    let dashboard: Value = serde_json::from_str(&read("deploy/grafana/millpond.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter().filter(|panel| panel["type"] != "row");
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let values = [("$instance", ".+"), ("$phase", "access"), ("$__rate_interval", "1m"), ("$__range", "3h")];
    let fill =
        |query: &str| values.iter().fold(query.to_owned(), |query, (name, value)| query.replace(name, value));
    let variables = dashboard["templating"]["list"].as_array().unwrap().iter().filter_map(|variable| {
        let (metric, label) = variable["query"].as_str()?.strip_prefix("label_values(")?.split_once(", ")?;
        Some(format!("{metric}{{{}!=''}}", label.trim_end_matches(')')))
    });
    targets.map(|target| fill(target["expr"].as_str().unwrap())).chain(variables).collect()
}

/// What follows `lead` on each line that has it.
fn after<'a>(lead: &str, text: &'a str) -> Vec<&'a str> {
    text.lines().filter_map(|line| Some(line.split_once(lead)?.1)).collect()
}

#[test]
fn the_dashboard_and_the_rules_name_only_metrics_that_exist() {
    let metrics = Setup::new().start().metrics();
    for file in ["grafana/millpond.json", "prometheus/rules.yml", "prometheus/alerts.yml"] {
        let text = read(&format!("deploy/{file}"));
        let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && !"_:".contains(letter));
        for name in words.filter(|word| !word.contains(':')).filter_map(|word| word.strip_prefix("millpond_"))
        {
            // This fails the test if there is no such metric.
            metrics.sum(name);
        }
    }
}

#[test]
fn every_alert_has_a_test_and_a_remedy() {
    let [alerts, tests, remedies] =
        ["deploy/prometheus/alerts.yml", "deploy/prometheus/alerts.test.yml", "docs/alerts.md"].map(read);
    assert!(!after("- alert: ", &alerts).is_empty());
    assert_eq!(after("- alert: ", &alerts), after("- alertname: ", &tests));
    assert_eq!(after("- alert: ", &alerts), after("## ", &remedies));
}

#[test]
#[ignore = "needs prometheus"]
fn promtool_passes_the_settings_the_rules_and_the_tests_of_the_alerts() {
    for words in [["check", "config", "prometheus.yml"], ["test", "rules", "alerts.test.yml"]] {
        run(Command::new("promtool").args(words).current_dir(project("deploy/prometheus"))).succeeded();
    }
}

#[test]
#[ignore = "needs prometheus"]
fn under_load_every_query_of_the_dashboard_and_every_recording_rule_returns_data() {
    let net = load::cache();
    for file in ["prometheus.yml", "rules.yml", "alerts.yml", "targets.yml"] {
        let text = read(&format!("deploy/prometheus/{file}")).replace("_interval: 10s", "_interval: 1s");
        fs::write(net.path(file), text.replace("127.0.0.1:9128", &net.admin.to_string())).unwrap();
    }
    let flags =
        ["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--web.listen-address=127.0.0.1:0"];
    let prometheus = Process::spawn(Command::new("prometheus").args(flags).current_dir(net.path("")));
    let address = prometheus.await_stderr("msg=\"Listening on\" address=").parse().unwrap();
    prometheus.await_stderr("Server is ready");

    let has_data = |query: &str| {
        let query = url::form_urlencoded::byte_serialize(query.as_bytes()).collect::<String>();
        let answer = Client::connect(address).ask(Ask::get(&format!("/api/v1/query?query={query}")));
        let answer: Value = serde_json::from_slice(&answer.assert_status(200).body).unwrap();
        let is_number =
            |series: &Value| series["value"][1].as_str().unwrap().parse::<f64>().unwrap().is_finite();
        answer["data"]["result"].as_array().unwrap().iter().any(is_number)
    };
    let rules = read("deploy/prometheus/rules.yml");
    load::during(&net, || {
        for query in dashboard_queries().iter().map(String::as_str).chain(after("- record: ", &rules)) {
            eventually(&format!("{query} returns data"), || has_data(query));
        }
    });

    fs::write(net.path("scrape"), net.metrics().text).unwrap();
    run(Command::new("promtool").args(["check", "metrics"]).stdin(File::open(net.path("scrape")).unwrap()))
        .succeeded();
}
