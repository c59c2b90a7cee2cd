"""A curve's pointwise limits and its band, from the estimates at each of its times."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from odtrformula.core.arrays import Floats
from odtrformula.estimators.variance import Estimates
from odtrformula.inference.simultaneous import largest_statistics
from odtrformula.inference.view import View

_POINTS = 2**14  # draws behind a band's critical value, which make its simulation error negligible
LARGEST_LOG = 700  # its exponential is still finite


def tabulate(
    values: Sequence[Estimates], compare: Callable[[Estimates], Estimates] | None, view: View
) -> dict[str, Floats]:
    """Tabulate the estimates, with pointwise limits and a simultaneous band, by row and time.

    `values` has the rules' estimates at each time, and `compare` turns those into any contrasts.
    `view` is the result that the curves are of, narrowed to their one estimator.
    """
    by_time = values if compare is None else list(map(compare, values))
    pointwise = np.hstack([each.critical_value(view.ci_prob) for each in by_time])
    band = np.maximum(_band_widths(by_time, view.ci_prob), pointwise.max(axis=1))
    ends = np.empty((len(by_time), 2, 2, len(band), 1))  # (times, kinds, sides, rows, estimators)
    for at, (rules, own) in enumerate(zip(values, by_time, strict=True)):
        criticals = pointwise[:, [at]], band[:, None]
        ends[at] = [own.limits(each) for each in criticals]
        # On the log scale, Wald's limits of a ratio already widen as its events get fewer.
        if compare is None or rules.binomial_size is None or view.is_ratio:
            continue
        slopes = _slopes(rules, compare)
        recovered = [_recovered_limits(rules, own.value, slopes, each) for each in criticals]
        # Identical rules have no difference to doubt. And at the horizon, the limits must agree
        # with the table's p-value, unless it has no events to go on.
        differs = np.broadcast_to(view.n_differ != 0, own.value.shape)
        is_tested = (own.std_error > 0) & (at == len(by_time) - 1)
        is_used = np.array([differs & ~is_tested, differs])
        ends[at] = np.where(is_used[:, None], recovered, ends[at])
    (low, high), (band_low, band_high) = np.moveaxis(ends[..., 0], 0, -1)
    tables = {
        "estimate": np.hstack([each.value for each in by_time]),
        "ci_low": low,
        "ci_high": high,
        "band_low": np.minimum(band_low, low),
        "band_high": np.maximum(band_high, high),
    }
    if view.is_ratio:
        tables = {name: np.exp(np.minimum(table, LARGEST_LOG)) for name, table in tables.items()}
    error = np.hstack([each.std_error for each in by_time])
    return {"estimate": tables["estimate"], "std_error": error} | tables


def _slopes(rules: Estimates, compare: Callable[[Estimates], Estimates]) -> Floats:
    """Find each contrast's derivative in each rule's value, shaped (contrasts, rules).

    The delta method multiplies `spread` by that matrix, so it is what becomes of an identity.
    """
    return compare(replace(rules, spread=np.eye(len(rules.value))[:, None])).spread[:, 0]


def _recovered_limits(
    rules: Estimates, value: Floats, slopes: Floats, critical: Floats
) -> tuple[Floats, Floats]:
    """Combine the rules' own limits into those of contrasts, allowing for their correlation.

    This is the method of variance estimates recovery (MOVER; Zou and Donner, 2008), which for a
    difference is Newcombe's (1998). It stays open where the rules have had no events.
    """
    scale = np.where(rules.std_error > 0, rules.std_error, np.inf)
    correlation = rules.covariance()[0] / scale / scale.T
    np.fill_diagonal(correlation, 1)
    # How far each rule's two limits would move each contrast, (sides, contrasts, rules).
    moves = np.array([(limit - rules.value).T * slopes for limit in rules.limits(critical.T)])
    down, up = (np.sign(slopes) * np.abs(each) for each in (moves.min(axis=0), moves.max(axis=0)))
    below, above = (((each @ correlation) * each).sum(axis=1).clip(0) ** 0.5 for each in (down, up))
    return value - below[:, None], value + above[:, None]


def _band_widths(by_time: Sequence[Estimates], ci_prob: float) -> Floats:
    """Find each row's critical value for a band that covers at every time at once.

    It has the fewest degrees of freedom of any time, whether clusters or imputations set them.
    """
    widths = np.zeros(len(by_time[0].value))
    for row in range(len(widths)):
        kept = [each for each in by_time if each.std_error[row, 0] > 0]
        if len(kept) < 2:
            continue
        joint = Estimates.of(
            np.array([each.value[row] for each in kept]),
            np.array([each.influence[row] for each in kept]),
            kept[0].cluster,
            np.array([each.pair_effect[row] for each in kept]),
        )
        covariance = joint.covariance()[0]
        if m := kept[0].imputed.shape[-1]:
            covariance += (1 + 1 / m) * np.cov([each.imputed[row, 0] for each in kept])
        varies = covariance.diagonal() > 0
        degrees = min(each.degrees[row, 0] for each in kept)
        largest = largest_statistics(covariance[varies][:, varies], degrees, _POINTS)
        widths[row] = np.quantile(largest, ci_prob)
    return widths
