"""A study's results as tables for the terminal."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from rishil.cli.output import length

Row = dict[str, Any]

HYBRID = (
    "No profiles can beat the noise-only bound with an unbiased estimator. The hybrid bound adds the scene's\n"
    "[tolerances], as an average over all benches that they allow, so one bench can do better."
)


def simulated_table(rows: Sequence[Row]) -> str:
    lines = []
    for row in rows:
        place = "anywhere" if row["x_m"] is None else "{x_m:g},{y_m:g},{z_m:g}".format(**row)
        settings = {"bits": str(row["bits"]), "slots": str(row["slots"]), "dBm": f"{row['tx_power_dbm']:g}"}
        errors = {"RMSE": length(row["rmse_m"]), "95 % interval": _interval(row, "rmse", "_m", length)}
        shares = {name: _optional(row[name], "{:.1%}".format) for name in ("trusted", "coverage")}
        lines.append({"method": row["method"], **settings, "user": place, **errors, **_bounds(row), **shares})
    names = list(sorted(lines, key=len)[-1])
    return _aligned([names, *([line.get(name, "-") for name in names] for line in lines)], "") + _about_bounds(rows)


def campaign_table(rows: Sequence[Row]) -> str:
    """A few lines for each method, since every figure has its interval beside it."""

    def cell(row: Row, name: str, unit: str, form: Callable[[float], str]) -> str:
        interval = _interval(row, name, unit, form)
        return _optional(row[name + unit], form) + f" ({interval})" * (interval != "-")

    errors = {"median": "median", "90 % point": "p90", "RMSE": "rmse"}
    errors |= {"RMSE less survey": "net_rmse"} if rows[0]["accuracy_m"] else {}
    blocks = []
    for row in rows:
        lines = [[title, cell(row, name, "_m", length)] for title, name in errors.items()]
        lines += [[t, cell(row, name, "", "{:.0%}".format)] for t, name in (("trusted",) * 2, ("inside", "coverage"))]
        lines += [[title, text] for title, text in _bounds(row).items()]
        title = f"{row['method']}: {row['trials']} fixes of {row['slots']} slots at {row['stops']} stops"
        blocks.append(f"{title}\n{_aligned(lines, '  ')}")
    return "\n".join(blocks) + _about_bounds(rows)


def _bounds(row: Row) -> dict[str, str]:
    named = {"noise-only bound": row["noise_bound_m"], "hybrid bound": row["hybrid_bound_m"]}
    cells = {name: f"{length(m)} (RMSE {row['rmse_m'] / m:.2f} x)" for name, m in named.items() if m}
    return cells | {"PEB": _optional(row["peb_m"], length)}


def _about_bounds(rows: Sequence[Row]) -> str:
    return f"\n{HYBRID}" * any(row["hybrid_bound_m"] for row in rows)


def _optional(value: float, form: Callable[[float], str]) -> str:
    return "-" if math.isnan(value) else form(value)


def _interval(row: Row, name: str, unit: str, form: Callable[[float], str]) -> str:
    low, high = row[f"{name}_low{unit}"], row[f"{name}_high{unit}"]
    return "-" if math.isnan(low) else f"{form(low)} to {form(high)}"


def _aligned(lines: list[list[str]], indent: str) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(indent + "  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
