"""A result's dataset, read through types. Whatever comes after a fit starts from here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from odtrformula.core.arrays import Floats, Ints, Label, Singles, shown_label
from odtrformula.core.follow_up import FollowUp
from odtrformula.core.sample import Column, Outcome, Sample
from odtrformula.errors import OdtrError, check_choice, show, suggest
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.estimators.risks import Risks
from odtrformula.estimators.scores import Intervention, Nuisances, Scheme, Scores
from odtrformula.estimators.variance import Estimates
from odtrformula.inference.settings import Settings

# What `Estimates` needs beyond the values and their curves.
ESTIMATE_PARTS = ("pair_effect", "repeat_shift", "repeat_spread", "imputation_shift")
IMPUTED = "imputed_"  # the prefix of a per-person variable, for every imputation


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
        from odtrformula.inference.view import StagedView

        kind = StagedView if self.settings.stages else FitView
        return kind(self.dataset, self.lead, self.is_simultaneous)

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

    @property
    def stages(self) -> Sequence["FitView"]:
        """Each as a study of those who faced it."""
        return [self]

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
        """Those that the stages name, but are not known at its first decision."""
        return set()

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
    def sample(self) -> Sample:
        if (endpoint := self.settings.endpoint) is None:
            outcome = Outcome(self._array("outcome"), self.settings.family, self.settings.outcome)
        else:
            time, status = self._array("exit_time"), self._array("status").astype(np.intp)
            outcome = Outcome.of_times(FollowUp(endpoint, time, status))
        arm, weight = self._array("arm_given").astype(np.intp), self._array("weight")
        return Sample.of_one_stage(outcome, arm, len(self.arms), weight, self.cluster)

    def folds(self, repeat: int = 0) -> list[Ints]:
        """Each fold's rows."""
        stored = self._optional("repeat_fold")
        fold = pd.factorize(self._array("fold"))[0] if stored is None else stored[repeat]
        sizes = np.bincount(fold, minlength=self.settings.n_folds)
        return np.split(np.argsort(fold, kind="stable"), sizes.cumsum()[:-1])

    def _under(self, name: str, scheme: Scheme, repeat: int) -> Floats:
        if not repeat:
            return self._array(name)[self.schemes.index(scheme)]
        stored = self.dataset.variables[f"repeat_{name}"]
        by_repeat = np.moveaxis(stored.values, stored.dims.index("repeat"), 0)
        return by_repeat[repeat, self.schemes.index(scheme)]

    def by_pair(self, name: str, rule: str, repeat: int) -> Singles | None:
        """`pair_assignment` or `pair_blip`, (rows, folds, arms), if the rule has it."""
        if name not in self.dataset or rule not in self.learned_rules:
            return None
        return self._array(name)[self.learned_rules.index(rule), repeat]

    def nuisances(self, scheme: Scheme, repeat: int = 0) -> Nuisances:
        """At a stage, `prediction` is the first rule's."""
        floor, has_gaps = self.settings.propensity_bound, "seen_probability" in self.dataset
        risks = None
        if follow_up := self.sample.outcome.follow_up:
            names = ("risk", "augmented_risk", "uncensored_probability", "event_weight")
            risks = Risks(follow_up, *(self._under(name, scheme, repeat) for name in names))
        return Nuisances(
            self.sample.decision,
            self._prediction(scheme, repeat),
            self._under("propensity", scheme, repeat),
            self._under("seen_probability", scheme, repeat) if has_gaps else None,
            0.0 if self.settings.known_propensity else floor,
            floor,
            risks,
        )

    def _prediction(self, scheme: Scheme, repeat: int) -> Floats:
        return self._under("prediction", scheme, repeat)

    def pseudo_outcomes(self, rule: str, repeat: int) -> Floats:
        """Cross-fitted, (rows, arms). Any later stages follow `rule`."""
        return self.nuisances("other_folds", repeat).pseudo_outcomes(self.sample.outcome.values)

    def steps(self, scheme: Scheme, repeat: int) -> list[Intervention]:
        """For each rule."""
        nuisances, rules = self.nuisances(scheme, repeat), self.settings.rules
        assignments = zip(self.labels, self._under("assignment", scheme, repeat), strict=True)
        return [
            Intervention(
                nuisances,
                assignment,
                rules[label].kind == "observed",
                self.by_pair("pair_assignment", label, repeat) if scheme == "other_folds" else None,
            )
            for label, assignment in assignments
        ]

    def scores(self, scheme: Scheme, repeat: int = 0) -> list[Scores]:
        """For each rule."""
        rules = self._steps_by_rule(scheme, repeat)
        folds = self.folds(repeat if scheme != "earlier_folds" else 0)
        folds = [
            rows for rows in folds if not np.isnan(rules[0][0].nuisances.propensity[rows[0], 0])
        ]
        return [Scores(self.sample, steps, folds) for steps in rules]

    def _steps_by_rule(self, scheme: Scheme, repeat: int) -> list[list[Intervention]]:
        return [[step] for step in self.steps(scheme, repeat)]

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
        blips = self._under("blip", "other_folds", repeat)[self.learned_rules.index(rule)]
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


def pick(label: object, labels: Sequence[str], kind: str = "rule") -> str:
    if str(label) not in labels:
        raise OdtrError(f"There is no {kind} {show([label])}. {suggest(label, labels)}")
    return str(label)
