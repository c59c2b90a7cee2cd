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


def degrees_of_freedom(cluster: Ints | None) -> float:
    return np.inf if cluster is None else float(cluster.max())


def critical_value(ci_prob: float, cluster: Ints | None) -> float:
    """The normal quantile, or with clusters t on one degree fewer than their number."""
    tail = (1 + ci_prob) / 2
    if cluster is None:
        return float(special.ndtri(tail))
    return float(special.stdtrit(degrees_of_freedom(cluster), tail))


def p_value(estimate: Floats, std_error: Floats, cluster: Ints | None) -> Floats:
    """Two-sided, against zero. An estimate of exactly zero has p = 1, whatever its error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = -np.abs(np.where((estimate == 0) & (std_error == 0), 0, estimate / std_error))
    if cluster is None:
        return 2 * special.ndtr(statistic)
    return 2 * special.stdtr(degrees_of_freedom(cluster), statistic)
