import tracemalloc

import numpy as np
import pytest

from rishil_drivers.wire.frames import FrameDecoder, encode_frame
from rishil_drivers.wire.profiles import pack_profile, unpack_profile


@pytest.mark.parametrize("step", [1, 7, 10_000])
def test_frames_survive_boot_noise_and_any_fragmentation(step):
    messages = [b"\0", b"\xff" * 254, bytes(range(256)) * 3]
    stream = b"".join(b"\xa9\xff\x00rst:0x1\r\n" + encode_frame(message) for message in messages)
    decoder = FrameDecoder()
    assert [m for at in range(0, len(stream), step) for m in decoder.feed(stream[at : at + step])] == messages


def test_every_flipped_bit_drops_that_frame_only():
    frame = encode_frame(b"a\0message")
    for bit in range(8, 8 * len(frame) - 8):
        damaged = bytearray(frame)
        damaged[bit // 8] ^= 1 << bit % 8
        assert FrameDecoder().feed(bytes(damaged) + encode_frame(b"next")) == [b"next"]


def test_the_largest_frame_counts_the_crc():
    assert FrameDecoder(48).feed(encode_frame(b"x" * 45) + encode_frame(b"y" * 44)) == [b"y" * 44]


def test_endless_noise_takes_bounded_memory():
    decoder = FrameDecoder(48)
    tracemalloc.start()
    for _ in range(1000):
        decoder.feed(b"\x55" * 1000)
    held_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held_bytes < 100_000
    assert decoder.feed(encode_frame(b"hello")) == [b"hello"]


def test_elements_straddle_bytes_and_only_the_end_is_padded():
    assert pack_profile(np.array([[7, 0], [5, 1]]), 3) == bytes([0b111_000_10, 0b1_001_0000])


@pytest.mark.parametrize("bits", range(1, 9))
def test_profiles_round_trip(bits):
    states = np.random.default_rng(bits).integers(2**bits, size=(7, 5)).T
    assert np.array_equal(unpack_profile(pack_profile(states, bits), 5, 7, bits), states)
