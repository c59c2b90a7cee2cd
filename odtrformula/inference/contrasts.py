"""Contrasts and other smooth functions of rule values, by the delta method."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import xarray as xr

from odtrformula.core.arrays import Bools, Floats
from odtrformula.errors import OdtrError, check_choice, shorten, show, warn
from odtrformula.estimators.registry import KNOWN_RULE
from odtrformula.estimators.variance import joint_p_value
from odtrformula.inference.caveats import FEW_DIFFER, caveats, joined, rests_on_few
from odtrformula.inference.datasets import derived_dataset, estimate_variables
from odtrformula.inference.delta import LOG, LOGIT, Dual, Smooth, differentiate, rule_value
from odtrformula.inference.differences import between
from odtrformula.inference.view import View, pick
from odtrformula.spec.syntax import parse

Labels = str | Sequence[str]
# By label: a function's value and derivative, and the positions of the rules that it reads.
_Functions = dict[str, tuple[Dual, list[int]]]

_SCALES: dict[str, tuple[str, Smooth]] = {
    "difference": ("{} - {}", (lambda x: x, np.ones_like)),
    "ratio": ("{} / {}", LOG),
    "odds_ratio": ("odds({}) / odds({})", LOGIT),
}


def read_scale(scale: str, family: str) -> tuple[str, Smooth]:
    """How a contrast is labelled, and the link on which it is a difference."""
    check_choice("scale", scale, _SCALES)
    if scale == "odds_ratio" and family != "binomial":
        raise OdtrError("An odds ratio needs a binary outcome. Use scale='difference' or 'ratio'.")
    return _SCALES[scale]


def as_list(labels: Labels, argument: str) -> list[str]:
    listed = [labels] if isinstance(labels, str) or not np.ndim(labels) else list(labels)
    if not listed:
        raise OdtrError(f"{argument} is empty. Give at least one.")
    return listed  # type: ignore[return-value]


def contrast(
    view: View, rule: Labels, reference: Labels, scale: str, strict: bool = True
) -> xr.Dataset:
    """Unless `strict`, what is undefined is NaN without a word, as it may be early in a curve."""
    template, (link, slope) = read_scale(scale, view.settings.family)
    _require_values(view)
    sides = [list(map(str, as_list(*side))) for side in ((rule, "rule"), (reference, "reference"))]
    pairs = list(dict.fromkeys(product(*sides)))
    # In a result by subgroup, plain rule labels stand for each subgroup in turn.
    is_plain = not set(view.labels).issuperset(sides[0] + sides[1])
    groups = list(dict.fromkeys(view.subgroups or ())) if is_plain else []
    functions: _Functions = {}
    for suffix, pair in product([f" [{group}]" for group in groups] or [""], pairs):
        used = [view.labels.index(pick(label + suffix, view.labels)) for label in pair]
        sign = _orientation(view.estimate[used], scale)
        with np.errstate(all="ignore"):
            (a, da), (b, db) = (
                (link(sign * x), sign * slope(sign * x) * dx)
                for x, dx in (rule_value(view, position) for position in used)
            )
            functions[template.format(*pair) + suffix] = (a - b, da - db), used
    return _build(view, functions, scale, [group for group in groups for _ in pairs], strict)


def _orientation(pair: Floats, scale: str) -> Floats:
    """What to multiply two rules' values by before their link: NaN where it is undefined."""
    if scale == "difference":
        return np.ones(pair.shape[1])
    # A fit to no events is zero but for rounding, and would give an astronomical ratio.
    room = np.abs(pair * (1 - pair) if scale == "odds_ratio" else pair)
    is_edge = room.min(axis=0) < 1e-8 * np.abs(pair).max(axis=0)
    is_negative = (pair.max(axis=0) < 0) & (scale == "ratio")  # two such have a positive ratio
    return np.select([is_edge, is_negative], [np.nan, -1.0], 1.0)


def derive(view: View, expression: Labels | Mapping[str, str], strict: bool = True) -> xr.Dataset:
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
    value = np.empty((len(functions), len(view.estimators)))
    jacobian = np.empty((value.shape[1], len(functions), len(view.labels)))
    estimand = np.full(value.shape, KNOWN_RULE, dtype=object)
    for row, (label, ((found, gradient), used)) in enumerate(functions.items()):
        defined = np.isfinite(found) & np.isfinite(gradient).all(axis=0)
        if strict:
            _report_undefined(label, defined, view.estimators, scale)
        value[row], jacobian[:, row] = (
            np.where(defined, each, np.nan).T for each in (found, gradient)
        )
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
        # Each subgroup has the same pairs, in the same order. An error from few people can be
        # near zero, and would decide the test.
        pair = np.arange(len(groups))[:, None] % groups.count(groups[0])
        is_sound = np.array([[not rests_on_few(each) for each in row] for row in doubts])
        by_pair = [joint_p_value(estimates, is_sound & (pair == at)) for at in np.unique(pair)]
        tests = np.array(by_pair)[pair.ravel()]
        variables["p_interaction"] = ("contrast", "estimator"), tests
    settings = replace(view.settings, rules=rules, pairs={} if scale == "derived" else pairs)
    dataset = derived_dataset(view, variables, labels, settings)
    dataset.attrs["scale"] = scale
    return dataset


def _support(view: View, functions: list[list[int]]) -> tuple[Floats, np.ndarray]:
    """For how many people each function's two rules differ, and its caveats, with its rules'."""
    n_differ, of_rules = np.full((len(functions), len(view.estimators)), np.nan), caveats(view)
    doubts = np.empty(n_differ.shape, dtype=object)
    for row, used in enumerate(functions):
        few = np.zeros(len(view.estimators), dtype=bool)
        if len(set(used)) == 2 or len(used) == 2:
            n_differ[row], few = between(view, min(used), max(used))
        doubts[row] = [
            joined([*inherited, FEW_DIFFER * bool(is_few)])
            for inherited, is_few in zip(of_rules[used].T, few, strict=True)
        ]
    return n_differ, doubts


def _report_undefined(label: str, defined: Bools, estimators: list[str], scale: str) -> None:
    if defined.all():
        return
    cause = {
        "ratio": "a ratio needs two values of one sign, neither zero",
        "odds_ratio": "an odds ratio needs values strictly between 0 and 1",
    }.get(scale, "it divides by zero or leaves a function's range")
    if not defined.any():
        raise OdtrError(f"{shorten(label)!r} is undefined here: {cause}. Use a difference.")
    failed = show(np.asarray(estimators)[~defined])
    warn([f"{shorten(label)!r} is undefined for {failed}, and left as NaN: {cause}."], stacklevel=5)
