"""What the banner of the report and of the live page says about fixes, and its colour."""

from collections.abc import Sequence

import numpy as np

from rishil.estimator.fix import Fix
from rishil.model.display import position, rough
from rishil.model.measurement import model_of
from rishil.model.scene import Scene

# A fix gives only a direction if its uncertainty exceeds this share of its range, or is too large to find it in a room.
_LOOSE_SHARE, _LOOSE_M = 0.2, 1.0


def direction_only(scene: Scene, fix: Fix) -> bool:
    """Whether a trusted fix has so loose a range that its position would mislead."""
    range_m = float(np.linalg.norm(fix.position_m - scene.surfaces[0].position_m))
    return fix.trusted and fix.sigma_m > min(_LOOSE_SHARE * range_m, _LOOSE_M)


def banner_class(scene: Scene, fixes: Sequence[Fix], unchecked: bool) -> str:
    """Green needs trusted fixes that have a range, and a geometry that is checked or simulated."""
    if not all(fix.trusted for fix in fixes):
        return "bad"
    return "unchecked" if unchecked else "loose" if any(direction_only(scene, fix) for fix in fixes) else "good"


def headline(scene: Scene, fixes: Sequence[Fix]) -> str:
    """The verdict first, and then the numbers by name."""
    if len(fixes) == 1:
        return _of_one(scene, fixes[0])
    good = [fix.sigma_m for fix in fixes if fix.trusted]
    receivers, loose = len({fix.receiver for fix in fixes}), sum(direction_only(scene, fix) for fix in fixes)
    text = f"{len(fixes):,} fixes{f' of {receivers} receivers' * (receivers > 1)}, of which {len(good):,} are trusted"
    if good:
        text += f", with a median uncertainty of {rough(float(np.median(good)))} RMS"
    if loose:
        text += f". In {loose:,}, only the direction is known"
    return text if len(good) == len(fixes) else f"UNTRUSTED fixes: {len(fixes) - len(good):,}. There are {text}"


def _of_one(scene: Scene, fix: Fix) -> str:
    place = f"(x, y, z) = {position(fix.position_m, fix.sigma_m)}"
    if not fix.trusted:
        return f"UNTRUSTED: {place} is only a guess at the receiver's position"
    if not direction_only(scene, fix):
        return f"The receiver is at {place}, with an uncertainty of {rough(fix.sigma_m)} RMS. The fix is trusted"
    panel = model_of(scene).panels[0]
    range_m = float(panel.ranges(fix.position_m))
    ray = (fix.position_m - panel.centre_m) / range_m
    right, up, ahead = panel.axes @ ray
    along_m2 = float(ray @ fix.covariance_m2 @ ray)
    across_deg = np.degrees(np.arctan2(np.sqrt(max(fix.sigma_m**2 - along_m2, 0)), range_m))
    return (
        f"Only the direction is known: azimuth {np.degrees(np.arctan2(right, abs(ahead))):.1f}° and elevation "
        f"{np.degrees(np.arcsin(up)):.1f}° from the surface, to {across_deg:.2g}° RMS. "
        f"The range is {rough(range_m)} ± {rough(along_m2**0.5)}"
    )
