// The page's state, what the user can do to it, and the polling that keeps it current.

import { get, post } from "./api.js";
import { Chart } from "./chart.js";
import { byId, html, patch } from "./dom.js";
import { drawPanels, progress } from "./panels.js";
import { isOver, placeKey, placeName } from "./words.js";

const PAUSE_MS = { usual: 1000, updating: 200, unanswered: 3000, typing: 250 };
const REST = { usual: 50, updating: 10 }; // between two looks, this many times what one cost the controller
const KEPT_EVENTS = 50;

const state = {
  network: null,
  events: [],
  place: [], // the selected switch, or the two ends of the selected link
  flow: "", // the chosen flow's id
  find: "",
  job: null, // the update or preview on show
  offer: null, // what confirming the preview would order
  focus: {}, // one `step` or one `move` of the job
};

const act = {
  select(place) {
    if (state.offer || (state.job && isOver(state.job))) show(null);
    state.place = place;
    refresh();
  },
  choose(flow) {
    state.flow = state.flow === flow.id ? "" : flow.id;
    state.network.flow = flow;
    refresh();
  },
  focus(focus) {
    state.focus = JSON.stringify(focus) === JSON.stringify(state.focus) ? {} : focus;
    draw();
  },
  open(job) {
    show(job);
    refresh();
  },
  dismiss: () => show(null),
  preview: (verb) => order({ verb, place: state.place }, true),
  confirm: () => order(state.offer, false),
};

const chart = new Chart(act.select);

function show(job, offer = null) {
  Object.assign(state, { job, offer, focus: {} });
  draw();
}

function draw() {
  if (!state.network) return;
  const { job, focus, network } = state;
  const { plan, landed } = progress(job);
  const moves = (job?.state !== "refused" && job?.details.moves) || [];
  const move = moves.find(({ flow }) => flow === focus.move);
  const writes = plan[focus.step ?? (job?.state === "running" ? landed : -1)] ?? [];
  chart.setMarks({
    selected: state.place,
    old: (move ? [move] : moves).map((one) => one.old),
    fresh: (move ? [move] : moves).map((one) => one.new),
    route: move?.new ?? (network.flow?.id === state.flow ? network.flow.path : []),
    written: writes.map((write) => write.switch ?? moves.find(({ flow }) => flow === write.flow)?.old[0]),
  });
  drawPanels(state, act);
}

async function order(offer, dryRun) {
  const what = `${offer.verb} ${placeName(offer.place)}`;
  const pending = { what, state: "queued", step: 0, steps: 0, details: {} };
  show(pending, offer);
  let job;
  try {
    job = await post(`/v1/${offer.verb}`, { switches: offer.place, dry_run: dryRun });
    // A preview is not in the history, so polling would not find it.
    while (dryRun && !isOver(job) && state.job === pending) job = await get(`${jobPath(job)}?wait=10`);
  } catch (error) {
    job = { ...pending, state: "failed", message: error.message };
  }
  if (state.job === pending) show(job, job.state === "planned" ? offer : null);
  if (!dryRun) refresh();
}

const jobPath = (job) => `/v1/updates/${encodeURIComponent(job.id)}`;

let drawnShape = null;
let lastCost = 0;
let newest = null; // when the latest update that the page has seen was submitted

async function look() {
  const query = new URLSearchParams([
    ["find", state.find],
    ["flow", state.flow],
    ...state.place.map((at) => ["at", at]),
  ]);
  const after = state.events.at(-1)?.id ?? 0;
  const [network, events] = await Promise.all([
    get(`/map/state?${query}`),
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
  await follow(network.updates);
  draw();
  const updating = [...network.updates, state.job].some((job) => job && !isOver(job));
  // The lesser of two costs, since one look may have met a garbage collection.
  const cost = Math.min(lastCost, network.seconds) * 1000;
  lastCost = network.seconds;
  return updating ? Math.max(PAUSE_MS.updating, cost * REST.updating) : Math.max(PAUSE_MS.usual, cost * REST.usual);
}

// Shows each update as it starts, whoever ordered it, unless the user is at a preview or waits for their own.
async function follow(updates) {
  const latest = updates.findLast((job) => job.state !== "queued");
  const unseen = latest && (newest === null ? !isOver(latest) : latest.submitted > newest);
  newest = Math.max(newest ?? 0, latest?.submitted ?? 0);
  const busy = state.offer || (state.job && !isOver(state.job));
  if (unseen && !busy && latest.id !== state.job?.id) Object.assign(state, { job: latest, focus: {} });

  const job = state.job;
  if (!job?.id || state.offer || (job.complete && isOver(job))) return;
  const summary = updates.find(({ id }) => id === job.id);
  // A plan can be large, so it is fetched again only when it may have changed.
  const same = job.complete && summary?.state === job.state && summary.steps === job.steps;
  const lost = (error) => ({ ...job, state: isOver(job) ? job.state : "unknown", message: error.message });
  const fresh = same ? { ...summary, details: job.details } : await get(jobPath(job)).catch(lost);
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
  let [pause, trouble] = [PAUSE_MS.unanswered, ""];
  try {
    pause = await look();
  } catch (error) {
    trouble = `This map is out of date: ${error.message}. Trying again.`;
  }
  patch(byId("trouble"), trouble);
  byId("trouble").hidden = !trouble;
  looking = false;
  timer = setTimeout(poll, again ? 0 : pause);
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
byId("find-switch").oninput = ({ target }) => target.setCustomValidity("");
byId("find-switch").onchange = ({ target }) => {
  if (!target.value) return;
  const names = state.network?.switches.map(({ name }) => name) ?? [];
  const typed = target.value.trim().toLowerCase();
  const tests = [
    (name) => name === target.value,
    (name) => name.toLowerCase() === typed,
    (name) => name.toLowerCase().includes(typed),
  ];
  const name = tests.map((test) => names.find(test)).find((found) => found);
  target.setCustomValidity(name ? "" : "No switch has such a name.");
  if (!target.reportValidity()) return;
  act.select([name]);
  chart.reveal(name);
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
