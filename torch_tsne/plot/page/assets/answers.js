// Each step's verdicts and changes, given to the fields whose classes they are about.
// They come with a grouping of their own, since a Timeline finds them before the page's labels are known.

const isPresent = (sample, frame) => !Number.isNaN(data.frames[frame].axes[0][sample]);

/** Return a field's stored value for each sample. One that follows the slider has n values for each frame. */
const storedValues = ({ values }, frame) =>
  values.length === n ? values : values.subarray(frame * n, (frame + 1) * n);

/** Return the clusters that were found on each frame's map as a field, or null if there are none. */
function clusterField() {
  const found = data.steps.map(({ groupings }) => groupings.find(({ isOnMap }) => isOnMap)?.codes);
  if (!found.some(Boolean)) return null;
  const values = new Uint8Array(n * found.length);
  found.forEach((codes, frame) => {
    const present = codes ? samplesWhere((sample) => isPresent(sample, frame)) : [];
    present.forEach((sample, at) => (values[frame * n + sample] = codes[at]));
  });
  const listed = Array.from({ length: bounds(values)[1] }, (_, index) => index + 1);
  const [names, places, colors] = [listed.map(String), listed.map((code) => code - 1), data.defaultColors];
  return { name: "cluster on the map", names, shortNames: names, values, listed, places, colors, noise: 0 };
}

/** Return the field's code for each of a grouping's, or null unless both put the same samples together. */
function translation(codes, field, frame) {
  const [values, own, taken] = [storedValues(field, frame), [0], new Set([0])];
  for (let sample = 0, at = 0; sample < n; sample++) {
    if (!isPresent(sample, frame)) continue;
    const [code, value] = [codes[at++], values[sample] === field.noise ? 0 : values[sample]];
    if (own[code] === undefined && !taken.has(value)) taken.add((own[code] = value));
    if (own[code] !== value) return null;
  }
  return own;
}

/** Return a table of `inspection` as rows, with the field's codes in `a` and `b`, and each pair once. */
function rowsOf(table, own) {
  const rows = new Map();
  table?.a.forEach((_, at) => {
    const row = Object.fromEntries(Object.entries(table).map(([name, cells]) => [name, cells[at]]));
    const [a, b] = [own[row.a + 1], own[row.b + 1]].sort((first, second) => first - second);
    rows.set(`${a} ${b}`, { ...row, a, b });
  });
  return [...rows.values()];
}

data.clusters = clusterField();
for (const field of [...data.fields, data.clusters].filter((each) => each?.names)) {
  const matches = data.steps.map(({ groupings }, frame) =>
    groupings.map((each) => ({ ...each, own: translation(each.codes, field, frame) })).find(({ own }) => own),
  );
  for (const kind of ["verdicts", "changes"]) field[kind] = matches.map((match) => rowsOf(match?.[kind], match?.own));
}
