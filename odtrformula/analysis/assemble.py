"""Label an analysis as an xarray Dataset that needs nothing else to be read."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from odtrformula.analysis import records
from odtrformula.analysis.period_balance import period_balance
from odtrformula.analysis.request import Request
from odtrformula.analysis.run import Pooled, Run
from odtrformula.analysis.variables import StepVariables, lay_out, step_variables
from odtrformula.compiler.cohort import CompiledCohort
from odtrformula.compiler.compile import CompiledStudy
from odtrformula.core.arrays import Floats, Label
from odtrformula.core.sample import Step
from odtrformula.estimators.registry import ESTIMATORS, KNOWN_RULE, LEARNED_ESTIMAND
from odtrformula.inference.caveats import value_caveats
from odtrformula.inference.datasets import estimate_variables, new_dataset
from odtrformula.inference.settings import StageRecord
from odtrformula.inference.weightless import padded
from odtrformula.rules.base import Rule
from odtrformula.rules.regimes import Resolved


def assemble(
    compiled: CompiledStudy,
    request: Request,
    resolved: Resolved,
    rules: Mapping[str, Sequence[Rule]],  # at each step
    pooled: Pooled,
    warnings: list[str],
) -> xr.Dataset:
    """Turn a finished analysis into the dataset that a `Result` reads, and that is saved.

    It holds the estimates with their influence curves, each person's data and fitted values, the
    learners' weights and risks, and the settings as JSON. Those are enough to recompute any
    estimate, as a subgroup does, without fitting again. Rows that were left out for having no
    weight are put back at the end.
    """
    run, estimates = pooled.runs[0], pooled.estimates
    study, sample = compiled.study, compiled.study.sample
    learned = [label for label, fits in run.fits.items() if any(label in f.rules for f in fits)]
    estimand = np.full(estimates.value.shape, KNOWN_RULE, dtype=object)
    estimand[[label in learned for label in resolved]] = [
        LEARNED_ESTIMAND[ESTIMATORS[name].scheme] for name in request.estimators
    ]
    columns = compiled.covariates([name for each in rules.values() for name in each[0].columns])
    covariates = np.array([each.values for each in columns]).reshape(-1, len(sample)).T
    caveats = value_caveats(run.scores, request.estimators, estimates.value)
    arm_text = _arm_text(compiled)
    arms = list({text: arm for arm, text in arm_text.items()}.values())  # one for each text
    steps = [_of_step(compiled, pooled, at, arm_text) for at in range(len(sample.steps))]
    described = sample.deciding[: 1 if isinstance(compiled, CompiledCohort) else None]
    stages = [_stage_record(compiled, at, resolved, rules, run, steps) for at in described]
    labels = {dim: _union(step.labels[dim] for step in steps) for dim in steps[0].labels}
    labels["learned_rule"] = learned
    variables = {
        **estimate_variables("rule", estimates, estimand, caveats, request.ci_prob),
        "covariates": (("obs", "covariate"), covariates),
        **{name: ("obs", each.copy()) for name, each in sample.outcome.recorded.items()},
        "weight": ("obs", sample.weight.copy()),
        **lay_out(steps, sample, labels, not compiled.is_staged),
        **pooled.variables,
    }
    if learned or len(pooled.runs) > 1 or "baseline_jump" in variables:
        folds = np.array([each.partition.fold for each in pooled.runs], dtype=np.int16)
        variables["repeat_fold"] = ("repeat", "obs"), folds
    cluster = np.arange(len(sample))
    if sample.cluster is not None and study.cluster_labels is not None:
        cluster = _labels(study.cluster_labels)[sample.cluster]
    coords = {
        **{dim: _labels(each) for dim, each in labels.items()},
        "rule": _labels(list(resolved)),
        "estimator": _labels(request.estimators),
        "arm": _labels(arms),
        "obs": _index_labels(study.table.frame.index),
        "fold": ("obs", _labels(pooled.fold_labels)[run.partition.fold]),
        "cluster": ("obs", cluster),
        "scheme": _labels(list(run.scores)),
        "covariate": _labels([each.name for each in columns]),
    }
    if compiled.is_staged:
        coords["stage"] = _labels(compiled.stage_labels)
    if isinstance(compiled, CompiledCohort):
        scheme = next(each.scheme for each in ESTIMATORS.values() if each.scheme in run.scores)
        terms, imbalance = period_balance(compiled, run.scores[scheme])
        coords["term"] = _labels(terms)
        variables["imbalance"] = ("stage", "rule", "term"), imbalance
    if endpoint := sample.outcome.endpoint:
        coords["time"] = np.array(endpoint.ends)
    levels = {each.name: each.levels for each in columns}
    settings = records.settings(compiled, request, pooled, stages, labels["arm"], levels, warnings)
    attrs = {
        "ci_prob": request.ci_prob,
        "random_seed": request.seed,
        "clustered": int(sample.cluster is not None),
        "n_obs": len(sample),
        "settings": settings.to_json(),
    }
    figures = estimates.value.tobytes() + estimates.std_error.tobytes()
    attrs["fit_id"] = hashlib.sha256(repr(attrs).encode() + figures).hexdigest()[:16]
    with_dims = {k: v if isinstance(v, tuple) else (k, v) for k, v in coords.items()}
    dataset = new_dataset(variables, with_dims, attrs)
    if not study.weightless.size:
        return dataset
    rows = np.union1d(study.kept, study.weightless)
    return padded(dataset, _index_labels(study.given_index[rows]), np.isin(rows, study.kept))


def _union(lists: Iterable[list[str]]) -> list[str]:
    """Join lists of labels, keeping each once, in order of first appearance."""
    return list(dict.fromkeys(label for each in lists for label in each))


def _arm_text(compiled: CompiledStudy) -> dict[Label, str]:
    """Map every step's arms to their text, as the dataset's coordinate `arm` would print them.

    All stages share that coordinate, so labels that are equal, as 1, 1.0 and True are, are one arm.
    """
    every = [arm for model in compiled.steps for arm in model.study.arms.labels]
    arms = list(dict.fromkeys(every))
    if not all(isinstance(arm, bool | str) for arm in every):
        arms = [int(arm) if isinstance(arm, bool) else arm for arm in arms]
    return dict(zip(arms, map(str, _labels(arms).tolist()), strict=True))


def _of_step(
    compiled: CompiledStudy, pooled: Pooled, at: int, arm_text: Mapping[Label, str]
) -> StepVariables:
    """Gather the variables of one step, from every partition."""
    repeats = [{label: fits[at] for label, fits in run.fits.items()} for run in pooled.runs]
    arms = [arm_text[arm] for arm in compiled.steps[at].study.arms.labels]
    step, suffix = compiled.study.sample.steps[at], _library_suffix(compiled.study.sample.steps, at)
    found = step_variables(step, repeats, arms, pooled.fold_labels, compiled.is_staged, suffix)
    if len(arms) > 1:
        left = [fit.model.observed_rules.get(label, False) for label, fit in repeats[0].items()]
        if any(np.ndim(each) for each in left):  # some rule has a grace period
            by_row = np.array([np.broadcast_to(each, len(step.rows)) for each in left], np.float32)
            found.variables["as_observed"] = ("rule", "obs"), by_row
        found.variables["share"] = ("rule", "arm"), _shares(pooled.runs[0], at)
    return found


def _library_suffix(steps: Sequence[Step], at: int) -> str:
    """Return the words that tell a step's libraries from those of its stage's other steps."""
    step = steps[at]
    if step.kind != "staying":
        return "" if step.kind == "decision" else ", not eligible"
    n_earlier = sum(each.stage == step.stage for each in steps[:at])
    return f", before the decision ({n_earlier + 1})" if n_earlier else ", before the decision"


def _shares(run: Run, at: int) -> Floats:
    """Return the share of people that each rule gives each arm at one step, (rules, arms).

    The shares are among those who would reach the step under the rule, so they are weighted by the
    clever covariate of the steps before it.
    """
    rules, shares = run.scores.get("whole_sample") or next(iter(run.scores.values())), []
    for (label, fits), scores in zip(run.fits.items(), rules, strict=True):
        weight = np.nan_to_num(scores.reaching(at))
        assignment = fits[at].assignment(label, fits[at].partition.scored("whole_sample"))
        if weight.any():
            shares.append((totals := weight @ assignment) / totals.sum())
        else:  # where its followers have run out, a rule that treats all alike still has shares
            has_run_out = at > 0 and not (scores.clever_covariates[at - 1] > 0).any()
            is_known = has_run_out and (assignment == assignment[0]).all()
            shares.append(np.where(is_known, assignment[0], np.nan))
    return np.array(shares)


def _stage_record(
    compiled: CompiledStudy,
    at: int,
    resolved: Resolved,
    rules: Mapping[str, Sequence[Rule]],
    run: Run,
    steps: Sequence[StepVariables],
) -> StageRecord:
    """Describe the stage whose decision is the step `at`, for the dataset's settings."""
    step, weight = steps[at], compiled.study.sample.facing(steps[at].step).weight
    found = {label: records.rule_record(resolved[label][at], rules[label][at]) for label in rules}
    if "agreement" in step.variables:
        agreement = step.variables["agreement"][1]
        if isinstance(compiled, CompiledCohort):  # the mean is over person-periods with a choice
            deciding = compiled.study.sample.deciding
            agreement = np.hstack([steps[each].variables["agreement"][1] for each in deciding])
            weight = compiled.pooled.study.sample.weight * compiled.has_choice
        means = agreement @ weight / weight.sum()
        for label, mean in zip(step.labels["learned_rule"], means, strict=True):
            found[label] = replace(found[label], agreement=mean)
    fitted = next(iter(run.fits.values()))[at].ensembles
    return records.stage_record(compiled.steps[at], fitted, step.labels["arm"], found)


def _labels(values: Sequence[Label]) -> np.ndarray:
    """Make a coordinate. Numbers keep their type, and text stays as objects so none is cut."""
    if values and all(isinstance(value, int | float) for value in values):
        return np.array(values)
    return np.array(
        [v if isinstance(v, str | int | float) else str(v) for v in values], dtype=object
    )


def _index_labels(index: pd.Index) -> np.ndarray:
    """Turn the data's index into a coordinate, with a tuple for each row of a MultiIndex."""
    if isinstance(index, pd.MultiIndex):
        return np.fromiter(index, dtype=object, count=len(index))
    return index.to_numpy()
