// The source table. Only the rows in sight exist as elements, so it stays quick with any number of sources.
const ROW = 24;
const KIND_COLOURS = { protostellar: "#ffe14d", prestellar: "#4fe3ff", candidate: "#9d9dff", unbound: "#7ee787" };
Object.assign(KIND_COLOURS, { core: "#4fe3ff", ionised: "#ffa657", clump: "#f7a8d8" });
const KINDS = Object.keys(KIND_COLOURS);
const COLUMNS = [
  ["id", "Id", () => sources.id, String],
  ["ra", "RA", () => sources.ra, v => v.toFixed(4)],
  ["dec", "Dec", () => sources.dec, v => v.toFixed(4)],
  ["sig", "Sig", () => sources.significance, number],
  ["peak", "Peak", () => state.band.peak, number],
  ["flux", "Flux", () => state.band.flux, number],
  ["major", "Major", () => state.band.fwhm_major, v => number(v) + "″"],
  ["minor", "Minor", () => state.band.fwhm_minor, v => number(v) + "″"],
  ["flag", "Flag", () => sources.flag, String],
  ...sources.mass ? [
    ["mass", "Mass", () => sources.mass, v => number(v, 2)],
    ["t", "T", () => sources.temperature, v => v.toFixed(1)],
    ["kind", "Kind", () => sources.id.map((_, i) => KINDS.indexOf(kindOf(i))), v => KINDS[v] ?? "–"],
  ] : [],
];
$("table").style.setProperty("--columns", ".65fr 1.25fr 1.2fr .8fr 1fr 1fr .85fr .85fr .6fr" + (sources.mass ? " .9fr .7fr 1.7fr" : ""));
const sorting = { column: 3, sign: -1 };

// Terms like "flux>0.5", "12" or "prestellar", all of which must hold. Null if one cannot be read.
function filterTests(text) {
  const tests = text.toLowerCase().replace(/\s*([<>=]+)\s*/g, "$1").split(/[\s,]+/).filter(Boolean).map(term => {
    if (KINDS.includes(term)) return i => kindOf(i) === term;
    const [, name = "id", relation = "=", value] = term.match(/^(?:([a-z]+)([<>]=?|=))?([-+.\de]+)$/) ?? [];
    const column = COLUMNS.find(c => c[0] === name), limit = Number(value);
    if (!column || Number.isNaN(limit)) return null;
    const values = column[2]();
    return i => (relation.includes("<") && values[i] < limit) || (relation.includes(">") && values[i] > limit) || (relation.includes("=") && values[i] === limit);
  });
  return tests.includes(null) ? null : tests;
}

function updateTable() {
  const tests = filterTests($("filter").value), values = COLUMNS[sorting.column][2]();
  $("filter").classList.toggle("wrong", !tests);
  const all = [...tests ?? []];
  if ($("only-reliable").checked) all.push(isReliable);
  if ($("only-visible").checked) all.push(i => inView(i));
  state.shown = [...sources.id.keys()].filter(i => all.every(test => test(i)))
    .sort((a, b) => Number.isNaN(values[a]) - Number.isNaN(values[b]) || sorting.sign * (values[a] - values[b]) || a - b);
  $("count").textContent = `${state.shown.length} of ${count}`;
  [...$("head").children].forEach((cell, k) => {
    cell.textContent = (k === sorting.column ? (sorting.sign > 0 ? "▲ " : "▼ ") : "") + COLUMNS[k][1];
    cell.title = k > 3 && k < 8 ? "In " + state.band.label + (k < 6 && state.band.is_flux ? [", Jy/beam", ", Jy"][k - 4] : "") : "";
  });
  $("rows").style.height = state.shown.length * ROW + "px";
  drawRows();
  drawMap();
}

function drawRows() {
  const first = Math.floor($("scroll").scrollTop / ROW), columns = COLUMNS.map(([, , values, format]) => [values(), format]);
  $("rows").replaceChildren(...state.shown.slice(first, first + Math.ceil(innerHeight / ROW) + 1).map((i, k) => {
    const row = Object.assign(element("div", ""), { role: "row", onclick: () => choose(i, true) });
    row.className = "row" + (i === state.chosen ? " chosen" : "") + (isReliable(i) ? "" : " tentative");
    row.className += (marks.has(i) ? " marked" : "") + (marks.get(i)?.drop ? " dropped" : "");
    row.style.top = (first + k) * ROW + "px";
    for (const [values, format] of columns) element("span", Number.isNaN(values[i]) ? "–" : format(values[i]), row);
    return row;
  }));
}

function startTable() {
  COLUMNS.forEach((_, k) => element("span", "", $("head")).onclick = () => {
    Object.assign(sorting, { column: k, sign: sorting.column === k ? -sorting.sign : (k < 3 ? 1 : -1) });
    $("scroll").scrollTop = 0;
    updateTable();
  });
  $("filter").oninput = $("only-reliable").onchange = $("only-visible").onchange = updateTable;
  $("scroll").onscroll = drawRows;
  updateTable();
}
