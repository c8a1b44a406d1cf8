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
    (rows, columns), (high, wide) = incident.shape, module_shape
    field = incident.astype(weights.dtype).ravel()
    reflected = (weights * field).reshape(-1, rows // high, high, columns // wide, wide)
    received = np.zeros_like(reflected)
    received[:, :, 1:] += reflected[:, :, :-1]
    received[:, :, :-1] += reflected[:, :, 1:]
    received[..., 1:] += reflected[..., :-1]
    received[..., :-1] += reflected[..., 1:]
    return weights * received.reshape(weights.shape) / np.where(field == 0, np.inf, field)
