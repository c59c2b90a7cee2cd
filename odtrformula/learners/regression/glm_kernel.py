"""Compiled Newton steps for the common case: a narrow, full-rank design without separation.

On anything else the kernel gives up, and the general solver takes over.
"""

import numpy as np

from odtrformula.core.arrays import Floats
from odtrformula.core.kernels import kernel
from odtrformula.learners.simd import bounded_exp

_kernel = kernel(fastmath={"contract", "reassoc"})

MAX_COLUMNS = 40  # past this BLAS forms the Hessian faster
CONVERGED = 1e-10  # Newton decrement before the last step, which squares it
_MAX_STEPS = 10  # separation needs over 20
_MIN_PIVOT = 1e-6
_BLOCK = 256
_PILOT_ROWS = 4096


@_kernel
def _derivatives(
    X: Floats,
    y: Floats,
    weight: Floats,
    centre: Floats,
    coef: Floats,
    logistic: bool,
    gradient: Floats,
    hessian: Floats,
) -> None:
    """Fill the mean gradient and, unless it is empty, the Hessian's lower half."""
    width = len(coef)
    columns = np.ones((width, _BLOCK))
    fitted, residual, curvature = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    gradient.fill(0.0)
    hessian.fill(0.0)
    total = 0.0
    for start in range(0, len(X), _BLOCK):
        rows, target, mass = X[start : start + _BLOCK], y[start:], weight[start:]
        size = len(rows)
        fitted.fill(coef[0])
        for a in range(1, width):
            column, middle, slope = columns[a], centre[a - 1], coef[a]
            for i in range(size):
                column[i] = rows[i, a - 1] - middle
            for i in range(size):
                fitted[i] += slope * column[i]
        for i in range(size):
            total += mass[i]
        for i in range(size):
            curvature[i] = mass[i]
        if logistic:
            for i in range(size):
                fitted[i] = 1 / (1 + bounded_exp(-fitted[i]))
                curvature[i] *= fitted[i] * (1 - fitted[i])
        for i in range(size):
            residual[i] = mass[i] * (target[i] - fitted[i])
        for a in range(width):
            column, score = columns[a], 0.0
            for i in range(size):
                score += residual[i] * column[i]
            gradient[a] += score
        for a in range(len(hessian)):
            column = columns[a]
            for i in range(size):
                fitted[i] = curvature[i] * column[i]
            for b in range(a + 1):
                column, product = columns[b], 0.0
                for i in range(size):
                    product += fitted[i] * column[i]
                hessian[a, b] += product
    for a in range(width):
        gradient[a] /= total
    for a in range(len(hessian)):
        for b in range(a + 1):
            hessian[a, b] /= total


@_kernel
def _factorise(hessian: Floats, centre: Floats) -> bool:
    """Cholesky in place. False if a column is constant, or nearly explained by earlier ones."""
    for a in range(len(hessian)):
        least = _MIN_PIVOT * hessian[a, a] + (1e-20 * centre[a - 1] ** 2 if a else 0.0)
        for b in range(a + 1):
            rest = hessian[a, b]
            for k in range(b):
                rest -= hessian[a, k] * hessian[b, k]
            if a == b and not least < rest < np.inf:
                return False
            hessian[a, b] = np.sqrt(rest) if a == b else rest / hessian[b, b]
    return True


@_kernel
def _solve(root: Floats, vector: Floats) -> float:
    """Turn a gradient into its Newton step, and return the decrement."""
    decrement = 0.0
    for a in range(len(vector)):
        for k in range(a):
            vector[a] -= root[a, k] * vector[k]
        vector[a] /= root[a, a]
        decrement += vector[a] ** 2
    for a in range(len(vector) - 1, -1, -1):
        for k in range(a + 1, len(vector)):
            vector[a] -= root[k, a] * vector[k]
        vector[a] /= root[a, a]
    return decrement


@_kernel
def _newton(
    X: Floats, y: Floats, weight: Floats, centre: Floats, coef: Floats, logistic: bool
) -> bool:
    step, hessian = np.empty(len(coef)), np.empty((len(coef), len(coef)))
    settled = False  # whether the last Hessian still serves
    for _ in range(_MAX_STEPS):
        wanted = hessian[: 0 if settled else len(coef)]
        _derivatives(X, y, weight, centre, coef, logistic, step, wanted)
        if not (settled or _factorise(hessian, centre)):
            return False
        decrement = _solve(hessian, step)
        for a in range(len(coef)):
            coef[a] += step[a]
        # A second linear step recovers the digits that the normal equations lose.
        if decrement < CONVERGED if logistic else settled:
            return True
        settled = not logistic or decrement < 1e-6
    return False


@_kernel
def _centre(X: Floats) -> Floats:
    """Near the column means, which is all that conditioning needs."""
    centre = np.zeros(X.shape[1])
    rows = range(0, len(X), 1 + len(X) // _BLOCK)
    for i in rows:
        for a in range(X.shape[1]):
            centre[a] += X[i, a] / len(rows)
    return centre


def fit_regular(
    X: Floats, y: Floats, weight: Floats, logistic: bool
) -> tuple[Floats, float] | None:
    """Slopes and intercept, or None where the design is not regular."""
    if X.shape[1] > MAX_COLUMNS:
        return None
    centre, coef = _centre(X), np.zeros(1 + X.shape[1])
    if logistic and len(X) > 4 * _PILOT_ROWS:  # start from the fit to a few of the rows
        pilot = [part[:: len(X) // _PILOT_ROWS].copy() for part in (X, y, weight)]
        if not _newton(pilot[0], pilot[1], pilot[2], centre, coef, logistic):
            coef.fill(0)
    if not _newton(X, y, weight, centre, coef, logistic):
        return None
    return coef[1:], coef[0] - coef[1:] @ centre
