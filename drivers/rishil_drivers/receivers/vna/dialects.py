"""One table of commands for each family of analyzers.

The commands are those of the open drivers in scikit-rf, QCoDeS and PyMeasure, and of LibreVNA's programming guide.
None resets the instrument, which would discard the user's calibration, and all switch off averaging, which would mix
slots.
"""

import re
from dataclasses import dataclass

TRACE = "rishil"


@dataclass(frozen=True)
class Dialect:
    identity: str  # a pattern for the reply to *IDN?
    setup: tuple[str, ...]
    power: str  # sent only if the user gives a level
    frequency: str  # reads the frequency back, since an analyzer clamps it to its range
    trigger: tuple[str, ...]  # starts one sweep, which *OPC? then waits for
    data: str
    points: int
    numbers_per_point: int = 2  # the last two are the real and imaginary parts
    errors: str = "SYST:ERR?"


_E506X_TRACE = ("CALC1:PAR:COUN 1", "CALC1:PAR1:DEF {parameter}", "CALC1:PAR1:SEL", "SENS1:SWE:TYPE LIN")

# The first whose identity matches is used.
DIALECTS = {
    "ena": Dialect(
        identity=r"(Keysight|Agilent)[^,]*, ?E50[67]",
        setup=(
            *_E506X_TRACE,
            "SENS1:FREQ:STAR {hz}", "SENS1:FREQ:STOP {hz}", "SENS1:SWE:POIN 2", "SENS1:BAND {bandwidth_hz}",
            "SENS1:AVER OFF", "INIT1:CONT OFF", "TRIG:SOUR BUS", "ABOR", "FORM:DATA ASC",
        ),
        power="SOUR1:POW {dbm}",
        frequency="SENS1:FREQ:STAR?",
        trigger=("INIT1", "TRIG:SING"),  # *OPC? does not wait for a plain TRIG
        data="CALC1:DATA:SDAT?",
        points=2,
    ),
    "pna": Dialect(
        identity=r"(Keysight|Agilent)[^,]*, ?(N52|E83|E508|P50|P93|M98|M937)",
        setup=(
            "CALC1:PAR:EXT '{trace}',{parameter}", "DISP:WIND:TRAC{free_trace}:FEED '{trace}'",
            "CALC1:PAR:SEL '{trace}'", "SENS1:SWE:TYPE CW", "SENS1:FREQ:CW {hz}", "SENS1:SWE:POIN 1",
            "SENS1:BWID {bandwidth_hz}", "SENS1:AVER:STATE OFF", "TRIG:SOUR IMM", "SENS1:SWE:MODE HOLD", "FORM ASC,0",
        ),
        power="SOUR:POW {dbm}",
        frequency="SENS1:FREQ:CW?",
        trigger=("SENS1:SWE:MODE SING",),
        data="CALC1:DATA? SDATA",
        points=1,
    ),
    "rohde-schwarz": Dialect(
        identity=r"Rohde",
        setup=(
            "CALC1:PAR:SDEF '{trace}','{parameter}'", "CALC1:PAR:SEL '{trace}'",
            "SENS1:SWE:TYPE POIN",  # here CW would be a sweep over time
            "SENS1:FREQ:CW {hz}", "SENS1:SWE:POIN 1", "SENS1:BAND {bandwidth_hz}", "SENS1:AVER:STAT OFF",
            "SENS1:SWE:TIME:AUTO ON", "TRIG1:SEQ:SOUR IMM", "INIT1:CONT OFF", "FORM ASC,0",
        ),
        power="SOUR1:POW {dbm}",
        frequency="SENS1:FREQ:CW?",
        trigger=("INIT1:IMM",),
        data="CALC1:DATA? SDATA",
        points=1,
    ),
    "copper-mountain": Dialect(
        identity=r"CMT|Copper Mountain|Planar",
        setup=(
            *_E506X_TRACE,
            "SENS1:SWE:POIN 2", "SENS1:FREQ:STAR {hz}", "SENS1:FREQ:STOP {hz_plus_1}", "SENS1:BWID {bandwidth_hz}",
            "SENS1:AVER:STAT OFF", "INIT1:CONT OFF", "TRIG:SOUR BUS", "FORM:DATA ASC",
        ),
        power="SOUR:POW {dbm}",
        frequency="SENS1:FREQ:STAR?",
        trigger=("INIT", "TRIG:SING"),
        data="CALC1:SEL:DATA:SDAT?",
        points=2,
    ),
    "librevna": Dialect(
        identity=r"LibreVNA",
        setup=(
            "DEV:MODE VNA", "VNA:SWEEP FREQUENCY", "VNA:FREQ:CENT {hz}", "VNA:FREQ:ZERO", "VNA:ACQ:POINTS 2",
            "VNA:ACQ:IFBW {bandwidth_hz}", "VNA:ACQ:AVG 1",
        ),
        power="VNA:STIM:LVL {dbm}",
        frequency="VNA:FREQ:CENT?",
        trigger=("VNA:ACQ:SINGLE TRUE",),
        data="VNA:TRAC:DATA? {parameter}",
        points=2,
        numbers_per_point=3,
        errors="*ESR?",  # it has no error queue
    ),
}  # fmt: skip


def dialect_of(identity: str) -> str | None:
    return next((name for name, d in DIALECTS.items() if re.match(d.identity, identity, re.IGNORECASE)), None)
