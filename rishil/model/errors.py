"""Every error of ours. A message names the cause and, where there is one, the remedy."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any


class RishilError(Exception):
    """The base of every error that rishil raises."""


class InputError(RishilError, ValueError):
    """A file, an argument or a setting is wrong. Exit status 2."""


class DeviceError(RishilError):
    """A board or a receiver failed, and what the surface holds is unknown. Exit status 3.

    Out of `rishil.run`, `measured` has the slots that were finished and `fixes` what they give, one of each for each
    receiver; `fixes` is empty if there were too few.
    """

    measured: Sequence[Any] = ()
    fixes: Sequence[Any] = ()


class SpoiledSlot(DeviceError):
    """This one sample cannot be used, but the device still works: the slot is played again."""


@contextmanager
def explaining_numerics() -> Iterator[None]:
    """A failure of linear algebra becomes an error of ours."""
    try:
        yield
    except ValueError as error:
        from numpy.linalg import LinAlgError  # only here, so that `rishil --help` need not load numpy

        if not isinstance(error, LinAlgError):
            raise
        raise InputError(
            f"these samples cannot be fitted with this scene ({error}); check the scene's units, or use other profiles"
        ) from error


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt key, column, driver or method, with the nearest known one."""
    known = sorted(known)
    nearest = get_close_matches(name.lower(), known, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"known: {', '.join(known) or 'none'}"
    return InputError(f"unknown {kind} {name!r}; {hint}")
