"""Writes the transmitter's waveform as SigMF. docs/rishil.sigmf-ext.md describes the keys."""

import hashlib
import json
from pathlib import Path

import numpy as np

from rishil.files.recorder import recording_paths
from rishil.files.text import PathLike, write_files
from rishil.model.waveform import Waveform

VERSION = 1
_FEWEST_SAMPLES = 1 << 16  # whole periods, so that a program that loops the file hands its radio large blocks


def save_waveform(waveform: Waveform, path: PathLike, overwrite: bool = False) -> Path:
    """Returns the name of the metadata file."""
    meta, data = recording_paths(path)
    period = waveform.period()
    samples = np.tile(period, -(-_FEWEST_SAMPLES // len(period))).astype("<c8").tobytes()
    keys = {
        "core:datatype": "cf32_le",
        "core:version": "1.2.5",
        "core:sample_rate": waveform.sample_rate_hz,
        "core:sha512": hashlib.sha512(samples).hexdigest(),
        "core:recorder": "rishil",
        "core:description": "Transmit this in a loop, at this rate and frequency, for rishil's receivers",
        "core:extensions": [{"name": "rishil", "version": "2.0.0", "optional": True}],
        "rishil:waveform_version": VERSION,
    }
    captures = [{"core:sample_start": 0, "core:frequency": waveform.tuning_hz}]
    text = json.dumps({"global": keys, "captures": captures, "annotations": []}, indent=2) + "\n"
    write_files({meta: text.encode(), data: samples}, overwrite)
    return meta
