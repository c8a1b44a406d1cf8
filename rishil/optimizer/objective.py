"""The design's cost, which is the squared PEB at a set of target points, and its gradient.

The samples depend on the profiles only through their projections G on a few beams at each point: the focused beam b,
its three derivatives, and with `[tolerances]` the smooth error modes. The derivative of the samples in any unknown is
a fixed mix of those projections, so a new unknown is one more column of `Targets.mixing`.

N points, S surfaces, Q quadrature nodes over the band, R beams, D distinct profiles, P real unknowns of which the
first A are the position. The surfaces' paths are taken to be kept apart.
"""

from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import Array, ComplexArray, RealArray, energy, phasor
from rishil.model.imperfections import element_deviations, smooth_modes
from rishil.model.measurement import Model
from rishil.model.nuisances import less_constant
from rishil.model.panel import Panel, observable_directions
from rishil.model.quadrature import Nodes, band_nodes, squint_rad
from rishil.model.scene import SPEED_OF_LIGHT_M_S

POSITION_BEAMS = 4  # the focused beam, then its derivatives along the ray and in the two angles

_CHECKED_DELAY_M = (
    0.02  # halves the curvature's error on the lab's bench, and costs the fix nothing; more gains nothing
)
_RIDGE = 1e-13  # of the information on an unknown, added to it so that a singular problem still has a gradient
_NODES_PER_RAD = 0.4  # of squint
_MOST_NODES = 32  # enough for an octave on 32 x 32 elements
_MOST_NODE_ELEMENTS = 2**17  # a larger surface gets fewer nodes, which bounds the time and the memory
_ROUGH_SHARE = 0.3  # of an aimed profile's energy lies outside the smooth modes, mostly from rounding to the states


@dataclass(frozen=True, eq=False)
class Targets:
    beams: list[ComplexArray]  # for each surface (N, Q, R, M), each of unit energy over the band
    mixing: ComplexArray  # (N, S, Q, R, P): ∂y/∂unknown = mixingᵀ G, for noise of variance 1 in each real part
    prior: RealArray  # (N, P, P): the information that there is before any slot
    axes: int  # A

    def project(self, weights: list[ComplexArray]) -> ComplexArray:
        """G, (N, S, Q, R, D), for each surface's weights (D, M)."""
        parts = [
            (beams.reshape(-1, beams.shape[3]) @ own.T).reshape(len(beams), 1, *beams.shape[1:3], -1)
            for beams, own in zip(self.beams, weights, strict=True)
        ]
        return np.concatenate(parts, axis=1, dtype=complex)

    def back_project(self, change: ComplexArray) -> list[ComplexArray]:
        """The adjoint of `project`: for each surface (D, M), the change of weights that moves G along `change`."""
        change = change.conj().astype(np.complex64)
        return [
            (change[:, surface].reshape(-1, change.shape[4]).T @ beams.reshape(-1, beams.shape[3])).conj()
            for surface, beams in enumerate(self.beams)
        ]


def cost_and_descent(
    targets: Targets, projections: ComplexArray, counts: RealArray, static: bool, gain_share: float
) -> tuple[RealArray, ComplexArray, RealArray]:
    """The cost (N,) in m², minus its gradient in conj(G), and the focused beam's share of the energy, (N, S).

    With the mixing C, and each profile sent `counts` (D,) times,

        J = prior + Σ Re(Cᴴ conj(G) diag(counts) Gᵀ C)        Z = the first A columns of J⁻¹
        PEB² = trace Z        −∂PEB²/∂conj(G) = conj(C Z) (C Z)ᵀ G diag(counts)

    The PEB alone would take all energy from the focused beam. The cost is PEB² · (1 + gain_share² / share), whose
    minimum leaves about `gain_share` there. With `static`, a static path is fitted out first.
    """
    if static:
        projections = less_constant(projections, counts)
    mixing, weighted = targets.mixing, projections * counts
    gram = projections.conj() @ weighted.mT
    flat = len(mixing), -1, mixing.shape[4]
    information = (mixing.reshape(flat).conj().mT @ (gram @ mixing).reshape(flat)).real + targets.prior
    information.reshape(len(mixing), -1)[:, :: flat[2] + 1] *= 1 + _RIDGE
    solution = np.linalg.inv(information)[:, :, : targets.axes]
    squared_peb = solution.trace(axis1=1, axis2=2)

    energies = gram.diagonal(axis1=3, axis2=4).real[..., :POSITION_BEAMS].sum(2)
    total = energies.sum(2) + 1e-30
    focused = energies[..., 0] + _RIDGE * total
    penalties = gain_share**2 * total / focused
    factor = 1 + penalties.sum(1)

    mixed = mixing @ solution[:, None, None]
    descent = (mixed.conj() * factor[:, None, None, None, None]) @ (mixed.mT @ weighted)
    descent[:, :, :, 0] += (squared_peb[:, None] * penalties / focused)[:, :, None, None] * weighted[:, :, :, 0]
    return squared_peb * factor, descent, focused / total


def design_nodes(model: Model, points: RealArray) -> Nodes:
    """Fewer nodes than the bound takes, since a design needs the cost only to a few per cent. Two tell a delay."""
    return band_nodes(model, min(2 + int(_NODES_PER_RAD * squint_rad(model, points)), _most_nodes(model)))


def values_per_point(model: Model) -> int:
    """The most values that `Targets.beams` holds for one point."""
    return _most_nodes(model) * (POSITION_BEAMS + len(_error_modes(model)[0])) * model.elements


def targets_at(model: Model, points: RealArray) -> Targets:
    """The unknowns are the position, the delay unless it is known exactly, and then for each surface the two parts of
    its gain and its smooth errors of amplitude and of phase."""
    nodes, axes, delay_information = design_nodes(model, points), len(model.free_axes), _delay_information(model)
    shared = axes + len(delay_information)
    modes = _error_modes(model)
    own = 2 + 2 * modes[0].shape[0]
    unknowns = shared + own * len(model.panels)
    mixing = np.zeros((len(points), len(model.panels), len(nodes), POSITION_BEAMS + len(modes[0]), unknowns), complex)
    beams = [
        _surface(model, panel.at(nodes.centre), points, nodes, modes[number], mixing[:, number], shared + number * own)
        for number, panel in enumerate(model.panels)
    ]

    stated = [0] * axes + delay_information + ([0, 0] + [1] * (own - 2)) * len(model.panels)
    one_slot = energy(mixing.reshape(len(points), -1, unknowns).mT)
    one_slot[:, :axes] = one_slot[:, :axes].sum(1, keepdims=True)
    prior = (stated + _RIDGE * one_slot + 1e-100)[:, :, None] * np.eye(unknowns)
    if len(model.panels) == 1 and model.panels[0].line is not None:  # what cannot be observed must not rule the cost
        prior[:, :axes, :axes] += model.elements**2 * one_slot[:, :1, None] * unobservable_axes(model, points)
    return Targets(beams, mixing, prior, axes)


def unobservable_axes(model: Model, points: RealArray) -> RealArray:
    """The projection (N, A, A) on the direction that a lone surface cannot observe if it is wired as a line."""
    (panel,) = model.panels
    observed = observable_directions(panel.rays(points)[1] @ panel.axes, panel.line)[:, :, model.free_axes]
    values, vectors = np.linalg.eigh(observed.mT @ observed)
    return (vectors * (values < 1e-6)[:, None]) @ vectors.mT


def _most_nodes(model: Model) -> int:
    return min(len(model.frequencies_hz), _MOST_NODES, max(2, _MOST_NODE_ELEMENTS // model.elements))


def _delay_information(model: Model) -> list[float]:
    """The prior information in 1/m² on the length of the path, or nothing if that is no unknown.

    A misplaced station changes that length too. Its other effect, and a rotation of the surface, move the fix alike
    whatever the profiles, so the design leaves them out. On a real bench the profiles must also let the
    curvature check the delay, so the design does not count on it fully.
    """
    if model.delay_s is None:
        return [0.0] * model.wideband
    variance = (SPEED_OF_LIGHT_M_S * model.tolerances.delay_s) ** 2 + model.tolerances.position_m**2
    variance += _CHECKED_DELAY_M**2 * model.tolerances.stated
    return [1 / variance] if variance else []


def _error_modes(model: Model) -> list[RealArray]:
    """Each surface's smooth modes (K, M), padded with zeros to the same K. K is 0 if none are stated."""
    if not (model.tolerances.smooth_deg or any(element_deviations(model.tolerances))):
        return [np.empty((0, panel.elements)) for panel in model.panels]
    modes = [smooth_modes(panel)[0] for panel in model.panels]
    return [np.pad(own, ((0, max(map(len, modes)) - len(own)), (0, 0))) for own in modes]


def _surface(
    model: Model, panel: Panel, points: RealArray, nodes: Nodes, modes: RealArray, mixing: ComplexArray, gain: int
) -> ComplexArray:
    """One surface's beams (N, Q, R, M). Fills its `mixing` (N, Q, R, P), in which its own unknowns start at `gain`."""
    path, slopes, directions = panel.paths(points, np.float32)
    ranges = panel.ranges(points).astype(np.float32)[:, None]
    if panel.element_pattern is not None:
        slopes = slopes + 1j / nodes.centre * panel.log_amplitude_slopes(path, slopes, ranges)
    beams, sizes, means = _beams(panel, panel.phasors(path.copy(), ranges), slopes, modes)

    axes = len(model.free_axes)
    free = observable_directions(directions, panel.line)[:, :, model.free_axes]
    mixing[:, :, 1:POSITION_BEAMS, :axes] = -1j * nodes.wavenumbers[:, None, None] * free[:, None]
    mixing[:, :, 0, gain : gain + 2] = 1, 1j
    if model.wideband:
        both_legs = (path + panel.source_path_m).astype(np.float32)[:, None]
        squint = phasor(-nodes.offsets.astype(np.float32)[:, None] * both_legs)
        beams = beams * (np.sqrt(nodes.shares, dtype=np.float32)[:, None] * squint)[:, :, None]
        path_slope = free[:, :1] + means.real.mT @ free  # of the whole path, averaged over the elements
        mixing[:, :, 0, :axes] = -1j * nodes.offsets[:, None] * path_slope
        mixing[:, :, 0, axes : axes + len(_delay_information(model))] = -1j * nodes.offsets[:, None]
    snr = model.symbol_snr * panel.gain(points) ** 2
    if len(modes):
        # The elements' own errors add to each smooth mode. The rest of them acts like further noise.
        variances = np.square(element_deviations(model.tolerances))
        smooth = np.radians(model.tolerances.smooth_deg) ** 2 / len(modes)
        deviations = np.sqrt(smooth + variances / panel.present.sum()) * [1, 1j]
        mixing[:, :, POSITION_BEAMS:, gain + 2 : gain + 2 + 2 * len(modes)] = np.kron(deviations, np.eye(len(modes)))
        snr = snr / (1 + _ROUGH_SHARE * snr * sizes[:, 0, 0] ** 2 * variances.sum())
    mixing *= (np.sqrt(2 * snr)[:, None, None] * sizes)[..., None]
    return beams


def _beams(panel: Panel, b: ComplexArray, slopes: Array, modes: RealArray) -> tuple[ComplexArray, RealArray, Array]:
    """The beams (N, 1, R, M) at one frequency, their sizes (N, 1, R) before they were scaled to 1, and the mean slopes.

    Each beam is b times a pattern over the elements: 1, the path's `slopes` (N, 3, M) less their means (N, 3, 1), or
    one of the `modes`. So a derivative of b is −j k times its beam, apart from a multiple of b.
    """
    power = None if panel.gains is None else np.abs(b[:, None]) ** 2
    means = slopes.mean(2, keepdims=True) if power is None else slopes @ power.mT / power.sum(2, keepdims=True)
    patterns = np.empty((len(b), POSITION_BEAMS + len(modes), panel.elements), slopes.dtype)
    patterns[:, 0], patterns[:, POSITION_BEAMS:] = 1, modes
    np.subtract(slopes, means, out=patterns[:, 1:POSITION_BEAMS])
    sizes = np.sqrt(np.vecdot(patterns, patterns if power is None else patterns * power).real)
    patterns *= 1 / np.maximum(sizes, 1e-25)[:, :, None]
    return (patterns * b[:, None])[:, None], sizes[:, None], means
