"""`rishil design`: a plan and its bound."""

import math
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rishil.cli.options import At, Json, Overwrite, Radius, SceneFile, Seed, SlotCount, positions
from rishil.cli.output import emit, length, say
from rishil.files.text import check_new
from rishil.model.errors import InputError
from rishil.model.notice import codes_of

if TYPE_CHECKING:
    from rishil.optimizer.plan import Plan


def design(
    scene_file: SceneFile,
    at: At = None,
    radius: Radius = None,
    sigma: Annotated[
        float | None, typer.Option(min=0, help="A Gaussian prior with this standard deviation on each axis, in m.")
    ] = None,
    worst: Annotated[bool, typer.Option("--worst", help="Minimise the worst PEB in the prior, not the mean.")] = False,
    slots: SlotCount = 40,
    method: Annotated[str, typer.Option(help="best, paper, random or directional.")] = "best",
    seed: Seed = None,
    out: Annotated[Path | None, typer.Option(metavar="PLAN", help="Save the plan as JSON.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="PICTURE", help="Draw the profiles, the beams and a PEB map.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Design profiles for a position, and print their position error bound (PEB)."""
    import numpy as np

    import rishil
    from rishil.files.plan import check_plan_size

    scene, centres = rishil.load_scene(scene_file), positions(at, "--at")
    if plot:
        from rishil.report.canvas import check_picture_file

        check_picture_file(plot, overwrite)
    if out:
        check_new(out, overwrite)
        check_plan_size(scene, slots, out)
    covariance = None if sigma is None else sigma**2 * np.eye(3)
    plan = rishil.design(scene, centres, radius, slots, method, seed or 0, covariance=covariance, worst=worst)
    if out:
        rishil.save_plan(plan, out, overwrite)
    if plot:
        from rishil.report.design import plot_plan

        plot_plan(plan, plot, overwrite)
    limit_m = None if centres is None else rishil.bound(scene, centres, slots)
    hybrid = plan.model.tolerances.stated
    noise_m = rishil.bound(scene, centres, slots, tolerances=False) if hybrid and centres else limit_m
    bounds = {"limit_m": limit_m, "noise_bound_m": noise_m, "hybrid_bound_m": limit_m if hybrid else None}
    figures = _figures(plan)
    if as_json:
        paper = {f"paper_{key}": value for key, value in figures.get("paper", {}).items()}
        head = {"method": method, "slots": slots}
        warnings = {"warnings": plan.warnings, "warning_codes": codes_of(plan.warnings)}
        emit({**head, **figures[method], **bounds, **paper, **warnings})
        return
    say(f"{slots} slots on {scene.boards_text}" + ", with the scene's [tolerances]" * hybrid)
    one_point = plan.prior.sharp and len(plan.prior.each()) == 1
    for name, row in figures.items():
        say(f"  {name:<12}{_described(row, limit_m, one_point)}")
    if limit_m is not None and noise_m is not None:
        kind = f"the hybrid bound; the noise-only bound is {length(noise_m)}" if hybrid else "the noise-only bound"
        say(f"  {'limit':<12}    {length(limit_m)}, {kind}")
    for warning in plan.warnings:
        say(f"  warning: {warning}")
    for path in filter(None, (out, plot)):
        say(f"wrote {path}")


def _figures(plan: "Plan") -> dict[str, dict[str, float]]:
    """The bounds of the plan, and of the paper's method on the same problem, by method."""
    from rishil.optimizer.design import make_plan
    from rishil.optimizer.plan import worst_peb_m

    plans = [plan]
    if plan.method != "paper":
        with suppress(InputError):  # the paper's method does not apply to every problem
            plans.append(make_plan(plan.scene, plan.prior, plan.slots, "paper", plan.seed))
    return {p.method: {"peb_m": p.peb_m, "rms_peb_m": p.rms_peb_m, "worst_peb_m": worst_peb_m(p)} for p in plans}


def _described(row: dict[str, float], limit_m: float | None, one_point: bool) -> str:
    parts = [] if limit_m is None else [f"PEB {length(row['peb_m'])}"]
    if limit_m and math.isfinite(row["peb_m"]):
        parts[0] += f" ({row['peb_m'] / limit_m:.2f} x limit)"
    if not one_point:
        parts.append(f"over the prior: RMS {length(row['rms_peb_m'])}, worst {length(row['worst_peb_m'])}")
    return "; ".join(parts)
