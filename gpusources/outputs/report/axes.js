// Sky coordinates, interpolated in a mesh, and the graticule with its labels.
const [mesh, icrsMesh] = [run.mesh, run.icrsMesh].map(m => ({ ...m, lon: unpack(m.lon, Float64Array), lat: unpack(m.lat, Float64Array) }));

function toSky(x, y, frame = mesh) {
  const n = mesh.size, u = x / (run.shape[1] - 1) * (n - 1), v = y / (run.shape[0] - 1) * (n - 1);
  const i = Math.min(Math.max(Math.floor(v), 0), n - 2), j = Math.min(Math.max(Math.floor(u), 0), n - 2), s = u - j, t = v - i;
  const mix = a => (1 - t) * ((1 - s) * a[i * n + j] + s * a[i * n + j + 1]) + t * ((1 - s) * a[i * n + n + j] + s * a[i * n + n + j + 1]);
  return [mix(frame.lon), mix(frame.lat)];
}

function sexagesimal(value, marks, step) {
  const digits = step < 1 / 3700 ? 2 : 0, seconds = Math.round(Math.abs(value) * 3600 * 10 ** digits) / 10 ** digits;
  const two = v => v.toFixed(0).padStart(2, "0");
  const text = (value < 0 && seconds ? "−" : "") + Math.floor(seconds / 3600) + marks[0] + two(Math.floor(seconds / 60) % 60) + marks[1];
  return step < 1 / 61 ? text + (seconds % 60).toFixed(digits).padStart(digits ? 5 : 2, "0") + marks[2] : text;
}

function skyText(axis, value, step) {
  if (!axis) value = (value % 360 + 360) % 360;
  if (mesh.galactic) return value.toFixed(Math.max(Math.ceil(-Math.log10(step) - 1e-6), 0)) + "°";
  return axis ? sexagesimal(value, "°′″", step) : sexagesimal(value / 15, "hms", step / 15);
}

function tickStep(axis, span) {
  const steps = mesh.galactic ? [1e-4, 1e-3, 0.01, 0.1, 1, 10].flatMap(v => [v, 2 * v, 5 * v])
    : [0.01, 0.05, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 18000].map(v => v / 3600 * (axis ? 1 : 15));
  return steps.find(step => span / step <= 7) ?? steps.at(-1);
}

// Contours of each coordinate, by marching over a lattice on the screen. Labels stand where they meet an edge.
function drawAxes(pen, box, toPixel, withGrid) {
  const n = 24, points = [];
  for (let i = 0; i <= n; i++) for (let j = 0; j <= n; j++) {
    const place = [box.left + box.width * j / n, box.top + box.height * i / n];
    points.push({ place, sky: toSky(...toPixel(...place)), left: j === 0, bottom: i === n });
  }
  const along = axis => Math.abs(points[n].sky[axis] - points[0].sky[axis]) / (Math.abs(points[n * (n + 1)].sky[axis] - points[0].sky[axis]) + 1e-30);
  const below = along(0) >= along(1) ? 0 : 1;
  pen.font = "12px system-ui, sans-serif";
  pen.fillStyle = "#98a2b8";
  pen.strokeStyle = "#ffffff30";
  pen.lineWidth = 1;
  for (const axis of [0, 1]) {
    const values = points.map(p => p.sky[axis]), step = tickStep(axis, Math.max(...values) - Math.min(...values));
    pen.beginPath();
    for (let i = 0; i < n; i++) for (let j = 0; j < n; j++) {
      const k = i * (n + 1) + j, corners = [k, k + 1, k + n + 2, k + n + 1].map(c => points[c]);
      const level = Math.floor(Math.max(...corners.map(p => p.sky[axis])) / step) * step;
      let begun = false;
      corners.forEach((a, c) => {
        const b = corners[(c + 1) % 4], part = (level - a.sky[axis]) / (b.sky[axis] - a.sky[axis]);
        if ((a.sky[axis] < level) === (b.sky[axis] < level)) return;
        const [x, y] = a.place.map((v, d) => v + part * (b.place[d] - v));
        begun ? pen.lineTo(x, y) : pen.moveTo(x, y);
        begun = true;
        pen.textAlign = axis === below ? "center" : "right";
        if (axis === below && a.bottom && b.bottom) pen.fillText(skyText(axis, level, step), x, y + 16);
        if (axis !== below && a.left && b.left) pen.fillText(skyText(axis, level, step), x - 6, y + 4);
      });
    }
    if (withGrid) pen.stroke();
  }
  const names = mesh.galactic ? ["Galactic longitude", "Galactic latitude"] : ["Right ascension (ICRS)", "Declination (ICRS)"];
  pen.textAlign = "center";
  pen.fillText(names[below], box.left + box.width / 2, box.top + box.height + 33);
  pen.save();
  pen.translate(box.left - 72, box.top + box.height / 2);
  pen.rotate(-Math.PI / 2);
  pen.fillText(names[1 - below], 0, 0);
  pen.restore();
  pen.strokeRect(box.left, box.top, box.width, box.height);
}
