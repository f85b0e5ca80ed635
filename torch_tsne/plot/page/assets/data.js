// The data that encoding.py wrote, and small tools for the other scripts.
// Users' text enters the page only through `textContent` and attributes, never as markup.

const ARRAYS = { u1: Uint8Array, u2: Uint16Array, u4: Uint32Array, f4: Float32Array, f8: Float64Array };

const $ = (selector) => document.querySelector(selector);
const grouped = (count) => count.toLocaleString("en");
const counted = (count, one, many = `${one}s`) => `${grouped(count)} ${count === 1 ? one : many}`;
const rounded = (value, digits) => String(Number.isInteger(value) ? value : Number(value.toPrecision(digits)));
const brief = (value) => rounded(value, Math.abs(value) < 1000 ? 3 : 7);
const percent = (share) => `${Math.round(100 * share)}%`;
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function element(tag, className = "", ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children.filter((child) => child !== null)); // a string becomes a text node
  return made;
}

/** Return a picture of these paths, which stretches to the size that its class is given. */
function chart(className, width, height, ...paths) {
  const make = (tag, attributes) => {
    const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
    return made;
  };
  const picture = make("svg", { class: className, viewBox: `0 0 ${width} ${height}`, preserveAspectRatio: "none" });
  picture.append(...paths.map((d) => make("path", { d })));
  return picture;
}

function fromBase64(text) {
  if (Uint8Array.fromBase64) return Uint8Array.fromBase64(text);
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = characters.charCodeAt(at);
  return bytes;
}

function withArrays(value) {
  if (value === null || typeof value !== "object" || typeof value[0] === "string") return value;
  if (value.base64 !== undefined) return new ARRAYS[value.dtype](fromBase64(value.base64).buffer);
  for (const key of Object.keys(value)) value[key] = withArrays(value[key]);
  return value;
}

async function readData() {
  const carrier = $("#data");
  let text = carrier.textContent;
  if (carrier.type === "application/gzip") {
    const stream = new Response(fromBase64(text)).body.pipeThrough(new DecompressionStream("gzip"));
    text = await new Response(stream).text();
  }
  return withArrays(JSON.parse(text));
}

const data = await readData();
const n = data.n;
const spatial = data.dimensions === 3;

function samplesWhere(test) {
  const found = new Uint32Array(n);
  let count = 0;
  for (let sample = 0; sample < n; sample++) if (test(sample)) found[count++] = sample;
  return found.subarray(0, count);
}

/** Return the least and the greatest finite value. */
function bounds(values) {
  let low = Infinity;
  let high = -Infinity;
  for (let at = 0; at < values.length; at++) {
    const value = values[at];
    if (!Number.isFinite(value)) continue;
    if (value < low) low = value;
    if (value > high) high = value;
  }
  return low <= high ? [low, high] : [0, 1];
}

/** A number from 0 to 1 for each sample, the same at every call: those below a limit are a random subset. */
function lottery(sample) {
  let bits = Math.imul(sample ^ (sample >>> 16), 0x45d9f3b);
  bits = Math.imul(bits ^ (bits >>> 16), 0x45d9f3b);
  return ((bits ^ (bits >>> 16)) >>> 0) / 2 ** 32;
}

/** Return each name, with a number after any that an earlier one has taken. */
function distinct(names) {
  const taken = new Set();
  return names.map((name) => {
    let free = name;
    for (let number = 2; taken.has(free); number++) free = `${name} (${number})`;
    taken.add(free);
    return free;
  });
}

const idOf = (sample) => data.ids?.[sample] || `sample ${sample}`;

const sheetImages = new Map();

/** Return a canvas that will show the sample's thumbnail, or null if it has none. */
function thumbnailOf(sample) {
  const place = data.thumbnails ? data.thumbnails.places[sample] - 1 : -1;
  if (place < 0) return null;
  const { across, sheets } = data.thumbnails;
  const sheet = sheets[Math.floor(place / across ** 2)];
  if (!sheetImages.has(sheet)) {
    const image = new Image();
    sheetImages.set(sheet, new Promise((loaded) => (image.onload = () => loaded(image))));
    image.src = sheet.url;
  }
  const side = sheet.side;
  const canvas = element("canvas", side <= 26 ? "thumbnail coarse" : "thumbnail");
  canvas.width = canvas.height = side;
  const [left, top] = [(place % across) * side, (Math.floor(place / across) % across) * side];
  sheetImages.get(sheet).then((image) => canvas.getContext("2d").drawImage(image, -left, -top));
  return canvas;
}
