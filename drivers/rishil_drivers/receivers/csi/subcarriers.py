"""From a packet's subcarriers to the points of the scene's band. No I/O."""

from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import Array, ComplexArray
from rishil.model.band import Band
from rishil_drivers.receivers.csi.packets import SPACING_HZ, Estimate, Packet

_ON_GRID = 0.01  # of the spacing: how near a point of the band must lie to a subcarrier
_NEAR = 8  # subcarriers on each side of a boundary: 2.5 MHz, over which a room's channel is nearly a pure delay

# 802.11n and ac rotate a wide packet's subcarriers from this one up, by 90 or 180 degrees, to lower its crest factor.
_ROTATED_FROM = {128: 0, 256: -64}


@dataclass(frozen=True)
class Picking:
    """Which of a sender's estimates serves the band, and how."""

    like: Estimate
    indices: Array  # (points,), into an estimate's values
    factors: ComplexArray  # (points,): 0 at a hole, and otherwise what undoes the rotation

    def sweep(self, packet: Packet) -> ComplexArray | None:
        """None for a packet of another kind, whose subcarriers are not the same."""
        for estimate in packet.estimates:
            if _same_kind(estimate, self.like):
                return estimate.values[self.indices] * self.factors
        return None


def picking(band: Band, packets: list[Packet]) -> Picking | None:
    """For the first kind of estimate that covers the band, if there is one."""
    estimates = [estimate for packet in packets for estimate in packet.estimates]
    for like in estimates:
        width = len(like.values)
        places = (band.frequencies_hz - like.centre_hz) / SPACING_HZ + width // 2
        indices = np.round(places).astype(int)
        if np.abs(places - indices).max() < _ON_GRID and indices[0] >= 0 and indices[-1] < width:
            factors = like.valid * _unrotation([each for each in estimates if _same_kind(each, like)])
            used = np.isin(np.arange(band.points), band.used)
            return Picking(like, indices, factors[indices] * used)
    return None


def band_text(estimate: Estimate) -> str:
    """The `[band]` that takes all of an estimate."""
    highest = int(np.flatnonzero(estimate.valid)[-1]) - len(estimate.values) // 2
    start_hz, stop_hz = (estimate.centre_hz + side * highest * SPACING_HZ for side in (-1, 1))
    return f"start_hz = {start_hz / 1e6:.10g}e6, stop_hz = {stop_hz / 1e6:.10g}e6, points = {2 * highest + 1}"


def _same_kind(one: Estimate, other: Estimate) -> bool:
    return one.centre_hz == other.centre_hz and np.array_equal(one.valid, other.valid)


def _unrotation(estimates: list[Estimate]) -> ComplexArray:
    """(width,). Some cards leave the rotation in, so it is measured: the step in phase, to the nearest quarter turn."""
    values = np.array([estimate.values for estimate in estimates])
    width = values.shape[1]
    if width not in _ROTATED_FROM:
        return np.ones(width, complex)
    boundary = _ROTATED_FROM[width] + width // 2
    below, above = values[:, boundary - _NEAR : boundary], values[:, boundary : boundary + _NEAR]
    slopes = np.angle(np.sum([np.vecdot(side[:, :-1], side[:, 1:]) for side in (below, above)], axis=0))
    level = np.exp(-1j * slopes[:, None] * np.arange(_NEAR))
    step = np.vdot((below * level).sum(1), (above * level).sum(1) * np.exp(-1j * slopes * _NEAR))
    return np.where(np.arange(width) < boundary, 1 + 0j, (-1j) ** round(np.angle(step) / (np.pi / 2)))
