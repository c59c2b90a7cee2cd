"""Learn the rule SuperLearner on one training set."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from odtrformula.core.arrays import Bools, Floats, Ints
from odtrformula.crossfit.candidates import Candidate, FitLog, Fitted, Library
from odtrformula.crossfit.stacking import Ensemble
from odtrformula.crossfit.training import Needs, RuleFit, TrainingSet
from odtrformula.errors import OdtrError
from odtrformula.policies.budget import Cut, best_gain, cut_at_share, share_for_new_people
from odtrformula.policies.ensemble import EnsemblePolicy, predict_arms
from odtrformula.policies.metalearner import weigh
from odtrformula.policies.objective import Objective


@dataclass(frozen=True, eq=False)
class EnsembleLearner:
    """Rules that share a library and a pseudo-outcome, and so share every fit.

    With a classifier in the library they must share their costs too, as it is fitted to gains.
    """

    library: Library
    objectives: Mapping[str, Objective]
    in_sample: bool

    def __sizeof__(self) -> int:
        return self.library.nbytes

    @property
    def labels(self) -> list[str]:
        return list(self.objectives)

    @property
    def needs(self) -> Needs:
        objectives = self.objectives.values()
        has_budget = any(each.budget is not None for each in objectives)
        has_floor = any(each.min_propensity is not None for each in objectives)
        return Needs(self.in_sample, len(self.library) > 1 or has_budget, has_floor)

    def learn(self, training: TrainingSet, labels: Sequence[str]) -> dict[str, RuleFit]:
        objectives = {label: self.objectives[label] for label in labels}
        fits = _BaseFits(self.library, training, list(objectives.values()))
        return {label: _learn(label, objective, fits) for label, objective in objectives.items()}


class _BaseFits:
    """Each learner's fits within a training set. Positions count within the set's rows."""

    def __init__(
        self, library: Library, training: TrainingSet, objectives: list[Objective]
    ) -> None:
        self.library = library
        self.training = training
        self.log = FitLog()
        self.final: dict[int, tuple[list[Fitted], Floats]] = {}  # with predictions for the study
        self._objective = objectives[0]
        self._everyone = np.arange(len(training.rows))
        shape = (len(training.rows), self._objective.n_arms, len(library))
        self.held_out = np.zeros(shape)
        # For a budget: each inner fit's held-out block, and its predictions for the whole set.
        self.inner: list[tuple[slice, Floats]] = []
        has_budget = any(each.budget is not None for each in objectives)
        for split, held in enumerate(training.validation.blocks if training.validation else ()):
            if has_budget:
                self.inner.append((held, self._fit_inner(split, held, slice(None))))
            self.held_out[held] = (
                self.inner[-1][1][held] if has_budget else self._fit_inner(split, held, held)
            )

    @property
    def alive(self) -> list[int]:
        return [at for at, name in enumerate(self.library.names) if name not in self.log.failures]

    def _inputs(self, candidate: Candidate, rows: Ints) -> Floats:
        return self.library.matrices[candidate.matrix][0].take(rows, axis=0)

    def _fitter(
        self, positions: Ints, pseudo_outcomes: Floats, stream: int
    ) -> Callable[[Candidate], list[Fitted]]:
        """A function that fits any one learner to these rows."""
        training, objective = self.training, self._objective
        if not (counted := training.weight[positions] > 0).all():
            positions, pseudo_outcomes = positions[counted], pseudo_outcomes[counted]
        rows, weight = training.rows[positions], training.weight[positions]
        cluster = None if training.cluster is None else training.cluster[positions]
        blips, seed = (
            (pseudo_outcomes.T[1:] - pseudo_outcomes.T[0]).copy(),
            (*training.seed, stream),
        )
        uneven = weight if weight.min() < weight.max() else None

        def fit(candidate: Candidate) -> list[Fitted]:
            X = self._inputs(candidate, rows)
            if not candidate.is_classifier:
                return [candidate.fit(X, blip, uneven, seed, cluster) for blip in blips]
            advantage = objective.advantages(pseudo_outcomes)
            at, arm = np.nonzero(advantage > objective.tolerance)
            if not at.size:
                at, arm, advantage = np.array([0]), np.array([0]), np.ones((1, 1))
            stakes, groups = (
                advantage[at, arm] * weight[at],
                None if cluster is None else cluster[at],
            )
            return candidate.fit_classes(X[at], arm, objective.n_arms, stakes, seed, groups)

        return fit

    def _fit_inner(self, split: int, held: slice, wanted: slice) -> Floats:
        """Fit without the block `held`, and predict `wanted`."""
        training, positions = self.training, np.delete(self._everyone, held)
        if training.inner_pseudo_outcomes is None:
            fit = self._fitter(
                positions, training.pseudo_outcomes.take(positions, axis=0), split + 1
            )
        else:
            fit = self._fitter(positions, training.inner_pseudo_outcomes[split], split + 1)
        rows, n_arms = training.rows[wanted], self._objective.n_arms
        predictions = np.zeros((len(rows), n_arms, len(self.library)))
        for at in self.alive:
            with self.log.watching(candidate := self.library.candidates[at]):
                model = fit(candidate)
                predictions[:, :, at] = predict_arms(
                    candidate, model, self._inputs(candidate, rows), n_arms
                )
        return predictions

    def fit_final(self, at: int) -> bool:
        """Fit one learner to the whole set, unless that is done. False if it fails."""
        if at not in self.final:
            with self.log.watching(candidate := self.library.candidates[at]):
                model = self._fitter(self._everyone, self.training.pseudo_outcomes, 0)(candidate)
                X = self.library.matrices[candidate.matrix][0]
                self.final[at] = model, predict_arms(candidate, model, X, self._objective.n_arms)
        return at in self.final


def _learn(label: str, objective: Objective, fits: _BaseFits) -> RuleFit[EnsemblePolicy]:
    training, candidates = fits.training, fits.library.candidates
    allowed = objective.allowed(training.propensity)
    own_allowed = None if allowed is None else allowed[training.rows]
    ensemble = _weigh(label, objective, fits, own_allowed)
    used = np.flatnonzero(ensemble.weights).tolist()
    models, by_learner = zip(*(fits.final[at] for at in used), strict=True)
    policy = EnsemblePolicy(
        tuple(candidates[at] for at in used), models, ensemble.weights[used], objective
    )
    predictions = np.stack(by_learner, axis=2)
    if objective.budget is not None:
        blips = policy.blips(predictions[training.rows])
        cut = _cut(label, objective, fits, ensemble.weights, blips, own_allowed)
        policy = replace(policy, cut=cut)
    scored_blips = policy.blips(predictions.take(training.scored_rows, axis=0))
    return RuleFit(policy, ensemble, policy.choices(predictions, allowed), scored_blips)


def _weigh(label: str, objective: Objective, fits: _BaseFits, allowed: Bools | None) -> Ensemble:
    """Weights over learners that could all be fitted. Those with none are never refitted."""
    library = fits.library
    while alive := fits.alive:
        weights, risks = np.zeros(len(library)), np.full(len(library), np.nan)
        weights[alive] = 1
        if fits.training.validation is not None:
            candidates, held_out = (
                [library.candidates[at] for at in alive],
                fits.held_out[:, :, alive],
            )
            weights[alive], risks[alive] = weigh(
                candidates, held_out, fits.training, allowed, objective
            )
        if all(fits.fit_final(int(at)) for at in np.flatnonzero(weights)):
            return Ensemble(library.names, weights, risks, fits.log)
    raise fits.log.all_failed(f"the rule {label!r}")


def _cut(
    label: str,
    objective: Objective,
    fits: _BaseFits,
    weights: Floats,
    blips: Floats,
    allowed: Bools | None,
) -> Cut:
    budget, weight = objective.budget, fits.training.weight
    assert budget is not None
    gain = best_gain(objective.gains(blips), allowed)
    if (forced := np.average(gain == np.inf, weights=weight)) > budget:
        raise OdtrError(
            f"In the rule {label!r}, min_propensity rules out the control for {forced:.1%} of "
            f"people, more than the budget of {budget:.1%} can treat. Lower min_propensity, "
            "or raise the budget."
        )
    inner = (
        (held, best_gain(objective.gains(each @ weights), allowed)) for held, each in fits.inner
    )
    share = share_for_new_people(inner, weight, budget, objective.tolerance)
    return cut_at_share(gain, weight, share, objective.tolerance)
