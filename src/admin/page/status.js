// Scrapes the cache once a second and fills the page.

const PERIOD_MS = 1000;
const PATIENCE_MS = 5000;
/** The tiles and tables average over this many scrapes; the charts show each one. */
const WINDOW_SCRAPES = 10;
const SERVICES_SHOWN = 8;

const charts = {
  traffic: new Chart("traffic-chart", bits),
  results: new Chart("results-chart", count),
  phases: new Chart("phases-chart", duration, logarithmicAxis),
  services: new Chart("services-chart", bits),
  disks: new Chart("disks-chart", (rate) => `${bytes(rate)}/s`),
};

function show(id, text, mood = "") {
  Object.assign(document.getElementById(id), { textContent: text, className: mood });
}

function showRows(id, rows) {
  const lines = rows.map((cells) => element("tr", ...cells.map((cell) => element("td", cell))));
  document.querySelector(`#${id} tbody`).replaceChildren(...lines);
}

function showFacts(id, facts) {
  const pairs = facts.map(({ name, value }) => element("div", element("dt", name), element("dd", value)));
  document.getElementById(id).replaceChildren(...pairs);
}

function showSavings(total, recent, latest) {
  show("saved-rate", bits(8 * recent.sum("saved_bytes_total")));
  show("saved-total", `${bytes(total.sum("saved_bytes_total"))} since start`);
  const byteRatio = (sample) => percent(sample.sum("saved_bytes_total"), sample.sum("served_bytes_total"));
  show("byte-ratio", byteRatio(recent));
  show("byte-ratio-total", `${byteRatio(total)} since start`);
  show("request-rate", `${count(recent.sum("requests_total"))}/s`);
  show("hit-ratio", `${percent(recent.sum("requests_total", { result: "hit" }), recent.sum("requests_total"))} hits`);
  show("time-saved", total.sum("saved_seconds_total") ? duration(total.sum("saved_seconds_total")) : "0 s");
  const costSaved = total.sum("cost_saved_total");
  show("cost-saved", `${percent(costSaved, costSaved + total.sum("cost_paid_total"))} of fetch cost saved`);
  show("objects", count(total.sum("objects")));
  show("connections", `${count(total.sum("connections"))} client connections`);

  const flows = { saved: "saved_bytes_total", "from origins": "origin_bytes_total", "to clients": "served_bytes_total" };
  charts.traffic.add(total.seconds, Object.entries(flows).map(([line, name]) => [line, 8 * latest.sum(name)]));
  const results = total.labelValues("requests_total", "result");
  charts.results.add(total.seconds, results.map((result) => [result, latest.sum("requests_total", { result })]));
}

function showPhases(total, recent, latest) {
  const phases = total.labelValues("phase_seconds_count", "phase");
  charts.phases.add(total.seconds, phases.map((phase) => [phase, latest.quantile("phase_seconds", { phase }, 0.99)]));
  showRows("phases", phases.map((phase) => [
    phase,
    count(recent.sum("phase_seconds_count", { phase })),
    ...[0.5, 0.9, 0.99].map((share) => duration(recent.quantile("phase_seconds", { phase }, share))),
  ]));
}

function showServices(total, recent, latest) {
  const served = (service) => total.sum("service_served_bytes_total", { service });
  const saved = (sample, service) => sample.sum("service_saved_bytes_total", { service });
  const services = total.labelValues("service_served_bytes_total", "service")
    .sort((first, second) => served(second) - served(first))
    .slice(0, SERVICES_SHOWN);
  charts.services.add(total.seconds, services.map((service) => [service, 8 * saved(latest, service)]));
  showRows("services", services.map((service) => [
    service,
    bits(8 * recent.sum("service_served_bytes_total", { service })),
    bits(8 * recent.sum("service_origin_bytes_total", { service })),
    bytes(saved(total, service)),
    percent(saved(total, service), served(service)),
  ]));
}

function showDisks(total, recent, latest) {
  charts.disks.add(total.seconds, [
    ["read", latest.sum("device_read_bytes_total")],
    ["written", latest.sum("device_written_bytes_total")],
  ]);
  showRows("disks", total.labelValues("device_up", "device").map((device) => {
    const isUp = total.sum("device_up", { device }) > 0;
    const capacity = total.sum("device_capacity_bytes", { device });
    return [
      device,
      Object.assign(element("span", isUp ? "up" : "down"), { className: isUp ? "good" : "bad" }),
      percent(total.sum("device_used_bytes", { device }), capacity),
      bytes(capacity),
      duration(recent.quantile("device_read_seconds", { device }, 0.99)),
      count(total.sum("device_errors_total", { device })),
    ];
  }));
}

let scrapes = [];

async function refresh() {
  const get = (path) => fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
  const status = await (await get("status")).json();
  const total = Sample.parse(await (await get("metrics")).text(), performance.now() / 1000);
  // A restart sets the counters back, so nothing before it can be compared.
  const started = (sample) => sample.sum("start_time_seconds");
  scrapes = [...scrapes.filter((scrape) => started(scrape) === started(total)).slice(-WINDOW_SCRAPES), total];
  const recent = total.ratesSince(scrapes[0]);
  const latest = scrapes.length > 1 ? total.ratesSince(scrapes.at(-2)) : { sum: () => NaN, quantile: () => NaN };
  for (const part of [showSavings, showPhases, showServices, showDisks]) part(total, recent, latest);
  const uptime = { name: "up", value: duration(total.sum("uptime_seconds")) };
  showFacts("facts", [{ name: "version", value: status.version }, ...status.facts, uptime]);
  show("state", status.ready ? "serving" : "not ready", status.ready ? "good" : "warn");
}

async function keepRefreshing() {
  await refresh().catch((error) => show("state", `no answer (${error.message})`, "bad"));
  setTimeout(keepRefreshing, PERIOD_MS);
}

async function lookUp(url) {
  const answer = await fetch(`lookup?${new URLSearchParams({ url })}`)
    .then((response) => response.json())
    .catch((error) => ({ error: `The cache did not answer: ${error.message}` }));
  const mood = answer.error ? "bad" : answer.presence === "fresh" ? "good" : "warn";
  show("presence", answer.presence ?? "error", mood);
  show("answer-url", answer.url ?? url);
  show("reason", answer.reason ?? answer.error);
  showFacts("answer-facts", answer.facts ?? []);
  document.getElementById("answer").hidden = false;
}

// The URL is kept in the address, so that a look-up can be sent to somebody as a link.
const form = document.getElementById("lookup");
form.addEventListener("submit", (event) => {
  event.preventDefault();
  history.replaceState(null, "", `#${new URLSearchParams({ url: form.url.value })}`);
  lookUp(form.url.value);
});
form.url.value = new URLSearchParams(location.hash.slice(1)).get("url") ?? "";
if (form.url.value) lookUp(form.url.value);
keepRefreshing();
