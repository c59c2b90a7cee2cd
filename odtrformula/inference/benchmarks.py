"""How strong each measured covariate is as a confounder, given the others.

A regression without a covariate is the mean of the one with it, over that covariate. So nothing is
fitted again: the stored fits are projected on the covariates, and one's own part is averaged away.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import softmax

from odtrformula.core.arrays import Floats, Ints
from odtrformula.core.sample import Column
from odtrformula.estimators.scores import Scores
from odtrformula.inference.characteristics import terms_of

_ROWS = 5_000
_SHIFTS = 8  # other rows whose part stands in for each row's own
_ROWS_PER_COLUMN = 10  # for curved terms


def benchmarks(
    scores: Scores, gap: Floats, columns: Sequence[Column], residual_variance: float
) -> dict[str, list[float]]:
    """Each covariate's cf_y and cf_d. `gap` is between the two rules' probabilities of each arm."""
    fits, rng = scores.interventions[0].nuisances, np.random.default_rng(0)
    rows = rng.permutation(np.flatnonzero(scores.sample.weight > 0))[:_ROWS]
    weight = scores.sample.weight[rows] / scores.sample.weight[rows].sum()
    is_curved = len(rows) >= 3 * _ROWS_PER_COLUMN * len(columns)
    blocks = [_basis(column, rows, is_curved) for column in columns]
    probability, gap = fits.floored_probability[rows], gap[rows]
    lost = np.zeros(len(columns))
    for prediction, chance in zip(fits.prediction[rows].T, probability.T, strict=True):
        own = weight * chance
        lost += [own @ part[:, 0] ** 2 for part in _own_parts(blocks, prediction[:, None], own)]
    # Being unseen is one more thing that can happen, beside each arm.
    rest = (1 - probability.sum(axis=1, keepdims=True)).clip(1e-9)
    logits = np.log(
        np.hstack([probability, rest]) if fits.seen_probability is not None else probability
    )
    total, found = weight @ (gap**2 / probability).sum(axis=1), {}
    for column, loss, part in zip(columns, lost, _own_parts(blocks, logits, weight), strict=True):
        shifted = (np.roll(part, shift, axis=0) - part for shift in range(1, _SHIFTS + 1))
        without = np.mean([softmax(logits + each, axis=1) for each in shifted], axis=0)
        # Averaged over the part, 1 / g is one over the mean of g.
        left = weight @ (gap**2 / without[:, : gap.shape[1]]).sum(axis=1)
        shares = loss / (residual_variance or 1), 1 - left / total if total else 0
        found[column.name] = np.clip(shares, 0, 0.99).tolist()
    return found


def _basis(column: Column, rows: Ints, is_curved: bool) -> Floats:
    parts: list[Floats] = []
    for term in terms_of(column):
        values = term.values[rows]
        known = values[~np.isnan(values)]
        values = (
            np.nan_to_num((values - known.mean()) / (known.std() or 1))
            if known.size
            else np.zeros(len(rows))
        )
        parts += (
            [values, np.abs(values), values.clip(1)]
            if is_curved and not term.is_share
            else [values]
        )
    return np.column_stack(parts)


def _own_parts(blocks: Sequence[Floats], targets: Floats, weight: Floats) -> Iterator[Floats]:
    """For each block: the part of the targets' projection that the other blocks cannot give."""
    X = np.hstack([np.ones((len(weight), 1)), *blocks])
    gram = (X.T * weight) @ X
    inverse = np.linalg.inv(gram + 1e-7 * weight.sum() * np.eye(len(gram)))
    coefficients = inverse @ ((X.T * weight) @ (targets - weight @ targets / weight.sum()))
    start = 1
    for block in blocks:
        own, start = slice(start, start + block.shape[1]), start + block.shape[1]
        yield X @ (inverse[:, own] @ np.linalg.solve(inverse[own, own], coefficients[own]))
