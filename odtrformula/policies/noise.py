"""How noisy each pseudo-outcome is, for the default library to allow for."""

from dataclasses import dataclass

import numpy as np

from odtrformula.core.arrays import Floats, at_arm
from odtrformula.crossfit.training import Validation
from odtrformula.learners.default.ridge import AveragedRidge

_USUAL_SPREAD = 3  # root mean squares of the residuals, within which none is ever drawn in


@dataclass(frozen=True)
class Denoised:
    pseudo_outcomes: Floats
    precision: Floats


def denoise(validation: Validation, weight: Floats, partial_view: Floats | None) -> Denoised:
    return Denoised(_tempered(validation, weight), _precision(validation, partial_view))


def _precision(validation: Validation, covariates: Floats | None) -> Floats:
    """One over each row's variance from inverse weighting; with two arms, g (1 - g).

    A weight that varied among people whom a rule cannot tell apart would change whose effect it
    estimates. So for a rule that sees only some `covariates`, it is smoothed to a function of them.
    """
    fits = validation.nuisances
    probability = np.maximum(fits.propensity, max(fits.propensity_floor, 1e-6))
    if fits.seen_probability is not None:
        probability = probability * np.maximum(fits.seen_probability, max(fits.seen_floor, 1e-6))
    variance = (1 / probability) @ np.ones(probability.shape[1])
    if covariates is not None:
        variance = np.exp(AveragedRidge().fit(covariates, np.log(variance)).predict(covariates))
    return variance.min() / variance


def _tempered(validation: Validation, weight: Floats) -> Floats:
    """The pseudo-outcomes, with the few most extreme residuals drawn in and their mean restored.

    A long tail would otherwise be most of the noise. The share that is touched falls as rows are
    added, so the blips that are learned still tend to the true ones.
    """
    fits, arm = validation.nuisances, validation.nuisances.step.arm
    residual = np.nan_to_num(fits.completed(validation.response) - at_arm(fits.prediction, arm))
    # Where most outcomes are zero, the few others are the signal.
    seen = validation.response[fits.step.seen]
    size, n_touched = np.abs(residual), int(0.7 * np.sqrt(np.sum(seen != np.median(seen))))
    limit = np.partition(size, -1 - n_touched)[-1 - n_touched]
    limit = max(limit, _USUAL_SPREAD * np.sqrt(np.mean(np.minimum(size, limit) ** 2)))
    if limit >= size.max():
        return validation.pseudo_outcomes
    excess = np.zeros(fits.prediction.shape)
    excess[np.arange(len(arm)), arm] = (
        residual - residual.clip(-limit, limit)
    ) / fits.own_probability
    return validation.pseudo_outcomes - excess + weight @ excess / weight.sum()
