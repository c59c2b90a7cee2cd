"""Reduce the noise in pseudo-outcomes, for the default library of rule learners."""

from dataclasses import dataclass

import numpy as np

from odtrformula.core.arrays import Floats, at_arm, one_hot
from odtrformula.crossfit.training import Validation
from odtrformula.learners.default.ridge import AveragedRidge

# Of n informative outcomes, at most this times sqrt(n) are winsorised. That share falls as rows are
# added, so the blips that are learned still tend to the true ones.
_WINSORISED = 0.7
_USUAL_SPREAD = 3  # a residual within this many root mean squares is no outlier, and is left alone
_LEAST_PROBABILITY = 1e-6  # keeps every precision above zero when propensity_bound is 0


@dataclass(frozen=True)
class Denoised:
    """A training set's winsorised pseudo-outcomes, and a precision weight for each row."""

    pseudo_outcomes: Floats
    precision: Floats


def denoise(validation: Validation, weight: Floats, partial_view: Floats | None) -> Denoised:
    """Winsorise the held-out pseudo-outcomes, and find each row's precision.

    `partial_view` has the rule's covariates, if the inverse weights depend on others as well.
    """
    return Denoised(_winsorised(validation, weight), _precision(validation, partial_view))


def _precision(validation: Validation, covariates: Floats | None) -> Floats:
    """Return one over each row's variance from inverse weighting. With two arms it is g (1 - g).

    A weight that varied among people whom a rule cannot tell apart would change whose effect it
    estimates. So for a rule that sees only some `covariates`, it is smoothed to a function of them.
    """
    fits = validation.nuisances
    probability = np.maximum(fits.propensity, max(fits.propensity_floor, _LEAST_PROBABILITY))
    if fits.seen_probability is not None:
        probability *= np.maximum(fits.seen_probability, max(fits.seen_floor, _LEAST_PROBABILITY))
    variance = (1 / probability) @ np.ones(probability.shape[1])
    if covariates is not None:
        variance = np.exp(AveragedRidge().fit(covariates, np.log(variance)).predict(covariates))
    return variance.min() / variance


def _winsorised(validation: Validation, weight: Floats) -> Floats:
    """Winsorise the most extreme residuals in the pseudo-outcomes, and restore each arm's mean.

    A long tail would otherwise be most of the noise.
    """
    fits, arm = validation.nuisances, validation.nuisances.step.arm
    residual = np.nan_to_num(fits.completed(validation.response) - at_arm(fits.prediction, arm))
    # Where most outcomes are zero, the few others are the signal.
    seen = validation.response[fits.step.seen]
    size = np.abs(residual)
    n_touched = int(_WINSORISED * np.sqrt(np.sum(seen != np.median(seen))))
    limit = np.partition(size, -1 - n_touched)[-1 - n_touched]
    limit = max(limit, _USUAL_SPREAD * np.sqrt(np.mean(np.minimum(size, limit) ** 2)))
    if limit >= size.max():
        return validation.pseudo_outcomes
    clipped_off = (residual - residual.clip(-limit, limit)) / fits.own_probability
    excess = one_hot(arm, fits.step.n_arms) * clipped_off[:, None]
    return validation.pseudo_outcomes - excess + weight @ excess / weight.sum()
