// The selection as a CSV file.

const FORMULA = /^(\s*[-+=@＝＋－＠]|[\t\r])/;
const SIGNED_NUMBER = /^[-+][0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?$/;

/** Return a text as one cell, with an apostrophe before whatever a spreadsheet would run as a formula. */
function textCell(text) {
  const inert = FORMULA.test(text) && !SIGNED_NUMBER.test(text) ? `'${text}` : text;
  return /[",;\t\r\n]/.test(inert) ? `"${inert.replaceAll('"', '""')}"` : inert;
}

/** Return the shortest digits that give the stored number back. */
function numberCell(values, sample) {
  const value = values[sample];
  if (!Number.isFinite(value)) return Number.isNaN(value) ? "" : value > 0 ? "inf" : "-inf";
  if (values instanceof Float32Array && !Number.isInteger(value)) {
    for (let digits = 6; digits < 10; digits++) {
      const short = Number(value.toPrecision(digits));
      if (Math.fround(short) === value) return String(short);
    }
  }
  return String(value);
}

function csvOf(samples, frame) {
  const axes = data.frames[frame].axes.slice(0, data.dimensions);
  const fieldColumn = (field) => {
    const values = valuesOf(field, frame);
    const isText = field.names || field.texts;
    const cell = (sample) => (isText ? textCell(valueText(field, sample, frame)) : numberCell(values, sample));
    return [field.column ?? field.name, cell];
  };
  const given = [
    ...(data.ids ? [[data.idName, (sample) => textCell(data.ids[sample])]] : []),
    ...data.fields.map(fieldColumn),
  ];
  const added = [
    ["sample", String],
    ...axes.map((values, axis) => [`tsne_${axis + 1}`, (sample) => numberCell(values, sample)]),
    ...shareFields.map(fieldColumn),
  ];
  // Where two names meet, the user's column keeps its own.
  distinct([...given, ...added].map(([name]) => name)).forEach(
    (name, index) => ((given[index] ?? added[index - given.length])[0] = name),
  );
  const columns = [added[0], ...given, ...added.slice(1)];
  const lines = [columns.map(([name]) => textCell(name)).join(",")];
  for (const sample of samples) lines.push(columns.map(([, cell]) => cell(sample)).join(","));
  const text = `${lines.join("\r\n")}\r\n`;
  return /[^\0-\x7f]/.test(text) ? `\ufeff${text}` : text; // without the mark, Excel misreads UTF-8
}

$("#download").onclick = () => {
  const link = element("a");
  link.href = URL.createObjectURL(new Blob([csvOf(state.selection, state.frame)], { type: "text/csv;charset=utf-8" }));
  link.download = "selection.csv";
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
};
