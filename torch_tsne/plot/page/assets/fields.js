// What is known of each sample in each frame: the caller's fields, its true neighbours, and what follows from them.
// A field with `names` holds classes, as 1 + the index of the name or 0 for none; any other holds numbers.
// Dates are numbers too, and carry `texts` in the form of classes, which are shown, searched and downloaded.

/** Return a field's value for each sample. */
function valuesOf(field, frame) {
  if (field.count)
    return (field.shares[frame] ??= new Float64Array(n).map((_, sample) => shareOf(field, sample, frame)));
  return storedValues(field, frame);
}

/** Return a sample's true neighbours, nearest first. */
function neighborsOf(sample, frame) {
  if (!data.k) return [];
  const { indices, distances } = data.neighbors[data.listOf[frame]];
  const all = Array.from({ length: data.k }, (_, rank) => ({
    sample: indices[sample * data.k + rank],
    distance: distances ? distances[sample * data.k + rank] : null,
    kept: Boolean((data.kept[frame][sample] >> rank) & 1),
  }));
  return all.filter((neighbor) => neighbor.sample !== sample); // the sample itself stands for none
}

/** Return a sample and its true neighbours, or none for null. */
const withNeighbors = (sample, frame) =>
  sample === null ? [] : [sample, ...neighborsOf(sample, frame).map((neighbor) => neighbor.sample)];

/** Return for how many of a sample's neighbours a field's `count` gives 1, and for how many it gives a number. */
function tally(field, sample, frame) {
  const { indices } = data.neighbors[data.listOf[frame]];
  let part = 0;
  let whole = 0;
  for (let rank = 0; rank < data.k; rank++) {
    const other = indices[sample * data.k + rank];
    const counts = other === sample ? null : field.count(sample, other, rank, frame);
    part += counts ?? 0;
    whole += counts !== null;
  }
  return [part, whole];
}

function shareOf(field, sample, frame) {
  const [part, whole] = tally(field, sample, frame);
  return part / whole;
}

const labelField = data.labelled && data.fields[0].names ? data.fields[0] : null;
const labelOf = (sample) => (labelField.values[sample] === labelField.noise ? 0 : labelField.values[sample]);

// Some fields are shares of a sample's neighbours. They are red where something is amiss, or has changed.
const shareField = (field) => ({ names: null, range: [0, 1], ends: ["none", "half", "all"], shares: [], ...field });
const keptField = shareField({
  name: "neighbours kept",
  column: "neighbors_kept",
  colors: data.keptScale,
  lowOnTop: true,
  count: (sample, other, rank, frame) => (data.kept[frame][sample] >> rank) & 1,
  explain: (mean) => `those also among its ${data.k} nearest on the map: ${mean}. The map misleads where it is red.`,
});
const disagreementField = shareField({
  name: "label disagrees with its neighbours",
  caption: "disagrees",
  column: "label_disagreement",
  colors: data.keptScale.toReversed(),
  count: (sample, other) => (labelOf(sample) && labelOf(other) ? Number(labelOf(sample) !== labelOf(other)) : null),
  explain: (mean) => `those with another label: ${mean}. A red sample's label may be wrong.`,
});
const changedField = shareField({
  name: "neighbours changed",
  caption: "changed",
  column: "neighbors_changed",
  colors: data.keptScale.toReversed(),
  count(sample, other, rank, frame) {
    if (frame === 0 || !isPresent(sample, frame - 1)) return null;
    const { indices } = data.neighbors[data.listOf[frame - 1]];
    for (let at = sample * data.k; at < (sample + 1) * data.k; at++) if (indices[at] === other) return 0;
    return 1;
  },
  explain: (mean) => `those that were not among them one step before: ${mean}.`,
});
const shareFields = data.k
  ? [keptField, labelField && disagreementField, data.neighbors.length > 1 && changedField].filter(Boolean)
  : [];

const fields = [...data.fields, ...(data.clusters ? [data.clusters] : []), ...shareFields];
const textFields = data.fields.map((field) => field.texts ?? field).filter((field) => field.names);
distinct(fields.map((field) => field.name)).forEach((name, index) => (fields[index].name = name));
for (const field of data.fields) if (!field.names) field.range = bounds(field.values);

/** Whether a field groups the samples, as against giving nearly each a text of its own. */
const groups = (field) => Boolean(field?.names?.length) && (field.names.length <= 20 || field.names.length <= n / 2);

const classColor = (field, code) => (code ? field.colors[field.places[code - 1]] : data.missingColor);
const className = (field, code) => (code ? field.names[code - 1] : "no label");

function shortName(field, code) {
  field.shortOf ??= new Map(field.listed.map((listed, index) => [listed, field.shortNames[index]]));
  return field.shortOf.get(code) ?? className(field, code);
}

/** Count the classes of some samples, or of all that are in the frame. */
function classSizes(field, frame, samples = null) {
  const [sizes, values] = [new Uint32Array(field.names.length + 1), valuesOf(field, frame)];
  if (samples) for (const sample of samples) sizes[values[sample]]++;
  else for (let sample = 0; sample < n; sample++) if (isPresent(sample, frame)) sizes[values[sample]]++;
  return sizes;
}

/** Return the samples of a frame that are in any of these classes. */
function samplesOf(field, frame, codes) {
  const values = valuesOf(field, frame);
  return samplesWhere((sample) => codes.includes(values[sample]) && isPresent(sample, frame));
}

/** Return the label that more than half of a sample's neighbours have in place of its own, or 0. */
function rivalLabel(sample, frame) {
  const codes = neighborsOf(sample, frame)
    .map((neighbor) => labelOf(neighbor.sample))
    .filter(Boolean);
  const wins = (code) => 2 * codes.filter((other) => other === code).length > codes.length;
  return codes.find((code) => code !== labelOf(sample) && wins(code)) ?? 0;
}

function valueText(field, sample, frame) {
  if (field.texts) return valueText(field.texts, sample, frame);
  if (field.count) {
    const [part, whole] = tally(field, sample, frame);
    const rival = field === disagreementField && rivalLabel(sample, frame);
    return whole ? `${part} of ${whole}${rival ? `, mostly ${shortName(labelField, rival)}` : ""}` : "";
  }
  const value = valuesOf(field, frame)[sample];
  if (field.names) return value ? field.names[value - 1] : "";
  return Number.isNaN(value) ? "" : rounded(value, 7);
}

/**
 * Return the colours of a field and each sample's index into them. The first is for what is missing, or noise.
 * If they are `ranked`, a later colour is drawn on top of an earlier one.
 */
function coloring(field, frame) {
  if (!field) return { colors: [data.missingColor, data.defaultColors[0]], indexOf: () => 1 };
  const values = valuesOf(field, frame);
  if (field.names) {
    const indexOf = (sample) =>
      values[sample] && values[sample] !== field.noise ? 1 + field.places[values[sample] - 1] : 0;
    return { colors: [data.missingColor, ...field.colors], indexOf };
  }
  const [[low, high], steps] = [field.range, field.colors.length];
  const stepOf = (value) => clamp(Math.floor((high > low ? (value - low) / (high - low) : 0.5) * steps), 0, steps - 1);
  const rankOf = field.lowOnTop ? (value) => steps - stepOf(value) : (value) => 1 + stepOf(value);
  return {
    colors: [data.missingColor, ...(field.lowOnTop ? field.colors.toReversed() : field.colors)],
    indexOf: (sample) => (Number.isFinite(values[sample]) ? rankOf(values[sample]) : 0),
    ranked: true,
  };
}
