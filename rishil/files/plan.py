"""Plan files, in JSON."""

import json
import math
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from rishil.files import patterns
from rishil.files.text import PathLike, check_version, open_text, parse_json, read_bytes, write_text
from rishil.model.arrays import Array
from rishil.model.errors import InputError
from rishil.model.limits import MAX_SLOTS, check_slots
from rishil.model.measurement import model_of
from rishil.model.notice import codes_of, stored_warnings
from rishil.model.prior import Prior, as_prior
from rishil.model.scene import Scene
from rishil.model.section import parse
from rishil.optimizer.baselines import random_profiles
from rishil.optimizer.plan import Plan

MAX_PLAN_BYTES = 128 * 2**20
_SHORTEST_PATTERN = 0.8  # of the length of another pattern of the same scene, since numbers differ in their digits

_FORMAT, _VERSION = "rishil-plan", 1


def save_plan(plan: Plan, path: PathLike, overwrite: bool = False) -> None:
    """Write the plan, with its scene and prior."""
    check_plan_size(plan.scene, plan.slots, path, plan.profiles[0])
    data = {
        "format": _FORMAT,
        "format_version": _VERSION,
        "method": plan.method,
        "seed": plan.seed,
        "prior": plan.prior.as_dict(),
        "peb_m": plan.peb_m if math.isfinite(plan.peb_m) else None,
        "warnings": plan.warnings,
        "warning_codes": codes_of(plan.warnings),
        "scene": plan.scene.as_dict(),
        "patterns": [patterns.encode(profile) for profile in plan.profiles],
    }
    text = json.dumps(data, indent=None if plan.scene.continuous else 1) + "\n"
    if len(text) > MAX_PLAN_BYTES:
        raise _too_large(path)
    write_text(path, text, overwrite)


def check_plan_size(scene: Scene, slots: int, path: PathLike, profile: Array | None = None) -> None:
    """Refuse a plan that is clearly too large for its file before any work is done, judged by one `profile`."""
    check_slots(slots, scene.elements, least=min(slots, 1))
    if profile is None:
        (profile,) = random_profiles(model_of(scene), Prior(), 1, np.random.default_rng(0))
    if _SHORTEST_PATTERN * slots * len(json.dumps(patterns.encode(profile))) > MAX_PLAN_BYTES:
        raise _too_large(path)


def is_plan(path: PathLike) -> bool:
    """Whether the file holds a JSON object with the keys of a plan, and not a user's own patterns."""
    with suppress(OSError, InputError):  # whoever reads it next says what is wrong with it
        if Path(path).is_file():  # a pipe can be read only once
            with Path(path).open("rb") as file:
                starts = re.match(r'[\ufeff\s]*{\s*"\w+"\s*:', open_text(path, file.read(256)).read())
                keys = starts and file.seek(0) == 0 and file.read(MAX_PLAN_BYTES).replace(b"\0", b"")
                return bool(keys and re.search(rb'"format_version"|"format"\s*:\s*"rishil', keys))
    return False


def plan_profiles(plan: Plan, scene: Scene) -> Array:
    """The profiles, (T, M), of a plan that may have been made for another scene with the same boards."""
    if plan.scene.boards_text != scene.boards_text:
        raise InputError(
            f"the plan does not match the scene: it is for {plan.scene.boards_text}, not {scene.boards_text}"
        )
    return plan.profiles


def load_plan(path: PathLike) -> Plan:
    """Read a plan that `save_plan` or `rishil design --out` wrote."""
    data = parse_json(path, _plan_bytes(path))
    if not isinstance(data, dict) or data.get("format") != _FORMAT:
        raise InputError(f"{path} is not a rishil plan; `rishil design --out` writes one")
    check_version(path, data.get("format_version"), _VERSION)
    try:
        scene = parse(Scene, data["scene"])
        check_slots(len(data["patterns"]), scene.elements, why="a plan")
        profiles = np.array([patterns.decode(scene, pattern) for pattern in data["patterns"]])
        prior = as_prior(model_of(scene), **data["prior"])
        return Plan(scene, profiles, prior, str(data["method"]), int(data["seed"]), stored_warnings(data))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is a damaged plan ({error!r}); design it again") from None


def _too_large(path: PathLike) -> InputError:
    return InputError(f"{path} would be over the limit of {MAX_PLAN_BYTES // 2**20} MiB for a plan; use fewer slots")


def _plan_bytes(path: PathLike) -> bytes:
    """Parsed, millions of short patterns would take many times the file's size."""
    data = read_bytes(path, MAX_PLAN_BYTES)
    if data.count(b'"') // 2 > 2 * MAX_SLOTS:
        raise InputError(f"{path} is over the limit of {MAX_SLOTS:,} slots")
    return data
