// Reads the Prometheus text, and spells figures for people.

/** One scrape, or the change between two. */
class Sample {
  constructor(seconds, series) {
    this.seconds = seconds;
    this.series = series; // name -> (label text -> { labels, value })
  }

  static parse(text, seconds) {
    const series = new Map();
    for (const [, name, labelText = "", value] of text.matchAll(/^millpond_(\w+)(?:\{(.*)\})? (\S+)$/gm)) {
      const labels = {};
      for (const [, key, quoted] of labelText.matchAll(/(\w+)="((?:[^"\\]|\\.)*)"/g)) {
        labels[key] = quoted.replace(/\\(.)/g, (_, letter) => (letter === "n" ? "\n" : letter));
      }
      if (!series.has(name)) series.set(name, new Map());
      series.get(name).set(labelText, { labels, value: Number(value) });
    }
    return new Sample(seconds, series);
  }

  /** Each counter's growth a second since `earlier`. */
  ratesSince(earlier) {
    const seconds = this.seconds - earlier.seconds || Infinity;
    const rates = new Map();
    for (const [name, all] of this.series) {
      rates.set(name, new Map());
      for (const [key, { labels, value }] of all) {
        const before = earlier.series.get(name)?.get(key)?.value ?? 0;
        rates.get(name).set(key, { labels, value: (value - before) / seconds });
      }
    }
    return new Sample(this.seconds, rates);
  }

  matching(name, wanted = {}) {
    const all = [...(this.series.get(name)?.values() ?? [])];
    return all.filter(({ labels }) => Object.entries(wanted).every(([key, value]) => labels[key] === value));
  }

  sum(name, wanted) {
    return this.matching(name, wanted).reduce((sum, { value }) => sum + value, 0);
  }

  labelValues(name, label) {
    return [...new Set(this.matching(name).map(({ labels }) => labels[label]))];
  }

  /** Interpolates within a bucket as Prometheus does. NaN if nothing was observed. */
  quantile(name, wanted, share) {
    const rank = share * this.sum(`${name}_count`, wanted);
    let [lower, below] = [0, 0];
    for (const { labels, value } of rank > 0 ? this.matching(`${name}_bucket`, wanted) : []) {
      if (labels.le === "+Inf") return lower;
      const upper = Number(labels.le);
      if (value >= rank) return lower + ((upper - lower) * (rank - below)) / (value - below);
      [lower, below] = [upper, value];
    }
    return NaN;
  }
}

/** Makes a function that writes a value in the largest unit it fills. */
function scale(units) {
  return (value) => {
    if (!Number.isFinite(value)) return "–";
    const [size, unit] = units.findLast(([size]) => Math.abs(value) >= size * 0.9995) ?? units[0];
    return `${Number((value / size).toPrecision(3))}${unit}`;
  };
}

const thousands = (...names) => names.map((name, power) => [1000 ** power, name]);
const bytes = scale(thousands(" B", " kB", " MB", " GB", " TB", " PB"));
const count = scale(thousands("", " k", " M", " G"));
const bits = scale(thousands(" bit/s", " kbit/s", " Mbit/s", " Gbit/s", " Tbit/s"));
const duration = scale([[1e-6, " µs"], [1e-3, " ms"], [1, " s"], [60, " min"], [3600, " h"], [86400, " days"]]);
const percent = (part, whole) => (whole > 0 ? `${((100 * part) / whole).toFixed(1)}%` : "–");
