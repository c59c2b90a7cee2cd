"""Convex weights for an ensemble."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import nnls

from odtrformula.core.arrays import Floats
from odtrformula.crossfit.candidates import FitLog, Fitted


@dataclass(frozen=True)
class Ensemble:
    """How one training set mixes a library."""

    names: list[str]
    weights: Floats
    risks: Floats  # cross-validated; NaN for a lone learner that needed no validation
    log: FitLog
    models: dict[int, list[Fitted]] = field(default_factory=dict)  # where new people need them


def error_products(errors: Floats, weight: Floats) -> Floats:
    """Mean products of the learners' errors: (rows, targets, learners) to (learners, learners).

    The diagonal is each learner's risk, and ``w @ products @ w`` that of the convex mixture w.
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
    # The small ridge shares weight evenly between identical learners, whatever the rounding.
    root = np.sqrt(size.clip(0) + 1e-10)[:, None] * directions.T
    target = np.append(np.zeros(len(risk)), 1)
    weights = nnls(np.vstack([root, scale]), target, maxiter=100 * len(risk))[0] * scale
    return weights / weights.sum()


def first_best(risk: Floats, tolerance: float) -> int:
    """The first of the lowest risks, so that rounding cannot decide a tie."""
    return int(np.argmax(risk <= risk.min() + tolerance))
