"""Code the outcome, the weights and the clusters as arrays, and note any doubts about them."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from odtrformula.compiler.follow_up import code_follow_up
from odtrformula.compiler.options import ModelSpec
from odtrformula.compiler.roles import ColumnRoles
from odtrformula.core.arrays import Floats, Ints, Label, effective_size
from odtrformula.core.limits import FEW, FEW_CLUSTERS
from odtrformula.core.outcome import Outcome, TimeToEvent
from odtrformula.core.sample import Sample
from odtrformula.data import doubts
from odtrformula.data.arms import Arms
from odtrformula.data.doubts import RARE_ARM, RARE_OUTCOME
from odtrformula.data.roles import code_groups, code_outcome, code_weights
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, count, listed
from odtrformula.spec.expression import Expression
from odtrformula.spec.gaps import find_gaps
from odtrformula.spec.survival import SurvivalSpec


def code_response(
    table: Table,
    roles: ColumnRoles,
    spec: ModelSpec,
    survival: SurvivalSpec | None,
    notes: list[str],
) -> Outcome:
    """The formula's left side, as its kind of outcome. Doubts about it are added to `notes`."""
    values = response_values(table, roles.outcome, notes)
    for name in roles.response_columns:
        notes += doubts.spelling_notes(name, table.coding(name).levels)
    if survival is not None:
        status = response_values(table, roles.responses[1], notes)
        return TimeToEvent.of(code_follow_up(roles, values, status, survival, spec, notes))
    numbers, is_binary = code_outcome(roles.outcome.text, values, spec.family)
    if spec.glm_family is not None:
        spec.glm_family.check_outcome(roles.outcome.text, numbers)
    if spec.family is None and not is_binary:
        notes += doubts.outcome_notes(roles.outcome_label, numbers)
    return Outcome(numbers, "binomial" if is_binary else "gaussian", roles.outcome_label)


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


def decision_notes(table: Table, sample: Sample, arms: Arms, columns: Collection[str]) -> list[str]:
    """Doubts about one decision's arms, its events, and the covariates in `columns`."""
    return _rare_notes(sample, arms) + doubts.covariate_notes(table, sample, columns)


def response_values(table: Table, expression: Expression, notes: list[str]) -> pd.Series:
    """The value of an outcome, a time or a status in each row. Missing ones stay missing."""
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
            f"{count((bad & ~unseen).sum(), 'row')}. Change it so that every row has a value. "
            "Compute it as a column with those rows missing only if their outcome is truly "
            "unknown, since leaving out the lowest or highest outcomes biases every estimate."
        )
    return values


def _check_clusters(name: str, sizes: np.ndarray) -> list[str]:
    if len(sizes) < 2:
        raise OdtrError(f"cluster={name!r} has one value, so no variance can be found. Check it.")
    effective = round(effective_size(sizes))
    if effective >= FEW_CLUSTERS:
        return []
    problem = f"there are only {len(sizes)} clusters"
    if len(sizes) >= FEW_CLUSTERS:
        problem = f"the {len(sizes):,} clusters are so uneven that they count as only {effective}"
    return [
        f"Few clusters: {problem}. With fewer than {FEW_CLUSTERS}, intervals tend to be too "
        "narrow, so treat a borderline result as inconclusive."
    ]


def _weight_notes(name: str, weight: np.ndarray) -> list[str]:
    effective = round(effective_size(weight))
    if effective >= min(FEW_CLUSTERS, len(weight) / 2):
        return []
    return [
        f"weights={name!r} is so uneven that the {len(weight):,} rows count as only {effective}. "
        "Every estimate rests on those few and its interval is too narrow, so check the largest "
        "weights."
    ]


def _rare_notes(sample: Sample, arms: Arms) -> list[str]:
    counted = sample.outcome.seen
    notes = []
    sizes = np.bincount(sample.decision.arm[counted], minlength=len(arms))
    rare = [
        f"arm {label!r} has only {count(size, 'row')}"
        for label, size in zip(arms.labels, sizes, strict=True)
        if size < FEW
    ]
    if rare:
        notes.append(f"Few followers: {listed(rare)} with an outcome. {RARE_ARM}")
    events = int(sample.outcome.values[counted].sum())
    rarer = min(events, counted.sum() - events)
    if sample.outcome.is_binary and not sample.outcome.endpoint and rarer < FEW * len(arms):
        notes.append(
            f"Few events: the outcome is {int(rarer == events)} in only {count(rarer, 'row')}. "
            f"{RARE_OUTCOME}"
        )
    return notes
