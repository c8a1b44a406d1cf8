// Draws what poll.js fetches. Text from the bench goes through textContent only: Plotly reads tags in its own.
"use strict";

const BLUE = "#2563eb", ORANGE = "#ea580c", FAINT = "#9ca3af", INK = "#1f2937";
const CYCLE = [[226, 217, 226], [98, 118, 186], [47, 20, 54], [178, 86, 82], [226, 217, 226]];  // once round the phase
const REST_MS = 100;  // between drawings, so that a slow computer still answers the mouse
let fixes = [], state = null, drawPending = false;

function tell(id, headline, detail, kind) {
  const box = document.getElementById(id);
  box.className = `lead ${kind}`;
  box.firstElementChild.textContent = headline;
  box.lastElementChild.textContent = detail;
}

function plot(id, traces, x, y, more = {}) {
  const axis = ({ text, ...rest }) => ({ title: { text, standoff: 4 }, zeroline: false, automargin: true, ...rest });
  const margin = { l: 50, r: 10, t: 8, b: 40 };
  const layout = { margin, showlegend: false, uirevision: 1, xaxis: axis(x), yaxis: axis(y), ...more };
  return Plotly.react(id, traces, layout, { displayModeBar: false, responsive: true });
}

// Trusted fixes as a line that breaks where the track was lost, and the others as crosses.
function series(x, y) {
  const only = (trusted) => ({ x: fixes.map(x), y: fixes.map((fix) => (fix.trusted === trusted ? y(fix) : null)) });
  return [
    { ...only(true), mode: fixes.length < 50 ? "lines+markers" : "lines", line: { color: BLUE, width: 1.5 } },
    { ...only(false), mode: "markers", marker: { color: ORANGE, symbol: "x", size: 6 } },
  ];
}

function drawTrack({ scene, last }) {
  const [a, b] = scene.view;
  const x = { text: `${"xyz"[a]} (m)` }, y = { text: `${"xyz"[b]} (m)`, scaleanchor: "x" };
  const track = series((fix) => fix.position_m[a], (fix) => fix.position_m[b]);
  const spots = (points, text, symbol, color, side = "top") => ({
    x: points.map((p) => p[a]), y: points.map((p) => p[b]), text, mode: "markers+text", textposition: `${side} center`,
    marker: { symbol, color, size: 9 }, cliponaxis: false,
  });
  const colour = last?.trusted ? BLUE : ORANGE;
  const here = spots(last ? [last.position_m] : [], "", "circle", colour);
  const [low, high] = scene.region ?? [];
  const shapes = low ? [{ type: "rect", x0: low[a], x1: high[a], y0: low[b], y1: high[b], line: { color: FAINT, width: 1 } }] : [];
  const bench = [spots(scene.surfaces, "surface", "square", INK, "bottom"), spots([scene.base_station], "base station", "triangle-up", INK)];
  plot("room", [...bench, ...track, here], x, y, { shapes });
  plot("track", [...track, here], x, y);
}

// In a plot of its own: at the scale of a track, an ellipse of millimetres is smaller than the dot.
function drawEllipse({ scene, last }) {
  const { unit = "m", outline: [x, y] = [[], []] } = last?.ellipse ?? {}, color = last?.trusted ? BLUE : ORANGE;
  const outline = { x, y, mode: "lines", fill: "toself", fillcolor: `${color}26`, line: { color, width: 1.5 } };
  const [across, up] = scene.view.map((axis) => ({ text: `${"xyz"[axis]} from the fix (${unit})`, zeroline: true, zerolinecolor: FAINT }));
  plot("ellipse", [outline], across, { ...up, scaleanchor: "x" });
}

function cyclic(turns) {
  const at = 4 * turns, below = Math.min(Math.floor(at), 3);
  return `rgb(${CYCLE[below].map((low, i) => Math.round(low + (at - below) * (CYCLE[below + 1][i] - low)))})`;
}

// The colours of shades 0 to 255, and their key: a step for each state, or the phase if there are no states.
function colours(states) {
  const count = states ?? 4, steps = [...Array(states ?? 5).keys()];
  const named = steps.filter((k) => k % Math.ceil(count / 8) === 0), half = states ? 128 / states : 0;
  return {
    zmin: -half, zmax: 256 - half,
    colorscale: steps.flatMap((k) => (states ? [k, k + 1] : [k]).map((edge) => [edge / count, cyclic(k / count)])),
    colorbar: {
      title: { text: states ? "state" : "phase (°)", side: "right" }, thickness: 12,
      tickvals: named.map((k) => (256 * k) / count), ticktext: named.map((k) => String(states ? k : 90 * k)),
    },
  };
}

function drawProfiles(profiles) {
  let left = 0;
  const kinds = [...new Set(profiles.map(({ states }) => states))];  // surfaces with the same states share a key
  const traces = profiles.map(({ columns, shades, states }, number) => {
    const bytes = Array.from(atob(shades), (c) => c.charCodeAt(0)), z = [];
    while (bytes.length) z.push(bytes.splice(0, columns));
    const x0 = left;
    left += columns + 2;
    const look = colours(states), showscale = profiles.findIndex((other) => other.states === states) === number;
    Object.assign(look.colorbar, { len: 1 / kinds.length, y: 1 - (kinds.indexOf(states) + 0.5) / kinds.length });
    return { type: "heatmap", z, x0, ...look, showscale, hoverinfo: "skip" };
  });
  const margin = { l: 8, r: 8, t: 8, b: 8 };
  plot("profile", traces, { visible: false }, { visible: false, autorange: "reversed", scaleanchor: "x" }, { margin });
}

function draw() {
  const { link, profiles } = state;
  drawPending = false;
  drawTrack(state);
  drawEllipse(state);
  drawProfiles(profiles);
  const time = { text: "time (s)" }, when = (fix) => fix.time_s;
  plot("snr", series(when, (fix) => fix.snr_db), time, { text: "dB a slot" });
  plot("sigma", series(when, (fix) => 1e3 * fix.sigma_m), time, { text: "mm", type: "log", nticks: 6, tickformat: "~r" });
  const steps = { y: link.steps_ms, x0: -link.steps_ms.length, mode: "lines", line: { color: BLUE, width: 1 } };
  plot("slots", [steps], { text: "slot, from the latest" }, { text: "ms", rangemode: "tozero" });
}

// A fix that is no longer being renewed loses its green.
function tellFix(stale) {
  const { headline = "No fix yet", detail = "", banner = "" } = state?.last ?? {};
  tell("fix", headline, stale && detail ? `Out of date · ${detail}` : detail, stale && banner !== "bad" ? "" : banner);
}

function show(news) {
  fixes = (news.run === state?.run ? fixes : []).concat(news.fixes).slice(-news.kept);
  state = news;
  const { status, detail } = state.link;
  tell("link", `Link: ${status}`, detail, { waiting: "", ended: "", ok: "good", failed: "failed" }[status] ?? "bad");
  tellFix(["stalled", "failed"].includes(status));
  if (!drawPending) setTimeout(() => requestAnimationFrame(draw), REST_MS);  // a background tab draws once it is shown
  drawPending = true;
}

function showSilence(seconds) {
  if (state?.over) return;  // the page already says how the run ended
  const detail = "rishil is paused or has stopped. This page keeps its track, and goes on when rishil answers.";
  tell("link", `Link: no answer for ${seconds} s`, detail, "bad");
  tellFix(true);
}

new Worker("poll.js").onmessage = ({ data }) => (data.state ? show(data.state) : showSilence(data.silent_s));
