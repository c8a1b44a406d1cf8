"""What all pictures share: colours, figures that need no display or pyplot, and saving."""

import io
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, FigureBase

from rishil.files.text import PathLike, check_new, write_bytes
from rishil.model.errors import InputError

INK, FAINT, BLUE, ORANGE, CYAN = "#1f2937", "#9ca3af", "#2563eb", "#ea580c", "#22d3ee"
_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")


class Picture(NamedTuple):
    title: str
    caption: str  # says how to read it, in HTML
    figure: Figure


def new_figure(width_in: float, height_in: float, automatic: bool = True) -> Figure:
    figure = Figure((width_in, height_in), dpi=120, facecolor="white", layout="constrained" if automatic else None)
    FigureCanvasAgg(figure)
    return figure


def label_axes(axes: Axes, title: str = "", x: str = "", y: str = "") -> None:
    axes.set_title(title, fontsize=10, color=INK)
    axes.set_xlabel(x, fontsize=9, color=INK)
    axes.set_ylabel(y, fontsize=9, color=INK)
    axes.tick_params(which="both", labelsize=8, colors=INK, color=FAINT)
    for spine in axes.spines.values():
        spine.set_color(FAINT)


def legend_above(figure: Figure, axes: Axes) -> None:
    """The labelled lines of `axes`, in one row above the figure's plots."""
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper left", ncols=len(labels), frameon=False, fontsize=9)


def rendered(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}):  # TrueType: publishers refuse the default, Type 3
        figure.savefig(buffer, format=kind, dpi="figure")
    return buffer.getvalue()


def check_picture_file(path: PathLike, overwrite: bool) -> str:
    """The format, which the name's ending gives. Commands call this before their work, so as not to waste it."""
    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in _FORMATS:
        raise InputError(f"cannot draw {path}: the name must end in .png, .svg, .pdf or .jpg")
    check_new(path, overwrite)
    return kind


def save(figure: Figure, path: PathLike, overwrite: bool) -> None:
    write_bytes(path, rendered(figure, check_picture_file(path, overwrite)), overwrite)


def colour_bar(figure: FigureBase, image: Any, beside: Any, label: str, **options: Any) -> Any:
    options = {"aspect": 12, "fraction": 0.02, "pad": 0.01} | options
    bar = figure.colorbar(image, ax=list(beside), panchor=False, shrink=0.9, **options)
    bar.set_label(label, fontsize=8, color=INK)
    bar.ax.tick_params(which="both", labelsize=8, colors=INK, color=FAINT)
    return bar
