"""Codebook files: one line of JSON, every cell's packed plan, and the SHA-256 of both."""

import hashlib
import json
from pathlib import Path

import numpy as np

from rishil.files.text import PathLike, check_new, check_version, read_bytes, write_whole
from rishil.model.errors import InputError
from rishil.model.limits import check_slots
from rishil.model.measurement import as_points, model_of
from rishil.model.scene import Scene
from rishil.model.section import parse
from rishil.optimizer.codebook import Codebook, packed_bytes

_FORMAT, _VERSION = "rishil-codebook", 1
_START = json.dumps({"format": _FORMAT})[:-1].encode()
_DIGEST_BYTES = 32


def save_codebook(codebook: Codebook, path: PathLike, overwrite: bool = False) -> None:
    """Write the table, with the scene that it was made for."""
    header = {
        "format": _FORMAT,
        "format_version": _VERSION,
        "slots": codebook.slots,
        "spacing": codebook.spacing,
        "seed": codebook.seed,
        "scene": codebook.scene.as_dict(),
        "centres_m": codebook.centres_m.tolist(),
    }
    check_new(path, overwrite)
    data = json.dumps(header).encode() + b"\n" + codebook.packed.tobytes()
    write_whole(Path(path), data + hashlib.sha256(data).digest())


def is_codebook(path: PathLike) -> bool:
    try:
        with Path(path).open("rb") as file:
            return file.read(len(_START)) == _START
    except (OSError, ValueError):
        return False  # whoever reads it next names the cause


def load_codebook(path: PathLike, scene: Scene | None = None) -> Codebook:
    """Read a table that `save_codebook` or `rishil codebook` wrote. With `scene`, one made for another is refused."""
    data = read_bytes(path)
    if not data.startswith(_START):
        raise InputError(f"{path} is not a rishil codebook; `rishil codebook` writes one")
    damaged = InputError(f"{path} is a damaged or incomplete codebook; copy or make it again")
    try:
        start = data.index(b"\n") + 1
        header = json.loads(data[:start])
    except (ValueError, RecursionError):
        raise damaged from None
    check_version(path, header.get("format_version"), _VERSION)
    body = memoryview(data)[:-_DIGEST_BYTES]
    if hashlib.sha256(body).digest() != data[-_DIGEST_BYTES:]:
        raise damaged
    try:
        own, slots = parse(Scene, header["scene"]), header["slots"]
        check_slots(slots, own.elements, why="a codebook")
        centres = as_points(model_of(own), header["centres_m"])
        packed = np.frombuffer(body[start:], np.uint8).reshape(len(centres), packed_bytes(own, slots))
        codebook = Codebook(own, slots, float(header["spacing"]), int(header["seed"]), centres, packed)
        if scene is not None:
            codebook.check(scene)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (KeyError, TypeError, ValueError):
        raise damaged from None
    return codebook
