// The map: an image or the composite, the ellipses, and pan and zoom.
const map = { canvas: $("map"), x: 0, y: 0, zoom: 1, box: null, picture: null, pending: false };
const toScreen = (x, y) => [map.box.left + map.box.width / 2 + (x - map.x) * map.zoom, map.box.top + map.box.height / 2 - (y - map.y) * map.zoom];
const toPixel = (u, v) => [map.x + (u - map.box.left - map.box.width / 2) / map.zoom, map.y - (v - map.box.top - map.box.height / 2) / map.zoom];
const inView = (i, margin = 0) => Math.abs(sources.x[i] - map.x) < map.box.width / 2 / map.zoom + margin
  && Math.abs(sources.y[i] - map.y) < map.box.height / 2 / map.zoom + margin;
const wholeZoom = () => Math.min(map.box.width / run.shape[1], map.box.height / run.shape[0]);

// The longest, the middle and the shortest wavelength.
const compositeBands = (() => {
  const flux = run.bands.filter(band => band.wavelength).sort((a, b) => b.wavelength - a.wavelength), all = flux.length ? flux : run.bands;
  return [all[0], all[Math.floor((all.length - 1) / 2)], all[all.length > 4 ? all.length - 2 : all.length - 1]];
})();

// Each channel is the sum of the deblending shapes (Eq. 14) of one band, under an asinh stretch.
function composite() {
  const [height, width] = run.shape.map(n => Math.ceil(n / run.factor)), pixels = new ImageData(width, height);
  pixels.data.fill(255);
  compositeBands.forEach((band, channel) => {
    const sum = new Float32Array(width * height), peaks = [];
    for (let i = 0; i < count; i++) {
      if (!isSeen(band, i) || !(band.peak[i] > 0)) continue;
      peaks.push(band.peak[i]);
      const [x, y] = [sources.x[i], sources.y[i]].map(v => (v + 0.5) / run.factor - 0.5), cos = Math.cos(band.angle[i]), sin = Math.sin(band.angle[i]);
      const [a, b] = [band.major[i], band.minor[i]].map(v => Math.max(v / run.factor, 1) / 2), reach = 4 * a;
      for (let row = Math.max(Math.ceil(y - reach), 0); row < Math.min(y + reach, height); row++)
        for (let column = Math.max(Math.ceil(x - reach), 0); column < Math.min(x + reach, width); column++) {
          const q = (((column - x) * cos + (row - y) * sin) / a) ** 2 + (((row - y) * cos - (column - x) * sin) / b) ** 2;
          if (q < 16) sum[row * width + column] += band.peak[i] * ((1 + 0.0718 * q) ** -10 - 4.77e-4);
        }
    }
    peaks.sort((a, b) => a - b);
    const top = peaks[Math.floor(0.92 * peaks.length)] || 1;
    for (let n = 0; n < sum.length; n++) pixels.data[4 * n + channel] = 255 * Math.asinh(12 * sum[n] / top) / Math.asinh(12);
  });
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  return canvas;
}

async function showView() {
  const { band, view } = state;
  if (view === "composite" && !pictures.has(view)) pictures.set(view, composite());
  const picture = await (view === "composite" ? pictures.get(view) : coloured(band.views[view] ?? run.temperature.view));
  if (band !== state.band || view !== state.view) return;
  map.picture = picture;
  if (view === "composite") {
    $("legend").textContent = "Deblending shapes: " + compositeBands.map((b, k) => ["red ", "green ", "blue "][k] + b.label).join(", ");
  } else {
    const range = band.ranges[view] ?? run.temperature.range;
    $("legend").textContent = number(range[0]);
    const first = 2 * run.stamp.blank, bar = Object.assign(element("canvas", "", $("legend")), { width: 256 - first, height: 1 });
    bar.getContext("2d").putImageData(new ImageData(new Uint8ClampedArray(PALETTE.slice(first).buffer), 256 - first), 0, 0);
    $("legend").append(number(range[2]) + " " + (view === "temperature" ? "K" : band.unit + " (asinh)"));
  }
  drawMap();
}

function drawMap() {
  const pen = map.canvas.getContext("2d"), box = map.box, band = state.band;
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, map.canvas.width, map.canvas.height);
  pen.save();
  pen.beginPath();
  pen.rect(box.left, box.top, box.width, box.height);
  pen.clip();
  if (map.picture) {
    pen.save();
    pen.translate(...toScreen(-0.5, -0.5));
    pen.scale(map.zoom * run.factor, -map.zoom * run.factor);
    pen.drawImage(map.picture, 0, 0);
    pen.restore();
  }
  drawCrests(pen);
  const ellipse = (i, grow = 0) => {
    const [x, y] = toScreen(sources.x[i], sources.y[i]), [a, b] = [band.major[i], band.minor[i]].map(v => (v || 2) * map.zoom / 2 + grow);
    const angle = -band.angle[i] || 0;
    pen.moveTo(x + a * Math.cos(angle), y + a * Math.sin(angle));
    pen.ellipse(x, y, a, b, angle, 0, 2 * Math.PI);
  };
  const visible = $("show-ellipses").checked && state.view !== "composite" ? state.shown.filter(i => inView(i, 100)) : [];
  pen.lineWidth = map.zoom > 2 ? 1.4 : 0.9;
  pen.fillStyle = "#ffffffb0";
  for (const i of visible) {
    if (!isSeen(band, i)) {
      pen.fillRect(...toScreen(sources.x[i], sources.y[i]).map(v => v - 1), 2, 2);
      continue;
    }
    pen.strokeStyle = marks.get(i)?.drop ? "#ff5050" : $("by-kind")?.checked ? KIND_COLOURS[kindOf(i)] ?? "#c8c8c8" : isReliable(i) ? "#4fe3ff" : "#b8f26b";
    pen.setLineDash(isReliable(i) ? [] : [3, 2]);
    pen.beginPath();
    ellipse(i);
    pen.stroke();
  }
  pen.setLineDash([]);
  pen.strokeStyle = "#fff";
  for (const { x, y } of additions) pen.strokeRect(...toScreen(x, y).map(v => v - 5), 10, 10);
  if (state.chosen >= 0) {
    Object.assign(pen, { strokeStyle: "#fff", lineWidth: 2 }).beginPath();
    ellipse(state.chosen, 5);
    pen.stroke();
  }
  pen.restore();
  drawAxes(pen, box, toPixel, $("show-grid").checked);
}

function moveMap(x, y, zoom) {
  map.zoom = Math.min(Math.max(zoom, wholeZoom() / 2), 60);
  [map.x, map.y] = [Math.min(Math.max(x, 0), run.shape[1]), Math.min(Math.max(y, 0), run.shape[0])];
  if (map.pending) return;
  map.pending = true;
  requestAnimationFrame(() => { map.pending = false; $("only-visible").checked ? updateTable() : drawMap(); });
}

function startMap() {
  const canvas = map.canvas, whole = () => moveMap((run.shape[1] - 1) / 2, (run.shape[0] - 1) / 2, wholeZoom());
  const fit = () => {
    const untouched = !map.box || map.zoom === wholeZoom();
    [canvas.width, canvas.height] = [canvas.clientWidth, canvas.clientHeight].map(v => v * devicePixelRatio);
    map.box = { left: 86, top: 2, width: canvas.clientWidth - 92, height: canvas.clientHeight - 40 };
    untouched ? whole() : drawMap();
  };
  fit();
  new ResizeObserver(fit).observe(canvas);
  $("reset").onclick = whole;
  $("show-ellipses").onchange = $("show-grid").onchange = drawMap;
  for (const [kind, colour] of Object.entries(KIND_COLOURS)) {
    Object.assign(element("i", "", $("kinds")), { className: "key" }).style.borderColor = colour;
    $("kinds").append(" " + kind);
  }
  $("by-kind")?.addEventListener("change", ({ target }) => { [$("kinds").hidden, $("grades").hidden] = [!target.checked, target.checked]; drawMap(); });
  let drag = null;
  canvas.onpointerdown = event => { drag = { u: event.offsetX, v: event.offsetY, x: map.x, y: map.y }; canvas.setPointerCapture(event.pointerId); };
  canvas.onpointermove = event => {
    if (drag) moveMap(drag.x - (event.offsetX - drag.u) / map.zoom, drag.y + (event.offsetY - drag.v) / map.zoom, map.zoom);
    const [x, y] = toPixel(event.offsetX, event.offsetY);
    $("cursor").textContent = toSky(x, y).map((v, axis) => skyText(axis, v, 1e-3)).join("  ") + ` · x ${x.toFixed(0)}, y ${y.toFixed(0)}`;
  };
  canvas.onpointerup = event => {
    const clicked = drag && Math.hypot(event.offsetX - drag.u, event.offsetY - drag.v) < 4, [x, y] = toPixel(event.offsetX, event.offsetY);
    drag = null;
    if (clicked && event.shiftKey) return addAt(x, y);
    if (!clicked || !state.shown.length) return;
    const distance = i => Math.hypot(sources.x[i] - x, sources.y[i] - y), nearest = state.shown.reduce((a, b) => distance(b) < distance(a) ? b : a);
    if (distance(nearest) < Math.max(12 / map.zoom, state.band.major[nearest] || 0)) choose(nearest, false);
  };
  canvas.addEventListener("wheel", event => {
    event.preventDefault();
    const [x, y] = toPixel(event.offsetX, event.offsetY);
    const zoom = Math.min(Math.max(map.zoom * Math.exp(-event.deltaY * (event.deltaMode ? 0.06 : 0.002)), wholeZoom() / 2), 60);
    moveMap(x + (map.x - x) * map.zoom / zoom, y + (map.y - y) * map.zoom / zoom, zoom);
  }, { passive: false });
}
