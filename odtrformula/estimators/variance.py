"""Estimates with their influence curves: the one source of errors, intervals and p-values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from odtrformula.core.arrays import Bools, Floats, Ints

ROUNDING = 1e-12  # a sum this small beside its terms is zero


@dataclass(frozen=True, eq=False)
class Estimates:
    """A table of quantities by estimator. A curve's plain mean is its first-order error."""

    value: Floats  # (quantities, estimators)
    influence: Floats  # (quantities, estimators, rows); NaN for an estimator that has none
    cluster: Ints | None
    counted: Bools  # the clusters that each draws on, (quantities, estimators, clusters)
    extra: Floats  # covariance that the curves do not show, (estimators, quantities, quantities)

    @classmethod
    def of(
        cls, value: Floats, influence: Floats, cluster: Ints | None, extra: Floats | None = None
    ) -> Self:
        counted = np.empty((*value.shape, 0), dtype=bool)
        if cluster is not None:  # a curve is zero in the rows that have no weight in it
            counted = _unit_sums((influence != 0).astype(float), cluster) > 0
        if extra is None:
            extra = np.zeros((value.shape[1], len(value), len(value)))
        return cls(value, influence, cluster, counted, extra)

    @classmethod
    def pool(cls, runs: Sequence[Self]) -> Self:
        """The mean over partitions of the same rows, with the mean of their covariances."""
        if len(runs) == 1:
            return runs[0]
        value = np.mean([run.value for run in runs], axis=0)
        influence = sum((run.influence for run in runs[1:]), runs[0].influence) / len(runs)
        of_mean = cls.of(value, influence, runs[0].cluster).covariance()
        extra = np.mean([run.covariance() for run in runs], axis=0) - of_mean
        return cls.of(value, influence, runs[0].cluster, extra)

    def on_every_cluster(self) -> Self:
        return replace(self, counted=np.ones_like(self.counted))

    @property
    def degrees(self) -> Floats:
        """Of freedom: one fewer than the clusters counted, or without clusters infinite."""
        if self.cluster is None:
            return np.full(self.value.shape, np.inf)
        return np.maximum(self.counted.sum(axis=-1) - 1.0, 1.0)

    @cached_property
    def unit_errors(self) -> Floats:
        """What each independent unit adds to the error, (quantities, estimators, units)."""
        return _unit_sums(self.influence, self.cluster) / self.influence.shape[-1]

    def covariance(self) -> Floats:
        """Shaped (estimators, quantities, quantities)."""
        errors = self.unit_errors.swapaxes(0, 1)
        return errors @ errors.mT + self.extra

    @cached_property
    def std_error(self) -> Floats:
        sums = _unit_sums(self.influence, self.cluster)
        of_curves = np.einsum("qeu,qeu->qe", sums, sums) / self.influence.shape[-1] ** 2
        return np.sqrt(of_curves + np.einsum("eqq->qe", self.extra).clip(0))

    def critical_value(self, ci_prob: float) -> Floats:
        tail = (1 + ci_prob) / 2
        is_normal = np.isinf(self.degrees)
        return np.where(is_normal, special.ndtri(tail), special.stdtrit(self.degrees, tail))

    def interval(self, ci_prob: float) -> tuple[Floats, Floats]:
        margin = self.critical_value(ci_prob) * self.std_error
        return self.value - margin, self.value + margin

    def p_value(self) -> Floats:
        """Two-sided, against zero. An estimate of exactly zero has p = 1, whatever its error."""
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = np.abs(self.value / self.std_error)
        statistic[(self.value == 0) & (self.std_error == 0)] = 0
        return 2 * special.stdtr(self.degrees, -statistic)

    def transform(self, value: Floats, jacobian: Floats) -> Self:
        """The delta method, for functions with these values and this derivative.

        `jacobian` is shaped (estimators, functions, quantities).
        """
        influence = (jacobian @ self.influence.swapaxes(0, 1)).swapaxes(0, 1)
        # What cancels but for rounding is made exact: the ratio of two roundings is noise.
        sizes = np.abs(self.value) + np.nan_to_num(_largest(self.influence))
        rounding = ROUNDING * np.einsum("efq,qe->fe", np.abs(jacobian), sizes)
        influence[_largest(influence) <= rounding] = 0
        value = np.where((np.abs(value) <= rounding) & ~(_largest(influence) > 0), 0.0, value)
        counted = (1.0 * (jacobian != 0) @ self.counted.swapaxes(0, 1)).swapaxes(0, 1) > 0
        return type(self)(
            value, influence, self.cluster, counted, jacobian @ self.extra @ jacobian.mT
        )


def one_estimate(value: float, influence: Floats, cluster: Ints | None) -> Estimates:
    return Estimates.of(np.full((1, 1), value), influence[None, None], cluster)


def _largest(influence: Floats) -> Floats:
    return np.maximum(influence.max(axis=-1), -influence.min(axis=-1))


def _unit_sums(influence: Floats, cluster: Ints | None) -> Floats:
    if cluster is None:
        return influence
    curves = influence.reshape(-1, influence.shape[-1])
    sums = np.array([np.bincount(cluster, curve) for curve in curves], dtype=float)
    return sums.reshape(*influence.shape[:-1], -1)
