"""A bad link between a host and an emulator."""

import random
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, dataclass

from rishil.model.errors import InputError
from rishil_sim.emulators.servers import Feed

_LONGEST_DELAY = 4  # in requests, so that a late frame can arrive in the next slot
_ROUNDING = 1e-9  # of a sum of probabilities


@dataclass(frozen=True)
class Faults:
    """The probability of each for a frame, in either direction; of `reboot`, for a request."""

    drop: float = 0.0
    corrupt: float = 0.0  # one bit flips
    duplicate: float = 0.0
    delay: float = 0.0  # it is held back until the host sends again, or for longer if frames are numbered
    reboot: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        if not (all(0 <= probability <= 1 for probability in self.chosen.values()) and self.intact >= -_ROUNDING):
            raise InputError(f"faults are probabilities from 0 to 1, and a frame's add up to 1 at most: {self.chosen}")

    @property
    def chosen(self) -> dict[str, float]:
        return {name: probability for name, probability in asdict(self).items() if probability and name != "seed"}

    @property
    def intact(self) -> float:
        return 1 - self.drop - self.corrupt - self.duplicate - self.delay


class FaultyLink:
    """`feed` with `faults`, which may be replaced at any time. `injected` counts what has happened."""

    def __init__(self, feed: Feed, reboot: Callable[[], object], faults: Faults, *, reorders: bool = False) -> None:
        self._feed, self._reboot, self.faults, self._reorders = feed, reboot, faults, reorders
        self._rng = random.Random(faults.seed)
        self._held: tuple[list[tuple[int, bytes]], ...] = ([], [])  # for each direction: when it is due, the frame
        self._turn = 0
        self.injected: Counter[str] = Counter()

    def feed(self, data: bytes) -> bytes:
        self._turn += 1
        if self._rng.random() < self.faults.reboot:
            self.injected["reboot"] += 1
            self._reboot()
        requests = self._carry(data, self._held[0])
        return self._carry(self._feed(requests) if requests else b"", self._held[1])

    def _carry(self, frame: bytes, held: list[tuple[int, bytes]]) -> bytes:
        late = b"".join(old for due, old in held if due <= self._turn)
        held[:] = [(due, old) for due, old in held if due > self._turn]
        if not frame:
            return late
        faults, rng = self.faults, self._rng
        probabilities = [faults.drop, faults.corrupt, faults.duplicate, faults.delay, max(faults.intact, 0)]
        fate = rng.choices(["drop", "corrupt", "duplicate", "delay", "intact"], probabilities)[0]
        self.injected[fate] += 1
        if fate == "corrupt":
            at = rng.randrange(len(frame))
            frame = frame[:at] + bytes([frame[at] ^ 1 << rng.randrange(8)]) + frame[at + 1 :]
        elif fate == "delay":
            held.append((self._turn + (rng.randint(1, _LONGEST_DELAY) if self._reorders else 1), frame))
        return late + frame * {"drop": 0, "delay": 0, "duplicate": 2}.get(fate, 1)
