"""What could explain the samples: the scene as written, another wiring, or one of the usual mistakes.

The samples are projected back onto the control lines. For the right candidate, that image has the model's phases
but for a small tilt, so a 2D FFT of their ratio scores the candidate and finds the tilt.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

import numpy as np
from scipy.fft import fft2, fftfreq, next_fast_len

from rishil.calibration.fit import Fit
from rishil.calibration.pose import likeliest_cause, pose_from_waves, tilted_waves
from rishil.calibration.states import states_without_geometry
from rishil.calibration.survey import Survey, line_of, longest_surveys
from rishil.model.arrays import ComplexArray, IntArray, RealArray
from rishil.model.wiring import Wiring

_PADDING = 3  # of the FFT; its grid of tilts then loses up to 17 % of the power
_CLOSE = 0.7  # of the best power, for a candidate to stay in
_POWER_PER_CHI2 = 0.01  # of nearly equal images, the likelier mistake goes first
_MOST_IMAGES = 16  # that go on to be judged by their tilts
_MOST_FITS = 8  # that go on to be fitted to the samples
_TILT_CHI2 = 60.0  # beyond the best, at which the tilts alone rule a candidate out
_MOST_CELLS = 512  # along one side of the FFT's raster, however wide the gaps between modules are
_SMALLEST_TILE = 4  # elements along one side of a tile; a shift register drives at least this many
_MOST_TILES = 4  # along one side
_RANGE_STEP_RAD, _MOST_RANGES = 0.4, 64  # of curvature, between the ranges that are tried for an unknown position
_ALIKE = 0.9  # the correlation above which the scene's states serve for the search

# −2 ln of the prior odds of each departure from the scene. The rarer ones must fit better by more.
_REWIRED, _SERPENTINE, _TILED = 8.0, 4.0, 8.0
_CONJUGATED, _STATION_MISTYPED = 10.0, 10.0


@dataclass(frozen=True, eq=False)
class _Scored:
    fit: Fit
    tilts: RealArray  # (P, 2): what is left at each position, in direction cosines along right and up
    power: float


def candidate_fits(declared: Fit, surveys: Sequence[Survey], varied: bool) -> list[Fit]:
    """The fits that are worth refining, each with a first pose. `varied` says that the profiles are many and random."""
    starts = [declared]
    if varied and surveys[0].profiles.dtype.kind != "c":
        blind = states_without_geometry(declared, surveys)
        if abs(np.vdot(blind - blind.mean(), declared.states)) < _ALIKE * len(blind) * blind.var():
            starts.append(replace(declared, states=blind))
    scored = max((_scored(start, surveys, varied) for start in starts), key=lambda all_: max(s.power for s in all_))
    best = max(each.power for each in scored)
    # The image of a few aimed profiles is their own beams, and says little.
    close = [each for each in scored if each.power >= _CLOSE * best or not varied]
    close.sort(key=lambda each: -each.power / (1 + _POWER_PER_CHI2 * penalty(each.fit, declared)))
    tilted = []
    for each in close[:_MOST_IMAGES]:
        found = likeliest_cause(each.fit, surveys, waves := tilted_waves(each.fit, surveys, each.tilts))
        tilted.append((found.cost + penalty(found.fit, declared), found.fit, waves))
    tilted.sort(key=lambda entry: entry[0])
    most = tilted[0][0] + _TILT_CHI2
    likely = [pose_from_waves(fit, surveys, waves) for cost, fit, waves in tilted[:_MOST_FITS] if cost < most]
    return [each.fit for each in scored if each is scored[0] or not varied] + likely


def penalty(fit: Fit, declared: Fit) -> float:
    """−2 ln of the prior odds of `fit` against the scene as written."""
    # With no known position, a mistake mostly moves the positions, and only faint terms of the wavefronts show it.
    return (1 if fit.stated.known else 2) * (
        (fit.wiring != declared.wiring) * _wiring_penalty(fit.wiring)
        + _CONJUGATED * fit.conjugated
        + _STATION_MISTYPED * is_station_mistyped(fit)
    )


def is_station_mistyped(fit: Fit) -> bool:
    return not np.array_equal(fit.station_m, fit.declared.source_m)


def measured_tilts(fit: Fit, surveys: Sequence[Survey]) -> RealArray:
    """The tilt of each position's wavefront against that of `fit`, (P, 2)."""
    return _score(fit, _images(fit, surveys), np.array([fit.steering(survey) for survey in surveys])).tilts


def with_first_ranges(fit: Fit, surveys: Sequence[Survey]) -> list[Survey]:
    """The surveys, with each unknown position moved along its ray to the range at which its image is sharpest."""
    panel, moved = fit.declared, {}
    nearest_m = 2 * np.linalg.norm(panel.offsets_m, axis=0).max()
    steps = int(np.clip(panel.curvature_rad_m / nearest_m / _RANGE_STEP_RAD, 2, _MOST_RANGES))
    for survey in longest_surveys([each for each in surveys if not each.known]):
        ray, image = (survey.position_m - panel.centre_m) / panel.ranges(survey.position_m), _images(fit, [survey])
        trials = [
            replace(survey, position_m=panel.centre_m + ray * nearest_m * steps / n) for n in np.arange(steps) + 0.5
        ]
        moved[survey.number] = max(trials, key=lambda s: _score(fit, image, fit.steering(s)[None]).power).position_m
    return [replace(survey, position_m=moved.get(survey.number, survey.position_m)) for survey in surveys]


def _scored(declared: Fit, surveys: Sequence[Survey], varied: bool) -> list[_Scored]:
    """Every wiring, and the simple ones with each other mistake too. The first is the scene as written."""
    images = _images(declared, surveys)
    wirings: dict[bytes, tuple[Wiring, IntArray]] = {}
    for wiring, place in _wirings(declared.wiring, *declared.declared.shape):
        lines = line_of(declared.declared)[np.argsort(place)]
        wirings.setdefault(lines.tobytes(), (wiring, lines))  # others only reorder elements that share a control line
    simple = [pair for pair in wirings.values() if pair[0] == declared.wiring or _wiring_penalty(pair[0]) == _REWIRED]
    trials = [(declared, list(wirings.values()) if varied else simple)]
    for mistaken in (
        replace(declared, conjugated=True),
        *(replace(declared, station_m=s) for s in _stations(declared)),
    ):
        trials.append((mistaken, simple if varied else simple[:1]))
    scored = []
    for fit, choices in trials:
        steering = np.array([fit.steering(survey) for survey in surveys])
        scored += [_score(replace(fit, wiring=wiring, lines=lines), images, steering) for wiring, lines in choices]
    return scored


def _images(fit: Fit, surveys: Sequence[Survey]) -> ComplexArray:
    """Σ_t conj(w_tg) · y_t, (P, G), which is proportional to b summed over each line if the profiles are random."""
    images = []
    for survey in surveys:
        centred = ((survey.samples - survey.samples.mean()) / (survey.samples.std() or 1.0)).astype(np.complex64)
        image = sum(centred[part].conj() @ weights for part, weights in fit.weights(survey))
        images.append(fit.by_line(np.conj(image)))
    return np.array(images)


def _score(fit: Fit, images: ComplexArray, steering: ComplexArray) -> _Scored:
    expected = np.array([fit.by_line(row) for row in steering])
    ratios = (images * expected.conj() / (np.linalg.norm(expected, axis=1, keepdims=True) + 1e-30))[:, fit.lines]
    # Each element goes to the nearest cell of a raster, which leaves the gaps between modules empty.
    offsets = fit.declared.offsets_m - fit.declared.offsets_m.min(1, keepdims=True)
    pitch_m = np.where(offsets > 1e-12, offsets, np.inf).min(1)  # infinite across a single row or column
    cell_m = np.maximum(pitch_m, offsets.max(1) / _MOST_CELLS)
    across, upward = np.rint(offsets / cell_m[:, None]).astype(int)
    size = [next_fast_len(_PADDING * (int(cells.max()) + 1)) for cells in (across, upward)]
    raster = np.zeros((len(ratios), across.max() + 1, upward.max() + 1), np.complex64)
    raster[:, across, upward] = ratios
    power = (np.abs(fft2(raster, size)) ** 2).reshape(len(ratios), -1)
    peaks = np.unravel_index(power.argmax(1), size)
    cycles = np.column_stack([fftfreq(count)[peak] for count, peak in zip(size, peaks, strict=True)])
    tilts = cycles * 2 * np.pi / (fit.declared.wavenumber * cell_m)
    return _Scored(fit, -tilts if fit.conjugated else tilts, float(power.max(1).sum()))


def _stations(fit: Fit) -> list[RealArray]:
    """Where the station is if one coordinate has the wrong sign, two are swapped, or the unit is cm or mm."""
    panel = fit.declared
    given = panel.source_m
    swapped = [given[order] for order in ([1, 0, 2], [2, 1, 0], [0, 2, 1])]
    guesses = np.unique([*(given * (1 - 2 * np.eye(3))), *swapped, given / 100, given / 1000], axis=0)
    heights = (guesses - panel.centre_m) @ panel.axes[2] * np.sign((given - panel.centre_m) @ panel.axes[2])
    # No station is nearer than the surface's own radius, nor on its other side.
    return [guess + 0.0 for guess in guesses[heights > np.abs(panel.offsets_m).max()] if (guess != given).any()]


def _wiring_penalty(wiring: Wiring) -> float:
    return _REWIRED + _SERPENTINE * wiring.serpentine + _TILED * (wiring.tile is not None)


def order_of(wiring: Wiring, rows: int, columns: int) -> IntArray:
    """The element at each place on the wire."""
    return wiring.model_copy(update={"codes": None}).to_wire(np.arange(rows * columns).reshape(rows, columns)).ravel()


@lru_cache(maxsize=2)
def _wirings(declared: Wiring, rows: int, columns: int) -> list[tuple[Wiring, IntArray]]:
    """Each distinct wiring in its simplest form, with the element that then answers to each one that is addressed."""
    sent = np.argsort(order_of(declared, rows, columns))
    distinct: dict[bytes, tuple[Wiring, IntArray]] = {}
    for wiring in [declared, *sorted(_variants(declared, rows, columns), key=_wiring_penalty)]:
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
