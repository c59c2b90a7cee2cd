"""Weigh a rule's learners by their out-of-fold opinions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from odtrformula.arrays import Bools, Floats, Ints
from odtrformula.crossfit.budget import cut_at_share
from odtrformula.crossfit.candidates import Candidate
from odtrformula.crossfit.policy import VOTE_TOLERANCE, Objective, best_gain, choose, ration, votes
from odtrformula.crossfit.stacking import convex_weights, error_products, first_best
from odtrformula.estimators.targeting import (
    from_unit,
    offset_limits,
    targeted_totals,
    to_odds,
    to_unit,
)

RANDOM_MIXTURES = 100
_CELLS_PER_CHUNK = 4_000_000


@dataclass(frozen=True)
class RuleSettings:
    objective: Objective
    metalearner: str = "blip"
    risk: str = "mse"
    budget: float | None = None
    min_propensity: float | None = None


@dataclass(frozen=True)
class Validation:
    """A training set's rows, block by block, with nuisances fitted on the other blocks."""

    blocks: list[slice]
    outcome: Floats
    arm: Ints
    weight: Floats
    prediction: Floats
    chance: Floats
    scores: Floats
    bounds: tuple[float, float]


def regrets(scores: Floats, objective: Objective) -> Floats:
    """How much each arm beats the row's worst: its weight in outcome-weighted classification."""
    gains = objective.gains(scores)
    return gains - gains.min(axis=1, keepdims=True)


def weigh(
    candidates: Sequence[Candidate],
    opinions: Floats,
    validation: Validation,
    allowed: Bools | None,
    settings: RuleSettings,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Convex weights, and each learner's own risk, from (rows, arms, learners) opinions."""
    n_learners, objective = len(candidates), settings.objective
    by_vote = settings.metalearner == "vote" or any(c.is_classifier for c in candidates)
    if by_vote:
        opinions = votes(candidates, opinions, objective, allowed)
        products = _vote_products(opinions, validation, objective)
    else:
        blips = validation.scores[:, 1:] - validation.scores[:, :1]
        products = error_products(opinions[:, 1:] - blips[:, :, None], validation.weight)
    mixtures = np.eye(n_learners)
    if settings.risk == "mse":
        risks = products.diagonal()
        if settings.metalearner == "discrete":
            return mixtures[first_best(risks, 1e-10 * risks.min())], risks
        return convex_weights(products), risks

    if settings.metalearner != "discrete" and n_learners > 1:
        mixtures = np.vstack([mixtures, rng.dirichlet(np.ones(n_learners), RANDOM_MIXTURES)])
    n_chunks = min(len(mixtures), 1 + len(mixtures) * opinions[:, :, 0].size // _CELLS_PER_CHUNK)
    risks = np.concatenate(
        [
            _value_risk(
                _assign(opinions, chunk, by_vote, validation, allowed, settings),
                validation,
                objective,
            )
            for chunk in np.array_split(mixtures, n_chunks)
        ]
    )
    # Many mixtures give the same rule on these rows; squared error picks among them.
    tied = risks <= risks.min() + objective.tolerance
    squared_error = np.where(tied, np.einsum("ml,lk,mk->m", mixtures, products, mixtures), np.inf)
    return mixtures[first_best(squared_error, 1e-10 * squared_error.min())], risks[:n_learners]


def _vote_products(ballots: Floats, validation: Validation, objective: Objective) -> Floats:
    """Squared distance from the tally to each arm's ballot, weighted by that arm's advantage."""
    advantage = regrets(validation.scores, objective) * validation.weight[:, None]
    products = np.zeros((ballots.shape[2], ballots.shape[2]))
    for arm, unanimous in enumerate(np.eye(objective.n_arms)):
        if (total := advantage[:, arm].sum()) > 0:
            products += total * error_products(ballots - unanimous[:, None], advantage[:, arm])
    return products / (2 * validation.weight.sum())


def _assign(
    opinions: Floats,
    mixtures: Floats,
    by_vote: bool,
    validation: Validation,
    allowed: Bools | None,
    settings: RuleSettings,
) -> Floats:
    """The rule of each mixture: (rows, arms, mixtures)."""
    n_rows, n_arms, n_learners = opinions.shape
    mixed = (opinions.reshape(-1, n_learners) @ mixtures.T).reshape(n_rows, n_arms, -1)
    if by_vote:
        return choose(mixed, allowed, VOTE_TOLERANCE)
    gains, tolerance = settings.objective.gains(mixed), settings.objective.tolerance
    if settings.budget is None:
        return choose(gains, allowed, tolerance)
    rules = []
    for gain in np.moveaxis(gains, 2, 0):
        cut = cut_at_share(best_gain(gain, allowed), validation.weight, settings.budget, tolerance)
        rules.append(ration(gain, allowed, cut))
    return np.stack(rules, axis=2)


def _value_risk(assignment: Floats, validation: Validation, objective: Objective) -> Floats:
    """Minus the CV-TMLE value of each rule, net of costs."""
    seen, weight, bounds = ~np.isnan(validation.outcome), validation.weight, validation.bounds
    outcome = np.where(seen, to_unit(validation.outcome, bounds), 0)
    limits = offset_limits(to_unit(validation.outcome, bounds), weight)
    odds = to_odds(to_unit(validation.prediction, bounds), limits)
    inverse = weight * seen / validation.chance
    parts: tuple[Any, ...] = outcome, odds, validation.arm, weight, inverse, assignment
    total = np.sum(
        [targeted_totals(*(part[rows] for part in parts)) for rows in validation.blocks], axis=0
    )
    cost = np.array(objective.cost) @ np.tensordot(weight, assignment, axes=1) / weight.sum()
    return cost - objective.sign * from_unit(total / weight.sum(), bounds)
