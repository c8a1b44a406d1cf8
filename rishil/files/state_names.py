"""Which of the responses in a table are states of the element, and in which order they count."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, pairwise
from statistics import mode

from rishil.files import preambles
from rishil.files.columns import Column, listed
from rishil.files.headers import Meaning, Naming, parameter_of, vocabulary, words
from rishil.files.responses import PARTS, PHASES, SIZES, Response, counts_from_zero
from rishil.files.sheet import Block
from rishil.model.errors import InputError

# Measurements that are kept beside the states, and what is computed from them.
_REFERENCES = vocabulary(
    "plate metal pec ref reference thru cal background empty absorber total sum mean average avg diff difference "
    "delta ratio std"
)
_METAL = vocabulary("plate metal pec")
# These can be either. They are questioned where the other names alone make 2, 4, 8, ... states.
_PERHAPS_REFERENCES = vocabulary(
    "copper cu aluminium aluminum al short open load baseline bare mirror noise min max all gesamt δ"
)
# What a solver or a bench may sweep that is no state of the element.
_CONDITIONS = vocabulary(
    "theta phi angle incidence scan temperature temp time repeat run trial pnt point parameter pol polarization "
    "polarisation"
)
# Names that differ by two of these words are different responses of one state.
_KINDS_OF_RESPONSE = [
    vocabulary("te tm"),
    vocabulary("vv hh vh hv xx yy xy yx rxx ryy rxy ryx co cross copol xpol crosspol"),
    vocabulary("reflection transmission refl trans"),
    vocabulary("sim simulated simulation meas measured measurement"),
]
_SWITCH = {"off": "0", "on": "1", "false": "0", "true": "1", "aus": "0", "ein": "1"}
_VALUE = re.compile(r"[+-]?[0-9]+([.,][0-9]+)?")
_TRACES = vocabulary("trc tr trace mem ch channel")  # a number after these is the analyzer's, not the state's
_UNITS = vocabulary("v mv a ma ua pf ff nh ohm mm deg hz mhz ghz")  # and one before these is a value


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


def only_pair(unpaired: list[Column]) -> Response | None:
    """A file's one magnitude and one phase belong together, however they are named."""
    sizes = [column for column in unpaired if column.meaning.quantity in SIZES]
    phases = [column for column in unpaired if column.meaning.quantity in PHASES]
    phases = [c for c in phases if c.meaning.quantity == "phase" or not _CONDITIONS.intersection(c.meaning.label)]
    if len(sizes) != 1 or len(phases) != 1:
        return None
    parameters = {parameter_of(column.meaning.label) for column in sizes + phases} - {""}
    return Response(tuple(parameters), (sizes[0], phases[0])) if len(parameters) < 2 else None


def phases_alone(unpaired: list[Column]) -> list[Response]:
    """Where a file has no magnitude at all, as a solver's plot of phase has none, each phase is a state at 0 dB."""
    phases = [c for c in unpaired if c.meaning.quantity == "phase" or not is_condition(c.name)]
    if any(column.meaning.quantity not in PHASES for column in phases):
        return []
    return [Response(phase.meaning.label, (_no_loss(phase), phase)) for phase in phases]


def _no_loss(phase: Column) -> Column:
    meaning = Meaning("magnitude", "db", phase.meaning.label)
    return replace(phase, name="0 dB for the missing magnitude", meaning=meaning, load=lambda: ["0"] * len(phase.texts))


def of_responses(responses: list[Response]) -> dict[str, Response]:
    """By their labels, without an S-parameter that all of them share."""
    shared = {parameter_of(response.label) for response in responses}
    names = [" ".join(w for w in r.label if len(shared) > 1 or w not in shared) or r.name for r in responses]
    if len(set(names)) < len(names):
        names = [response.name for response in responses]
    return dict(zip(names, responses, strict=True))


def check_paired(responses: list[Response], unpaired: list[Column], naming: Naming) -> None:
    """A misspelt header must not drop a state. Among numbered states, or off and on, `delta_phase_deg` is none."""
    parameters = {parameter_of(response.label) for response in responses}
    all_counted = all(_digits(response.label, with_switches=True) for response in responses)
    for column in unpaired:
        label, name = column.meaning.label, " ".join(column.meaning.label)
        if column.meaning.quantity in ("i", "q") or is_condition(column.name) or _REFERENCES.intersection(label):
            continue
        if (
            parameter_of(label) in parameters
            and label
            and (_digits(label, with_switches=True) or not all_counted)
            and not naming.ignores(name)
        ):
            raise InputError(
                f"{column.source}: the state {name!r} has only one of its two columns, {column.name!r}; "
                f"if it is no state, give {naming.example(name + '=ignore')}"
            )


def in_order(names: list[str], source: str, naming: Naming) -> list[str]:
    """The states among `names`: off before on, and numbered states by their numbers. Others keep the file's order."""
    words_of = {name: words(naming.get(name) or name) for name in names if not naming.ignores(name)}
    common = set.intersection(*map(set, words_of.values())) if words_of else set()

    def having(kind: frozenset[str]) -> list[str]:
        return [name for name in words_of if (kind - common).intersection(words_of[name]) and not naming.get(name)]

    references = having(_REFERENCES)
    states = [name for name in words_of if name not in references]
    if len(states) < 2 and not (states and having(_METAL)):  # so these, whatever their names, are the states
        return list(words_of)
    _check_one_kind({name: words_of[name] for name in states if not naming.get(name)}, source, naming)
    counted = _counted({name: words_of[name] for name in states})
    if len(counted) < len(states) and len({_VALUE.sub("#", name) for name in states}) == 1:
        counted = []  # the values of a setting, such as a bias of 0, 0.5, 1 and 2 V, some of which happen to be whole
    if counted:
        doubtful = [name for name in states if name not in counted] or references * (not _is_usual(len(states)))
    elif _is_usual(len(states)):
        doubtful = []
    else:
        others = having(_PERHAPS_REFERENCES)
        doubtful = references or others * _is_usual(len(states) - len(others))
    if doubtful and not all(map(naming.get, doubtful)):
        rest = [name for name in words_of if name not in doubtful]
        raise InputError(
            f"{source}: is {doubtful[0]!r} a state, beside {listed(rest)}? "
            f"Give {naming.example(doubtful[0] + '=ignore')}, or its number as in "
            f"{naming.example(f'{doubtful[0]}={len(rest)}')}"
        )
    return counted if len(counted) == len(states) else states


def _is_usual(count: int) -> bool:
    """A surface has 2, 4, 8, ... states far more often than any other number."""
    return count > 1 and count.bit_count() == 1


def _check_one_kind(words_of: dict[str, list[str]], source: str, naming: Naming) -> None:
    """Two polarisations, ports or angles of incidence must not pass for two states."""
    labels = list(words_of.values())
    parameters = [parameter_of(label) for label in labels]
    switches = [tuple(word for word in label if word in _SWITCH) for label in labels]
    # For each way in which responses can differ, what each name says about it.
    aspects: list[Sequence[object]] = [
        *([kind.intersection(label) for label in labels] for kind in _KINDS_OF_RESPONSE),
        [tuple(value for word, value in pairwise(label) if word in ("theta", "phi", "angle")) for label in labels],
        parameters * (not counts_from_zero(parameters)),
    ]
    off_and_on_again = all(switches) and 1 < len(set(switches)) < len(switches)
    if off_and_on_again or any(len(set(filter(None, aspect))) > 1 for aspect in aspects):
        last = list(words_of)[-1]
        raise InputError(
            f"{source}: {listed(words_of)} seem to be different responses, and not each a state. Leave some out, as in "
            f"{naming.example(last + '=ignore')}, or number them all, as in "
            f"{naming.example(f'{last}={len(words_of) - 1}')}"
        )


def _digits(label: Sequence[str], with_switches: bool) -> list[str]:
    """The whole numbers in a name that may count states, and perhaps off as 0 and on as 1. Of `s01` it is 01."""
    digits = []
    for before, word, after in zip(["", *label], label, [*label[1:], ""], strict=False):
        if word in _SWITCH:
            digits += [_SWITCH[word]] * with_switches
        elif before not in _TRACES and after not in _UNITS and (found := re.fullmatch(r"s?([0-9]{1,8})(\.0*)?", word)):
            digits.append(found[1])
    return digits


def _counted(words_of: dict[str, list[str]]) -> list[str]:
    """The names that form a series, in its order: by their numbers, by off and on, or by both. None if none do."""
    by_numbers = _series({name: _digits(label, with_switches=False) for name, label in words_of.items()})
    by_switches = _series(
        {name: [_SWITCH[word] for word in label if word in _SWITCH] for name, label in words_of.items()}
    )
    by_both = _series({name: _digits(label, with_switches=True) for name, label in words_of.items()})
    return max(by_numbers, by_switches, by_both, key=len)


def _series(digits: dict[str, list[str]]) -> list[str]:
    """Those names whose digits count from 0, from 1 or in binary. A name with more numbers than most is left out."""
    usual = mode([len(own) for own in digits.values() if own] or [1])
    digits = {name: own for name, own in digits.items() if len(own) == usual}
    # What all names share, such as the 1 of `port1_off`, does not count.
    varied = [len(set(place)) > 1 for place in zip(*digits.values(), strict=True)]
    numbered = {int("".join(compress(own, varied))[:18] or 0): name for name, own in digits.items()}
    counts = range(len(digits))
    for series in (counts, [n + 1 for n in counts], [int(f"{n:b}") for n in counts]):
        if len(digits) > 1 and numbered.keys() == set(series):
            return [numbered[number] for number in series]
    return []
