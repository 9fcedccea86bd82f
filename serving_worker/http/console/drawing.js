// Draws a view's nodes, and animates them from one answer to the next.
//
// `view.layOut(width, height)` gives each node its `place`, the `entry` where it fades in, its `tone`, its `look`,
// and the `link` to its parent, if it has one. It returns the geometry: `guides` to draw behind, the `point` of
// a place, the `curve` between two, the `exit` from one, and perhaps a `web` of pairs of nodes to join by lines.

import { setAttributes, svg } from "./elements.js";

const MOVE_MS = 700;
const FRESH_MS = 5000;
const stillness = matchMedia("(prefers-reduced-motion: reduce)");

export class Drawing {
  #root;
  #layers = { guides: svg("g", { "aria-hidden": true }), links: svg("g", { "aria-hidden": true }), vertices: svg("g") };
  #web = svg("path", { class: "web" });
  #litWeb = svg("path", { class: "web lit" });
  #view = null;
  #geometry = null;
  /** By node key: its elements, and where it is (`at`) on its way `from` one place `to` another. */
  #marks = new Map();
  #size = { width: 0, height: 0 };
  #frame = 0;

  constructor(root) {
    this.#root = root;
    const { guides, links, vertices } = this.#layers;
    root.append(guides, this.#web, links, this.#litWeb, vertices);
    new ResizeObserver(() => {
      // In the next frame, since a view may answer a new width with a new height.
      requestAnimationFrame(() => {
        if (this.#view) this.show(this.#view);
        for (const mark of this.#marks.values()) this.#paint(mark);
      });
    }).observe(root);
  }

  elementOf(node) {
    return this.#marks.get(node.key).vertex;
  }

  /** Lights the dots of some nodes and the links of others, and the lines from `center` to its partners. */
  light({ dots = [], links = dots, center }) {
    const [keys, linkKeys] = [dots, links].map((nodes) => new Set(nodes.map((node) => node.key)));
    const partners = [...(center?.partners ?? [])];
    const near = new Set(partners.map((node) => node.key));
    for (const [key, { vertex, link }] of this.#marks) {
      vertex.classList.toggle("lit", keys.has(key));
      link.classList.toggle("lit", linkKeys.has(key));
      vertex.classList.toggle("apart", Boolean(center?.partners) && !keys.has(key) && !near.has(key));
    }
    this.#litWeb.setAttribute("d", this.#lines(partners.map((partner) => [center, partner])));
  }

  clear() {
    cancelAnimationFrame(this.#frame);
    for (const key of this.#marks.keys()) this.#remove(key);
    this.#view = null;
    this.#layers.guides.replaceChildren();
    this.#web.removeAttribute("d");
    this.#root.parentElement.style.removeProperty("--needed");
  }

  show(view) {
    const [isUpdate, { nodes }] = [this.#view !== null, view];
    if ([...nodes.keys()].some((key) => !this.#view?.nodes.has(key))) {
      for (const element of this.#root.querySelectorAll(".fresh")) element.classList.remove("fresh");
    }
    this.#view = view;
    this.#fit();
    this.#geometry = view.layOut(this.#size.width, this.#size.height);
    this.#layers.guides.replaceChildren(...this.#geometry.guides);
    for (const node of nodes.values()) if (!this.#marks.has(node.key)) this.#add(node, isUpdate);
    for (const node of nodes.values()) {
      const mark = this.#marks.get(node.key);
      mark.parent = node.link ? this.#marks.get(node.parent.key) : undefined;
      mark.to = { ...node.place, opacity: 1 };
      mark.at ??= { ...node.entry, opacity: 0 };
      dress(mark, node);
    }
    for (const [key, mark] of this.#marks) {
      const leaving = !nodes.has(key);
      if (leaving && mark.to.opacity) mark.to = { ...this.#geometry.exit(mark.at), opacity: 0 };
      for (const element of [mark.vertex, mark.link]) element.classList.toggle("leaving", leaving);
      mark.from = mark.at;
    }
    this.#paintWeb();
    this.#animate();
  }

  #fit() {
    const stage = this.#root.parentElement;
    stage.style.setProperty("--needed", `${this.#view.heightFor?.(stage.clientWidth) ?? 0}px`);
    const { width, height } = (this.#size = this.#root.getBoundingClientRect());
    this.#root.setAttribute("viewBox", [-width / 2, -height / 2, width, height].join(" "));
  }

  #add(node, isFresh) {
    const link = svg("path", { class: `link ${node.tone}` });
    const vertex = svg("g", {
      class: `vertex ${node.tone}`,
      role: "treeitem",
      tabindex: node.parent ? -1 : 0,
      "aria-label": `${node.type} ${node.id}`,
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
  }

  #remove(key) {
    const { vertex, link } = this.#marks.get(key);
    this.#marks.delete(key);
    vertex.remove();
    link.remove();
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
    setAttributes(vertex, { transform: `translate(${this.#geometry.point(at)})`, opacity: at.opacity });
    setAttributes(link, { d: parent ? this.#geometry.curve(parent.at, at) : "", opacity: at.opacity });
    mark.paintedParent = parent;
  }

  /** Thousands of lines are too slow to move, so they go straight to where their ends will settle. */
  #paintWeb() {
    const pairs = this.#geometry.web ?? [];
    const lines = this.#lines(pairs);
    if (lines !== this.#web.getAttribute("d")) this.#web.setAttribute("d", lines);
    this.#web.setAttribute("stroke-opacity", Math.min(0.45, 3.5 / Math.sqrt(pairs.length)));
  }

  #lines(pairs) {
    return pairs.map(([from, to]) => this.#geometry.curve(from.place, to.place)).join("");
  }
}

function dress({ vertex, link }, node) {
  const [halo, dot, label, loop] = vertex.children;
  const { radius, inside = false, loops = false, text = node.id, x = 0, y = 0 } = node.look;
  vertex.setAttribute("aria-level", node.depth + 1);
  vertex.classList.toggle("roomy", inside);
  halo.setAttribute("r", radius + Math.min(4.5, radius));
  dot.setAttribute("r", radius);
  setAttributes(label, { x, y }).textContent = text;
  if (loops) setAttributes(loop ?? vertex.appendChild(svg("path", { class: "loop" })), { d: loopOn(radius) });
  else loop?.remove();
  for (const style of ["first", "faint", "timed"]) link.classList.toggle(style, node.link?.style === style);
  if (node.link?.style !== "timed") return;
  for (const element of [vertex, link]) element.style.setProperty("--lateness", `${(100 * node.link.lateness).toFixed(1)}%`);
}

/** A small arc on top of a dot, for an edge from the vertex to itself. */
function loopOn(radius) {
  const half = Math.min(2.5, radius * 0.7);
  return `M${-half},${-Math.sqrt(radius ** 2 - half ** 2)}a${half + 1},${half + 1} 0 1 1 ${2 * half},0`;
}

function between(from, to, share) {
  return Object.fromEntries(Object.keys(to).map((name) => [name, from[name] + (to[name] - from[name]) * share]));
}
