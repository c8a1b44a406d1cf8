"""Chosen arrays from a .npz or a .mat file."""

from collections.abc import Callable
from pathlib import Path

from rishil.files.arrays import StoredArray, Variable, damage_named, npz_variables
from rishil.files.matlab import mat_variables
from rishil.files.text import PathLike, read_bytes


def read_arrays(
    path: PathLike, choose: Callable[[dict[str, Variable]], dict[str, Variable]], most_bytes: int
) -> dict[str, StoredArray]:
    """The arrays of a .npz or .mat file that `choose` picks, given their names and shapes."""
    data, suffix = read_bytes(path, most_bytes), Path(path).suffix.lower()
    with damage_named(path, f"{suffix} file"):
        variables = npz_variables(data) if suffix == ".npz" else mat_variables(data)
        return {name: chosen.load() for name, chosen in choose({v.name: v for v in variables}).items()}
