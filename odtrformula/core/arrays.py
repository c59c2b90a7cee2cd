"""Array types, and two ways to index by arm."""

from collections.abc import Hashable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]  # for what is large, and only corrects a variance
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
Label = Hashable  # of an arm, a level, a fold or a cluster: whatever the user's column holds


def one_hot(codes: Ints, width: int) -> Floats:
    """Indicators of each code, in a new last axis."""
    return np.eye(width).take(codes, axis=0)


def at_arm(by_arm: Floats, arm: Ints) -> Floats:
    """Each row's entry for its own arm, from an array shaped (rows, arms, ...)."""
    flat = by_arm.reshape(by_arm.shape[0] * by_arm.shape[1], *by_arm.shape[2:])
    return flat.take(np.arange(len(arm)) * by_arm.shape[1] + arm, axis=0)


def under_rule(by_arm: Floats, assignment: Floats) -> Floats:
    """Each row's mean over arms, given its probability of each."""
    return (by_arm * assignment) @ np.ones(by_arm.shape[1])  # NumPy sums a short axis slowly


def effective_size(weight: Floats) -> float:
    """How many equal weights would give as precise a mean (Kish). NaN counts as no weight."""
    weight = np.nan_to_num(weight)
    return float(weight.sum() ** 2 / (weight @ weight)) if weight.any() else 0.0


def shown_label(label: Label) -> Label:
    """An arm that a file stored as 1.0 reads better as 1, and is equal to it."""
    return int(label) if isinstance(label, float) and label.is_integer() else label
