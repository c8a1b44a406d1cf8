import base64
import io
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread
from matplotlib.path import Path

import rishil
from rishil.estimator.locate import estimate
from rishil.model.errors import InputError
from rishil.model.measurement import model_of
from rishil.model.prior import Prior
from rishil.model.profiles import Slots
from rishil.optimizer.plan import Plan
from rishil.report.design import plan_figure, plot_plan
from rishil.report.evidence import evidence, measured_and_fitted
from rishil.report.narrowing import narrowing_figure, plot_narrowing
from rishil.report.overview import history_figure, scene_figure
from rishil.report.views import ellipse
from scenes import USER, noise, paper_scene, signal

SIDE = {"rows": 12, "columns": 16, "bits": 2, "position_m": [-4.5, 3, 0], "normal": [1, 0, 0]}
CEILING = {"position_m": [0, 0, 3], "normal": [0, 0, -1], "up": [0, 1, 0]}
SCENES = {
    "flat and continuous": paper_scene("continuous", region={"min_m": [-4, 1, 1], "max_m": [4, 16, 1]}),
    "a line": paper_scene(1, region={"min_m": [1, 1, 1], "max_m": [1, 5, 1]}),
    "on the ceiling": paper_scene(3).replace(surface=CEILING),
    "two surfaces": paper_scene().replace(surface=[{"rows": 16, "columns": 16, "bits": 1}, SIDE]),
    "one row": paper_scene(1, surface={"rows": 1}),
}


def cold_start(scene):
    plans = [rishil.design(scene, slots=12, method="random"), rishil.design(scene, USER, 0.1, 28, "directional")]
    samples = np.concatenate([signal(scene, plan.weights, USER) for plan in plans])
    return Slots(np.concatenate([plan.profiles for plan in plans]), samples + noise(np.random.default_rng(0), 40))


def test_the_narrowing_goes_from_the_room_to_a_window_around_the_user():
    scene = paper_scene()
    slots = cold_start(scene)
    first, *_, last, progress = narrowing_figure(scene, slots, USER).axes
    assert np.ptp(first.get_ylim()) > 15
    assert np.ptp(last.get_ylim()) < np.ptp(first.get_ylim()) / 30
    glow = last.images[0]
    row, column = np.unravel_index(glow.get_array().argmax(), glow.get_array().shape)
    left, right, bottom, top = glow.get_extent()
    share = np.array([column, row]) / glow.get_array().shape[::-1]
    brightest = [left, bottom] + share * [right - left, top - bottom]
    assert brightest == pytest.approx(estimate(model_of(scene), slots, Prior()).position_m[:2], abs=(right - left) / 50)
    assert left < USER[0] < right and bottom < USER[1] < top
    assert progress.lines[0].get_xdata()[-1] == 40


def test_the_beam_and_the_bound_are_drawn_where_they_are():
    plan = rishil.design(paper_scene(surface={"rows": 12, "columns": 20}), USER, 0.02, 8, "directional")
    axes = plan_figure(plan).axes
    beam = next(a for a in axes if a.get_xlabel() == "sin(angle right)").images[0]
    row, column = np.unravel_index(beam.get_array().argmax(), beam.get_array().shape)
    left, right, bottom, top = beam.get_extent()
    found = [left, bottom] + (np.array([column, row]) + 0.5) / len(beam.get_array()) * [right - left, top - bottom]
    assert found == pytest.approx(np.array([-1, 1]) / np.sqrt(6), abs=0.03)  # seen from the front, +x is to the left
    bounds = next(a for a in axes if a.get_title() == "PEB at z = 1 m")
    (x, _), (_, y) = bounds.get_xlim(), bounds.get_ylim()
    assert bounds.collections[0].get_array()[-1, 0] == pytest.approx(plan.peb_at([x, y, 1])[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENES)
def test_every_kind_of_scene_can_be_drawn(tmp_path, name):
    scene = SCENES[name]
    slots = cold_start(scene)
    plot_narrowing(scene, slots, tmp_path / "narrowing.png")
    plot_plan(
        Plan(scene, slots.profiles[10:14], Prior() if name == "a line" else Prior(USER[None]), "x", 0),
        tmp_path / "plan.png",
    )
    assert all(imread(path)[..., :3].std() > 0.1 for path in tmp_path.iterdir())
    assert len(evidence(scene, slots, estimate(model_of(scene), slots, Prior()))) == 4


def test_fixes_that_hold_only_a_direction_are_drawn_as_such():
    scene, ray = SCENES["flat and continuous"], np.array([-0.6, 0.8, 0])
    vague = rishil.Fix(np.array([-3, 4, 1]), 4 * np.outer(ray, ray) + 1e-4 * np.diag([1, 1, 0]), True, [], snr_db=9)
    sharp = replace(vague, covariance_m2=1e-4 * np.diag([1, 1, 0]))
    ((ends,),) = (lines.get_segments() for lines in scene_figure(scene, [vague, sharp]).axes[0].collections)
    assert np.sort(ends, axis=0) == pytest.approx(np.array([[-4.2, 2.4], [-1.8, 5.6]]), abs=1e-3)
    rows = {axes.get_ylabel(): axes for axes in history_figure(scene, [vague, sharp]).axes}
    assert list(rows) == ["x (m)", "y (m)", "azimuth (°)", "uncertainty", "SNR (dB)"]
    assert rows["azimuth (°)"].lines[0].get_ydata() == pytest.approx([36.87] * 2, abs=0.01)
    assert len(history_figure(scene, [sharp, sharp]).axes) == 4


def test_rivals_are_shown_from_the_surface_that_is_heard():
    scene = paper_scene().replace(surface=[SIDE, {"rows": 32, "columns": 32, "bits": 2}])
    *_, (_, _, cuts), _ = evidence(scene, cold_start(scene), rishil.Fix(USER, 1e-4 * np.eye(3), True, []))
    assert "all directions from surface 2" in [axes.get_title() for axes in cuts.axes]


def test_a_picture_is_not_written_over_unasked(tmp_path):
    scene = paper_scene(surface={"rows": 4, "columns": 4})
    slots = cold_start(scene)[:3]
    (tmp_path / "a.svg").write_text("mine")
    with pytest.raises(InputError, match="exists"):
        plot_narrowing(scene, slots, tmp_path / "a.svg")
    with pytest.raises(InputError, match="must end in"):
        plot_narrowing(scene, slots, tmp_path / "a.toml")
    plot_narrowing(scene, slots, tmp_path / "a.svg", overwrite=True)
    assert "<svg" in (tmp_path / "a.svg").read_text(encoding="utf-8")


def test_drawing_needs_no_pyplot():
    code = "import sys, rishil.report.page, rishil.report.narrowing; sys.exit('matplotlib.pyplot' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0


def test_the_ellipse_holds_its_share():
    covariance = np.array([[4, 0, 1.5], [0, 9, 0], [1.5, 0, 1]])
    points = np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 20_000)[:, [0, 2]]
    assert Path(ellipse(covariance, [0, 2]).T).contains_points(points).mean() == pytest.approx(0.95, abs=0.006)


@pytest.mark.parametrize("power_only", [False, True])
def test_fitted_samples_are_the_noiseless_ones(power_only):
    scene = paper_scene(unknowns={"static_path": True, "max_frequency_offset_hz": 4})
    plan, times = rishil.design(scene, USER, 0.1, 60, "directional"), np.arange(60) * 0.02
    clean = (signal(scene, plan.weights, USER) + 100j) * np.exp(2j * np.pi * 2.3 * times)
    noisy = clean + 4 * noise(np.random.default_rng(0), 60)
    clean, noisy = (np.abs(clean), np.abs(noisy)) if power_only else (clean, noisy)
    fix = rishil.Fix(USER, np.eye(3), True, [])
    measured, fitted = measured_and_fitted(scene, Slots(plan.profiles, noisy + 0j, times, power_only), fix)
    truth = clean / np.linalg.norm(noisy)
    assert np.linalg.norm(fitted - truth) < 0.5 * np.linalg.norm(measured - truth)


def test_a_plan_shows_its_profiles_in_a_notebook():
    plan = rishil.design(paper_scene(1, surface={"rows": 6, "columns": 10}), USER, slots=8, method="random")
    pictures = re.findall(r'base64,([^"]+)"', plan._repr_html_())
    assert len(pictures) == 6
    assert np.array_equal(imread(io.BytesIO(base64.b64decode(pictures[2])))[..., 0] < 0.5, plan.states[2])
    for scene in SCENES.values():
        assert "whole region" in rishil.design(scene, slots=8, method="random")._repr_html_()


def test_a_fix_shows_its_label_as_text_in_a_notebook():
    shown = rishil.Fix(USER, 4e-6 * np.eye(3), False, ["a <i>doubt"], label="<b>&")._repr_html_()
    assert all(text in shown for text in ("&lt;b&gt;&amp;", "a &lt;i&gt;doubt", "UNTRUSTED", "3.5 mm", "2.0000"))
