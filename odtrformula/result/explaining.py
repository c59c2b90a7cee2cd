"""A result's methods for understanding a rule, and for defending it."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from itertools import product
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from odtrformula.core.checks import check_number
from odtrformula.data.doubts import spelling_notes
from odtrformula.errors import OdtrError, OdtrWarning, warn
from odtrformula.inference import characteristics, diagnostics, effect_by, sensitivity
from odtrformula.inference.caveats import effect_notes
from odtrformula.inference.diagnostics import overlap_notes, variance_notes
from odtrformula.inference.effect_modifiers import effect_modifiers
from odtrformula.inference.gain import gain_curve
from odtrformula.inference.heterogeneity import heterogeneity
from odtrformula.inference.importance import importance
from odtrformula.inference.ranking import ranking_notes
from odtrformula.inference.subgroups import MOST_NUMBERS, Breaks, cut_points, split_rows
from odtrformula.inference.view import pick
from odtrformula.inference.weightless import padded_like
from odtrformula.reporting import summaries
from odtrformula.reporting.diagnostic_tables import Diagnostics
from odtrformula.reporting.summaries import Summary
from odtrformula.result.base import Kept, ResultBase
from odtrformula.rules.learned import LearnedRule
from odtrformula.spec.rules import check_count


class Explaining(ResultBase):
    def diagnostics(self) -> xr.Dataset:
        """Learners' weights and risks, each rule's followers, and the range of propensities.

        With stages these are by stage, and the followers' weights are cumulative.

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
        return Diagnostics.of(diagnostics.diagnostics(self._view().fits("diagnostics()")))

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

        Examples
        --------
        >>> fit.effect_modifiers("learned").index.tolist()
        ['Intercept', 'W1', 'W2', 'W3']
        """
        view = self._stage(stage, "effect_modifiers()")
        label, treatment = view.pick_learned(rule), view.settings.treatment

        def find() -> Kept:
            designs = []
            for source in self._sources:
                design = cast(LearnedRule, source.rules[label].stages[treatment])._origin.design
                (X,), names = design.build([source.stage_tables[treatment]])
                if design.intercept:
                    X, names = np.column_stack([np.ones(len(X)), X]), ["Intercept", *names]
                designs.append((X, names))
            table, notes = effect_modifiers(view, label, designs)
            return {"table": table.reset_index().to_dict("list"), "notes": notes}

        kept = self._keep("effect_modifiers()", [label, treatment], find if self._sources else None)
        warn(kept["notes"], stacklevel=2)
        return pd.DataFrame(kept["table"]).set_index(["arm", "term"][len(view.arms) == 2 :])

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
        view = self._stage(stage, "heterogeneity()")
        label = view.pick_learned(rule)
        found = heterogeneity(view, label, groups)
        notes = ranking_notes(view, label, "This table") + overlap_notes(view, "This table")
        warn(notes := notes + variance_notes(view), stacklevel=2)
        notes += effect_notes(found["caveat"].values, found["measure"].values.tolist())
        return summaries.heterogeneity(found, view, label, notes)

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
        label, treatment = view.pick_learned(rule), view.settings.treatment

        def find() -> Kept:
            sources = [
                (s.stage_tables[treatment], s.versions[label][treatment]) for s in self._sources
            ]
            return {"rises": importance(view, label, sources)}

        kept = self._keep("importance()", [label, treatment], find if self._sources else None)
        return summaries.importance(kept["rises"], view, label)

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
        view = self._stage(stage, "profile()", cross_validated=False)
        label = view.pick_learned(rule) if rule is None else pick(rule, view.labels)
        return summaries.profile(characteristics.profile(view, label), view, label)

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
        copies, label = self._baseline_columns(column, view), view.pick_following(rule)
        by, known = copies[0], copies[0].values[~np.isnan(copies[0].values)]
        if breaks is None and by.levels is None and len(np.unique(known)) > MOST_NUMBERS:
            found = effect_by.effect_curve(view, label, copies)
        else:
            cuts = cut_points(by, breaks, view.sample.weight)
            found = effect_by.effect_by_level(
                view, label, by, [split_rows(c, cuts) for c in copies]
            )
        notes = overlap_notes(view, "This table") + spelling_notes(column, by.levels or ())
        warn(notes, stacklevel=2)
        return summaries.effect_by(found, view, by, notes)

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
            `arm`; and each arm's `effective_sample_size`. Its plot is a Love plot.

        Examples
        --------
        >>> found = fit.balance()
        >>> bool(abs(found["after"]).max() < abs(found["before"]).max())
        True
        """
        view = self._stage(stage, "balance()", cross_validated=False)
        return summaries.balance(characteristics.balance(view), view)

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
        for name, share in (("cf_y", cf_y), ("cf_d", cf_d)):
            check_number(name, share, 0, 0.99, "a share, such as 0.03")
        check_number("rho", rho, -1, 1, "a correlation")
        view, lineage = self._view(), self._made_by
        name = view.pick_estimator(estimator)
        sensitivity.check_contrast(view, name)

        def find() -> Kept:
            assert lineage is not None
            return {
                "contrasts": {
                    k: asdict(v) for k, v in sensitivity.exposures(view, lineage, name).items()
                }
            }

        if lineage is None and self._kept and estimator not in (None, view.pick_estimator()):
            raise OdtrError(
                f"A saved contrast keeps the bounds of {view.pick_estimator()!r} alone."
            )
        kept = self._keep("sensitivity()", [name], find if lineage else None)["contrasts"]
        found = {label: sensitivity.Exposure(**kept[label]) for label in view.labels}
        if any(each.is_unstable for each in found.values()):
            warn([sensitivity.UNSTABLE_NOTE], stacklevel=2)
        return summaries.sensitivity(
            sensitivity.sensitivity(found, cf_y, cf_d, rho),
            view.select([name]),
            list(found.values()),
        )

    def _keep_summaries(self) -> None:
        """Find those that a dataset alone cannot give, for a file to hold."""
        view, asked = self._view(), list[Callable[[], object]]([self.sensitivity])
        for stage in view.fits("Saving").stages if self._sources else ():
            for label, find in product(
                stage.learned_rules, (self.effect_modifiers, self.importance)
            ):
                asked.append(partial(find, label, stage=stage.settings.treatment))
        for each in asked:
            with (
                suppress(OdtrError),
                warnings.catch_warnings(action="ignore", category=OdtrWarning),
            ):
                each()
