"""Beams that follow a moving receiver. They need no search, so each slot is aimed at where the receiver will be.

A slot focuses on its place, and is then pushed off it: sideways, in a direction that circles the place, or out of
focus. The place is then on the beam's flank, where the amplitude tells the position whatever the carrier's phase does.
"""

from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import ComplexArray, IntArray, RealArray, energy, phasor
from rishil.model.measurement import Model
from rishil.model.quadrature import at_band_centre
from rishil.optimizer.feasible import rounding_loss

FLANK_RAD = 0.85  # RMS phase over the surface: about half a beam's width, where 3 dB are lost
LINK_RAD = 0.5  # for a link that must stay up, which loses 1 dB
_DEFOCUS = 1.5  # times that phase, in two zones: the range needs all the slope that it can get
_GOLDEN_RAD = np.pi * (3 - 5**0.5)  # any few steps of this angle cover the circle evenly


@dataclass(frozen=True)
class Aim:
    push_rad: float
    range_quarters: int  # so many quarters of the beams are out of focus
    hurried: bool  # the slots are so slow that each must tell a direction of its own


def following_beams(model: Model, places_m: RealArray, numbers: IntArray, phases: RealArray, aim: Aim) -> ComplexArray:
    """The desired responses, (T, M), for the slots of these `numbers` and a receiver at `places_m`, (T, 3).

    Each beam is played twice, with opposite signs, which sets its signal apart from the static path and from the
    coupling between elements. Its overall phase on each surface is the next row of `phases`, (N, surfaces). If those
    are random, the rounding to the board's states averages out, and the surfaces' paths stay apart.
    """
    beams = numbers // 2
    defocused = (beams * aim.range_quarters) % 4 < aim.range_quarters
    so_far = (beams * aim.range_quarters + 3) // 4  # of the beams out of focus
    angles, signs = _GOLDEN_RAD * (beams - so_far + aim.hurried * (numbers % 2)), 1 - 2 * (so_far % 2)
    parts = []
    for panel, overall in zip(at_band_centre(model).panels, phases[beams % len(phases)].T, strict=True):
        path, slopes, _ = panel.paths(places_m, np.float32)
        slopes -= slopes.mean(2, keepdims=True)
        slopes /= np.maximum(slopes.std(2, keepdims=True), 1e-9)
        push = np.cos(angles)[:, None] * slopes[:, 1] + np.sin(angles)[:, None] * slopes[:, 2]
        push[defocused] = _DEFOCUS * signs[defocused, None] * np.sign(slopes[defocused, 0])
        turned = phasor((aim.push_rad * push + (np.pi * (numbers % 2) + overall)[:, None]).astype(np.float32))
        focus = panel.phasors(path, panel.ranges(places_m).astype(np.float32)[:, None]).conj()
        parts.append(focus / np.maximum(np.abs(focus), 1e-30) * turned)
    return np.hstack(parts)


def beam_loss_db(model: Model, weights: ComplexArray, places_m: RealArray) -> float:
    """How far the mean power of the weights (T, M) at their places, (T, 3), lies below that of a focus on each place,
    rounded to the board's states. The surfaces' powers add."""
    got = best = 0.0
    for panel in at_band_centre(model).panels:
        steering = panel.steering(places_m, np.float32) * panel.gain(places_m)[:, None]
        got += float(energy((steering * weights[:, panel.span]).sum(1)))
        best += float(energy(np.abs(steering).sum(1))) / rounding_loss(panel) ** 2
    return float(10 * np.log10(best / max(got, 1e-9 * best)))
