"""Linear regression that learns how far to shrink each group of coefficients.

A group's coefficients are normal with one variance, drawn from a grid that includes zero. Groups
of one family share the grid's probabilities, so the fit adapts to sparse and to dense effects.
The posterior is approximated group by group (mean-field variational Bayes).
"""

import numpy as np
from numpy.typing import NDArray

from odtrformula.core.arrays import Floats
from odtrformula.core.kernels import kernel

_MAX_SWEEPS = 30


def shrink_groups(
    gram: Floats,
    score: Floats,
    rows: float,
    sizes: NDArray[np.intp],
    families: NDArray[np.intp],
    null_counts: Floats,
    noise_ratios: Floats,
) -> Floats:
    """Return posterior mean coefficients for centred features and an outcome of variance 1.

    Parameters
    ----------
    gram, score : ndarray of shape (m, m) and (m,)
        The weighted X'X and X'y.
    rows : float
        The sum of the weights.
    sizes, families : ndarray of shape (groups,)
        Each consecutive group's number of columns, and its family.
    null_counts : ndarray of shape (families,)
        Prior counts of groups with no effect, against one group with some.
    noise_ratios : ndarray of shape (groups,)
        The noise variance where each group's features are large, relative to the average.
    """
    starts = np.concatenate([[0], np.cumsum(sizes)])
    gram, score = gram.copy(), score.copy()
    # Rotating a group to orthogonal columns keeps its prior, and makes its update elementwise.
    rotations = []
    for size in set(sizes.tolist()) - {1}:
        columns = starts[:-1][sizes == size, None] + np.arange(size)
        axes = np.linalg.eigh(gram[columns[:, :, None], columns[:, None, :]])[1]
        for array in (gram, gram.T, score[:, None]):
            array[columns] = axes.mT @ array[columns]
        rotations.append((columns, axes))

    # From an effect of about one standard error to one that explains the whole outcome.
    steps = max(int(np.ceil(np.log(rows) / np.log(3))), 1)
    variances = np.concatenate([[0], 3.0 ** np.arange(steps) / rows])
    counts = np.full((len(null_counts), 1 + steps), 1 / steps)
    counts[:, 0] = null_counts
    coef = _ascend(gram, score, rows, starts, families, variances, counts, noise_ratios)
    for columns, axes in rotations:
        coef[columns] = (axes @ coef[columns][:, :, None])[:, :, 0]
    return coef


@kernel(fastmath=False)
def _ascend(
    gram: Floats,
    score: Floats,
    rows: float,
    starts: NDArray[np.intp],
    families: NDArray[np.intp],
    variances: Floats,
    counts: Floats,
    noise_ratios: Floats,
) -> Floats:
    """Update each group's posterior in turn until the fit stops moving."""
    grid = len(variances)
    coef = np.zeros(len(score))
    unexplained = score.copy()
    posterior = np.zeros((len(families), grid))
    evidence = np.zeros(grid)
    noise = 1.0
    for _ in range(_MAX_SWEEPS):
        spread = moved = 0.0
        for group, family in enumerate(families):
            local_noise = noise * noise_ratios[group]
            best = -np.inf
            for v in range(grid):
                fit, volume = 0.0, 1.0
                for k in range(starts[group], starts[group + 1]):
                    own = unexplained[k] + gram[k, k] * coef[k]
                    marginal = local_noise + variances[v] * gram[k, k]
                    fit += own * own * variances[v] / marginal
                    volume *= marginal / local_noise
                evidence[v] = (fit / local_noise - np.log(volume)) / 2
                best = max(best, evidence[v])

            # The prior comes from the family's other groups, never from this one.
            total = 0.0
            for v in range(grid):
                counts[family, v] -= posterior[group, v]
                posterior[group, v] = counts[family, v] * np.exp(evidence[v] - best)
                total += posterior[group, v]
            for v in range(grid):
                posterior[group, v] /= total
                counts[family, v] += posterior[group, v]

            for k in range(starts[group], starts[group + 1]):
                gain = 0.0
                for v in range(grid):
                    marginal = local_noise + variances[v] * gram[k, k]
                    gain += posterior[group, v] * variances[v] / marginal
                step = gain * (unexplained[k] + gram[k, k] * coef[k]) - coef[k]
                coef[k] += step
                for other in range(len(coef)):
                    unexplained[other] -= step * gram[k, other]
                spread += gain * gram[k, k] * local_noise
                moved += step * step * gram[k, k]

        squared_error = rows
        for k in range(len(coef)):
            squared_error -= coef[k] * (score[k] + unexplained[k])
        noise = min(1.0, (max(squared_error, 0.0) + spread + 1) / (rows + 1))
        if moved < 1e-3 * noise:
            break
    return coef
