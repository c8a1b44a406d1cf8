"""Elements as positions with gains: modules, holes, the element pattern, calibrated gains and coupling."""

import numpy as np
import pytest

import rishil
from rishil.model.calibrated import MeasuredElements
from rishil.model.measurement import model_of
from scenes import paper_scene

NEAR = np.array([0.3, 0.4, -0.1])


def panel_with(**keys):
    return model_of(paper_scene(surface={"rows": 4, "columns": 6, "pitch_m": [0.02, 0.01], **keys})).panels[0]


def test_a_gap_lies_between_modules_and_the_surface_stays_centred():
    panel = panel_with(modules=[2, 2], module_gap_m=[0.1, 0.05])
    np.testing.assert_allclose(panel.offsets_m[0, :6], [-0.1, -0.08, -0.06, 0.06, 0.08, 0.1])
    np.testing.assert_allclose(panel.offsets_m[1, ::6], [0.04, 0.03, -0.03, -0.04])


def test_missing_elements_reflect_nothing():
    silent = panel_with(outline="round", missing=[[1, 2]]).steering(NEAR[None])[0] == 0
    assert np.argwhere(silent.reshape(4, 6)).tolist() == [[0, 0], [0, 5], [1, 2], [3, 0], [3, 5]]


def test_the_element_pattern_is_the_cosine_law_over_each_distance():
    panel = panel_with(element_pattern=0.5)
    spots = panel.offsets_m.T @ panel.axes[:2]
    expected = 1 / (4 * panel.wavenumber**2)
    for end in (NEAR, panel.source_m):
        distances = np.linalg.norm(end - spots, axis=1)
        expected = expected * (end[1] / distances) ** 0.5 / distances
    np.testing.assert_allclose(np.abs(panel.gain(NEAR) * panel.steering(NEAR[None])[0]), expected)


def test_the_slopes_with_a_pattern_and_gains_equal_finite_differences():
    gains = np.exp(0.2 * np.random.default_rng(0).standard_normal(48).view(complex))
    panel = panel_with(element_pattern=1.5, measured=MeasuredElements.of(gains))
    (basis,), (directions,) = panel.basis(NEAR[None])
    differences = (panel.steering(NEAR + 1e-7 * directions) - panel.steering(NEAR - 1e-7 * directions)) / 2e-7
    np.testing.assert_allclose(basis[1:], differences, atol=1e-5)


def test_coupling_equals_a_sum_over_neighbours_in_the_same_module():
    panel = panel_with(modules=[1, 2], module_gap_m=[0.1, 0], measured=MeasuredElements.of(np.ones(24), 0.03 - 0.04j))
    profiles = np.random.default_rng(1).integers(4, size=(3, 24))
    spots = panel.offsets_m.T @ panel.axes[:2]
    incident = np.exp(-1j * panel.wavenumber * np.linalg.norm(panel.source_m - spots, axis=1))
    neighbours = np.isclose(np.abs((spots[:, None] - spots) / [0.02, 1, 0.01]).sum(2), 1)
    reflected = 1j**profiles * incident
    expected = reflected + (0.03 - 0.04j) * 1j**profiles * (reflected @ neighbours)
    np.testing.assert_allclose(panel.responses(profiles) * incident, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"surface": {"modules": [1, 3]}}, "does not divide"),
        ({"surface": {"module_gap_m": [0.1, 0]}}, "needs `modules`"),
        ({"surface": {"missing": [[32, 0]]}}, "no row and column"),
        ({"surface": {"transmissive": True}}, "not behind"),
        ({"surface": {"measured": {"gains": "?"}}}, "damaged"),
        ({"surface": {"measured": MeasuredElements.of(np.ones(5))}}, "holds 5 elements"),
        ({"band": {"start_hz": 28.2e9, "stop_hz": 27.8e9, "points": 41}}, "above `start_hz`"),
        ({"band": {"start_hz": 27.8e3, "stop_hz": 28.2e3, "points": 41}}, "in hertz"),
    ],
)
def test_a_contradictory_key_is_refused(changes, cause):
    with pytest.raises(rishil.InputError, match=cause):
        paper_scene(**changes)
