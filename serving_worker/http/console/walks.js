// Turns an answer of walks into chains of visits that start at one shared seed. No DOM here.

export const MAX_LANES = 16;
export const MAX_LANE_STEPS = 100;
export const MAX_PICKED_STEPS = 200;

/** Gives the nodes, the seed first, and the walks that are drawn: the `picked` one, or else the first few. */
export function buildWalks(answer, picked) {
  const { offsets, types, type, id, time_us } = answer;
  const seed = { key: "seed", type: types[type[0]], id: id[0], parent: null, depth: 0 };
  const nodes = new Map([[seed.key, seed]]);
  const numbers = picked ? [picked] : offsets.slice(1, MAX_LANES + 1).map((_, index) => index + 1);
  const walks = numbers.map((number) => {
    const start = offsets[number - 1];
    const walk = { number, length: offsets[number] - start - 1, visits: [] };
    for (let depth = 1; depth <= Math.min(walk.length, picked ? MAX_PICKED_STEPS : MAX_LANE_STEPS); depth++) {
      const at = start + depth;
      const visit = { type: types[type[at]], id: id[at], timeUs: time_us[at], parent: walk.visits.at(-1) ?? seed, depth, walk };
      visit.key = JSON.stringify([number, depth, visit.type, visit.id]);
      walk.visits.push(visit);
      nodes.set(visit.key, visit);
    }
    return walk;
  });
  return { nodes, walks };
}

export const isSameVertex = (a, b) => a.type === b.type && a.id === b.id;
