"""What the loop asks of boards, receivers and clocks. Only `apply` and `measure` are required.

Each further ability is a protocol of its own. `handles.py` finds out which of them a device has.
"""

import time
from typing import Protocol

from rishil.model.arrays import Array, ComplexArray, RealArray


class Board(Protocol):
    """It gets states in the order and codes of `[surface.wiring]`, unless it holds a board from
    `open_board`. An attribute `applies_wiring` settles that: if True, it gets them as seen from the front.
    Like a receiver, it may have `warnings`."""

    def apply(self, states: Array) -> None:
        """Return once the surface holds `states`, shape (rows, columns), or raise `DeviceError`.

        States are integers; a continuous surface gets the complex responses instead.
        """


class Preloading(Protocol):
    def preload(self, profiles: Array) -> None:
        """These profiles, shape (n, rows, columns), come next: store what fits, so that `apply` is quick."""


class Confirming(Protocol):
    def still_holds(self) -> bool:
        """Whether the surface has held the last applied profile without a break, such as a reboot.

        Asked after each sample; on False the sample is dropped and the slot is played again.
        """


class ReadingBack(Protocol):
    def read_back(self) -> Array | None:
        """The states on the surface according to the board, or None if it cannot tell."""


class Timed(Protocol):
    def play_timed(self, profiles: Array, slot_s: float, *, trigger: bool = False) -> None:
        """Hold each of `profiles`, shape (n, rows, columns), for `slot_s` by the board's own clock, and then return.

        `SpoiledSlot` if the playback was broken off; `InputError` if this board cannot play it.
        """


class Receiver(Protocol):
    """A receiver may also have these attributes:

    - `clock`, a `Clock` that replaces the host's, and `sample_time_s`, the middle of its last sample on that clock.
    - `warnings`, a list of strings that are added to the fix.
    - `power_only`: True if the phase of its samples means nothing.
    - `free_running`: True if each sweep has a phase, a delay and a gain of its own. The scene then gets `free_running`
      and `static_path` under `[unknowns]`, in the recording too.
    - `phase_epoch`, a number that changes whenever its phase jumps by an unknown angle, as after an overflow or a
      retune. It is read after each sample. The loop then measures the jump and takes it out (`phase.py`).
    """

    def measure(self) -> complex | ComplexArray:
        """One sample in any unit, taken wholly after this call began; with a `[band]`, an array of shape (points,).

        `SpoiledSlot` asks for the slot again.
        """


class Streaming(Protocol):
    timed_slot_s: float | None
    """If set, the loop has a `Timed` board play slots of this length, and cuts them out of the stream."""

    locked: bool
    """Until it is True, slots are played one by one, so that the receiver can find its tone under a steady profile."""

    def listen(self) -> None:
        """Keep the signal from now on."""

    def heard(self) -> tuple[ComplexArray, RealArray]:
        """Evenly spaced samples, many to a slot, and their times. They span at least from `listen` to this call."""


class Clock(Protocol):
    def now(self) -> float:
        """Seconds since any fixed moment."""

    def sleep(self, seconds: float) -> None: ...


class HostClock:
    now = staticmethod(time.perf_counter)

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)
