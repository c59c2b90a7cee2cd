"""The SuperLearner for the outcome, the propensity and the chance of a seen outcome."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Literal

import numpy as np

from odtrformula.arrays import Bools, Floats, Ints, Sample, at_arm, one_hot
from odtrformula.crossfit.candidates import Candidate, Library, Troubles
from odtrformula.crossfit.partition import Blocks, Partition
from odtrformula.crossfit.runner import Runner
from odtrformula.crossfit.stacking import convex_weights, error_products
from odtrformula.errors import OdtrError
from odtrformula.learners.regression.glm import LogisticGLM
from odtrformula.limits import MAX_MULTINOMIAL_COEFFICIENTS

Role = Literal["outcome", "propensity", "missingness"]
_SEED_STREAM = {"outcome": 2, "propensity": 3, "missingness": 4}
_PREDICTED_CELLS = 2**23  # at once, as a learner may hold several copies of them


@dataclass(frozen=True, eq=False)
class Regression:
    """One thing to learn. Whatever the role, a prediction has one column per arm."""

    role: Role
    library: Library
    sample: Sample
    partition: Partition
    seed: int

    def __sizeof__(self) -> int:
        return self.library.nbytes + 40 * len(self.sample)

    @property
    def n_classes(self) -> int:
        """Zero for a continuous target."""
        if self.role == "propensity":
            return self.sample.n_arms
        return 2 if self.role == "missingness" or self.sample.binary else 0

    def target(self, rows: Ints) -> Any:
        source = {"outcome": "outcome", "propensity": "arm", "missingness": "seen"}[self.role]
        values = getattr(self.sample, source).take(rows)
        return values.astype(np.intp, copy=False) if self.n_classes else values

    @cached_property
    def usable(self) -> Bools:
        counted = self.sample.weight > 0
        return counted & self.sample.seen if self.role == "outcome" else counted


@dataclass
class _Fitted:
    predictions: dict[int, Floats]  # by block: (rows, arms, learners), NaN for a failed learner
    models: list[Any] | None
    troubles: Troubles


def _fit_library(job: Regression, training: Blocks, blocks: Blocks, keep: bool) -> _Fitted:
    sample, library = job.sample, job.library
    rows = job.partition.ordered_rows(training)
    if not job.usable.all():
        rows = rows[job.usable[rows]]
    wanted = job.partition.rows(blocks)
    target, weight = job.target(rows), sample.weight[rows]
    weights = None if weight.min() == weight.max() else weight
    groups = None if sample.cluster is None else sample.cluster[rows]
    seed = (job.seed, _SEED_STREAM[job.role], len(training), *training)
    predictions = np.full((len(wanted), sample.n_arms, len(library)), np.nan)
    models: list[Any] = [None] * len(library)
    troubles = Troubles()
    for position, candidate in enumerate(library.candidates):
        matrix = library.matrices[candidate.matrix]
        n_settings, n_rows, width = matrix.shape
        given = rows if n_settings == 1 else rows + n_rows * sample.arm[rows]
        X = matrix.reshape(n_settings * n_rows, width).take(given, axis=0)
        with troubles.watching(candidate):
            if job.n_classes:
                model = candidate.fit_classes(X, target, job.n_classes, weights, seed, groups)
            else:
                model = candidate.fit(X, target, weights, seed, groups)
            del X
            predictions[:, :, position] = _predict(job, candidate, model, matrix, wanted)
            models[position] = model
    edges = accumulate((len(job.partition.block_rows[block]) for block in blocks), initial=0)
    by_block = {b: predictions[slice(*at)] for b, at in zip(blocks, pairwise(edges), strict=True)}
    return _Fitted(by_block, models if keep else None, troubles)


def _predict(
    job: Regression, candidate: Candidate, model: Any, matrix: Floats, rows: Ints
) -> Floats:
    size = max(_PREDICTED_CELLS // max(len(matrix) * matrix.shape[2], 1), 1)
    if len(rows) > size:
        parts = (rows[start : start + size] for start in range(0, len(rows), size))
        return np.concatenate([_predict(job, candidate, model, matrix, part) for part in parts])
    X = matrix.take(rows, axis=1).reshape(len(matrix) * len(rows), matrix.shape[2])
    if job.role == "propensity":
        return candidate.predict_classes(model, X, job.n_classes)
    if job.n_classes:
        return candidate.predict_classes(model, X, 2)[:, 1].reshape(-1, len(rows)).T
    return candidate.predict(model, X).reshape(-1, len(rows)).T


def _check_multinomial(job: Regression) -> None:
    """Each Newton step solves for all the coefficients at once, in time that is their cube."""
    for candidate in job.library.candidates:
        if job.n_classes > 2 and isinstance(candidate.estimator, LogisticGLM):
            _, n_rows, width = job.library.matrices[candidate.matrix].shape
            size = (job.n_classes - 1) * min(width + 1, n_rows)
            if size > MAX_MULTINOMIAL_COEFFICIENTS:
                raise OdtrError(
                    f"With {job.n_classes} arms and {width:,} columns, the propensity learner "
                    f"{candidate.name!r} has {size:,} coefficients to fit; the limit is "
                    f"{MAX_MULTINOMIAL_COEFFICIENTS:,}. Give propensity= a shorter formula or the "
                    "known probabilities, or give propensity_learners= a penalised estimator, "
                    "such as scikit-learn's LogisticRegression()."
                )


class SuperLearner:
    """Base fits shared between training sets, and convex weights for each set.

    Say what is needed with the `need` methods, `run` once, then read the predictions.
    """

    def __init__(self, job: Regression) -> None:
        _check_multinomial(job)
        self.job = job
        self.partition = job.partition
        self.troubles = Troubles()
        self.blocks_needed: dict[Blocks, set[int]] = defaultdict(set)
        self._kept: set[Blocks] = set()
        self._fits: dict[Blocks, _Fitted] = {}
        self._weights: dict[Blocks, Floats] = {}
        self._risks: dict[Blocks, Floats] = {}
        self._users: dict[Blocks, set[tuple[Blocks, int]]] = defaultdict(set)

    def need(self, training: Blocks, blocks: Iterable[int], keep_models: bool = False) -> None:
        """Predictions on `blocks` from the ensemble of `training`."""
        for block in blocks:
            self._need(training, training, block)
        if len(self.job.library) > 1:
            self.need_inner(training)
        if keep_models:
            self._kept.add(training)

    def need_inner(self, training: Blocks, in_sample: bool = False) -> None:
        """Predictions from the smaller sets within `training`: held out, or on their own rows."""
        for inner, held in self.partition.inner_splits(training):
            for block in (held, *inner) if in_sample else (held,):
                self._need(training, inner, block)

    def _need(self, training: Blocks, fitted_on: Blocks, block: int) -> None:
        self.blocks_needed[fitted_on].add(block)
        self._users[training].add((fitted_on, block))

    def run(self, runner: Runner) -> None:
        tasks = [
            (self.job, training, tuple(sorted(blocks)), training in self._kept)
            for training, blocks in self.blocks_needed.items()
        ]
        self._fits = dict(zip(self.blocks_needed, runner.map(_fit_library, tasks), strict=True))
        for fit in self._fits.values():
            self.troubles.update(fit.troubles)
        for training in self._users:
            self._weigh(training)

    def _weigh(self, training: Blocks) -> None:
        # Only fits inside this training set are consulted, so a failure elsewhere cannot leak in.
        fits = [self._fits[inner].predictions[block] for inner, block in self._users[training]]
        alive: Any = ~np.isnan([predictions[0, 0] for predictions in fits]).any(axis=0)
        if not alive.any():
            raise all_failed(f"the {self.job.role} model", self.troubles)
        weights, risks = alive / alive.sum(), np.full(len(alive), np.nan)
        splits = (
            self.partition.inner_splits(training) if len(training) > 1 or len(alive) > 1 else []
        )
        if splits and all(held in self.blocks_needed.get(inner, ()) for inner, held in splits):
            products = self._error_products(splits, alive)
            risks[alive] = products.diagonal()
            if alive.sum() > 1:
                weights[alive] = convex_weights(products)
        self._weights[training], self._risks[training] = weights, risks

    def _error_products(self, splits: list[tuple[Blocks, int]], alive: Any) -> Floats:
        job = self.job
        rows = self.partition.rows([held for _, held in splits])
        predictions = np.concatenate([self._fits[s].predictions[held] for s, held in splits])
        if not (usable := job.usable[rows]).all():
            rows, predictions = rows[usable], predictions[usable]
        if job.role == "propensity":
            errors = predictions - one_hot(job.target(rows), job.n_classes)[:, :, None]
        else:
            own = at_arm(predictions, job.sample.arm[rows])
            errors = own[:, None] - job.target(rows)[:, None, None]
        return error_products(errors[:, :, alive], job.sample.weight[rows])

    @property
    def training_sets(self) -> Collection[Blocks]:
        """The sets that have an ensemble."""
        return self._weights.keys()

    def forget_predictions(self) -> None:
        self._fits.clear()

    def weights(self, training: Blocks) -> Floats:
        return self._weights[training]

    def risks(self, training: Blocks) -> Floats:
        """Cross-validated squared errors; NaN for a lone learner that needed no validation."""
        return self._risks[training]

    def models(self, training: Blocks) -> list[Any]:
        models = self._fits[training].models
        assert models is not None
        return models

    def predict(self, training: Blocks, pieces: Sequence[tuple[Blocks, int]]) -> Floats:
        """Mix, with the weights of `training`, each (fitted on, block) piece's predictions."""
        weights = self._weights[training]
        used = np.flatnonzero(weights)
        parts = [self._fits[fitted_on].predictions[block] for fitted_on, block in pieces]
        if len(used) == 1:
            return np.concatenate([part[:, :, used[0]] for part in parts])
        each = np.concatenate(parts).take(used, axis=2)
        return (each.reshape(-1, len(used)) @ weights[used]).reshape(each.shape[:2])


def all_failed(what: str, troubles: Troubles) -> OdtrError:
    causes = "; ".join(f"{name!r} ({cause})" for name, cause in troubles.failures.items())
    return OdtrError(f"Every learner for {what} failed: {causes}. Mend them, or add 'glm'.")
