"""Average the whole-sample rule SuperLearner over partitions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from odtrformula.crossfit.candidates import FitLog, Library
from odtrformula.crossfit.stacking import Ensemble
from odtrformula.crossfit.training import RuleFit, TrainingSet
from odtrformula.policies.budget import best_gain, cut_at_share
from odtrformula.policies.ensemble import EnsemblePolicy


def average_ensembles(
    library: Library, fits: Sequence[RuleFit[EnsemblePolicy]], sets: Sequence[TrainingSet]
) -> RuleFit[EnsemblePolicy]:
    """Join the partitions' ensembles into one, so that their blips or votes are averaged.

    A discrete SuperLearner must stay one learner. It becomes the one that most partitions chose, or
    at a tie the one with the lower risk, averaged over those partitions. A budget's threshold is
    set again on the averaged blips.
    """
    objective = fits[0].policy.objective
    weights = np.array([fit.ensemble.weights for fit in fits])
    risks = np.ma.masked_invalid([fit.ensemble.risks for fit in fits]).mean(axis=0).filled(np.nan)
    kept = np.arange(len(fits))
    if objective.metalearner == "discrete":
        most_chosen = np.lexsort((risks, -weights.sum(axis=0)))[0]
        kept = np.flatnonzero(weights[:, most_chosen])
    policies = {repeat: fits[repeat].policy for repeat in kept.tolist()}
    policy = EnsemblePolicy(
        tuple(candidate for each in policies.values() for candidate in each.candidates),
        tuple(model for each in policies.values() for model in each.models),
        np.concatenate([each.weights for each in policies.values()]) / len(kept),
        objective,
        repeats=tuple(repeat for repeat, each in policies.items() for _ in each.candidates),
    )
    matrices = {at: matrix[0] for at, matrix in enumerate(library.matrices)}
    reused = filter(None, policy.outcome_learners)
    outcome_blips = {(repeat, at): sets[repeat].outcome_blips[at][1] for repeat, at in reused}
    predictions = policy.predictions(matrices, outcome_blips)
    blips = policy.blips(predictions)
    propensities = [each.propensity for each in sets if each.propensity is not None]
    allowed = objective.allowed(np.mean(propensities, 0) if propensities else None, sets[0].offered)
    if shares := [each.cut.share for each in policies.values() if each.cut]:
        gain, weight = best_gain(objective.gains(blips), allowed), sets[0].weight
        share = float(np.mean(shares))
        cut = cut_at_share(gain, sets[0].in_study_order(weight), share, objective.tolerance)
        policy = replace(policy, cut=cut)
    log = FitLog.merged(fit.ensemble.log for fit in fits)
    ensemble = Ensemble(library.names, weights[kept].mean(axis=0), risks, log)
    return RuleFit(policy, ensemble, policy.choices(predictions, allowed), blips)
