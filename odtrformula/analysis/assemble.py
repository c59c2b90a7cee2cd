"""Label an analysis as an xarray Dataset that needs nothing else to be read."""

import hashlib
import itertools
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from odtrformula.analysis.run import Analysis
from odtrformula.arrays import Floats
from odtrformula.compiler.model import Nuisance
from odtrformula.crossfit.partition import Blocks
from odtrformula.estimators import registry
from odtrformula.results.inference import inference_variables
from odtrformula.results.settings import encode_settings, versions
from odtrformula.rules.plans import EnsemblePlan
from odtrformula.rules.resolve import Known
from odtrformula.rules.tree import TreeRule


def assemble(analysis: Analysis) -> xr.Dataset:
    study, request = analysis.model.study, analysis.request
    sample, labels, names = study.sample, list(analysis.resolved), list(request.estimators)
    estimate = np.empty((len(labels), len(names)))
    influence = np.empty((*estimate.shape, len(sample)))
    estimand = np.full(estimate.shape, registry.KNOWN_RULE, dtype=object)
    for (r, label), (e, name) in itertools.product(enumerate(labels), enumerate(names)):
        found = analysis.estimates.pop((label, name))
        estimate[r, e], influence[r, e] = found.value, found.influence
        if label in analysis.plans:
            estimand[r, e] = registry.LEARNED_ESTIMAND[registry.SCHEME[name]]
    variables = inference_variables(
        "rule", estimate, influence, estimand, sample.cluster, request.ci_prob
    )
    used = [name for rule in analysis.rules.values() for name in rule.columns]
    covariates, levels = analysis.model.baseline(used)
    learners, learner_coords = _learner_tables(analysis)
    variables |= {
        "share": (("rule", "arm"), _shares(analysis)),
        "covariates": (("obs", "covariate"), covariates),
        **_per_person(analysis),
        **learners,
    }
    cluster = np.arange(len(sample))
    if sample.cluster is not None and study.cluster_labels is not None:
        cluster = _labels(study.cluster_labels)[sample.cluster]
    coords = {
        "rule": _labels(labels),
        "estimator": _labels(names),
        "arm": _labels(list(study.arms.labels)),
        "obs": _index_labels(study.table.frame.index),
        "fold": ("obs", _labels(analysis.fold_labels)[analysis.crossfit.partition.fold]),
        "cluster": ("obs", cluster),
        "scheme": _labels(list(analysis.nuisances)),
        "learned_rule": _labels(list(analysis.plans)),
        "covariate": _labels(list(levels)),
        **learner_coords,
    }
    settings = _settings(analysis, levels)
    if "agreement" in variables:  # here too, so that contrasts can say when a rule is unstable
        for label, agreement in zip(analysis.plans, variables["agreement"][1], strict=True):
            settings["rules"][label]["agreement"] = np.average(agreement, weights=sample.weight)
    attrs = {
        "ci_prob": request.ci_prob,
        "random_seed": request.seed,
        "clustered": int(sample.cluster is not None),
        "n_obs": len(sample),
        "settings": encode_settings(settings),
    }
    figures = estimate.tobytes() + variables["std_error"][1].tobytes()
    attrs["fit_id"] = hashlib.sha256(repr(attrs).encode() + figures).hexdigest()[:16]
    return xr.Dataset(variables, coords, attrs)


def _labels(values: list[Any]) -> np.ndarray:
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


def _shares(analysis: Analysis) -> Floats:
    crossfit, weight = analysis.crossfit, analysis.model.study.sample.weight
    whole = crossfit.partition.everything
    assignments = [
        rule.assignment if isinstance(rule, Known) else crossfit.rules[label][whole].assignment
        for label, rule in analysis.resolved.items()
    ]
    totals = np.array([weight @ assignment for assignment in assignments])
    return totals / totals.sum(axis=1, keepdims=True)


def _per_person(analysis: Analysis) -> dict[str, Any]:
    sample = analysis.model.study.sample
    variables = {
        "outcome": ("obs", sample.outcome.copy()),
        "arm_given": ("obs", sample.arm.copy()),
        "weight": ("obs", sample.weight.copy()),
        "assignment": (("scheme", "rule", "obs", "arm"), analysis.assignment),
        "blip": (("scheme", "learned_rule", "obs", "arm"), analysis.blips),
    }
    for name in ("prediction", "propensity", "seen_probability"):
        by_scheme = [getattr(nuisances, name) for nuisances in analysis.nuisances.values()]
        if by_scheme[0] is not None:
            variables[name] = (("scheme", "obs", "arm"), np.stack(by_scheme))
    if "other_folds" in analysis.crossfit.pieces:
        agreement = np.array([_agreement(analysis, label) for label in analysis.plans])
        variables["agreement"] = (("learned_rule", "obs"), agreement.reshape(-1, len(sample)))
    return variables


def _agreement(analysis: Analysis, label: str) -> Floats:
    """For each person, the mean overlap between two fold rules' assignments."""
    crossfit = analysis.crossfit
    fits = [crossfit.rules[label][training] for training, _ in crossfit.pieces["other_folds"]]
    overlap, n_pairs = np.zeros(fits[0].assignment.shape), 0
    for first, second in itertools.combinations(fits, 2):
        overlap += np.minimum(first.assignment, second.assignment)
        n_pairs += 1
    return overlap.sum(axis=1) / n_pairs


def _learner_tables(analysis: Analysis) -> tuple[dict[str, Any], dict[str, Any]]:
    """Weights and risks by (library, learner, training set); NaN where there is no such fit."""
    crossfit = analysis.crossfit
    sets: dict[str, Blocks] = {"whole sample": crossfit.partition.everything}
    for scheme, word in (("other_folds", "without"), ("earlier_folds", "before")):
        for training, fold in crossfit.pieces.get(scheme, []):  # type: ignore[call-overload]
            sets[f"{word} fold {analysis.fold_labels[fold]}"] = training
    libraries: dict[str, tuple[list[str], dict[Blocks, tuple[Floats, Floats]]]] = {}
    for role, ensemble in crossfit.ensembles.items():
        found = {t: (ensemble.weights(t), ensemble.risks(t)) for t in ensemble.training_sets}
        libraries[role] = [c.name for c in ensemble.job.library.candidates], found
    for label, plan in analysis.plans.items():
        found = {t: (fit.weights, fit.risks) for t, fit in crossfit.rules[label].items()}
        names = plan.library.names if isinstance(plan, EnsemblePlan) else ["tree"]
        libraries[f"rule: {label}"] = names, found
    learners = list(dict.fromkeys(name for names, _ in libraries.values() for name in names))
    tables = np.full((2, len(libraries), len(learners), len(sets)), np.nan)
    for row, (names, found) in enumerate(libraries.values()):
        positions = [learners.index(name) for name in names]
        for column, training in enumerate(sets.values()):
            if training in found:
                tables[:, row, positions, column] = found[training]
    dims = ("library", "learner", "training_set")
    coords = dict(zip(dims, map(_labels, (list(libraries), learners, list(sets))), strict=True))
    return {"learner_weight": (dims, tables[0]), "learner_risk": (dims, tables[1])}, coords


def _settings(analysis: Analysis, levels: dict[str, list[Any] | None]) -> dict[str, Any]:
    model, study = analysis.model, analysis.model.study
    spec = model.spec

    def nuisance(part: Nuisance) -> dict[str, Any]:
        return {"formula": f"~ {part.design}", "learners": part.library.names}

    is_known = not isinstance(model.propensity, Nuisance)
    return {
        "formula": spec.formula,
        "outcome": study.roles.outcome_label,
        "outcome_columns": study.roles.outcome.columns,
        "treatment": spec.treatment,
        "arms": [str(label) for label in _labels(list(study.arms.labels)).tolist()],
        "better": spec.better,
        "family": "binomial" if study.sample.binary else "gaussian",
        "outcome_model": nuisance(model.outcome)
        if "outcome" in analysis.crossfit.ensembles
        else None,
        "propensity_model": nuisance(model.propensity)
        if isinstance(model.propensity, Nuisance)
        else None,
        "known_propensity": str(model.propensity) if is_known else None,
        "missingness_model": nuisance(model.missingness) if model.missingness else None,
        "propensity_bound": spec.propensity_bound,
        "missing": spec.missing,
        "rows_dropped": len(study.given_index) - len(study.kept),
        "weights": spec.weights,
        "cluster": spec.cluster,
        "n_folds": len(analysis.fold_labels),
        "folds_drawn": analysis.request.folds_drawn,
        "targeting": analysis.request.targeting,
        "rules": {label: _rule_settings(analysis, label) for label in analysis.resolved},
        "covariate_levels": levels,
        "warnings": analysis.notes,
        "versions": versions(),
    }


def _rule_settings(analysis: Analysis, label: str) -> dict[str, Any]:
    source, rule = analysis.resolved[label], analysis.rules[label]
    settings: dict[str, Any] = {"text": rule._text, "columns": list(rule.columns)}
    if isinstance(rule, TreeRule):
        settings["tree"] = rule._outline()
    if isinstance(source, Known):
        return {"kind": "observed" if source.is_observed else "known", **settings}
    options = {field.name: getattr(source.spec, field.name) for field in fields(source.spec)}
    options["formula"] = f"~ {source.design}"
    if isinstance(options["cost"], dict):
        options["cost"] = {str(arm): cost for arm, cost in options["cost"].items()}
    if isinstance(source, EnsemblePlan):
        return {"kind": "optimal", **settings, **options, "learners": source.library.names}
    return {"kind": "tree", **settings, **options}
