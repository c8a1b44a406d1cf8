"""Linear regression with a few free coefficients and many small ones, known as universal kriging.

    z = Φ c + A x + n,    x ~ N(0, γ I),    n ~ N(0, ρ γ I)

The N observations z may be real or complex, and have F columns that share ρ. The coefficients c have no prior. The
ratio ρ is chosen by restricted maximum likelihood (REML), and x is then the linear minimum mean square error estimate.
"""

from functools import cached_property

import numpy as np

from rishil.model.arrays import Array, RealArray, energy, symmetric_eigen

_RATIOS = np.logspace(-6, 2, 17)  # ρ over the mean of diag(A Aᴴ): from 60 dB of SNR to none, in steps of 5 dB
_STEPS = 2 ** np.array([-2, -1, -0.5, 0, 0.5, 1, 2, 3, 5, 7])  # ρ over the expected one; a wave may take most of x
_SPREAD = 0.5  # of ln γ around the expected one
_NEGLIGIBLE = 1e-10  # an eigenvalue or singular value this far below the largest is rounding error


class Kriging:
    """Holds the eigenvectors U and eigenvalues Λ of A Aᴴ, in which the covariance C = A Aᴴ + ρ I is diagonal.

    With `expected`, the noise is known to have a variance of 1, so that γ = 1 / ρ, and γ has a log-normal prior there.
    """

    def __init__(self, design: Array, expected: float | None = None) -> None:
        self.design, self._expected = design, expected  # A, (N, P)
        wide = design.shape[0] <= design.shape[1]
        values, vectors = symmetric_eigen(design @ design.conj().T if wide else design.conj().T @ design)
        kept = values > _NEGLIGIBLE * values[-1]
        self._values = values[kept]
        self._vectors = vectors[:, kept] if wide else design @ (vectors[:, kept] / np.sqrt(self._values))
        self._scale = float(self._values.sum()) / len(design) or 1.0
        self.ratio = self._scale  # ρ
        self.cost = np.inf  # the least of `choose_ratio`: −2 ln likelihood for real values, up to a constant

    def choose_ratio(self, columns: Array, observed: Array) -> None:
        """Minimise (N − K) ln RSS + ln det C + ln det (Φᴴ C⁻¹ Φ) over ρ, for `columns` Φ, (N, K)."""
        rotated_columns, rotated = self._rotated(_span(columns)), self._rotated(observed)
        count, costs = len(observed), []
        rank = rotated_columns.shape[1]
        ratios = _STEPS / self._expected if self._expected else _RATIOS * self._scale
        for ratio in ratios:
            scales = self._scales(ratio)
            whitened_columns, whitened = rotated_columns * scales, rotated * scales
            gram = whitened_columns.conj().T @ whitened_columns
            residual = whitened - whitened_columns @ np.linalg.solve(gram, whitened_columns.conj().T @ whitened)
            log_det = np.log(self._values + ratio).sum() + (count - len(self._values)) * np.log(ratio)
            rss = energy(residual.ravel()) + np.finfo(float).tiny
            misfit = (count - rank) * np.log(rss)
            if self._expected:
                misfit = rss * ratio - (count - rank) * np.log(ratio) + (np.log(ratio * self._expected) / _SPREAD) ** 2
            costs.append(misfit + log_det + np.linalg.slogdet(gram)[1])
        self.ratio, self.cost = float(ratios[np.argmin(costs)]), float(min(costs))

    def solve(self, columns: Array, observed: Array, ridge: RealArray | None = None) -> tuple[Array, Array, RealArray]:
        """c, (K, F); x, (P, F); and RSS = rᴴ C⁻¹ r of the residual r = z − Φ c, (F,), which is (N − K) γ on average.

        `ridge`, (K,), is γ over a prior variance for each of c, which holds those that the observations hardly show.
        """
        scales = self._scales(self.ratio)
        whitened_columns, whitened = self._rotated(columns) * scales, self._rotated(observed) * scales
        held = np.zeros((0, columns.shape[1])) if ridge is None else np.diag(np.sqrt(ridge))
        targets = np.vstack([whitened, np.zeros((len(held), observed.shape[1]))])
        coefficients = np.linalg.lstsq(np.vstack([whitened_columns, held]), targets, _NEGLIGIBLE)[0]
        residual = whitened - whitened_columns @ coefficients
        along = (residual * scales)[: len(self._values)]  # Uᴴ C⁻¹ r; Aᴴ removes whatever lies outside U
        return coefficients, ((self._vectors @ along).conj().T @ self.design).conj().T, energy(residual.T)

    def whitened_residual(self, columns: Array, series: Array) -> Array:
        """C^(−1/2) times what is left of each of `series`, (N, F), once `columns` are fitted, in other coordinates.
        Ordinary least squares among such residuals is the generalized least squares of further columns."""
        scales = self._scales(self.ratio)
        basis, whitened = _span(self._rotated(columns) * scales), self._rotated(series) * scales
        return whitened - basis @ (basis.conj().T @ whitened)

    def left_out(self, columns: Array, observed: Array) -> tuple[Array, RealArray]:
        """Each observation less its prediction from all the others, (N, F), and that error's variance over γ, (N,).

        With Q = C⁻¹ − C⁻¹ Φ (Φᴴ C⁻¹ Φ)⁻¹ Φᴴ C⁻¹, these are (Q z)_n / Q_nn and 1 / Q_nn.
        """
        scales, rank = self._scales(self.ratio), len(self._values)

        def unwhitened(rotated: Array) -> Array:
            return self._vectors @ (rotated * scales)[:rank] + (rotated * scales)[rank:]

        shares = np.abs(self._vectors) ** 2
        diagonal = shares @ (1 / (self._values + self.ratio)) + np.maximum(1 - shares.sum(1), 0) / self.ratio
        fitted = energy(unwhitened(_span(self._rotated(columns) * scales)))
        diagonal = np.maximum(diagonal - fitted, _NEGLIGIBLE * diagonal)
        return unwhitened(self.whitened_residual(columns, observed)) / diagonal[:, None], 1 / diagonal

    def variances(self, rows: Array) -> RealArray:
        """The posterior variance over γ of b · x for each of `rows` b, (T, P), if c were known."""
        known = energy(rows @ self._back / np.sqrt(self._values + self.ratio))
        return np.maximum(energy(rows) - known, 0)

    @cached_property
    def _back(self) -> Array:
        """Aᴴ U."""
        return self.design.conj().T @ self._vectors

    def _rotated(self, series: Array) -> Array:
        """The coordinates along U, and below them what is left outside U."""
        along = (series.conj().T @ self._vectors).conj().T
        return np.vstack([along, series - self._vectors @ along])

    def _scales(self, ratio: float) -> RealArray:
        """C^(−1/2) in the coordinates of `_rotated`."""
        return (np.append(self._values, np.zeros(len(self.design))) + ratio)[:, None] ** -0.5


def _span(columns: Array) -> Array:
    """An orthonormal basis of `columns`."""
    basis, singular, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, singular > _NEGLIGIBLE * singular[0]]
