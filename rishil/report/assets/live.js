// Polls for what is new and draws it. Text from the bench goes through textContent only: Plotly reads tags in its own.
"use strict";

const BLUE = "#2563eb", ORANGE = "#ea580c", FAINT = "#9ca3af", INK = "#1f2937";
const CYCLE = [[0, "#e2d9e2"], [0.25, "#6276ba"], [0.5, "#2f1436"], [0.75, "#b25652"], [1, "#e2d9e2"]];
const POLL_MS = 150;
let fixes = [], seen = 0, scene = null;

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

function drawTrack(last) {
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
  const outline = { x: last?.ellipse[0] ?? [], y: last?.ellipse[1] ?? [], mode: "lines", line: { color: colour, width: 1 } };
  plot("track", [...track, outline, here], x, y);
}

function drawProfiles(profiles) {
  let left = 0;
  const traces = profiles.map(({ columns, shades }) => {
    const bytes = Array.from(atob(shades), (c) => c.charCodeAt(0)), z = [];
    while (bytes.length) z.push(bytes.splice(0, columns));
    const x0 = left;
    left += columns + 2;
    return { type: "heatmap", z, x0, zmin: 0, zmax: 256, colorscale: CYCLE, showscale: false, hoverinfo: "skip" };
  });
  const margin = { l: 8, r: 8, t: 8, b: 8 };
  plot("profile", traces, { visible: false }, { visible: false, autorange: "reversed", scaleanchor: "x" }, { margin });
}

function draw({ link, last, profiles }) {
  tell("link", `Link: ${link.status}`, link.detail, { waiting: "", ok: "good" }[link.status] ?? "bad");
  if (last) tell("fix", last.headline, last.detail, last.banner);
  drawTrack(last);
  drawProfiles(profiles);
  const time = { text: "time (s)" }, when = (fix) => fix.time_s;
  plot("snr", series(when, (fix) => fix.snr_db), time, { text: "dB a slot" });
  plot("sigma", series(when, (fix) => 1e3 * fix.sigma_m), time, { text: "mm", type: "log", nticks: 6, tickformat: "~r" });
  const steps = { y: link.steps_ms, x0: -link.steps_ms.length, mode: "lines", line: { color: BLUE, width: 1 } };
  plot("slots", [steps], { text: "slot, from the latest" }, { text: "ms", rangemode: "tozero" });
}

async function poll() {
  const state = await fetch(`state?after=${seen}`, { signal: AbortSignal.timeout(10000) })
    .then((reply) => reply.json())
    .catch(() => null);
  // Once rishil has ended, a failed request is expected, and one is enough.
  if (!state) return tell("link", "Link: rishil does not answer", "It has stopped. Reload the page to try again.", "bad");
  ({ scene, seen } = state);
  fixes = fixes.concat(state.fixes).slice(-state.kept);
  draw(state);
  if (state.link.status !== "ended") setTimeout(poll, POLL_MS);
}

poll();
