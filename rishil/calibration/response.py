"""The model that a calibration fits. At position p, in slot t,

    y_pt = β_p · Σ_g active_g · s[state_tg] · b_g(pose, p) + c_p

over the control lines g. The gain β_p and the constant c_p are free, so the states s are known only up to a common
factor and a common term, and whatever a stuck element holds is lost in c_p.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from rishil.calibration.survey import Survey
from rishil.model.arrays import Array, phasor
from rishil.model.panel import Panel
from rishil.model.wiring import Wiring

TURN, SHIFT, MISPLACED = slice(0, 3), slice(3, 6), slice(6, None)
_CHUNK = 2**17


@dataclass(frozen=True, eq=False)
class Fit:
    panel: Panel  # as the scene describes it
    source_m: Array
    wiring: Wiring
    place: Array  # (M,): the element that really answers to each one that is addressed
    states: Array  # (K,) complex, less their mean
    active: Array  # (G,) bool
    pose: Array  # a rotation vector in rad, a shift in m, then how far each of P positions is misplaced: (6 + 3 P,)

    def ends(self, survey: Survey, index: int) -> tuple[Array, Array]:
        """The receiver and the source in the surface's own axes, (2, 3), and their slopes by the pose, (n, 2, 3)."""
        step = 1e-7
        poses = self.pose + np.vstack([np.zeros(len(self.pose)), step * np.eye(len(self.pose))])
        points = np.tile([survey.position_m, self.source_m], (len(poses), 1, 1))
        points[:, 0] += poses[:, MISPLACED].reshape(len(poses), -1, 3)[:, index]
        points -= self.panel.centre_m + poses[:, None, SHIFT]
        local = points @ Rotation.from_rotvec(poses[:, TURN]).as_matrix() @ self.panel.axes.T
        return local[0], (local[1:] - local[0]) / step

    def basis(self, ends: Array) -> Array:
        """b and its slopes by the six coordinates of `ends`, (7, G), up to changes that β takes up."""
        rays = np.repeat(ends[:, :, None], self.panel.elements, 2)
        rays[:, :2] -= self.panel.offsets_m[:, self.place]
        lengths = np.linalg.norm(rays, axis=1)
        slopes = (rays / lengths[:, None]).reshape(6, -1)
        slopes = -1j * self.panel.wavenumber * (slopes - slopes.mean(1, keepdims=True))
        path = (lengths - np.linalg.norm(ends, axis=1)[:, None]).sum(0)
        return self.by_line(phasor(-self.panel.wavenumber * path) * np.vstack([np.ones(len(path)), slopes]))

    def steering(self, survey: Survey, index: int) -> Array:
        """b, (G,)."""
        return self.basis(self.ends(survey, index)[0])[0]

    def by_line(self, values: Array) -> Array:
        """(n, M) summed over each control line, (n, G)."""
        (rows, columns), (high, wide) = self.panel.shape, self.panel.block
        return values.reshape(-1, rows // high, high, columns // wide, wide).sum((2, 4)).reshape(len(values), -1)

    def seen(self, survey: Survey, columns: Array) -> Array:
        """(n, G) through the profiles, (n, R)."""
        columns, states = (columns * self.active).astype(np.complex64), self.states.astype(np.complex64)
        return np.hstack([columns @ states.take(survey.profiles[part]).T for part in chunks(survey)]).astype(complex)

    def explain(self, survey: Survey, index: int) -> tuple[complex, complex, Survey]:
        """β, c, and the survey with this model's account of it."""
        (signal,) = self.seen(survey, self.steering(survey, index)[None])
        gain, constant = linear_fit(survey, signal)
        return gain, constant, survey.expecting(gain * signal + constant)


def linear_fit(survey: Survey, signal: Array) -> tuple[complex, complex]:
    """The β and c for which β · signal + c fits best."""
    gain, constant = np.linalg.lstsq(linear_columns(survey, signal).T, survey.whiten(survey.samples))[0].view(complex)
    return complex(gain), complex(constant)


def linear_columns(survey: Survey, signal: Array) -> Array:
    ones = np.ones(len(signal))
    return survey.whiten(np.array([signal, 1j * signal, ones, 1j * ones]))


def less(columns: Array, series: Array) -> Array:
    """What is left of real `series`, (n, N), once `columns`, (k, N), are fitted out."""
    return series - np.linalg.lstsq(columns.T, series.T)[0].T @ columns


def line_of(panel: Panel) -> Array:
    """The control line of each element, (M,)."""
    row, column = np.divmod(np.arange(panel.elements), panel.shape[1])
    return row // panel.block[0] * (panel.shape[1] // panel.block[1]) + column // panel.block[1]


def chunks(survey: Survey) -> Iterator[slice]:
    """Runs of slots whose responses fit the processor's cache."""
    size = max(1, _CHUNK // survey.profiles.shape[1])
    return (slice(start, start + size) for start in range(0, len(survey.profiles), size))
