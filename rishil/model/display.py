"""Lengths and positions in words, and the HTML card in which a notebook shows a result."""

import math
from collections.abc import Iterable
from html import escape


def unit_for(metres: float) -> tuple[str, float]:
    """The unit in which this length reads best, and its size in m."""
    for name, size, below in (("µm", 1e-6, 1e-4), ("mm", 1e-3, 0.0995), ("cm", 1e-2, 0.995)):
        if 0 < metres < below:
            return name, size
    return "m", 1.0


def rough(metres: float) -> str:
    """A length to two digits."""
    if not math.isfinite(metres):
        return "infinite"
    name, size = unit_for(metres)
    return f"{float(f'{metres / size:.2g}'):g} {name}"


def vector(values: Iterable[float], unit: str = "m", form: str = "g") -> str:
    return f"({', '.join(format(value, form) for value in values)}) {unit}".rstrip()


def position(position_m: Iterable[float], sigma_m: float) -> str:
    """With no more decimals than its uncertainty deserves."""
    return vector(position_m, form=".4f" if sigma_m < 0.1 else ".3f" if sigma_m < 1 else ".2f")


def card(title: str, facts: dict[str, str | None], warnings: Iterable[str] = (), pictures: str = "") -> str:
    """A titled table of the facts that are not None. Only `pictures` is markup; the rest is escaped."""
    left = 'style="text-align:left;padding:2px 12px 2px 0"'
    rows = [(name, fact) for name, fact in facts.items() if fact is not None] + [("Warning", w) for w in warnings]
    body = "".join(f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(fact)}</td></tr>" for name, fact in rows)
    # The classes keep a notebook from reading dollar signs in a label as mathematics.
    return (
        f'<div class="card tex2jax_ignore mathjax_ignore"><b>{escape(title)}</b><table>{body}</table>{pictures}</div>'
    )
