"""Scene files, in TOML."""

import tomllib

from rishil.files.text import PathLike, read_text
from rishil.model.errors import InputError
from rishil.model.scene import Scene
from rishil.model.section import parse

MAX_SCENE_BYTES = 4 * 2**20


def load_scene(path: PathLike) -> Scene:
    """Read and check a scene file."""
    return scene_from_toml(read_text(path, MAX_SCENE_BYTES), str(path))


def scene_from_toml(text: str, name: str) -> Scene:
    try:
        return parse(Scene, tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{name} is not a valid TOML scene file: {error}") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
