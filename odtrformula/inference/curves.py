"""Risk or survival through time: the result's own analysis, with each period's end as horizon."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.optimize import isotonic_regression

from odtrformula.core.arrays import Bools, Floats, at_arm
from odtrformula.core.follow_up import Endpoint, FollowUp, Measure
from odtrformula.core.outcome import TimeToEvent
from odtrformula.errors import OdtrError, check_choice
from odtrformula.estimators import registry
from odtrformula.estimators.scores import Scores
from odtrformula.estimators.variance import Estimates
from odtrformula.inference.caveats import caveats
from odtrformula.inference.datasets import derived_dataset, estimate_variables
from odtrformula.inference.differences import Repeats
from odtrformula.inference.simultaneous import largest_statistics
from odtrformula.inference.subgroups import within_each
from odtrformula.inference.view import FitView, View
from odtrformula.inference.weightless import unpadded

SHOWN: tuple[Measure, ...] = ("risk", "survival")
_FIGURES = ("estimate", "std_error", "ci_low", "ci_high", "band_low", "band_high")
_POINTS = 2**14
# Events below which a limit is widened: a pointwise one, and a band, which reaches further out.
_SCARCE = (10, 40)
_KEPT = "curve_"  # the prefix of a saved contrast's or subgroup's curves


@dataclass(frozen=True)
class Lineage:
    """How a result came from a fit, for what needs its per-person fits, as curves do."""

    fit: xr.Dataset
    values: xr.Dataset  # the fit's, or its subgroups'
    groups: Sequence[dict[str, Bools]] = ()  # by imputation
    compare: Callable[[View], xr.Dataset] | None = None

    def within(self, repeats: Repeats, imputation: int) -> Repeats:
        """The scores of each row of `values`."""
        return within_each(repeats, self.groups[imputation]) if self.groups else repeats


def curves(
    view: View, lineage: Lineage | None, estimator: str | None, measure: Measure | None
) -> xr.Dataset:
    endpoint, name = _endpoint(view), view.pick_estimator(estimator)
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
    what = f"{'risk' if measure == 'risk' else f'{endpoint.freedom} free'} of {endpoint.event}"
    found.attrs = {"measure": measure, "label": what, "estimator": name, "ci_prob": view.ci_prob}
    doubts = caveats(view.select([name]))[:, 0]
    return found.assign_coords(caveat=(view.dim, doubts)) if any(doubts) else found


def measures(view: View) -> list[Measure]:
    """Those that it has curves of."""
    endpoint = view.settings.endpoint
    return [
        each for each in SHOWN if endpoint and (view.scale != "derived" or each == endpoint.measure)
    ]


def with_curves(dataset: xr.Dataset, lineage: Lineage) -> xr.Dataset:
    """For saving a result that holds no fits."""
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


def _endpoint(view: View) -> Endpoint:
    if view.settings.endpoint is None:
        raise OdtrError("Curves need a censored time: a model of the form Surv(time, status) ~ ...")
    return view.settings.endpoint


def _compute(view: View, lineage: Lineage, name: str, measure: Measure) -> xr.Dataset:
    fit, values = (View(unpadded(each)).select([name]) for each in (lineage.fit, lineage.values))
    fits, ends = fit.fits("A curve"), _endpoint(view).ends
    targeting = "pooled" if lineage.groups else fit.settings.targeting
    by_time = [
        Estimates.of_imputations(
            [
                registry.estimate_repeats(lineage.within(repeats, at), [name], targeting)[0]
                for at, repeats in enumerate(copies)
            ]
        )
        for copies in zip(*(_at_each_time(copy, measure) for copy in fits.copies), strict=True)
    ]
    rules = next(iter(lineage.within(fits.repeats[:1], 0)[0].values()))
    steady = _monotone(np.hstack([each.value for each in by_time]), measure)
    padded = [
        replace(each, value=value[:, None], spread=np.dstack([each.spread, padding]))
        for each, value, padding in zip(by_time, steady.T, _padding(steady, rules), strict=True)
    ]
    if lineage.compare is not None:
        padded = [View(lineage.compare(_as_view(values, each))).estimates for each in padded]
    tables = _limits(padded, len(rules), view)
    if view.scale in (None, "difference"):
        lowest = 0 if view.scale is None else -1
        tables |= {key: tables[key].clip(lowest, 1) for key in _FIGURES[2:]}
    counts = _at_risk(view, fits, rules, lineage)
    variables = {key: ((view.dim, "time"), table) for key, table in tables.items()}
    numbers = {"at_risk": ((view.dim, "time"), counts[:, 1:]), "entered": (view.dim, counts[:, 0])}
    return xr.Dataset(variables | numbers, {view.dim: view.dataset[view.dim].values, "time": ends})


def _follow_up(view: FitView) -> FollowUp:
    outcome = view.sample.outcome
    assert isinstance(outcome, TimeToEvent)
    return outcome.follow_up


def _at_each_time(view: FitView, measure: Measure) -> Iterator[Repeats]:
    """The rules stay those that were learned for the horizon."""
    follow_up = _follow_up(view)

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

    for n_periods in range(1, follow_up.n_periods + 1):
        yield [{s: cut(rules, n_periods) for s, rules in each.items()} for each in view.repeats]


def _monotone(curves: Floats, measure: Measure) -> Floats:
    """The nearest that never turn back, and that end where they did, as the tables do."""
    risks = (curves if measure == "risk" else 1 - curves).clip(0, 1)
    for risk in risks:
        risk[:-1] = np.minimum(isotonic_regression(risk[:-1]).x, risk[-1]) if len(risk) > 1 else 0
    return risks if measure == "risk" else 1 - risks


def _as_view(values: View, estimates: Estimates) -> View:
    """The same rows, with these estimates."""
    blank = np.full(values.estimand.shape, "", dtype=object)
    variables = estimate_variables("rule", estimates, values.estimand, blank, values.ci_prob)
    labels = {"rule": values.labels, "base_rule": values.base_rules}
    labels |= {"subgroup": values.subgroups} if values.subgroups else {}
    settings = replace(values.settings, family="binomial")
    return View(derived_dataset(values, variables, labels, settings))


def _padding(values: Floats, rules: Sequence[Scores]) -> Iterator[Floats]:
    """For each time, columns of `Estimates.spread` the size of one more event, while they are few.

    With few events the error is itself too small, and with none it is zero. So limits are taken as
    if there had been some more, as Agresti and Coull's are. Being linear, this reaches contrasts.
    """
    weight = np.array([each.follower_weight for each in rules])
    weight /= np.linalg.norm(weight, axis=1, keepdims=True).clip(1e-300)
    size = np.maximum(weight.sum(axis=1) ** 2, 1)
    # Rules share such an event as far as they share followers.
    directions = np.zeros((len(rules), len(rules)))
    directions[:, : weight.shape[1]] = np.asarray(np.linalg.qr(weight.T, mode="r")).T
    for value in values.T:
        events = size * np.minimum(value, 1 - value)
        scales = ((1 - events / few).clip(0) ** 0.5 / size for few in _SCARCE)
        yield np.hstack([scale[:, None] * directions for scale in scales])[:, None]


def _limits(padded: list[Estimates], n_rules: int, view: View) -> dict[str, Floats]:
    by_time = [replace(each, spread=each.spread[..., : -2 * n_rules]) for each in padded]
    extra = np.hstack([each.spread[..., -2 * n_rules :] for each in padded]) ** 2
    centre = np.hstack([each.value for each in by_time])
    error = np.hstack([each.std_error for each in by_time])
    pointwise = np.hstack([each.critical_value(view.ci_prob) for each in by_time])
    band = np.maximum(_band_widths(by_time, view.ci_prob), pointwise.max(axis=1))[:, None]
    tables = {"estimate": centre}
    for name, width, part in zip(
        ("ci", "band"), (pointwise, band), np.dsplit(extra, 2), strict=True
    ):
        margin = width * np.sqrt(error**2 + width**2 * part.sum(axis=2))
        tables |= {f"{name}_low": centre - margin, f"{name}_high": centre + margin}
    if view.is_ratio:
        tables = {name: np.exp(np.minimum(table, 700)) for name, table in tables.items()}
    return {name: (tables | {"std_error": error})[name] for name in _FIGURES}


def _band_widths(by_time: list[Estimates], ci_prob: float) -> Floats:
    """For each row, the multiple of its errors that holds at every time at once."""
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
        varies = covariance.diagonal() > 0
        largest = largest_statistics(covariance[varies][:, varies], joint.degrees.max(), _POINTS)
        widths[row] = np.quantile(largest, ci_prob)
    return widths


def _at_risk(view: View, fit: FitView, rules: Sequence[Scores], lineage: Lineage) -> np.ndarray:
    """At the start and at each period's end: a rule's followers or, for a contrast, everyone."""
    follow_up, arm = _follow_up(fit), fit.sample.decision.arm
    if view.dim == "rule":
        members = [
            at_arm(each.interventions[0].assignment, arm) * each.sample.weight > 0 for each in rules
        ]
    else:
        everyone = np.ones(len(arm), dtype=bool)
        groups = view.subgroups or [""] * len(view.labels)
        members = [(lineage.groups or [{}])[0].get(group, everyone) for group in groups]
    times = [0, *follow_up.endpoint.ends]
    return np.array(
        [rows.sum() - np.sort(follow_up.time[rows]).searchsorted(times) for rows in members]
    )
