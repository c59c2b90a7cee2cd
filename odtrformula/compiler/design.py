"""Design matrices, materialised by formulaic from factors that are already coded."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser import types as parsed

from odtrformula.compiler.factors import Factor
from odtrformula.core.arrays import Floats
from odtrformula.core.limits import MAX_DESIGN_CELLS, MAX_DESIGN_COLUMNS
from odtrformula.core.memory import check_memory
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, shorten

_CELLS_PER_CHUNK = 2_000_000  # formulaic holds two more copies of what it builds


@dataclass(frozen=True)
class Design:
    """The terms of a model, each of which is a product of factors.

    The intercept is a flag for the learner, and not a column of the matrix.
    """

    terms: tuple[tuple[Factor, ...], ...]
    intercept: bool = True

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def columns(self) -> tuple[str, ...]:
        """The data columns that it reads."""
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.columns))

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for factor in self.factors for note in factor.notes))

    def __str__(self) -> str:
        terms = [":".join(factor.label for factor in term) for term in self.terms]
        return " + ".join(terms if self.intercept else ["0", *terms]) or "1"

    @cached_property
    def width_bound(self) -> int:
        """An upper bound on the number of columns, which is exact if every margin is present."""
        present = {frozenset(term) for term in self.terms}
        if self.intercept:
            present.add(frozenset())

        def width(factor: Factor, term: tuple[Factor, ...]) -> int:
            drops_a_level = factor.levels is not None and frozenset(term) - {factor} in present
            return factor.width - 1 if drops_a_level else factor.width

        return sum(math.prod(width(factor, term) for factor in term) for term in self.terms)

    @property
    def may_fail(self) -> bool:
        """Whether building it could fail, though each factor is sound: by overflow or contrasts."""
        has_product = any(len(term) > 1 for term in self.terms)
        return has_product or any(factor.contrasts is not None for factor in self.factors)

    def check_size(self, n_rows: int) -> None:
        """Refuse a matrix that would be too large, before it is built."""
        width = self.width_bound
        if width > MAX_DESIGN_COLUMNS or width * n_rows > MAX_DESIGN_CELLS:
            raise OdtrError(
                f"'~ {shorten(str(self))}' needs about {width:,} design columns and "
                f"{width * n_rows:,} cells; the limits are {MAX_DESIGN_COLUMNS:,} and "
                f"{MAX_DESIGN_CELLS:,}. Use fewer interactions, or merge levels."
            )
        check_memory(8 * width * n_rows, f"The design '~ {shorten(str(self))}'")

    def build(self, tables: Sequence[Table]) -> tuple[Floats, list[str]]:
        """Return each table's matrix, shaped (tables, rows, columns), and the columns' names."""
        n_rows = len(tables[0])
        if not self.terms:
            return np.empty((len(tables), n_rows, 0)), []
        values = [_stack([factor.values(table) for table in tables]) for factor in self.factors]
        total = n_rows * len(tables)
        step = max(_CELLS_PER_CHUNK // max(self.width_bound, 1), 1_000)
        matrix, names = np.empty(0), list[str]()
        for start in range(0, total, step):
            chunk, names = self._materialise([value[start : start + step] for value in values])
            if not start:
                matrix = np.empty((total, len(names)))
            matrix[start : start + step] = chunk
        if not np.isfinite(matrix.min(initial=0) + matrix.max(initial=0)):
            name = names[np.isfinite(matrix).all(axis=0).argmin()]
            raise OdtrError(f"The term {name!r} overflows. Rescale its columns.")
        return matrix.reshape(len(tables), n_rows, len(names)), names

    def _multiply(self, values: dict[Factor, Floats]) -> tuple[Floats, list[str]]:
        """Build a matrix of plain numbers directly, as formulaic would take longer than a fit."""
        with np.errstate(all="ignore"):
            columns = [reduce(np.multiply, (values[f] for f in term)) for term in self.terms]
        return np.array(columns).T, [":".join(f.label for f in term) for term in self.terms]

    def _materialise(self, values: list[Any]) -> tuple[Floats, list[str]]:
        """Build the matrix for one chunk of rows, from each factor's values."""
        if all(isinstance(value, np.ndarray) and value.ndim == 1 for value in values):
            return self._multiply(dict(zip(self.factors, values, strict=True)))
        # formulaic sees numbered stand-ins, so that no user's text is ever parsed again.
        key = {factor: f"\0{position}\0" for position, factor in enumerate(self.factors)}
        terms = [
            parsed.Term([parsed.Factor(key[factor], eval_method="lookup") for factor in term])
            for term in self.terms
        ]
        if self.intercept:
            terms.insert(0, parsed.Term([parsed.Factor("1", eval_method="literal")]))
        context = {key[f]: f.for_formulaic(v) for f, v in zip(self.factors, values, strict=True)}
        try:
            with np.errstate(all="ignore"):
                matrix = formulaic.SimpleFormula(terms, _ordering="none").get_model_matrix(
                    pd.DataFrame(index=pd.RangeIndex(len(values[0]))),
                    context=context,
                    output="numpy",
                    na_action="ignore",
                )
        except (formulaic.errors.FormulaicError, ValueError, TypeError, IndexError) as error:
            raise OdtrError(
                f"Cannot build '~ {shorten(str(self))}'. Check that each C() in it has contrasts "
                "that suit its levels, such as contr.sum."
            ) from error
        names = [
            re.sub(r"\0(\d+)\0", lambda match: self.factors[int(match[1])].label, name)
            for name in matrix.model_spec.column_names
        ]
        skip = 1 if self.intercept else 0
        return np.asarray(matrix, dtype=float)[:, skip:], names[skip:]


def _stack(parts: list[Any]) -> Any:
    """Join one factor's values in several tables, end to end."""
    if isinstance(parts[0], pd.Series):
        codes = np.concatenate([part.cat.codes.to_numpy() for part in parts])
        return pd.Categorical.from_codes(codes, dtype=parts[0].dtype)
    return np.concatenate(parts) if len(parts) > 1 else parts[0]
