"""The forward model: the samples that the values of any blocks predict, and their slopes.

    y_tf = exp(j φ_t) · (Σ_surfaces β · exp(−j (k_f − k_c) L) · Σ_m w̃_tm · b_m(p_t; k_f) + s_f)

L is the length of the whole path through a surface's centre, and k_c is the band's mean wavenumber; the phase k_c · L
is part of the unknown gain β. One frequency is a band of one point. There are K sets of H values, Q nodes over the
band, T slots and M elements.
"""

import numpy as np

from rishil.model.arrays import ComplexArray, RealArray, phasor
from rishil.model.blocks import PATH, POSITION, Block, Blocks, Effect
from rishil.model.measurement import Model
from rishil.model.panel import Panel, observable_directions
from rishil.model.quadrature import Nodes

# What `pose_slopes` differentiates by: the surface's rotation vector in rad and its shift in m, the station's shift in
# m, the relative errors of the horizontal and the vertical pitch, and the receiver's position.
POSE = Blocks(
    *(Block(name, 3, Effect.ELEMENTS) for name in ("rotation", "shift", "station")),
    Block("pitch", 2, Effect.ELEMENTS),
    Block(POSITION, 3, Effect.POSITION),
)


def surface_path(
    model: Model,
    panel: Panel,
    weights: ComplexArray,
    blocks: Blocks,
    values: RealArray,
    nodes: Nodes,
    undone_m: RealArray | float = 0.0,
    line: RealArray | None = None,
    doppler: bool = True,
) -> ComplexArray:
    """One surface's path for β = 1, followed by its slope in each value: (K, 1 + H, Q, T).

    It is computed in the precision of `weights`, (T, M), and each node is weighted by the root of its share. The delay
    of `undone_m`, (K,), has been taken out of the samples. `line` is that of `observable_directions`. Without
    `doppler`, a motion leaves the carrier's phase to a frequency offset. The phases φ are left to the caller, because
    they act on the static path too: their slope is j · `blocks.phases` · y.
    """
    points, count = blocks.position(values), len(values)
    path = np.zeros((count, 1 + blocks.size, len(nodes), len(weights)), complex)
    signal, slopes = path[:, 0], path[:, 1:]
    if blocks.motion is None:
        seen, directions = panel.seen_over_band(weights, points, nodes.wavenumbers)
        by_position = observable_directions(directions, line).mT @ seen[:, 1:].reshape(count, 3, -1)
        signal[:], slopes[:, blocks.at[POSITION]] = seen[:, 0], by_position.reshape(seen[:, 1:].shape)
    else:
        moved = points[:, None] + np.tensordot(values, blocks.motion, 1)
        seen, directions = panel.seen_slot_by_slot(weights, moved, nodes.wavenumbers)
        directions = observable_directions(directions.reshape(-1, 3, 3), line).reshape(directions.shape)
        # The path grows by r_t − r, the change of range since the slots' middle.
        per_metre = nodes.offsets[:, None] + doppler * nodes.centre
        seen *= phasor(-per_metre * (panel.ranges(moved) - panel.ranges(points)[:, None])[:, None])[:, None]
        longer = -1j * per_metre * seen[:, 0]
        seen[:, 1] += longer
        by_place = np.einsum("ktdx,kdqt->kxqt", directions, seen[:, 1:])
        signal[:], slopes[:] = seen[:, 0], np.einsum("htx,kxqt->khqt", blocks.motion, by_place)
        slopes[:, blocks.at[POSITION]] = by_place - _ray(panel, points)[:, :, None, None] * longer[:, None]
    if model.wideband:
        lengthening = np.zeros(values.shape)  # ∂L / ∂values
        lengthening[:, blocks.at[POSITION]] = _ray(panel, points)
        if PATH in blocks:
            lengthening[:, blocks.at[POSITION]] -= _ray(model.panels[0], points)
            lengthening[:, blocks.at[PATH]] = 1
        slopes += lengthening[:, :, None, None] * (-1j * nodes.offsets[:, None] * signal)[:, None]
        path *= nodes.delayed(path_m(model, panel, blocks, values) - undone_m)[:, None, :, None]
    return path


def path_m(model: Model, panel: Panel, blocks: Blocks, values: RealArray) -> RealArray:
    """L, (K,)."""
    points = blocks.position(values)
    if PATH not in blocks:
        return panel.free_path_m(points) + (model.extra_path_m or 0.0)
    return blocks.get(values, PATH)[:, 0] + panel.free_path_m(points) - model.panels[0].free_path_m(points)


def pose_slopes(panel: Panel, point: RealArray) -> RealArray:
    """The slopes, (14, M), of the path |p − x_m| + |p_BS − x_m| over each element x_m, in the values of `POSE`."""
    arms = panel.axes[:2].T @ panel.offsets_m  # x_m − centre, (3, M)
    rays = (np.array([point, panel.source_m]) - panel.centre_m)[:, :, None] - arms
    to_user, to_station = rays / np.maximum(np.linalg.norm(rays, axis=1, keepdims=True), 1e-30)
    both = to_user + to_station
    # A small rotation ω moves an element by ω × arm, which shortens each leg by that move along the leg.
    by_rotation = both[[1, 2, 0]] * arms[[2, 0, 1]] - both[[2, 0, 1]] * arms[[1, 2, 0]]
    return np.vstack([by_rotation, -both, to_station, -panel.offsets_m * (panel.axes[:2] @ both), to_user])


def _ray(panel: Panel, points: RealArray) -> RealArray:
    return (points - panel.centre_m) / (panel.ranges(points)[:, None] + 1e-30)
