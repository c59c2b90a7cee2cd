"""Fit a nuisance's library on one training set, and predict some blocks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from odtrformula.core.arrays import Bools, Floats, Ints, at_arm, one_hot
from odtrformula.core.limits import MAX_MULTINOMIAL_COEFFICIENTS
from odtrformula.core.sample import Sample, Step
from odtrformula.crossfit.candidates import Candidate, FitLog, Fitted, Library, Role
from odtrformula.crossfit.partition import Blocks, Partition
from odtrformula.errors import OdtrError
from odtrformula.learners.regression.glm import LogisticGLM

PREDICTED_CELLS = 2**23  # at once, as a learner may hold several copies of them
_SEED_STREAM: dict[Role, int] = {
    "outcome": 2,
    "propensity": 3,
    "missingness": 4,
    "censoring": 7,
    "competing": 8,
    "cost": 9,
}


@dataclass(frozen=True, eq=False)
class Regression:
    """One thing to learn. Whatever the role, a prediction has one column per arm."""

    role: Role
    library: Library
    response: Floats  # a class's code, or with two classes its mean; NaN where it is unseen
    n_classes: int  # zero for a continuous response
    sample: Sample  # of those at risk at one step
    partition: Partition

    def __post_init__(self) -> None:
        """Each Newton step solves for all the coefficients at once, in time that is their cube."""
        for candidate in self.library.candidates:
            if self.n_classes > 2 and isinstance(candidate.estimator, LogisticGLM):
                _, n_rows, width = self.library.matrices[candidate.matrix].shape
                size = (self.n_classes - 1) * min(width + 1, n_rows)
                if size > MAX_MULTINOMIAL_COEFFICIENTS:
                    raise OdtrError(
                        f"With {self.n_classes} arms and {width:,} columns, the propensity learner "
                        f"{candidate.name!r} has {size:,} coefficients to fit; the limit is "
                        f"{MAX_MULTINOMIAL_COEFFICIENTS:,}. Give propensity= a shorter formula or "
                        "the known probabilities, or give propensity_learners= a penalised "
                        "estimator, such as scikit-learn's LogisticRegression()."
                    )

    @property
    def step(self) -> Step:
        return self.sample.decision

    def __sizeof__(self) -> int:
        return self.library.nbytes + 40 * len(self.sample)

    @cached_property
    def usable(self) -> Bools:
        return (self.sample.weight > 0) & ~np.isnan(self.response)

    @property
    def n_predicted(self) -> int:
        return self.step.n_arms

    def inputs(self, candidate: Candidate, rows: Ints) -> Floats:
        """These rows of a learner's matrix, each at its own arm."""
        matrix = self.library.matrices[candidate.matrix]
        n_settings, n_rows, width = matrix.shape
        given = rows if n_settings == 1 else rows + n_rows * self.step.arm[rows]
        return matrix.reshape(n_settings * n_rows, width).take(given, axis=0)

    def fit(
        self, candidate: Candidate, rows: Ints, seed: tuple[int, ...], wanted: Ints
    ) -> tuple[list[Fitted], Floats]:
        """One learner's fit to `rows`, and its predictions for the `wanted` ones."""
        X, response = self.inputs(candidate, rows), self.response.take(rows)
        weight = uneven(self.sample.weight.take(rows))
        groups = None if self.sample.cluster is None else self.sample.cluster[rows]
        if not self.n_classes:
            model = [candidate.fit(X, response, weight, seed, groups)]
        elif ((codes := response.astype(np.intp)) == response).all():
            model = candidate.fit_classes(X, codes, self.n_classes, weight, seed, groups)
        else:
            model = candidate.fit_fractions(X, response.clip(0, 1), weight, seed, groups)
        del X
        if not wanted.size:
            return model, np.empty((0, self.n_predicted))
        matrix = self.library.matrices[candidate.matrix]
        predictions = predict_by_arm(candidate, model, matrix, self.n_classes, wanted)
        return model, predictions[:, -self.n_predicted :]  # with one arm, the second class

    def errors(self, predictions: Floats, rows: Ints) -> Floats:
        """From (rows, arms, learners) to (rows, targets, learners)."""
        arm = self.step.arm[rows]
        if self.role == "propensity":
            return predictions - one_hot(arm, self.n_classes)[:, :, None]
        return at_arm(predictions, arm)[:, None] - self.response[rows, None, None]


def uneven(weight: Floats) -> Floats | None:
    return None if weight.min() == weight.max() else weight


@dataclass(frozen=True)
class LibraryFit:
    predictions: dict[int, Floats]  # by block: (rows, arms, learners)
    succeeded: Bools
    models: dict[int, list[Fitted]]  # by learner, where they were asked for
    log: FitLog


def fit_library(job: Regression, training: Blocks, blocks: Blocks, keep_models: bool) -> LibraryFit:
    library, partition = job.library, job.partition
    rows = partition.ordered_rows(training)
    if not job.usable.all():
        rows = rows[job.usable[rows]]
    wanted = partition.rows(blocks)
    seed = partition.seed_for(_SEED_STREAM[job.role], training)
    predictions = np.full((len(wanted), job.n_predicted, len(library)), np.nan)
    models, log = {}, FitLog()
    for at, candidate in enumerate(library.candidates):
        with log.watching(candidate):
            model, predictions[:, :, at] = job.fit(candidate, rows, seed, wanted)
            if keep_models:
                models[at] = model
    by_block = {
        b: predictions[span] for b, span in zip(blocks, partition.spans(blocks), strict=True)
    }
    succeeded = np.array([candidate.name not in log.failures for candidate in library.candidates])
    return LibraryFit(by_block, succeeded, models, log)


def predict_by_arm(
    candidate: Candidate,
    model: list[Fitted],
    matrix: Floats,
    n_classes: int,
    rows: Ints | None = None,
) -> Floats:
    """(rows, arms), from a matrix for each arm or, where the arms are the classes, from one."""
    rows = np.arange(matrix.shape[1]) if rows is None else rows
    size = max(PREDICTED_CELLS // max(len(matrix) * matrix.shape[2], 1), 1)
    if len(rows) > size:
        parts = (rows[start : start + size] for start in range(0, len(rows), size))
        return np.concatenate(
            [predict_by_arm(candidate, model, matrix, n_classes, part) for part in parts]
        )
    X = matrix.take(rows, axis=1).reshape(len(matrix) * len(rows), matrix.shape[2])
    if len(matrix) == 1 and n_classes:
        return candidate.predict_classes(model, X, n_classes)
    if n_classes:
        return candidate.predict_classes(model, X, 2)[:, 1].reshape(-1, len(rows)).T
    return candidate.predict(model[0], X).reshape(-1, len(rows)).T
