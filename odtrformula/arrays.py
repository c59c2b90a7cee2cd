"""Array types, and the coded sample that the numerical stages share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]


@dataclass(frozen=True)
class Sample:
    """Everything but the covariates, one entry per row."""

    outcome: Floats  # NaN where it was not seen
    arm: Ints  # 0 is the control
    weight: Floats  # mean 1
    cluster: Ints | None
    n_arms: int
    binary: bool

    def __len__(self) -> int:
        return len(self.arm)

    @cached_property
    def seen(self) -> Bools:
        return ~np.isnan(self.outcome)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        return float(np.nanmin(self.outcome)), float(np.nanmax(self.outcome))


def one_hot(codes: Ints, width: int) -> Floats:
    """Indicators of each code, in a new last axis."""
    return np.eye(width).take(codes, axis=0)


def at_arm(by_arm: Floats, arm: Ints) -> Floats:
    """Each row's entry for its own arm, from an array shaped (rows, arms, ...)."""
    flat = by_arm.reshape(by_arm.shape[0] * by_arm.shape[1], *by_arm.shape[2:])
    return flat.take(np.arange(len(arm)) * by_arm.shape[1] + arm, axis=0)
