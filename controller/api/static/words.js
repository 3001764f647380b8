// How things are named and measured, on the chart and in the panels alike.

// A place is one switch, or the two ends of a link in either order. One of several cables has ends such as s1:3.
export const placeKey = (place) => JSON.stringify([...place].sort());
export const placeName = (place) => place.join(" – ");
export const flowName = ({ src, dst, match }) => [src, match ? `${dst} ${match}` : dst];

// A way is a `path` of switches, with the ports of its `cables` where it has a choice. `via` is how a move names it.
export const via = ({ path, cables = [] }) =>
  path.map((at) => cables.find((exit) => exit.replace(/:\d+$/, "") === at) ?? at);
export const legs = (way) =>
  via(way)
    .slice(0, -1)
    .map((exit, index) => ({ from: way.path[index], to: way.path[index + 1], exit }));

export const count = (number, one, many = `${one}s`) => `${number.toLocaleString("en")} ${number === 1 ? one : many}`;
export const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");
export const ms = (seconds) => `${(1000 * seconds).toFixed(1)} ms`;
export const loss = (link) => (link.loss && link.state === "up" ? `${Number(link.loss.toPrecision(2))}% loss` : "");
export const carried = (link) => Math.max(link.a_to_b_mbps ?? 0, link.b_to_a_mbps ?? 0);

export function rate(mbps) {
  if (!mbps) return "idle";
  const [value, unit] = mbps >= 1000 ? [mbps / 1000, "G"] : mbps >= 1 ? [mbps, "M"] : [mbps * 1000, "k"];
  return `${Number(value.toPrecision(3))} ${unit}bit/s`;
}

export function load(link) {
  const share = link.utilisation ? `, ${Math.round(100 * link.utilisation)}%` : "";
  return link.state === "up" ? rate(carried(link)) + share + (loss(link) && `, ${loss(link)}`) : link.state;
}

export const condition = (item) => item.state + (item.drained ? ", drained" : "");
export const jobName = ({ what, details }) => (details.cause ? `${what} round ${details.cause}` : what);
export const isOver = (job) => job.state !== "queued" && job.state !== "running";

// The class that colours each domain. Colours repeat after the eighth.
export function domainClasses(switches) {
  const names = [...new Set(switches.map((item) => item.domain).filter((name) => name))];
  names.sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
  return new Map(names.map((name, index) => [name, `domain-${index % 8}`]));
}
