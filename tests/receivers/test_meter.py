"""The scpi receiver: a power, read with the user's own commands."""

import numpy as np
import pytest

import rishil
from receivers.receiver_kit import board_of, connected, logged
from rishil.model.errors import SpoiledSlot
from rishil_sim.emulators.instruments import serve_receiver
from rishil_sim.emulators.meter import MeterEmulator
from rishil_sim.world import World
from scenes import USER, paper_scene, warned

AMPLITUDE = 1e-3  # the square root of -60 dBm in milliwatts
SPECTRUM_ANALYZER = {
    "setup": ["FREQ:CENT {carrier_hz}", "FREQ:SPAN 0", "BAND 1 kHz", "INIT:CONT OFF"],
    "query": ["INIT;*WAI", "CALC:MARK:MAX", "CALC:MARK:Y?"],
}


def meter():
    return MeterEmulator(lambda: 60 + 80j)


def replying(text):
    instrument = meter()
    return lambda line: text if line == "READ?" else instrument.answer(line)


@pytest.mark.parametrize(
    "options",
    [{}, SPECTRUM_ANALYZER, {"setup": "ACME:RANGE AUTO", "query": "ACME:LEVEL?", "unit": "mW"}],
    ids=["power meter", "spectrum analyzer", "commands of its own"],
)
def test_a_run_locates_the_user_from_power(options):
    world = World(paper_scene(receiver=options, tx_power_dbm=35))
    with serve_receiver(world, "scpi") as address, rishil.open_receiver(address, world.scene) as receiver:
        fix = rishil.run(world.scene, board_of(world), receiver, at=USER, radius=0.03)
    assert (fix.trusted, fix.warnings) == (True, [])
    assert np.linalg.norm(fix.position_m - USER) < 4 * fix.sigma_m < 0.1


def test_the_users_commands_are_sent_in_order_with_the_carrier():
    exchanges = []
    with connected(logged(meter().answer, exchanges), "scpi", **SPECTRUM_ANALYZER) as receiver:
        assert (receiver.power_only, receiver.measure()) == (True, pytest.approx(AMPLITUDE))
    sent = [line for line, _ in exchanges if line not in ("*CLS", "SYST:ERR?")]
    assert sent == ["FREQ:CENT 27980629413", *SPECTRUM_ANALYZER["setup"][1:], *SPECTRUM_ANALYZER["query"]]


@pytest.mark.parametrize(
    ("reply", "options"),
    [
        ("-6.00000000E+01", {}),
        ("-60.0 dBm\r", {}),
        ("1;-60", {}),
        ("1E-9", {"unit": "W"}),
        ("1E-6", {"unit": "mw"}),
        ("0.5E-6,1.5E-6", {"unit": "mW", "combine": "mean"}),
        ("-90,-60,-75", {"combine": "max"}),
        ("#9000000029 -7.1e+01, -6.0e+01, -8.5e+01", {"combine": "max"}),  # Rigol's DSA800
        ("-60,2.8E10", {"combine": "first"}),
        ("2.8E10,-60", {"combine": "last"}),
    ],
)
def test_a_reply_is_read_in_its_unit(reply, options):
    with connected(replying(reply), "scpi", **options) as receiver:
        assert receiver.measure() == pytest.approx(AMPLITUDE)


@pytest.mark.parametrize(
    ("reply", "options", "error", "words"),
    [
        ("9.91E37", {}, SpoiledSlot, "no reading"),
        ("OVERLOAD", {}, SpoiledSlot, "OVERLOAD.*no power"),
        ("-60,-61", {}, rishil.InputError, "`combine`"),
        ("2.8E10", {}, rishil.InputError, "no power in dBm"),
        ("-60", {"unit": "W"}, rishil.InputError, "no power in W"),
        (b"#14abcd", {}, rishil.InputError, "in binary"),
    ],
)
def test_a_reply_that_is_no_power_is_never_a_sample(reply, options, error, words):
    with connected(replying(reply), "scpi", **options) as receiver, pytest.raises(error, match=words):
        receiver.measure()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"setup": "FRQ 1E9"}, "refused `FRQ 1E9`.*Undefined header"),
        ({"query": "INIT"}, "must end in the query"),
        ({"setup": "FREQ {hz}"}, "only placeholder"),
        ({"unit": "dB"}, "unknown unit 'dB'"),
        ({"visa_library": "./mine.so"}, "must not run code"),
    ],
)
def test_a_mistake_in_the_options_is_named_on_opening(options, words):
    with pytest.raises(rishil.RishilError, match=words), connected(meter().answer, "scpi", **options):
        pass


def test_an_instrument_without_an_error_queue_is_used_all_the_same():
    with connected(lambda line: "-60" if line == "READ?" else None, "scpi", timeout_s=0.3) as receiver:
        assert receiver.measure() == pytest.approx(AMPLITUDE)


def test_a_query_that_starts_no_measurement_and_watts_taken_for_dbm_are_named():
    noisy = MeterEmulator(np.random.default_rng(0).random)
    for options, words in [({"setup": "INIT", "query": "FETC?"}, "stale"), ({"setup": "UNIT:POW W"}, "like watts")]:
        with connected(noisy.answer, "scpi", **options) as receiver:
            for _ in range(8):
                receiver.measure()
            assert warned(receiver, words)
