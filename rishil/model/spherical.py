"""The Fisher information as Rahal et al. (2022) derive it: in range, azimuth and elevation, then through a Jacobian.

Angles are taken in the surface's own frame, x = −right, y = normal, z = up, which is the scene's frame for a surface
with the default `normal` and `up`. The azimuth θ runs from x, and the elevation φ down from z.
"""

import numpy as np

from rishil.model.arrays import ComplexArray, RealArray
from rishil.model.errors import InputError
from rishil.model.measurement import Model
from rishil.model.panel import Panel
from rishil.model.quadrature import at_band_centre


def only_panel(model: Model) -> Panel:
    """The one surface, at the middle of the band. The paper has a single frequency."""
    if len(model.panels) > 1:
        raise InputError(f"the paper's method is for one surface, not {len(model.panels)}; use the method 'best'")
    return at_band_centre(model).panels[0]


def to_spherical(panel: Panel, point: RealArray) -> RealArray:
    """(ρ, θ, φ) in m and rad."""
    x, y, z = _frame(panel) @ (point - panel.centre_m)
    return np.array([np.sqrt(x * x + y * y + z * z), np.arctan2(y, x), np.arctan2(np.hypot(x, y), z)])


def from_spherical(panel: Panel, coordinates: RealArray) -> RealArray:
    """Positions (..., 3) in the scene for (ρ, θ, φ), (..., 3)."""
    rho, theta, phi = np.moveaxis(coordinates, -1, 0)
    local = [rho * np.sin(phi) * np.cos(theta), rho * np.sin(phi) * np.sin(theta), rho * np.cos(phi)]
    return panel.centre_m + np.stack(local, -1) @ _frame(panel)


def jacobian(panel: Panel, point: RealArray) -> RealArray:
    """∂(ρ, θ, φ)/∂p, (3, 3). It is regular everywhere in front of the surface."""
    units, lengths = _tangents(panel, point)
    return units / lengths[:, None]


def spherical_basis(panel: Panel, point: RealArray) -> ComplexArray:
    """b = a(p) ∘ a(p_BS) and its derivatives in ρ, θ and φ, (4, M)."""
    (basis,), (directions,) = panel.basis(point[None])
    units, lengths = _tangents(panel, point)
    rotation = units @ directions.T
    rotation[0], rotation[1:, 0] = (
        (1, 0, 0),
        0,
    )  # exactly so: rounding would leak the angles' slopes into the far weaker range
    return np.vstack([basis[:1], lengths[:, None] * rotation @ basis[1:]])


def spherical_information(model: Model, weights: ComplexArray, point: RealArray) -> RealArray:
    """J_sph = 2 Es/N0 · Re(∂μᴴ ∂μ) for weights (T, M), with μ = β · W b and β real.

    It is (5, 5), over ρ, θ, φ, Re β and Im β. The scene's `[unknowns]` add rows: two for a static path, then one for
    a frequency offset.
    """
    panel = only_panel(model)
    seen, beta = spherical_basis(panel, point) @ weights.T, panel.gain(point)
    slopes = [*(beta * seen[1:]), seen[0], 1j * seen[0]]
    if model.unknowns.static_path:
        slopes += [np.full(len(weights), part) for part in (1, 1j)]
    if model.unknowns.max_frequency_offset_hz:
        slopes.append(1j * np.arange(len(weights)) * beta * seen[0])
    rows = np.array(slopes)
    return 2 * model.symbol_snr * (rows.conj() @ rows.T).real


def cartesian_information(model: Model, weights: ComplexArray, point: RealArray) -> RealArray:
    """J_car = Cᵀ J_sph C, over x, y, z and the same other unknowns. The PEB² is the trace of J_car⁻¹ over x, y, z."""
    spherical = spherical_information(model, weights, point)
    change = np.eye(len(spherical))
    change[:3, :3] = jacobian(only_panel(model), point)
    return change.T @ spherical @ change


def _frame(panel: Panel) -> RealArray:
    """The paper's x, y and z as rows (3, 3) in the scene's axes."""
    right, up, normal = panel.axes
    return np.array([-right, normal, up])


def _tangents(panel: Panel, point: RealArray) -> tuple[RealArray, RealArray]:
    """∂p/∂(ρ, θ, φ) as unit rows (3, 3) in the scene's axes, and their lengths (3,)."""
    rho, theta, phi = to_spherical(panel, point)
    level, up = np.array([np.cos(theta), np.sin(theta), 0]), np.array([0, 0, 1])
    units = [
        np.sin(phi) * level + np.cos(phi) * up,
        np.array([-np.sin(theta), np.cos(theta), 0]),
        np.cos(phi) * level - np.sin(phi) * up,
    ]
    return np.array(units) @ _frame(panel), np.array([1, rho * np.sin(phi), rho])
