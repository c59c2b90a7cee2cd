"""A result's tables, plots and report."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import xarray as xr

from odtrformula.core.arrays import Label
from odtrformula.core.atomic import PathLike, check_target, write_text
from odtrformula.core.follow_up import Measure
from odtrformula.errors import OdtrError
from odtrformula.inference.curves import curves
from odtrformula.reporting import diagnostic_plots, report, rule_plots
from odtrformula.reporting.axes import Axes
from odtrformula.reporting.curve_plot import MOST_CURVES, plot_curves
from odtrformula.reporting.estimates import estimates_table
from odtrformula.reporting.flow import flow_table
from odtrformula.reporting.forest_plot import forest
from odtrformula.reporting.table import PublicationTable
from odtrformula.result.base import contrast_of
from odtrformula.result.explaining import Explaining


class Showing(Explaining):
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

        Examples
        --------
        >>> times = simulate.scenario("censored").sample(300, random_seed=1)
        >>> options = {"horizon": 4, "periods": 4, "better": "lower", "learners": "glm"}
        >>> risks = of.Model("Surv(time, status) ~ A + W1", times, **options).fit(["all", "none"])
        >>> risks.curves()["time"].values.tolist()
        [1.0, 2.0, 3.0, 4.0]
        """
        return curves(self._view(), self._lineage, estimator, measure)

    def flow(self) -> PublicationTable:
        """How many people took each path of treatments, and how many of them followed each rule.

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
        simultaneous: bool = False,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw `curves`, with pointwise or `simultaneous` bands, and the numbers at risk.

        Parameters
        ----------
        estimator : str, optional
            By default the one that printing leads with.
        measure : {"risk", "survival"}, optional
            As in `curves`.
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
        return plot_curves(self._view(), self.curves(estimator, measure=measure), simultaneous, ax)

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
        column = None if covariate is None else self._baseline_columns(covariate, view)[0]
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
        return rule_plots.tree(self._stage(stage, "plot_tree()", False), rule, ax)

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
        return diagnostic_plots.propensity(self._stage(stage, "plot_propensity()", False), arm, ax)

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
        return diagnostic_plots.learner_weights(
            self._stage(stage, "plot_weights()", False), library, ax
        )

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
        values = self._view(simultaneous, estimator).fits("report()")
        check_target(path)
        if contrasts is None:
            pairs = report.default_pairs(values)
            contrasts = [self._compared(contrast_of(*pair), quiet=True) for pair in pairs]
        extras: list[Any] = list(contrasts) if isinstance(contrasts, list | tuple) else [contrasts]
        for extra in extras:
            if not (isinstance(extra, Showing) and extra.dataset.fit_id == self.dataset.fit_id):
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
        bounds = [partial(each.sensitivity, estimator=estimator) for each in extras]
        write_text(path, report.Report(values, self, others, bounds, through_time).page(title))
