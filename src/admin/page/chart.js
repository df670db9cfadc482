// A line chart of the last few minutes. Text only ever enters the page as text nodes.

const COLOURS = ["#1a9e77", "#e07b1a", "#3d7fd9", "#9467bd", "#d6456b", "#8c8c2a", "#17a5b8", "#8c6a56", "#888"];
const SHORTEST_SPAN_SECONDS = 30;
const LONGEST_SPAN_SECONDS = 300;

function element(name, ...children) {
  const node = document.createElement(name);
  node.append(...children);
  return node;
}

function shape(name, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children);
  return node;
}

/** Both kinds of axis give the values to rule, and each value's height from 0 to 1. */
function linearAxis(values) {
  const largest = Math.max(...values, 1);
  const power = 10 ** Math.floor(Math.log10(largest));
  const top = power * [1, 2, 3, 4, 6, 8, 10].find((step) => step * power >= largest);
  return { ticks: [0, top / 2, top], height: (value) => value / top };
}

function logarithmicAxis(values) {
  const powers = values.length ? values.map(Math.log10) : [-6, -3];
  const low = Math.floor(Math.min(...powers));
  const high = Math.max(Math.ceil(Math.max(...powers)), low + 1);
  const ticks = Array.from({ length: high - low + 1 }, (_, step) => 10 ** (low + step));
  return { ticks, height: (value) => (Math.log10(value) - low) / (high - low) };
}

class Chart {
  constructor(id, spell, axis = linearAxis) {
    Object.assign(this, { figure: document.getElementById(id), spell, axis, moments: [], colours: new Map() });
  }

  /** Adds a moment, given as pairs of line name and value, and draws the chart again. */
  add(seconds, pairs) {
    this.moments = this.moments.filter((moment) => seconds - moment.seconds <= LONGEST_SPAN_SECONDS);
    this.moments.push({ seconds, values: new Map(pairs) });
    const names = pairs.map(([name]) => name).filter((name) => this.moments.some(({ values }) => values.get(name) > 0));
    for (const name of names) {
      if (!this.colours.has(name)) this.colours.set(name, COLOURS[this.colours.size % COLOURS.length]);
    }
    this.figure.replaceChildren(this.plot(seconds, names), this.legend(names));
  }

  plot(now, names) {
    const [left, right, top, bottom] = [72, this.figure.clientWidth - 4, 8, 120];
    const span = Math.max(now - this.moments[0].seconds, SHORTEST_SPAN_SECONDS);
    const axis = this.axis(this.moments.flatMap(({ values }) => [...values.values()]).filter((value) => value > 0));
    const x = (seconds) => right - ((now - seconds) / span) * (right - left);
    const y = (value) => bottom - axis.height(value) * (bottom - top);
    const label = (x, y, anchor, text) => shape("text", { x, y, "text-anchor": anchor }, text);

    const svg = shape("svg", { role: "img", "aria-label": `Chart of ${names.join(", ") || "nothing yet"}` });
    for (const tick of axis.ticks) {
      svg.append(shape("line", { x1: left, x2: right, y1: y(tick), y2: y(tick) }));
      svg.append(label(left - 6, y(tick) + 4, "end", this.spell(tick)));
    }
    svg.append(label(left, bottom + 15, "start", `${Math.round(span)} s ago`), label(right, bottom + 15, "end", "now"));
    for (const name of names) {
      let [path, drawing] = ["", false];
      for (const { seconds, values } of this.moments) {
        const height = y(values.get(name));
        if (Number.isFinite(height)) path += `${drawing ? "L" : "M"}${x(seconds).toFixed(1)} ${height.toFixed(1)}h0`;
        drawing = Number.isFinite(height);
      }
      svg.append(shape("path", { d: path, stroke: this.colours.get(name) }));
    }
    return svg;
  }

  legend(names) {
    const entries = names.map((name) => {
      const swatch = element("i");
      swatch.style.background = this.colours.get(name);
      return element("span", swatch, `${name} ${this.spell(this.moments.at(-1).values.get(name))}`);
    });
    return element("figcaption", ...entries);
  }
}
