"""The elements' measured responses at the carrier, from a table over frequency or one Touchstone file a state."""

import io
import re
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from rishil.files import numbers, values
from rishil.files.sheet import Sheet, read_sheet
from rishil.files.text import folded, read_text
from rishil.model.arrays import Array
from rishil.model.errors import InputError

MAX_STATE_BYTES = 8 * 2**20
MAX_STATE_ROWS = 100_000
MAX_STATES = 256

_TOUCHSTONE = re.compile(r"\.(s\dp|ts)", re.IGNORECASE)
_NEEDS = "`freq_hz`, and for each state `NAME_mag_db,NAME_phase_deg` or `NAME_re,NAME_im`; or `state,mag_db,phase_deg`"
_PARTS = ("re", "im", "mag_db", "phase_deg", "phase_rad")

Curve = tuple[Array, Array]  # frequencies in Hz, and the complex response at each


def load_states(paths: Sequence[Path], carrier_hz: float, parameter: str | None = None) -> list[tuple[float, float]]:
    """Each state's magnitude in dB and phase in degrees. `parameter`, such as "S21", picks from a Touchstone file."""
    if len(paths) > MAX_STATES:
        raise InputError(f"{len(paths)} files are over the limit of {MAX_STATES} states")
    touchstone = [bool(_TOUCHSTONE.fullmatch(path.suffix)) for path in paths]
    if len(paths) > 1 and all(touchstone):
        return [_at(str(path), _read_touchstone(path, parameter), carrier_hz) for path in paths]
    if len(paths) > 1 or any(touchstone):
        raise InputError("name one CSV table, or one Touchstone file (.s1p, .s2p, .ts) for each state")
    if parameter is not None:
        raise InputError("`states_parameter` is for Touchstone files, not for a table")
    curves = _read_table(paths[0], carrier_hz)
    return [_at(f"{paths[0]}, state {name!r},", curve, carrier_hz) for name, curve in curves.items()]


def _at(source: str, curve: Curve, carrier_hz: float) -> tuple[float, float]:
    """Magnitude and phase are interpolated apart: a chord between two complex values would lose magnitude."""
    order = np.argsort(curve[0])
    hz, response = curve[0][order], curve[1][order]
    if not (np.isfinite(hz).all() and np.isfinite(response).all()):
        raise InputError(f"{source} holds a value that is NaN or infinite")
    if (twice := (np.diff(hz) == 0) & (np.diff(response) != 0)).any():
        raise InputError(f"{source} has two values at {hz[twice.argmax()] / 1e9:g} GHz")
    if not hz[0] * (1 - 1e-9) <= carrier_hz <= hz[-1] * (1 + 1e-9):
        raise InputError(
            f"{source} covers {hz[0] / 1e9:.9g} to {hz[-1] / 1e9:.9g} GHz, "
            f"and the carrier, {carrier_hz / 1e9:.9g} GHz, is outside that band"
        )
    decibels = np.interp(carrier_hz, hz, 20 * np.log10(np.maximum(np.abs(response), 1e-15)))
    degrees = np.degrees(np.interp(carrier_hz, hz, np.unwrap(np.angle(response))))
    return round(float(decibels), 6), round((float(degrees) + 180) % 360 - 180, 6)


def _read_touchstone(path: Path, parameter: str | None) -> Curve:
    try:
        from skrf.io.touchstone import Touchstone  # not `Network(path)`, which tries to unpickle the file
    except ImportError:
        raise InputError(
            "Touchstone files need scikit-rf: install rishil's `vna` extra, or give the states as a CSV table"
        ) from None
    text = re.sub(r"!.*", "", read_text(path, MAX_STATE_BYTES))
    stream = io.StringIO(text if "." in text else text.replace(",", "."))
    stream.name = path.name
    try:
        with warnings.catch_warnings(action="ignore"):
            hz, matrices = Touchstone(stream).get_sparameter_arrays()
    except Exception as error:  # its parser raises whatever it runs into
        raise InputError(f"{path} is not a valid Touchstone file ({error!s:.120})") from None
    if not len(hz):
        raise InputError(f"{path} has no data rows")
    ports = matrices.shape[1]
    if parameter is None and ports > 1:
        raise InputError(f'{path} has {ports} ports; say which response to take, as in states_parameter = "S21"')
    chosen = re.fullmatch(rf"s([1-{min(ports, 9)}])([1-{min(ports, 9)}])", str(parameter or "S11").strip().lower())
    if chosen is None:
        raise InputError(f"{path} has {ports} port(s), and so no `states_parameter` {parameter!r}")
    return hz, matrices[:, int(chosen[1]) - 1, int(chosen[2]) - 1]


def _read_table(path: Path, carrier_hz: float) -> dict[str, Curve]:
    sheet = read_sheet(path, _choose, _NEEDS, MAX_STATE_BYTES, MAX_STATE_ROWS)
    hz = np.full(len(sheet.lines), carrier_hz)
    for unit in numbers.HERTZ:
        if f"freq_{unit}" in sheet.columns:
            hz = _frequencies(sheet, unit)
    if "state" in sheet.columns:
        labels, response = sheet.labels("state"), _response(sheet, "")
        names = list(dict.fromkeys(labels))
        if len(names) > MAX_STATES:
            raise InputError(f"{path} is over the limit of {MAX_STATES} states")
        rows = np.array(labels, object)
        return {name: (hz[rows == name], response[rows == name]) for name in _in_order(names)}
    names = list(dict.fromkeys(name.partition("_")[0] for name in sheet.columns if not name.startswith("freq_")))
    _check_paired(sheet, names)
    return {name: (hz, _response(sheet, f"{name}_")) for name in _in_order(names)}


def _frequencies(sheet: Sheet, unit: str) -> Array:
    return np.array(sheet.read(f"freq_{unit}", lambda cell: numbers.frequency(cell, sheet.mark, unit)))


def _response(sheet: Sheet, prefix: str) -> Array:
    parts = [name.removeprefix(prefix) for name in sheet.columns if name.startswith(prefix)]
    if "value" in parts:
        return sheet.complexes(prefix + "value")
    return values.combine(parts, lambda part: sheet.reals(prefix + part))


def _choose(names: list[str]) -> dict[str, str]:
    """One row for each state and frequency, with a `state` column; or one row a frequency, with columns a state."""
    frequency = {
        f"freq_{name.removeprefix(stem) or 'hz'}": name
        for name in names
        for stem in ("f", "freq", "frequency")
        if name.startswith(stem) and name.removeprefix(stem) in ("", *numbers.HERTZ)
    }
    chosen = dict(list(frequency.items())[:1])
    if "state" in names and (value := values.find_value(names)):
        return {**chosen, "state": "state", **value}
    parts = {
        f"{state}_{part}": own[theirs]
        for state, own in _by_state(names).items()
        for part, theirs in values.find_value(own).items()
    }
    # Beside pairs of columns, a lone `NAME_value` is somebody's note and no state.
    parts = {ours: name for ours, name in parts.items() if not ours.endswith("_value")} or parts
    return chosen | parts if len(parts) > 1 else {}


def _by_state(names: Collection[str]) -> dict[str, dict[str, str]]:
    """For each state's name, in order of appearance, its columns by what they hold: offmagdb, or magdb0."""
    endings = sorted((s for part in (*_PARTS, "value") for s in values.spellings(part)), key=len, reverse=True)
    states: dict[str, dict[str, str]] = {}
    for name in names:
        for ending in endings:
            if found := re.fullmatch(rf"(.+){ending}|{ending}((?:state)?\d+|on|off)", name):
                states.setdefault(found[1] or found[2], {})[ending] = name
                break
    return states


def _check_paired(sheet: Sheet, found: list[str]) -> None:
    """A misspelt header must not drop a state. Among numbered states, or off and on, `delta_phase_deg` is none."""
    systematic = re.compile(r"\d|^(on|off)$").search
    for state, own in _by_state([folded(name) for name in sheet.header]).items():
        polar = any(ending.endswith(("db", "deg", "rad")) for ending in own)  # "temperature" ends in "re"
        if state not in found and (systematic(state) or (polar and not all(map(systematic, found)))):
            raise InputError(f"{sheet.path}: the state {state!r} has only one of its two columns")


def _in_order(names: list[str]) -> list[str]:
    """Off before on, and numbered states by their numbers, wherever their columns stand. Others stay as they are."""
    if sorted(name.lower() for name in names) == ["off", "on"]:
        return sorted(names, key=str.lower)
    digits = [re.fullmatch(r"[^\d+-]*(\d{1,8})", name) for name in names]
    numbered = {int(found[1]): name for found, name in zip(digits, names, strict=True) if found}
    counts = range(len(names))
    for series in (counts, [n + 1 for n in counts], [int(f"{n:b}") for n in counts]):
        if numbered.keys() == set(series):
            return [numbered[number] for number in series]
    return names
