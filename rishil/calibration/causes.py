"""Why a bench may differ from what was measured by tape. Each cause is a Gaussian prior on `Fit.pose`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rishil.model.arrays import RealArray
from rishil.model.blocks import POSITION, Block, Blocks, Effect
from rishil.model.forward import POSE

# The parts of `Fit.pose`. The first four are the blocks of `POSE`. The delay is a length in m. The bias is the phase
# in rad, for each smooth mode, that the wavefronts of all positions share. The rest is each position's error in m.
_COMMON = Blocks(
    *(block for block in POSE.each if block.name != POSITION),
    Block("delay", 1, Effect.PATH),
    Block("bias", 9, Effect.ELEMENTS),
)
ROTATION, SHIFT, STATION, PITCH, DELAY, BIAS = _COMMON.at.values()
POSITIONS = slice(_COMMON.size, None)

# Standard deviations before anything is measured.
ROTATION_PRIORS_RAD = np.radians([0.3, 1.2, 5]).tolist()  # from a surface that was aligned with care to one by eye
SHIFT_PRIOR_M = 0.05
_MISPLACED = 0.3  # of its range, for a station or a position that is not where it was said to be
_PITCH_PRIOR = 0.1 * np.ones((2, 2)) + 0.03 * np.eye(2)  # if it is wrong, then mostly by one factor in both directions
_DELAY_PRIOR_M = 100.0
_ROUGHER_M = 0.0015 * 2.0 ** np.arange(7)  # accuracies up to 0.1 m that the positions may really have

# −2 ln of the prior odds of each mistake, and of a tolerance that was understated.
_PENALTIES = {"": 0.0, "shift": 4.0, "position": 8.0, "pitch": 8.0, "station": 8.0}
_UNDERSTATED = 7.0
_OVERSTATED = 3.0  # positions may also be better than stated


@dataclass(frozen=True, eq=False)
class Stated:
    """What the user says of P positions and of the mounting."""

    accuracy_m: float  # the standard deviation of each coordinate of a known position
    known: list[int]  # the numbers of those
    ranges_m: RealArray  # (P,): from the surface; a guess where the position is unknown
    station_range_m: float
    rotation_rad: float  # the scene's tolerance


@dataclass(frozen=True)
class Cause:
    accuracy_m: float  # that the known positions really have
    rotation_rad: float = ROTATION_PRIORS_RAD[-1]
    mistake: str = ""  # a key of `_PENALTIES`
    position: int = -1  # the one that is mistyped
    axes: tuple[int, ...] = (0, 1, 2)  # its coordinates that are

    def penalty(self, stated: Stated) -> float:
        # A known position measures the rotation. Without one, the scene's tolerance is all there is.
        askew = not stated.known and self.rotation_rad > _rotations_rad(stated)[0]
        rougher, finer = self.accuracy_m > stated.accuracy_m, self.accuracy_m < stated.accuracy_m
        return _PENALTIES[self.mistake] + _UNDERSTATED * (askew + rougher) + _OVERSTATED * finer

    def prior(self, stated: Stated, bias_rad: float) -> RealArray:
        """The symmetric square root of the covariance of the pose. A zero row holds its entry at zero."""
        sizes = np.zeros(POSITIONS.start + 3 * len(stated.ranges_m))
        sizes[ROTATION], sizes[DELAY], sizes[BIAS] = self.rotation_rad, _DELAY_PRIOR_M, bias_rad
        sizes[SHIFT] = SHIFT_PRIOR_M * (self.mistake == "shift")
        sizes[STATION] = _MISPLACED * stated.station_range_m * (self.mistake == "station")
        places = sizes[POSITIONS].reshape(-1, 3)
        places[:] = stated.ranges_m[:, None]
        places[stated.known] = self.accuracy_m
        if self.mistake == "position":
            places[self.position, list(self.axes)] += _MISPLACED * stated.ranges_m[self.position]
        root = np.diag(sizes)
        root[PITCH, PITCH] = _PITCH_PRIOR * (self.mistake == "pitch")
        return root


def mistakes_of(stated: Stated) -> list[Cause]:
    """No mistake, and then each single one. Each position gives two angles, so it takes two to find fault with one of
    them, and three to tell a shift from a rotation."""
    plain, known = Cause(stated.accuracy_m), stated.known
    causes = [replace(plain, mistake=name) for name in ("", "pitch", "station", "shift")[: 3 + (len(known) > 2)]]
    for number in known if len(known) > 1 else ():
        causes += [replace(plain, mistake="position", position=number, axes=a) for a in ((0,), (1,), (2,), (0, 1, 2))]
    return causes


def with_all_sizes(causes: Sequence[Cause], stated: Stated) -> list[Cause]:
    """Each of `causes` with each accuracy of the positions and each size of the rotation."""
    rougher_m = _ROUGHER_M[1.5 * stated.accuracy_m < _ROUGHER_M].tolist() if stated.known else []
    finer_m = [stated.accuracy_m / n for n in (2, 4) if len(stated.known) > 2]  # fewer could agree by chance
    return [
        replace(cause, accuracy_m=accuracy_m, rotation_rad=rotation_rad)
        for cause in causes
        for accuracy_m in (stated.accuracy_m, *rougher_m, *finer_m * (not cause.mistake))
        for rotation_rad in _rotations_rad(stated)
    ]


def _rotations_rad(stated: Stated) -> list[float]:
    least, *others = ROTATION_PRIORS_RAD
    return [least if stated.known else stated.rotation_rad or least, *others]
