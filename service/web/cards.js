// One card for each quantity: its latest figure and its chart.

import { element, figure, unitText } from "./text.js";

const colour = (name) => () => getComputedStyle(document.body).getPropertyValue(`--${name}`);
const NO_POINTS = { show: false };
const STYLES = {
  edge: { width: 0, points: NO_POINTS },
  estimate: { stroke: colour("estimate"), width: 2, points: NO_POINTS },
  truth: { stroke: colour("truth"), width: 1, dash: [5, 4], points: NO_POINTS },
  input: { stroke: colour("input"), width: 2, paths: uPlot.paths.stepped({ align: 1 }), points: NO_POINTS },
  reading: { paths: () => null, points: { show: true, size: 3, width: 0, fill: colour("reading") } },
};
const BANDS = {
  validated: "band validated on left-out runs",
  "too narrow": "band too narrow on left-out runs",
  model: "band rests on the model alone",
};
const TIME_LABELS = [
  [86400, "{MMM} {D}", null, null, null, null, null, null, 1],
  [60, "{HH}:{mm}", null, null, null, null, null, null, 1],
  [0.001, "{HH}:{mm}:{ss}", null, null, null, null, null, null, 1],
];

/** The extremes of all that is drawn, but for the widest of the band, as just after a start. */
function yRange(plot, banded) {
  let [low, high] = [Infinity, -Infinity];
  plot.data.slice(1).forEach((series, i) => {
    const sorted = Float64Array.from(series.filter((y) => y != null)).sort();
    const spare = banded && i < 2 ? Math.floor(0.05 * sorted.length) : 0;
    if (!sorted.length) return;
    low = Math.min(low, sorted[spare]);
    high = Math.max(high, sorted[sorted.length - 1 - spare]);
  });
  const margin = 0.08 * (high - low) || 0.05 * Math.abs(high) || 1;
  return low <= high ? [low - margin, high + margin] : [0, 1];
}

class Card {
  /** `lines` pairs a style with a function of the chart reply; `latest` gives [value, band]. */
  constructor(name, { unit, about }, height, lines, latest) {
    Object.assign(this, { unit: unitText(unit), height, lines, latest });
    this.figure = element("span", "figure");
    this.frame = element("div", "frame");
    this.frame.role = "img";
    this.frame.ariaLabel = `Chart of ${name}`;
    const remark = Object.assign(element("span", "about", about), { title: about });
    const caption = element("div", "caption", element("b", "", name), remark, this.figure);
    this.node = element("article", "card", caption, this.frame);
    this.node.dataset.name = name;
    this.banded = lines[0][0] === "edge";
  }

  showLatest(estimate) {
    this.now = this.latest(estimate);
    if (this.plot?.cursor.idx == null) this.#show(...this.now);
  }

  draw(chart) {
    const data = [chart.time, ...this.lines.map(([, pick]) => pick(chart) ?? chart.time.map(() => null))];
    this.span = [Math.max(chart.since, Math.min(chart.time[0] ?? 0, chart.until - 10)), chart.until];
    this.plot ??= this.#plot();
    this.plot.setData(data);
  }

  remove() {
    this.resizing?.disconnect();
    this.plot?.destroy();
  }

  #show(value, band, remark = "") {
    const plusMinus = band == null ? "" : ` ± ${figure(band, band)}`;
    const rest = element("span", "", `${plusMinus} ${this.unit} ${remark}`);
    this.figure.replaceChildren(element("b", "", figure(value, band)), rest);
  }

  #showHovered({ cursor: { idx }, data }) {
    if (idx == null) return this.now && this.#show(...this.now);
    const when = `at ${new Date(1000 * data[0][idx]).toLocaleTimeString()}`;
    this.#show(data.at(-1)[idx], this.banded ? (data[2][idx] - data[1][idx]) / 2 : null, when);
  }

  #plot() {
    const grid = { stroke: colour("rule"), width: 1 };
    const axis = { stroke: colour("faint"), grid, ticks: { show: false }, font: "11px system-ui, sans-serif" };
    const values = (_, ticks) => ticks.map((tick) => String(Number(tick.toPrecision(7))));
    const size = () => ({ width: this.frame.clientWidth, height: this.height });
    const plot = new uPlot({
      ...size(),
      padding: [10, 22, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: NO_POINTS, drag: { x: false }, sync: { key: "rig" } },
      scales: { x: { range: () => this.span }, y: { range: (p) => yRange(p, this.banded) } },
      axes: [{ ...axis, size: 26, space: 80, values: TIME_LABELS }, { ...axis, size: 50, space: 26, values }],
      series: [{}, ...this.lines.map(([style]) => STYLES[style])],
      bands: this.banded ? [{ series: [2, 1], fill: colour("band") }] : [],
      hooks: { setCursor: [(p) => this.#showHovered(p)] },
    }, [[], ...this.lines.map(() => [])], this.frame);
    this.resizing = new ResizeObserver(() => plot.setSize(size()));
    this.resizing.observe(this.frame);
    return plot;
  }
}

/** The rig's cards by heading. A sensor that reads a published quantity shares its chart. */
export function cardsOf(rig) {
  const sensors = Object.entries(rig.sensors);
  const readings = (name) => ["reading", (chart) => chart.readings[name]];

  const estimated = (...roles) => Object.entries(rig.values)
    .filter(([, about]) => roles.includes(about.role))
    .map(([name, about]) => {
      const lines = [
        ["edge", (chart) => chart.values[name].low],
        ["edge", (chart) => chart.values[name].high],
        ...sensors.filter(([, sensor]) => sensor.equals === name).map(([each]) => readings(each)),
        ["truth", (chart) => chart.truth[name]],
        ["estimate", (chart) => chart.values[name].value],
      ];
      const latest = ({ values: { [name]: { value, sd } } }) => [value, sd && 1.96 * sd];
      const card = new Card(name, about, about.role === "parameter" ? 190 : 140, lines, latest);
      card.node.classList.add(about.role);
      const basis = element("div", "basis", BANDS[about.band]);
      card.node.append(Object.assign(basis, { title: about.band_note }));
      basis.dataset.band = about.band;
      return card;
    });

  return {
    "Estimated parameters": estimated("parameter"),
    Estimates: estimated("state", "output"),
    "Other readings": sensors
      .filter(([, sensor]) => !Object.hasOwn(rig.values, sensor.equals))
      .map(([name, about]) => new Card(name, about, 110, [readings(name)], (e) => [e.sensors[name].value])),
    Inputs: Object.entries(rig.inputs).map(([name, about]) => {
      const latest = (e) => [e.inputs[name], null, e.held.includes(name) ? "(held)" : ""];
      return new Card(name, about, 100, [["input", (chart) => chart.inputs[name]]], latest);
    }),
  };
}
