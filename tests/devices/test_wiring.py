import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rishil
from devices.device_kit import profiles_for, scene_of
from rishil.model.wiring import Wiring
from rishil.scheduler.registry import _as_wired
from rishil.scheduler.remembered import remembered
from rishil_sim.emulators.native import NativeEmulator
from rishil_sim.emulators.servers import serve_zmq

# Seen from the front:  a b c d
#                       e f g h
#                       i j k l
#                       m n o p
LETTERS = np.array(list("abcdefghijklmnop")).reshape(4, 4)


@pytest.mark.parametrize(
    ("wiring", "on_the_wire"),
    [
        ({}, "abcd efgh ijkl mnop"),
        ({"flip_rows": True}, "mnop ijkl efgh abcd"),
        ({"flip_columns": True}, "dcba hgfe lkji ponm"),
        ({"transpose": True}, "aeim bfjn cgko dhlp"),
        ({"flip_rows": True, "transpose": True}, "miea njfb okgc plhd"),
        ({"serpentine": True}, "abcd hgfe ijkl ponm"),
        ({"transpose": True, "serpentine": True}, "aeim njfb cgko plhd"),
        ({"tile": (2, 2)}, "abef cdgh ijmn klop"),
        ({"tile": (4, 2), "serpentine": True}, "abfe ijnm cdhg klpo"),
        ({"module_rotation_deg": [[90]]}, "dhlp cgko bfjn aeim"),
        ({"module_rotation_deg": [[0, 90], [270, 180]]}, "abdh efcg mipo njlk"),
        ({"order": (*range(1, 16), 0)}, "bcde fghi jklm nopa"),
    ],
)
def test_each_step(wiring, on_the_wire):
    assert " ".join(map("".join, Wiring(**wiring).to_wire(LETTERS))) == on_the_wire


@given(
    flags=st.fixed_dictionaries(dict.fromkeys(["flip_rows", "flip_columns", "transpose", "serpentine"], st.booleans())),
    tile=st.sampled_from([None, (1, 2), (2, 2), (2, 1)]),
    codes=st.permutations([0, 1, 2, 7]),
)
def test_from_wire_undoes_to_wire(flags, tile, codes):
    surface = (scene := scene_of(rows=4, columns=6, bits=2, wiring={**flags, "tile": tile, "codes": codes})).surface
    profiles = profiles_for(scene, 2)
    for states, wire in zip(profiles, surface.wiring.to_wire(profiles), strict=True):
        assert np.array_equal(surface.wiring.from_wire(wire, 4, 6), states)


@pytest.mark.parametrize(
    ("wiring", "message"),
    [
        ({"order": [0, 1, 2, 3, 4, 4]}, "each number from 0 to 5 once"),
        ({"order": list(range(6)), "flip_rows": True}, "replaces the flips"),
        ({"tile": [2, 2]}, "does not divide"),
        ({"tile": [2, 3], "transpose": True}, "does not divide"),
        ({"module_rotation_deg": [[0, 0]]}, "one angle for each"),
        ({"module_rotation_deg": [[45]]}, "multiples of 90"),
        ({"module_rotation_deg": [[90]]}, "only a square module"),
        ({"codes": [1, 1]}, "a different code"),
        ({"codes": [0, 1, 2]}, "a different code"),
        ({"codes": [0, 256]}, "below 256"),
        ({"serpentin": True}, "did you mean 'serpentine'"),
    ],
)
def test_a_wiring_that_cannot_be_is_explained(wiring, message):
    with pytest.raises(rishil.InputError, match=message):
        scene_of(rows=2, columns=3, bits=1).replace(surface={"wiring": wiring})


def test_every_ability_of_a_board_goes_through_the_wiring():
    """Two states of a 2-bit board that runs down the columns."""
    scene, shown = scene_of(rows=2, columns=3, bits=1, wiring={"transpose": True, "codes": [3, 1]}), []
    states, wire = np.array([[1, 1, 0], [0, 0, 0]]), np.array([[1, 3], [1, 3], [3, 3]])
    with serve_zmq(NativeEmulator(shown.append, 3, 2, 2).feed) as at, rishil.open_board(f"zmq:{at}", scene) as board:
        board.preload(np.array([states, 1 - states]))
        board.apply(states)
        assert np.array_equal(board.read_back(), states)
        states ^= 1  # the same array is now another profile
        board.apply(states)
        board.play_timed(np.array([1 - states, states]), 0.001)
    assert np.array_equal(shown[1:], [wire, 4 - wire, wire, 4 - wire])


def test_profiles_are_remembered_by_type_and_shape_and_not_without_end():
    seen = []
    convert, zeros = remembered(lambda states: seen.append(states) or len(seen)), np.zeros((2, 4), np.int64)
    assert [convert(states) for states in (zeros, zeros.T, zeros.astype(float), zeros.copy())] == [1, 2, 3, 1]
    for value in range(40):
        convert(np.full(1 << 20, value, np.uint8))
    assert convert(zeros) == 44


def test_a_driver_sees_the_missing_elements_in_its_own_order():
    surface = scene_of(rows=2, columns=3, bits=1, missing=[[0, 2]], wiring={"transpose": True, "codes": [1, 0]}).surface
    assert _as_wired(surface).present.tolist() == [[True, True], [True, True], [False, True]]
