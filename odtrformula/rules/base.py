"""The base class of every rule, which applies it to new people."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from odtrformula.compiler.rows import Eligibility
from odtrformula.core.arrays import Bools, Floats
from odtrformula.data.arms import Arms
from odtrformula.data.table import Table, as_frame
from odtrformula.errors import OdtrError, count, show, warn


class _NotLearnedError(OdtrError, AttributeError):
    """A known rule was asked for what only a learned one has.

    It is an AttributeError too, so that hasattr() still answers.
    """


class FollowsPeople(Protocol):
    """How a cohort's rule reads a person's earlier rows. `over_time.OverTime` does this."""

    def with_past(self, table: Table) -> Table: ...

    def has_started(self, table: Table) -> Bools: ...

    def continued(self, table: Table, assignment: Floats) -> Floats: ...


class Rule(ABC):
    """A treatment rule that can be applied to new people, or passed to another fit.

    Attributes
    ----------
    columns : tuple of str
        The columns that it needs.
    """

    columns: tuple[str, ...] = ()
    _notes: tuple[str, ...] = ()  # warnings about how it was written
    _over_time: "FollowsPeople | None" = None  # for a cohort's rule
    _eligibility: Eligibility | None = None  # who faces the decision at its stage

    def __init__(self, arms: Arms, text: str) -> None:
        self._arms = arms
        self._text = text

    def __repr__(self) -> str:
        return f"Rule: {self._text}"

    @property
    def stages(self) -> dict[str, "Rule"]:
        """By treatment, as a regime's are: here, this rule alone.

        Examples
        --------
        >>> list(fit.rules["learned"].stages)
        ['A']
        """
        return {self._arms.column: self}

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in ("blip", "weights", "fold_rules"):
                raise _NotLearnedError(f"Only a learned rule has {name}. Use predict().")
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @abstractmethod
    def _assignment(self, table: Table) -> Floats:
        """Return each row's probability of each arm, shaped (rows, arms)."""

    def _table(self, data: object) -> Table:
        """Read new people's data, and check that it has the columns that the rule needs."""
        if isinstance(data, dict):
            is_one_row = all(np.ndim(value) == 0 for value in data.values())
            data = pd.DataFrame([data] if is_one_row else data)
        elif isinstance(data, pd.Series):
            data = data.to_frame().T
        table = Table(as_frame(data))
        if self._over_time is not None:
            table = self._over_time.with_past(table)
        if absent := [name for name in self.columns if name not in table]:
            raise OdtrError(
                f"The rule needs {show(absent)}, which the data lacks. Its columns are "
                f"{show(table.names, 20)}; add or rename them."
            )
        warn(self._eligibility_notes(table))
        return table

    def _eligibility_notes(self, table: Table) -> list[str]:
        """Warn of people who would not face this stage's decision, where the data can tell."""
        condition = self._eligibility
        if not (condition and len(table) and all(n in table for n in condition.expression.columns)):
            return []
        eligible = condition(table)
        if eligible.all():
            return []
        return [
            f"This rule is for people with {condition.expression.text}, which does not hold in "
            f"{count((~eligible).sum(), 'row')}. They face no such decision, and nothing was "
            "learned about them: leave them out."
        ]

    def predict_proba(self, data: object) -> pd.DataFrame:
        """Each person's probability of each arm.

        Parameters
        ----------
        data : DataFrame
            People, with at least the rule's own columns, which are matched by name.

        Returns
        -------
        DataFrame
            On the index of `data`, with a column for each arm, control first.

        Examples
        --------
        >>> fit.rules["learned"].predict_proba(data.head()).shape
        (5, 2)
        """
        table = self._table(data)
        assignment = self._assignment(table) if len(table) else np.empty((0, len(self._arms)))
        if self._over_time is not None and len(table):
            assignment = self._over_time.continued(table, assignment)
        return pd.DataFrame(assignment, index=table.frame.index, columns=self._arms.index)

    def predict(self, data: object, *, random_seed: int | None = None) -> pd.Series:
        """Each person's arm.

        Parameters
        ----------
        data : DataFrame
            People, with at least the rule's own columns, which are matched by name. For a cohort's
            rule, give each person's rows so far, in any order. The latest treatment may be blank.
        random_seed : int, optional
            For a rule that randomises. Without it each call draws afresh, as it must when people
            are assigned one at a time.

        Returns
        -------
        Series
            The treatment column's own labels, on the index of `data`. In the grace period of a
            `start` rule, it is the treatment that was recorded, or missing if there is none.

        Examples
        --------
        >>> fit.rules["all"].predict({"W1": [0.5, 2.0]}).tolist()
        [1, 1]
        """
        probability = self.predict_proba(data)
        draws = np.random.default_rng(random_seed).random((len(probability), 1))
        cumulative = probability.to_numpy().cumsum(axis=1)
        codes = (draws * cumulative[:, -1:] >= cumulative).sum(axis=1)
        arms = pd.Series(self._arms.index.take(codes), index=probability.index)
        is_open = np.isnan(cumulative[:, -1])  # in a grace period
        return arms.convert_dtypes().mask(is_open) if is_open.any() else arms
