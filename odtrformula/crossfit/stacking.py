"""The SuperLearner's metalearner: convex weights that minimise the cross-validated risk."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import nnls

from odtrformula.core.arrays import Floats
from odtrformula.crossfit.candidates import FitLog, Fitted

# This small ridge shares weight evenly between identical learners, whatever the rounding.
_RIDGE = 1e-10


@dataclass(frozen=True)
class Ensemble:
    """The weight and the risk of each learner of a library, in one training set."""

    names: list[str]
    weights: Floats
    risks: Floats  # cross-validated; NaN for a lone learner that needed no validation
    log: FitLog
    models: dict[int, list[Fitted]] = field(default_factory=dict)  # by learner, if they are kept


def error_products(errors: Floats, weight: Floats) -> Floats:
    """Return the weighted mean product of each two learners' errors.

    `errors` is (rows, targets, learners), and the result is (learners, learners). Its diagonal is
    each learner's risk, and ``w @ products @ w`` is the risk of the convex combination w.
    """
    scaled = (errors * np.sqrt(weight / weight.sum())[:, None, None]).reshape(-1, errors.shape[2])
    return scaled.T @ scaled


def convex_weights(products: Floats) -> Floats:
    """The non-negative weights, summing to 1, with the least risk.

    With R'R = products, minimising |R b|^2 + (sum(b) - 1)^2 over b >= 0 and rescaling b solves
    the constrained problem exactly.
    """
    risk = products.diagonal()
    if risk.min() <= 0:
        return np.eye(len(risk))[risk.argmin()]
    # Scaling each learner by its own error keeps one wild learner from swamping the rest.
    scale = np.sqrt(risk.min() / risk)
    size, directions = np.linalg.eigh(products * scale * scale[:, None] / risk.min())
    root = np.sqrt(size.clip(0) + _RIDGE)[:, None] * directions.T
    target = np.append(np.zeros(len(risk)), 1)
    weights = nnls(np.vstack([root, scale]), target, maxiter=100 * len(risk))[0] * scale
    return weights / weights.sum()


def first_best(risk: Floats, tolerance: float) -> int:
    """Return the first learner within `tolerance` of the best, so rounding cannot decide a tie."""
    return int(np.argmax(risk <= risk.min() + tolerance))
