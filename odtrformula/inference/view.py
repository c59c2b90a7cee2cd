"""Typed access to a result's dataset. Whatever comes after a fit starts from here.

A `View` reads what every result has, which is its estimates. A `FitView` adds the people and their
fitted values, which only a fit's own result holds. A `StageView` is a `FitView` of the people who
faced one decision. The three hand each other out, and so share a module.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from odtrformula.core.arrays import Bools, Floats, Ints, Label, shown_label
from odtrformula.core.sample import Column, Sample, Step
from odtrformula.errors import OdtrError, check_choice, show, suggest
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.estimators.scores import Nuisances, Scheme, Scores
from odtrformula.estimators.variance import Estimates
from odtrformula.inference.layout import ESTIMATE_PARTS, of_decision, of_imputation, read_sample
from odtrformula.inference.settings import Settings, StageRecord
from odtrformula.inference.stored_fits import StoredFits


@dataclass(frozen=True, eq=False)
class View:
    """A view of any result: a fit's values, those of its subgroups, or contrasts of either.

    Its rows, which `labels` names, are rules or contrasts. Tables of figures are shaped (labels,
    estimators).
    """

    dataset: xr.Dataset
    lead: str | None = None  # the estimator to report, where the user chose one
    is_simultaneous: bool = False

    def _array(self, name: str) -> np.ndarray:
        return self.dataset.variables[name].values

    def _optional(self, name: str) -> np.ndarray | None:
        return self._array(name) if name in self.dataset.variables else None

    def _list(self, name: str) -> list:
        return self._array(name).tolist()

    @cached_property
    def settings(self) -> Settings:
        return Settings.from_json(self.dataset.attrs["settings"])

    @property
    def ci_prob(self) -> float:
        return self.dataset.attrs["ci_prob"]

    @property
    def seed(self) -> int:
        return self.dataset.attrs["random_seed"]

    @property
    def n_rows(self) -> int:
        return self.dataset.sizes["obs"]

    @property
    def scale(self) -> str | None:
        """How the contrasts were made, such as "ratio". It is None for values."""
        return self.dataset.attrs.get("scale")

    @property
    def is_ratio(self) -> bool:
        """Whether its errors and influence curves are on the log scale."""
        return self.scale in ("ratio", "odds_ratio")

    @property
    def dim(self) -> str:
        """The name of the dimension that its labels lie along."""
        return "contrast" if "contrast" in self.dataset.variables["estimate"].dims else "rule"

    @property
    def labels(self) -> list[str]:
        return self._list(self.dim)

    @property
    def base_rules(self) -> list[str]:
        """The rule that each label is about, without the subgroup."""
        return self._list("base_rule" if "base_rule" in self.dataset.coords else "rule")

    @property
    def subgroups(self) -> list[str] | None:
        """The subgroup that each label is about, if the result is by subgroup."""
        return self._list("subgroup") if "subgroup" in self.dataset.coords else None

    @property
    def estimators(self) -> list[str]:
        return self._list("estimator")

    @property
    def estimate(self) -> Floats:
        return self._array("estimate")

    @property
    def std_error(self) -> Floats:
        return self._array("std_error")

    @property
    def interval(self) -> tuple[Floats, Floats]:
        return self._array("ci_low"), self._array("ci_high")

    @property
    def p_value(self) -> Floats | None:
        return self._optional("p_value")

    @property
    def p_interaction(self) -> Floats | None:
        """The p-value of the test that a contrast is the same in every subgroup."""
        return self._optional("p_interaction")

    @property
    def n_differ(self) -> Floats | None:
        """For how many people a contrast's rules differ. It is NaN where that is not known."""
        return self._optional("n_differ") if self.dim == "contrast" else None

    @property
    def seed_error(self) -> Floats:
        """The Monte Carlo error from the choice of partitions. It is NaN where not known."""
        found = self._optional("seed_error")
        return np.full(self.estimate.shape, np.nan) if found is None else found

    @property
    def estimand(self) -> np.ndarray:
        return self._array("estimand")

    @cached_property
    def cluster(self) -> Ints | None:
        """Each row's cluster, numbered from 0, if the study has clusters."""
        return pd.factorize(self._array("cluster"))[0] if self.dataset.attrs["clustered"] else None

    @property
    def n_units(self) -> int:
        """The number of independent units, which are the clusters or else the rows."""
        return self.n_rows if self.cluster is None else int(self.cluster.max()) + 1

    @cached_property
    def estimates(self) -> Estimates:
        """The estimates with their influence curves. Ratios are on the log scale."""
        value = np.log(self.estimate) if self.is_ratio else self.estimate
        optional = map(self._optional, ESTIMATE_PARTS)
        estimates = Estimates.of(value, self._array("influence"), self.cluster, *optional)
        estimates = replace(estimates, binomial_size=self._optional("binomial_size"))
        if (degrees := self._optional("cluster_degrees")) is not None:
            estimates = replace(estimates, most_degrees=degrees)
        return estimates.on_every_cluster() if self.settings.counts_every_cluster else estimates

    @property
    def keeps_wald_intervals(self) -> bool:
        """Whether its probabilities have the paper's intervals, so that what follows must too.

        A fit with two folds records the paper's variance even where that was not asked for.
        """
        return self.settings.variance == "paper" and "binomial_size" not in self.dataset

    def select(self, estimators: Sequence[str]) -> Self:
        """Narrow the view to some of its estimators."""
        return replace(self, dataset=self.dataset.sel(estimator=list(estimators)))

    def pick_estimator(self, estimator: str | None = None) -> str:
        """Check the estimator that was asked for or, by default, choose the one to report."""
        estimator = self.lead if estimator is None else estimator
        if estimator is None:
            return next(name for name in ESTIMATORS if name in self.estimators)
        check_choice("estimator", estimator, ESTIMATORS)
        if estimator not in self.estimators:
            raise OdtrError(
                f"This result has no {estimator!r}. Add it to estimators= and fit again."
            )
        return estimator

    @cached_property
    def _with_fits(self) -> "FitView":
        return FitView(self.dataset, self.lead, self.is_simultaneous)

    def fits(self, purpose: str, cross_validated: bool = False) -> "FitView":
        """Return the view with per-person fits, or raise an error that names `purpose`."""
        if not self.has_fits:
            raise OdtrError(
                f"{purpose} needs the fit's own result, not its contrasts or subgroups."
            )
        view = self if isinstance(self, FitView) else self._with_fits
        if cross_validated and "other_folds" not in view.schemes:
            raise OdtrError(f"{purpose} needs cross-validated fits. Add 'cv_tmle' to estimators=.")
        return view

    @property
    def has_fits(self) -> bool:
        return "assignment" in self.dataset


class FitView(View):
    """A view of a fit's own result, which also holds what each person was scored with."""

    @property
    def arms(self) -> list[Label]:
        return list(map(shown_label, self._list("arm")))

    @property
    def arm_names(self) -> list[str]:
        """The arms of a view that has one treatment, as they are shown: by the user's words."""
        return self.settings.arm_names()

    @property
    def shares(self) -> Floats:
        """The share to whom each rule gives each arm: (rules, arms), with any stages first."""
        return self._array("share")

    @cached_property
    def stages(self) -> Sequence["FitView"]:
        """A view of each decision, as a study of those who faced it. A plain study is its own."""
        if not self.settings.stages:
            return [self]
        return [StageView.of(self, at) for at in self.sample.deciding]

    @cached_property
    def copies(self) -> Sequence["FitView"]:
        """A view of each imputation. This view itself is the first."""
        later = (of_imputation(self.dataset, at) for at in range(1, self.settings.imputations))
        return [self, *(replace(self, dataset=each) for each in later)]

    def pooled(self, estimate: Callable[["FitView", int], Estimates]) -> Estimates:
        """Call `estimate(copy, repeat)` on each imputation and partition, and pool the results."""
        repeats = range(self.settings.repeats)
        by_copy = [Estimates.pool([estimate(copy, at) for at in repeats]) for copy in self.copies]
        return Estimates.of_imputations(by_copy)

    @property
    def later_columns(self) -> set[str]:
        """The columns that the stages name, but that are not known at its first decision."""
        return self.stages[0].later_columns if self.settings.stages else set()

    def stage(self, name: object, purpose: str) -> "FitView":
        """Find a stage by its treatment's name. None stands for the only stage."""
        if self.settings.cohort:
            raise OdtrError(
                f"{purpose} describes one decision, and a cohort has one in every period. To see "
                "whom a rule treats, print it or call its predict(). To see who benefits, call "
                "subgroups() with a baseline column, and then contrast()."
            )
        names = [each.settings.treatment for each in self.stages]
        if name is None and len(names) > 1:
            raise OdtrError(f"{purpose} is for one stage. Name it, as in stage={names[0]!r}.")
        return self.stages[0 if name is None else names.index(pick(name, names, "stage"))]

    @property
    def has_choice(self) -> Bools:
        """Who was at risk, and not bound to an absorbing treatment, shaped (periods, rows)."""
        given, cohort = self._array("arm_given"), self.settings.cohort
        has_started = np.cumsum(given > 0, axis=0) > (given > 0)
        return (given >= 0) & ~(has_started & bool(cohort and cohort.absorbing))

    @property
    def learned_rules(self) -> list[str]:
        return self._list("learned_rule")

    @property
    def schemes(self) -> list[Scheme]:
        """The ways of choosing a fold's training set that its estimators needed."""
        return self._list("scheme")

    @property
    def rule_scheme(self) -> Scheme:
        """The scheme that says whom a rule treats: the whole sample's, if the fit kept it."""
        return "whole_sample" if "whole_sample" in self.schemes else self.reported_scheme

    @property
    def reported_scheme(self) -> Scheme:
        """The scheme of the estimator that is reported by default."""
        return next(each.scheme for each in ESTIMATORS.values() if each.scheme in self.schemes)

    @cached_property
    def sample(self) -> Sample:
        return read_sample(self.dataset, self.settings, self.cluster)

    @cached_property
    def stored(self) -> StoredFits:
        """The reader of its per-person fitted values."""
        return StoredFits(self.dataset, self.settings, self.sample)

    def nuisances(self, scheme: Scheme, repeat: int = 0) -> Nuisances:
        """Read the nuisances of a view that has one decision."""
        return self.stored.nuisances(self.sample.decision, scheme, repeat)

    def pseudo_outcomes(self, rule: str, repeat: int) -> Floats:
        """Compute each arm's cross-fitted doubly robust score, shaped (rows, arms).

        Any later stages follow `rule`.
        """
        return self.nuisances("other_folds", repeat).pseudo_outcomes(self.sample.outcome.values)

    def scores(self, scheme: Scheme, repeat: int = 0) -> list[Scores]:
        """Rebuild what the estimators worked from, for each rule."""
        return self.stored.scores(scheme, repeat)

    @cached_property
    def repeats(self) -> list[dict[Scheme, list[Scores]]]:
        """The scores of each partition, under the schemes that the estimators use."""
        schemes = dict.fromkeys(ESTIMATORS[name].scheme for name in self.estimators)
        return [
            {scheme: self.scores(scheme, repeat) for scheme in schemes}
            for repeat in range(self.settings.repeats)
        ]

    def pick_learned(self, rule: object) -> str:
        """Check a learned rule's label. None stands for the only learned rule."""
        labels = [label for label in self.learned_rules if label in self.labels]
        if rule is None and len(labels) > 1:
            raise OdtrError(f"Several rules were learned. Name the learned rule: {show(labels)}.")
        if not labels:
            raise OdtrError(
                "This needs a learned rule, and the fit has none. Add 'optimal' to rules."
            )
        return labels[0] if rule is None else pick(rule, labels, "learned rule")

    def pick_following(self, rule: object) -> str:
        """Check the label of the rule that any later stages follow."""
        return self.labels[0] if rule is None else pick(rule, self.labels)

    def blips(self, rule: str, purpose: str, repeat: int = 0) -> Floats:
        """Read each person's blips, (rows, arms), from the rule learned without their fold."""
        step = self.sample.decision
        blips = self.stored.read("blip", step, repeat, scheme="other_folds", learned_rule=rule)
        if np.isnan(blips).any():
            raise OdtrError(
                f"{purpose} needs blips, but the rule {rule!r} gives weight to a classifier, which "
                "has none. Use a library of regressors."
            )
        return blips

    @property
    def covariates(self) -> dict[str, Column]:
        """The stored covariates, by name. A stage has only those in its history."""
        levels, columns = self.settings.covariate_levels, self._array("covariates").T
        named = zip(self._list("covariate"), columns, strict=True)
        return {
            name: Column(name, each, levels[name], self.settings.labels.get(name))
            for name, each in named
            if name in levels
        }

    def covariate(self, name: str) -> Column:
        if name not in (covariates := self.covariates):
            raise OdtrError(
                f"A dataset holds only the columns that its formulas and rules read, and {name!r} "
                f"is not one. {suggest(name, covariates)}"
            )
        return covariates[name]


@dataclass(frozen=True, eq=False, kw_only=True)
class StageView(FitView):
    """The people who faced one of several decisions, seen as a plain study.

    This lets each summary be written once, for a study with one decision.
    """

    whole: FitView
    position: int  # of its decision among the steps

    @classmethod
    def of(cls, whole: FitView, position: int) -> Self:
        own = of_decision(whole.dataset, whole.settings, whole.sample.steps[position])
        return cls(own, whole.lead, whole=whole, position=position)

    @property
    def step(self) -> Step:
        """Its decision, as a step of the whole study."""
        return self.whole.sample.steps[self.position]

    @property
    def record(self) -> StageRecord:
        return self.whole.settings.stages[self.step.stage]

    @cached_property
    def settings(self) -> Settings:
        whole = self.whole.settings
        levels = {name: whole.covariate_levels[name] for name in self.record.history}
        return replace(whole, **self.record.as_settings(), covariate_levels=levels, stages=[])

    @cached_property
    def sample(self) -> Sample:
        own = self.whole.sample.facing(self.step)
        return replace(own, steps=(replace(own.decision, stage=0),))

    @property
    def later_columns(self) -> set[str]:
        last = self.whole.settings.stages[-1]
        return {*last.history, last.treatment}.difference(self.record.history)

    @cached_property
    def copies(self) -> list[FitView]:
        found = [copy.stage(self.record.treatment, "") for copy in self.whole.copies]
        if not all(np.array_equal(each.dataset["obs"], self.dataset["obs"]) for each in found):
            raise OdtrError(
                f"The imputations differ in who faced {self.record.treatment!r}, so that stage has "
                "no one set of people to describe. Fit a single imputation to look at it."
            )
        return found

    def pick_following(self, rule: object) -> str:
        is_last = self.position == self.whole.sample.deciding[-1]
        if rule is None and len(self.labels) > 1 and not is_last:
            raise OdtrError(
                f"The effect of {self.record.treatment!r} depends on what is done later. Name the "
                f"rule that the later stages follow, as in rule={self.labels[0]!r}."
            )
        return super().pick_following(rule)

    def pseudo_outcomes(self, rule: str, repeat: int) -> Floats:
        """Score each arm, with the later steps' doubly robust score in the outcome's place."""
        scores = self.whole.scores("other_folds", repeat)[self.labels.index(rule)]
        fits = scores.interventions[self.position].nuisances
        later = self.step.of(scores.doubly_robust(self.position + 1))
        return fits.pseudo_outcomes(np.where(fits.step.seen, later, np.nan))


def pick(label: object, labels: Sequence[str], kind: str = "rule") -> str:
    """Check that a label from the user is among `labels`, and return it as text."""
    if str(label) not in labels:
        raise OdtrError(f"There is no {kind} {show([label])}. {suggest(label, labels)}")
    return str(label)
