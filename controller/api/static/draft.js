// A flow's new path, while the user draws it by clicking switches and links.

import { html } from "./dom.js";
import { button, closer, note, route, title } from "./widgets.js";
import { flowName, placeKey, via } from "./words.js";

// The way from the flow's first switch past each of the draft's `stops` to its last, or null if none is found.
export function draftWay({ flow, stops }, { switches, links }) {
  const [first, last] = [flow.path[0], flow.path.at(-1)];
  const open = (item) => item.state === "up" && !item.drained;
  const closed = switches.filter((item) => !open(item) && item.name !== last).map(({ name }) => name);
  const neighbours = new Map(switches.map(({ name }) => [name, []]));
  for (const { a, b } of links.filter(open)) [neighbours.get(a).push(b), neighbours.get(b).push(a)];
  const linkAt = (place) => links.find((link) => placeKey(link.place) === placeKey(place));
  const endsOf = (place) => (linkAt(place) ? [linkAt(place).a, linkAt(place).b] : place);

  // Each segment is a shortest one that keeps off what comes earlier and later. A link may be crossed either way.
  function onward(path, cables, [place, ...later]) {
    if (!place) return { path, cables };
    const [link, ends] = [linkAt(place), endsOf(place)];
    if (link && !open(link)) return null;
    const found = (link ? [ends, ends.toReversed()] : [ends]).map(([near, far]) => {
      const barred = new Set([...path, far, ...later.flatMap(endsOf)].filter((name) => name !== near));
      const segment = shortest(neighbours, path.at(-1), near, new Set([...barred, ...closed]));
      if (!segment || path.includes(far) || closed.includes(far)) return null;
      const exit = link?.lanes > 1 ? [`${near}:${near === link.a ? link.a_port : link.b_port}`] : [];
      return { path: [...path, ...segment, ...(far ? [far] : [])], cables: [...cables, ...exit] };
    });
    const tried = found.filter((way) => way).sort((a, b) => a.path.length - b.path.length);
    return tried.reduce((whole, way) => whole ?? onward(way.path, way.cables, later), null);
  }
  const way = onward([first], [], [...stops, [last]]);
  return way && new Set(way.path).size === way.path.length ? way : null;
}

// The switches after `from`, up to `to`.
function shortest(neighbours, from, to, barred) {
  const ways = new Map([[from, []]]);
  for (const [at, way] of ways) {
    if (at === to) return way;
    for (const next of neighbours.get(at)) if (!ways.has(next) && !barred.has(next)) ways.set(next, [...way, next]);
  }
  return null;
}

export function draftPanel({ draft, network }, act) {
  const way = draft.stops.length > 0 && draftWay(draft, network);
  const none = "No path was found that passes these in this order, and nothing twice, down or drained.";
  return [
    title(["move ", route(flowName(draft.flow))], closer(act.dismiss)),
    note("Click the switches or links that it should pass, in their order. A second click takes one out again."),
    way && html("p", { class: "now" }, route(via(way))),
    draft.stops.length > 0 && !way && note(none, "bad"),
    html("p", {}, way && button("Preview move", () => act.previewMove(way), "primary"), button("Cancel", act.dismiss)),
  ];
}
