// Polls the server, and wires up the controls. The chosen query, seed and walk live in the URL's fragment.

import { get, setToken, token } from "./api.js";
import { byId, fill } from "./elements.js";
import { Explorer } from "./explorer.js";
import { Outputs } from "./outputs.js";
import { showHealth, showPlans, showRejected, showStatus } from "./panels.js";
import { Plots } from "./plots.js";
import { reading } from "./readings.js";

const POLL_MS = 1000;
const LINGER_MS = 120; // so that a pointer that crosses the drawing does not ask about every dot on its way
const explorer = new Explorer(chooseWalk, select);
const outputs = new Outputs();
const selection = { vertex: null, timer: null };
const plots = new Plots();
const state = { paused: false, locked: false, queries: null, lastStatus: null, rejectedCount: null, suggestion: null };

/** Repeats `refresh` a while after each answer. The function it gives refreshes now, and outdates a call in flight. */
function poll(refresh) {
  let timer;
  let newest = 0;
  const later = () => (timer = setTimeout(state.paused || state.locked || document.hidden ? later : now, POLL_MS));
  async function now() {
    const own = ++newest;
    clearTimeout(timer);
    try {
      await refresh(() => own !== newest);
    } finally {
      if (own === newest) later();
    }
  }
  later();
  return now;
}

const refreshStatus = poll(async (isOutdated) => {
  const { status, body, problem } = await get("v1/status");
  if (isOutdated()) return;
  document.body.classList.toggle("unreachable", Boolean(problem));
  if (status === 401) return askForToken();
  if (problem) return showHealth("Unreachable", "bad", [`No status: ${problem}. Trying again.`]);
  const current = { status: body, atMs: performance.now() };
  showStatus(body);
  plots.add(reading(state.lastStatus, current));
  state.lastStatus = current;
});

const refreshRejected = poll(async (isOutdated) => {
  const count = state.lastStatus?.status.updates.rejected ?? -1;
  if (count === state.rejectedCount) return;
  const answer = await get("v1/rejected");
  if (isOutdated() || answer.status === 401) return;
  showRejected(answer);
  if (answer.body || answer.status === 403) state.rejectedCount = count;
});

const refreshSample = poll(async (isOutdated) => {
  const queries = (await get("v1/queries")).body?.queries;
  if (isOutdated() || !queries) return;
  if (JSON.stringify(queries) !== JSON.stringify(state.queries)) showQueries(queries);
  const { name, seed: typed } = chosen();
  const query = queries.find((each) => each.name === name);
  if (!queries.length) return explorer.say("Install a query with `helios query install` to draw its samples.");
  if (!query) return explorer.say(`No query is named ${name}.`);
  const seed = typed || (await suggestedSeed(query));
  if (isOutdated()) return;
  byId("seed").placeholder = typed ? "" : seed;
  if (!seed) return explorer.say(whyNoSeed(query));
  const { body, problem } = await answerTo(query, seed);
  if (isOutdated()) return;
  if (problem) return explorer.say(problem);
  explorer.show(body, query, chosen().walk);
  const isEmpty = body.offsets ? body.id.length < body.offsets.length : body.hops.every((hop) => !hop.center.length);
  if (isEmpty) state.suggestion = null;
});

const refreshOutputs = poll(async (isOutdated) => {
  const { vertex } = selection;
  if (!vertex) return;
  const isStale = () => isOutdated() || vertex !== selection.vertex;
  const listing = await get("v1/models");
  if (isStale()) return;
  if (listing.problem) return outputs.say(`No outputs: ${listing.problem}.`);
  const models = listing.body.models.filter((model) => model.kind === "embeddings");
  if (!models.length) return outputs.follow(null);
  const query = new URLSearchParams({ id: vertex.id, vertex: vertex.type });
  const lookUp = async (model) => ({ model, ...(await get(`v1/models/${encodeURIComponent(model.name)}/embeddings?${query}`)) });
  // If no graph worker can say which types a model has, its lookup gives the reason.
  const mayHaveType = (model) => !model.outputs || Object.hasOwn(model.outputs, vertex.type);
  const readings = await Promise.all(models.filter(mayHaveType).map(lookUp));
  if (isStale()) return;
  outputs.show(readings, `No model has outputs for the type ${vertex.type}.`);
});

function select(vertex) {
  if (JSON.stringify(vertex) === JSON.stringify(selection.vertex)) return;
  clearTimeout(selection.timer);
  Object.assign(selection, { vertex, timer: setTimeout(refreshOutputs, LINGER_MS) });
  outputs.follow(vertex);
}

async function answerTo(query, seed) {
  const ask = (route) => get(`v1/queries/${encodeURIComponent(query.name)}/${route}?${new URLSearchParams({ seed, ids: "string" })}`);
  const [route, other] = query.kind === "walks" ? ["walks", "sample"] : ["sample", "walks"];
  const answer = await ask(route);
  if (answer.status !== 400) return answer;
  // While a query is being replaced, the form that answers may not be of the kind that was listed.
  const second = await ask(other);
  return second.body ? second : answer;
}

function whyNoSeed(query) {
  const trouble = query.kind !== "sample" && state.lastStatus?.status.problems.find((each) => each.includes("no graph worker"));
  return trouble || `No ${query.seed_type} with neighbors was found yet. Load some edges, or type a seed's ID.`;
}

/** Empty if there is none. It stays the same until the query changes or a sample comes back empty. */
async function suggestedSeed(query) {
  // While a query is being rebuilt its old form answers, whose seeds may be of another type.
  const subject = JSON.stringify([query.name, query.query, query.state]);
  if (state.suggestion?.subject === subject) return state.suggestion.seed;
  const seed = (await get(`internal/seed?${new URLSearchParams({ query: query.name })}`)).body?.seed ?? "";
  if (seed) state.suggestion = { subject, seed };
  return seed;
}

function chosen() {
  const fragment = new URLSearchParams(location.hash.slice(1));
  const [seed, walk] = ["seed", "walk"].map((part) => fragment.get(part) ?? "");
  return { name: fragment.get("query") || state.queries?.[0]?.name, seed, walk };
}

function showQueries(queries) {
  state.queries = queries;
  showPlans(queries);
  byId("query").replaceChildren(...queries.map((query) => new Option(query.name)));
  byId("query").value = chosen().name;
}

function followFragment() {
  byId("query").value = chosen().name;
  byId("seed").value = chosen().seed;
  byId("seed").placeholder = "";
  refreshSample();
}

function choose(event) {
  event.preventDefault();
  const suggested = event.type === "submit" ? byId("seed").placeholder : "";
  location.hash = new URLSearchParams({ query: byId("query").value, seed: byId("seed").value || suggested });
}

/** Keeps the suggested seed too, since a walk's number means nothing without it. */
function chooseWalk(walk) {
  const { name, seed: typed } = chosen();
  const seed = typed || byId("seed").placeholder;
  history.pushState(null, "", `#${new URLSearchParams({ query: name, seed, ...(walk && { walk }) })}`);
  byId("seed").value = seed;
  explorer.pick(walk);
}

function askForToken() {
  state.locked = true;
  showHealth("Locked", "warn");
  explorer.say("Enter a token to see this graph.");
  openTokenForm(true, token() ? "The server refused that token." : "This server needs a token.");
}

function openTokenForm(open, note = "Kept for this tab only. An empty token forgets it.") {
  byId("token-form").hidden = !open;
  byId("token-toggle").setAttribute("aria-expanded", open);
  fill(byId("token-note"), note);
  byId(open ? "token" : "token-toggle").focus();
}

function useToken(event) {
  event.preventDefault();
  setToken(byId("token").value);
  // Reloading also clears what the earlier token was allowed to see.
  location.reload();
}

function switchTheme() {
  const preferred = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const theme = (document.documentElement.dataset.theme ?? preferred) === "dark" ? "light" : "dark";
  document.documentElement.dataset.theme = theme;
  if (theme === preferred) localStorage.removeItem("helios-theme");
  else localStorage.setItem("helios-theme", theme);
}

function switchPause() {
  state.paused = !state.paused;
  fill(byId("pause"), state.paused ? "Resume" : "Pause");
  byId("pause").classList.toggle("primary", state.paused);
}

if (localStorage.getItem("helios-theme")) document.documentElement.dataset.theme = localStorage.getItem("helios-theme");
byId("theme").addEventListener("click", switchTheme);
byId("pause").addEventListener("click", switchPause);
byId("token-toggle").addEventListener("click", () => openTokenForm(byId("token-form").hidden));
byId("token-form").addEventListener("submit", useToken);
byId("choice").addEventListener("submit", choose);
byId("query").addEventListener("change", choose);
addEventListener("hashchange", followFragment);
followFragment();
refreshStatus().then(refreshRejected);
