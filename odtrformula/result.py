"""The object that a fit returns."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from odtrformula.analysis.analyse import Analysis
from odtrformula.analysis.request import read_seed
from odtrformula.compiler.model import read_column
from odtrformula.core.arrays import Label
from odtrformula.core.atomic import PathLike, check_target, write_text
from odtrformula.core.follow_up import Measure
from odtrformula.core.sample import Column
from odtrformula.data.doubts import spelling_notes
from odtrformula.data.table import Table
from odtrformula.errors import NotFoundError, OdtrError, show, suggest, warn
from odtrformula.inference import contrasts, diagnostics, storage
from odtrformula.inference.caveats import FEW_DIFFER, caveat_notes, caveats
from odtrformula.inference.curves import Lineage, curves, measures, with_curves
from odtrformula.inference.datasets import checked
from odtrformula.inference.draws import bootstrap_draws, probability_best
from odtrformula.inference.effect_modifiers import effect_modifiers
from odtrformula.inference.gain import gain_curve
from odtrformula.inference.simultaneous import simultaneous as widen
from odtrformula.inference.subgroups import split_rows, subgroups
from odtrformula.inference.view import FitView, View
from odtrformula.inference.weightless import padded_like, unpadded
from odtrformula.reporting import diagnostic_plots, display, report, rule_plots
from odtrformula.reporting.axes import Axes
from odtrformula.reporting.curve_plot import MOST_CURVES, plot_curves
from odtrformula.reporting.diagnostic_tables import Diagnostics
from odtrformula.reporting.estimates import estimates_table
from odtrformula.reporting.flow import flow_table
from odtrformula.reporting.forest_plot import forest
from odtrformula.reporting.table import PublicationTable
from odtrformula.rules.learned import Versions
from odtrformula.spec.rules import check_count

_SUMMARY = ("estimate", "std_error", "ci_low", "ci_high", "p_value", "estimand")


class _Rules(dict[str, Any]):
    def __missing__(self, label: str) -> Any:
        raise NotFoundError(f"There is no rule {show([label])}. {suggest(label, self)}")


class Result:
    """Values of rules, or contrasts between them, with their influence curves.

    Parameters
    ----------
    dataset : xarray.Dataset
        The `dataset` of another result, whole or cut down to some rules or estimators.

    Attributes
    ----------
    dataset : xarray.Dataset
        All the numbers. ``result[name]`` reads one of its variables.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset = checked(dataset)
        self._rules: _Rules | None = None
        self._versions: dict[str, dict[str, list[Versions]]] = {}
        self._stage_tables: dict[str, Table] = {}
        self._table: Table | None = None
        self._made_by: Lineage | None = None

    @classmethod
    def _from_fit(cls, analysis: Analysis) -> "Result":
        result = cls(analysis.dataset)
        result._rules, result._versions = _Rules(analysis.rules), analysis.versions
        result._table, result._stage_tables = analysis.table, analysis.stage_tables
        return result

    def __getitem__(self, name: str) -> xr.DataArray:
        if name not in self.dataset.variables:
            choices = suggest(name, self.dataset.variables)
            raise NotFoundError(f"The result has no variable {show([name])}. {choices}")
        return self.dataset[name]

    def __repr__(self) -> str:
        return display.printout(self._view()).as_text()

    def _repr_html_(self) -> str:
        return display.printout(self._view()).as_html()

    @property
    def rules(self) -> Mapping[str, Any]:
        """Each rule by its label, ready for new people."""
        if self._rules is None:
            raise OdtrError(
                "Only the result that Model.fit returned holds the rules themselves; a dataset "
                "holds their numbers. To keep a rule, use joblib.dump."
            )
        return self._rules

    def _view(self, simultaneous: bool = False, lead: str | None = None) -> View:
        view = View(unpadded(self.dataset), lead)
        return widen(view) if simultaneous else view

    @property
    def _lineage(self) -> Lineage | None:
        """Kept only for a censored time, whose curves need it."""
        view = View(self.dataset)
        is_source = view.has_fits and view.settings.endpoint is not None
        return Lineage(self.dataset, self.dataset) if is_source else self._made_by

    def _derived(self, dataset: xr.Dataset, **step: Any) -> "Result":
        result = Result(padded_like(dataset, self.dataset))
        if step and (lineage := self._lineage):
            result._made_by = replace(lineage, **step)
        return result

    def _compared(self, compare: Callable[..., xr.Dataset], quiet: bool = False) -> "Result":
        view = View(compare(self._view()))
        if not quiet:
            warn(caveat_notes(view, [FEW_DIFFER], view.pick_estimator()), stacklevel=3)
        return self._derived(view.dataset, compare=partial(compare, strict=False))

    @property
    def _has_curves(self) -> bool:
        is_kept = self._lineage is not None or "curve_estimate" in self.dataset
        return is_kept and bool(measures(View(self.dataset)))

    def _against_static(self) -> list["Result"]:
        found = display.against_static(self._view())
        return [] if found is None else [self._derived(found.dataset)]

    def _stage(self, stage: str | None, purpose: str, cross_validated: bool = True) -> FitView:
        return self._view().fits(purpose, cross_validated).stage(stage, purpose)

    def _baseline_column(self, name: str, view: FitView) -> Column:
        """For the view's rows. It must be known at the view's first decision."""
        if not isinstance(name, str):
            raise OdtrError(f"Give a column's name, not a {type(name).__name__}.")
        if name in (view.stages[0].settings.treatment, *view.settings.outcome_columns):
            raise OdtrError(f"{name!r} is the treatment or the outcome. Name a baseline column.")
        if name in view.later_columns:
            raise OdtrError(
                f"{name!r} belongs to a later stage, so treatment may have changed it. Name a "
                "baseline column. If it is one, name it in the first stage's formula."
            )
        if self._table is None or name in view.settings.covariate_levels:
            return view.covariate(name)
        table = self._stage_tables.get(view.settings.treatment, self._table)
        table = table if len(table) == view.n_rows else self._table
        if doubt := table.coding(name).doubt:
            raise OdtrError(doubt)
        return read_column(table, name)

    def summary(self, *, simultaneous: bool = False) -> pd.DataFrame:
        """Estimates, errors, intervals and estimands, unrounded.

        Parameters
        ----------
        simultaneous : bool
            Widen each estimator's intervals to hold for every rule (or contrast) at once, and
            adjust its p-values to match.

        Returns
        -------
        DataFrame
            Indexed by rule (or contrast) and estimator. If any row is in doubt, a last column,
            `caveat`, says why.
        """
        names = [name for name in _SUMMARY if name in self.dataset]
        view = self._view(simultaneous)
        table = view.dataset[names].to_dataframe([view.dim, "estimator"])[names]
        found = caveats(view).ravel()
        return table.assign(caveat=found) if any(found) else table

    def covariance(self, estimator: str | None = None) -> pd.DataFrame:
        """The covariance matrix of the values or contrasts, as R's ``vcov``.

        Parameters
        ----------
        estimator : str, optional
            By default the one that printing leads with.

        Returns
        -------
        DataFrame
            Its diagonal is `std_error` squared, so for ratios it is on the log scale.
        """
        view = self._view()
        if (name := view.pick_estimator(estimator)) == "gcomp":
            raise OdtrError("'gcomp' has no influence curve, and so no covariance. Use 'cv_tmle'.")
        labels = pd.Index(view.labels, name=view.dim)
        return pd.DataFrame(view.select([name]).estimates.covariance()[0], labels, labels)

    def contrast(
        self, rule: str, reference: str | Sequence[str], *, scale: str = "difference"
    ) -> "Result":
        """Compare a rule's value with others', with no refit.

        Parameters
        ----------
        rule : str
            A rule's label.
        reference : str or list of str
            What to compare it with.
        scale : {"difference", "ratio", "odds_ratio"}
            For ratios, `std_error` and `influence` are on the log scale.

        Returns
        -------
        Result
            With a `contrast` dimension in place of `rule`, a two-sided `p_value`, and `n_differ`:
            for how many people the two rules differ. If none, they differ by 0, with p = 1.
        """
        return self._compared(_contrast(rule, reference, scale))

    def derive(self, expression: str | Sequence[str] | dict[str, str]) -> "Result":
        """Estimate a smooth function of values, by the delta method.

        Parameters
        ----------
        expression : str, list or dict
            Such as ``"(learned - none) / (all - none)"``, with unusual labels in backticks.
            A dict gives each expression a label.

        Returns
        -------
        Result
            As from `contrast`; `p_value` tests against zero.
        """
        return self._compared(partial(contrasts.derive, expression=copy(expression)))

    def diagnostics(self) -> xr.Dataset:
        """Learners' weights and risks, each rule's followers, and the range of propensities.

        With stages these are by stage, and the followers' weights are cumulative.
        """
        return Diagnostics.of(diagnostics.diagnostics(self._view().fits("diagnostics()")))

    def flow(self) -> PublicationTable:
        """How many people took each path of treatments, and how many of them followed each rule."""
        return flow_table(self._view().fits("flow()"))

    def stability(self, rule: str | None = None, *, stage: str | None = None) -> xr.Dataset:
        """How far the fold-specific versions of a learned rule agree.

        Parameters
        ----------
        rule : str, optional
            May be left out where only one rule was learned.
        stage : str, optional
            Where there are several, its treatment.

        Returns
        -------
        xarray.Dataset
            `person_agreement` is the chance that two fold rules give a person the same arm,
            `agreement` its mean, and `unanimous` the share of people on whom all of them agree.
        """
        view = self._stage(stage, "stability()")
        found = diagnostics.stability(view, view.pick_learned(rule))
        return Diagnostics.of(
            found if "stage" in self.dataset else padded_like(found, self.dataset)
        )

    def effect_modifiers(
        self, rule: str | None = None, *, stage: str | None = None
    ) -> pd.DataFrame:
        """Regress the cross-fitted doubly robust scores on a learned rule's formula.

        Parameters
        ----------
        rule : str, optional
            May be left out where only one rule was learned.
        stage : str, optional
            Where there are several, its treatment.

        Returns
        -------
        DataFrame
            Coefficients on the outcome's scale, with robust or clustered errors. Indexed by
            term or, with more than two arms, by arm and term.
        """
        view = self._stage(stage, "effect_modifiers()")
        label, treatment = view.pick_learned(rule), view.settings.treatment
        design = self.rules[label].stages[treatment]._origin.design
        (X,), names = design.build([self._stage_tables[treatment]])
        if design.intercept:
            X, names = np.column_stack([np.ones(len(X)), X]), ["Intercept", *names]
        return effect_modifiers(view, label, X, names)

    def subgroups(self, column: str, *, breaks: Sequence[float] | None = None) -> "Result":
        """Values within the subgroups of a baseline column, with no refit.

        Parameters
        ----------
        column : str
            Rows where it is missing form a subgroup of their own.
        breaks : list of float, optional
            Where to cut a numeric column. Each cut point starts a band.

        Returns
        -------
        Result
            With rules such as "all [sex = f]". Its ``contrast("all", "none")`` is within each
            subgroup.
        """
        view = self._view().fits("subgroups()")
        by = self._baseline_column(column, view)
        warn(spelling_notes(column, by.levels or ()), stacklevel=2)
        groups = split_rows(by, breaks)
        values = subgroups(view, groups)
        return self._derived(values, values=values, groups=groups)

    def curves(self, estimator: str | None = None, *, measure: Measure | None = None) -> xr.Dataset:
        """For a censored time: each rule's or contrast's risk, or survival, at every period's end.

        Parameters
        ----------
        estimator : str, optional
            By default the one that printing leads with.
        measure : {"risk", "survival"}, optional
            By default the model's. For "rmst" it is survival or, where events compete, risk.

        Returns
        -------
        xarray.Dataset
            On `rule` (or `contrast`) and `time`: `estimate`, `std_error`, the pointwise `ci_low`
            and `ci_high`, `band_low` and `band_high`, which hold at all times at once, and
            `at_risk`. Its `label` attribute says what it shows.
        """
        return curves(self._view(), self._lineage, estimator, measure)

    def gain_curve(self, rule: str | None = None, *, stage: str | None = None) -> xr.Dataset:
        """The gain over treating nobody, when people are treated in order of out-of-fold blips.

        Returns
        -------
        xarray.Dataset
            `gain`, `std_error`, `ci_low` and `ci_high` by the `share` treated. A positive gain is
            better, whichever way the outcome runs.
        """
        return gain_curve(self._stage(stage, "The gain curve"), rule)

    def draws(
        self, estimator: str = "cv_tmle", draws: int = 4000, random_seed: int | None = None
    ) -> xr.Dataset:
        """Joint Bayesian-bootstrap draws of the values or contrasts, for ArviZ.

        They reweight the influence curves and add the error between folds, so they restate the
        estimator's own. They use no prior and refit nothing, and so keep any bias that it has.

        Returns
        -------
        xarray.Dataset
            `value`, on `chain`, `draw` and `rule` (or `contrast`).
        """
        check_count("draws", draws)
        return bootstrap_draws(self._view(), estimator, draws, read_seed(random_seed))

    def probability_best(
        self, estimator: str = "cv_tmle", draws: int = 4000, random_seed: int | None = None
    ) -> xr.DataArray:
        """The share of `draws` in which each rule has the best value. Ties are split evenly."""
        return probability_best(self._view(), self.draws(estimator, draws, random_seed))

    def table(
        self,
        estimator: str | Sequence[str] | None = None,
        *,
        digits: int | None = None,
        percent: bool | None = None,
        simultaneous: bool = False,
    ) -> PublicationTable:
        """A table for a paper, with cells such as "61.4% (54.8 to 67.9)".

        Parameters
        ----------
        estimator : str or list of str, optional
            By default the one that printing leads with.
        digits : int, optional
            Decimal places. By default, enough for the standard errors.
        percent : bool, optional
            By default, for a binary outcome's values and differences.
        simultaneous : bool
            As in `summary`.

        Returns
        -------
        PublicationTable
            With `to_markdown`, `to_latex`, `to_html`, `to_csv`, `to_excel` and `save`.
        """
        return estimates_table(self._view(simultaneous), estimator, digits, percent)

    def plot(
        self,
        estimator: str | Sequence[str] | None = None,
        *,
        simultaneous: bool = False,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a forest plot, and return its matplotlib axes. Arguments are as in `table`."""
        return forest(self._view(simultaneous), estimator, ax)

    def plot_curves(
        self,
        estimator: str | None = None,
        *,
        measure: Measure | None = None,
        simultaneous: bool = False,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw `curves`, with pointwise or `simultaneous` bands, and the numbers at risk."""
        return plot_curves(self._view(), self.curves(estimator, measure=measure), simultaneous, ax)

    def plot_blip(
        self,
        rule: str | None = None,
        covariate: str | None = None,
        *,
        stage: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a learned rule's out-of-fold blips: their distribution, or by a covariate."""
        view = self._stage(stage, "plot_blip()")
        column = None if covariate is None else self._baseline_column(covariate, view)
        return rule_plots.blip(view, rule, column, ax)

    def plot_gain(
        self, rule: str | None = None, *, stage: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw `gain_curve`, with its pointwise band."""
        return rule_plots.gain(self._stage(stage, "The gain curve"), rule, ax)

    def plot_tree(
        self, rule: str | None = None, *, stage: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw a rule that `tree` learned."""
        return rule_plots.tree(self._stage(stage, "plot_tree()", False), rule, ax)

    def plot_propensity(
        self, arm: Label = None, *, stage: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw the probability of one arm (by default the first active one), by the arm given."""
        return diagnostic_plots.propensity(self._stage(stage, "plot_propensity()", False), arm, ax)

    def plot_weights(
        self, library: str | None = None, *, stage: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw learners' weights in a learned rule, "outcome", "propensity" or "missingness"."""
        return diagnostic_plots.learner_weights(
            self._stage(stage, "plot_weights()", False), library, ax
        )

    def report(
        self,
        path: PathLike,
        contrasts: "Result | Sequence[Result] | None" = None,
        *,
        estimator: str | None = None,
        title: str | None = None,
        simultaneous: bool = False,
    ) -> None:
        """Write one self-contained HTML page, which holds no individual's row.

        Parameters
        ----------
        path : str or path-like
        contrasts : Result or list of Result, optional
            From this fit's `contrast`, `derive` or `subgroups`. By default, each learned rule
            less each known one or, without both kinds, each rule less the last.
        estimator : str, optional
            The one to lead with, and to describe in the methods. By default, as in printing.
        title : str, optional
        simultaneous : bool
            As in `summary`, within each table.
        """
        values = self._view(simultaneous, estimator).fits("report()")
        check_target(path)
        if contrasts is None:
            rules, references = report.default_pairs(values)
            contrasts = [self._compared(_contrast(rules, references), quiet=True)] if rules else []
        extras: list[Any] = list(contrasts) if isinstance(contrasts, list | tuple) else [contrasts]
        for extra in extras:
            if not (isinstance(extra, Result) and extra.dataset.fit_id == self.dataset.fit_id):
                raise OdtrError(
                    "contrasts= takes results made from this fit, such as "
                    "[fit.contrast('learned', 'all')]."
                )
        others = [each._view(simultaneous, estimator) for each in extras]
        through_time = [
            (view, result.curves(estimator))
            for view, result in zip([values, *others], [self, *extras], strict=True)
            if result._has_curves and len(view.labels) <= MOST_CURVES
        ]
        write_text(path, report.page(values, others, title, through_time))

    def save(self, path: PathLike) -> None:
        """Write the dataset as netCDF, for `load`. The file holds per-person values."""
        check_target(path)
        dataset = with_curves(self.dataset, self._made_by) if self._made_by else self.dataset
        storage.save(dataset, path)


def _contrast(
    rule: contrasts.Labels, reference: contrasts.Labels, scale: str = "difference"
) -> Callable[..., xr.Dataset]:
    return partial(contrasts.contrast, rule=copy(rule), reference=copy(reference), scale=scale)


def load(path: PathLike) -> Result:
    """Read a result that `Result.save` wrote. Nothing in the file is evaluated."""
    return Result(storage.load(path))
