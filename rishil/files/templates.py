"""The commented scene files that come with rishil."""

from importlib.resources import files

from rishil.model.errors import unknown_name


def template(name: str) -> str:
    """The text of the preset `name`."""
    known = {entry.name.removesuffix(".toml"): entry for entry in (files("rishil.files") / "scenes").iterdir()}
    if name not in known:
        raise unknown_name("preset", name, known)
    return known[name].read_text(encoding="utf-8")
