// The drawing's geometry: an ellipse for each depth. Places are (turn, reach), both from 0 to 1.

import { svg } from "./elements.js";

const STEPS = 360;

export class Orbits {
  constructor(width, height) {
    this.ry = Math.max(40, Math.min(height / 2 - 28, width * 0.6));
    this.rx = Math.max(40, Math.min(width / 2 - 38, this.ry * 1.75));
    // Equal turns cover equal lengths of the rim; equal angles would crowd its ends.
    this.lengths = [0];
    for (let step = 0; step < STEPS; step++) {
      const angle = (2 * Math.PI * (step + 0.5)) / STEPS;
      const speed = Math.hypot(this.rx * Math.cos(angle), this.ry * Math.sin(angle));
      this.lengths.push(this.lengths[step] + (speed * 2 * Math.PI) / STEPS);
    }
    this.rim = this.lengths[STEPS];
  }

  guide(reach) {
    return svg("ellipse", { class: "orbit", rx: this.rx * reach, ry: this.ry * reach });
  }

  point(turn, reach) {
    const length = (turn - Math.floor(turn)) * this.rim;
    const step = Math.max(0, this.lengths.findIndex((each) => each > length) - 1);
    const within = (length - this.lengths[step]) / (this.lengths[step + 1] - this.lengths[step]);
    const angle = (2 * Math.PI * (step + within)) / STEPS;
    return [this.rx * reach * Math.sin(angle), -this.ry * reach * Math.cos(angle)];
  }

  outward(turn) {
    const [x, y] = this.point(turn, 1);
    const angle = Math.atan2(y / this.ry ** 2, x / this.rx ** 2);
    return [Math.cos(angle), Math.sin(angle)];
  }

  curve(from, to) {
    const [start, end] = [this.point(from.turn, from.reach), this.point(to.turn, to.reach)];
    if (from.reach === 0) return `M${start}L${end}`;
    const middle = (from.reach + to.reach) / 2;
    return `M${start}C${this.point(from.turn, middle)} ${this.point(to.turn, middle)} ${end}`;
  }
}
