"""One self-contained HTML page about a file of measurements. It has no script, and loads nothing."""

from base64 import b64encode
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rishil.estimator.fix import Fix
from rishil.estimator.parts import aligned
from rishil.files.frame import Frame
from rishil.files.recording import Recording
from rishil.model.arrays import RealArray
from rishil.model.display import card, position, rough
from rishil.model.errors import InputError
from rishil.model.measurement import model_of
from rishil.model.notice import OTHER, codes_of
from rishil.model.scene import Scene
from rishil.optimizer.thumbnails import image
from rishil.report.assets import asset
from rishil.report.banner import banner_class, headline
from rishil.report.canvas import Picture, rendered
from rishil.report.evidence import evidence
from rishil.report.jobs import job_pictures
from rishil.report.levels import powers_db
from rishil.report.overview import history_figure, scene_figure
from rishil.report.provenance import UNCHECKED, measurement_facts, record_summary, scene_facts
from rishil.report.scores import against_the_truth
from rishil.report.stacking import NARROW_PX, stacked
from rishil.report.tuned import tuned_parts

_DETAILED = 4  # fixes; the pictures of each take a second or two
_LISTED = 200  # rows in the table of fixes
_KINDS_OF_WARNING = 50  # rows in the table of warnings
_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="rishil-format-version" content="1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">
"""


def report_page(
    name: str,
    scene: Scene,
    located: Iterable[tuple[Frame, Fix]],
    labels: Sequence[str] = (),
    recording: Recording | None = None,
) -> str:
    """Every fix in outline, and in detail those with `labels`. `recording` is None for a table."""
    fixes, detailed, levels_db = _gathered(name, located, labels)
    parts = [_fix_banner(scene, fixes, recording), "<h2>Warnings</h2>", _warnings(fixes)]
    parts += _what_was_measured(scene, recording, levels_db, fixes)
    return _page(name, parts + _fix_sections(scene, fixes, detailed))


def job_page(
    recording: Recording,
    scene: Scene,
    frames: Sequence[Frame],
    located: Sequence[tuple[Frame, Fix]],
    labels: Sequence[str] = (),
) -> str:
    """The page of a recording by `record`, `tune` or `open_bench`: the powers first, and then any fixes."""
    name, own = recording.path.name, [frame for frame in frames if frame.receiver == 0]
    fixes, detailed, _ = _gathered(name, located, labels)
    job, lengths = recording.job, [len(frame.slots) for frame in own]
    if job["name"] == "open_bench":  # it is shown as one list of profiles, played once
        job = job | {"slots": sum(lengths), "profiles": lengths[0], "repeats": 1, "stops": lengths}
    try:
        if job["name"] == "tune":
            parts, pictures = tuned_parts(recording, scene, frames)
        else:
            parts, pictures = [_job_banner(recording, job, own)], job_pictures(scene, job, own, fixes)
            parts += ['<p class="note">These are the powers at the first receiver.</p>'] * (len(own) < len(frames))
        parts += _sections(pictures, "h2")
    except (AttributeError, IndexError, KeyError, TypeError, ValueError, ZeroDivisionError) as error:
        raise InputError(f"{recording.path} has a damaged `rishil:job` ({error!r})") from None
    parts += _what_was_measured(scene, recording, [powers_db(frame.slots) for frame in frames], fixes)
    if fixes:
        parts += ["<h2>Where these samples put the receiver</h2>", _fix_banner(scene, fixes, recording)]
        parts += ["<h3>Warnings</h3>", _warnings(fixes), *_fix_sections(scene, fixes, detailed)]
    return _page(name, parts)


def _gathered(
    name: str, located: Iterable[tuple[Frame, Fix]], labels: Sequence[str]
) -> tuple[list[Fix], list[tuple[Frame, Fix]], list[RealArray]]:
    """All fixes; those to show in detail; and each one's powers.

    By default all of a few are shown in detail, and of many each receiver's last trusted one. Only their slots stay in
    memory.
    """
    fixes: list[Fix] = []
    detailed: list[tuple[Frame, Fix]] = []
    levels_db = []
    for frame, made in located:
        fix = replace(made, receiver=frame.receiver)
        fixes.append(fix)
        levels_db.append(powers_db(frame.slots))
        if labels:
            detailed += [(frame, fix)] * (fix.label in labels)
        elif len(fixes) <= _DETAILED:
            detailed.append((frame, fix))
        else:
            ranked = sorted([*detailed, (frame, fix)], key=lambda pair: (pair[1].receiver, pair[1].trusted))
            detailed = list({pair[1].receiver: pair for pair in ranked}.values())[:_DETAILED]
    if missing := set(labels) - {fix.label for fix in fixes}:
        raise InputError(f"{name} has no fix {min(missing)!r}; they run from {fixes[0].label!r} to {fixes[-1].label!r}")
    return fixes, detailed, levels_db


def _page(name: str, parts: list[str]) -> str:
    head = f"{_HEAD}<title>rishil: {escape(name)}</title>\n<style>{asset('page.css')}</style></head>"
    page = "\n".join([head, "<body>", f"<h1>{escape(name)}</h1>", *parts, "</body></html>\n"])
    return page.encode(errors="replace").decode()  # a file's name need not be valid Unicode


def _what_was_measured(
    scene: Scene, recording: Recording | None, levels_db: list[RealArray], fixes: Sequence[Fix]
) -> list[str]:
    parts = ["<h2>Measurement</h2>", card("", measurement_facts(scene, recording, np.concatenate(levels_db)))]
    picture = _picture(scene_figure(scene, fixes), "The scene") if fixes else ""
    return [*parts, "<h2>Scene</h2>", '<div class="row">', card("", scene_facts(scene)), picture, "</div>"]


def _fix_sections(scene: Scene, fixes: Sequence[Fix], detailed: Sequence[tuple[Frame, Fix]]) -> list[str]:
    parts, several = [], len({fix.receiver for fix in fixes}) > 1
    if len(fixes) > 1:
        parts += [
            "<h2>All fixes</h2>",
            _picture(history_figure(scene, fixes), "The fixes in order"),
            _listing(fixes, several),
        ]
    for frame, fix in detailed:
        whose = f", of receiver {fix.receiver + 1}," * several
        parts += [f"<h2>Fix {escape(fix.label)}{whose} in detail</h2>", fix._repr_html_()]
        slots = aligned(model_of(scene), frame.slots, frame.parts, fix)
        parts += _sections(evidence(scene, slots, fix), "h3")
    if len(detailed) < len(fixes):
        parts.append("<p>To see another fix in detail, pass <code>--fix LABEL</code>.</p>")
    return parts


def _sections(pictures: Iterable[Picture], heading: str) -> list[str]:
    return [
        f'<{heading}>{title}</{heading}><p class="note">{caption}</p>{_picture(figure, title)}'
        for title, caption, figure in pictures
    ]


def _picture(figure: Figure, description: str) -> str:
    """The browser takes the stacked version in a narrow window."""
    wide = image(rendered(figure), description, f"width:{figure.get_figwidth() * 100:.0f}px")
    narrow = f"data:image/png;base64,{b64encode(rendered(stacked(figure))).decode()}"
    return f'<picture><source media="(max-width: {NARROW_PX}px)" srcset="{narrow}">{wide}</picture>'


def _fix_banner(scene: Scene, fixes: Sequence[Fix], recording: Recording | None) -> str:
    simulated = bool(recording and recording.simulated)
    unchecked = not simulated and not all(fix.geometry_checked for fix in fixes)
    note = f"<small>{escape(UNCHECKED)}</small>" if unchecked else " (simulated)" * simulated
    errors = f"<p>{summary[0].upper()}{summary[1:]}.</p>" if (summary := against_the_truth(fixes)) else ""
    return f'<p class="lead {banner_class(scene, fixes, unchecked)}">{headline(scene, fixes)}{note}</p>{errors}'


def _job_banner(recording: Recording, job: dict[str, Any], passes: Sequence[Frame]) -> str:
    slots = sum(len(frame.slots) for frame in passes)
    if slots < job["slots"]:
        text = f"Unfinished: {slots:,} of {job['slots']:,} slots; --resume goes on"
    else:
        text = record_summary(job)
    text += " (simulated)" * bool(recording.simulated)
    return f'<p class="lead{" bad" * (slots < job["slots"])}">{escape(text)}</p>'


def _warnings(fixes: Sequence[Fix]) -> str:
    """One row for each code. A warning without a code shares its row only with the same text."""
    if len(fixes) == 1 and fixes[0].warnings:
        return "<ul>" + "".join(f"<li>{escape(warning)}</li>" for warning in fixes[0].warnings) + "</ul>"
    kinds: defaultdict[str, list[tuple[str, str]]] = defaultdict(list)
    for fix in fixes:
        for warning, code in zip(fix.warnings, codes_of(fix.warnings), strict=True):
            kinds[warning if code == OTHER else code].append((fix.label, warning))
    rows = [
        (f"{len(cases):,}", ", ".join(label for label, _ in cases[:3]) + ", …" * (len(cases) > 3), cases[0][1])
        for cases in sorted(kinds.values(), key=len, reverse=True)
    ]
    return _table(("Times", "In fix", "Warning, as first given"), rows[:_KINDS_OF_WARNING]) if rows else "<p>None.</p>"


def _listing(fixes: Sequence[Fix], by_receiver: bool) -> str:
    step = -(-len(fixes) // _LISTED)
    names = ["Fix", "Position", "Uncertainty", "Trusted"] + ["Error", "Inside"] * any(fix.score for fix in fixes)
    rows = []
    for fix in sorted(fixes, key=lambda fix: fix.receiver)[::step]:
        row = [fix.label, position(fix.position_m, fix.sigma_m), rough(fix.sigma_m), "yes" if fix.trusted else "NO"]
        row += [rough(fix.score.error_m), "yes" if fix.score.inside else "NO"] if fix.score else ["", ""]
        rows.append([str(fix.receiver + 1)] * by_receiver + row[: len(names)])
    title = "Table of the fixes" + f" (one in {step})" * (step > 1)
    table = _table(["Receiver"] * by_receiver + names, rows)
    return f"<details{' open' * (len(rows) <= 12)}><summary>{title}</summary>{table}</details>"


def _table(names: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head = "".join(f"<th>{name}</th>" for name in names)
    body = "".join("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows)
    return f'<table class="list"><tr>{head}</tr>{body}</table>'
