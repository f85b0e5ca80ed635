// The colour bar of a number, and the ranges that filter the map.

const SLIDER_STEPS = 1_000;

// For the low and the high end of a range: its slider, its box, and its value where it is open.
const rangeEnds = ["low", "high"].map((name, end) => ({
  slider: $(`#${name}-slider`),
  box: $(`#${name}`),
  open: end ? Infinity : -Infinity,
}));

const rangeOf = (field) => state.ranges.get(field) ?? [-Infinity, Infinity];

function setRange(field, range) {
  const ranges = new Map(state.ranges);
  if (range.some(Number.isFinite)) ranges.set(field, range);
  else ranges.delete(field);
  change({ ranges });
}

/** Return the value at a slider's position, with no more digits than the slider can tell apart. */
function valueAt(field, position) {
  const [low, high] = field.range;
  const step = field.count ? 0.1 : 10 ** (Math.floor(Math.log10(high - low)) - 2);
  return Number((Math.round((low + ((high - low) * position) / SLIDER_STEPS) / step) * step).toPrecision(15));
}

/** A date is spelt as that of the first sample within the range's end. */
function boundText(field, bound, end) {
  if (!field.texts) return String(bound);
  const gap = (at) => (end ? bound - field.values[at] : field.values[at] - bound);
  let nearest = -1;
  for (let at = 0; at < field.values.length; at++) if (gap(at) >= 0 && !(gap(nearest) <= gap(at))) nearest = at;
  return nearest < 0 ? field.ends[1 - end] : className(field.texts, field.texts.values[nearest]);
}

function scaleHint(field) {
  const values = valuesOf(field, state.frame);
  const known = samplesWhere((sample) => isPresent(sample, state.frame) && Number.isFinite(values[sample]));
  if (known.length === 0) return "This embedding has no values of it.";
  if (field.count) {
    const mean = Math.round((100 * known.reduce((sum, sample) => sum + values[sample], 0)) / known.length);
    return `Of a sample's ${data.k} nearest in feature space, ${field.explain(`${mean}% on average`)}`;
  }
  const missing = data.frames[state.frame].size - known.length;
  return missing ? `Light grey: no value (${grouped(missing)}).` : "";
}

whenChanged(["color", "frame"], () => {
  const field = state.color;
  $("#scale").hidden = !field || Boolean(field.names);
  if ($("#scale").hidden) return;
  const [low, high] = field.range;
  const ends = field.ends ?? (low < high ? [low, low / 2 + high / 2, high] : [low]).map((value) => rounded(value, 4));
  $("#scale h2").textContent = field.name;
  $("#scale .gradient").style.background = `linear-gradient(to right, ${field.colors})`;
  $("#scale .ends").style.justifyContent = low < high ? "" : "center";
  $("#scale .ends").replaceChildren(...ends.map((end) => element("span", "", end)));
  $("#scale .hint").textContent = scaleHint(field);
  $("#bounds").hidden = Boolean(field.texts) || low === high;
  for (const { slider } of rangeEnds) Object.assign(slider, { hidden: low === high, step: field.count ? 100 : 1 });
});

whenChanged(["color", "ranges"], (changed) => {
  if ($("#scale").hidden) return;
  const [low, high] = state.color.range;
  $("#scale .hint").hidden = state.ranges.has(state.color); // which leaves room for the filter's own card
  rangeOf(state.color).forEach((bound, end) => {
    const { slider, box } = rangeEnds[end];
    // The control in use keeps what the reader gave it: a rounded value would undo a key's small step.
    const isFree = (control) => changed.has("color") || control !== document.activeElement;
    if (isFree(slider)) slider.value = clamp((bound - low) / (high - low || 1), 0, 1) * SLIDER_STEPS;
    if (isFree(box)) box.value = Number.isFinite(bound) ? bound : "";
    box.placeholder = rounded(state.color.range[end], 4);
    $("#scale .gradient").style.setProperty(end ? "--to" : "--from", `${(100 * slider.value) / SLIDER_STEPS}%`);
  });
  // Where the two handles meet, the one that can move away lies on top.
  rangeEnds[0].slider.style.zIndex = rangeEnds[0].slider.valueAsNumber > SLIDER_STEPS / 2 ? 1 : "";
});

function filterRow([field, range]) {
  const [low, high] = range.map((bound, end) => (Number.isFinite(bound) ? boundText(field, bound, end) : null));
  const span = low === null ? `up to ${high}` : high === null ? `from ${low}` : `${low} to ${high}`;
  const remove = element("button", "close", "×");
  remove.ariaLabel = `Remove the filter on ${field.name}`;
  remove.onclick = () => setRange(field, []);
  return element("div", "row", element("span", "name", field.name), element("span", "count", span), remove);
}

whenChanged(["ranges", "hidden", "frame"], () => {
  $("#filters").hidden = state.ranges.size === 0;
  if (state.ranges.size === 0) return;
  const count = samplesWhere(shownIn(state.frame)).length;
  $("#filters h2").textContent = `${grouped(count)} shown`;
  $("#filters .list").replaceChildren(...Array.from(state.ranges, filterRow));
  $("#select-shown").hidden = count === 0;
});

rangeEnds.forEach(({ slider, box, open }, end) => {
  const set = (bound) => setRange(state.color, rangeOf(state.color).with(end, bound));
  slider.max = SLIDER_STEPS;
  slider.oninput = () => {
    slider.value = Math[end ? "max" : "min"](slider.value, rangeEnds[1 - end].slider.value);
    set(slider.valueAsNumber === end * SLIDER_STEPS ? open : valueAt(state.color, slider.valueAsNumber));
  };
  box.oninput = () => set(Number.isNaN(box.valueAsNumber) ? open : box.valueAsNumber);
});
$("#select-shown").onclick = () => change({ selection: samplesWhere(shownIn(state.frame)) });

whenChanged(["color"], (changed) => {
  if (changed.has("color") && state.color) reveal($(state.color.names ? "#legend" : "#scale"));
});
