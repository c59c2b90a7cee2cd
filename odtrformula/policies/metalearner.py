"""Weight a rule's learners by their out-of-fold predictions."""

import numpy as np

from odtrformula.core.arrays import Bools, Floats
from odtrformula.crossfit.stacking import convex_weights, error_products, first_best
from odtrformula.crossfit.training import Validation
from odtrformula.estimators.fluctuation import offset_limits, targeted_totals, to_odds, to_unit
from odtrformula.policies.base_fits import BaseFits
from odtrformula.policies.budget import best_gain, cut_at_share
from odtrformula.policies.ensemble import VOTE_TOLERANCE, is_by_vote, votes
from odtrformula.policies.objective import Objective, best_arm, indicators

# A rule's value is a step function of the weights, so it is maximised over random convex mixtures.
RANDOM_MIXTURES = 100
# Among learners that the data can hardly tell apart, an even mix varies least. So the default
# library's weights get a ridge penalty, of this many rows' worth of noise.
_WEIGHT_RIDGE = 3
_TIED_RISK = 1e-10  # relative to the lowest risk; so small a difference is only rounding
_CELLS_PER_CHUNK = 4_000_000


class Metalearner:
    """The cross-validated risks of the learners that have not failed, and of their mixtures.

    With `risk="mse"` the risk is a quadratic form in the weights, so the products of the learners'
    errors are all that is kept. Otherwise it is minus the CV-TMLE value of each mixture's rule.
    Totals are kept by block, so that the weights can cheaply be chosen again without one block.
    """

    def __init__(self, fits: BaseFits, objective: Objective, allowed: Bools | None) -> None:
        training, denoised = fits.training, fits.denoised
        candidates = [fits.library.candidates[at] for at in fits.alive]
        predictions = fits.held_out[:, :, fits.alive]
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
            blips = pseudo_outcomes[:, 1:] - pseudo_outcomes[:, :1]
            errors = predictions[:, 1:] - blips[..., None]
            products = [_summed_products(errors[at], weight[at]) for at in blocks]
        self._objective = objective
        self._ridge = _WEIGHT_RIDGE if denoised else 0
        self._products = np.array(products)
        self._sizes = np.array([(weight[at].sum(), weight[at] @ weight[at]) for at in blocks])
        self._mixtures = np.eye(n_learners)
        if objective.risk == "mse":
            return
        if objective.metalearner != "discrete" and n_learners > 1:
            drawn = np.random.default_rng(training.seed).dirichlet(
                np.ones(n_learners), RANDOM_MIXTURES
            )
            self._mixtures = np.vstack([self._mixtures, drawn])
        mixtures = self._mixtures
        n_chunks = min(len(mixtures), 1 + len(mixtures) * pseudo_outcomes.size // _CELLS_PER_CHUNK)
        rules = (
            _assign(predictions, chunk, by_vote, weight, allowed, objective)
            for chunk in np.array_split(mixtures, n_chunks)
        )
        self._losses = np.hstack([_losses(each, validation, weight, objective) for each in rules])

    def weigh(self, without: int | None = None) -> tuple[Floats, Floats]:
        """Return convex weights and each learner's own risk, leaving out the block `without`."""
        objective, mixtures = self._objective, self._mixtures
        kept = np.arange(len(self._sizes)) != without
        total, squares = self._sizes[kept].sum(axis=0)
        products = self._products[kept].sum(axis=0) / total
        if objective.risk == "mse":
            risks = products.diagonal()
            if objective.metalearner == "discrete":
                return mixtures[first_best(risks, _TIED_RISK * risks.min())], risks
            penalty = self._ridge * risks.min() * squares / total**2
            return convex_weights(products + penalty * mixtures), risks
        risks = self._losses[kept].sum(axis=0) / total
        # Many mixtures give the same rule on these rows; squared error picks among them.
        tied = mixtures[risks <= risks.min() + objective.tolerance]
        squared_error = ((tied @ products) * tied).sum(axis=1)
        best = first_best(squared_error, _TIED_RISK * squared_error.min())
        return tied[best], risks[: len(products)]


def _summed_products(errors: Floats, weight: Floats) -> Floats:
    """Return the weighted totals of the products of every two learners' errors."""
    if weight.sum() > 0:
        return weight.sum() * error_products(errors, weight)
    return np.zeros((errors.shape[2], errors.shape[2]))


def _vote_products(ballots: Floats, stakes: Floats) -> Floats:
    """Return the error products for a vote, whose target is each arm, weighted by its advantage."""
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
    """Return the rule that each mixture of the learners gives, shaped (rows, arms, mixtures)."""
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
    """Return minus each rule's CV-TMLE value, net of costs, as totals shaped (blocks, rules)."""
    fits, bounds = validation.nuisances, validation.bounds
    response = to_unit(validation.response, bounds)
    odds = to_odds(to_unit(fits.prediction, bounds), offset_limits(response, weight))
    response = np.nan_to_num(to_unit(fits.completed(validation.response), bounds))
    inverse = weight * fits.step.seen / fits.own_probability
    losses = np.zeros((len(validation.blocks), assignment.shape[2]))
    for loss, at in zip(losses, validation.blocks, strict=True):
        total = targeted_totals(
            response[at], odds[at], fits.step.arm[at], weight[at], inverse[at], assignment[at]
        )
        loss -= objective.sign * (bounds[0] * weight[at].sum() + (bounds[1] - bounds[0]) * total)
        if any(objective.cost):
            loss += np.array(objective.cost) @ np.tensordot(weight[at], assignment[at], axes=1)
    return losses
