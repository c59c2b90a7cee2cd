"""For each covariate, a line and smooth curves that are uncorrelated with it and each other."""

import numpy as np

from odtrformula.core.arrays import Floats
from odtrformula.learners.default.standardised import row_blocks

N_CURVES = 8
_N_KNOTS = 17
# The prior standard deviation of a wave falls with this power of its frequency.
_SMOOTHNESS = 2.5
# Floor on a covariate's variance, as a share of its squared range, so that a rare dummy is not
# blown up into a few huge values.
_MIN_VARIANCE = 1 / 36


class CurveBasis:
    """A smoothing-spline basis in its spectral form, flat beyond the data.

    The curves are cosine waves, rotated so that a ridge penalty on them is a roughness penalty.
    They run over a scale halfway between the covariate and its rank, which suits skewed ones.

    Attributes
    ----------
    varies, bends : ndarray of bool, shape (p,)
        Whether a covariate has more than one value, and more than two.
    """

    def __init__(self, X: Floats, weight: Floats):
        share = weight / weight.sum()
        mean = share @ X
        reach = 4 * np.sqrt(share @ (X - mean) ** 2)
        knots = np.sort(X, axis=0)[np.linspace(0, len(X) - 1, _N_KNOTS).round().astype(int)]
        knots = np.clip(knots, mean - reach, mean + reach)
        self.varies = knots[-1] > knots[0]
        self._warps = [_warp(column) for column in knots.T]

        moments = np.zeros((X.shape[1], 2 + N_CURVES, 2 + N_CURVES))
        for rows in row_blocks(X):
            waves = self._waves(X[rows])
            moments += (waves * share[rows]) @ waves.mT
        means = moments[:, 1:, :1]
        rotation, self.bends = _decorrelate(moments[:, 1:, 1:] - means * means.mT)
        self._transform = np.concatenate([-rotation @ means, rotation], axis=2)

    def evaluate(self, X: Floats) -> Floats:
        """Return (p, 1 + N_CURVES, n) centred values: the line, then curves, smoothest first."""
        return self._transform @ self._waves(X)

    def _waves(self, X: Floats) -> Floats:
        """Return a constant, the covariate scaled to [0, 1], and cosines of rising frequency."""
        waves = np.ones((X.shape[1], 2 + N_CURVES, len(X)))
        for column, (knots, angles) in enumerate(self._warps):
            low, high = knots[0], knots[-1]
            waves[column, 1] = (X[:, column].clip(low, high) - low) / (high - low or 1)
            waves[column, 2] = np.cos(np.interp(X[:, column], knots, angles))
        # The multiple-angle recurrence is several times quicker than more cosines.
        twice = 2 * waves[:, 2]
        waves[:, 3] = twice * waves[:, 2] - 1
        for k in range(4, 2 + N_CURVES):
            waves[:, k] = twice * waves[:, k - 1] - waves[:, k - 2]
        return waves


def _warp(knots: Floats) -> tuple[Floats, Floats]:
    """Map the distinct values among sorted knots to angles from 0 to pi."""
    values, first, count = np.unique(knots, return_index=True, return_counts=True)
    if len(values) == 1:
        return values, np.zeros(1)
    scales = np.array([values, first + (count - 1) / 2])
    scales -= scales[:, :1]
    return values, np.pi / 2 * (scales / scales[:, -1:]).sum(axis=0)


def _decorrelate(covariance: Floats) -> tuple[Floats, np.ndarray]:
    """Return each covariate's map from waves to basis, and whether it has any curve."""
    variance = covariance[:, 0, :1]
    rotation = np.zeros_like(covariance)
    rotation[:, 0, :1] = np.maximum(variance, _MIN_VARIANCE) ** -0.5

    # Little of the first wave is left beside the line, so it shares the second's prior.
    prior = np.maximum(np.arange(1, N_CURVES + 1) / 2, 1) ** -_SMOOTHNESS
    curves = rotation[:, 1:]
    curves[:, :, 1:] = np.diag(prior)
    curves[:, :, 0] = -prior * covariance[:, 1:, 0] / np.maximum(variance, 1e-12)
    spectrum, axes = np.linalg.eigh(curves @ covariance @ curves.mT)
    bends = spectrum[:, -1] > 1e-5
    size = bends / np.sqrt(np.maximum(spectrum[:, -1], 0.2))
    rotation[:, 1:] = size[:, None, None] * (axes[:, :, ::-1].mT @ curves)
    return rotation, bends
