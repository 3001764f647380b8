// One flow's row of an update's timeline.

import { html, svg } from "./dom.js";
import { count, ms, via } from "./words.js";

// From one time of a turn to the next.
const PHASES = [
  ["waiting", "began", "ready"],
  ["staging", "ready", "turned"],
  ["turning", "turned", "ended"],
];

export function bar({ turns }, { planned, seconds }) {
  const percent = (time) => `${((100 * time) / (seconds || 1)).toFixed(2)}%`;
  const spans = turns.flatMap((turn) =>
    PHASES.filter(([, from]) => turn[from] !== null).map(([phase, from, to]) => {
      const kind = turn.fault && turn[to] === turn.ended ? "down" : phase;
      const width = percent((turn[to] ?? turn.ended ?? seconds) - turn[from]);
      return svg("rect", { class: kind, x: percent(turn[from]), width, height: "100%" });
    }),
  );
  const planning = svg("rect", { class: "planning", width: percent(planned ?? 0), height: "100%" });
  return svg("svg", { class: "bar", "aria-hidden": true }, planning, ...spans);
}

export function axis({ seconds, notes }) {
  const key = (phase) => html("span", {}, html("i", { class: phase }), phase);
  return [
    notes.map((text) => html("p", { class: "note" }, `The timeline is incomplete: ${text}.`)),
    html("p", { class: "keys" }, ["planning", ...PHASES.map(([phase]) => phase)].map(key)),
    html("p", { class: "axis" }, html("span", {}, "0"), html("span", {}, ms(seconds))),
  ];
}

// What cannot be read off the bar. A flow that is not chosen says only what went wrong.
export function story({ turns }, complete, chosen) {
  if (!turns.length) return html("small", { class: "note" }, complete ? "Not turned." : "No turn was recorded.");
  return turns
    .filter((turn) => chosen || turn.fault || turn.back)
    .map((turn) => {
      const times = ["staged", "turned", "released"].filter((name) => chosen && turn[name] !== null);
      const parts = [
        chosen && turn.waited_for.length > 0 && `waited for ${turn.waited_for.join(", ")}`,
        ...times.map((name) => `${name} at ${ms(turn[name])}`),
        chosen && turn.held > 0 && `${count(turn.held, "packet")} held`,
        turn.fault,
      ].filter((part) => part);
      const does = turn.does.replace("move", () => (turn.turned === null ? "move" : `move to ${via(turn)}`));
      const text = `${turn.back ? "undo: " : ""}${does}${parts.length ? ": " : ""}${parts.join("; ")}`;
      return html("small", { class: turn.fault ? "turn bad" : "turn" }, text);
    });
}
