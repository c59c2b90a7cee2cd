"""Propensities that the user knows, as in a randomised trial."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from odtrformula.core.arrays import Floats, at_arm, one_hot
from odtrformula.core.sample import Sample
from odtrformula.data.arms import Arms
from odtrformula.data.roles import read_numbers
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, count, show
from odtrformula.spec.rules import check_number

_ROUNDED_SUM = 0.011  # how far from 1 the probabilities may sum, as three of 0.33 do
_MISMATCH = 4  # standard errors between an arm's expected and actual size, which earn a warning


def is_known(propensity: Any, table: Table) -> bool:
    """Say whether `propensity=` gives probabilities, and not a formula to estimate them by."""
    if isinstance(propensity, str):
        return "~" not in propensity or propensity in table
    return propensity is not None


def known_columns(propensity: Any) -> tuple[str, ...]:
    """List the columns that a known propensity names."""
    values = propensity.values() if isinstance(propensity, Mapping) else [propensity]
    return tuple(value for value in values if isinstance(value, str))


class KnownPropensity:
    """Each arm's probability, as a number or a column. One arm may get what the others leave."""

    def __init__(self, given: Any, arms: Arms) -> None:
        self.arms = arms
        for value in given.values() if isinstance(given, Mapping) else [given]:
            if not isinstance(value, str):
                check_number("propensity", value, 0, 1, "a formula, a column or a probability")
        if isinstance(given, Mapping):
            self.sources = {arms.code(arm, "propensity="): value for arm, value in given.items()}
        elif len(arms) == 2:
            self.sources = {1: given}
        elif not isinstance(given, str) and abs(given * len(arms) - 1) < _ROUNDED_SUM:
            self.sources = dict.fromkeys(range(len(arms)), 1 / len(arms))
        else:
            self.sources = {}
        if len(self.sources) < len(arms) - 1:
            raise OdtrError(
                f"propensity={given!r} does not give a probability for each of the arms "
                f"{show(arms.labels)}. Pass a mapping from arm to a number or a column."
            )

    def __str__(self) -> str:
        return ", ".join(
            f"P({self.arms.labels[arm]}) = {value if isinstance(value, str) else f'{value:.4g}'}"
            for arm, value in self.sources.items()
        )

    @property
    def columns(self) -> tuple[str, ...]:
        return known_columns(self.sources)

    def __call__(self, table: Table) -> Floats:
        """Return each row's probability of each arm, shaped (rows, arms)."""
        probability = np.zeros((len(table), len(self.arms)))
        for arm, source in self.sources.items():
            if isinstance(source, str):
                probability[:, arm] = read_numbers(table, source, "propensity=")
                if not ((probability[:, arm] >= 0) & (probability[:, arm] <= 1)).all():
                    raise OdtrError(
                        f"The propensity column {source!r} has values that are missing or outside "
                        "0 to 1. Give probabilities, not percentages or weights."
                    )
            else:
                probability[:, arm] = source
        for arm in set(range(len(self.arms))) - set(self.sources):
            probability[:, arm] = np.maximum(1 - probability.sum(axis=1), 0)
        if (wrong := np.abs(probability.sum(axis=1) - 1) > _ROUNDED_SUM).any():
            raise OdtrError(
                f"The known propensities ({self}) do not sum to 1 in {count(wrong.sum(), 'row')}. "
                "Correct them, or leave one arm out and it gets what remains."
            )
        return probability / probability.sum(axis=1, keepdims=True)

    def check(self, probability: Floats, sample: Sample) -> list[str]:
        """Compare with the arms that were given, and return notes on a poor match."""
        given, weight = one_hot(sample.decision.arm, len(self.arms)), sample.weight
        if (impossible := at_arm(probability, sample.decision.arm) <= 0).any():
            raise OdtrError(
                f"By the known propensities ({self}), {count(impossible.sum(), 'row')} had no "
                "chance of the arm that was given. Check which arm each probability is for."
            )
        excess = (given - probability) * weight[:, None]
        if sample.cluster is not None:
            excess = np.column_stack([np.bincount(sample.cluster, side) for side in excess.T])
        if (np.abs(excess.sum(axis=0)) <= _MISMATCH * np.sqrt((excess**2).sum(axis=0))).all():
            return []
        arm = int(excess.sum(axis=0).argmax())
        expected, actual = (np.average(e[:, arm], weights=weight) for e in (probability, given))
        return [
            f"The known propensities ({self}) do not match the data: they expect {expected:.0%} in "
            f"arm {self.arms.labels[arm]!r}, which has {actual:.0%}. Check which arm each "
            "probability is for."
        ]
