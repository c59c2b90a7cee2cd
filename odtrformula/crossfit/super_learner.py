"""The SuperLearner of a nuisance: base fits shared between training sets, and each set's mix."""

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

    blocks: frozenset[int]  # from the fit to the whole set
    held_out: bool  # of each of its blocks, from the fit to its others
    inner_in_sample: bool  # of those other blocks too
    keep_models: bool


def plan_fits(partition: Partition, demands: Mapping[Blocks, Demand]) -> dict[Blocks, set[int]]:
    """Each set of rows to fit on, once, and the blocks that it must predict."""
    plan: dict[Blocks, set[int]] = defaultdict(set)
    for training, demand in demands.items():
        if demand.blocks:
            plan[training] |= demand.blocks
        for inner, held in partition.inner_splits(training) if demand.held_out else ():
            plan[inner].update((held, *inner) if demand.inner_in_sample else (held,))
    return dict(plan)


class SuperLearner:
    """Making one runs its fits."""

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
        names, fits = self._job.library.names, self._fits
        can_split = len(training) > 1 or len(names) > 1
        splits = self._job.partition.inner_splits(training) if can_split or demand.held_out else []
        # Only fits inside this training set are consulted, so a failure elsewhere cannot leak in.
        used = [fits[training]] if demand.blocks else []
        used += [fits[inner] for inner, _ in splits if demand.held_out]
        log = FitLog.merged(fit.log for fit in used)
        alive: Bools = np.logical_and.reduce([fit.succeeded for fit in used])
        if not alive.any():
            raise log.all_failed(f"the {self._job.role} model")
        weights, risks = alive / alive.sum(), np.full(len(names), np.nan)
        if can_split and all(s in fits and held in fits[s].predictions for s, held in splits):
            products = self._error_products(splits, alive)
            risks[alive] = products.diagonal()
            if alive.sum() > 1:
                weights[alive] = convex_weights(products)
        return Ensemble(names, weights, risks, log, used[0].models if demand.keep_models else {})

    def _error_products(self, splits: Sequence[Piece], alive: Bools) -> Floats:
        job = self._job
        rows = job.partition.rows([held for _, held in splits])
        predictions = self.by_learner(splits)
        if not (usable := job.usable[rows]).all():
            rows, predictions = rows[usable], predictions[usable]
        return error_products(job.errors(predictions, rows)[:, :, alive], job.sample.weight[rows])

    def by_learner(self, pieces: Sequence[Piece]) -> Floats:
        """Shaped (rows, arms, learners)."""
        return np.concatenate([self._fits[rows].predictions[block] for rows, block in pieces])

    def of_learner(self, learner: int, pieces: Sequence[Piece]) -> Floats:
        parts = (self._fits[rows].predictions[block] for rows, block in pieces)
        return np.concatenate([part[:, :, learner] for part in parts])

    def for_everyone(self, learner: int, training: Blocks) -> Floats:
        """From a kept fit. Holding these for every training set would be a fifth of the memory."""
        job, model = self._job, self.ensembles[training].models.get(learner)
        if model is None:  # it failed
            return np.full((len(job.sample), job.step.n_arms), np.nan)
        candidate = job.library.candidates[learner]
        matrix = job.library.matrices[candidate.matrix]
        return predict_by_arm(candidate, model, matrix, job.n_classes)

    def predict(self, training: Blocks, pieces: Sequence[Piece]) -> Floats:
        """Mix each piece's predictions with the weights of `training`."""
        weights, each = self.ensembles[training].weights, self.by_learner(pieces)
        if len(weights) == 1:
            return each[:, :, 0]
        if not weights.all():  # one that failed has NaN
            each, weights = each.take(np.flatnonzero(weights), axis=2), weights[weights > 0]
        return (each.reshape(-1, len(weights)) @ weights).reshape(each.shape[:2])
