"""Near-field localization with a reconfigurable intelligent surface in the loop.

The names in `__all__` are the public API; every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rishil.api.calibration import calibrate
    from rishil.api.codebook import design_codebook
    from rishil.api.live import run, track
    from rishil.api.offline import bound, design, locate
    from rishil.estimator.fix import Fix
    from rishil.files.codebook import load_codebook, save_codebook
    from rishil.files.plan import load_plan, save_plan
    from rishil.files.recording import load_recording
    from rishil.files.scene import load_scene
    from rishil.files.scene_writer import save_scene
    from rishil.model.errors import DeviceError, InputError, RishilError, SpoiledSlot
    from rishil.model.scene import Scene
    from rishil.optimizer.codebook import Codebook
    from rishil.optimizer.plan import Plan
    from rishil.scheduler.registry import open_board, open_receiver

# Loaded on first use, so that `rishil --help` does not wait for numpy.
_HOMES = {
    "api.calibration": ["calibrate"],
    "api.codebook": ["design_codebook"],
    "api.live": ["run", "track"],
    "api.offline": ["bound", "design", "locate"],
    "estimator.fix": ["Fix"],
    "files.codebook": ["load_codebook", "save_codebook"],
    "files.plan": ["load_plan", "save_plan"],
    "files.recording": ["load_recording"],
    "files.scene": ["load_scene"],
    "files.scene_writer": ["save_scene"],
    "model.errors": ["DeviceError", "InputError", "RishilError", "SpoiledSlot"],
    "model.scene": ["Scene"],
    "optimizer.codebook": ["Codebook"],
    "optimizer.plan": ["Plan"],
    "scheduler.registry": ["open_board", "open_receiver"],
}

__all__ = [
    "Codebook", "DeviceError", "Fix", "InputError", "Plan", "RishilError", "Scene", "SpoiledSlot", "bound", "calibrate",
    "design", "design_codebook", "load_codebook", "load_plan", "load_recording", "load_scene", "locate", "open_board",
    "open_receiver", "run", "save_codebook", "save_plan", "save_scene", "track",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = value = getattr(import_module(f"rishil.{home}"), name)
            return value
    raise AttributeError(f"module 'rishil' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
