// From the embedding to the screen: a flat view that moves and zooms, or a camera that also turns.

const STRIP_HEIGHT = 0.3; // of a 1-D embedding, over its width
const FIELD_OF_VIEW = Math.PI / 4; // Plotly's, from the top of a 3-D scene to its bottom
const MARGIN = 30; // pixels around the whole embedding

/** Centre each frame and scale its longest side to reach from −1 to 1, so that the slider can keep the view. */
for (const frame of data.frames) {
  const ranges = frame.axes.map(bounds);
  frame.size = frame.axes[0].reduce((size, value) => size + !Number.isNaN(value), 0);
  const halves = ranges.map(([low, high]) => high / 2 - low / 2);
  const longest = Math.max(...halves.slice(0, data.dimensions)) || 1;
  frame.middle = ranges.map(([low, high]) => low / 2 + high / 2);
  frame.unit = halves.map((_, axis) => (axis < data.dimensions ? longest : 0.5 / STRIP_HEIGHT));
  frame.reach = halves.map((half, axis) => half / frame.unit[axis]);
}
const reach = data.frames[0].reach.map((_, axis) => Math.max(0.05, ...data.frames.map((frame) => frame.reach[axis])));

class View {
  constructor(pane) {
    Object.assign(this, { pane, pixels: pane.pixels });
  }

  lookAt(sample) {
    this.centre = this.pane.axes.map((values) => values[sample]);
  }
}

class FlatView extends View {
  reset() {
    this.centre = [0, 0];
    this.zoom = 1;
  }

  /** Pixels for one unit of the scaled embedding. */
  get scale() {
    const room = (length) => Math.max(length / 2 - MARGIN, length * 0.42);
    return this.zoom * Math.min(room(this.pixels.width) / reach[0], room(this.pixels.height - MARGIN) / reach[1]);
  }

  /** The pixel at which the middle of the embedding lies: a little low, to clear the buttons. */
  get origin() {
    return [
      this.pixels.width / 2 - this.centre[0] * this.scale,
      (this.pixels.height + MARGIN / 2) / 2 + this.centre[1] * this.scale,
    ];
  }

  pan(right, down) {
    this.centre = [this.centre[0] - right / this.scale, this.centre[1] + down / this.scale];
  }

  drag(right, down) {
    this.pan(right, down);
  }

  zoomBy(factor, x = this.pixels.width / 2, y = this.pixels.height / 2) {
    const [before, [left, top]] = [this.zoom, this.origin];
    this.zoom = clamp(before * factor, 0.25, 1e6);
    const [grown, [newLeft, newTop]] = [this.zoom / before, this.origin];
    this.pan(x + (left - x) * grown - newLeft, y + (top - y) * grown - newTop);
  }

  project() {
    const pixels = this.pixels;
    const [[xs, ys], [left, top], scale] = [this.pane.axes, this.origin, this.scale];
    for (let sample = 0; sample < n; sample++) {
      pixels.x[sample] = left + xs[sample] * scale;
      pixels.y[sample] = top - ys[sample] * scale;
    }
  }
}

class SpatialView extends View {
  radius = 0.5; // of a ball that holds every frame

  constructor(pane) {
    super(pane);
    for (const { axes, middle, unit } of data.frames) {
      for (let sample = 0; sample < n; sample++) {
        const squared = axes.reduce(
          (sum, values, axis) => sum + ((values[sample] - middle[axis]) / unit[axis]) ** 2,
          0,
        );
        if (!Number.isNaN(squared)) this.radius = Math.max(this.radius, Math.sqrt(squared) + 0.03);
      }
    }
  }

  reset() {
    this.centre = [0, 0, 0];
    this.zoom = 1;
    this.azimuth = -1.0;
    this.elevation = 0.65;
  }

  get focalLength() {
    return this.pixels.height / 2 / Math.tan(FIELD_OF_VIEW / 2);
  }

  /** From the camera to the centre; at zoom 1 that ball fills the shorter side of the map. */
  get distance() {
    const shorter = Math.min(this.pixels.width, this.pixels.height);
    return (this.radius * Math.hypot(1, (2 * this.focalLength) / shorter)) / this.zoom;
  }

  /** The directions to the right, upwards, and from the centre to the camera. */
  get basis() {
    const [cos, sin] = [Math.cos(this.azimuth), Math.sin(this.azimuth)];
    const [level, rise] = [Math.cos(this.elevation), Math.sin(this.elevation)];
    return [
      [-sin, cos, 0],
      [-rise * cos, -rise * sin, level],
      [level * cos, level * sin, rise],
    ];
  }

  get eye() {
    return this.centre.map((value, axis) => value + this.distance * this.basis[2][axis]);
  }

  pan(right, down) {
    const [[across, up], step] = [this.basis, this.distance / this.focalLength];
    this.centre = this.centre.map((value, axis) => value + step * (down * up[axis] - right * across[axis]));
  }

  drag(right, down) {
    this.azimuth -= right / 150;
    this.elevation = clamp(this.elevation + down / 150, -1.5, 1.5);
  }

  zoomBy(factor) {
    this.zoom = clamp(this.zoom * factor, 0.25, 50);
  }

  project() {
    const pixels = this.pixels;
    const [[xs, ys, zs], [across, up, back], eye, focal] = [this.pane.axes, this.basis, this.eye, this.focalLength];
    for (let sample = 0; sample < n; sample++) {
      const x = xs[sample] - eye[0];
      const y = ys[sample] - eye[1];
      const z = zs[sample] - eye[2];
      const depth = -(x * back[0] + y * back[1] + z * back[2]);
      const scale = depth > 0.01 ? focal / depth : NaN;
      pixels.x[sample] = pixels.width / 2 + (x * across[0] + y * across[1]) * scale;
      pixels.y[sample] = pixels.height / 2 - (x * up[0] + y * up[1] + z * up[2]) * scale;
      pixels.depth[sample] = depth;
    }
  }
}
