"""For each covariate, a line and smooth curves that are uncorrelated with it and each other."""

import numpy as np
from numpy.typing import NDArray

from odtrformula.core.arrays import Floats, Ints
from odtrformula.core.kernels import kernel

Singles = NDArray[np.float32]

N_CURVES = 8
_N_KNOTS = 17
# The prior standard deviation of a wave falls with this power of its frequency.
_SMOOTHNESS = 2.5
# Floor on a covariate's variance, as a share of its squared range, so that a rare dummy is not
# blown up into a few huge values.
MIN_VARIANCE = 1 / 36
_STRIP = 256  # rows whose waves stay in cache
_CELLS_PER_BLOCK = 1_000_000


class CurveBasis:
    """A smoothing-spline basis in its spectral form, flat beyond the data.

    The curves are cosine waves, rotated so that a ridge penalty on them is a roughness penalty.
    They run over a scale halfway between the covariate and its rank, which suits skewed ones.
    It depends on the covariates alone, so one serves every fit to a study.

    Attributes
    ----------
    varies : ndarray of bool, shape (p,)
        Whether a covariate has more than one value.
    first_curve : ndarray of int, shape (p,)
        Where each covariate's curves start in the basis; -1 for one with only two values.
    curves : ndarray of int, shape (covariates that have any, N_CURVES)
        Their rows in the basis.
    """

    def __init__(self, X: Floats):
        p = X.shape[1]
        ranks = np.linspace(0, len(X) - 1, _N_KNOTS).round().astype(int)
        self._ranges, self._ramps = np.empty((p, 2)), np.zeros((p, _N_KNOTS - 1, 3), np.float32)
        for at, column in enumerate(X.T):
            knots = _without_strays(np.sort(column))[ranks].clip(*usual_range(column))
            span = knots[-1] - knots[0]
            self._ranges[at] = knots[0], 1 / span if span else 0
            if span:
                self._ramps[at] = _ramps((knots - knots[0]) / span)
        self.varies = self._ranges[:, 1] > 0

        # First the plain waves, whose moments give the map to the basis.
        self._maps = np.tile(np.eye(2 + N_CURVES, dtype=np.float32)[1:], (p, 1, 1))
        self._set_curves(np.ones(p, dtype=bool))
        means, moments = np.zeros((p, 1 + N_CURVES, 1)), np.zeros((p, 1 + N_CURVES, 1 + N_CURVES))
        for rows in self.blocks(len(X)):
            basis = self.evaluate(X[rows]).astype(float)
            waves = np.hstack([basis[:p, None], basis[p:-2].reshape(p, N_CURVES, -1)])
            means += waves.sum(axis=2, keepdims=True) / len(X)
            moments += waves @ waves.mT / len(X)
        rotation, bends = _decorrelate(moments - means * means.mT)
        self._maps = np.concatenate([-rotation @ means, rotation], axis=2).astype(np.float32)
        self._set_curves(bends & self.varies)

    def _set_curves(self, bends: NDArray[np.bool_]) -> None:
        self.first_curve = np.where(bends, len(bends) + N_CURVES * (bends.cumsum() - 1), -1)
        self.size = len(bends) + N_CURVES * int(bends.sum()) + 2
        self.curves = self.first_curve[bends, None] + np.arange(N_CURVES)
        self.zero = self.size - 2

    def blocks(self, n_rows: int) -> list[slice]:
        """Runs of rows whose basis stays small, however long or wide the data."""
        step = min(max(_CELLS_PER_BLOCK // self.size, 64), 8192)
        return [slice(start, start + step) for start in range(0, n_rows, step)]

    def evaluate(self, X: Floats) -> Singles:
        """Shaped (size, n): every line, each covariate's curves, smoothest first, then 0 and 1."""
        basis = np.empty((self.size, len(X)), np.float32)
        basis[-2], basis[-1] = 0, 1
        _evaluate(X, self._ranges, self._ramps, self._maps, self.first_curve, basis)
        return basis


def usual_range(column: Floats) -> tuple[float, float]:
    """The range, without any tail so far out that it would squeeze all the other values."""
    low, high = column.min(), column.max()
    for _ in range(3):  # a wild value inflates the first standard deviation
        inside = column.clip(low, high)
        mean, reach = inside.mean(), 5 * inside.std()
        narrower = max(low, mean - reach), min(high, mean + reach)
        if not reach or narrower == (low, high):
            break
        low, high = narrower
    return low, high


def _without_strays(ordered: Floats) -> Floats:
    """Pull in a row or two that stand far beyond the rest, or they would get a curve each."""
    if len(ordered) < 100 or (low := ordered[2]) == (high := ordered[-3]):
        return ordered
    reach = (high - low) / 4
    return ordered.clip(
        low if ordered[0] < low - reach else -np.inf, high if ordered[-1] > high + reach else np.inf
    )


def _ramps(knots: Floats) -> Floats:
    """The start, width and slope of ramps whose sum maps sorted knots to angles from 0 to pi."""
    values, first, count = np.unique(knots, return_index=True, return_counts=True)
    rank = first + (count - count[0]) / 2
    angles = np.pi / 2 * (values + rank / rank[-1])
    ramps, widths = np.zeros((len(knots) - 1, 3)), np.diff(values)
    ramps[: len(widths)] = np.column_stack(
        [values[:-1], widths, np.diff(angles) / widths.clip(1e-30)]
    )
    return ramps


@kernel(fastmath={"contract", "nnan", "nsz"})
def _evaluate(
    X: Floats, ranges: Floats, ramps: Singles, maps: Singles, first_curve: Ints, basis: Singles
) -> None:
    one, zero = np.float32(1), np.float32(0)
    waves = np.ones((2 + N_CURVES, _STRIP), np.float32)  # 1, the line, cosines of rising frequency
    line, angle = waves[1], np.empty(_STRIP, np.float32)
    for start in range(0, len(X), _STRIP):
        rows = X[start : start + _STRIP]
        size = len(rows)
        for column in range(X.shape[1]):
            low, scale, to = ranges[column, 0], ranges[column, 1], maps[column]
            for i in range(size):
                line[i] = min(max((rows[i, column] - low) * scale, 0.0), 1.0)
            out, level, slope = basis[column, start:], to[0, 0], to[0, 1]
            for i in range(size):
                out[i] = level + slope * line[i]
            if first_curve[column] < 0:
                continue
            angle.fill(-np.pi / 2)
            for ramp in ramps[column]:
                corner, width, slope = ramp[0], ramp[1], ramp[2]
                for i in range(size):
                    angle[i] += slope * min(max(line[i] - corner, zero), width)
            for i in range(size):  # the cosine, as a series in the distance from a right angle
                square, series = angle[i] * angle[i], one
                for k in range(5, 0, -1):
                    series = one - series * square * np.float32(1 / (2 * k * (2 * k + 1)))
                waves[2, i] = -angle[i] * series
            for k in range(3, 2 + N_CURVES):
                wave, last, before = waves[k], waves[k - 1], waves[k - 2 if k > 3 else 0]
                for i in range(size):
                    wave[i] = (waves[2, i] + waves[2, i]) * last[i] - before[i]
            for curve in range(N_CURVES):
                out, mix = basis[first_curve[column] + curve, start:], to[1 + curve]
                for i in range(size):
                    total = zero
                    for k in range(2 + N_CURVES):
                        total += mix[k] * waves[k, i]
                    out[i] = total


def _decorrelate(covariance: Floats) -> tuple[Floats, np.ndarray]:
    """Return each covariate's map from waves to basis, and whether it has any curve."""
    variance = covariance[:, 0, :1]
    rotation = np.zeros_like(covariance)
    rotation[:, 0, :1] = np.maximum(variance, MIN_VARIANCE) ** -0.5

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
