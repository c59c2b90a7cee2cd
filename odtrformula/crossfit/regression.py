"""Fit each learner of a nuisance's library on one training set, and predict some blocks.

`fit_library` is the unit of parallel work. `super_learner` decides which calls to make.
"""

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

PREDICTED_CELLS = 2**23  # the most to predict at once, as a learner may hold several copies


@dataclass(frozen=True, eq=False)
class Regression:
    """One nuisance to fit: a response, and the library of learners that may predict it.

    Whatever the role, a prediction has one column for each arm. The propensity's columns are the
    arms' probabilities. For any other role they are the predictions with treatment set to each arm.
    """

    role: Role
    library: Library
    response: Floats  # a class's code, or with two classes its mean; NaN where it is unseen
    n_classes: int  # zero for a continuous response
    sample: Sample  # of those at risk at one step
    partition: Partition

    def __post_init__(self) -> None:
        """Refuse too large a multinomial GLM, whose time is cubic in its coefficients."""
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
        """Report the size of the data, so that Dask sends it once. See `Runner.map`."""
        return self.library.nbytes + 40 * len(self.sample)

    @cached_property
    def usable(self) -> Bools:
        """Which rows can be fitted on, because they have a weight and a response."""
        return (self.sample.weight > 0) & ~np.isnan(self.response)

    @property
    def n_predicted(self) -> int:
        """The number of columns in a prediction."""
        return self.step.n_arms

    def inputs(self, candidate: Candidate, rows: Ints) -> Floats:
        """Return these rows of a learner's design matrix, each with the arm that it was given."""
        matrix = self.library.matrices[candidate.matrix]
        n_settings, n_rows, width = matrix.shape
        given = rows if n_settings == 1 else rows + n_rows * self.step.arm[rows]
        return matrix.reshape(n_settings * n_rows, width).take(given, axis=0)

    def fit(
        self, candidate: Candidate, rows: Ints, seed: tuple[int, ...], wanted: Ints
    ) -> tuple[list[Fitted], Floats]:
        """Fit one learner to `rows`, and return the fit and its predictions for the `wanted` rows.

        A binary outcome's response is a fraction wherever it is a later step's prediction.
        """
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
        return model, predictions[:, -self.n_predicted :]  # with one arm, only P(class 1)

    def errors(self, predictions: Floats, rows: Ints) -> Floats:
        """Turn predictions, (rows, arms, learners), into errors, (rows, targets, learners).

        The propensity has a target for every arm. Other roles have one, at the arm that was given.
        """
        arm = self.step.arm[rows]
        if self.role == "propensity":
            return predictions - one_hot(arm, self.n_classes)[:, :, None]
        return at_arm(predictions, arm)[:, None] - self.response[rows, None, None]


def uneven(weight: Floats) -> Floats | None:
    """Return the weights, or None if they are all equal, so that a learner need not take any."""
    return None if weight.min() == weight.max() else weight


@dataclass(frozen=True)
class LibraryFit:
    """What every learner of a library gave on one set of rows. A failed one predicts NaN."""

    predictions: dict[int, Floats]  # by block: (rows, arms, learners)
    succeeded: Bools
    models: dict[int, list[Fitted]]  # by learner, where they were asked for
    log: FitLog


def fit_library(job: Regression, training: Blocks, blocks: Blocks, keep_models: bool) -> LibraryFit:
    """Fit every learner on `training` and predict `blocks`. A learner's failure is only logged."""
    library, partition = job.library, job.partition
    rows = partition.ordered_rows(training)
    if not job.usable.all():
        rows = rows[job.usable[rows]]
    wanted = partition.rows(blocks)
    seed = partition.seed_for(job.role, training)
    predictions = np.full((len(wanted), job.n_predicted, len(library)), np.nan)
    models, log = {}, FitLog()
    for at, candidate in enumerate(library.candidates):
        with log.watching(candidate):
            model, predictions[:, :, at] = job.fit(candidate, rows, seed, wanted)
            if keep_models:
                models[at] = model
    spans = partition.spans(blocks)
    by_block = {block: predictions[span] for block, span in zip(blocks, spans, strict=True)}
    succeeded = np.array([candidate.name not in log.failures for candidate in library.candidates])
    return LibraryFit(by_block, succeeded, models, log)


def predict_by_arm(
    candidate: Candidate,
    model: list[Fitted],
    matrix: Floats,
    n_classes: int,
    rows: Ints | None = None,
) -> Floats:
    """Predict these rows, or all rows, under each arm. The result is shaped (rows, arms).

    `matrix` is (arms, rows, columns), with treatment set to each arm in turn. For the propensity it
    is (1, rows, columns), and the arms are the classes. Large jobs are split to save memory.
    """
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
