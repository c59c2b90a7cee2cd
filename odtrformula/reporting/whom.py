"""Whom a learned rule treats, in a sentence for each decision."""

import re
from collections.abc import Iterator

import numpy as np

from odtrformula.errors import listed
from odtrformula.explain.characteristics import profile
from odtrformula.inference.view import FitView
from odtrformula.reporting import display
from odtrformula.reporting.applies import has_one_population
from odtrformula.rules.outline import Outline, question_words, whom

_MOST_STAGES = 3
_MOST_CONDITIONS = 4  # a tree that needs more than these does not fit in a sentence
_FAITHFUL = 0.85  # the least agreement at which a short tree may speak for a rule
_NOTABLE = 0.5  # a standardised difference that is worth naming
_MOST_COVARIATES = 3
_NEARLY_ALL = 0.995  # a share that would be printed as 99% or 100%


def whom_it_treats(view: FitView, label: str, helps: bool) -> Iterator[str]:
    """Describe the rule that was learned from everyone. Unless it `helps`, add a caution."""
    stages = [each for each in view.stages if label in each.learned_rules]
    has_pattern = False
    for stage in stages[:_MOST_STAGES]:
        opening = "It" if stage is view.stages[0] else "Later it"
        if stage is not view and stage.settings.treatment_words not in display.arm_words(stage, 0):
            opening = f"For {stage.settings.treatment_words}, it"
        shares = np.atleast_2d(stage.shares[..., stage.labels.index(label), :])
        if np.isnan(shares[0]).any():  # nobody would face this decision
            continue
        is_alike = np.nanmin(shares, axis=0).max() >= _NEARLY_ALL
        is_describable = not is_alike and (stage is view or has_one_population(view, stage))
        pattern = _pattern(stage, label, shares[0]) if is_describable else ""
        has_pattern |= not is_alike
        yield f"{opening} gives {_shares(stage, shares)}{pattern}."
    if len(stages) > _MOST_STAGES:
        yield "Print the rule to see the later stages."
    if has_pattern and not helps:
        yield "That pattern may be chance, and should not guide treatment."


def _shares(stage: FitView, shares: np.ndarray) -> str:
    """Say how many get each arm. `shares` has a row for each of a cohort's periods, or just one."""
    given = [arm for arm in range(shares.shape[1]) if np.nanmax(shares[:, arm]) > 1 - _NEARLY_ALL]
    if len(shares) > 1:
        first, last = shares[~np.isnan(shares[:, 0])][[0, -1]]
        arms = [arm for arm in given if arm] or [0]
        parts = [
            f"{display.arm_words(stage, arm)} to {first[arm]:.0%} of those at risk in the first "
            f"period and {last[arm]:.0%} in the last"
            for arm in arms
        ]
        return listed(parts)
    if len(given) == 2:
        given = given[1:]
    first, *rest = (f"{display.arm_words(stage, arm)} to {whom(shares[0, arm])}" for arm in given)
    return listed([first, *(each.removesuffix(" of people") for each in rest)])


def _pattern(stage: FitView, label: str, shares: np.ndarray) -> str:
    """Say who gets the commonest active arm: by a tree if one is faithful, or else by tendency."""
    record, arm = stage.settings.rules[label], 1 + int(shares[1:].argmax())
    is_faithful = (record.mimic_agreement or 0) >= _FAITHFUL
    subject = (
        f"; it gives {display.arm_words(stage, arm)} to" if (shares[1:] > 0).sum() > 1 else ":"
    )
    if tree := record.tree or (record.mimic if is_faithful else None):
        paths = list(_paths(stage, tree, str(stage.arms[arm]), []))
        if paths and all(paths) and sum(map(len, paths)) <= _MOST_CONDITIONS:
            conditions = ", and those for whom ".join(" and ".join(each) for each in paths)
            return f"{subject} {'' if record.tree else 'roughly '}those for whom {conditions}"
    if stage.settings.cohort or not stage.covariates:
        columns = [stage.settings.words(each) for each in record.columns[:_MOST_COVARIATES]]
        is_short = 0 < len(record.columns) <= _MOST_COVARIATES
        return f", depending on {listed(columns)}" if is_short else ""
    found = profile(stage, label).isel(arm=arm)
    differences = np.nan_to_num(found["std_difference"].values)
    traits: dict[str, str] = {}  # one for each covariate
    for at in np.argsort(-np.abs(differences)):
        words, is_more = found["label"].values[at], differences[at] > 0
        name = found["term"].values[at].partition(" = ")[0]
        if abs(differences[at]) < _NOTABLE or len(traits) == _MOST_COVARIATES:
            break
        if not found["is_share"].values[at]:
            words = f"{'higher' if is_more else 'lower'} {words}"
        elif not is_more and " = " not in words:
            words = f"no {words}"
        elif not is_more:
            is_flag = name in stage.covariates and stage.covariates[name].levels is None
            words = f"{words[:-1]}0" if is_flag else words.replace(" = ", " other than ", 1)
        traits.setdefault(name, words)
    return f"{subject} mostly those with {listed(list(traits.values()))}" if traits else ""


def _paths(stage: FitView, node: Outline, arm: str, so_far: list[str]) -> Iterator[list[str]]:
    """Yield the conditions that lead to each leaf with this arm."""
    if "question" not in node:
        if str(node["arm"]) == arm:
            yield so_far
        return
    question = question_words(node, stage.settings.words)
    yield from _paths(stage, node["yes"], arm, [*so_far, question])
    yield from _paths(stage, node["no"], arm, [*so_far, _negated(question, node["question"])])


def _negated(words: str, question: str) -> str:
    """Negate a tree's question, which is "x > 1", "x is a" or a condition of the user's own."""
    if "(" not in question and (found := re.fullmatch(r"(.*) > (\S+)", words)):
        return f"{found[1]} <= {found[2]}"
    if "(" not in question and words.count(" is ") == 1:
        return words.replace(" is ", " is not ")
    return f"not {words}"
