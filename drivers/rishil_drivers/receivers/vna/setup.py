"""Before the first slot: recognise the analyzer, set its sweep, and check what it made of the settings."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import RealArray
from rishil.model.errors import DeviceError, InputError, unknown_name
from rishil.model.scene import Scene
from rishil_drivers.receivers.scpi.replies import numbers_in
from rishil_drivers.receivers.scpi.session import Session
from rishil_drivers.receivers.vna import dialects
from rishil_drivers.receivers.vna.dialects import DIALECTS, TRACE, Dialect

_OLDEST_LIBREVNA = (1, 6)  # before it, *OPC? did not wait for the sweep
_SWEEP_TIME_MARGIN = 4  # a point takes 1 / IF bandwidth, twice with two-port correction; the rest is to spare

# How far a frequency may be from the scene's: the smaller of the first two, and at least the third.
_RELATIVE_TOLERANCE = 1e-5  # a reply of six digits
_TOLERANCE_IN_STEPS = 0.01  # 3.6 degrees at the longest delay that the step can tell apart
_ROUNDING_HZ = 2.0  # frequencies are sent as whole hertz


@dataclass(frozen=True)
class Sweep:
    """How the analyzer has been set."""

    identity: str
    dialect: str
    frequencies_hz: RealArray  # the scene's: (points,) of the band, or the carrier alone
    points: int  # in a trace; one frequency takes two on some analyzers
    longest_s: float  # that a sweep may take
    data_query: str
    old_trace: bytes  # the reply to `data_query` before our first trigger


def set_up(
    session: Session,
    scene: Scene,
    *,
    dialect: str | None,
    parameter: str,
    if_bandwidth_hz: float,
    power_dbm: float | None,
) -> Sweep:
    identity = session.ask_text("*CLS", "*IDN?")
    dialect = _recognise(session, identity, dialect)
    commands = DIALECTS[dialect]
    if dialect == "librevna":
        _check_librevna(session, identity, parameter)
    frequencies_hz = scene.band.frequencies_hz if scene.band else np.array([scene.carrier_hz])
    wideband, points = len(frequencies_hz) > 1, max(len(frequencies_hz), commands.fewest_points)
    fields = {
        "trace": TRACE,
        "free_trace": _make_room_on_pna(session) if dialect == "pna" else 0,
        "parameter": parameter,
        "start_hz": round(frequencies_hz[0]),
        "start_hz_plus_1": round(frequencies_hz[0]) + 1,
        "stop_hz": round(frequencies_hz[-1]),
        "points": points,
        "bandwidth_hz": f"{if_bandwidth_hz:.10g}",
        "dbm": power_dbm,
    }

    def send(*templates: str) -> None:
        for line in (template.format(**fields) for template in templates):
            if errors := session.errors_after(line, query=commands.error_query):
                raise DeviceError(f"{session.name} refused `{line}`: {errors}; check that setting, and `dialect`")

    others = _pna_measurement_numbers(session) if dialect == "pna" else None
    send(*commands.trace)
    if dialect == "pna":
        # Keysight lists selection by number for all models, and by name only for some. Old firmware lists no numbers.
        ours = set() if others is None else (_pna_measurement_numbers(session) or set()) - others
        send(f"CALC1:PAR:MNUM {ours.pop()}" if len(ours) == 1 else "CALC1:PAR:SEL '{trace}'")
    send(*(commands.band if wideband else commands.one_frequency), commands.points, *commands.acquisition)
    if power_dbm is not None:
        send(commands.power)
    if dialect == "rohde-schwarz" and session.ask_text("OUTP1?").upper() in ("0", "OFF"):
        raise DeviceError(f"{session.name} has its RF output switched off; switch it on")

    data_queries, stimulus_queries = [commands.data_query.format(**fields)], list(commands.stimulus_queries)
    if dialect == "pna" and (number := _pna_measurement_number(session, identity)):
        data_queries.insert(0, dialects.PNA_DATA_BY_NUMBER.format(number=number))
        stimulus_queries.insert(0, dialects.PNA_STIMULUS_BY_NUMBER.format(number=number))
    if wideband:
        _send_until_refused(session, commands, commands.band_if_known)
        check_frequencies(session.name, _swept_frequencies(session, commands, stimulus_queries), frequencies_hz)
        if commands.binary_on_socket or not session.is_socket:
            _send_until_refused(session, commands, commands.binary)  # replies are read in whichever form they come
    else:
        check_frequencies(session.name, numbers_in(session.ask(commands.frequency_query)), frequencies_hz)

    data_query, old_trace = _first_known(session, data_queries) or (data_queries[0], b"")
    session.errors_after(query=commands.error_query)  # some analyzers note that they had no data yet
    longest_s = _SWEEP_TIME_MARGIN * len(frequencies_hz) / if_bandwidth_hz
    return Sweep(identity, dialect, frequencies_hz, points, longest_s, data_query, old_trace)


def check_frequencies(name: str, used_hz: RealArray, wanted_hz: RealArray) -> None:
    """Raise `InputError` unless the analyzer called `name` measures at the scene's frequencies."""
    tolerance_hz = _RELATIVE_TOLERANCE * wanted_hz[-1]
    if len(wanted_hz) > 1:
        tolerance_hz = max(min(tolerance_hz, _TOLERANCE_IN_STEPS * (wanted_hz[1] - wanted_hz[0])), _ROUNDING_HZ)
    if len(used_hz) == len(wanted_hz) and (np.abs(used_hz - wanted_hz) <= tolerance_hz).all():
        return
    used, wanted = _in_words(used_hz), _in_words(wanted_hz)
    if len(wanted_hz) == 1:
        raise InputError(f"{name} reads back {used}, not the carrier of {wanted}; check its range")
    if used == wanted:
        worst = int(np.argmax(np.abs(used_hz - wanted_hz)))
        raise InputError(
            f"{name} reads back the frequency {used_hz[worst]:.0f} Hz for point {worst + 1}, where the [band] has "
            f"{wanted_hz[worst]:.0f} Hz; set it to a linear sweep, with frequencies that it can reach"
        )
    raise InputError(
        f"{name} reads back {used}, not the [band] of {wanted}; "
        "keep the band within its frequency range and its number of points"
    )


def _in_words(frequencies_hz: RealArray) -> str:
    if len(frequencies_hz) > 1:
        return f"{len(frequencies_hz)} points from {frequencies_hz[0] / 1e9:g} to {frequencies_hz[-1] / 1e9:g} GHz"
    return f"{frequencies_hz[0] / 1e9:g} GHz" if len(frequencies_hz) else "no frequency"


def _recognise(session: Session, identity: str, chosen: str | None) -> str:
    dialect = chosen or dialects.dialect_of(identity)
    if dialect is None:
        raise InputError(
            f"{session.name} calls itself {identity[:80]!r}, which rishil does not know; if it is a network analyzer, "
            f"set `dialect` under [receiver] to the nearest of {', '.join(DIALECTS)}. "
            "A spectrum analyzer or a power meter takes the address scpi: in place of vna:"
        )
    if dialect not in DIALECTS:
        raise unknown_name("dialect", dialect, DIALECTS)
    return dialect


def _swept_frequencies(session: Session, commands: Dialect, stimulus_queries: Sequence[str]) -> RealArray:
    """The analyzer's own list; or, where it gives none, what follows from its start, stop and number of points."""
    if listed := _first_known(session, stimulus_queries):
        return numbers_in(listed[1])
    settings = np.concatenate([numbers_in(session.ask(query)) for query in commands.band_queries])
    if len(settings) != 3 or not 0 < settings[2] < 1e6:
        return np.empty(0)
    return np.linspace(settings[0], settings[1], round(settings[2]))


def _first_known(session: Session, queries: Sequence[str]) -> tuple[str, bytes] | None:
    """The first of the queries that gets a reply, and that reply."""
    for query in queries:
        if (reply := session.ask_if_known(query)) is not None:
            return query, reply
    return None


def _send_until_refused(session: Session, commands: Dialect, lines: Sequence[str]) -> None:
    for line in lines:
        if session.errors_after(line, query=commands.error_query):
            return


def _check_librevna(session: Session, identity: str, parameter: str) -> None:
    version = re.search(r"(\d+)\.(\d+)", identity.rpartition(",")[2])
    if not version or tuple(map(int, version.groups())) < _OLDEST_LIBREVNA:
        raise DeviceError(
            f"{session.name} is {identity[:80]!r}, which may report a sweep before it is finished; "
            "update LibreVNA-GUI to 1.6.0 or later"
        )
    if session.ask_text("DEV:CONN?") == "Not connected":
        raise DeviceError(f"{session.name} is LibreVNA-GUI with no device; connect it there")
    if parameter not in session.ask_text("DEV:MODE VNA", "VNA:TRAC:LIST?").split(","):
        raise DeviceError(f"{session.name} has no trace named {parameter}; add one in LibreVNA-GUI")


def _make_room_on_pna(session: Session) -> int:
    """Delete the measurement that an earlier run left, and return a free trace number."""
    if TRACE in session.ask_text("CALC1:PAR:CAT:EXT?").strip('"').split(","):
        session.send(f"CALC1:PAR:DEL '{TRACE}'")
    return max(map(int, re.findall(r"\d+", session.ask_text("DISP:WIND:CAT?"))), default=0) + 1


def _pna_measurement_numbers(session: Session) -> set[int] | None:
    """Those of channel 1, or None if the analyzer does not list them."""
    listed = session.ask_if_known("SYST:MEAS:CAT? 1")
    return None if listed is None else set(map(int, re.findall(rb"\d+", listed)))


def _pna_measurement_number(session: Session, identity: str) -> int | None:
    """The number of the selected measurement, on the models that need it."""
    if not dialects.PNA_BY_NUMBER.match(identity):
        return None
    number = re.fullmatch(rb"\+?(\d+)", session.ask_if_known("CALC1:PAR:MNUM?") or b"")
    return int(number[1]) if number else None
