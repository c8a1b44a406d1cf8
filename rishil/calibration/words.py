"""Numbers in messages."""

from rishil.model.arrays import Array


def triple(values: Array, decimals: int = 4) -> str:
    return "(" + ", ".join(f"{x:g}" for x in values.round(decimals) + 0.0) + ")"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
