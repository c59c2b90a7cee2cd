"""What is kept of one stage once it is fitted: the values that score each row, and its rules."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from odtrformula.core.arrays import Floats, Singles
from odtrformula.core.sample import Step
from odtrformula.crossfit.candidates import Role
from odtrformula.crossfit.nuisances import StepInputs
from odtrformula.crossfit.partition import Blocks, Partition
from odtrformula.crossfit.stacking import Ensemble
from odtrformula.crossfit.training import RuleFit, TrainingSet
from odtrformula.estimators.scores import Intervention, Nuisances, Scheme


@dataclass(frozen=True, eq=False)
class StepFit:
    """For the rules that share its outcome regression. Rows are those who face the decision."""

    model: StepInputs
    partition: Partition
    nuisances: dict[Scheme, Nuisances]
    ensembles: dict[Role, dict[Blocks, Ensemble]]
    rules: dict[str, dict[Blocks, RuleFit]]  # the learned ones
    whole_samples: dict[str, TrainingSet]  # by learned rule, where it is yet to be steadied

    def assignment(self, label: str, scored: Mapping[Blocks, Blocks]) -> Floats:
        """Each fold's rows by the rule of the training set that scores it; NaN in the others."""
        if label not in self.rules:
            return self.model.known_rules[label]
        assignment = np.full((len(self.partition.fold), self.model.step.n_arms), np.nan)
        for training, folds in scored.items():
            rows = self.partition.rows(folds)
            assignment[rows] = self.rules[label][training].choices.assignment(rows)
        return assignment

    def blips(self, label: str, scheme: Scheme) -> Floats:
        blips = np.full((len(self.partition.fold), self.model.step.n_arms), np.nan)
        for training, folds in self.partition.scored(scheme).items():
            blips[self.partition.rows(folds)] = self.rules[label][training].scored_blips
        return blips

    def by_pair(self, label: str, name: Literal["assignment", "blips"]) -> Singles | None:
        """For each row, that of the rule learned without its fold and each other fold in turn.

        Shaped (rows, folds, arms). A row's own fold has the rule that scores it.
        """
        sets = self.partition.scored("other_folds")
        fits = [self.rules.get(label, {}).get(training) for training in sets]
        pairs = [fit.pairs for fit in fits if fit and fit.pairs]
        if not pairs:
            return None
        own = self.blips(label, "other_folds") if name == "blips" else self.assignment(label, sets)
        found = np.repeat(own.astype(np.float32)[:, None], len(sets), axis=1)
        for left_out, (training, each) in enumerate(zip(sets, pairs, strict=True)):
            rows, values = self.partition.rows(training), getattr(each, name)
            if not (made := ~np.isnan(values[:, 0])).all():
                rows, values = rows[made], values[made]
            found[rows, left_out] = values
        return found

    def intervention(self, label: str, scheme: Scheme, step: Step) -> Intervention:
        """What a rule does at this step. `step` is the whole study's."""
        return Intervention(
            step,
            self.nuisances[scheme],
            self.assignment(label, self.partition.scored(scheme)),
            label in self.model.observed_rules,
            self.by_pair(label, "assignment") if scheme == "other_folds" else None,
        )

    @classmethod
    def steadied(cls, repeats: Sequence[Self]) -> list[Self]:
        """One stage under several partitions, which now share one whole-sample rule."""
        if len(repeats) == 1:
            return list(repeats)
        whole = repeats[0].partition.everything
        steady = {
            label: learner.steady(
                [each.rules[label][whole] for each in repeats],
                [each.whole_samples[label] for each in repeats],
            )
            for learner in repeats[0].model.learners
            for label in learner.labels
            if label in repeats[0].rules
        }

        def rules(stage: Self) -> dict[str, dict[Blocks, RuleFit]]:
            rows = stage.partition.rows(whole)
            return {
                label: stage.rules[label]
                | {whole: replace(fit, scored_blips=fit.scored_blips[rows])}
                for label, fit in steady.items()
            }

        return [replace(each, rules=rules(each), whole_samples={}) for each in repeats]
