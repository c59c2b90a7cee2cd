"""Principal axes, without a square of the columns where the rows are far fewer."""

import numpy as np

from odtrformula.core.arrays import Floats


def is_wide(n_rows: int, n_columns: int) -> bool:
    """Whether working from the rows is much the cheaper way."""
    return n_columns > max(2 * n_rows, 500)


def principal_axes(X: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues and eigenvectors of X'X; for wide X, only as many as it has rows."""
    if not is_wide(*X.shape):
        return np.linalg.eigh(X.T @ X)
    axes, roots, _ = np.linalg.svd(X.T, full_matrices=False)
    return roots**2, axes
