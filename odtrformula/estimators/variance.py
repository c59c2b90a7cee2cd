"""The one variance routine, for values and for anything derived from them."""

import numpy as np
from scipy import special

from odtrformula.arrays import Floats, Ints


def unit_sums(influence: Floats, cluster: Ints | None) -> Floats:
    """Sum influence curves within independent units, along the last axis."""
    if cluster is None:
        return influence
    curves = influence.reshape(-1, influence.shape[-1])
    sums = np.array([np.bincount(cluster, curve) for curve in curves], dtype=float)
    return sums.reshape(*influence.shape[:-1], -1)


def standard_error(influence: Floats, cluster: Ints | None) -> Floats:
    sums = unit_sums(influence, cluster)
    return np.sqrt(np.einsum("...u,...u->...", sums, sums)) / influence.shape[-1]


def degrees_of_freedom(influence: Floats, cluster: Ints | None) -> Floats:
    """One fewer than the clusters that each curve draws on; infinite without clusters."""
    if cluster is None:
        return np.full(influence.shape[:-1], np.inf)
    counted = (unit_sums((influence != 0).astype(float), cluster) > 0).sum(axis=-1)
    return np.maximum(counted - 1.0, 1.0)


def critical_value(ci_prob: float, degrees: Floats) -> Floats:
    """The quantile of t, which at infinite degrees of freedom is the normal one."""
    tail = (1 + ci_prob) / 2
    return np.where(np.isinf(degrees), special.ndtri(tail), special.stdtrit(degrees, tail))


def p_value(estimate: Floats, std_error: Floats, degrees: Floats) -> Floats:
    """Two-sided, against zero. An estimate of exactly zero has p = 1, whatever its error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = -np.abs(np.where((estimate == 0) & (std_error == 0), 0, estimate / std_error))
    return 2 * special.stdtr(degrees, statistic)
