"""Fixes, bounds and jobs with radios that share no clock, with holes in the band, and with magnitudes over a band."""

from itertools import islice

import numpy as np
import pytest
from scipy.optimize import least_squares

import rishil
from rishil.estimator.locate import fitted_at
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template
from rishil.model.fisher import peb as model_peb
from rishil.model.measurement import model_of
from rishil.model.notice import codes_of
from rishil.model.profiles import as_slots
from scenes import cli, mahalanobis2, shared

C = 299_792_458.0
USER = np.array([-0.4, 1.2, 0.3])
RADIO = {"slot_phase": True, "slot_delay_s": 25e-9, "slot_gain_db": 1, "carrier_offset_ppm": 20, "value_bits": 8}
INTEL_CARRIERS = np.r_[-28:-1:2, -1, 1:28:2, 28]
PLACES = (-0.8, 1.2, -0.4), (0.5, 1.8, 0.45), (0, 0.9, 0.2)


def band(width_hz, points=52, **more):
    return {"start_hz": 5.53e9 - width_hz / 2, "stop_hz": 5.53e9 + width_hz / 2, "points": points, **more}


# About 28 dB on each subcarrier
LAB = scene_from_toml(template("lab"), "lab").replace(
    band=band(80e6),
    unknowns={"free_running": True},
    simulation={"receiver_antenna": "omni", **RADIO},
    tx_power_dbm=-6,
)
SHARED_CLOCK = LAB.replace(unknowns={"free_running": False}, simulation=dict.fromkeys(RADIO))
IDEAL = LAB.replace(tolerances=None, surface={"element_pattern": None, "rows": 8, "columns": 8}, band=band(80e6, 12))
STATES = np.random.default_rng(0).integers(0, 2, (64, 8, 8))


def run(scene, slots=96, receiver=lambda own: own, **options):
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as own:
        return rishil.run(scene, board, receiver(own), slots=slots, seed=scene.simulation.seed, **options)


def through_surface(scene, states, user):
    """Sweeps (T, F) for a gain of 1 at each element, written out from the geometry."""
    surface = scene.surface
    rows, columns = np.indices((surface.rows, surface.columns)).reshape(2, -1, 1)
    spots = (columns - (surface.columns - 1) / 2) * surface.pitch_m[0] * np.cross(surface.up, surface.normal)
    spots = spots + ((surface.rows - 1) / 2 - rows) * surface.pitch_m[1] * np.array(surface.up)
    paths = np.linalg.norm(spots - user, axis=1) + np.linalg.norm(spots - scene.base_station_m, axis=1)
    responses = np.array([10 ** (db / 20) * np.exp(1j * np.radians(deg)) for db, deg in surface.states])
    return responses[states.reshape(len(states), -1)] @ delayed(scene, paths)


def delayed(scene, paths_m):
    return np.exp(-2j * np.pi * np.multiply.outer(paths_m, scene.band.frequencies_hz) / C)


def sweeps(scene=IDEAL, static=12.0, noise=0.02, seed=0, states=STATES):
    """With a static path of two rays, which at 12 is about as strong as the surface's."""
    clean = through_surface(scene, states, USER) + static * np.array([0.8, 0.6j]) @ delayed(scene, np.array([1.5, 6.0]))
    return clean + noise * np.random.default_rng(seed).standard_normal((*clean.shape, 2)) @ [1, 1j]


def jittered(scene, samples, seed=1, gain_db=1.0):
    rng, count = np.random.default_rng(seed), len(samples)
    gains = 10 ** (gain_db * rng.standard_normal(count) / 20) * np.exp(2j * np.pi * rng.random(count))
    return samples * gains[:, None] * delayed(scene, rng.uniform(-15, 15, count))


def test_the_fix_does_not_depend_on_any_slots_phase_delay_or_gain():
    steady = rishil.locate(IDEAL, STATES, sweeps())
    wild = rishil.locate(IDEAL, STATES, 1e-20 * jittered(IDEAL, sweeps(), gain_db=10))
    assert steady.trusted
    assert wild.trusted
    assert mahalanobis2(steady, USER) < 12
    assert mahalanobis2(steady, wild.position_m) < 0.01


def test_the_fit_is_that_of_least_squares_over_every_unknown():
    states, samples = STATES[:24], jittered(IDEAL, sweeps(states=STATES[:24]))
    fix = rishil.locate(IDEAL, states, samples)
    likelihood, values = fitted_at(model_of(IDEAL), as_slots(IDEAL, states, samples), fix)
    even, detuning = likelihood.samples.T * likelihood._nuisances.gains[:, None], likelihood.detuning
    path = through_surface(IDEAL, states, fix.position_m)
    shift_m = likelihood.path_m(values[None])[0] - np.linalg.norm([fix.position_m, IDEAL.base_station_m], axis=1).sum()
    path = path * np.exp(-1j * detuning * shift_m)
    gain = np.vdot(path - path.mean(0), likelihood.samples.T) / np.sum(np.abs(path - path.mean(0)) ** 2)
    static = likelihood.samples.mean(1) / gain - path.mean(0)

    def residual(x):
        place, centre = x[:3], np.linalg.norm(x[:3]) - np.linalg.norm(fix.position_m)
        own = through_surface(IDEAL, states, place) * np.exp(2j * np.pi * 5.53e9 / C * centre - 1j * detuning * shift_m)
        channel = (own + static + x[3:27].view(complex)) * np.exp(-1j * np.outer(x[27:], detuning))
        return (even - channel * (np.vecdot(channel, even) / np.vecdot(channel, channel))[:, None]).ravel().view(float)

    best = least_squares(residual, np.r_[fix.position_m, np.zeros(48)], x_scale="jac", gtol=1e-14)
    covariance = np.linalg.inv(best.jac.T @ best.jac)[:3, :3] * 2 * best.cost / (2 * samples.size - 24 * 3 - 27)
    assert mahalanobis2(fix, best.x[:3]) < 0.3
    assert fix.sigma_m == pytest.approx(np.sqrt(np.trace(covariance)), rel=0.25)


@pytest.mark.parametrize("width_hz", [20e6, 400e6])
def test_the_bound_is_that_of_the_whole_fisher_matrix(width_hz):
    scene, states = IDEAL.replace(band=band(width_hz, 12, holes=[0, 5])), STATES[:16]
    used, step, each = scene.band.used, 1e-6, np.eye(16)[:, :, None]
    path = through_surface(scene, states, USER)
    ray, slope = delayed(scene, np.linalg.norm(USER - scene.base_station_m)), np.linspace(-1, 1, 12)
    moved = [
        through_surface(scene, states, USER + d) - through_surface(scene, states, USER - d) for d in step * np.eye(3)
    ]
    known = [*np.array(moved) / (2 * step), path, 1j * path, 1j * slope * path]
    known += [part * np.ones((16, 1)) * point for point in np.eye(12)[used] for part in (1, 1j)]

    def peb_m(columns):
        rows = np.ascontiguousarray(np.array(columns)[:, :, used]).reshape(len(columns), -1).view(float)
        left = rows[:3] - np.linalg.lstsq(rows[3:].T, rows[:3].T)[0].T @ rows[3:]
        return np.sqrt(np.trace(np.linalg.inv(left @ left.T)))

    def planned(scene):
        return model_peb(model_of(scene), model_of(scene).responses(states.reshape(16, -1)), USER[None])[0]

    cost = peb_m([*known, *(each * ray), *(each * 1j * ray), *(each * 1j * slope * ray)]) / peb_m(known)
    assert planned(scene) / planned(scene.replace(unknowns={"free_running": False})) == pytest.approx(cost, rel=0.03)
    assert cost > (5 if width_hz < 1e8 else 1)
    assert rishil.bound(scene, at=USER, slots=16) < rishil.design(scene, at=USER, slots=16).peb_m < planned(scene)


@pytest.mark.parametrize("free_running", [False, True])
def test_holes_count_for_nothing_however_they_are_given(free_running, tmp_path):
    plain = IDEAL.replace(band=band(80e6, 16), unknowns={"free_running": free_running})
    holed = plain.replace(band={"holes": [0, 1, 8, 15]})
    samples = jittered(plain, sweeps(plain)) if free_running else sweeps(plain)
    used = np.isin(np.arange(16), holed.band.used)
    fix = rishil.locate(holed, STATES, np.where(used, samples, np.random.default_rng(0).normal(0, 99, samples.shape)))
    assert fix.trusted
    assert mahalanobis2(fix, USER) < 12
    lines = [
        f"{''.join(map(str, states.ravel()))},{hz},{value.real},{value.imag}"
        for states, sweep in zip(STATES, samples[:, used], strict=True)
        for hz, value in zip(plain.band.frequencies_hz[used], sweep, strict=True)
    ]
    (tmp_path / "used.csv").write_text("\n".join(["pattern,freq_hz,re,im", *lines]))
    for other in (
        rishil.locate(plain, STATES, samples * used),
        rishil.locate(holed, STATES, np.where(used, samples, np.nan)),
        rishil.locate(holed, STATES, samples[:, used]),
        *rishil.locate_file(tmp_path / "used.csv", holed),
    ):
        assert other.position_m == pytest.approx(fix.position_m, abs=1e-5)


def test_samples_that_hold_nothing_give_no_fix():
    for states, samples in ((STATES, np.zeros((64, 12), complex)), (STATES[:1], sweeps()[:1])):
        assert not rishil.locate(IDEAL, states, samples).trusted
    with pytest.raises(rishil.InputError, match="not always zero"):
        rishil.locate(IDEAL, STATES, sweeps() * (np.arange(12) < 3))


def test_lost_and_damaged_packets_do_no_harm():
    samples = jittered(IDEAL, sweeps())
    samples[[3, 40]], samples[[0, 17]] = 0, np.random.default_rng(0).normal(0, 20, (2, 24)).view(complex)
    fix = rishil.locate(IDEAL, STATES, samples)
    assert fix.trusted
    assert mahalanobis2(fix, USER) < 14


def test_free_running_samples_in_a_scene_that_does_not_say_so_name_the_key():
    scene = IDEAL.replace(unknowns={"free_running": False})
    fix = rishil.locate(scene, STATES, jittered(scene, sweeps(static=40)))
    assert not fix.trusted
    assert "`free_running = true`" in fix.warnings[codes_of(fix.warnings).index("free_running")]
    for static in (0, 40):  # coherent samples that fit no position are another matter
        assert "free_running" not in codes_of(rishil.locate(scene, STATES[::-1], sweeps(static=static)).warnings)


@pytest.mark.parametrize(("static", "noise"), [(0, 0.02), (0.02, 0.1), (12, 1000)])
def test_a_static_path_that_is_no_reference_is_named(static, noise):
    fix = rishil.locate(IDEAL, STATES, jittered(IDEAL, sweeps(static=static, noise=noise)))
    assert not fix.trusted
    assert codes_of(fix.warnings)[0] == "weak_reference"


def test_magnitudes_over_a_band_give_a_fix_where_their_sum_would_not():
    scene = IDEAL.replace(band=band(100e6, 24), unknowns={"free_running": False, "power_only": True})
    # The two paths beat through one whole cycle over the band.
    static = 300 * delayed(scene, np.linalg.norm([USER, scene.base_station_m], axis=1).sum() - C / 104e6)
    rng = np.random.default_rng(0)
    magnitudes = np.abs(through_surface(scene, STATES, USER) + static + rng.normal(0, 1, (64, 48)).view(complex))
    fix = rishil.locate(scene, STATES, magnitudes, at=USER + 0.1, radius=0.5)
    assert fix.trusted
    assert mahalanobis2(fix, USER) < 14
    assert np.dot(fix.position_m, USER) > 0.9997 * np.linalg.norm(fix.position_m) * np.linalg.norm(USER)


@pytest.mark.parametrize("unknowns", [{}, {"free_running": False, "power_only": True}])
def test_a_recorded_run_is_located_exported_and_reported(unknowns, tmp_path):
    scene = LAB.replace(band={"holes": [0, 26]}, unknowns=unknowns, simulation={"slot_gain_db": 0.0 if unknowns else 1})
    fix = run(scene, 64, out=tmp_path / "run")
    assert fix.trusted
    assert mahalanobis2(fix, USER) < 14
    if not unknowns:  # the recording knows that the radios were free-running, even if the scene file does not
        (again,) = rishil.locate_file(tmp_path / "run.sigmf-meta", scene.replace(unknowns={"free_running": False}))
        assert again.trusted
    cli("export", tmp_path / "run.sigmf-meta", "--out", tmp_path / "run.csv")
    for again in (*rishil.locate_file(tmp_path / "run.sigmf-meta"), *rishil.locate_file(tmp_path / "run.csv", scene)):
        assert mahalanobis2(fix, again.position_m) < 0.05
    if not unknowns:
        cli("report", tmp_path / "run.sigmf-meta", "--out", tmp_path / "run.html")
        assert "a phase, delay and gain in each slot" in (tmp_path / "run.html").read_text(encoding="utf-8")


def test_a_track_follows_from_pause_to_pause_and_says_so():
    later = np.array([0.4, 1.5, 0])
    scene = LAB.replace(simulation={"slot_s": 0.005, "path_m": [[0.2, *USER], [0.4, *later]]})
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        first, moving, second = islice(rishil.track(scene, board, receiver, slots=40), 3)
    assert [fix.trusted for fix in (first, moving, second)] == [True, False, True]
    assert max(mahalanobis2(first, USER), mahalanobis2(second, later)) < 14
    assert all("track_needs_pauses" in codes_of(fix.warnings) for fix in (first, moving))


def test_a_run_leaves_the_focus_in_phase_with_the_static_path():
    def true_level_db(scene):
        with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
            rishil.run(scene, board, receiver, at=USER, radius=0.1, slots=24, focus=True)
            return 10 * np.log10(np.mean(np.abs(receiver.world.signal()) ** 2))

    assert true_level_db(LAB) > true_level_db(SHARED_CLOCK) - 0.3


def test_tuning_gains_as_much_as_with_a_shared_clock():
    def true_level_db(scene):
        with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
            tuned = rishil.tune(scene, board, receiver, slots=128)
            assert not tuned.warnings
            return 10 * np.log10(np.mean(np.abs(receiver.world.signal()) ** 2))

    assert true_level_db(LAB) > true_level_db(SHARED_CLOCK) - 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [{}, {"band": None, "unknowns": {"free_running": False, "power_only": True}, "simulation": {"slot_gain_db": 0.0}}],
    ids=["free-running", "power"],
)
def test_calibration_finds_the_wiring_and_the_turn(changes):
    faults = {"surface": {"wiring": {"serpentine": True}}, "turn_deg": (0, 0, 2), "value_bits": None}
    scene = LAB.replace(**changes).replace(simulation=faults | {"receiver_antenna": "horn" if changes else "omni"})
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        found = rishil.calibrate(scene, board, receiver, at=PLACES, slots=1200)
    assert found.trusted
    assert found.scene.surface.wiring.serpentine
    assert found.delay_s is None
    fix = run(found.scene)
    assert fix.trusted
    assert mahalanobis2(fix, USER) < 14
    assert np.linalg.norm(np.cross(fix.position_m, USER)) < np.radians(0.5) * (USER @ USER)


@pytest.mark.slow
@pytest.mark.parametrize("unknowns", [{}, {"free_running": False, "power_only": True}])
def test_a_surface_that_is_not_heard_is_never_calibrated(unknowns):
    scene = LAB.replace(band=band(20e6, 16), unknowns=unknowns, simulation={"blockage_s": [[-1, 99]]})
    with (
        rishil.open_board("sim", scene) as board,
        rishil.open_receiver("sim", scene) as receiver,
        pytest.raises(rishil.InputError, match="no wiring and no pose"),
    ):
        rishil.calibrate(scene, board, receiver, at=PLACES[0], slots=400)


def intel_packets():
    csiread = pytest.importorskip("csiread")
    capture = csiread.Intel(str(shared("measured/csi/intel5300.dat")), nrxnum=3, ntxnum=2, if_report=False)
    capture.read()
    return capture.get_scaled_csi()[:, :, 0, 0]


class Card:
    free_running = True

    def __init__(self, measure):
        self.measure = measure


@pytest.mark.slow
@pytest.mark.parametrize(("width_hz", "most_m", "intel"), [(20e6, 0.3, False), (80e6, 0.1, True)])
def test_the_lab_is_located_honestly(width_hz, most_m, intel):
    if intel:  # the capture's own phases, delays and gains, by a line through each packet's phase
        ratios = intel_packets() / intel_packets()[0]
        slopes, phases = np.polyfit(INTEL_CARRIERS * 312.5e3, np.unwrap(np.angle(ratios)).T, 1)
        turns = phases[:, None] + slopes[:, None] * np.linspace(-width_hz / 2, width_hz / 2, 52)
        faults = iter(np.abs(ratios).mean(1, keepdims=True) * np.exp(1j * turns))
    users, fixes = np.random.default_rng(0).uniform((-1, 0.8, -0.5), (1, 2.2, 0.5), (10, 3)), []
    for seed, user in enumerate(users):
        truth = {"user_m": user.tolist(), "seed": seed, "fault_seed": seed} | (dict.fromkeys(RADIO) if intel else {})
        scene = LAB.replace(band=band(width_hz), simulation=truth)
        fixes.append(run(scene, receiver=lambda own: Card(lambda: own.measure() * (next(faults) if intel else 1))))
    inside = [mahalanobis2(fix, user) < 7.8 for fix, user in zip(fixes, users, strict=True) if fix.trusted]
    assert np.median(np.linalg.norm([fix.position_m for fix in fixes] - users, axis=1)) < most_m
    assert len(inside) >= 9
    assert sum(inside) >= len(inside) - 2


@pytest.mark.slow
def test_real_packets_with_unrelated_profiles_are_never_trusted():
    holes = np.setdiff1d(np.arange(57), INTEL_CARRIERS + 28).tolist()
    scene, packets = LAB.replace(band=band(56 * 312.5e3, 57, holes=holes)), intel_packets()
    for seed, some in enumerate((packets[500::25][:96], packets[2000:2040])):
        states = np.random.default_rng(seed).integers(0, 2, (len(some), 16, 16))
        assert not rishil.locate(scene, states, some).trusted
    assert not run(scene.replace(tolerances=None), 48, lambda _: Card(iter(packets[1000:]).__next__)).trusted


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_one_right_position_calibrates_two_sdrs(seed):
    scene = scene_from_toml(template("sdr"), "sdr").replace(simulation={"seed": seed, "fault_seed": seed})
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        found = rishil.calibrate(scene, board, receiver, at=(-0.4, 1.2, 0.3), seed=seed)
    assert found.trusted
    assert not {"position_corrected", "rough_positions"} & set(found.as_dict()["warning_codes"])
