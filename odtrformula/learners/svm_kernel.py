"""Sequential minimal optimisation for the radial nu-SVM.

Classification and regression share one dual: minimise b'Kb / 2 - target'b, where b is the sum
of a positive and a negative part, each boxed and each with a fixed total. A step moves weight
between two rows of one part, chosen by the second-order rule of Fan, Chen and Lin (2005).
`points` is (p, n), scaled so that the kernel is exp(-squared distance).
"""

import numpy as np
from numpy.typing import NDArray

from odtrformula.kernels import kernel
from odtrformula.learners.simd import bounded_exp, dot

_kernel = kernel(fastmath={"contract"})
_inline = kernel(fastmath={"contract"}, forceinline=True)

TOLERANCE = 1e-3
_BARRED = 1e100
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
def expansion(points: NDArray, support: NDArray, coef: NDArray) -> NDArray:
    """Sum the kernels of the `support` points, times `coef`, at each of `points`."""
    similarity, total = np.empty(len(coef)), np.empty(points.shape[1])
    for i in range(len(total)):
        _similarities(support, points, i, similarity)
        total[i] = dot(similarity, coef)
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


@_kernel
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
    owner, scratch, gradient = np.empty(len(cache), np.int64), np.empty(n), np.empty(n)
    owner[:] = -1
    no_raise, no_lower = np.empty((2, n)), np.empty((2, n))
    for i in range(n):
        gradient[i] = -target[i]
    # Not a literal, which would compile `_load` a second time.
    none = owner[0]
    for row in range(n):
        for part in range(2):
            no_raise[part, row] = _BARRED * (parts[part, row] >= high[part, row])
            no_lower[part, row] = _BARRED * (parts[part, row] <= low[part, row])
        coef = parts[0, row] + parts[1, row]
        if coef != 0:
            slot = _load(points, row, none, cache, owner, scratch)
            for i in range(n):
                gradient[i] += coef * cache[slot, i]

    settled = 0
    for step in range(max(1_000_000, 200 * n)):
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
    return gradient
