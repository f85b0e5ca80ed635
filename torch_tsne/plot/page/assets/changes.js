// What changed in the features from step to step: marks above the slider, and each step's list below it.
// The changes are those of `inspection.changes`, and those of a classifier's accuracy, which features may not show.

const LISTED_ACCURACIES = 3;
const LEAST_ACCURACY_CHANGE = 0.2;
const FEWEST_PREDICTED = 20; // samples of a class, below which its accuracy jumps by chance
const RESTARTED = "The map was laid out afresh\nat this step, so all dots moved.";

const frameName = (frame) => data.frames[frame].name || `${frame + 1} of ${data.frames.length}`;
const movingField = fields.find((field) => field.changes?.flat().length); // the labels, if they are classes
const predictionField = labelField && data.fields.find(({ name, names }) => name === "prediction" && names);

/** Return each label's share of right predictions, which is NaN for a small class. */
function accuracies(frame) {
  const [right, all] = [0, 1].map(() => new Float64Array(labelField.names.length + 1));
  valuesOf(predictionField, frame).forEach((predicted, sample) => {
    const label = labelOf(sample);
    if (!label || !predicted) return;
    all[label]++;
    right[label] += className(predictionField, predicted) === className(labelField, label);
  });
  return right.map((count, code) => (all[code] < FEWEST_PREDICTED ? NaN : count / all[code]));
}

const shares = predictionField ? data.frames.map((_, frame) => accuracies(frame)) : [];
const amountOf = ({ before, after }) => Math.abs(after - before);

/** Return a step's changes: the largest of accuracy, and then those of the features. */
function changesAt(frame) {
  const ofAccuracy = Array.from(shares[frame - 1] ?? [], (before, code) => {
    return { field: labelField, a: code, b: code, before, after: shares[frame][code], isAccuracy: true };
  });
  const large = ofAccuracy.filter((each) => amountOf(each) >= LEAST_ACCURACY_CHANGE);
  large.sort((a, b) => amountOf(b) - amountOf(a));
  const ofFeatures = movingField?.changes[frame].map((each) => ({ field: movingField, ...each })) ?? [];
  return [...large.slice(0, LISTED_ACCURACIES), ...ofFeatures];
}

const isRestart = (frame) => Boolean(data.steps[frame]?.restarted);
const largestChanges = data.frames.map((_, frame) => Math.max(0, ...changesAt(frame).map(amountOf)));
const spreads = data.steps.map(({ spread }) => spread ?? NaN);

// A change is in units of the median distance between classes. The bars have a fixed scale, since one collapse would
// otherwise flatten all others.
const FULL_BAR = 0.5;

function stepMark(pane, frame) {
  const restarted = isRestart(frame);
  const mark = element("button", "", restarted ? "↻" : "");
  const [last, height] = [data.frames.length - 1, Math.min(largestChanges[frame] / FULL_BAR, 1)];
  mark.style.cssText = `left: ${(100 * frame) / last}%; --width: ${80 / last}%; --height: ${100 * height}%`;
  const notes = [frameName(frame)];
  if (largestChanges[frame]) notes.push(`largest change ${largestChanges[frame].toFixed(2)}`);
  if (restarted) notes.push("laid out afresh");
  mark.title = mark.ariaLabel = notes.join(", ");
  mark.tabIndex = -1; // the slider serves the keyboard
  mark.onclick = () => pane.show(frame);
  return mark;
}

function growthText(ratio) {
  if (!Number.isFinite(ratio)) return "";
  if (ratio < 0.5 || ratio > 2) return ` (×${rounded(ratio, 2)})`;
  return ` (${ratio < 1 ? "−" : "+"}${percent(Math.abs(ratio - 1))})`;
}

/** A map fills the screen whatever the features' scale, so that is drawn apart, from zero up. */
function spreadChart(frame) {
  const top = bounds(spreads)[1] || 1;
  const points = spreads.map((spread, at) => (Number.isFinite(spread) ? `${at} ${1 - spread / top}` : null));
  if (!points[frame]) return null;
  const line = chart("", spreads.length - 1, 1, `M${points.filter(Boolean).join("L")}`, `M${points[frame]}h0`);
  const figures = element("span", "figures", brief(spreads[frame]) + growthText(spreads[frame] / spreads[frame - 1]));
  const whole = element("div", "spread", element("span", "lines", "Feature spread", figures), line);
  whole.title = "How far apart the samples are in the features. The map does not show it.";
  return whole;
}

/** Return the word for a change, its figures, and what they measure. */
function wording({ a, b, before, after, isAccuracy }) {
  if (isAccuracy) return ["accuracy", [before, after].map(percent), "The share of it that is predicted right."];
  const [less, more, measure] = a === b ? ["tighter", "wider", "Its spread"] : ["closer", "farther", "Their distance"];
  const meaning = `${measure} in the features, where 1 is the median distance between classes.`;
  return [after < before ? less : more, [before.toFixed(2), after.toFixed(2)], meaning];
}

function changeButton(pane, moved) {
  const [word, figures, meaning] = wording(moved);
  const name = element("span", "", ...pairName(moved.field, moved), ` ${word}`);
  const button = element("button", "", element("span", "lines", name, element("span", "figures", figures.join(" → "))));
  button.title = `${meaning} Click to select.`;
  button.onclick = () => {
    pane.activate();
    change({ selection: samplesOf(moved.field, pane.frame, [moved.a, moved.b]) });
  };
  return button;
}

for (const pane of panes) {
  const hasRestarts = data.steps.some(({ restarted }) => restarted);
  if (data.neighbors.length > 1 && (hasRestarts || movingField))
    pane.part("steps").append(...data.frames.map((_, frame) => stepMark(pane, frame)));
  pane.part("changes").hidden = data.neighbors.length < 2;
}

whenPaneChanged(["frame"], (pane) => {
  const { frame } = pane;
  if (pane.part("changes").hidden) return;
  [...pane.part("steps").children].forEach((mark, at) => mark.classList.toggle("current", at === frame));
  const buttons = changesAt(frame).map((moved) => changeButton(pane, moved));
  const why = labelField ? "No classes to compare with the step before." : "With class labels, this lists what moved.";
  const parts = [
    spreadChart(frame),
    isRestart(frame) && element("p", "hint restarted", RESTARTED),
    element("p", "hint", buttons.length ? "Largest\nchanges" : frame ? why : "The first step."),
  ];
  pane.part("changes").replaceChildren(...parts.filter(Boolean), ...buttons);
});
