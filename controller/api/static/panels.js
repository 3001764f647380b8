// The text around the chart, drawn from the page's state. `act` has what a click can do.

import { byId, html, patch } from "./dom.js";
import { draftPanel } from "./draft.js";
import { axis, bar, story } from "./timeline.js";
import { tracePanel } from "./trace.js";
import { badge, button, closer, facts, list, note, route, row, title } from "./widgets.js";
import { clock, condition, count, domainClasses, flowName, isOver, jobName, load, loss } from "./words.js";
import { placeKey, placeName, rate, via } from "./words.js";

export const LISTED_MOVES = 100;
const LISTED_TROUBLES = 20;

export function drawPanels(state, act) {
  patch(byId("counts"), !state.trouble && counts(state.network));
  patch(byId("legend"), legend(state));
  patch(byId("place"), placePanel(state, act));
  patch(byId("update"), state.draft ? draftPanel(state, act) : state.job && updatePanel(state, act));
  patch(byId("trace"), tracePanel(state, act));
  patch(byId("flows-title"), state.place.length ? "Flows here" : "Flows");
  patch(byId("flows"), flowsPanel(state, act));
  patch(byId("chosen"), chosenPanel(state, act));
  patch(byId("flow-actions"), flowActions(state, act));
  patch(byId("updates"), updatesPanel(state, act));
  patch(byId("events"), eventsPanel(state));
}

// Whether the last answer was about the place that is now selected.
const isCurrent = ({ network, place }) => placeKey(network.at) === placeKey(place);

function counts({ switches, links, silent, counts }) {
  const tally = (items, one, many) => {
    const up = items.filter((item) => item.state === "up").length;
    const text = count(items.length, one, many);
    return up === items.length ? html("span", {}, text) : html("span", { class: "bad" }, `${up} of ${text} up`);
  };
  const hosts = count(counts.hosts, "host");
  return [
    tally(switches, "switch", "switches"),
    tally(links, "link"),
    silent.length
      ? html("span", { class: "bad" }, `${counts.hosts - silent.length} of ${hosts} answer`)
      : html("span", {}, hosts),
    html("span", {}, count(counts.flows, "flow")),
  ];
}

function legend({ network, job, draft }) {
  const key = (kind, text) => html("span", {}, html("i", { class: kind }), text);
  const loads = { idle: "idle", used: "in use", busy: "60% full", full: "90% full", drained: "drained", down: "down" };
  return [
    Object.entries(loads).map(([kind, text]) => key(kind, text)),
    (draft || movesOf(job).length > 0) && [key("band old", "old paths"), key("band fresh", "new paths")],
    [...domainClasses(network.switches)].map(([name, kind]) => key(`dot ${kind}`, name)),
  ];
}

function placePanel(state, act) {
  const { network, place, preview, job } = state;
  const close = closer(() => act.select([]));
  if (state.trouble)
    return [place.length > 0 && title(placeName(place), close), note("Nothing is known until the controller answers.")];
  const item =
    place.length === 1
      ? network.switches.find(({ name }) => name === place[0])
      : network.links.find((link) => placeKey(link.place) === placeKey(place));
  if (!item) return overview(network, act);
  const verb = item.drained ? "undrain" : "drain";
  return [
    title(placeName(place), badge(condition(item), item.drained ? "drained" : item.state), close),
    item.problem && note(item.problem, "bad"),
    place.length === 1 ? switchFacts(item, state, act) : linkFacts(item),
    !preview &&
      !state.draft &&
      (!job || isOver(job)) &&
      button(`Preview ${verb}`, () => act.preview(verb, item.drain ?? place), "primary"),
  ];
}

function overview({ switches, links, silent }, act) {
  const places = [...switches.map((item) => [item, [item.name]]), ...links.map((item) => [item, item.place])];
  const trouble = (item) => {
    if (item.state === "up" && item.problem) return "has a problem";
    return item.state !== "up" || item.drained ? condition(item) : loss(item);
  };
  const troubled = places
    .filter(([item]) => trouble(item))
    .map(([item, at]) => [placeName(at), trouble(item), at])
    .concat(silent.map((host) => [`${host.name} at ${host.switch}`, "does not answer", [host.switch]]));
  const rows = troubled.slice(0, LISTED_TROUBLES).map(([name, what, at]) => row(name, what, () => act.select(at)));
  return [
    note("Click a link or switch to inspect or drain it."),
    list(rows),
    troubled.length > rows.length && note(`and ${troubled.length - rows.length} more`),
  ];
}

function switchFacts(item, state, act) {
  const { hosts, links, silent } = state.network;
  const rows = links
    .filter(({ a, b }) => a === item.name || b === item.name)
    .map((link) => {
      const text = link.drained ? condition(link) : load(link);
      const [far, port] = link.a === item.name ? [link.b, link.a_port] : [link.a, link.b_port];
      return row(`Link to ${far}${link.lanes > 1 ? `, port ${port}` : ""}`, text, () => act.select(link.place));
    });
  const drops = Object.entries(item.drops).filter(([, packets]) => packets);
  const known = facts([
    ["Address", `${item.address}, device ${item.device_id}`],
    ["Domain", item.domain],
    ["Controller", item.controller],
    ["Hosts", isCurrent(state) && hosts.join(", ")],
    ["Dropped", drops.map(([reason, packets]) => `${packets} ${reason}`).join(", ")],
  ]);
  const troubles = silent
    .filter((host) => host.switch === item.name)
    .map(({ name, port }) => note(`${name} does not answer at port ${port}.`, "bad"));
  return [troubles, known, list(rows)];
}

function linkFacts(link) {
  if (link.state === "not found") return note("The inventory lists this link, but no probe has crossed it.");
  return facts([
    [route([link.a, link.b]), rate(link.a_to_b_mbps)],
    [route([link.b, link.a]), rate(link.b_to_a_mbps)],
    ["Capacity", link.mbps && rate(link.mbps)],
    ["Delay", `${link.delay_ms.toFixed(1)} ms`],
    ["Loss", loss(link).replace("loss", "of probes")],
    ["Bypass", link.bypass && route(via({ path: link.bypass, cables: link.bypass_cables }))],
    ["Failovers", link.failovers && String(link.failovers)],
  ]);
}

function updatePanel(state, act) {
  const { job, preview, network, trouble } = state;
  const heading = (status) => title(jobName(job), badge(status), closer(act.dismiss));
  if (trouble && (preview || !isOver(job))) return heading("unknown");
  const latest = network.updates.at(-1);
  const newer = !preview && job.id && network.updates.some(({ id }) => id === job.id) && latest.id !== job.id;
  const failed = job.state === "refused" || job.state === "failed";
  const planned = job.state === "planned";
  const [moves, { timeline }] = [movesOf(job), job];
  const lines = new Map(timeline?.flows.map((line) => [line.flow, line]));
  const rows = moves.slice(0, LISTED_MOVES).map((move) => {
    const [line, chosen] = [lines.get(move.flow), state.focus.move === move.flow];
    const below = [
      line && bar(line, timeline),
      html("small", { class: "was" }, route(via(move.old))),
      html("small", { class: "now" }, route(via(move.new))),
      line && (chosen || isOver(job)) && story(line, timeline.complete, chosen),
    ];
    return row(move.flow, line?.held ? `${line.held} held` : "", () => act.focus({ move: move.flow }), chosen, below);
  });
  return [
    heading(planned ? "preview" : job.state),
    job.message && note(job.message, failed ? "bad" : "note"),
    ["planned", "running", "done"].includes(job.state) && note(summary(job), "summary"),
    !failed &&
      job.flows > 0 &&
      html(
        "p",
        {},
        job.guarantees.map((name) => badge(name, "promise")),
      ),
    preview &&
      planned &&
      html("p", {}, button(`Confirm ${preview.verb}`, act.confirm, "primary"), button("Cancel", act.dismiss)),
    job.state === "outdated" && button("Preview again", act.previewAgain, "primary"),
    job.state !== "refused" && [steps(state, act), lines.size > 0 && axis(timeline), list(rows)],
    moves.length > rows.length && note(`and ${moves.length - rows.length} more flows`),
    newer &&
      html(
        "p",
        {},
        button(`Newer: ${jobName(latest)}`, () => act.open(latest)),
      ),
  ];
}

// Each has its `flow`, and the ways `old` and `new`. Only the controller that ran an update has its plan, and all
// have its timeline, which also lists flows that it only throttled or handed over.
export function movesOf(job) {
  if (!job || job.state === "refused") return [];
  const moves = new Map();
  for (const move of [...(job.details.moves ?? []), ...(job.timeline?.flows ?? [])]) {
    const ways = { old: { path: move.old, cables: move.old_cables }, new: { path: move.new, cables: move.new_cables } };
    if (!moves.has(move.flow)) moves.set(move.flow, { flow: move.flow, ...ways });
  }
  return [...moves.values()];
}

function summary(job) {
  if (!job.flows) return job.state === "planned" ? "No flow would move." : "No flow moved.";
  const [flows, all] = [count(job.flows, "flow"), count(job.steps, "step")];
  if (job.state === "planned") return `${flows} would move, in ${all}.`;
  if (job.state === "running") return `Moving ${flows}: ${job.step} of ${all} landed.`;
  return `${flows} moved in ${Math.round(job.seconds * 1000)} ms, in ${all}.`;
}

// The plan's steps, and how many have landed. After a failure the plan covers only the job's last steps.
export function progress(job) {
  const plan = job?.details.plan?.steps ?? [];
  const earlier = job ? Math.max(0, job.steps - plan.length) : 0;
  return { plan, earlier, landed: (job?.step ?? 0) - earlier };
}

function steps({ job, focus }, act) {
  const { plan, earlier, landed } = progress(job);
  const chips = plan.map((writes, index) => {
    const kind = index < landed ? "landed" : index === landed && job.state === "running" ? "landing" : "pending";
    const attributes = { class: `step ${kind}`, title: `${count(writes.length, "write")}, ${kind}` };
    const onclick = () => act.focus({ step: index });
    return html("button", { ...attributes, "aria-pressed": focus.step === index, onclick }, `${earlier + index + 1}`);
  });
  return (
    chips.length > 0 && [
      html("p", { class: "steps" }, "Steps", chips),
      plan[focus.step] && note(does(plan[focus.step])),
    ]
  );
}

function does(writes) {
  const kinds = [
    ["sets", "rule", writes.filter((write) => write.next)],
    ["deletes", "rule", writes.filter((write) => write.next === null)],
    ["changes", "rate limit", writes.filter((write) => "limit_mbps" in write)],
  ];
  const parts = kinds
    .filter(([, , some]) => some.length)
    .map(([verb, noun, some]) => `${verb} ${count(some.length, noun)}`);
  return `This step ${parts.join(" and ")}, on the ringed switches.`;
}

function flowRow(item, chosen, act) {
  const path = chosen && html("small", { class: "now" }, route(via(item)));
  const name = route(flowName(item));
  return row(name, item.cut ? badge("cut", "down") : rate(item.mbps), () => act.choose(item), chosen, path);
}

// The chosen flow stays on the map when it is not in the list, so it can be put away from here.
function chosenPanel(state, act) {
  const { flow, flows } = state.network;
  const apart =
    !state.trouble && isCurrent(state) && flow?.id === state.flow && !flows.some(({ id }) => id === flow.id);
  return apart && [note("Chosen, and not in this list:"), list([flowRow(flow, true, act)])];
}

function flowActions({ network: { flow }, flow: id, trouble, draft }, act) {
  if (trouble || draft || flow?.id !== id) return null;
  const { src, dst, match, path } = flow;
  const move = path.length > 1 && button("Move this flow", () => act.draft(flow), "primary");
  return html(
    "p",
    {},
    move,
    button("Trace this flow", () => act.trace({ src, dst, match })),
  );
}

function flowsPanel(state, act) {
  if (state.trouble || !isCurrent(state)) return null;
  const { flows, counts } = state.network;
  const rows = flows.map((item) => flowRow(item, item.id === state.flow, act));
  const empty = counts.flows ? "None." : "None yet. A flow appears with its first packet.";
  return [
    list(rows) || note(state.find ? "No flow matches." : empty),
    counts.matching > flows.length && note(`The busiest ${flows.length} of ${count(counts.matching, "flow")}.`),
  ];
}

function updatesPanel({ network, job, trouble }, act) {
  const rows = network.updates.map((item) =>
    row(
      [html("time", {}, clock(item.submitted)), jobName(item)],
      badge(trouble && !isOver(item) ? "unknown" : item.state),
      () => act.open(item),
      item.id === job?.id,
    ),
  );
  const older = network.older_updates && note(`The controller keeps only the last ${rows.length}.`);
  return rows.length > 0 && [title("Updates"), list(rows.reverse()), older];
}

// Unlike all else on the page, events are not shared between controllers.
function eventsPanel({ events, network }) {
  const rows = events.map(({ level, time, message }) =>
    html("p", { class: level }, html("time", {}, clock(time)), message),
  );
  const shared = network.switches.some((item) => item.controller);
  return rows.length > 0 && [title(shared ? "Events of this controller" : "Events"), list(rows.reverse())];
}
