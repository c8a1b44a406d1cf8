"""Against a fake of the vendor library's documented calls."""

import sys

import numpy as np
import pytest

import rishil
from devices.device_kit import random_profiles, scene_of
from rishil_sim.emulators.bench import emulated_bench
from rishil_sim.emulators.xrifle import Ret, RetCode, TLKCoreService, XRifleEmulator, plug_in
from rishil_sim.pytest_bench import scene_for
from rishil_sim.world import World

SCENE = scene_for("xrifle")
(A,) = random_profiles(1, 16, 16, 1)


@pytest.fixture
def fake(request, tmp_path):
    board = XRifleEmulator(lambda states: None, 16, 16, modules=getattr(request, "param", 1))
    with plug_in(board) as serial:
        usual = {"interface": "USB", "log_folder": str(tmp_path)}

        def open_board(surface=None, **more):
            return rishil.open_board(f"xrifle:{serial}", SCENE.replace(surface=surface or {}, board=usual | more))

        board.open = open_board
        yield board


@pytest.mark.parametrize("fake", [2], indirect=True)
def test_each_module_gets_its_part_and_the_board_is_released(fake):
    with pytest.raises(rishil.InputError, match="set `modules`"):
        fake.open()
    assert not fake.initialized
    with fake.open(modules=[2, 1]) as board:
        board.apply(A)
        assert fake.initialized and np.array_equal(fake.patterns, [A[:, 8:], A[:, :8]])
    assert not fake.initialized


def test_a_board_on_another_interface_is_not_found(fake):
    with pytest.raises(rishil.DeviceError, match="is not on COMPORT; found: none"):
        fake.open(interface="COMPORT")


@pytest.mark.parametrize(
    ("name", "replacement", "message"),
    [
        ("running", False, "did not start"),
        ("initDev", lambda *_, **__: Ret(RetCode.ERROR, "in DFU mode"), "in DFU mode"),
        ("getDevTypeName", lambda *_: "BBox", "is a BBox, not a RIS"),
        ("getRISModuleInfo", lambda *_: Ret(RetCode.OK, RetData={"1": {}}), "antenna_size"),
        ("setRISPattern", lambda *_: Ret(RetCode.OK), "reads back another pattern"),
        ("setRISPattern", lambda *_: Ret(RetCode.ERROR, "too hot"), "too hot"),
        ("setRISPattern", lambda *_: 1 / 0, "setRISPattern: ZeroDivisionError"),
    ],
)
def test_what_goes_wrong_in_the_library_is_named(fake, monkeypatch, name, replacement, message):
    monkeypatch.setattr(TLKCoreService, name, replacement)
    with pytest.raises(rishil.RishilError, match=message), fake.open() as board:
        board.apply(A)
    assert not fake.initialized


def test_the_library_is_optional(monkeypatch):
    monkeypatch.setitem(sys.modules, "tlkcore", None)
    with pytest.raises(rishil.InputError, match="pip install tlkcore"):
        rishil.open_board("xrifle:1", SCENE.replace(board={"interface": "USB"}))


def test_what_is_not_published_must_be_set(fake):
    with pytest.raises(rishil.InputError, match="`interface` is required"):
        rishil.open_board("xrifle:1", SCENE)
    with pytest.raises(rishil.InputError, match=r"`pitch_m`.*`states`.*`wiring`"):
        rishil.open_board("xrifle:1", scene_of(rows=16, columns=16, bits=1).replace(board={"interface": "USB"}))


def test_a_library_up_to_2_4_3_is_initialized_without_the_newer_argument(fake, monkeypatch):
    newer = TLKCoreService.initDev
    monkeypatch.setattr(TLKCoreService, "initDev", lambda service, serial: newer(service, serial))
    with fake.open():
        assert fake.initialized


@pytest.mark.parametrize("fake", [2], indirect=True)
@pytest.mark.parametrize(
    "geometry",
    [
        {"element_spacing": [5000, 5000], "edge_gap_size": [49100, 50000, 49760, 49840]},
        {"element_spacing": [5, 5], "edge_gap_size": [49100, 50000, 49760, 49840]},
        {"element_spacing": 5, "edge_gap_size": 50},
        {"element_spacing": [0.005, 0.005], "edge_gap_size": {"left": 0.05, "right": 0.05}},
    ],
)
def test_the_geometry_that_the_board_reports_is_compared_with_the_scene(fake, geometry):
    fake.geometry = geometry
    two = {"modules": [1, 2], "module_gap_m": [0.1, 0]}
    for surface, message in [
        ({}, r"about 0.1 m apart, but the scene has 0 m.*`modules = \[1, 2\]`"),
        (two | {"module_gap_m": [0.05, 0]}, "the scene has 0.05 m"),
        (two | {"modules": [2, 1]}, r"`modules` is \[1, 2\], not \[2, 1\]"),
        (two | {"pitch_m": 0.0054}, "reports a pitch of 0.005 m"),
    ]:
        with pytest.raises(rishil.InputError, match=message):
            fake.open(surface, modules=[1, 2])
        fake.open(surface, modules=[1, 2], check_geometry=False).close()
    with fake.open(two, modules=[1, 2]) as board:
        assert not board.warnings
    with fake.open(two | {"module_gap_m": [0.2, 0]}, modules=[1, 2]) as board:
        assert board.warnings[0].startswith("module gap: ")


def test_the_vendor_s_four_rotated_modules_each_get_their_own_view(tmp_path):
    """Its example has modules [[2, 1], [3, 4]], turned clockwise by {1: 90, 2: 0, 3: -90, 4: -180}."""
    wiring = {"module_rotation_deg": [[0, 90], [-90, -180]]}
    options = {"interface": "USB", "modules": [[2, 1], [3, 4]], "log_folder": str(tmp_path)}
    scene = SCENE.replace(surface={"modules": [2, 2], "module_gap_m": 0.1, "wiring": wiring}, board=options)
    states = np.zeros((16, 16), int)
    states[::8, 1::8] = 1  # in each module the second element of the top row, seen from the front
    documented = {"element_spacing": [5400, 5400], "edge_gap_size": [49100, 50500, 49760, 49840]}  # tlkcore 2.5.1
    scene = scene.replace(surface={"pitch_m": 0.0054})
    fake = XRifleEmulator(lambda states: None, 16, 16, (2, 2), documented)
    with plug_in(fake) as serial, rishil.open_board(f"xrifle:{serial}", scene) as board:
        board.apply(states)
        assert np.array_equal(board.read_back(), states) and not board.warnings
    # Turned clockwise, a module has its first column on top, and its last row on the left.
    assert np.argwhere(fake.patterns).tolist() == [[0, 6, 0], [1, 0, 1], [2, 1, 7], [3, 7, 6]]


def test_a_cold_start_through_two_modules_with_a_gap_is_within_40_mm(tmp_path):
    """The gap makes grating lobes 3.4 degrees apart, and a fix on the wrong one is 0.14 m off."""
    direction = np.array([0.3, 1, 0.1])
    user_m = 2.4 * direction / np.linalg.norm(direction)
    scene = SCENE.replace(
        surface={"columns": 32, "modules": [1, 2], "module_gap_m": [0.1, 0]},
        region={"min_m": [-2, 0.5, -1], "max_m": [2, 4, 1]},
        simulation={"user_m": [user_m.tolist()]},
    )
    with emulated_bench(World(scene), "xrifle") as bench:
        scene = scene.replace(board=bench.emulators[0].options | {"log_folder": str(tmp_path)})
        with rishil.open_board(bench.boards[0], scene) as board, rishil.open_receiver(bench.receivers[0], scene) as rx:
            fix = rishil.run(scene, board, rx, slots=64)
    assert fix.trusted and np.linalg.norm(fix.position_m - user_m) < 0.04
