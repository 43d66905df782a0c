// The run's data, the page's state, and the pictures. Text from the run only ever goes in through textContent.
const $ = id => document.getElementById(id);
const run = JSON.parse($("data").textContent);
const unpack = (text, Type) => new Type(Uint8Array.from(atob(text), c => c.charCodeAt(0)).buffer);
const unpackAll = (table, Type) => Object.fromEntries(Object.entries(table).map(([key, text]) => [key, unpack(text, Type)]));
const sources = unpackAll(run.columns, Float64Array);
const count = sources.id.length;
for (const band of run.bands) {
  Object.assign(band, unpackAll(band.columns, Float32Array));
  band.label = band.wavelength && Number(band.title) ? band.title + " µm" : band.title;
}
const UNSEEN = 1 | 1024;  // the flags "insignificant" and "uncovered"
const isSeen = (band, i) => !(band.flag[i] & UNSEEN);
const state = { band: run.bands[Math.floor((run.bands.length - 1) / 2)], view: "observed", chosen: -1, shown: [] };

function element(tag, text, parent) {
  const made = document.createElement(tag);
  made.textContent = text;
  parent?.append(made);
  return made;
}

function number(value, digits = 3) {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  return size && (size >= 1e5 || size < 1e-3) ? value.toExponential(1) : String(Number(value.toPrecision(digits)));
}

const PALETTE = (() => {
  const stops = [[3, 3, 10], [38, 16, 78], [112, 30, 110], [188, 56, 86], [240, 118, 42], [251, 196, 72], [255, 253, 224]];
  const table = new Uint8ClampedArray(1024), first = 2 * run.stamp.blank;
  for (let level = 0; level < 256; level++) {
    const place = Math.max(level - first, 0) / (256 - first) * (stops.length - 1), k = Math.floor(place);
    table.set([...stops[k].map((v, c) => v + (stops[k + 1][c] - v) * (place - k)), level < run.stamp.blank ? 0 : 255], 4 * level);
  }
  return new Uint32Array(table.buffer);
})();

const pictures = new Map();
function coloured(url) {
  if (!pictures.has(url)) {
    const image = Object.assign(new Image(), { src: url });
    pictures.set(url, new Promise(resolve => image.onload = resolve).then(() => {
      const canvas = Object.assign(document.createElement("canvas"), { width: image.width, height: image.height });
      const pen = canvas.getContext("2d");
      pen.drawImage(image, 0, 0);
      const pixels = pen.getImageData(0, 0, image.width, image.height), words = new Uint32Array(pixels.data.buffer);
      for (let n = 0; n < words.length; n++) words[n] = PALETTE[words[n] & 255];
      pen.putImageData(pixels, 0, 0);
      return canvas;
    }));
  }
  return pictures.get(url);
}

function choices(parent, items, label, current, choose) {
  const buttons = items.map(item => element("button", label(item), parent));
  const mark = chosen => buttons.forEach((button, k) => button.setAttribute("aria-pressed", items[k] === chosen));
  buttons.forEach((button, k) => button.onclick = () => { mark(items[k]); choose(items[k]); });
  mark(current);
}

async function start() {
  choices($("bands"), run.bands, band => band.label, state.band, band => { state.band = band; showView(); updateTable(); });
  choices($("views"), ["observed", "background", "subtracted", "composite", ...run.temperature ? ["temperature"] : []], name => name[0].toUpperCase() + name.slice(1),
    state.view, view => { state.view = view; showView(); });
  startMap();
  startTable();
  startMarks();
  startFilaments();
  lineChart($("thresholds"), run.thresholds, "Scale (arcsec)", "Threshold over its largest", true);
  lineChart($("convergence"), run.convergence, "Iteration", "Relative change", false);
  await Promise.all([showView(), count && choose(0, false)]);
  document.body.dataset.ready = "true";
}
