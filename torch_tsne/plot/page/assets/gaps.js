// The verdicts of `inspection.separation` on the classes in the legend: as a list, and as lines on the map.

const VERDICTS = ["joined", "separate", "too few"]; // in the order of the list
const MEANING =
  "Each is tested against its closest one in the features. Joined means that no gap was found there. " +
  "If the map shows one, a dashed line crosses it.";

const verdictsOf = (field, frame) => field?.verdicts?.[frame] ?? [];

/** Return the names of two classes, or of one that is given twice. */
function pairName(field, { a, b }) {
  const names = [...new Set([a, b])].map((code) => shortName(field, code)).sort(inNaturalOrder);
  const [first, second] = names.map((name) => element("bdi", "name", name));
  return second ? [first, " and ", second] : [first];
}

function gapRow(field, frame, gap) {
  const verdict = element("span", gap.verdict === "joined" ? "verdict joined" : "verdict", gap.verdict);
  const row = element("button", "row", element("span", "pair", ...pairName(field, gap)), verdict);
  if (gap.valley >= 0) row.title = `The density between them is ${percent(gap.valley)} of the thinner one's own.`;
  row.onclick = () => change({ selection: samplesOf(field, frame, [gap.a, gap.b]) });
  return row;
}

whenChanged(["classes", "color", "frame"], () => {
  const { classes, frame } = state;
  const gaps = verdictsOf(classes, frame).toSorted((a, b) => VERDICTS.indexOf(a.verdict) - VERDICTS.indexOf(b.verdict));
  $("#show-clusters").hidden = !data.clusters || state.color === data.clusters;
  $("#gaps").hidden = !fields.some((field) => field.verdicts?.flat().length);
  const tallies = VERDICTS.map((verdict) => [gaps.filter((gap) => gap.verdict === verdict).length, verdict]);
  $("#gaps .tally").textContent = tallies.flatMap((tally) => (tally[0] ? tally.join(" ") : [])).join(", ");
  $("#gaps .list").replaceChildren(...gaps.map((gap) => gapRow(classes, frame, gap)));
  $("#gaps .hint").textContent = gaps.length ? MEANING : "These classes were not tested. inspection.separation can.";
});

const meanOf = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

/** Whether two sets of samples lie apart on a map: along the line through their means, by more than their spreads. */
function areParted(both, axes) {
  const centres = both.map((samples) => axes.map((axis) => meanOf(samples.map((sample) => axis[sample]))));
  const line = centres[1].map((end, axis) => end - centres[0][axis]);
  const spreads = both.map((samples, at) => {
    const centre = centres[at];
    const along = (sample) => line.reduce((sum, step, axis) => sum + step * (axes[axis][sample] - centre[axis]), 0);
    return Math.sqrt(meanOf(samples.map((sample) => along(sample) ** 2)));
  });
  return Math.hypot(...line) ** 2 > spreads[0] + spreads[1];
}

whenPaneChanged(["classes", "hidden", "names", ...OWN_KEYS], (pane) => {
  const { frame, pixels, named } = pane;
  const classOf = (code) => named.find((each) => each.code === code);
  const middle = ({ core }) => middleOf(...[pixels.x, pixels.y].map((values) => core.map((sample) => values[sample])));
  const ends = verdictsOf(state.classes, frame)
    .filter(({ verdict }) => verdict === "joined")
    .map(({ a, b }) => [classOf(a), classOf(b)])
    .filter(([a, b]) => a && b && (state.classes === data.clusters || areParted([a.watched, b.watched], pane.axes)))
    .map((pair) => pair.map(middle))
    .filter((pair) => pair.flat().every(Number.isFinite));
  for (const path of pane.part("lines").children) path.setAttribute("d", ends.map(([a, b]) => `M${a}L${b}`).join(""));
});

$("#show-clusters").onclick = () => colorBy(data.clusters);
