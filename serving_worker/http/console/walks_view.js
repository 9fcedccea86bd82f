// Walks, as paths from the seed whose colors show their edges' times. One can be picked out, to read it in full.

import { heading, table } from "./details.js";
import { html } from "./elements.js";
import { counted, extremes, gap, hopTone, moment, periodEnds, shortened, whole } from "./format.js";
import { Lanes, Winding } from "./lanes.js";
import { buildWalks, isSameVertex } from "./walks.js";

export class WalksView {
  #answer;
  #walks;
  #visits;
  #layout;

  /** Walks are numbered from 1. If `picked` is not one of those numbers, all are shown. */
  constructor(answer, picked) {
    this.#answer = answer;
    this.walkCount = answer.offsets.length - 1;
    this.picked = Number.isInteger(picked) && picked >= 1 && picked <= this.walkCount ? picked : null;
    ({ nodes: this.nodes, walks: this.#walks } = buildWalks(answer, this.picked));
    this.#visits = this.#walks.flatMap((walk) => walk.visits);
    this.#layout = new (this.picked ? Winding : Lanes)(this.nodes.get("seed"), this.#walks);
    this.title = this.picked ? `Walk ${whole(this.picked)} of ${whole(this.walkCount)}` : "Walks";
    this.keys = this.picked ? "→ ← steps · Enter for all walks" : "→ ← steps · ↑ ↓ walks · Enter picks one";
  }

  heightFor(width) {
    return this.#layout.heightFor(width);
  }

  layOut(width, height) {
    const guides = this.#layout.layOut(width, height);
    const [oldest, newest] = extremes(this.#visits.map((visit) => visit.timeUs)).map(Number);
    for (const node of this.nodes.values()) {
      const lateness = newest > oldest ? (Number(node.timeUs) - oldest) / (newest - oldest) : 1;
      node.entry = node.place;
      node.tone = node.parent ? this.#toneOf(node.type) : "tone-seed";
      node.link = node.parent && { style: "timed", lateness };
    }
    return { guides, point: ({ x, y }) => [x, y], curve: this.#layout.curve, exit: (place) => place };
  }

  /** One new edge can change all the rest of a walk, so a list of changes would say little. */
  missingFrom() {
    return [];
  }

  related(node) {
    const twins = [...this.nodes.values()].filter((other) => isSameVertex(other, node));
    return { dots: twins, links: this.picked ? [node] : (node.walk?.visits ?? []) };
  }

  targets(node) {
    const walks = this.#walks.filter((walk) => walk.length);
    const beside = (step) => {
      const visits = walks.at((walks.indexOf(node.walk) + step) % walks.length).visits;
      return visits[node.depth - 1] ?? visits.at(-1);
    };
    const next = (node.walk ?? walks[0])?.visits[node.depth];
    if (this.picked || !node.walk) return { ArrowRight: next, ArrowDown: next, ArrowLeft: node.parent, ArrowUp: node.parent };
    return { ArrowRight: next, ArrowLeft: node.parent, ArrowDown: beside(1), ArrowUp: beside(-1) };
  }

  describe(node) {
    const visits = ["visits drawn", whole(this.#visits.filter((other) => isSameVertex(other, node)).length)];
    if (!node.walk) return [heading(node), table([["step", "the seed"], ["returns drawn", visits[1]]])];
    const { parent, walk, depth, timeUs } = node;
    return [
      heading(node),
      table([["walk", whole(walk.number)], ["step", `${whole(depth)} of ${whole(walk.length)}`], visits]),
      html("p", "", isSameVertex(parent, node) ? "From itself" : `From ${parent.type} ${shortened(parent.id, 40)}`),
      table([["time", moment(timeUs)], ...(parent.walk ? [["since last step", gap(parent.timeUs, timeUs)]] : [])]),
    ];
  }

  legend() {
    const types = this.#answer.types.map((type) => html("li", `swatch ${this.#toneOf(type)}`, type));
    if (!this.#visits.length) return types;
    const [oldest, newest] = periodEnds(this.#visits.map((visit) => visit.timeUs));
    return [...types, html("li", "quiet", oldest, html("span", "ramp"), newest)];
  }

  summary() {
    const steps = this.picked ? this.#walks[0].length : this.#answer.id.length - this.walkCount;
    const cut = this.#walks.find((walk) => walk.length > walk.visits.length);
    const limits = [
      !this.picked && this.walkCount > this.#walks.length && counted(this.#walks.length, "walk"),
      cut && counted(cut.visits.length, "step"),
    ].filter(Boolean);
    return [
      !this.picked && counted(this.walkCount, "walk"),
      counted(steps, "step"),
      limits.length && `only the first ${limits.join(" and ")} are drawn`,
    ];
  }

  /** With one type there is nothing to tell apart, so dots show their times too. */
  #toneOf(type) {
    return this.#answer.types.length > 1 ? hopTone(this.#answer.types.indexOf(type)) : "tone-time";
  }
}
