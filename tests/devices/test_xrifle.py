"""Against a fake of the vendor library's documented calls."""

import sys

import numpy as np
import pytest

import rishil
from devices.device_kit import random_profiles, scene_of
from rishil_sim.emulators.xrifle import Ret, RetCode, TLKCoreService, XRifleEmulator, plug_in
from rishil_sim.pytest_bench import scene_for

SCENE = scene_for("xrifle")
(A,) = random_profiles(1, 16, 16, 1)


@pytest.fixture
def fake(request, tmp_path):
    board = XRifleEmulator(lambda states: None, 16, 16, modules=getattr(request, "param", 1))
    with plug_in(board) as serial:
        usual = {"interface": "USB", "log_folder": str(tmp_path)}
        board.open = lambda **more: rishil.open_board(f"xrifle:{serial}", SCENE.replace(board=usual | more))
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
