"""Risk or survival through time: the result's own analysis, with each period's end as horizon."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from scipy.optimize import isotonic_regression

from odtrformula.core.arrays import Bools, Floats, at_arm
from odtrformula.core.follow_up import FollowUp, Measure
from odtrformula.core.outcome import TimeToEvent
from odtrformula.errors import OdtrError, check_choice
from odtrformula.estimators import registry
from odtrformula.estimators.scores import Scores
from odtrformula.estimators.variance import Estimates
from odtrformula.inference.caveats import caveats
from odtrformula.inference.curve_limits import tabulate
from odtrformula.inference.datasets import derived_dataset, estimate_variables
from odtrformula.inference.differences import Repeats
from odtrformula.inference.subgroups import within_each
from odtrformula.inference.view import FitView, View
from odtrformula.inference.weightless import unpadded

SHOWN: tuple[Measure, ...] = ("risk", "survival")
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
    view: View, lineage: Lineage | None, estimator: str | None, measure: Measure | None
) -> xr.Dataset:
    """Compute a result's curves from its fit or, without one, read those saved with it."""
    if (endpoint := view.settings.endpoint) is None:
        raise OdtrError("Curves need a censored time: a model of the form Surv(time, status) ~ ...")
    name = view.pick_estimator(estimator)
    if measure is None:
        is_risk = endpoint.measure == "risk" or (endpoint.measure == "rmst" and endpoint.competing)
        measure = "risk" if is_risk else "survival"
    check_choice("measure", measure, SHOWN)
    if measure not in measures(view):
        raise OdtrError(
            f"These expressions are of the {endpoint.label}, and would mean something else of "
            f"curves of {measure}. Use contrast(), or fit with measure={measure!r}."
        )
    if lineage is not None:
        found = _compute(view, lineage, name, measure)
    elif f"{_KEPT}estimate" in view.dataset and measure in view.dataset.indexes.get("measure", ()):
        names = {_KEPT + each: each for each in (*_FIGURES, "at_risk", "entered")}
        kept = view.dataset[list(names)].sel(estimator=name, measure=measure, drop=True)
        found = kept.rename(names).reset_coords(drop=True)
    else:
        raise OdtrError(
            "This result has no fits to draw curves from. Start from the whole fit, or its saved "
            "file, and take subgroups() and contrast() of that."
        )
    what = "risk" if measure == "risk" else f"{endpoint.freedom} free"
    label = f"{what} of {endpoint.event}"
    found.attrs = {"measure": measure, "label": label, "estimator": name, "ci_prob": view.ci_prob}
    doubts = caveats(view.select([name]))[:, 0]
    return found.assign_coords(caveat=(view.dim, doubts)) if any(doubts) else found


def measures(view: View) -> list[Measure]:
    """List the measures that a result has curves of."""
    endpoint = view.settings.endpoint
    if endpoint is None:
        return []
    return [each for each in SHOWN if view.scale != "derived" or each == endpoint.measure]


def with_curves(dataset: xr.Dataset, lineage: Lineage) -> xr.Dataset:
    """Add every curve to the dataset of a result that holds no fits, so that it can be saved."""
    view = View(unpadded(dataset))
    if not (shown := measures(view)):
        return dataset
    by_measure = [
        xr.concat([_compute(view, lineage, name, each) for name in view.estimators], "estimator")
        for each in shown
    ]
    found = xr.concat(by_measure, "measure").transpose(view.dim, "estimator", "measure", ...)
    variables = {_KEPT + str(name): each.variable for name, each in found.items()}
    labels = {"time": found["time"].values, "measure": np.array(shown, dtype=object)}
    return dataset.assign(variables).assign_coords(labels)


def _compute(view: View, lineage: Lineage, name: str, measure: Measure) -> xr.Dataset:
    """Estimate one measure by one estimator at each period's end, with limits and a band.

    The rules' curves are made monotone before any contrast is taken, so that it agrees with them.
    """
    fits, values = lineage.views(name)
    targeting = "pooled" if lineage.groups else fits.settings.targeting
    by_time = []
    for copies in zip(*(_at_each_time(copy, measure) for copy in fits.copies), strict=True):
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
    if view.scale in (None, "difference"):
        lowest = 0 if view.scale is None else -1
        tables |= {key: tables[key].clip(lowest, 1) for key in _FIGURES[2:]}
    counts = _at_risk(view, fits, rules, lineage)
    variables = {key: ((view.dim, "time"), table) for key, table in tables.items()}
    numbers = {"at_risk": ((view.dim, "time"), counts[:, 1:]), "entered": (view.dim, counts[:, 0])}
    labels = {view.dim: view.dataset[view.dim].values, "time": fits.settings.curve_times}
    return xr.Dataset(variables | numbers, labels)


def _follow_up(view: FitView) -> FollowUp:
    outcome = view.sample.outcome
    assert isinstance(outcome, TimeToEvent)
    return outcome.follow_up


def _at_each_time(view: FitView, measure: Measure) -> Iterator[Repeats]:
    """Yield the scores with each period's end in turn as the horizon.

    The rules stay those that were learned for the fit's own horizon.
    """

    def cut(rules: list[Scores], n_periods: int) -> list[Scores]:
        fits = rules[0].interventions[0].nuisances
        assert fits.risks is not None
        risks = fits.risks.until(n_periods, measure)
        fits = replace(fits, prediction=risks.prediction, risks=risks)
        sample = replace(view.sample, outcome=TimeToEvent.of(risks.follow_up))
        return [
            Scores(sample, [replace(each.interventions[0], nuisances=fits)], each.folds)
            for each in rules
        ]

    for n_periods in view.settings.curve_periods:
        yield [
            {
                scheme: view.stored.scores_until(rules, scheme, repeat, n_periods, measure)
                if view.settings.cohort
                else cut(rules, n_periods)
                for scheme, rules in each.items()
            }
            for repeat, each in enumerate(view.repeats)
        ]


def _monotone(curves: Floats, measure: Measure) -> Floats:
    """Find the nearest monotone curves that keep their last value, which the tables report."""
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


def _at_risk(view: View, fit: FitView, rules: Sequence[Scores], lineage: Lineage) -> np.ndarray:
    """Count those at risk at the start and at each period's end.

    A rule's row counts its followers, and a contrast's counts everyone in its subgroup.
    """
    follow_up, arm = _follow_up(fit), fit.sample.steps[0].arm
    if view.dim == "rule" and fit.settings.cohort:
        deciding = [0, *(fit.sample.deciding[n - 1] for n in fit.settings.curve_periods)]
        counts = np.array([[np.sum(each > 0) for each in rule.following] for rule in rules])
        return counts[:, deciding]
    if view.dim == "rule":
        members = [at_arm(r.interventions[0].assignment, arm) * r.sample.weight > 0 for r in rules]
    elif view.subgroups:
        members = [lineage.groups[0][group] for group in view.subgroups]
    else:
        members = [np.ones(len(arm), dtype=bool)] * len(view.labels)
    times = [0, *fit.settings.curve_times]
    exits = (np.sort(follow_up.time[rows]) for rows in members)
    return np.array([len(each) - each.searchsorted(times) for each in exits])
