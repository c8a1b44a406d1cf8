"""A study on devices: every method is played at each surveyed stop, and each fix has a recording of its own."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from rishil.api.playing import Progress, bench_model, recorded, scene_as_measured
from rishil.api.resuming import measured_settings
from rishil.estimator.accuracy import Score, check_accuracy, score
from rishil.estimator.domain import domain_of
from rishil.estimator.fix import Fix
from rishil.files.recorder import recording_paths
from rishil.files.recording import load_recording
from rishil.files.text import PathLike, check_version, read_json, write_lock, write_whole
from rishil.model.errors import InputError, RishilError
from rishil.model.limits import MAX_SLOTS
from rishil.model.measurement import as_points, model_of
from rishil.model.prior import Prior, draw
from rishil.model.scene import Scene
from rishil.model.section import parse
from rishil.optimizer.plan import Plan
from rishil.scheduler.devices import Board, Receiver
from rishil.scheduler.loop import Bench, bench_of
from rishil.scheduler.moves import call_move
from rishil_sim.study import folder
from rishil_sim.study.cases import Case, Study
from rishil_sim.study.methods import METHODS, fingerprint, plan_of, strategy_of

_VERSION = 1


@dataclass(frozen=True)
class Play:
    """One fix of a campaign. Stops and trials count from 0."""

    stop: int
    case: int  # in `Campaign.settings`
    method: str
    slots: int
    trial: int
    turn: int  # its place in the order at this stop

    @property
    def name(self) -> str:
        """Of its recording in the campaign's folder, without the turn, which another NumPy may draw otherwise."""
        method = re.sub(r"[^a-z0-9]+", "-", re.split(r"[/\\]", self.method.lower())[-1])[:40].strip("-")
        return f"{folder.RECORDINGS}/stop{self.stop + 1:03}-round{self.trial + 1}-{self.case + 1}-{method}.sigmf-meta"


@dataclass(frozen=True)
class Campaign:
    """`trials` fixes at each of `stops_m`, (N, 3), for every combination of `methods` and `slots`."""

    scene: Scene
    stops_m: Sequence[Sequence[float]]
    methods: Sequence[str] = ("adaptive",)  # ours by name, "FILE.py:NAME", or a file of profiles
    slots: Sequence[int] = (40,)
    radius_m: float | None = None  # each method is told that the receiver is within this distance of a position
    scatter_m: float = 0.0  # that position is drawn within this distance of the stop
    trials: int = 1
    seed: int = 0
    accuracy_m: float = 0.0  # the standard deviation of each surveyed coordinate
    labels: Sequence[str] = ()  # the stops' names; by default their numbers

    def label(self, stop: int) -> str:
        return str(self.labels[stop] if len(self.labels) else stop + 1)

    def settings(self) -> list[tuple[str, int]]:
        """Each combination's method and slots. All is checked, so that nobody walks to the first stop in vain."""
        model = model_of(self.scene)
        check_accuracy(self.accuracy_m)
        if len(self.labels) not in (0, len(self.stops_m)) or not len(self.stops_m):
            raise InputError("a campaign needs one stop or more, and a label for each if it has labels")
        if self.radius_m is not None and self.scatter_m > self.radius_m:
            raise InputError("--scatter must not exceed --radius, or the receiver may be outside the prior")
        for stop, place in enumerate(self.stops_m):
            try:
                points = as_points(model, place, "the position")
                if self.scene.region:
                    domain_of(model, Prior(points))
            except InputError as error:
                raise InputError(f"stop {self.label(stop)}: {error}; check the stops' unit and axes") from None
        simulated = Study(self.scene, self.stops_m[:1], methods=self.methods, slots=self.slots, trials=self.trials)
        cases = replace(simulated, radius_m=self.radius_m, scatter_m=self.scatter_m).cases(simulated=False)
        if len(cases) * self.trials * len(self.stops_m) > MAX_SLOTS:
            raise InputError(f"a campaign has at most {MAX_SLOTS:,} fixes; use fewer --trials")
        return [(case.method, case.slots) for case in cases]

    def plays(self, settings: Sequence[tuple[str, int]], stop: int) -> list[Play]:
        """In the order of playing. The rounds are rows of random Latin squares: over any whole square, each method
        has each turn once, so that drift favours none even in a short campaign."""
        plays: list[Play] = []
        for trial in range(self.trials):
            square, row = divmod(stop * self.trials + trial, len(settings))
            rng = self._rng(square)
            cases, rows, columns = (rng.permutation(len(settings)) for _ in range(3))
            for case in cases[(rows[row] + columns) % len(settings)].tolist():
                method, slots = settings[case]
                plays.append(Play(stop, case, method, slots, trial, len(plays)))
        return plays

    def told(self, play: Play) -> tuple[Prior, int]:
        """The prior and the seed. All methods of one round get the same."""
        rng = self._rng(play.stop, play.trial)
        centre = draw(model_of(self.scene), Prior(np.array([self.stops_m[play.stop]], float), self.scatter_m), 1, rng)
        case = Case(self.scene, play.method, play.slots, tuple(map(tuple, centre)), self.radius_m, 0.0)
        return case.prior(centre), int(rng.integers(2**31))

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


@dataclass(frozen=True, eq=False)
class StoredCampaign:
    """A campaign's folder, finished or not."""

    path: Path
    campaign: Campaign
    settings: list[tuple[str, int]]

    @classmethod
    def load(cls, path: PathLike) -> Self:
        record = Path(path) / folder.RECORD
        if not record.is_file() or not folder.is_campaign(data := read_json(record)):
            raise InputError(f"{path} is not the folder of a study on devices; `study --stops FILE --out DIR` makes it")
        check_version(record, data.get("format_version"), _VERSION)
        try:
            keys = {field.name: data[field.name] for field in fields(Campaign)}
            campaign = replace(Campaign(**keys), scene=parse(Scene, data["scene"]))
            stored = cls(Path(path), campaign, [(str(method), int(slots)) for method, slots in data["settings"]])
            campaign.told(stored.plays(len(as_points(model_of(campaign.scene), campaign.stops_m)) - 1)[0])
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(f"{record} is damaged ({error!r})") from None
        return stored

    @classmethod
    def claim(cls, campaign: Campaign, out: PathLike, overwrite: bool = False) -> Self:
        """Make `out` this campaign's folder. If it already is, the campaign goes on there, unless it is to be
        overwritten and has finished. The survey's accuracy and labels may change on the way."""
        settings, record = campaign.settings(), Path(out) / folder.RECORD
        asked = {field.name: getattr(campaign, field.name) for field in fields(campaign)}
        data = {
            **folder.heading(folder.CAMPAIGN_FORMAT, _VERSION),
            **{key: np.asarray(value).tolist() for key, value in asked.items() if key != "scene"},
            "settings": settings,
            "fingerprints": [fingerprint(method, False) for method in campaign.methods if method not in METHODS],
            "scene": campaign.scene.as_dict(),
        }
        text, stored = json.dumps(data, indent=1) + "\n", cls(Path(out), campaign, settings)
        if stored.path.is_dir():
            write_lock(stored.path / folder.RECORDINGS).release()  # refuses while another program measures there
        difference = _difference(record, json.loads(text), campaign.scene)
        if difference and not overwrite and any(stored.path.glob(f"{folder.RECORDINGS}/*")):
            raise InputError(
                f"{out} holds measurements of a study that {difference}; to resume it, repeat its command; to score "
                f"it under another scene, give --recordings {out}; or choose another folder"
            )
        if difference or (overwrite and not any(stored.remaining())):
            # A campaign that has measured nothing gives way, so that a mistake in its command can be corrected.
            folder.clear(stored.path, overwrite or folder.holds_campaign(stored.path))
        write_whole(record, text.encode())
        return stored

    def plays(self, stop: int) -> list[Play]:
        return self.campaign.plays(self.settings, stop)

    def remaining(self) -> list[list[Play]]:
        """For each stop, the plays that have no whole recording."""
        stops = range(len(self.campaign.stops_m))
        return [[play for play in self.plays(stop) if not self._finished(play)] for stop in stops]

    def _finished(self, play: Play) -> bool:
        with suppress(InputError):
            return any("rishil:fixes" in each for each in load_recording(self.path / play.name).annotations())
        return False

    def measure(
        self,
        board: Board | Sequence[Board],
        receiver: Receiver | Sequence[Receiver],
        move: Callable[[Any], None] | None = None,
        on_stop: Callable[[int], None] | None = None,
        on_slot: Callable[[], None] | None = None,
    ) -> Iterator[tuple[Play, Fix, Score]]:
        """Play what remains, and yield each fix. Before a stop's first slot, `on_stop(number)` is called, and then
        `move(position)`, which returns once the receiver is at rest there."""
        bench, campaign = bench_of(self.campaign.scene, board, receiver), self.campaign
        self._check_bench(bench, move)
        lock = write_lock(self.path / folder.RECORDINGS)
        try:
            for stop, plays in enumerate(self.remaining()):
                if not plays:
                    continue
                # The plans come first, so that the methods follow each other closely and a faulty one shows early.
                plans = [self._plan(bench, play) for play in plays]
                truth = np.array(campaign.stops_m[stop], float)
                if on_stop:
                    on_stop(stop)
                if bench.simulated:
                    bench.receivers[0].move_to(truth)  # type: ignore[attr-defined]
                if move:
                    call_move(move, truth.copy())
                for play, plan in zip(plays, plans, strict=True):
                    fix = self._played(bench, play, plan, on_slot)
                    free = campaign.scene.free_axes
                    yield play, fix, score(fix.position_m, fix.covariance_m2, truth, free, campaign.accuracy_m)
        except (RishilError, KeyboardInterrupt) as error:
            if any(self.path.glob(f"{folder.RECORDINGS}/*")):
                error.add_note(f"To measure the rest, run the same command with --out {self.path}.")
            raise
        finally:
            lock.release()

    def _check_bench(self, bench: Bench, move: Callable[[Any], None] | None) -> None:
        if len(bench.receivers) > 1:
            raise InputError("the stops are those of a single receiver; give --receiver once")
        if len(self.campaign.stops_m) > 1 and not (move or bench.simulated):
            raise InputError("several stops need `move`, a function that takes the receiver to a position")
        first = self.plays(0)[0]
        if self._finished(first) and load_recording(self.path / first.name).simulated != bench.simulated:
            raise InputError(f"cannot resume {self.path}: one part would be simulated and the other not")

    def _plan(self, bench: Bench, play: Play) -> Plan | None:
        prior, seed = self.campaign.told(play)
        return plan_of(play.method, scene_as_measured(bench), prior, play.slots, seed)

    def _played(self, bench: Bench, play: Play, plan: Plan | None, on_slot: Callable[[], None] | None) -> Fix:
        campaign, out = self.campaign, self.path / play.name
        folder.set_aside(self.path, "interrupted", *recording_paths(out))
        prior, seed = campaign.told(play)
        strategy = strategy_of(play.method, plan, bench_model(bench), [prior], play.slots, seed)
        job = {"name": "study", "slots": play.slots, "method": play.method, "stop": campaign.label(play.stop)}
        job["turn"] = play.turn + 1
        where = {"rishil:position_m": [float(x) for x in campaign.stops_m[play.stop]]}
        (fix,) = recorded(
            strategy, bench, [prior], out, False, Progress(on_slot), job=job, describe_slot=lambda _: where
        )
        return fix


def _difference(record: Path, asked: dict[str, Any], scene: Scene) -> str:
    """How the stored campaign differs from the one asked for, in words; empty if it does not."""
    if not folder.holds_campaign(record.parent):
        return "is not this one"
    old, data = StoredCampaign.load(record.parent), read_json(record)
    differences = {
        "has other stops": ["stops_m"],
        "has other methods or slots": ["settings"],
        "was begun before your own method was edited": ["fingerprints"],
        "has another --trials, --seed, --radius or --scatter": ["trials", "seed", "radius_m", "scatter_m"],
    }
    found = (text for text, keys in differences.items() if any(data.get(key) != asked[key] for key in keys))
    return next(found, "has another scene" * (measured_settings(old.campaign.scene) != measured_settings(scene)))
