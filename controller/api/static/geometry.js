// Points and lines on the screen.

export const degrees = (a, b) => (Math.atan2(b.y - a.y, b.x - a.x) * 180) / Math.PI;
export const distance = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);
export const shift = (point) => `translate(${pixel(point)})`;
const pixel = ({ x, y }) => `${x.toFixed(1)} ${y.toFixed(1)}`;

export function towards({ x, y }, angle, length) {
  const radians = (angle * Math.PI) / 180;
  return { x: x + length * Math.cos(radians), y: y + length * Math.sin(radians) };
}

// From `a` to `b`, with its middle `bow` pixels to the right. `at(share)` is a point along it.
export function curve(a, b, bow = 0) {
  const control = towards({ x: (a.x + b.x) / 2, y: (a.y + b.y) / 2 }, degrees(a, b) + 90, 2 * bow);
  const mix = (share, axis) =>
    (1 - share) ** 2 * a[axis] + 2 * share * (1 - share) * control[axis] + share ** 2 * b[axis];
  return {
    get d() {
      return bow ? `M${pixel(a)}Q${pixel(control)} ${pixel(b)}` : `M${pixel(a)}L${pixel(b)}`;
    },
    length: distance(a, b),
    at: (share) => ({ x: mix(share, "x"), y: mix(share, "y") }),
  };
}

// The middle and the size, in degrees, of the widest gap between the lines from `centre` to `ends`.
export function widestGap(centre, ends) {
  const angles = ends.map((end) => degrees(centre, end)).sort((a, b) => a - b);
  if (!angles.length) return { middle: 0, size: 360 };
  const gaps = angles.map((angle, index) => (angles[index + 1] ?? angles[0] + 360) - angle);
  const size = Math.max(...gaps);
  return { middle: angles[gaps.indexOf(size)] + size / 2, size };
}
