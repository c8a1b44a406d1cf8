"""One table of commands for each family of analyzers.

The commands follow the makers' programming guides, LibreVNA's source, and the open drivers in scikit-rf, QCoDeS and
PyMeasure. None resets the instrument, which would discard the user's calibration, and all switch off averaging, which
would mix slots.
"""

import re
from dataclasses import dataclass

TRACE = "rishil"


@dataclass(frozen=True, kw_only=True)
class Dialect:
    identity: str  # a pattern for the reply to *IDN?

    # Before the first slot, in this order.
    trace: tuple[str, ...]  # defines and selects what is measured
    one_frequency: tuple[str, ...]  # for a scene without a band
    band: tuple[str, ...] = ("SENS1:SWE:TYPE LIN", "SENS1:FREQ:STAR {start_hz}", "SENS1:FREQ:STOP {stop_hz}")
    points: str = "SENS1:SWE:POIN {points}"
    fewest_points: int
    acquisition: tuple[str, ...]  # IF bandwidth, no averaging, a sweep only when triggered, replies as text
    power: str  # sent only if the user gives a level
    band_if_known: tuple[str, ...] = ()  # older software refuses these, which does no harm

    # Reading the frequencies back, since an analyzer silently keeps them within its limits.
    frequency_query: str  # the one frequency
    band_queries: tuple[str, str, str] = ("SENS1:FREQ:STAR?", "SENS1:FREQ:STOP?", "SENS1:SWE:POIN?")
    stimulus_queries: tuple[str, ...]  # every point's frequency; the first that the model knows is used

    binary: tuple[str, ...]  # little-endian float64; sent last, and only for a band
    binary_on_socket: bool = True

    # In each slot.
    trigger: tuple[str, ...]  # starts one sweep, which *OPC? then waits for
    data_query: str
    numbers_per_point: int = 2  # the real and imaginary parts; a third number, in front, is the frequency
    error_query: str = "SYST:ERR?"


_NUMBERED_TRACE = ("CALC1:PAR:COUN 1", "CALC1:PAR1:DEF {parameter}", "CALC1:PAR1:SEL")

# Keysight documents `CALC:DATA?` and `CALC:X?` only for the PNA, M937xA and P937xA. Its other models address a
# measurement by number.
PNA_BY_NUMBER = re.compile(r"[^,]*, ?(E508|P50|P93\d\dB|M98|M948)", re.IGNORECASE)
PNA_DATA_BY_NUMBER = "CALC1:MEAS{number}:DATA:SDATA?"
PNA_STIMULUS_BY_NUMBER = "CALC1:MEAS{number}:X?"

DIALECTS = {
    "ena": Dialect(
        identity=r"(Keysight|Agilent)[^,]*, ?E50[67]",
        trace=_NUMBERED_TRACE,
        one_frequency=("SENS1:SWE:TYPE LIN", "SENS1:FREQ:STAR {start_hz}", "SENS1:FREQ:STOP {start_hz}"),
        fewest_points=2,
        acquisition=(
            "SENS1:BAND {bandwidth_hz}", "SENS1:AVER OFF", "INIT1:CONT OFF", "TRIG:SOUR BUS", "ABOR", "FORM:DATA ASC",
        ),
        power="SOUR1:POW {dbm}",
        frequency_query="SENS1:FREQ:STAR?",
        stimulus_queries=("SENS1:FREQ:DATA?",),
        binary=("FORM:BORD SWAP", "FORM:DATA REAL"),
        trigger=("INIT1", "TRIG:SING"),  # *OPC? does not wait for a plain TRIG
        data_query="CALC1:DATA:SDAT?",
    ),
    "pna": Dialect(
        identity=r"(Keysight|Agilent)[^,]*, ?(N52|E83|E508|P50|P93|M98|M937|M948)",
        trace=("CALC1:PAR:EXT '{trace}',{parameter}", "DISP:WIND:TRAC{free_trace}:FEED '{trace}'"),  # setup selects it
        one_frequency=("SENS1:SWE:TYPE CW", "SENS1:FREQ:CW {start_hz}"),
        fewest_points=1,
        acquisition=(
            "SENS1:BWID {bandwidth_hz}", "SENS1:AVER:STATE OFF", "SENS1:SWE:TIME:AUTO ON", "TRIG:SOUR IMM",
            "SENS1:SWE:MODE HOLD", "FORM ASC,0",
        ),
        power="SOUR:POW {dbm}",
        frequency_query="SENS1:FREQ:CW?",
        stimulus_queries=("CALC1:X?", "SENS1:X?"),  # the second is the older form
        binary=("FORM:BORD SWAP", "FORM REAL,64"),
        trigger=("SENS1:SWE:MODE SING",),
        data_query="CALC1:DATA? SDATA",
    ),
    "rohde-schwarz": Dialect(
        identity=r"Rohde[^,]*, ?(ZN[ABCDL]|ZV[ABLT])",  # not its spectrum analyzers, meters or handhelds
        trace=("CALC1:PAR:SDEF '{trace}','{parameter}'", "CALC1:PAR:SEL '{trace}'"),
        one_frequency=("SENS1:SWE:TYPE POIN", "SENS1:FREQ:CW {start_hz}"),  # here the type CW is a sweep over time
        fewest_points=1,
        acquisition=(
            "SENS1:BAND {bandwidth_hz}", "SENS1:AVER:STAT OFF", "SENS1:SWE:TIME:AUTO ON", "TRIG1:SEQ:SOUR IMM",
            "INIT1:CONT OFF", "SENS1:SWE:COUN 1", "FORM ASC,0",  # the count is of sweeps for each trigger
        ),
        power="SOUR1:POW {dbm}",
        frequency_query="SENS1:FREQ:CW?",
        stimulus_queries=("CALC1:DATA:STIM?",),
        binary=("FORM:BORD SWAP", "FORM REAL,64"),
        trigger=("INIT1:IMM",),
        data_query="CALC1:DATA? SDATA",
    ),
    "copper-mountain": Dialect(
        identity=r"CMT|Copper Mountain|Planar",
        trace=_NUMBERED_TRACE,
        one_frequency=("SENS1:SWE:TYPE LIN", "SENS1:FREQ:STAR {start_hz}", "SENS1:FREQ:STOP {start_hz_plus_1}"),
        fewest_points=2,
        acquisition=(
            "SENS1:BWID {bandwidth_hz}", "SENS1:AVER:STAT OFF", "INIT1:CONT OFF", "TRIG:SOUR BUS", "FORM:DATA ASC",
        ),
        power="SOUR:POW {dbm}",
        frequency_query="SENS1:FREQ:STAR?",
        stimulus_queries=("SENS1:FREQ:DATA?",),
        binary=("FORM:BORD SWAP", "FORM:DATA REAL"),
        binary_on_socket=False,  # its manual allows binary over HiSLIP only
        trigger=("INIT", "TRIG:SING"),
        data_query="CALC1:SEL:DATA:SDAT?",
    ),
    "librevna": Dialect(
        identity=r"LibreVNA",
        trace=("DEV:MODE VNA", "VNA:SWEEP FREQUENCY"),
        one_frequency=("VNA:FREQ:CENT {start_hz}", "VNA:FREQ:ZERO"),
        band=("VNA:FREQ:START {start_hz}", "VNA:FREQ:STOP {stop_hz}"),
        points="VNA:ACQ:POINTS {points}",
        fewest_points=2,
        acquisition=("VNA:ACQ:IFBW {bandwidth_hz}", "VNA:ACQ:AVG 1", "VNA:ACQ:STOP"),
        power="VNA:STIM:LVL {dbm}",
        band_if_known=("VNA:SWEEPTYPE LIN",),
        frequency_query="VNA:FREQ:CENT?",
        band_queries=("VNA:FREQ:START?", "VNA:FREQ:STOP?", "VNA:ACQ:POINTS?"),
        stimulus_queries=(),  # each trace holds its frequencies
        binary=(),
        # From 1.6.2 it ignores SINGLE while it counts as running, which lasts one point past its answer to *OPC?.
        trigger=("VNA:ACQ:STOP", "VNA:ACQ:SINGLE TRUE"),
        data_query="VNA:TRAC:DATA? {parameter}",
        numbers_per_point=3,
        error_query="*ESR?",  # it has no error queue
    ),
}  # fmt: skip


def dialect_of(identity: str) -> str | None:
    matches = (name for name, dialect in DIALECTS.items() if re.match(dialect.identity, identity, re.IGNORECASE))
    return next(matches, None)
