// What each model of the whole graph says of one vertex, and what it said before.

import { byId, fill, html, svg } from "./elements.js";
import { shortened, significant, whole } from "./format.js";

const NARROW = 4;
const KEPT = 8;
const MAX_CELLS = 256;

export class Outputs {
  #subject = null;
  #histories = new Map();

  /** With no vertex, the card is hidden. Another vertex starts with no history. */
  follow(vertex) {
    if (!vertex) byId("outputs").hidden = true;
    if (!vertex || JSON.stringify(vertex) === this.#subject) return;
    this.#subject = JSON.stringify(vertex);
    this.#histories.clear();
    fill(byId("outputs-title"), `Outputs for ${vertex.type} ${shortened(vertex.id, 80)}`);
    // The rows keep their room, so that the page does not jump under the pointer.
    byId("output-list").classList.add("waiting");
  }

  say(message) {
    fill(byId("output-list"), html("p", "quiet", message));
    byId("output-list").classList.remove("waiting");
  }

  /** Each reading is a model with the answer to its lookup. */
  show(readings, message) {
    byId("outputs").hidden = false;
    const earlier = this.#histories;
    this.#histories = new Map();
    if (!readings.length) return this.say(message);
    const articles = readings.map(({ model, body, problem }) => {
      const kept = earlier.get(model.name);
      // Another file's outputs mean something else. While one is being built, it is listed and the old one answers.
      const file = model.state === "ready" ? model.sha256 : kept?.file;
      const before = kept && kept.file === file ? kept.history : [];
      const history = problem ? before : extended(before, body.present[0] ? body.values[0] : null);
      this.#histories.set(model.name, { file, history });
      return article(model.name, history, problem, before.length > 0 && history !== before);
    });
    fill(byId("output-list"), ...articles);
    byId("output-list").classList.remove("waiting");
  }
}

/** Newest first. The values are null while the vertex is not in the model's graph. */
function extended(history, values) {
  if (history.length && JSON.stringify(history[0].values) === JSON.stringify(values)) return history;
  return [{ values, at: new Date() }, ...history].slice(0, KEPT);
}

function article(name, history, problem, hasChanged) {
  const [now, before] = history;
  const since = now && `${before ? "changed at" : "unchanged since"} ${timeOf(now)}`;
  const header = html("header", "", html("h3", "", name), html("span", "quiet", problem ? "" : since));
  const element = html("article", `output${hasChanged ? " changed" : ""}`, header);
  element.dataset.model = name;
  if (problem) element.append(html("p", "problem", problem));
  else element.append(...(history.some((each) => each.values?.length > NARROW) ? strips(history) : numbers(history)));
  return element;
}

const timeOf = ({ at }) => at.toLocaleTimeString("en-GB");
const absent = () => html("p", "now quiet", "Not in the model's graph");
const text = (value) => (value === null ? "not finite" : significant(Number(value)));

function numbers([now, ...past]) {
  const parts = now.values?.map((value, index) => {
    const old = past[0]?.values?.[index] ?? null;
    const step = value === null || old === null ? 0 : value - old;
    const sign = step ? html("span", "step", `${step > 0 ? "▲" : "▼"} ${text(Math.abs(step))}`) : "";
    return html("span", "", html("strong", "", text(value)), sign);
  });
  const earlier = past.map((each) => html("li", "", each.values?.map(text).join(", ") ?? "absent"));
  return [parts ? html("p", "now", ...parts) : absent(), html("ol", "past quiet", ...earlier)];
}

function strips(history) {
  const [now, ...past] = history;
  const all = history.flatMap((each) => each.values ?? []);
  const scale = all.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  const older = html("ol", "past strips", ...past.map((each) => html("li", "", strip(each.values ?? [], scale))));
  if (!now.values) return [absent(), older];
  const finite = now.values.filter((value) => value !== null);
  const length = (values) => Math.sqrt(values.reduce((sum, value) => sum + value * value, 0));
  const notes = [
    `${whole(now.values.length)} values`,
    finite.length && `${text(finite.reduce((a, b) => Math.min(a, b)))} to ${text(finite.reduce((a, b) => Math.max(a, b)))}`,
    finite.length < now.values.length && `${whole(now.values.length - finite.length)} not finite`,
    past[0]?.values?.length === finite.length && `moved by ${text(length(finite.map((value, at) => value - past[0].values[at])))}`,
    now.values.length > MAX_CELLS && `the first ${MAX_CELLS} are drawn`,
  ];
  return [html("div", "now", strip(now.values, scale)), older, html("p", "note quiet", notes.filter(Boolean).join(" · "))];
}

/** A cell's color is its sign, and its strength is its size beside `scale`. */
function strip(values, scale) {
  const cells = values.slice(0, MAX_CELLS).map((value, x) => {
    const tone = value === null ? "bad" : value < 0 ? "tone-0" : "warn";
    const opacity = value === null ? 1 : (Math.abs(value) / (scale || 1)).toFixed(3);
    return svg("rect", { x, width: 1, height: 1, class: tone, "fill-opacity": opacity });
  });
  const element = svg("svg", { viewBox: `0 0 ${cells.length || 1} 1`, preserveAspectRatio: "none", "aria-hidden": true });
  element.append(...cells);
  return element;
}
