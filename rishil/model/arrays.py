"""Array types, and the small pieces of linear algebra that the whole core shares."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

RealArray = NDArray[np.floating[Any]]
ComplexArray = NDArray[np.complexfloating[Any, Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]
Array = NDArray[Any]  # for what really is of either kind, such as profiles: integer states or complex responses

_DEPENDENT = 1e-20  # a column that keeps less of its energy than this is rounding error of the columns before it


class _Raiser:
    def write(self, message: str) -> None:
        if not (sys.platform == "darwin" and message.split()[-1] in ("matmul", "dot", "vecdot", "matvec", "vecmat")):
            raise FloatingPointError(message.strip())


def strict_arithmetic() -> np.errstate:
    """Raises at an overflow, a NaN or a division by zero, except for the false flags of products on Apple silicon."""
    return np.errstate(over="log", invalid="log", divide="log", call=_Raiser())


def phasor(phase: RealArray) -> ComplexArray:
    """exp(j · phase) in the precision of `phase`. Real cos and sin are vectorised; the complex exp is not."""
    result = np.empty(phase.shape, np.result_type(phase, np.complex64))
    result.real, result.imag = np.cos(phase), np.sin(phase)
    return result


def energy(series: Array) -> RealArray:
    """Σ |x|² over the last axis."""
    return np.vecdot(series, series).real


def orthonormal(columns: list[Array]) -> list[Array]:
    """Gram-Schmidt on (N, T) columns, N problems at once. A column that adds nothing becomes zero."""
    units: list[Array] = []
    for column in columns:
        before = energy(column)
        for unit in units:
            column = column - unit * np.vecdot(unit, column)[:, None]
        after = energy(column)
        units.append(column / np.sqrt(np.where(after > _DEPENDENT * before, after, np.inf))[:, None])
    return units


def project_out(units: list[Array], rows: Array) -> Array:
    """`rows` (N, C, T) without their parts along the orthonormal `units`, each (N, T)."""
    for unit in units:
        rows = rows - unit[:, None] * (rows @ unit.conj()[:, :, None])
    return rows


def symmetric_eigen(matrix: Array) -> tuple[RealArray, Array]:
    """`numpy.linalg.eigh`. Its divide-and-conquer method can fail on a finite matrix that the QR method takes."""
    try:
        return np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:
        from scipy.linalg import eigh

        return eigh(matrix, driver="ev", check_finite=False)


def real_gram(rows: Array) -> RealArray:
    """Re(EᴴE), (N, C, C), for rows (N, C, T)."""
    flat = np.ascontiguousarray(rows).view(rows.real.dtype)
    return flat @ flat.mT
