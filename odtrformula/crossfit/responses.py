"""What a stage passes back to the one before: what follows from there on, under a rule."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Self, get_args

import numpy as np

from odtrformula.core.arrays import Floats, Ints, at_arm, under_rule
from odtrformula.crossfit.nuisances import NuisanceFits, own
from odtrformula.crossfit.partition import Blocks
from odtrformula.crossfit.training import ResponseKind
from odtrformula.estimators.scores import Intervention, Nuisances


@dataclass(frozen=True, eq=False)
class Response:
    """Of one rule in one training set, for every row of the study. NaN where it was not seen."""

    values: Floats  # the outcome's mean, for the outcome regression
    corrected: Mapping[ResponseKind, Floats]  # by later residuals and costs, for learning rules
    cost: Floats | None = None  # the later stages' mean cost, if they have any

    @classmethod
    def of_outcome(cls, values: Floats) -> Self:
        return cls(values, dict.fromkeys(get_args(ResponseKind), values))


@dataclass(frozen=True, eq=False)
class OwnFits:
    """A training set's fitted values for its own rows, which are all that passing back needs."""

    rows: Ints
    in_sample: Nuisances
    later_costs: Floats | None
    corrections: Mapping[ResponseKind, tuple[Ints, Nuisances]]  # net of later costs
    is_flexible: bool  # whether its effects can be trusted without weights

    @classmethod
    def of(cls, fits: NuisanceFits, training: Blocks, kinds: Collection[ResponseKind]) -> Self:
        partition, pieces = fits.partition, own(training, training)
        rows, corrections = partition.rows(training), {}
        for kind in kinds:
            chosen = pieces if kind == "in_sample" else partition.inner_splits(training)
            blocks = [block for _, block in chosen]
            corrections[kind] = partition.rows(blocks), fits.net(training, chosen)
        costs = fits.later_costs(training, pieces) if "cost" in fits.fits else None
        outcome = fits.model.libraries.get("outcome")
        is_flexible = outcome is not None and all(each.is_default for each in outcome.candidates)
        return cls(rows, fits.on(training, pieces), costs, corrections, is_flexible)

    def pass_back(
        self,
        later: Response,
        position: Ints,  # of the stage's rows in the study
        assignment: Floats,
        as_observed: bool,
        costs: Floats | None,
    ) -> Response:
        """Those who do not face the decision keep what they had."""

        def replaced(values: Floats, rows: Ints, new: Floats) -> Floats:
            values = values.copy()
            values[position[rows]] = new
            return values

        spent = np.zeros(len(position)) if costs is None else assignment @ costs
        corrected: dict[ResponseKind, Floats] = {}
        for kind in later.corrected.keys() & self.corrections.keys():
            rows, fits = self.corrections[kind]
            step = Intervention(fits.step, fits, assignment[rows], as_observed)
            before = later.corrected[kind]
            is_unweighted = kind == "unweighted" and self.is_flexible
            correct = _unweighted if is_unweighted else Intervention.doubly_robust
            score = correct(step, before[position[rows]])
            corrected[kind] = replaced(before, rows, score - spent[rows])
        rows, cost = self.rows, later.cost
        if self.later_costs is not None:
            spent[rows] += under_rule(self.later_costs, assignment[rows])
        if cost is not None or costs is not None:
            cost = replaced(0 * later.values if cost is None else cost, rows, spent[rows])
        mean = under_rule(self.in_sample.prediction, assignment[rows])
        return Response(replaced(later.values, rows, mean), corrected, cost)


def _unweighted(step: Intervention, response: Floats) -> Floats:
    """The response, plus what the rule's arm would have changed.

    It needs the effects to be right, where a doubly robust score would do with the weights. But
    that score's variance grows by a factor at every stage, and this one's does not grow.
    """
    fits = step.nuisances
    residual = np.nan_to_num(response - at_arm(fits.prediction, fits.step.arm))
    return under_rule(fits.prediction, step.assignment) + residual
