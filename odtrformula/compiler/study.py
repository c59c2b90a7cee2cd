"""The rows that are analysed, coded, with each column's role."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from odtrformula.compiler.design import Design
from odtrformula.compiler.factors import FactorSet
from odtrformula.compiler.roles import ColumnRoles
from odtrformula.core.arrays import Floats, Ints, Label
from odtrformula.core.sample import Sample
from odtrformula.data.arms import Arms
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, count, show


@dataclass
class Study:
    """The coded data of everyone, or of those at one step, and the matrices built from it."""

    table: Table
    roles: ColumnRoles
    arms: Arms
    sample: Sample
    factors: FactorSet
    kept: Ints  # positions in the user's data
    given_index: pd.Index
    cluster_labels: list[Label] | None = None
    notes: list[str] = field(default_factory=list)
    # The positions of the rows of weight 0, which are not among the kept.
    weightless: Ints = field(default_factory=lambda: np.empty(0, np.intp))
    _built: dict[tuple[Design, bool], tuple[Floats, list[str]]] = field(
        default_factory=dict, init=False
    )

    @property
    def n_incomplete(self) -> int:
        """Rows that were dropped for their missing values."""
        return len(self.given_index) - len(self.kept) - len(self.weightless)

    @cached_property
    def _table_by_arm(self) -> list[Table]:
        if len(self.arms) == 1:  # nothing is given, so any treatment stays as it was observed
            return [self.table]
        coding = self.table.coding(self.arms.column)
        return [
            self.table.with_column(coding, self.arms.values(np.full(len(self.table), arm)))
            for arm in range(len(self.arms))
        ]

    def build(self, design: Design, by_arm: bool = False) -> tuple[Floats, list[str]]:
        """A design's matrix with everyone set to each arm in turn, or else just once."""
        if (design, by_arm) in self._built:
            return self._built[design, by_arm]
        tables = self._table_by_arm if by_arm else [self.table]
        design.check_size(len(self.table) * len(tables))
        built = design.build(tables)
        if all(map(self.factors.keeps, design.factors)):
            self._built[design, by_arm] = built
        return built

    def forget_matrices(self) -> None:
        """Free the matrices that `build` has kept. They are built again when next needed."""
        self._built.clear()

    def build_blinded(self, design: Design, by_arm: bool) -> Floats:
        """The same matrix with earlier treatments dealt out in turn, in place of those given.

        Knots and bins are placed once, from every fold's rows, so they must not see a treatment.
        """
        tables = self._table_by_arm if by_arm else [self.table]
        # A factor may come from an earlier step, and then reads a column by that step's coding.
        codings = {each for factor in design.factors for each in factor.expression.codings.values()}
        if not (earlier := [each for each in codings if each.name in self.factors.earlier]):
            return self.build(design, by_arm)[0]
        for coding in earlier:
            dealt = self.table.read(coding).copy()
            arms, given = dealt.dropna().drop_duplicates().sort_values(), dealt.notna().to_numpy()
            dealt[given] = arms.array.take(np.arange(given.sum()) % len(arms))
            tables = [each.with_column(coding, dealt) for each in tables]
        return design.build(tables)[0]

    def align(self, values: object, where: str) -> pd.Series:
        """One value for each analysed row: a Series by its index, anything else by position."""
        if isinstance(values, pd.Series):
            if values.index.equals(self.given_index):
                return values.iloc[self.kept].reset_index(drop=True)
            return align_on_index(values, self.table.frame.index, where)
        series = as_series(values, where)
        if len(series) == len(self.given_index):
            return series.iloc[self.kept].reset_index(drop=True)
        if len(series) != len(self.table):
            raise OdtrError(
                f"{where} has {count(len(series), 'value')}, but the data has "
                f"{count(len(self.given_index), 'row')}. Give one per row."
            )
        return series


def as_series(values: Any, where: str) -> pd.Series:
    if np.ndim(values) != 1:
        raise OdtrError(f"{where} must give one value per row, not an array of {np.shape(values)}.")
    return pd.Series(values)


def align_on_index(values: pd.Series, index: pd.Index, where: str) -> pd.Series:
    if values.index.equals(index):
        return values.reset_index(drop=True)
    if not (values.index.is_unique and index.is_unique):
        raise OdtrError(
            f"{where} is a Series that cannot be aligned with the data, because index labels "
            "repeat. Give it the data's own index, or pass an array in the data's order."
        )
    if ((positions := values.index.get_indexer(index)) < 0).any():
        raise OdtrError(
            f"{where} is a Series with no value for index labels {show(index[positions < 0])}. "
            "Give it the data's own index, or pass an array in the data's order."
        )
    return values.iloc[positions].reset_index(drop=True)
