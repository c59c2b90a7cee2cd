"""What is kept of one step once it is fitted: the values that score each row, and its rules."""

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
    """One step on one partition, for a group of rules that share an outcome regression.

    Its arrays have a row for each person at risk at the step.
    """

    model: StepInputs
    partition: Partition
    nuisances: dict[Scheme, Nuisances]
    ensembles: dict[Role, dict[Blocks, Ensemble]]
    rules: dict[str, dict[Blocks, RuleFit]]  # each learned rule, in each training set
    whole_samples: dict[str, TrainingSet]  # by learned rule, until partitions are averaged

    def assignment(self, label: str, scored: Mapping[Blocks, Blocks]) -> Floats:
        """Return a rule's probability of giving each arm, shaped (rows, arms).

        `scored` maps training sets to folds. A learned rule treats each fold as it was learned in
        that training set, and is NaN in any other fold.
        """
        if label not in self.rules:
            return self.model.known_rules[label]
        assignment = np.full((len(self.partition.fold), self.model.step.n_arms), np.nan)
        for training, folds in scored.items():
            rows = self.partition.rows(folds)
            assignment[rows] = self.rules[label][training].choices.assignment(rows)
        return assignment

    def blips(self, label: str, scheme: Scheme) -> Floats:
        """Return the learned blips that score each row, (rows, arms), with NaN in unscored rows."""
        blips = np.full((len(self.partition.fold), self.model.step.n_arms), np.nan)
        for training, folds in self.partition.scored(scheme).items():
            blips[self.partition.rows(folds)] = self.rules[label][training].scored_blips
        return blips

    def by_pair(self, label: str, name: Literal["assignment", "blips"]) -> Singles | None:
        """Return each row's assignment or blips under the rules learned without a pair of folds.

        The result is (rows, folds, arms), and entry (i, u) leaves out both fold u and row i's own
        fold. Where those are the same, or the learner gave no such rule, the entry is that of the
        rule which scores the row. The result is None if no pair rules were learned.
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
        """Return what a rule does at this step. `step` is the whole study's, with all its rows."""
        return Intervention(
            step,
            self.nuisances[scheme],
            self.assignment(label, self.partition.scored(scheme)),
            self.model.observed_rules.get(label, False),
            self.by_pair(label, "assignment") if scheme == "other_folds" else None,
        )

    @classmethod
    def average_over_partitions(cls, repeats: Sequence[Self]) -> list[Self]:
        """Give each partition's fit of one step the same whole-sample rules: their average.

        The rules of the other training sets belong to their own partition, and are left alone.
        """
        if len(repeats) == 1:
            return list(repeats)
        first, whole = repeats[0], repeats[0].partition.everything
        learners = {label: each for each in first.model.learners for label in each.labels}
        results = [replace(each, rules=dict(each.rules), whole_samples={}) for each in repeats]
        for label in first.rules:
            fits = [each.rules[label][whole] for each in repeats]
            mean = learners[label].average(fits, [each.whole_samples[label] for each in repeats])
            for each in results:
                # The mean's blips are in the study's order, and a partition's go fold by fold.
                own = replace(mean, scored_blips=mean.scored_blips[each.partition.rows(whole)])
                each.rules[label] = each.rules[label] | {whole: own}
        return results
