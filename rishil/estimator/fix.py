"""The estimator's answer."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rishil.estimator.accuracy import Score
from rishil.model.arrays import RealArray
from rishil.model.display import card, position, rough, vector
from rishil.model.measurement import Model
from rishil.model.notice import Notice, codes_of
from rishil.model.prior import Prior


@dataclass(frozen=True, eq=False)
class Fix:
    """Where the receiver is. If `trusted` is False, `warnings` says why, and the position is only a best guess."""

    position_m: RealArray  # (3,)
    covariance_m2: RealArray  # (3, 3); zero along a coordinate that the region fixes
    trusted: bool
    warnings: list[str]
    slots: int = 0
    snr_db: float | None = None  # the surface's path over the residual, per slot
    frequency_offset_hz: float | None = None  # if one was fitted
    time_s: float | None = None  # the mean time of the slots
    velocity_m_s: RealArray | None = None  # when tracking
    label: str = "1"
    receiver: int = 0
    prior: Prior = field(default_factory=Prior, repr=False)
    geometry_checked: bool = False  # a trusted calibration has checked the wiring, the pitch and the station's place
    bench_covariance_m2: RealArray | None = field(default=None, repr=False)  # the part that more slots do not lessen
    link_loss_db: float | None = None  # of a track with `focus`: its slots' mean power below that of a perfect beam
    score: Score | None = None  # where the truth is known

    @property
    def sigma_m(self) -> float:
        """The expected distance from the truth: sqrt(trace covariance)."""
        return float(np.sqrt(np.trace(self.covariance_m2)))

    def as_dict(self) -> dict[str, Any]:
        """Plain data, as `--json` prints it."""
        optional = {
            "snr_db": self.snr_db,
            "frequency_offset_hz": self.frequency_offset_hz,
            "time_s": self.time_s,
            "link_loss_db": self.link_loss_db,
            "velocity_m_s": None if self.velocity_m_s is None else self.velocity_m_s.tolist(),
        }
        return {
            "fix": self.label,
            "position_m": self.position_m.tolist(),
            "covariance_m2": self.covariance_m2.tolist(),
            "trusted": self.trusted,
            "warnings": list(self.warnings),
            "warning_codes": codes_of(self.warnings),
            "slots": self.slots,
            "geometry_checked": self.geometry_checked,
            **{key: value for key, value in optional.items() if value is not None},
            **(self.score.as_dict() if self.score else {}),
        }

    def _repr_html_(self) -> str:
        each = ", ".join(
            f"{axis} {rough(v**0.5)}" for axis, v in zip("xyz", self.covariance_m2.diagonal(), strict=True) if v > 0
        )
        facts = {
            "Position": position(self.position_m, self.sigma_m),
            "Uncertainty": f"± {rough(self.sigma_m)} ({each})",
            "Truth": f"{vector(self.score.truth_m)}: {self.score.in_words()}" if self.score else None,
            "Velocity": None if self.velocity_m_s is None else vector(self.velocity_m_s, "m/s", ".2f"),
            "Slots": str(self.slots),
            "SNR": None if self.snr_db is None else f"{self.snr_db:.1f} dB a slot",
            "Frequency offset": None if self.frequency_offset_hz is None else f"{self.frequency_offset_hz:.2f} Hz",
        }
        return card(f"Fix {self.label}: {'trusted' if self.trusted else 'UNTRUSTED'}", facts, self.warnings)


def with_calibration(model: Model, fix: Fix) -> Fix:
    if model.calibration is None or model.calibration.trusted:
        return replace(fix, geometry_checked=model.calibration is not None)
    warning = "untrusted calibration: the scene comes from a calibration that failed its checks; calibrate again"
    return replace(fix, trusted=False, warnings=[*fix.warnings, Notice("untrusted_calibration", warning)])
