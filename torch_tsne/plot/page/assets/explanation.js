// The card that lists what sets the selection apart, from the rest or from a selection that was kept.

const MORE_FINDINGS = 10;
// Thumbnails and texts say more than a network's features do, so a short list leaves them in view.
const FIRST_FINDINGS = data.thumbnails || (proseFields.length && data.tables[0]) ? 3 : MORE_FINDINGS;
const BINS = 18;

let found = [];

/** Return each side's share of values in each bin. Whole numbers that are few get a bin each. */
function histograms(sides) {
  const low = Math.min(...sides.map((values) => values.quantile(OUTLYING)));
  let high = Math.max(...sides.map((values) => values.quantile(1 - OUTLYING)));
  if (high === low) high = Math.max(...sides.map((values) => values.quantile(1)));
  const areCounts = high - low < BINS && sides.every(({ stored }) => stored.every(Number.isInteger));
  const bins = areCounts ? high - low + 1 : BINS;
  const binOf = (value) => clamp(Math.floor(((value - low) / (high - low || 1)) * bins), 0, bins - 1);
  return sides.map(({ stored, zeros, size }) => {
    const shares = new Array(bins).fill(0);
    shares[binOf(0)] = zeros / size;
    for (const value of stored) shares[binOf(value)] += 1 / size;
    return shares;
  });
}

/** Draw the inside above a line and the outside below it: as histograms, or as one bar each for a category. */
function findingPicture({ shares, values }) {
  if (shares) return chart("sides", 1, 2, ...shares.map((share, side) => `M0 ${0.25 + 0.8 * side}h${share}v0.7H0z`));
  const counts = histograms(values);
  const bars = counts.map((each, side) => {
    const scale = (side ? 1 : -1) / Math.max(...each);
    return each.map((share, bin) => `M${bin} 1v${share * scale}h0.9V1z`).join("");
  });
  return chart("sides", counts[0].length, 2, ...bars);
}

/** Medians, which one mistyped value cannot move. Where they tie or one is 0, as of sparse counts, means. */
function typicalValues({ auc, shares, values, isTime }) {
  if (shares) return shares.map(percent).join(" vs ");
  if (isTime) return auc > 0.5 ? "later" : "earlier";
  const [medians, means] = [values.map((each) => each.median), values.map((each) => each.mean)];
  const areTelling = medians[0] !== medians[1] && !medians.includes(0);
  return areTelling ? `median ${medians.map(brief).join(" vs ")}` : `mean ${means.map(brief).join(" vs ")}`;
}

function findingRow(finding) {
  const { name, auc } = finding;
  const figures = element("span", "figures", typicalValues(finding));
  const text = element("span", "lines", element("span", "name", name), figures);
  const strength = element("span", "count", `${auc > 0.5 ? "↑" : "↓"} ${auc.toFixed(2)}`);
  const row = element("button", "row", text, findingPicture(finding), strength);
  row.title = `${name}\nClick to colour the map by it.`;
  row.onclick = () => colorBy(finding.field());
  return row;
}

function readingHint(sides) {
  if (found.length === 0) return sides.includes(OUTSIDE) ? "No column differs." : "No sample is left to compare with.";
  const others = state.against ? "the kept samples" : "the rest";
  return `Blue is the selection, grey ${others}. Ranked by the area under the ROC curve, where 0.5 is no difference.`;
}

/** Say what the page left out of the features to stay small. */
function tableNote(sides, frame) {
  const table = tableOf(frame);
  if (!table) return data.k ? "The features are not in this page, so only its columns are ranked." : "";
  const notes = [];
  if (table.rows.length < data.frames[frame].size) {
    const selected = table.rows.filter((sample) => sides[sample] === INSIDE).length;
    const all = counted(table.rows.length, "sample");
    notes.push(`Features are ranked on a random ${all}, ${grouped(selected)} of them selected.`);
  }
  if (table.names.length < table.width) {
    const all = counted(table.width, "feature");
    notes.push(`Only the ${grouped(table.names.length)} that vary most of ${all} are ranked.`);
  }
  return notes.length ? `${notes.join(" ")} inspection.explain ranks all.` : "";
}

whenChanged(["selection", "against", "frame"], (changed) => {
  const { selection, against, frame } = state;
  $("#explanation").hidden = !(selection || against) || !(rankedFields.length || tableOf(frame));
  if ($("#explanation").hidden) return;
  const sides = selection && sidesOf(selection, against, frame);
  found = selection ? findings(sides, frame) : [];
  if (!changed.has("frame")) state.findings = FIRST_FINDINGS;
  $("#explanation h2").textContent = selection ? "What sets it apart" : "Now select others";
  $("#keep").hidden = Boolean(against);
  $("#against").hidden = !against;
  $("#against .name").textContent = against ? `Compared with ${counted(against.length, "kept sample")}` : "";
  $("#explanation .hint").textContent = selection ? `${readingHint(sides)} ${tableNote(sides, frame)}`.trim() : "";
});

whenChanged(["selection", "against", "frame", "findings"], () => {
  if ($("#explanation").hidden) return;
  $("#explanation .list").replaceChildren(...found.slice(0, state.findings).map(findingRow));
  $("#more-findings").hidden = found.length <= state.findings;
});

$("#keep").onclick = () => change({ against: state.selection, selection: null });
$("#against .close").onclick = () => change({ against: null });
$("#more-findings").onclick = () => change({ findings: state.findings + MORE_FINDINGS });
