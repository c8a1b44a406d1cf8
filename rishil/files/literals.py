"""Text as programs write it: the comments, brackets and quotation marks of Python, JSON, C and MATLAB.

It is only cut into pieces, and never run.
"""

import re

from rishil.model.errors import InputError

Line = tuple[int, str]  # its number, and its text, which goes on over further lines while a bracket is open

DEEPEST = 12  # brackets inside each other
# What a spreadsheet shows for a formula that failed, in any language: #NUM!, #DIV/0!, #NAME?, #N/A, #ZAHL!, #NV
ERROR_CELL = r"#(?:[A-ZÀ-ÞА-Я¡¿/0_]{3,12}[!?]|N/?[ABDV]\b|Н/Д)"
STRING = r"""(?<![\w\])}.\\])[bu]?(?:"(?:[^"\\\n]|\\.)*+"|'(?:[^'\\\n]|\\.)*+')"""
CONVERSION = r"(?:(?:np|numpy|torch)\.)?(?:(?:as)?array|tensor|(?:u?int|float|complex)\d+|str_|logical|double)(?=\()"

_BOARD_REPLY = r"(?:#0[Xx][0-9A-Fa-f]++[ \t,;]*+){1,64}+(?:\[\d+\][ \t]*)?$"  # and no comment
_SKIPPED = re.compile(
    rf"(?P<kept>{STRING})|(?<!\S)(?:(?!{ERROR_CELL}|{_BOARD_REPLY})#|%|```).*|(?<![^\s,;{{])//.*"
    r"|(?<![\w.])/\*(?s:.*?)(?P<end>\*/|\Z)|, *+dtype=[\w.'<]+|(?P<continued>(?<=\S) ?\.\.\.[ \t]*+\n)",
    re.MULTILINE,
)
# Brackets with none inside are skipped in one step, which makes long lists of numbers quick.
_FLAT = r"""[\[{][^\[\](){}"']*+[\]}]|\([^\[\](){}"'\n]*+\)"""
_BRACKETED = re.compile(rf"(?:{CONVERSION})?[\[({{](.*)[\])}}]", re.DOTALL)
_BRACKETS = r"(?P<open>[\[{]|(?<!\w )\()|(?P<close>[\])}])"  # a ( after a word and a space is prose
_CONTINUED = "\f"  # stands for the end of a line that MATLAB's ... continues


def statements(text: str) -> list[Line]:
    """The lines that are not empty, without comments."""

    def blanked(found: re.Match[str]) -> str:
        if found["end"] == "":
            raise InputError(f"line {_line_ends(text[: found.start()]) + 1}: the comment /* is not closed")
        return found["kept"] or (_CONTINUED if found["continued"] else "\n" * found[0].count("\n"))

    bare = _SKIPPED.sub(blanked, text.replace(_CONTINUED, " "))
    bare = re.sub(r"=\s++(?=[\[{])", lambda found: found[0].replace("\n", _CONTINUED), bare)
    return [line for line in pieces((1, bare), r"\n") if line[1].strip(',;[]" \t')]


def pieces(line: Line, separator: str) -> list[Line]:
    """Cut wherever the regular expression `separator` stands outside brackets and quotation marks."""
    (number, text), found, done = line, [], 0
    for start, end in spans(line, separator):
        number, done = number + _line_ends(text[done:start]), start
        found.append((number, text[start:end]))
    return found


def spans(line: Line, separator: str, brackets: str = _BRACKETS) -> list[tuple[int, int]]:
    """Where each of the `pieces` starts and ends."""
    number, text = line
    cuts, depth, opened = [0], 0, 0
    for found in re.finditer(rf"(?P<cut>{separator})|{STRING}|{_FLAT}|{brackets}", text):
        if found.lastgroup == "open":
            depth, opened = depth + 1, opened if depth else found.start()
        elif found.lastgroup == "close":
            depth = max(depth - 1, 0)
        elif found.lastgroup == "cut" and not depth:
            cuts += found.span()
    if depth and text[opened] == "(":  # as a title or a label may have it
        return spans(line, separator, r"(?P<open>[\[{])|(?P<close>[\]}])")
    if depth:
        number += _line_ends(text[:opened])
        raise InputError(f"line {number}: the bracket {text[opened]} is not closed; the file may be cut short")
    return [
        (end - len(piece), end - len(piece) + len(piece.rstrip()))
        for start, end in zip(cuts[::2], [*cuts[1::2], len(text)], strict=True)
        if (piece := text[start:end].lstrip())
    ]


def inside(line: Line) -> Line | None:
    """What one pair of brackets holds, if they enclose the whole text. np.array() and the like are such a pair."""
    found = _BRACKETED.fullmatch(line[1])
    whole = found and len(spans(line, r"(?<=[\])}])[\s,;]*+(?=.)|(?<=[\])}])\n")) == 1
    return (line[0], found[1]) if found and whole else None


def unquoted(text: str) -> str:
    return text.lstrip("bu")[1:-1] if re.fullmatch(STRING, text) else text


def _line_ends(text: str) -> int:
    return text.count("\n") + text.count(_CONTINUED)
