"""The knot search of the MARS forward pass (Friedman 1991, section 3.9)."""

import numpy as np
from numpy.typing import NDArray

from odtrformula.core.kernels import batches, kernel

# A candidate is refused when less than this share of its squared norm is new to the basis.
COLLINEAR = 1e-9
# Gains this close are a tie, which the earlier candidate keeps whatever the rounding.
TIE = 1 + 1e-7


def best_split(
    columns: NDArray,
    descending: NDArray,
    allowed: NDArray,
    parent: NDArray,
    fitted: NDArray,
    min_span: int,
    end_span: int,
) -> tuple[float, int, int]:
    """Find the column and knot whose hinges, times `parent`, most reduce the squared error.

    `columns` and their sort orders `descending` are (p, n). `fitted` is (n, 1 + terms): the
    residual, then an orthonormal basis of the model. It and `parent` carry the root weights.
    Returns the gain, the column, and the knot's row (-1 for a plain linear term).
    """
    best = 0.0, -1, -1
    for batch in batches(len(columns), 4 * fitted.size):
        own = columns[batch], descending[batch], allowed[batch]
        gain, column, row = _better_split(*own, parent, fitted, min_span, end_span, best[0])
        if column >= 0:
            best = gain, batch.start + column, row
    return best


@kernel(fastmath={"contract"})
def _better_split(
    columns: NDArray,
    descending: NDArray,
    allowed: NDArray,
    parent: NDArray,
    fitted: NDArray,
    min_span: int,
    end_span: int,
    best_gain: float,
) -> tuple[float, int, int]:
    """`best_split` among some columns. The column is -1 if none beats `best_gain`.

    A pair of hinges spans the same space as the linear term and one hinge. Running sums down
    the sorted rows give every hinge's inner products, so a column costs one sweep.
    """
    n, width = fitted.shape
    support = 0
    for row in range(n):
        support += parent[row] != 0
    rows = np.empty(n + 1, np.uint32)
    level, slope, linear = np.empty(width), np.empty(width), np.empty(width)
    hinge = np.empty((support // min_span + 1, width))
    hinge_norm, hinge_linear = np.empty(len(hinge)), np.empty(len(hinge))
    knot_rows = np.empty(len(hinge), np.int64)
    first_knot = end_span + max(support - 2 * end_span, 0) % min_span // 2
    best_column, best_row = -1, -1

    for column in range(len(columns)):
        if not allowed[column]:
            continue
        x = columns[column]
        filled = 0
        for row in descending[column]:
            rows[filled] = row
            filled += parent[row] != 0
        origin = x[rows[support // 2]]
        level[:] = 0.0
        slope[:] = 0.0
        sum_1 = sum_x = sum_xx = 0.0
        n_knots, next_knot = 0, first_knot
        for position in range(support):
            row = rows[position]
            value, factor = x[row] - origin, parent[row]
            if position == next_knot and position < support - end_span:
                next_knot += min_span
                # Rows tied with the knot do not count towards either end's span.
                if x[rows[support - end_span]] < x[row] < x[rows[end_span - 1]]:
                    for term in range(width):
                        hinge[n_knots, term] = slope[term] - value * level[term]
                    hinge_linear[n_knots] = sum_xx - value * sum_x
                    hinge_norm[n_knots] = sum_xx - value * (2 * sum_x - value * sum_1)
                    knot_rows[n_knots] = row
                    n_knots += 1
            product = factor * value
            for term in range(width):
                level[term] += factor * fitted[row, term]
                slope[term] += product * fitted[row, term]
            sum_1 += factor * factor
            sum_x += factor * product
            sum_xx += product * product

        linear_new = sum_xx
        for term in range(width):
            linear[term] = slope[term]
        for term in range(1, width):
            linear_new -= linear[term] ** 2
        inverse = 1 / linear_new if linear_new > COLLINEAR * sum_xx else 0.0
        linear_gain = linear[0] ** 2 * inverse
        if linear_gain > best_gain * TIE:
            best_gain, best_column, best_row = linear_gain, column, -1
        for knot in range(n_knots):
            new, shared = hinge_norm[knot], hinge_linear[knot]
            for term in range(1, width):
                new -= hinge[knot, term] ** 2
                shared -= hinge[knot, term] * linear[term]
            new -= shared * shared * inverse
            if new > COLLINEAR * max(hinge_norm[knot], sum_xx):
                gain = linear_gain + (hinge[knot, 0] - shared * linear[0] * inverse) ** 2 / new
                if gain > best_gain * TIE:
                    best_gain, best_column, best_row = gain, column, knot_rows[knot]
    return best_gain, best_column, best_row
