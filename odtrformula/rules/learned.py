"""Rules learned from a study."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from odtrformula.arrays import Floats
from odtrformula.compiler.design import Design
from odtrformula.compiler.library import CompiledLibrary
from odtrformula.compiler.propensity import KnownPropensity
from odtrformula.crossfit.policy import EnsemblePolicy, allowed_arms
from odtrformula.crossfit.runner import single_thread
from odtrformula.data.arms import Arms
from odtrformula.data.columns import Coding
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, OdtrWarning, count
from odtrformula.rules.base import Rule


@dataclass(frozen=True)
class FittedPropensity:
    """The propensity ensemble of one training set, for use on new people."""

    library: CompiledLibrary
    models: list[Any]
    weights: Floats
    n_arms: int

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for design in self.library.designs for name in design.columns)

    def __call__(self, table: Table) -> Floats:
        total = np.zeros((len(table), self.n_arms))
        for at in np.flatnonzero(self.weights):
            candidate = self.library.candidates[at]
            X = self.library.designs[candidate.matrix].build([table])[0][0]
            total += self.weights[at] * candidate.predict_classes(self.models[at], X, self.n_arms)
        return total


class LearnedRule(Rule):
    """A rule learned from data."""

    def __init__(self, arms: Arms, text: str, design: Design, weights: pd.Series) -> None:
        super().__init__(arms, text)
        self._design = design  # the rule's formula as written
        self._notes = design.notes
        self._weights = weights
        self._fold_rules: list[Self] | None = None
        self._sequential_rules: list[Self] = []  # what "online" scored each later fold with
        self._ranges: dict[Coding, tuple[float, float]] = {}
        self._learned_from: int | None = None  # a digest of the study's rows

    def _table(self, data: Any) -> Table:
        table = super()._table(data)
        for coding, (low, high) in self._ranges.items():
            if coding.name in self.columns:
                values = table.read(coding).to_numpy()
                if (far := (values < low - (high - low)) | (values > high + (high - low))).any():
                    warnings.warn(
                        f"Column {coding.name!r} is far outside the study's range, {low:.3g} to "
                        f"{high:.3g}, in {count(far.sum(), 'row')}. Check its units, and any codes "
                        "for missing.",
                        OdtrWarning,
                        stacklevel=3,
                    )
        return table

    @property
    def weights(self) -> pd.Series:
        """Each learner's weight in the rule. They sum to 1."""
        return self._weights.copy()

    @property
    def fold_rules(self) -> list[Self]:
        """The rule learned without each fold, in the order of the sorted fold labels."""
        if self._fold_rules is None:
            raise OdtrError(
                "Only the whole-sample rule of a fit that includes the 'cv_tmle' estimator has "
                "fold rules. Fit again with that estimator."
            )
        return list(self._fold_rules)

    def _blips(self, table: Table) -> Floats:
        raise NotImplementedError

    def blip(self, data: Any) -> pd.Series | pd.DataFrame:
        """The estimated change in each person's mean outcome from treatment, against the control.

        It is on the outcome's own scale, before any cost, so with ``better="lower"`` a negative
        blip is a benefit.

        Returns
        -------
        Series or DataFrame
            On the index of `data`. With more than two arms, a column for each but the control.
        """
        table = self._table(data)
        blips = self._blips(table) if len(table) else np.empty((0, len(self._arms)))
        if len(self._arms) == 2:
            return pd.Series(blips[:, 1], index=table.frame.index, name="blip")
        return pd.DataFrame(blips[:, 1:], index=table.frame.index, columns=self._arms.index[1:])


class EnsembleRule(LearnedRule):
    """The rule SuperLearner, fitted."""

    def __init__(
        self,
        arms: Arms,
        text: str,
        design: Design,
        weights: pd.Series,
        designs: tuple[Design, ...],
        policy: EnsemblePolicy,
        floor: tuple[float, FittedPropensity | KnownPropensity] | None,
    ) -> None:
        super().__init__(arms, text, design, weights)
        self._designs = {c.matrix: designs[c.matrix] for c in policy.candidates}
        self._notes = tuple(dict.fromkeys(n for each in (design, *designs) for n in each.notes))
        self._policy = policy
        self._floor = floor
        # All of the formula's columns, so that what is asked for does not vary with the weights.
        needed = [name for each in designs for name in each.columns]
        self.columns = tuple(dict.fromkeys([*needed, *(floor[1].columns if floor else ())]))

    def __repr__(self) -> str:
        used = self._weights[self._weights > 0].sort_values(ascending=False, kind="stable")
        lines = [f"  {weight:5.3f}  {name}" for name, weight in used.items()]
        return "\n".join([f"Learned rule: {self._text}", "Learners with weight:", *lines])

    def _opinions(self, table: Table) -> Floats:
        matrices = {at: design.build([table])[0][0] for at, design in self._designs.items()}
        with single_thread():
            return self._policy.opinions(matrices)

    def _assignment(self, table: Table) -> Floats:
        allowed = None
        if self._floor is not None:
            allowed = allowed_arms(self._floor[1](table), self._floor[0])
        return self._policy.assign(self._opinions(table), allowed)

    def _blips(self, table: Table) -> Floats:
        if not self._policy.has_blip:
            raise OdtrError(
                "This rule gives weight to a classifier, which picks arms without estimating an "
                "effect, so it has no blip. Use predict(), or a library of regressors."
            )
        return self._policy.blips(self._opinions(table))
