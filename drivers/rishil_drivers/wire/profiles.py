"""Profiles as bytes: row by row from the top left, `bits` per element, most significant bit first."""

import numpy as np

from rishil.model.arrays import IntArray


def bits_for(state_count: int) -> int:
    return max(1, (state_count - 1).bit_length())


def pack_profile(states: IntArray, bits: int) -> bytes:
    digits = np.unpackbits(states.astype(np.uint8).reshape(-1, 1), axis=1)
    return np.packbits(digits[:, 8 - bits :]).tobytes()


def unpack_profile(profile: bytes, rows: int, columns: int, bits: int) -> IntArray:
    digits = np.unpackbits(np.frombuffer(profile, np.uint8), count=rows * columns * bits)
    return digits.reshape(rows, columns, bits) @ (1 << np.arange(bits, dtype=np.int64)[::-1])
