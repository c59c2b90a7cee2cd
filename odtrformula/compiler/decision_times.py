"""Find when each person entered each stage, in a study with stages and a censored time.

Someone enters a stage if they are still followed at its time, `at`, and that is before the horizon.
Whoever is censored at that very moment, with no arm, has left before the decision. That is how
a refusal is recorded, and the others who had come as far then stand for them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from odtrformula.compiler.coding import code_response
from odtrformula.compiler.dropout import Records
from odtrformula.compiler.stages import ParsedStage
from odtrformula.core.arrays import Bools, Floats
from odtrformula.core.follow_up import CENSORED, SAME, FollowUp, snapped
from odtrformula.core.limits import FEW
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, count, naming_stage, show

_COMMON = 0.2  # a time at which this share of a stage's people enter it is the end of a period


def with_periods_for_stages(follow_up: FollowUp, starts: Floats) -> FollowUp:
    """Add the periods without which some exits could not be related to the covariates.

    A period that a common decision time cut short might have nobody at risk in it but those who
    left. So would the moment of entering a stage, for which the period that ends at 0 stands.
    """
    ends = set(follow_up.endpoint.ends)
    if (starts[1:] == follow_up.time).any():
        ends.add(0.0)
    for start in () if follow_up.endpoint.is_exact else starts[1:]:
        times, counts = np.unique(start[start > 0], return_counts=True)
        ends.update(times[counts >= max(_COMMON * counts.sum(), FEW)].tolist())
    return replace(follow_up, endpoint=replace(follow_up.endpoint, ends=sorted(ends)))


class TimedRecords(Records):
    """Who reached each stage, as the times tell it. `starts` is that of `StagedTime`."""

    starts: Floats

    def __init__(self, table: Table, stages: Sequence[ParsedStage]) -> None:
        super().__init__(table, stages)
        last = stages[-1]
        self._follow_up = code_response(table, last.roles, last.spec, last.survival, []).followed
        self.starts = np.zeros((len(stages), len(table)))
        latest = self.starts[0]
        for at, stage in enumerate(stages[1:], 1):
            with naming_stage(stage.treatment):
                times = self._decision_times(stage, latest)
            latest = np.fmax(latest, times)
            self.starts[at] = np.where(times < self._follow_up.endpoint.horizon, times, np.nan)

    def _decision_times(self, stage: ParsedStage, latest: Floats) -> Floats:
        """Check a stage's times, and return them with NaN for those who had left by then."""
        at, follow_up, table = stage.spec.at, self._follow_up, self._table
        exit_time, endpoint = follow_up.time, follow_up.endpoint
        if isinstance(at, str) and table[at].dtype != float and not table.gaps(at).all():
            raise OdtrError(
                f"at={at!r} holds {show(table.raw(at).dropna().unique(), 3)}, and not numbers. "
                f"Give the time from the first decision, in the units of {endpoint.time!r}."
            )
        if not isinstance(at, str) and at >= endpoint.horizon:
            raise OdtrError(
                f"at={at:g} is not before horizon={endpoint.horizon:g}, so this decision could "
                "have no effect. Choose a later horizon, or leave the stage out."
            )
        given = table.raw(at).to_numpy(float, na_value=np.nan) if isinstance(at, str) else at
        times = snapped(np.broadcast_to(given, len(table)).astype(float), endpoint.ends)
        times = np.where(np.abs(times - exit_time) <= SAME * endpoint.horizon, exit_time, times)
        has_arm = ~table.gaps(stage.treatment)
        self._refuse(
            np.isnan(times) & has_arm,
            f"at={at!r} is blank, although {stage.treatment!r} is recorded,",
            f"Fill in the time. If they never faced the decision, blank {stage.treatment!r}.",
        )
        self._check_untimed(stage, np.isnan(times))
        self._refuse(
            (times > exit_time) & (has_arm | isinstance(at, str)),
            f"The decision, at={at!r}, comes after follow-up ended",
            f"Count both from the first decision, in the units of {endpoint.time!r}. "
            f"For anyone who had left before this decision, blank {stage.treatment!r}"
            + (f" and {at!r}." if isinstance(at, str) else "."),
        )
        # At a tie the event comes first, unless an arm was given.
        is_followed = (times < exit_time) | (
            (times == exit_time) & (has_arm | (follow_up.status == CENSORED))
        )
        self._refuse(
            is_followed & (times < latest),
            f"The decision, at={at!r}, comes before an earlier stage's",
            "List the stages in time order, and count every time from the first decision.",
        )
        return np.where(is_followed, times, np.nan)

    def _refuse(self, rows: Bools, problem: str, fix: str) -> None:
        if rows.any():
            raise OdtrError(f"{problem} in {self._named(rows)}. {fix}")

    def _named(self, rows: Bools) -> str:
        labels = self._table.frame.index[rows].tolist()
        return f"{count(len(labels), 'row')}, with the index {show(labels)}"

    def _check_untimed(self, stage: ParsedStage, is_blank: Bools) -> None:
        """Refuse eligible people with no time, where eligibility is what marks those with one.

        They would be taken for people who never came to the decision, and nobody would stand for
        them. A condition that most people without a time meet is about something else.
        """
        if stage.condition is None or set(stage.condition.columns).isdisjoint(stage.new_columns):
            return
        meets = stage.condition.fitted_to(self._table).evaluate(self._table).isin([1]).to_numpy()
        if meets.ndim > 1 or not meets[~is_blank].all():
            return
        if 2 * (meets & is_blank).sum() < is_blank.sum():
            self._refuse(
                meets & is_blank,
                f"at={stage.spec.at!r} is blank, although {stage.condition.text!r} holds,",
                "Fill in the time. For anyone who refused the decision, it is when they refused.",
            )

    def entering(self, at: int, present: Bools) -> Bools:
        return ~np.isnan(self.starts[at])

    def left_before_decision(self, at: int) -> Bools:
        if not at:
            return self._nobody
        at_once = (self._follow_up.time == self.starts[at]) & (self._follow_up.status == CENSORED)
        is_last = np.isnan(self.starts[at + 1 :]).all(axis=0)
        return at_once & is_last & self._table.gaps(self._stages[at].treatment)

    def marked_ineligible(
        self, at: int, ineligible: Bools, eligible: Bools
    ) -> tuple[Bools, list[str]]:
        """Nobody is moved, but a note says if all who left at once are marked as not eligible."""
        left = self.left_before_decision(at)
        if (silent := (ineligible & left).sum()) < FEW or (eligible & left).any():
            return self._nobody, []
        return self._nobody, [
            f"All {silent:,} people who were censored at the time of this decision are marked as "
            "not eligible. If they left before their eligibility was known, the values are biased: "
            "leave blank for them what eligible= reads."
        ]

    def why_not_dropouts(self, at: int, rows: Bools) -> str:
        return (
            f"They are {self._named(rows)}. If they refused or left before the decision, censor "
            "them at its time, even if they were followed for longer. The others who came as far "
            "then stand for them."
        )
