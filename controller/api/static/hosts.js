// Draws hosts, fanned out where their switch has the most room.

import { byId, classes, patch, svg } from "./dom.js";
import { curve, shift, towards, widestGap } from "./geometry.js";

const MOST_AT_A_SWITCH = 6;
const MOST_NAMED = 80;
const LETTER = 6.2;
const LONGEST = 14;

// `hosts` are those of the switches on the screen. Gives each drawn host's point, and the boxes that they cover.
export function drawHosts(hosts, at, farEnds, radius) {
  const bySwitch = new Map();
  for (const host of hosts) (bySwitch.get(host.switch) ?? bySwitch.set(host.switch, []).get(host.switch)).push(host);
  const [points, boxes, shapes, named] = [new Map(), [], [], hosts.length <= MOST_NAMED];
  for (const [name, all] of bySwitch) {
    const first = all.length > MOST_AT_A_SWITCH ? all.slice(0, MOST_AT_A_SWITCH - 1) : all;
    const shown = first === all ? all : [...first, { name: `+${all.length - first.length}`, rest: true }];
    const { middle, size } = widestGap(at.get(name), farEnds.get(name));
    const apart = Math.min(42, size / (shown.length + 1));
    const reach = radius * (shown.length > 2 ? 5.5 : 4.5);
    shown.forEach((host, index) => {
      const angle = middle + (index - (shown.length - 1) / 2) * apart;
      const point = towards(at.get(name), angle, reach);
      const letters = [...host.name];
      const text = letters.length > LONGEST ? `${letters.slice(0, LONGEST - 1).join("")}…` : host.name;
      const w = (text.length * LETTER) / 2;
      const spot = { x: towards(point, angle, w + 8).x, y: towards(point, angle, 14).y };
      const side = radius * 1.1;
      const flags = classes({ host: true, down: host.silent, rest: host.rest });
      const group = svg(
        "g",
        { class: flags, "data-switch": name, ...(host.rest ? {} : { "data-host": host.name }) },
        svg("title", {}, `${host.name} at ${name}${host.silent ? ": does not answer" : ""}`),
        svg("path", { d: curve(at.get(name), point).d }),
        svg("rect", { x: -side / 2, y: -side / 2, width: side, height: side, rx: 2, transform: shift(point) }),
      );
      if (named || host.traced) group.append(svg("text", { transform: shift(spot) }, text));
      shapes.push(group);
      if (!host.rest) points.set(host.name, point);
      boxes.push({ ...point, w: side / 2, h: side / 2 }, { ...spot, w, h: 7 });
      farEnds.get(name).push(point);
    });
  }
  patch(byId("hosts"), shapes);
  return { points, boxes };
}
