"""Which of the responses in a table are states of the element, and in which order they count."""

import re
from dataclasses import replace

from rishil.files import preambles
from rishil.files.columns import Column, listed
from rishil.files.headers import Naming, parameter_of, vocabulary, words
from rishil.files.responses import PARTS, Response
from rishil.files.sheet import Block
from rishil.model.errors import InputError

# Measurements that are kept beside the states, and what is computed from them.
_REFERENCES = vocabulary(
    "plate metal pec ref reference thru cal background empty absorber total sum mean average avg diff difference "
    "delta ratio std"
)
# What a solver or a bench may sweep that is no state of the element.
_CONDITIONS = vocabulary("theta phi angle incidence scan temperature temp time repeat run trial pnt point")
_SWITCH = {"off": "0", "on": "1", "false": "0", "true": "1"}


def is_condition(name: str) -> bool:
    return bool(_CONDITIONS.intersection(words(name)))


def labelled_by_block(blocks: list[Block], naming: Naming) -> list[Column]:
    """The columns of all blocks, with what tells the blocks apart, a sheet or a swept variable, in their labels."""
    runs = [preambles.run_of(block.above) for block in blocks]
    swept = [name for name in runs[0] if len({run.get(name) for run in runs}) > 1]
    for name in filter(is_condition, swept):
        if naming.get(name) != "state":
            raise InputError(
                f"{blocks[0].columns[0].source}: its runs differ in {name!r}; export one value of that or, "
                f"if it is the state, give {naming.example(name + '=state')}"
            )
    several_sheets, columns = len({block.sheet for block in blocks}) > 1, []
    for block, run in zip(blocks, runs, strict=True):
        own = " ".join([f"{name}={run.get(name)}" for name in swept] + [block.sheet] * several_sheets)
        for column in block.columns:
            if own and column.meaning.quantity in PARTS:
                # CST also puts the number of the run in each name, which says nothing of the state.
                label = [word for word in column.meaning.label if not (swept and word.isdecimal())]
                meaning = replace(column.meaning, label=(*label, *words(own)))
                column = replace(column, meaning=meaning)
            columns.append(column)
    return columns


def of_responses(responses: list[Response]) -> dict[str, Response]:
    """By their labels, without an S-parameter that all of them share."""
    shared = {parameter_of(response.label) for response in responses}
    names = [" ".join(w for w in r.label if len(shared) > 1 or w not in shared) or r.name for r in responses]
    if len(set(names)) < len(names):
        names = [response.name for response in responses]
    return dict(zip(names, responses, strict=True))


def check_paired(responses: list[Response], halves: list[Column], naming: Naming) -> None:
    """A misspelt header must not drop a state. Among numbered states, or off and on, `delta_phase_deg` is none."""
    parameters = {parameter_of(response.label) for response in responses}
    all_counted = all(_digits(response.label) for response in responses)
    for column in halves:
        label, name = column.meaning.label, " ".join(column.meaning.label)
        if column.meaning.quantity in ("i", "q") or is_condition(column.name) or _REFERENCES.intersection(label):
            continue
        if (
            parameter_of(label) in parameters
            and label
            and (_digits(label) or not all_counted)
            and not naming.ignores(name)
        ):
            raise InputError(
                f"{column.source}: the state {name!r} has only one of its two columns, {column.name!r}; "
                f"if it is no state, give {naming.example(name + '=ignore')}"
            )


def in_order(names: list[str], source: str, naming: Naming) -> list[str]:
    """The states among `names`: off before on, and numbered states by their numbers. Others keep the file's order."""
    said = {name: words(naming.get(name) or name) for name in names if not naming.ignores(name)}
    common = set.intersection(*map(set, said.values())) if said else set()
    references = [name for name in said if (_REFERENCES - common).intersection(said[name]) and not naming.get(name)]
    states = [name for name in said if name not in references]
    if len(states) < 2:  # so these, whatever their names, are the states
        return list(said)
    counted = _counted({name: said[name] for name in states})
    # A surface has 2, 4, 8, ... states far more often than any other number.
    doubtful = references if len(states).bit_count() > 1 else []
    if counted and len(counted) < len(states):
        doubtful = [name for name in states if name not in counted]
    if doubtful and not all(map(naming.get, doubtful)):
        raise InputError(
            f"{source}: is {doubtful[0]!r} a state, beside {listed(name for name in said if name not in doubtful)}? "
            f"Give {naming.example(doubtful[0] + '=ignore')}, or its number as in "
            f"{naming.example(f'{doubtful[0]}={len(counted or states)}')}"
        )
    return counted if len(counted) == len(states) else states


def _digits(label: tuple[str, ...] | list[str]) -> list[str]:
    """The whole numbers in a name, with off as 0 and on as 1. Of `s01` it is 01."""
    found = (re.fullmatch(r"s?([0-9]{1,8})(\.0*)?", _SWITCH.get(word, word)) for word in label)
    return [digits[1] for digits in found if digits]


def _counted(said: dict[str, list[str]]) -> list[str]:
    """Those names that count from 0, from 1 or in binary, in that order; none if they form no such series."""
    digits = {name: own for name, label in said.items() if (own := _digits(label))}
    if len({len(own) for own in digits.values()}) == 1:  # drop what all share, such as the 1 of `port1_off`
        varied = [len(set(place)) > 1 for place in zip(*digits.values(), strict=True)]
        digits = {name: [d for d, differs in zip(own, varied, strict=True) if differs] for name, own in digits.items()}
    numbered = {int("".join(own)[:18] or 0): name for name, own in digits.items()}
    counts = range(len(digits))
    for series in (counts, [n + 1 for n in counts], [int(f"{n:b}") for n in counts]):
        if len(digits) > 1 and numbered.keys() == set(series):
            return [numbered[number] for number in series]
    return []
