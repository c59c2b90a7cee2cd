"""The array types, and small operations on arrays that have a column for each arm."""

from collections.abc import Hashable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]  # for large arrays that only correct a variance
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
Label = Hashable  # of an arm, a level, a fold or a cluster: whatever the user's column holds


def one_hot(codes: Ints, width: int) -> Floats:
    """Return an indicator of each code, along a new last axis of length `width`."""
    return np.eye(width).take(codes, axis=0)


def at_arm(by_arm: Floats, arm: Ints) -> Floats:
    """Pick each row's entry for its own arm, from an array shaped (rows, arms, ...)."""
    flat = by_arm.reshape(by_arm.shape[0] * by_arm.shape[1], *by_arm.shape[2:])
    return flat.take(np.arange(len(arm)) * by_arm.shape[1] + arm, axis=0)


def under_rule(by_arm: Floats, assignment: Floats) -> Floats:
    """Average each row over arms, weighted by a rule's probabilities. Both are (rows, arms)."""
    return (by_arm * assignment) @ np.ones(by_arm.shape[1])  # NumPy sums a short axis slowly


def effective_size(weight: Floats) -> float:
    """Return Kish's effective sample size, sum(w)^2 / sum(w^2). NaN counts as no weight."""
    weight = np.nan_to_num(weight)
    return float(weight.sum() ** 2 / (weight @ weight)) if weight.any() else 0.0


def shown_label(label: Label) -> Label:
    """Return a label for display, so that an arm which a file stored as 1.0 is shown as 1."""
    return int(label) if isinstance(label, float) and label.is_integer() else label
