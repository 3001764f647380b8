// How things are named and measured, on the chart and in the panels alike.

// A place is one switch, or the two ends of a link in either order.
export const placeKey = (place) => JSON.stringify([...place].sort());
export const placeName = (place) => place.join(" – ");
export const hops = (path) => path.slice(1).map((to, index) => [path[index], to]);

export const count = (number, one, many = `${one}s`) => `${number.toLocaleString("en")} ${number === 1 ? one : many}`;
export const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");
export const carried = (link) => Math.max(link.a_to_b_mbps ?? 0, link.b_to_a_mbps ?? 0);

export function rate(mbps) {
  if (!mbps) return "idle";
  const [value, unit] = mbps >= 1000 ? [mbps / 1000, "G"] : mbps >= 1 ? [mbps, "M"] : [mbps * 1000, "k"];
  return `${Number(value.toPrecision(3))} ${unit}bit/s`;
}

export function load(link) {
  const share = link.utilisation ? `, ${Math.round(100 * link.utilisation)}%` : "";
  return link.state === "up" ? rate(carried(link)) + share : link.state;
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
