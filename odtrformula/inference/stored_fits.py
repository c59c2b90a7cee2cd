"""Rebuild what the estimators worked from, out of the per-person variables of a fit's dataset.

This is why a subgroup, a curve or a summary needs no refitting, and works on a saved result.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from odtrformula.core.arrays import Bools, Floats, Ints, Singles
from odtrformula.core.follow_up import Measure
from odtrformula.core.outcome import CohortTime
from odtrformula.core.sample import Sample, Step
from odtrformula.estimators.exact_hazards import ExactHazards
from odtrformula.estimators.risks import Risks
from odtrformula.estimators.scores import Intervention, Nuisances, Scheme, Scores
from odtrformula.inference.layout import REPEAT, STAYING, as_slice
from odtrformula.inference.settings import Settings


@dataclass(frozen=True, eq=False)
class StoredFits:
    """The fitted values of one imputation. In each method, `repeat` numbers the partition."""

    dataset: xr.Dataset
    settings: Settings
    sample: Sample

    def read(self, name: str, step: Step, repeat: int, **labels: str) -> np.ndarray:
        """Read a variable for those at risk at a step, at these labels of its other dimensions.

        Without `rule=`, a variable that differs between rules is read for the first.
        """
        stored = self.dataset.variables
        where = {"repeat": repeat, "stage": step.stage, "rule": 0}
        where |= {dim: stored[dim].values.tolist().index(label) for dim, label in labels.items()}
        if step.kind == "staying":
            staying = [each for each in self.sample.steps if each.kind == "staying"]
            name, where["staying"] = STAYING + name, staying.index(step)
        if repeat and REPEAT + name in stored:
            name = REPEAT + name
        own = stored[name].isel(where, missing_dims="ignore")
        if "arm" in own.dims:
            own = own.isel(arm=as_slice(self.settings.arm_places(step.stage)[: step.n_arms]))
        values = step.of(own.values)
        return values[:, None] if step.kind == "staying" else values

    def folds(self, repeat: int) -> list[Ints]:
        """List each fold's rows."""
        if "repeat_fold" in self.dataset.variables:
            fold = self.dataset.variables["repeat_fold"].values[repeat]
        else:
            fold = pd.factorize(self.dataset.variables["fold"].values)[0]
        sizes = np.bincount(fold, minlength=self.settings.n_folds)
        return np.split(np.argsort(fold, kind="stable"), sizes.cumsum()[:-1])

    def by_pair(self, name: str, step: Step, rule: str, repeat: int) -> Singles | None:
        """Read `pair_assignment` or `pair_blip`, if the rule was learned without pairs of folds.

        They are shaped (rows, folds, arms). Each entry comes from the rule that saw neither the
        row's own fold nor that other one.
        """
        is_learned = step.n_arms > 1 and self.settings.decisions[step.stage].rules[rule].is_learned
        if name not in self.dataset or not is_learned:
            return None
        return self.read(name, step, repeat, learned_rule=rule)

    def nuisances(self, step: Step, scheme: Scheme, repeat: int) -> Nuisances:
        """Read the nuisances at a step. The outcome regression is that of the first rule."""

        def read(name: str) -> Floats:
            return self.read(name, step, repeat, scheme=scheme)

        floor = self.settings.propensity_bound
        is_known = step.n_arms == 1 or self.settings.decisions[step.stage].known_propensity
        own, hazards = step.take(step.rows), None
        outcome = self.sample.outcome
        if outcome.endpoint and not self.settings.cohort:
            outcome = outcome.at_step(step.rows, step.stage, step.kind)
        if outcome.has_exact_hazards:
            partition = 0 if scheme == "earlier_folds" else repeat  # that scheme is not repeated
            folds = [step.among(rows) for rows in self.folds(partition)]
            hazards = ExactHazards.read(outcome, own.arm, read, folds, floor)
        return Nuisances(
            own,
            read("prediction"),
            read("propensity") if step.n_arms > 1 else np.ones((len(step.rows), 1)),
            read("seen_probability") if step.lost.any() else None,
            0.0 if is_known else floor,
            floor,
            Risks.read(outcome.followed, read) if "outcome" in outcome.hazards else None,
            hazards,
        )

    def _interventions(self, step: Step, scheme: Scheme, repeat: int) -> Iterator[Intervention]:
        """Yield what each rule does at one step, with its own outcome regression."""
        shared = self.nuisances(step, scheme, repeat)
        records = self.settings.decisions[step.stage].rules
        for rule in self.dataset.variables["rule"].values.tolist():
            prediction = self.read("prediction", step, repeat, scheme=scheme, rule=rule)
            fits = replace(shared, prediction=prediction)
            if step.n_arms == 1:
                yield Intervention(step, fits, shared.propensity)
                continue
            assignment = self.read("assignment", step, repeat, scheme=scheme, rule=rule)
            has_pairs = scheme == "other_folds"
            pairs = self.by_pair("pair_assignment", step, rule, repeat) if has_pairs else None
            as_observed: bool | Bools = records[rule].kind == "observed"
            if "as_observed" in self.dataset.variables:
                as_observed = self.read("as_observed", step, 0, rule=rule) == 1
            yield Intervention(step, fits, assignment, as_observed, pairs)

    def scores(self, scheme: Scheme, repeat: int) -> list[Scores]:
        """Rebuild each rule's scores, which are all that an estimator sees."""
        by_step = [self._interventions(step, scheme, repeat) for step in self.sample.steps]
        folds = self.folds(repeat)
        if scheme == "earlier_folds":  # it has one partition, and leaves its first folds unscored
            propensity = self.dataset["propensity"].sel(scheme=scheme)
            has_fit = propensity.notnull().any([d for d in propensity.dims if d != "obs"]).values
            folds = [rows for rows in self.folds(0) if has_fit[rows].any()]
        return [Scores(self.sample, each, folds) for each in zip(*by_step, strict=True)]

    def scores_until(
        self, rules: list[Scores], scheme: Scheme, repeat: int, n: int, measure: Measure
    ) -> list[Scores]:
        """A cohort's scores for the risk, or for survival, after its first `n` periods.

        `rules` are its scores for the horizon. All but their outcome regressions stay the same.
        """
        cohort, outcome = self.settings.cohort, self.sample.outcome
        assert cohort is not None
        assert isinstance(outcome, CohortTime)

        def shown(risk: Floats) -> Floats:
            return risk if measure == "risk" else 1 - risk

        risk = outcome.risk_by(n)
        sample = self.sample.until(n, replace(risk, values=shown(risk.values)))
        if (
            n not in cohort.curve_periods
        ):  # the horizon's own fits are of the risk, or of 1 minus it
            risks = [[each.nuisances.prediction for each in rule.interventions] for rule in rules]
            if outcome.endpoint.measure == "survival":
                risks = [[1 - each for each in rule] for rule in risks]
        else:
            # The cells run through the times, then their steps, then people, then arms.
            sizes = [
                len(step.rows) * step.n_arms
                for each in cohort.curve_periods[: cohort.curve_periods.index(n) + 1]
                for step in self.sample.steps
                if step.stage < each
            ]
            edges = np.cumsum([0, *sizes])[-len(sample.steps) - 1 :]
            stored = self.dataset["earlier_risk"].sel(scheme=scheme).values[:, repeat]
            risks = [
                [
                    cells[start:stop].reshape(-1, step.n_arms).astype(float)
                    for step, (start, stop) in zip(sample.steps, pairwise(edges), strict=True)
                ]
                for cells in stored
            ]
        found = []
        for rule, by_step in zip(rules, risks, strict=True):
            steps = [
                replace(each, nuisances=replace(each.nuisances, prediction=shown(own)))
                for each, own in zip(rule.interventions, by_step, strict=False)
            ]
            found.append(Scores(sample, steps, rule.folds))
        return found
