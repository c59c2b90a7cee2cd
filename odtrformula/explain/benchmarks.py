"""How strong each measured covariate is as a confounder, given the others.

A regression without a covariate is the mean of the one with it, over that covariate. So nothing is
fitted again: the stored fits are projected on the covariates, and one's own part is averaged away.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import softmax

from odtrformula.core.arrays import Floats, Ints
from odtrformula.core.sample import Column
from odtrformula.core.seeds import FIXED_SEED
from odtrformula.estimators.scores import Scores
from odtrformula.explain.characteristics import terms_of

_ROWS = 5_000  # at most; a benchmark is a rough guide, and more rows would only cost time
_SHIFTS = 8  # other rows whose part stands in for each row's own, when it is averaged away
_ROWS_PER_COLUMN = 10  # with fewer, the three columns of a curved term would fit noise
_RIDGE = 1e-7  # keeps the projection defined when covariates are collinear
_LARGEST_SHARE = 0.99  # at 1 the bounds would be infinite


def benchmarks(
    scores: Scores, gap: Floats, columns: Sequence[Column], residual_variance: float
) -> dict[str, list[float]]:
    """Find each covariate's strength as a confounder, as the pair cf_y and cf_d.

    They are the shares that it explains of the outcome's residual variance and of the weights' mean
    square. `gap` is the difference between the two rules' probabilities of each arm.
    """
    fits, rng = scores.interventions[0].nuisances, np.random.default_rng(FIXED_SEED)
    rows = rng.permutation(np.flatnonzero(scores.sample.weight > 0))[:_ROWS]
    weight = scores.sample.weight[rows] / scores.sample.weight[rows].sum()
    is_curved = len(rows) >= 3 * _ROWS_PER_COLUMN * len(columns)
    blocks = [_basis(column, rows, is_curved) for column in columns]
    probability, gap = fits.floored_probability[rows], gap[rows]
    lost = np.zeros(len(columns))
    for prediction, chance in zip(fits.prediction[rows].T, probability.T, strict=True):
        own = weight * chance
        lost += [own @ part[:, 0] ** 2 for part in _own_parts(blocks, prediction[:, None], own)]
    logits = np.log(probability)
    if fits.seen_probability is not None:  # being unseen is one more category, beside the arms
        unseen = (1 - probability.sum(axis=1, keepdims=True)).clip(1e-9)
        logits = np.hstack([logits, np.log(unseen)])
    total, found = weight @ (gap**2 / probability).sum(axis=1), {}
    for column, loss, part in zip(columns, lost, _own_parts(blocks, logits, weight), strict=True):
        shifted = (np.roll(part, shift, axis=0) - part for shift in range(1, _SHIFTS + 1))
        without = np.mean([softmax(logits + each, axis=1) for each in shifted], axis=0)
        # Averaged over the part, 1 / g is one over the mean of g.
        left = weight @ (gap**2 / without[:, : gap.shape[1]]).sum(axis=1)
        shares = loss / (residual_variance or 1), 1 - left / total if total else 0
        found[column.name] = np.clip(shares, 0, _LARGEST_SHARE).tolist()
    return found


def _basis(column: Column, rows: Ints, is_curved: bool) -> Floats:
    """Give a covariate's standardised columns. If curved, it is a spline that bends at 0 and 1."""
    parts: list[Floats] = []
    for term in terms_of(column):
        values = term.values[rows]
        known = values[~np.isnan(values)]
        if known.size:
            values = (values - known.mean()) / (known.std() or 1)
        values = np.nan_to_num(values)
        parts.append(values)
        if is_curved and not term.is_share:
            parts += [np.abs(values), values.clip(1)]
    return np.column_stack(parts)


def _own_parts(blocks: Sequence[Floats], targets: Floats, weight: Floats) -> Iterator[Floats]:
    """Yield, for each block of columns, the part of the targets' projection that only it gives."""
    X = np.hstack([np.ones((len(weight), 1)), *blocks])
    gram = (X.T * weight) @ X
    inverse = np.linalg.inv(gram + _RIDGE * weight.sum() * np.eye(len(gram)))
    coefficients = inverse @ ((X.T * weight) @ (targets - weight @ targets / weight.sum()))
    start = 1
    for block in blocks:
        own = slice(start, start + block.shape[1])
        start = own.stop
        yield X @ (inverse[:, own] @ np.linalg.solve(inverse[own, own], coefficients[own]))
