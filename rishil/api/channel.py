"""The channel through each element as an object: measured by `tune`, or worked out from the scene."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rishil.api.forward import one_or_many
from rishil.api.offline import check_scene, check_seed
from rishil.files.channel import read_channel, write_channel
from rishil.files.text import PathLike
from rishil.model.arrays import ComplexArray, RealArray, phasor
from rishil.model.channel import Columns
from rishil.model.errors import InputError
from rishil.model.limits import MAX_SWEPT_SLOT_ELEMENTS
from rishil.model.measurement import Model, as_points, model_of
from rishil.model.profiles import States, as_states
from rishil.model.scene import Scene
from rishil.optimizer.focus import FAR_M, direction
from rishil.optimizer.goal_search import Search
from rishil.optimizer.goals import GoalFunction, as_goal


@dataclass(frozen=True, eq=False)
class Channel:
    """What each receiver gets from any profile, in the receiver's own unit.

    If it was measured without phase, `has_phase` is False and only the magnitudes of its predictions mean anything.
    """

    scene: Scene = field(repr=False)
    _columns: Columns = field(repr=False)
    has_phase: bool = True

    @property
    def receivers(self) -> int:
        return len(self._columns.static) // len(self.frequencies_hz)

    @property
    def frequencies_hz(self) -> RealArray:
        return model_of(self.scene).frequencies_hz

    @property
    def gains(self) -> States:
        """From the station over each element, for a response of 1: (receivers, points, rows, columns)."""
        return as_states(self.scene, self._columns.gains.T.reshape(self.receivers, -1, self.scene.elements))

    @property
    def static(self) -> ComplexArray:
        """What no profile changes, (receivers, points)."""
        return self._columns.static.reshape(self.receivers, -1)

    def predict(self, states: Any) -> ComplexArray:
        """The samples, (profiles, receivers, points), of `states`, (profiles, rows, columns). One profile of shape
        (rows, columns) gives (receivers, points)."""
        profiles, single = one_or_many(self.scene, states)
        if profiles.dtype.kind == "c" and not self.scene.continuous:
            raise InputError("this surface takes states, which are whole numbers, and these are complex responses")
        samples = self._columns.samples(model_of(self.scene), profiles).reshape(len(profiles), self.receivers, -1)
        return samples[0] if single else samples

    def best(self, goal: str | GoalFunction = "power", seed: int = 0) -> States:
        """The best profile that a search finds, with no further slots. `goal` is as in `tune`."""
        checked, rng = as_goal(goal), np.random.default_rng(check_seed(seed))
        kept = np.arange(len(self._columns.static)).reshape(self.receivers, -1)[:, checked.points(self.scene)]
        search = Search(model_of(self.scene), self._columns.take(kept.ravel()), checked, self.receivers, rng)
        return as_states(self.scene, search.best())


def channel_of(scene: Scene, at: ArrayLike | None = None, directions_deg: ArrayLike | None = None) -> Channel:
    """The scene's channel in free space, with one receiver at each position of `at`, (N, 3), or else far away in each
    of `directions_deg`, (N, 2): azimuth and elevation from the first surface's normal, as in `steer`.

    At a position, a sample is the received amplitude over the transmitted one. In a direction, it is relative to one
    element with a response of 1, seen along the normal.
    """
    model = model_of(check_scene(scene))
    if (at is None) == (directions_deg is None):
        raise InputError("give either positions, `at`, or `directions_deg`")
    points, scale = (as_points(model, at), 1.0) if directions_deg is None else _far_points(model, directions_deg)
    wavenumbers = model.wavenumbers
    if (size := len(points) * len(wavenumbers) * model.elements) > MAX_SWEPT_SLOT_ELEMENTS:
        raise InputError(f"that is {size:,} gains, over the limit of {MAX_SWEPT_SLOT_ELEMENTS:,}; give fewer places")
    parts = []
    for panel in model.panels:
        delays = phasor(-np.outer(panel.free_path_m(points) + (model.extra_path_m or 0.0), wavenumbers))
        factors = scale * panel.gain(points)[:, None] * delays
        parts.append(panel.steering_over_band(points, wavenumbers) * factors[:, :, None])
    gains = np.concatenate(parts, -1).reshape(-1, model.elements).T
    return Channel(scene, Columns(gains, np.zeros(gains.shape[1], complex)))


def save_channel(channel: Channel, path: PathLike, overwrite: bool = False) -> None:
    """Write a .npz or .mat file, which `load_channel` reads, or a .csv table with one row for each element."""
    if not isinstance(channel, Channel):
        raise InputError(f"`channel` must be a Channel, such as `tuned.channel`, and is a {type(channel).__name__}")
    write_channel(path, channel.scene, channel._columns, channel.has_phase, overwrite)


def load_channel(path: PathLike) -> Channel:
    """Read a .npz or .mat file that `save_channel` or `rishil tune --channel` wrote."""
    return Channel(*read_channel(path))


def _far_points(model: Model, directions_deg: Any) -> tuple[RealArray, float]:
    """The points, and the factor that undoes their distance."""
    try:
        angles = np.array(directions_deg, float, ndmin=2)
    except (TypeError, ValueError):
        angles = np.empty(0)
    if angles.ndim != 2 or angles.shape[1] != 2 or not len(angles) or not np.abs(angles).max() <= 90:
        raise InputError(
            "`directions_deg` must be pairs of azimuth and elevation from -90 to 90, such as [(-30, 0), (30, 0)]"
        )
    panel = model.panels[0]
    ahead = panel.centre_m + FAR_M * panel.axes[2:]
    return panel.centre_m + FAR_M * direction(panel, *angles.T), 1 / float(panel.gain(ahead)[0])
