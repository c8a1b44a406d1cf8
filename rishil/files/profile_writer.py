"""One profile as a line of text or as a file, in forms that `read_patterns` reads back."""

import io
import json
from pathlib import Path

import numpy as np

from rishil.files import patterns
from rishil.files.text import check_new, write_bytes
from rishil.model.arrays import Array
from rishil.model.errors import InputError
from rishil.model.profiles import per_surface
from rishil.model.scene import Scene

_VERSION = 1


def pattern_text(scene: Scene, profile: Array) -> str:
    """Hex for 1-bit surfaces, and otherwise one digit an element or, where digits cannot say it, a list."""
    if all(surface.state_count == 2 for surface in scene.surfaces):
        return "0x" + np.packbits(profile.astype(bool)).tobytes().hex().upper()[: -(-len(profile) // 4)]
    encoded = patterns.encode(profile)
    return encoded if isinstance(encoded, str) else json.dumps(encoded)


def check_profile_file(path: Path, scene: Scene, overwrite: bool) -> None:
    endings = (".npy", ".mat") if scene.continuous else (".txt", ".csv", ".npy", ".mat")
    if path.suffix.lower() not in endings:
        raise InputError(f"cannot save the profile as {path}: the name must end in {' or '.join(endings)}")
    check_new(path, overwrite)


def save_profile(path: Path, scene: Scene, profile: Array, overwrite: bool) -> None:
    """.txt holds the pattern's line. The others hold the grid as seen from the front, or for several surfaces one row.

    Other programs load these as they are, so only .mat has room for a format version of ours.
    """
    check_profile_file(path, scene, overwrite)
    grid = per_surface(scene, profile)[0] if len(scene.surfaces) == 1 else profile[None]
    buffer = io.BytesIO()
    match path.suffix.lower():
        case ".txt":
            buffer.write(f"{pattern_text(scene, profile)}\n".encode())
        case ".csv":
            np.savetxt(buffer, grid, "%d", ",")
        case ".npy":
            np.save(buffer, grid)
        case _:
            from scipy.io import savemat

            savemat(buffer, {"states": grid, "format_version": _VERSION})
    write_bytes(path, buffer.getvalue(), overwrite)
