"""What all tables of a scene file share: frozen values, and errors that name the key."""

from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from rishil.model.errors import InputError, unknown_name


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
    """Pydantic's findings as one line, each behind the key that it concerns."""
    findings: dict[str, str] = {}
    for finding in error.errors():
        # Places in a union carry the member's type as a step, which is no key.
        key = ".".join(step for step in finding["loc"] if isinstance(step, str) and step.isidentifier())
        message = finding["msg"].removeprefix("Value error, ")
        if finding["type"] == "missing":
            message = "too few values" if isinstance(finding["loc"][-1], int) else "this key is required"
        findings.setdefault(key, message)
    return "; ".join(f"{key}: {message}" if key else message for key, message in list(findings.items())[:4])
