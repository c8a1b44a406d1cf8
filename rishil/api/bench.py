"""The user's own loop: one slot at a time, with the wiring, settling, retries and recording of every other job."""

from collections.abc import Callable, Sequence
from math import isfinite
from numbers import Real
from typing import Any, Self

import numpy as np

from rishil.api.beams import one_profile
from rishil.api.offline import check_scene
from rishil.api.playing import keep_old_after
from rishil.api.resuming import recorder_for
from rishil.estimator.grid import most_slots_of_fix
from rishil.files.recorder import Recorder
from rishil.files.recording import load_recording
from rishil.files.text import PathLike
from rishil.model.arrays import Array, ComplexArray, RealArray
from rishil.model.errors import DeviceError, InputError
from rishil.model.measurement import model_of
from rishil.model.profiles import STATE, States, as_states
from rishil.model.scene import Scene
from rishil.scheduler.devices import Board, Receiver
from rishil.scheduler.handles import warnings_of
from rishil.scheduler.loop import Bench, Player, bench_of


class OpenBench:
    """What `open_bench` returns. `len(bench)`, `states`, `samples`, `times_s`, `labels` and `values` cover every
    slot so far, those from before a resume included."""

    def __init__(self, bench: Bench, several: bool, recorder: Recorder | None) -> None:
        self._bench, self._recorder, self._closed = bench, recorder, False
        self._axes = (len(bench.receivers),) * several
        self._pass_slots = most_slots_of_fix(model_of(bench.scene))  # so that a loop of any length can be read again
        self._profiles: list[Array] = []
        self._samples: list[ComplexArray] = []  # each (receivers,) or (receivers, points)
        self._times_s: list[RealArray] = []
        self.labels: list[str] = []
        self.values: list[float | None] = []
        if recorder and recorder.slots:
            self._read_back(recorder)
        self._player = Player(bench, [])

    def measure(self, states: Any, label: str | None = None, value: float | Callable[[], float] | None = None) -> Any:
        """Play one profile, in any form that `apply` takes, and return its sample: a complex number, or (points,)
        with a `[band]`. A list of receivers puts an axis for them in front.

        `label` and `value` are stored with the slot. If `value` is a function, such as a test of throughput, it is
        called after the sample, while the surface still holds the profile.
        """
        if self._closed:
            raise InputError("this bench is closed; open it again, with resume=True to go on with its recording")
        if not isinstance(label, str | None):
            raise InputError(f"`label` must be text, not {label!r:.80}")
        number = None if callable(value) else _number(value)
        profile = one_profile(self._bench.scene, states)
        try:
            slot = self._player.play_batch(profile[None])
        except DeviceError as error:
            if self._recorder and self._recorder.slots:
                error.add_note(f"The {self._recorder.slots} finished slots are in {self._recorder.path}.")
            raise
        try:
            number = _number(value()) if callable(value) else number
        finally:  # the sample is kept even if the user's function fails
            label = str(len(self) + 1) if label is None else label
            if self._recorder:
                keys = {"core:label": label, "rishil:pass": len(self) // self._pass_slots}
                self._recorder.describe_slot = lambda _: keys | ({} if number is None else {"rishil:value": number})
                self._recorder.add_slot(slot)
            start_s = self._recorder.start_s if self._recorder else 0.0
            self._profiles.append(profile.copy())
            self._samples.append(np.array([seen.samples[0] for seen in slot]))
            self._times_s.append(start_s + np.array([seen.times_s[0] for seen in slot if seen.times_s is not None]))
            self.labels.append(label)
            self.values.append(number)
        sample = self._samples[-1].reshape(self._axes + self._bench.scene.sample_shape)
        return sample.copy() if sample.ndim else complex(sample)

    def __len__(self) -> int:
        return len(self._profiles)

    def __bool__(self) -> bool:
        return True

    @property
    def states(self) -> States:
        """(slots, rows, columns); for several surfaces, a tuple of such arrays."""
        scene = self._bench.scene
        profiles = np.array(self._profiles, complex if scene.continuous else STATE)
        return as_states(scene, profiles.reshape(len(self), scene.elements))

    @property
    def samples(self) -> ComplexArray:
        """What `measure` returned, with an axis of slots in front."""
        return np.array(self._samples, complex).reshape(len(self), *self._axes, *self._bench.scene.sample_shape)

    @property
    def times_s(self) -> RealArray:
        """The middle of each sample, from the start of the recording."""
        return np.array(self._times_s).reshape(len(self), *self._axes)

    @property
    def warnings(self) -> list[str]:
        """Those of the devices, as they stand now."""
        receivers = enumerate(self._bench.receivers)
        own = [warning for i, each in receivers for warning in warnings_of(each) + self._player.phase.warnings(i)]
        return own + self._bench.board_warnings

    def close(self) -> None:
        """Finish the recording. The devices stay open, and the surface keeps the last profile."""
        if self._recorder and not self._closed:
            self._recorder.close()
        self._closed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        keep_old_after(error, self._recorder)
        self.close()

    def _read_back(self, recorder: Recorder) -> None:
        recording, count = load_recording(recorder.path), len(self._bench.receivers)
        frames = list(recording.frames())
        for first in range(0, len(frames), count):
            seen = [frame.slots for frame in frames[first : first + count]]
            self._profiles += list(seen[0].profiles)
            self._samples += list(np.stack([slots.samples for slots in seen], 1))
            self._times_s += list(np.array([slots.times_s for slots in seen]).T)
        slots = [each for each in recording.annotations() if "rishil:states" in each]
        self.labels = [str(each.get("core:label", "")) for each in slots]
        self.values = [_number(each.get("rishil:value")) for each in slots]


def open_bench(
    scene: Scene,
    board: Board | Sequence[Board],
    receiver: Receiver | Sequence[Receiver],
    out: PathLike | None = None,
    resume: bool = False,
    *,
    overwrite: bool = False,
) -> OpenBench:
    """The devices, ready for `measure`. Every slot is in the recording `out` before `measure` returns.

    `resume` goes on with `out` if it exists, and reads its slots back. The receiver's phase may differ from then on.
    """
    bench = bench_of(check_scene(scene), board, receiver)
    if resume and out is None:
        raise InputError("`resume` needs `out`, the recording to go on with")
    recorder = None if out is None else recorder_for(bench, out, {"name": "open_bench"}, resume, overwrite)
    try:
        return OpenBench(bench, isinstance(receiver, list | tuple), recorder)
    except BaseException:
        if recorder:
            recorder.close()
        raise


def _number(value: Any) -> float | None:
    """JSON has no NaN or infinity, so those are stored as no value."""
    if value is not None and not isinstance(value, Real):
        raise InputError(f"`value` must be a real number, or a function that returns one, not {value!r:.80}")
    return float(value) if value is not None and isfinite(value) else None
