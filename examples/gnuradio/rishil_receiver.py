#!/usr/bin/env python3
"""Tunes an SDR beside the pilot tone and publishes its samples for `rishil run`.

This is the flowgraph of rishil_receiver.grc, with the same options. Run it with the Python that has GNU Radio 3.10,
which is usually the system's and not rishil's:

    /usr/bin/python3 rishil_receiver.py --driver hackrf --antenna TX/RX --carrier-hz 5.53e9
"""

import argparse
import signal

from gnuradio import gr, soapy, zeromq


def open_radio(options):
    """Any source of complex samples can take this place."""
    radio = soapy.source(f"driver={options.driver}", "fc32", 1, "", "", [""], [""])
    radio.set_sample_rate(0, options.sample_rate_hz)
    radio.set_antenna(0, options.antenna)
    radio.set_frequency(0, options.carrier_hz - options.tone_hz)  # keeps the tone clear of the radio's leak at DC
    radio.set_gain_mode(0, False)  # automatic gain would undo the changes from slot to slot that locate the user
    radio.set_gain(0, options.gain_db)
    return radio


def main():
    parser = argparse.ArgumentParser(
        description=__doc__.splitlines()[0], formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--driver", default="uhd", help="SoapySDR driver: uhd, hackrf, plutosdr, bladerf, ...")
    parser.add_argument("--antenna", default="RX2", help="antenna port; a wrong name lists the right ones")
    parser.add_argument("--carrier-hz", type=float, default=5.53e9, help="carrier_hz of the scene")
    parser.add_argument("--tone-hz", type=float, default=250e3, help="how far below the carrier to tune")
    parser.add_argument("--sample-rate-hz", type=float, default=2e6, help="samples a second")
    parser.add_argument("--gain-db", type=float, default=30, help="receive gain")
    parser.add_argument("--address", default="tcp://127.0.0.1:5555", help="where to publish")
    options = parser.parse_args()

    flowgraph, radio = gr.top_block("Receiver for rishil"), open_radio(options)
    sink = zeromq.pub_sink(gr.sizeof_gr_complex, 1, options.address, 100, True)  # Pass Tags shows lost samples
    flowgraph.connect(radio, sink)
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, lambda *_: flowgraph.stop())
    print(f"Publishing until Ctrl-C. Use --receiver gnuradio:{sink.last_endpoint()}", flush=True)
    flowgraph.run()


if __name__ == "__main__":
    main()
