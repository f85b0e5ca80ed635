// The tooltip, and the cards at the side: the matches, the selection and the clicked sample.

const MAX_LISTED_MATCHES = 50;
const FIRST_COUNTED_CLASSES = 10;
const MAX_COUNTED_CLASSES = 1_000;
const MAX_TOOLTIP_FIELDS = 12;
const EXCERPT_LETTERS = 50;
const MAX_ID_LETTERS = 1_000;
const ID_END = /[ -~À-ɏа-яА-Я]{0,9}$/; // of alphabets whose letters stand alone
const RIGHT_TO_LEFT = /[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc]/;

function swatch(color) {
  const dot = element("span", "swatch");
  dot.style.setProperty("--color", color);
  return dot;
}

function profile(sample, frame, most = Infinity) {
  const list = element("dl");
  const filled = fields.filter((field) => valueText(field, sample, frame) !== "");
  const shown = filled.filter((field, index) => index < most || field === state.color);
  for (const field of shown)
    list.append(element("dt", "", field.name), element("dd", "", valueText(field, sample, frame)));
  if (shown.length < filled.length)
    list.append(element("dt", "", "…"), element("dd", "special", "click for all fields"));
  return [thumbnailOf(sample), list].filter(Boolean);
}

/** Ring a sample on each map, or none. With the pane and the event of the pointer, show its fields beside it. */
function point(sample, under = null, event = null) {
  const tooltip = $("#tooltip");
  tooltip.hidden = sample === null || event === null;
  for (const pane of openPanes()) {
    const [ring, { x, y }] = [pane.part("ring"), pane.pixels];
    ring.hidden = sample === null || !pane.onScreen(sample);
    if (!ring.hidden) Object.assign(ring.style, { left: `${x[sample]}px`, top: `${y[sample]}px` });
    pane.map.classList.toggle("over-sample", !tooltip.hidden);
  }
  if (tooltip.hidden) {
    delete tooltip.dataset.sample;
    return;
  }
  if (tooltip.dataset.sample !== String(sample)) {
    tooltip.dataset.sample = sample;
    tooltip.replaceChildren(
      element("h2", "", idOf(sample)),
      element("div", "profile", ...profile(sample, under.frame, MAX_TOOLTIP_FIELDS)),
    );
  }
  const beside = (at, length, room) => `${Math.max(at + 16 + length < room ? at + 16 : at - 16 - length, 8)}px`;
  tooltip.style.left = beside(event.clientX, tooltip.offsetWidth, $("main").clientWidth);
  tooltip.style.top = beside(event.clientY, tooltip.offsetHeight, innerHeight);
}

function visit(sample) {
  for (const pane of openPanes()) {
    if (isPresent(sample, pane.frame) && !pane.onScreen(sample)) pane.moveView((view) => view.lookAt(sample));
  }
  change({ focus: sample });
}

/** A long id is cut before its last letters, where paths and numbered names differ. */
function idName(sample) {
  const id = idOf(sample).replaceAll("\n", " ");
  // Two boxes would part joined letters, and put the halves of a right-to-left text in the wrong order.
  const cut = RIGHT_TO_LEFT.test(id) ? id.length : ID_END.exec(id).index;
  const start = element("span", "start", id.slice(0, Math.min(cut, MAX_ID_LETTERS)));
  return element("span", "name", start, element("span", "", id.slice(cut)));
}

const detailOf = (text) => (text ? [element("span", "detail", text)] : []);

function sampleRow(sample, details, { colors, indexOf }, ...after) {
  const text = element("span", "text", idName(sample), ...details);
  const row = element("button", "row", thumbnailOf(sample), swatch(colors[indexOf(sample)]), text, ...after);
  row.title = idOf(sample);
  row.onclick = () => visit(sample);
  row.onpointerenter = row.onfocus = () => point(sample);
  row.onpointerleave = row.onblur = () => point(null);
  return row;
}

function classText(sample) {
  const code = state.classes && valuesOf(state.classes, state.frame)[sample];
  return code ? shortName(state.classes, code) : "";
}

/** Return the text in which the query was found, from shortly before the place. */
function matchText(sample) {
  const query = folded($("#search").value.trim());
  const texts = textFields.map((field) => valueText(field, sample, state.frame));
  const found = texts.find((text) => folded(text).includes(query));
  if (found === undefined) return classText(sample);
  const start = folded(found).indexOf(query) - 12;
  if (found.length <= EXCERPT_LETTERS) return found;
  const stop = Math.max(start, 0) + EXCERPT_LETTERS;
  return `${start > 0 ? "…" : ""}${found.slice(Math.max(start, 0), stop)}${stop < found.length ? "…" : ""}`;
}

const shownMatches = () => state.matches?.filter(shownIn(state.frame)) ?? [];

/** Scroll the panel to a card. `scrollIntoView` would also scroll the notebook around the page. */
function reveal(card) {
  for (const panel of [card.parentElement, $("#side")]) {
    const [inner, outer] = [card, panel].map((each) => each.getBoundingClientRect());
    if (inner.top < outer.top || inner.bottom > outer.bottom) panel.scrollTop += inner.top - outer.top;
  }
}

whenChanged(["matches", "color", "frame", ...FILTERS], (changed) => {
  $("#matches").hidden = !state.matches;
  if (!state.matches) return;
  const shown = shownMatches();
  const colors = coloring(state.color, state.frame);
  const rows = Array.from(shown.subarray(0, MAX_LISTED_MATCHES), (sample) =>
    sampleRow(sample, detailOf(matchText(sample)), colors),
  );
  const hidden = state.matches.length - shown.length;
  $("#matches h2").textContent = shown.length ? counted(shown.length, "match", "matches") : "No matches";
  $("#matches .list").replaceChildren(...rows);
  $("#matches .hint").textContent = [
    rows.length < shown.length ? `The first ${rows.length} are listed; all are lit.` : "",
    hidden ? `${grouped(hidden)} more are hidden, or not in this embedding.` : "",
  ]
    .join(" ")
    .trim();
  $("#select-matches").hidden = shown.length === 0;
  if (changed.has("matches")) reveal($("#matches"));
});

function countRow(field, code, count, total) {
  const color = legendColor(field, code);
  const share = element("span", "share");
  share.style.cssText = `--color: ${color}; --share: ${(100 * count) / total}%`;
  const name = element("span", code ? "name" : "name special", shortName(field, code));
  const row = element("div", "row", swatch(color), name, element("span", "count", grouped(count)), share);
  row.title = `${className(field, code)}: ${rounded((100 * count) / total, 3)}%`;
  return row;
}

whenChanged(["selection", "color", "classes", "frame", "allCounts"], (changed) => {
  const { selection, classes } = state;
  if (changed.has("selection")) state.allCounts = false;
  $("#selection").hidden = !selection;
  if (!selection) return;
  const sizes = classes ? classSizes(classes, state.frame, selection) : [];
  const codes = [...sizes.keys()].filter((code) => sizes[code]).sort((a, b) => sizes[b] - sizes[a]);
  const rows = codes
    .slice(0, state.allCounts ? MAX_COUNTED_CLASSES : FIRST_COUNTED_CLASSES)
    .map((code) => countRow(classes, code, sizes[code], selection.length));
  $("#more-counts").hidden = rows.length === codes.length;
  $("#more-counts").disabled = state.allCounts;
  $("#more-counts").textContent = `and ${counted(codes.length - rows.length, "more class", "more classes")}`;
  $("#selection h2").textContent = `${grouped(selection.length)} selected`;
  $("#selection .list").replaceChildren(...rows);
});

whenChanged(["focus", "frame", "color", "classes"], (changed) => {
  const focus = state.focus;
  const usedKeyboard = $("#neighbors").contains(document.activeElement);
  $("#sample").hidden = focus === null;
  if (focus === null) return;
  $("#sample h2").textContent = idOf(focus);
  $("#sample .profile").replaceChildren(...profile(focus, state.frame));
  const colors = coloring(state.color, state.frame);
  const rows = neighborsOf(focus, state.frame).map(({ sample, distance, kept }) => {
    const verdict = element("span", kept ? "verdict" : "verdict lost", kept ? "kept" : "lost");
    return sampleRow(
      sample,
      detailOf(classText(sample)),
      colors,
      distance === null ? null : element("span", "count", rounded(distance, 3)),
      verdict,
    );
  });
  $("#neighbors").hidden = rows.length === 0;
  $("#neighbors .list").replaceChildren(...rows);
  $("#neighbors .hint").textContent = `Kept: it, or one just as near, is among the ${data.k} nearest on the map.`;
  if (usedKeyboard) rows[0]?.focus({ preventScroll: true });
  if (changed.has("focus")) reveal($("#sample"));
});

whenChanged(["pane", "focus", ...FILTERS], () => point(null));

$("#select-matches").onclick = () => change({ selection: shownMatches().sort() });
$("#more-counts").onclick = () => change({ allCounts: true });
$("#selection .close").onclick = () => change({ selection: null });
$("#sample .close").onclick = () => change({ focus: null });
