"""The interval for a value that is a probability: Wilson's, on an effective sample size.

Wald's interval leaves 0 and 1, and has no width without events. It also trusts a standard error
that is smallest just when chance has spared the few followers with large weights. So the effective
size that the standard error implies is capped by the size that the fitted values imply.
"""

import numpy as np

from odtrformula.core.arrays import Floats, effective_size, under_rule
from odtrformula.core.follow_up import CENSORED
from odtrformula.core.outcome import TimeToEvent
from odtrformula.estimators.scores import Intervention, Scores

_MARGIN = 1e-9  # keeps a prediction's variance above zero


def score_limits(
    value: Floats, std_error: Floats, most_size: Floats, critical: Floats | float
) -> tuple[Floats, Floats]:
    """Return Wilson's limits for a proportion among p (1 - p) / std_error^2 people, at most.

    An estimate that left 0 to 1 is first moved back. Where `most_size` is NaN the estimate does not
    vary as a proportion does, and its limits are Wald's, cut off at 0 and 1.
    """
    value = value.clip(0, 1)
    # One event alone gives an estimate as large as its error. A smaller estimate owes its error to
    # the regression's noise, and would imply a size near zero.
    rarer = np.maximum(np.minimum(value, 1 - value), np.minimum(std_error, 0.5))
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.fmin(rarer * (1 - rarer) / std_error**2, most_size)
    size = np.where(np.isnan(std_error), np.nan, size)
    added = critical**2  # the interval is centred as if half of this many more had the event
    centre = size * value + added / 2
    margin = critical * np.sqrt(size * value * (1 - value) + added / 4)
    low, high = ((centre + sign * margin) / (size + added) for sign in (-1, 1))
    low = np.where(np.isnan(most_size), value - critical * std_error, low)
    high = np.where(np.isnan(most_size), value + critical * std_error, high)
    return low.clip(0, value), high.clip(value, 1)


def binomial_size(scores: Scores) -> float:
    """Return how many people, each with a 0 or 1, a rule's value can be as precise as.

    This is q (1 - q) over the variance that the fitted values imply, with q the mean prediction.
    It is a plug-in form of the variance of Tran et al. (2023), and does not wait for someone with a
    large weight to have an event. It leaves out clustering, and a censored time's censoring, which
    only the standard error allows for.

    Where the followers all had one outcome, or no regression was fitted, the predictions say
    nothing. It is then Kish's effective number of the followers who were not censored.
    """
    outcome, followers = scores.sample.outcome, np.nan_to_num(scores.follower_weight)
    if isinstance(outcome, TimeToEvent):
        followers = followers * ~outcome.follow_up.had(CENSORED)
    scored = scores.scored
    start = scores.plug_in()[scored].clip(_MARGIN, 1 - _MARGIN)
    seen = outcome.values[followers > 0]
    if (seen == seen[:1]).all() or np.isnan(start).any():
        return effective_size(followers)
    added, before = np.zeros(len(scored)), np.ones(len(scored))
    for each, clever in zip(scores.interventions, scores.clever_covariates, strict=True):
        added += each.step.put(each.step.of(before) ** 2 * _added_variance(each), 0)
        before = clever
    weight = scores.sample.weight[scored] / scores.sample.weight[scored].sum()
    mean = weight @ start
    variance = weight**2 @ ((start - mean) ** 2 + start * (1 - start) + added[scored])
    return float(mean * (1 - mean) / variance)


def _added_variance(step: Intervention) -> Floats:
    """Return the variance that one step's weighting adds, for each person at risk.

    For a rule that gives one arm it is Q (1 - Q) (1 / g - 1), where g is the probability of getting
    that arm and being seen.
    """
    fits = step.nuisances
    risk = fits.prediction.clip(_MARGIN, 1 - _MARGIN)
    of_rule = under_rule(risk, step.assignment)
    of_arms = (step.mean_squared_ratio * risk * (1 - risk)).sum(axis=1)
    return (of_arms - of_rule * (1 - of_rule)).clip(0)
