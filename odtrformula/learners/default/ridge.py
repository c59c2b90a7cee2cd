"""Ridge regression that averages over its penalty."""

from collections.abc import Callable
from typing import Self

import numpy as np

from odtrformula.core.arrays import Floats
from odtrformula.core.kernels import kernel
from odtrformula.learners.default.curve_basis import MIN_VARIANCE, usual_range
from odtrformula.learners.default.standardised import LinkedRegressor, Standardised
from odtrformula.learners.spectrum import principal_axes

# Prior ratios of signal variance to noise variance, equally likely.
_SIGNAL_TO_NOISE = np.geomspace(1e-3, 1e2, 21)


class AveragedRidge(LinkedRegressor):
    """Ridge on standardised covariates, with penalties weighted by their marginal likelihood.

    It suits many small, correlated effects, which learners that select terms miss.
    """

    _coding: Floats | None = None

    def __init__(self, newton_steps: int = 0):
        self.newton_steps = newton_steps

    def working_cells(self, n: int, p: int) -> int:
        return 2 * n * p + 4 * min(n, p) * p

    def share_coding(self, X: Floats) -> Self:
        self._coding = _coding(X)
        return self

    def _fitter(self, X: Floats) -> Callable[[Standardised, bool], Floats]:
        self.coding_ = _coding(X) if self._coding is None else self._coding
        columns = _scaled(X, self.coding_)

        def refit(response: Standardised, _: bool) -> Floats:
            rows, root = response.weight.sum(), np.sqrt(response.weight)
            means = columns @ response.weight / rows
            centred = columns - means[:, None]
            centred *= root
            slopes = _averaged_slopes(centred.T, root * response.y, rows)
            self.coef_ = response.scale * slopes
            self.intercept_ = response.centre - means @ self.coef_
            return self.intercept_ + self.coef_ @ columns

        return refit

    def _linear_predictor(self, X: Floats) -> Floats:
        return self.intercept_ + self.coef_ @ _scaled(X, self.coding_)


def _coding(X: Floats) -> Floats:
    """Each column's least and greatest value, and what to multiply it by, as (3, p)."""
    coding = np.zeros((3, X.shape[1]))
    for at, column in enumerate(X.T):
        low, high = usual_range(column)
        spread = max(column.clip(low, high).std(), np.sqrt(MIN_VARIANCE) * (high - low))
        coding[:, at] = low, high, 1 / spread if low < high else 0
    return coding


@kernel
def _scaled(X: Floats, coding: Floats) -> Floats:
    """Shaped (p, n), and flat beyond each column's usual range."""
    columns = np.empty((X.shape[1], len(X)))
    for start in range(0, len(X), 256):
        for at in range(X.shape[1]):
            low, high, factor = coding[0, at], coding[1, at], coding[2, at]
            for i in range(start, min(start + 256, len(X))):
                columns[at, i] = (min(max(X[i, at], low), high) - low) * factor
    return columns


def _averaged_slopes(X: Floats, y: Floats, rows: float) -> Floats:
    spectrum, axes = principal_axes(X)
    # Wide data leave directions with no spread, which still count in the evidence.
    unseen = np.zeros(X.shape[1] - len(spectrum))
    score = np.concatenate([y @ X @ axes, unseen])
    spectrum = np.maximum(np.concatenate([spectrum, unseen]), 1e-9 * rows)
    # Plain ridge, and priors that lean more and more to the leading principal components.
    shapes = (spectrum / rows) ** np.arange(3)[:, None]
    shapes /= np.maximum(shapes @ spectrum / rows, 1)[:, None]
    penalties = 1 / (_SIGNAL_TO_NOISE[:, None, None] * shapes).reshape(-1, len(spectrum))
    coefs = score / (spectrum + penalties)
    evidence = -rows * np.log(rows - coefs @ score) - np.log1p(spectrum / penalties).sum(axis=1)
    posterior = np.exp((evidence - evidence.max()) / 2)
    return axes @ (posterior @ coefs)[: axes.shape[1]] / posterior.sum()
