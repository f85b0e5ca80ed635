// What the reader has chosen, and the colours, neighbours and matches that follow from it.
// A field with `names` holds classes, as 1 + the index of the name or 0 for none; any other holds numbers.
// Dates are numbers too, and carry `texts` in the form of classes, which are shown, searched and downloaded.

const keptShares = { frame: null, values: null };
const keptField = data.k && {
  name: "neighbours kept",
  names: null,
  get values() {
    if (keptShares.frame !== state.frame) {
      keptShares.frame = state.frame;
      keptShares.values = new Float64Array(n).map((_, sample) => keptShare(sample));
    }
    return keptShares.values;
  },
};
for (const field of data.fields.flatMap((each) => (each.texts ? [each, each.texts] : [each]))) {
  const all = field.values;
  if (!field.names) field.range = bounds(all);
  if (all.length === n) continue;
  const steps = data.frames.map((_, frame) => all.subarray(frame * n, (frame + 1) * n));
  Object.defineProperty(field, "values", { get: () => steps[state.frame] });
}
const textFields = data.fields.map((field) => field.texts ?? field).filter((field) => field.names);
const fields = keptField ? [...data.fields, keptField] : data.fields;
distinct(fields.map((field) => field.name)).forEach((name, index) => (fields[index].name = name));

/** Whether a field groups the samples, as against giving nearly each a text of its own. */
const groups = (field) => Boolean(field?.names?.length) && (field.names.length <= 20 || field.names.length <= n / 2);

const firstColor = (data.labelled ? fields[0] : fields.find(groups)) ?? null;
const state = {
  frame: data.frames.length - 1,
  color: firstColor, // the field that colours the dots
  classes: firstColor?.names ? firstColor : (fields.find(groups) ?? null), // the last such field with classes
  hidden: new Set(), // of these classes
  names: true,
  lasso: false,
  matches: null, // samples, or null without a query
  selection: null,
  focus: null, // the sample that was clicked
};

const isShown = (sample) => state.hidden.size === 0 || !state.hidden.has(state.classes.values[sample]);
const classColor = (code) => (code ? data.palette[(code - 1) % data.palette.length] : data.missingColor);
const className = (field, code) => (code ? field.names[code - 1] : "no label");

function shortName(field, code) {
  field.shortOf ??= new Map(field.listed.map((listed, index) => [listed, field.shortNames[index]]));
  return field.shortOf.get(code) ?? className(field, code);
}

function classSizes(field, samples = null) {
  const sizes = new Uint32Array(field.names.length + 1);
  if (samples) for (const sample of samples) sizes[field.values[sample]]++;
  else for (let sample = 0; sample < n; sample++) sizes[field.values[sample]]++;
  return sizes;
}

function valueText(field, sample) {
  if (field.texts) return valueText(field.texts, sample);
  const value = field.values[sample];
  if (field.names) return value ? field.names[value - 1] : "";
  if (Number.isNaN(value)) return "";
  const count = field === keptField ? neighborsOf(sample).length : 0;
  return count ? `${Math.round(value * count)} of ${count}` : rounded(value, 7);
}

const rangeOf = (field) => (field === keptField ? [0, 1] : field.range);
const scaleOf = (field) => (field === keptField ? data.keptScale : data.scale);

/** Return the colours in use, of which the first is for missing values, and each sample's index into them. */
function coloring() {
  const field = state.color;
  if (!field) return { colors: [data.missingColor, data.palette[0]], indexOf: () => 1 };
  const values = field.values;
  if (field.names) {
    const indexOf = (sample) => values[sample] && 1 + ((values[sample] - 1) % data.palette.length);
    return { colors: [data.missingColor, ...data.palette], indexOf };
  }
  const [low, high] = rangeOf(field);
  const steps = scaleOf(field).length;
  const stepOf = (value) => Math.min(Math.floor((high > low ? (value - low) / (high - low) : 0.5) * steps), steps - 1);
  const indexOf = (sample) => (Number.isFinite(values[sample]) ? 1 + stepOf(values[sample]) : 0);
  return { colors: [data.missingColor, ...scaleOf(field)], indexOf };
}

/** Return a sample's true neighbours in the current frame, nearest first. */
function neighborsOf(sample) {
  if (!data.k) return [];
  const { indices, distances } = data.neighbors[state.frame % data.neighbors.length];
  const all = Array.from({ length: data.k }, (_, rank) => ({
    sample: indices[sample * data.k + rank],
    distance: distances ? distances[sample * data.k + rank] : null,
    kept: Boolean((data.kept[state.frame][sample] >> rank) & 1),
  }));
  return all.filter((neighbor) => neighbor.sample !== sample); // the sample itself stands for none
}

/** Return the share of a sample's neighbours that the current frame kept, or NaN if it has none. */
function keptShare(sample) {
  const { indices } = data.neighbors[state.frame % data.neighbors.length];
  let kept = 0;
  let count = 0;
  for (let rank = 0; rank < data.k; rank++) {
    kept += (data.kept[state.frame][sample] >> rank) & 1;
    count += indices[sample * data.k + rank] !== sample;
  }
  return kept / count;
}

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
  for (const { names, values } of textFields) {
    const found = grades(names, query);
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
