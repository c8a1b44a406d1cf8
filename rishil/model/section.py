"""What all tables of a scene file share: frozen values, and errors that name the key."""

import re
import reprlib
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from rishil.model.errors import InputError, unknown_name

_MOST_FINDINGS = 4  # in one message
_TYPES = ("bool", "float", "int", "str")
# By the type of pydantic's error, or by its first word
_EXPECTED = {
    "bool": "true or false",
    "int": "a whole number",
    "float": "a number",
    "finite_number": "a finite number",
    "string_type": "text in quotation marks",
    "tuple": "a list in square brackets",
    "list": "a list in square brackets",
    "dict": "a table of keys",
    "model": "a table of keys",
    "literal_error": "{expected}",
    "greater_than": "more than {gt}",
    "greater_than_equal": "{ge} or more",
    "less_than": "less than {lt}",
    "less_than_equal": "at most {le}",
}


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


Number = Annotated[float, BeforeValidator(_not_a_flag)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Index = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=0)]
Count = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=1)]
Coordinate = Annotated[Number, Field(ge=-1e7, le=1e7)]
Vector = tuple[Coordinate, Coordinate, Coordinate]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True)

    @model_validator(mode="before")
    @classmethod
    def _suggest_keys(cls, data: Any) -> Any:
        if isinstance(data, dict) and cls.model_config["extra"] == "forbid":
            known = {field.alias or name for name, field in cls.model_fields.items()}
            for key in data:
                if key not in known and key not in cls.model_fields:
                    raise unknown_name("key", str(key), known)
        return data


S = TypeVar("S", bound=Section)


def parse(section: type[S], data: Any) -> S:
    """Validate `data`; any failure is one `InputError`."""
    try:
        return section.model_validate(data)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def explain(error: ValidationError) -> str:
    """Pydantic's findings as one line in a scene file's terms, each behind the key that it concerns."""
    found = error.errors()
    messages: dict[str, str] = {}
    for finding in found:
        place = finding["loc"]
        # A list is also called too short if its items were wrong, which says nothing new.
        if any(len(other["loc"]) > len(place) and other["loc"][: len(place)] == place for other in found):
            continue
        # Places in a union carry the member's type as a step, which is no key.
        key = ".".join(step for step in place if isinstance(step, str) and step.isidentifier() and step not in _TYPES)
        messages.setdefault(key, _in_plain_words(finding))
    return "; ".join(f"{key}: {text}" if key else text for key, text in list(messages.items())[:_MOST_FINDINGS])


def _in_plain_words(finding: Mapping[str, Any]) -> str:
    kind, limits = finding["type"], finding.get("ctx", {})
    if kind == "missing":
        return "too few values" if isinstance(finding["loc"][-1], int) else "this key is required"
    if kind == "too_short":
        return f"too few values; give at least {limits['min_length']}"
    if kind == "too_long":
        return f"too many values; give at most {limits['max_length']}"
    text = finding["input"] if kind in ("tuple_type", "list_type") and isinstance(finding["input"], str) else ""
    if re.fullmatch(r"[+-]?[\d.]+(,\d+)?(e[+-]?\d+)? ?[^\W\d]*", text.strip()[:100]):
        return f"{text[:40]!r} is text; write numbers with a decimal point, and with no quotation marks or unit"
    if expected := _EXPECTED.get(kind) or _EXPECTED.get(kind.partition("_")[0]):
        limits = {name: f"{limit:g}" if isinstance(limit, float) else limit for name, limit in limits.items()}
        return f"expected {expected.format(**limits)}, not {reprlib.repr(finding['input'])}"
    return finding["msg"].removeprefix("Value error, ")
