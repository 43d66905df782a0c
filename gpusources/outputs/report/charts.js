// Small SVG charts with a logarithmic vertical axis.
const COLOURS = ["#7aa2ff", "#4fe3ff", "#7ee787", "#f2e36b", "#ffa657", "#ff7b8a", "#d2a8ff", "#e6e9f0"];

function shape(parent, tag, attributes, text = "") {
  const made = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
  made.textContent = text;
  return made;
}

function axis(values, from, to, logarithmic) {
  const f = logarithmic ? Math.log10 : v => v, pad = logarithmic ? 0.12 : 0.5;
  const low = f(Math.min(...values)) - pad, high = f(Math.max(...values)) + pad, ticks = [];
  if (logarithmic) {
    const stride = Math.ceil((high - low) / 7);
    for (let power = Math.floor(low); power <= high; power += stride) ticks.push(...(high - low < 2.2 ? [1, 2, 5] : [1]).map(v => v * 10 ** power));
  } else {
    for (let v = 0; v <= high; v += high > 12 ? 5 : 1) ticks.push(v);
  }
  return Object.assign(v => from + (f(v) - low) / (high - low) * (to - from), { ticks: ticks.filter(v => f(v) >= low && f(v) <= high) });
}

function frame(svg, width, height, right, xs, ys, xLabel, yLabel, logX) {
  svg.replaceChildren();
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  if (!xs.length) return void shape(svg, "text", { x: width / 2, y: height / 2, "text-anchor": "middle" }, "Nothing to show");
  const x = axis(xs, 56, width - right, logX), y = axis(ys, height - 34, 6, true), line = { stroke: "#2a3040" };
  for (const tick of x.ticks) {
    shape(svg, "line", { x1: x(tick), x2: x(tick), y1: 6, y2: height - 34, ...line });
    shape(svg, "text", { x: x(tick), y: height - 20, "text-anchor": "middle" }, number(tick));
  }
  for (const tick of y.ticks) {
    shape(svg, "line", { x1: 56, x2: width - right, y1: y(tick), y2: y(tick), ...line });
    shape(svg, "text", { x: 51, y: y(tick) + 4, "text-anchor": "end" }, number(tick));
  }
  shape(svg, "text", { x: (56 + width - right) / 2, y: height - 3, "text-anchor": "middle" }, xLabel);
  shape(svg, "text", { transform: `translate(10 ${height / 2 - 14}) rotate(-90)`, "text-anchor": "middle" }, yLabel);
  return [x, y];
}

// Bands have different units, so with `relative` each curve is divided by its largest value, which the key gives.
function lineChart(svg, curves, xLabel, yLabel, relative) {
  const lines = run.bands.filter(band => Object.hasOwn(curves, band.name)).map(band => {
    const top = relative ? Math.max(...curves[band.name].map(p => p[1])) : 1;
    return { label: band.label + (relative ? ": " + number(top, 2) : ""), points: curves[band.name].map(([a, b]) => [a, b / top]) };
  });
  const all = lines.flatMap(line => line.points);
  const [x, y] = frame(svg, 700, 240, 125, all.map(p => p[0]), all.map(p => p[1]), xLabel, yLabel, relative) ?? [];
  lines.forEach(({ label, points }, k) => {
    const colour = COLOURS[k % COLOURS.length];
    shape(svg, "polyline", { points: points.map(([a, b]) => `${x(a)},${y(b)}`).join(" "), fill: "none", stroke: colour, "stroke-width": 1.8 });
    if (points.length < 40) points.forEach(([a, b]) => shape(svg, "circle", { cx: x(a), cy: y(b), r: 2, fill: colour }));
    shape(svg, "text", { x: 585, y: 18 + 16 * k, style: "fill:" + colour }, label);
  });
}

const fittedFluxes = run.spectra && unpack(run.spectra.flux, Float32Array);

// Where a flux is below its error, a triangle marks three errors.
function spectrumChart(svg, i) {
  const points = run.bands.filter(band => band.is_flux && band.wavelength && band.flux_err[i] > 0)
    .sort((a, b) => a.wavelength - b.wavelength).map(band => {
      const flux = band.flux[i], error = band.flux_err[i], limit = !(flux > error);
      return { at: band.wavelength, limit, flux: limit ? 3 * error : flux, low: Math.max(flux - error, flux / 10), high: flux + error };
    });
  const heights = points.flatMap(p => p.limit ? [p.flux] : [p.low, p.high]);
  const [x, y] = frame(svg, 300, 200, 6, points.map(p => p.at), heights, "Wavelength (µm)", "Total flux (Jy)", true) ?? [];
  const fitted = (run.spectra?.at ?? []).map((at, k) => ({ at, flux: fittedFluxes[i * run.spectra.at.length + k] }))
    .filter(p => p.flux > Math.min(...heights) / 1.3 && p.flux < Math.max(...heights) * 1.3);
  const line = (fitted.length ? fitted : points.filter(p => !p.limit)).map(p => `${x(p.at)},${y(p.flux)}`).join(" ");
  shape(svg, "polyline", { points: line, fill: "none", stroke: fitted.length ? "#4fe3ff" : "#ffc46b60", class: fitted.length ? "fit" : "" });
  for (const p of points) {
    if (p.limit) {
      shape(svg, "path", { d: `M${x(p.at) - 5},${y(p.flux)}h10l-5,8z`, fill: "none", stroke: "#98a2b8" });
    } else {
      shape(svg, "line", { x1: x(p.at), x2: x(p.at), y1: y(p.low), y2: y(p.high), stroke: "#ffc46b", "stroke-width": 1.5 });
      shape(svg, "circle", { cx: x(p.at), cy: y(p.flux), r: 3.5, fill: "#ffc46b" });
    }
  }
}
