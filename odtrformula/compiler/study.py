"""The rows that are analysed, coded, with each column's role."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from odtrformula.compiler.design import Design
from odtrformula.compiler.factors import FactorSet
from odtrformula.compiler.follow_up import check_follow_up, code_follow_up
from odtrformula.compiler.roles import ColumnRoles
from odtrformula.compiler.rows import choose_rows
from odtrformula.core.arrays import Floats, Ints, Label, effective_size
from odtrformula.core.limits import FEW, FEW_CLUSTERS
from odtrformula.core.sample import Outcome, Sample
from odtrformula.data import doubts
from odtrformula.data.arms import Arms, code_arms
from odtrformula.data.roles import code_groups, code_outcome, code_weights
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, count, show
from odtrformula.spec.expression import Expression
from odtrformula.spec.gaps import find_gaps
from odtrformula.spec.survival import SurvivalSpec


@dataclass
class Study:
    """The coded data, and a cache of the design matrices built from it."""

    table: Table
    roles: ColumnRoles
    arms: Arms
    sample: Sample
    factors: FactorSet
    missing: str
    kept: Ints  # positions in the user's data
    given_index: pd.Index
    cluster_labels: list[Label] | None
    notes: list[str]
    weightless: Ints  # positions of the rows of weight 0, which are not among the kept
    _built: dict[tuple[Design, bool], tuple[Floats, list[str]]] = field(default_factory=dict)

    @property
    def n_incomplete(self) -> int:
        """Rows that were dropped for their missing values."""
        return len(self.given_index) - len(self.kept) - len(self.weightless)

    @cached_property
    def _table_by_arm(self) -> list[Table]:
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

    def build_blinded(self, design: Design, by_arm: bool) -> Floats:
        """With earlier treatments dealt out in turn, for codings that see every fold's rows."""
        tables = self._table_by_arm if by_arm else [self.table]
        if not (earlier := [name for name in design.columns if name in self.factors.earlier]):
            return self.build(design, by_arm)[0]
        for name in earlier:
            dealt = self.table[name].copy()
            arms, given = dealt.dropna().drop_duplicates().sort_values(), dealt.notna().to_numpy()
            dealt[given] = arms.array.take(np.arange(given.sum()) % len(arms))
            tables = [each.with_column(self.table.coding(name), dealt) for each in tables]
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


def compile_study(
    table: Table,
    roles: ColumnRoles,
    terms: Collection[Expression],
    control: Label,
    family: str | None,
    missing: str,
    survival: SurvivalSpec | None,
) -> Study:
    """Choose the rows and code everything but the covariates."""
    given_index = table.frame.index
    rows = choose_rows(table, roles, terms, missing)
    table, notes = rows.table, list(rows.notes)
    arms, arm = code_arms(roles.treatment, table.raw(roles.treatment), control)
    outcome = code_response(table, roles, family, survival, notes)
    weight, cluster, cluster_labels = code_sampling(table, roles, notes)
    sample = Sample.of_one_stage(outcome, arm, len(arms), weight, cluster)
    table = table.with_column(arms.coding(), arms.values(arm))
    factors = FactorSet(table, arms, fill=missing == "model")
    notes += stage_notes(table, sample, arms, terms) + response_notes(table, roles, outcome, family)
    if outcome.follow_up is not None:
        notes += check_follow_up(outcome.follow_up, sample, arms)
    return Study(
        table,
        roles,
        arms,
        sample,
        factors,
        missing,
        rows.kept,
        given_index,
        cluster_labels,
        notes,
        rows.weightless,
    )


def code_response(
    table: Table,
    roles: ColumnRoles,
    family: str | None,
    survival: SurvivalSpec | None,
    notes: list[str],
) -> Outcome:
    values = _outcome_values(table, roles.outcome, notes)
    if survival is None:
        numbers, binary = code_outcome(roles.outcome.text, values, family)
        return Outcome(numbers, "binomial" if binary else "gaussian", roles.outcome_label)
    status = _outcome_values(table, roles.responses[1], notes)
    follow_up, found = code_follow_up(roles, values, status, survival)
    notes += found
    return Outcome.of_times(follow_up)


def code_sampling(
    table: Table, roles: ColumnRoles, notes: list[str]
) -> tuple[Floats, Ints | None, list[Label] | None]:
    """The weights, and the clusters with their labels."""
    weight, cluster, cluster_labels = code_weights(table, roles.weights), None, None
    if roles.cluster is not None:
        cluster, cluster_labels = code_groups(table.raw(roles.cluster))
        notes += _check_clusters(roles.cluster, np.bincount(cluster, weight))
        notes += doubts.spelling_notes(roles.cluster, cluster_labels)
    elif roles.weights is not None:
        notes += _weight_notes(roles.weights, weight)
    return weight, cluster, cluster_labels


def stage_notes(
    table: Table, sample: Sample, arms: Arms, terms: Collection[Expression]
) -> list[str]:
    read = dict.fromkeys(name for term in terms for name in term.columns if name != arms.column)
    return _rare_notes(sample, arms) + doubts.covariate_notes(table, sample, read)


def response_notes(
    table: Table, roles: ColumnRoles, outcome: Outcome, family: str | None
) -> list[str]:
    notes = []
    for name in roles.response_columns:
        notes += doubts.spelling_notes(name, table.coding(name).levels)
    if outcome.follow_up is None and family is None and not outcome.is_binary:
        notes += doubts.outcome_notes(outcome.label, outcome.values)
    return notes


def _outcome_values(table: Table, expression: Expression, notes: list[str]) -> pd.Series:
    values = expression.fit(table)
    if values.ndim > 1:
        raise OdtrError(f"The outcome {expression.text!r} has several columns. Give one.")
    if expression.is_column and (doubt := table.coding(expression.columns[0]).doubt):
        raise OdtrError(doubt)
    gaps = find_gaps(expression, table, frozen=True)
    unseen = gaps.rows
    notes += expression.notes + gaps.notes
    bad = values.isna().to_numpy()
    if values.dtype == float:
        bad = ~np.isfinite(values.to_numpy())
    if (bad & ~unseen).any():
        raise OdtrError(
            f"The outcome {expression.text!r} is undefined or infinite in "
            f"{count((bad & ~unseen).sum(), 'row')}. Change it so that every row has a value, or "
            "compute it as a column with those rows missing."
        )
    return values


def _check_clusters(name: str, sizes: np.ndarray) -> list[str]:
    if len(sizes) < 2:
        raise OdtrError(f"cluster={name!r} has one value, so no variance can be found. Check it.")
    effective = round(effective_size(sizes))
    if effective >= FEW_CLUSTERS:
        return []
    problem = f"There are only {len(sizes)} clusters"
    if len(sizes) >= FEW_CLUSTERS:
        problem = f"The {len(sizes):,} clusters are so uneven that they count as only {effective}"
    return [f"{problem}. With fewer than {FEW_CLUSTERS}, intervals tend to be too narrow."]


def _weight_notes(name: str, weight: np.ndarray) -> list[str]:
    effective = round(effective_size(weight))
    if effective >= min(FEW_CLUSTERS, len(weight) / 2):
        return []
    return [
        f"weights={name!r} is so uneven that the {len(weight):,} rows count as only {effective}. "
        "Every estimate rests on those few, and intervals are too narrow. Check the largest."
    ]


def _rare_notes(sample: Sample, arms: Arms) -> list[str]:
    counted = sample.outcome.seen
    notes = []
    for label, size in zip(
        arms.labels, np.bincount(sample.decision.arm[counted], minlength=len(arms)), strict=True
    ):
        if size < FEW:
            notes.append(
                f"Arm {label!r} is rare: it has {count(size, 'row')} with an outcome. Values of "
                "rules that use it, and their intervals, are unreliable."
            )
    events = int(sample.outcome.values[counted].sum())
    rarer = min(events, counted.sum() - events)
    if sample.outcome.is_binary and sample.outcome.follow_up is None and rarer < FEW * len(arms):
        notes.append(
            f"The outcome is rare: it is {int(rarer == events)} in only {count(rarer, 'row')}. "
            "Intervals may be too narrow, and a learned rule has little to learn from."
        )
    return notes
