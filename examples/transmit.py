#!/usr/bin/env python3
"""Transmits the file that `rishil waveform` writes, again and again until Ctrl-C: a band's lines, or a plain tone.

Transmitting may need a licence or a shielded room. Check the rules for your frequency, and begin with a low gain.

Run it with the Python that has SoapySDR or UHD, which is usually the system's and not rishil's:

    /usr/bin/python3 transmit.py soapy:driver=hackrf waveform.sigmf-meta --gain-db 10
    /usr/bin/python3 transmit.py uhd:type=b200 waveform.sigmf-meta --gain-db 40
"""

import argparse
import json
import signal
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np


@contextmanager
def soapy_radio(args, rate_hz, frequency_hz, options):
    """Yields a function that sends samples, and returns how many the radio took."""
    import SoapySDR

    radio, tx = SoapySDR.Device(args), SoapySDR.SOAPY_SDR_TX
    if options.clock_source:
        radio.setClockSource(options.clock_source)
    radio.setSampleRate(tx, 0, rate_hz)
    if radio.getBandwidthRange(tx, 0):
        radio.setBandwidth(tx, 0, rate_hz)
    radio.setFrequency(tx, 0, frequency_hz)
    radio.setGain(tx, 0, options.gain_db)
    if options.antenna:
        radio.setAntenna(tx, 0, options.antenna)
    stream = radio.setupStream(tx, SoapySDR.SOAPY_SDR_CF32)

    def send(samples):
        sent = radio.writeStream(stream, [samples], len(samples)).ret
        if sent < 0 and sent not in (SoapySDR.SOAPY_SDR_TIMEOUT, SoapySDR.SOAPY_SDR_UNDERFLOW):
            raise RuntimeError(SoapySDR.errToStr(sent))
        return max(sent, 0)

    check(radio.getSampleRate(tx, 0), rate_hz, radio.getFrequency(tx, 0), frequency_hz)
    radio.activateStream(stream)
    try:
        yield send
    finally:
        radio.deactivateStream(stream)
        radio.closeStream(stream)


@contextmanager
def uhd_radio(args, rate_hz, frequency_hz, options):
    import uhd

    radio = uhd.usrp.MultiUSRP(args)
    if options.clock_source:
        radio.set_clock_source(options.clock_source)
    radio.set_tx_rate(rate_hz)
    radio.set_tx_freq(uhd.types.TuneRequest(frequency_hz))
    radio.set_tx_gain(options.gain_db)
    if options.antenna:
        radio.set_tx_antenna(options.antenna)
    check(radio.get_tx_rate(), rate_hz, radio.get_tx_freq(), frequency_hz)
    streamer, metadata = radio.get_tx_stream(uhd.usrp.StreamArgs("fc32", "sc16")), uhd.types.TXMetadata()
    try:
        yield lambda samples: streamer.send(samples, metadata)
    finally:
        metadata.end_of_burst = True
        streamer.send(np.zeros(1, np.complex64), metadata)
        streamer = None  # UHD can crash if it outlives the radio


def check(rate_hz, wanted_rate_hz, frequency_hz, wanted_frequency_hz):
    """Both libraries take the nearest value that the radio has, and raise nothing."""
    if abs(frequency_hz - wanted_frequency_hz) > 0.01 * wanted_rate_hz:
        raise ValueError(f"the radio tuned to {frequency_hz:.0f} Hz, not {wanted_frequency_hz:.0f}")
    if abs(rate_hz / wanted_rate_hz - 1) > 1e-6:
        raise ValueError(f"the radio has another rate; run `rishil waveform --sample-rate-hz {rate_hz:.10g}`")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("radio", help="soapy:driver=NAME or uhd:type=NAME, with any further arguments after commas")
    parser.add_argument("waveform", type=Path, help="the .sigmf-meta file")
    parser.add_argument("--gain-db", type=float, default=0, help="transmit gain; 0 by default")
    parser.add_argument("--antenna", help="antenna port")
    parser.add_argument("--clock-source", help="such as external, for a shared 10 MHz reference")
    options = parser.parse_args()
    library, _, args = options.radio.partition(":")
    if library not in ("soapy", "uhd") or "=" not in args:
        parser.error("name the radio, as soapy:driver=hackrf or uhd:type=b200 does")

    meta = json.loads(options.waveform.with_suffix(".sigmf-meta").read_text(encoding="utf-8"))
    if meta["global"].get("rishil:waveform_version") != 1:
        parser.error("this is not a file that `rishil waveform` wrote, or it is newer than this script")
    rate_hz, frequency_hz = meta["global"]["core:sample_rate"], meta["captures"][0]["core:frequency"]
    samples = np.fromfile(options.waveform.with_suffix(".sigmf-data"), "<c8")

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    open_radio = soapy_radio if library == "soapy" else uhd_radio
    with suppress(KeyboardInterrupt), open_radio(args, rate_hz, frequency_hz, options) as send:
        print(f"Transmitting at {frequency_hz / 1e6:.10g} MHz until Ctrl-C.", flush=True)
        done = 0
        while True:
            done = (done + send(samples[done:])) % len(samples)


if __name__ == "__main__":
    try:
        main()
    except ImportError as error:
        sys.exit(f"{error}; on Debian, install python3-soapysdr or python3-uhd and use /usr/bin/python3")
    except (OSError, RuntimeError, ValueError) as error:
        sys.exit(str(error))
