"""The pages' style sheet, and the live page's markup and scripts."""

from importlib.resources import files


def asset(name: str) -> str:
    return (files(__name__) / name).read_text(encoding="utf-8")
