"""Carrying on after a receiver's phase has jumped by an unknown angle.

Some profiles that were already measured are played again as references. With their earlier samples y and their new
ones z, the least-squares estimate of the jump is φ = arg(yᴴz), and later samples are multiplied by exp(−jφ). So
strategies and recordings see one phase throughout. The references hold most of the energy that was received, so the
error of φ weighs on a fit about as much as the noise of one more sample.

A frequency offset Δf also shifts the phase between y and z, and the loop does not know Δf. There φ takes that shift out
as well, and later times are moved back by as long as it took. The run then reads as if there had been no break.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import Array, ComplexArray, RealArray
from rishil.model.errors import SpoiledSlot
from rishil.model.notice import Notice

_RECENT = 64  # slots that may serve as references: more than a usual run has
_ENERGY_SHARE = 0.8  # of those, which the references must hold; the weak rest would add little but time
_FEWEST, _MOST = 4, 32  # references: enough to estimate the error of φ, and less than a usual run
_OFFSET_STEPS = 65  # trial offsets; they resolve lags that differ by up to 2 / max_offset_hz to a fifth of a radian


class PhaseJump(SpoiledSlot):
    """The slot was measured on a phase that is not yet related to that of the slots before it."""


@dataclass(frozen=True, eq=False)
class Reading:
    """One slot, as all R receivers saw it."""

    profile: Array  # (M,)
    samples: ComplexArray  # (R,), or (R, F) with a band
    times_s: RealArray  # (R,)


class PhaseTracker:
    """The corrections that make each receiver's samples continue those from before its jumps."""

    def __init__(self, receivers: int, max_offset_hz: float) -> None:
        self.jumped: set[int] = set()  # receivers whose latest jump is not measured yet
        self._max_offset_hz = max_offset_hz
        self._epochs: Sequence[int] = ()
        self._recent: deque[Reading] = deque(maxlen=_RECENT)
        self._outdated = False
        self._rotation, self._shift_s = np.ones(receivers, complex), np.zeros(receivers)
        self._errors_deg: list[list[float]] = [[] for _ in range(receivers)]

    def check(self, epochs: Sequence[int]) -> None:
        """Raises `PhaseJump` if a receiver's `phase_epoch` has changed since an earlier slot."""
        before, self._epochs = self._epochs, epochs
        if self._recent and epochs != before:
            self.jumped |= {i for i, epoch in enumerate(epochs) if epoch != before[i]}
            raise PhaseJump(
                "the receiver lost the tone's phase faster than it could be measured again; "
                "lower the sample rate, or use a reference channel"
            )

    def corrected(self, reading: Reading) -> Reading:
        """A finished slot on the phase of the run's start. It is kept as a possible reference."""
        if any(self._errors_deg):
            samples = (reading.samples.T * self._rotation).T
            reading = Reading(reading.profile, samples, reading.times_s - self._shift_s)
        if self._outdated:
            self._recent.clear()
            self._outdated = False
        self._recent.append(reading)
        return reading

    def bench_may_change(self) -> None:
        """The receiver may be moved now, so slots from before and after must not be references together."""
        self._outdated = True

    def references(self) -> list[Reading]:
        """The slots to play again, in the order in which they were played."""
        recent = list(self._recent)
        if self._max_offset_hz:  # the very last ones, so that all are about equally late when they are played again
            return recent[-_MOST:]
        energies = np.array([np.sum(np.abs(reading.samples[list(self.jumped)]) ** 2) for reading in recent])
        strongest = np.argsort(-energies)
        needed = 1 + np.searchsorted(np.cumsum(energies[strongest]), _ENERGY_SHARE * energies.sum())
        return [recent[i] for i in sorted(strongest[: np.clip(needed, _FEWEST, _MOST)])]

    def measure_jumps(self, earlier: Sequence[Reading], again: Sequence[Reading]) -> None:
        """`again` are the uncorrected readings of the profiles of `earlier`."""
        for i in self.jumped:
            old, new = (np.array([r.samples[i] for r in part]).reshape(len(part), -1) for part in (earlier, again))
            if self._max_offset_hz:
                lags_s = np.array([b.times_s[i] - a.times_s[i] for a, b in zip(earlier, again, strict=True)])
                self._shift_s[i], new = _at_one_lag(old, new, lags_s, self._max_offset_hz)
            correlation = np.vdot(old, new)
            self._rotation[i] = np.exp(-1j * np.angle(correlation))
            # var φ = (the residual's variance in one real dimension) / |yᴴz|
            variance = np.sum(np.abs(new * self._rotation[i] - old) ** 2) / (2 * old.size - 1)
            error_rad = np.sqrt(variance / abs(correlation)) if correlation else np.pi
            self._errors_deg[i].append(float(np.degrees(min(error_rad, np.pi))))
        self.jumped.clear()

    def warnings(self, receiver: int) -> list[str]:
        if not (errors_deg := self._errors_deg[receiver]):
            return []
        return [
            Notice(
                "phase_jump_removed",
                f"new phase: the receiver's phase jumped {len(errors_deg)} time(s); earlier profiles were played "
                f"again to measure the jump, to within {max(errors_deg):.2g} degrees",
            )
        ]


def _at_one_lag(
    old: ComplexArray, new: ComplexArray, lags_s: RealArray, max_offset_hz: float
) -> tuple[float, ComplexArray]:
    """The mean lag τ of `new` behind `old`, both (K, F), and `new` as it would be if every slot had that lag.

    Δf is the peak of the periodogram |Σ_k y_kᴴz_k exp(−j2πΔf(τ_k − τ))|. With τ weighted by energy, an error in Δf
    does not change φ, to first order.
    """
    products = np.vecdot(old, new)
    mean_s = float(np.average(lags_s, weights=np.abs(products) if products.any() else None))
    mixers = np.exp(-2j * np.pi * np.outer(np.linspace(-max_offset_hz, max_offset_hz, _OFFSET_STEPS), lags_s - mean_s))
    return mean_s, new * mixers[np.argmax(np.abs(mixers @ products))][:, None]
