"""The plain and the one-step corrected posterior of each rule's value."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from odtrformula.analysis.request import read_seed
from odtrformula.bayes import sources
from odtrformula.bayes.posterior import Posterior
from odtrformula.core.arrays import Floats, at_arm
from odtrformula.core.sample import Sample
from odtrformula.errors import OdtrError, warn
from odtrformula.estimators.registry import KNOWN_RULE, LEARNED_ESTIMAND
from odtrformula.estimators.variance import one_estimate
from odtrformula.inference.draws import chunks, errors_beyond_curves, flat_dirichlet
from odtrformula.inference.view import FitView
from odtrformula.inference.weightless import padded_like
from odtrformula.result import Result


def evaluate(
    fit: Result, model: Any, idata: Any = None, *, data: Any = None, random_seed: int | None = None
) -> Posterior:
    """Value a fit's rules under your own posterior for the outcome regression.

    Parameters
    ----------
    fit : Result
        It gives the rules, the propensities, and any weights and clusters. A learned rule is
        valued through its fold-specific assignments, in every partition.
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

    Examples
    --------
    >>> means = xr.DataArray(
    ...     np.random.default_rng(1).uniform(0.4, 0.6, (1, 200, 500, 2)),
    ...     {"arm": [0, 1]},
    ...     ("chain", "draw", "obs", "arm"),
    ... )
    >>> posterior = bayes.evaluate(fit, means, random_seed=1)
    >>> posterior.dataset["corrected"].shape
    (1, 200, 4)
    """
    if not isinstance(fit, Result):
        raise OdtrError("evaluate() takes the result of Model.fit first, then the posterior.")
    view, seed = fit._view().fits("evaluate()", cross_validated=True), read_seed(random_seed)
    if view.settings.imputations > 1:
        raise OdtrError(
            "evaluate() takes the posterior of one data set, and this fit pools imputations. Fit "
            "and evaluate each by itself, and join their draws."
        )
    if view.settings.stage_labels:
        study, part = ("a cohort", "period") if view.settings.cohort else ("stages", "stage")
        raise OdtrError(
            f"evaluate() corrects one posterior for a mean outcome, and {study} would need one for "
            f"each {part} and rule. For draws of the values, use fit.draws()."
        )
    if view.settings.endpoint is not None:
        raise OdtrError(
            "evaluate() corrects a posterior for a mean outcome, and a censored time would need "
            "one for its hazards. For draws of the values, use fit.draws()."
        )
    if isinstance(model, xr.DataArray | Mapping) and not isinstance(model, xr.Dataset):
        source = sources.from_labelled(fit, model)
    elif hasattr(model, "predict") and hasattr(model, "family"):
        source = sources.from_bambi(fit, model, idata, data)
    else:
        raise OdtrError(
            f"evaluate() cannot use a {type(model).__name__}. Pass a Bambi model and its fit, or "
            "a DataArray of the mean outcome under each arm."
        )
    sample = view.sample
    # A rule's score is linear in these two, so their means give the mean over partitions.
    partitions = [view.scores("other_folds", at) for at in range(view.settings.repeats)]
    rules = [
        (
            np.mean([each.interventions[0].assignment for each in repeats], axis=0),
            np.mean([each.clever_covariates[0] for each in repeats], axis=0),
        )
        for repeats in zip(*partitions, strict=True)
    ]
    sign, rng = view.settings.sign, np.random.default_rng(seed)
    unit = np.arange(len(sample)) if sample.cluster is None else sample.cluster
    shape = len(source.chains), len(source.draws)
    plain, corrected = np.empty((2, *shape, len(rules)))
    benefit, total = np.zeros((2, len(sample), sample.decision.n_arms))
    for chain in range(shape[0]):
        for rows in chunks(shape[1], len(sample) * sample.decision.n_arms):
            means = source.read(chain, rows)
            _check_means(means, sample)
            weight = flat_dirichlet(rng, len(means), unit.max() + 1)[:, unit] * sample.weight
            weight /= weight.sum(axis=1, keepdims=True)
            residual = sample.outcome.filled - means[:, np.arange(len(sample)), sample.decision.arm]
            for at, (assignment, clever) in enumerate(rules):
                plug_in = np.einsum("dra,ra->dr", means, assignment)
                plain[chain, rows, at] = plug_in @ sample.weight / len(sample)
                score = plug_in + clever * residual
                corrected[chain, rows, at] = np.einsum("dr,dr->d", score, weight)
            benefit += (sign * (means - means[:, :, :1]) > 0).sum(axis=0)
            total += means.sum(axis=0)
    corrected += _between_folds(view, rng, corrected[..., 0].size).reshape(corrected.shape)
    _check_fit(total / np.prod(shape), sample)

    dims = ("chain", "draw", "rule")
    draws = xr.Dataset(
        {"gcomp": (dims, plain), "corrected": (dims, corrected)},
        {"chain": source.chains, "draw": source.draws, "rule": fit["rule"].values},
        {"ci_prob": view.ci_prob, "family": view.settings.family, "random_seed": seed},
    )
    coords = {"obs": view.dataset["obs"].values, "arm": fit["arm"].values[1:]}
    helps = xr.DataArray(benefit[:, 1:] / np.prod(shape), coords, ("obs", "arm"), "benefit")
    estimands = [
        LEARNED_ESTIMAND["other_folds"] if label in view.learned_rules else KNOWN_RULE
        for label in view.labels
    ]
    return Posterior(draws, padded_like(helps.to_dataset(), fit.dataset)["benefit"], estimands)


def _between_folds(view: FitView, rng: np.random.Generator, n_draws: int) -> Floats:
    """The bootstrap holds the fold rules fixed, so it misses the error that folds share."""
    if "pair_effect" not in view.dataset and view.settings.repeats == 1:
        return np.zeros((n_draws, len(view.labels)))
    if "cv_tmle" not in view.estimators:
        raise OdtrError("evaluate() needs the 'cv_tmle' estimator. Keep it in the dataset.")
    return errors_beyond_curves(view.select(["cv_tmle"]).estimates, rng, n_draws)


def _check_means(means: Floats, sample: Sample) -> None:
    if means.shape[1:] != (len(sample), sample.decision.n_arms) or not np.isfinite(means).all():
        raise OdtrError(
            "The draws lack a finite mean for some rows. Fill any missing covariates, so that "
            "every row has a prediction under every arm."
        )
    if sample.outcome.is_binary and (means.min() < 0 or means.max() > 1):
        raise OdtrError(
            "The outcome is binary, but some draws lie outside 0 to 1. Pass probabilities, not "
            "log odds, from a model that keeps them in range."
        )


def _check_fit(means: Floats, sample: Sample) -> None:
    """Signs that the posterior is about another outcome, other rows or no treatment."""
    fitted, outcome = (
        x[sample.outcome.seen] for x in (at_arm(means, sample.decision.arm), sample.outcome.values)
    )
    residual = outcome - fitted
    doubts = []
    if not np.ptp(means, axis=1).any():
        doubts.append("is the same under every arm")
    if (
        abs(residual.mean())
        > 4 * one_estimate(0, residual - residual.mean(), None).std_error.item()
    ):
        doubts.append(
            f"averages {fitted.mean():.3g} where the outcome averages {outcome.mean():.3g}"
        )
    elif residual.var() > outcome.var() * (1 + 10 / len(outcome)):
        doubts.append("predicts the outcome worse than a constant does")
    if doubts:
        warn(
            f"The posterior mean {' and '.join(doubts)}. Check that its model has the treatment, "
            "and the fit's outcome, event, scale and order of rows."
        )
