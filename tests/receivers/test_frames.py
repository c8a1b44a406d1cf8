import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from receivers.receiver_kit import steady
from rishil import DeviceError
from rishil_drivers.receivers.gnuradio.frames import MAGIC, decode_frame
from rishil_drivers.receivers.sdr import tone
from rishil_drivers.receivers.sdr.arrivals import Arrivals
from rishil_drivers.receivers.sdr.source import Frame, Tag
from rishil_drivers.receivers.sdr.timeline import DROP, OVERFLOW, RESTART, Timeline
from rishil_sim.emulators.stream import radio_tags
from scenes import noise, rms


def test_a_tagged_frame_gives_its_index_tags_and_samples():
    radio = steady()
    radio.sent, radio.stamp = 1000, False
    frame = decode_frame(radio.frame(np.array([1 - 1j]), radio_tags(2.5, 1e6, 5e9)))
    assert frame.first == 1000
    assert frame.tags == [
        Tag(1000, "rx_time", (1_700_000_002, 0.5)),
        Tag(1000, "rx_rate", 1e6),
        Tag(1000, "rx_freq", 5e9),
    ]
    assert np.frombuffer(frame.payload, "<c8") == [1 - 1j]


@pytest.mark.parametrize("rest", [bytes(61), np.random.default_rng(0).bytes(8189)], ids=["zeros", "noise"])
def test_samples_that_begin_like_a_header_stay_samples(rest):
    frame = decode_frame(MAGIC + rest)
    assert (frame.first, bytes(frame.payload)) == (None, MAGIC + rest)


@given(st.integers(0, 3), st.binary(max_size=200))
def test_a_damaged_header_parses_or_is_a_value_error(tags, rest):
    data = MAGIC + bytes(8) + tags.to_bytes(8, "little") + rest
    try:
        assert data.endswith(decode_frame(data).payload)
    except ValueError as error:
        assert "tag header" in str(error)


def placed(*frames, channels=1):
    """Frames are (index, items, seconds or None), a millisecond apart, at 1 MS/s."""
    timeline, firsts = Timeline(channels, 1e6), []
    for i, (first, items, seconds) in enumerate(frames):
        tags = [] if seconds is None else [Tag(first, "rx_time", (5, seconds))] * channels
        firsts.append(list(timeline.place(Frame(first, tags, memoryview(bytes(8 * items))), i / 1e3))[-1][0])
        timeline.arrivals.add(i / 1e3, timeline.count)
    return firsts, dict(timeline.breaks), dict(timeline.phase_breaks)


def test_each_kind_of_break_is_told_from_the_others():
    assert placed((0, 1024, None), (1024, 1024, None), (3072, 1024, None)) == ([0, 1024, 3072], {DROP: 1}, {})
    assert placed((0, 1000, 0.0), (1000, 1000, 0.001137)) == ([0, 1137], {OVERFLOW: 1}, {})
    assert placed((0, 2000, 0.0), (1000, 2000, 0.001), channels=2) == ([0, 1000], {}, {})
    assert placed((0, 1000, None), (1000, 1000, 0.5))[2] == {OVERFLOW: 1}  # a late joiner missed the first stamp
    assert placed((0, 1000, 0.0), (1000, 1000, 3600.0))[2] == {OVERFLOW: 1}  # someone set the radio's time
    assert placed((5000, 1000, None), (0, 1000, None))[2] == {RESTART: 1}


def test_stamps_in_whole_nanoseconds_give_an_exact_gap_at_a_high_rate():
    timeline = Timeline(1, 92.5e6)
    for first, seconds in ((0, 0.0), (1000, round(1144 / 92.5e6, 9))):
        list(timeline.place(Frame(first, [Tag(first, "rx_time", (5, seconds))], memoryview(bytes(8000))), 0))
    assert (timeline.count, timeline.phase_breaks) == (2144, {})


def test_early_overflows_with_no_time_hide_no_later_one_and_a_tag_on_every_buffer_is_none():
    def breaks(tagged_ms):
        timeline = Timeline(1, 1e6)
        for ms in range(0, 3000, 10):
            tags = [Tag(1000 * ms, "rx_freq", 5e9)] * (ms in tagged_ms)
            list(timeline.place(Frame(1000 * ms, tags, memoryview(bytes(80_000))), ms / 1e3))
        return dict(timeline.phase_breaks)

    assert breaks([0, 300, 310, 320, 2000, 2500]) == {OVERFLOW: 5}
    assert breaks([0, 10, 20, 30, 2000]) == {OVERFLOW: 1}
    assert breaks(range(0, 3000, 60)) == {}


@pytest.mark.parametrize("item_bytes", [4, 16])
def test_items_of_another_size_are_named(item_bytes):
    with pytest.raises(DeviceError, match=f"items of {item_bytes} bytes"):
        placed(*[(100 * i, 100 * item_bytes // 8, None) for i in range(6)])


def test_the_radio_is_known_to_be_ahead_of_a_stalled_stream():
    arrivals = Arrivals()
    for ms in range(0, 3000, 10):
        arrivals.add(ms / 1e3, 1000 * ms)
    arrivals.add(3.5, 3_000_000)  # the first of half a second's backlog
    assert arrivals.taken_by(3.5) == pytest.approx(3_500_000, abs=10)


def test_frames_that_come_unevenly_show_as_jitter():
    even, uneven = Arrivals(), Arrivals()
    for frame, late_s in enumerate(np.random.default_rng(0).uniform(0, 0.04, 75)):
        even.add(frame / 20, 1000 * frame)
        uneven.add(frame / 20 + late_s, 1000 * frame)
    assert even.jitter_s() < 1e-6
    assert uneven.jitter_s() == pytest.approx(0.02, abs=0.01)


def test_the_tone_is_found_at_the_cramer_rao_bound_beside_a_leak():
    rng, n, found = np.random.default_rng(0), np.arange(8192), []
    for _ in range(100):
        frequency = rng.choice([-1, 1]) * rng.uniform(0.01, 0.49)
        line = tone.find((0.3 * np.exp(2j * np.pi * frequency * n) + 50 + noise(rng, len(n))).astype("c8"))
        found.append((line.frequency - frequency, line.sigma))
    errors, sigmas = np.transpose(found)
    bound = np.sqrt(6 / (0.3**2 * len(n) ** 3)) / (2 * np.pi)  # Rife and Boorstyn, 1974
    assert rms(errors) == pytest.approx(bound, rel=0.25)
    assert rms(sigmas) == pytest.approx(bound, rel=0.1)


def test_filtered_noise_holds_no_tone_and_its_level_is_known():
    rng, levels = np.random.default_rng(1), []
    for _ in range(40):
        samples = np.convolve(noise(rng, 8192 + 15), np.ones(16) / 16, "valid").astype("c8")
        assert tone.find(samples) is None
        levels.append(tone.amplitudes(samples, 0, 0.0, 2)[1])
    assert np.mean(levels) == pytest.approx(1 / 4096, rel=0.2)


@pytest.mark.parametrize("sigma", [0, 0.003, 0.1])
@pytest.mark.parametrize("frequency", [0, 0.25, 0.1, 0.01234])
def test_a_clean_or_coarsely_quantized_tone_is_not_clipped(frequency, sigma):
    samples = 0.5 * np.exp(2j * np.pi * frequency * np.arange(5000) + 0.3j) + sigma * noise(
        np.random.default_rng(2), 5000
    )
    assert not tone.is_clipped(samples.astype("c8"))
    assert not (sigma > 0.01 and tone.is_clipped((samples * 128).round().astype("c8")))
