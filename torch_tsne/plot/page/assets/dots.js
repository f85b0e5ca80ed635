// The dots, drawn by Plotly. It takes no input itself, so that the marks above it never lag behind its view.

const MAX_SVG_DOTS = 2_000; // a flat map up to this size needs no WebGL, of which a notebook has few contexts
const MAX_DOTS = { scatter: 10_000, scattergl: 200_000, scatter3d: 50_000 };
const FAINT = "#e1e5ea";
const MAX_TRACES = 64; // each costs Plotly a few milliseconds
const SETTLE_MILLISECONDS = 150; // until a moved view rests this long, the old picture is only shifted and scaled

function hasWebGL() {
  const context = document.createElement("canvas").getContext("webgl");
  context?.getExtension("WEBGL_lose_context")?.loseContext();
  return Boolean(context);
}

// Without WebGL, a 3-D embedding is drawn as a flat picture of what the camera sees.
const inScene = spatial && hasWebGL();

const dotType = inScene ? "scatter3d" : n > MAX_SVG_DOTS && hasWebGL() ? "scattergl" : "scatter";

for (const pane of panes) {
  pane.dots = {
    samples: new Uint32Array(0), // those that are drawn
    faint: [], // those outside the ranges, which only show the shape of the map
    diameter: 6,
    traces: [],
    drawnAt: null, // the flat view's origin and scale when they were drawn
    timer: null,
    pending: 0,
    lost: false,
  };
  pane.map.addEventListener("pointermove", () => pane.dots.lost && pane.touch("settled"));
}

/** Choose the samples to draw: all that are in view, or a random subset of too many. */
function chooseDots(pane) {
  const { dots, pixels } = pane;
  const inView = (isShown) => samplesWhere((sample) => isShown(sample) && (inScene || pane.onScreen(sample, 10)));
  const isShown = shownIn(pane.frame);
  const wanted = inView(isShown);
  const share = MAX_DOTS[dotType] / wanted.length;
  dots.samples = share < 1 ? wanted.filter((sample) => lottery(sample) < share) : wanted;
  const outside = state.ranges.size ? inView(shownIn(pane.frame, [])).filter((sample) => !isShown(sample)) : [];
  dots.faint = outside.filter((sample) => lottery(sample) * outside.length < MAX_DOTS[dotType] / 4);
  const room = Math.sqrt(Math.min(pixels.width, pixels.height) / 700);
  dots.diameter = clamp((45 * room) / (dots.samples.length + dots.faint.length + 1) ** 0.25, 2, 9);
  const notes = [];
  if (data.dimensions === 1) notes.push("The height is random.");
  const { size } = data.frames[pane.frame];
  if (size < n) notes.push(`${grouped(size)} of the ${grouped(n)} samples are in this embedding.`);
  if (share < 1) {
    const rest = inScene ? "a search covers all" : "zoom in for the rest";
    notes.push(`A random ${grouped(dots.samples.length)} of ${grouped(wanted.length)} dots are drawn; ${rest}.`);
  }
  if (data.thumbnails && data.thumbnails.shown < data.thumbnails.given) {
    notes.push(`A random ${grouped(data.thumbnails.shown)} samples have a thumbnail.`);
  }
  pane.part("notes").textContent = notes.join(" ");
}

/** Return one trace for each colour, which Plotly draws far quicker than a colour for each dot. */
function dotTraces(pane) {
  const { dots, pixels } = pane;
  const { colors, indexOf, ranked } = coloring(state.color, pane.frame);
  const byColor = colors.map(() => []);
  for (const sample of dots.samples) byColor[indexOf(sample)].push(sample);
  const [missing, ...known] = byColor.map((samples, index) => ({ samples, color: colors[index] }));
  const used = known.filter(({ samples }) => samples.length);
  if (!ranked) used.sort((a, b) => b.samples.length - a.samples.length);
  // Classes take turns in several passes, so that the last does not hide the others. Missing values lie lowest.
  const turns = clamp(Math.floor(Math.min(MAX_TRACES / used.length, dots.samples.length / 500)), 1, 6);
  const passes = inScene || ranked ? 1 : turns;
  const layers = [{ samples: dots.faint, color: FAINT }, missing];
  for (let pass = 0; pass < passes; pass++) {
    for (const { samples, color } of used)
      layers.push({ samples: samples.filter((_, at) => at % passes === pass), color });
  }
  const axes = inScene ? pane.axes : [pixels.x, pixels.y];
  const marker = inScene ? { size: dots.diameter * 0.6 } : { size: dots.diameter, opacity: 0.85 };
  return layers
    .filter(({ samples }) => samples.length)
    .map(({ samples, color }) => ({
      type: dotType,
      mode: "markers",
      hoverinfo: "skip",
      marker: { ...marker, color, line: { width: 0 } },
      ...Object.fromEntries(
        axes.map((values, axis) => ["xyz"[axis], new Float32Array(samples).map((sample) => values[sample])]),
      ),
    }));
}

const xyz = ([x, y, z]) => ({ x, y, z });
const camera = (view) => ({ eye: xyz(view.eye), center: xyz(view.centre), up: xyz([0, 0, 1]) });

function dotLayout({ pixels, view }) {
  const { width, height } = pixels;
  const layout = {
    width,
    height,
    margin: { l: 0, r: 0, t: 0, b: 0 },
    showlegend: false,
    hovermode: false,
    dragmode: false,
  };
  if (!inScene) {
    return { ...layout, xaxis: { visible: false, range: [0, width] }, yaxis: { visible: false, range: [height, 0] } };
  }
  // Each side of the box is as long as its range, so the scene's units are those of the scaled embedding.
  const halves = reach.map((half) => half + 0.03);
  const [xaxis, yaxis, zaxis] = halves.map((half) => ({
    range: [-half, half],
    title: { text: "" },
    showticklabels: false,
    showspikes: false,
    zeroline: false,
    gridcolor: "#b9c1cc",
    dtick: 0.5,
  }));
  const aspectratio = xyz(halves.map((half) => 2 * half));
  const scene = {
    xaxis,
    yaxis,
    zaxis,
    aspectmode: "manual",
    aspectratio,
    camera: camera(view),
    hovermode: false,
    dragmode: "turntable",
  };
  return { ...layout, scene, xaxis: { visible: false }, yaxis: { visible: false } };
}

async function whileBusy({ dots }, work) {
  dots.pending++;
  try {
    await work();
  } finally {
    dots.pending--;
    announceIfIdle();
  }
}

function announceIfIdle() {
  const idle = openPanes().every(({ dots }) => !dots.pending && dots.timer === null);
  if (idle && stale.size === 0) $("#map").ariaBusy = "false";
}

function drawDots(pane) {
  const { dots, view } = pane;
  clearTimeout(dots.timer);
  dots.timer = null;
  chooseDots(pane);
  dots.traces = dotTraces(pane);
  if (!spatial) dots.drawnAt = { origin: view.origin, scale: view.scale };
  // A new element: after `Plotly.purge`, a lost 3-D scene throws as it goes on waiting for its context.
  if (dots.lost) pane.part("dots").replaceWith(Object.assign(element("div", "dots"), { id: pane.part("dots").id }));
  dots.lost = false;
  const layer = pane.part("dots");
  layer.style.transform = "";
  const config = { displayModeBar: false, typesetMath: false, plotGlPixelRatio: clamp(devicePixelRatio, 1, 2) };
  whileBusy(pane, async () => {
    await Plotly.react(layer, dots.traces, dotLayout(pane), config);
    const why = state.ranges.size ? "No sample in view is within the range." : "Every class in view is hidden.";
    pane.part("status").textContent = dots.samples.length || state.hidden.size + state.ranges.size === 0 ? "" : why;
    for (const canvas of layer.querySelectorAll("canvas")) canvas.addEventListener("webglcontextlost", loseDots);
  });
}

/** A browser takes WebGL from the oldest of too many pages, as in a long notebook. It comes back on a visit. */
function loseDots(event) {
  const pane = panes.find(({ map }) => map.contains(event.target));
  if (!pane) return;
  pane.dots.lost = true;
  pane.part("status").textContent = "Point at the map to draw it again.";
}

function moveDots(pane) {
  const { dots, view } = pane;
  if (inScene) {
    if (dots.traces.length) whileBusy(pane, () => Plotly.relayout(pane.part("dots"), { "scene.camera": camera(view) }));
    return;
  }
  const grown = view.scale / dots.drawnAt.scale;
  const [left, top] = view.origin.map((now, axis) => now - dots.drawnAt.origin[axis] * grown);
  pane.part("dots").style.transform = `translate(${left}px, ${top}px) scale(${grown})`;
  clearTimeout(dots.timer);
  dots.timer = setTimeout(() => pane.touch("settled"), SETTLE_MILLISECONDS);
}

const REDRAWING = ["size", "frame", "settled", "color", ...FILTERS];

whenPaneChanged(["view", ...REDRAWING], (pane, hasChanged) => {
  if (!REDRAWING.some(hasChanged) && (inScene || !spatial)) moveDots(pane);
  else drawDots(pane);
});
