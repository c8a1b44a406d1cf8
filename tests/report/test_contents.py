"""What a report says about its measurement, and the numbers in its pictures of bands and jobs."""

import re
from datetime import UTC, datetime

import numpy as np
import pytest

import rishil
from jobs.job_kit import NO_WALLS, Bench, command, lab
from rishil.api.report import report_html
from rishil.model.profiles import as_slots
from rishil.report.beam import beam_figure
from rishil.report.evidence import evidence, measured_and_fitted
from rishil.report.jobs import job_pictures
from scenes import USER, noise, paper_scene, signal

LIGHT_M_NS = 0.299792458


@pytest.fixture
def text_of(tmp_path, monkeypatch):
    """A report with no pictures of its fixes, which take most of its time."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rishil.report.page.evidence", lambda *_: [])
    monkeypatch.setattr("rishil.report.page.rendered", lambda _: b"")
    return lambda name, *scene: report_html(tmp_path / name, *scene)


def banners(page):
    return re.findall(r'<p class="lead ?(\w*)"', page)


@pytest.mark.parametrize(
    ("calibration", "banner", "said"),
    [(None, "unchecked", "none"), ({"trusted": True}, "good", "trusted"), ({"trusted": False}, "bad", "UNTRUSTED")],
)
def test_the_report_says_what_was_measured_and_what_was_checked(text_of, capsys, calibration, banner, said):
    scene = lab(**NO_WALLS).replace(calibration=calibration)
    began, bench = datetime.now(UTC), Bench(scene)
    rishil.run(scene, bench, bench, out="r")
    rishil.save_scene(scene, "s.toml")
    command(capsys, "export r --out r.csv")
    for page in (text_of("r.csv", scene), recorded := text_of("r")):
        assert banners(page) == [banner]
        assert page.count("geometry unchecked") == (banner != "good")
    for line in ("locate r", "locate s.toml r.csv"):
        assert command(capsys, line).out.count("geometry unchecked") == (banner != "good")

    facts = dict(re.findall(r"<th[^>]*>([^<]*)</th><td[^>]*>([^<]*)</td>", recorded))
    (frame,) = rishil.load_recording("r").frames()
    assert abs(datetime.fromisoformat(facts["Date"].replace(" UTC", "Z")) - began).total_seconds() < 60
    assert "Bench" in facts["Board"] and "Bench" in facts["Receiver"] and facts["Source"].startswith("devices")
    assert (facts["Pitch"], facts["Calibration"]) == ("20 x 13 mm", said)
    assert facts["Wiring"] == "row by row from the top left"
    assert f"median {np.median(20 * np.log10(abs(frame.slots.samples))):.1f} dB" in facts["Signal level"]


def test_a_simulated_run_is_called_so(text_of, capsys):
    rishil.save_scene(lab(**NO_WALLS), "s.toml")
    command(capsys, "run s.toml --out r")
    page = text_of("r")
    assert banners(page) == ["good"] and "SIMULATED" in page and "geometry unchecked" not in page


@pytest.mark.parametrize("delay_known", [True, False])
def test_the_delay_profile_marks_the_direct_path_before_a_stronger_echo(delay_known):
    cable_ns, echo_ns = 20.0, 25.0
    band = {"start_hz": 27.8e9, "stop_hz": 28.2e9, "points": 41, "delay_s": cable_ns * 1e-9 if delay_known else None}
    scene = paper_scene(surface={"rows": 12, "columns": 12}, tx_power_dbm=50)
    plan, frequencies = rishil.design(scene, slots=24, method="random"), np.linspace(27.8e9, 28.2e9, 41)
    direct = np.transpose([signal(scene.replace(carrier_hz=f), plan.weights, USER) for f in frequencies])
    delayed = np.exp(-2e-9j * np.pi * frequencies * np.array([[cable_ns], [cable_ns + echo_ns]]))
    sweeps = direct * (delayed[0] + 1.5 * delayed[1]) + noise(np.random.default_rng(0), direct.shape)
    scene, fix = scene.replace(band=band), rishil.Fix(USER, 1e-4 * np.eye(3), True, [])
    slots = as_slots(scene, plan.states, sweeps)

    figures = {title: figure for title, _, figure in evidence(scene, slots, fix)}
    _, matched, mark = figures["Delay profile"].axes[0].lines
    expected_ns = (np.linalg.norm(USER) + np.linalg.norm(scene.base_station_m)) / LIGHT_M_NS + cable_ns
    assert mark.get_xdata()[0] == pytest.approx(expected_ns, abs=0.2)
    delays_ns, levels_db = matched.get_data()
    assert delays_ns[levels_db.argmax()] == pytest.approx(expected_ns + echo_ns, abs=0.3)
    assert np.interp(expected_ns, delays_ns, levels_db) == pytest.approx(-20 * np.log10(1.5), abs=0.3)
    measured, fitted = measured_and_fitted(scene, slots, fix)
    assert np.linalg.norm(measured - fitted) < 0.1 * np.linalg.norm(measured)


@pytest.mark.parametrize(
    "job", [{"fan": [(az, 15) for az in range(-20, 61, 5)]}, {"fan": [(20, 0)], "angles_deg": range(0, 41, 2)}]
)
def test_a_radiation_pattern_in_free_space_is_as_predicted(tmp_path, job):
    scene = paper_scene(surface={"rows": 12, "columns": 12}, tx_power_dbm=70)
    at = {} if "angles_deg" in job else {"at": [-0.7, 2, 0.55]}
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        recording = rishil.record(scene, board, receiver, None, tmp_path / "r", **job, **at)
    title, _, figure = job_pictures(scene, recording.job, list(recording.frames()), [])[0]
    (angles_deg, measured_db), predicted = (line.get_data() for line in figure.axes[0].lines)
    assert title == "Radiation pattern" and angles_deg[measured_db.argmax()] == 20
    strong = measured_db > measured_db.max() - 20
    np.testing.assert_allclose(np.interp(angles_deg, *predicted)[strong], measured_db[strong], atol=0.5)


def test_the_picture_of_a_beam_peaks_where_it_was_steered():
    scene = paper_scene(surface={"rows": 12, "columns": 20})
    figure = beam_figure(scene, rishil.steer(scene, 25, -10).ravel())
    cut = next(axes for axes in figure.axes if axes.get_title().startswith("cut"))
    angles_deg, levels_db = cut.lines[0].get_data()
    assert cut.get_title() == "cut at an elevation of -10°"
    assert angles_deg[levels_db.argmax()] == pytest.approx(25, abs=0.6)
    assert levels_db.max() == pytest.approx(-0.9, abs=0.3)  # the loss of rounding to two bits
