"""Contrasts and other smooth functions of rule values, by the delta method."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import xarray as xr

from odtrformula.core.arrays import Bools, Floats
from odtrformula.errors import OdtrError, check_choice, shorten, show, warn
from odtrformula.estimators.registry import KNOWN_RULE
from odtrformula.estimators.variance import Estimates, joint_p_value
from odtrformula.inference.caveats import FEW_DIFFER, caveats, joined_by_cell, rests_on_few
from odtrformula.inference.datasets import derived_dataset, estimate_variables
from odtrformula.inference.delta import LOG, LOGIT, Dual, Smooth, differentiate, rule_value
from odtrformula.inference.differences import between
from odtrformula.inference.view import View, pick
from odtrformula.spec.syntax import parse

Labels = str | Sequence[str]
# By label: a function's value and derivative, and the positions of the rules that it reads.
_Functions = dict[str, tuple[Dual, list[int]]]

# A value this small beside the other is taken as zero. A fit to no events is zero but for rounding,
# and would give an astronomical ratio.
_ZERO = 1e-8
_SCALES: dict[str, tuple[str, Smooth]] = {
    "difference": ("{} - {}", (lambda x: x, np.ones_like)),
    "ratio": ("{} / {}", LOG),
    "odds_ratio": ("odds({}) / odds({})", LOGIT),
}


def read_scale(scale: str, family: str) -> tuple[str, Smooth]:
    """Check a scale, and return its label's template and the link on which it is a difference."""
    check_choice("scale", scale, _SCALES)
    if scale == "odds_ratio" and family != "binomial":
        raise OdtrError("An odds ratio needs a binary outcome. Use scale='difference' or 'ratio'.")
    return _SCALES[scale]


def as_list(labels: Labels, argument: str) -> list[str]:
    """Turn one label or several into a list, which may not be empty."""
    listed = [labels] if isinstance(labels, str) or not np.ndim(labels) else list(labels)
    if not listed:
        raise OdtrError(f"{argument} is empty. Give at least one.")
    return listed  # type: ignore[return-value]


def contrast(
    view: View, rule: Labels, reference: Labels, scale: str, strict: bool = True
) -> xr.Dataset:
    """Compare each rule with each reference, and return the contrasts as a dataset.

    Unless `strict`, a contrast that is undefined is NaN without a warning, as a ratio may be early
    in a curve.
    """
    template, (link, slope) = read_scale(scale, view.settings.family)
    _require_values(view)
    sides = map(str, as_list(rule, "rule")), map(str, as_list(reference, "reference"))
    pairs = list(dict.fromkeys(product(*sides)))
    # In a result by subgroup, plain rule labels stand for each subgroup in turn.
    is_plain = not all(label in view.labels for pair in pairs for label in pair)
    groups = list(dict.fromkeys(view.subgroups or ())) if is_plain else []
    functions: _Functions = {}
    for suffix, pair in product([f" [{group}]" for group in groups] or [""], pairs):
        used = [view.labels.index(pick(label + suffix, view.labels)) for label in pair]
        sign = _orientation(view.estimate[used], scale)
        with np.errstate(all="ignore"):
            (a, da), (b, db) = (rule_value(view, position) for position in used)
            value = link(sign * a) - link(sign * b)
            gradient = sign * slope(sign * a) * da - sign * slope(sign * b) * db
        functions[template.format(*pair) + suffix] = (value, gradient), used
    return _build(view, functions, scale, [group for group in groups for _ in pairs], strict)


def _orientation(pair: Floats, scale: str) -> Floats:
    """Find the sign to give two rules' values before their link. It is NaN if that is undefined."""
    if scale == "difference":
        return np.ones(pair.shape[1])
    room = np.abs(pair * (1 - pair) if scale == "odds_ratio" else pair)
    is_edge = room.min(axis=0) < _ZERO * np.abs(pair).max(axis=0)
    is_negative = (pair.max(axis=0) < 0) & (scale == "ratio")  # two such have a positive ratio
    return np.select([is_edge, is_negative], [np.nan, -1.0], 1.0)


def derive(view: View, expression: Labels | Mapping[str, str], strict: bool = True) -> xr.Dataset:
    """Estimate smooth functions of the rules' values, which are written as text."""
    _require_values(view)
    if not isinstance(expression, Mapping):
        expression = {text: text for text in as_list(expression, "expression")}
    functions: _Functions = {}
    for label, text in expression.items():
        if not isinstance(text, str):
            raise OdtrError(f"derive() takes text such as 'a - b', not {show([text])}.")
        used: list[int] = []
        with np.errstate(all="ignore"):
            functions[str(label)] = differentiate(parse(text), text, view, used), used
        if not used:
            raise OdtrError(f"{shorten(text)!r} names no rule. The rules are {show(view.labels)}.")
    return _build(view, functions, "derived", [], strict)


def _require_values(view: View) -> None:
    if view.dim != "rule":
        raise OdtrError("This result already holds contrasts. Start from the fit's values.")


def _build(
    view: View, functions: _Functions, scale: str, groups: list[str], strict: bool
) -> xr.Dataset:
    """Apply the delta method to the functions, and return them as a result's dataset.

    `groups` has each function's subgroup, or is empty.
    """
    value = np.empty((len(functions), len(view.estimators)))
    jacobian = np.empty((value.shape[1], len(functions), len(view.labels)))
    estimand = np.full(value.shape, KNOWN_RULE, dtype=object)
    for row, (label, ((found, gradient), used)) in enumerate(functions.items()):
        defined = np.isfinite(found) & np.isfinite(gradient).all(axis=0)
        if strict:
            _report_undefined(label, defined, view.estimators, scale)
        value[row] = np.where(defined, found, np.nan)
        jacobian[:, row] = np.where(defined, gradient, np.nan).T
        for of_rule in view.estimand[used]:
            estimand[row] = np.where(of_rule == KNOWN_RULE, estimand[row], of_rule)
    estimates, is_log = view.estimates.transform(value, jacobian), scale in ("ratio", "odds_ratio")
    n_differ, doubts = _support(view, [used for _, used in functions.values()])
    variables = estimate_variables("contrast", estimates, estimand, doubts, view.ci_prob, is_log)
    variables["n_differ"] = ("contrast", "estimator"), n_differ
    if (estimates.most_degrees < estimates.counted.sum(axis=-1) - 1).any():
        variables["cluster_degrees"] = ("contrast", "estimator"), estimates.cluster_degrees
    involved = {view.base_rules[rule] for _, used in functions.values() for rule in used}
    rules = {label: rule for label, rule in view.settings.rules.items() if label in involved}
    labels = {"contrast": list(functions)} | ({"subgroup": groups} if groups else {})
    pairs = {label: [view.labels[at] for at in used] for label, (_, used) in functions.items()}
    if strict and len(set(groups)) > 1:
        tests = _interaction_tests(estimates, doubts, groups.count(groups[0]))
        variables["p_interaction"] = ("contrast", "estimator"), tests
    settings = replace(view.settings, rules=rules, pairs={} if scale == "derived" else pairs)
    dataset = derived_dataset(view, variables, labels, settings)
    dataset.attrs["scale"] = scale
    return dataset


def _interaction_tests(estimates: Estimates, doubts: np.ndarray, n_pairs: int) -> Floats:
    """Test, for each row, that its pair of rules has the same contrast in every subgroup.

    Each subgroup has the same pairs, in the same order. Rows that rest on few people are left
    out, because their standard errors can be near zero and would decide the test.
    """
    pair = np.arange(len(doubts)) % n_pairs
    is_sound = ~np.vectorize(rests_on_few)(doubts)
    by_pair = [joint_p_value(estimates, is_sound & (pair == at)[:, None]) for at in range(n_pairs)]
    return np.array(by_pair)[pair]


def _support(view: View, functions: list[list[int]]) -> tuple[Floats, np.ndarray]:
    """Count the people for whom each function's two rules differ, and find its caveats.

    A function also has the caveats of every rule that it reads.
    """
    n_differ, of_rules = np.full((len(functions), len(view.estimators)), np.nan), caveats(view)
    doubts = np.empty(n_differ.shape, dtype=object)
    for row, used in enumerate(functions):
        few = np.zeros(len(view.estimators), dtype=bool)
        if len(set(used)) == 2 or len(used) == 2:
            n_differ[row], few = between(view, min(used), max(used))
        doubts[row] = joined_by_cell([*of_rules[used], np.where(few, FEW_DIFFER, "")])
    return n_differ, doubts


def _report_undefined(label: str, defined: Bools, estimators: list[str], scale: str) -> None:
    """Raise an error if a function is undefined for every estimator, and warn if for some."""
    if defined.all():
        return
    cause = {
        "ratio": "a ratio needs two values of one sign, neither zero",
        "odds_ratio": "an odds ratio needs values strictly between 0 and 1",
    }.get(scale, "it divides by zero or leaves a function's range")
    if not defined.any():
        raise OdtrError(f"{shorten(label)!r} is undefined here: {cause}. Use a difference.")
    failed = show(np.asarray(estimators)[~defined])
    warn(f"{shorten(label)!r} is undefined for {failed}, and left as NaN: {cause}.")
