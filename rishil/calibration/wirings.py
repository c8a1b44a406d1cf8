"""Which wirings could be the board's. Under the right one, the elements' phases are the model's but for a slope."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

import numpy as np
from scipy.fft import fft2, fftfreq

from rishil.calibration.response import Fit, line_of
from rishil.calibration.survey import Survey
from rishil.model.arrays import Array, phasor
from rishil.model.wiring import Wiring

_PADDING = 3
_CLOSE = 0.7  # of the best power; the grid of slopes alone loses up to 17 %
_MOST = 12
_SMALLEST_TILE = 4
_MOST_TILES = 4  # along one side


@dataclass(frozen=True, eq=False)
class Candidate:
    model: Fit
    tilts: Array  # (P, 2): the slope that is left at each position, in direction cosines along right and up
    power: float


def shortlist(model: Fit, surveys: Sequence[Survey], images: Sequence[Array]) -> list[Candidate]:
    """The wirings under which `images`, a measured b (G,) for each position, add up best. The first is the model's."""
    panel, lines = model.panel, line_of(model.panel)
    pitch_m = np.array([np.ptp(panel.offsets_m[0]), -np.ptp(panel.offsets_m[1])])
    pitch_m /= np.maximum(np.array(panel.shape[::-1]) - 1, 1)
    per_cycle = 2 * np.pi / panel.wavenumber / np.where(pitch_m == 0, np.inf, pitch_m)
    spots = np.vstack([panel.offsets_m, np.zeros(panel.elements)]).T
    ends = np.array([model.ends(survey, index)[0] for index, survey in enumerate(surveys)])
    steering = phasor(-panel.wavenumber * np.linalg.norm(ends[:, :, None] - spots, axis=3).sum(1))
    size = (_PADDING * panel.shape[0], _PADDING * panel.shape[1])
    found, tried = [], set()
    for wiring, place in _wirings(model.wiring, *panel.shape):
        if (lines_placed := lines[np.argsort(place)].tobytes()) in tried:
            continue  # it only reorders elements that share a control line
        tried.add(lines_placed)
        expected = model.by_line(steering[:, place])
        left = np.empty(steering.shape, np.complex64)
        left[:, place] = (images * expected.conj() / np.linalg.norm(expected, axis=1, keepdims=True))[:, lines]
        power = (np.abs(fft2(left.reshape(-1, *panel.shape), size)) ** 2).reshape(len(left), -1)
        row, column = np.unravel_index(power.argmax(1), size)
        tilts = np.column_stack([fftfreq(size[1])[column], fftfreq(size[0])[row]]) * per_cycle
        found.append(Candidate(replace(model, wiring=wiring, place=place), tilts, float(power.max(1).sum())))
    best = max(candidate.power for candidate in found)
    close = [candidate for candidate in found[1:] if candidate.power >= _CLOSE * best]
    return found[:1] + sorted(close, key=lambda c: -c.power / (1 + oddness(c.model.wiring) / 100))[:_MOST]


def oddness(wiring: Wiring) -> float:
    """−2 ln of the odds that a board has this wiring although the scene gives another."""
    return 8 + 4 * wiring.serpentine + 8 * (wiring.tile is not None)


def describe(old: Wiring, new: Wiring) -> str:
    """How `new` differs from `old`, in words."""
    if old.order or new.order:
        return "mirrored or transposed against the scene's element order"
    words = {
        "flip_columns": "mirrored left to right",
        "flip_rows": "mirrored top to bottom",
        "transpose": "transposed",
        "serpentine": "serpentine" if new.serpentine else "not serpentine",
        "tile": "filled in tiles of {} x {}".format(*new.tile) if new.tile else "not tiled",
    }
    return " and ".join(text for key, text in words.items() if getattr(old, key) != getattr(new, key))


def order_of(wiring: Wiring, rows: int, columns: int) -> Array:
    """The element at each place on the wire."""
    return wiring.model_copy(update={"codes": None}).to_wire(np.arange(rows * columns).reshape(rows, columns)).ravel()


@lru_cache(maxsize=2)
def _wirings(declared: Wiring, rows: int, columns: int) -> list[tuple[Wiring, Array]]:
    """Each distinct wiring in its simplest form, with its `Fit.place`."""
    sent = np.argsort(order_of(declared, rows, columns))
    distinct: dict[bytes, tuple[Wiring, Array]] = {}
    for wiring in [declared, *sorted(_variants(declared, rows, columns), key=oddness)]:
        place = order_of(wiring, rows, columns)[sent].astype(np.int32)
        distinct.setdefault(place.tobytes(), (wiring, place))
    return list(distinct.values())


def _variants(declared: Wiring, rows: int, columns: int) -> Iterator[Wiring]:
    for transpose, flip_rows, flip_columns in product([False, True], repeat=3):
        plain = Wiring(flip_rows=flip_rows, flip_columns=flip_columns, transpose=transpose, codes=declared.codes)
        shape = plain.wire_shape(rows, columns)
        sides = [
            [side // n for n in range(1, _MOST_TILES + 1) if n == 1 or (side % n == 0 and side // n >= _SMALLEST_TILE)]
            for side in shape
        ]
        tiles = [None, *(tile for tile in product(*sides) if tile != shape)]
        if declared.tile and not np.mod(shape, declared.tile).any():
            tiles.append(declared.tile)
        for tile, serpentine in product(tiles, [False, True]):
            yield plain.model_copy(update={"tile": tile, "serpentine": serpentine})
        if declared.order and shape == (rows, columns):
            order = order_of(plain, rows, columns)[list(declared.order)]
            yield Wiring(order=order.tolist(), codes=declared.codes)
