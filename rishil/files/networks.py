"""CITI and MDIF files, read by scikit-rf, as the rows of a table: the swept variables, the frequency, the responses."""

import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from rishil.files.arrays import damage_named, missing_extra
from rishil.files.rows import Row
from rishil.files.text import PathLike, cleaned, open_text
from rishil.model.errors import InputError

MAX_NETWORK_LINES = 100_000  # scikit-rf's time for a CITI file grows with the square of its lines

_OPENING = re.compile(
    r"(?:[ \t]*+(?:[!#].*+|(?:REM|COMMENT)\b.*+)?\n)*+[ \t]*+"
    r"(?:(?P<CITI>CITIFILE\b)|(?P<MDIF>(?:VAR\s.*=.*+\s++(?:!.*+\s++)*+)*+BEGIN[ \t]+\w.*+\s++(?:[!#].*+\s++)*+%))",
    re.IGNORECASE,
)

Trace = tuple[dict[str, Any], Any, dict[str, Any]]  # the variables' values, the frequencies, and each response


def network_format(path: PathLike, data: bytes) -> str | None:
    found = _OPENING.match(cleaned(open_text(path, data[: 2**16]).read()))
    return found.lastgroup if found else None


def network_rows(path: PathLike, data: bytes, kind: str) -> Iterator[Row]:
    try:
        from skrf.io import Citi, Mdif
    except ImportError:
        raise missing_extra(f"{path} is a {kind} file", "save it as Touchstone or CSV") from None
    text = cleaned(open_text(path, data).read())
    with damage_named(path, f"{kind} file"):
        if text.count("\n") > MAX_NETWORK_LINES:
            raise InputError(f"it is over the limit of {MAX_NETWORK_LINES:,} lines for {kind}; save it as CSV")
        if len(re.findall(r"(?im)^[ \t]*BEGIN\b", text)) != len(re.findall(r"(?im)^[ \t]*END\b", text)):
            raise InputError("a block has no END; the file may be cut short")
        traces = _citi(Citi, text) if kind == "CITI" else [_trace(n) for n in Mdif(_as_file(text)).networks]
        variables, _, responses = traces[0]
        rows = [[*variables, "freq_hz", *(f"{name} {part}" for name in responses for part in ("re", "im"))]]
        for values, hz, own in traces:
            parts = [part for name in responses for part in (own[name].real, own[name].imag)]
            swept = [f"{v:g}" if isinstance(v := values[name], float) else str(v) for name in variables]
            rows += ([*swept, *map(repr, row)] for row in np.column_stack([hz, *parts]).tolist())
    return enumerate(rows, 1)


def _as_file(text: str) -> io.StringIO:
    file = io.StringIO(text)
    file.name = "text"
    return file


def _trace(network: Any) -> Trace:
    ports = itertools.product(range(network.nports), repeat=2)
    return network.params, network.f, {f"S({m + 1},{n + 1})": network.s[:, m, n] for m, n in ports}


def _citi(reader: Any, text: str) -> list[Trace]:
    """scikit-rf takes only whole matrices and listed frequencies, while analyzers also save single traces and segments.

    So it gets each response as a file of one port. It mislabels the runs of two swept variables, which are refused.
    """
    text = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", text))
    text = re.sub(r"(?i)SEG_LIST_BEGIN\s+((?:SEG .*\s+)+)SEG_LIST_END", _listed_segments, text)
    head, *blocks = re.split(r"(?im)^BEGIN$", text)
    data = re.findall(r"(?im)^DATA (\S+) (\S+)$", head)
    counts = {name: int(count) for name, count in re.findall(r"(?im)^VAR (\S+) \S+ (\d+)$", head)}
    swept = [name for name, count in counts.items() if count > 1 and name.lower() != "freq"]
    if len(swept) > 1 or len(data) != len(blocks):
        raise InputError("it holds several packages or swept variables; save one sweep in each file")
    head = re.sub(r"(?im)^DATA .*", "", head)
    runs: dict[int, Trace] = {}
    for (name, form), block in zip(data, blocks, strict=True):
        if not re.fullmatch(r"(?i)S[\[\d,\]]*", name):
            continue
        if (held := block.upper().partition("END")[0].count(",")) != np.prod(list(counts.values())):
            raise InputError(f"its block for {name} has {held} rows, which is not what its VAR lines say")
        for run, network in enumerate(reader(_as_file(f"{head}DATA S[1,1] {form}\nBEGIN{block}")).networks):
            values = {key: network.params[key] for key in swept}
            responses = runs.setdefault(run, (values, network.f, {}))[2]
            responses[name.replace("[", "(").replace("]", ")") if name[1:] else "S11"] = network.s[:, 0, 0]
    if not runs:
        raise InputError("it holds no S-parameter; save those")
    return list(runs.values())


def _listed_segments(found: re.Match[str]) -> str:
    segments = [line.split()[1:] for line in found[1].splitlines() if line]
    if sum(abs(int(points)) for *_, points in segments) > MAX_NETWORK_LINES:
        raise InputError(f"its segments are over the limit of {MAX_NETWORK_LINES:,} points")
    hz = np.concatenate([np.linspace(float(start), float(stop), int(points)) for start, stop, points in segments])
    return "\n".join(["VAR_LIST_BEGIN", *map(repr, hz.tolist()), "VAR_LIST_END"])
