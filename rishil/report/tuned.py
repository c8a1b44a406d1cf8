"""What the page of a recording by `tune` says and shows."""

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rishil.files.frame import Frame
from rishil.files.recording import Recording
from rishil.model.arrays import Array, RealArray
from rishil.model.profiles import per_surface
from rishil.model.scene import Scene
from rishil.report.canvas import BLUE, FAINT, INK, ORANGE, Picture, label_axes, legend_above, new_figure
from rishil.report.design import SURFACES_SHOWN, draw_states, state_bar
from rishil.report.levels import gain_text, powers_db

_GOALS = {"power": "the most power", "null": "the least power", "weakest": "the most power at the weakest point"}
_NOT_KEPT = "This recording does not hold the warnings or the error bar that tune gave."


def tuned_parts(recording: Recording, scene: Scene, frames: Sequence[Frame]) -> tuple[list[str], list[Picture]]:
    """The banner and the warnings, and the pictures. `frames` has one for each receiver."""
    job, slots = recording.job, frames[0].slots
    stored = next((each["rishil:tuned"] for each in recording.annotations() if "rishil:tuned" in each), None)
    goal = str(job.get("goal", "null" if job["minimize"] else "power"))
    levels_db = np.array(stored["powers_db"], float) if stored else powers_db(slots)
    result: dict[str, Any] = stored or {"gain_db": levels_db[-1] - levels_db[0], "plain_db": levels_db[0]}
    finished, warnings = len(slots) >= job["slots"], [str(each) for each in result.get("warnings", [])]
    text = f"Tuned to {gain_text(result)} over a plain surface, in {len(slots):,} slots"
    if not finished:
        text = f"Unfinished: {len(slots):,} of {job['slots']:,} slots"
    # A channel without a line of sight is no fault of the result, and neither are states that `tune` has measured.
    doubts = set(result.get("warning_codes", [])) - {"no_line_of_sight", "states_vary"}
    text = "DOUBTFUL: " * bool(doubts) + text + " (simulated)" * bool(recording.simulated)
    facts = f"Goal: {_GOALS.get(goal, f'the function {goal}')}. Method: {result.get('method', job['method'])}."
    if None not in (scores := result.get("scores") or [None]):
        facts += f" The score went from {scores[0]:.4g} to {scores[1]:.4g}."
    if len(result.get("gains_db", [])) > 1:
        facts += f" The receivers gained {', '.join(f'{gain:+.1f}' for gain in result['gains_db'])} dB."
    kind = " bad" if doubts or not finished else ""
    listed = "<ul>" + "".join(f"<li>{escape(warning)}</li>" for warning in warnings) + "</ul>"
    parts = [f'<p class="lead{kind}">{escape(text)}<small>{escape(facts)}</small></p>']
    parts += ["<h2>Warnings</h2>", listed if warnings else f"<p>{'None.' if stored else _NOT_KEPT}</p>"] * finished
    caption = "The first slot is the plain surface. At the end, it and the result are played in turn." if stored else ""
    caption = caption or "The power at the first receiver. The first slot is the plain surface."
    pictures = [Picture("Power against slots", caption, _powers(levels_db - result["plain_db"], goal))]
    if finished:
        pictures.append(
            Picture("The profile that was left on", "Seen from the front.", _profile(scene, slots.profiles[-1]))
        )
    return parts, pictures


def _powers(gains_db: RealArray, goal: str) -> Figure:
    figure, slots = new_figure(11, 3.4), np.arange(1, len(gains_db) + 1)
    axes = figure.subplots()
    axes.plot(slots, gains_db, "o", color=BLUE, markerfacecolor="none", markersize=4, label="measured")
    if goal in _GOALS:
        best = (np.minimum if goal == "null" else np.maximum).accumulate(gains_db)
        axes.step(slots, best, color=ORANGE, where="post", linewidth=1.2, label="best reading so far")
    axes.axhline(0, color=FAINT, linewidth=0.8)
    label_axes(axes, x="slot", y="dB over a plain surface")
    legend_above(figure, axes)
    return figure


def _profile(scene: Scene, profile: Array) -> Figure:
    shown = list(zip(scene.surfaces, per_surface(scene, profile), strict=True))[:SURFACES_SHOWN]
    figure = new_figure(11, 3.4)
    for n, (axes, (surface, states)) in enumerate(
        zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True)
    ):
        state_bar(figure, draw_states(axes, surface, states.ravel()), [axes], surface)
        axes.set_title(f"surface {n + 1} of {len(scene.surfaces)}" * (len(scene.surfaces) > 1), fontsize=10, color=INK)
    return figure
