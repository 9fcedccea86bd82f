// The neighborhood card: the drawing, its legend and changes, and the pointer and keyboard on it.
// A view holds all that differs between a sample, a PageRank neighborhood and walks.

import { place } from "./details.js";
import { Drawing } from "./drawing.js";
import { byId, fill, html } from "./elements.js";
import { shortened, shortenedId } from "./format.js";
import { RankingView } from "./ranking_view.js";
import { SampleView } from "./sample_view.js";
import { WalksView } from "./walks_view.js";

const SHOWN_CHANGES = 4;
const LISTED_WALKS = 1000;

export class Explorer {
  #drawing = new Drawing(byId("drawing"));
  #view = null;
  #subject = null;
  #shown = null;
  #inspectedKey = null;
  #selected = null;
  #onPick;
  #onSelect;

  /**
   * `onPick` is called with the number of the walk that the user picks, or with "" for all of them.
   * `onSelect` is called with the vertex that last had the pointer or the focus, which at first is the seed, or with null.
   */
  constructor(onPick, onSelect) {
    [this.#onPick, this.#onSelect] = [onPick, onSelect];
    const root = byId("drawing");
    const keyOf = (element) => element?.closest?.(".vertex")?.dataset.key;
    const nodeOf = (event) => this.#view?.nodes.get(keyOf(event.target));
    const stage = byId("stage"); // Chromium makes a tab stop of an SVG element that listens for focus
    root.addEventListener("pointerover", (event) => this.#inspect(keyOf(event.target) ?? keyOf(document.activeElement)));
    root.addEventListener("pointerover", (event) => this.#select(nodeOf(event)));
    root.addEventListener("pointerleave", () => this.#inspect(keyOf(document.activeElement)));
    root.addEventListener("settled", () => this.#inspect(this.#inspectedKey));
    root.addEventListener("click", (event) => this.#view?.picked || this.#pickBy(nodeOf(event)));
    stage.addEventListener("focusin", (event) => this.#inspect(keyOf(event.target)));
    stage.addEventListener("focusin", (event) => this.#select(nodeOf(event)));
    stage.addEventListener("focusout", () => this.#inspect(null));
    stage.addEventListener("keydown", (event) => this.#press(event, nodeOf(event)));
    document.addEventListener("keydown", (event) => event.key === "Escape" && this.#inspect(null));
    byId("walk").addEventListener("change", () => onPick(byId("walk").value));
  }

  /** Shows a message in place of a drawing. */
  say(message) {
    this.#clear();
    this.#onSelect(null);
    listWalks({});
    fill(byId("explorer-title"), "Sampled neighborhood");
    fill(byId("message"), message);
  }

  show(answer, query, walk) {
    const kind = answer.offsets ? "walks" : answer.vertices[answer.seed_type].score ? "ppr" : "sample";
    const seedId = answer.offsets ? answer.id[0] : answer.vertices[answer.seed_type].id[answer.seed_index[0]];
    const subject = JSON.stringify([query.name, query.query, kind, seedId, walk]);
    const focusedKey = document.activeElement?.dataset.key;
    if (subject !== this.#subject) this.#clear();
    const earlier = this.#view;
    const seats = earlier?.nodes ?? new Map();
    const view = {
      walks: () => new WalksView(answer, Number(walk)),
      ppr: () => new RankingView(answer, seats),
      sample: () => new SampleView(answer, query, seats),
    }[kind]();
    [this.#view, this.#subject, this.#shown] = [view, subject, [answer, query]];
    this.#annotate();
    this.#drawing.show(view);
    // The choice outlasts an error that took the drawing away for a moment.
    this.#select(this.#selected?.subject === subject ? this.#selected : view.nodes.values().next().value);
    if (focusedKey) this.#keepFocus(focusedKey, seats);
    this.#inspect(this.#inspectedKey);
    if (earlier) listChanges(earlier, view);
  }

  /** Shows another walk of the same answer, so that a paused view stays as it is. */
  pick(walk) {
    if (this.#shown) this.show(...this.#shown, walk);
  }

  #clear() {
    this.#view = this.#subject = this.#shown = null;
    this.#drawing.clear();
    this.#inspect(null);
    for (const id of ["legend", "summary", "changes"]) fill(byId(id));
  }

  #annotate() {
    const view = this.#view;
    const [seed] = view.nodes.values();
    const lonely = seed.partners?.size ? "has no neighbors but itself" : "has no neighbors";
    fill(byId("message"), view.nodes.size > 1 ? "" : `${seed.type} ${shortened(seed.id, 80)} ${lonely} in this query yet.`);
    fill(byId("explorer-title"), view.title);
    fill(byId("keys"), view.keys);
    fill(byId("summary"), view.summary().filter(Boolean).join(" · "));
    fill(byId("legend"), ...view.legend(), html("li", "swatch warn", "Just entered"));
    listWalks(view);
  }

  /** When the focused vertex leaves, the focus falls to its nearest ancestor that stays, or else to the seed. */
  #keepFocus(key, earlier) {
    const { nodes } = this.#view;
    while (key && !nodes.has(key)) key = earlier.get(key)?.parent?.key;
    this.#drawing.elementOf(nodes.get(key) ?? nodes.values().next().value).focus({ preventScroll: true });
  }

  #inspect(key) {
    const [node, card] = [this.#view?.nodes.get(key), byId("details")];
    this.#inspectedKey = node?.key;
    card.hidden = !node;
    byId("drawing").querySelector("[aria-describedby]")?.removeAttribute("aria-describedby");
    if (!node) return this.#drawing.light({});
    this.#drawing.light(this.#view.related(node));
    this.#drawing.elementOf(node).setAttribute("aria-describedby", "details");
    fill(card, ...this.#view.describe(node));
    place(card, this.#drawing.elementOf(node), this.#view instanceof WalksView);
  }

  #select(node) {
    if (!node) return;
    this.#selected = { type: node.type, id: node.id, subject: this.#subject };
    this.#onSelect({ type: node.type, id: node.id });
  }

  #pickBy(node) {
    if (this.#view?.picked) this.#onPick("");
    else if (node?.walk) this.#onPick(String(node.walk.number));
  }

  #press(event, node) {
    if (!node || event.altKey || event.ctrlKey || event.metaKey) return;
    if (event.key === "Enter") return this.#pickBy(node);
    const targets = { ...this.#view.targets(node), Home: this.#view.nodes.values().next().value };
    if (!(event.key in targets)) return;
    event.preventDefault();
    this.#drawing.elementOf(targets[event.key] ?? node).focus();
  }
}

function listChanges(earlier, view) {
  const list = byId("changes");
  for (const [these, those, sign, tone] of [[earlier, view, "−", "quiet"], [view, earlier, "+", "warn"]]) {
    for (const node of these.missingFrom(those).slice(0, SHOWN_CHANGES)) {
      list.prepend(html("li", tone, `${sign} ${node.type} ${shortenedId(node.id, 14)}`));
    }
  }
  while (list.children.length > SHOWN_CHANGES) list.lastChild.remove();
}

function listWalks({ walkCount = 0, picked = null }) {
  const select = byId("walk");
  const numbers = Array.from({ length: Math.min(walkCount, LISTED_WALKS) }, (_, index) => index + 1);
  if (picked > LISTED_WALKS) numbers.push(picked);
  select.parentElement.hidden = !walkCount;
  fill(select, new Option("All", ""), ...numbers.map((number) => new Option(number)));
  if (select.value !== String(picked ?? "")) select.value = picked ?? "";
}
