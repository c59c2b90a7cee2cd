"""Weigh a rule's learners by their out-of-fold predictions."""

from collections.abc import Sequence

import numpy as np

from odtrformula.core.arrays import Bools, Floats
from odtrformula.crossfit.candidates import Candidate
from odtrformula.crossfit.stacking import convex_weights, error_products, first_best
from odtrformula.crossfit.training import TrainingSet, Validation
from odtrformula.estimators.fluctuation import (
    from_unit,
    offset_limits,
    targeted_totals,
    to_odds,
    to_unit,
)
from odtrformula.policies.budget import best_gain, cut_at_share
from odtrformula.policies.ensemble import VOTE_TOLERANCE, is_by_vote, votes
from odtrformula.policies.noise import Denoised
from odtrformula.policies.objective import Objective, best_arm, indicators

RANDOM_MIXTURES = 100
_EVENING = 3  # the default library's ridge on its weights, in rows' worth of noise
_CELLS_PER_CHUNK = 4_000_000


def weigh(
    candidates: Sequence[Candidate],
    predictions: Floats,
    training: TrainingSet,
    allowed: Bools | None,
    objective: Objective,
    denoised: Denoised | None,
) -> tuple[Floats, Floats]:
    """Convex weights, and each learner's own risk, from (rows, arms, learners) predictions."""
    n_learners, validation, weight = len(candidates), training.validation, training.weight
    assert validation is not None
    by_vote, pseudo_outcomes = is_by_vote(candidates, objective), validation.pseudo_outcomes
    if denoised and objective.risk == "mse" and not by_vote:
        pseudo_outcomes, weight = denoised.pseudo_outcomes, weight * denoised.precision
    if by_vote:
        predictions = votes(candidates, predictions, objective, allowed)
        products = _vote_products(predictions, objective.advantages(pseudo_outcomes), weight)
    else:
        blips = pseudo_outcomes[:, 1:] - pseudo_outcomes[:, :1]
        products = error_products(predictions[:, 1:] - blips[:, :, None], weight)
    mixtures = np.eye(n_learners)
    if objective.risk == "mse":
        risks = products.diagonal()
        if objective.metalearner == "discrete":
            return mixtures[first_best(risks, 1e-10 * risks.min())], risks
        # Among learners that the data can hardly tell apart, an even mix varies least.
        evening = _EVENING * risks.min() * (weight @ weight) / weight.sum() ** 2 if denoised else 0
        return convex_weights(products + evening * mixtures), risks

    if objective.metalearner != "discrete" and n_learners > 1:
        rng = np.random.default_rng(training.seed)
        mixtures = np.vstack([mixtures, rng.dirichlet(np.ones(n_learners), RANDOM_MIXTURES)])
    n_chunks = min(len(mixtures), 1 + len(mixtures) * pseudo_outcomes.size // _CELLS_PER_CHUNK)
    rules = (
        _assign(predictions, chunk, by_vote, weight, allowed, objective)
        for chunk in np.array_split(mixtures, n_chunks)
    )
    risks = np.concatenate([_value_risk(each, validation, weight, objective) for each in rules])
    # Many mixtures give the same rule on these rows; squared error picks among them.
    tied = risks <= risks.min() + objective.tolerance
    squared_error = np.where(tied, np.einsum("ml,lk,mk->m", mixtures, products, mixtures), np.inf)
    return mixtures[first_best(squared_error, 1e-10 * squared_error.min())], risks[:n_learners]


def _vote_products(ballots: Floats, advantages: Floats, weight: Floats) -> Floats:
    """Squared distance from the tally to each arm's ballot, weighted by that arm's advantage."""
    products = np.zeros((ballots.shape[2], ballots.shape[2]))
    for unanimous, stake in zip(np.eye(ballots.shape[1]), advantages.T * weight, strict=True):
        if (total := stake.sum()) > 0:
            products += total * error_products(ballots - unanimous[:, None], stake)
    return products / (2 * weight.sum())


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


def _value_risk(
    assignment: Floats, validation: Validation, weight: Floats, objective: Objective
) -> Floats:
    """Minus the CV-TMLE value of each rule, net of costs."""
    fits, bounds = validation.nuisances, validation.bounds
    response = to_unit(validation.response, bounds)
    odds = to_odds(to_unit(fits.prediction, bounds), offset_limits(response, weight))
    arm, response = fits.decision.arm, np.nan_to_num(response)
    inverse = weight * fits.decision.seen / fits.own_probability
    total = np.zeros(assignment.shape[2])
    for at in validation.blocks:
        total += targeted_totals(
            response[at], odds[at], arm[at], weight[at], inverse[at], assignment[at]
        )
    cost = np.array(objective.cost) @ np.tensordot(weight, assignment, axes=1) / weight.sum()
    return cost - objective.sign * from_unit(total / weight.sum(), bounds)
