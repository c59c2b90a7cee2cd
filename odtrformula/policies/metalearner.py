"""Weigh a rule's learners by their out-of-fold predictions."""

from collections.abc import Sequence

import numpy as np

from odtrformula.core.arrays import Bools, Floats
from odtrformula.crossfit.candidates import Candidate
from odtrformula.crossfit.stacking import convex_weights, error_products, first_best
from odtrformula.crossfit.training import TrainingSet, Validation
from odtrformula.estimators.fluctuation import offset_limits, targeted_totals, to_odds, to_unit
from odtrformula.policies.budget import best_gain, cut_at_share
from odtrformula.policies.ensemble import VOTE_TOLERANCE, is_by_vote, votes
from odtrformula.policies.noise import Denoised
from odtrformula.policies.objective import Objective, best_arm, indicators

RANDOM_MIXTURES = 100
_EVENING = 3  # the default library's ridge on its weights, in rows' worth of noise
_CELLS_PER_CHUNK = 4_000_000


class Metalearner:
    """Risks from (rows, arms, learners) predictions, kept by block so that one can be left out."""

    def __init__(
        self,
        candidates: Sequence[Candidate],
        predictions: Floats,
        training: TrainingSet,
        allowed: Bools | None,
        objective: Objective,
        denoised: Denoised | None,
    ) -> None:
        n_learners, validation, weight = len(candidates), training.validation, training.weight
        assert validation is not None
        by_vote, pseudo_outcomes = is_by_vote(candidates, objective), validation.pseudo_outcomes
        if denoised and objective.risk == "mse" and not by_vote:
            pseudo_outcomes, weight = denoised.pseudo_outcomes, weight * denoised.precision
        blocks = validation.blocks
        if by_vote:
            predictions = votes(candidates, predictions, objective, allowed)
            stakes = objective.advantages(pseudo_outcomes) * weight[:, None]
            products = [_vote_products(predictions[at], stakes[at]) for at in blocks]
        else:
            errors = (
                predictions[:, 1:] - (pseudo_outcomes[:, 1:] - pseudo_outcomes[:, :1])[..., None]
            )
            products = [_summed_products(errors[at], weight[at]) for at in blocks]
        self._objective = objective
        self._evening = _EVENING if denoised else 0
        self._products = np.array(products)
        self._sizes = np.array([(weight[at].sum(), weight[at] @ weight[at]) for at in blocks])
        self._mixtures = mixtures = np.eye(n_learners)
        if objective.risk == "mse":
            return
        if objective.metalearner != "discrete" and n_learners > 1:
            drawn = np.random.default_rng(training.seed).dirichlet(
                np.ones(n_learners), RANDOM_MIXTURES
            )
            self._mixtures = mixtures = np.vstack([mixtures, drawn])
        n_chunks = min(len(mixtures), 1 + len(mixtures) * pseudo_outcomes.size // _CELLS_PER_CHUNK)
        rules = (
            _assign(predictions, chunk, by_vote, weight, allowed, objective)
            for chunk in np.array_split(mixtures, n_chunks)
        )
        self._losses = np.hstack([_losses(each, validation, weight, objective) for each in rules])

    def weigh(self, without: int | None = None) -> tuple[Floats, Floats]:
        """Convex weights, and each learner's own risk."""
        objective, mixtures = self._objective, self._mixtures
        kept = np.arange(len(self._sizes)) != without
        total, squares = self._sizes[kept].sum(axis=0)
        products = self._products[kept].sum(axis=0) / total
        if objective.risk == "mse":
            risks = products.diagonal()
            if objective.metalearner == "discrete":
                return mixtures[first_best(risks, 1e-10 * risks.min())], risks
            # Among learners that the data can hardly tell apart, an even mix varies least.
            evening = self._evening * risks.min() * squares / total**2
            return convex_weights(products + evening * mixtures), risks
        risks = self._losses[kept].sum(axis=0) / total
        # Many mixtures give the same rule on these rows; squared error picks among them.
        tied = mixtures[risks <= risks.min() + objective.tolerance]
        squared_error = ((tied @ products) * tied).sum(axis=1)
        return tied[first_best(squared_error, 1e-10 * squared_error.min())], risks[: len(products)]


def _summed_products(errors: Floats, weight: Floats) -> Floats:
    if (total := weight.sum()) > 0:
        return total * error_products(errors, weight)
    return np.zeros((errors.shape[2], errors.shape[2]))


def _vote_products(ballots: Floats, stakes: Floats) -> Floats:
    """Squared distance from the tally to each arm's ballot, weighted by that arm's advantage."""
    arms = zip(np.eye(ballots.shape[1]), stakes.T, strict=True)
    return np.sum([_summed_products(ballots - one[:, None], stake) for one, stake in arms], 0) / 2


def _assign(
    predictions: Floats,
    mixtures: Floats,
    by_vote: bool,
    weight: Floats,
    allowed: Bools | None,
    objective: Objective,
) -> Floats:
    """The rule of each mixture: (rows, arms, mixtures)."""
    n_rows, n_arms, n_learners = predictions.shape
    mixed = (predictions.reshape(-1, n_learners) @ mixtures.T).reshape(n_rows, n_arms, -1)
    if by_vote:
        return indicators(best_arm(mixed, allowed, VOTE_TOLERANCE), n_arms)
    gains, tolerance = objective.gains(mixed), objective.tolerance
    if objective.budget is None:
        return indicators(best_arm(gains, allowed, tolerance), n_arms)
    rules = []
    for gain in np.moveaxis(gains, 2, 0):
        cut = cut_at_share(best_gain(gain, allowed), weight, objective.budget, tolerance)
        rules.append(cut.choices(gain, allowed).assignment())
    return np.stack(rules, axis=2)


def _losses(
    assignment: Floats, validation: Validation, weight: Floats, objective: Objective
) -> Floats:
    """Minus the CV-TMLE value of each rule, net of costs, as a total for each block."""
    fits, bounds = validation.nuisances, validation.bounds
    response = to_unit(validation.response, bounds)
    odds = to_odds(to_unit(fits.prediction, bounds), offset_limits(response, weight))
    arm, response = (
        fits.step.arm,
        np.nan_to_num(to_unit(fits.completed(validation.response), bounds)),
    )
    inverse = weight * fits.step.seen / fits.own_probability
    losses = np.zeros((len(validation.blocks), assignment.shape[2]))
    for loss, at in zip(losses, validation.blocks, strict=True):
        total = targeted_totals(
            response[at], odds[at], arm[at], weight[at], inverse[at], assignment[at]
        )
        loss -= objective.sign * (bounds[0] * weight[at].sum() + (bounds[1] - bounds[0]) * total)
        if any(objective.cost):
            loss += np.array(objective.cost) @ np.tensordot(weight[at], assignment[at], axes=1)
    return losses
