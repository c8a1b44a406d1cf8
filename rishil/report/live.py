"""What the live page shows. The loop only appends to short queues; whoever asks for the state does the work."""

import base64
import itertools
import math
import secrets
import time
from collections import deque
from typing import Any

import numpy as np

from rishil.estimator.fix import Fix
from rishil.model.arrays import Array
from rishil.model.display import unit_for
from rishil.model.profiles import Slots, per_surface
from rishil.model.scene import Scene
from rishil.optimizer.thumbnails import shades
from rishil.report.banner import banner_class, headline
from rishil.report.provenance import UNCHECKED
from rishil.report.views import ellipse, views

KEPT_FIXES = 750  # half a minute at the usual rate
KEPT_STEPS = 400  # ten fixes' worth of slots
_GAP_S = 0.05  # designing the next batch takes less than this
_SILENCE_S = 2.0  # longer than the search of a lost track


class LiveState:
    """A journal. It takes no lock, so no reader can hold the loop up: copying a deque is atomic."""

    def __init__(self, scene: Scene, simulated: bool = False) -> None:
        self.ended, self._simulated = False, simulated
        self.failure: str | None = None  # the error that ended the run
        self._run = secrets.token_hex(8)  # tells a page that another run has taken the port
        self._receivers = 1
        self._scene, self._view = scene, views(scene)[0]
        self._fixes: deque[tuple[int, Fix]] = deque(maxlen=KEPT_FIXES)
        self._steps_s: deque[float] = deque(maxlen=KEPT_STEPS)  # from slot to slot within a frame
        self._pause_s = 0.0  # between the last two frames
        self._numbers = itertools.count(1)
        self._slots = 0
        self._profile: Array | None = None
        self._slot_time_s: float | None = None
        self._last_slot_s = 0.0
        self._between_frames = False

    def add_slot(self, slot: list[Slots]) -> None:
        self._last_slot_s = time.monotonic()
        time_s = self._last_slot_s if slot[0].times_s is None else float(slot[0].times_s[0])
        if self._slot_time_s is not None and self._between_frames:
            self._pause_s = time_s - self._slot_time_s
        elif self._slot_time_s is not None:
            self._steps_s.append(time_s - self._slot_time_s)
        self._profile, self._slot_time_s, self._between_frames = slot[0].profiles[0], time_s, False
        self._slots += 1

    def add_fix(self, fix: Fix) -> None:
        self._receivers = max(self._receivers, fix.receiver + 1)
        if fix.receiver == 0:  # the page draws one track
            self._fixes.append((next(self._numbers), fix))
        self._between_frames = True

    def snapshot(self, after: int = 0) -> dict[str, Any]:
        """Plain data, with the fixes that followed number `after`."""
        over, link = self.ended, self._link()  # before the fixes, so that news of the end comes with the last of them
        fixes, profile, scene = self._fixes.copy(), self._profile, self._scene
        parts = () if profile is None else zip(per_surface(scene, profile), scene.surfaces, strict=True)
        return {
            "run": self._run,
            "over": over,
            "scene": {
                "view": self._view,
                "region": scene.region and [scene.region.min_m, scene.region.max_m],
                "surfaces": [surface.position_m for surface in scene.surfaces],
                "base_station": scene.base_station_m,
            },
            "kept": KEPT_FIXES,
            "seen": fixes[-1][0] if fixes else 0,
            "fixes": [_point(number, fix) for number, fix in fixes if number > after],
            "last": self._described(*fixes[-1]) if fixes else None,
            "profiles": [_picture(part, surface.state_count) for part, surface in parts],
            "link": link,
        }

    def _described(self, number: int, fix: Fix) -> dict[str, Any]:
        notes = [f"Fix {fix.label}" + f" of the first of {self._receivers} receivers" * (self._receivers > 1)]
        if fix.velocity_m_s is not None:
            notes.append(f"{np.linalg.norm(fix.velocity_m_s):.2f} m/s")
        unchecked = not (self._simulated or fix.geometry_checked)
        notes += ["simulated"] * self._simulated
        outline = ellipse(np.nan_to_num(fix.covariance_m2), self._view)[:, ::3]
        unit, size = unit_for(float(np.abs(outline).max()))
        return {
            **_point(number, fix),
            "headline": headline(self._scene, [fix]),
            "detail": " · ".join([*notes, *fix.warnings, *[UNCHECKED] * unchecked]),
            "banner": banner_class(self._scene, [fix], unchecked),
            "ellipse": {"unit": unit, "outline": [list(map(_finite, row)) for row in (outline / size).tolist()]},
        }

    def _link(self) -> dict[str, Any]:
        """A gap is a slot that took far longer than usual, as after a retry. A stall is no slot for a long time."""
        steps, silent_s = np.array(self._steps_s.copy()), time.monotonic() - self._last_slot_s
        usual_s = float(np.median(steps)) if len(steps) else 0.0
        gaps = steps[steps > max(3 * usual_s, usual_s + _GAP_S)]
        status, detail = "ok", f"{self._slots:,} slots, {1e3 * usual_s:.3g} ms each"
        if self.failure is not None:
            status, detail = "failed", f"{self.failure} · {detail}"
        elif self.ended:
            status = "ended"
        elif not self._slots:
            status, detail = "waiting", "No slot yet"
        elif silent_s > max(_SILENCE_S, 3 * usual_s, 2 * self._pause_s):
            status, detail = "stalled", f"No slot for {silent_s:.0f} s · {detail}"
        elif len(gaps):
            status = "gaps"
            detail += (
                f" · {len(gaps)} of the last {len(steps)} came late, by up to {1e3 * (gaps.max() - usual_s):.0f} ms"
            )
        return {"status": status, "detail": detail, "steps_ms": np.nan_to_num(1e3 * steps).round(3).tolist()}


def _picture(profile: Array, states: int | None) -> dict[str, Any]:
    pixels = shades(profile, states)
    return {"columns": pixels.shape[1], "shades": base64.b64encode(pixels.tobytes()).decode(), "states": states}


def _point(number: int, fix: Fix) -> dict[str, Any]:
    return {
        "time_s": _finite(number if fix.time_s is None else fix.time_s),
        "position_m": [_finite(value) for value in fix.position_m.tolist()],
        "sigma_m": _finite(fix.sigma_m),
        "snr_db": _finite(fix.snr_db),
        "trusted": bool(fix.trusted),
    }


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
