"""The planes in which pictures show a scene."""

import numpy as np

from rishil.model.arrays import RealArray
from rishil.model.measurement import model_of
from rishil.model.scene import Scene

View = list[int]  # the scene's axes that run across and up the picture


def views(scene: Scene) -> list[View]:
    """The planes worth drawing: from above and from the side of the first surface, or a flat region's own plane."""
    right, _, normal = np.abs(model_of(scene).panels[0].axes)
    free = scene.free_axes
    depth = max(free, key=lambda axis: normal[axis])
    across, other = sorted(set(range(3)) - {depth}, key=lambda axis: (axis not in free, -right[axis]))
    return [sorted([depth, across])] + [sorted([depth, other])] * (len(free) == 3)


def planes(scene: Scene) -> list[View]:
    """`views`, and the third plane if no coordinate is fixed."""
    first, *rest = views(scene)
    return [first, *rest, *(sorted(set(first) ^ set(second)) for second in rest)]


def ellipse(covariance: RealArray, view: View, share: float = 0.95) -> RealArray:
    """The outline, (2, N), around the origin that holds `share` of a Gaussian's shadow on the view's plane."""
    variances, directions = np.linalg.eigh(covariance[np.ix_(view, view)])
    angles = np.linspace(0, 2 * np.pi, 121)
    return directions * np.sqrt(-2 * np.log(1 - share) * np.maximum(variances, 0)) @ [np.cos(angles), np.sin(angles)]
