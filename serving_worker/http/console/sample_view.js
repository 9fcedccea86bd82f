// A K-hop sample, as a tree with an orbit for each depth.

import { edgeParts, vertexParts } from "./details.js";
import { html } from "./elements.js";
import { counted, hopTone, whole } from "./format.js";
import { fitsInside, label } from "./labels.js";
import { Orbits } from "./orbits.js";
import { arrange, buildTree, MAX_NODES, treeTargets } from "./tree.js";

export class SampleView {
  title = "Sampled neighborhood";
  keys = "↑ ↓ siblings · → outward · ← inward";
  #answer;
  #query;
  #cut;

  constructor(answer, query, earlier) {
    [this.#answer, this.#query] = [answer, query];
    ({ nodes: this.nodes, cut: this.#cut } = buildTree(answer));
    arrange(this.nodes, earlier);
  }

  layOut(width, height) {
    const orbits = new Orbits(width, height);
    const deepest = Math.max(...[...this.nodes.values()].map((node) => node.depth));
    const reachOf = (depth) => (depth > 0 ? (depth / deepest) ** 0.85 : 0);
    for (const node of this.nodes.values()) {
      node.place = { turn: node.turn, reach: reachOf(node.depth) };
      node.entry = { turn: node.turn, reach: reachOf(node.depth - 1) };
      node.tone = node.parent ? hopTone(node.hop) : "tone-seed";
      node.link = node.parent && { style: node.depth === 1 ? "first" : "" };
      node.look = look(node, orbits);
    }
    return {
      guides: Array.from({ length: deepest }, (_, index) => orbits.guide(reachOf(index + 1))),
      point: ({ turn, reach }) => orbits.point(turn, reach),
      curve: (from, to) => orbits.curve(from, to),
      exit: ({ turn, reach }) => ({ turn, reach: reach + 0.15 }),
    };
  }

  /** Only the top of a branch that the other view lacks. */
  missingFrom(other) {
    return [...this.nodes.values()].filter((node) => !other.nodes.has(node.key) && other.nodes.has(node.parent.key));
  }

  related(node) {
    const found = [...this.nodes.values()].filter((other) => other.type === node.type && other.row === node.row);
    for (let above = node.parent; above; above = above.parent) found.push(above);
    return { dots: found };
  }

  targets(node) {
    return treeTargets(node);
  }

  describe(node) {
    return [...vertexParts(this.#answer, node), ...edgeParts(this.#answer, node)];
  }

  legend() {
    return this.#query.hops.map((hop, index) =>
      html("li", `swatch ${hopTone(index)}`, `${hop.edge} `, html("span", "quiet", `${hop.strategy} ${hop.fanout}`)),
    );
  }

  summary() {
    const { vertices, hops, pending } = this.#answer;
    return [
      counted(Object.values(vertices).reduce((sum, type) => sum + type.id.length, 0), "vertex", "vertices"),
      counted(hops.reduce((sum, hop) => sum + hop.center.length, 0), "edge"),
      pending && `${counted(pending, "row")} pending`,
      this.#cut && `only the first ${whole(MAX_NODES)} are drawn`,
    ];
  }
}

/** Sizes a node by the room on its orbit, and puts its ID inside it, beside it or, in a crowd, nowhere. */
function look(node, orbits) {
  const room = node.parent ? node.share * orbits.rim * node.place.reach : 130;
  const largest = [30, 18][node.depth] ?? (node.children.length ? 9 : 5.5);
  const radius = Math.max(1.5, Math.min(largest, room * 0.41, orbits.rx * (node.parent ? 0.11 : 0.17)));
  if (fitsInside(node, radius)) return { radius, inside: true };
  const side = node.children.length || !node.parent ? [0, 1] : orbits.outward(node.turn);
  return { radius, ...label(node, radius, room, side) };
}
