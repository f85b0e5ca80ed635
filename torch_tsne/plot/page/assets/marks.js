// What is lit above the dots: the selections, the matches, and the clicked sample with its true neighbours.
// They have a canvas of their own, so that a search or a click never waits for all dots to be drawn again.

const MAX_ROUND_MARKS = 3_000; // more are drawn as plain squares, which is many times quicker
const INK = "#1c2430";
const KEPT = "#6b7684"; // the selection to compare with
const LOST = "#d7191c";
const PICK_PIXELS = 12;

function circle({ pen, pixels }, sample, radius, fill, stroke, lineWidth) {
  pen.beginPath();
  pen.arc(pixels.x[sample], pixels.y[sample], radius, 0, 2 * Math.PI);
  Object.assign(pen, { fillStyle: fill, strokeStyle: stroke, lineWidth });
  pen.fill();
  pen.stroke();
}

function light(pane, samples, outlined, { colors, indexOf, ranked }) {
  const { pen, pixels, dots } = pane;
  const isShown = shownIn(pane.frame);
  const inView = samples.filter((sample) => isShown(sample) && pane.onScreen(sample));
  const height = ranked ? indexOf : (sample) => Math.min(indexOf(sample), 1);
  if (inView.length <= MAX_ROUND_MARKS) {
    const radius = Math.max(dots.diameter / 2, inView.length <= 100 ? 4 : 2) + (outlined ? 1 : 0);
    for (const sample of inView.sort((a, b) => height(a) - height(b)))
      circle(pane, sample, radius, colors[indexOf(sample)], outlined ? INK : "white", outlined ? 1 : 0.5);
    return;
  }
  // One square for each cell of a fine grid, as more would only cover each other.
  const side = Math.max(Math.round(dots.diameter * 0.8), 2);
  const across = Math.floor(pixels.width / 2) + 1;
  const cells = new Int32Array(across * (Math.floor(pixels.height / 2) + 1)).fill(-1);
  for (const sample of inView) {
    const cell = (pixels.y[sample] >> 1) * across + (pixels.x[sample] >> 1);
    if (cells[cell] < 0 || height(sample) >= height(cells[cell])) cells[cell] = sample;
  }
  const byColor = colors.map(() => []);
  cells.forEach((sample, cell) => sample >= 0 && byColor[indexOf(sample)].push(cell));
  byColor.forEach((filled, index) => {
    pen.fillStyle = colors[index];
    const back = (side >> 1) - 1;
    for (const cell of filled)
      pen.fillRect((cell % across) * 2 - back, Math.floor(cell / across) * 2 - back, side, side);
  });
}

function markFocus(pane, focus, { colors, indexOf }) {
  const { pen, pixels } = pane;
  const neighbors = neighborsOf(focus, pane.frame);
  for (const { sample, kept } of neighbors) {
    pen.beginPath();
    pen.moveTo(pixels.x[focus], pixels.y[focus]);
    pen.lineTo(pixels.x[sample], pixels.y[sample]);
    Object.assign(pen, { strokeStyle: kept ? INK : LOST, lineWidth: 1.25 });
    pen.stroke();
  }
  for (const { sample, kept } of neighbors) circle(pane, sample, 4.5, colors[indexOf(sample)], kept ? INK : LOST, 1.75);
  circle(pane, focus, 9, "white", INK, 2);
  circle(pane, focus, 5.5, colors[indexOf(focus)], "white", 0.5);
}

whenPaneChanged([...OWN_KEYS, ...FILTERS, "color", "matches", "selection", "against", "focus"], (pane) => {
  const pen = (pane.pen ??= pane.part("marks").getContext("2d"));
  pen.canvas.width = Math.round(pane.pixels.width * devicePixelRatio);
  pen.canvas.height = Math.round(pane.pixels.height * devicePixelRatio);
  pen.scale(devicePixelRatio, devicePixelRatio);
  const colors = coloring(state.color, pane.frame);
  if (state.against) light(pane, state.against, false, { colors: [KEPT], indexOf: () => 0 });
  if (state.selection) light(pane, state.selection, false, colors);
  if (state.matches) light(pane, state.matches, true, colors);
  if (state.focus !== null) markFocus(pane, state.focus, colors);
  pane.map.classList.toggle("dimmed", Boolean(state.selection || state.matches));
  pane.map.classList.toggle("by-feature", Boolean(state.color) && !fields.includes(state.color));
  pane.map.classList.toggle("filtered", state.ranges.size > 0);
  pane.map.classList.toggle("focused", state.focus !== null && data.k > 0);
});

/** Return the sample at this pixel, or null. Of dots that cover each other, it is the one on top. */
function sampleAt({ pixels, dots, frame }, x, y) {
  const [isShown, { colors, indexOf, ranked }] = [shownIn(frame), coloring(state.color, frame)];
  let best = null;
  let least = PICK_PIXELS;
  const consider = (samples, advantage, always = false) => {
    for (const sample of samples ?? []) {
      const right = pixels.x[sample] - x;
      if (!(Math.abs(right) < PICK_PIXELS) || !(always || isShown(sample))) continue;
      let gap = Math.hypot(right, pixels.y[sample] - y);
      if (gap < dots.diameter / 2) {
        if (spatial) gap = 1 - 1 / (1 + pixels.depth[sample]);
        else if (ranked) gap = 1 - (indexOf(sample) + 1 - gap / dots.diameter) / colors.length;
      }
      if (gap - advantage < least) [best, least] = [sample, gap - advantage];
    }
  };
  consider(dots.samples, 0);
  consider(state.selection, 2);
  consider(state.matches, 4);
  consider(withNeighbors(state.focus, frame), 2, true);
  return best;
}

/** Return the shown samples inside a polygon of [x, y] pixels, drawn or not. */
function samplesInside({ pixels, frame }, corners) {
  const [[top, bottom], isShown] = [bounds(corners.map(([, y]) => y)), shownIn(frame)];
  const edgesAt = Array.from({ length: Math.floor(bottom - top) + 1 }, () => []); // for each line of pixels
  corners.forEach((from, index) => {
    const to = corners[(index + 1) % corners.length];
    const [first, last] = bounds([from[1], to[1]]).map((y) => Math.floor(y - top));
    for (let line = first; line <= last; line++) edgesAt[line].push([...from, ...to]);
  });
  return samplesWhere((sample) => {
    const x = pixels.x[sample];
    const y = pixels.y[sample];
    if (!(y >= top && y <= bottom) || !isShown(sample)) return false;
    let inside = false;
    for (const [x0, y0, x1, y1] of edgesAt[Math.floor(y - top)]) {
      if (y0 > y !== y1 > y && x < x0 + ((x1 - x0) * (y - y0)) / (y1 - y0)) inside = !inside;
    }
    return inside;
  });
}
