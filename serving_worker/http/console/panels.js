// Health, workers, query plans and rejected records.

import { byId, fill, html } from "./elements.js";
import { compact, counted, hopName, hopTone, moment, whole } from "./format.js";

export function showHealth(label, tone, problems = []) {
  byId("health").className = `pill ${tone}`;
  fill(byId("health"), label);
  fill(byId("problems"), ...problems.map((problem) => html("li", "", problem)));
  byId("problems").hidden = !problems.length;
}

export function showStatus(status) {
  document.title = `${status.graph} · Helios`;
  showHealth(...(status.ready ? ["Ready", "good"] : ["Not ready", "warn"]), status.problems);
  fill(byId("graph-name"), status.graph);
  const totals = [counted(status.updates.sampled, "update"), counted(status.cache.rows, "cached row")];
  fill(byId("totals"), [...totals, counted(status.partitions, "partition"), counted(status.shards, "shard")].join(" · "));
  fill(byId("rejected-count"), whole(status.updates.rejected));
  fill(byId("workers"), ...status.workers.map(workerRow));
}

function workerRow(worker) {
  const [health, tone] = !worker.alive ? ["Down", "bad"] : worker.ready ? ["Ready", "good"] : ["Catching up", "warn"];
  const work = {
    coordinator: () => "keeps the catalog",
    sampling: () => `samples ${counted(worker.partitions.length, "partition")}`,
    serving: () => `serves shard ${worker.shard}, ${counted(worker.numbers.cache_rows ?? 0, "row")}`,
    graph: () => `holds shard ${worker.shard} of ${worker.shards}, ${counted(worker.numbers.edges ?? 0, "edge")}`,
  }[worker.role];
  return html(
    "tr",
    "",
    html("td", "", html("code", "", worker.id)),
    html("td", "", html("span", `pill ${tone}`, health)),
    html("td", "", work?.() ?? ""),
    html("td", "", compact(worker.lag)),
  );
}

export function showPlans(queries) {
  fill(byId("plans"), ...(queries.length ? queries.map(plan) : [html("p", "quiet", "No query is installed.")]));
}

function plan(query) {
  const state = html("span", `pill ${query.state === "ready" ? "good" : "warn"}`, query.state);
  const texts = [query.query, ...query.hops.map((hop, index) => `hop ${index}: ${hop.query}`)];
  const hops = query.hops.map((hop, index) => {
    const start = hop.parent === null ? "the seed" : `hop ${hop.parent}`;
    const how = `${hop.strategy} ${hop.fanout}, from ${start}`;
    return html("li", "", html("span", `swatch ${hopTone(index)}`, `hop ${index}: ${hopName(hop)}`), html("span", "quiet", how));
  });
  const heading = html("details", "", html("summary", "", query.name, state), ...texts.map((text) => html("pre", "", text)));
  return html("article", "", heading, html("ol", "", ...hops, ...(query.parameters ? traversal(query) : [])));
}

function traversal({ kind, edges, parameters }) {
  const { k, alpha, epsilon, count, length, time, p, q, strategy, half_life } = parameters;
  const [what, ...how] =
    kind === "ppr"
      ? [`PageRank, best ${whole(k)}`, `alpha ${alpha}`, `epsilon ${epsilon.toExponential()}`]
      : [`${counted(count, "walk")} of up to ${counted(length, "step")}`, time, (p !== 1 || q !== 1) && `p ${p}, q ${q}`];
  const bias = half_life ? `${strategy} ${half_life}` : strategy;
  return [
    html("li", "", html("span", "", what), html("span", "quiet", [bias, ...how].filter(Boolean).join(", "))),
    ...edges.map((edge) => html("li", "", html("span", "swatch", hopName(edge)))),
  ];
}

export function showRejected({ status, body, problem }) {
  const note = (text) => fill(byId("rejected"), html("p", "quiet", text));
  if (status === 403) note("Rejected records hold raw data, so reading them needs the write token.");
  else if (problem) note(`Not available: ${problem}.`);
  else if (!body.rejected.length) note("None. A record on the updates topic that cannot be used appears here, with the reason.");
  else fill(byId("rejected"), ...body.rejected.map(rejection));
}

function rejection(record) {
  const offset = record.offset === null ? "" : ` offset ${record.offset}`;
  return html(
    "article",
    "",
    html("p", "reason", record.reason),
    html("pre", "", record.record ?? `base64: ${record.record_base64}`),
    html("p", "quiet", `${moment(record.time_us)} · ${record.topic}[${record.partition}]${offset}`),
  );
}
