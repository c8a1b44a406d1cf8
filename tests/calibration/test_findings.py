"""What a calibration finds, against the truth that the simulator was given."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import rishil
from calibration.calibration_kit import NEAR, WORN, askew, calibrated, simulator, small_scene
from rishil.api.calibration import calibrate
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template
from rishil_sim.world import World
from scenes import warned

STATES = [[-1.0, 10.0], [1.5, 70.0], [-2.0, 205.0], [0.5, 255.0]]
STUCK = [[0, 0, 1], [3, 7, 2], [11, 4, 0], [11, 5, 3]]


def turn_error_deg(surface, turn_deg):
    wanted = Rotation.from_rotvec(turn_deg, degrees=True).apply([[0, 1, 0], [0, 0, 1]])
    return np.degrees(Rotation.align_vectors(wanted, [surface.normal, surface.up])[0].magnitude())


def spots_of(stuck):
    return sorted((row, column) for row, column, _ in stuck)


@pytest.mark.parametrize("at", [NEAR[:1], NEAR], ids=["one", "three"])
@pytest.mark.parametrize("bits", [1, 2, 3, "continuous"])
def test_a_bench_that_is_as_described_stays_as_described(bits, at):
    scene = small_scene(bits)
    found = calibrated(scene, at)
    assert (found.changes, found.trusted, found.lag_slots) == ({}, True, 0)
    assert found.scene.model_copy(update={"calibration": None, "tolerances": None}) == scene
    assert found.slots <= 4 * scene.elements


def test_states_stuck_elements_and_a_turn_are_told_apart():
    found = calibrated(
        small_scene(turn_deg=[1, -1, 1.5]).replace(simulation={"surface": {"states": STATES, "stuck": STUCK}})
    )
    surface = found.scene.surface
    assert found.trusted
    assert found.changes.keys() == {"surface.normal", "surface.states", "surface.stuck", "unknowns.static_path"}
    assert spots_of(surface.stuck) == spots_of(STUCK)
    assert turn_error_deg(surface, [1, -1, 1.5]) < 0.15
    # A factor and a term that all states share cannot be measured; the ratios of their differences can.
    true, measured = (
        10 ** (np.array(t)[:, 0] / 20) * np.exp(1j * np.radians(t)[:, 1]) for t in (STATES, surface.states)
    )
    shapes = [(states - states[0]) / (states[2] - states[0]) for states in (true, measured)]
    assert shapes[1] == pytest.approx(shapes[0], abs=0.01)


def test_a_second_calibration_finds_nothing_more():
    first = calibrated(small_scene(**WORN, turn_deg=askew(0), lag_s=0.001, frequency_offset_hz=20))
    assert calibrated(first.scene, seed=1).changes == {}


def test_an_element_that_was_repaired_is_struck_off():
    scene = small_scene(surface={"stuck": STUCK}).replace(simulation={"surface": {"stuck": STUCK[1:]}})
    found = calibrated(scene)
    assert found.scene.surface.stuck == tuple(map(tuple, STUCK[1:]))
    assert "answer after all" in found.changes["surface.stuck"]


def test_a_dead_quarter_of_the_board_is_found():
    dead = [[row, column, 0] for row in range(6) for column in range(6)]
    found = calibrated(small_scene().replace(simulation={"surface": {"stuck": dead}}))
    assert spots_of(found.scene.surface.stuck) == spots_of(dead)


def test_states_in_gray_code_are_named():
    found = calibrated(small_scene().replace(simulation={"surface": {"states": [[0, 0], [0, 90], [0, 270], [0, 180]]}}))
    assert "another order" in found.changes["surface.states"]


def test_three_positions_measure_a_shift_and_fewer_say_that_they_cannot():
    scene = small_scene(shift_m=[0.03, 0, -0.02])
    assert calibrated(scene, NEAR, accuracy=1e-4).scene.surface.position_m == pytest.approx((0.03, 0, -0.02), abs=0.004)
    assert warned(calibrated(scene), "cannot tell a shift")


@pytest.mark.parametrize("bits", [pytest.param(1, marks=pytest.mark.slow), 2])
@pytest.mark.parametrize(
    ("wiring", "words"),
    [
        ({"flip_columns": True}, "mirrored left to right"),
        ({"flip_rows": True}, "mirrored top to bottom"),
        ({"flip_rows": True, "flip_columns": True}, "mirrored left to right and mirrored top to bottom"),
        ({"transpose": True}, "transposed"),
        ({"serpentine": True}, "serpentine"),
        ({"tile": (6, 6)}, "filled in tiles of 6 x 6"),
    ],
)
def test_wrong_wiring_is_named_among_other_faults(wiring, words, bits):
    scene = small_scene(bits, **WORN, turn_deg=askew(bits), static_path=0.3)
    found = calibrated(scene.replace(simulation={"surface": {"wiring": wiring, "stuck": [[2, 9, 1]]}}))
    assert found.changes["surface.wiring"] == f"the board is {words}"
    assert found.scene.surface.wiring.model_dump(exclude_defaults=True) == wiring
    assert (2, 9) in spots_of(found.scene.surface.stuck)
    assert found.trusted


def test_a_wiring_that_the_scene_states_wrongly_is_removed():
    scene = small_scene(surface={"wiring": {"flip_rows": True}}).replace(simulation={"surface": {"wiring": {}}})
    assert calibrated(scene).scene.surface.wiring == small_scene().surface.wiring


def test_a_mirror_that_one_position_cannot_see_is_admitted():
    found = calibrated(small_scene(), [(0.3, 0.6, 0)])  # level with the surface and the base station
    assert warned(found, "cannot tell this wiring from one that is mirrored top to bottom")
    assert not found.changes


@pytest.mark.parametrize("surface", [{"rows": 8, "columns": 16}, {"group": (2, 2)}, {"group": "columns"}])
def test_oblong_and_grouped_surfaces(surface):
    found = calibrated(small_scene(surface=surface).replace(simulation={"surface": {"wiring": {"flip_columns": True}}}))
    assert found.changes == {"surface.wiring": "the board is mirrored left to right"}


def test_a_transposed_oblong_board_gets_the_profiles_that_were_meant():
    scene = small_scene(surface={"rows": 8, "columns": 16}, noise=False)
    found = calibrated(scene.replace(simulation={"surface": {"wiring": {"transpose": True}}}))
    assert "transposed" in found.changes["surface.wiring"]
    states, samples = np.random.default_rng(0).integers(4, size=(8, 16)), []
    for each in (scene, found.scene):
        with simulator(each) as (board, receiver):
            samples.append(board.apply(states) or receiver.measure())
    assert samples[1] == pytest.approx(samples[0])


@pytest.mark.parametrize("at", [[(-0.4, 1.2, 0.3)], [(-0.4, 1.2, 0.3), (0.5, 0.9, -0.3)]], ids=["one", "two"])
def test_an_opensourceris_seen_from_the_back(at):
    scene = scene_from_toml(template("opensourceris"), "opensourceris")
    found = calibrated(scene.replace(simulation={"surface": {"wiring": {"flip_columns": True}}}), at)
    assert found.changes == {"surface.wiring": "the board is mirrored left to right"}


@pytest.mark.parametrize(("lag_s", "settling_s", "slots"), [(0.02, 0, 1), (0.065, 0, 3), (0, 0.01, 0), (0.3, 0, None)])
def test_lag_and_settling_are_waited_out(lag_s, settling_s, slots):
    found = calibrated(small_scene(slot_s=0.02, lag_s=lag_s, settling_s=settling_s))
    assert (found.lag_slots, found.trusted, list(found.changes)) == (slots, True, ["receiver.settle_s"])
    needed_s = lag_s + 5 * settling_s - 0.01  # a sample is taken in the middle of its slot
    assert needed_s < found.scene.receiver.settle_s < 2 * needed_s + 0.04


def test_a_queue_that_no_wait_empties_is_a_fault_but_the_surface_is_still_measured():
    found = calibrated(small_scene(lag_slots=1).replace(simulation={"surface": {"stuck": STUCK}}))
    assert (found.lag_slots, found.trusted) == (1, False)
    assert "receiver lag" in found.warnings[0]
    assert spots_of(found.scene.surface.stuck) == spots_of(STUCK)


@pytest.mark.parametrize("offset_hz", [-0.3, 4, 17])
def test_drift_and_a_static_path_are_measured_and_allowed_for(offset_hz):
    found = calibrated(small_scene(slot_s=0.02, slot_jitter=0.3, frequency_offset_hz=offset_hz, static_path=0.5))
    assert found.changes.keys() == {"unknowns.static_path", "unknowns.max_frequency_offset_hz"}
    assert (found.frequency_offset_hz, found.static_path) == pytest.approx((offset_hz, 0.5), rel=0.02)
    assert abs(offset_hz) < found.scene.unknowns.max_frequency_offset_hz < 2 * abs(offset_hz)


def test_phase_noise_is_reported_and_blamed_on_nothing_else():
    found = calibrated(small_scene(phase_noise_deg=3, static_path=0.3))
    assert found.phase_wander_deg == pytest.approx(3, rel=0.2)
    assert warned(found, "phase noise")
    assert not [key for key in found.changes if key.startswith("surface")]


def test_each_of_two_surfaces_gets_its_own_findings():
    first = dict(small_scene().surface)
    scene = small_scene().replace(
        surface=[first, {**first, "position_m": (0.4, 0, 0)}],
        simulation={"surface": [{"stuck": STUCK}, {"wiring": {"flip_rows": True}}]},
    )
    with simulator(scene) as (board, receiver), rishil.open_board("sim", scene, 1) as second:
        found = calibrate(scene, [board, second], receiver, NEAR[:1])
    assert found.changes.keys() == {"surface 1.stuck", "surface 2.wiring", "unknowns.static_path"}


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_a_users_own_devices_in_any_unit_are_moved_when_asked(scale):
    world, moves = World(small_scene().replace(simulation={"surface": {"stuck": STUCK}})), []
    board, receiver = SimpleNamespace(apply=world.hold), SimpleNamespace(measure=lambda: scale * world.measure())
    found = calibrate(small_scene(), board, receiver, NEAR[:2], move=lambda to: world.move(0, to) or moves.append(to))
    assert np.array_equal(moves, NEAR[:2])
    assert spots_of(found.scene.surface.stuck) == spots_of(STUCK)


def outcome(call):
    try:
        found = call()
    except rishil.RishilError as error:
        return str(error)
    return "trusted" if found.trusted else found.warnings[0]


@pytest.mark.parametrize(
    ("truly", "words"),
    [
        ([NEAR[1], NEAR[0]], "check"),
        ([NEAR[0], (0.45, 0.6, 0.15)], "positions"),
        ([NEAR[0], NEAR[0]], "position"),
    ],
    ids=["swapped", "mistyped", "not moved"],
)
def test_wrong_positions_are_not_trusted(truly, words):
    scene, places = small_scene(), iter(truly)
    with simulator(scene) as (board, receiver):
        move = lambda _: receiver.move_to(next(places))  # noqa: E731
        assert words in outcome(lambda: calibrate(scene, board, receiver, NEAR[:2], move=move))


@pytest.mark.parametrize("value", ["noise", "constant", "zero"])
def test_a_receiver_that_hears_nothing_is_named(value):
    rng = np.random.default_rng(0)
    measure = {"noise": lambda: complex(*rng.standard_normal(2)), "constant": lambda: 1 + 2j, "zero": lambda: 0}[value]
    receiver = SimpleNamespace(measure=measure, clock=SimpleNamespace(now=iter(range(10**6)).__next__, sleep=id))
    with pytest.raises(rishil.DeviceError, match="no signal"):
        calibrate(small_scene(), SimpleNamespace(apply=id), receiver, NEAR[:1])


def test_a_weak_signal_invents_no_stuck_element_and_says_that_it_may_miss_some():
    found = calibrated(small_scene().replace(tx_power_dbm=0))
    assert not found.changes
    assert warned(found, "too weak to test")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"at": [(1, -2, 1)]}, "behind the surface"),
        ({"at": [(1, 2)]}, "three finite coordinates"),
        ({"at": [(1, np.nan, 1)]}, "three finite coordinates"),
        ({"at": []}, "three finite coordinates"),
        ({"at": [(0, 1, 0)] * 33}, "limit of 32"),
        ({"slots": 100}, "432"),
        ({"slots": 10**9}, "slots"),
        ({"accuracy": 0}, "accuracy"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(rishil.InputError, match=words):
        calibrated(small_scene(), **options)


def test_devices_that_cannot_calibrate_are_refused_before_a_slot_is_played():
    board, receiver = SimpleNamespace(apply=pytest.fail), SimpleNamespace(measure=complex)
    with pytest.raises(rishil.InputError, match="pass `move`"):
        calibrate(small_scene(), board, receiver, NEAR)
    with pytest.raises(rishil.InputError, match="one for each"):
        calibrate(small_scene(), board, [receiver, receiver], NEAR)
    with pytest.raises(rishil.InputError, match="give every position"):
        calibrate(small_scene(), board, SimpleNamespace(measure=complex, power_only=True), [None])
