"""Pieces of HTML for notebooks and pages. Whatever is passed as text is escaped here."""

import base64
import math
import struct
import zlib
from collections.abc import Iterable
from html import escape

import numpy as np

from rishil.model.arrays import Array

_THUMBNAIL_SIDE = 128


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
    """A titled table of the facts that are not None. Only `pictures` is markup."""
    left = 'style="text-align:left;padding:2px 12px 2px 0"'
    rows = [(name, fact) for name, fact in facts.items() if fact is not None] + [("Warning", w) for w in warnings]
    body = "".join(f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(fact)}</td></tr>" for name, fact in rows)
    # The classes keep a notebook from reading dollar signs in a label as mathematics.
    return (
        f'<div class="card tex2jax_ignore mathjax_ignore"><b>{escape(title)}</b><table>{body}</table>{pictures}</div>'
    )


def shades(profile: Array, state_count: int | None) -> Array:
    """A profile (rows, columns) as bytes that go once round the states or the phase, thinned if it is large."""
    profile = profile[:: -(-profile.shape[0] // _THUMBNAIL_SIDE), :: -(-profile.shape[1] // _THUMBNAIL_SIDE)]
    turns = profile / state_count if state_count else np.angle(profile) / (2 * np.pi) % 1
    return (np.round(turns * 256).astype(int) % 256).astype(np.uint8)


def thumbnail(profile: Array, state_count: int | None, title: str) -> str:
    """An `img` of one profile: a PNG with a cyclic palette, written here because matplotlib is a layer above."""
    pixels = shades(profile, state_count)
    angle = np.arange(256)[:, None] * np.pi / 128
    palette = 130 + 100 * np.cos(angle) + np.sin(angle) * [-45, -5, 60]
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", *pixels.shape[::-1], 8, 3, 0, 0, 0),
        b"PLTE": palette.astype(np.uint8).tobytes(),
        b"IDAT": zlib.compress(np.pad(pixels, ((0, 0), (1, 0))).tobytes()),
        b"IEND": b"",
    }
    png = b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in chunks.items()
    )
    return image(png, title, "display:inline;width:96px;max-height:192px;margin:6px 6px 0 0;image-rendering:pixelated")


def image(png: bytes, description: str, style: str = "") -> str:
    source = base64.b64encode(png).decode()
    return f'<img alt="{escape(description)}" style="{style}" src="data:image/png;base64,{source}">'
