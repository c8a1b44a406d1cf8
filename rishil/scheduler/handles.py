"""A device as the loop holds it: its optional abilities are looked up here, once, when it is taken on."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import ParamSpec, Self, TypeVar, cast

import numpy as np

from rishil.model.arrays import ComplexArray
from rishil.model.band import Band
from rishil.model.errors import DeviceError, InputError, RishilError, SpoiledSlot
from rishil.scheduler.devices import (
    Board,
    Clock,
    Confirming,
    Preloading,
    ReadingBack,
    Receiver,
    Streaming,
    Timed,
)

P = ParamSpec("P")
T = TypeVar("T")

BAND_NEEDS_PHASE = (
    "this receiver gives real numbers over the [band]; return complex samples, or if they are magnitudes, "
    "set `power_only = true` under [unknowns]"
)


@dataclass(frozen=True)
class BoardHandle:
    """Each optional field is the same device, seen through one protocol, or None if it lacks that ability."""

    device: Board
    preloading: Preloading | None
    confirming: Confirming | None
    reading_back: ReadingBack | None
    timed: Timed | None

    @classmethod
    def of(cls, device: object) -> Self:
        return cls(
            cast(Board, _required(device, "board", "apply")),
            cast(Preloading | None, _having(device, "preload")),
            cast(Confirming | None, _having(device, "still_holds")),
            cast(ReadingBack | None, _having(device, "read_back")),
            cast(Timed | None, _having(device, "play_timed")),
        )


class ReceiverHandle:
    """What may change during a run is read from the device each time: the properties, and `sample_time_s`."""

    def __init__(self, device: object, band: Band | None, power_only: bool = False) -> None:
        self.device = cast(Receiver, _required(device, "receiver", "measure"))
        self.streaming = cast(Streaming | None, _having(device, "listen", "heard"))
        self.clock: Clock | None = getattr(device, "clock", None)
        self.power_only = bool(getattr(device, "power_only", False))
        self.free_running = bool(getattr(device, "free_running", False))
        self.timed_slot_s: float | None = getattr(device, "timed_slot_s", None)
        self._band, self._has_measured = band, False
        self.reads_real = False  # whether the last reading was of a real type
        self._needs_phase = band is not None and not (power_only or self.power_only)
        if self.free_running and not band:
            raise InputError("this receiver shares no clock with the transmitter, so the scene needs a [band]")
        if band and (self.timed_slot_s is not None or (self.streaming and band.points > 1 and not self.free_running)):
            raise InputError(
                "this receiver streams one tone and cannot sweep the [band], with or without `timed_slot_s`; "
                "remove [band] from the scene, or use an analyzer or a receiver that returns an array"
            )

    @property
    def locked(self) -> bool:
        return bool(getattr(self.device, "locked", True))

    @property
    def phase_epoch(self) -> int:
        return int(getattr(self.device, "phase_epoch", 0))

    def measure(self, clock: Clock) -> tuple[ComplexArray, float]:
        """One checked sample, of shape () or (points,), and its time."""
        before_s = clock.now()
        reading = call_device("receiver", self.device.measure)
        after_s = clock.now()
        sample = call_device("receiver", _as_complex, reading)
        sample = self._band.filled(sample) if self._band else sample
        if not np.isfinite(sample).all():
            raise SpoiledSlot("the receiver gave a NaN or infinite sample; check that it is running")
        if problem := self._wrong_length(sample):
            # At first the scene and the receiver disagree. Later it is the receiver that has failed.
            raise DeviceError(problem) if self._has_measured else InputError(problem)
        if self._needs_phase and not self._has_measured and not np.iscomplexobj(reading):
            raise InputError(BAND_NEEDS_PHASE)
        self._has_measured, self.reads_real = True, not np.iscomplexobj(reading)
        # Only the receiver knows which part of the call its sample covers, so its own time is preferred.
        time_s: float | None = getattr(self.device, "sample_time_s", None)
        return sample.reshape(-1 if self._band else ()), (before_s + after_s) / 2 if time_s is None else time_s

    def _wrong_length(self, sample: ComplexArray) -> str | None:
        gave = f"the receiver gave {sample.size} value(s) for a slot"
        if self._band is None:
            return None if sample.size == 1 else f"{gave}; return one, or add a [band] to the scene if they are a sweep"
        if sample.size != self._band.points:
            return f"{gave}, but [band] has {self._band.points} points; it must return one for each frequency"
        return f"{gave} in the shape {sample.shape}; return them as one row" if sample.squeeze().ndim > 1 else None


def is_simulated(receivers: Iterable[object]) -> bool:
    """Whether the samples come from the built-in simulator. An emulated device and a user's own count as real."""
    return all(getattr(receiver, "is_simulator", None) is True for receiver in receivers)


def warnings_of(device: object) -> list[str]:
    """As they stand now: a device may add to them during a run."""
    warnings = getattr(device, "warnings", ())
    return list(warnings) if isinstance(warnings, Iterable) else []


def call_device(kind: str, call: Callable[P, T], *arguments: P.args, **options: P.kwargs) -> T:
    """Whatever a user's own device raises becomes a `DeviceError`, except a failed assertion in their test."""
    try:
        return call(*arguments, **options)
    except (RishilError, AssertionError):
        raise
    except Exception as error:
        raise DeviceError(f"the {kind} failed: {type(error).__name__}: {error}") from error


def close_device(kind: str, device: object) -> None:
    if callable(close := getattr(device, "close", None)):
        call_device(kind, close)


def _as_complex(reading: object) -> ComplexArray:
    if reading is None:  # numpy would make it a NaN
        raise TypeError("`measure` returned None, not a number")
    return np.array(reading, complex)


def _having(device: object, *methods: str) -> object | None:
    # Not `isinstance` with a protocol, which from Python 3.12 overlooks what a wrapper's `__getattr__` supplies.
    return device if all(callable(getattr(device, method, None)) for method in methods) else None


def _required(device: object, kind: str, method: str) -> object:
    if _having(device, method) is None:
        raise InputError(f"a {kind} must have the method `{method}`; `rishil.open_{kind}` opens one by address")
    return device
