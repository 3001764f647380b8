// Pan and zoom: which part of the layout's unit square is on the screen.

const MARGIN = { x: 70, y: 40 }; // pixels, for the outermost labels
const ZOOM = { least: 0.5, most: 60 };
const DRAG_PIXELS = 4; // a pointer that moves less has clicked

export class Camera {
  #element;
  #onMove;
  #box = { x: 0.5, y: 0.5, width: 1, height: 1 };
  #centre = { x: 0.5, y: 0.5 };
  #zoom = 1;
  #pointers = new Map();
  #dragged = false;
  width = 0;
  height = 0;
  border = 0; // pixels beyond the margin, for hosts

  constructor(element, onMove, onClick) {
    this.#element = element;
    this.#onMove = onMove;
    new ResizeObserver(([{ contentRect }]) => {
      [this.width, this.height] = [contentRect.width, contentRect.height];
      onMove();
    }).observe(element.parentElement);
    element.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    element.addEventListener("pointerdown", (event) => {
      if (event.button !== 0) return;
      this.#dragged = this.#pointers.size > 0;
      this.#pointers.set(event.pointerId, this.#at(event));
    });
    window.addEventListener("pointermove", (event) => this.#drag(event));
    for (const type of ["pointerup", "pointercancel"]) {
      window.addEventListener(type, (event) => this.#pointers.delete(event.pointerId));
    }
    element.addEventListener("click", (event) => this.#dragged || onClick(event.target));
  }

  get scale() {
    const { width, height } = this.#box;
    const room = (pixels, margin) => Math.max(pixels - 2 * (margin + this.border), pixels / 2, 1);
    return this.#zoom * Math.min(room(this.width, MARGIN.x) / width, room(this.height, MARGIN.y) / height);
  }

  project({ x, y }) {
    const scale = this.scale;
    return { x: this.width / 2 + (x - this.#centre.x) * scale, y: this.height / 2 - (y - this.#centre.y) * scale };
  }

  // Takes in a new layout. A user who has zoomed keeps their view.
  frame(points) {
    const span = (values) => [Math.min(...values), Math.max(...values)];
    const [[left, right], [low, high]] = [span(points.map(({ x }) => x)), span(points.map(({ y }) => y))];
    const [width, height] = [Math.max(right - left, 0.1), Math.max(high - low, 0.1)];
    this.#box = { x: (left + right) / 2, y: (low + high) / 2, width, height };
    if (this.#zoom === 1) this.fit();
  }

  fit() {
    this.lookAt(this.#box, 1);
  }

  lookAt({ x, y }, zoom = this.#zoom) {
    [this.#centre, this.#zoom] = [{ x, y }, zoom];
    this.#onMove();
  }

  // What is under `at` stays there.
  zoomBy(factor, at = { x: this.width / 2, y: this.height / 2 }) {
    const [dx, dy] = [at.x - this.width / 2, at.y - this.height / 2];
    this.#pan(-dx, -dy);
    this.#zoom = Math.min(ZOOM.most, Math.max(ZOOM.least, this.#zoom * factor));
    this.#pan(dx, dy);
  }

  #pan(dx, dy) {
    this.lookAt({ x: this.#centre.x - dx / this.scale, y: this.#centre.y + dy / this.scale });
  }

  #at(event) {
    const { left, top } = this.#element.getBoundingClientRect();
    return { x: event.clientX - left, y: event.clientY - top };
  }

  #wheel(event) {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 30);
    this.zoomBy(Math.exp(-pixels / 400), this.#at(event));
  }

  #drag(event) {
    const from = this.#pointers.get(event.pointerId);
    if (!from) return;
    const to = this.#at(event);
    const apart = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);
    if (!(this.#dragged ||= apart(from, to) >= DRAG_PIXELS)) return;
    this.#pointers.set(event.pointerId, to);
    const otherFinger = [...this.#pointers.values()].find((point) => point !== to);
    if (otherFinger) this.zoomBy((apart(to, otherFinger) || 1) / (apart(from, otherFinger) || 1), otherFinger);
    else this.#pan(to.x - from.x, to.y - from.y);
  }
}
