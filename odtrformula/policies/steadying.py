"""Join the rule SuperLearners that several partitions gave the whole sample."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from odtrformula.core.arrays import Floats
from odtrformula.crossfit.candidates import FitLog, Library
from odtrformula.crossfit.stacking import Ensemble
from odtrformula.crossfit.training import RuleFit, TrainingSet
from odtrformula.policies.budget import best_gain, cut_at_share
from odtrformula.policies.ensemble import EnsemblePolicy


def steady_ensemble(
    library: Library, fits: Sequence[RuleFit[EnsemblePolicy]], sets: Sequence[TrainingSet]
) -> RuleFit[EnsemblePolicy]:
    """One ensemble of all their learners, so blips and votes are averaged."""
    objective = fits[0].policy.objective
    weights = np.array([fit.ensemble.weights for fit in fits])
    risks = np.ma.masked_invalid([fit.ensemble.risks for fit in fits]).mean(axis=0).filled(np.nan)
    kept = np.arange(len(fits))
    if objective.metalearner == "discrete":
        kept = np.flatnonzero(weights[:, _most_chosen(weights, risks)])
    policies = {repeat: fits[repeat].policy for repeat in kept.tolist()}
    policy = EnsemblePolicy(
        tuple(candidate for each in policies.values() for candidate in each.candidates),
        tuple(model for each in policies.values() for model in each.models),
        np.concatenate([each.weights for each in policies.values()]) / len(kept),
        objective,
        repeats=tuple(repeat for repeat, each in policies.items() for _ in each.candidates),
    )
    predictions = policy.predictions(
        {at: matrix[0] for at, matrix in enumerate(library.matrices)},
        {key: sets[key[0]].outcome_blips[key[1]][1] for key in policy.outcome_learners if key},
    )
    blips, propensities = policy.blips(predictions), [each.propensity for each in sets]
    allowed = objective.allowed(
        None if propensities[0] is None else np.mean(np.array(propensities), axis=0),
        sets[0].offered,
    )
    if shares := [each.cut.share for each in policies.values() if each.cut]:
        gain, weight = best_gain(objective.gains(blips), allowed), sets[0].weight
        share = float(np.mean(shares))
        cut = cut_at_share(gain, sets[0].in_study_order(weight), share, objective.tolerance)
        policy = replace(policy, cut=cut)
    log = FitLog.merged(fit.ensemble.log for fit in fits)
    ensemble = Ensemble(library.names, weights[kept].mean(axis=0), risks, log)
    return RuleFit(policy, ensemble, policy.choices(predictions, allowed), blips)


def _most_chosen(weights: Floats, risks: Floats) -> int:
    """A discrete SuperLearner stays one learner. At a tie, it is the one with the lower risk."""
    return int(np.lexsort((risks, -weights.sum(axis=0)))[0])
