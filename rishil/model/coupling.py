"""Mutual coupling: each element passes a share κ of what it reflects to its four neighbours, which reflect it again.

    w̃_m = w_m · (1 + κ · Σ_n w_n · a_n / a_m)

The sum runs over the neighbours n of element m, and a is the station's field at each element. Elements on either side
of a gap between modules are not neighbours.
"""

import numpy as np

from rishil.model.arrays import ComplexArray


def coupling_term(weights: ComplexArray, incident: ComplexArray, module_shape: tuple[int, int]) -> ComplexArray:
    """∂w̃/∂κ, (T, M), for weights w (T, M) and the incident field a (rows, columns), which is zero at a missing
    element. `module_shape` is the rows and columns of one module."""
    columns, (high, wide) = incident.shape[1], module_shape
    field = incident.astype(weights.dtype).ravel()
    inverse = 1 / np.where(field == 0, np.inf, field)
    row, column = np.divmod(np.arange(field.size), columns)
    received = np.zeros_like(weights)
    # Each element is paired with the one on its right, and then with the one below it.
    for step, in_module in ((1, (column + 1) % wide > 0), (columns, (row + 1) % high > 0)):
        first, second = slice(None, -step), slice(step, None)
        received[:, first] += weights[:, second] * (field[second] * inverse[first] * in_module[first])
        received[:, second] += weights[:, first] * (field[first] * inverse[second] * in_module[first])
    received *= weights
    return received
