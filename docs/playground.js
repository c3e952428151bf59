// The figure on the front page. It shows a whole simulated population, so nothing in it is random:
// X* is normal with a standard deviation of 1, X = max(X*, 0), and Y = EFFECT·X + strength·X*.
"use strict";

const EFFECT = -0.2;
const REACH = 1.7; // of the outcome's axis, either way
const COLOURS = { blue: "#0072b2", orange: "#d55e00", purple: "#b0508a", sky: "#56b4e9" };
const SLIDERS = [
  { name: "strength", label: "The confounder's strength, δ", min: -1, max: 1, step: 0.05, value: -0.6 },
  { name: "share", label: "The share of people at zero", min: 0.05, max: 0.85, step: 0.05, value: 0.3 },
  { name: "assumed", label: "The depth that you assume, ψ", min: -2, max: -0.2, step: 0.01, value: -1.2 },
];

function density(x) {
  return Math.exp((-x * x) / 2) / Math.sqrt(2 * Math.PI);
}

function cumulative(x) {
  let sum = 0;
  for (let k = 1, term = x; k < 200; k += 2, term *= (x * x) / k) sum += term;
  return 0.5 + density(x) * sum;
}

function quantile(share) {
  let x = 0;
  for (let step = 0; step < 30; step++) x -= (cumulative(x) - share) / density(x);
  return x;
}

// Every number that the figure shows.
function solve({ strength, share, assumed }) {
  const centre = -quantile(share);
  const mean = centre * (1 - share) + density(centre);
  const variance = (centre * centre + 1) * (1 - share) + centre * density(centre) - mean * mean;
  const depth = centre - density(centre) / share;
  const jump = strength * depth;
  const uncorrected = EFFECT + (strength * (1 - share)) / variance;
  return {
    centre,
    depth,
    jump,
    uncorrected,
    intercept: (EFFECT - uncorrected) * mean + strength * centre,
    corrected: EFFECT + strength - jump / assumed,
  };
}

function written(value) {
  return (Math.abs(value) < 0.005 ? 0 : value).toFixed(2).replace("-", "−");
}

// A panel's frame, and functions that draw in its own units.
function panel(title, xLabel, [left, right], [bottom, top], ticks) {
  const x = (value) => (14 + ((value - left) / (right - left)) * 312).toFixed(1);
  const y = (value) => (196 - ((value - bottom) / (top - bottom)) * 170).toFixed(1);
  const line = (points, style) =>
    `<polyline points="${points.map(([a, b]) => `${x(a)},${y(b)}`).join(" ")}" fill="none" ${style}/>`;
  const text = (a, b, words, style = "") => `<text x="${x(a)}" y="${y(b)}" ${style}>${words}</text>`;
  const frame =
    `<text x="14" y="15" font-weight="bold">${title}</text>` +
    line([[left, bottom], [right, bottom]], 'stroke="#555"') +
    ticks.map((tick) => text(tick, bottom, `${tick}`.replace("-", "−"), 'dy="15" text-anchor="middle"')).join("") +
    `<text x="170" y="230" text-anchor="middle">${xLabel}</text>`;
  return { x, y, line, text, frame };
}

function drawPile({ share, assumed }, { centre, depth }) {
  const { line, text, x, y, frame } = panel("The pile", "Inclination X*", [-3.5, 3.5], [0, 0.88], [-3, -2, -1, 0, 1, 2, 3]);
  // The bar is a share of the people, and so is the curve, for each half unit of inclination.
  const curve = (from, to) =>
    Array.from({ length: 41 }, (_, k) => from + ((to - from) * k) / 40).map((at) => [at, density(at - centre) / 2]);
  const area = (from, to, fill) =>
    line([[from, 0], ...curve(from, to), [to, 0]], "").replace('fill="none"', fill);
  // Labels run to the left, so the mark on the left is the shorter one.
  const [own, other] = assumed < depth ? [0.32, 0.46] : [0.46, 0.32];
  return (
    frame +
    area(0, 3.5, `fill="${COLOURS.sky}"`) +
    area(-3.5, 0, `fill="${COLOURS.orange}" opacity="0.25"`) +
    `<rect x="${x(-0.1)}" y="${y(share)}" width="9" height="${y(0) - y(share)}" fill="${COLOURS.orange}"/>` +
    text(0.2, Math.max(share - 0.04, 0.24), `${Math.round(100 * share)}% at zero`) +
    line([[depth, 0], [depth, other]], 'stroke="#000" stroke-dasharray="2 3"') +
    text(depth, other + 0.03, "true ψ", 'text-anchor="end" dx="-3"') +
    line([[assumed, 0], [assumed, own]], `stroke="${COLOURS.blue}" stroke-width="2"`) +
    text(assumed, own + 0.03, "assumed ψ", `text-anchor="end" dx="4" fill="${COLOURS.blue}"`)
  );
}

function drawOutcome({ strength }, { jump, uncorrected, intercept, corrected }) {
  const { line, text, x, y, frame } = panel("The mean outcome", "Treatment X", [-0.6, 2.1], [-REACH, REACH], [0, 1, 2]);
  const ray = (start, slope, style) => {
    const end = Math.min(2, (REACH - Math.sign(slope) * start) / Math.abs(slope));
    return line([[0, start], [end, start + slope * end]], style);
  };
  const dot = (a, b, size, style) => `<circle cx="${x(a)}" cy="${y(b)}" r="${size}" ${style}/>`;
  const means = [0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2].filter((at) => Math.abs(EFFECT + strength) * at < REACH);
  return (
    frame +
    ray(intercept, uncorrected, `stroke="${COLOURS.purple}" stroke-width="2" stroke-dasharray="7 4"`) +
    ray(0, corrected, `stroke="${COLOURS.blue}" stroke-width="3"`) +
    ray(0, EFFECT, 'stroke="#000" stroke-width="1.5" stroke-dasharray="2 3"') +
    means.map((at) => dot(at, (EFFECT + strength) * at, 3, 'fill="#777"')).join("") +
    [-1, 0, 1].map((tick) => text(2.1, tick, `${tick}`.replace("-", "−"), 'dy="4" dx="12" text-anchor="end"')).join("") +
    line([[0, 0], [0, jump]], `stroke="${COLOURS.orange}" stroke-width="3"`) +
    dot(0, 0, 4, `fill="#fff" stroke="${COLOURS.orange}"`) +
    dot(0, jump, 5, `fill="${COLOURS.orange}"`) +
    text(-0.1, jump / 2, "jump", 'text-anchor="end" dy="4"')
  );
}

function start(root) {
  const key = (style) => `<span class="key" style="border-top: ${style}"></span>`;
  root.innerHTML =
    `<div class="sliders">${SLIDERS.map(
      ({ name, label, min, max, step, value }) =>
        `<div><label for="${name}">${label}:</label> <b id="${name}-value"></b>` +
        `<input id="${name}" type="range" min="${min}" max="${max}" step="${step}" value="${value}"></div>`,
    ).join("")}</div>
    <div class="panels">
      <svg viewBox="0 0 340 236" role="img" aria-label="The inclination's density, and the pile at zero"></svg>
      <svg viewBox="0 0 340 236" role="img" aria-label="The mean outcome by treatment, with the jump and three lines"></svg>
    </div>
    <div class="numbers" role="status">
      <span><span class="key" style="color: #777; text-align: center">●</span>Mean outcomes</span>
      <span>${key(`3px solid ${COLOURS.orange}`)}Jump: <b id="jump"></b></span>
      <span>${key(`2px dashed ${COLOURS.purple}`)}Least squares: <b id="uncorrected"></b></span>
      <span>${key(`3px solid ${COLOURS.blue}`)}Corrected: <b id="corrected"></b></span>
      <span>${key("2px dotted #000")}True effect: <b>${written(EFFECT)}</b></span>
    </div>
    <button type="button" class="md-button">Assume the true depth, <span id="depth"></span></button>`;
  const part = (id) => root.querySelector(`#${id}`);
  const settings = () => Object.fromEntries(SLIDERS.map(({ name }) => [name, Number(part(name).value)]));

  function draw(chosen) {
    const found = solve(chosen);
    const [pile, outcome] = root.querySelectorAll("svg");
    pile.innerHTML = drawPile(chosen, found);
    outcome.innerHTML = drawOutcome(chosen, found);
    for (const name of ["jump", "uncorrected", "corrected", "depth"]) part(name).textContent = written(found[name]);
    for (const { name } of SLIDERS) {
      const shown = name === "share" ? `${Math.round(100 * chosen.share)}%` : written(chosen[name]);
      part(`${name}-value`).textContent = shown;
      part(name).setAttribute("aria-valuetext", shown);
    }
  }

  root.addEventListener("input", () => draw(settings()));
  root.querySelector("button").addEventListener("click", () => {
    const { depth } = solve(settings());
    part("assumed").value = depth;
    draw({ ...settings(), assumed: depth }); // which the slider has rounded
  });
  draw(settings());
}

if (typeof document === "undefined") {
  module.exports = { solve, EFFECT }; // for the test that compares these numbers with the library's
} else if (document.getElementById("playground")) {
  start(document.getElementById("playground"));
}
