"""The loss, gradient and BFGS descent of a network with one logistic hidden layer.

`inputs` is (1 + p, n), with a first row of ones. `coef` holds each hidden unit's 1 + p weights,
then the output's weight on each unit, then the output's intercept.
"""

import numpy as np
from numpy.typing import NDArray

from odtrformula.core.kernels import batches, kernel
from odtrformula.learners.simd import bounded_exp, dot

_kernel = kernel(fastmath={"contract"})


@_kernel
def _squash(values: NDArray) -> None:
    for i in range(len(values)):
        values[i] = 1 / (1 + bounded_exp(-values[i]))


@_kernel
def forward(
    coef: NDArray, inputs: NDArray, logistic: bool, hidden: NDArray, output: NDArray
) -> None:
    """Fill `hidden` (units, n) and `output` (n,)."""
    width, n = inputs.shape
    output[:] = coef[-1]
    for unit in range(len(hidden)):
        hidden[unit] = coef[unit * width]
        for column in range(1, width):
            slope = coef[unit * width + column]
            for i in range(n):
                hidden[unit, i] += slope * inputs[column, i]
        _squash(hidden[unit])
        slope = coef[len(hidden) * width + unit]
        for i in range(n):
            output[i] += slope * hidden[unit, i]
    if logistic:
        _squash(output)


@_kernel
def squared_error(
    y: NDArray, weight: NDArray, output: NDArray, residual: NDArray, pull: NDArray
) -> float:
    """Return the loss, and leave its derivative by each output in `pull`."""
    for i in range(len(y)):
        residual[i] = output[i] - y[i]
        pull[i] = 2 * weight[i] * residual[i]
    return dot(pull, residual) / 2


@_kernel
def backward(
    coef: NDArray, inputs: NDArray, logistic: bool, hidden: NDArray, output: NDArray, pull: NDArray
) -> NDArray:
    """Return the gradient, after `forward` and `squared_error`. Overwrites their arrays."""
    width, n = inputs.shape
    gradient = np.empty(len(coef))
    if logistic:
        for i in range(n):
            pull[i] *= output[i] * (1 - output[i])
    gradient[-1] = dot(pull, inputs[0])
    for unit in range(len(hidden)):
        outgoing = len(hidden) * width + unit
        gradient[outgoing] = dot(pull, hidden[unit])
        for i in range(n):
            output[i] = pull[i] * hidden[unit, i] * (1 - hidden[unit, i])
        for column in range(width):
            gradient[unit * width + column] = coef[outgoing] * dot(output, inputs[column])
    return gradient


@_kernel
def _update_inverse_hessian(inverse: NDArray, move: NDArray, change: NDArray) -> bool:
    curvature = dot(move, change)
    if not curvature > 1e-100:
        return False
    mapped = np.empty(len(move))
    for a in range(len(move)):
        mapped[a] = dot(inverse[a], change) / curvature
    stretch = (1 + dot(mapped, change)) / curvature
    for a in range(len(move)):
        along, across = stretch * move[a] - mapped[a], move[a]
        for b in range(len(move)):
            inverse[a, b] += along * move[b] - across * mapped[b]
    return True


def descend(
    coef: NDArray,
    inputs: NDArray,
    y: NDArray,
    weight: NDArray,
    units: int,
    logistic: bool,
    max_iter: int,
) -> int:
    """Minimise the weighted squared error from `coef`, in place. Return the steps taken."""
    size, n = len(coef), len(y)
    hidden, (output, residual, pull) = np.empty((units, n)), np.empty((3, n))
    forward(coef, inputs, logistic, hidden, output)
    loss = squared_error(y, weight, output, residual, pull)
    gradient = backward(coef, inputs, logistic, hidden, output, pull)
    state = coef, gradient, np.empty((size, size)), hidden, output, residual, pull
    restart = True
    for steps in batches(max_iter, 2 * size * (n + size) + 20 * units * n):
        ended, loss, restart = _take_steps(
            inputs, y, weight, logistic, *state, loss, restart, steps.start, steps.stop
        )
        if ended:
            return ended
    return max_iter


@_kernel
def _take_steps(
    inputs: NDArray,
    y: NDArray,
    weight: NDArray,
    logistic: bool,
    coef: NDArray,
    gradient: NDArray,
    inverse: NDArray,
    hidden: NDArray,
    output: NDArray,
    residual: NDArray,
    pull: NDArray,
    loss: float,
    restart: bool,
    start: int,
    stop: int,
) -> tuple[int, float, bool]:
    """Return the step that ended the descent, or 0, and the `loss` and `restart` to go on from."""
    size = len(coef)
    direction, trial, move, change = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for iteration in range(start + 1, stop + 1):
        if restart:
            inverse[:] = 0.0
            for a in range(size):
                inverse[a, a] = 1.0
        for a in range(size):
            direction[a] = -dot(inverse[a], gradient)
        slope = dot(direction, gradient)
        # A long step can saturate the units, and no gradient leads back from there.
        reach = max(dot(coef, coef), 1.0)
        step, gain = np.sqrt(reach / max(dot(direction, direction), reach)), 0.0
        while slope < 0 and step > 1e-20:
            for a in range(size):
                move[a] = step * direction[a]
                trial[a] = coef[a] + move[a]
            forward(trial, inputs, logistic, hidden, output)
            trial_loss = squared_error(y, weight, output, residual, pull)
            if trial_loss <= loss + 1e-4 * step * slope:
                gain, loss = loss - trial_loss, trial_loss
                trial_gradient = backward(trial, inputs, logistic, hidden, output, pull)
                for a in range(size):
                    coef[a], change[a] = trial[a], trial_gradient[a] - gradient[a]
                    gradient[a] = trial_gradient[a]
                break
            step *= 0.2
        stalled = gain <= 1e-8 * loss
        # A stall may be the fault of the curvature estimate, so only a fresh one is believed.
        if loss < 1e-4 or (stalled and restart):
            return iteration, loss, restart
        restart = stalled or not _update_inverse_hessian(inverse, move, change)
    return 0, loss, restart
