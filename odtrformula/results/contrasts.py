"""Contrasts and other smooth functions of rule values, by the delta method."""

import warnings
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from odtrformula.arrays import Floats
from odtrformula.errors import OdtrError, OdtrWarning, check_choice, shorten, show
from odtrformula.estimators.registry import KNOWN_RULE
from odtrformula.results.inference import base_rules, cluster_codes, inference_variables
from odtrformula.results.settings import encode_settings, read_settings
from odtrformula.results.stored import pick_rule
from odtrformula.spec.syntax import Node, parse

# A value for each estimator, and its derivative with respect to each rule: (rules, estimators).
Dual = tuple[Floats, Floats]

_ROUNDING = 1e-12  # of the terms' sizes
_SCALES: dict[str, tuple[str, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "difference": ("{} - {}", lambda x: x, np.ones_like),
    "ratio": ("{} / {}", np.log, lambda x: 1 / x),
    "odds_ratio": ("odds({}) / odds({})", special.logit, lambda x: 1 / (x * (1 - x))),
}
_FUNCTIONS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "log": _SCALES["ratio"][1:],
    "logit": _SCALES["odds_ratio"][1:],
    "qlogis": _SCALES["odds_ratio"][1:],
    "log2": (np.log2, lambda x: 1 / (x * np.log(2))),
    "log10": (np.log10, lambda x: 1 / (x * np.log(10))),
    "exp": (np.exp, np.exp),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "expit": (special.expit, lambda x: special.expit(x) * special.expit(-x)),
    "plogis": (special.expit, lambda x: special.expit(x) * special.expit(-x)),
}


class _Values:
    """A dataset's rule values, as inputs to differentiate."""

    def __init__(self, dataset: xr.Dataset) -> None:
        if "rule" not in dataset["estimate"].dims:
            raise OdtrError("This result already holds contrasts. Start from the fit's values.")
        self.dataset = dataset
        self.labels = dataset["rule"].values.tolist()
        self.estimate = dataset["estimate"].values

    def position(self, label: Any) -> int:
        return self.labels.index(pick_rule(self.dataset, label))

    def subgroups_meant(self, labels: list[Any]) -> list[str | None]:
        """In a result by subgroup, plain rule labels stand for each subgroup in turn."""
        if "subgroup" not in self.dataset.coords or all(str(k) in self.labels for k in labels):
            return [None]
        return list(dict.fromkeys(self.dataset["subgroup"].values))

    def constant(self, value: float) -> Dual:
        return np.full(self.estimate.shape[1], value), np.zeros(self.estimate.shape)

    def rule(self, position: int) -> Dual:
        gradient = np.zeros(self.estimate.shape)
        gradient[position] = 1
        return self.estimate[position], gradient


def read_scale(scale: str, family: str) -> tuple[str, Callable[[Any], Any], Callable[[Any], Any]]:
    """How a contrast is labelled, the link on which it is a difference, and that link's slope."""
    check_choice("scale", scale, _SCALES)
    if scale == "odds_ratio" and family != "binomial":
        raise OdtrError("An odds ratio needs a binary outcome. Use scale='difference' or 'ratio'.")
    return _SCALES[scale]


def contrast(dataset: xr.Dataset, rule: Any, reference: Any, scale: str) -> xr.Dataset:
    template, link, slope = read_scale(scale, read_settings(dataset)["family"])
    values = _Values(dataset)
    rows, groups = {}, []
    rules, references = as_list(rule, "rule"), as_list(reference, "reference")
    for group in values.subgroups_meant(rules + references):
        suffix = "" if group is None else f" [{group}]"
        for pair in dict.fromkeys(product(map(str, rules), map(str, references))):
            first, second = (values.position(label + suffix) for label in pair)
            sign = _orientation(values.estimate[[first, second]], scale)
            with np.errstate(all="ignore"):
                (a, da), (b, db) = (
                    (link(sign * x), sign * slope(sign * x) * dx)
                    for x, dx in (values.rule(first), values.rule(second))
                )
                rows[template.format(*pair) + suffix] = (a - b, da - db), [first, second]
            groups.append(group)
    built = _build(values, rows, scale)
    if None in groups:
        return built
    return built.assign_coords(subgroup=("contrast", np.array(groups, dtype=object)))


def _orientation(pair: Floats, scale: str) -> Floats:
    """What to multiply two rules' values by before their link: NaN where it is undefined."""
    if scale == "difference":
        return np.ones(pair.shape[1])
    # A fit to no events is zero but for rounding, and would give an astronomical ratio.
    room = np.abs(pair * (1 - pair) if scale == "odds_ratio" else pair)
    is_edge = room.min(axis=0) < 1e-8 * np.abs(pair).max(axis=0)
    is_negative = (pair.max(axis=0) < 0) & (scale == "ratio")  # two such have a positive ratio
    return np.select([is_edge, is_negative], [np.nan, -1.0], 1.0)


def derive(dataset: xr.Dataset, expression: Any) -> xr.Dataset:
    values = _Values(dataset)
    if not isinstance(expression, dict):
        expression = {text: text for text in as_list(expression, "expression")}
    rows = {}
    for label, text in expression.items():
        if not isinstance(text, str):
            raise OdtrError(f"derive() takes text such as 'a - b', not {show([text])}.")
        used: list[int] = []
        with np.errstate(all="ignore"):
            dual = _differentiate(parse(text), text, values, used)
        if not used:
            raise OdtrError(
                f"{shorten(text)!r} names no rule. The rules are {show(values.labels)}."
            )
        rows[str(label)] = dual, used
    return _build(values, rows, "derived")


def as_list(labels: Any, argument: str) -> list[Any]:
    listed = list(labels) if np.ndim(labels) else [labels]
    if not listed:
        raise OdtrError(f"{argument} is empty. Give at least one.")
    return listed


def _differentiate(node: Node, text: str, values: _Values, used: list[int]) -> Dual:
    def inner(child: Node) -> Dual:
        return _differentiate(child, text, values, used)

    if node.kind == "literal" and isinstance(node.value, float):
        if text[node.start : node.end] in values.labels:
            raise OdtrError(
                f"In {shorten(text)!r}, {node.value:g} could be a number or a rule. Put the rule "
                f"in `backticks`, or write the number as {node.value:.1f}."
            )
        return values.constant(node.value)
    if node.kind in ("name", "column") or (node.kind == "literal" and isinstance(node.value, str)):
        used.append(values.position(node.value))
        return values.rule(used[-1])
    if node.kind == "unary" and node.value in "+-":
        return _arithmetic(node.value, values.constant(0), inner(node.children[0]))
    if node.kind == "chain" and set(node.value) <= set("+-*/^"):
        result = inner(node.children[0])
        for symbol, child in zip(node.value, node.children[1:], strict=True):
            result = _arithmetic(symbol, result, inner(child))
        return result
    name = node.children[0].value.removeprefix("np.") if node.kind == "call" else None
    if name in _FUNCTIONS and len(node.children) == 2:
        (function, slope), (x, dx) = _FUNCTIONS[name], inner(node.children[1])
        return function(x), slope(x) * dx
    raise OdtrError(
        f"{shorten(text[node.start : node.end])!r} is not a smooth function of rule values. Use "
        f"+ - * / ^ and {', '.join(_FUNCTIONS)}, and put unusual labels in `backticks`."
    )


def _arithmetic(symbol: str, left: Dual, right: Dual) -> Dual:
    (x, dx), (y, dy) = left, right
    if symbol in "+-":
        sign = 1 if symbol == "+" else -1
        return _sum(x, sign * y), _sum(dx, sign * dy)
    if symbol == "*":
        return x * y, dx * y + x * dy
    if symbol == "/":
        return x / y, (dx - x / y * dy) / y
    return x**y, y * x ** (y - 1) * dx + (x**y * np.log(x) * dy if dy.any() else 0)


def _sum(x: Floats, y: Floats) -> Floats:
    return np.where(np.abs(x + y) < _ROUNDING * np.abs(x), 0.0, x + y)


def _build(values: _Values, rows: dict[str, tuple[Dual, list[int]]], scale: str) -> xr.Dataset:
    dataset = values.dataset
    curves, estimands = dataset["influence"].values, dataset["estimand"].values
    sizes = np.abs(values.estimate) + np.nan_to_num(np.abs(curves).max(axis=2))
    estimate = np.empty((len(rows), curves.shape[1]))
    influence = np.zeros((len(rows), *curves.shape[1:]))
    estimand = np.full(estimate.shape, KNOWN_RULE, dtype=object)
    for row, (label, ((value, gradient), used)) in enumerate(rows.items()):
        defined = np.isfinite(value) & np.isfinite(gradient).all(axis=0)
        _report_undefined(label, defined, dataset["estimator"].values, scale)
        estimate[row] = np.where(defined, value, np.nan)
        for rule in dict.fromkeys(used):
            influence[row] += np.where(defined, gradient[rule], np.nan)[:, None] * curves[rule]
            estimand[row] = np.where(estimands[rule] == KNOWN_RULE, estimand[row], estimands[rule])
        _drop_rounding(estimate[row], influence[row], gradient[used], sizes[used])
    variables = inference_variables(
        "contrast",
        estimate,
        influence,
        estimand,
        cluster_codes(dataset),
        dataset.attrs["ci_prob"],
        on_log_scale=scale in ("ratio", "odds_ratio"),
    )
    coords = {name: dataset[name].variable for name in ("estimator", "obs", "fold", "cluster")}
    coords["contrast"] = xr.Variable("contrast", np.array(list(rows), dtype=object))
    settings = read_settings(dataset)
    names = base_rules(dataset)
    involved = {names[rule] for _, used in rows.values() for rule in used}
    settings["rules"] = {k: rule for k, rule in settings["rules"].items() if k in involved}
    attrs = {**dataset.attrs, "scale": scale, "settings": encode_settings(settings)}
    return xr.Dataset(variables, coords, attrs)


def _drop_rounding(estimate: Floats, influence: Floats, gradient: Floats, sizes: Floats) -> None:
    """Make exact, in place, what cancels but for rounding: the ratio of two such is noise."""
    rounding = _ROUNDING * (np.abs(gradient) * sizes).sum(axis=0)
    cancels = np.abs(influence).max(axis=1) <= rounding
    influence[cancels] = 0
    estimate[(cancels | np.isnan(influence[:, 0])) & (np.abs(estimate) <= rounding)] = 0


def _report_undefined(label: str, defined: Any, estimators: Any, scale: str) -> None:
    if defined.all():
        return
    cause = {
        "ratio": "a ratio needs two values of one sign, neither zero",
        "odds_ratio": "an odds ratio needs values strictly between 0 and 1",
    }.get(scale, "it divides by zero or leaves a function's range")
    if not defined.any():
        raise OdtrError(f"{shorten(label)!r} is undefined here: {cause}. Use a difference.")
    failed = show(np.asarray(estimators)[~defined])
    message = f"{shorten(label)!r} is undefined for {failed}, and left as NaN: {cause}."
    warnings.warn(message, OdtrWarning, stacklevel=5)
