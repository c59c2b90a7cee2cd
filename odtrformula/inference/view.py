"""A result's dataset, read through types. Whatever comes after a fit starts from here."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from odtrformula.core.arrays import Floats, Ints, Label, Singles, shown_label
from odtrformula.core.sample import Column, Sample, Step
from odtrformula.errors import OdtrError, check_choice, show, suggest
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.estimators.risks import Risks
from odtrformula.estimators.scores import Intervention, Nuisances, Scheme, Scores
from odtrformula.estimators.variance import Estimates
from odtrformula.inference.layout import IMPUTED, StoredSteps, as_slice
from odtrformula.inference.settings import Settings, StageRecord

# What `Estimates` needs beyond the values and their curves.
ESTIMATE_PARTS = ("pair_effect", "repeat_shift", "repeat_spread", "imputation_shift")


@dataclass(frozen=True, eq=False)
class View:
    """Tables of figures are shaped (labels, estimators)."""

    dataset: xr.Dataset
    lead: str | None = None  # the estimator to report, where the user chose one
    is_simultaneous: bool = False

    def _array(self, name: str) -> np.ndarray:
        return self.dataset.variables[name].values

    def _optional(self, name: str) -> np.ndarray | None:
        return self._array(name) if name in self.dataset.variables else None

    def _list(self, name: str) -> list:
        return self._array(name).tolist()

    # What every result has.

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
        """None for values; for contrasts, how they were made."""
        return self.dataset.attrs.get("scale")

    @property
    def is_ratio(self) -> bool:
        """Whether its errors and influence curves are on the log scale."""
        return self.scale in ("ratio", "odds_ratio")

    @property
    def dim(self) -> str:
        return "contrast" if "contrast" in self.dataset.variables["estimate"].dims else "rule"

    @property
    def labels(self) -> list[str]:
        return self._list(self.dim)

    @property
    def base_rules(self) -> list[str]:
        """Each label's rule, without any subgroup."""
        return self._list("base_rule" if "base_rule" in self.dataset.coords else "rule")

    @property
    def subgroups(self) -> list[str] | None:
        """Each label's subgroup."""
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
        return self._array("p_value") if "p_value" in self.dataset else None

    @property
    def p_interaction(self) -> Floats | None:
        """Of contrasts within subgroups: the test that a row's contrast is the same in them all."""
        return self._optional("p_interaction")

    @property
    def n_differ(self) -> Floats | None:
        """Of a contrast: for how many people its rules differ; NaN where that is not known."""
        return self._optional("n_differ") if self.dim == "contrast" else None

    @property
    def seed_error(self) -> Floats:
        found = self._optional("seed_error")
        return np.full(self.estimate.shape, np.nan) if found is None else found

    @property
    def estimand(self) -> np.ndarray:
        return self._array("estimand")

    @cached_property
    def cluster(self) -> Ints | None:
        return pd.factorize(self._array("cluster"))[0] if self.dataset.attrs["clustered"] else None

    @property
    def n_units(self) -> int:
        """Of independent units: clusters, or else rows."""
        return self.n_rows if self.cluster is None else int(self.cluster.max()) + 1

    @cached_property
    def estimates(self) -> Estimates:
        """On the scale of the influence curves, which for a ratio is the logarithm."""
        value = np.log(self.estimate) if self.is_ratio else self.estimate
        optional = map(self._optional, ESTIMATE_PARTS)
        estimates = Estimates.of(value, self._array("influence"), self.cluster, *optional)
        if (degrees := self._optional("cluster_degrees")) is not None:
            estimates = replace(estimates, most_degrees=degrees)
        return estimates.on_every_cluster() if self.settings.counts_every_cluster else estimates

    def select(self, estimators: Sequence[str]) -> Self:
        return replace(self, dataset=self.dataset.sel(estimator=list(estimators)))

    def pick_estimator(self, estimator: str | None = None) -> str:
        """The estimator asked for or, by default, the one to report."""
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
        """The per-person fits, which `purpose` needs."""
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
    """A fit's own result, which also holds what each row was scored with."""

    @property
    def arms(self) -> list[Label]:
        return list(map(shown_label, self._list("arm")))

    @property
    def shares(self) -> Floats:
        """Shaped (rules, arms), after any stages."""
        return self._array("share")

    @cached_property
    def stages(self) -> Sequence["FitView"]:
        """Each decision, as a study of those who faced it. A plain study is that already."""
        if not self.settings.stages:
            return [self]
        return [StageView.of(self, at) for at in self.sample.deciding]

    @cached_property
    def copies(self) -> Sequence["FitView"]:
        """One for each imputation. The view itself shows the first's rows."""
        stored = {
            str(n): v for n, v in self.dataset.variables.items() if str(n).startswith(IMPUTED)
        }

        def copy(at: int) -> FitView:
            own = {name.removeprefix(IMPUTED): each[..., at] for name, each in stored.items()}
            return replace(self, dataset=self.dataset.assign(own))

        return [self, *map(copy, range(1, self.settings.imputations))]

    def pooled(self, estimate: Callable[["FitView", int], Estimates]) -> Estimates:
        """Over imputations and partitions, from a function of one of each."""
        repeats = range(self.settings.repeats)
        by_copy = [Estimates.pool([estimate(copy, at) for at in repeats]) for copy in self.copies]
        return Estimates.of_imputations(by_copy)

    @property
    def later_columns(self) -> set[str]:
        """The columns that the stages name, but that are not known at its first decision."""
        return self.stages[0].later_columns if self.settings.stages else set()

    def stage(self, name: object, purpose: str) -> "FitView":
        """By its treatment. None stands for the only one."""
        names = [each.settings.treatment for each in self.stages]
        if name is None and len(names) > 1:
            raise OdtrError(f"{purpose} is for one stage. Name it, as in stage={names[0]!r}.")
        return self.stages[0 if name is None else names.index(pick(name, names, "stage"))]

    @property
    def learned_rules(self) -> list[str]:
        return self._list("learned_rule")

    @property
    def schemes(self) -> list[Scheme]:
        return self._list("scheme")

    @property
    def rule_scheme(self) -> Scheme:
        """Where to read whom a rule treats: its whole-sample version, if the fit kept that."""
        return "whole_sample" if "whole_sample" in self.schemes else self.reported_scheme

    @property
    def reported_scheme(self) -> Scheme:
        return next(each.scheme for each in ESTIMATORS.values() if each.scheme in self.schemes)

    @cached_property
    def _stored(self) -> StoredSteps:
        return StoredSteps(self.dataset, self.settings)

    @cached_property
    def sample(self) -> Sample:
        return Sample(self._stored.outcome, self._stored.steps, self._array("weight"), self.cluster)

    def folds(self, repeat: int = 0) -> list[Ints]:
        """Each fold's rows."""
        stored = self._optional("repeat_fold")
        fold = pd.factorize(self._array("fold"))[0] if stored is None else stored[repeat]
        sizes = np.bincount(fold, minlength=self.settings.n_folds)
        return np.split(np.argsort(fold, kind="stable"), sizes.cumsum()[:-1])

    def _read(self, name: str, step: Step, scheme: Scheme, repeat: int, **where: int) -> Floats:
        return self._stored.read(name, step, repeat, scheme=self.schemes.index(scheme), **where)

    def by_pair(
        self, name: str, rule: str, repeat: int, step: Step | None = None
    ) -> Singles | None:
        """`pair_assignment` or `pair_blip`, (rows, folds, arms), if the rule has it at the step."""
        step = step or self.sample.decision
        is_learned = step.n_arms > 1 and self.settings.decisions[step.stage].rules[rule].is_learned
        if name not in self.dataset or not is_learned:
            return None
        return self._stored.read(name, step, repeat, learned_rule=self.learned_rules.index(rule))

    def nuisances(self, scheme: Scheme, repeat: int = 0, step: Step | None = None) -> Nuisances:
        """The fitted values at a step, by default the only one, with the first rule's outcome."""
        step, floor = step or self.sample.decision, self.settings.propensity_bound

        def read(name: str) -> Floats:
            return self._read(name, step, scheme, repeat, rule=0)

        is_known = step.n_arms == 1 or self.settings.decisions[step.stage].known_propensity
        return Nuisances(
            step.take(step.rows),
            read("prediction"),
            read("propensity") if step.n_arms > 1 else np.ones((len(step.rows), 1)),
            read("seen_probability") if step.lost.any() else None,
            0.0 if is_known else floor,
            floor,
            Risks.read(self.sample.outcome, read),
        )

    def pseudo_outcomes(self, rule: str, repeat: int) -> Floats:
        """Cross-fitted, (rows, arms). Any later stages follow `rule`."""
        return self.nuisances("other_folds", repeat).pseudo_outcomes(self.sample.outcome.values)

    def _interventions(self, step: Step, scheme: Scheme, repeat: int) -> Iterator[Intervention]:
        """What each rule does at one step."""
        shared, records = self.nuisances(scheme, repeat, step), self.settings.decisions[step.stage]
        for at, label in enumerate(self.labels):
            fits = replace(
                shared, prediction=self._read("prediction", step, scheme, repeat, rule=at)
            )
            if step.n_arms == 1:
                yield Intervention(step, fits, shared.propensity)
                continue
            assignment = self._read("assignment", step, scheme, repeat, rule=at)
            pairs = None
            if scheme == "other_folds":
                pairs = self.by_pair("pair_assignment", label, repeat, step)
            yield Intervention(
                step, fits, assignment, records.rules[label].kind == "observed", pairs
            )

    def scores(self, scheme: Scheme, repeat: int = 0) -> list[Scores]:
        """For each rule, what the estimators worked from."""
        by_step = [self._interventions(step, scheme, repeat) for step in self.sample.steps]
        folds = self.folds(repeat)
        if scheme == "earlier_folds":  # it has one partition, and leaves its first folds unscored
            propensity = self.dataset.variables["propensity"].isel(
                scheme=self.schemes.index(scheme)
            )
            has_fit = propensity.notnull().any([d for d in propensity.dims if d != "obs"]).values
            folds = [rows for rows in self.folds() if has_fit[rows].any()]
        return [Scores(self.sample, each, folds) for each in zip(*by_step, strict=True)]

    @cached_property
    def repeats(self) -> list[dict[Scheme, list[Scores]]]:
        """Each partition's scores, under the schemes that the estimators use."""
        schemes = dict.fromkeys(ESTIMATORS[name].scheme for name in self.estimators)
        return [
            {scheme: self.scores(scheme, repeat) for scheme in schemes}
            for repeat in range(self.settings.repeats)
        ]

    def pick_learned(self, rule: object) -> str:
        """Check a label. None stands for the only learned rule."""
        labels = [label for label in self.learned_rules if label in self.labels]
        if rule is None and len(labels) > 1:
            raise OdtrError(f"Several rules were learned. Name the learned rule: {show(labels)}.")
        if not labels:
            raise OdtrError(
                "This needs a learned rule, and the fit has none. Add 'optimal' to rules."
            )
        return labels[0] if rule is None else pick(rule, labels, "learned rule")

    def pick_following(self, rule: object) -> str:
        """The rule that any later stages follow."""
        return self.labels[0] if rule is None else pick(rule, self.labels)

    def blips(self, rule: str, purpose: str, repeat: int = 0) -> Floats:
        """Each person's blips from the rule learned without their fold, (rows, arms)."""
        at = self.learned_rules.index(rule)
        blips = self._read("blip", self.sample.decision, "other_folds", repeat, learned_rule=at)
        if np.isnan(blips).any():
            raise OdtrError(
                f"{purpose} needs blips, but the rule {rule!r} gives weight to a classifier, which "
                "has none. Use a library of regressors."
            )
        return blips

    @property
    def covariates(self) -> dict[str, Column]:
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
    """Those who faced one of several decisions, as a plain study. Summaries of a stage read it."""

    whole: FitView
    position: int  # of its decision among the steps

    @classmethod
    def of(cls, whole: FitView, position: int) -> Self:
        step = whole.sample.steps[position]
        rules = whole.settings.stages[step.stage].rules
        learned = [at for at, label in enumerate(whole.learned_rules) if rules[label].is_learned]
        unwanted = [name for name in whole.dataset.variables if str(name).startswith(IMPUTED)]
        unwanted += ["influence", *ESTIMATE_PARTS]
        own = whole.dataset.drop_vars(unwanted, errors="ignore").isel(stage=step.stage, drop=True)
        own = own.drop_dims("staying", errors="ignore").isel(
            arm=as_slice(whole._stored.arm_places(step.stage)),
            obs=as_slice(step.rows),
            learned_rule=as_slice(learned),
        )
        return cls(own, whole.lead, whole=whole, position=position)

    @property
    def step(self) -> Step:
        """Its decision, among all the people of the study."""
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
        scores = self.whole.scores("other_folds", repeat)[self.labels.index(rule)]
        fits = scores.interventions[self.position].nuisances
        later = self.step.of(scores.doubly_robust(self.position + 1))
        return fits.pseudo_outcomes(np.where(fits.step.seen, later, np.nan))


def pick(label: object, labels: Sequence[str], kind: str = "rule") -> str:
    if str(label) not in labels:
        raise OdtrError(f"There is no {kind} {show([label])}. {suggest(label, labels)}")
    return str(label)
