"""Ridge regression that averages over its penalty."""

import numpy as np
from scipy.special import softmax

from odtrformula.core.arrays import Floats
from odtrformula.learners.default.standardised import StandardisedRegressor
from odtrformula.learners.spectrum import principal_axes

# Prior ratios of signal variance to noise variance, equally likely.
_SIGNAL_TO_NOISE = np.geomspace(1e-3, 1e2, 21)


class AveragedRidge(StandardisedRegressor):
    """Ridge on standardised covariates, with penalties weighted by their marginal likelihood.

    It suits many small, correlated effects, which learners that select terms miss.
    """

    def working_cells(self, n: int, p: int) -> int:
        return 2 * n * p + 4 * min(n, p) * p

    def _fit(self, X: Floats, y: Floats, weight: Floats) -> None:
        rows = weight.sum()
        self.means_ = weight @ X / rows
        scaled = (X - self.means_) * np.sqrt(weight)[:, None]
        varies = np.ptp(X, axis=0) > 0
        sd = np.where(varies, np.sqrt(np.einsum("ij,ij->j", scaled, scaled) / rows), np.inf)
        scaled /= sd
        spectrum, axes = principal_axes(scaled)
        score = (np.sqrt(weight) * y) @ scaled @ axes
        # Wide data leave directions with no spread, which still count in the evidence.
        unseen = np.zeros(X.shape[1] - len(spectrum))
        spectrum, score = np.append(spectrum, unseen), np.append(score, unseen)

        spectrum = np.maximum(spectrum, 1e-9 * rows)
        # Plain ridge, and priors that lean more and more to the leading principal components.
        shapes = (spectrum / rows) ** np.arange(3)[:, None]
        shapes /= np.maximum(shapes @ spectrum / rows, 1)[:, None]
        penalties = 1 / (_SIGNAL_TO_NOISE[:, None, None] * shapes).reshape(-1, len(spectrum))
        coefs = score / (spectrum + penalties)
        evidence = -rows * np.log(rows - coefs @ score) - np.log1p(spectrum / penalties).sum(axis=1)
        self.coef_ = axes @ (softmax(evidence / 2) @ coefs)[: axes.shape[1]] / sd

    def _predict(self, X: Floats) -> Floats:
        return (X - self.means_) @ self.coef_
