"""The plain and the one-step corrected posterior of each rule's value."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from odtrformula.analysis.request import read_seed
from odtrformula.arrays import Floats, Sample, at_arm
from odtrformula.bayes import sources
from odtrformula.bayes.posterior import Posterior
from odtrformula.errors import OdtrError, OdtrWarning
from odtrformula.estimators import variance
from odtrformula.estimators.registry import KNOWN_RULE, LEARNED_ESTIMAND
from odtrformula.result import Result
from odtrformula.results import stored
from odtrformula.results.draws import chunks, flat_dirichlet
from odtrformula.results.settings import read_settings


def evaluate(
    fit: Result, model: Any, idata: Any = None, *, data: Any = None, random_seed: int | None = None
) -> Posterior:
    """Value a fit's rules under your own posterior for the outcome regression.

    Parameters
    ----------
    fit : Result
        It gives the rules, the propensities, and any weights and clusters. A learned rule is
        valued through its fold-specific assignments.
    model : bambi.Model, xarray.DataArray or dict
        A fitted Bambi model; or draws of the mean outcome, on `chain`, `draw`, the rows and `arm`;
        or a dict from each arm to such draws.
    idata : InferenceData or DataTree, optional
        With a Bambi model, what its ``fit()`` returned.
    data : DataFrame, optional
        With a Bambi model, the fit's rows as Bambi needs them, if its own data lacks some.
    random_seed : int, optional

    Returns
    -------
    Posterior
    """
    if not isinstance(fit, Result):
        raise OdtrError("evaluate() takes the result of Model.fit first, then the posterior.")
    dataset, seed = fit.dataset, read_seed(random_seed)
    stored.require_cross_fit(dataset, "evaluate()")
    if isinstance(model, xr.DataArray | Mapping) and not isinstance(model, xr.Dataset):
        source = sources.from_labelled(fit, model)
    elif hasattr(model, "predict") and hasattr(model, "family"):
        source = sources.from_bambi(fit, model, idata, data)
    else:
        raise OdtrError(
            f"evaluate() cannot use a {type(model).__name__}. Pass a Bambi model and its fit, or "
            "a DataArray of the mean outcome under each arm."
        )
    sample, settings = stored.stored_sample(dataset), read_settings(dataset)
    scorings = [stored.stored_scoring(dataset, r, "other_folds") for r in dataset["rule"].values]
    sign, rng = 1 if settings["better"] == "higher" else -1, np.random.default_rng(seed)
    unit = np.arange(len(sample)) if sample.cluster is None else sample.cluster
    shape = len(source.chains), len(source.draws)
    plain, corrected = np.empty((2, *shape, len(scorings)))
    benefit, total = np.zeros((2, len(sample), sample.n_arms))
    for chain in range(shape[0]):
        for rows in chunks(shape[1], len(sample) * sample.n_arms):
            means = source.read(chain, rows)
            _check_means(means, sample)
            weight = flat_dirichlet(rng, len(means), unit.max() + 1)[:, unit] * sample.weight
            weight /= weight.sum(axis=1, keepdims=True)
            residual = scorings[0].outcome - means[:, np.arange(len(sample)), sample.arm]
            for at, scoring in enumerate(scorings):
                plug_in = np.einsum("dra,ra->dr", means, scoring.assignment)
                plain[chain, rows, at] = plug_in @ sample.weight / len(sample)
                score = plug_in + scoring.clever * residual
                corrected[chain, rows, at] = np.einsum("dr,dr->d", score, weight)
            benefit += (sign * (means - means[:, :, :1]) > 0).sum(axis=0)
            total += means.sum(axis=0)
    _check_fit(total / np.prod(shape), sample)

    dims = ("chain", "draw", "rule")
    draws = xr.Dataset(
        {"gcomp": (dims, plain), "corrected": (dims, corrected)},
        {"chain": source.chains, "draw": source.draws, "rule": dataset["rule"].values},
        {"ci_prob": dataset.attrs["ci_prob"], "family": settings["family"], "random_seed": seed},
    )
    coords = {"obs": dataset["obs"].values, "arm": dataset["arm"].values[1:]}
    chance = xr.DataArray(benefit[:, 1:] / np.prod(shape), coords, ("obs", "arm"), "benefit")
    learned = dataset["learned_rule"].values
    estimands = [
        LEARNED_ESTIMAND["other_folds"] if label in learned else KNOWN_RULE
        for label in dataset["rule"].values
    ]
    return Posterior(draws, chance, estimands)


def _check_means(means: Floats, sample: Sample) -> None:
    if means.shape[1:] != (len(sample), sample.n_arms) or not np.isfinite(means).all():
        raise OdtrError(
            "The draws lack a finite mean for some rows. Fill any missing covariates, so that "
            "every row has a prediction under every arm."
        )
    if sample.binary and (means.min() < 0 or means.max() > 1):
        raise OdtrError(
            "The outcome is binary, but some draws lie outside 0 to 1. Pass probabilities, not "
            "log odds, from a model that keeps them in range."
        )


def _check_fit(means: Floats, sample: Sample) -> None:
    """Signs that the posterior is about another outcome, other rows or no treatment."""
    fitted, outcome = (x[sample.seen] for x in (at_arm(means, sample.arm), sample.outcome))
    residual = outcome - fitted
    doubts = []
    if not np.ptp(means, axis=1).any():
        doubts.append("is the same under every arm")
    if abs(residual.mean()) > 4 * variance.standard_error(residual - residual.mean(), None):
        doubts.append(
            f"averages {fitted.mean():.3g} where the outcome averages {outcome.mean():.3g}"
        )
    elif residual.var() > outcome.var() * (1 + 10 / len(outcome)):
        doubts.append("predicts the outcome worse than a constant does")
    if doubts:
        warnings.warn(
            f"The posterior mean {' and '.join(doubts)}. Check that its model has the treatment, "
            "and the fit's outcome, event, scale and order of rows.",
            OdtrWarning,
            stacklevel=3,
        )
