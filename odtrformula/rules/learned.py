"""Rules that were learned from a study, in the form that applies them to new people."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd

from odtrformula.compiler.design import Design
from odtrformula.compiler.library import CompiledLibrary
from odtrformula.compiler.offered import Offers
from odtrformula.compiler.propensity import KnownPropensity
from odtrformula.core.arrays import Bools, Floats
from odtrformula.crossfit.regression import predict_by_arm
from odtrformula.crossfit.runner import single_thread
from odtrformula.crossfit.stacking import Ensemble
from odtrformula.crossfit.training import RuleFit
from odtrformula.data.arms import Arms
from odtrformula.data.columns import Coding
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, count, shorten, warn
from odtrformula.estimators.scores import Scheme
from odtrformula.policies.ensemble import EnsemblePolicy
from odtrformula.rules.base import Rule
from odtrformula.rules.outline import Description, description_lines

# Builds a design's matrix for some people, either under each arm in turn or just once.
Build = Callable[[Design, bool], Floats]
# For each scheme, the fold-specific rules that scored the folds, in the order of the folds.
Versions = Mapping[Scheme, Sequence["LearnedRule"]]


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

    def __call__(self, build: Build) -> Floats:
        """Return the ensemble's predictions, shaped (rows, arms)."""
        weights = self.ensemble.weights
        used = np.flatnonzero(weights).tolist()
        return np.sum([weights[at] * self.of_learner(at, build) for at in used], axis=0)

    def of_learner(self, at: int, build: Build) -> Floats:
        """Return the predictions of the learner at position `at`, shaped (rows, arms)."""
        candidate, model = self.library.candidates[at], self.ensemble.models[at]
        matrix = build(self.library.designs[candidate.matrix], self.library.by_arm)
        return predict_by_arm(candidate, model, matrix, self.n_classes)


def matrix_builder(table: Table, arms: Arms) -> Build:
    """Return a function that builds design matrices for these people, each only once."""

    @cache
    def under_each_arm() -> list[Table]:
        frame = table.frame.loc[:, [str(name) != arms.column for name in table.frame.columns]]
        return [Table(frame.assign(**{arms.column: label})) for label in arms.labels]

    return cache(lambda design, by_arm: design.build(under_each_arm() if by_arm else [table])[0])


@dataclass(frozen=True)
class Origin:
    """What a learned rule keeps of the study that it came from. It holds none of its rows."""

    arms: Arms
    text: str
    design: Design  # its formula as written
    ranges: dict[Coding, tuple[float, float]]  # of the study's numeric columns
    digest: int | None  # of the study's rows
    span: float  # of its outcome
    versions: Versions = field(default_factory=dict)  # of a whole-sample rule's first partition
    description: Description = field(default_factory=Description)  # of a whole-sample ensemble
    offers: Offers | None = None  # who must not be given which arms


class LearnedRule(Rule):
    """A rule learned from data."""

    def __init__(self, origin: Origin, ensemble: Ensemble) -> None:
        super().__init__(origin.arms, origin.text)
        self._origin = origin
        self._weights = dict(zip(ensemble.names, ensemble.weights, strict=True))

    def _table(self, data: object) -> Table:
        """Read new people's data, and warn of values far outside the range that the study had."""
        table = super()._table(data)
        for coding, (low, high) in self._origin.ranges.items():
            if coding.name in self.columns:
                values = table.read(coding).to_numpy()
                if (far := (values < low - (high - low)) | (values > high + (high - low))).any():
                    warn(
                        f"Column {coding.name!r} is far outside the study's range, {low:.3g} to "
                        f"{high:.3g}, in {count(far.sum(), 'row')}. Check its units, and any codes "
                        "for missing."
                    )
        return table

    @property
    def weights(self) -> pd.Series:
        """Each learner's weight in the rule. They sum to 1.

        Examples
        --------
        >>> fit.rules["learned"].weights.to_dict()
        {'glm': 1.0}
        """
        return pd.Series(self._weights, name="weight").rename_axis("learner")

    @property
    def fold_rules(self) -> list["LearnedRule"]:
        """The rule learned without each fold, in the order of the sorted fold labels.

        With repeats, these are the first partition's.

        Examples
        --------
        >>> len(fit.rules["learned"].fold_rules)
        10
        """
        if "other_folds" not in self._origin.versions:
            raise OdtrError(
                "Only the whole-sample rule of a fit that includes the 'cv_tmle' estimator has "
                "fold rules. Fit again with that estimator."
            )
        return list(self._origin.versions["other_folds"])

    def _needing(self, columns: Iterable[str]) -> tuple[str, ...]:
        """Add to `columns` those that say which arms are on offer."""
        factors = self._origin.offers.factors if self._origin.offers else []
        return tuple(dict.fromkeys([*columns, *(name for f in factors for name in f.columns)]))

    def _offered(self, table: Table) -> Bools | None:
        return self._origin.offers(table) if self._origin.offers else None

    def _blips(self, table: Table) -> Floats:
        raise NotImplementedError

    def _blips_of_part(self, table: Table, rows: slice, build: Build) -> Floats:
        """Return the blips of some rows of a table.

        `build` makes matrices of the whole table, so that the versions of one rule can share them.
        """
        return self._blips(Table(table.frame.iloc[rows]))

    def blip(self, data: object) -> pd.Series | pd.DataFrame:
        """The estimated change in each person's mean outcome from treatment, against the control.

        It is on the outcome's own scale, before any cost, so with ``better="lower"`` a negative
        blip is a benefit. In a cohort it is the effect of one period's choice, and is missing once
        an absorbing treatment has started.

        Parameters
        ----------
        data : DataFrame
            People, with at least the rule's own columns.

        Returns
        -------
        Series or DataFrame
            On the index of `data`. With more than two arms, a column for each but the control.

        Examples
        --------
        >>> rule = fit.rules["learned"]
        >>> (rule.blip(data) > 0).equals(rule.predict(data) == 1)
        True
        """
        table = self._table(data)
        blips = self._blips(table) if len(table) else np.empty((0, len(self._arms)))
        if self._over_time is not None and len(table):
            blips = np.where(self._over_time.has_started(table)[:, None], np.nan, blips)
        warn(blip_notes(blips, self._origin.span, "this rule"))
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
        propensities: Sequence[FittedNuisance | KnownPropensity],
        outcomes: Sequence[FittedNuisance],
    ) -> None:
        """Keep the nuisance fits that the rule needs, with one of each kind for each partition.

        It needs `propensities` only for `min_propensity`, and `outcomes` only if it gives weight to
        an outcome learner's own blips.
        """
        super().__init__(origin, fit.ensemble)
        self._designs = {
            c.matrix: designs[c.matrix] for c in fit.policy.candidates if c.outcome_learner is None
        }
        self._policy = fit.policy
        self._propensities = propensities  # for min_propensity
        self._outcomes = outcomes
        # All of the formula's columns, so that what is asked for does not vary with the weights.
        needed = [name for each in (*designs, *propensities) for name in each.columns]
        self.columns = self._needing(needed)

    def __repr__(self) -> str:
        used = self.weights[self.weights > 0].sort_values(ascending=False, kind="stable")
        lines = [f"  {weight:5.3f}  {name}" for name, weight in used.items()]
        described = description_lines(self._origin.description, self._arms.column)
        if self._over_time is not None:  # what was counted is rows
            described = [re.sub(r"(\d|% of) people", r"\1 person-periods", e) for e in described]
        heading = f"Learned rule: {shorten(self._text, 300)}"
        return "\n".join([heading, *described, "Learners with weight:", *lines])

    def _predictions(self, build: Build) -> Floats:
        """Return the predictions of each learner with weight, shaped (rows, arms, learners)."""
        matrices = {at: build(design, False)[0] for at, design in self._designs.items()}
        blips = {}
        with single_thread():
            for repeat, at in filter(None, self._policy.outcome_learners):
                means = self._outcomes[repeat].of_learner(at, build)
                blips[repeat, at] = means - means[:, :1]
            return self._policy.predictions(matrices, blips)

    def _assignment(self, table: Table) -> Floats:
        build = matrix_builder(table, self._arms)
        propensities = [
            each(table) if isinstance(each, KnownPropensity) else each(build)
            for each in self._propensities
        ]
        propensity = np.mean(propensities, 0) if propensities else None
        allowed = self._policy.objective.allowed(propensity, self._offered(table))
        return self._policy.choices(self._predictions(build), allowed).assignment()

    def _blips_of_part(self, table: Table, rows: slice, build: Build) -> Floats:
        return self._policy.blips(self._predictions(lambda *design: build(*design)[:, rows]))

    def _blips(self, table: Table) -> Floats:
        if not self._policy.has_blip:
            raise OdtrError(
                "This rule gives weight to a classifier, which picks arms without estimating an "
                "effect, so it has no blip. Use predict(), or a library of regressors."
            )
        return self._policy.blips(self._predictions(matrix_builder(table, self._arms)))


def blip_notes(blips: Floats, span: float, rule: str) -> list[str]:
    """Warn of blips, shaped (rows, arms), that are as large as the outcome's whole range."""
    sizes = np.abs(blips)
    if n_rows := int((sizes > span * (1 + 1e-6)).any(axis=1).sum()):
        return [
            f"Out of range: {rule} predicts treatment effects (blips) of up to "
            f"{np.nanmax(sizes):.4g} in size, more than the outcome's whole range of {span:.3g}, "
            f"in {count(n_rows, 'row')}. Those of optimal(learners='auto') stay in range."
        ]
    if span and (n_rows := int((sizes == span).any(axis=1).sum())):
        return [
            f"Out of range: {rule} predicts treatment effects (blips) at or past the outcome's "
            f"whole range of {span:.3g} in {count(n_rows, 'row')}, so they were capped there. A "
            "few rows with large weights may have made them; see diagnostics()."
        ]
    return []
