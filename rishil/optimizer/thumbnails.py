"""Small pictures of profiles, for a plan in a notebook and for pages."""

import base64
import struct
import zlib
from html import escape

import numpy as np

from rishil.model.arrays import Array

_THUMBNAIL_SIDE = 128


def shades(profile: Array, state_count: int | None) -> Array:
    """A profile (rows, columns) as bytes that go once round the states or the phase, thinned if it is large."""
    profile = profile[:: -(-profile.shape[0] // _THUMBNAIL_SIDE), :: -(-profile.shape[1] // _THUMBNAIL_SIDE)]
    cycles = profile / state_count if state_count else np.angle(profile) / (2 * np.pi) % 1
    return (np.round(cycles * 256).astype(int) % 256).astype(np.uint8)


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
