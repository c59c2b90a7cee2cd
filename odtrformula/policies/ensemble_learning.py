"""Learn the rule SuperLearner on one training set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from odtrformula.core.arrays import Bools, Floats
from odtrformula.core.limits import FEW
from odtrformula.crossfit.candidates import Library
from odtrformula.crossfit.stacking import Ensemble
from odtrformula.crossfit.training import Needs, PairRules, RuleFit, TrainingSet
from odtrformula.errors import OdtrError
from odtrformula.policies.averaging import average_ensembles
from odtrformula.policies.base_fits import BaseFits
from odtrformula.policies.budget import best_gain, cut_at_share, share_for_new_people
from odtrformula.policies.ensemble import EnsemblePolicy
from odtrformula.policies.metalearner import Metalearner
from odtrformula.policies.noise import Denoised, denoise
from odtrformula.policies.objective import Objective


@dataclass(frozen=True, eq=False)
class EnsembleLearner:
    """Learns the rules that share a library and a pseudo-outcome, and so share every fit.

    With a classifier in the library they must share their costs too, as it is fitted to gains.
    """

    library: Library
    objectives: Mapping[str, Objective]
    in_sample: bool
    # Where the rule sees only some of what the weights depend on, the matrix of what it sees.
    partial_view: int | None = None

    def __sizeof__(self) -> int:
        return self.library.nbytes

    @property
    def labels(self) -> list[str]:
        return list(self.objectives)

    @property
    def needs(self) -> Needs:
        objectives, candidates = self.objectives.values(), self.library.candidates
        reused = (each.outcome_learner for each in candidates)
        return Needs(
            in_sample=self.in_sample,
            validation=len(self.library) > 1 or any(each.budget is not None for each in objectives),
            propensity=any(each.min_propensity is not None for each in objectives),
            outcome_learners=tuple(at for at in reused if at is not None),
            unweighted_response=all(each.traits.unweighted_response for each in candidates),
        )

    def learn(self, training: TrainingSet, labels: Sequence[str]) -> dict[str, RuleFit]:
        """Cross-validate the library once, and learn each rule in `labels` from those fits."""
        training = _weighted_by_choice(training)
        objectives = [self.objectives[label] for label in labels]
        has_budget = any(each.budget is not None for each in objectives)
        fits = BaseFits(self.library, training, objectives[0], self._denoised(training), has_budget)
        return {label: _learn(label, self.objectives[label], fits) for label in labels}

    def average(self, fits: Sequence[RuleFit], sets: Sequence[TrainingSet]) -> RuleFit:
        return average_ensembles(self.library, fits, sets)

    def _denoised(self, training: TrainingSet) -> Denoised | None:
        """Denoise the pseudo-outcomes, if any member of the library is fitted to such."""
        is_wanted = any(each.traits.denoised for each in self.library.candidates)
        if not is_wanted or training.validation is None:
            return None
        view = None
        if self.partial_view is not None:
            view = self.library.matrices[self.partial_view][0].take(training.rows, axis=0)
        denoised = denoise(training.validation, training.weight, view)
        if self.in_sample:  # the user chose these pseudo-outcomes, so only the precision applies
            return replace(denoised, pseudo_outcomes=training.pseudo_outcomes)
        return denoised


def _weighted_by_choice(training: TrainingSet) -> TrainingSet:
    """Give no weight to people who were offered only one arm, whose blips are extrapolated.

    They keep their weight if some inner fit would otherwise have too few rows.
    """
    if training.offered is None:
        return training
    chooses = training.offered[training.rows].sum(axis=1) > 1
    blocks = training.validation.blocks if training.validation else training.pair_blocks
    if chooses.sum() - max((chooses[held].sum() for held in blocks), default=0) < FEW:
        return training
    return replace(training, weight=training.weight * chooses)


def _learn(label: str, objective: Objective, fits: BaseFits) -> RuleFit[EnsemblePolicy]:
    """Weight the library for one objective, set any budget's threshold, and apply the rule."""
    training, candidates = fits.training, fits.library.candidates
    allowed = objective.allowed(training.propensity, training.offered)
    own_allowed = None if allowed is None else allowed[training.rows]
    ensemble, metalearner = _weigh(label, objective, fits, own_allowed)
    used = np.flatnonzero(ensemble.weights).tolist()
    models, by_learner = zip(*(fits.final[at] for at in used), strict=True)
    policy = EnsemblePolicy(
        tuple(candidates[at] for at in used), models, ensemble.weights[used], objective
    )
    predictions = np.stack(by_learner, axis=2)
    if objective.budget is not None:
        gain = best_gain(objective.gains(policy.blips(predictions[training.rows])), own_allowed)
        _check_budget(label, objective.budget, gain, training.weight)
        inner = (
            (held, best_gain(objective.gains(each @ ensemble.weights), own_allowed))
            for held, each in fits.inner
        )
        share = share_for_new_people(inner, training.weight, objective.budget, objective.tolerance)
        cut = cut_at_share(gain, training.weight, share, objective.tolerance)
        policy = replace(policy, cut=cut)
    scored_blips = policy.blips(predictions.take(training.scored_rows, axis=0))
    pairs = _pair_rules(policy, fits, metalearner, own_allowed) if training.pair_blocks else None
    return RuleFit(policy, ensemble, policy.choices(predictions, allowed), scored_blips, pairs)


def _weigh(
    label: str, objective: Objective, fits: BaseFits, allowed: Bools | None
) -> tuple[Ensemble, Metalearner | None]:
    """Choose the learners' weights, and fit those that get any to the whole training set.

    If one of those fits fails, the weights are chosen again without that learner. A library that
    was not cross-validated has one learner, and no metalearner.
    """
    library, metalearner = fits.library, None
    while alive := fits.alive:
        weights, risks = np.zeros(len(library)), np.full(len(library), np.nan)
        weights[alive] = 1
        if fits.training.validation is not None:
            metalearner = Metalearner(fits, objective, allowed)
            weights[alive], risks[alive] = metalearner.weigh()
        if all(fits.fit_final(int(at)) for at in np.flatnonzero(weights)):
            return Ensemble(library.names, weights, risks, fits.log), metalearner
    raise fits.log.all_failed(f"the rule {label!r}")


def _pair_rules(
    policy: EnsemblePolicy, fits: BaseFits, metalearner: Metalearner | None, allowed: Bools | None
) -> PairRules:
    """Find what the rule would do in each fold of the set, had it been learned without that fold.

    The fold's held-out predictions are mixed with weights that are chosen again on the other folds.
    The set's own weights have seen the fold, and would overstate the variance.
    """
    training, objective, alive = fits.training, policy.objective, np.array(fits.alive)
    pairs = PairRules.blank(training)
    for block, held in enumerate(training.pair_blocks):
        weights = metalearner.weigh(without=block)[0] if metalearner else np.ones(1)
        used = alive[weights > 0]
        predictions = fits.held_out[held][:, :, used]
        if np.isnan(predictions).any():
            continue
        candidates = tuple(fits.library.candidates[at] for at in used)
        rule = EnsemblePolicy(candidates, (), weights[weights > 0], objective)
        if policy.cut is not None:
            gain = best_gain(objective.gains(rule.blips(fits.inner[block][1][:, :, used])), allowed)
            own = np.delete(gain, held), np.delete(training.weight, held)
            rule = replace(rule, cut=cut_at_share(*own, policy.cut.share, objective.tolerance))
        choices = rule.choices(predictions, None if allowed is None else allowed[held])
        pairs.assignment[held], pairs.blips[held] = choices.assignment(), rule.blips(predictions)
    return pairs


def _check_budget(label: str, budget: float, gain: Floats, weight: Floats) -> None:
    """Refuse a budget that is too small for the people who may not be given the control."""
    forced = np.average(gain == np.inf, weights=weight)
    if forced > budget:
        raise OdtrError(
            f"In the rule {label!r}, min_propensity rules out the control for {forced:.1%} of "
            f"people, more than the budget of {budget:.1%} can treat. Lower min_propensity, "
            "or raise the budget."
        )
