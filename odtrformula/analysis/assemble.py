"""Label an analysis as an xarray Dataset that needs nothing else to be read."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from odtrformula.analysis.request import Request
from odtrformula.analysis.run import Pooled, Run
from odtrformula.compiler.model import CompiledModel
from odtrformula.core.arrays import Floats, Label
from odtrformula.core.sample import Outcome
from odtrformula.crossfit.backward import StageFit
from odtrformula.crossfit.candidates import Role
from odtrformula.crossfit.partition import Blocks
from odtrformula.estimators.registry import ESTIMATORS, KNOWN_RULE, LEARNED_ESTIMAND
from odtrformula.estimators.scores import Scheme
from odtrformula.inference.caveats import value_caveats
from odtrformula.inference.datasets import Variables, estimate_variables, new_dataset
from odtrformula.inference.settings import RegressionRecord, RuleRecord, Settings, versions
from odtrformula.inference.weightless import padded
from odtrformula.rules.base import Rule
from odtrformula.rules.plans import EnsemblePlan, Plan
from odtrformula.rules.resolve import Known
from odtrformula.rules.tree import TreeRule

_ROWS_PER_CHUNK = 20_000
_PAIR_VARIABLES: dict[str, Literal["assignment", "blips"]] = {
    "pair_assignment": "assignment",
    "pair_blip": "blips",
}
_RISK_VARIABLES = {
    "risk": ("arm", "time"),
    "augmented_risk": ("time",),
    "augmented_outcome": (),
    "uncensored_probability": ("arm",),
    "event_weight": (),
}
_SET_NAMES: dict[Scheme, str] = {"other_folds": "without", "earlier_folds": "before"}


def assemble(
    model: CompiledModel,
    request: Request,
    resolved: Mapping[str, Known | Plan],
    rules: Mapping[str, Rule],
    pooled: Pooled,
    warnings: list[str],
) -> xr.Dataset:
    run, estimates = pooled.runs[0], pooled.estimates
    study, sample, stage = model.study, model.study.sample, run.stage
    learned = [label for label in resolved if label in stage.rules]
    estimand = np.full(estimates.value.shape, KNOWN_RULE, dtype=object)
    estimand[[label in learned for label in resolved]] = [
        LEARNED_ESTIMAND[ESTIMATORS[name].scheme] for name in request.estimators
    ]
    columns = model.baseline([name for rule in rules.values() for name in rule.columns])
    covariates = np.array([each.values for each in columns]).reshape(-1, len(sample)).T
    shares = np.array([stage.shares(label, sample.weight) for label in resolved])
    learner_variables, learner_coords = _learner_tables(run, pooled.fold_labels, learned)
    caveats = value_caveats(run.scores, request.estimators, estimates.value)
    variables = {
        **estimate_variables("rule", estimates, estimand, caveats, request.ci_prob),
        "share": (("rule", "arm"), shares),
        "covariates": (("obs", "covariate"), covariates),
        **_outcome_variables(sample.outcome),
        "arm_given": ("obs", sample.stage.arm.copy()),
        "weight": ("obs", sample.weight.copy()),
        **_fitted_values(run, run, learned),
        **_by_partition(pooled.runs, learned),
        **learner_variables,
    }
    records = {label: _rule_record(resolved[label], rule) for label, rule in rules.items()}
    if "other_folds" in run.scores:
        agreement = np.array([_agreement(stage, label) for label in learned]).reshape(
            -1, len(sample)
        )
        variables["agreement"] = ("learned_rule", "obs"), agreement
        for label, mean in zip(
            learned, agreement @ sample.weight / sample.weight.sum(), strict=True
        ):
            records[label] = replace(records[label], agreement=mean)
    cluster = np.arange(len(sample))
    if sample.cluster is not None and study.cluster_labels is not None:
        cluster = _labels(study.cluster_labels)[sample.cluster]
    coords = {
        "rule": _labels(list(resolved)),
        "estimator": _labels(request.estimators),
        "arm": _labels(study.arms.labels),
        "obs": _index_labels(study.table.frame.index),
        "fold": ("obs", _labels(pooled.fold_labels)[stage.partition.fold]),
        "cluster": ("obs", cluster),
        "scheme": _labels(list(run.scores)),
        "learned_rule": _labels(learned),
        "covariate": _labels([each.name for each in columns]),
        **learner_coords,
    }
    if sample.outcome.follow_up is not None:
        coords["time"] = np.array(sample.outcome.follow_up.endpoint.ends)
    levels = {each.name: each.levels for each in columns}
    attrs = {
        "ci_prob": request.ci_prob,
        "random_seed": request.seed,
        "clustered": int(sample.cluster is not None),
        "n_obs": len(sample),
        "settings": _settings(model, request, pooled, records, levels, warnings).to_json(),
    }
    figures = estimates.value.tobytes() + estimates.std_error.tobytes()
    attrs["fit_id"] = hashlib.sha256(repr(attrs).encode() + figures).hexdigest()[:16]
    dataset = new_dataset(
        variables, {k: v if isinstance(v, tuple) else (k, v) for k, v in coords.items()}, attrs
    )
    if not study.weightless.size:
        return dataset
    rows = np.union1d(study.kept, study.weightless)
    return padded(dataset, _index_labels(study.given_index[rows]), np.isin(rows, study.kept))


def _labels(values: Sequence[Label]) -> np.ndarray:
    """Numbers keep their type; text stays as objects, so that no label is cut or coerced."""
    if values and all(isinstance(value, int | float) for value in values):
        return np.array(values)
    return np.array(
        [v if isinstance(v, str | int | float) else str(v) for v in values], dtype=object
    )


def _index_labels(index: pd.Index) -> np.ndarray:
    if isinstance(index, pd.MultiIndex):
        return np.fromiter(index, dtype=object, count=len(index))
    return index.to_numpy()


def _outcome_variables(outcome: Outcome) -> Variables:
    if (follow_up := outcome.follow_up) is None:
        return {"outcome": ("obs", outcome.values.copy())}
    return {"exit_time": ("obs", follow_up.time.copy()), "status": ("obs", follow_up.status.copy())}


def _fitted_values(run: Run, first: Run, learned: list[str]) -> Variables:
    """A scheme that `run` lacks is that of the first partition."""
    schemes = {scheme: run if scheme in run.scores else first for scheme in first.scores}
    assignment = np.array(
        [[rule.steps[0].assignment for rule in each.scores[s]] for s, each in schemes.items()]
    )
    blips = np.array(
        [[each.stage.blips(label, s) for label in learned] for s, each in schemes.items()]
    )
    variables: Variables = {
        "assignment": (("scheme", "rule", "obs", "arm"), assignment),
        "blip": (
            ("scheme", "learned_rule", "obs", "arm"),
            blips.reshape(len(schemes), len(learned), *assignment.shape[2:]),
        ),
    }
    for name in ("prediction", "propensity", "seen_probability"):
        by_scheme = [getattr(each.stage.nuisances[s], name) for s, each in schemes.items()]
        if by_scheme[0] is not None:
            variables[name] = ("scheme", "obs", "arm"), np.stack(by_scheme)
    risks = [found for s, each in schemes.items() if (found := each.stage.nuisances[s].risks)]
    for name, dims in _RISK_VARIABLES.items() if risks else ():
        variables[name] = ("scheme", "obs", *dims), np.stack([getattr(r, name) for r in risks])
    return variables


def _by_partition(runs: list[Run], learned: list[str]) -> Variables:
    """What subgroups and the gain curve need beyond the first partition's fits."""
    first = runs[0]
    variables: Variables = {}
    is_paired = any(each.has_pairs for each in first.scores.get("other_folds", ()))
    if is_paired or len(runs) > 1:
        folds = np.array([each.stage.partition.fold for each in runs], dtype=np.int16)
        variables["repeat_fold"] = ("repeat", "obs"), folds
    if len(runs) > 1:
        fits = [_fitted_values(each, first, learned) for each in runs]
        for name, (dims, _) in fits[0].items():
            at = dims.index("obs")
            values = np.stack([each[name][1] for each in fits], axis=at)
            variables[f"repeat_{name}"] = (*dims[:at], "repeat", *dims[at:]), values
    for name, source in _PAIR_VARIABLES.items() if is_paired else ():
        by_pair = [[each.stage.by_pair(label, source) for each in runs] for label in learned]
        variables[name] = ("learned_rule", "repeat", "obs", "left_out", "arm"), np.array(by_pair)
    return variables


def _agreement(stage: StageFit, label: str) -> Floats:
    """For each person, the mean overlap between two fold rules' assignments."""
    rules = [stage.rules[label][each].choices for each in stage.partition.scored("other_folds")]
    agreement = np.empty(len(stage.partition.fold))
    # In sorted order, each probability is the lesser in a pair with every one after it.
    pairs = np.arange(len(rules))[::-1]
    for start in range(0, len(agreement), _ROWS_PER_CHUNK):
        rows = slice(start, start + _ROWS_PER_CHUNK)
        ordered = np.sort(np.stack([rule.assignment(rows) for rule in rules], axis=2))
        agreement[rows] = (ordered @ pairs).sum(axis=1) / pairs.sum()
    return agreement


def _learner_tables(
    run: Run, fold_labels: list[Label], learned: list[str]
) -> tuple[Variables, dict[str, np.ndarray]]:
    """Weights and risks by (library, learner, training set); NaN where there is no such fit."""
    stage = run.stage
    sets: dict[str, Blocks] = {"whole sample": stage.partition.everything}
    for scheme, word in _SET_NAMES.items():
        for training, (fold,) in (
            stage.partition.scored(scheme).items() if scheme in run.scores else ()
        ):
            sets[f"{word} fold {fold_labels[fold]}"] = training
    libraries = {str(role): ensembles for role, ensembles in stage.ensembles.items()}
    for label in learned:
        libraries[f"rule: {label}"] = {t: fit.ensemble for t, fit in stage.rules[label].items()}
    every = (ensemble for each in libraries.values() for ensemble in each.values())
    learners = list(dict.fromkeys(name for ensemble in every for name in ensemble.names))
    tables = np.full((2, len(libraries), len(learners), len(sets)), np.nan)
    for row, ensembles in enumerate(libraries.values()):
        for column, training in enumerate(sets.values()):
            if found := ensembles.get(training):
                positions = [learners.index(name) for name in found.names]
                tables[:, row, positions, column] = found.weights, found.risks
    dims = ("library", "learner", "training_set")
    coords = dict(zip(dims, map(_labels, (list(libraries), learners, list(sets))), strict=True))
    return {"learner_weight": (dims, tables[0]), "learner_risk": (dims, tables[1])}, coords


def _settings(
    model: CompiledModel,
    request: Request,
    pooled: Pooled,
    rules: dict[str, RuleRecord],
    levels: dict[str, list[Label] | None],
    warnings: list[str],
) -> Settings:
    study, spec = model.study, model.spec
    fitted: dict[Role, RegressionRecord] = {
        role: RegressionRecord(f"~ {each.design}", each.library.names)
        for role, each in model.regressions.items()
        if role in pooled.runs[0].stage.ensembles
    }
    return Settings(
        formula=spec.formula,
        outcome=study.sample.outcome.label,
        outcome_columns=list(study.roles.outcome_columns),
        treatment=spec.treatment,
        arms=[str(label) for label in _labels(study.arms.labels).tolist()],
        better=spec.direction,
        family=study.sample.outcome.family,
        outcome_model=fitted.get("outcome"),
        propensity_model=fitted.get("propensity"),
        known_propensity=None if "propensity" in fitted else str(model.propensity),
        missingness_model=fitted.get("missingness"),
        propensity_bound=spec.propensity_bound,
        missing=spec.missing,
        rows_dropped=study.n_incomplete,
        rows_without_weight=len(study.weightless),
        outcome_range=list(study.sample.outcome.bounds),
        counts_every_cluster=False,
        weights=spec.weights,
        cluster=spec.cluster,
        n_folds=len(pooled.fold_labels),
        folds_drawn=request.folds_drawn,
        targeting=pooled.targeting,
        variance=pooled.variance,
        repeats=len(pooled.runs),
        endpoint=follow_up.endpoint if (follow_up := study.sample.outcome.follow_up) else None,
        censoring_model=fitted.get("censoring"),
        rules=rules,
        covariate_levels=levels,
        warnings=warnings,
        versions=versions(),
    )


def _rule_record(source: Known | Plan, rule: Rule) -> RuleRecord:
    tree = rule._outline() if isinstance(rule, TreeRule) else None
    record = RuleRecord("known", rule._text, list(rule.columns), tree)
    if isinstance(source, Known):
        return replace(record, kind="observed") if source.is_observed else record
    options: dict[str, Any] = vars(source.spec) | {"kind": "tree", "formula": f"~ {source.design}"}
    if isinstance(source.spec.cost, dict):
        options["cost"] = {str(arm): cost for arm, cost in source.spec.cost.items()}
    if isinstance(source, EnsemblePlan):
        options |= {"kind": "optimal", "learners": source.library.names}
        options["denoised"] = any(each.is_default for each in source.library.candidates) or None
    return replace(record, **options)
