"""A warning: text for people, with a stable code for programs."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

OTHER = "other"  # the code of a plain string, as from a user's own device or an older file


class Notice(str):
    """The text may be reworded in any release. `code`, such as "no_signal", never changes; docs/api.md lists them."""

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        notice = super().__new__(cls, text)
        notice.code = code
        return notice

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)


def codes_of(warnings: Iterable[str]) -> list[str]:
    return [warning.code if isinstance(warning, Notice) else OTHER for warning in warnings]


def stored_warnings(stored: Mapping[str, Any]) -> list[str]:
    """The warnings of a stored fix or plan. Older files have no `warning_codes`."""
    codes = stored.get("warning_codes") or [OTHER] * len(stored["warnings"])
    return [Notice(str(code), str(text)) for code, text in zip(codes, stored["warnings"], strict=True)]
