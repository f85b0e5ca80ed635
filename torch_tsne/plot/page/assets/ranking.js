// Which columns set some samples apart from others. This is `inspection.explain`, and the tests compare the two.
// A finding has a column's `name`, its `auc`, and for the inside and the outside either a `share` or its `values`.

const BOTH = [1, 2]; // a sample's side, where 0 is neither
const [INSIDE, OUTSIDE] = BOTH;
const FEWEST_KNOWN = 10; // values on each side, or half of a smaller side: fewer may differ by chance
const OUTLYING = 0.01; // of the values, at either end, lie beyond the range of a picture or of a colour bar

const areEnough = (known, size) => known >= Math.min(FEWEST_KNOWN, size / 2);

/** Return each sample's side. Without `against`, the outside is the rest of the frame. */
function sidesOf(selection, against, frame) {
  const sides = new Uint8Array(n);
  if (against) for (const sample of against) sides[sample] = OUTSIDE;
  else sides.fill(OUTSIDE);
  for (const sample of selection) sides[sample] = INSIDE;
  return sides.map((side, sample) => (isPresent(sample, frame) ? side : 0));
}

/** A column's values on one side: those that are stored, in rising order, and a number of zeros that are not. */
class Values {
  constructor(stored, zeros) {
    Object.assign(this, { stored: stored.sort(), zeros, size: stored.length + zeros });
    this.negatives = zeros ? stored.reduce((count, value) => count + (value < 0), 0) : 0;
  }

  at(rank) {
    if (rank < this.negatives) return this.stored[rank];
    return rank < this.negatives + this.zeros ? 0 : this.stored[rank - this.zeros];
  }

  quantile(share) {
    return this.at(Math.round(share * (this.size - 1)));
  }

  get median() {
    return this.at((this.size - 1) >> 1) / 2 + this.at(this.size >> 1) / 2;
  }

  get mean() {
    return this.stored.reduce((sum, value) => sum + value, 0) / this.size;
  }
}

/** Return the chance that a value from inside is above one from outside, where a tie counts half. */
function areaUnderCurve(inside, outside) {
  const others = outside.stored;
  let [wins, below, notAbove] = [0, 0, 0];
  for (const value of inside.stored) {
    while (others[below] < value) below++;
    while (others[notAbove] <= value) notAbove++;
    wins += (below + notAbove) / 2 + (value > 0 ? outside.zeros : 0);
  }
  if (inside.zeros) wins += inside.zeros * (others.filter((value) => value < 0).length + outside.zeros / 2);
  return wins / (inside.size * outside.size);
}

/** `sideAt` gives the side of each of the values, and `sizes` the samples on each side, those with a zero included. */
function numberFinding(values, sideAt, sizes = null) {
  const [found, seen, known] = [[null, values.slice(), values.slice()], [0, 0, 0], [0, 0, 0]];
  for (let at = 0; at < values.length; at++) {
    const side = sideAt(at);
    seen[side]++;
    if (side && Number.isFinite(values[at])) found[side][known[side]++] = values[at];
  }
  sizes ??= seen;
  const both = BOTH.map((side) => new Values(found[side].subarray(0, known[side]), sizes[side] - seen[side]));
  const isKnown = BOTH.every((side, at) => areEnough(both[at].size, sizes[side]));
  return { auc: isKnown ? areaUnderCurve(...both) : NaN, values: both };
}

/** A category counts as a column of zeros and ones. */
function categoryFindings(field, codes, sides) {
  const counts = [0, ...BOTH].map(() => new Uint32Array(field.names.length + 1));
  for (let sample = 0; sample < n; sample++) counts[sides[sample]][codes[sample]]++;
  const known = counts.map((each) => each.reduce((sum, count) => sum + count) - each[0]);
  if (!BOTH.every((side) => areEnough(known[side], known[side] + counts[side][0]))) return [];
  return field.names.flatMap((name, index) => {
    if (counts[INSIDE][index + 1] + counts[OUTSIDE][index + 1] < 2) return []; // so a column of ids gives none
    const shares = BOTH.map((side) => counts[side][index + 1] / known[side]);
    return { name: `${field.name}=${name}`, auc: (1 + shares[0] - shares[1]) / 2, shares, field: () => field };
  });
}

function fieldFindings(field, frame, sides) {
  let values = valuesOf(field, frame);
  if (field.rankedAs === "categories") return categoryFindings(field, values, sides);
  let isTime = Boolean(field.texts);
  if (field.names) {
    // A few numbers, booleans or times colour the map as classes. The latter two are listed in rising order.
    const areNumbers = field.names.every((name) => Number.isFinite(Number(name)));
    const numbers = [NaN, ...field.names.map((name, index) => (areNumbers ? Number(name) : index))];
    isTime = !areNumbers && !field.names.includes("True");
    values = new Float64Array(values).map((code) => numbers[code]);
  }
  const finding = numberFinding(values, (sample) => sides[sample]);
  return [{ name: field.name, ...finding, isTime, field: () => field }];
}

/** Return a frame's table of features, or null. It holds the values that are not zero, column by column. */
function tableOf(frame) {
  const table = data.tables[data.listOf[frame]] ?? null;
  if (table && !table.samples) {
    table.starts = new Uint32Array(table.names.length + 1);
    table.sizes.forEach((size, column) => (table.starts[column + 1] = table.starts[column] + size));
    let row = 0;
    table.samples = new Uint32Array(table.steps).map((step) => table.rows[(row = (row + step) % table.rows.length)]);
  }
  return table;
}

function featureFindings(table, sides) {
  const sizes = [0, 0, 0];
  for (const sample of table.rows) sizes[sides[sample]]++;
  return table.names.map((name, column) => {
    const [start, stop] = table.starts.subarray(column, column + 2);
    const finding = numberFinding(table.values.subarray(start, stop), (at) => sides[table.samples[start + at]], sizes);
    return { name, ...finding, field: () => featureField(name) };
  });
}

const featureFields = new Map();

/** Return a feature as a field to colour by. A sample that the table left out has no value. */
function featureField(name) {
  if (featureFields.has(name)) return featureFields.get(name);
  const values = new Float64Array(n * (data.tables.length > 1 ? data.frames.length : 1)).fill(NaN);
  for (let frame = 0; frame < values.length / n; frame++) {
    const [table, own] = [tableOf(frame), values.subarray(frame * n)];
    const column = table?.names.indexOf(name) ?? -1;
    if (column < 0) continue;
    for (const sample of table.rows) own[sample] = 0;
    for (let at = table.starts[column]; at < table.starts[column + 1]; at++) own[table.samples[at]] = table.values[at];
  }
  // The colours leave out the outermost values, of which one may be a thousand times the rest.
  const known = new Values(values.filter(Number.isFinite), 0);
  const inner = [OUTLYING, 1 - OUTLYING].map((share) => known.quantile(share));
  const range = inner[0] < inner[1] ? inner : bounds(values);
  const ends = [`≤ ${brief(range[0])}`, `≥ ${brief(range[1])}`];
  featureFields.set(name, { name, names: null, values, range, ends, colors: data.numberScale });
  return featureFields.get(name);
}

const rankedFields = data.fields.filter((field) => field.rankedAs);

/** Return the findings, strongest first. A feature with the name of one of the caller's columns is that column. */
function findings(sides, frame) {
  const [table, taken] = [tableOf(frame), new Set(rankedFields.map((field) => field.name))];
  const all = [
    ...(table ? featureFindings(table, sides).filter(({ name }) => !taken.has(name)) : []),
    ...rankedFields.flatMap((field) => fieldFindings(field, frame, sides)),
  ];
  const strength = ({ auc }) => Math.round(1e9 * Math.abs(auc - 0.5)); // rounded, so that equals keep their order
  const inOrder = (a, b) => strength(b) - strength(a) || (b.auc > 0.5) - (a.auc > 0.5);
  return all.filter((finding) => strength(finding) > 0).sort(inOrder);
}
