"""Logistic regression of a hazard, with an intercept for each period.

It is the fit to one row for each person and period, without making those rows: a person's
covariates are the same in all of them.
"""

import numpy as np

from odtrformula.core.arrays import Bools, Floats, Ints
from odtrformula.core.follow_up import Spells
from odtrformula.core.kernels import kernel
from odtrformula.learners.regression.glm import MAX_STEPS, Basis
from odtrformula.learners.regression.glm_kernel import CONVERGED


def fit_hazard(X: Floats, spells: Spells, weight: Floats, rate: Floats) -> tuple[Floats, Floats]:
    """Slopes, and intercepts. `rate` is each period's crude hazard, strictly between 0 and 1."""
    basis, n_periods = Basis(X, weight, intercept=True), len(rate)
    # The basis's constant repeats the intercepts; the small ridge below settles that.
    Z = basis.columns.T @ basis.whiten
    width = n_periods + Z.shape[1]
    curvature = np.zeros((len(X), n_periods))
    residual, gradient, hessian = np.empty(len(X)), np.empty(width), np.zeros((width, width))
    periods, slopes = slice(n_periods), slice(n_periods, None)

    def evaluate(coefficients: Floats) -> float:
        inputs = Z @ coefficients[slopes], coefficients[periods], *spells[:3]
        return _terms(*inputs, basis.weight, residual, gradient[periods], curvature)

    coefficients = np.append(np.log(rate / (1 - rate)), np.zeros(Z.shape[1]))
    loss = evaluate(coefficients)
    for _ in range(MAX_STEPS):
        gradient[slopes] = residual @ Z
        hessian[periods, periods] = np.diag(np.ones(len(X)) @ curvature)
        hessian[periods, slopes] = curvature.T @ Z
        hessian[slopes, periods] = hessian[periods, slopes].T
        hessian[slopes, slopes] = (Z.T * (curvature @ np.ones(n_periods))) @ Z
        step = np.linalg.solve(hessian + 1e-12 * np.eye(width), gradient)
        if step @ gradient < CONVERGED:
            coefficients += step
            break
        for _ in range(30):
            if (new_loss := evaluate(coefficients + step)) <= loss:
                break
            step /= 2
        else:
            break
        coefficients, loss = coefficients + step, new_loss
    raw, level = basis.unstandardise(basis.whiten @ coefficients[slopes])
    return raw, coefficients[periods] + level


@kernel(fastmath=False)
def _terms(
    own: Floats,
    baseline: Floats,
    length: Ints,
    hit: Bools,
    skipped: Ints,
    weight: Floats,
    by_person: Floats,
    by_period: Floats,
    curvature: Floats,
) -> float:
    """The loss at log odds of `own` plus `baseline`. It fills the residuals' sums, too."""
    odds, loss = np.exp(np.minimum(baseline, 200.0)), 0.0
    by_period.fill(0.0)
    for i in range(len(own)):
        factor, expected, product = np.exp(min(own[i], 200.0)), 0.0, 1.0
        for t in range(skipped[i], length[i]):
            spared = 1 / (1 + factor * odds[t])
            expected += 1 - spared
            by_period[t] -= weight[i] * (1 - spared)
            curvature[i, t] = weight[i] * spared * (1 - spared)
            product *= spared
            if product < 1e-100:  # one logarithm serves many periods, unless it would underflow
                loss, product = loss - weight[i] * np.log(product), 1.0
        loss -= weight[i] * np.log(product)
        by_person[i] = weight[i] * (hit[i] - expected)
        if hit[i]:
            by_period[length[i] - 1] += weight[i]
            loss -= weight[i] * (min(own[i], 200.0) + min(baseline[length[i] - 1], 200.0))
    return loss
