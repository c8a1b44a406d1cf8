"""Each impairment of the simulator against the reference channel of `scenes`, a closed form, or its statistics."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import rishil
from calibration.calibration_kit import simulator
from rishil_sim.world import VirtualClock, World
from scenes import USER, paper_scene, rms, signal

SIDE = 8
STATES = np.random.default_rng(0).integers(4, size=(6, SIDE, SIDE))


def scene_with(**simulation):
    scene = paper_scene().replace(surface={"rows": SIDE, "columns": SIDE}, tx_power_dbm=60)
    return scene.replace(simulation={"noise": False, **simulation})


def played(scene, profiles=STATES):
    with simulator(scene) as (board, receiver):
        return np.array([board.apply(states) or receiver.measure() for states in profiles])


def clean(profiles=STATES, scene=None, user=USER):
    return signal(scene or scene_with(), 1j**profiles, np.array(user))


def responses(scene, state):
    """What each element adds in `state` over state 0, as a multiple of its ideal path."""
    single = np.eye(SIDE**2, dtype=int).reshape(-1, SIDE, SIDE)
    samples = played(scene, np.vstack([0 * single[:1], state * single]))
    return (samples[1:] - samples[0]) / signal(scene, single, np.array(scene.simulation.user_m[0]))


def spots():
    row, column = np.divmod(np.arange(SIDE**2), SIDE)
    return scene_with().wavelength_m / 2 * np.column_stack([3.5 - column, 0 * row, 3.5 - row])


def test_with_none_switched_on_the_world_is_the_papers():
    assert played(scene_with()) == pytest.approx(clean(), rel=1e-9)


def test_noise_has_unit_power_and_follows_the_seed():
    many = np.repeat(STATES[:1], 2000, 0)
    noise = played(scene_with(noise=True), many) - clean(STATES[:1])
    assert (noise.real.var(), noise.imag.var()) == pytest.approx((0.5, 0.5), rel=0.12)
    assert (played(scene_with(noise=True)) == played(scene_with(noise=True))).all()
    assert (played(scene_with(noise=True)) != played(scene_with(noise=True, seed=1))).all()


def test_an_offset_turns_each_sample_by_the_middle_of_its_uneven_slot():
    with simulator(scene_with(frequency_offset_hz=3, slot_s=0.02, slot_jitter=0.5)) as (board, receiver):
        samples, ends = zip(
            *[(board.apply(s) or receiver.measure(), receiver.clock.now()) for s in STATES], strict=True
        )
    lengths = np.diff(ends, prepend=0)
    assert 0.01 <= lengths.min() < lengths.max() - 0.002 < 0.028
    assert samples == pytest.approx(clean() * np.exp(2j * np.pi * 3 * (ends - lengths / 2)), rel=1e-9)


def test_phase_noise_is_white_and_a_walk_grows_with_the_root_of_time():
    many = np.repeat(STATES[:1], 2000, 0)
    white = played(scene_with(phase_noise_deg=3), many) / clean(STATES[:1])
    assert np.abs(white) == pytest.approx(1)
    assert rms(np.angle(white, deg=True)) == pytest.approx(3, rel=0.06)
    assert rms(np.diff(np.angle(white, deg=True))) == pytest.approx(3 * 2**0.5, rel=0.06)
    walk = np.degrees(np.unwrap(np.angle(played(scene_with(phase_walk_deg=10, slot_s=0.01), many))))
    assert rms(np.diff(walk)) == pytest.approx(10 * 0.01**0.5, rel=0.06)
    assert rms(np.diff(walk[::9])) == pytest.approx(10 * 0.09**0.5, rel=0.2)


def test_a_static_path_is_a_constant_share_of_the_focused_return():
    one_element = abs(signal(scene_with(), np.eye(SIDE**2)[:1], USER)[0])
    extra = played(scene_with(static_path=0.4)) - clean()
    assert extra == pytest.approx(extra[0])
    assert abs(extra[0]) == pytest.approx(0.4 * SIDE**2 * one_element)


def test_an_echo_is_a_second_user_at_the_scatterer():
    scatterer = np.array([-2, 1.5, -1])
    onward = np.exp(-2j * np.pi * np.linalg.norm(scatterer - USER) / scene_with().wavelength_m)
    ray = clean(user=scatterer) * np.linalg.norm(scatterer) / np.linalg.norm(USER)
    assert played(scene_with(echoes=[[*scatterer, 0.2]])) == pytest.approx(clean() + 0.2 * onward * ray, rel=1e-8)


def test_the_stated_share_of_elements_is_stuck_whatever_the_runs_seed():
    answers = [
        responses(scene_with(stuck_fraction=0.125, **seeds), 2) for seeds in ({}, {"seed": 5}, {"fault_seed": 5})
    ]
    stuck = [np.abs(answer) < 1e-6 for answer in answers]
    assert [int(each.sum()) for each in stuck] == [8, 8, 8]
    assert answers[0][~stuck[0]] == pytest.approx(-2)
    assert (stuck[0] == stuck[1]).all()
    assert (stuck[0] != stuck[2]).any()


def test_a_listed_element_is_stuck_in_its_listed_state():
    held = STATES.copy()
    held[:, 1, 6] = 3
    assert played(scene_with(surface={"stuck": [[1, 6, 3]]})) == pytest.approx(clean(held), rel=1e-9)


def test_state_errors_have_the_stated_size_and_are_alike_in_all_elements():
    uniform = np.arange(4)[:, None, None] + 0 * STATES[0]
    scene = scene_with(state_error_deg=20, state_error_db=2)
    factors = played(scene, uniform) / clean(uniform)
    assert rms(np.angle(factors, deg=True)) == pytest.approx(20)
    assert rms(20 * np.log10(np.abs(factors))) == pytest.approx(2)
    assert played(scene) == pytest.approx(signal(scene, factors[STATES] * 1j**STATES, USER), rel=1e-8)


def test_element_errors_have_the_stated_size_and_are_alike_in_all_states():
    scene = scene_with(element_error_deg=10, element_error_db=1)
    factors = responses(scene, 2) / -2
    assert rms(np.angle(factors, deg=True)) == pytest.approx(10, rel=0.25)
    assert rms(20 * np.log10(np.abs(factors))) == pytest.approx(1, rel=0.25)
    assert responses(scene, 1) / (1j - 1) == pytest.approx(factors)


def test_the_pattern_and_the_spread_follow_each_elements_own_rays():
    user, source = np.array([0.05, 0.08, 0.03]), np.array([5, 5, 0])
    lengths = [np.linalg.norm(end - spots(), axis=1) for end in (user, source)]
    cosines = user[1] / lengths[0] * source[1] / lengths[1]
    assert responses(scene_with(user_m=[list(user)], element_pattern=1.5), 2) / -2 == pytest.approx(cosines**1.5)
    loss = np.linalg.norm(user) / lengths[0] * np.linalg.norm(source) / lengths[1]
    assert np.ptp(loss) > 0.2
    assert responses(scene_with(user_m=[list(user)], amplitude_spread=True), 2) / -2 == pytest.approx(loss)


def test_a_turn_and_a_shift_give_the_channel_of_a_surface_that_is_mounted_so():
    turn, shift = [1, -2, 3], [0.01, 0.02, -0.03]
    normal, up = Rotation.from_rotvec(turn, degrees=True).apply([[0, 1, 0], [0, 0, 1]]).tolist()
    mounted = scene_with().replace(surface={"normal": normal, "up": up, "position_m": shift})
    assert played(scene_with(turn_deg=turn, shift_m=shift)) == pytest.approx(clean(scene=mounted), rel=1e-8)


@pytest.mark.parametrize(
    ("wiring", "seen"),
    [("flip_columns", STATES[:, :, ::-1]), ("flip_rows", STATES[:, ::-1]), ("transpose", STATES.swapaxes(1, 2))],
)
def test_a_miswired_board_shows_the_mirrored_profile(wiring, seen):
    assert played(scene_with(surface={"wiring": {wiring: True}})) == pytest.approx(clean(seen), rel=1e-9)


def test_a_change_arrives_after_the_lag_and_then_settles_exponentially():
    world = World(scene_with(settling_s=0.002, lag_s=0.015), VirtualClock())
    world.hold(STATES[0])
    world.clock.sleep(1)
    world.hold(STATES[1])
    (old, new), seen = clean(STATES[:2]), []
    for wait_s in (0.0149, 0.0021, 0.004):
        world.clock.sleep(wait_s)
        seen.append(world.signal())
    assert seen == pytest.approx(new + (old - new) * np.exp([0, -1, -3]), rel=1e-6)


def test_a_queue_of_answers_is_as_old_however_long_one_waits():
    scene = scene_with(lag_slots=2).replace(receiver={"settle_s": 10})
    assert played(scene)[2:] == pytest.approx(clean()[:-2], rel=1e-9)


def test_a_blockage_leaves_only_the_static_path():
    samples = played(scene_with(static_path=0.3, blockage_s=[[0.002, 0.004]]))
    assert samples[2] == samples[3]
    assert np.delete(samples - samples[2], [2, 3]) == pytest.approx(np.delete(clean(), [2, 3]), rel=1e-8)


@pytest.mark.parametrize(
    ("simulation", "words"),
    [
        ({"stuck_fraction": 1.5}, "stuck_fraction"),
        ({"lag_s": -1}, "lag_s"),
        ({"phase_noise_deg": float("nan")}, "phase_noise_deg"),
        ({"frequency_ofset_hz": 1}, "frequency_offset_hz"),
        ({"blockage_s": [[2, 1]]}, "must end after"),
        ({"user_m": [1, -2, 1]}, "behind the surface"),
        ({"surface": {"states": [[0, 0], [0, 180]]}}, "expected 4"),
        ({"surface": {"stuck": [[8, 0, 0]]}}, "no row, column and state"),
        ({"surface": [{}, {}]}, "once for each"),
    ],
)
def test_a_bad_impairment_is_named(simulation, words):
    with pytest.raises(rishil.InputError, match=words):
        World(scene_with(**simulation))
