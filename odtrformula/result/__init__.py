"""The object that a fit returns.

The methods of `Result` hold the public docstrings, and hand the work over at once: to `inference`
and `explain` for numbers, to `reporting` for tables and plots, and to this folder's modules for
whatever needs more than the dataset.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import pandas as pd
import xarray as xr

from odtrformula.analysis.analyse import Analysis, Source
from odtrformula.analysis.request import read_seed
from odtrformula.core.arrays import Label
from odtrformula.core.atomic import PathLike
from odtrformula.core.follow_up import Measure
from odtrformula.data.doubts import spelling_notes
from odtrformula.errors import OdtrError, warn
from odtrformula.explain.diagnostics import diagnostics, stability
from odtrformula.explain.gain import gain_curve
from odtrformula.inference import contrasts, storage
from odtrformula.inference.caveats import FEW_DIFFER, caveat_notes
from odtrformula.inference.curves import Lineage, curves
from odtrformula.inference.datasets import checked
from odtrformula.inference.draws import bootstrap_draws, probability_best
from odtrformula.inference.simultaneous import simultaneous as widen
from odtrformula.inference.subgroups import Breaks, subgroups
from odtrformula.inference.view import FitView, View
from odtrformula.inference.weightless import padded_like, unpadded
from odtrformula.reporting import (
    diagnostic_plots,
    periods,
    printing,
    rule_plots,
    summaries,
)
from odtrformula.reporting.axes import Axes
from odtrformula.reporting.conclusion import Conclusion
from odtrformula.reporting.curve_plot import curves_to_draw, plot_curves
from odtrformula.reporting.diagnostic_tables import Diagnostics
from odtrformula.reporting.estimates import covariance_frame, estimates_table, summary_frame
from odtrformula.reporting.flow import flow_table
from odtrformula.reporting.forest_plot import forest
from odtrformula.reporting.summaries import Summary, variable
from odtrformula.reporting.table import PublicationTable
from odtrformula.result import explaining, writing
from odtrformula.result.base import Kept, _Rules, contrast_of, is_kept
from odtrformula.result.columns import baseline_columns, split_imputations
from odtrformula.spec.rules import check_count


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

    Examples
    --------
    >>> of.Result(fit.dataset.sel(rule=["all", "none"]))["estimate"].dims
    ('rule', 'estimator')
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset = checked(dataset)
        self._rules: _Rules | None = None
        self._sources: list[Source] = []  # by imputation; only the fit's own result has any
        self._made_by: Lineage | None = None  # only contrasts and subgroups have one
        self._kept: dict[str, Kept] = {}  # summaries that need more than the dataset

    def __getitem__(self, name: str) -> xr.DataArray:
        return variable(self.dataset, name, "result")

    def __repr__(self) -> str:
        return printing.as_text(self._view())

    def _repr_html_(self) -> str:
        return printing.as_html(self._view())

    @property
    def rules(self) -> Mapping[str, Any]:
        """Each rule by its label, ready for new people.

        Examples
        --------
        >>> list(fit.rules)
        ['learned', 'tree', 'all', 'none']
        """
        if self._rules is None:
            raise OdtrError(
                "Only the result that Model.fit returned holds the rules themselves; a dataset "
                "holds their numbers. To keep a rule, use joblib.dump."
            )
        return self._rules

    def conclusion(self) -> Conclusion:
        """Say in plain words whether treatment works, whether personalising helps, and for whom.

        Personalising helps if a learned rule clearly beats every way of treating everyone alike,
        whether or not you listed those. That means each arm, each fixed sequence of arms if there
        are stages, or never and always in a cohort. A rule with a cost is compared net of that
        cost. A rule with a budget is compared with treating the same share at random, and with
        treating nobody. Every comparison must succeed, so none is adjusted for their number.

        Returns
        -------
        Conclusion
            It prints as the sentences. Its `helps` has the verdict on each learned rule, and its
            `dataset` and `table()` have the comparisons.

        Examples
        --------
        >>> list(fit.conclusion().helps)
        ['learned', 'tree']
        """
        return Conclusion(self._view().fits("A conclusion"))

    # Estimates, and what is derived from them.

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

        Examples
        --------
        >>> row = fit.summary().loc["learned", "cv_tmle"]
        >>> row.estimand
        'fold-specific rules'
        """
        return summary_frame(self._view(simultaneous))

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

        Examples
        --------
        >>> fit.covariance().shape
        (4, 4)
        """
        return covariance_frame(self._view(), estimator)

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

        Examples
        --------
        >>> fit.contrast("learned", ["all", "none"])["contrast"].values.tolist()
        ['learned - all', 'learned - none']
        """
        return self._compared(contrast_of(rule, reference, scale))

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

        Examples
        --------
        >>> fit.derive({"relative gain": "learned / none - 1"})["contrast"].item()
        'relative gain'
        """
        return self._compared(partial(contrasts.derive, expression=copy(expression)))

    def subgroups(self, column: str, *, breaks: Breaks = None) -> "Result":
        """Values within the subgroups of a baseline column, with no refit.

        Parameters
        ----------
        column : str
            Rows where it is missing form a subgroup of their own. In a cohort, it is read in each
            person's first period.
        breaks : int or list of float, optional
            Where to cut a numeric column, each cut point starting a band; or into how many groups
            of about equal size.

        Returns
        -------
        Result
            With rules such as "all [sex = f]". Its ``contrast("all", "none")`` is within each
            subgroup, and has `p_interaction`: the test that it is the same in them all.

        Examples
        --------
        >>> fit.subgroups("W2", breaks=[0]).contrast("all", "none")["contrast"].values.tolist()
        ['all - none [W2 < 0]', 'all - none [W2 >= 0]']
        """
        view = self._view().fits("subgroups()")
        columns = baseline_columns(view, self._sources, column)
        warn(spelling_notes(column, columns[0].levels or ()))
        groups = split_imputations(view, columns, breaks)
        values = subgroups(view, columns[0], groups)
        return self._derived(values, values=values, groups=groups)

    def curves(
        self,
        estimator: str | None = None,
        *,
        measure: Measure | None = None,
        times: float | Sequence[float] | None = None,
    ) -> xr.Dataset:
        """Estimate each rule's or contrast's risk, survival or restricted mean through time.

        It needs a censored time as the outcome. Nothing is refitted, and a learned rule stays the
        one that was learned for the model's horizon.

        Parameters
        ----------
        estimator : str, optional
            By default the one that printing leads with.
        measure : {"risk", "survival", "rmst"}, optional
            By default the model's. A model of "rmst" shows survival or, where events compete, risk.
        times : list of numbers, optional
            Any times from 0 to the horizon, and by default the end of every period. If you gave
            the model `periods`, choose among their ends. A cohort has about six times to choose
            from, since each needs its own regressions.

        Returns
        -------
        xarray.Dataset
            On `rule` (or `contrast`) and `time`: `estimate`, `std_error`, the pointwise `ci_low`
            and `ci_high`, `band_low` and `band_high`, which hold at all times at once, and
            `at_risk`. Its `label` attribute says what it shows.

        Examples
        --------
        >>> times = simulate.scenario("censored").sample(300, random_seed=1)
        >>> options = {"horizon": 4, "periods": 4, "better": "lower", "learners": "glm"}
        >>> risks = of.Model("Surv(time, status) ~ A + W1", times, **options).fit(["all", "none"])
        >>> risks.curves()["time"].values.tolist()
        [1.0, 2.0, 3.0, 4.0]
        """
        return curves(self._view(), self._lineage, estimator, measure, times)

    def draws(
        self, estimator: str = "cv_tmle", draws: int = 4000, random_seed: int | None = None
    ) -> xr.Dataset:
        """Joint Bayesian-bootstrap draws of the values or contrasts, for ArviZ.

        They reweight the influence curves and add the error between folds, so they restate the
        estimator's own. They use no prior and refit nothing, and so keep any bias that it has.

        Parameters
        ----------
        estimator : str
            Any that has an influence curve.
        draws : int
            How many.
        random_seed : int, optional
            By default one is drawn.

        Returns
        -------
        xarray.Dataset
            `value`, on `chain`, `draw` and `rule` (or `contrast`).

        Examples
        --------
        >>> fit.draws(draws=1000, random_seed=1)["value"].shape
        (1, 1000, 4)
        """
        check_count("draws", draws)
        return bootstrap_draws(self._view(), estimator, draws, read_seed(random_seed))

    def probability_best(
        self, estimator: str = "cv_tmle", draws: int = 4000, random_seed: int | None = None
    ) -> xr.DataArray:
        """The share of `draws` in which each rule has the best value. Ties are split evenly.

        Parameters
        ----------
        estimator : str
            Any that has an influence curve.
        draws : int
            How many.
        random_seed : int, optional
            By default one is drawn.

        Returns
        -------
        xarray.DataArray
            By `rule`.

        Examples
        --------
        >>> round(fit.probability_best(random_seed=1).sum().item(), 6)
        1.0
        """
        return probability_best(self._view(), self.draws(estimator, draws, random_seed))

    # Understanding a rule, and checking the fit.

    def diagnostics(self) -> xr.Dataset:
        """Learners' weights and risks, each rule's followers, and the range of propensities.

        With stages these are by stage, and the followers' weights are cumulative. A cohort's
        periods lie along `stage` too, and it also has `imbalance`, as `balance` describes.

        Returns
        -------
        xarray.Dataset
            It prints as tables. `followers`, `effective_sample_size` and `largest_weight` by
            `rule`; `propensity_min`, `propensity_max` and `propensity_bounded` by `arm`; and
            `learner_weight` and `learner_risk`.

        Examples
        --------
        >>> fit.diagnostics()["effective_sample_size"].dims
        ('rule',)
        """
        return Diagnostics.of(diagnostics(self._view().fits("diagnostics()")))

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

        Examples
        --------
        >>> 0.5 < fit.stability("learned")["agreement"].item() <= 1
        True
        """
        view = self._stage_or_cohort(stage, "stability()", cross_validated=True)
        found = stability(view, view.pick_learned(rule))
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

        Examples
        --------
        >>> fit.effect_modifiers("learned").index.tolist()
        ['Intercept', 'W1', 'W2', 'W3']
        """
        view = self._stage(stage, "effect_modifiers()")
        return explaining.effect_modifiers(view, rule, self._sources, self._kept)

    def gain_curve(self, rule: str | None = None, *, stage: str | None = None) -> xr.Dataset:
        """The gain over treating nobody, when people are treated in order of out-of-fold blips.

        Parameters
        ----------
        rule : str, optional
            May be left out where only one rule was learned.
        stage : str, optional
            Where there are several, its treatment.

        Returns
        -------
        xarray.Dataset
            `gain`, `std_error`, `ci_low` and `ci_high` by the `share` treated. A positive gain is
            better, whichever way the outcome runs.

        Examples
        --------
        >>> fit.gain_curve("learned")["gain"].sel(share=0).item()
        0.0
        """
        return gain_curve(self._stage(stage, "The gain curve"), rule)

    def best_possible(self, rule: str | None = None) -> Summary:
        """Bound the value of the truly optimal rule, and its gain over the best arm for everyone.

        Where a learned rule did not beat the best arm, this tells whether there is little to gain
        or the study is too small to say. No method can bound an effect that none of the learners
        can see. It is for a study with one decision.

        Parameters
        ----------
        rule : str, optional
            A learned rule, whose covariates are those that the optimal rule may use. It cannot be
            a tree, or have a cost, a budget or a `min_propensity`. It may be left out where only
            one rule was learned.

        Returns
        -------
        Summary
            `ci_low` and `ci_high` by `quantity`, which is "value" or "gain". The gain is over the
            best of all the arms, whether or not they are among the fit's rules. It is a benefit,
            whichever way the outcome runs, so its limits are never below 0.

        Examples
        --------
        >>> limits = fit.best_possible("learned")
        >>> bool(limits["ci_high"].sel(quantity="gain") > 0)
        True
        """
        return explaining.best_possible(self._view().fits("best_possible()"), rule)

    def heterogeneity(
        self, rule: str | None = None, *, groups: int = 4, stage: str | None = None
    ) -> Summary:
        """Test whether those whom a learned rule expects to benefit more really do.

        Parameters
        ----------
        rule : str, optional
            May be left out where only one rule was learned.
        groups : int
            How many groups of equal size to make, by out-of-fold blip.
        stage : str, optional
            Where there are several, its treatment.

        Returns
        -------
        Summary
            `estimate`, `std_error`, `ci_low`, `ci_high`, `p_value` and `caveat`, by `arm` and
            `measure`: "calibration", "autoc", "top_less_bottom", and the effect in each group. The
            first p-value is one-sided. The other two are below 0.05 exactly when the 95% interval
            lies above zero.

        Examples
        --------
        >>> fit.heterogeneity("learned", groups=2)["measure"].values.tolist()
        ['calibration', 'autoc', 'top_less_bottom', 'group 1', 'group 2']
        """
        check_count("groups", groups)
        return explaining.heterogeneity(self._stage(stage, "heterogeneity()"), rule, groups)

    def importance(self, rule: str | None = None, *, stage: str | None = None) -> Summary:
        """Rank a learned rule's covariates, by what its out-of-fold blips lose without each.

        Parameters
        ----------
        rule : str, optional
            May be left out where only one rule was learned.
        stage : str, optional
            Where there are several, its treatment.

        Returns
        -------
        Summary
            By `covariate`, first the most important: `importance`, the rise in squared error when
            it is shuffled, and its `share` of all the rises.

        Examples
        --------
        >>> ax = fit.importance("learned").plot()
        """
        view = self._stage(stage, "importance()")
        return explaining.importance(view, rule, self._sources, self._kept)

    def profile(self, rule: str | None = None, *, stage: str | None = None) -> Summary:
        """Describe the people to whom a rule gives each arm.

        Parameters
        ----------
        rule : str, optional
            Known or learned. By default, the only one that was learned.
        stage : str, optional
            Where there are several, its treatment.

        Returns
        -------
        Summary
            `mean`, `sd` and `std_difference` by `term` and `arm`; `people` and `share` by `arm`.

        Examples
        --------
        >>> fit.profile("tree")["people"].sum().item()
        500.0
        """
        return summaries.profile(self._stage(stage, "profile()", cross_validated=False), rule)

    def effect_by(
        self,
        column: str,
        *,
        breaks: Breaks = None,
        rule: str | None = None,
        stage: str | None = None,
    ) -> Summary:
        """Each arm's effect against the control, by the levels of a column or as a curve along it.

        Parameters
        ----------
        column : str
            A baseline column. Numbers with over 12 different values get a curve.
        breaks : int or list of float, optional
            As in `subgroups`, for bands in place of a curve.
        rule : str, optional
            Needed only before the last stage: the rule that the later stages follow.
        stage : str, optional
            Where there are several, its treatment.

        Returns
        -------
        Summary
            `estimate`, `std_error`, `ci_low` and `ci_high`, by `arm` and `level` (or `value`). A
            curve also has `band_low` and `band_high`, which hold all along it at once. Each arm's
            `p_value` tests that the effect does not vary. It leaves out any level, or part of the
            curve, whose `caveat` says that it rests on few people or events.

        Examples
        --------
        >>> fit.effect_by("W2", breaks=[0])["level"].values.tolist()
        ['W2 < 0', 'W2 >= 0']
        >>> ax = fit.effect_by("W2").plot()
        """
        view = self._stage(stage, "effect_by()")
        columns = baseline_columns(view, self._sources, column)
        return explaining.effect_by(view, columns, breaks, rule)

    def balance(self, *, stage: str | None = None) -> Summary:
        """Compare the arms' covariates, before and after weighting by the inverse propensity.

        Parameters
        ----------
        stage : str, optional
            Where there are several, its treatment.

        Returns
        -------
        Summary
            The standardised differences against the control, `before` and `after`, by `term` and
            `arm`; and each arm's `effective_sample_size`. Its plot is a Love plot. A cohort has
            `imbalance` instead, by period (`stage`), `rule` and `term`: the standardised difference
            between a rule's followers through the period and all who reached it under the rule.

        Examples
        --------
        >>> found = fit.balance()
        >>> bool(abs(found["after"]).max() < abs(found["before"]).max())
        True
        """
        view = self._stage_or_cohort(stage, "balance()")
        return periods.balance(view) if view.settings.cohort else summaries.balance(view)

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        *,
        rho: float = 1.0,
        estimator: str | None = None,
    ) -> Summary:
        """For a contrast: how far an unmeasured confounder could move the difference.

        Parameters
        ----------
        cf_y, cf_d : float
            The shares that it would explain of the outcome's residual variance, and of the
            variance of the inverse propensity weights.
        rho : float
            The correlation between the two errors that it makes. 1 is the worst.
        estimator : str, optional
            By default the one that printing leads with.

        Returns
        -------
        Summary
            By `contrast`: the bounds `lower` and `upper`, with `ci_low` and `ci_high`;
            `robustness_value` and, for a risk, `e_value`, each also with `_ci` for the interval. By
            `covariate` too, as `benchmark_`: the strengths and bounds of a confounder like it.

        Examples
        --------
        >>> bounds = fit.contrast("all", "none").sensitivity(cf_y=0.05, cf_d=0.05)
        >>> bool(bounds["lower"] < bounds["estimate"] < bounds["upper"])
        True
        """
        return explaining.sensitivity(
            self._view(), cf_y, cf_d, rho, estimator, self._made_by, self._kept
        )

    # Tables, plots and files.

    def flow(self) -> PublicationTable:
        """How many people took each path of treatments, and how many of them followed each rule.

        With stages and a censored time, it counts each path's events and censoring.
        For a cohort, it counts those at risk, the events and the losses in each period.

        Returns
        -------
        PublicationTable

        Examples
        --------
        >>> fit.flow().to_pandas()["A"].tolist()
        ['0', '1', 'Everyone']
        """
        return flow_table(self._view().fits("flow()"))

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

        Examples
        --------
        >>> fit.table().to_pandas().columns.tolist()
        ['Rule', 'Value (95% CI)', 'Estimand']
        """
        return estimates_table(self._view(simultaneous), estimator, digits, percent)

    def plot(
        self,
        estimator: str | Sequence[str] | None = None,
        *,
        simultaneous: bool = False,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a forest plot of the values or contrasts.

        Parameters
        ----------
        estimator : str or list of str, optional
            By default the one that printing leads with.
        simultaneous : bool
            Whether intervals hold for every row at once.
        ax : matplotlib axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> fit.plot().figure.savefig("values.png")
        """
        return forest(self._view(simultaneous), estimator, ax)

    def plot_curves(
        self,
        estimator: str | None = None,
        *,
        measure: Measure | None = None,
        times: Sequence[float] | None = None,
        simultaneous: bool = False,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw `curves`, with pointwise or `simultaneous` bands, and the numbers at risk.

        Parameters
        ----------
        estimator : str, optional
            By default the one that printing leads with.
        measure : {"risk", "survival", "rmst"}, optional
            As in `curves`.
        times : list of numbers, optional
            Where to estimate the curves, as in `curves`. The plot ends at the last. By default
            exact times are drawn at 48 evenly spaced points.
        simultaneous : bool
            Whether each band holds at all times at once.
        ax : matplotlib axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> times = simulate.scenario("censored").sample(300, random_seed=1)
        >>> options = {"horizon": 4, "periods": 4, "better": "lower", "learners": "glm"}
        >>> risks = of.Model("Surv(time, status) ~ A + W1", times, **options).fit(["all", "none"])
        >>> ax = risks.plot_curves(measure="survival")
        """
        found = curves_to_draw(self._view(), self._lineage, estimator, measure, times)
        return plot_curves(self._view(), found, simultaneous, ax)

    def plot_blip(
        self,
        rule: str | None = None,
        covariate: str | None = None,
        *,
        stage: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a learned rule's out-of-fold blips: their distribution, or by a covariate.

        Parameters
        ----------
        rule : str, optional
            May be left out where only one rule was learned.
        covariate : str, optional
            A baseline column to draw them by.
        stage : str, optional
            Where there are several, its treatment.
        ax : matplotlib axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> ax = fit.plot_blip("learned", "W2")
        """
        view = self._stage(stage, "plot_blip()")
        column = None if covariate is None else baseline_columns(view, self._sources, covariate)[0]
        return rule_plots.blip(view, rule, column, ax)

    def plot_gain(
        self, rule: str | None = None, *, stage: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw `gain_curve`, with its pointwise band.

        Parameters
        ----------
        rule : str, optional
            May be left out where only one rule was learned.
        stage : str, optional
            Where there are several, its treatment.
        ax : matplotlib axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> ax = fit.plot_gain("learned")
        """
        return rule_plots.gain(self._stage(stage, "The gain curve"), rule, ax)

    def plot_tree(
        self, rule: str | None = None, *, stage: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw a rule that `tree` learned, or the tree that mimics an ensemble.

        Parameters
        ----------
        rule : str, optional
            May be left out where there is only one tree.
        stage : str, optional
            Where there are several, its treatment.
        ax : matplotlib axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> ax = fit.plot_tree("tree")
        """
        return rule_plots.tree(self._stage_or_cohort(stage, "plot_tree()"), rule, ax)

    def plot_propensity(
        self, arm: Label = None, *, stage: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw the probability of one arm (by default the first active one), by the arm given.

        Parameters
        ----------
        arm : optional
            A label from the treatment column.
        stage : str, optional
            Where there are several, its treatment.
        ax : matplotlib axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> ax = fit.plot_propensity()
        """
        view = self._stage_or_cohort(stage, "plot_propensity()")
        return diagnostic_plots.propensity(view, arm, ax)

    def plot_weights(
        self, library: str | None = None, *, stage: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw learners' weights in a learned rule, "outcome", "propensity" or "missingness".

        Parameters
        ----------
        library : str, optional
            By default the first learned rule's.
        stage : str, optional
            Where there are several, its treatment.
        ax : matplotlib axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> ax = fit.plot_weights("outcome")
        """
        view = self._stage_or_cohort(stage, "plot_weights()")
        return diagnostic_plots.learner_weights(view, library, ax)

    def report(
        self,
        path: PathLike,
        contrasts: Self | Sequence[Self] | None = None,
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
            less each known one or, without both kinds, each rule less the last; and the
            average effects.
        estimator : str, optional
            The one to lead with, and to describe in the methods. By default, as in printing.
        title : str, optional
        simultaneous : bool
            As in `summary`, within each table.

        Examples
        --------
        >>> fit.report("report.html", fit.contrast("tree", "all"), title="A simulated study")
        """
        writing.report(self, path, contrasts, estimator, title, simultaneous)

    def save(self, path: PathLike) -> None:
        """Write the dataset as netCDF, for `load`. The file holds per-person values.

        Parameters
        ----------
        path : str or path-like
            It is written whole, or not at all.

        Examples
        --------
        >>> fit.save("fit.nc")
        """
        writing.save(self, path)

    # The steps that the methods above share, and that the rest of the package uses.

    @classmethod
    def _from_fit(cls, analysis: Analysis) -> Self:
        """Make the result of `Model.fit`, which alone holds the rules and the data."""
        result = cls(analysis.dataset)
        result._rules, result._sources = _Rules(analysis.rules), analysis.sources
        return result

    def _view(self, simultaneous: bool = False, lead: str | None = None) -> View:
        """Read the dataset, without its rows of weight 0. `lead` is the estimator to report."""
        view = View(unpadded(self.dataset), lead)
        return widen(view) if simultaneous else view

    def _stage(self, stage: str | None, purpose: str, cross_validated: bool = True) -> FitView:
        """Read one stage's per-person fits. An error names the `purpose` that needed them."""
        return self._view().fits(purpose, cross_validated).stage(stage, purpose)

    def _stage_or_cohort(
        self, stage: str | None, purpose: str, cross_validated: bool = False
    ) -> FitView:
        """Find the view for a summary that can also describe all of a cohort's periods together."""
        view = self._view().fits(purpose, cross_validated)
        if view.settings.cohort and stage not in (None, view.settings.treatment):
            raise OdtrError(f"{purpose} covers all of a cohort's periods. Leave out stage=.")
        return view if view.settings.cohort else view.stage(stage, purpose)

    @property
    def _lineage(self) -> Lineage | None:
        """How this result came from per-person fits, or None if they are out of its reach."""
        return Lineage(self.dataset, self.dataset) if View(self.dataset).has_fits else self._made_by

    def _derived(self, dataset: xr.Dataset, **step: Any) -> Self:
        """Wrap a dataset that was computed from this one. `step` updates the lineage's fields."""
        result = type(self)(padded_like(dataset, self.dataset))
        if step and (lineage := self._lineage):
            result._made_by = replace(lineage, **step)
        return result

    def _compared(self, compare: Callable[..., xr.Dataset], quiet: bool = False) -> Self:
        """Make contrasts, and remember `compare` so that curves can repeat it at each time."""
        view = View(compare(self._view()))
        if not quiet:
            warn(caveat_notes(view, [FEW_DIFFER], view.pick_estimator()))
        return self._derived(view.dataset, compare=partial(compare, strict=False))

    def _can_give(self, name: str, *about: str) -> bool:
        """Whether a summary that needs more than the dataset can be computed, or was saved."""
        return bool(self._sources or self._made_by) or is_kept(self._kept, name, *about)


def load(path: PathLike) -> Result:
    """Read a result that `Result.save` wrote. Nothing in the file is evaluated.

    Parameters
    ----------
    path : str or path-like
        A file from this or any earlier release.

    Returns
    -------
    Result
        With everything but the rules themselves.

    Examples
    --------
    >>> fit.save("fit.nc")
    >>> of.load("fit.nc").summary().equals(fit.summary())
    True
    """
    dataset = storage.load(path)
    kept = dataset.attrs.pop(writing.KEPT_ATTRIBUTE, {})
    result = Result(dataset)
    result._kept = kept
    return result
