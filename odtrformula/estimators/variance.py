"""Estimates with their influence curves: the one source of errors, intervals and p-values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from odtrformula.core.arrays import Bools, Floats, Ints, effective_size
from odtrformula.estimators.probability import score_limits

ROUNDING = 1e-12  # a sum this small beside its terms is zero
_ZERO_EIGENVALUE = 1e-10  # beside the matrix's own scale, a smaller one is only rounding


@dataclass(frozen=True, eq=False)
class Estimates:
    """A table of quantities by estimator, with all that their variance depends on.

    A quantity is a rule's value, or a function of values such as a contrast. Its variance is the
    sum of three parts:

    - the variance of its influence curve, whose unweighted mean is its first-order error;
    - the covariance between folds that learning a rule creates, from `pair_effect`;
    - what averaging over partitions or imputations would otherwise lose, from `spread`.

    Each part is held in a form that is linear in the quantity. So `transform` can apply the delta
    method to all of them alike, and a contrast needs no code of its own.
    """

    value: Floats  # (quantities, estimators)
    influence: Floats  # (quantities, estimators, rows); NaN for an estimator that has none
    cluster: Ints | None
    counted: Bools  # the clusters that inform each, (quantities, estimators, clusters)
    # See `values.pair_effects`. It is (quantities, estimators, repeats, folds, folds), and its last
    # two axes are empty if no pair rules were learned.
    pair_effect: Floats
    shift: Floats  # each partition's estimate minus the mean, (quantities, estimators, repeats)
    # A square root of the covariance lost by averaging curves, (quantities, estimators, any).
    spread: Floats
    # Each imputation's estimate minus their mean, (quantities, estimators, imputations). It sets
    # the degrees of freedom; its variance is already in `spread`.
    imputed: Floats
    # A limit on the degrees of freedom, (quantities, estimators), where a few of the clusters that
    # are counted carry most of the variance.
    most_degrees: Floats | float = np.inf
    # For probabilities that get a score interval, each one's `probability.binomial_size`. It is
    # (quantities, estimators). Without it the intervals are Wald's, as those of any function are.
    binomial_size: Floats | None = None

    @classmethod
    def of(
        cls,
        value: Floats,
        influence: Floats,
        cluster: Ints | None,
        pair_effect: Floats | None = None,
        shift: Floats | None = None,
        spread: Floats | None = None,
        imputed: Floats | None = None,
    ) -> Self:
        """Make a table from values and influence curves. Any part that is left out is zero."""
        counted = np.empty((*value.shape, 0), dtype=bool)
        if cluster is not None:  # a curve is zero in the rows that have no weight in it
            counted = _unit_sums((influence != 0).astype(float), cluster) > 0
        shift = np.zeros((*value.shape, 1)) if shift is None else shift
        pair_effect = np.zeros((*shift.shape, 0, 0)) if pair_effect is None else pair_effect
        spread = np.zeros((*value.shape, 0)) if spread is None else spread
        imputed = np.zeros((*value.shape, 0)) if imputed is None else imputed
        return cls(value, influence, cluster, counted, pair_effect, shift, spread, imputed)

    @classmethod
    def pool(cls, repeats: Sequence[Self]) -> Self:
        """Average over partitions of the same rows. The variance is the mean of their variances.

        The averaged influence curve has a smaller variance. That is right on average, but its
        intervals cover too rarely where a rule is near a tie, so `spread` keeps the difference.
        """
        if len(repeats) == 1:
            return repeats[0]
        values = np.stack([each.value for each in repeats], axis=-1)
        value = values[..., 0] + (values - values[..., :1]).mean(axis=-1)  # exact where all agree
        influence = sum((each.influence for each in repeats[1:]), repeats[0].influence)
        mean = cls.of(value, influence / len(repeats), repeats[0].cluster)
        roots = [_root(np.nan_to_num(each.unit_errors - mean.unit_errors)) for each in repeats]
        sizes = [each.binomial_size for each in repeats if each.binomial_size is not None]
        return replace(
            mean,
            binomial_size=np.mean(sizes, axis=0) if sizes else None,
            pair_effect=np.concatenate([each.pair_effect for each in repeats], axis=2),
            shift=values - value[..., None],
            most_degrees=repeats[0].most_degrees,
            spread=_root(np.concatenate(roots, axis=2)) / np.sqrt(len(repeats)),
        )

    @classmethod
    def of_imputations(cls, copies: Sequence[Self]) -> Self:
        """Pool m imputations by Rubin's rules.

        The variance is the mean of their variances, plus 1 + 1 / m times the variance between them.
        """
        if (m := len(copies)) == 1:
            return copies[0]
        mean = cls.pool(copies)
        roots = [mean.spread, mean.shift * np.sqrt((1 + 1 / m) / (m - 1))]
        roots += [each.spread / np.sqrt(m) for each in copies]
        return replace(
            mean,
            shift=np.mean([each.shift for each in copies], axis=0),
            spread=_root(np.nan_to_num(np.concatenate(roots, axis=2))),
            imputed=mean.shift,
        )

    def with_wald_intervals(self) -> Self:
        """Give probabilities the same intervals as any other quantity, as the paper does."""
        return replace(self, binomial_size=None)

    def on_every_cluster(self) -> Self:
        """Count every cluster towards the degrees of freedom, even those with no influence."""
        return replace(self, counted=np.ones_like(self.counted))

    @property
    def cluster_degrees(self) -> Floats:
        """One fewer than the clusters counted, up to `most_degrees`."""
        return np.minimum(self.counted.sum(axis=-1) - 1.0, self.most_degrees).clip(1)

    @property
    def degrees(self) -> Floats:
        """The degrees of freedom: those of the clusters, or without clusters infinite.

        Over imputations, those of Barnard and Rubin (1999).
        """
        complete = self.cluster_degrees
        if not (m := self.imputed.shape[-1]):
            return np.full(self.value.shape, np.inf) if self.cluster is None else complete
        if self.cluster is None:
            complete = np.full(self.value.shape, self.influence.shape[-1] - 1.0)
        lost = self.missing_information
        observed = (complete + 1) / (complete + 3) * complete * (1 - lost)
        return np.maximum(observed / (1 + observed * lost**2 / (m - 1)), 1.0)

    @property
    def missing_information(self) -> Floats:
        """The share of the variance that lies between imputations."""
        between = (1 + 1 / self.imputed.shape[-1]) * self.imputed.var(axis=-1, ddof=1)
        return between / np.where(self.std_error == 0, np.inf, self.std_error**2)

    @cached_property
    def unit_errors(self) -> Floats:
        """What each independent unit adds to the error, (quantities, estimators, units)."""
        return _unit_sums(self.influence, self.cluster) / self.influence.shape[-1]

    def between_folds(self) -> Floats:
        """Return the covariance from pairs of folds, (estimators, quantities, quantities).

        The term is floored at zero for each quantity and for each difference of two. The
        covariances then follow from cov(a, b) = (var(a) + var(b) - var(a - b)) / 2.
        """
        effect = self.pair_effect.swapaxes(0, 1)
        flat, mirrored = (each.reshape(*effect.shape[:2], -1) for each in (effect, effect.mT))
        products = flat @ mirrored.mT / effect.shape[2]
        own = np.einsum("eqq->eq", products)
        of_differences = own[:, :, None] + own[:, None] - 2 * products
        own = own.clip(0)
        return (own[:, :, None] + own[:, None] - of_differences.clip(0)) / 2

    def covariance(self) -> Floats:
        """Return the covariance of the quantities, shaped (estimators, quantities, quantities)."""
        errors, spread = self.unit_errors.swapaxes(0, 1), self.spread.swapaxes(0, 1)
        covariance = errors @ errors.mT + spread @ spread.mT
        for each, extra in zip(covariance, self.between_folds(), strict=True):
            if extra.any():
                each[:] = semidefinite(each + extra)
        return covariance

    @cached_property
    def std_error(self) -> Floats:
        """The standard errors, (quantities, estimators). They agree with `covariance`."""
        sums, effect = _unit_sums(self.influence, self.cluster), self.pair_effect
        of_curves = np.einsum("qeu,qeu->qe", sums, sums) / self.influence.shape[-1] ** 2
        of_pairs = np.einsum("qervu,qeruv->qe", effect, effect) / effect.shape[2]
        return np.sqrt(of_curves + (self.spread**2).sum(axis=-1) + of_pairs.clip(0))

    @property
    def seed_error(self) -> Floats:
        """The Monte Carlo error of the mean over partitions; NaN with only one."""
        if (n_repeats := self.shift.shape[-1]) == 1:
            return np.full(self.value.shape, np.nan)
        return np.sqrt((self.shift**2).sum(axis=-1) / (n_repeats - 1) / n_repeats)

    def critical_value(self, ci_prob: float) -> Floats:
        """Return the two-sided quantile of Student's t, or of the normal with infinite degrees."""
        tail = (1 + ci_prob) / 2
        is_normal = np.isinf(self.degrees)
        return np.where(is_normal, special.ndtri(tail), special.stdtrit(self.degrees, tail))

    def interval(self, ci_prob: float) -> tuple[Floats, Floats]:
        """Return the lower and upper ends of the confidence intervals."""
        return self.limits(self.critical_value(ci_prob))

    def limits(self, critical: Floats) -> tuple[Floats, Floats]:
        """Return the limits at a critical value: Wilson's for probabilities, or else Wald's."""
        if self.binomial_size is not None:
            return score_limits(self.value, self.std_error, self.binomial_size, critical)
        margin = critical * self.std_error
        return self.value - margin, self.value + margin

    def p_value(self) -> Floats:
        """Test each quantity against zero, two-sided. An estimate of exactly zero has p = 1."""
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = np.abs(self.value / self.std_error)
        statistic[(self.value == 0) & (self.std_error == 0)] = 0
        return 2 * special.stdtr(self.degrees, -statistic)

    def transform(self, value: Floats, jacobian: Floats) -> Self:
        """Apply the delta method, for functions of the quantities that have these values.

        `value` is (functions, estimators), and `jacobian` is (estimators, functions, quantities).
        """
        linear = self.influence, self.pair_effect, self.shift, self.spread, self.imputed
        influence, *others = (_mixed(jacobian, each) for each in linear)
        # Two identical rules differ only by rounding. That is set to exactly zero, or else their
        # test statistic would be the ratio of two rounding errors.
        sizes = np.abs(self.value) + np.nan_to_num(_largest(self.influence))
        rounding = ROUNDING * np.einsum("efq,qe->fe", np.abs(jacobian), sizes)
        for each in (influence, *others):
            each[_largest(each) <= rounding] = 0
        value = np.where((np.abs(value) <= rounding) & ~(_largest(influence) > 0), 0.0, value)
        counted = _mixed(1.0 * (jacobian != 0), self.counted) > 0
        found = type(self)(value, influence, self.cluster, counted, *others)
        if self.cluster is None:
            return found
        return replace(found, most_degrees=self._degrees_of_functions(jacobian != 0))

    def _degrees_of_functions(self, reads: Bools) -> Floats:
        """Satterthwaite's limit, for functions of quantities that draw on different clusters.

        A difference between subgroups of 3 and 57 clusters has about 2 degrees of freedom, not 59.
        As Bell and McCaffrey do, this takes each subgroup's variance from the design, as one over
        its clusters: an estimate from three clusters would be lowest just when the test rejects.
        `reads` marks the quantities in each function, and is shaped as the Jacobian.
        """
        limits = np.broadcast_to(self.most_degrees, self.value.shape)
        found = np.full(reads.shape[1::-1], np.inf)
        for function, at in np.ndindex(found.shape):
            rows = reads[at, function]
            subgroups = {each.tobytes(): each.sum() for each in self.counted[rows, at]}
            sizes = np.array([size for size in subgroups.values() if size > 1])
            found[function, at] = limits[rows, at].min(initial=np.inf)
            if len(sizes) > 1:
                welch = (1 / sizes).sum() ** 2 / (1 / sizes**2 / (sizes - 1)).sum()
                found[function, at] = min(found[function, at], welch)
        return found


def joint_p_value(estimates: Estimates, compared: Bools) -> Floats:
    """Test, for each estimator, that the quantities which `compared` marks for it are all equal.

    This is Wald's test. With clusters or imputations it is the approximate Hotelling test, and is
    NaN where there are too few degrees of freedom for so many quantities.
    """
    found = np.full(estimates.value.shape[1], np.nan)
    for at, covariance in enumerate(estimates.covariance()):
        rows = np.flatnonzero(compared[:, at])
        contrasts, gaps = np.diff(np.eye(len(rows)), axis=0), np.diff(estimates.value[rows, at])
        covariance = contrasts @ covariance[np.ix_(rows, rows)] @ contrasts.T
        if len(rows) < 2 or not np.isfinite(covariance.sum() + gaps.sum()):
            continue
        # A generalised inverse, so that identical quantities add no degree of freedom.
        size, directions = np.linalg.eigh(covariance)
        kept = size > _ZERO_EIGENVALUE * size.max()
        statistic, k = ((gaps @ directions[:, kept]) ** 2 / size[kept]).sum(), kept.sum()
        degrees = _joint_degrees(estimates, rows, at)
        if np.isinf(degrees):
            found[at] = special.chdtrc(k, statistic) if k else 1.0
        elif (left := degrees - k + 1) > 0:
            found[at] = special.fdtrc(k, left, statistic * left / degrees / k) if k else 1.0
    return found


def _joint_degrees(estimates: Estimates, rows: Ints, at: int) -> float:
    """Return the degrees of the approximate Hotelling test (Pustejovsky and Tipton, 2018).

    The working model has independent quantities, each with a variance of one over its effective
    number of clusters. For two quantities, this is Satterthwaite's approximation.
    """
    degrees = estimates.degrees[rows, at]
    if estimates.cluster is None:
        return float(degrees.max())
    people = _unit_sums(1.0 * (estimates.influence[rows, at] != 0), estimates.cluster)
    sizes = np.minimum(list(map(effective_size, people)), estimates.cluster_degrees[rows, at] + 1)
    leverage, k = 1 - sizes / (sizes.sum() or 1), len(rows) - 1
    found = k * (k + 1) / (2 * (leverage**2 / np.minimum(sizes - 1, degrees).clip(1)).sum())
    # Quantities that share their clusters are not independent, and have no more than those give.
    return float(min(found, max(people.any(axis=0).sum() - 1, 1)))


def semidefinite(covariance: Floats) -> Floats:
    """Make a covariance positive semidefinite, keeping its variances. NaN rows are left alone."""
    varies = covariance.diagonal() > 0
    kept = np.ix_(varies, varies)
    scale = np.sqrt(covariance[kept].diagonal())
    size, directions = np.linalg.eigh(covariance[kept] / scale / scale[:, None])
    if size.min(initial=0) >= -_ZERO_EIGENVALUE:
        return covariance
    root, mended = directions * np.sqrt(size.clip(0)), covariance.copy()
    root *= (scale / np.linalg.norm(root, axis=1))[:, None]
    mended[kept] = root @ root.T
    return mended


def one_estimate(value: float, influence: Floats, cluster: Ints | None) -> Estimates:
    """Wrap a single value and its influence curve, to get its standard error or interval."""
    return Estimates.of(np.full((1, 1), value), influence[None, None], cluster)


def _root(table: Floats) -> Floats:
    """Shorten the last axis of (quantities, estimators, any), keeping the sums of products."""
    return np.asarray(np.linalg.qr(table.transpose(1, 2, 0), mode="r")).transpose(2, 0, 1)


def _mixed(jacobian: Floats, table: Floats | Bools) -> Floats:
    """Apply a Jacobian, from (quantities, estimators, ...) to (functions, estimators, ...)."""
    flat = table.reshape(*table.shape[:2], -1).swapaxes(0, 1)
    return (jacobian @ flat).swapaxes(0, 1).reshape(jacobian.shape[1], *table.shape[1:])


def _largest(table: Floats) -> Floats:
    """Return the largest absolute entry for each quantity and estimator, without a copy."""
    axes = tuple(range(2, table.ndim))
    return np.maximum(table.max(axis=axes, initial=0), -table.min(axis=axes, initial=0))


def _unit_sums(influence: Floats, cluster: Ints | None) -> Floats:
    """Sum the last axis within each cluster. Without clusters, each row is its own unit."""
    if cluster is None:
        return influence
    curves = influence.reshape(-1, influence.shape[-1])
    sums = np.array([np.bincount(cluster, curve) for curve in curves], dtype=float)
    return sums.reshape(*influence.shape[:-1], -1)
