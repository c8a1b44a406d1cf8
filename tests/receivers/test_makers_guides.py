"""Where an instrument or a library does what its maker documents, and not what one would guess."""

import time
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

from receivers.receiver_kit import connected, logged
from rishil_drivers.receivers.scpi.links import VisaLink
from rishil_drivers.receivers.scpi.replies import first_reply, numbers_in
from rishil_sim.emulators.analyzer import AnalyzerEmulator

VALUES = np.random.default_rng(0).normal(size=2 * 4001)
TEXT = ",".join(map(repr, VALUES.tolist())).encode()


@pytest.mark.parametrize(
    ("sent", "most_bytes"),
    [(TEXT + b"\n", 10**6), (TEXT, 10**6), *[(b"#564016" + VALUES.tobytes() + b"\n", most) for most in (10**6, 4000)]],
    ids=["text", "text without a newline", "block", "block in short transfers"],
)
def test_a_long_reply_comes_whole_over_usb(monkeypatch, sent, most_bytes):
    """pyvisa-py 0.8.1 reports the end of the reply after every read. PyVISA's own `read_bytes` runs on top of that."""
    pyvisa, left = pytest.importorskip("pyvisa"), bytearray(sent)
    pytest.importorskip("pyvisa_py")

    def read(session, size):
        piece = bytes(left[: min(size, most_bytes)])
        del left[: len(piece)]
        return piece, pyvisa.constants.StatusCode.success

    class Usb(SimpleNamespace):
        read_bytes, chunk_size = pyvisa.resources.USBInstrument.read_bytes, pyvisa.resources.USBInstrument.chunk_size

    usb = Usb(visalib=SimpleNamespace(read=read), session=1, _resource_name="", ignore_warning=lambda *_: nullcontext())
    monkeypatch.setattr(pyvisa.ResourceManager, "open_resource", lambda *_, **__: usb)
    link, deadline_s, received = VisaLink("USB0::1::2::3::INSTR", "@py", ""), time.monotonic() + 60, b""
    link.open(deadline_s)
    while (reply := first_reply(received)) is None:
        received += link.receive(deadline_s)
    assert np.array_equal(numbers_in(reply), VALUES)


@pytest.mark.parametrize(
    ("family", "command"),
    [
        ("pna", "SENS1:SWE:TIME:AUTO ON"),
        ("pna", "CALC1:PAR:MNUM 2"),
        ("e5080", "CALC1:PAR:MNUM 2"),
        ("rohde-schwarz", "SENS1:SWE:COUN 1"),
    ],
)
def test_what_an_earlier_user_may_have_left_is_set(family, command):
    exchanges = []
    with connected(logged(AnalyzerEmulator(lambda: 1e5j, family, hurry=True).answer, exchanges)) as receiver:
        assert receiver.measure() == pytest.approx(1j)
    assert (command, None) in exchanges


def test_a_pna_that_lists_no_measurement_numbers_selects_by_name():
    analyzer, exchanges = AnalyzerEmulator(lambda: 1e5j, "pna", hurry=True), []
    with connected(logged(lambda line: analyzer.answer(line.replace("SYST:MEAS", "UNKNOWN")), exchanges)) as receiver:
        assert receiver.measure() == pytest.approx(1j)
    assert ("CALC1:PAR:SEL 'rishil'", None) in exchanges
