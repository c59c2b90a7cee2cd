"""Ridge regression that averages over its penalty."""

import numpy as np
from scipy.special import softmax

from odtrformula.arrays import Floats
from odtrformula.learners.standardised import StandardisedRegressor

# Prior ratios of signal variance to noise variance, equally likely.
_SIGNAL_TO_NOISE = np.geomspace(1e-3, 1e2, 21)


class AveragedRidge(StandardisedRegressor):
    """Ridge on standardised covariates, with penalties weighted by their marginal likelihood.

    It suits many small, correlated effects, which learners that select terms miss.
    """

    def _fit(self, X: Floats, y: Floats, weight: Floats) -> None:
        rows = weight.sum()
        self.means_ = weight @ X / rows
        scaled = (X - self.means_) * np.sqrt(weight)[:, None]
        varies = np.ptp(X, axis=0) > 0
        sd = np.where(varies, np.sqrt(np.einsum("ij,ij->j", scaled, scaled) / rows), np.inf)
        scaled /= sd
        spectrum, axes = np.linalg.eigh(scaled.T @ scaled)
        score = (np.sqrt(weight) * y) @ scaled @ axes

        spectrum = np.maximum(spectrum, 1e-9 * rows)
        # Plain ridge, and priors that lean more and more to the leading principal components.
        shapes = (spectrum / rows) ** np.arange(3)[:, None]
        shapes /= np.maximum(shapes @ spectrum / rows, 1)[:, None]
        penalties = 1 / (_SIGNAL_TO_NOISE[:, None, None] * shapes).reshape(-1, len(spectrum))
        coefs = score / (spectrum + penalties)
        evidence = -rows * np.log(rows - coefs @ score) - np.log1p(spectrum / penalties).sum(axis=1)
        self.coef_ = axes @ (softmax(evidence / 2) @ coefs) / sd

    def _predict(self, X: Floats) -> Floats:
        return (X - self.means_) @ self.coef_
