"""The optimizer's answer."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from rishil.model.arrays import Array
from rishil.model.display import card, rough, thumbnail, vector
from rishil.model.fisher import peb
from rishil.model.measurement import Model, model_of
from rishil.model.prior import Prior, check_points
from rishil.model.profiles import per_surface
from rishil.model.scene import Scene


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
    def states(self) -> Any:
        """Integers, (slots, rows, columns); None if continuous. For several surfaces, a tuple of such arrays."""
        return None if self.scene.continuous else self._shaped(self.profiles)

    @cached_property
    def weights(self) -> Any:
        """The complex responses of `states`, in the same shape."""
        return self._shaped(np.hstack([p.state_responses(self.profiles[:, p.span]) for p in self.model.panels]))

    @cached_property
    def peb_m(self) -> float:
        """The position error bound at `at`: the worst one if there are several, and `rms_peb_m` if there is none."""
        return self.rms_peb_m if self.prior.centres_m is None else float(self.peb_at(self.prior.centres_m).max())

    @cached_property
    def rms_peb_m(self) -> float:
        """The root mean square of the bound over the prior, from points that the design has not seen."""
        return float(np.sqrt(np.mean(self.peb_at(check_points(self.model, self.prior)) ** 2)))

    def peb_at(self, points: Any) -> Array:
        """The bound in m at each of `points`, (N, 3)."""
        return peb(self.model, self.model.responses(self.profiles), np.array(points, dtype=float, ndmin=2))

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

    def _shaped(self, flat: Array) -> Any:
        parts = per_surface(self.scene, flat)
        return parts if len(parts) > 1 else parts[0]
