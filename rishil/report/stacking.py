"""Any figure of the report, laid out again for a narrow window, so that its labels keep their size."""

from textwrap import fill
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

NARROW_PX = 800  # below this, the labels of a wide figure would be under 7 px; page.css has the same number
_WIDTH_IN = 3.6  # at 100 px to the inch, this fits a window of 390 px
_DPI = 150  # sharper than the wide figure, since a phone has small pixels
_LINE, _LINE_IN = 44, 0.2  # the characters of a title that fit that width, and the height of a line
_MOST_TICKS = 14  # slanted names along an axis


def stacked(figure: Figure) -> Figure:
    """Changes `figure`: its panels go under each other, and long titles and legends take several lines."""
    width_in, height_in = figure.get_size_inches()
    parts: list[Any] = figure.subfigs or [figure]
    height_in *= max(_fold(part, width_in) for part in parts)
    titles = [text for part in {figure, *parts} for text in part.texts]
    for text in titles + [text for axes in figure.axes for text in (axes.title, axes.xaxis.label)]:
        text.set_text(fill(text.get_text(), _LINE))
    for legend in figure.legends.copy():
        labels = [fill(text.get_text(), _LINE) for text in legend.get_texts()]
        columns = len(labels) if sum(len(label) + 8 for label in labels) < _LINE else 1
        legend.remove()
        handles: Any = legend.legend_handles
        figure.legend(handles, labels, loc="outside upper left", ncols=columns, frameon=False, fontsize=9)
        height_in += _LINE_IN * (len(labels) - columns)
    figure.set_size_inches(_WIDTH_IN, height_in)
    figure.set_dpi(_DPI)
    if any(axes.get_box_aspect() for axes in figure.axes if axes.get_subplotspec()):
        figure.draw_without_rendering()  # the layout of panels with a fixed shape needs a second round to settle
    return figure


def _fold(part: Figure | SubFigure, width_in: float) -> float:
    """Keep as many panels side by side as fit, and return how many times taller that makes the figure."""
    places = {axes: place for axes in part.axes if axes.get_visible() and (place := axes.get_subplotspec())}
    if not places:
        return 1.0
    rows, columns = next(iter(places.values())).get_geometry()[:2]
    across = min(max(int(columns * _WIDTH_IN / width_in), 1), columns)
    cells = {}
    for axes, place in places.items():
        _thin_ticks(axes)
        row, (band, column) = place.rowspan[0], divmod(place.colspan[0], across)
        # Small panels keep the one that was under them, as a profile does its beam. Large ones go in reading order.
        cells[axes] = (band, row) if across > 1 else (row, band), column
    lines = sorted({line for line, _ in cells.values()})
    grid = part.add_gridspec(len(lines), across)
    for axes, (line, column) in cells.items():
        axes.set_subplotspec(grid[lines.index(line), column])
        if across == 1 and column != places[axes].colspan[0]:  # it may have shared the scale of the panel on its left
            axes.yaxis.set_tick_params(labelleft=True)
    return len(lines) / rows * (0.85 if across == 1 < columns else 1)  # titles and legends are not repeated


def _thin_ticks(axes: Axes) -> None:
    labels = axes.get_xticklabels()
    for number, label in enumerate(labels):
        label.set_visible(number % -(-len(labels) // _MOST_TICKS) == 0)
