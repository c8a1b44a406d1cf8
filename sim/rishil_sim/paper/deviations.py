"""How far our curves lie from the published ones."""

from dataclasses import dataclass

import numpy as np

from rishil_sim.paper.curves import Curves
from rishil_sim.paper.published import PUBLISHED

# Curves that do not match, and what is known about why. docs/paper.md has the evidence.
_NOTES = {
    "directional_0.5": "the published curve fits a radius near 0.2 m",
    "directional_2": "single draws differ by several times close in",
    "optimize_then_constrain": "the published curve is each beam sent once",
    "share_beam": "the PEB barely depends on the small shares",
    "share_azimuth": "as share_beam",
    "share_elevation": "as share_beam",
}
# Our explanation of a published curve, where it is not what the paper says that the curve is.
EXPLANATIONS = {"directional_0.2": "directional_0.5", "each_beam_once": "optimize_then_constrain"}


@dataclass(frozen=True)
class Deviation:
    """Ours / published − 1, in per cent. The nearest user stands apart, since feasible beams differ most there."""

    curve: str
    at_1_m_percent: float
    least_percent: float  # over y ≥ 2 m
    most_percent: float
    note: str


def deviations(curves: Curves) -> list[Deviation]:
    """One for each published curve."""
    return [deviation(curves, name, name, _NOTES.get(name, "")) for name in PUBLISHED]


def deviation(curves: Curves, ours: str, published: str, note: str = "") -> Deviation:
    percent = 100 * (curves[ours] / PUBLISHED[published] - 1)
    return Deviation(ours, float(percent[0]), float(np.nanmin(percent[1:])), float(np.nanmax(percent[1:])), note)


def table(rows: list[Deviation]) -> str:
    lines = [f"{'ours / published - 1':<24}{'y = 1':>11}{'y = 2 to 15':>23}"]
    for row in rows:
        first, least, most = (_percent(x) for x in (row.at_1_m_percent, row.least_percent, row.most_percent))
        lines.append(f"{row.curve:<24}{first:>11}{f'{least} to {most}':>23}  {row.note}".rstrip())
    return "\n".join(lines)


def _percent(value: float) -> str:
    return f"{value:+.{4 if abs(value) < 0.01 else 1}f} %"
