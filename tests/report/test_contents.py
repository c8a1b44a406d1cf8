"""What a report says about its measurement, and the numbers in its pictures of bands and jobs."""

import re
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

import rishil
from jobs.job_kit import NO_WALLS, Bench, command, lab
from rishil.api.report import report_html
from rishil.files.templates import template
from rishil.model.measurement import model_of
from rishil.model.profiles import as_slots
from rishil.report.banner import banner_class, headline
from rishil.report.beam import beam_figure
from rishil.report.evidence import evidence, measured_and_fitted
from rishil.report.jobs import job_pictures
from rishil.report.overview import history_figure, scene_figure
from rishil.report.ranges import two_ranges
from rishil.report.stacking import stacked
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


def analyzer_run(tmp_path, delay_s):
    """The preset's true delay is 20 ns."""
    (tmp_path / "s.toml").write_text(template("analyzer"))
    scene = rishil.load_scene(tmp_path / "s.toml").replace(band={"delay_s": delay_s})
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        fix = rishil.run(scene, board, receiver, out=tmp_path / "r")
    (frame,) = rishil.load_recording(tmp_path / "r").frames()
    return scene, frame.slots, fix


def test_the_cuts_of_a_sweep_with_an_unknown_delay_are_peaks(tmp_path):
    scene, slots, fix = analyzer_run(tmp_path, None)
    variances, directions = np.linalg.eigh(fix.covariance_m2)
    for off_m in (
        0,
        2 * variances[0] ** 0.5,
    ):  # a fix that allows for the bench's errors, or a track's, lies beside the samples' peak
        pictures = evidence(scene, slots, replace(fix, position_m=fix.position_m + off_m * directions[:, 0]))
        assert "delay unknown" in pictures[0].caption
        for axes in {title: figure for title, _, figure in pictures}["Cuts of the likelihood"].axes[:3]:
            heights = axes.lines[0].get_ydata()
            top = heights.argmax()
            assert (
                10 <= top <= 70 and np.diff(heights[top - 10 : top + 1]).min() > 0 > np.diff(heights[top:][:11]).max()
            )
            assert np.abs(np.diff(heights)).max() < 0.4 * np.ptp(heights)


@pytest.mark.parametrize(("delay_ns", "said"), [(20, "They agree"), (17, "They disagree"), (21.5, "They disagree")])
def test_a_wrong_delay_shows_as_two_ranges(tmp_path, delay_ns, said):
    scene, slots, fix = analyzer_run(tmp_path, delay_ns * 1e-9)
    ranges, true_m = two_ranges(model_of(scene), slots, fix), np.linalg.norm([-0.4, 1.2, 0.3])
    assert ranges.by_delay[0] == pytest.approx(true_m + (20 - delay_ns) * LIGHT_M_NS, abs=0.005)
    assert ranges.by_curvature[0] == pytest.approx(true_m, abs=0.05)
    captions = {title: caption for title, caption, _ in evidence(scene, slots, fix)}
    assert said in captions["Range by delay and by curvature"]
    assert "one frequency" not in captions["The fix and its 95 % ellipse"]
    assert "Range by delay and by curvature" not in [title for title, *_ in evidence(scene, slots[:1], fix)]


def test_the_banner_leads_with_its_verdict_and_names_its_numbers():
    scene, ray = paper_scene(), np.array([-0.6, 0.8, 0])
    sharp = rishil.Fix(30 * ray, 1e-4 / 3 * np.eye(3), True, [])
    vague = replace(sharp, covariance_m2=4.5**2 * np.outer(ray, ray) + np.diag([0, 0, 0.25]))
    untrusted = replace(sharp, trusted=False)
    assert [banner_class(scene, [sharp, fix], False) for fix in (sharp, vague, untrusted)] == ["good", "loose", "bad"]
    assert "(x, y, z) = (-18.0000, 24.0000, 0.0000) m, with an uncertainty of 10 mm RMS" in headline(scene, [sharp])
    assert headline(scene, [vague]) == (
        "Only the direction is known: azimuth 36.9° and elevation 0.0° from the surface, to 0.95° RMS. "
        "The range is 30 m ± 4.5 m"
    )
    assert "In 1, only the direction is known" in headline(scene, [sharp, vague])
    assert all(headline(scene, fixes).startswith("UNTRUSTED") for fixes in ([untrusted], [sharp, untrusted]))


def test_two_receivers_are_told_apart(text_of, capsys):
    rishil.save_scene(scene := lab(**NO_WALLS), "s.toml")
    command(capsys, "run s.toml --user -0.4,1.2,0.3 --user 0.6,1.8,0.1 --out r")
    page = text_of("r")
    assert "2 fixes of 2 receivers" in page and "Fix 2, of receiver 2, in detail" in page
    fixes = [
        rishil.Fix(np.array([x, 1, 0]), 1e-4 * np.eye(3), True, [], snr_db=9, time_s=time_s, receiver=receiver)
        for time_s in (0, 2)
        for receiver, x in enumerate((-1, 1))
    ]
    drawn = {line.get_label(): line.get_xydata().tolist() for line in history_figure(scene, fixes).axes[0].lines}
    assert drawn == {"receiver 1": [[0, -1], [2, -1]], "receiver 2": [[0, 1], [2, 1]]}
    first, second, *_ = scene_figure(scene, fixes).axes[0].lines
    assert first.get_color() != second.get_color() and first.get_marker() != second.get_marker()


def test_a_report_is_not_written_under_the_name_of_another_format(text_of, capsys):
    assert "a report is HTML" in command(capsys, "report r --out x.PDF", status=2).err
    assert not Path("x.PDF").exists()


@pytest.mark.slow
def test_stacked_panels_neither_overlap_nor_leave_the_picture(tmp_path):
    for title, _, figure in evidence(*analyzer_run(tmp_path, 20e-9)):
        figure.draw_without_rendering()
        stacked(figure).draw_without_rendering()
        drawn, (width_in, height_in) = figure.get_tightbbox(), figure.get_size_inches()
        assert min(drawn.x0, drawn.y0, width_in - drawn.x1, height_in - drawn.y1) > -0.02, title
        boxes = [axes.bbox for axes in figure.axes]
        assert title == "Delay profile" or all(box.count_overlaps(boxes) == 1 for box in boxes), title


@pytest.mark.parametrize("count", [6, 7])
def test_a_turntable_report_says_if_it_leaves_profiles_out(tmp_path, count):
    scene, fan = paper_scene(surface={"rows": 4, "columns": 4}), [(azimuth, 0) for azimuth in range(count)]
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        recording = rishil.record(scene, board, receiver, None, tmp_path / "r", fan=fan, angles_deg=[0, 10])
    _, caption, figure = job_pictures(scene, recording.job, list(recording.frames()), [])[0]
    assert len(figure.axes) == 6 and (f"Only 6 of the {count} profiles" in caption) == (count > 6)
