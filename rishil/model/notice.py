"""A warning: text for people, with a stable code for programs."""

from collections.abc import Iterable
from typing import Self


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
    """A plain string, as from a user's own device, has the code "other"."""
    return [warning.code if isinstance(warning, Notice) else "other" for warning in warnings]
