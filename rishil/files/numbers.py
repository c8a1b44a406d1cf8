"""Numbers as people and their programs write them. What could be read in two ways is refused."""

import math
import re
from collections.abc import Iterable

from rishil.model.errors import InputError

HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6}
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}

_LONGEST = 100
_SIGNS = str.maketrans("−–\xa0\u202f\u2009’", "--   '") | {0xFEE0 + c: c for c in range(33, 127)}  # and full width
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([ ',.])\d{3}(?:\2\d{3})*)((?!\2)[.,]\d+)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234: one and a bit, or over a thousand
_TOKEN = re.compile(r"\d*[.,][\d.,]*\d")
_COMPLEX = re.compile(r"(?P<re>.*?[\d.])??(?P<im>(?:^|\+?[+-])(?:[\d.,]+(?:e[+-]?\d+)?)?)\*?[ij]")
_FREQUENCY = re.compile(r"(.*?)\s*([kmgt]?hz)?", re.IGNORECASE)


def decimal_mark(cells: Iterable[str], usual: str = ".") -> str:
    """The mark that `cells` show to be the decimal one; `usual` if none shows it, and "" if they show both."""
    shown, unsure = set(), set()
    for cell in cells:
        if "," not in cell and cell.count(".") < 2 and ("." in shown or "." not in cell):
            continue  # nothing new, and by far the usual case
        for token in _TOKEN.findall(cell[:_LONGEST]):
            last = max(".,", key=token.rfind)
            if _EITHER_WAY.fullmatch(token):
                unsure.add(last)
            elif token.count(last) == 1:
                shown.add(last)
            else:
                shown.add(".,".replace(last, ""))
    if not shown:
        return "." if unsure == {"."} else usual
    return shown.pop() if len(shown) == 1 else ""


def real(text: str, mark: str = ".", unit: str = "") -> float:
    """A finite number, perhaps followed by `unit`. `mark` settles what 1.234 or 1,234 means."""
    bare = text.translate(_SIGNS).strip().removeprefix("'") if len(text) <= _LONGEST else "?"
    for ending in (unit, "°") if unit == "deg" else (unit,):
        if ending and bare.lower().endswith(ending):
            bare = bare[: -len(ending)].rstrip()
    if (either := _EITHER_WAY.fullmatch(bare)) and either[1] != mark:
        whole, small = bare.replace(either[1], ""), bare.replace(",", ".") + "0"
        raise InputError(f"is {text!r}, which could mean {small[:-1]} or {whole}; write {small} or {whole}")
    if _PLAIN.fullmatch(bare):
        value = float(bare.replace(",", "."))
    elif grouped := _GROUPED.fullmatch(bare):
        value = float(grouped[1].replace(grouped[2], "") + (grouped[3] or "").replace(",", "."))
    elif bare.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        value = math.nan
    else:
        raise InputError(f"is {text[:40]!r}, which is not a number" if text else "is empty")
    if not math.isfinite(value):
        raise InputError("is NaN or infinite; remove the row or measure it again")
    return value


def complex_number(text: str, mark: str = ".") -> complex:
    """Such as 1.5-2i (MATLAB), (1.5-2j) (Python), 1.5 - 2i or 1,5-2i."""
    bare = "".join(text.translate(_SIGNS).lower().split()).removeprefix("(").removesuffix(")")
    parts = _COMPLEX.fullmatch(bare) if len(bare) <= _LONGEST else None
    if parts is None:
        return real("nan" if "nan" in bare or "inf" in bare else text, mark)
    imaginary = parts["im"].removeprefix("+")
    return complex(real(parts["re"] or "0", mark), real(imaginary + "1" * (imaginary in ("", "+", "-")), mark))


def frequency(text: str, mark: str = ".", unit: str = "hz") -> float:
    """Such as "28 GHz", in Hz. A bare number is in `unit`."""
    parts = _FREQUENCY.fullmatch(text.strip()) if len(text) <= _LONGEST else None
    if parts is None or (parts[1] and not parts[1][-1].isdigit() and parts[1][-1] != "."):
        raise InputError(f'is {text[:40]!r}, which is not a frequency such as "28 GHz"')
    if parts[2] == "mHz":
        raise InputError(f"is {text!r}; write MHz for megahertz, or give millihertz in Hz")
    return float(f"{real(parts[1], mark) * HERTZ[(parts[2] or unit).lower()]:.15g}")  # so that 5.53 GHz is 5.53e9
