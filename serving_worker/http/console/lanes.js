// The geometry of walks: all of them side by side in lanes, or one alone, winding down the stage.
// Each layout sets its nodes' `place` and `look`, and gives the guides to draw behind them.

import { svg } from "./elements.js";
import { counted, dayAndTime, period } from "./format.js";
import { CHARACTER_PX, fitsInside, label } from "./labels.js";

const AXIS_PX = 26;
const LANE_PX = 42;
const [CELL_PX, ROW_PX, TURN_PX] = [72, 78, 14];

export class Lanes {
  #seed;
  #walks;
  #steps;

  constructor(seed, walks) {
    [this.#seed, this.#walks] = [seed, walks];
    this.#steps = Math.max(...walks.map((walk) => walk.visits.length));
  }

  heightFor() {
    return this.#steps && AXIS_PX + this.#walks.length * LANE_PX;
  }

  layOut(width, height) {
    const seedRadius = Math.min(26, width * 0.05);
    this.#seed.look = look(this.#seed, seedRadius, 2 * seedRadius + 24, [0, 1]);
    this.#seed.place = this.#steps ? { x: seedRadius + 12 - width / 2, y: AXIS_PX / 2 } : { x: 0, y: 0 };
    if (!this.#steps) return [];
    const left = Math.min(130, width * 0.22) - width / 2;
    const stride = Math.min(150, (width / 2 - left - 8) / (this.#steps - 0.5));
    const lane = Math.min(80, (height - AXIS_PX) / this.#walks.length);
    const top = AXIS_PX / 2 - (lane * this.#walks.length) / 2;
    const xOf = (depth) => left + (depth - 1) * stride;
    const guides = this.#ticks(stride).map((depth) => text(xOf(depth), top - 14, depth === 1 ? "step 1" : depth));
    this.#walks.forEach((walk, index) => {
      const y = top + (index + 0.6) * lane;
      const radius = Math.max(1.2, Math.min(stride * 0.26, 5.5));
      for (const visit of walk.visits) {
        visit.place = { x: xOf(visit.depth), y };
        visit.look = { radius, ...label(visit, radius - 4, stride > 30 ? stride : 0, [0, 1]) };
      }
      const caption = [`Walk ${walk.number}`, counted(walk.length, "step")];
      if (walk.length) caption.push(period(walk.visits.map((visit) => visit.timeUs)));
      while (caption.join(" · ").length * CHARACTER_PX * 0.9 > width / 2 - left) caption.pop();
      guides.push(text(left - 4, y - radius - 8, caption.join(" · "), "caption"));
    });
    return guides;
  }

  #ticks(stride) {
    const every = [1, 2, 5, 10, 20, 50].find((steps) => steps * stride >= 44) ?? 100;
    const depths = Array.from({ length: this.#steps }, (_, index) => index + 1);
    return depths.filter((depth) => depth === 1 || (depth % every === 0 && (depth - 1) * stride >= 36));
  }

  curve(from, to) {
    const middle = (from.x + to.x) / 2;
    return `M${from.x},${from.y}C${middle},${from.y} ${middle},${to.y} ${to.x},${to.y}`;
  }
}

export class Winding {
  #nodes;

  constructor(seed, [walk]) {
    this.#nodes = [seed, ...walk.visits];
  }

  heightFor(width) {
    return Math.ceil(this.#nodes.length / this.#columns(width)) * ROW_PX + 12;
  }

  layOut(width) {
    const columns = this.#columns(width);
    const [cell, rows] = [Math.min(130, (width - 2 * TURN_PX) / columns), Math.ceil(this.#nodes.length / columns)];
    return this.#nodes.flatMap((node, index) => {
      const row = Math.floor(index / columns);
      const way = row % 2 ? -1 : 1;
      const [x, y] = [way * ((index % columns) - (columns - 1) / 2) * cell, (row - (rows - 1) / 2) * ROW_PX - 8];
      node.place = { x, y };
      node.look = look(node, node.parent ? 7 : 16, cell, [0, -0.9]);
      if (!node.parent) return [];
      const [day, time] = dayAndTime(node.timeUs);
      const step = text(x - way * 22, y + 9, node.depth, "step");
      return [step, text(x, y + 22, day, "when"), text(x, y + 33, time, "when")];
    });
  }

  #columns(width) {
    return Math.min(this.#nodes.length, Math.max(2, Math.floor((width - 2 * TURN_PX) / CELL_PX)));
  }

  /** With an arrow, since every other row runs leftward. A turn swings wide of the times. */
  curve(from, to) {
    const isTurn = Math.abs(to.y - from.y) > Math.abs(to.x - from.x);
    const way = isTurn ? -Math.sign(from.x) : Math.sign(to.x - from.x);
    const wide = from.x - way * (CELL_PX / 2 + TURN_PX + 6);
    const line = isTurn ? `C${wide},${from.y} ${wide},${to.y} ${to.x - way * 11},${to.y}` : `L${to.x - way * 11},${to.y}`;
    return `M${from.x},${from.y}${line}m${-way * 4},-3l${way * 4},3l${-way * 4},3`;
  }
}

function look(node, radius, room, side) {
  return fitsInside(node, radius) ? { radius, inside: true } : { radius, ...label(node, radius, room, side) };
}

function text(x, y, words, style = "") {
  const element = svg("text", { class: `guide ${style}`, x, y });
  element.textContent = words;
  return element;
}
