"use strict";
// Text from files goes into the page through textContent, and into the plot escaped.

const COLOURS = { ok: "#0072b2", degraded: "#e69f00" };
const DOUBTFUL = "#8a93a0";
const TRAIL_S = 2, STALE_MS = 1000, SILENT_MS = 2500, LIMB_M = 0.09;
const $ = (selector, within = document) => within.querySelector(selector);
const range = (count) => [...Array(count).keys()];
const escaped = (text) => text.replace(/[<>&]/g, (sign) => `&#${sign.charCodeAt(0)};`);

let scene = null, guide = null, samples = [], source = null, heard = 0, changed = false, touched = 0;
const implants = new Map();

function placed([x, y, z, w, i, j, k], [a, b, c]) {
  const [p, q, r] = [2 * (j * c - k * b), 2 * (k * a - i * c), 2 * (i * b - j * a)];
  return [x + a + w * p + j * r - k * q, y + b + w * q + k * p - i * r, z + c + w * r + i * q - j * p];
}

function inMillimetres(points) {
  const [x, y, z] = range(3).map((axis) => points.map((point) => 1000 * point[axis]));
  return { x, y, z, hoverinfo: "skip" };
}

const line = (points, color, width) =>
  ({ type: "scatter3d", mode: "lines", line: { color, width }, ...inMillimetres(points) });

// A body of revolution about the pose's z axis, from pairs of height and radius.
function solid(pose, profile, color, opacity) {
  const sides = 16, [i, j, k] = [[], [], []];
  const points = profile.flatMap(([z, radius]) => range(sides).map((side) => {
    const angle = 2 * Math.PI * side / sides;
    return placed(pose, [radius * Math.cos(angle), radius * Math.sin(angle), z]);
  }));
  for (const at of range(points.length - sides)) {
    const next = at - at % sides + (at + 1) % sides;
    i.push(at, next);
    j.push(next, next + sides);
    k.push(at + sides, at + sides);
  }
  return { type: "mesh3d", i, j, k, color, opacity, ...inMillimetres(points) };
}

function capsule(half, radius) {
  return range(10).map((n) => {
    const angle = Math.PI * (n - (n > 4)) / 8;
    return [(n > 4 ? half : -half) - radius * Math.cos(angle), radius * Math.sin(angle)];
  });
}

function limb(sample) {
  // While the missing places are marked in orange, the limb must not look like one of them.
  const { pose } = sample, colour = guide?.missing_m.length ? COLOURS.ok : COLOURS[sample.status] ?? DOUBTFUL;
  const axes = [[0.04, 0, 0], [0, 0.04, 0], [0, 0, 0.04]].map((tip, axis) =>
    line([pose, placed(pose, tip)], ["#d55e00", "#009e73", "#0072b2"][axis], 5));
  return [
    solid(pose, capsule(LIMB_M, 0.028), sample.status === "ok" ? "#d9b99b" : colour, 0.35),
    solid(pose, capsule(0, Math.min(10 * (sample.sigmas[0] ?? 0), 0.1)), colour, 0.7),
    line(implants.get(sample.name).trail.map((past) => past.pose), colour, 3),
    ...axes,
  ];
}

// plotly notes a turn or a zoom in the layout too late for a plot that is redrawn this often.
function camera() {
  const { _fullLayout, layout } = $("#scene");
  return _fullLayout?.scene._scene?.getCamera?.() ?? layout?.scene.camera;
}

function missingPlaces() {
  if (!guide?.missing_m.length) return [];
  const marker = { size: 14, color: COLOURS.degraded, opacity: 0.55 };
  return [{ type: "scatter3d", name: "missing", mode: "markers", marker, ...inMillimetres(guide.missing_m) }];
}

function plot(shown) {
  const margin = LIMB_M, [low, high] = scene.box;
  const spans = range(3).map((a) => [1000 * (low[a] - (a < 2 || !scene.coils.length ? margin / 2 : 0.01)), 1000 * (high[a] + margin / 2)]);
  const lengths = spans.map(([from, to]) => to - from);
  const sizes = lengths.map((length) => 1.15 * length / Math.max(...lengths));
  const axis = (a) => ({ title: { text: `${"xyz"[a]} (mm)` }, range: spans[a], showspikes: false });
  const centre = (wire) => range(3).map((a) => wire.reduce((sum, p) => sum + p[a], 0) / wire.length);
  const names = {
    type: "scatter3d", mode: "text", textposition: "middle center",
    text: scene.coils.map((coil) => escaped(coil.name)),
    ...inMillimetres(scene.coils.map((coil) => centre(coil.wire))),
  };
  const wires = line(scene.coils.flatMap((coil) => [...coil.wire, [NaN, NaN, NaN]]), "#b87333", 5);
  Plotly.react("scene", [wires, names, ...shown.flatMap(limb), ...missingPlaces()], {
    margin: { l: 0, r: 0, t: 0, b: 0 }, showlegend: false, uirevision: "kept",
    scene: {
      xaxis: axis(0), yaxis: axis(1), zaxis: axis(2), hovermode: false,
      aspectmode: "manual", aspectratio: { x: sizes[0], y: sizes[1], z: sizes[2] },
      camera: camera() ?? { eye: { x: 1.45, y: -1.1, z: 0.75 }, center: { x: 0, y: 0, z: -0.15 } },
    },
  }, { displayModeBar: false, responsive: true, scrollZoom: true });
}

function element(tag, text, ...children) {
  const made = document.createElement(tag);
  made.append(text, ...children);
  return made;
}

function badge(where, status) {
  where.textContent = where.dataset.status = status;
}

function fillGuide() {
  const panel = $("#guide");
  panel.hidden = !guide;
  if (!guide) return;
  badge($(".stage", panel), guide.stage);
  $(".advice", panel).textContent = guide.advice;
  $("progress", panel).value = guide.done;
  $(".directions", panel).replaceChildren(...Object.entries(guide.directions).map(([name, covered]) => {
    const chip = element("span", name);
    chip.dataset.status = chip.title = covered ? "covered" : "missing";
    return chip;
  }));
  $(".lines", panel).replaceChildren(...guide.lines.map((text) => element("li", text)));
}

function driftRows(drift) {
  if (!drift) return [];
  const signed = (value, scale, digits) => {
    const size = Math.abs(scale * value).toFixed(digits);
    return `${value < 0 && Number(size) > 0 ? "−" : "+"}${size}`;
  };
  const [name, own] = Object.entries(drift.coil_gain).reduce((a, b) => Math.abs(b[1]) > Math.abs(a[1]) ? b : a);
  return [
    ["drift of gain", `${signed(drift.gain, 100, 1)}%; ${name} ${signed(own, 100, 1)}%`],
    ["offset; in size", `${signed(drift.offset_v, 1000, 1)}; ${signed(drift.size_offset_v, 1000, 1)} mV`],
    ["accelerometer", `${drift.gravity_offset_g.map((g) => signed(g, 1, 3)).join(", ")} g`],
    ["noise", `× ${drift.noise.toFixed(1)}`],
  ].flatMap(([term, value]) => [element("dt", term), element("dd", value)]);
}

function fill(implant, sample, status) {
  const { card } = implant, current = status !== "stale" && status !== "lost";
  const number = (value, scale, digits) => value === null ? "–" : (scale * value).toFixed(digits);
  badge($(".status", card), status);
  $(".reason", card).textContent = status === "stale" ? "nothing new has come" : sample.reason;
  $(".position", card).textContent =
    current ? `${sample.pose.slice(0, 3).map((x) => number(x, 1000, 1)).join(", ")} mm` : "–";
  $(".sigma", card).textContent =
    current ? `${number(sample.sigmas[0], 1000, 2)} mm, ${number(sample.sigmas[1], 1, 1)}°` : "–";
  $(".time", card).textContent = `${sample.time_s.toFixed(2)} s`;
  $(".lost", card).textContent = sample.lost_frames;
  $(".drift", card).replaceChildren(...driftRows(status === "stale" ? null : sample.drift));
  const volts = status === "stale" ? [] : sample.coils_v ?? [];
  implant.peak = Math.max(0.999 * implant.peak, ...volts.map(Math.abs));
  $(".coils", card).replaceChildren(...volts.flatMap((value, i) => {
    const level = element("i", ""), bar = element("span", "", level), half = 50 * value / implant.peak;
    bar.className = "bar";
    level.style.cssText = `margin-left: ${50 + Math.min(half, 0)}%; width: ${Math.abs(half)}%`;
    const text = value === null ? "missing" : `${number(value, 1000, 1)} mV`;
    return [element("span", scene.coils[i]?.name ?? `c${i + 1}`), bar, element("span", text)];
  }));
}

function take(sample) {
  if (!implants.has(sample.name)) {
    const card = $("#card").content.firstElementChild.cloneNode(true);
    $("h2", card).textContent = /^\d+$/.test(sample.name) ? `Implant ${sample.name}` : sample.name;
    $("#cards").append(card);
    implants.set(sample.name, { card, trail: [], peak: 1e-6 });
  }
  const implant = implants.get(sample.name);
  if (implant.time !== sample.time_s) {
    [implant.time, implant.moved] = [sample.time_s, performance.now()];
    const recent = (past) => past.time_s < sample.time_s && past.time_s > sample.time_s - TRAIL_S;
    implant.trail = sample.status === "lost" ? [] : [...implant.trail.filter(recent), sample];
  }
}

function draw() {
  setTimeout(() => requestAnimationFrame(draw), 30);
  if (!scene || !changed) return;
  changed = false;
  fillGuide();
  const live = $("#link").dataset.status === "live";
  const shown = samples.filter((sample) => {
    const implant = implants.get(sample.name);
    const stale = !live || (sample.status !== "lost" && performance.now() - implant.moved > STALE_MS);
    fill(implant, sample, stale ? "stale" : sample.status);
    return !stale && sample.status !== "lost";
  });
  if (performance.now() - touched > 300) plot(shown);  // a redraw would jolt a drag
}

function connect() {
  source?.close();
  heard = performance.now();
  source = new EventSource("events");
  source.addEventListener("scene", (event) => {
    scene = JSON.parse(event.data);
    $("#title").textContent = scene.title;
    $("#cards").replaceChildren();
    implants.clear();
    [samples, guide] = [[], null];
  });
  source.addEventListener("guide", (event) => { guide = JSON.parse(event.data); });
  source.addEventListener("poses", (event) => {
    [samples, heard, changed] = [JSON.parse(event.data), performance.now(), true];
    samples.forEach(take);
    badge($("#link"), "live");
  });
  source.onerror = dropped;
}

function dropped() {
  badge($("#link"), "reconnecting");
  changed = true;
}

for (const name of ["pointerdown", "pointermove", "wheel"]) {
  $("#scene").addEventListener(name, (event) => {
    if (name === "wheel" || event.buttons) touched = performance.now();
  }, { capture: true, passive: true });
}
setInterval(() => {
  if (performance.now() - heard > SILENT_MS) {
    dropped();
    connect();
  }
}, 250);
connect();
draw();
