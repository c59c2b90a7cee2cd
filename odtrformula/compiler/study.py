"""The rows that are analysed, coded, with each column's role."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from odtrformula.arrays import Floats, Ints, Sample
from odtrformula.compiler.design import Design
from odtrformula.compiler.factors import FactorSet
from odtrformula.data import doubts
from odtrformula.data.arms import Arms, code_arms
from odtrformula.data.roles import code_groups, code_outcome, code_weights, is_missing
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, count, show
from odtrformula.limits import FEW, FEW_CLUSTERS
from odtrformula.spec.expression import Expression


@dataclass(frozen=True)
class Roles:
    """Which columns do what."""

    outcome: Expression
    treatment: str
    weights: str | None
    cluster: str | None
    known_propensity: tuple[str, ...]

    @property
    def outcome_label(self) -> str:
        return self.outcome.columns[0] if self.outcome.is_column else self.outcome.text

    @property
    def reserved(self) -> tuple[str, ...]:
        """Columns that ``.`` does not stand for."""
        optional = [name for name in (self.weights, self.cluster) if name is not None]
        return (*self.outcome.columns, *optional, *self.known_propensity)

    def check_baseline(self, columns: Iterable[str], where: str, treatment: bool = False) -> None:
        """Refuse to read what is not known when treatment is chosen."""
        for name in columns:
            if name in self.outcome.columns:
                raise OdtrError(
                    f"{where} reads {name!r}, which is the outcome or part of it, so is not known "
                    "when treatment is chosen. Remove it; if it is a baseline value, compute the "
                    "outcome as a column of its own."
                )
            if name == self.treatment and not treatment:
                raise OdtrError(
                    f"{where} reads the treatment {name!r}. Use baseline covariates only; for "
                    "treatment as it was given, use the rule 'observed'."
                )


@dataclass
class Study:
    """The coded data, and a cache of the design matrices built from it."""

    table: Table
    roles: Roles
    arms: Arms
    sample: Sample
    factors: FactorSet
    missing: str
    kept: Ints  # positions in the user's data
    given_index: pd.Index
    cluster_labels: list[Any] | None
    notes: list[str]
    _built: dict[tuple[Design, bool], tuple[Floats, list[str]]] = field(default_factory=dict)

    @cached_property
    def _table_by_arm(self) -> list[Table]:
        coding = self.table.coding(self.arms.column)
        return [
            self.table.with_column(coding, self.arms.values(np.full(len(self.table), arm)))
            for arm in range(len(self.arms))
        ]

    def build(self, design: Design, by_arm: bool = False) -> tuple[Floats, list[str]]:
        """A design's matrix with everyone set to each arm in turn, or else just once."""
        if (design, by_arm) not in self._built:
            tables = self._table_by_arm if by_arm else [self.table]
            design.check_size(len(self.table) * len(tables))
            self._built[design, by_arm] = design.build(tables)
        return self._built[design, by_arm]

    def align(self, values: Any, where: str) -> pd.Series:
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
    roles: Roles,
    covariates: Collection[str],
    control: Any,
    family: str | None,
    missing: str,
) -> Study:
    """Choose the rows and code everything but the covariates."""
    given_index = table.frame.index
    kept, notes = _rows_to_keep(table, roles, covariates, missing)
    if len(kept) < len(table):
        table = Table(table.frame.iloc[kept])
    arms, arm = code_arms(roles.treatment, table.raw(roles.treatment), control)
    outcome, binary = code_outcome(roles.outcome.text, _outcome_values(table, roles), family)
    weight, cluster, cluster_labels = code_weights(table, roles.weights), None, None
    if roles.cluster is not None:
        cluster, cluster_labels = code_groups(table.raw(roles.cluster))
        notes += _check_clusters(roles.cluster, np.bincount(cluster, weight))
        notes += doubts.spelling_notes(roles.cluster, cluster_labels)
    sample = Sample(outcome, arm, weight, cluster, len(arms), binary)
    table = table.with_column(arms.coding(), arms.values(arm))
    factors = FactorSet(table, arms, fill=missing == "model")
    notes += _rare_notes(sample, arms) + doubts.covariate_notes(table, sample, covariates)
    for name in roles.outcome.columns:
        notes += doubts.spelling_notes(name, table.coding(name).levels)
    if family is None and not binary:
        notes += doubts.outcome_notes(roles.outcome_label, outcome)
    return Study(
        table, roles, arms, sample, factors, missing, kept, given_index, cluster_labels, notes
    )


def _rows_to_keep(
    table: Table, roles: Roles, covariates: Collection[str], missing: str
) -> tuple[Ints, list[str]]:
    if not len(table):
        raise OdtrError("The data has no rows. Check the file and any filter on the rows.")
    outcome_columns = [c for c in roles.outcome.columns if c not in roles.outcome.guarded]
    modelled = [*outcome_columns, *covariates]
    essential = [roles.treatment, *(c for c in roles.reserved if c not in roles.outcome.columns)]
    checked = essential if missing == "model" else [*modelled, *essential]
    gaps = {name: gap for name in checked if (gap := is_missing(table.raw(name))).any()}
    if not gaps:
        return np.arange(len(table)), []
    listed = ", ".join(f"{name!r} ({count(gap.sum(), 'row')})" for name, gap in gaps.items())
    if missing == "raise":
        raise OdtrError(
            f"Values are missing in {listed}. Pass missing='model' to fill covariates and weight "
            "for missing outcomes, or missing='drop' to leave those rows out."
        )
    if missing == "model":
        raise OdtrError(
            f"Values are missing in {listed}. missing='model' covers covariates and the outcome "
            "only, so remove those rows or fill them in first."
        )
    kept = np.flatnonzero(~np.any(list(gaps.values()), axis=0))
    if not kept.size:
        raise OdtrError(f"No row is complete: values are missing in {listed}. Try missing='model'.")
    dropped = count(len(table) - len(kept), "row")
    return kept, [f"Dropped {dropped} of {len(table):,} with missing values in {listed}."]


def _outcome_values(table: Table, roles: Roles) -> pd.Series:
    expression = roles.outcome
    values = expression.fit(table)
    if values.ndim > 1:
        raise OdtrError(f"The outcome {expression.text!r} has several columns. Give one.")
    if expression.is_column and (doubt := table.coding(expression.columns[0]).doubt):
        raise OdtrError(doubt)
    unseen = np.zeros(len(table), dtype=bool)
    for name in set(expression.columns) - expression.guarded:
        unseen |= table[name].isna().to_numpy()
    bad = values.isna().to_numpy()
    if values.dtype == float:
        bad = ~np.isfinite(values.to_numpy())
    if (bad & ~unseen).any():
        raise OdtrError(
            f"The outcome {expression.text!r} is undefined or infinite in "
            f"{count((bad & ~unseen).sum(), 'row')}. Change it so that every row has a value, or "
            "compute it as a column with those rows missing."
        )
    return values.mask(unseen) if unseen.any() else values


def _check_clusters(name: str, sizes: Any) -> list[str]:
    if (sizes > 0).sum() < 2:
        raise OdtrError(f"cluster={name!r} has one value, so no variance can be found. Check it.")
    effective = round(sizes.sum() ** 2 / (sizes @ sizes))
    if effective >= FEW_CLUSTERS:
        return []
    problem = f"There are only {len(sizes)} clusters"
    if len(sizes) >= FEW_CLUSTERS:
        problem = f"The {len(sizes):,} clusters are so uneven that they count as only {effective}"
    return [f"{problem}. With fewer than {FEW_CLUSTERS}, intervals tend to be too narrow."]


def _rare_notes(sample: Sample, arms: Arms) -> list[str]:
    counted = sample.seen & (sample.weight > 0)
    notes = []
    for label, size in zip(
        arms.labels, np.bincount(sample.arm[counted], minlength=len(arms)), strict=True
    ):
        if size < FEW:
            notes.append(
                f"Arm {label!r} is rare: it has {count(size, 'row')} with an outcome. Values of "
                "rules that use it, and their intervals, are unreliable."
            )
    events = int(sample.outcome[counted].sum())
    if sample.binary and (rarer := min(events, counted.sum() - events)) < FEW * len(arms):
        notes.append(
            f"The outcome is rare: it is {int(rarer == events)} in only {count(rarer, 'row')}. "
            "Intervals may be too narrow, and a learned rule has little to learn from."
        )
    return notes
