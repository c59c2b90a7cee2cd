"""The dataset's per-person variables: those of one step, and all steps' laid out together.

`inference.layout` describes the layout, and reads it back.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from odtrformula.core.arrays import Floats, Label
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
    whose: str,
) -> StepVariables:
    """With `by_rule`, each rule has its own outcome regression. `whose` ends library names."""
    first = repeats[0]
    learned = [label for label, fit in first.items() if label in fit.rules]
    variables, labels = _learner_tables(first, fold_labels, whose)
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
    """All the steps' variables, and who went through each. The steps are emptied on the way."""
    if is_plain:
        return steps[0].variables | {"arm_given": ("obs", sample.decision.arm.copy())}
    given = np.full((len(sample.deciding), len(sample)), -1, np.int16)
    for each in (steps[at] for at in sample.deciding):
        places = [labels["arm"].index(arm) for arm in each.labels["arm"]]
        given[each.step.stage, each.step.rows] = np.take(places, each.step.of(each.step.arm))
    return {
        **_along_staying([each for each in steps if each.step.kind == "staying"]),
        **_along_stages(steps, labels),
        "arm_given": (("stage", "obs"), given),
        "entered": (("stage", "obs"), sample.entered.astype(np.int8)),
    }


def _along_staying(steps: Sequence[StepVariables]) -> Variables:
    """Take the per-person variables out of the staying steps, and keep those that say anything."""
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
    return next(iter(fits.values()))


def _fitted_values(fits: Fits, first: Fits, learned: list[str], by_rule: bool) -> Variables:
    """A scheme that `fits` lack is that of the first partition."""
    schemes = {s: fits if s in _any(fits).nuisances else first for s in _any(first).nuisances}
    assignment = np.array(
        [
            [fit.assignment(label, fit.partition.scored(s)) for label, fit in each.items()]
            for s, each in schemes.items()
        ]
    )
    blips = np.array([[each[at].blips(at, s) for at in learned] for s, each in schemes.items()])
    variables: Variables = {
        "assignment": (("scheme", "rule", "obs", "arm"), assignment),
        "blip": (
            ("scheme", "learned_rule", "obs", "arm"),
            blips.reshape(len(schemes), len(learned), *assignment.shape[2:]),
        ),
    }
    shared = [_any(each).nuisances[s] for s, each in schemes.items()]
    for name in ("prediction", "propensity", "seen_probability"):
        if name == "prediction" and by_rule:
            own = [[f.nuisances[s].prediction for f in at.values()] for s, at in schemes.items()]
            variables[name] = ("scheme", "rule", "obs", "arm"), np.array(own)
        elif getattr(shared[0], name) is not None:
            variables[name] = ("scheme", "obs", "arm"), np.stack([getattr(e, name) for e in shared])
    risks = [each.risks for each in shared if each.risks]
    for name, dims in _RISK_VARIABLES.items() if risks else ():
        variables[name] = ("scheme", "obs", *dims), np.stack([getattr(r, name) for r in risks])
    return variables


def _agreement(stage: StepFit, label: str) -> Floats:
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
    fits: Fits, fold_labels: list[Label], whose: str
) -> tuple[Variables, dict[str, list[str]]]:
    """Weights and risks by (library, learner, training set); NaN where there is no such fit."""
    stage = _any(fits)
    sets: dict[str, Blocks] = {"whole sample": stage.partition.everything}
    for scheme, word in _SET_NAMES.items():
        for training, (fold,) in (
            stage.partition.scored(scheme).items() if scheme in stage.nuisances else ()
        ):
            sets[f"{word} fold {fold_labels[fold]}"] = training
    libraries: dict[str, Mapping[Blocks, Ensemble]] = {}
    is_shared = all(each is stage for each in fits.values())
    for label, fit in fits.items():
        for role, of_role in fit.ensembles.items():
            is_own = role in ("outcome", "cost") and not is_shared
            libraries[f"{role}{whose}: {label}" if is_own else role + whose] = of_role
    for label, fit in ((label, fit) for label, fit in fits.items() if label in fit.rules):
        libraries[f"rule: {label}"] = {t: each.ensemble for t, each in fit.rules[label].items()}
    every = (ensemble for each in libraries.values() for ensemble in each.values())
    learners = list(dict.fromkeys(name for ensemble in every for name in ensemble.names))
    tables = np.full((2, len(libraries), len(learners), len(sets)), np.nan)
    for row, ensembles in enumerate(libraries.values()):
        for column, training in enumerate(sets.values()):
            if found := ensembles.get(training):
                positions = [learners.index(name) for name in found.names]
                tables[:, row, positions, column] = found.weights, found.risks
    dims = ("library", "learner", "training_set")
    coords = dict(zip(dims, (list(libraries), learners, list(sets)), strict=True))
    return {"learner_weight": (dims, tables[0]), "learner_risk": (dims, tables[1])}, coords
