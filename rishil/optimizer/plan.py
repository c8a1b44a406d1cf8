"""The optimizer's answer."""

from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2b
from typing import Any

import numpy as np

from rishil.model.arrays import Array, ComplexArray, IntArray, RealArray
from rishil.model.display import card, rough, vector
from rishil.model.fisher import peb, peb_work
from rishil.model.measurement import Model, model_of
from rishil.model.prior import Prior, check_points
from rishil.model.profiles import States, as_states, per_surface
from rishil.model.scene import Scene
from rishil.optimizer.thumbnails import thumbnail

CHUNK_VALUES = 2**22  # long plans are worked through in runs of this many slots times elements
_CHECK_WORK = 2 * 10**9  # multiplications for the bound over a prior, which take a second or two
_LEAST_CHECK_POINTS = 8


@dataclass(frozen=True, eq=False)
class Plan:
    """The profiles to play, one a slot."""

    scene: Scene = field(repr=False)
    profiles: Array = field(repr=False)  # (slots, elements of all surfaces)
    prior: Prior
    method: str
    seed: int
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def model(self) -> Model:
        return model_of(self.scene)

    @property
    def slots(self) -> int:
        return len(self.profiles)

    @cached_property
    def states(self) -> States | None:
        """Integers, (slots, rows, columns); None if continuous. For several surfaces, a tuple of such arrays."""
        return None if self.scene.continuous else as_states(self.scene, self.profiles)

    @cached_property
    def weights(self) -> States:
        """The complex responses of `states`, in the same shape."""
        return as_states(
            self.scene, np.hstack([p.state_responses(self.profiles[:, p.span]) for p in self.model.panels])
        )

    @cached_property
    def peb_m(self) -> float:
        """The position error bound at `at`: the worst one if there are several, and `rms_peb_m` if there is none."""
        return self.rms_peb_m if self.prior.centres_m is None else float(self.peb_at(self.prior.centres_m).max())

    @cached_property
    def rms_peb_m(self) -> float:
        """The root mean square of the bound over the prior, from points that the design has not seen."""
        return float(np.sqrt(np.mean(self._pebs_over_prior**2)))

    def peb_at(self, points: Any) -> RealArray:
        """The bound in m at each of `points`, (N, 3)."""
        weights, order = distinct_weights(self.model, self.profiles)
        return peb(self.model, weights, np.array(points, dtype=float, ndmin=2), order=order)

    @cached_property
    def _pebs_over_prior(self) -> RealArray:
        weights, order = distinct_weights(self.model, self.profiles)
        return peb(self.model, weights, affordable_points(self.model, self.prior, len(weights)), order=order)

    def _repr_html_(self) -> str:
        centres, shown = self.prior.centres_m, min(self.slots, 6)
        where = "the whole region" if centres is None else vector(centres[0])
        facts = {
            "Surface": self.scene.boards_text,
            "Prior": where if centres is None or len(centres) == 1 else f"{len(centres)} points, from {where}",
            "Radius": rough(self.prior.radius_m) if self.prior.radius_m else None,
            "PEB": None if centres is None else rough(self.peb_m),
            "RMS PEB over the prior": None if self.prior.sharp else rough(self.rms_peb_m),
            "Profiles": f"the first {shown}, seen from the front",
        }
        pictures = "<br>".join(
            "".join(thumbnail(profile, surface.state_count, f"slot {t}") for t, profile in enumerate(profiles, 1))
            for surface, profiles in zip(
                self.scene.surfaces, per_surface(self.scene, self.profiles[:shown]), strict=True
            )
        )
        return card(f"Plan: {self.slots} slots, method {self.method}", facts, self.warnings, pictures)


def worst_peb_m(plan: Plan) -> float:
    """The largest bound among the points of `rms_peb_m`."""
    return float(plan._pebs_over_prior.max())


def distinct_weights(model: Model, profiles: Array, dtype: type = np.complex128) -> tuple[ComplexArray, IntArray]:
    """The weights (D, M) of the distinct ones among `profiles`, and which of them each slot plays, (T,)."""
    digests = np.array([blake2b(profile.tobytes(), digest_size=16).digest() for profile in profiles])
    _, firsts, order = np.unique(digests, return_index=True, return_inverse=True)
    weights: ComplexArray = np.empty((len(firsts), model.elements), dtype)
    size = max(1, CHUNK_VALUES // model.elements)
    for start in range(0, len(firsts), size):
        weights[start : start + size] = model.responses(profiles[firsts[start : start + size]], dtype)
    return weights, order


def affordable_points(model: Model, prior: Prior, distinct: int) -> RealArray:
    """The prior's `check_points`, or the first of them where the bound of `distinct` profiles is costly."""
    points = check_points(model, prior)
    if prior.sharp:
        return points
    work = peb_work(model, distinct, points[:_LEAST_CHECK_POINTS])
    return points[: max(int(_CHECK_WORK / work), _LEAST_CHECK_POINTS, len(prior.each()))]
