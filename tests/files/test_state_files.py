"""State files in the forms of analyzers and field solvers. In each, off is -1 dB at 10° and on -2 dB at -170°."""

import numpy as np
import pytest

from files.file_forms import save_workbook, saved
from rishil import InputError, load_scene
from rishil.files.states import load_states

RIGHT = np.array([(-1, 10), (-2, -170)])
OFF, ON = 10 ** (RIGHT[:, 0] / 20) * np.exp(1j * np.radians(RIGHT[:, 1]))


def written(text):
    """{off} and {on} are decibels and degrees, and {off_ri} and {on_ri} real and imaginary parts."""
    return text.format(off="-1,10", on="-2,-170", off_ri=f"{OFF.real},{OFF.imag}", on_ri=f"{ON.real},{ON.imag}")


def read(tmp_path, *texts, parameter=None, columns=None):
    paths = [saved(tmp_path / f"{number}.csv", written(text)) for number, text in enumerate(texts)]
    return np.array(load_states(paths, 5.5e9, parameter, columns))


def cst(run, names, values):
    header = "\t".join(f'"{name}"' for name in ["Frequency / GHz", *names])
    return f"#Parameters = {{{{{run}}}}}\n#{header}\n#------\n5.4\t{values}\n5.6\t{values}\n"


ONE_TABLE = {
    "keysight": "!CSV A.01.01\n!Date: Monday, May 1, 2023\n\nBEGIN CH1_DATA\n"
    'Freq(Hz),"on Log Mag(dB)","on Phase(°)","off Log Mag(dB)","off Phase(°)"\n5.5e9,{on},{off}\nEND\n',
    "keysight, a channel a state": "BEGIN CH1_DATA\nFreq(Hz),off(REAL),off(IMAG)\n5.5e9,{off_ri}\nEND\n\n"
    "BEGIN CH2_DATA\nFreq(Hz),on(DB),on(DEG)\n5.4e9,{on}\n5.6e9,{on}\nEND\n",
    "rohde & schwarz": "# Version 1.00\n#\nfreq[Hz];db:Trc1_S11;ang:Trc1_S11;db:Mem2[Trc1]_S11;ang:Mem2[Trc1]_S11;\n"
    "5,5E+009;-1,0;10,0;-2,0;-170,0;\n",
    "anritsu": "MS46122B\n!PARAMETER:,S11,S11\nPNT,FREQ1.GHZ,LOGMAG1,PHASE1.DEG,FREQ2.GHZ,LOGMAG2,PHASE2.DEG\n"
    "1,5.5,{off},5.5,{on}\n",
    "librevna": "Frequency,off_Magnitude,off_Phase,on_Magnitude,on_Phase,\n5500000000,{off},{on},\n",
    "hfss, wide": '"Freq [GHz]","dB(S(1,1)) [] - sw=\'1\'","dB(S(1,1)) [] - sw=\'0\'",'
    "\"ang_deg(S(1,1)) [deg] - sw='1'\",\"ang_deg(S(1,1)) [deg] - sw='0'\"\n5.5,-2,-1,-170,10\n",
    "hfss, long": '"Cvar [pF]","Theta [deg]","Freq [GHz]","re(S(1,1)) []","im(S(1,1)) []"\n'
    "0.3,0,5.4,{off_ri}\n0.3,0,5.6,{off_ri}\n1.2,0,5.4,{on_ri}\n1.2,0,5.6,{on_ri}\n",
    "hfss, unquoted": "sw [],Freq [GHz],dB(S(1,1)) [],cang_rad(S(1,1)) [rad]\n1,5.5,-2,3.3161256\n0,5.5,-1,0.1745329\n",
    "cst, a block a part": cst("h=1.6; sw=1", ["S1,1 (1) [Magnitude in dB]"], -2)
    + cst("h=1.6; sw=0", ["S1,1 (2) [Magnitude in dB]"], -1)
    + cst("h=1.6; sw=1", ["S1,1 (1) [Phase in Degrees]"], -170)
    + cst("h=1.6; sw=0", ["S1,1 (2) [Phase in Degrees]"], 10),
    "cst, the same header": cst("sw=0", ["S1,1 [dB]", "S1,1 [deg]"], "-1\t10")
    + cst("sw=1", ["S1,1 [dB]", "S1,1 [deg]"], "-2\t-170"),
    "cst, plot data": "".join(
        f"     Frequency / GHz          S1,1 (sw={state})/{part}\n{'-' * 60}\n      5.5          {value}\n\n"
        for part, values in (("abs,dB", (-1, -2)), ("arg,degrees", (10, -170)))
        for state, value in enumerate(values)
    ),
    "a frequency column a state": "f_ghz,off_db,off_deg,f_mhz,on_db,on_deg\n5.4,{off},5500,{on}\n5.6,{off},,,\n",
    "frequencies with no unit": "freq,off_re,off_im,on_re,on_im\n5400,{off_ri},{on_ri}\n5600,{off_ri},{on_ri}\n",
    "a row of units": "State,Frequency,Magnitude,Phase\n,GHz,dB,deg\nOFF,5.5,{off}\nON,5.5,{on}\n",
    "diode on first": "state,mag_db,phase_deg\nD1 On,{on}\nD1 Off,{off}\n",
    "a plate": "f_ghz,PEC_db,PEC_deg,PIN ON dB,PIN ON deg,PIN OFF dB,PIN OFF deg\n5.5,0,180,{on},{off}\n",
    "totals": "state,freq_ghz,mag_db,phase_deg\n0,5.5,{off}\n1,5.5,{on}\nTotal,11,-3,-160\nAverage,5.5,-1.5,-80\n",
    "a difference": "f_ghz,off_db,off_deg,on_db,on_deg,phase_difference_deg\n5.5,{off},{on},180\n",
    "unwrapped": "f_ghz,off_db,off_deg,on_db,on_deg\n5,-1,110,-2,-420\n6,-1,-90,-2,-640\n",
    "wrapped below zero": "f_ghz,off_db,off_deg,on_db,on_deg\n5,-1,-330,-2,-160\n6,-1,-10,-2,-180\n",
    "unwrapped, in large steps": "f_ghz,off_db,off_deg,on_db,on_deg\n5,-1,150,{on}\n6,-1,-130,{on}\n7,-1,-410,{on}\n",
    "unwrapped by name": "f_ghz,off_db,off_unwrapped_phase_deg,on_db,on_deg\n5,-1,110,{on}\n6,-1,-90,{on}\n",
    "hfss, a resistance swept": "Freq [GHz];dB(S(1,1)) [] - R='9kohm';ang_deg(S(1,1)) [deg] - R='9kohm';"
    "dB(S(1,1)) [] - R='5ohm';ang_deg(S(1,1)) [deg] - R='5ohm'\n5.5;-1;10;-2;-170\n",
    "traces with names": "freq[Hz],re:Trc1_ON_S11,im:Trc1_ON_S11,re:Trc2_OFF_S11,im:Trc2_OFF_S11\n"
    "5.5e9,{on_ri},{off_ri}\n",
    "names run together": "f_ghz,PINON_db,PINON_deg,PINOFF_db,PINOFF_deg\n5.5,{on},{off}\n",
    "names with the bias": "state,mag_db,phase_deg\nON (10 mA),{on}\nOFF (-5 V),{off}\n",
    "names with a number": "state,mag_db,phase_deg\n1 (on),{on}\n0 (off),{off}\n",
    "headings above the header": ",ON,,OFF,\nFreq (GHz),Mag (dB),Phase (deg),Mag (dB),Phase (deg)\n5.5,{on},{off}\n",
    "a loss": "State,Return Loss (dB),Phase shift (deg)\n0,1,10\n1,2,-170\n",
    "symbols": "state,|S11|,∠S11 (°)\n0,0.891251,10\n1,0.794328,-170\n",
    "a flaw far away": "f_ghz,off_db,off_deg,on_db,on_deg\n1,nan,,,\n5.4,{off},{on}\n5.6,{off},{on}\n",
}


@pytest.mark.parametrize("form", ONE_TABLE)
def test_one_table_of_all_states(tmp_path, form):
    assert read(tmp_path, ONE_TABLE[form]) == pytest.approx(RIGHT, abs=1e-3)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Frequency,S11_Real,S11_Imaginary,S21_Real,S21_Imaginary,\n5.5e9,1,0,{X_ri},\n", {"parameter": "S21"}),
        ("freq[Hz],re:Trc1_S21,im:Trc1_S21,re:Trc2_S21,im:Trc2_S21\n5.5e9,1,0,{X_ri}\n", {"parameter": "Trc2"}),
        (
            "!PARAMETER:,S11,S21,S21\nPNT,FREQ1.GHZ,LOGMAG1,FREQ2.GHZ,LOGMAG2,FREQ3.GHZ,PHASE3.DEG\n"
            "1,5.5,-9,5.5,{X}\n".replace("{X}", "{X_db},5.5,{X_deg}"),
            {"parameter": "S21"},
        ),
        (
            "MS46122B\n!PARAMETER:,S21,S11\n!PORT:,2,1\nPNT,FREQ1.GHZ,REAL1,IMAG1,FREQ2.GHZ,REAL2,IMAG2\n"
            "1,5.5,0,1,5.5,{X_ri}\n",
            {"parameter": "S11"},
        ),
        ("PNT,FREQ1.GHZ,LOGMAG1,FREQ2.GHZ,PHASE2.DEG\n1,5.5,{X_db},5.5,{X_deg}\n", {}),
        ('"# Channel 1"\n"# Trace 1"\nFrequency, Formatted Data, Formatted Data\n+5.5E+009, {X}\n', {}),
        ("Frequency, Formatted Data, Formatted Data\n+5.5E+009, {X_ri}\n", {}),
        ("! FILETYPE CSV\n! DATA Freq,S11,S11 Phase\n! FREQ UNIT Hz\n! DATA UNIT dB\nBEGIN\n5.5e9,{X}\nEND\n", {}),
        ("Frequency,S11_Magnitude,S11_Phase,S11_Unwrapped Phase,S11_VSWR\n5.5e9,{X},{X_deg},9\n", {}),
        ('Freq [GHz],"dB(S(Top:1,Top:1)) []","ang_deg(S(Top:1,Top:1)) [deg]"\n5.5,{X}\n', {"parameter": "S11"}),
        ('#"Frequency / GHz","S1,1 [Re]","S1,1 [Im]","Ref.Imp. [Re]","Ref.Imp. [Im]"\n#---\n5.5,{X_ri},377,0\n', {}),
        ("5.4,{X}\n5.6,{X}\n", {"columns": ["1=freq_ghz", "2=mag_db", "3=phase_deg"]}),
        ("Time (s),Freq(Hz),S11(DB),S11(DEG)\n0,5.5e9,{X}\n1,5.5e9,{X}\n2,5.5e9,{X}\n", {}),
    ],
)
def test_one_export_for_each_state(tmp_path, text, options):
    texts = [
        text.replace("{X_db}", str(db)).replace("{X_deg}", str(deg)).replace("{X", "{" + name)
        for name, (db, deg) in zip(("off", "on"), RIGHT, strict=True)
    ]
    assert read(tmp_path, *texts, **options) == pytest.approx(RIGHT, abs=1e-3)


@pytest.mark.parametrize(
    ("text", "cause", "remedy"),
    [
        (
            "f_ghz,off_s11_db,off_s11_deg,off_s21_db,off_s21_deg,on_s11_db,on_s11_deg,on_s21_db,on_s21_deg\n"
            "5.5,{off},-30,0,{on},-30,0\n",
            "holds S11, S21",
            {"parameter": "S11"},
        ),
        ("state,mag_db,phase_deg\noff,{off}\ncopper,0,180\non,{on}\n", "is 'copper' a state", ["copper=ignore"]),
        ("state,mag_db,phase_deg\na,{off}\nb,{on}\nshort,0,180\n", "is 'short' a state", ["short=ignore"]),
        ("state,mag_db,phase_deg\n0,{off}\n1,{on}\nON-OFF,-1,180\n", "is 'ON-OFF' a state", ["ON-OFF=ignore"]),
        ("state,mag_db,phase_deg\nplate,{off}\non,{on}\n", "is 'plate' a state", ["plate=0"]),
        ("TE_db,TE_deg,TM_db,TM_deg\n{off},{on}\n", "different responses", ["TE=0", "TM=1"]),
        ("state,mag_db,phase_deg\nS11,{off}\nS21,{on}\n", "different responses", ["S11=0", "S21=1"]),
        (
            "state,mag_db,phase_deg\noff new,{off}\non new,{on}\noff old,0,0\non old,0,90\n",
            "different responses",
            ["off old=ignore", "on old=ignore"],
        ),
        ("state,mag_db,phase\n0,-1,0.1745329\n1,-2,3.3161256\n", "'phase' has no unit", ["phase=phase_rad"]),
        ("Theta [deg],freq_ghz,mag_db,phase_deg\n0,5.5,{off}\n1,5.5,{on}\n", "differ in Theta", ["Theta [deg]=state"]),
        ("state,Betrag,Winkel\n0,{off}\n1,{on}\n", "header needs.*'Betrag'", ["Betrag=mag_db", "Winkel=phase_deg"]),
    ],
)
def test_what_could_be_read_in_two_ways_is_refused_until_the_user_says(tmp_path, text, cause, remedy):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)
    options = remedy if isinstance(remedy, dict) else {"columns": remedy}
    assert read(tmp_path, text, **options) == pytest.approx(RIGHT, abs=1e-3)


@pytest.mark.parametrize("names", ["s00 s01 s10 s11", "OFF-OFF OFF-ON ON-OFF ON-ON", "state1 state2 state3 state4"])
def test_four_states_count_by_their_names(tmp_path, names):
    order = [2, 0, 3, 1]
    header = ",".join(f"{names.split()[state]}_{part}" for state in order for part in ("mag_db", "phase_deg"))
    row = ",".join(f"-1,{40 * state}" for state in order)
    assert read(tmp_path, f"{header}\n{row}\n")[:, 1].tolist() == [0, 40, 80, 120]


def test_a_workbook_with_a_sheet_for_each_state(tmp_path):
    header = ["Freq (GHz)", "S11 (dB)", "S11 (deg)"]
    sheets = {"notes": [["Bench 2"]], "on": [header, [5.5, -2, -170]], "off": [header, [5.5, -1, 10]]}
    assert load_states([save_workbook(tmp_path / "s.xlsx", **sheets)], 5.5e9) == pytest.approx(RIGHT)


def test_the_scene_names_the_columns_and_every_column_is_accounted_for(tmp_path, caplog):
    saved(tmp_path / "s.csv", written("Bias,dB,Winkel,Note\n5 V,{on},new\n0 V,{off},\n"))
    text = 'carrier_hz = 5.5e9\nbase_station_m = [1, 1, 0]\n[surface]\nrows = 2\ncolumns = 2\nstates = "s.csv"\n'
    text += 'states_columns = ["Bias=state", "Winkel=phase_deg", "0 V=0", "5 V=1"]\n'
    with caplog.at_level("INFO", "rishil.files"):
        assert load_scene(saved(tmp_path / "s.toml", text)).surface.states == pytest.approx(RIGHT)
    (line,) = caplog.messages
    assert line.endswith("(states from 0: 0 V, 5 V): used Bias (as state), dB, Winkel (as phase in deg); left out Note")
    with pytest.raises(InputError, match="no column 'Notiz'"):
        load_scene(saved(tmp_path / "s.toml", text.replace('"0 V=0"', '"Notiz=ignore"')))
