"""How much a confounder that was not measured could change a difference between two rules.

The bound is that of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis: the bias is at most
S * sqrt(cf_y * cf_d / (1 - cf_d)). S squared is the outcome's residual variance, times the mean
square of the contrast's weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.optimize import brentq

from odtrformula.core.arrays import Floats, at_arm
from odtrformula.errors import NotEstimableError, OdtrError
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.estimators.scores import Scores
from odtrformula.estimators.variance import one_estimate
from odtrformula.explain.benchmarks import benchmarks
from odtrformula.inference import contrasts
from odtrformula.inference.curve_limits import LARGEST_LOG
from odtrformula.inference.curves import Lineage
from odtrformula.inference.view import View

UNSTABLE = "unstable weights"
_ADVICE = "Raise propensity_bound=, or leave out those who hardly ever get one arm."
UNSTABLE_NOTE = (
    f"{UNSTABLE.capitalize()}: a few people have such large inverse propensity weights that the "
    f"bounds are poorly estimated, and may be much too narrow. {_ADVICE}"
)


@dataclass(frozen=True)
class Exposure:
    """How exposed one contrast is to confounding: all that its bounds need, at any strength.

    The fields are plain numbers, and a saved result keeps them under these names.
    """

    estimate: float
    std_error: float
    critical_value: float
    scale: float  # S
    scale_variance: float
    covariance: float  # of S with the estimate
    risk_ratio: list[float]  # with its limits; empty where the outcome is not a risk
    benchmarks: dict[str, list[float]]  # each covariate's own cf_y and cf_d
    is_unstable: bool = False  # whether the weights' mean square is too imprecise to rely on

    def bounds(self, cf_y: float, cf_d: float, rho: float) -> tuple[float, float, float, float]:
        """Give the lower and upper bound, then the confidence limit beyond each."""
        strength = abs(rho) * np.sqrt(cf_y * cf_d / (1 - cf_d))
        lower, upper = self.estimate - strength * self.scale, self.estimate + strength * self.scale
        variance = self.std_error**2 + strength**2 * self.scale_variance
        below = self.critical_value * np.sqrt(max(variance - 2 * strength * self.covariance, 0))
        above = self.critical_value * np.sqrt(max(variance + 2 * strength * self.covariance, 0))
        margin = self.critical_value * self.std_error  # confounding never narrows the interval
        low, high = self.estimate - margin, self.estimate + margin
        return lower, upper, min(lower - below, low), max(upper + above, high)

    def robustness(self, rho: float, of_interval: bool) -> float:
        """Find the equal cf_y and cf_d at which the bounds, or their interval, reach zero."""

        def margin(share: float) -> float:
            lower, upper, ci_low, ci_high = self.bounds(share, share, rho)
            return max(ci_low, -ci_high) if of_interval else max(lower, -upper)

        if margin(0) <= 0:
            return 0.0
        return 1.0 if margin(1 - 1e-9) > 0 else brentq(margin, 0, 1 - 1e-9, xtol=1e-12)

    @property
    def e_values(self) -> list[float]:
        """VanderWeele and Ding's E-values, for the estimate and for the limit nearer to 1."""
        if not self.risk_ratio:
            return [np.nan, np.nan]
        ratio, low, high = self.risk_ratio
        sizes = max(ratio, 1 / ratio), max(low, 1 / high, 1)
        return [size + np.sqrt(size * (size - 1)) for size in sizes]


def check_contrast(view: View, estimator: str) -> None:
    """Refuse a result, or an estimator, for which there are no bounds."""
    if view.dim == "contrast" and view.scale != "derived" and not view.settings.pairs:
        raise OdtrError("This contrast was saved without its bounds. Take it again from the fit.")
    if not view.settings.pairs or view.dim != "contrast":
        raise OdtrError(
            "sensitivity() is for the difference between two rules. Call it on a contrast, as in "
            "fit.contrast('all', 'none').sensitivity()."
        )
    if view.settings.stage_labels:
        raise OdtrError(
            f"sensitivity() has no bounds for {'a cohort' if view.settings.cohort else 'stages'}. "
            "A confounder of one decision also changes who reaches the next, which two shares of "
            "variance cannot describe. To see how much the measured ones matter, fit without some."
        )
    if estimator == "gcomp":
        raise OdtrError("'gcomp' has no interval to widen. Use 'cv_tmle'.")


def exposures(view: View, lineage: Lineage, estimator: str) -> dict[str, Exposure]:
    """Estimate what the bounds need for each contrast, from the fit that it came from."""
    fit, values = lineage.views(estimator)
    scheme = ESTIMATORS[estimator].scheme
    runs = []  # the rules' scores in each partition of each imputation
    for at, copy in enumerate(fit.copies):
        runs += [each[scheme] for each in lineage.within(copy.repeats, at)]
    if np.isnan(runs[0][0].interventions[0].nuisances.prediction).all():
        raise OdtrError("sensitivity() needs the outcome regression. Add 'cv_tmle' to estimators=.")
    is_known = bool(fit.settings.known_propensity) and "seen_probability" not in fit.dataset
    if view.subgroups is None and values.subgroups is not None:
        raise OdtrError("sensitivity() compares two rules in the same people, not two subgroups.")
    found = {}
    for label in view.labels:
        pair = view.settings.pairs[label]
        first, second = map(values.labels.index, pair)
        compared = contrasts.contrast(values, pair[0], pair[1], "difference", strict=False)
        difference = View(compared).estimates
        parts = [_moments(rules[first], rules[second], is_known) for rules in runs]
        (residual, square), curves = (np.mean(each, axis=0) for each in zip(*parts, strict=True))
        if square < 0:
            raise NotEstimableError(
                f"The bounds for {label!r} cannot be estimated: a few large weights make the "
                f"estimate of the weights' mean square negative. {_ADVICE}"
            )
        scale = np.sqrt(residual * square)
        curve = (square * curves[0] + residual * curves[1]) / (2 * scale or 1)
        errors = one_estimate(scale, curve, view.cluster).unit_errors.ravel()
        rules = runs[0][first], runs[0][second]
        found[label] = Exposure(
            difference.value.item(),
            difference.std_error.item(),
            difference.critical_value(view.ci_prob).item(),
            float(scale),
            float(errors @ errors),
            float(errors @ difference.unit_errors.ravel()),
            _risk_ratio(values, pair),
            benchmarks(_scored(rules[0]), _gap(*rules), list(fit.covariates.values()), residual),
            bool(square < 2 * one_estimate(square, curves[1], view.cluster).std_error.item()),
        )
    return found


def _scored(scores: Scores) -> Scores:
    """Put all the weight on the people whom the scheme scores."""
    return replace(scores, sample=scores.sample.within(scores.scored))


def _gap(first: Scores, second: Scores) -> Floats:
    """Subtract the second rule's assignment probabilities from the first's.

    Treatment as it was given counts as zero, because no confounder biases its value.
    """
    steps = first.interventions[0], second.interventions[0]
    one, other = (np.where(each.as_observed, 0.0, each.assignment) for each in steps)
    return np.nan_to_num(one - other)


def _moments(first: Scores, second: Scores, is_known: bool) -> tuple[Floats, Floats]:
    """Estimate the mean squares of the residuals and of the weights, with influence curves.

    The weights' is the debiased estimator of Chernozhukov and others. Its correction is for the
    error in fitted probabilities, so there is none where they are known.
    """
    fits, gap = first.interventions[0].nuisances, _gap(first, second)
    decision, weight = fits.step, _scored(first).sample.weight
    residual = decision.seen * (first.outcome - at_arm(fits.prediction, decision.arm))
    own = decision.seen * at_arm(gap, decision.arm) / fits.own_probability
    expected = (gap**2 / fits.floored_probability).sum(axis=1)
    correction = 0 if is_known else expected - own**2
    terms = np.nan_to_num([residual**2, expected + correction])
    means = terms @ weight / len(weight)
    return means, weight * (terms - means[:, None])


def _risk_ratio(values: View, pair: Sequence[str]) -> list[float]:
    """Give two rules' risk ratio and its limits, for E-values, or nothing if it is undefined."""
    if not values.settings.is_binary:
        return []
    endpoint, rows = values.settings.endpoint, list(map(values.labels.index, pair))
    is_survival = endpoint is not None and endpoint.measure == "survival"
    risks = 1 - values.estimate[rows, 0] if is_survival else values.estimate[rows, 0]
    if risks.min() <= 1e-8:
        return []
    gradient = (np.eye(len(values.labels))[rows].T / risks) @ [1, -1] * (-1 if is_survival else 1)
    log = values.estimates.transform(np.log([[risks[0] / risks[1]]]), gradient[None, None])
    figures = log.value, *log.interval(values.ci_prob)
    return [np.exp(each.clip(-LARGEST_LOG, LARGEST_LOG)).item() for each in figures]


def sensitivity(found: dict[str, Exposure], cf_y: float, cf_d: float, rho: float) -> xr.Dataset:
    """Tabulate each contrast's bounds at this strength, and at that of each measured covariate."""
    names = ("lower", "upper", "ci_low", "ci_high")
    covariates = list(next(iter(found.values())).benchmarks)
    rows = []
    for each in found.values():
        scalars = {"estimate": each.estimate}
        scalars.update(zip(names, each.bounds(cf_y, cf_d, rho), strict=True))
        scalars["robustness_value"] = each.robustness(rho, of_interval=False)
        scalars["robustness_value_ci"] = each.robustness(rho, of_interval=True)
        scalars["e_value"], scalars["e_value_ci"] = each.e_values
        by_covariate = [[y, d, *each.bounds(y, d, rho)] for y, d in each.benchmarks.values()]
        columns = zip(("cf_y", "cf_d", *names), np.reshape(by_covariate, (-1, 6)).T, strict=True)
        rows.append(xr.Dataset(scalars | {f"benchmark_{k}": ("covariate", v) for k, v in columns}))
    dataset = xr.concat(rows, "contrast").assign_coords(contrast=list(found), covariate=covariates)
    return dataset.assign_attrs(cf_y=cf_y, cf_d=cf_d, rho=rho)
