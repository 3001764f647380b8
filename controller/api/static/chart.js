// Draws the network. Everything is placed in screen pixels, so that zooming spreads it out but does not fatten it.

import { Camera } from "./camera.js";
import { assign, byId, classes, patch, svg } from "./dom.js";
import { carried, condition, domainClasses, hops, load, placeKey, placeName } from "./words.js";

const LABEL = { height: 14, letter: 6.8, longest: 24, mostSwitches: 80 };
const MANY_LINKS = 400; // with more, the idle ones are drawn faintly
const SETTLE_MS = 150;
const CROSS = "M-4 -4L4 4M-4 4L4 -4";
const STUB = "M0 0H26M22 -4L30 4M22 4L30 -4"; // a host's cable, which ends in a cross
const BARS = "M-2.5 -4V4M2.5 -4V4";

export class Chart {
  #places = new Map();
  #switches = new Map();
  #links = new Map();
  #marks = { selected: [], old: [], fresh: [], route: [], reached: [], written: [] };
  #silent = [];
  #domains = new Map();
  #targets = new WeakMap();
  #waiting = false;
  #drawn = null; // the camera's scale and origin at the last drawing
  #settling = 0;

  constructor(onSelect) {
    const onClick = (target) => onSelect(this.#targets.get(target.closest(".link, .switch, .label")) ?? []);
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
    this.#links = this.#keep(this.#links, links, (item) => [item.a, item.b], makeLink);
    byId("links").classList.toggle("many", links.length > MANY_LINKS);
    this.#drawSoon();
  }

  // The selected place, the paths before and after an update, a chosen flow's path and how far its packets get,
  // and the switches of a step.
  setMarks(marks) {
    this.#marks = marks;
    this.#drawSoon();
  }

  reveal(name) {
    this.camera.lookAt(this.#places.get(name), Math.max(1, Math.sqrt(this.#places.size) / 5));
  }

  #keep(before, items, placeOf, make) {
    const now = new Map();
    for (const item of items) {
      const place = placeOf(item);
      const shapes = before.get(placeKey(place))?.shapes ?? make(place);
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
    this.#drawLinks(at, radius);
    this.#drawSwitches(at, radius);
    this.#drawPaths(at);
    this.#drawLabels(at, radius);
  }

  #drawLinks(at, radius) {
    const selected = placeKey(this.#marks.selected);
    const busiest = Math.max(1e-3, ...[...this.#links.values()].map(({ item }) => carried(item)));
    for (const [key, { item, shapes }] of this.#links) {
      const [a, b] = [at.get(item.a), at.get(item.b)];
      const down = item.state !== "up";
      const look = down ? "down" : item.drained ? "drained" : loadClass(item);
      const width = down || item.drained ? 2.2 : carried(item) ? 2.2 + 3.8 * (carried(item) / busiest) : 1.5;
      assign(shapes.group, { class: classes({ link: true, [look]: true, selected: key === selected }) });
      assign(shapes.reach, { d: line(a, b), "stroke-width": Math.max(8, radius * 1.8) });
      assign(shapes.wire, { d: line(a, b), "stroke-width": (width * Math.max(0.55, radius / 9)).toFixed(1) });
      if (down || item.drained) assign(shapes.sign, { transform: shift(middle(a, b)), d: down ? CROSS : BARS });
      else assign(shapes.sign, { d: "" });
      patch(shapes.title, `${placeName([item.a, item.b])}: ${load(item)}${item.drained ? ", drained" : ""}`);
    }
  }

  #drawSwitches(at, radius) {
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
      const stub = silent.length > 0 && { d: STUB, transform: `rotate(${this.#freeAngle(item.name, at)})` };
      assign(shapes.stub, stub || { d: "" });
      const troubles = silent.map(({ name }) => `; ${name} does not answer`);
      patch(shapes.title, `${item.name}: ${condition(item)}${troubles.join("")}`);
    }
  }

  // The middle of the widest gap between a switch's links, in degrees.
  #freeAngle(name, at) {
    const angles = [...this.#links.values()]
      .filter(({ item }) => item.a === name || item.b === name)
      .map(({ item }) => degrees(at.get(name), at.get(item.a === name ? item.b : item.a)))
      .sort((a, b) => a - b);
    const gaps = angles.map((angle, index) => (angles[index + 1] ?? angles[0] + 360) - angle);
    const widest = gaps.indexOf(Math.max(...gaps));
    return angles.length ? angles[widest] + gaps[widest] / 2 : 0;
  }

  #drawPaths(at) {
    const { old, fresh, route, reached } = this.#marks;
    const ends = (paths) => {
      const distinct = new Map(paths.flatMap(hops).map((hop) => [placeKey(hop), hop]));
      return [...distinct.values()].map((hop) => hop.map((name) => at.get(name))).filter(([a, b]) => a && b);
    };
    const band = (name, paths) =>
      svg("path", {
        class: name,
        d: ends(paths)
          .map(([a, b]) => line(a, b))
          .join(""),
      });
    patch(byId("paths"), band("old", old), band("fresh", fresh), band("route", [route, reached]));
    patch(
      byId("arrows"),
      ends([reached])
        .filter(([a, b]) => Math.hypot(a.x - b.x, a.y - b.y) > 40)
        .map(arrow),
    );
  }

  // As many names as fit without hiding each other or a switch, those that matter now first.
  #drawLabels(at, radius) {
    const { selected, route } = this.#marks;
    const { width, height } = this.camera;
    const urgent = (item) => selected.includes(item.name) || item.state === "down" || item.drained;
    const rank = ({ item }) => (urgent(item) ? 2 : Number(route.includes(item.name)));
    const onScreen = ({ x, y }) => x > 0 && x < width && y > 0 && y < height;
    const visible = [...at].filter(([, point]) => onScreen(point));
    const shown = new Map(visible.map(([name, point]) => [name, { ...point, w: radius, h: radius }]));
    const [points, taken] = [[...shown.values()], [...shown.values()]];
    const hides = (a, b) => Math.abs(a.x - b.x) < a.w + b.w && Math.abs(a.y - b.y) < a.h + b.h;
    const inside = ({ x, y, w, h }) => onScreen({ x: x - w, y: y - h }) && onScreen({ x: x + w, y: y + h });
    const fits = (box) => inside(box) && !taken.some((other) => hides(box, other));
    const crowded = taken.length > LABEL.mostSwitches;
    const farEnds = new Map([...at.keys()].map((name) => [name, []]));
    for (const { item } of this.#links.values()) {
      farEnds.get(item.a).push(at.get(item.b));
      farEnds.get(item.b).push(at.get(item.a));
    }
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

function makeSwitch([name]) {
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

function makeLink([a, b]) {
  const [reach, wire, sign] = ["reach", "wire", "sign"].map((name) => svg("path", { class: name }));
  const title = svg("title", {});
  const group = svg("g", { "data-a": a, "data-b": b }, title, reach, wire, sign);
  byId("links").append(group);
  return { group, title, reach, wire, sign };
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
function arrow([a, b]) {
  const transform = `${shift(middle(a, middle(a, b)))} rotate(${degrees(a, b)})`;
  return svg("path", { d: "M-6 -6L7 0L-6 6Z", transform });
}

const degrees = (a, b) => (Math.atan2(b.y - a.y, b.x - a.x) * 180) / Math.PI;
const pixel = ({ x, y }) => `${x.toFixed(1)} ${y.toFixed(1)}`;
const line = (a, b) => `M${pixel(a)}L${pixel(b)}`;
const shift = (point) => `translate(${pixel(point)})`;
const middle = (a, b) => ({ x: (a.x + b.x) / 2, y: (a.y + b.y) / 2 });
