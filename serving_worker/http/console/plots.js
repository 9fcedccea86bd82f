// The last minute of rates, latency and freshness.

import { byId, fill, html, svg } from "./elements.js";
import { compact, duration } from "./format.js";
import { MAX_GAP_MS } from "./readings.js";

const WINDOW_MS = 60_000;
const PLOTS = [
  { name: "updates", title: "Updates", hint: "sampled", tone: "warn", line: "updates" },
  { name: "requests", title: "Requests", hint: "answered", tone: "tone-0", line: "requests" },
  { name: "latency", title: "Latency", hint: "to build an answer", tone: "tone-1", line: "latency_p50_s", tail: "latency_p99_s" },
  { name: "freshness", title: "Freshness", hint: "from log to cache", tone: "good", line: "freshness_p50_s", tail: "freshness_p99_s" },
];

export class Plots {
  #readings = [];
  #cards = PLOTS.map(makeCard);

  constructor() {
    byId("plots").append(...this.#cards.map((card) => card.element));
  }

  add(reading) {
    this.#readings = [...this.#readings.filter((each) => reading.atMs - each.atMs <= WINDOW_MS), reading];
    for (const card of this.#cards) draw(card, this.#readings);
  }
}

function makeCard(plot) {
  const chart = svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true });
  const [value, axis] = [html("p", "", html("strong", "", "–")), html("footer", "quiet")];
  const header = html("header", "", html("h2", "", plot.title), html("span", "quiet", plot.hint));
  const element = html("section", `card plot ${plot.tone}`, header, value, chart, axis);
  element.id = `plot-${plot.name}`;
  return { ...plot, element, chart, value, axis };
}

function draw({ line, tail, chart, value, axis }, readings) {
  const latest = readings.at(-1);
  const format = tail ? duration : compact;
  const peak = Math.max(0, ...readings.map((each) => each[tail ?? line] ?? 0));
  // On a linear scale, one slow p99 would flatten the median.
  const floor = Math.min(...readings.map((each) => each[line] ?? Infinity)) / 3;
  const height = tail ? (each) => Math.log(each / floor) / Math.log(peak / floor) : (each) => each / (peak || 1);
  const runs = (name) => pointRuns(readings, name, height);
  const stroke = (name) => runs(name).map((run) => `M${run.join("L")}h0`).join("");
  const area = runs(line).map((run) => `M${run[0][0]},100L${run.join("L")}V100Z`).join("");
  chart.replaceChildren(
    svg("path", { class: "grid", d: "M0,100H100" }),
    svg("path", { class: "area", d: area }),
    svg("path", { class: "tail", d: tail ? stroke(tail) : "" }),
    svg("path", { class: "line", d: stroke(line) }),
  );
  const known = latest[line] !== null;
  const note = !tail ? "a second" : known ? `p50 · p99 ${duration(latest[tail])}` : "idle";
  fill(value, html("strong", "", known ? format(latest[line]) : "–"), " ", html("span", "quiet", note));
  fill(axis, html("span", "", tail ? "last minute, log scale" : "last minute"), html("span", "", peak ? `peak ${format(peak)}` : ""));
}

/** The line breaks where nothing was measured. */
function pointRuns(readings, name, height) {
  const runs = [];
  readings.forEach((reading, index) => {
    if (reading[name] === null) return;
    const before = readings[index - 1];
    if (!before || before[name] === null || reading.atMs - before.atMs > MAX_GAP_MS) runs.push([]);
    runs.at(-1).push([100 - (100 * (readings.at(-1).atMs - reading.atMs)) / WINDOW_MS, 100 - 92 * height(reading[name])]);
  });
  return runs;
}
