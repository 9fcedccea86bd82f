// Turns an answer into a tree, and gives each node a share of a full turn. No DOM here.

export const MAX_NODES = 1500;

/**
 * A node is a neighbor of one center in one hop, so parallel edges share a node, and a vertex that two
 * centers reached has two. Gives the nodes, parents first, and whether MAX_NODES left some out.
 */
export function buildTree(answer) {
  const makeNode = (type, row, hop, parent) => {
    const id = answer.vertices[type].id[row];
    const [key, depth] = [JSON.stringify([hop, parent?.id, id]), parent ? parent.depth + 1 : 0];
    return { key, type, row, id, hop, parent, depth, edges: [], children: [] };
  };
  const seed = makeNode(answer.seed_type, answer.seed_index[0], null, null);
  const nodes = new Map([[seed.key, seed]]);
  const reached = new Map([[null, new Map([[seed.row, seed]])]]);
  let cut = false;
  answer.hops.forEach((hop, index) => {
    const centers = reached.get(hop.parent);
    const neighbors = new Map();
    reached.set(index, neighbors);
    hop.center.forEach((center, edge) => {
      if (!centers.has(center)) return;
      const node = makeNode(hop.neighbor_type, hop.neighbor[edge], index, centers.get(center));
      if (!nodes.has(node.key) && nodes.size < MAX_NODES) {
        nodes.set(node.key, node);
        node.parent.children.push(node);
        if (!neighbors.has(node.row)) neighbors.set(node.row, node);
      }
      if (nodes.has(node.key)) nodes.get(node.key).edges.push(edge);
      else cut = true;
    });
  });
  return { nodes, cut };
}

/** Sets each node's `turn` (0 to 1) and `share`. Nodes keep their earlier seats, and newcomers take freed ones. */
export function arrange(nodes, earlier) {
  // All nodes of a hop are equally wide, so that swapping one for another moves no third.
  const widths = new Map();
  const deepest = Math.max(...[...nodes.values()].map((node) => node.depth));
  const widthBelow = (node) => node.children.reduce((sum, child) => sum + widths.get(child.hop), 0);
  for (const node of [...nodes.values()].reverse()) {
    const gap = node.children.length ? 0.7 : 0;
    const least = node.depth < deepest ? (3 * deepest) / Math.max(1, node.depth) : 1; // inner orbits are shorter
    widths.set(node.hop, Math.max(widths.get(node.hop) ?? least, widthBelow(node) + gap));
  }
  for (const node of nodes.values()) {
    if (!node.parent) Object.assign(node, { turn: 0.5, share: 1 });
    node.children = seated(node.children, earlier.get(node.key)?.children ?? []);
    const unit = node.share / (node.parent ? widths.get(node.hop) : widthBelow(node));
    let start = node.turn - (unit * widthBelow(node)) / 2;
    for (const child of node.children) {
      child.share = unit * widths.get(child.hop);
      child.turn = start + child.share / 2;
      start += child.share;
    }
  }
}

function seated(children, earlier) {
  const byKey = new Map(children.map((child) => [child.key, child]));
  const known = new Set(earlier.map((child) => child.key));
  const newcomers = children.filter((child) => !known.has(child.key));
  const takeNewcomer = (hop) => {
    const index = newcomers.findIndex((child) => child.hop === hop);
    return index < 0 ? [] : newcomers.splice(index, 1);
  };
  const kept = earlier.flatMap((child) => byKey.get(child.key) ?? takeNewcomer(child.hop));
  return [...kept, ...newcomers].sort((a, b) => a.hop - b.hop);
}

/** Where each arrow key leads from a node. */
export function treeTargets(node) {
  const siblings = node.parent?.children ?? [node];
  const sibling = (step) => siblings.at((siblings.indexOf(node) + step) % siblings.length);
  const [child] = node.children;
  return { ArrowDown: node.parent ? sibling(1) : child, ArrowUp: sibling(-1), ArrowRight: child, ArrowLeft: node.parent };
}
