// The live page. It polls, so there is no connection to mend after an outage.

import { cardsOf } from "./cards.js";
import { Refusal, download, json } from "./client.js";
import { duration, element, figure, unitText } from "./text.js";

const $ = (id) => document.getElementById(id);
const POLL = 500; // ms
const NUMBERS_PER_CHART_REPLY = 60000;
let rig = null;
let built = "";
let cards = [];
let chartDue = 0;
let heard = null;

const route = (rest) => `api/v1/rigs/${rig.name}/${rest}`;
const badge = (word) => element("span", `badge ${word}`, word);
const row = (label, cells, remark) =>
  element("div", "row", element("span", "", label), ...cells, remark ? element("small", "", remark) : "");

function build(rigs) {
  rig = rigs.find((each) => `#${each.name}` === location.hash) ?? rigs[0];
  const wanted = JSON.stringify([rigs, rig.name]);
  if (built === wanted) return;
  [built, chartDue] = [wanted, 0];
  document.title = `${rig.title} · softsense`;
  $("title").textContent = rig.title;
  $("rigs").replaceChildren(...rigs.map((each) => Object.assign(
    element("a", "", each.title), { href: `#${each.name}`, ariaCurrent: each === rig ? "page" : null },
  )));
  cards.forEach((card) => card.remove());
  const groups = Object.entries(cardsOf(rig)).filter(([, group]) => group.length);
  cards = groups.flatMap(([, group]) => group);
  $("charts").replaceChildren(...groups.flatMap(([heading, group]) => [
    element("h2", "", heading), element("div", "cards", ...group.map((card) => card.node)),
  ]));
  const manual = Object.entries(rig.sensors).filter(([, sensor]) => sensor.manual);
  $("lab").hidden = !manual.length;
  $("lab").sensor.replaceChildren(...manual.map(([name, { unit }]) =>
    new Option(unit ? `${name} (${unitText(unit)})` : name, name)));
  document.querySelector("main").hidden = false;
}

let owed = []; // safe values that are overdue, as last heard

function showState(quality, warning) {
  Object.assign($("quality"), { className: `badge ${quality}`, textContent: quality });
  const text = [...owed.map((line) => `NOT SWITCHED OFF: ${line}.`), warning].join(" ").trim();
  $("banner").hidden = !text;
  if ($("banner").textContent !== text) $("banner").textContent = text;
}

function showEstimate(estimate, problems) {
  const stale = `Stale: the last estimate is ${duration(estimate.age)} old. ${problems.journal ?? ""}`;
  showState(estimate.quality, estimate.quality === "stale" ? stale : "");
  cards.forEach((card) => card.showLatest(estimate));
  const held = estimate.held.map((name) => row(name, [badge("held")], problems[name]));
  $("sensors").replaceChildren(...Object.entries(estimate.sensors).map(([name, { value, status }]) => {
    const { noise, unit } = rig.sensors[name];
    const reading = element("span", "", value == null ? "" : `${figure(value, noise)} ${unitText(unit)}`);
    return row(name, [reading, badge(status)], problems[name]);
  }), ...held);
  const others = Object.entries(problems)
    .filter(([subject]) => !Object.hasOwn(rig.sensors, subject) && !Object.hasOwn(rig.inputs, subject));
  const alarms = [...estimate.alarms.map((alarm) => alarm.message), ...others.map((pair) => pair.join(": "))];
  if ($("alarms").textContent !== alarms.join("")) {
    $("alarms").replaceChildren(...alarms.map((text) => element("li", "", text)));
  }
}

function showLoop({ rigs, loop, influx }) {
  const own = rigs[rig.name];
  const speed = rig.period / rig.interval;
  const facts = [
    ["Estimator", rig.estimator],
    ["Period", duration(rig.period) + (speed === 1 ? "" : ` at ${figure(speed)}× speed`)],
    ["Poll and step", duration(own.tick_seconds)],
    ["Estimates", own.seq],
    ["Skipped ticks", own.skipped],
    ["Resets, restarts", `${own.resets}, ${loop.restarts}`],
    ["InfluxDB backlog", influx ? influx.backlog : "not in use", influx?.problem],
  ];
  $("loop").replaceChildren(...facts.map(([label, fact, remark]) => row(label, [element("span", "", fact)], remark)));
}

async function drawCharts() {
  const seconds = Number($("range").value);
  const points = Math.round(Math.max(100, Math.min(2000, NUMBERS_PER_CHART_REPLY / (4 * cards.length))));
  chartDue = performance.now() + Math.min(Math.max(seconds, 900), 30000);
  const chart = await json(route(`chart?seconds=${seconds}&points=${points}`));
  cards.forEach((card) => card.draw(chart));
  $("truth-key").hidden = !Object.keys(chart.truth).length;
}

async function refresh() {
  try {
    build((await json("api/v1/rigs")).rigs);
    const health = await json("health");
    heard = new Date();
    owed = health.safe_values_owed;
    showLoop(health);
    showEstimate(await json(route("estimate?wait=0")), health.rigs[rig.name].problems);
    if (performance.now() >= chartDue) await drawCharts();
  } catch (error) {
    chartDue = 0;
    const since = heard ? ` since ${heard.toLocaleTimeString()}` : "";
    if (error instanceof Refusal) showState("stale", error.message);
    else showState("offline", `No connection to the service${since}. Trying again.`);
  }
}

$("range").onchange = () => (chartDue = 0);
matchMedia("(prefers-color-scheme: dark)").onchange = () => (chartDue = 0);
$("download").onclick = async () => {
  $("unsaved").value = "";
  try {
    // The service's clock decides, as this computer's may differ.
    const { since } = await json(route(`chart?seconds=${$("range").value}&points=10`));
    await download(route(`history?format=csv&since=${since.toFixed(3)}`), `${rig.name}.csv`);
  } catch (error) {
    $("unsaved").value = `Not saved: ${error.message}`;
  }
};
$("lab").onsubmit = async (event) => {
  event.preventDefault();
  const { sensor, reading, drawn, answer } = event.target;
  const result = { name: sensor.value, value: reading.valueAsNumber, time: new Date(drawn.value) };
  try {
    const reply = await json(route("measurements"), { method: "POST", body: JSON.stringify(result) });
    answer.value = `${reply.name} = ${reply.value}: ${reply.status}`;
  } catch (error) {
    answer.value = error.message;
  }
};

for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL));
}
