// The page's state, what the user can do to it, and the polling that keeps it current.

import { get, post } from "./api.js";
import { Chart } from "./chart.js";
import { byId, html, patch } from "./dom.js";
import { draftWay } from "./draft.js";
import { drawPanels, LISTED_MOVES, movesOf, progress } from "./panels.js";
import { traceMarks } from "./trace.js";
import { flowName, isOver, legs, placeKey, placeName, via } from "./words.js";

const PAUSE_MS = { usual: 1000, updating: 200, unanswered: 3000, typing: 250 };
const REST = { usual: 50, updating: 10 }; // between two looks, this many times what one cost the controller
const STALE_MS = 2500; // without an answer, until the page stops passing for live
const KEPT_EVENTS = 50;

const state = {
  network: null,
  events: [],
  place: [], // the selected switch, or the two ends of the selected link
  flow: "", // the chosen flow's id
  find: "",
  job: null, // the update or preview on show
  preview: null, // if it is one: the `verb` and the `body` that confirming would order, and what it was made for
  reading: false, // the user has opened that update or looked into it, so a newer one must not replace it
  trouble: "", // why the page is out of date
  focus: {}, // one `step` or one `move` of the job
  draft: null, // a `flow` for which the user is drawing a new path, and the `stops` that it should pass
  trace: null, // its `order`, and what was `found`
  showHosts: false,
};

const act = {
  select(place) {
    if (state.draft) return toggleStop(place);
    if (state.preview || (state.job && isOver(state.job))) show(null);
    state.place = place;
    refresh();
  },
  selectHost(at, name = "") {
    if (state.draft) return;
    state.find = byId("find-flow").value = name;
    act.select([at]);
  },
  choose(flow) {
    state.draft = state.trace = null;
    state.flow = state.flow === flow.id ? "" : flow.id;
    state.network.flow = flow;
    if (state.focus.move) state.focus = {};
    refresh();
  },
  focus(focus) {
    state.focus = JSON.stringify(focus) === JSON.stringify(state.focus) ? {} : focus;
    state.reading = true;
    if (focus.move) state.flow = "";
    draw();
  },
  open(job) {
    show(job, { reading: true });
    refresh();
  },
  dismiss: () => show(null),
  preview: (verb, switches) => order({ verb, name: placeName(state.place), body: { switches } }, true),
  previewAgain: () => order(state.preview, true),
  confirm: () => order(state.preview, false),
  draft(flow) {
    show(null, { draft: { flow, stops: [] } });
    byId("update").scrollIntoView({ block: "nearest" });
  },
  previewMove(way) {
    const { src, dst, match } = state.draft.flow;
    order({ verb: "move", name: flowName(state.draft.flow).join(">"), body: { src, dst, match, via: via(way) } }, true);
  },
  trace,
  traceAll() {
    state.trace.all = !state.trace.all;
    draw();
  },
  untrace() {
    state.trace = null;
    draw();
  },
};

const chart = new Chart(act.select, act.selectHost);

// An update, a draft and a trace all draw paths, so each takes the place of the others.
function show(job, { preview = null, reading = false, draft = null, trace = null } = {}) {
  Object.assign(state, {
    job,
    preview,
    reading,
    draft,
    trace: job || draft ? null : (trace ?? state.trace),
    focus: {},
  });
  draw();
}

function toggleStop(place) {
  const { stops, flow } = state.draft;
  const others = stops.filter((stop) => placeKey(stop) !== placeKey(place));
  const isEnd = place.length === 1 && [flow.path[0], flow.path.at(-1)].includes(place[0]);
  if (place.length && !isEnd) state.draft.stops = others.length < stops.length ? others : [...stops, place];
  draw();
}

async function trace(order) {
  const pending = { order, all: state.trace?.all };
  state.flow = "";
  show(null, { trace: pending });
  let outcome;
  try {
    const basis = fingerprint(await get(statePath([])), false);
    outcome = { found: await post("/v1/trace", order), basis, time: Date.now() / 1000 };
  } catch (error) {
    outcome = { error: error.message };
  }
  if (state.trace !== pending) return;
  state.trace = { ...pending, ...outcome };
  draw();
  byId("trace").scrollIntoView({ block: "nearest" });
}

function draw() {
  if (!state.network) return;
  const { job, focus, network, draft } = state;
  const { plan, landed } = progress(job);
  const way = draft?.stops.length && draftWay(draft, network);
  const moves = draft ? [{ old: draft.flow, new: way || { path: [] } }] : movesOf(job);
  const move = draft ? moves[0] : moves.find(({ flow }) => flow === focus.move);
  const chosen = network.flow?.id === state.flow ? network.flow : { path: [], reached: [] };
  const writes = plan[focus.step ?? (job?.state === "running" ? landed : -1)] ?? [];
  const traced = traceMarks(state.trace, network.switches);
  const first = (write) => moves.find(({ flow }) => flow === write.flow)?.old.path[0];
  chart.setMarks({
    selected: state.place,
    old: (move ? [move] : moves).flatMap((one) => legs(one.old)),
    fresh: (move ? [move] : moves).flatMap((one) => legs(one.new)),
    route: [...legs(move?.new ?? chosen), ...traced.legs],
    reached: [...legs(move?.new ?? { path: chosen.reached, cables: chosen.reached_cables }), ...traced.legs],
    written: draft ? draft.stops.filter((stop) => stop.length === 1).flat() : writes.map((w) => w.switch ?? first(w)),
    hosts: [...traced.hosts, ...(state.showHosts ? [...network.silent, ...network.attached] : [])],
    ends: traced.ends,
  });
  drawPanels(state, act);
}

async function order({ verb, name, body }, dryRun) {
  const pending = { what: `${verb} ${name}`, state: "queued", step: 0, steps: 0, details: {} };
  const preview = dryRun ? { verb, name, body } : null;
  show(pending, { preview, reading: true });
  let job;
  try {
    const basis = dryRun && fingerprint(await get(statePath(state.place)));
    job = await post(`/v1/${verb}`, { ...body, dry_run: dryRun });
    // A preview is not in the history, so polling would not find it.
    while (dryRun && !isOver(job) && state.job === pending) job = await get(`${jobPath(job)}?wait=10`);
    if (preview) preview.basis = basis;
  } catch (error) {
    job = { ...pending, state: "failed", message: error.message };
  }
  if (state.job === pending) show(job, { preview, reading: true });
  refresh();
}

// All that a plan rests on, but for the rates, which never stand still. A trace does not rest on the selected place.
function fingerprint({ switches, links, crossing, updates }, here = true) {
  const places = [...switches, ...links].map((item) => [item.name, item.place, item.state, item.drained]);
  return JSON.stringify([places, here && crossing, updates.findLast((job) => job.flows)?.id]);
}

function statePath(place) {
  const query = new URLSearchParams([["find", state.find], ["flow", state.flow], ...place.map((at) => ["at", at])]);
  if (state.showHosts) query.set("hosts", true);
  return `/map/state?${query}`;
}

const jobPath = (job) => `/v1/updates/${encodeURIComponent(job.id)}`;

let drawnShape = null;
let lastCost = 0;
let seen = null; // the updates that had started at the last look

async function look() {
  const [preview, basis] = [state.preview, state.preview?.basis]; // a look that began before a preview cannot judge it
  const traced = state.trace; // nor a trace
  const after = state.events.at(-1)?.id ?? 0;
  const [network, events] = await Promise.all([
    get(statePath(state.place)),
    get(`/v1/events?after=${Math.max(0, after - 1)}`),
  ]);
  const names = network.switches.map(({ name }) => name);
  const shape = JSON.stringify([names, network.links.map(({ a, b }) => placeKey([a, b])).sort()]);
  if (shape !== drawnShape) {
    chart.setLayout(await get("/map/layout"));
    patch(
      byId("switch-names"),
      names.map((value) => html("option", { value })),
    );
    drawnShape = shape;
  }
  // The last known event is asked for again. If it is gone, the controller has restarted and numbers them anew.
  const continued = events[0]?.id === after && events[0].time === state.events.at(-1).time;
  state.events = (continued ? [...state.events, ...events.slice(1)] : events).slice(-KEPT_EVENTS);
  state.network = network;
  chart.setNetwork(network);
  if (basis && preview === state.preview && basis !== fingerprint(network)) {
    const message = "The network has changed since this preview was made.";
    preview.basis = null;
    show({ what: state.job.what, state: "outdated", message, details: {} }, { preview });
  }
  if (traced?.basis && traced === state.trace && traced.basis !== fingerprint(network, false))
    state.trace = { order: traced.order, all: traced.all, outdated: true };
  if (state.draft && network.flow?.id === state.draft.flow.id) state.draft.flow = network.flow;
  await follow(network.updates);
  const updating = [...network.updates, state.job].some((job) => job && !isOver(job));
  // The lesser of two costs, since one look may have met a garbage collection.
  const cost = Math.min(lastCost, network.seconds) * 1000;
  lastCost = network.seconds;
  return updating ? Math.max(PAUSE_MS.updating, cost * REST.updating) : Math.max(PAUSE_MS.usual, cost * REST.usual);
}

// Shows each update as it starts, whoever ordered it, unless the user is reading another or waits for its end.
async function follow(updates) {
  const started = updates.filter((job) => job.state !== "queued");
  const identity = (job) => `${job.id} ${job.submitted}`;
  const unseen = started.findLast((job) => (seen ? !seen.has(identity(job)) : !isOver(job)));
  seen = new Set(started.map(identity));
  const reading = state.reading || byId("update").matches(":hover");
  const busy = state.draft || state.trace || (state.job && (state.preview || reading || !isOver(state.job)));
  if (unseen && !busy && unseen.id !== state.job?.id) Object.assign(state, { job: unseen, focus: {} });

  const job = state.job;
  if (!job?.id || state.preview) return;
  const summary = updates.find((other) => identity(other) === identity(job));
  if (job.complete && isOver(job) && !summary) return;
  // A plan can be large, so it is fetched again only when it may have changed.
  const same = job.complete && summary?.state === job.state && summary.steps === job.steps;
  const lost = (error) => ({ ...job, state: isOver(job) ? job.state : "unknown", message: error.message });
  const fresh = same
    ? { ...summary, details: { ...job.details, ...summary.details } }
    : await get(jobPath(job)).catch(lost);
  // So can a timeline. Another controller has one only once the update has ended, and an old one may have none.
  const wanted = isOver(fresh) ? !same : fresh.state === "running" && fresh.flows <= LISTED_MOVES;
  const timeline = wanted
    ? await get(`${jobPath(job)}/timeline`).catch(() => null)
    : isOver(fresh)
      ? job.timeline
      : null;
  if (state.job === job) state.job = { ...fresh, timeline, complete: true };
}

let timer = 0;
let looking = false;
let again = false;

// One look at a time, and none while the tab is hidden.
async function poll() {
  clearTimeout(timer);
  if (document.hidden) return;
  if (looking) return void (again = true);
  [looking, again] = [true, false];
  let pause = PAUSE_MS.unanswered;
  // A controller that hangs keeps its connections open, so no request fails.
  const watch = setInterval(() => byId("login").open || report("the controller does not answer"), STALE_MS);
  try {
    pause = await look();
    report("");
  } catch (error) {
    report(error.message);
  }
  clearInterval(watch);
  looking = false;
  timer = setTimeout(poll, again ? 0 : pause);
}

function report(trouble) {
  state.trouble = trouble;
  patch(byId("trouble"), trouble && `This map is out of date: ${trouble}. Trying again.`);
  byId("trouble").hidden = !trouble;
  document.body.classList.toggle("stale", Boolean(trouble));
  draw();
}

function refresh() {
  draw();
  poll();
}

byId("find-flow").oninput = ({ target }) => {
  state.find = target.value;
  clearTimeout(timer);
  timer = setTimeout(poll, PAUSE_MS.typing);
};

// A repeat goes on to the next switch that fits, or back to the only one.
function findSwitch(text) {
  const typed = text.trim().toLowerCase();
  if (!typed) return;
  const names = state.network?.switches.map(({ name }) => name) ?? [];
  const tests = [
    (name) => name === text,
    (name) => name.toLowerCase() === typed,
    (name) => name.toLowerCase().includes(typed),
  ];
  const fitting = tests.map((test) => names.filter(test)).find((found) => found.length);
  if (!fitting) return patch(byId("find-miss"), "No switch has such a name.");
  const name = fitting[(fitting.indexOf(placeName(state.place)) + 1) % fitting.length];
  act.select([name]);
  chart.reveal(name);
}

byId("find-switch").onkeydown = ({ key, target }) => {
  if (key === "Enter") findSwitch(target.value);
};
byId("find-switch").oninput = ({ target, inputType }) => {
  patch(byId("find-miss"));
  if (!inputType || inputType === "insertReplacementText") findSwitch(target.value); // picked from the list
};
byId("trace-form").onsubmit = (event) => {
  event.preventDefault();
  const [src, dst, match] = ["src", "dst", "match"].map((name) => event.target.elements[name].value.trim());
  trace({ src, dst, match: match || null });
};
byId("show-hosts").onclick = ({ target }) => {
  target.setAttribute("aria-pressed", (state.showHosts = !state.showHosts));
  refresh();
};
byId("zoom-in").onclick = () => chart.camera.zoomBy(1.6);
byId("zoom-out").onclick = () => chart.camera.zoomBy(1 / 1.6);
byId("zoom-fit").onclick = () => chart.camera.fit();
document.addEventListener(
  "keydown",
  ({ key, target }) => key === "Escape" && !target.matches("input") && (state.draft ? show(null) : act.select([])),
);
document.addEventListener("visibilitychange", poll);
poll();
