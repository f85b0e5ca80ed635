// A pane is a map with its own view and slider. A second one, left of the first, shows another frame beside it.

const OWN_KEYS = ["frame", "view", "size", "settled"]; // changes that concern one pane

class Pane {
  // Every sample's place in pixels, and in 3-D its distance from the camera. NaN is absent, or behind the camera.
  pixels = {
    width: 1,
    height: 1,
    x: new Float32Array(n),
    y: new Float32Array(n),
    depth: new Float32Array(spatial ? n : 0),
  };
  view = new (spatial ? SpatialView : FlatView)(this);
  #scaled = { frame: null, axes: [] };

  /** The ids of its elements end in the suffix. */
  constructor(suffix, frame) {
    Object.assign(this, { suffix, frame });
    this.map = this.part("map");
    this.view.reset();
  }

  part(name) {
    return $(`#${name}${this.suffix}`);
  }

  get isOpen() {
    return !this.part("pane").hidden;
  }

  /** The frame's coordinates, centred and scaled. */
  get axes() {
    if (this.#scaled.frame !== this.frame) {
      const { axes, middle, unit } = data.frames[this.frame];
      const scale = (values, axis) => new Float64Array(values).map((value) => (value - middle[axis]) / unit[axis]);
      this.#scaled = { frame: this.frame, axes: axes.map(scale) };
    }
    return this.#scaled.axes;
  }

  onScreen(sample, beyond = 0) {
    const { x, y, width, height } = this.pixels;
    return x[sample] >= -beyond && x[sample] <= width + beyond && y[sample] >= -beyond && y[sample] <= height + beyond;
  }

  touch(...keys) {
    touch(...keys.map((key) => `${key}@${this.suffix}`), "pane");
  }

  moveView(move) {
    move(this.view);
    this.touch("view");
  }

  /** Make this the pane whose frame the side panel tells of. */
  activate() {
    for (const pane of panes) pane.part("pane").classList.toggle("active", pane === this);
    if (state.frame !== this.frame) change({ frame: this.frame });
  }

  show(frame) {
    this.frame = frame;
    this.touch("frame");
    this.activate();
  }
}

const panes = [new Pane("", state.frame)];
if (data.frames.length > 1) {
  const copy = $("#pane").cloneNode(true);
  for (const part of [copy, ...copy.querySelectorAll("[id]")]) part.id += "-2";
  copy.querySelector(".status").textContent = "";
  copy.querySelector(".map").ariaBusy = null;
  copy.hidden = true;
  $("#pane").before(copy);
  panes.push(new Pane("-2", 0));
}

const openPanes = () => panes.filter((pane) => pane.isOpen);

/** As `whenChanged`, for each open pane. `paint` gets the pane, and a test of whether a key changed for it. */
function whenPaneChanged(keys, paint) {
  for (const pane of panes) {
    const own = (key) => (OWN_KEYS.includes(key) ? `${key}@${pane.suffix}` : key);
    whenChanged(keys.map(own), (changed) => {
      if (pane.isOpen) paint(pane, (key) => changed.has("all") || changed.has(own(key)));
    });
  }
}

function compare(on) {
  const [first, second] = panes;
  second.part("pane").hidden = !on;
  $("#compare").ariaPressed = String(on);
  document.body.classList.toggle("comparing", on);
  if (on && second.frame === first.frame) second.frame = first.frame ? 0 : data.frames.length - 1;
  first.activate();
  first.touch("size");
  second.touch(...OWN_KEYS);
}

whenPaneChanged(["size"], ({ pixels, map }) => {
  pixels.width = Math.max(map.clientWidth, 20);
  pixels.height = Math.max(map.clientHeight, 20);
});
whenPaneChanged(["size", "view", "frame"], ({ view }) => view.project());

$("#compare").hidden = panes.length === 1;
$("#compare").onclick = () => compare(!panes[1].isOpen);
