"""A censored time's scores with an earlier time as the horizon, as for one point of a curve.

Nothing is refitted, and the rules stay those that were learned for the fit's own horizon. Fitted
hazards give risks and censoring weights at any time. A step that instead regressed the outcome at
the horizon keeps that regression, with a new intercept in each arm, as under proportional odds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from odtrformula.core.arrays import Floats, at_arm
from odtrformula.core.follow_up import Measure
from odtrformula.core.outcome import StagedTime, TimeToEvent
from odtrformula.core.sample import Sample, Step
from odtrformula.estimators.fluctuation import OFFSET_BOUND, fluctuate, from_unit, to_odds, to_unit
from odtrformula.estimators.risks import Risks
from odtrformula.estimators.scores import Intervention, Nuisances, Scores


def scores_at(
    rules: Sequence[Scores], times: Sequence[float], measure: Measure
) -> Iterator[list[Scores]]:
    """Yield every rule's scores for each of these rising times in turn."""
    whole = rules[0].sample
    by_step = [_fits_at(each.nuisances, times, measure) for each in rules[0].interventions]
    for time, fits in zip(times, zip(*by_step, strict=True), strict=True):
        sample = _sample_at(whole, time, measure)
        yield [_rule_at(rule, sample, fits) for rule in rules]


def _fits_at(fits: Nuisances, times: Sequence[float], measure: Measure) -> Iterator[Nuisances]:
    """Yield a step's fits with the risks, or else the censoring weights, of each time."""
    if fits.risks is not None:
        every = (fits.risks.until(time, measure) for time in times)
        for risks in Risks.at_times(fits.hazards, times, measure) if fits.hazards else every:
            yield replace(fits, prediction=risks.prediction, risks=risks)
    elif fits.hazards is not None:
        for seen in np.moveaxis(fits.hazards.course(times).uncensored_at_exit, -1, 0):
            yield replace(fits, seen_probability=seen)
    else:
        yield from [fits] * len(times)


def _sample_at(sample: Sample, time: float, measure: Measure) -> Sample:
    """The study as if it had ended at this time. A step keeps only those who had reached it."""
    if not isinstance(sample.outcome, StagedTime):
        return replace(sample, outcome=TimeToEvent.of(sample.outcome.followed.until(time, measure)))
    outcome = sample.outcome.until(time, measure)

    def so_far(step: Step) -> Step:
        seen = step.seen if step.kind == "staying" else outcome.seen_after(step.stage)
        return replace(step, at_risk=step.at_risk & outcome.reached(step.stage), seen=seen)

    return replace(sample, outcome=outcome, steps=tuple(map(so_far, sample.steps)))


def _rule_at(rule: Scores, sample: Sample, shared: Sequence[Nuisances]) -> Scores:
    """Rebuild one rule's scores on the shortened `sample`, from the last step to the first."""
    response, kept = sample.outcome.filled, list[Intervention]()
    for own, fits, step in reversed(
        list(zip(rule.interventions, shared, sample.steps, strict=True))
    ):
        if not step.rows.size:
            continue
        if fits.risks is None:
            fits = replace(fits, prediction=own.nuisances.prediction)
        found = replace(own, nuisances=fits).restricted_to(step)
        if fits.risks is None:
            prediction = _recalibrated(found, response, rule.sample, sample)
            found = replace(found, nuisances=replace(found.nuisances, prediction=prediction))
        response = found.plug_in(response)
        kept.insert(0, found)
    return Scores(replace(sample, steps=tuple(each.step for each in kept)), kept, rule.folds)


def _recalibrated(found: Intervention, response: Floats, fitted: Sample, wanted: Sample) -> Floats:
    """Turn predictions of the `fitted` sample's outcome into predictions of the `wanted` one's."""
    fits, bounds = found.nuisances, wanted.outcome.bounds
    old, new = fitted.outcome.followed.endpoint, wanted.outcome.followed.endpoint
    unit = to_unit(fits.prediction, old.bounds)
    if (old.measure == "risk") != (new.measure == "risk"):
        unit = 1 - unit
    if old.horizon == new.horizon and (old.measure == "rmst") == (new.measure == "rmst"):
        return from_unit(unit, bounds)
    odds, arm = to_odds(unit, (OFFSET_BOUND, 1 - OFFSET_BOUND)), fits.step.arm
    target, own = to_unit(found.step.of(response), bounds), at_arm(odds, arm)
    weight = found.step.of(wanted.weight) / fits.own_seen_probability
    for at in range(odds.shape[1]):
        rows = fits.step.seen & (arm == at) & ~np.isnan(own)
        intercept = fluctuate(target[rows], own[rows], weight[rows])
        odds[:, at] *= 1 if np.isnan(intercept) else np.exp(-intercept)
    return from_unit(1 / (1 + odds), bounds)
