"""A constant-velocity Kalman filter on fixes. The state is position and velocity, in m and m/s."""

from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import Array


@dataclass(frozen=True, eq=False)
class Track:
    time_s: float
    state: Array  # (6,)
    covariance: Array  # (6, 6)
    free: Array  # (3, 3): projects on the coordinates that can change

    @property
    def position_m(self) -> Array:
        return self.state[:3]

    @property
    def velocity_m_s(self) -> Array:
        return self.state[3:]


def begin(time_s: float, position_m: Array, covariance_m2: Array, speed_m_s: float, free_axes: list[int]) -> Track:
    """A track from one fix, with a velocity of zero give or take `speed_m_s`."""
    free = np.diag(np.isin(range(3), free_axes).astype(float))
    covariance = np.zeros((6, 6))
    covariance[:3, :3], covariance[3:, 3:] = covariance_m2, speed_m_s**2 * free
    return Track(time_s, np.append(position_m, np.zeros(3)), covariance, free)


def predict(track: Track, time_s: float, acceleration_m_s2: float) -> Track:
    """The track at a later time, under a random acceleration of this standard deviation that is constant meanwhile."""
    dt = time_s - track.time_s
    step = np.eye(6) + dt * np.eye(6, k=3)
    push = np.vstack([dt**2 / 2 * track.free, dt * track.free]) * acceleration_m_s2
    return Track(time_s, step @ track.state, step @ track.covariance @ step.T + push @ push.T, track.free)


def update(track: Track, position_m: Array, covariance_m2: Array) -> tuple[Track, float]:
    """The track after a fix at its own time, and the fix's squared Mahalanobis distance from the prediction."""
    surprise = position_m - track.position_m
    inverse = np.linalg.inv(track.covariance[:3, :3] + covariance_m2 + np.eye(3) - track.free)
    gain = track.covariance[:, :3] @ inverse
    kept = np.eye(6) - gain @ np.eye(3, 6)
    covariance = kept @ track.covariance @ kept.T + gain @ covariance_m2 @ gain.T  # Joseph's form stays positive
    return Track(track.time_s, track.state + gain @ surprise, covariance, track.free), float(
        surprise @ inverse @ surprise
    )
