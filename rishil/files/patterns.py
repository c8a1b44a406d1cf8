"""A profile as text: one digit an element, row by row, surface after surface."""

import re
from typing import Any

import numpy as np

from rishil.model.arrays import Array
from rishil.model.errors import InputError
from rishil.model.measurement import model_of
from rishil.model.profiles import STATE
from rishil.model.scene import Scene

_DIGITS = np.frombuffer(b"0123456789abcdefghijklmnopqrstuvwxyz", np.uint8)
_VALUES = np.full(256, -1, STATE)
_VALUES[_DIGITS] = _VALUES[np.frombuffer(_DIGITS.tobytes().upper(), np.uint8)] = np.arange(len(_DIGITS))

_AS_NUMBER = re.compile(r"\d+([.,]\d+)?[eE][+-]\d+|\d[.,]\d+[eE]\d+|\d+[.,]0+")
_SPREADSHEET_DIGITS = 15
_KEEP_AS_TEXT = "import the column as text from the original file"


def encode(profile: Array) -> Any:
    """For JSON: digits; a list of states if one is over 35; or [re, im] pairs for a continuous surface."""
    if profile.dtype.kind == "c":
        return np.column_stack([profile.real, profile.imag]).tolist()
    return _DIGITS[profile].tobytes().decode() if profile.max() < len(_DIGITS) else profile.tolist()


def decode(scene: Scene, pattern: Any) -> Array:
    """The profile, (M,), from what `encode` wrote or, on 1-bit surfaces, from `0x` and hex digits."""
    if isinstance(pattern, str):
        if scene.continuous:
            raise InputError("a pattern of digits needs a surface with `bits` or `states`, not a continuous one")
        profile = _from_hex(scene, pattern[2:]) if _is_hex(scene, pattern) else _from_digits(pattern)
    else:
        try:
            numbers = np.array(pattern, dtype=float).reshape((-1, 2) if scene.continuous else -1)
        except (TypeError, ValueError):
            numbers = np.array([np.nan])
        if not (np.abs(numbers) < 1e4).all():
            raise InputError("the pattern is neither digits nor a list of numbers")
        profile = numbers.view(complex)[:, 0] if scene.continuous else numbers.astype(STATE)
    if len(profile) != scene.elements:
        raise InputError(f"the pattern's length is {len(profile)}, but the scene has {scene.elements} elements")
    for panel in model_of(scene).panels:
        states = profile[panel.span]
        if panel.alphabet is not None and not 0 <= states.min() <= states.max() < len(panel.alphabet):
            raise InputError(f"the pattern has a state that the surface lacks; it has 0 to {len(panel.alphabet) - 1}")
    return profile


def from_cell(scene: Scene, text: str) -> Array:
    """`decode` for a pattern that a person or a spreadsheet has handled."""
    text = text.removeprefix("=").strip("'\"[] ")  # the ways to keep a cell as text, and a printed list
    if not text.isalnum():
        if _AS_NUMBER.fullmatch(text):
            raise InputError(f"the pattern is {text:.24}: a spreadsheet turned it into a number; {_KEEP_AS_TEXT}")
        parts = re.split(r"[\s,;_]+", text)
        if len(parts) == scene.elements and max(map(len, parts)) > 1 and all(map(str.isdecimal, parts)):
            return decode(scene, text if scene.continuous else parts)
        text = "".join(parts)
    if not text:
        raise InputError("the pattern is empty")
    try:
        return decode(scene, text)
    except InputError as error:
        if scene.continuous or "length" not in str(error):
            raise
        if _is_hex(scene, text):
            short = 4 * (len(text) - 2) < scene.elements and text[2:3] != "0"
            hint = "; if its leading zeros were dropped, write them out" * short
        elif len(text) == -(-scene.elements // 4) and text.strip("01") and scene.surfaces[0].state_count == 2:
            hint = "; if it is hex, put 0x in front"
        else:
            short = len(text) < scene.elements and (text == "0" or text[0] != "0")
            hint = f"; if a spreadsheet dropped its leading zeros, {_KEEP_AS_TEXT}" * short
        raise InputError(f"{error}{hint}") from None


def check_unrounded(profiles: Array) -> None:
    """A spreadsheet that shows a long number in full keeps its first digits and makes zeros of the rest."""
    tail = profiles[:, _SPREADSHEET_DIGITS:]
    if tail.size >= 32 and profiles[:, 0].all() and not tail.any() and (profiles != profiles[0]).any():
        raise InputError(
            f"every pattern is zero after digit {_SPREADSHEET_DIGITS}: a spreadsheet rounded them; {_KEEP_AS_TEXT}"
        )


def _is_hex(scene: Scene, pattern: str) -> bool:
    return pattern[:2].lower() == "0x" and max(s.state_count or 0 for s in scene.surfaces) <= _VALUES[ord("x")]


def _from_digits(text: str) -> Array:
    values = _VALUES[np.frombuffer(text.encode("ascii", "replace"), np.uint8)]
    if (values < 0).any():
        raise InputError(f"the pattern holds {text[np.argmax(values < 0)]!r}, which is not a digit")
    return values


def _from_hex(scene: Scene, text: str) -> Array:
    if any(surface.state_count != 2 for surface in scene.surfaces):
        raise InputError("a 0x pattern is for 1-bit surfaces; write one digit for each element")
    nibbles = _from_digits(text)
    if (nibbles > 15).any():
        raise InputError(f"the pattern holds {text[np.argmax(nibbles > 15)]!r}, which is not a hex digit")
    needed = -(-scene.elements // 4)
    if len(nibbles) != needed:
        raise InputError(
            f"the pattern's length is {len(nibbles)} hex digits, but {scene.elements} elements need {needed}"
        )
    bits = (nibbles[:, None] >> np.arange(3, -1, -1) & 1).ravel().astype(STATE)
    if bits[scene.elements :].any():
        raise InputError("the pattern has bits set past the last element; the first element is the top bit")
    return bits[: scene.elements]
