// Draws a tree around its seed, and animates it from one answer to the next.

import { setAttributes, svg } from "./elements.js";
import { hopTone, shortened } from "./format.js";
import { Orbits } from "./orbits.js";

const MOVE_MS = 700;
const FRESH_MS = 5000;
const CHARACTER_PX = 6.6;
const stillness = matchMedia("(prefers-reduced-motion: reduce)");

export class Drawing {
  #root;
  #layers = { orbits: svg("g", { "aria-hidden": true }), links: svg("g", { "aria-hidden": true }), vertices: svg("g") };
  #nodes = new Map();
  /** By node key: its elements, and where it is (`at`) on its way `from` one place `to` another. */
  #marks = new Map();
  #orbits = new Orbits(0, 0);
  #frame = 0;

  constructor(root) {
    this.#root = root;
    root.append(...Object.values(this.#layers));
    new ResizeObserver(([{ contentRect: { width, height } }]) => {
      root.setAttribute("viewBox", [-width / 2, -height / 2, width, height].join(" "));
      this.#orbits = new Orbits(width, height);
      this.show(this.#nodes);
      for (const mark of this.#marks.values()) this.#paint(mark);
    }).observe(root);
  }

  elementOf(node) {
    return this.#marks.get(node.key).vertex;
  }

  light(nodes) {
    const keys = new Set(nodes.map((node) => node.key));
    for (const [key, { vertex, link }] of this.#marks) {
      for (const element of [vertex, link]) element.classList.toggle("lit", keys.has(key));
    }
  }

  clear() {
    for (const key of this.#marks.keys()) this.#remove(key);
    this.show(new Map());
  }

  show(nodes) {
    const isUpdate = this.#nodes.size > 0;
    const deepest = Math.max(0, ...[...nodes.values()].map((node) => node.depth));
    const reachOf = (depth) => (depth ? (depth / deepest) ** 0.85 : 0);
    if ([...nodes.keys()].some((key) => !this.#nodes.has(key))) {
      for (const element of this.#root.querySelectorAll(".fresh")) element.classList.remove("fresh");
    }
    this.#nodes = nodes;
    this.#drawOrbits(Array.from({ length: deepest }, (_, index) => reachOf(index + 1)));
    for (const node of nodes.values()) {
      const mark = this.#marks.get(node.key) ?? this.#add(node, isUpdate);
      mark.parent = this.#marks.get(node.parent?.key);
      mark.to = { turn: node.turn, reach: reachOf(node.depth), opacity: 1 };
      mark.at ??= { turn: node.turn, reach: reachOf(Math.max(0, node.depth - 1)), opacity: 0 };
      this.#dress(mark, node);
    }
    for (const [key, mark] of this.#marks) {
      const leaving = !nodes.has(key);
      if (leaving && mark.to.opacity) mark.to = { turn: mark.at.turn, reach: mark.at.reach + 0.15, opacity: 0 };
      for (const element of [mark.vertex, mark.link]) element.classList.toggle("leaving", leaving);
      mark.from = mark.at;
    }
    this.#animate();
  }

  #drawOrbits(reaches) {
    const { rx, ry } = this.#orbits;
    const ellipses = reaches.map((reach) => svg("ellipse", { class: "orbit", rx: rx * reach, ry: ry * reach }));
    this.#layers.orbits.replaceChildren(...ellipses);
  }

  #add(node, isFresh) {
    const tone = node.parent ? hopTone(node.hop) : "tone-seed";
    const link = svg("path", { class: `link ${tone} ${node.depth === 1 ? "first" : ""}` });
    const vertex = svg("g", {
      class: `vertex ${tone}`,
      role: "treeitem",
      tabindex: node.parent ? -1 : 0,
      "aria-label": `${node.type} ${node.id}`,
      "aria-level": node.depth + 1,
      "data-key": node.key,
    });
    vertex.append(svg("circle", { class: "halo" }), svg("circle", { class: "dot" }), svg("text"));
    if (isFresh) {
      for (const element of [vertex, link]) element.classList.add("fresh");
      setTimeout(() => [vertex, link].forEach((element) => element.classList.remove("fresh")), FRESH_MS);
    }
    this.#layers.links.append(link);
    this.#layers.vertices.append(vertex);
    this.#marks.set(node.key, { vertex, link });
    return this.#marks.get(node.key);
  }

  #remove(key) {
    const { vertex, link } = this.#marks.get(key);
    this.#marks.delete(key);
    vertex.remove();
    link.remove();
  }

  /** Sizes a node by the room on its orbit, and puts its ID inside it, beside it or, in a crowd, nowhere. */
  #dress({ vertex, to }, node) {
    const [halo, dot, label] = vertex.children;
    const room = node.parent ? node.share * this.#orbits.rim * to.reach : 130;
    const largest = [30, 18][node.depth] ?? (node.children.length ? 9 : 5.5);
    const radius = Math.max(1.5, Math.min(largest, room * 0.41, this.#orbits.rx * (node.parent ? 0.11 : 0.17)));
    const inside = node.id.length * CHARACTER_PX * (node.parent ? 1 : 1.3) + 5 <= 2 * radius && radius >= 10;
    const fitting = Math.min(node.parent ? 10 : 24, Math.floor((room - 4) / CHARACTER_PX));
    const text = inside ? node.id : fitting >= Math.min(node.id.length, 4) && room > 18 ? shortened(node.id, fitting) : "";
    const [x, y] = node.children.length || !node.parent ? [0, 1] : this.#orbits.outward(node.turn);
    const [across, down] = inside ? [0, 0] : [radius + 6 + (text.length * CHARACTER_PX) / 2, radius + 11];
    vertex.classList.toggle("roomy", inside);
    halo.setAttribute("r", radius + Math.min(4.5, radius));
    dot.setAttribute("r", radius);
    setAttributes(label, { x: x * across, y: y * down }).textContent = text;
  }

  #animate() {
    cancelAnimationFrame(this.#frame);
    const moves = ({ from, to }) => Object.keys(to).some((name) => from[name] !== to[name]);
    const changing = [...this.#marks].filter(
      ([, mark]) => moves(mark) || !mark.to.opacity || mark.parent !== mark.paintedParent || (mark.parent && moves(mark.parent)),
    );
    const startMs = performance.now();
    const step = () => {
      const share = stillness.matches ? 1 : Math.min(1, (performance.now() - startMs) / MOVE_MS);
      for (const [, mark] of changing) mark.at = share < 1 ? between(mark.from, mark.to, 1 - (1 - share) ** 3) : mark.to;
      for (const [key, mark] of changing) {
        if (share === 1 && !mark.to.opacity) this.#remove(key);
        else this.#paint(mark);
      }
      if (share < 1) this.#frame = requestAnimationFrame(step);
      else this.#root.dispatchEvent(new Event("settled"));
    };
    if (changing.length) step();
  }

  #paint(mark) {
    const { vertex, link, at, parent } = mark;
    setAttributes(vertex, { transform: `translate(${this.#orbits.point(at.turn, at.reach)})`, opacity: at.opacity });
    if (parent) setAttributes(link, { d: this.#orbits.curve(parent.at, at), opacity: at.opacity });
    mark.paintedParent = parent;
  }
}

function between(from, to, share) {
  return Object.fromEntries(Object.keys(to).map((name) => [name, from[name] + (to[name] - from[name]) * share]));
}
