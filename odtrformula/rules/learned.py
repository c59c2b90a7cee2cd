"""Rules learned from a study."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd

from odtrformula.compiler.design import Design
from odtrformula.compiler.library import CompiledLibrary
from odtrformula.compiler.propensity import KnownPropensity
from odtrformula.core.arrays import Floats
from odtrformula.crossfit.regression import predict_by_arm
from odtrformula.crossfit.runner import single_thread
from odtrformula.crossfit.stacking import Ensemble
from odtrformula.crossfit.training import RuleFit
from odtrformula.data.arms import Arms
from odtrformula.data.columns import Coding
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, OdtrWarning, count, warn
from odtrformula.estimators.scores import Scheme
from odtrformula.policies.ensemble import EnsemblePolicy
from odtrformula.rules.base import Rule


@dataclass(frozen=True)
class FittedNuisance:
    """The propensity or the outcome ensemble of one training set, for use on new people."""

    library: CompiledLibrary
    ensemble: Ensemble
    arms: Arms
    n_classes: int

    @property
    def columns(self) -> tuple[str, ...]:
        read = (name for design in self.library.designs for name in design.columns)
        return tuple(name for name in read if name != self.arms.column)

    def __call__(self, table: Table) -> Floats:
        weights = self.ensemble.weights
        each = self.by_learner(table, np.flatnonzero(weights).tolist())
        return np.sum([weights[at] * prediction for at, prediction in each.items()], axis=0)

    def by_learner(self, table: Table, learners: Sequence[int]) -> dict[int, Floats]:
        """Each shaped (rows, arms)."""
        tables = [table]
        if self.library.by_arm:
            name, frame = self.arms.column, table.frame
            frame = frame.loc[:, [str(each) != name for each in frame.columns]]
            tables = [Table(frame.assign(**{name: label})) for label in self.arms.labels]
        build = cache(lambda matrix: self.library.designs[matrix].build(tables)[0])
        candidates, models = self.library.candidates, self.ensemble.models
        return {
            at: predict_by_arm(
                candidates[at], models[at], build(candidates[at].matrix), self.n_classes
            )
            for at in learners
        }


@dataclass(frozen=True)
class Origin:
    """Where a learned rule came from."""

    arms: Arms
    text: str
    design: Design  # its formula as written
    ranges: dict[Coding, tuple[float, float]]  # of the study's numeric columns
    digest: int | None  # of the study's rows
    span: float  # of its outcome
    # For the whole-sample rule: what each scheme scored its folds with, in their order.
    versions: Mapping[Scheme, Sequence["LearnedRule"]] = field(default_factory=dict)


class LearnedRule(Rule):
    """A rule learned from data."""

    def __init__(self, origin: Origin, ensemble: Ensemble) -> None:
        super().__init__(origin.arms, origin.text)
        self._origin = origin
        self._weights = dict(zip(ensemble.names, ensemble.weights, strict=True))

    def _table(self, data: object) -> Table:
        table = super()._table(data)
        for coding, (low, high) in self._origin.ranges.items():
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
        return pd.Series(self._weights, name="weight").rename_axis("learner")

    @property
    def fold_rules(self) -> list["LearnedRule"]:
        """The rule learned without each fold, in the order of the sorted fold labels."""
        if "other_folds" not in self._origin.versions:
            raise OdtrError(
                "Only the whole-sample rule of a fit that includes the 'cv_tmle' estimator has "
                "fold rules. Fit again with that estimator."
            )
        return list(self._origin.versions["other_folds"])

    def _blips(self, table: Table) -> Floats:
        raise NotImplementedError

    def blip(self, data: object) -> pd.Series | pd.DataFrame:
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
        warn(blip_notes(blips, self._origin.span, "this rule"), stacklevel=2)
        if len(self._arms) == 2:
            return pd.Series(blips[:, 1], index=table.frame.index, name="blip")
        return pd.DataFrame(blips[:, 1:], index=table.frame.index, columns=self._arms.index[1:])


class EnsembleRule(LearnedRule):
    """The rule SuperLearner, fitted."""

    def __init__(
        self,
        origin: Origin,
        fit: RuleFit[EnsemblePolicy],
        designs: tuple[Design, ...],
        propensity: FittedNuisance | KnownPropensity | None,
        outcome: FittedNuisance | None,
    ) -> None:
        super().__init__(origin, fit.ensemble)
        self._designs = {
            c.matrix: designs[c.matrix] for c in fit.policy.candidates if c.outcome_learner is None
        }
        self._policy = fit.policy
        self._propensity = propensity  # for min_propensity
        self._outcome = outcome
        # All of the formula's columns, so that what is asked for does not vary with the weights.
        needed = [name for each in designs for name in each.columns]
        self.columns = tuple(dict.fromkeys([*needed, *(propensity.columns if propensity else ())]))

    def __repr__(self) -> str:
        used = self.weights[self.weights > 0].sort_values(ascending=False, kind="stable")
        lines = [f"  {weight:5.3f}  {name}" for name, weight in used.items()]
        return "\n".join([f"Learned rule: {self._text}", "Learners with weight:", *lines])

    def _predictions(self, table: Table) -> Floats:
        matrices = {at: design.build([table])[0][0] for at, design in self._designs.items()}
        with single_thread():
            learners = self._policy.outcome_learners
            means = self._outcome.by_learner(table, learners) if self._outcome else {}
            blips = {at: each - each[:, :1] for at, each in means.items()}
            return self._policy.predictions(matrices, blips)

    def _assignment(self, table: Table) -> Floats:
        allowed = self._policy.objective.allowed(
            self._propensity(table) if self._propensity else None
        )
        return self._policy.choices(self._predictions(table), allowed).assignment()

    def _blips(self, table: Table) -> Floats:
        if not self._policy.has_blip:
            raise OdtrError(
                "This rule gives weight to a classifier, which picks arms without estimating an "
                "effect, so it has no blip. Use predict(), or a library of regressors."
            )
        return self._policy.blips(self._predictions(table))


def blip_notes(blips: Floats, span: float, rule: str) -> list[str]:
    """`blips` is (rows, arms)."""
    sizes = np.abs(blips)
    if n_rows := int((sizes > span * (1 + 1e-6)).any(axis=1).sum()):
        return [
            f"Out of range: {rule} has blips of up to {np.nanmax(sizes):.4g} in size, more than "
            f"the outcome's whole range of {span:.3g}, in {count(n_rows, 'row')}. Those of "
            "optimal(learners='auto') stay in range."
        ]
    if span and (n_rows := int((sizes == span).any(axis=1).sum())):
        return [
            f"Out of range: {rule} has blips at or past the outcome's whole range of {span:.3g} in "
            f"{count(n_rows, 'row')}, and gives them as that. A few rows with large weights may "
            "have made them; see diagnostics()."
        ]
    return []
