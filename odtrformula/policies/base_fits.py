"""Fit the members of a rule's library within one training set."""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from odtrformula.core.arrays import Floats, Ints
from odtrformula.crossfit.candidates import Candidate, FitLog, Fitted, Library
from odtrformula.crossfit.regression import uneven
from odtrformula.crossfit.training import TrainingSet
from odtrformula.policies.ensemble import predict_arms
from odtrformula.policies.noise import Denoised
from odtrformula.policies.objective import Objective


class BaseFits:
    """The fits that all rules with one library share, in one training set.

    Making one cross-validates the library, which fills `held_out`, shaped (rows, arms, learners). A
    learner is fitted to the whole set only when `fit_final` asks, as most get no weight. Positions
    count within the training set's rows.
    """

    def __init__(
        self,
        library: Library,
        training: TrainingSet,
        objective: Objective,  # for any classifiers
        denoised: Denoised | None,  # for the default learners
        has_budget: bool,
    ) -> None:
        self.library = library
        self.training = training
        self.denoised = denoised
        self.log = FitLog()
        self.final: dict[int, tuple[list[Fitted], Floats]] = {}  # with predictions for the study
        self.held_out = np.zeros((len(training.rows), objective.n_arms, len(library)))
        # For a budget: each inner fit's held-out block, and its predictions for the whole set.
        self.inner: list[tuple[slice, Floats]] = []
        self._objective = objective
        self._everyone = np.arange(len(training.rows))
        for split, held in enumerate(training.validation.blocks if training.validation else ()):
            if has_budget:
                predictions = self._fit_inner(split, held, slice(None), self.log)
                self.held_out[held] = predictions[held]
                self.inner.append((held, predictions))
            else:
                self.held_out[held] = self._fit_inner(split, held, held, self.log)
        # A lone learner is left out of folds for the variance alone, and survives a failure there.
        for split, held in enumerate(() if training.validation else training.pair_blocks):
            log = FitLog()
            self.held_out[held] = self._fit_inner(split, held, held, log)
            for name, cause in log.failures.items():
                self.held_out[held] = np.nan
                self.log.warnings[name] = (
                    f"it failed without a second fold, so the interval may be too narrow: {cause}"
                )
        for at, candidate in enumerate(library.candidates):
            if candidate.outcome_learner is not None:
                held_out, everyone = training.outcome_blips[candidate.outcome_learner]
                self.held_out[:, :, at], self.final[at] = held_out, ([], everyone)
                if np.isnan(held_out.sum() + everyone.sum()):
                    self.log.failures[candidate.name] = "its outcome learner failed"

    @property
    def alive(self) -> list[int]:
        """The positions of the learners that have not failed."""
        return [at for at, name in enumerate(self.library.names) if name not in self.log.failures]

    def fit_final(self, at: int) -> bool:
        """Fit one learner to the whole set, unless that is done, and say whether it succeeded."""
        candidate = self.library.candidates[at]
        if at not in self.final:
            with self.log.watching(candidate):
                model = self._fitter(self._everyone, None, 0)(candidate)
                X = self.library.matrices[candidate.matrix][0]
                self.final[at] = model, predict_arms(candidate, model, X, self._objective.n_arms)
        return at in self.final

    def _fit_inner(self, split: int, held: slice, wanted: slice, log: FitLog) -> Floats:
        """Fit the learners without the block `held`, and predict the rows `wanted`."""
        own = self.training.inner_pseudo_outcomes
        fit = self._fitter(np.delete(self._everyone, held), own[split] if own else None, split + 1)
        inputs, n_arms = self._inputs(self.training.rows[wanted]), self._objective.n_arms
        predictions = np.zeros((len(self._everyone[wanted]), n_arms, len(self.library)))
        for at, candidate in enumerate(self.library.candidates):
            if candidate.outcome_learner is None and candidate.name not in self.log.failures:
                with log.watching(candidate):
                    model, X = fit(candidate), inputs(candidate.matrix)
                    predictions[:, :, at] = predict_arms(candidate, model, X, n_arms)
        return predictions

    def _inputs(self, rows: Ints) -> Callable[[int], Floats]:
        """Return a function that takes these rows of a matrix, and keeps its latest copy."""
        return lru_cache(1)(lambda matrix: self.library.matrices[matrix][0].take(rows, axis=0))

    def _fitter(
        self, positions: Ints, own: Floats | None, stream: int
    ) -> Callable[[Candidate], list[Fitted]]:
        """Return a function that fits any one learner to the rows at `positions`.

        `own` has their pseudo-outcomes, if this inner split has nuisance fits of its own. A
        regressor is fitted once for each active arm, to that arm's pseudo-outcome minus the
        control's.
        """
        training, objective = self.training, self._objective
        counted = training.weight[positions] > 0
        if not counted.all():
            positions, own = positions[counted], None if own is None else own[counted]
        inputs, seed = self._inputs(training.rows[positions]), (*training.seed, stream)
        cluster = None if training.cluster is None else training.cluster[positions]

        @cache
        def targets(is_denoised: bool) -> tuple[Floats, Floats]:
            by_arm, weight = training.pseudo_outcomes, training.weight[positions]
            if is_denoised and self.denoised:
                by_arm = self.denoised.pseudo_outcomes
                weight = weight * self.denoised.precision[positions]
            return by_arm.take(positions, axis=0) if own is None else own, weight

        def fit(candidate: Candidate) -> list[Fitted]:
            X = inputs(candidate.matrix)
            by_arm, weight = targets(candidate.traits.denoised)
            if not candidate.is_classifier:
                blips = (each - by_arm[:, 0] for each in by_arm.T[1:])
                return [candidate.fit(X, blip, uneven(weight), seed, cluster) for blip in blips]
            # Outcome-weighted classification: a row is repeated for each arm that beats its worst.
            advantage = objective.advantages(by_arm)
            at, arm = np.nonzero(advantage > objective.tolerance)
            if not at.size:  # all arms tie for everyone, so it is taught to give the control
                at, arm, advantage = np.array([0]), np.array([0]), np.ones((1, 1))
            stakes = advantage[at, arm] * weight[at]
            groups = None if cluster is None else cluster[at]
            return candidate.fit_classes(X[at], arm, objective.n_arms, stakes, seed, groups)

        return fit
