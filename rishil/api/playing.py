"""What every job on devices shares: the model of the bench, the recording, and the user's own profiles."""

import sys
from collections.abc import Callable, Generator, Sequence
from contextlib import nullcontext
from typing import Any

from rishil.estimator.fix import Fix
from rishil.files.lock import WriteLock
from rishil.files.pattern_files import Patterns, read_patterns
from rishil.files.recorder import Recorder
from rishil.files.text import PathLike
from rishil.model.errors import InputError, RishilError
from rishil.model.measurement import Model, model_of
from rishil.model.prior import Prior
from rishil.model.profiles import Slots, join
from rishil.model.scene import Scene
from rishil.model.simulation import Simulation
from rishil.optimizer.focus import group_numbers
from rishil.scheduler.loop import Bench, Journal, Strategy, play


def scene_as_measured(bench: Bench) -> Scene:
    """The scene, with `power_only` set if a receiver says so."""
    return bench.scene.replace(unknowns={"power_only": True}) if bench.power_only else bench.scene


def bench_model(bench: Bench) -> Model:
    """The model that strategies work on."""
    return model_of(scene_as_measured(bench))


def without_truth(scene: Scene) -> Scene:
    """The scene as strategies see it."""
    return scene.model_copy(update={"simulation": Simulation()})


def playable(source: Any, scene: Scene) -> Patterns:
    """A user's own profiles, in any form that `read_patterns` takes, checked to be ones that the boards can hold."""
    patterns = read_patterns(source, scene)
    profiles = patterns.profiles
    if profiles.dtype.kind == "c" and not scene.continuous:
        raise InputError("this surface takes states, which are whole numbers, and these are complex responses")
    split = (profiles != profiles[:, group_numbers(model_of(scene))]).any(1)
    if split.any():
        raise InputError(
            f"profile {split.argmax() + 1} has different states within one `group`, which share a control line; "
            "check the profile, and `group` under [surface]"
        )
    return patterns


def new_recorder(
    bench: Bench,
    priors: Sequence[Prior],
    out: PathLike,
    overwrite: bool,
    job: dict[str, Any] | None = None,
    lock: WriteLock | None = None,
    **more: Any,
) -> Recorder:
    about: dict[str, Any] = {
        "rishil:simulated": bench.simulated,
        "rishil:devices": {"boards": bench.board_names, "receivers": bench.receiver_names},
    } | {f"rishil:{key}": value for key, value in more.items()}
    return Recorder(out, bench.scene, priors, overwrite, about | ({"rishil:job": job} if job else {}), lock)


def recorded(
    strategy: Strategy,
    bench: Bench,
    priors: Sequence[Prior],
    out: PathLike | None,
    overwrite: bool,
    *more: Journal,
    job: dict[str, Any] | None = None,
    describe_slot: Callable[[int], dict[str, Any]] | None = None,
) -> Generator[Any, None, None]:
    """`play`, into the recording `out` if there is one. It is opened when the first result is asked for.

    `job` goes into its header, and `describe_slot` gives further keys for the annotation of each slot, by number.
    """
    recorder = None if out is None else new_recorder(bench, priors, out, overwrite, job)
    if recorder and describe_slot:
        recorder.describe_slot = describe_slot
    yield from play_into(recorder, strategy, bench, *more)


def play_into(
    recorder: Recorder | None, strategy: Strategy, bench: Bench, *more: Journal
) -> Generator[Any, None, None]:
    """`play`, and then close `recorder`. An error or Ctrl-C that ends it gets a note of what was kept, and where."""
    with recorder or nullcontext():
        try:
            yield from play(strategy, bench, [recorder, *more] if recorder else more)
            return
        except GeneratorExit:
            pass
        except BaseException as error:
            _note_what_was_kept(error, recorder)
            raise
        # The caller closed this generator. If an error made it do so, that is the one now being handled.
        _note_what_was_kept(sys.exception(), recorder)


def _note_what_was_kept(error: BaseException | None, recorder: Recorder | None) -> None:
    if isinstance(error, RishilError | OSError | KeyboardInterrupt) and recorder and recorder.slots:
        error.add_note(f"The {recorder.slots} finished slots are in {recorder.path}.")
    elif isinstance(error, KeyboardInterrupt):
        error.add_note(f"Nothing was kept: {'no slot was finished' if recorder else 'no recording was asked for'}.")
    keep_old_after(error, recorder)


def keep_old_after(error: BaseException | None, recorder: Recorder | None) -> None:
    """A recording that an error has cut short does not replace an older one."""
    if error is None or recorder is None or isinstance(error, GeneratorExit):
        return
    if not (recorder.endless and isinstance(error, KeyboardInterrupt)) and (old := recorder.keep_old()):
        error.add_note(f"The recording that this was to replace is kept as {old}.")


class Progress:
    """A journal that only calls `on_slot` after each slot."""

    def __init__(self, on_slot: Callable[[], None] | None = None) -> None:
        self._on_slot = on_slot

    def add_slot(self, slot: list[Slots]) -> None:
        if self._on_slot:
            self._on_slot()

    def add_fix(self, fix: Fix) -> None:
        """Fixes reach the caller directly."""


class Memory:
    """A journal in memory, so that a failing device takes nothing with it."""

    def __init__(self) -> None:
        self.slots: list[list[Slots]] = []

    def add_slot(self, slot: list[Slots]) -> None:
        self.slots.append(slot)

    def add_fix(self, fix: Fix) -> None:
        """Fixes reach the caller directly."""

    def measured(self) -> list[Slots]:
        """All slots, for each receiver."""
        return [join(seen) for seen in zip(*self.slots, strict=True)]
