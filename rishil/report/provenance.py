"""What was measured, when and with what, in words."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np

from rishil.files.recording import Recording
from rishil.model.arrays import RealArray
from rishil.model.display import vector
from rishil.model.scene import Scene
from rishil.model.surface import Surface

UNCHECKED = (
    "geometry unchecked: wrong wiring, pitch or station position can move a fix unnoticed; "
    "run `rishil calibrate` at known positions, and use the scene that it writes"
)
Facts = dict[str, str | None]


def record_summary(job: dict[str, Any]) -> str:
    """Of a recording by `record`, such as "80 slots: 40 profiles, 2 times each"."""
    count, repeats, passes = job["profiles"], job["repeats"], len(job["stops"])
    parts = [f"{count:,} profile" + "s" * (count != 1)]
    parts += [f"{repeats:,} times each"] * (repeats != 1) + [f"in {passes:,} passes"] * (passes != 1)
    return f"{job['slots']:,} slot{'s' * (job['slots'] != 1)}: {', '.join(parts)}"


def measurement_facts(scene: Scene, recording: Recording | None, levels_db: RealArray) -> Facts:
    """`recording` is None for a table, and `levels_db` has the power of every slot."""
    sources = {True: "SIMULATED", False: "devices, not the built-in simulator", None: "not recorded"}
    devices = recording.devices if recording else {}
    return {
        "Date": _date(recording.date) if recording else None,
        "Source": sources[recording.simulated] if recording else "a table of measurements",
        "Board": _names(devices.get("boards")),
        "Receiver": _names(devices.get("receivers")),
        "Samples": f"{len(levels_db):,}" + " sweeps" * bool(scene.band),
        "Signal level": f"median {np.median(levels_db):.1f} dB, from {levels_db.min():.1f} to {levels_db.max():.1f} dB "
        "of the receiver's unit",
        "Calibration": _calibration(scene),
    }


def scene_facts(scene: Scene) -> Facts:
    region, unknowns, band = scene.region, scene.unknowns, scene.band
    allowed = ["a static path"] * unknowns.static_path + ["an unknown phase"] * unknowns.power_only
    allowed += ["a phase, delay and gain in each slot"] * unknowns.free_running
    allowed += [f"an offset of up to {unknowns.max_frequency_offset_hz:g} Hz"] * (unknowns.max_frequency_offset_hz > 0)
    facts: Facts = {"Carrier": f"{scene.carrier_hz / 1e9:.6g} GHz"}
    if band:
        delay = "unknown" if band.delay_s is None or unknowns.free_running else f"{band.delay_s * 1e9:.4g} ns"
        facts["Band"] = (
            f"{band.start_hz / 1e9:.6g} to {band.stop_hz / 1e9:.6g} GHz, {len(band.used)} points, delay {delay}"
        )
    facts["Base station"] = vector(scene.base_station_m)
    for number, surface in enumerate(scene.surfaces, 1):
        which = f" {number}" * (len(scene.surfaces) > 1)
        facts[f"Surface{which}"] = _surface(surface)
        facts[f"Pitch{which}"] = "{:.4g} x {:.4g} mm".format(*np.multiply(surface.pitch_m, 1e3))
        facts[f"Wiring{which}"] = _wiring(surface)
    return facts | {
        "Region": f"{vector(region.min_m)} to {vector(region.max_m)}" if region else None,
        "Allows for": ", ".join(allowed) or None,
        "Tolerances": ", ".join(f"{key}\xa0{value:.3g}" for key, value in scene.tolerances or () if value) or None,
    }


def _date(text: str | None) -> str | None:
    with suppress(ValueError):
        return text and datetime.fromisoformat(text).strftime("%Y-%m-%d %H:%M:%S %Z")
    return text


def _names(names: Any) -> str | None:
    return ", ".join(map(str, names)) if isinstance(names, Sequence) else None


def _calibration(scene: Scene) -> str:
    if scene.calibration is None:
        return "none"
    parts = ["trusted" if scene.calibration.trusted else "UNTRUSTED"]
    parts += [f"made {scene.calibration.date}"] * bool(scene.calibration.date)
    return ", ".join(parts + ["with a gain for each element"] * any(surface.measured for surface in scene.surfaces))


def _surface(surface: Surface) -> str:
    facts = [
        f"{surface.rows} x {surface.columns}",
        f"{surface.state_count} states" if surface.state_count else "continuous",
    ]
    facts += [f"at {vector(surface.position_m)}", f"facing {vector(surface.normal, '', '.3g')}"]
    missing = int((~surface.present).sum())
    optional = {
        f"preset {surface.preset}": surface.preset,
        "transmissive": surface.transmissive,
        "groups of {} x {}".format(*surface.block): surface.block != (1, 1),
        "{} x {} modules".format(*surface.modules or (1, 1)): surface.modules,
        f"{len(surface.stuck)} stuck": surface.stuck,
        f"{missing} missing": missing,
    }
    facts += [fact for fact, holds in optional.items() if holds]
    return ", ".join(fact.replace(" ", "\xa0") for fact in facts)  # so that lines break between them


def _wiring(surface: Surface) -> str:
    steps = surface.wiring.model_dump(mode="json", exclude_defaults=True)
    named = [key if value is True or key == "order" else f"{key} {value}" for key, value in steps.items()]
    return ", ".join(named) or "row by row from the top left"
