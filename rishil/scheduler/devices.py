"""What the loop asks of boards, receivers and clocks. Only `apply` and `measure` are required."""

import time
from typing import Any, Protocol

from numpy.typing import NDArray


class Board(Protocol):
    def apply(self, states: NDArray[Any]) -> None:
        """Return once the surface holds `states`, shape (rows, columns), or raise `DeviceError`.

        States are integers; a continuous surface gets the complex responses instead.
        """


class Preloading(Protocol):
    def preload(self, profiles: NDArray[Any]) -> None:
        """These profiles, shape (n, rows, columns), come next: store what fits, so that `apply` is quick."""


class Confirming(Protocol):
    def still_holds(self) -> bool:
        """Whether the surface has held the last applied profile without a break, such as a reboot.

        Asked after each sample; on False the sample is dropped and the slot is played again.
        """


class Timed(Protocol):
    def play_timed(self, profiles: NDArray[Any], slot_s: float, *, trigger: bool = False) -> None:
        """Hold each of `profiles`, shape (n, rows, columns), for `slot_s` by the board's own clock, and then return.

        `SpoiledSlot` if the playback was broken off; `InputError` if this board cannot play it.
        """


class Receiver(Protocol):
    """A receiver may also have `clock` (a `Clock` that replaces the host's), `warnings` (a list of strings that
    are added to the fix), `sample_time_s` (the middle of its last sample, on that clock) and `power_only` (True if
    the phase of its samples means nothing)."""

    def measure(self) -> complex:
        """One sample in any unit, taken wholly after this call began. `SpoiledSlot` asks for the slot again."""


class Streaming(Protocol):
    timed_slot_s: float | None
    """If set, the loop has a `Timed` board play slots of this length, and cuts them out of what was heard."""

    locked: bool
    """Until it is True, slots are played one by one, so that the receiver can find its tone under a steady profile."""

    def listen(self) -> None:
        """Keep the signal from now on."""

    def heard(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Evenly spaced samples, many to a slot, and their times. They span at least from `listen` to this call."""


class Clock(Protocol):
    def now(self) -> float:
        """Seconds since any fixed moment."""

    def sleep(self, seconds: float) -> None: ...


class HostClock:
    now = staticmethod(time.perf_counter)

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)
