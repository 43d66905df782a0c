// The panel of the chosen source: cut-outs, spectrum and flags.
async function choose(i, fromTable) {
  state.chosen = i;
  const place = state.shown.indexOf(i) * ROW, scroll = $("scroll");
  if (fromTable) moveMap(sources.x[i], sources.y[i], Math.max(map.zoom, map.box.height / (8 * sources.side[i])));
  if (place < scroll.scrollTop || place > scroll.scrollTop + scroll.clientHeight - ROW) scroll.scrollTop = place - scroll.clientHeight / 2;
  showMarks();
  drawRows();
  drawMap();
  const position = sexagesimal(sources.ra[i] / 15, "hms", 0) + " " + sexagesimal(sources.dec[i], "°′″", 1e-3);
  $("source-title").textContent = `Source ${sources.id[i]} ${run.words.name?.[i] ?? ""} · ${position} · ${sources.reliable[i] ? "reliable" : "tentative"}, ${run.globalFlags[sources.flag[i]]}`;
  spectrumChart($("sed"), i);
  $("flags").replaceChildren();
  const say = (title, text) => { const item = element("li", "", $("flags")); element("b", title, item); item.append(": " + text); };
  if (run.spectra && sources.mass[i] > 0) {
    const kelvin = sources.temperature[i] > 0 ? `${number(sources.temperature[i])} ± ${number(sources.temperature_err[i], 2)} K` : "no fitted temperature";
    say(run.words.kind[i] || "no core", `${number(sources.mass[i], 2)} ± ${number(sources.mass_err[i], 2)} M☉, ${kelvin}`);
  }
  if (sources.filament?.[i] > 0) say("On filament", sources.filament[i]);
  if (fromTable && sources.filament?.[i] > 0) chooseFilament(sources.filament[i] - 1);
  if (run.words.edited?.[i]) say("Edited", run.words.edited[i]);
  if (run.words.doubt?.[i]) say("Tentative", run.doubts[run.words.doubt[i]]);
  for (const [bit, words] of Object.entries(run.flags)) {
    const flagged = run.bands.filter(band => band.flag[i] & bit);
    if (flagged.length) say(flagged.length === run.bands.length ? "All bands" : flagged.map(band => band.title).join(", "), words);
  }
  if (!$("flags").children.length) element("li", "No flags in any band.", $("flags"));
  await drawCard(i);
}

const PANELS = ["Image", "Model", "Residual"];

async function drawCard(i) {
  const grid = $("stamps"), half = sources.side[i] / 2, neighbours = [], drawn = [];
  for (let j = 0; j < count; j++) {
    if (j !== i && Math.abs(sources.x[j] - sources.x[i]) < half && Math.abs(sources.y[j] - sources.y[i]) < half) neighbours.push(j);
  }
  grid.replaceChildren();
  grid.style.setProperty("--bands", run.bands.length);
  element("span", "", grid);
  for (const band of run.bands) element("span", band.label, grid);
  PANELS.slice(0, i < run.stamp.count ? 3 : 1).forEach((title, panel) => {
    element("span", title, grid).className = "upright";
    for (const band of run.bands) drawn.push(drawPanel(element("canvas", "", grid), band, panel, i, neighbours));
  });
  await Promise.all(drawn);
}

async function drawPanel(canvas, band, panel, i, neighbours) {
  const size = 200, pen = Object.assign(canvas, { width: size, height: size, title: `${PANELS[panel]}, ${band.label}` }).getContext("2d");
  const { size: n, perRow } = run.stamp, side = sources.side[i], own = i < run.stamp.count;
  const picture = await coloured(own ? band.stamps[panel] : band.views.observed);
  const area = own ? [i % perRow * n + 0.5, Math.floor(i / perRow) * n + 0.5, n - 1, n - 1]  // or neighbours would bleed in
    : [sources.x[i] + 0.5 - side / 2, sources.y[i] + 0.5 - side / 2, side, side].map(v => v / run.factor);
  pen.setTransform(1, 0, 0, -1, 0, size);
  const inset = own ? size / n / 2 : 0, zoom = size / side;
  pen.drawImage(picture, ...area, inset, inset, size - 2 * inset, size - 2 * inset);
  for (const j of PANELS[panel] === "Model" ? [] : [...neighbours, i]) {
    Object.assign(pen, { strokeStyle: j !== i ? "#8cf26b" : isSeen(band, i) ? "#19c8ec" : "#ffffffa0", lineWidth: 3 }).beginPath();
    pen.setLineDash(j !== i ? [9, 6] : []);
    const x = size / 2 + (sources.x[j] - sources.x[i]) * zoom, y = size / 2 + (sources.y[j] - sources.y[i]) * zoom;
    pen.ellipse(x, y, band.major[j] * zoom / 2, band.minor[j] * zoom / 2, band.angle[j], 0, 2 * Math.PI);
    pen.stroke();
  }
}
