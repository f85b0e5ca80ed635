// The selected samples as a list: sorted by any field, a page at a time, and copied as row numbers.

const PAGE_ROWS = 100;
const LEADING_FIELDS = 3; // shown in each row, beside free texts and the fields that colour and sort
const LISTED_TEXTS = 2;
const MAX_TEXT_LETTERS = 300;

const byRow = { name: "row number" };
const byId = { name: data.idName };
const sortChoices = [byRow, ...(data.ids ? [byId] : []), ...fields];

const isProse = (field) => Boolean(field.names) && (!groups(field) || field.names.some((name) => name.length > 40));
const proseFields = data.fields.filter(isProse).slice(0, LISTED_TEXTS);
state.tiles = Boolean(data.thumbnails) && !data.ids && proseFields.length === 0;

let members = new Uint32Array(0); // the selection, in the list's order

/** Until the reader chooses, a number that colours the map also sorts the list, with the same samples on top. */
function sorting() {
  const { sort, color } = state;
  const isNumber = color && !color.names;
  return sort ?? (isNumber ? { by: color, descending: !color.lowOnTop } : { by: byRow, descending: false });
}

/** Return a text that sorts as a reader expects: without regard to case, and with 9 before 10. */
const naturalKey = (text) =>
  text
    .slice(0, MAX_TEXT_LETTERS)
    .normalize("NFD")
    .toLowerCase()
    .replace(/\d+/g, (digits) => digits.padStart(20, "0"));

/** Return the function from a sample to what it is sorted by, which is null if it has no value. */
function sortKey(by) {
  if (by === byRow) return (sample) => sample;
  if (by === byId) return (sample) => (data.ids[sample] ? naturalKey(data.ids[sample]) : null);
  const values = valuesOf(by, state.frame);
  if (!by.names) return (sample) => (Number.isNaN(values[sample]) ? null : values[sample]);
  const areNumbers = by.names.every((name) => Number.isSafeInteger(Math.trunc(Number(name))));
  const [keys, keyOf] = [[], areNumbers ? Number : naturalKey];
  return (sample) => (values[sample] ? (keys[values[sample]] ??= keyOf(className(by, values[sample]))) : null);
}

/** Equal samples stay in the order of their rows, and those without a value come last. */
function sorted(samples, { by, descending }) {
  const keys = Array.from(samples, sortKey(by));
  const sign = descending ? -1 : 1;
  const compare = (a, b) => (a === null || b === null ? (a === null) - (b === null) : sign * ((a > b) - (a < b)));
  const order = Array.from(keys.keys()).sort((a, b) => compare(keys[a], keys[b]));
  return Uint32Array.from(order, (at) => samples[at]);
}

function briefText(field, sample) {
  const isNumber = !field.names && !field.texts && !field.count;
  const value = valuesOf(field, state.frame)[sample];
  if (isNumber) return Number.isNaN(value) ? "" : brief(value);
  const text = valueText(field, sample, state.frame);
  return text.length > MAX_TEXT_LETTERS ? `${text.slice(0, MAX_TEXT_LETTERS)}…` : text;
}

function memberRow(sample, shown, colors) {
  const facts = shown.map((field) => [field, briefText(field, sample)]).filter(([, text]) => text);
  const details = facts.map(([field, text]) =>
    proseFields.includes(field)
      ? element("span", "prose", text)
      : element("span", "detail", element("span", "key", field.caption ?? field.name), element("bdi", "", text)),
  );
  if (!isPresent(sample, state.frame)) details.push(element("span", "detail special", "absent"));
  const row = sampleRow(sample, details, colors);
  row.title = [idOf(sample), ...facts.map(([field, text]) => `${field.name}: ${text}`)].join("\n");
  return row;
}

whenChanged(["selection", "sort", "color", "frame"], (changed) => {
  $("#members").hidden = !state.selection;
  if (!state.selection) return;
  const sort = sorting();
  members = sorted(state.selection, sort);
  if (["selection", "sort"].some((key) => changed.has(key))) state.page = 0;
  $("#sort").value = sortChoices.indexOf(sort.by);
  $("#direction").textContent = sort.descending ? "↓" : "↑";
  $("#direction").title = $("#direction").ariaLabel =
    `${sort.descending ? "Highest" : "Lowest"} first; click to reverse`;
  $("#copy").textContent = "Copy row numbers";
  $("#rows").hidden = true;
});

whenChanged(["selection", "sort", "color", "classes", "frame", "page", "tiles"], (changed) => {
  if (!state.selection) return;
  const chosen = [sorting().by, state.classes];
  if (!state.tiles) chosen.push(state.color, ...data.fields.slice(0, LEADING_FIELDS), ...proseFields);
  const shown = fields.filter((field) => chosen.includes(field));
  shown.sort((a, b) => proseFields.includes(b) - proseFields.includes(a));
  const start = state.page * PAGE_ROWS;
  const listed = members.subarray(start, start + PAGE_ROWS);
  const [list, colors] = [$("#members .list"), coloring(state.color, state.frame)];
  list.replaceChildren(...Array.from(listed, (sample) => memberRow(sample, shown, colors)));
  list.classList.toggle("tiles", state.tiles);
  if (["selection", "sort", "page"].some((key) => changed.has(key))) list.scrollTop = 0;
  $("#tiles").ariaPressed = String(state.tiles);
  $("#pages").hidden = members.length <= PAGE_ROWS;
  $("#pages output").textContent =
    `${grouped(start + 1)}–${grouped(start + listed.length)} of ${grouped(members.length)}`;
  $("#previous").disabled = start === 0;
  $("#next").disabled = start + PAGE_ROWS >= members.length;
  if (changed.has("selection")) reveal($("#selection"));
});

/** Copy a Python list. A notebook's frame is denied `navigator.clipboard`, but not the older command. */
function copyRows() {
  const text = `[${members.join(", ")}]`;
  let copied = false;
  document.oncopy = (event) => {
    event.clipboardData.setData("text/plain", text);
    event.preventDefault();
    copied = true;
  };
  document.execCommand("copy");
  document.oncopy = null;
  $("#copy").textContent = copied ? "Copied" : "Copy them below";
  $("#rows").hidden = copied;
  if (copied) return;
  $("#rows").value = text;
  $("#rows").select();
}

$("#sort").append(...sortChoices.map((choice, index) => new Option(choice.name, index)));
$("#sort").onchange = () => {
  const by = sortChoices[$("#sort").value];
  change({ sort: { by, descending: by.names === null && !by.lowOnTop } });
};
$("#direction").onclick = () => change({ sort: { ...sorting(), descending: !sorting().descending } });
$("#tiles").hidden = !data.thumbnails;
$("#tiles").onclick = () => change({ tiles: !state.tiles });
$("#previous").onclick = () => change({ page: Math.max(state.page - 1, 0) });
$("#next").onclick = () => change({ page: Math.min(state.page + 1, Math.ceil(members.length / PAGE_ROWS) - 1) });
$("#copy").onclick = copyRows;
