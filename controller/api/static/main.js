// The page's state, what the user can do to it, and the polling that keeps it current.

import { get, post } from "./api.js";
import { Chart } from "./chart.js";
import { byId, html, patch } from "./dom.js";
import { drawPanels, progress } from "./panels.js";
import { isOver, placeKey, placeName } from "./words.js";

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
  preview: null, // if it is one: the `verb` and the `place` that confirming would order, and what it was made for
  reading: false, // the user has opened that update or looked into it, so a newer one must not replace it
  trouble: "", // why the page is out of date
  focus: {}, // one `step` or one `move` of the job
};

const act = {
  select(place) {
    if (state.preview || (state.job && isOver(state.job))) show(null);
    state.place = place;
    refresh();
  },
  choose(flow) {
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
  preview: (verb) => order({ verb, place: state.place }, true),
  confirm: () => order(state.preview, false),
};

const chart = new Chart(act.select);

function show(job, { preview = null, reading = false } = {}) {
  Object.assign(state, { job, preview, reading, focus: {} });
  draw();
}

function draw() {
  if (!state.network) return;
  const { job, focus, network } = state;
  const { plan, landed } = progress(job);
  const moves = (job?.state !== "refused" && job?.details.moves) || [];
  const move = moves.find(({ flow }) => flow === focus.move);
  const chosen = network.flow?.id === state.flow ? network.flow : null;
  const writes = plan[focus.step ?? (job?.state === "running" ? landed : -1)] ?? [];
  chart.setMarks({
    selected: state.place,
    old: (move ? [move] : moves).map((one) => one.old),
    fresh: (move ? [move] : moves).map((one) => one.new),
    route: move?.new ?? chosen?.path ?? [],
    reached: move?.new ?? chosen?.reached ?? [],
    written: writes.map((write) => write.switch ?? moves.find(({ flow }) => flow === write.flow)?.old[0]),
  });
  drawPanels(state, act);
}

async function order({ verb, place }, dryRun) {
  const pending = { what: `${verb} ${placeName(place)}`, state: "queued", step: 0, steps: 0, details: {} };
  const preview = dryRun ? { verb, place } : null;
  show(pending, { preview, reading: true });
  let job;
  try {
    const basis = dryRun && fingerprint(await get(statePath(place)));
    job = await post(`/v1/${verb}`, { switches: place, dry_run: dryRun });
    // A preview is not in the history, so polling would not find it.
    while (dryRun && !isOver(job) && state.job === pending) job = await get(`${jobPath(job)}?wait=10`);
    if (preview) preview.basis = basis;
  } catch (error) {
    job = { ...pending, state: "failed", message: error.message };
  }
  if (state.job === pending) show(job, { preview, reading: true });
  refresh();
}

// All that a plan for the selected place rests on, but for the rates, which never stand still.
function fingerprint({ switches, links, crossing, updates }) {
  const places = [...switches, ...links].map((item) => [item.name, item.a, item.b, item.state, item.drained]);
  return JSON.stringify([places, crossing, updates.findLast((job) => job.flows)?.id]);
}

function statePath(place) {
  const query = new URLSearchParams([["find", state.find], ["flow", state.flow], ...place.map((at) => ["at", at])]);
  return `/map/state?${query}`;
}

const jobPath = (job) => `/v1/updates/${encodeURIComponent(job.id)}`;

let drawnShape = null;
let lastCost = 0;
let seen = null; // the updates that had started at the last look

async function look() {
  const [preview, basis] = [state.preview, state.preview?.basis]; // a look that began before a preview cannot judge it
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
  const busy = state.job && (state.preview || reading || !isOver(state.job));
  if (unseen && !busy && unseen.id !== state.job?.id) Object.assign(state, { job: unseen, focus: {} });

  const job = state.job;
  if (!job?.id || state.preview) return;
  const summary = updates.find((other) => identity(other) === identity(job));
  if (job.complete && isOver(job) && !summary) return;
  // A plan can be large, so it is fetched again only when it may have changed.
  const same = job.complete && summary?.state === job.state && summary.steps === job.steps;
  const lost = (error) => ({ ...job, state: isOver(job) ? job.state : "unknown", message: error.message });
  const fresh = same ? { ...summary, details: { ...job.details, ...summary.details } } : await get(jobPath(job)).catch(lost);
  if (state.job === job) state.job = { ...fresh, complete: true };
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
byId("zoom-in").onclick = () => chart.camera.zoomBy(1.6);
byId("zoom-out").onclick = () => chart.camera.zoomBy(1 / 1.6);
byId("zoom-fit").onclick = () => chart.camera.fit();
document.addEventListener(
  "keydown",
  ({ key, target }) => key === "Escape" && !target.matches("input") && act.select([]),
);
document.addEventListener("visibilitychange", poll);
poll();
