"""Warn if the default propensity's weights leave the arms unbalanced.

The default learners shrink the propensity. That makes its weights less variable, but can leave
confounding in them. The check compares the arms' predicted outcomes, before and after weighting.
"""

from collections.abc import Iterator

import numpy as np

from odtrformula.core.arrays import Floats, at_arm, one_hot
from odtrformula.core.sample import Sample
from odtrformula.crossfit.step_fit import StepFit
from odtrformula.estimators.variance import one_estimate

# In a trial the arms differ by chance alone, which the intervals allow for. So they count as
# confounded only if they differ by this many standard errors before weighting.
_CONFOUNDED = 3
_NOTABLE_BIAS = 0.5  # in standard errors of the weighted difference in outcomes


def imbalance_notes(fit: StepFit, sample: Sample) -> Iterator[str]:
    """Yield at most one warning, if weighting leaves a notable part of a real imbalance."""
    library = fit.model.libraries.get("propensity")
    fits = fit.nuisances.get("whole_sample") or fit.nuisances.get("other_folds")
    if library is None or fits is None or not any(c.traits.shrunk for c in library.candidates):
        return
    if "outcome" in fit.ensembles:
        prognosis = fits.prediction.mean(axis=1)
    else:
        prognosis = _linear_prognosis(library.matrices[0][0], sample)
    propensity = at_arm(fits.propensity, sample.decision.arm)
    inverse = sample.weight / propensity.clip(fits.propensity_floor)
    outcome = np.where(sample.outcome.seen, fits.completed(sample.outcome.values), prognosis)
    for arm in range(1, sample.decision.n_arms):
        crude, chance = _difference(prognosis, sample.weight, arm, sample)
        left = _difference(prognosis, inverse, arm, sample)[0]
        error = _difference(outcome, inverse, arm, sample)[1]
        is_confounded = abs(crude) > _CONFOUNDED * chance + 1e-9 * sample.outcome.span
        if is_confounded and left * np.sign(crude) > _NOTABLE_BIAS * error:
            yield (
                "Weighting by the propensity leaves some confounding: the arms still differ in "
                f"predicted outcome by {abs(left):.3g}, which biases 'iptw' by about that much and "
                "may bias the other estimators. Check that the propensity has every confounder, "
                "and compare with propensity_learners='glm', which is not penalised."
            )
            return


def _linear_prognosis(covariates: Floats, sample: Sample) -> Floats:
    """Predict the outcome by least squares, for when 'iptw' alone fitted no outcome regression."""
    seen, n_arms = sample.outcome.seen, sample.decision.n_arms
    X = np.hstack([one_hot(sample.decision.arm, n_arms), covariates - covariates.mean(axis=0)])
    coef = np.linalg.lstsq(X[seen], sample.outcome.values[seen])[0]
    return X[:, n_arms:] @ coef[n_arms:] + coef[:n_arms].mean()


def _difference(values: Floats, weight: Floats, arm: int, sample: Sample) -> tuple[float, float]:
    """Return an arm's weighted mean minus the control's, and the standard error of that."""
    gap, curve = 0.0, np.zeros(len(sample))
    for sign, code in ((1, arm), (-1, 0)):
        members = weight * (sample.decision.arm == code)
        mean = np.average(values, weights=members)
        gap += sign * mean
        curve += sign * members * (values - mean) / members.mean()
    return gap, one_estimate(gap, curve, sample.cluster).std_error.item()
