// Turns a PageRank answer into ranked nodes and the pairs among them, and seats them on orbits. No DOM here.

export const MAX_RANKED = 500;
const GOLDEN_TURN = 0.381966;

/** Gives the nodes, the seed first and then by falling score, and the pairs of them that an edge joins. */
export function buildRanking(answer) {
  const byType = Object.entries(answer.vertices).map(([type, { id: ids, score }]) => [
    type,
    ids.map((id, row) => {
      const key = JSON.stringify([type, id]);
      return { key, type, row, id, score: score[row], parent: null, children: [], edges: [], steps: [], partners: new Set() };
    }),
  ]);
  const rows = new Map(byType);
  const seed = rows.get(answer.seed_type)[answer.seed_index[0]];
  const others = [...rows.values()].flat().filter((node) => node !== seed);
  const ranked = [seed, ...others.sort((a, b) => b.score - a.score).slice(0, MAX_RANKED)];
  ranked.forEach((node, rank) => (node.rank = rank));
  const pairs = [];
  answer.hops.forEach((hop, index) => {
    hop.center.forEach((row, edge) => {
      const [center, neighbor] = [rows.get(hop.center_type)[row], rows.get(hop.neighbor_type)[hop.neighbor[edge]]];
      if (center.rank === undefined || neighbor.rank === undefined) return;
      center.steps.push({ neighbor, hop: index, edge });
      if (center !== neighbor && !center.partners.has(neighbor)) pairs.push([center, neighbor]);
      center.partners.add(neighbor);
      neighbor.partners.add(center);
    });
  });
  chooseParents(ranked);
  return { nodes: new Map(ranked.map((node) => [node.key, node])), pairs, total: others.length + 1 };
}

/** A node's parent comes before it on a shortest way from the seed, and is the best ranked of those that do. */
function chooseParents(ranked) {
  const [seed] = ranked;
  seed.depth = 0;
  for (let level = [seed]; level.length; level = level.flatMap((node) => node.children).sort(byRank)) {
    for (const parent of level) {
      for (const { neighbor, hop, edge } of parent.steps) {
        if (neighbor.depth !== undefined) continue;
        Object.assign(neighbor, { parent, depth: parent.depth + 1, hop, edges: [edge] });
        parent.children.push(neighbor);
      }
    }
  }
  // Every way to these leads through a vertex that is not drawn. They hang on the seed, with no edge.
  for (const node of ranked.filter((each) => each.depth === undefined)) Object.assign(node, { parent: seed, depth: 1 });
}

const byRank = (a, b) => a.rank - b.rank;

/**
 * Sets each node's `turn` and `reach`, with the best ranks on the inner orbits, and gives the orbits' reaches.
 * A node takes the free seat nearest to its earlier one, or else to its parent's.
 */
export function seat(nodes, earlier) {
  const [seed, ...waiting] = nodes.values();
  Object.assign(seed, { turn: 0, reach: 0 });
  const count = waiting.length && Math.max(1, Math.round(Math.sqrt(waiting.length / 6)));
  const reaches = Array.from({ length: count }, (_, index) => (count > 1 ? (index + 1.5) / (count + 0.5) : 0.75));
  reaches.forEach((reach, index) => {
    const rest = reaches.slice(index).reduce((sum, each) => sum + each ** 1.3, 0); // inner dots are larger
    const members = waiting.splice(0, Math.round((waiting.length * reach ** 1.3) / rest));
    const free = members.map((_, place) => (place + (index % 2) / 2) / members.length);
    const stays = (node) => earlier.get(node.key)?.reach === reach;
    const follows = (node) => node.parent.reach > 0;
    for (const node of members.sort((a, b) => stays(b) - stays(a) || follows(b) - follows(a))) {
      const wish = earlier.get(node.key)?.turn ?? (follows(node) ? node.parent.turn : node.rank * GOLDEN_TURN);
      const gaps = free.map((turn) => turn - wish - Math.round(turn - wish));
      const nearest = gaps.reduce((best, gap, at) => (Math.abs(gap) < Math.abs(gaps[best]) ? at : best), 0);
      Object.assign(node, { turn: free.splice(nearest, 1)[0], reach, share: 1 / members.length });
    }
  });
  return reaches;
}
