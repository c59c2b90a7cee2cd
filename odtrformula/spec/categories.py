"""Functions that make categories, or turn them into numbers."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from odtrformula.data.columns import (
    categorical,
    distinct_labels,
    is_categorical,
    label_order,
    match_labels,
    number_of,
)
from odtrformula.errors import OdtrError, count, show, suggest
from odtrformula.spec.arguments import State, several, size
from odtrformula.spec.operators import as_number

_MISSING_LEVEL = "<NA>"


def as_factor(x: pd.Series, levels: Any = None, ordered: bool = False) -> pd.Series:
    codes, found = distinct_labels(x)
    found = [int(v) if isinstance(v, float) and v.is_integer() else v for v in found]
    if levels is None:
        levels = found if is_categorical(x) else sorted(found, key=label_order)
    levels = several(levels, "levels")
    if len(set(levels)) < len(levels):
        raise OdtrError("its levels repeat. Give each once; to merge levels, repeat their labels")
    positions = np.array([*match_labels(found, tuple(levels)), -1])[codes]
    if (left_out := np.unique(codes[(positions < 0) & (codes >= 0)])).size:
        raise OdtrError(f"its levels leave out {show([found[at] for at in left_out])}. Add them")
    return categorical(positions, tuple(levels), ordered)


def _labelled(codes: np.ndarray, labels: list[Any], n: int, noun: str, ordered: bool) -> pd.Series:
    """Levels that are given the same label become one."""
    if len(labels) != n:
        raise OdtrError(f"it has {count(len(labels), 'label')} for {count(n, noun)}. Give one each")
    merged, distinct = pd.factorize(pd.Series(labels, dtype=object))
    return categorical(np.array([*merged, -1])[codes], tuple(distinct), ordered)


def _factor(
    x: pd.Series,
    levels: Any = None,
    labels: Any = None,
    ordered: bool = False,
    *,
    exclude: Any = np.nan,
    _state: State,
) -> pd.Series:
    if exclude is not None and not np.all(pd.isna(exclude)):
        raise OdtrError("exclude can only be NULL. To make a value missing, use ifelse() and NA")
    ordered = bool(ordered or (is_categorical(x) and x.cat.ordered))
    if levels is None and (labels is not None or (ordered and not is_categorical(x))):
        present = as_factor(x).cat.remove_unused_categories().cat.categories
        levels = _state.setdefault("levels", present.tolist())
    values = as_factor(x, levels, ordered)
    if labels is not None:
        labels, n = several(labels, "labels"), len(values.cat.categories)
        if len(labels) == 1 and n > 1:
            labels = [f"{labels[0]}{number}" for number in range(1, n + 1)]
        values = _labelled(values.cat.codes.to_numpy(), labels, n, "level", ordered)
    return _add_na(values) if exclude is None else values


def _ordered(x: pd.Series, levels: Any = None, labels: Any = None, *, _state: State) -> pd.Series:
    return _factor(x, levels, labels, True, _state=_state)


def _add_na(x: pd.Series, ifany: bool = False) -> pd.Series:
    return as_factor(x).cat.add_categories(_MISSING_LEVEL).fillna(_MISSING_LEVEL)


def _contrast_coded(x: pd.Series, contrasts: Any = None, *, levels: Any = None) -> pd.Series:
    if isinstance(contrasts, str | int | float | pd.Series):
        raise OdtrError("C() takes contrasts such as contr.sum, without quotes")
    values = as_factor(x, levels)
    values.attrs["contrasts"] = contrasts
    return values


def _relevel(x: pd.Series, ref: Any, *, _state: State) -> pd.Series:
    if not _state:
        levels = as_factor(x).cat.categories.tolist()
        if (first := match_labels([ref], tuple(levels))[0]) < 0:
            raise OdtrError(f"{show([ref])} is not a level. {suggest(ref, levels)[:-1]}")
        _state["levels"] = [levels.pop(first), *levels]
    return as_factor(x, _state["levels"])


def _cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: Any = 10,
    ordered_result: bool = True,
    *,
    _state: State,
) -> pd.Series:
    x = as_number(x)
    if not _state:
        _state["edges"] = _edges(x, several(breaks, "breaks"))
    edges = _state["edges"]
    n_bands = len(edges) - 1
    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    if include_lowest:
        codes[x == edges[0 if right else -1]] = 0 if right else n_bands - 1
    codes[codes >= n_bands] = -1
    if labels is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1))
    if labels is None:
        labels = _band_names(edges, size(dig_lab, "dig.lab", 1), include_lowest, right)
    return _labelled(codes, several(labels, "labels"), n_bands, "band", ordered=True)


def _edges(x: pd.Series, breaks: list[Any]) -> np.ndarray:
    if len(breaks) == 1:
        edges = np.linspace(x.min(), x.max(), size(breaks, "number of bands", 2) + 1)
        edges[[0, -1]] = -np.inf, np.inf
    else:
        edges = np.sort(as_number(breaks))
    if np.isnan(edges).any():
        raise OdtrError("one of its breaks is missing. Give numbers")
    if (repeated := edges[1:][edges[1:] == edges[:-1]]).size:
        raise OdtrError(f"its breaks repeat {repeated[0]:g}. Use fewer, or wrap them in unique()")
    return edges


def _band_names(edges: np.ndarray, digits: int, include_lowest: bool, right: bool) -> list[str]:
    while len(set(ends := [f"{edge:.{digits}g}" for edge in edges])) < len(edges):
        digits += 1
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(ends)]
    if include_lowest:
        at = 0 if right else -1
        names[at] = f"[{names[at][1:-1]}]"
    return names


def as_numeric(x: Any) -> Any:
    if not is_categorical(x):
        return as_number(x)
    # R would give positions here, a well-known trap; the labels' own values are what is meant.
    numbers = [number_of(level) for level in x.cat.categories]
    if None in numbers:
        return as_number(x)
    return np.array([*numbers, np.nan], dtype=float)[x.cat.codes.to_numpy()]


def positions_note(name: str, text: str, factor: pd.Series) -> str | None:
    """A warning where R's as.numeric() of this factor would give other numbers."""
    levels = factor.cat.categories.tolist()
    if all(number_of(level) == position for position, level in enumerate(levels, 1)):
        return None
    return (
        f"{name}({text}) gives the labels' own values ({show(levels)}), where R gives their "
        f"positions (1 to {len(levels)}). To confirm the labels, write "
        f"{name}(as.character({text})); for positions, write {name}(factor({text}, "
        f"labels=1:{factor.nunique()}))."
    )


CATEGORIES: dict[str, Callable[..., Any]] = {
    "C": _contrast_coded,
    "addNA": _add_na,
    "as.character": lambda x: as_factor(x),
    "as.double": as_numeric,
    "as.factor": _factor,
    "as.integer": lambda x: np.trunc(as_numeric(x)),
    "as.numeric": as_numeric,
    "as.ordered": _ordered,
    "cut": _cut,
    "factor": _factor,
    "ordered": _ordered,
    "relevel": _relevel,
}
