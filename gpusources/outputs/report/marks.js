// Checking by eye: the keyboard steps through the sources and marks them. The marks are saved for `gpusources edit`.
const marks = new Map();  // by row: { drop, kind, reliable, comment }
const additions = [];  // places in ICRS degrees, with their pixels
const KIND_KEYS = { 1: "protostellar", 2: "prestellar", 3: "candidate", 4: "unbound", 5: "core", 6: "ionised", 7: "clump", 0: "none" };
const kindOf = i => (marks.get(i)?.kind ?? run.words.kind?.[i] ?? "").replace("none", "");
const isReliable = i => marks.get(i)?.reliable ?? Boolean(sources.reliable[i]);
let unsaved = false;

// A value of undefined takes the mark back.
function mark(i, key, value) {
  const own = Object.fromEntries(Object.entries({ ...marks.get(i), [key]: value }).filter(([, v]) => v !== undefined));
  Object.keys(own).length ? marks.set(i, own) : marks.delete(i);
  marksChanged();
}

function marksChanged() {
  unsaved = true;
  showMarks();
  drawRows();
  drawMap();
}

function showMarks() {
  const own = marks.get(state.chosen) ?? {}, total = marks.size + additions.length;
  $("mark-drop").setAttribute("aria-pressed", Boolean(own.drop));
  $("mark-reliable").setAttribute("aria-pressed", state.chosen >= 0 && isReliable(state.chosen));
  $("mark-kind").value = own.kind ?? "";
  if (document.activeElement !== $("mark-comment")) $("mark-comment").value = own.comment ?? run.words.comment?.[state.chosen] ?? "";
  Object.assign($("save-marks"), { textContent: `Save ${total} mark${total === 1 ? "" : "s"}`, disabled: !total });
}

// A click near an earlier addition takes that one back.
function addAt(x, y) {
  const earlier = additions.findIndex(place => Math.hypot(place.x - x, place.y - y) * map.zoom < 8);
  const inside = x > -0.5 && y > -0.5 && x < run.shape[1] - 0.5 && y < run.shape[0] - 0.5;
  if (earlier >= 0) additions.splice(earlier, 1);
  else if (inside) additions.push({ x, y, sky: toSky(x, y, icrsMesh) });
  marksChanged();
}

// A spreadsheet would run a cell that starts with a sign, unless an apostrophe comes first.
const cell = text => `"${String(text ?? "").trim().replace(/^[=+\-@]/, "'$&").replaceAll('"', '""')}"`;

function marksText() {
  const rows = [...marks].map(([i, own]) => [sources.id[i], sources.ra[i], sources.dec[i],
    ...own.drop ? ["drop", "", "", ""] : ["set", own.kind ?? "", own.reliable ?? "", cell(own.comment)]]);
  const added = additions.map(({ sky }) => ["", ((sky[0] + 360) % 360).toFixed(6), sky[1].toFixed(6), "add", "", "", ""]);
  return ["id,ra,dec,action,kind,reliable,comment", ...[...rows, ...added].map(row => row.join(","))].join("\n") + "\n";
}

function saveMarks() {
  const href = URL.createObjectURL(new Blob([marksText()], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: "marks.csv" }).click();
  unsaved = false;
}

function step(by) {
  const next = state.shown[state.shown.indexOf(state.chosen) + by];
  if (next !== undefined) choose(next, true);
}

function startMarks() {
  const toggle = (key, value) => mark(state.chosen, key, marks.get(state.chosen)?.[key] === value ? undefined : value);
  const actions = {
    ArrowDown: () => step(1), j: () => step(1), ArrowUp: () => step(-1), k: () => step(-1),
    d: () => toggle("drop", true),
    r: () => toggle("reliable", !sources.reliable[state.chosen]),
    c: () => $("mark-comment").focus(),
    ...Object.fromEntries(Object.entries(KIND_KEYS).map(([key, kind]) => [key, () => toggle("kind", kind)])),
  };
  for (const [key, kind] of Object.entries(KIND_KEYS)) element("option", `${key} ${kind}`, $("mark-kind")).value = kind;
  $("save-marks").onclick = saveMarks;
  showMarks();
  if (!count) return;
  $("mark-drop").onclick = actions.d;
  $("mark-reliable").onclick = actions.r;
  $("mark-kind").onchange = () => { mark(state.chosen, "kind", $("mark-kind").value || undefined); $("mark-kind").blur(); };
  $("mark-comment").oninput = () => mark(state.chosen, "comment", $("mark-comment").value.trim() || undefined);
  document.onkeydown = event => {
    const typing = event.target.matches("input[type=text], input[type=search], select");
    if (typing && ["Enter", "Escape"].includes(event.key)) event.target.blur();
    if (typing || event.ctrlKey || event.metaKey || event.altKey || !Object.hasOwn(actions, event.key)) return;
    event.preventDefault();
    actions[event.key]();
  };
  addEventListener("beforeunload", event => unsaved && event.preventDefault());
}
