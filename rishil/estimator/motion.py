"""How a carried receiver moves: a route of straight pieces between knots, whose velocity takes a random walk."""

from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import IntArray, RealArray
from rishil.model.blocks import UNBOUNDED, Block, Effect
from rishil.model.errors import InputError
from rishil.model.measurement import Model

ROUTE = "route_m"

_STEADY_S = 0.25  # an acceleration a that lasts this long is a random walk of the velocity with a density of a² · this
_WALKING_M_S = 1.0  # the stated acceleration is for this speed or more. A slower receiver accelerates less
_RESTING = 1e-7  # of the density, for a receiver at rest
_KNOT_SPEEDS = 5  # times the receiver's speed: the speed for which the older knots are spaced
_JUMP_ACROSS = 0.3  # of a radial jump's variance, for each direction across the ray
_BEAMS_PER_SLOT, _SWEPT_WAVELENGTHS, _TONE_WAVELENGTHS = 0.12, 0.37, 0.16  # of `fastest_m_s`
_BEYOND_REGION = 0.25  # of its size: a route may leave the region by this much, so that it is seen to have left


@dataclass(frozen=True)
class Dynamics:
    """What the user says of the motion."""

    max_speed_m_s: float = 2.0
    acceleration_m_s2: float = 2.0

    def __post_init__(self) -> None:
        check_positive("maximum speed", self.max_speed_m_s)
        check_positive("acceleration", self.acceleration_m_s2)

    def for_slots(self, model: Model, slot_s: float) -> "Dynamics":
        """Slowed down to what slots of this length can follow beside a static path, with as much again to spare. A
        route that was allowed more would only be free to follow the clutter."""
        share = 2 * _SWEPT_WAVELENGTHS * model.wavelength_m / (slot_s * self.max_speed_m_s)
        if share >= 1 or not model.unknowns.static_path:
            return self
        return Dynamics(max(share * self.max_speed_m_s, 1e-5), max(share**1.5 * self.acceleration_m_s2, 1e-5))

    def density(self, speed_m_s: float = np.inf) -> float:
        """The variance that each coordinate of the velocity gains in a second, in m²/s³."""
        share = min(speed_m_s / min(_WALKING_M_S, self.max_speed_m_s / 2), 1) ** 2
        return self.acceleration_m_s2**2 * _STEADY_S * max(share, _RESTING)

    @property
    def turn_variance(self) -> float:
        """Of each coordinate of the velocity's change in a sharp turn, a start or a stop, in m²/s²."""
        return (0.4 * self.max_speed_m_s) ** 2

    def most_rad_s(self, model: Model) -> float:
        """The fastest that any path's phase turns."""
        return 2 * np.pi * (self.max_speed_m_s / model.wavelength_m + model.unknowns.max_frequency_offset_hz)


def check_positive(name: str, value: float) -> None:
    if not (isinstance(value, int | float | np.number) and 1e-6 < value < 1e6):
        raise InputError(f"the {name} must be a positive number, not {value}")


def knots_of(model: Model, dynamics: Dynamics, times_s: RealArray, speed_m_s: float, fresh: int) -> IntArray:
    """The slots at which the route may bend: the ends, both sides of a pause, and one in the time that the highest
    speed takes for half a wavelength. A sharp turn between two of them then costs under a radian of the carrier.
    Before the `fresh` last slots, a slow receiver needs fewer, so that its window can be longer."""
    speeds_m_s = np.full(len(times_s) - 1, dynamics.max_speed_m_s)
    speeds_m_s[:-fresh] = min(max(_KNOT_SPEEDS * speed_m_s, dynamics.max_speed_m_s / 32), dynamics.max_speed_m_s)
    pieces_s = model.wavelength_m / (2 * speeds_m_s)
    begins = times_s[1:] // pieces_s > times_s[:-1] // pieces_s
    return np.flatnonzero(np.append(True, begins) | np.append(np.diff(times_s) > pieces_s, True))


def shares_of(knots_s: RealArray, times_s: RealArray) -> RealArray:
    """(N, T): the place at each time is Σ_n shares_nt · place_n. Beyond the ends, the route goes straight on."""
    after = 1 + knots_s[1:-1].searchsorted(times_s)
    along = (times_s - knots_s[after - 1]) / (knots_s[after] - knots_s[after - 1])
    shares, each = np.zeros((len(knots_s), len(times_s))), np.arange(len(times_s))
    shares[after - 1, each], shares[after, each] = 1 - along, along
    return shares


def differences(knots_s: RealArray) -> tuple[RealArray, RealArray]:
    """From the places at N knots to the velocities between them, (N − 1, N), and to their changes, (N − 2, N)."""
    identity = np.eye(len(knots_s))
    velocities = (identity[1:] - identity[:-1]) / (knots_s[1:] - knots_s[:-1])[:, None]
    return velocities, velocities[1:] - velocities[:-1]


def route(model: Model, dynamics: Dynamics, times_s: RealArray, knots: IntArray, bends: RealArray) -> Block:
    """The places at the knots, 3 N values. `bends`, (N − 2, 3, 3), is the precision of the velocity's change at each
    inner knot. Over the whole route, the velocity's prior is as wide as the highest speed."""
    knots_s, count = times_s[knots], len(knots)
    velocities, changes = differences(knots_s)
    weighted = (bends[:, :, None] * changes[:, None, :, None]).reshape(count - 2, 9 * count)
    precision = (changes.T @ weighted).reshape(count, 3, count, 3)
    precision += (velocities.T @ velocities / ((count - 1) * dynamics.max_speed_m_s**2))[:, None, :, None] * np.eye(3)[
        :, None
    ]
    low, high = np.full(3, -UNBOUNDED), np.full(3, UNBOUNDED)
    if model.region:
        margin = _BEYOND_REGION * np.subtract(model.region.max_m, model.region.min_m)
        low, high = model.region.min_m - margin, model.region.max_m + margin
    bounds = np.tile(low, count), np.tile(high, count)
    return Block(
        ROUTE, 3 * count, Effect.MOTION, shares_of(knots_s, times_s), *bounds, precision.reshape(3 * count, -1)
    )


def bend_precisions(
    model: Model, dynamics: Dynamics, knots_s: RealArray, places_m: RealArray, densities: RealArray, turns_s: RealArray
) -> RealArray:
    """For `route`, from the `densities` at the knots, (N,), the route so far, (N, 3), and the times of sharp turns.

    At a turn the velocity is free. Elsewhere, where the speed towards the surface already jumps, it may jump as much
    again: refitting with that is a fit under a prior with heavy tails. Only the carrier tells a jump well enough for
    this. Across the ray, a jump that freed itself would follow the clutter.
    """
    rays, jumps_m_s = radial_jumps(model, knots_s, places_m)
    usual = densities[1:-1] * (knots_s[2:] - knots_s[:-2]) / 2
    if len(turns_s):
        usual += dynamics.turn_variance * shares_of(knots_s, turns_s).sum(1)[1:-1]
    jumps = np.minimum(jumps_m_s**2, dynamics.turn_variance)
    along, across = (1 / (usual + share * jumps)[:, None, None] for share in (1, _JUMP_ACROSS))
    return across * np.eye(3) + (along - across) * rays[:, :, None] * rays[:, None]


def radial_jumps(model: Model, knots_s: RealArray, places_m: RealArray) -> tuple[RealArray, RealArray]:
    """At the inner knots: the rays from the first surface, (N − 2, 3), and the changes of the speed along them."""
    panel = model.panels[0]
    rays = (places_m[1:-1] - panel.centre_m) / panel.ranges(places_m[1:-1])[:, None]
    return rays, np.vecdot(differences(knots_s)[1] @ places_m, rays)


def turn_log_odds(
    dynamics: Dynamics, knots_s: RealArray, places_m: RealArray, covariance: RealArray, bends: RealArray
) -> RealArray:
    """For a sharp turn at each inner knot, from a fit under these `bends` and its covariance (3 N, 3 N): a score test.

    With a prior precision B, and a mean m and covariance S after the fit, the samples pull on the velocity's change
    by λ = B m, with the information I = B − B S B. A further variance V then gains
    (λᵀ (1 / V + I)⁻¹ λ − ln det(1 + V I)) / 2.
    """
    changes, count, variance = differences(knots_s)[1], len(knots_s), dynamics.turn_variance
    by_row = (changes @ covariance.reshape(count, -1)).reshape(count - 2, 3, count, 3)
    spreads, pulls = np.einsum("nxky,nk->nxy", by_row, changes), np.matvec(bends, changes @ places_m)
    widened = np.eye(3) + variance * (bends - bends @ spreads @ bends)
    gained = variance * np.vecdot(pulls, np.linalg.solve(widened, pulls[:, :, None])[:, :, 0])
    return (gained - np.linalg.slogdet(widened)[1]) / 2


def fastest_m_s(model: Model, slot_s: float, range_m: float) -> float:
    """About the highest speed that slots of this length can follow. The constants are from benchmarks/tracking.py.

    The receiver must not leave the beam within a few slots. A static path sets a second limit. At one frequency only
    its slow change sets it apart, so its phase must turn by well under a radian a slot. A sweep also has its delay,
    and follows the carrier almost to half a wavelength a slot.
    """
    step_m = _BEAMS_PER_SLOT * range_m * min(min(panel.beam_width.min() for panel in model.panels), 0.5)
    if model.unknowns.static_path:
        step_m = min(step_m, model.wavelength_m * (_SWEPT_WAVELENGTHS if model.wideband else _TONE_WAVELENGTHS))
    return float(step_m / slot_s)
