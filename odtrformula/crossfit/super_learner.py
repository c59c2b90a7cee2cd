"""The SuperLearner of one nuisance, for many training sets at once.

The training sets share their base fits wherever those are on the same rows. Each training set then
chooses its own ensemble weights, from the held-out predictions of fits that lie within it.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from odtrformula.core.arrays import Bools, Floats
from odtrformula.crossfit.candidates import FitLog
from odtrformula.crossfit.partition import Blocks, Partition, Piece
from odtrformula.crossfit.regression import Regression, fit_library, predict_by_arm
from odtrformula.crossfit.runner import Runner
from odtrformula.crossfit.stacking import Ensemble, convex_weights, error_products


@dataclass(frozen=True)
class Demand:
    """The predictions that are wanted from one training set."""

    blocks: frozenset[int]  # the blocks that the fit to the whole set must predict
    held_out: bool  # whether each of its blocks is predicted from a fit to its other blocks
    inner_in_sample: bool  # whether those inner fits also predict the blocks they were fitted on
    keep_models: bool  # whether the fitted learners are kept, to predict for other people later


def plan_fits(partition: Partition, demands: Mapping[Blocks, Demand]) -> dict[Blocks, set[int]]:
    """Map each set of rows that must be fitted on to the blocks that its fit must predict."""
    plan: dict[Blocks, set[int]] = defaultdict(set)
    for training, demand in demands.items():
        if demand.blocks:
            plan[training] |= demand.blocks
        if demand.held_out:
            for inner, held in partition.inner_splits(training):
                plan[inner].update((held, *inner) if demand.inner_in_sample else (held,))
    return dict(plan)


class SuperLearner:
    """One nuisance's base fits, and an `Ensemble` for each training set in `demands`.

    Making one runs all of its fits. Only their predictions are kept, unless a demand says more.
    """

    def __init__(self, job: Regression, demands: Mapping[Blocks, Demand], runner: Runner) -> None:
        self._job = job
        plan = plan_fits(job.partition, demands)
        tasks = [
            (job, rows, tuple(sorted(blocks)), rows in demands and demands[rows].keep_models)
            for rows, blocks in plan.items()
        ]
        self._fits = dict(zip(plan, runner.map(fit_library, tasks), strict=True))
        self.ensembles = {training: self._weigh(training, d) for training, d in demands.items()}

    def _weigh(self, training: Blocks, demand: Demand) -> Ensemble:
        """Choose one training set's weights. A learner that failed in any of its fits gets none.

        The risks are recorded whenever the held-out predictions exist, even for a lone learner.
        """
        names, fits = self._job.library.names, self._fits
        can_split = len(training) > 1 or len(names) > 1
        splits = self._job.partition.inner_splits(training) if can_split or demand.held_out else []
        # Only fits inside this training set are consulted, so a failure elsewhere cannot leak in.
        used = [fits[training]] if demand.blocks else []
        used += [fits[inner] for inner, _ in splits if demand.held_out]
        log = FitLog.merged(fit.log for fit in used)
        succeeded: Bools = np.logical_and.reduce([fit.succeeded for fit in used])
        if not succeeded.any():
            raise log.all_failed(f"the {self._job.role} model")
        weights, risks = succeeded / succeeded.sum(), np.full(len(names), np.nan)
        if can_split and all(s in fits and held in fits[s].predictions for s, held in splits):
            products = self._error_products(splits, succeeded)
            risks[succeeded] = products.diagonal()
            if succeeded.sum() > 1:
                weights[succeeded] = convex_weights(products)
        return Ensemble(names, weights, risks, log, used[0].models if demand.keep_models else {})

    def _error_products(self, splits: Sequence[Piece], succeeded: Bools) -> Floats:
        """Return the mean products of the held-out errors of the learners that succeeded."""
        job, predictions = self._job, self._by_learner(splits)
        rows = job.partition.predicted_rows(splits)
        if not (usable := job.usable[rows]).all():
            rows, predictions = rows[usable], predictions[usable]
        errors = job.errors(predictions, rows)[:, :, succeeded]
        return error_products(errors, job.sample.weight[rows])

    def _by_learner(self, pieces: Sequence[Piece]) -> Floats:
        """Return every learner's predictions for the pieces, shaped (rows, arms, learners)."""
        return np.concatenate([self._fits[rows].predictions[block] for rows, block in pieces])

    def of_learner(self, learner: int, pieces: Sequence[Piece]) -> Floats:
        """Return one learner's predictions for the pieces, shaped (rows, arms)."""
        parts = (self._fits[rows].predictions[block] for rows, block in pieces)
        return np.concatenate([part[:, :, learner] for part in parts])

    def for_everyone(self, learner: int, training: Blocks) -> Floats:
        """Predict every row from one learner's kept fit to `training`, shaped (rows, arms).

        This is done on demand. Storing it for every training set would be a fifth of the memory.
        """
        job, model = self._job, self.ensembles[training].models.get(learner)
        if model is None:  # it failed
            return np.full((len(job.sample), job.step.n_arms), np.nan)
        candidate = job.library.candidates[learner]
        matrix = job.library.matrices[candidate.matrix]
        return predict_by_arm(candidate, model, matrix, job.n_classes)

    def predict(self, training: Blocks, pieces: Sequence[Piece]) -> Floats:
        """Combine the learners' predictions for the pieces, with the weights of `training`."""
        weights, each = self.ensembles[training].weights, self._by_learner(pieces)
        if len(weights) == 1:
            return each[:, :, 0]
        if not weights.all():  # a learner that failed predicts NaN, which no zero cancels
            each, weights = each.take(np.flatnonzero(weights), axis=2), weights[weights > 0]
        return (each.reshape(-1, len(weights)) @ weights).reshape(each.shape[:2])
