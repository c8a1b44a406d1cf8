"""The waveform's file, and the channel as estimated from it. The radio here sums the file's lines at each sample."""

import numpy as np
import pytest
import sigmf

import rishil
from processes import command_here, records
from receivers.receiver_kit import preset, shape_error
from rishil.files.scene_writer import save_scene
from rishil.files.waveform import save_waveform
from rishil.model.waveform import waveform_of
from rishil_drivers.receivers.sdr.lines import Lines
from scenes import noise

BANDS = {
    "20 MHz": {"start_hz": 5521.875e6, "stop_hz": 5538.125e6},
    "80 MHz with holes": {"start_hz": 5491.875e6, "stop_hz": 5568.125e6, "points": 245, "holes": [19, 121, 122, 123]},
    "steps below the offset": {"start_hz": 5529e6, "stop_hz": 5530.95e6, "points": 40},
}


def sent_lines(scene, folder, rate_hz=None):
    """The frequencies and the amplitudes that the file holds, as the sigmf package reads it."""
    stored = sigmf.fromfile(str(save_waveform(waveform_of(scene, rate_hz), folder / "sent", overwrite=True)))
    stored.validate()
    spectrum = np.fft.fft(samples := stored.read_samples())
    offsets_hz = np.fft.fftfreq(len(samples), 1 / stored.get_global_field("core:sample_rate"))
    order = sorted(np.flatnonzero(abs(spectrum) > 1e-4 * abs(spectrum).max()), key=offsets_hz.__getitem__)
    return (
        stored.get_captures()[0]["core:frequency"] + offsets_hz[order],
        spectrum[order] / abs(spectrum).max(),
        samples,
    )


def room(frequencies_hz):
    return np.exp(-2j * np.pi * np.outer(frequencies_hz, [7e-9, 31e-9, 90e-9])) @ [1, 0.5j, 0.2]


def heard(frequencies_hz, amplitudes, receiver, ppm, count, rng):
    """With noise of variance 1 in each sample, a leak at DC, and any timing."""
    fast = 1 + ppm * 1e-6
    times_s = rng.uniform(0, 1e-3) + np.arange(count) / (receiver.sample_rate_hz * fast)
    samples = 2 + noise(rng, count)
    for frequency_hz, amplitude in zip(frequencies_hz, amplitudes, strict=True):
        samples += amplitude * np.exp(2j * np.pi * (frequency_hz - receiver.tuning_hz * fast) * times_s)
    return samples.astype("c8")


@pytest.mark.parametrize("band", BANDS.values(), ids=BANDS)
def test_the_file_has_equal_lines_at_the_bands_points_and_a_low_crest_factor(band, tmp_path):
    scene = preset("sdr", band=band)
    frequencies_hz, lines, samples = sent_lines(scene, tmp_path)
    assert frequencies_hz == pytest.approx(scene.band.frequencies_hz[scene.band.used], abs=1)
    assert abs(lines) == pytest.approx(1, abs=1e-4)
    assert abs(samples).max() < 1
    assert abs(samples).max() ** 2 / np.mean(abs(samples) ** 2) < 2  # random phases give about 6


def test_the_phases_are_those_that_stored_files_have():
    assert np.angle(waveform_of(preset("sdr")).lines[[0, 20, 52]]) == pytest.approx(
        [-0.659272, -1.339053, -2.889101], abs=1e-5
    )


@pytest.mark.parametrize(
    ("band", "ppm", "rate_hz"),
    [
        ("20 MHz", 0, None),
        ("20 MHz", -20, None),
        ("20 MHz", 40, 1e8 / 5.5),
        ("80 MHz with holes", 20, None),
        ("steps below the offset", 20, None),
    ],
)
def test_the_channel_is_found_near_the_noise_limit_at_any_timing_and_offset(band, ppm, rate_hz, tmp_path):
    scene, count = preset("sdr", band=BANDS[band]), 40_000
    frequencies_hz, lines, _ = sent_lines(scene, tmp_path)
    receiver, channel = waveform_of(scene, rate_hz), 0.3 * room(scene.band.frequencies_hz)
    estimator, rng = Lines(receiver), np.random.default_rng(0)
    sweep = estimator.channel(heard(frequencies_hz, lines * channel[scene.band.used], receiver, ppm, count, rng))
    assert np.flatnonzero(sweep).tolist() == scene.band.used
    assert shape_error(sweep, channel) < 1.6 / np.sqrt(count)
    assert estimator.offset_hz == pytest.approx(-ppm * 5530, abs=receiver.sample_rate_hz / 4096 / 20)


def test_an_unreported_gap_a_spur_and_a_fade_at_the_edge_do_no_harm(tmp_path):
    scene, rng = preset("sdr", band=BANDS["20 MHz"]), np.random.default_rng(1)
    (frequencies_hz, lines, _), receiver = sent_lines(scene, tmp_path), waveform_of(scene)
    estimator, channel = Lines(receiver), room(frequencies_hz)
    spur = 20 * np.exp(2j * np.pi * 0.4537 * np.arange(60_000))
    for faded in (1, 0):
        channel[0] *= faded
        samples = np.delete(
            heard(frequencies_hz, lines * channel, receiver, 11, 60_000, rng) + spur, range(30_000, 30_777)
        )
        assert shape_error(estimator.channel(samples), channel) < 2 / np.sqrt(60_000)


def test_lines_that_barely_show_in_one_segment_are_averaged_out_of_the_noise(tmp_path):
    scene, count = preset("sdr", band=BANDS["20 MHz"]), 200_000
    (frequencies_hz, lines, _), receiver = sent_lines(scene, tmp_path), waveform_of(scene)
    channel = 0.023 * room(frequencies_hz) / np.median(abs(room(frequencies_hz)))  # 1.6 dB over a segment's noise
    samples = heard(frequencies_hz, lines * channel, receiver, 17, count, np.random.default_rng(3))
    assert shape_error(Lines(receiver).channel(samples), channel) < 1.6 / np.sqrt(count)


def test_noise_or_a_plain_tone_is_not_taken_for_the_waveform():
    estimator, rng = Lines(waveform_of(preset("sdr"))), np.random.default_rng(2)
    for level in (0, 100):
        assert estimator.channel(noise(rng, 20_000) + level * np.exp(0.3j * np.arange(20_000))) is None


def test_the_command_writes_a_tone_at_the_carrier_and_overwrites_nothing(tmp_path, capsys):
    scene = preset("opensourceris")
    assert sent_lines(scene, tmp_path)[0] == pytest.approx([scene.carrier_hz], abs=1)
    save_scene(scene, tmp_path / "scene.toml")
    command = "waveform", tmp_path / "scene.toml", "--out", tmp_path / "tone"
    (made,) = records(command_here(capsys, *command, "--json"))
    assert made["crest_db"] == pytest.approx(0, abs=1e-6)
    assert "exists" in command_here(capsys, *command, status=2).err
    with pytest.raises(rishil.InputError, match="needs at least"):
        waveform_of(preset("sdr"), 10e6)
