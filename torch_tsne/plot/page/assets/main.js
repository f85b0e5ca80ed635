// The search box, the slider and the keyboard, and the first drawing.

const PLAY_MILLISECONDS = 600;
const KEY_PIXELS = 50;
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const SHORTCUTS = { "+": "#zoom-in", "=": "#zoom-in", "-": "#zoom-out", 0: "#reset", l: "#lasso" };

$("#search").oninput = () => change({ matches: search($("#search").value) });
$("#search").onkeydown = (event) => {
  if (event.key !== "Enter" || event.isComposing) return;
  const shown = shownMatches();
  if (shown.length) visit(shown[(shown.indexOf(state.focus) + 1) % shown.length]);
};

function play(pane, on) {
  clearTimeout(pane.playing);
  pane.playing = null;
  pane.part("play").ariaPressed = String(on);
  pane.part("play").textContent = on ? "Pause" : "Play";
  if (!on) return;
  pane.show((pane.frame + 1) % data.frames.length);
  if (pane.frame === data.frames.length - 1) play(pane, false);
  else pane.playing = setTimeout(() => play(pane, pane.isOpen), PLAY_MILLISECONDS);
}

for (const pane of panes) {
  const { map, pixels } = pane;
  pane.part("timeline").hidden = data.frames.length === 1;
  pane.part("play").onclick = () => play(pane, !pane.playing);
  pane.part("slider").max = data.frames.length - 1;
  pane.part("slider").oninput = () => {
    play(pane, false);
    pane.show(pane.part("slider").valueAsNumber);
  };
  new ResizeObserver(() => {
    if (map.clientWidth !== pixels.width || map.clientHeight !== pixels.height) pane.touch("size");
  }).observe(map);
}

whenPaneChanged(["frame"], (pane) => {
  const [slider, caption] = [pane.part("slider"), pane.part("frame")];
  slider.value = pane.frame;
  caption.textContent = caption.title = slider.ariaValueText = frameName(pane.frame);
});

/** Undo one thing: a lasso that is being drawn, the clicked sample, the search, each selection, the lasso tool. */
function stepBack() {
  if (gesture) endGesture();
  else if (state.focus !== null) change({ focus: null });
  else if (state.matches) change({ matches: search(($("#search").value = "")) });
  else if (state.selection) change({ selection: null });
  else change(state.against ? { against: null } : { lasso: false });
}

document.onkeydown = (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const pane = panes.find(({ map }) => map === event.target);
  const button = SHORTCUTS[event.key.toLowerCase()];
  if (event.key === "Escape") stepBack();
  else if (event.target.matches("#search, select, [type=number], textarea")) return;
  else if (event.key === "/") $("#search").focus();
  else if (button && !$(button).hidden) $(button).click();
  else if (pane && event.key in ARROWS) {
    const steps = ARROWS[event.key].map((step) => step * KEY_PIXELS);
    pane.moveView((view) => view[event.shiftKey ? "pan" : "drag"](...steps));
  } else return;
  event.preventDefault();
};

$("#total").textContent = counted(n, "sample");
$("#help").textContent = [
  `Click a dot for its ${data.k ? "true neighbours" : "fields"}.`,
  spatial
    ? "Drag to turn, with Shift to move, and scroll to zoom."
    : "Drag to move, and scroll to zoom. Lasso with Shift to select, and with Alt to deselect.",
].join(" ");

whenChanged(null, announceIfIdle);
touch("all");
