// What changed in the features from step to step: marks above the slider, and each step's list below it.
// The changes are those of `inspection.changes`.

const RESTARTED = "The map was laid out afresh\nat this step, so all dots moved.";

const frameName = (frame) => data.frames[frame].name || `${frame + 1} of ${data.frames.length}`;
const movingField = fields.find((field) => field.changes?.flat().length); // the labels, if they are classes
const changesAt = (frame) => movingField?.changes[frame] ?? [];
const isRestart = (frame) => Boolean(data.steps[frame]?.restarted);
const largestChanges = data.frames.map((_, frame) =>
  Math.max(0, ...changesAt(frame).map(({ before, after }) => Math.abs(after - before))),
);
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

function changeButton(pane, moved) {
  const { a, b, before, after } = moved;
  const word = a === b ? (after < before ? "tighter" : "wider") : after < before ? "closer" : "farther";
  const name = element("span", "", ...pairName(movingField, moved), ` ${word}`);
  const figures = element("span", "figures", `${before.toFixed(2)} → ${after.toFixed(2)}`);
  const button = element("button", "", element("span", "lines", name, figures));
  const measure = a === b ? "Its own spread" : "Their distance";
  button.title = `${measure} in the features, where 1 is the median distance between classes. Click to select.`;
  button.onclick = () => {
    pane.activate();
    change({ selection: samplesOf(movingField, pane.frame, [a, b]) });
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
