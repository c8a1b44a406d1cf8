"""One self-contained HTML page about a file of measurements. It has no script, and loads nothing."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np
from matplotlib.figure import Figure

from rishil.estimator.fix import Fix
from rishil.files.frame import Frame
from rishil.model.display import card, image, position, rough, vector
from rishil.model.errors import InputError
from rishil.model.scene import Scene
from rishil.model.surface import Surface
from rishil.report.assets import asset
from rishil.report.canvas import rendered
from rishil.report.evidence import evidence
from rishil.report.overview import history_figure, scene_figure

_DETAILED = 4
_LISTED = 200
_KINDS_OF_WARNING = 50
_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="rishil-format-version" content="1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">
"""


def report_page(name: str, scene: Scene, located: Iterable[tuple[Frame, Fix]], labels: Sequence[str] = ()) -> str:
    """Every fix in outline, and in detail those with `labels`: by default all of a few, or the last trusted of many.

    Only the slots of the fixes shown in detail stay in memory.
    """
    fixes: list[Fix] = []
    detailed: list[tuple[Frame, Fix]] = []
    for frame, fix in located:
        fixes.append(fix)
        if labels:
            detailed += [(frame, fix)] * (fix.label in labels)
        elif len(fixes) <= _DETAILED:
            detailed.append((frame, fix))
        else:
            detailed = [max([(frame, fix), *detailed[::-1]], key=lambda pair: pair[1].trusted)]
    if missing := set(labels) - {fix.label for fix in fixes}:
        raise InputError(f"{name} has no fix {min(missing)!r}; they run from {fixes[0].label!r} to {fixes[-1].label!r}")

    parts = [f"<h1>{escape(name)}</h1>", _summary(fixes), "<h2>Warnings</h2>", _warnings(fixes), "<h2>Scene</h2>"]
    parts += ['<div class="row">', _scene_card(scene), _picture(scene_figure(scene, fixes), "The scene"), "</div>"]
    if len(fixes) > 1:
        parts += ["<h2>All fixes</h2>", _picture(history_figure(scene, fixes), "The fixes in order"), _listing(fixes)]
    for frame, fix in detailed:
        parts += [f"<h2>Fix {escape(fix.label)} in detail</h2>", fix._repr_html_()]
        for title, caption, figure in evidence(scene, frame.slots, fix):
            parts += [f'<h3>{title}</h3><p class="note">{caption}</p>', _picture(figure, title)]
    if len(detailed) < len(fixes):
        parts.append("<p>To see another fix in detail, pass <code>--fix LABEL</code>.</p>")
    head = f"{_HEAD}<title>rishil: {escape(name)}</title>\n<style>{asset('page.css')}</style></head>"
    page = "\n".join([head, "<body>", *parts, "</body></html>\n"])
    return page.encode(errors="replace").decode()  # a file's name need not be valid Unicode


def _picture(figure: Figure, description: str) -> str:
    return image(rendered(figure), description, f"width:{figure.get_figwidth() * 100:.0f}px")


def _summary(fixes: Sequence[Fix]) -> str:
    good = [fix.sigma_m for fix in fixes if fix.trusted]
    if len(fixes) == 1:
        (fix,) = fixes
        text = f"{position(fix.position_m, fix.sigma_m)} ± {rough(fix.sigma_m)}, {'trusted' if good else 'UNTRUSTED'}"
    else:
        typical = f", with a median uncertainty of {rough(float(np.median(good)))}" if good else ""
        text = f"{len(fixes):,} fixes, of which {len(good):,} are trusted{typical}"
    return f'<p class="lead {"good" if len(good) == len(fixes) else "bad"}">{text}</p>'


def _warnings(fixes: Sequence[Fix]) -> str:
    """One row for each kind, which is what stands before the colon."""
    if len(fixes) == 1 and fixes[0].warnings:
        return "<ul>" + "".join(f"<li>{escape(warning)}</li>" for warning in fixes[0].warnings) + "</ul>"
    kinds: defaultdict[str, list[tuple[str, str]]] = defaultdict(list)
    for fix in fixes:
        for warning in fix.warnings:
            kinds[warning.partition(":")[0]].append((fix.label, warning))
    rows = [
        (f"{len(cases):,}", ", ".join(label for label, _ in cases[:3]) + ", …" * (len(cases) > 3), cases[0][1])
        for cases in sorted(kinds.values(), key=len, reverse=True)
    ]
    return _table(("Times", "In fix", "Warning, as first given"), rows[:_KINDS_OF_WARNING]) if rows else "<p>None.</p>"


def _listing(fixes: Sequence[Fix]) -> str:
    step = -(-len(fixes) // _LISTED)
    rows = [
        (fix.label, position(fix.position_m, fix.sigma_m), rough(fix.sigma_m), "yes" if fix.trusted else "NO")
        for fix in fixes[::step]
    ]
    title = "Table of the fixes" + f" (one in {step})" * (step > 1)
    table = _table(("Fix", "Position", "Uncertainty", "Trusted"), rows)
    return f"<details{' open' * (len(rows) <= 12)}><summary>{title}</summary>{table}</details>"


def _table(names: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head = "".join(f"<th>{name}</th>" for name in names)
    body = "".join("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows)
    return f'<table class="list"><tr>{head}</tr>{body}</table>'


def _scene_card(scene: Scene) -> str:
    region, unknowns = scene.region, scene.unknowns
    allowed = ["a static path"] * unknowns.static_path + ["an unknown phase"] * unknowns.power_only
    allowed += [f"an offset of up to {unknowns.max_frequency_offset_hz:g} Hz"] * (unknowns.max_frequency_offset_hz > 0)
    facts: dict[str, str | None] = {
        "Carrier": f"{scene.carrier_hz / 1e9:.6g} GHz",
        "Base station": vector(scene.base_station_m),
        **{
            "Surface" + f" {number}" * (len(scene.surfaces) > 1): _described(surface)
            for number, surface in enumerate(scene.surfaces, 1)
        },
        "Region": f"{vector(region.min_m)} to {vector(region.max_m)}" if region else None,
        "Allows for": ", ".join(allowed) or None,
    }
    return card("", facts)


def _described(surface: Surface) -> str:
    states = f"{surface.state_count} states" if surface.state_count else "continuous"
    facts = [f"{surface.rows} x {surface.columns}", states, f"at {vector(surface.position_m)}"]
    facts.append(f"facing {vector(surface.normal, '', '.3g')}")
    return ", ".join(fact.replace(" ", "\xa0") for fact in facts)  # so that lines break between them
