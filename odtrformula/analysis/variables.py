"""The dataset's per-person variables: those of one step, and all steps' laid out together.

`inference.layout` describes the layout, and reads it back.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from odtrformula.core.arrays import Floats, Label
from odtrformula.core.outcome import StagedTime
from odtrformula.core.sample import Sample, Step
from odtrformula.crossfit.partition import Blocks
from odtrformula.crossfit.stacking import Ensemble
from odtrformula.crossfit.step_fit import StepFit
from odtrformula.estimators.scores import Scheme
from odtrformula.inference.datasets import Variables
from odtrformula.inference.layout import REPEAT, STAYING

Fits = Mapping[str, StepFit]  # of one step under one partition, by rule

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


@dataclass(frozen=True)
class StepVariables:
    """One step's variables, which have a row for each person at risk."""

    step: Step
    variables: Variables
    labels: dict[str, list[str]]  # along the dimensions that differ between steps, but for obs


def step_variables(
    step: Step,
    repeats: Sequence[Fits],
    arms: list[str],
    fold_labels: list[Label],
    by_rule: bool,
    suffix: str,
) -> StepVariables:
    """Gather one step's fitted values, pair rules and learner tables from each partition's fits.

    The plain variables are the first partition's. With several partitions, each fitted value also
    has a twin along the dimension `repeat`. With `by_rule`, each rule has its own predictions.
    `suffix` is added to the names of the step's nuisance libraries.
    """
    first = repeats[0]
    learned = [label for label, fit in first.items() if label in fit.rules]
    variables, labels = _learner_tables(first, fold_labels, suffix)
    variables = _fitted_values(first, first, learned, by_rule) | variables
    if len(repeats) > 1:
        fits = [_fitted_values(each, first, learned, by_rule) for each in repeats]
        for name, (dims, _) in fits[0].items():
            at = dims.index("obs")
            values = np.stack([each[name][1] for each in fits], axis=at)
            variables[REPEAT + name] = (*dims[:at], "repeat", *dims[at:]), values
    for name, source in _PAIR_VARIABLES.items():
        by_pair = [[each[label].by_pair(label, source) for each in repeats] for label in learned]
        if learned and by_pair[0][0] is not None:
            dims = ("learned_rule", "repeat", "obs", "left_out", "arm")
            variables[name] = dims, np.array(by_pair)
    if "other_folds" in (shared := _any(first)).nuisances:
        agreement = np.array([_agreement(first[label], label) for label in learned])
        n_rows = len(shared.partition.fold)
        variables["agreement"] = ("learned_rule", "obs"), agreement.reshape(-1, n_rows)
    return StepVariables(step, variables, labels | {"learned_rule": learned, "arm": arms})


def lay_out(
    steps: Sequence[StepVariables], sample: Sample, labels: Mapping[str, list[str]], is_plain: bool
) -> Variables:
    """Join the steps' variables, and add who went through each step.

    A plain study's variables have no dimension `stage`. Otherwise each step's variables are removed
    from it as they are copied, to save memory.
    """
    if is_plain:
        return steps[0].variables | {"arm_given": ("obs", sample.decision.arm.copy())}
    given = np.full((len(sample.deciding), len(sample)), -1, np.int16)
    for each in (steps[at] for at in sample.deciding):
        places = [labels["arm"].index(arm) for arm in each.labels["arm"]]
        given[each.step.stage, each.step.rows] = np.take(places, each.step.of(each.step.arm))
    outcome, timed = sample.outcome, {}
    if isinstance(outcome, StagedTime):
        timed = {"decision_time": (("stage", "obs"), outcome.starts.copy())}
    return {
        **timed,
        **_along_staying([each for each in steps if each.step.kind == "staying"]),
        **_along_stages(steps, labels),
        "arm_given": (("stage", "obs"), given),
        "entered": (("stage", "obs"), sample.entered.astype(np.int8)),
    }


def _along_staying(steps: Sequence[StepVariables]) -> Variables:
    """Move the staying steps' per-person variables to the dimension `staying`.

    With one arm, only the predictions and the probabilities of being seen carry any information, so
    the others are dropped.
    """
    merged: Variables = {}
    for at, each in enumerate(steps):
        for name in [name for name, (dims, _) in each.variables.items() if "obs" in dims]:
            dims, values = each.variables.pop(name)
            kind = name.removeprefix(REPEAT)
            if kind in ("prediction", "seen_probability"):
                stored = name.replace(kind, STAYING + kind)
                if stored not in merged:
                    shape = len(steps), *values.shape[:-2], len(each.step.at_risk)
                    merged[stored] = ("staying", *dims[:-1]), np.full(shape, np.nan)
                merged[stored][1][at][..., each.step.rows] = values[..., 0]
    if steps:
        stayed = [np.where(each.step.at_risk, each.step.seen, -1).astype(np.int8) for each in steps]
        merged["stayed"] = ("staying", "obs"), np.array(stayed)
        merged["staying_stage"] = "staying", np.array([each.step.stage for each in steps])
    return merged


def _along_stages(steps: Sequence[StepVariables], labels: Mapping[str, list[str]]) -> Variables:
    """Put each step's variables in the slot of its stage. What a stage lacks is NaN."""
    merged: Variables = {}
    n_stages, n_rows = steps[-1].step.stage + 1, len(steps[0].step.at_risk)
    sizes = {dim: len(each) for dim, each in labels.items()} | {"obs": n_rows}
    for each in steps:
        places = {dim: [labels[dim].index(at) for at in own] for dim, own in each.labels.items()}
        while each.variables:  # each is freed once it is copied
            name, (dims, values) = each.variables.popitem()
            own = dict(zip(dims, values.shape, strict=True))
            if name not in merged:
                shape = n_stages, *(sizes.get(dim, size) for dim, size in own.items())
                merged[name] = ("stage", *dims), np.full(shape, np.nan, values.dtype)
            index = (
                each.step.rows if dim == "obs" else np.array(places.get(dim, range(size)), np.intp)
                for dim, size in own.items()
            )
            merged[name][1][each.step.stage][np.ix_(*index)] = values
    return merged


def _any(fits: Fits) -> StepFit:
    """Return any rule's fit, for the things that all the rules share."""
    return next(iter(fits.values()))


def _fitted_values(fits: Fits, first: Fits, learned: list[str], by_rule: bool) -> Variables:
    """Stack one partition's assignments, blips and nuisances along the dimension `scheme`.

    Only the `first` partition has the scheme "earlier_folds", so the others borrow that from it.
    """
    assignments, blips, predictions, shared = [], [], [], []
    for scheme in _any(first).nuisances:
        own = fits if scheme in _any(fits).nuisances else first
        scored = _any(own).partition.scored(scheme)
        assignments.append([fit.assignment(label, scored) for label, fit in own.items()])
        blips.append([own[label].blips(label, scheme) for label in learned])
        predictions.append([fit.nuisances[scheme].prediction for fit in own.values()])
        shared.append(_any(own).nuisances[scheme])
    shape = len(shared), len(learned), *shared[0].prediction.shape  # even with no learned rule
    variables: Variables = {
        "assignment": (("scheme", "rule", "obs", "arm"), np.array(assignments)),
        "blip": (("scheme", "learned_rule", "obs", "arm"), np.array(blips).reshape(shape)),
    }
    for name in ("prediction", "propensity", "seen_probability"):
        if name == "prediction" and by_rule:
            variables[name] = ("scheme", "rule", "obs", "arm"), np.array(predictions)
        elif getattr(shared[0], name) is not None:
            variables[name] = ("scheme", "obs", "arm"), np.stack([getattr(e, name) for e in shared])
    if risks := [each.risks for each in shared if each.risks]:
        for name, dims in _RISK_VARIABLES.items():
            variables[name] = ("scheme", "obs", *dims), np.stack([getattr(r, name) for r in risks])
    if hazards := [each.hazards.stored for each in shared if each.hazards]:
        for name in hazards[0]:
            dims = ("left_out",) if name == "baseline_jump" else ("arm", "time")
            variables[name] = ("scheme", "obs", *dims), np.stack([each[name] for each in hazards])
    return variables


def _agreement(fit: StepFit, label: str) -> Floats:
    """Return how far the folds' rules agree about each person, on average over pairs of rules.

    Two rules' agreement is the sum over arms of the lesser of their two probabilities. For rules
    that randomise nobody, that is 1 if they give the same arm, and otherwise 0.
    """
    rules = [fit.rules[label][each].choices for each in fit.partition.scored("other_folds")]
    agreement = np.empty(len(fit.partition.fold))
    # In sorted order, each probability is the lesser in a pair with every one after it.
    pairs = np.arange(len(rules))[::-1]
    for start in range(0, len(agreement), _ROWS_PER_CHUNK):
        rows = slice(start, start + _ROWS_PER_CHUNK)
        ordered = np.sort(np.stack([rule.assignment(rows) for rule in rules], axis=2))
        agreement[rows] = (ordered @ pairs).sum(axis=1) / pairs.sum()
    return agreement


def _learner_tables(
    fits: Fits, fold_labels: list[Label], suffix: str
) -> tuple[Variables, dict[str, list[str]]]:
    """Tabulate the SuperLearners' weights and risks, and return the labels of the tables too.

    Both are (library, learner, training set), with NaN where there is no such fit.
    """
    shared = _any(fits)
    sets: dict[str, Blocks] = {"whole sample": shared.partition.everything}
    for scheme, word in _SET_NAMES.items():
        if scheme in shared.nuisances:
            for training, (fold,) in shared.partition.scored(scheme).items():
                sets[f"{word} fold {fold_labels[fold]}"] = training
    nuisances: dict[str, Mapping[Blocks, Ensemble]] = {}
    rules: dict[str, Mapping[Blocks, Ensemble]] = {}
    is_shared = all(each is shared for each in fits.values())
    for label, fit in fits.items():
        for role, of_role in fit.ensembles.items():
            is_own = role in ("outcome", "cost") and not is_shared
            nuisances[f"{role}{suffix}: {label}" if is_own else role + suffix] = of_role
        if label in fit.rules:
            rules[f"rule: {label}"] = {t: each.ensemble for t, each in fit.rules[label].items()}
    libraries = nuisances | rules
    every = (ensemble for each in libraries.values() for ensemble in each.values())
    learners = list(dict.fromkeys(name for ensemble in every for name in ensemble.names))
    tables = np.full((2, len(libraries), len(learners), len(sets)), np.nan)
    for row, ensembles in enumerate(libraries.values()):
        for column, training in enumerate(sets.values()):
            if found := ensembles.get(training):
                positions = [learners.index(name) for name in found.names]
                tables[:, row, positions, column] = found.weights, found.risks
    labels = {"library": list(libraries), "learner": learners, "training_set": list(sets)}
    dims = tuple(labels)
    return {"learner_weight": (dims, tables[0]), "learner_risk": (dims, tables[1])}, labels
