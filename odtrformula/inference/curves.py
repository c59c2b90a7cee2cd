"""Risk, survival or the restricted mean through time: the same analysis at earlier horizons."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from scipy.optimize import isotonic_regression

from odtrformula.core.arrays import Bools, Floats, at_arm
from odtrformula.core.checks import refuse_duration
from odtrformula.core.follow_up import Measure, snapped
from odtrformula.core.outcome import StagedTime
from odtrformula.errors import OdtrError, check_choice, show
from odtrformula.estimators import registry
from odtrformula.estimators.scores import Scheme, Scores
from odtrformula.estimators.variance import Estimates
from odtrformula.inference.caveats import caveats
from odtrformula.inference.curve_limits import tabulate
from odtrformula.inference.datasets import derived_dataset, estimate_variables
from odtrformula.inference.differences import Repeats
from odtrformula.inference.earlier_times import scores_at
from odtrformula.inference.subgroups import within_each
from odtrformula.inference.view import FitView, View
from odtrformula.inference.weightless import unpadded

SHOWN: tuple[Measure, ...] = ("risk", "survival", "rmst")
_MOST_TIMES = 1000  # a band needs the covariance of every pair of times
_FIGURES = ("estimate", "std_error", "ci_low", "ci_high", "band_low", "band_high")
_KEPT = "curve_"  # the prefix of a saved contrast's or subgroup's curves


@dataclass(frozen=True)
class Lineage:
    """How a result came from a fit, so that curves and bounds can go back to the fitted values.

    A fit may be split into subgroups, whose rows are `groups`, and its values may then be
    contrasted by `compare`.
    """

    fit: xr.Dataset
    values: xr.Dataset  # the fit's, or its subgroups'
    groups: Sequence[dict[str, Bools]] = ()  # by imputation
    compare: Callable[[View], xr.Dataset] | None = None

    def views(self, estimator: str) -> tuple[FitView, View]:
        """Return views of `fit` and of `values`, for one estimator."""
        fit, values = (View(unpadded(each)).select([estimator]) for each in (self.fit, self.values))
        return fit.fits("A curve or a bound"), values

    def within(self, repeats: Repeats, imputation: int) -> Repeats:
        """Turn the fit's scores into those of each row of `values`."""
        return within_each(repeats, self.groups[imputation]) if self.groups else repeats


def curves(
    view: View,
    lineage: Lineage | None,
    estimator: str | None,
    measure: Measure | None,
    times: object = None,
) -> xr.Dataset:
    """Compute a result's curves from its fit or, without one, read those saved with it."""
    if (endpoint := view.settings.endpoint) is None:
        raise OdtrError("Curves need a censored time: a model of the form Surv(time, status) ~ ...")
    name = view.pick_estimator(estimator)
    if measure is None:
        is_risk = endpoint.measure == "risk" or (endpoint.measure == "rmst" and endpoint.competing)
        measure = "risk" if is_risk else "survival"
        if view.scale == "derived":  # an expression means something only of the model's own measure
            measure = endpoint.measure
    check_choice("measure", measure, SHOWN)
    if measure == "rmst" and view.settings.cohort:
        raise OdtrError(
            "A cohort's restricted mean needs its own regressions at each time, so it has no "
            "curve. Fit with measure='rmst', and the horizon that you want."
        )
    if measure not in measures(view):
        raise OdtrError(
            f"These expressions are of the {endpoint.label}, and would mean something else of "
            f"curves of {measure}. Use contrast(), or fit with measure={measure!r}."
        )
    if lineage is not None:
        found = _compute(view, lineage, name, measure, _read_times(times, view, has_fits=True))
    elif f"{_KEPT}estimate" in view.dataset and measure in view.dataset.indexes.get("measure", ()):
        names = {_KEPT + each: each for each in (*_FIGURES, "at_risk", "entered")}
        kept = view.dataset[list(names)].sel(estimator=name, measure=measure, drop=True)
        found = kept.rename(names).reset_coords(drop=True)
        found = found.sel(time=_read_times(times, view, has_fits=False))
    else:
        raise OdtrError(
            "This result has no fits to draw curves from. Start from the whole fit, or its saved "
            "file, and take subgroups() and contrast() of that."
        )
    what = "risk" if measure == "risk" else f"{endpoint.freedom} free"
    label = f"{'restricted mean time free' if measure == 'rmst' else what} of {endpoint.event}"
    found.attrs = {"measure": measure, "label": label, "estimator": name, "ci_prob": view.ci_prob}
    doubts = caveats(view.select([name]))[:, 0]
    return found.assign_coords(caveat=(view.dim, doubts)) if any(doubts) else found


def _read_times(times: object, view: View, has_fits: bool) -> list[float]:
    """Check the times that a user asked for, and return them in rising order."""
    endpoint, known = view.settings.endpoint, view.settings.curve_times
    assert endpoint is not None
    if times is None:
        return known
    given = np.atleast_1d(np.asarray(times))
    for time in given.flat[:1]:
        refuse_duration("times", time)
    is_list = given.ndim == 1 and given.dtype.kind in "iuf" and 0 < len(given) <= _MOST_TIMES
    wanted = np.unique(snapped(given.astype(float), known)) if is_list else np.full(1, np.nan)
    if not 0 <= wanted[0] <= wanted[-1] <= endpoint.horizon:
        raise OdtrError(
            f"times= takes up to {_MOST_TIMES:,} numbers from 0 to the horizon, "
            f"{endpoint.horizon:g}. For a later time, fit again with a later horizon."
        )
    if not has_fits:
        fix = "Load the whole fit, and take subgroups() and contrast() of that."
    elif view.settings.cohort:
        fix = "Each time needs its own regressions, so fit again with yours as the horizon."
    elif endpoint.is_continuous or endpoint.is_exact:
        return wanted.tolist()
    else:
        known, fix = [0.0, *known], "Fit again without periods=, or with your times among them."
    if others := [time for time in wanted.tolist() if time not in known]:
        raise OdtrError(
            f"This result has curves only at the times {show(known, 12)}, and not at "
            f"{show(others)}. {fix}"
        )
    return wanted.tolist()


def measures(view: View) -> list[Measure]:
    """List the measures that a result has curves of."""
    endpoint = view.settings.endpoint
    if endpoint is None:
        return []
    shown = SHOWN[:2] if view.settings.cohort else SHOWN
    return [each for each in shown if view.scale != "derived" or each == endpoint.measure]


def with_curves(dataset: xr.Dataset, lineage: Lineage) -> xr.Dataset:
    """Add every curve to the dataset of a result that holds no fits, so that it can be saved."""
    view = View(unpadded(dataset))
    if not (shown := measures(view)):
        return dataset
    times, names = view.settings.curve_times, view.estimators
    by_measure = [
        xr.concat([_compute(view, lineage, name, each, times) for name in names], "estimator")
        for each in shown
    ]
    found = xr.concat(by_measure, "measure").transpose(view.dim, "estimator", "measure", ...)
    variables = {_KEPT + str(name): each.variable for name, each in found.items()}
    labels = {"time": found["time"].values, "measure": np.array(shown, dtype=object)}
    return dataset.assign(variables).assign_coords(labels)


def _compute(
    view: View, lineage: Lineage, name: str, measure: Measure, times: list[float]
) -> xr.Dataset:
    """Estimate one measure by one estimator at each time, with limits and a band.

    The rules' curves are made monotone before any contrast is taken, so that it agrees with them.
    """
    fits, values = lineage.views(name)
    targeting = "pooled" if lineage.groups else fits.settings.targeting
    by_time = []
    for copies in zip(*(_at_each_time(copy, measure, times) for copy in fits.copies), strict=True):
        scores = (lineage.within(repeats, at) for at, repeats in enumerate(copies))
        by_copy = [registry.estimate_repeats(each, [name], targeting)[0] for each in scores]
        by_time.append(Estimates.of_imputations(by_copy))
    rules = next(iter(lineage.within(fits.repeats[:1], 0)[0].values()))
    curve = _monotone(np.hstack([each.value for each in by_time]), measure)
    by_time = [replace(e, value=value[:, None]) for e, value in zip(by_time, curve.T, strict=True)]
    if fits.keeps_wald_intervals:
        by_time = [each.with_wald_intervals() for each in by_time]
    compare = partial(_compared, lineage.compare, values) if lineage.compare else None
    tables = tabulate(by_time, compare, view.select([name]))
    if view.scale in (None, "difference") and measure != "rmst":
        lowest = 0 if view.scale is None else -1
        tables |= {key: tables[key].clip(lowest, 1) for key in _FIGURES[2:]}
    counts = _at_risk(view, fits, rules, lineage, times)
    variables = {key: ((view.dim, "time"), table) for key, table in tables.items()}
    numbers = {"at_risk": ((view.dim, "time"), counts[:, 1:]), "entered": (view.dim, counts[:, 0])}
    labels = {view.dim: view.dataset[view.dim].values, "time": times}
    return xr.Dataset(variables | numbers, labels)


def _at_each_time(view: FitView, measure: Measure, times: list[float]) -> Iterator[Repeats]:
    """Yield the scores with each of these times in turn as the horizon."""

    def of(rules: list[Scores], scheme: Scheme, repeat: int) -> Iterator[list[Scores]]:
        if not view.settings.cohort:
            return scores_at(rules, times, measure)
        periods = dict(zip(view.settings.curve_times, view.settings.curve_periods, strict=True))
        return (view.stored.scores_until(rules, scheme, repeat, periods[t], measure) for t in times)

    streams = [
        {scheme: of(rules, scheme, repeat) for scheme, rules in each.items()}
        for repeat, each in enumerate(view.repeats)
    ]
    for _ in times:
        yield [{scheme: next(stream) for scheme, stream in each.items()} for each in streams]


def _monotone(curves: Floats, measure: Measure) -> Floats:
    """Find the nearest monotone curves that keep their last value, which the tables report."""
    if measure == "rmst":
        return curves
    risks = (curves if measure == "risk" else 1 - curves).clip(0, 1)
    for risk in risks:
        risk[:-1] = np.minimum(isotonic_regression(risk[:-1]).x, risk[-1]) if len(risk) > 1 else 0
    return risks if measure == "risk" else 1 - risks


def _compared(
    compare: Callable[[View], xr.Dataset], values: View, estimates: Estimates
) -> Estimates:
    """Take a result's contrasts of other estimates, which have the rows of `values`."""
    blank = np.full(values.estimand.shape, "", dtype=object)
    variables = estimate_variables("rule", estimates, values.estimand, blank, values.ci_prob)
    labels = {"rule": values.labels, "base_rule": values.base_rules}
    if values.subgroups:
        labels["subgroup"] = values.subgroups
    settings = replace(values.settings, family="binomial")
    return View(compare(View(derived_dataset(values, variables, labels, settings)))).estimates


def numbers_at_risk(view: View, lineage: Lineage, estimator: str, times: list[float]) -> np.ndarray:
    """Count each row's people at risk at any times, which need not be those of its curve."""
    fits, _ = lineage.views(estimator)
    rules = next(iter(lineage.within(fits.repeats[:1], 0)[0].values()))
    return _at_risk(view, fits, rules, lineage, times)[:, 1:]


def _at_risk(
    view: View, fit: FitView, rules: Sequence[Scores], lineage: Lineage, times: list[float]
) -> np.ndarray:
    """Count those at risk at the start and at each time.

    A rule's row counts those who have followed it so far, and a contrast's counts everyone in its
    subgroup.
    """
    outcome, settings = fit.sample.outcome, fit.settings
    exits = outcome.followed.time
    if view.dim == "rule" and settings.cohort:
        periods = dict(zip(settings.curve_times, settings.curve_periods, strict=True))
        deciding = [0, *(fit.sample.deciding[periods[time] - 1] for time in times)]
        counts = np.array([[np.sum(each > 0) for each in rule.following] for rule in rules])
        return counts[:, deciding]
    if view.dim == "rule":
        by_row = [_followed_until(rule, exits) for rule in rules]
    elif view.subgroups:
        by_row = [exits[lineage.groups[0][group]] for group in view.subgroups]
    else:
        by_row = [exits] * len(view.labels)
    return np.array([len(each) - np.sort(each).searchsorted([0, *times]) for each in by_row])


def _followed_until(rule: Scores, exits: Floats) -> Floats:
    """Return when each person left the study or the rule, for those who began by following it."""
    outcome, until = rule.sample.outcome, exits.copy()
    for each in rule.interventions:
        left = each.step.rows[~(at_arm(each.assignment, each.nuisances.step.arm) > 0)]
        if each.step.stage and isinstance(outcome, StagedTime):
            until[left] = np.minimum(until[left], outcome.starts[each.step.stage, left])
        else:
            until[left] = np.nan
    return until[(rule.sample.weight > 0) & ~np.isnan(until)]
