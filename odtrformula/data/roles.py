"""Code the columns with a role of their own: outcome, weights and groups."""

from typing import Any

import numpy as np
import pandas as pd

from odtrformula.core.arrays import Bools, Floats, Ints
from odtrformula.data.columns import (
    distinct_labels,
    is_categorical,
    label_order,
    number_of,
    truths_of,
)
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, count, show


def code_outcome(name: str, values: pd.Series, family: str | None) -> tuple[Floats, bool]:
    """The outcome as numbers (NaN where missing), and whether it is modelled as binary."""
    if is_categorical(values):
        outcome = _outcome_from_labels(name, values.cat.remove_unused_categories())
    else:
        outcome = values.to_numpy(dtype=float, na_value=np.nan)
    seen = outcome[~np.isnan(outcome)]
    if not seen.size:
        raise OdtrError(f"The outcome {name!r} is missing in every row. Check the column.")
    if seen.min() == seen.max():
        raise OdtrError(
            f"The outcome {name!r} is {seen[0]:g} in every row, so no rule can differ from "
            "another. Check the column and any filter on the rows."
        )
    zero_or_one = bool(((seen == 0) | (seen == 1)).all())
    if family == "binomial" and not zero_or_one:
        raise OdtrError(
            f"family='binomial' needs an outcome of 0 and 1, but {name!r} holds "
            f"{show(np.unique(seen))}. Name the event, as in I({name} == {seen.max():g}), or use "
            "family='gaussian'."
        )
    return outcome, zero_or_one and family != "gaussian"


def _outcome_from_labels(name: str, values: pd.Series) -> Floats:
    labels = values.cat.categories.tolist()
    for numbers in (truths_of(labels), [number_of(label) for label in labels]):
        if None not in numbers:
            return np.array([*numbers, np.nan], dtype=float)[values.cat.codes.to_numpy()]
    raise OdtrError(
        f"The outcome {name!r} holds {show(labels)}, so it is not clear which is the event. "
        f"Name it on the left of the formula: I({name} == 'the event') ~ ..."
    )


def read_numbers(table: Table, name: str, role: str) -> Floats:
    """A column that must be numeric."""
    coding = table.coding(name)
    if coding.kind == "categorical":
        raise OdtrError(
            coding.doubt or f"{role} needs numbers, but {name!r} holds {show(coding.levels)}."
        )
    return table[name].to_numpy(dtype=float, na_value=np.nan)


def code_weights(table: Table, name: str | None) -> Floats:
    """Sampling weights, scaled to mean 1."""
    if name is None:
        return np.ones(len(table))
    weight = read_numbers(table, name, "weights=")
    if (weight < 0).any():
        raise OdtrError(
            f"The weights {name!r} are negative in {count((weight < 0).sum(), 'row')}. "
            "Sampling weights must be zero or more."
        )
    return weight / weight.mean()


def code_groups(column: pd.Series) -> tuple[Ints, list[Any]]:
    """Each row's position among the sorted labels of a cluster or fold column (-1 if missing)."""
    codes, labels = distinct_labels(column)
    present = np.flatnonzero(np.bincount(codes[codes >= 0], minlength=len(labels)))
    order = sorted(present, key=lambda code: label_order(labels[code]))
    rank = np.full(len(labels) + 1, -1, dtype=np.intp)
    rank[order] = np.arange(len(order))
    return rank[codes], [labels[code] for code in order]


def is_zero(column: pd.Series) -> Bools:
    """Found without coding the column, whose other faults may lie in rows that will be dropped."""
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan) == 0
    codes, labels = distinct_labels(column)
    return np.array([*(number_of(label) == 0 for label in labels), False])[codes]
