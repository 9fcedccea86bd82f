// Where a vertex's ID goes, and how much of it fits.

import { shortenedId } from "./format.js";

export const CHARACTER_PX = 6.6;

export function fitsInside(node, radius) {
  return node.id.length * CHARACTER_PX * (node.parent ? 1 : 1.3) + 5 <= 2 * radius && radius >= 10;
}

/** The text for `room` pixels, which is empty in a crowd, and its place on the given side of the dot. */
export function label(node, radius, room, [across, down]) {
  const fitting = Math.min(node.parent ? 10 : 24, Math.floor((room - 4) / CHARACTER_PX));
  const text = fitting >= Math.min(node.id.length, 4) && room > 18 ? shortenedId(node.id, fitting) : "";
  return { text, x: across * (radius + 6 + (text.length * CHARACTER_PX) / 2), y: down * (radius + 11) };
}
