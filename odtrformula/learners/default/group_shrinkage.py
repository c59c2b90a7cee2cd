"""Linear regression that learns how far to shrink each group of coefficients.

A group's coefficients are normal with one variance, drawn from a grid that includes zero. Groups
of one family share the grid's probabilities, so the fit adapts to sparse and to dense effects.
The posterior is approximated group by group (mean-field variational Bayes).
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from odtrformula.core.arrays import Floats, Ints
from odtrformula.core.kernels import kernel

_MAX_SWEEPS = 30
_WIDEST = 8  # features in a group


class TermFamily(NamedTuple):
    """Terms of one kind, such as all curves. A feature is a product of three basis rows."""

    factors: Ints  # (terms, features of a term, 3); a term's features are one group
    null_count: float  # prior count of terms with no effect, against one with some


def shrink_groups(products: Floats, noise: Floats, families: Sequence[TermFamily]) -> Floats:
    """Return posterior mean coefficients, for a response of mean 0 and variance 1.

    `products` holds the weighted cross-products of the features, the response and a constant.
    `noise` is each feature's sum of squares again, with rows weighted by their relative noise.
    """
    n_terms = [len(family.factors) for family in families]
    starts, kinds = _layout(tuple(n_terms), tuple(family.factors.shape[1] for family in families))
    # From an effect of about one standard error to one that explains the whole outcome.
    rows = products[-1, -1]
    steps = max(math.ceil(math.log(rows, 3)), 1)
    variances = np.array([0, *(3**step / rows for step in range(steps))])
    counts = np.array([[family.null_count, *[1 / steps] * steps] for family in families])
    coef = np.zeros(len(noise))
    _ascend(products, noise, starts, kinds, variances, counts, coef)
    return coef


@lru_cache(256)
def _layout(n_terms: tuple[int, ...], widths: tuple[int, ...]) -> tuple[Ints, Ints]:
    """Where each group starts, and its family."""
    starts = np.append(0, np.repeat(widths, n_terms).cumsum())
    return starts, np.repeat(np.arange(len(n_terms)), n_terms)


@kernel
def _orthogonalise(gram: Floats, start: int, stop: int, axes: Floats, spectrum: Floats) -> None:
    """The eigenvectors (rows of `axes`) and values of one group's block, by Jacobi rotations.

    LAPACK's overhead would be most of a small fit.
    """
    size = stop - start
    block = gram[start:stop, start:stop].copy()
    for a in range(size):
        axes[start + a, a] = 1
    for _ in range(5 * (size > 1)):
        for a in range(size):
            for b in range(a):
                if block[a, b] ** 2 <= 1e-10 * abs(block[a, a] * block[b, b]):
                    continue
                half = (block[b, b] - block[a, a]) / (2 * block[a, b])
                tangent = (1 if half >= 0 else -1) / (abs(half) + np.sqrt(1 + half * half))
                cos = 1 / np.sqrt(1 + tangent * tangent)
                sin = tangent * cos
                for k in range(size):
                    x, y = block[a, k], block[b, k]
                    block[a, k], block[b, k] = cos * x - sin * y, sin * x + cos * y
                    x, y = axes[start + a, k], axes[start + b, k]
                    axes[start + a, k], axes[start + b, k] = cos * x - sin * y, sin * x + cos * y
                for k in range(size):
                    x, y = block[k, a], block[k, b]
                    block[k, a], block[k, b] = cos * x - sin * y, sin * x + cos * y
    for a in range(size):
        spectrum[start + a] = max(block[a, a], 0.0)


@kernel
def _ascend(
    products: Floats,
    local_squares: Floats,
    starts: Ints,
    families: Ints,
    variances: Floats,
    counts: Floats,
    coef: Floats,
) -> None:
    """Update each group's posterior in turn until the fit stops moving."""
    m, grid, rows = len(coef), len(variances), products[-1, -1]
    gram, unexplained = np.empty((m, m)), products[-2, :m].copy()
    for a in range(m):
        for b in range(m):
            gram[a, b] = products[a, b] - products[-1, a] * products[-1, b] / rows
    # Rotating a group to orthogonal columns keeps its prior, and makes its update elementwise.
    axes, spectrum, rotated, own = np.zeros((m, _WIDEST)), np.zeros(m), np.zeros(m), np.zeros(m)
    noise_ratios = np.ones(len(families))
    for group in range(len(families)):
        _orthogonalise(gram, starts[group], starts[group + 1], axes, spectrum)
        found = expected = 1e-12
        for k in range(starts[group], starts[group + 1]):
            found, expected = found + local_squares[k], expected + products[k, k]
        noise_ratios[group] = max(1.0, found / expected)

    posterior, evidence, steps = np.zeros((len(families), grid)), np.zeros(grid), np.zeros(_WIDEST)
    noise = 1.0
    for _ in range(_MAX_SWEEPS):
        spread = moved = 0.0
        for group in range(len(families)):
            start, stop, prior = starts[group], starts[group + 1], counts[families[group]]
            local_noise, best = noise * noise_ratios[group], -np.inf
            for k in range(start, stop):
                own[k] = spectrum[k] * rotated[k]
                for j in range(stop - start):
                    own[k] += axes[k, j] * unexplained[start + j]
            for v in range(grid):
                fit, volume = 0.0, 1.0
                for k in range(start, stop):
                    marginal = local_noise + variances[v] * spectrum[k]
                    fit += own[k] * own[k] * variances[v] / marginal
                    volume *= marginal / local_noise
                evidence[v] = (fit / local_noise - np.log(volume)) / 2
                best = max(best, evidence[v])

            # The prior comes from the family's other groups, never from this one.
            total = 0.0
            for v in range(grid):
                prior[v] -= posterior[group, v]
                posterior[group, v] = prior[v] * np.exp(evidence[v] - best)
                total += posterior[group, v]
            for v in range(grid):
                posterior[group, v] /= total
                prior[v] += posterior[group, v]

            steps.fill(0)
            for k in range(start, stop):
                gain = 0.0
                for v in range(grid):
                    marginal = local_noise + variances[v] * spectrum[k]
                    gain += posterior[group, v] * variances[v] / marginal
                step = gain * own[k] - rotated[k]
                rotated[k] += step
                for j in range(stop - start):
                    steps[j] += step * axes[k, j]
                spread += gain * spectrum[k] * local_noise
                moved += step * step * spectrum[k]
            for k in range(start, stop):
                step, row = steps[k - start], gram[k]
                coef[k] += step
                for other in range(m):
                    unexplained[other] -= step * row[other]

        squared_error = rows
        for k in range(m):
            squared_error -= coef[k] * (products[-2, k] + unexplained[k])
        noise = min(1.0, (max(squared_error, 0.0) + spread + 1) / (rows + 1))
        if moved < 1e-3 * noise:
            break
