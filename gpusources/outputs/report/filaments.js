// The filaments: their crests on the map, their table, and the profile of the chosen one.
const filaments = run.filaments && { ...unpackAll(run.filaments.columns, Float32Array), ...unpackAll(run.filaments.profiles, Float32Array), chosen: -1 };

function drawCrests(pen) {
  if (!filaments || !$("show-crests").checked) return;
  run.filaments.lines.forEach((line, n) => {
    Object.assign(pen, n === filaments.chosen ? { strokeStyle: "#fff", lineWidth: 3 } : { strokeStyle: "#7dffb0", lineWidth: 1.3 }).beginPath();
    for (const point of line) pen.lineTo(...toScreen(...point));
    pen.stroke();
  });
}

function chooseFilament(n) {
  filaments.chosen = n;
  [...$("filaments").rows].forEach((row, k) => row.classList.toggle("chosen", k === n + 1));
  $("filament-title").textContent = `Filament ${filaments.id[n]}: mean profile above the background`;
  const samples = filaments.offset.length / filaments.id.length, svg = $("filament-profile");
  const [offset, height] = [filaments.offset, filaments.height].map(all => [...all.subarray(n * samples, (n + 1) * samples)]);
  const top = Math.max(...height), low = Math.min(...height, 0), reach = offset.at(-1), line = { stroke: "#2a3040" };
  const x = v => 380 + 300 * v / reach, y = v => 200 - 190 * (v - low) / (top - low);
  svg.replaceChildren();
  svg.setAttribute("viewBox", "0 0 700 240");
  for (const share of [-1, -0.5, 0, 0.5, 1]) {
    shape(svg, "line", { x1: x(share * reach), x2: x(share * reach), y1: 10, y2: 200, ...line });
    shape(svg, "text", { x: x(share * reach), y: 216, "text-anchor": "middle" }, number(share * reach, 2));
  }
  for (const level of [0, top / 2, top]) {
    shape(svg, "line", { x1: 80, x2: 680, y1: y(level), y2: y(level), ...line });
    shape(svg, "text", { x: 74, y: y(level) + 4, "text-anchor": "end" }, number(level, 2));
  }
  shape(svg, "text", { x: 380, y: 235, "text-anchor": "middle" }, "Offset from the crest (arcsec)");
  shape(svg, "text", { transform: "translate(12 105) rotate(-90)", "text-anchor": "middle" }, run.filaments.unit);
  shape(svg, "polyline", { points: offset.map((v, k) => `${x(v)},${y(height[k])}`).join(" "), fill: "none", stroke: "#7dffb0", "stroke-width": 2 });
  drawMap();
}

function startFilaments() {
  if (!filaments) return;
  $("show-crests").onchange = drawMap;
  const titles = { id: "Id", length: "Length (″)", width: "Width (″)", crest: "Crest", contrast: "Contrast", line_mass: "M☉/pc", cut: "Cut" };
  const keys = Object.keys(titles).filter(key => filaments[key]), head = element("tr", "", $("filaments"));
  for (const key of keys) element("th", titles[key], head);
  filaments.id.forEach((_, n) => {
    const row = Object.assign(element("tr", "", $("filaments")), { onclick: () => chooseFilament(n) });
    for (const key of keys) element("td", key === "cut" ? (filaments.cut[n] ? "yes" : "") : number(filaments[key][n], key === "id" ? 7 : 3), row);
  });
  if (filaments.id.length) chooseFilament(0);
}
