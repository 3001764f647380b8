// A packet's trace: what the chart draws of it, and its panel.

import { html } from "./dom.js";
import { badge, button, closer, note, title } from "./widgets.js";
import { clock } from "./words.js";

// The links that the packet crossed, the hosts at its ends, and the switches at which a copy of it ended badly.
export function traceMarks(trace, switches) {
  const marks = { legs: [], hosts: [], ends: [] };
  const isHost = (name) => name && name !== "controller" && !switches.some((item) => item.name === name);
  for (const hop of trace?.found?.hops ?? []) {
    if (hop.after === null && isHost(hop.from)) {
      marks.hosts.push({ name: hop.from, switch: hop.switch, traced: true });
      marks.legs.push({ from: hop.from, to: hop.switch });
    }
    for (const { fate, to, port } of hop.out) {
      if (fate === "delivered" && isHost(to)) marks.hosts.push({ name: to, switch: hop.switch, traced: true });
      if (fate === "delivered" || fate === "forwarded")
        marks.legs.push({ from: hop.switch, to, exit: `${hop.switch}:${port}` });
      else if (fate !== "controller") marks.ends.push(hop.switch);
    }
  }
  return marks;
}

export function tracePanel({ trace }, act) {
  if (!trace) return null;
  const { found, outdated, error } = trace;
  const arrived = found?.delivered.length > 0;
  const verdict = found ? badge(arrived ? "delivered" : "not delivered", arrived ? "done" : "failed") : null;
  const heading = title(
    found?.packet ?? `trace from ${trace.order.src} to ${trace.order.dst}`,
    verdict,
    closer(act.untrace),
  );
  const again = button("Trace again", () => act.trace(trace.order));
  if (outdated) return [heading, note("The network has changed since this trace was made."), html("p", {}, again)];
  if (!found) return [heading, error ? note(error, "bad") : note("Tracing…")];
  const all = html("button", { "aria-pressed": Boolean(trace.all), onclick: act.traceAll }, "Hitless's own steps");
  return [
    heading,
    note(found.summary, arrived ? "summary" : "summary bad"),
    found.notes.map((text) => note(text)),
    html(
      "ol",
      { class: "hops" },
      found.hops.filter((hop) => !hop.repeat).map((hop) => hopItem(hop, trace.all)),
    ),
    html("p", {}, again, " ", all),
    note(`Traced at ${clock(trace.time)}, with the entries of that moment.`),
  ];
}

function hopItem(hop, all) {
  const steps = hop.steps.filter((step) => all || !step.own);
  const harmless = ["forwarded", "delivered", "controller"];
  return html(
    "li",
    {},
    html("b", {}, hop.switch),
    html("span", { class: "note" }, hop.from ? ` from ${hop.from}` : ` at port ${hop.port}`),
    steps.map(({ text, source }) => html("div", {}, text, source && html("span", { class: "note" }, ` ${source}`))),
    hop.out.map(({ fate, text }) => html("div", { class: harmless.includes(fate) ? "" : "bad" }, text)),
  );
}
