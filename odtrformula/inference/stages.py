"""The dataset of a study with stages, read as a whole and one stage at a time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from odtrformula.core.arrays import Bools, Floats, Ints
from odtrformula.core.sample import Outcome, Sample, Step
from odtrformula.errors import OdtrError
from odtrformula.estimators.scores import Intervention, Scheme
from odtrformula.inference.settings import Settings, StageRecord
from odtrformula.inference.view import ESTIMATE_PARTS, IMPUTED, FitView


class StagedView(FitView):
    @property
    def entered(self) -> Bools:
        """Shaped (stages, rows)."""
        return self._array("entered") == 1

    def _arm_places(self, record: StageRecord) -> list[int]:
        return [self.settings.arms.index(arm) for arm in record.arms]

    @cached_property
    def _decisions(self) -> list[list[Step]]:
        """By stage."""
        found, stayed = [], [*self.entered[1:], ~np.isnan(self._array("outcome"))]
        for at, record in enumerate(self.settings.stages):
            codes = np.full(len(self.arms) + 1, -1)
            codes[self._arm_places(record)] = range(len(record.arms))
            arm = codes[self._array("arm_given")[at]]
            found.append(Step.at_stage(arm, len(record.arms), self.entered[at], stayed[at]))
        return found

    @cached_property
    def sample(self) -> Sample:
        outcome = Outcome(self._array("outcome"), self.settings.family, self.settings.outcome)
        decisions = tuple(decision for each in self._decisions for decision in each)
        return Sample(outcome, decisions, self._array("weight"), self.cluster)

    @cached_property
    def _steps(self) -> list["StepView"]:
        found: list[StepView] = []
        imputed = [name for name in self.dataset.variables if str(name).startswith(IMPUTED)]
        shared = self.dataset.drop_vars(["influence", *ESTIMATE_PARTS, *imputed], errors="ignore")
        for at, record in enumerate(self.settings.stages):
            for decision in self._decisions[at]:
                rules = record.rules if decision.n_arms > 1 else {}
                learned = [
                    i
                    for i, label in enumerate(self.learned_rules)
                    if label in rules and rules[label].is_learned
                ]
                own = shared.isel(stage=at, drop=True).isel(
                    arm=_compact(self._arm_places(record)[: decision.n_arms]),
                    obs=_compact(decision.rows),
                    learned_rule=_compact(learned),
                )
                if decision.seen[decision.rows].all():
                    own = own.drop_vars("seen_probability", errors="ignore")
                found.append(StepView(own, self.lead, whole=self, record=record, step=len(found)))
        return found

    @property
    def stages(self) -> list["StepView"]:
        return [self._steps[at] for at in self.sample.deciding]

    @property
    def later_columns(self) -> set[str]:
        return self.stages[0].later_columns

    def _steps_by_rule(self, scheme: Scheme, repeat: int) -> list[list[Intervention]]:
        scored = np.ones(self.n_rows, dtype=bool)
        if scheme == "earlier_folds":  # everyone who is scored has a propensity at some stage
            propensity = self._array("propensity")[:, self.schemes.index(scheme)]
            has_fit = ~np.isnan(propensity).all(axis=(0, 2))
            for rows in self.folds():
                scored[rows] = has_fit[rows].any()
        by_step = [
            [step.for_everyone(decision, scored) for step in view.steps(scheme, repeat)]
            for view, decision in zip(self._steps, self.sample.steps, strict=True)
        ]
        return list(map(list, zip(*by_step, strict=True)))


@dataclass(frozen=True, eq=False, kw_only=True)
class StepView(FitView):
    """Those who faced one decision, as a study of one stage."""

    whole: StagedView
    record: StageRecord
    step: int

    @property
    def rows(self) -> Ints:
        return self.whole.sample.steps[self.step].rows

    @cached_property
    def settings(self) -> Settings:
        whole = self.whole.settings
        levels = {name: whole.covariate_levels[name] for name in self.record.history}
        return replace(whole, **self.record.as_settings(), covariate_levels=levels, stages=[])

    @cached_property
    def sample(self) -> Sample:
        return self.whole.sample.facing(self.whole.sample.steps[self.step])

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
        if rule is None and len(self.labels) > 1 and self.step != self.whole.sample.deciding[-1]:
            raise OdtrError(
                f"The effect of {self.record.treatment!r} depends on what is done later. Name the "
                f"rule that the later stages follow, as in rule={self.labels[0]!r}."
            )
        return super().pick_following(rule)

    def _prediction(self, scheme: Scheme, repeat: int) -> Floats:
        return self._under("prediction", scheme, repeat)[0]

    def steps(self, scheme: Scheme, repeat: int) -> list[Intervention]:
        predictions = self._under("prediction", scheme, repeat)
        return [
            replace(step, nuisances=replace(step.nuisances, prediction=prediction))
            for step, prediction in zip(super().steps(scheme, repeat), predictions, strict=True)
        ]

    def pseudo_outcomes(self, rule: str, repeat: int) -> Floats:
        scores = self.whole.scores("other_folds", repeat)[self.labels.index(rule)]
        fits = scores.interventions[self.step].nuisances
        later = np.where(fits.step.seen, scores.doubly_robust(self.step + 1), np.nan)
        return fits.pseudo_outcomes(later)[self.rows]


def _compact(positions: Ints | list[int]) -> slice | Ints:
    """A run of positions as a slice, which copies nothing."""
    positions = np.asarray(positions, dtype=np.intp)
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(positions[0], positions[-1] + 1)
    return positions
