"""What commands print. Plain text only: a user's label is never read as markup or as a terminal command."""

import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    from rishil.estimator.fix import Fix
    from rishil.model.arrays import Array
    from rishil.model.scene import Scene

_json_streams: list[TextIO] = []  # the real standard output, while `json_only` keeps all else off it


def say(text: str, error: bool = False) -> None:
    stream = sys.stderr if error else sys.stdout
    shown = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
    encoding = stream.encoding or "utf-8"
    print(shown.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def emit(record: dict[str, Any]) -> None:
    """One line of strict JSON; an infinite bound is null."""
    print(json.dumps(_finite(record), allow_nan=False), file=(_json_streams or [sys.stdout])[0], flush=True)


@contextmanager
def json_only() -> Iterator[None]:
    """Only `emit` reaches standard output. What a user's own device or hook prints goes to standard error."""
    _json_streams.append(sys.stdout)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _json_streams.pop()


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def length(metres: float) -> str:
    if not math.isfinite(metres):
        return "infinite"
    return f"{metres * 1e3:.3g} mm" if metres < 0.9995 else f"{metres:,.2f} m"


def point(position_m: Any) -> str:
    return "(" + ", ".join(f"{x:.4f}" for x in position_m) + ") m"


def show_fix(fix: "Fix", as_json: bool, **extra: Any) -> None:
    if as_json:
        emit({**fix.as_dict(), **extra})
        return
    verdict = "trusted" if fix.trusted else "UNTRUSTED"
    label = json.dumps(fix.label, ensure_ascii=False)[1:-1] if "\n" in fix.label else fix.label
    say(f"fix {label}: {point(fix.position_m)} +/- {length(fix.sigma_m)}, {fix.slots} slots, {verdict}")
    if fix.score:
        say(f"  {fix.score.in_words()}")
    if fix.link_loss_db is not None:
        say(f"  link: {fix.link_loss_db:.1f} dB below a perfect beam")
    for warning in fix.warnings:
        say(f"  warning: {warning}")


def profile_fields(scene: "Scene", profile: "Array") -> dict[str, Any]:
    """A profile for --json: as one line of text, and as rows of states. A continuous surface has phases instead."""
    import numpy as np

    from rishil.files.profile_writer import pattern_text
    from rishil.model.profiles import per_surface

    grids = [grid.tolist() for grid in per_surface(scene, np.angle(profile, deg=True) if scene.continuous else profile)]
    rows = grids if len(grids) > 1 else grids[0]
    return {"phases_deg": rows} if scene.continuous else {"pattern": pattern_text(scene, profile), "states": rows}


def say_if_unchecked(fixes: Iterable["Fix"], as_json: bool) -> None:
    """Call this once after the fixes, if they came from real devices or a table: a simulated geometry is exact."""
    from rishil.report.provenance import UNCHECKED

    if not all(fix.geometry_checked for fix in fixes):
        say(UNCHECKED, error=as_json)


@contextmanager
def progress(what: str, total: int | None, shown: bool = True) -> Iterator[Callable[[], None]]:
    """A bar on standard error, on a terminal only. Call the result once for each step."""
    if not (shown and sys.stderr.isatty()):
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(what, total=total)
        yield lambda: bar.advance(task)
