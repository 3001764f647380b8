// The pieces of which the panels are made.

import { html } from "./dom.js";

export const button = (text, onclick, kind = "") => html("button", { class: kind, onclick }, text);
export const note = (text, kind = "note") => html("p", { class: kind }, text);
export const list = (rows) => rows.length > 0 && html("div", { class: "list" }, rows);
export const badge = (text, kind = text) => html("span", { class: `badge ${kind}` }, text);
export const title = (text, ...rest) => html("div", { class: "title" }, html("h2", {}, text), rest);
export const closer = (onclick) => html("button", { class: "close", "aria-label": "Close", onclick }, "×");
// Isolated, so that a name written right to left does not turn a path round.
export const route = (path) => path.map((name, index) => [index > 0 && " → ", html("bdi", {}, name)]);

export function row(left, right, onclick, pressed = false, ...below) {
  const cells = [html("span", {}, left), html("span", { class: "figure" }, right)];
  return html("button", { class: "row", "aria-pressed": pressed, onclick }, cells, below);
}

export function facts(pairs) {
  const known = pairs.filter(([, value]) => value);
  return html(
    "dl",
    {},
    known.map(([name, value]) => [html("dt", {}, name), html("dd", {}, value)]),
  );
}
