// Class names on the clusters. A name that finds no free place waits for a closer view.

const MAX_NAMES = 60;
const WATCHED = 300; // members of a class by which its name is placed
const PIECE_LINKS = 10;
const NAME_HEIGHT = 21;

/** Return about WATCHED random members of each of the largest classes, of those that are not hidden. */
function watchedMembers(field, frame) {
  const [values, shown] = [valuesOf(field, frame), samplesWhere(shownIn(frame, []))];
  const sizes = classSizes(field, frame, shown);
  const codes = field.listed.filter((code) => sizes[code] && code !== field.noise).slice(0, MAX_NAMES);
  const members = new Map(codes.map((code) => [code, []]));
  for (const sample of shown) {
    if (lottery(sample) * sizes[values[sample]] < WATCHED) members.get(values[sample])?.push(sample);
  }
  return members;
}

/** Return the largest cluster of the members, as names.py does: two are linked if each is among the other's nearest. */
function largestPiece(members, axes) {
  const count = members.length;
  if (count < 3) return members.slice(0, 1);
  const gaps = new Float64Array(count * count);
  for (const axis of axes) {
    const values = Float64Array.from(members, (sample) => axis[sample]);
    for (let a = 0; a < count; a++) for (let b = 0; b < count; b++) gaps[a * count + b] += (values[a] - values[b]) ** 2;
  }
  const links = clamp(Math.floor(count / 4), 2, PIECE_LINKS);
  const reaches = members.map((_, a) => {
    const least = new Float64Array(links + 1).fill(Infinity);
    for (let b = 0; b < count; b++) {
      const gap = gaps[a * count + b];
      let at = links;
      if (gap >= least[at]) continue;
      for (; at > 0 && least[at - 1] > gap; at--) least[at] = least[at - 1];
      least[at] = gap;
    }
    return least[links];
  });
  const seen = new Uint8Array(count);
  let largest = [];
  for (let first = 0; first < count; first++) {
    const piece = seen[first] ? [] : [first];
    seen[first] = 1;
    for (const a of piece) {
      for (let b = 0; b < count; b++) {
        if (seen[b] || gaps[a * count + b] > Math.min(reaches[a], reaches[b])) continue;
        seen[b] = 1;
        piece.push(b);
      }
    }
    if (piece.length > largest.length) largest = piece;
  }
  return largest.map((at) => members[at]);
}

whenPaneChanged(["classes", "hidden", "frame", "names"], (pane) => {
  const field = state.classes;
  const members = field && state.names ? [...watchedMembers(field, pane.frame)] : [];
  pane.named = members.map(([code, watched]) => ({
    code,
    watched,
    core: largestPiece(watched, pane.axes),
    tag: element("span", "", shortName(field, code)),
  }));
  pane.part("names").replaceChildren(...pane.named.map(({ tag }) => tag));
  $("#show-names").hidden = !field;
  $("#show-names").ariaPressed = String(state.names);
});

const median = (values) => Float32Array.from(values).sort()[values.length >> 1];

/** Return the pixel of the sample nearest to the median, which may itself lie inside a ring or an arc. */
function middleOf(xs, ys) {
  const [x, y] = [median(xs), median(ys)];
  const gaps = xs.map((_, at) => Math.hypot(xs[at] - x, ys[at] - y));
  const nearest = gaps.indexOf(Math.min(...gaps));
  return [xs[nearest], ys[nearest]];
}

whenPaneChanged(["classes", "hidden", "frame", "names", "color", "size", "view", "focus", "matches"], (pane) => {
  const { pixels, frame } = pane;
  const onScreen = (sample) => pane.onScreen(sample);
  for (const { tag } of pane.named) tag.hidden = false;
  for (const named of pane.named) named.width = named.tag.offsetWidth + 2;
  // A name fades where it would hide the clicked sample, a neighbour of it, or one of a few matches.
  const marked = withNeighbors(state.focus, frame);
  if (state.matches?.length <= 20) marked.push(...state.matches);
  const marks = marked.filter(onScreen).map((sample) => ({ x: pixels.x[sample], y: pixels.y[sample], width: 6 }));
  const taken = [];
  const isFree = (x, y, width, boxes = taken) =>
    boxes.every((box) => Math.abs(box.x - x) >= (box.width + width) / 2 || Math.abs(box.y - y) >= NAME_HEIGHT);
  for (const { code, watched, core, tag, width } of pane.named) {
    const inView = (core.some(onScreen) ? core : watched).filter(onScreen);
    const [xs, ys] = [pixels.x, pixels.y].map((values) => inView.map((sample) => values[sample]));
    const [centre, middle] = middleOf(xs, ys);
    const x = clamp(centre, width / 2, pixels.width - width / 2);
    const [[left, right], [top, bottom]] = [bounds(xs), bounds(ys)];
    // A name that would hide its cluster stands above or below it.
    const tiny = bottom - top < NAME_HEIGHT && right - left < width;
    const steps = tiny ? [-1, 1] : [0, -0.5, 0.5, -1, 1];
    const places = steps.map((step) => middle + step * (NAME_HEIGHT + 1));
    const y = places.find(
      (place) => place > NAME_HEIGHT / 2 && place < pixels.height - NAME_HEIGHT / 2 && isFree(x, place, width),
    );
    tag.hidden = y === undefined;
    if (tag.hidden) continue;
    tag.classList.toggle("faded", !isFree(x, y, width, marks));
    taken.push({ x, y, width });
    Object.assign(tag.style, { left: `${x}px`, top: `${y}px`, borderColor: legendColor(state.classes, code) });
  }
});

$("#show-names").onclick = () => change({ names: !state.names });
