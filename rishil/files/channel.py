"""Channel files: plain arrays in .npz or .mat, or a table of the elements in CSV."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from rishil.files.array_files import read_arrays
from rishil.files.text import PathLike, check_new, check_version, write_bytes
from rishil.model.channel import Columns, term_weights
from rishil.model.errors import InputError
from rishil.model.measurement import model_of
from rishil.model.scene import Scene
from rishil.model.section import parse

MAX_CHANNEL_BYTES = 256 * 2**20

_FORMAT, _VERSION = "rishil-channel", 1
_READ = ("format", "format_version", "scene_json", "has_phase", "gains", "static", "terms")


def check_channel_file(path: PathLike, overwrite: bool) -> None:
    if Path(path).suffix.lower() not in (".npz", ".mat", ".csv"):
        raise InputError(f"{path}: a channel is saved as .npz, .mat or .csv")
    check_new(path, overwrite)


def write_channel(path: PathLike, scene: Scene, channel: Columns, has_phase: bool, overwrite: bool) -> None:
    """Elements count row by row from the top left, as seen from the front, surface after surface."""
    check_channel_file(path, overwrite)
    model, suffix, file = model_of(scene), Path(path).suffix.lower(), io.BytesIO()
    shape = (-1, len(model.frequencies_hz))
    static = channel.static.reshape(shape)
    arrays: dict[str, Any] = {
        "format": _FORMAT,
        "format_version": float(_VERSION),
        "scene_json": json.dumps(scene.as_dict()),
        "has_phase": float(has_phase),
        "frequencies_hz": model.frequencies_hz,
        "elements_m": np.vstack([panel.centre_m + panel.offsets_m.T @ panel.axes[:2] for panel in model.panels]),
        "gains": channel.gains.T.reshape(*static.shape, -1),
        "static": static,
        **({} if channel.terms is None else {"terms": channel.terms.T.reshape(*static.shape, -1)}),
    }
    if suffix == ".csv":
        file.write(_table(scene, arrays).encode())
    elif suffix == ".npz":
        np.savez(file, **arrays)
    else:
        from scipy.io import savemat

        savemat(file, arrays, do_compression=True)
    if suffix != ".csv" and channel.gains.nbytes > MAX_CHANNEL_BYTES:
        raise InputError(f"{path} would be over the limit of {MAX_CHANNEL_BYTES // 2**20} MiB for a channel")
    write_bytes(path, file.getvalue(), overwrite)


def read_channel(path: PathLike) -> tuple[Scene, Columns, bool]:
    if Path(path).suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path}: a channel is read from .npz or .mat; a .csv table is only an export")
    arrays = read_arrays(path, lambda found: {name: found[name] for name in _READ if name in found}, MAX_CHANNEL_BYTES)
    if _text(arrays.get("format", "")) != _FORMAT:
        raise InputError(f"{path} is not a rishil channel; `rishil tune --channel` writes one")
    try:
        check_version(path, int(np.ravel(arrays["format_version"])[0]), _VERSION)
        scene = parse(Scene, json.loads(_text(arrays["scene_json"])))
        model, static = model_of(scene), np.array(arrays["static"], complex).ravel()
        gains = np.array(arrays["gains"], complex).reshape(len(static), model.elements).T
        terms = None
        if "terms" in arrays:
            count = len(term_weights(model, np.zeros((1, model.elements), complex if model.continuous else int)))
            terms = np.array(arrays["terms"], complex).reshape(len(static), count).T
        if not len(static) or len(static) % len(model.frequencies_hz):
            raise ValueError("`static` does not have a value for each frequency")
        if not all(np.isfinite(each).all() for each in (gains, static, terms) if each is not None):
            raise ValueError("it holds NaN or infinity")
        return scene, Columns(gains, static, terms), bool(np.ravel(arrays["has_phase"])[0])
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    except (KeyError, IndexError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"{path} is a damaged channel ({type(error).__name__}: {error})") from None


def _text(stored: Any) -> str:
    return "".join(map(str, np.ravel(stored)))


def _table(scene: Scene, arrays: dict[str, Any]) -> str:
    """For each receiver and frequency, a row with no element holds the static path. All numbers count from 0."""
    places = [
        (n, *place) for n, surface in enumerate(scene.surfaces) for place in np.ndindex(surface.rows, surface.columns)
    ]
    elements = [
        ",".join(map(repr, [*place, *at])) for place, at in zip(places, arrays["elements_m"].tolist(), strict=True)
    ]
    lines = ["format_version,receiver,freq_hz,surface,row,column,x_m,y_m,z_m,re,im"]
    for receiver, point in np.ndindex(arrays["static"].shape):
        start = f"{_VERSION},{receiver},{float(arrays['frequencies_hz'][point])!r}"
        values = [complex(arrays["static"][receiver, point]), *arrays["gains"][receiver, point].tolist()]
        lines += [f"{start},{at},{y.real!r},{y.imag!r}" for at, y in zip([",,,,,", *elements], values, strict=True)]
    return "\n".join(lines) + "\n"
