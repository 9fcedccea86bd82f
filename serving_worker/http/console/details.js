// The card that shows a vertex's features and the edges that reached it.

import { html } from "./elements.js";
import { moment, shortened } from "./format.js";

const SHOWN_NUMBERS = 6;
const SHOWN_EDGES = 2;

export const heading = (node) => html("h3", "", `${node.type} ${shortened(node.id, 200)}`);

export function vertexParts(answer, node, firstRows = []) {
  const { features, present } = answer.vertices[node.type];
  const rows = Object.entries(features).map(([name, column]) => [
    name,
    present[name][node.row] ? featureText(column[node.row]) : "not set",
  ]);
  return [heading(node), table([...firstRows, ...rows])];
}

export function edgeParts(answer, node) {
  const [parts, hop] = [[], answer.hops[node.hop]];
  for (const edge of node.edges.slice(0, SHOWN_EDGES)) {
    const way = hop.direction === "out" ? "from" : "to";
    parts.push(
      html("p", "", `${hop.edge} ${way} ${node.parent.type} ${shortened(node.parent.id, 40)}`),
      table([
        ...(hop.id ? [["id", shortened(String(hop.id[edge]), 80)]] : []),
        ["time", moment(hop.time_us[edge])],
        ["weight", hop.weight[edge]],
        ...Object.entries(hop.features).map(([name, column]) => [
          name,
          hop.present[name][edge] ? featureText(column[edge]) : "not set",
        ]),
      ]),
    );
  }
  if (node.edges.length > SHOWN_EDGES) parts.push(html("p", "quiet", `and ${node.edges.length - SHOWN_EDGES} more`));
  return parts;
}

/** Beside its vertex, on the outer side if it fits there, and always within the stage. It may keep off the vertex's row. */
export function place(card, vertex, offTheRow) {
  const [stage, dot] = [card.parentElement, vertex.firstChild].map((each) => each.getBoundingClientRect());
  const [width, height] = [card.offsetWidth, card.offsetHeight];
  const [left, right] = [dot.left - stage.left - width - 8, dot.right - stage.left + 8];
  const sides = dot.left < stage.left + stage.width / 2 ? [left, right] : [right, left];
  const side = sides.find((x) => x >= 0 && x + width <= stage.width);
  const top = side === undefined ? dot.bottom + 8 - stage.top : Math.min(dot.top - stage.top - 8, stage.height - height);
  const offTop = dot.bottom + 8 + height <= stage.bottom ? dot.bottom + 8 - stage.top : dot.top - 8 - height - stage.top;
  card.style.left = `${side ?? (stage.width - width) / 2}px`;
  card.style.top = `${Math.max(0, offTheRow ? offTop : top)}px`;
}

function featureText(value) {
  if (!Array.isArray(value)) return String(value);
  const rest = value.length > SHOWN_NUMBERS ? `, … ${value.length} in all` : "";
  return `[${value.slice(0, SHOWN_NUMBERS).join(", ")}${rest}]`;
}

export function table(rows) {
  return html("dl", "", ...rows.flatMap(([name, value]) => [html("dt", "", name), html("dd", "", value)]));
}
