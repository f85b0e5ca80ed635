// The mouse and the fingers on a map: hover, click, drag, pinch, wheel and lasso.

const CLICK_PIXELS = 4; // a press that moves less is a click

const pressed = new Map(); // each pointer's last place
let gesture = null;

function placeOf({ map }, event) {
  const box = map.getBoundingClientRect();
  return [event.clientX - box.left, event.clientY - box.top];
}

function pinch(view, from, to, other) {
  const span = ([x, y]) => Math.hypot(x - other[0], y - other[1]) || 1;
  view.pan((to[0] - from[0]) / 2, (to[1] - from[1]) / 2);
  view.zoomBy(span(to) / span(from), (to[0] + other[0]) / 2, (to[1] + other[1]) / 2);
}

function drawLoop(pane, corners) {
  pane.part("loop").firstElementChild.setAttribute("points", corners.join(" "));
}

function endGesture() {
  gesture = null;
  pressed.clear();
  for (const pane of panes) {
    drawLoop(pane, []);
    pane.map.classList.remove("dragging");
  }
}

/** Add samples to the selection, or take them out of it. */
function select(samples, chosen) {
  const isChosen = new Uint8Array(n);
  for (const sample of state.selection ?? []) isChosen[sample] = 1;
  for (const sample of samples) isChosen[sample] = chosen;
  const selection = samplesWhere((sample) => isChosen[sample]);
  change({ selection: selection.length ? selection : null });
}

function press(pane, event) {
  if (gesture && gesture.pane !== pane) return;
  const place = placeOf(pane, event);
  pane.activate();
  pane.map.setPointerCapture(event.pointerId);
  pressed.set(event.pointerId, place);
  const lasso = !spatial && pressed.size === 1 && event.button === 0 && (state.lasso || event.shiftKey || event.altKey);
  gesture = {
    pane,
    start: place,
    moved: pressed.size > 1,
    corners: lasso ? [place] : null,
    adds: !event.altKey,
    pans: event.button !== 0 || event.shiftKey,
  };
  drawLoop(pane, []);
}

function move(pane, event) {
  const to = placeOf(pane, event);
  const from = pressed.get(event.pointerId);
  if (!from) return point(sampleAt(pane, ...to), pane, event);
  gesture.moved ||= Math.hypot(to[0] - gesture.start[0], to[1] - gesture.start[1]) >= CLICK_PIXELS;
  if (!gesture.moved) return;
  pressed.set(event.pointerId, to);
  pane.map.classList.add("dragging");
  point(null);
  const other = [...pressed].find(([id]) => id !== event.pointerId);
  if (gesture.corners) drawLoop(pane, (gesture.corners = [...gesture.corners, to]));
  else if (other) pane.moveView((view) => pinch(view, from, to, other[1]));
  else pane.moveView((view) => view[gesture.pans ? "pan" : "drag"](to[0] - from[0], to[1] - from[1]));
}

function release(pane, event) {
  if (!pressed.delete(event.pointerId) || pressed.size) return;
  if (!gesture.moved) {
    if (event.button === 0) change({ focus: sampleAt(pane, ...placeOf(pane, event)) });
  } else if (gesture.corners) select(samplesInside(pane, gesture.corners), gesture.adds);
  endGesture();
}

function scroll(pane, event) {
  event.preventDefault();
  const distance = event.deltaY * (event.deltaMode ? 30 : 1) * (event.ctrlKey ? 5 : 1); // Ctrl: a trackpad's pinch
  pane.moveView((view) => view.zoomBy(Math.exp(-clamp(distance, -400, 400) / 400), ...placeOf(pane, event)));
}

for (const pane of panes) {
  Object.assign(pane.map, {
    onpointerdown: (event) => press(pane, event),
    onpointermove: (event) => move(pane, event),
    onpointerup: (event) => release(pane, event),
    onpointercancel: endGesture,
    onpointerleave: () => point(null),
    oncontextmenu: (event) => event.preventDefault(), // the right button moves the view
    ondblclick: () => pane.moveView((view) => view.reset()),
  });
  pane.map.addEventListener("wheel", (event) => scroll(pane, event), { passive: false });
}

const moveViews = (step) => openPanes().forEach((pane) => pane.moveView(step));

whenChanged(["lasso"], () => {
  $("#lasso").ariaPressed = String(state.lasso);
  for (const { map } of panes) map.classList.toggle("lassoing", state.lasso);
});
$("#lasso").hidden = spatial;
$("#lasso").onclick = () => change({ lasso: !state.lasso });
$("#zoom-in").onclick = () => moveViews((view) => view.zoomBy(1.6));
$("#zoom-out").onclick = () => moveViews((view) => view.zoomBy(1 / 1.6));
$("#reset").onclick = () => moveViews((view) => view.reset());
