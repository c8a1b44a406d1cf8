"""Linear regression with a few free coefficients and many small ones, known as universal kriging.

    z = Φ c + A x + n,    x ~ N(0, γ I),    n ~ N(0, ρ γ I)

The N observations z may be real or complex, and have F columns that share ρ. The coefficients c have no prior. The
ratio ρ is chosen by restricted maximum likelihood (REML), and x is then the linear minimum mean square error estimate.
"""

import numpy as np

from rishil.model.arrays import Array, RealArray, energy

_RATIOS = np.logspace(-6, 2, 17)  # ρ over the mean of diag(A Aᴴ): from 60 dB of SNR to none, in steps of 5 dB
_NEGLIGIBLE = 1e-10  # an eigenvalue or singular value this far below the largest is rounding error


class Kriging:
    """Holds the eigenvectors U and eigenvalues Λ of A Aᴴ, in which the covariance C = A Aᴴ + ρ I is diagonal."""

    def __init__(self, design: Array) -> None:
        self.design = design  # A, (N, P)
        wide = design.shape[0] <= design.shape[1]
        values, vectors = np.linalg.eigh(design @ design.conj().T if wide else design.conj().T @ design)
        kept = values > _NEGLIGIBLE * values[-1]
        self._values = values[kept]
        self._vectors = vectors[:, kept] if wide else design @ (vectors[:, kept] / np.sqrt(self._values))
        self._scale = float(self._values.sum()) / len(design) or 1.0
        self.ratio = self._scale  # ρ

    def choose_ratio(self, columns: Array, observed: Array) -> None:
        """Minimise (N − K) ln RSS + ln det C + ln det (Φᴴ C⁻¹ Φ) over ρ, for `columns` Φ, (N, K)."""
        rotated_columns, rotated = self._rotated(columns), self._rotated(observed)
        count, rank, costs = len(observed), np.linalg.matrix_rank(columns), []
        for ratio in _RATIOS * self._scale:
            scales = self._scales(ratio)
            basis, singular, _ = np.linalg.svd(rotated_columns * scales, full_matrices=False)
            whitened = rotated * scales
            residual = whitened - basis[:, :rank] @ (basis[:, :rank].conj().T @ whitened)
            log_det = np.log(self._values + ratio).sum() + (count - len(self._values)) * np.log(ratio)
            log_rss = np.log(energy(residual.ravel()) + np.finfo(float).tiny)
            costs.append((count - rank) * log_rss + log_det + 2 * np.log(singular[:rank]).sum())
        self.ratio = float(_RATIOS[np.argmin(costs)] * self._scale)

    def solve(self, columns: Array, observed: Array) -> tuple[Array, Array, RealArray]:
        """c, (K, F); x, (P, F); and RSS = rᴴ C⁻¹ r of the residual r = z − Φ c, (F,), which is (N − K) γ on average."""
        scales = self._scales(self.ratio)
        whitened_columns, whitened = self._rotated(columns) * scales, self._rotated(observed) * scales
        coefficients = np.linalg.lstsq(whitened_columns, whitened, _NEGLIGIBLE)[0]
        residual = whitened - whitened_columns @ coefficients
        along = (residual * scales)[: len(self._values)]  # Uᴴ C⁻¹ r; Aᴴ removes whatever lies outside U
        return coefficients, ((self._vectors @ along).conj().T @ self.design).conj().T, energy(residual.T)

    def _rotated(self, series: Array) -> Array:
        """The coordinates along U, and below them what is left outside U."""
        along = (series.conj().T @ self._vectors).conj().T
        return np.vstack([along, series - self._vectors @ along])

    def _scales(self, ratio: float) -> RealArray:
        """C^(−1/2) in the coordinates of `_rotated`."""
        return (np.append(self._values, np.zeros(len(self.design))) + ratio)[:, None] ** -0.5
