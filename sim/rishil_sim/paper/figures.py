"""The five result figures: our lines over the published points."""

from collections.abc import Iterator
from io import BytesIO

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter, ScalarFormatter

from rishil_sim.paper.curves import BEAMS, CUT_USER_M, DIVISIONS, RANDOM_SLOTS, USERS_M, Curves, Cut
from rishil_sim.paper.deviations import EXPLANATIONS
from rishil_sim.paper.published import CREDIT, PUBLISHED

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#333333")  # safe for colour-blind readers
_MARKERS = "osD^vP"
_BEAM_LABELS = dict(zip(BEAMS, ["directional beam", *(f"{name} derivative" for name in BEAMS[1:])], strict=True))
_CONSTRAINED = {"constrain_then_optimize": "constrain, then optimize"}

# File, title, axis, and the label of each curve.
_CHARTS = {
    "strategies.png": (
        "Design strategies",
        "PEB (m)",
        {
            **{f"random_{slots}": f"random, T = {slots}" for slots in RANDOM_SLOTS},
            "directional_0.5": "directional, r = 0.5 m",
            "directional_0.2": "directional, r = 0.2 m",
            "directional_2": "directional, r = 2 m",
            "full": "optimized, full Λ",
        },
    ),
    "solvers.png": (
        "Solver variants, T = 40",
        "PEB (m)",
        {
            "full": "no constraint, full Λ",
            "diagonal": "no constraint, diagonal Λ",
            "optimize_then_constrain": "optimize, then constrain",
            "each_beam_once": "each beam once (4 slots)",
            **_CONSTRAINED,
        },
    ),
    "shares.png": (
        "Shares of the feasible beams",
        "slots out of 40",
        {f"share_{beam}": label for beam, label in _BEAM_LABELS.items()},
    ),
    "time_division.png": (
        "Time division, at the energy of 40 slots",
        "PEB (m)",
        {**{f"time_division_{slots}": f"T = {slots}" for slots in DIVISIONS}, **_CONSTRAINED},
    ),
}
FIGURES = ("beams.png", *_CHARTS)


def draw_figures(curves: Curves, cuts: dict[str, Cut]) -> Iterator[tuple[str, bytes]]:
    """Each of FIGURES with its PNG."""
    yield FIGURES[0], _png(_beams(cuts))
    for name, (title, axis, labels) in _CHARTS.items():
        yield name, _png(_chart(curves, title, axis, labels))


def _chart(curves: Curves, title: str, axis: str, labels: dict[str, str]) -> Figure:
    figure = Figure(figsize=(7.5, 5), layout="constrained")
    axes, distances = figure.subplots(), np.linalg.norm(USERS_M, axis=1)
    styles = dict(
        zip((name for name in labels if name in PUBLISHED), zip(_COLOURS, _MARKERS, strict=False), strict=False)
    )
    keys = []
    for name, label in labels.items():
        colour, marker = styles[EXPLANATIONS.get(name, name)]
        if name in EXPLANATIONS:
            keys += axes.plot(distances, curves[name], ":", color=colour, label=label)
            continue
        axes.plot(distances, curves[name], color=colour, linewidth=1.3)
        axes.plot(distances, PUBLISHED[name], marker, color=colour, fillstyle="none", markersize=5)
        keys.append(Line2D([], [], color=colour, marker=marker, fillstyle="none", markersize=5, label=label))
    axes.set(yscale="log", xlabel="distance from the surface's centre (m)", ylabel=axis, xticks=range(1, 16))
    axes.set_title(f"Lines: rishil. Points: {CREDIT}.", fontsize=9)
    axes.grid(alpha=0.3)
    axes.legend(handles=keys, fontsize=9)
    figure.suptitle(title)
    return figure


def _beams(cuts: dict[str, Cut]) -> Figure:
    figure = Figure(figsize=(7.5, 7), layout="constrained")
    for axes, (name, cut) in zip(figure.subplots(len(cuts)), cuts.items(), strict=True):
        unit, scale = ("m", 1) if name == "range" else ("degrees", 180 / np.pi)
        for gain, label, colour in zip(cut.gain, _BEAM_LABELS.values(), _COLOURS, strict=False):
            axes.plot(scale * cut.coordinate, 10 * np.log10(gain + 1e-9), color=colour, linewidth=1.2, label=label)
        axes.axvline(scale * cut.user, color="grey", linestyle="--", linewidth=0.8, label="user")
        axes.set(xlabel=f"{name} ({unit})", ylabel="gain (dB)", ylim=(-20, 65), xmargin=0)
        axes.grid(alpha=0.3)
        if name == "range":
            axes.set(xscale="log", xticks=[0.5, 1, 2, 5, 10])
            axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, fontsize=8)
    figure.suptitle(f"The four ideal beams for a user at ({', '.join(f'{x:g}' for x in CUT_USER_M)}) m")
    return figure


def _png(figure: Figure) -> bytes:
    image = BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()
