"""Tell from the blanks in a study with stages who dropped out, and when.

With missing="model", someone has dropped out once nothing more is recorded of them. Their chance
of staying is then modelled on all that was seen of them up to that moment.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from odtrformula.compiler.stages import ParsedStage
from odtrformula.core.arrays import Bools, Floats
from odtrformula.data.table import Table
from odtrformula.errors import count, show
from odtrformula.spec.gaps import find_gaps

# The ineligible are suspected of including dropouts when they lack an outcome more often than the
# eligible do by this many standard errors.
_SUSPECT_Z = 4


@dataclass(frozen=True)
class Dropout:
    """People who entered a stage and left at the same point before its decision.

    Each `Dropout` becomes one "staying" step.
    """

    at_risk: Bools  # all who had come as far as that point, whether or not they then left
    left: Bools
    unmeasured: frozenset[str]  # the stage's covariates that were still to be measured


class Records:
    """Who has each stage's columns recorded."""

    starts: Floats | None = None  # only a censored time says when people entered each stage

    def __init__(self, table: Table, stages: Sequence[ParsedStage]) -> None:
        self._table, self._stages = table, stages
        self._is_modelled = stages[0].spec.missing == "model"
        self._nobody = np.zeros(len(table), dtype=bool)

    @cached_property
    def has_outcome(self) -> Bools:
        return ~find_gaps(self._stages[-1].roles.outcome, self._table).rows

    def _has_any(self, columns: Sequence[str]) -> Bools:
        return np.any([self._nobody, *(~self._table.gaps(name) for name in columns)], axis=0)

    def _covariates(self, at: int) -> list[str]:
        """A stage's new columns, except its treatment and those that say who is eligible."""
        stage = self._stages[at]
        others = (stage.treatment, *(stage.condition.columns if stage.condition else ()))
        return [name for name in stage.new_columns if name not in others]

    @cached_property
    def _went_on(self) -> list[Bools]:
        """For each stage, who has its treatment or anything later.

        A later column of eligibility does not count, as dropouts are often marked in it too.
        """
        found, later = [], self.has_outcome
        for at, stage in reversed(list(enumerate(self._stages))):
            found.append(later | ~self._table.gaps(stage.treatment))
            later = found[-1] | self._has_any(self._covariates(at))
        return found[::-1]

    def entering(self, at: int, present: Bools) -> Bools:
        """Who, of those `present` after the stage before, has anything recorded from here on."""
        if not (at and self._is_modelled):
            return present.copy()
        return present & (self._went_on[at] | self._has_any(self._stages[at].new_columns))

    def left_before_decision(self, at: int) -> Bools:
        """Who has neither a stage's treatment nor anything after it."""
        return ~self._went_on[at] if at and self._is_modelled else self._nobody

    def dropouts(
        self, at: int, entered: Bools, is_unknown: Bools, eligible: Bools
    ) -> list[Dropout]:
        """Those who left within a stage, in time order.

        They left before their eligibility was known, or before the stage's other covariates
        were measured, or after that. Each group is compared with all who had come as far.
        """
        stage, left = self._stages[at], self.left_before_decision(at)
        if not (left & entered).any():
            return []
        is_measured = self._has_any(self._covariates(at))
        # Each pair has those who had come as far as one point, and those who left there.
        groups = [
            (entered, is_unknown),
            (eligible, eligible & left & ~is_measured),
            (eligible & (is_measured | ~left), eligible & left & is_measured),
        ]
        columns = [name for name in stage.new_columns if name != stage.treatment]
        return [
            Dropout(at_risk, gone, frozenset(n for n in columns if self._table.gaps(n)[gone].all()))
            for at_risk, gone in groups
            if gone.any()
        ]

    def marked_ineligible(
        self, at: int, ineligible: Bools, eligible: Bools
    ) -> tuple[Bools, list[str]]:
        """The dropouts whom a stage's condition marks as not eligible, and a note on them.

        They show by lacking the stage's covariates, which the other ineligible people have,
        while no eligible person does. Without such covariates they can only be suspected.
        """
        left = self.left_before_decision(at)
        is_measured = self._has_any(self._covariates(at))
        silent, stayed = ineligible & left & ~is_measured, ineligible & ~left
        if not silent.any() or (eligible & left & ~is_measured).any():
            return self._nobody, []
        facts = f"Of those who are not eligible, {count(silent.sum(), 'row')} have nothing else"
        if stayed.any() and is_measured[stayed].mean() > 0.5:
            return silent, [
                f"{facts} recorded from this stage on, not even {show(self._covariates(at))}. They "
                "are taken to have dropped out before it, with their eligibility unknown. To say "
                "so in the data, leave blank for them what eligible= reads."
            ]
        lost, share = ~self.has_outcome, np.mean(~self.has_outcome[ineligible | eligible])
        error = np.sqrt(share * (1 - share) * (1 / ineligible.sum() + 1 / eligible.sum()))
        if lost[ineligible].mean() - lost[eligible].mean() <= _SUSPECT_Z * error:
            return self._nobody, []
        return self._nobody, [
            f"{facts} recorded from this stage on, far more than among the eligible. If some had "
            "dropped out before their eligibility was known, the values are biased: leave blank "
            "for them what eligible= reads."
        ]

    def why_not_dropouts(self, at: int, rows: Bools) -> str:
        """Advice for people who lack a stage's eligibility or treatment."""
        if not self._is_modelled:
            return "If they dropped out, pass missing='model'."
        stages = self._stages[at:]
        later = [stages[0].treatment, *(name for each in stages[1:] for name in each.new_columns)]
        recorded = [name for name in later if not self._table.gaps(name)[rows].all()]
        if self.has_outcome[rows].any():
            recorded.append(stages[-1].roles.outcome.text)
        return (
            f"They do not count as dropped out, as they have {show(recorded)}. If they missed the "
            "decision and came back, blank that too, so that they drop out just before it."
        )
