"""Sequential minimal optimisation for the radial nu-SVM.

Classification and regression share one dual: minimise b'Kb / 2 - target'b, where b is the sum
of a positive and a negative part, each boxed and each with a fixed total. A step moves weight
between two rows of one part, chosen by the second-order rule of Fan, Chen and Lin (2005).
`points` is (p, n), scaled so that the kernel is exp(-squared distance).
"""

import numpy as np
from numpy.typing import NDArray

from odtrformula.core.kernels import batches, kernel
from odtrformula.learners.simd import bounded_exp, dot

_kernel = kernel(fastmath={"contract"})
_inline = kernel(fastmath={"contract"}, forceinline=True)

TOLERANCE = 1e-3
_BARRED = 1e100
_EXP_WORK = 8  # an exponential costs about as much as this many columns
_ROW_BITS = 2**24 - 1
MAX_ROWS = _ROW_BITS + 1


@_kernel
def _similarities(points: NDArray, others: NDArray, other: int, out: NDArray) -> None:
    out[:] = 0.0
    for column in range(len(points)):
        centre = others[column, other]
        for i in range(len(out)):
            gap = points[column, i] - centre
            out[i] -= gap * gap
    for i in range(len(out)):
        out[i] = bounded_exp(out[i])


@_kernel
def _expand(points: NDArray, support: NDArray, coef: NDArray, first: int, total: NDArray) -> None:
    similarity = np.empty(len(coef))
    for i in range(len(total)):
        _similarities(support, points, first + i, similarity)
        total[i] = dot(similarity, coef)


def expansion(points: NDArray, support: NDArray, coef: NDArray) -> NDArray:
    """Sum the kernels of the `support` points, times `coef`, at each of `points`."""
    total = np.empty(points.shape[1])
    for batch in batches(len(total), len(coef) * (len(points) + _EXP_WORK)):
        _expand(points, support, coef, batch.start, total[batch])
    return total


@_inline
def _ranked(score: float, row: int) -> int:
    """Pack a score and its row in one integer that sorts as the score does.

    The compiler vectorises an integer maximum, but not a search for the largest float.
    """
    bits = np.float64(score).view(np.int64)
    # Negative floats sort backwards as integers.
    bits ^= (bits >> 63) & (2**63 - 1)
    return (bits & ~_ROW_BITS) | row  # type: ignore[return-value]


@_kernel
def _best_to_raise(gradient: NDArray, barred: NDArray) -> int:
    best = -(2**63)
    for i in range(len(gradient)):
        best = max(best, _ranked(-gradient[i] - barred[i], i))
    return best & _ROW_BITS


@_kernel
def _best_to_lower(
    gradient: NDArray, barred: NDArray, level: float, similarity: NDArray
) -> tuple[int, int]:
    best = violations = 0
    for i in range(len(gradient)):
        gap = gradient[i] - barred[i] - level
        violations += gap > TOLERANCE
        best = max(best, _ranked(gap * abs(gap) / (1.000001 - similarity[i]), i))
    return best & _ROW_BITS, violations


@_kernel
def _load(
    points: NDArray, row: int, keep: int, cache: NDArray, owner: NDArray, scratch: NDArray
) -> int:
    """Return the slot that holds a kernel row. The last is spare, so `keep` is never evicted."""
    slot = row % (len(cache) - 1)
    if slot == keep:
        slot = len(cache) - 1
    if owner[slot] != row:
        _similarities(points, points, row, scratch)
        for i in range(len(scratch)):
            cache[slot, i] = scratch[i]
        owner[slot] = row
    return slot


def solve(
    points: NDArray,
    target: NDArray,
    parts: NDArray,
    low: NDArray,
    high: NDArray,
    spans: NDArray,
    cache: NDArray,
) -> NDArray:
    """Improve the feasible `parts` (2, n) in place, and return the gradient Kb - target.

    Part k lives on rows spans[k, 0] to spans[k, 1]. `cache` is (slots, n) room for kernel rows.
    """
    n = len(target)
    owner, scratch, gradient = np.full(len(cache), -1, np.int64), np.empty(n), -target
    barred = _BARRED * np.array([parts >= high, parts <= low])
    work = n * (len(points) + _EXP_WORK)
    for rows in batches(n, work):
        _add_rows(points, parts, cache, owner, scratch, gradient, rows.start, rows.stop)
    settled = 0
    state = points, parts, low, high, spans, cache, owner, scratch, gradient, barred
    for steps in batches(max(1_000_000, 200 * n), work):
        if (settled := _take_steps(*state, steps.start, steps.stop, settled)) == 2:
            break
    return gradient


@_kernel
def _add_rows(
    points: NDArray,
    parts: NDArray,
    cache: NDArray,
    owner: NDArray,
    scratch: NDArray,
    gradient: NDArray,
    start: int,
    stop: int,
) -> None:
    """Add these rows' share of Kb to the gradient."""
    none = int(np.int64(-1))  # not a literal, which would compile `_load` a second time
    for row in range(start, stop):
        coef = parts[0, row] + parts[1, row]
        if coef != 0:
            slot = _load(points, row, none, cache, owner, scratch)
            for i in range(len(gradient)):
                gradient[i] += coef * cache[slot, i]


@_kernel
def _take_steps(
    points: NDArray,
    parts: NDArray,
    low: NDArray,
    high: NDArray,
    spans: NDArray,
    cache: NDArray,
    owner: NDArray,
    scratch: NDArray,
    gradient: NDArray,
    barred: NDArray,
    first_step: int,
    last_step: int,
    settled: int,
) -> int:
    """Return `settled`: how many parts in a row had nothing to move."""
    n, none = len(gradient), int(np.int64(-1))
    no_raise, no_lower = barred[0], barred[1]
    for step in range(first_step, last_step):
        if settled == 2:
            break
        settled += 1
        part = step % 2
        start, stop = spans[part, 0], spans[part, 1]
        own = gradient[start:stop]
        up = _best_to_raise(own, no_raise[part, start:stop])
        if no_raise[part, start + up]:
            continue
        up += start
        first = _load(points, up, none, cache, owner, scratch)
        down, violations = _best_to_lower(
            own, no_lower[part, start:stop], gradient[up], cache[first, start:stop]
        )
        if violations == 0:
            continue
        settled = 0
        down += start
        second = _load(points, down, first, cache, owner, scratch)
        room_up, room_down = high[part, up] - parts[part, up], parts[part, down] - low[part, down]
        curvature = max(2 - 2 * cache[first, down], 1e-12)
        move = min((gradient[down] - gradient[up]) / curvature, room_up, room_down)
        parts[part, up] = high[part, up] if move == room_up else parts[part, up] + move
        parts[part, down] = low[part, down] if move == room_down else parts[part, down] - move
        no_raise[part, up], no_raise[part, down] = _BARRED * (move == room_up), 0.0
        no_lower[part, up], no_lower[part, down] = 0.0, _BARRED * (move == room_down)
        for i in range(n):
            gradient[i] += move * (np.float64(cache[first, i]) - cache[second, i])
    return settled
