// The neighborhood card: the drawing, its legend and changes, and the pointer and keyboard on it.

import { describe, place } from "./details.js";
import { Drawing } from "./drawing.js";
import { byId, fill, html } from "./elements.js";
import { counted, hopTone, shortened, whole } from "./format.js";
import { arrange, buildTree, MAX_NODES } from "./tree.js";

const SHOWN_CHANGES = 4;

export class Explorer {
  #drawing = new Drawing(byId("drawing"));
  #nodes = new Map();
  #answer = null;
  #subject = null;
  #inspectedKey = null;

  constructor() {
    const root = byId("drawing");
    const keyOf = (element) => element?.closest?.(".vertex")?.dataset.key;
    const stage = byId("stage"); // Chromium makes a tab stop of an SVG element that listens for focus
    root.addEventListener("pointerover", (event) => this.#inspect(keyOf(event.target) ?? keyOf(document.activeElement)));
    root.addEventListener("pointerleave", () => this.#inspect(keyOf(document.activeElement)));
    root.addEventListener("settled", () => this.#inspect(this.#inspectedKey));
    stage.addEventListener("focusin", (event) => this.#inspect(keyOf(event.target)));
    stage.addEventListener("focusout", () => this.#inspect(null));
    stage.addEventListener("keydown", (event) => this.#walk(event, this.#nodes.get(keyOf(event.target))));
    document.addEventListener("keydown", (event) => event.key === "Escape" && this.#inspect(null));
  }

  /** Shows a message in place of a drawing. */
  say(message) {
    [this.#nodes, this.#subject] = [new Map(), null];
    this.#drawing.clear();
    this.#inspect(null);
    for (const id of ["legend", "summary", "changes"]) fill(byId(id));
    fill(byId("message"), message);
  }

  show(answer, query) {
    const { nodes, cut } = buildTree(answer);
    const [seed] = nodes.values();
    const subject = JSON.stringify([query.name, query.query, seed.id]);
    if (subject !== this.#subject) this.say("");
    const earlier = this.#nodes;
    [this.#nodes, this.#answer, this.#subject] = [nodes, answer, subject];
    arrange(nodes, earlier);
    this.#rescueFocus(earlier);
    this.#drawing.show(nodes);
    this.#inspect(this.#inspectedKey);
    if (earlier.size) listChanges(earlier, nodes);
    fill(byId("message"), nodes.size > 1 ? "" : `${seed.type} ${shortened(seed.id, 80)} has no neighbors in this query yet.`);
    fill(byId("summary"), summary(answer, cut));
    fill(
      byId("legend"),
      ...query.hops.map((hop, index) =>
        html("li", `swatch ${hopTone(index)}`, `${hop.edge} `, html("span", "quiet", `${hop.strategy} ${hop.fanout}`)),
      ),
      html("li", "swatch warn", "Just entered"),
    );
  }

  /** When the focused vertex leaves the sample, the focus falls to its nearest ancestor that stays. */
  #rescueFocus(earlier) {
    let node = earlier.get(document.activeElement?.dataset.key);
    if (!node || this.#nodes.has(node.key)) return;
    while (!this.#nodes.has(node.key)) node = node.parent;
    this.#drawing.elementOf(node).focus({ preventScroll: true });
  }

  #inspect(key) {
    const [node, card] = [this.#nodes.get(key), byId("details")];
    this.#inspectedKey = node?.key;
    card.hidden = !node;
    byId("drawing").querySelector("[aria-describedby]")?.removeAttribute("aria-describedby");
    if (!node) return this.#drawing.light([]);
    const lit = [...this.#nodes.values()].filter((other) => other.type === node.type && other.row === node.row);
    for (let above = node.parent; above; above = above.parent) lit.push(above);
    this.#drawing.light(lit);
    this.#drawing.elementOf(node).setAttribute("aria-describedby", "details");
    fill(card, ...describe(this.#answer, node));
    place(card, this.#drawing.elementOf(node));
  }

  #walk(event, node) {
    if (!node || event.altKey || event.ctrlKey || event.metaKey) return;
    const siblings = node.parent?.children ?? [node];
    const sibling = (step) => siblings.at((siblings.indexOf(node) + step) % siblings.length);
    const targets = {
      ArrowDown: node.parent ? sibling(1) : node.children[0],
      ArrowUp: sibling(-1),
      ArrowRight: node.children[0],
      ArrowLeft: node.parent,
      Home: this.#nodes.values().next().value,
    };
    if (!(event.key in targets)) return;
    event.preventDefault();
    this.#drawing.elementOf(targets[event.key] ?? node).focus();
  }
}

/** Names only the top of a branch that entered or left. */
function listChanges(earlier, nodes) {
  const list = byId("changes");
  for (const [these, those, sign, tone] of [[earlier, nodes, "−", "quiet"], [nodes, earlier, "+", "warn"]]) {
    const tops = [...these.values()].filter((node) => !those.has(node.key) && those.has(node.parent.key));
    for (const node of tops.slice(0, SHOWN_CHANGES)) {
      list.prepend(html("li", tone, `${sign} ${node.type} ${shortened(node.id, 14)}`));
    }
  }
  while (list.children.length > SHOWN_CHANGES) list.lastChild.remove();
}

function summary(answer, cut) {
  const vertices = Object.values(answer.vertices).reduce((sum, type) => sum + type.id.length, 0);
  const edges = answer.hops.reduce((sum, hop) => sum + hop.center.length, 0);
  const parts = [counted(vertices, "vertex", "vertices"), counted(edges, "edge")];
  if (answer.pending) parts.push(`${counted(answer.pending, "row")} pending`);
  if (cut) parts.push(`only the first ${whole(MAX_NODES)} are drawn`);
  return parts.join(" · ");
}
