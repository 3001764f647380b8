// Draws the network. Everything is placed in screen pixels, so that zooming spreads it out but does not fatten it.

import { Camera } from "./camera.js";
import { assign, byId, classes, patch, svg } from "./dom.js";
import { curve, degrees, distance, shift, widestGap } from "./geometry.js";
import { drawHosts } from "./hosts.js";
import { carried, condition, domainClasses, load, loss, placeKey, placeName } from "./words.js";

const LABEL = { height: 14, letter: 6.8, longest: 24, mostSwitches: 80 };
const MANY_LINKS = 400; // with more, the idle ones are drawn faintly
const SETTLE_MS = 150;
const LANE = 22; // pixels between two cables that join the same switches
const HOST_BORDER = 40;
const CROSS = "M-4 -4L4 4M-4 4L4 -4";
const STUB = "M0 0H26M22 -4L30 4M22 4L30 -4"; // a host's cable, which ends in a cross
const BARS = "M-2.5 -4V4M2.5 -4V4";

export class Chart {
  #places = new Map();
  #switches = new Map();
  #links = new Map();
  #pairs = new Map(); // by two switches: the links between them
  #marks = { selected: [], old: [], fresh: [], route: [], reached: [], written: [], hosts: [], ends: [] };
  #silent = [];
  #domains = new Map();
  #targets = new WeakMap();
  #waiting = false;
  #drawn = null; // the camera's scale and origin at the last drawing
  #settling = 0;

  constructor(onSelect, onHost) {
    const onClick = (target) => {
      const host = target.closest(".host")?.dataset;
      if (host) onHost(host.switch, host.host);
      else onSelect(this.#targets.get(target.closest(".link, .switch, .label")) ?? []);
    };
    this.camera = new Camera(byId("chart"), () => this.#moved(), onClick);
  }

  setLayout(rows) {
    this.#places = new Map(rows.map(([name, x, y]) => [name, { x, y }]));
    this.camera.frame([...this.#places.values()]);
    this.#drawSoon();
  }

  setNetwork({ switches, links, silent }) {
    this.#silent = silent;
    this.#domains = domainClasses(switches);
    this.#switches = this.#keep(this.#switches, switches, (item) => [item.name], makeSwitch);
    this.#links = this.#keep(this.#links, links, (item) => item.place, makeLink);
    this.#pairs = new Map(links.map(({ a, b }) => [placeKey([a, b]), []]));
    for (const item of links) this.#pairs.get(placeKey([item.a, item.b])).push(item);
    byId("links").classList.toggle("many", links.length > MANY_LINKS);
    this.#drawSoon();
  }

  // The selected place; the legs before and after an update; those of a chosen path, and those that its packets
  // get across; the switches of a step; the hosts to show; and the switches at which a traced packet is dropped.
  setMarks(marks) {
    this.#marks = marks;
    this.camera.border = marks.hosts.length ? HOST_BORDER : 0;
    this.#drawSoon();
  }

  reveal(name) {
    this.camera.lookAt(this.#places.get(name), Math.max(1, Math.sqrt(this.#places.size) / 5));
  }

  #keep(before, items, placeOf, make) {
    const now = new Map();
    for (const item of items) {
      const place = placeOf(item);
      const shapes = before.get(placeKey(place))?.shapes ?? make(item);
      for (const shape of Object.values(shapes)) this.#targets.set(shape, place);
      now.set(placeKey(place), { item, shapes });
    }
    for (const [key, { shapes }] of before) if (!now.has(key)) Object.values(shapes).forEach((one) => one.remove());
    return now;
  }

  // A large network takes too long to draw at every move, so its picture is stretched until the camera rests.
  #moved() {
    if (this.#links.size <= MANY_LINKS || !this.#drawn) return this.#drawSoon();
    const [now, then] = [this.camera.project({ x: 0, y: 0 }), this.#drawn];
    const stretch = `${shift(now)} scale(${this.camera.scale / then.scale}) ${shift({ x: -then.x, y: -then.y })}`;
    assign(byId("drawing"), { transform: stretch });
    clearTimeout(this.#settling);
    this.#settling = setTimeout(() => this.#drawSoon(), SETTLE_MS);
  }

  #drawSoon() {
    if (this.#waiting) return;
    this.#waiting = true;
    requestAnimationFrame(() => {
      this.#waiting = false;
      this.#draw();
    });
  }

  #draw() {
    this.#drawn = { ...this.camera.project({ x: 0, y: 0 }), scale: this.camera.scale };
    byId("drawing").removeAttribute("transform");
    const at = new Map([...this.#places].map(([name, place]) => [name, this.camera.project(place)]));
    const radius = Math.max(3, Math.min(9, this.camera.scale / Math.sqrt(at.size || 1) / 10));
    byId("paths").style.setProperty("--unit", Math.max(0.55, radius / 9));
    const farEnds = new Map([...at.keys()].map((name) => [name, []]));
    for (const { item } of this.#links.values()) {
      const line = this.#curve(item, at);
      farEnds.get(item.a).push(line.at(0.3));
      farEnds.get(item.b).push(line.at(0.7));
    }
    const { points, boxes } = drawHosts(this.#hostsOnScreen(at), at, farEnds, radius);
    this.#drawLinks(at, radius);
    this.#drawSwitches(at, radius, farEnds, points);
    this.#drawPaths(at, points);
    this.#drawLabels(at, radius, farEnds, boxes);
  }

  #onScreen({ x, y }) {
    return x > 0 && x < this.camera.width && y > 0 && y < this.camera.height;
  }

  #hostsOnScreen(at) {
    const silent = new Set(this.#silent.map(({ name }) => name));
    const distinct = new Map();
    for (const host of this.#marks.hosts) if (!distinct.has(host.name)) distinct.set(host.name, host);
    return [...distinct.values()]
      .filter((host) => at.has(host.switch) && this.#onScreen(at.get(host.switch)))
      .map((host) => ({ ...host, silent: silent.has(host.name) }));
  }

  // A link as it leads away from the switch `from`. Several cables between two switches bow apart.
  #curve(item, at, from = item.a, lane = LANE) {
    const [a, b] = [at.get(item.a), at.get(item.b)];
    const bow = (item.lane - (item.lanes - 1) / 2) * Math.min(lane, distance(a, b) / item.lanes / 2);
    return from === item.a ? curve(a, b, bow) : curve(b, a, -bow);
  }

  #drawLinks(at, radius) {
    const selected = placeKey(this.#marks.selected);
    const busiest = Math.max(1e-3, ...[...this.#links.values()].map(({ item }) => carried(item)));
    for (const [key, { item, shapes }] of this.#links) {
      const { d, at: along } = this.#curve(item, at);
      const down = item.state !== "up";
      const look = down ? "down" : item.drained ? "drained" : loadClass(item);
      const width = down || item.drained ? 2.2 : carried(item) ? 2.2 + 3.8 * (carried(item) / busiest) : 1.5;
      assign(shapes.group, { class: classes({ link: true, [look]: true, selected: key === selected }) });
      assign(shapes.reach, { d, "stroke-width": Math.max(8, radius * 1.8) });
      assign(shapes.wire, { d, "stroke-width": (width * Math.max(0.55, radius / 9)).toFixed(1) });
      if (down || item.drained) assign(shapes.sign, { transform: shift(along(0.5)), d: down ? CROSS : BARS });
      else assign(shapes.sign, { d: "" });
      // Beside one of several cables, on its outer side.
      if (loss(item)) assign(shapes.loss, { transform: shift(this.#curve(item, at, item.a, 3.5 * LANE).at(0.6)) });
      patch(shapes.loss, loss(item));
      patch(shapes.title, `${placeName(item.place)}: ${load(item)}${item.drained ? ", drained" : ""}`);
    }
  }

  #drawSwitches(at, radius, farEnds, drawnHosts) {
    const [selected, written] = [placeKey(this.#marks.selected), new Set(this.#marks.written)];
    for (const [key, { item, shapes }] of this.#switches) {
      const domain = this.#domains.get(item.domain) ?? "plain";
      const flags = { drained: item.drained, selected: key === selected, written: written.has(item.name) };
      const sign = item.state === "down" ? CROSS : item.drained ? BARS : "";
      const size = sign ? Math.max(radius, 8) : radius;
      const transform = shift(at.get(item.name));
      assign(shapes.group, { class: `switch ${domain} ${item.state} ${classes(flags)}`, transform });
      assign(shapes.area, { class: `area ${domain}`, transform, r: item.domain ? radius * 3.2 : 0 });
      assign(shapes.ring, { r: size + 4 });
      assign(shapes.body, { r: size });
      assign(shapes.sign, { d: sign });
      const silent = this.#silent.filter((host) => host.switch === item.name);
      const unseen = silent.some(({ name }) => !drawnHosts.has(name));
      const angle = unseen && widestGap(at.get(item.name), farEnds.get(item.name)).middle;
      assign(shapes.stub, unseen ? { d: STUB, transform: `rotate(${angle})` } : { d: "" });
      const troubles = silent.map(({ name }) => `; ${name} does not answer`);
      patch(shapes.title, `${item.name}: ${condition(item)}${troubles.join("")}`);
    }
  }

  #drawPaths(at, hosts) {
    const { old, fresh, route, reached, ends } = this.#marks;
    const line = ({ from, to, exit }) => {
      const links = this.#pairs.get(placeKey([from, to])) ?? [];
      const link = links.length === 1 ? links[0] : links.find(({ place }) => place.includes(exit));
      const [a, b] = [from, to].map((name) => at.get(name) ?? hosts.get(name));
      return link ? this.#curve(link, at, from) : a && b && curve(a, b);
    };
    const lines = (legs) =>
      [...new Map(legs.map((leg) => [JSON.stringify(leg), leg])).values()].map(line).filter((found) => found);
    const band = (name, legs) =>
      svg("path", {
        class: name,
        d: lines(legs)
          .map(({ d }) => d)
          .join(""),
      });
    // A route has the colour of new paths, so it must not cover an old one.
    const left = new Set(old.map((leg) => JSON.stringify(leg)));
    const others = [...route, ...reached].filter((leg) => !left.has(JSON.stringify(leg)));
    patch(byId("paths"), band("old", old), band("fresh", fresh), band("route", others));
    patch(
      byId("arrows"),
      lines(reached)
        .filter(({ length }) => length > 40)
        .map(arrow),
    );
    const cross = (name) =>
      svg(
        "g",
        { "data-at": name, transform: shift(at.get(name)) },
        svg("circle", { r: 11 }),
        svg("path", { d: CROSS }),
      );
    patch(byId("ends"), [...new Set(ends)].filter((name) => at.has(name)).map(cross));
  }

  // As many names as fit without hiding each other or a switch, those that matter now first.
  #drawLabels(at, radius, farEnds, hostBoxes) {
    const { selected, route } = this.#marks;
    const onRoute = new Set(route.flatMap(({ from, to }) => [from, to]));
    const urgent = (item) => selected.includes(item.name) || item.state === "down" || item.drained;
    const rank = ({ item }) => (urgent(item) ? 2 : Number(onRoute.has(item.name)));
    const onScreen = (point) => this.#onScreen(point);
    const visible = [...at].filter(([, point]) => onScreen(point));
    const shown = new Map(visible.map(([name, point]) => [name, { ...point, w: radius, h: radius }]));
    const [points, taken] = [[...shown.values()], [...shown.values(), ...hostBoxes]];
    const hides = (a, b) => Math.abs(a.x - b.x) < a.w + b.w && Math.abs(a.y - b.y) < a.h + b.h;
    const inside = ({ x, y, w, h }) => onScreen({ x: x - w, y: y - h }) && onScreen({ x: x + w, y: y + h });
    const fits = (box) => inside(box) && !taken.some((other) => hides(box, other));
    const crowded = points.length > LABEL.mostSwitches;
    for (const entry of [...this.#switches.values()].sort((a, b) => rank(b) - rank(a))) {
      const { x, y } = at.get(entry.item.name);
      const point = shown.get(entry.item.name);
      const label = entry.shapes.label;
      const [w, h] = [(label.textContent.length * LABEL.letter) / 2 + 2, LABEL.height / 2];
      const gap = (urgent(entry.item) ? Math.max(radius, 8) : radius) + 3;
      const alone = () => !points.some((other) => other !== point && hides({ x, y, w: 40, h: 30 }, other));
      const wanted = point && (!crowded || rank(entry) || alone());
      const boxes = wanted ? labelBoxes({ x, y }, w, h, gap, farEnds.get(entry.item.name)) : [];
      const box = boxes.find(fits) ?? (urgent(entry.item) && boxes[0]);
      assign(label, box ? { x: box.x, y: box.y, display: "inline" } : { display: "none" });
      if (box) taken.push(box);
    }
  }
}

function makeSwitch({ name }) {
  const [title, sign] = [svg("title", {}), svg("path", { class: "sign" })];
  const [ring, body, area] = [svg("circle", { class: "ring" }), svg("circle", { class: "body" }), svg("circle", {})];
  const stub = svg("path", { class: "stub" });
  const group = svg("g", { "data-name": name }, title, ring, stub, body, sign);
  const letters = [...name];
  const short = letters.length > LABEL.longest ? `${letters.slice(0, LABEL.longest - 1).join("")}…` : name;
  const label = svg("text", { class: "label", display: "none" }, short);
  byId("areas").append(area);
  byId("switches").append(group);
  byId("labels").append(label);
  return { group, title, ring, stub, body, sign, area, label };
}

function makeLink({ a, b, a_port: port = "" }) {
  const [reach, wire, sign] = ["reach", "wire", "sign"].map((name) => svg("path", { class: name }));
  const [title, loss] = [svg("title", {}), svg("text", { class: "loss" })];
  const group = svg("g", { "data-a": a, "data-b": b, "data-port": port }, title, reach, wire, sign, loss);
  byId("links").append(group);
  return { group, title, reach, wire, sign, loss };
}

// The places round a switch where its label may go, those that the fewest of its links cross first.
function labelBoxes({ x, y }, w, h, gap, farEnds) {
  const corners = [
    [1, 1],
    [-1, 1],
    [1, -1],
    [-1, -1],
  ].map(([dx, dy]) => [dx * (w + gap / 3), dy * (gap + h - 2)]);
  const sides = [[0, gap + h], [0, -gap - h], [gap + w, 0], [-gap - w, 0], ...corners];
  const crosses = ([dx, dy], end) => {
    const [ux, uy] = [end.x - x, end.y - y];
    return ux * dx + uy * dy > 0 && Math.abs(ux * dy - uy * dx) < Math.abs(ux) * (h + 3) + Math.abs(uy) * (w + 3);
  };
  const crossings = (side) => farEnds.filter((end) => crosses(side, end)).length;
  return sides.sort((a, b) => crossings(a) - crossings(b)).map(([dx, dy]) => ({ x: x + dx, y: y + dy, w, h }));
}

function loadClass(link) {
  if (!carried(link)) return "idle";
  return link.utilisation >= 0.9 ? "full" : link.utilisation >= 0.6 ? "busy" : "used";
}

// Short of the middle, where a link has its sign.
function arrow({ at, length }) {
  const share = length > 60 ? 0.25 : 0.42;
  const transform = `${shift(at(share))} rotate(${degrees(at(share), at(share + 0.01))})`;
  return svg("path", { d: "M-6 -6L7 0L-6 6Z", transform });
}
