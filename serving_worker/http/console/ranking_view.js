// A PageRank neighborhood: the best scores nearest the seed, a dot's area for its score, and the edges among them.

import { edgeParts, vertexParts } from "./details.js";
import { html } from "./elements.js";
import { counted, hopTone, significant, whole } from "./format.js";
import { fitsInside, label } from "./labels.js";
import { Orbits } from "./orbits.js";
import { buildRanking, MAX_RANKED, seat } from "./ranking.js";

const MAX_WEB = 3000;

export class RankingView {
  title = "PageRank neighborhood";
  keys = "↑ ↓ by rank · → outward · ← inward";
  #answer;
  #pairs;
  #total;
  #reaches;
  #ranked;

  constructor(answer, earlier) {
    this.#answer = answer;
    ({ nodes: this.nodes, pairs: this.#pairs, total: this.#total } = buildRanking(answer));
    this.#ranked = [...this.nodes.values()];
    this.#reaches = seat(this.nodes, earlier);
    const lower = ([a, b]) => Math.max(a.rank, b.rank);
    this.#pairs.sort((a, b) => lower(a) - lower(b));
  }

  layOut(width, height) {
    const orbits = new Orbits(width, height);
    const [seed, best = seed] = this.#ranked;
    const [first, second = 2 * first] = this.#reaches;
    const gap = first ? (second - first) * Math.min(orbits.rx, orbits.ry) : 100;
    const roomOf = (node) => (node.parent ? node.share * orbits.rim * node.reach : 130);
    // One scale for all, and the greatest at which no dot outgrows its seat. Only the seed's dot is cut down.
    const limitOf = (node) => Math.min(22, gap * 0.46, roomOf(node) * 0.45);
    const scale = Math.min(...[best, ...this.#ranked.slice(1)].map((node) => limitOf(node) / Math.sqrt(node.score)));
    for (const node of this.#ranked) {
      const radius = Math.min(node.parent ? 22 : Math.min(30, gap * 0.75), scale * Math.sqrt(node.score));
      const [x, y] = orbits.point(node.turn, node.reach);
      [node.place, node.entry] = [{ x, y }, { x: x * 0.8, y: y * 0.8 }];
      node.tone = node.parent ? `${this.#toneOf(node.type)} solid` : "tone-seed";
      node.link = node.edges.length ? { style: this.#pairs.length > 60 ? "faint" : "" } : null;
      node.look = look(node, Math.max(node.parent ? 2 : 6, radius), gap > 36 ? Math.min(roomOf(node), 130) : 0);
    }
    return {
      guides: this.#reaches.map((reach) => orbits.guide(reach)),
      point: ({ x, y }) => [x, y],
      curve: (from, to) => `M${from.x},${from.y}L${to.x},${to.y}`,
      exit: ({ x, y }) => ({ x: x * 1.15, y: y * 1.15 }),
      web: this.#pairs.slice(0, MAX_WEB),
    };
  }

  missingFrom(other) {
    return this.#ranked.filter((node) => !other.nodes.has(node.key));
  }

  related(node) {
    return { dots: [node], center: node };
  }

  targets(node) {
    const byRank = (step) => this.#ranked.at((node.rank + step) % this.#ranked.length);
    const child = this.#ranked.find((other) => other.parent === node);
    return { ArrowDown: byRank(1), ArrowUp: byRank(-1), ArrowRight: child, ArrowLeft: node.parent };
  }

  describe(node) {
    const rows = [
      ["score", significant(node.score)],
      ["rank", node.parent ? `${whole(node.rank)} of ${whole(this.#total - 1)}` : "the seed"],
      ["linked to", `${whole(node.partners.size - node.partners.has(node))} here${node.partners.has(node) ? ", and itself" : ""}`],
    ];
    return [...vertexParts(this.#answer, node, rows), ...edgeParts(this.#answer, node)];
  }

  legend() {
    const types = Object.keys(this.#answer.vertices).map((type) => html("li", `swatch ${this.#toneOf(type)}`, type));
    return [html("li", "quiet", "Area is score"), ...types];
  }

  summary() {
    const score = Object.values(this.#answer.vertices).flatMap((type) => type.score).reduce((sum, each) => sum + each);
    const among = this.#total > this.nodes.size ? `only the best ${MAX_RANKED} are drawn, with ` : "";
    return [
      counted(this.#total, "vertex", "vertices"),
      `total score ${score.toFixed(2)}`,
      among + counted(this.#pairs.length, "linked pair"),
      this.#pairs.length > MAX_WEB && `lines for the best ${whole(MAX_WEB)}`,
    ];
  }

  #toneOf(type) {
    return hopTone(Object.keys(this.#answer.vertices).indexOf(type));
  }
}

function look(node, radius, room) {
  const loops = node.partners.has(node);
  if (fitsInside(node, radius)) return { radius, loops, inside: true };
  return { radius, loops, ...label(node, radius - 3, node.parent ? room : 130, [0, 1]) };
}
