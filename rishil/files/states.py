"""The elements' measured responses at the carrier, from one table of all states or from one file for each state."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from rishil.files import state_names
from rishil.files.columns import Column, described, listed, log_account, pick, unused
from rishil.files.headers import Meaning, Naming
from rishil.files.responses import PARTS, SIZES, Response, responses_in, used_by, with_parameter, with_units
from rishil.files.sheet import Layout, read_blocks
from rishil.files.sweeps import Sweep, gigahertz, span_text, sweep_of
from rishil.files.text import read_bytes
from rishil.files.touchstone import is_touchstone, read_touchstone
from rishil.model.arrays import IntArray, RealArray
from rishil.model.errors import InputError

MAX_STATE_BYTES = 8 * 2**20
MAX_STATES = 256

_PARAMETER_SETTING = 'states_parameter = "{}"'
_ROUNDING = 1e-9  # of a frequency that was written in another unit
# How far two readings at one frequency may differ, relative to their size, and be averaged: about 3 degrees where
# the segments of a sweep meet, and the noise of single readings at zero span.
_OVERLAP_SPREAD = 0.05
_ZERO_SPAN_SPREAD = 1.0
_WRAP_DEG = 270  # a larger step between two phases of at most one cycle is a wrap, whatever range they lie in


def _is_header(meanings: list[Meaning]) -> bool:
    parts = sum(meaning.quantity in PARTS for meaning in meanings)
    keyed = any(meaning.quantity in ("frequency", "state") for meaning in meanings)
    lone_phase = len(meanings) > 1 and any(m.quantity == "phase" and (m.unit or len(meanings) == 2) for m in meanings)
    return parts > 1 or (parts == 1 and (keyed or lone_phase))


_LAYOUT = Layout(
    _is_header,
    "`freq_hz`, and for each state `NAME_mag_db,NAME_phase_deg` or `NAME_re,NAME_im`; or `state,mag_db,phase_deg`",
)


def load_states(
    paths: Sequence[Path],
    carrier_hz: float,
    parameter: str | None = None,
    columns: Sequence[str] | None = None,
    elsewhere: dict[float, list[tuple[float, float]]] | None = None,
) -> list[tuple[float, float]]:
    """Each state's magnitude in dB and phase in degrees. The keys of `elsewhere` are further frequencies, and get the
    states there if the files cover them.

    `parameter`, such as "S21", picks one of several responses. `columns` names columns, as `Naming` describes.
    """
    if len(paths) > MAX_STATES:
        raise InputError(f"{len(paths)} files are over the limit of {MAX_STATES} states")
    naming, one_state = Naming(columns, 'states_columns = ["{}"]'), len(paths) > 1
    sweeps: list[Sweep] = []
    names: list[str] = []
    used: list[str] = []
    left_out: list[str] = []
    for path in paths:
        states, taken, rest = _read(path, carrier_hz, parameter, naming, one_state)
        if (len(states) == 1) != one_state:
            raise InputError(
                f"{path} holds {len(states)} response(s), {listed(states)}; name one table of all the states, "
                "or one file for each state with one response in it"
            )
        sweeps += states.values()
        names += [path.name] if one_state else states
        used, left_out = used + taken, left_out + rest
    source = listed(map(str, paths))
    naming.check_all_found(source)
    unwrapped = any(sweep.phase_deg is not None and _is_unwrapped(sweep.phase_deg) for sweep in sweeps)
    responses = [_at_carrier(sweep, carrier_hz, unwrapped) for sweep in sweeps]
    if all(np.nanmax(np.abs(sweep.values)) < 1e-9 for sweep in sweeps):
        raise InputError(f"{source}: {listed(used)} is zero in every state; the analyzer did not measure that response")
    for hz, states_there in (elsewhere or {}).items():
        with suppress(InputError):
            states_there[:] = [_at_carrier(sweep, hz, unwrapped) for sweep in sweeps]
    log_account(f"{source} (states from 0: {listed(names)})", used, left_out)
    return responses


def _read(
    path: Path, carrier_hz: float, parameter: str | None, naming: Naming, one_state: bool
) -> tuple[dict[str, Sweep], list[str], list[str]]:
    """The states of one file in their order, what was used, and what was left out."""
    if not one_state and is_touchstone(path, b""):
        raise InputError(f"{path} holds one state; name one table, or one Touchstone file for each state")
    data = read_bytes(path, MAX_STATE_BYTES)
    if is_touchstone(path, data):
        sweep, name, others = read_touchstone(path, data, parameter, _PARAMETER_SETTING, naming)
        return {name: sweep}, [name], [others] * bool(others)
    blocks, left_out = read_blocks(path, data, _LAYOUT, naming)
    columns = state_names.labelled_by_block(blocks, naming)
    responses, unpaired = responses_in(columns)
    if not responses and (pair := state_names.only_pair(unpaired)):
        responses, unpaired = [pair], []
    if lossless := not responses and state_names.phases_alone(unpaired):
        responses, unpaired = lossless, []
    # Beside pairs of columns, a lone `NAME_value` is somebody's note and no state.
    responses = [response for response in responses if len(response.columns) == 2] or responses
    if not responses:
        raise InputError(f"{path}: the header needs {_LAYOUT.needs}; found {listed(c.name for c in columns)}")
    responses = with_parameter(responses, parameter, str(path), _PARAMETER_SETTING)
    state = None if one_state else _state_column(columns, responses, naming)
    if state:
        responses = [_one_response(responses, state, naming)]
    elif not one_state:
        state_names.check_paired(responses, unpaired, naming)
    found = state_names.of_responses(responses)
    kept = list(found) if one_state or state else state_names.in_order(list(found), str(path), naming)
    responses = [found[name] for name in kept]
    complete = with_units(responses, naming)
    states = {name: sweep_of(response, carrier_hz) for name, response in zip(kept, complete, strict=True)}
    if state:
        states, omitted = _split_rows(states[kept[0]], state, naming)
        left_out += [f"the rows of {name}" for name in omitted]
    elif not one_state:
        states = {name: replace(sweep, source=f"{path}, state {name!r},") for name, sweep in states.items()}
    keys = [*filter(None, [state]), *(c.axis for response in responses for c in response.columns if c.axis)]
    rest = unused(columns, [*keys, *(column for response in responses for column in response.columns)])
    for column in rest if lossless else ():
        if not column.meaning.named and column.meaning.quantity in ("", *PARTS) and _varies_freely(column):
            raise InputError(
                f"{path} has phases and no magnitude. If {column.name!r} holds that, give "
                f"{naming.example(column.name + '=mag_db')}; if not, {naming.example(column.name + '=ignore')}"
            )
    return states, [*map(described, keys), *used_by(complete)], [column.name for column in rest] + left_out


def _varies_freely(column: Column) -> bool:
    """Whether it holds measured numbers, and no text, running number or constant."""
    values = column.reals({})
    return bool(np.isfinite(values).all() and ((values % 1).any() or values.min() < 0) and len(set(column.texts)) > 1)


def _state_column(columns: list[Column], responses: list[Response], naming: Naming) -> Column | None:
    """The column that names each row's state: `state`, or the one variable of a solver's sweep."""
    own = [column for column in columns if column.lines is responses[0].columns[0].lines]
    if (named := pick(own, "state")) and (len(responses) == 1 or len(set(named.texts)) > 1):
        return named
    if len(responses) > 1:
        return None
    others = [c for c in own if c.meaning.quantity != "frequency"]
    others = unused(others, responses[0].columns)
    axis = responses[0].columns[0].axis
    hz = axis.texts if axis else [""] * len(own[0].texts)
    if len(set(hz)) == len(hz):
        return None
    # It tells apart the rows at one frequency, and takes each of its values at every frequency.
    swept = [
        c for c in others if len(set(c.texts)) * len(set(hz)) == len(hz) == len(set(zip(c.texts, hz, strict=True)))
    ]
    swept = [c for c in swept if c.meaning.quantity not in ("re", "im", *SIZES, "time") and not c.meaning.named]
    if len(swept) == 1 and not state_names.is_condition(swept[0].name):
        return replace(swept[0], meaning=Meaning("state"))
    if varied := swept or [column for column in others if len(set(column.texts)) > 1]:
        raise InputError(
            f"{own[0].source}: the rows differ in {listed(c.name for c in varied)}; say which column is the state, "
            f"as in {naming.example(varied[0].name + '=state')}"
        )
    return None


def _one_response(responses: list[Response], state: Column, naming: Naming) -> Response:
    best = [r for r in responses if any(c.meaning.named for c in r.columns)] or [r for r in responses if not r.label]
    best = best or responses
    if len(best) > 1 or any(column.lines is not state.lines for r in responses for column in r.columns):
        raise InputError(
            f"{state.source}: beside {state.name!r} there are several responses, {listed(r.name for r in responses)}; "
            f"leave out all but one, as in {naming.example(responses[-1].columns[0].name + '=ignore')}"
        )
    return best[0]


def _split_rows(sweep: Sweep, state: Column, naming: Naming) -> tuple[dict[str, Sweep], list[str]]:
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(state.labels()):
        rows.setdefault(name, []).append(row)
    if len(rows) > MAX_STATES:
        raise InputError(f"{state.source} is over the limit of {MAX_STATES} states")
    states = {
        name: Sweep(
            f"{state.source}, state {name!r},",
            None if sweep.hz is None else sweep.hz[rows[name]],
            sweep.values[rows[name]],
            None if sweep.phase_deg is None else sweep.phase_deg[rows[name]],
            {place: sweep.faults[row] for place, row in enumerate(rows[name]) if row in sweep.faults},
            unwrapped=sweep.unwrapped,
        )
        for name in state_names.in_order(list(rows), state.source, naming)
    }
    return states, [name for name in rows if name not in states]


def _is_unwrapped(phase_deg: RealArray) -> bool:
    """Wrapped phases lie within ±180 degrees, or within 0 to 360. One degree is allowed for rounding."""
    low, high = float(np.nanmin(phase_deg, initial=0)), float(np.nanmax(phase_deg, initial=0))
    return max(-low, high) > 181 and not (low > -1 and high < 361)


def _at_carrier(sweep: Sweep, carrier_hz: float, unwrapped: bool) -> tuple[float, float]:
    """Decibels and degrees, each interpolated linearly between the two frequencies beside the carrier.

    A straight line between the two complex values would lose magnitude. The phase goes the short way round, unless
    the file gives it unwrapped. `unwrapped` says that the phases of some state in the file lie beyond the usual range.
    """
    hz = np.full(len(sweep.values), carrier_hz) if sweep.hz is None else sweep.hz
    hz = np.where(np.abs(hz - carrier_hz) <= _ROUNDING * carrier_hz, carrier_hz, hz)
    below, above = hz[hz <= carrier_hz], hz[hz >= carrier_hz]
    if not len(below) + len(above):
        raise InputError(f"{sweep.source} has no data rows")
    if not (len(below) and len(above)):
        if (hz == hz[0]).all():  # a frequency that was copied down the column is the likelier mistake
            _mean(sweep, np.arange(len(hz)), hz[0])
        raise InputError(
            f"{sweep.source} covers {span_text(np.sort(np.r_[below, above]))}, "
            f"and the carrier, {gigahertz(carrier_hz)}, is outside that band"
        )
    ends = [below.max(), above.min()]
    rows = [np.flatnonzero(hz == end) for end in ends]
    low, high = (_mean(sweep, own, end) for own, end in zip(rows, ends, strict=True))
    step = (np.degrees(np.angle(high) - np.angle(low)) + 180) % 360 - 180
    if sweep.phase_deg is not None:
        written = np.clip(sweep.phase_deg, -1e9, 1e9)
        start, stop = (written[own[0]] for own in rows)
        certain = sweep.unwrapped or np.nanmax(written) - np.nanmin(written) > 361 or max(abs(start), abs(stop)) > 361
        if certain or (unwrapped and abs(stop - start) <= _WRAP_DEG):
            step += 360 * round((stop - start - step) / 360)
    share = (carrier_hz - ends[0]) / ((ends[1] - ends[0]) or 1)
    decibels = np.interp(share, [0, 1], 20 * np.log10(np.clip(np.abs([low, high]), 1e-15, 1e300)))
    degrees = np.degrees(np.angle(low)) + share * step
    return round(float(decibels), 6), round((float(degrees) + 180) % 360 - 180, 6)


def _mean(sweep: Sweep, rows: IntArray, hz: float) -> complex:
    """Of the readings at one frequency, which must agree."""
    values = sweep.checked(rows)
    mean = (values / len(values)).sum()
    spread = _ZERO_SPAN_SPREAD if sweep.zero_span else _OVERLAP_SPREAD
    if np.abs(values / 2 - mean / 2).max() > spread * abs(mean) / 4:
        raise InputError(f"{sweep.source} has two values at {gigahertz(hz)}; it may hold more than one sweep")
    return complex(mean)
