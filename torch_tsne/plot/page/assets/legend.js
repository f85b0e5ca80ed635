// The menu of fields to colour by, and the legend in which classes are hidden or isolated.

const inNaturalOrder = new Intl.Collator("en", { numeric: true }).compare;
let legendEntries = [];

function toggleClasses(codes) {
  const hidden = new Set(state.hidden);
  const show = hidden.has(codes[0]);
  for (const code of codes) show ? hidden.delete(code) : hidden.add(code);
  change({ hidden });
}

/** Show these classes alone, or all again if they are alone already. */
function isolateClasses(codes) {
  const wanted = new Set(codes);
  const others = [...Array(state.classes.names.length + 1).keys()].filter((code) => !wanted.has(code));
  const alone = legendEntries.every((entry) => state.hidden.has(entry.codes[0]) !== wanted.has(entry.codes[0]));
  change({ hidden: new Set(alone ? [] : others) });
}

function legendEntry(field, sizes, codes, name, special) {
  const size = codes.reduce((sum, code) => sum + sizes[code], 0);
  const color = legendColor(field, codes.length === 1 ? codes[0] : 0);
  const text = element("span", special ? "name special" : "name", name);
  const toggle = element("button", "row", swatch(color), text, element("span", "count", grouped(size)));
  const only = element("button", "only", "only");
  toggle.title = special ? name : className(field, codes[0]);
  toggle.onclick = () => toggleClasses(codes);
  toggle.ondblclick = only.onclick = () => isolateClasses(codes);
  only.ariaLabel = `Show only ${name}`;
  return { codes, toggle, row: element("div", "entry", toggle, only) };
}

whenChanged(["classes", "color", "frame"], () => {
  const field = state.classes;
  $("#legend").hidden = !field;
  legendEntries = [];
  if (!field) return;
  const sizes = classSizes(field, state.frame);
  const listed = new Set(field.listed);
  const areNumbers = field.listed.every((code) => Number.isFinite(Number(className(field, code))));
  const order = areNumbers ? (a, b) => a - b : inNaturalOrder;
  const codes = [...listed].sort((a, b) => order(className(field, a), className(field, b)));
  const unlisted = [...sizes.keys()].filter((code) => code && sizes[code] && !listed.has(code));
  legendEntries = codes.map((code) => legendEntry(field, sizes, [code], shortName(field, code), false));
  if (unlisted.length)
    legendEntries.push(
      legendEntry(field, sizes, unlisted, counted(unlisted.length, "smaller class", "smaller classes"), true),
    );
  if (sizes[0]) legendEntries.push(legendEntry(field, sizes, [0], className(field, 0), true));
  $("#legend h2").textContent = field.name;
  $("#legend .list").replaceChildren(...legendEntries.map(({ row }) => row));
});

whenChanged(["classes", "color", "frame", "hidden"], () => {
  for (const { codes, toggle } of legendEntries) toggle.ariaPressed = String(!state.hidden.has(codes[0]));
  $("#show-all").disabled = state.hidden.size === 0;
});

const colorChoices = [...fields, null]; // a feature joins them once it has coloured the map

function colorBy(color) {
  if (!colorChoices.includes(color)) colorChoices.splice(-1, 0, color);
  change(color?.names && color !== state.classes ? { color, classes: color, hidden: new Set() } : { color });
}

whenChanged(["color"], () => {
  if ($("#color").length !== colorChoices.length)
    $("#color").replaceChildren(...colorChoices.map((field) => new Option(field?.name ?? "nothing")));
  $("#color").selectedIndex = colorChoices.indexOf(state.color);
});

$("#coloring").hidden = fields.length === 0;
$("#color").onchange = () => colorBy(colorChoices[$("#color").selectedIndex]);
$("#show-all").onclick = () => change({ hidden: new Set() });
