// What the reader has chosen, and the matches and the drawing that follow from it.

const firstColor = (data.labelled ? fields[0] : data.fields.find(groups)) ?? null;
const state = {
  frame: data.frames.length - 1, // of the pane that was used last
  color: firstColor, // the field that colours the dots
  classes: firstColor?.names ? firstColor : (fields.find(groups) ?? null), // the last such field with classes
  hidden: new Set(), // of these classes
  ranges: new Map(), // from a field to the least and the greatest value that is shown
  names: true,
  lasso: false,
  matches: null, // samples, or null without a query
  selection: null, // samples in rising order, or null
  against: null, // an earlier selection that was kept, to compare this one with
  findings: 0, // how many of the columns that set the selection apart are listed
  allCounts: false, // whether all of the selection's classes are listed
  sort: null, // of the selection's list
  page: 0,
  tiles: false,
  focus: null, // the sample that was clicked
};

const FILTERS = ["classes", "hidden", "ranges"]; // the keys that `shownIn` reads

/** Return the test of whether a sample is in a frame, in no hidden class, and within every range. */
function shownIn(frame, ranges = state.ranges) {
  const hidden = state.hidden;
  const codes = hidden.size ? valuesOf(state.classes, frame) : null;
  const limits = Array.from(ranges, ([field, range]) => {
    const values = valuesOf(field, frame);
    const [low, high] = values instanceof Float32Array ? range.map(Math.fround) : range;
    return { values, low, high };
  });
  return (sample) => {
    for (const { values, low, high } of limits) if (!(values[sample] >= low && values[sample] <= high)) return false;
    return isPresent(sample, frame) && !(codes && hidden.has(codes[sample]));
  };
}

/** A class has its colour at the side and in its name only while its field colours the dots. */
const legendColor = (field, code) => (state.color === field ? classColor(field, code) : "#9aa3af");

const folded = (text) => text.normalize("NFC").toLowerCase();
const foldedTexts = new Map();

/** Return for each text 2 if it is the query, 1 if it holds it, and otherwise 0. */
function grades(texts, query) {
  if (!foldedTexts.has(texts)) foldedTexts.set(texts, texts.map(folded));
  const candidates = foldedTexts.get(texts);
  const found = new Uint8Array(texts.length);
  for (let at = 0; at < found.length; at++) {
    if (candidates[at].includes(query)) found[at] = candidates[at].length === query.length ? 2 : 1;
  }
  return found;
}

/** Return the samples whose id or one of whose texts holds the query, whole matches first; null for no query. */
function search(typed) {
  const query = folded(typed.trim());
  if (!query) return null;
  const best = data.ids ? grades(data.ids, query) : new Uint8Array(n);
  const position = /^(?:sample )?(\d+)$/.exec(query);
  if (position && !data.ids?.[Number(position[1])]) best[Number(position[1])] = 2;
  for (const field of textFields) {
    const [found, values] = [grades(field.names, query), valuesOf(field, state.frame)];
    for (let sample = 0; sample < n; sample++) {
      if (values[sample] && found[values[sample] - 1] > best[sample]) best[sample] = found[values[sample] - 1];
    }
  }
  const [whole, partial] = [2, 1].map((grade) => samplesWhere((sample) => best[sample] === grade));
  const matches = new Uint32Array(whole.length + partial.length);
  matches.set(whole);
  matches.set(partial, whole.length);
  return matches;
}

// Each part of the page is drawn again, at most once a frame, when something that it reads has changed.
const painters = [];
const stale = new Set();

/** Call `paint` at the start, and after a change to any of these keys; after every change if they are null. */
function whenChanged(keys, paint) {
  painters.push({ keys, paint });
}

function touch(...keys) {
  if (stale.size === 0) requestAnimationFrame(repaint);
  $("#map").ariaBusy = "true";
  for (const key of keys) stale.add(key);
}

function change(changes) {
  Object.assign(state, changes);
  touch(...Object.keys(changes));
}

function repaint() {
  const changed = new Set(stale);
  stale.clear();
  for (const { keys, paint } of painters) {
    if (keys === null || changed.has("all") || keys.some((key) => changed.has(key))) paint(changed);
  }
}

// A text that follows the slider is searched again, before any other part reads the matches.
whenChanged(["frame"], (changed) => {
  if (!state.matches || textFields.every(({ values }) => values.length === n)) return;
  state.matches = search($("#search").value);
  changed.add("matches");
});
