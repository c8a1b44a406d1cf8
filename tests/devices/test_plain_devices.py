"""Boards and receivers that are a user's own objects: wiring, sweeps, jumps of phase, and classes in files."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import rishil
from devices.device_kit import bridged, played, profiles_for, saved, scene_of
from processes import command_here
from rishil.scheduler.loop import bench_of, hold
from rishil.scheduler.registry import open_in_wire_order
from rishil.scheduler.user_files import is_file_address
from rishil_sim.emulators.native import NativeEmulator
from rishil_sim.emulators.servers import serve_zmq
from rishil_sim.pytest_bench import scene_for
from rishil_sim.world import VirtualClock, World
from scenes import USER, paper_scene

WIRING = {"transpose": True, "flip_rows": True, "codes": [2, 0, 3, 1]}
SCENE = scene_of(rows=4, columns=6, bits=2, wiring=WIRING)
PROFILES = profiles_for(SCENE, 5)
WIRE = SCENE.surface.wiring.to_wire(PROFILES)
BAND = {"start_hz": 5.5e9, "stop_hz": 5.6e9, "points": 3}


@pytest.fixture
def hardware():
    """An emulated board of the scene's wiring: its `address`, and everything that it has `shown`."""
    shown = []
    with serve_zmq(NativeEmulator(shown.append, 6, 4, 2).feed) as endpoint:
        shown.clear()
        yield SimpleNamespace(address=f"zmq:{endpoint}", shown=shown)


def sampled_under(board, shown, scene=SCENE, before=lambda: None):
    """What the hardware held for each sample that counted."""
    slots = played(scene, board, SimpleNamespace(measure=lambda: before() or len(shown)), PROFILES)
    return np.array([shown[int(sample.real) - 1] for sample in slots.samples])


def test_a_plain_board_gets_the_wiring():
    applied, preloaded = [], []
    played(
        SCENE,
        SimpleNamespace(apply=applied.append, preload=preloaded.extend),
        SimpleNamespace(measure=complex),
        PROFILES,
    )
    assert np.array_equal(applied, WIRE) and np.array_equal(preloaded, WIRE)


def test_a_plain_board_gets_no_other_profile_first_while_an_opened_one_exists(hardware):
    applied = []
    with rishil.open_board(hardware.address, SCENE):
        played(SCENE, SimpleNamespace(apply=lambda s: applied.append(s)), SimpleNamespace(measure=complex), PROFILES)
    assert np.array_equal(applied, WIRE)
    assert type(applied[0].max()) is np.int16 and type(applied[0] + 1) is np.ndarray


def test_a_wrapper_s_own_error_is_raised_at_once(hardware):
    calls = []
    with rishil.open_board(hardware.address, SCENE) as inner, pytest.raises(rishil.DeviceError, match="Zero"):
        hold(SCENE, SimpleNamespace(apply=lambda states: calls.append(1) or 1 / 0, inner=inner), PROFILES[0].ravel())
    assert calls == [1]


def test_an_object_that_holds_a_board_and_passes_nothing_on_is_refused(hardware):
    with rishil.open_board(hardware.address, SCENE) as idle, pytest.raises(rishil.InputError, match="applies_wiring"):
        hold(SCENE, SimpleNamespace(apply=len, spare=idle), PROFILES[0].ravel())


@pytest.mark.parametrize(
    "source",
    [
        "class Mine:\n def apply(self, states): board.apply(states.tolist())",
        "def send(rows): board.apply(rows)\nclass Mine:\n def apply(self, states): send(states.tolist())",
        "class Mine:\n parts = {'ris': board}\n def apply(self, states): self.parts['ris'].apply(states.tolist())",
        "class Mine:\n __slots__ = ['own']\n def __init__(self): self.own = board\n"
        " def apply(self, states): self.own.apply(states.tolist())",
        "class Mine:\n def __getattr__(self, name): return getattr(board, name)",
    ],
)
def test_a_held_board_is_found_wherever_the_object_keeps_it(hardware, source):
    with rishil.open_board(hardware.address, SCENE) as board:
        exec(source, names := {"board": board})
        played(SCENE, names["Mine"](), SimpleNamespace(measure=complex), PROFILES)
    assert np.array_equal(hardware.shown, WIRE)


def test_a_board_that_uses_an_opened_one_for_something_else_says_so_and_gets_the_wiring(hardware):
    shown, preloaded = [], []
    with rishil.open_board(hardware.address, SCENE) as other, ThreadPoolExecutor(1) as pool:

        def apply(states):
            pool.submit(other.apply, np.eye(4, 6, dtype=int)).result()
            assert states.shape == (6, 4)
            shown.append(states)

        board = SimpleNamespace(apply=apply, preload=preloaded.append, applies_wiring=False)
        assert np.array_equal(sampled_under(board, shown), WIRE)
    assert np.array_equal(preloaded[-1], WIRE)


@pytest.mark.parametrize("threaded", [False, True])
@pytest.mark.parametrize(
    "change", [np.asarray, np.copy, np.ndarray.tolist, lambda states: states.ravel().astype(np.uint8).reshape(4, 6)]
)
def test_states_that_are_passed_on_to_an_opened_board_are_wired_once(hardware, change, threaded):
    seen = []
    with rishil.open_board(hardware.address, SCENE) as inner, ThreadPoolExecutor(1) as pool:

        def apply(states):
            seen.append(states)
            pool.submit(inner.apply, change(states)).result() if threaded else inner.apply(change(states))

        played(SCENE, SimpleNamespace(apply=apply, preload=inner.preload), SimpleNamespace(measure=complex), PROFILES)
    assert np.array_equal(seen, PROFILES) and np.array_equal(hardware.shown, WIRE)


def test_also_if_the_board_is_opened_only_then_or_gets_them_late(hardware):
    def open_and_apply(states):
        with rishil.open_board(hardware.address, SCENE) as inner:
            inner.apply(states)

    assert np.array_equal(sampled_under(SimpleNamespace(apply=open_and_apply), hardware.shown), WIRE)
    queue = []
    with rishil.open_board(hardware.address, SCENE) as inner:

        def drain():
            while queue:
                inner.apply(queue.pop(0))

        assert np.array_equal(sampled_under(SimpleNamespace(apply=queue.append), hardware.shown, before=drain), WIRE)


def test_a_board_that_was_opened_before_the_wiring_was_corrected_gets_the_new_one(hardware):
    with rishil.open_board(hardware.address, SCENE.replace(surface={"wiring": {"transpose": True}})) as board:
        for given in (board, SimpleNamespace(apply=board.apply)):
            assert np.array_equal(sampled_under(given, hardware.shown), WIRE)


def test_a_board_may_say_that_it_applies_the_wiring_itself():
    shown = []
    assert np.array_equal(sampled_under(SimpleNamespace(apply=shown.append, applies_wiring=True), shown), PROFILES)


def test_a_profile_is_held_without_a_receiver_and_set_again_until_it_is_confirmed():
    shown = []
    hold(SCENE, SimpleNamespace(apply=shown.append, still_holds=lambda: len(shown) > 1), PROFILES[0].ravel())
    assert np.array_equal(shown, [WIRE[0], WIRE[0]])


@pytest.mark.parametrize(
    ("band", "receiver", "message"),
    [
        (BAND, {"measure": lambda: 1j}, "gave 1 value.*3 points"),
        (BAND, {"measure": lambda: np.ones(4, complex)}, "gave 4 value.*3 points"),
        (BAND, {"measure": lambda: np.ones(3)}, "power_only = true"),
        (BAND, {"measure": complex, "timed_slot_s": 0.01}, "cannot sweep"),
        (BAND, {"measure": complex, "listen": print, "heard": print}, "cannot sweep"),
        (None, {"measure": lambda: np.ones(3, complex)}, r"add a \[band\]"),
    ],
)
def test_a_receiver_that_does_not_suit_the_band_is_refused_before_a_slot_is_recorded(band, receiver, message):
    recorded, board = [], SimpleNamespace(apply=len)
    journal = SimpleNamespace(add_slot=recorded.append)
    with pytest.raises(rishil.InputError, match=message):
        played(SCENE.replace(band=band), board, SimpleNamespace(**receiver), PROFILES, [journal])
    assert not recorded


def test_a_plain_receiver_s_arrays_give_a_fix_over_a_band(tmp_path):
    scene = scene_for("serial").replace(band={"start_hz": 5.4e9, "stop_hz": 5.66e9, "points": 11})
    world, user_m, out = World(scene), scene.simulation.user_m[0], tmp_path / "r"
    board = SimpleNamespace(apply=world.hold)
    with pytest.raises(rishil.InputError, match="11 points"):
        rishil.run(scene, board, SimpleNamespace(measure=lambda: world.measure()[1:]), slots=24, out=out)
    # The refusal leaves no file in the way of the next try.
    fix = rishil.run(scene, board, SimpleNamespace(measure=lambda: list(world.measure())), slots=24, out=out)
    assert fix.trusted and np.linalg.norm(fix.position_m - user_m) < 0.01


class JumpingBench:
    """A board and a receiver whose phase jumps before each of the samples numbered in `jumps`."""

    def __init__(self, scene, jumps):
        self.clock = VirtualClock()
        self.world, self.jumps, self.calls, self.phase_epoch = World(scene, self.clock), jumps, 0, 0
        self.apply = self.world.hold

    def measure(self):
        self.calls += 1
        self.phase_epoch += self.calls in self.jumps
        self.clock.sleep(0.01 + 0.004 * (self.calls % 3) + 0.003 * self.phase_epoch)
        self.sample_time_s = self.clock.now()
        return self.world.measure() * np.exp(2j * self.phase_epoch)


@pytest.mark.parametrize("offset_hz", [0, 3])
def test_a_run_carries_on_after_its_receiver_s_phase_jumps(offset_hz):
    scene = paper_scene(
        unknowns={"max_frequency_offset_hz": 2 * offset_hz}, simulation={"frequency_offset_hz": offset_hz}
    )
    plan, bench = rishil.design(scene, USER, radius=0.02), JumpingBench(scene, jumps={15, 17, 50})
    fix = rishil.run(scene, bench, bench, plan=plan)
    assert (fix.trusted, fix.slots) == (True, 40)
    assert np.linalg.norm(fix.position_m - USER) < 4 * plan.peb_m
    assert any(warning.startswith("new phase: the receiver's phase jumped 2 time") for warning in fix.warnings)


def test_a_phase_that_never_stays_is_an_error():
    bench = JumpingBench(paper_scene(), jumps=range(3, 1000))
    with pytest.raises(rishil.DeviceError, match="lost the tone's phase"):
        rishil.run(paper_scene(), bench, bench, at=USER)


MINE = """
from dataclasses import dataclass
import rishil
shown = []

class Board:
    def apply(self, states):
        shown.append(states)

class Receiver:
    def measure(self):
        return len(shown)

    def shown(self):
        return shown

@dataclass
class Both:
    scene: object
    gain: float = 1
    apply = measure = print

class Forwarding:
    def __init__(self, scene, to: str):
        self.inner = rishil.open_board(to, scene)
        self.apply, self.close = self.inner.apply, self.inner.close

class Unplugged:
    def __init__(self):
        raise OSError("no such port")

class Broken:
    def apply(self, states):
        raise KeyError("no such pin")

class Stuck(Board):
    def close(self):
        raise RuntimeError("still busy")
"""


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    return tmp_path / "mine.py"


def test_classes_from_one_file_share_it_and_get_the_wiring(mine):
    with (
        rishil.open_board(f"{mine}:Board", SCENE) as board,
        rishil.open_receiver(f"{mine}:Receiver", SCENE) as receiver,
    ):
        assert played(SCENE, board, receiver, PROFILES).samples.tolist() == [1, 2, 3, 4, 5]
        assert np.array_equal(receiver.shown(), WIRE)
        assert bench_of(SCENE, board, SimpleNamespace(measure=complex)).board_names == (f"{mine}:Board",)


def test_a_class_gets_the_scene_and_its_options_and_may_be_both_devices(mine):
    scene = SCENE.replace(board={"gain": "2"})
    with rishil.open_board(f"{mine}:Both", scene) as board, rishil.open_receiver(f"{mine}:Both", scene) as receiver:
        assert board.device is receiver.device
        assert (receiver.scene, receiver.gain) == (scene, 2.0)


def test_a_class_that_opens_a_board_itself_is_wired_once(mine, hardware):
    scene = SCENE.replace(board={"address": "sim", "to": hardware.address})
    with rishil.open_board(f"{mine}:Forwarding", scene) as board:
        played(scene, board, SimpleNamespace(measure=complex), PROFILES)
    assert np.array_equal(hardware.shown, WIRE)


def test_behind_the_bridge_too(mine, hardware):
    scene = SCENE.replace(board={"address": "sim", "to": hardware.address})
    with (
        bridged(lambda: open_in_wire_order(f"{mine}:Forwarding", scene, 0), scene) as address,
        rishil.open_board(address, SCENE) as board,
    ):
        board.apply(PROFILES[0])
    assert np.array_equal(hardware.shown, WIRE[:1])


@pytest.mark.parametrize(("name", "cause"), [("Broken", "KeyError: 'no such pin'"), ("Stuck", "still busy")])
def test_a_class_that_raises_fails_the_check_without_a_traceback(mine, capsys, name, cause):
    printed = command_here(capsys, "check", f"{mine}:{name}", "--scene", saved(SCENE, mine.parent), status=3)
    assert cause in printed.out + printed.err


@pytest.mark.parametrize(
    ("address", "error", "message"),
    [
        ("{}:Bord", rishil.InputError, "did you mean 'Board'"),
        ("{}", rishil.InputError, "names no class"),
        ("{}:Receiver", rishil.InputError, "must have the method `apply`"),
        ("{}:Forwarding", rishil.InputError, "`to` is required"),
        ("{}.py:Board", rishil.InputError, "cannot read"),
        ("{}:Unplugged", rishil.DeviceError, "no such port"),
    ],
)
def test_a_wrong_class_is_named(mine, address, error, message):
    with pytest.raises(error, match=message):
        rishil.open_board(address.format(mine), SCENE)


def test_a_file_that_fails_is_reported_with_its_line(mine):
    mine.write_text("\nimport a_package_that_is_missing")
    with pytest.raises(rishil.InputError, match=r"mine.py cannot be loaded, line 2: ModuleNotFoundError"):
        rishil.open_board(f"{mine}:Board", SCENE)


def test_what_counts_as_a_file():
    assert all(map(is_file_address, [r"C:\lab\my ris.py:Board", "c:/lab/RIS.PY:Board", "../ris.py:Board"]))
    assert not any(map(is_file_address, ["openris:lab.com.py", "zmq:tcp://lab.py:7575", "serial:/dev/a.py:B"]))


@pytest.mark.parametrize(
    "command",
    [["check", "--scene"], ["serve", "--bind", "tcp://127.0.0.1:*"], ["run"], ["tune"], ["apply", "--state", 0]],
)
def test_an_address_in_a_scene_never_runs_code(mine, capsys, command, monkeypatch):
    monkeypatch.chdir(mine.parent)
    mine.write_text("open('ran', 'w').close()")
    scene = SCENE.replace(board="mine.py:Board", receiver="mine.py:Receiver")
    for opener in (rishil.open_board, rishil.open_receiver):
        with pytest.raises(rishil.InputError, match="would run code"):
            opener(None, scene)
    assert "would run code" in command_here(capsys, *command, saved(scene, mine.parent), status=2).err
    assert not (mine.parent / "ran").exists()
