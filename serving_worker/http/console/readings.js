// Turns two answers of /v1/status into rates and quantiles. A value that is not known is null.

export const MAX_GAP_MS = 5000;

/** Both are `{status, atMs}`, and `earlier` may be missing. */
export function reading(earlier, { status, atMs }) {
  const serving = (of) => of.workers.filter((worker) => worker.role === "serving" && worker.alive);
  const answering = (of) => of.workers.filter((worker) => worker.alive && "requests" in worker.numbers);
  const worst = (name) => {
    const values = serving(status).flatMap((worker) => worker.numbers[name] ?? []);
    return values.length ? Math.max(...values) : null;
  };
  const values = { atMs, updates: null, requests: null };
  for (const name of ["latency_p50_s", "latency_p99_s", "freshness_p50_s", "freshness_p99_s"]) values[name] = worst(name);
  if (!earlier || atMs - earlier.atMs > MAX_GAP_MS) return values;

  const seconds = (atMs - earlier.atMs) / 1000;
  const updates = status.updates.sampled - earlier.status.updates.sampled;
  // Worker by worker, because each one's counter starts again with its process.
  const requests = answering(status).map((worker) => {
    const before = answering(earlier.status).find((other) => other.id === worker.id && other.pid === worker.pid);
    return Math.max(0, worker.numbers.requests - before?.numbers.requests) || 0;
  });
  // A coordinator that has just started reports no totals until its first survey.
  const surveyed = earlier.status.stale_s !== null || earlier.status.updates.sampled > 0;
  values.updates = updates >= 0 && surveyed ? updates / seconds : null;
  values.requests = requests.reduce((sum, count) => sum + count, 0) / seconds;
  return values;
}
