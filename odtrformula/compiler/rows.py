"""Choose the rows to analyse, and find who reached each stage and who faced its decision."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from odtrformula.compiler.decision_times import TimedRecords
from odtrformula.compiler.dropout import Dropout, Records
from odtrformula.compiler.follow_up import check_times
from odtrformula.compiler.stages import ParsedStage
from odtrformula.core.arrays import Bools, Floats, Ints
from odtrformula.data.columns import is_categorical
from odtrformula.data.roles import is_zero
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, at_stage, count, naming_stage, shorten
from odtrformula.spec.expression import Expression
from odtrformula.spec.gaps import find_gaps


class Eligibility:
    """A stage's condition, with any threshold in it frozen on those who entered the stage."""

    def __init__(self, expression: Expression, table: Table) -> None:
        self.expression = expression.fitted_to(table)

    def __call__(self, table: Table) -> Bools:
        """Whether it holds for each row. It is false where it is missing."""
        values = self.expression.evaluate(table)
        if values.ndim > 1 or is_categorical(values) or not values.dropna().isin([0, 1]).all():
            raise OdtrError(
                f"eligible={shorten(self.expression.text)!r} must be true or false for each "
                "person. Write a comparison, such as \"responded == 'no'\"."
            )
        return values.to_numpy(dtype=float, na_value=0) == 1


@dataclass
class Attendance:
    """Who took part in one stage. Each mask is over all the analysed rows."""

    entered: Bools
    faced: Bools  # who was eligible, and stayed to be given an arm
    condition: Eligibility | None = None
    dropouts: list[Dropout] = field(default_factory=list)  # between entering and the decision
    # Columns of its history that are blank only for people who did not have to record them.
    skipped: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Rows:
    """The people who are analysed."""

    table: Table
    kept: Ints  # their positions in the user's data
    weightless: Ints  # the positions of the rows of weight 0
    stages: list[Attendance]
    notes: list[str]
    starts: Floats | None  # for a censored time with stages, as in `StagedTime`


class _IncompleteError(OdtrError):
    """Values that are needed are missing. With missing="drop", its rows are then left out."""

    def __init__(self, message: str, gaps: dict[str, Bools], among: Bools, hint: str = "") -> None:
        super().__init__(message)
        self.gaps, self.among, self.hint = gaps, among, hint


def choose_rows(given: Table, stages: Sequence[ParsedStage]) -> Rows:
    """Leave out the rows of weight 0 and, if `missing` says so, those with missing values."""
    roles, missing = stages[-1].roles, stages[0].spec.missing
    kept, weightless = _split_by_weight(given, roles.weights)
    table, n_weighted = given.take(kept), len(kept)
    if roles.status is not None:
        check_times(table, roles, missing)
    counts, hint, weighted = dict[str, int](), "", table
    # Dropping rows can move a median in some term, and so its gaps. Hence the loop.
    while True:
        try:
            records = _records(table, stages)
            attendances, notes = _follow(table, stages, records)
            break
        except _IncompleteError as error:
            if missing != "drop":
                raise OdtrError(str(error)) from None
            for name, gap in error.gaps.items():
                is_plain = name in weighted and error.among.all()
                counts.setdefault(name, int((weighted.gaps(name) if is_plain else gap).sum()))
            incomplete = np.flatnonzero(error.among)[np.any(list(error.gaps.values()), axis=0)]
            kept, hint = np.delete(kept, incomplete), error.hint or hint
        if not kept.size:
            raise OdtrError(
                f"No row is complete: values are missing in {_listed(counts)}. Try missing='model'."
            )
        table = given.take(kept)
    if counts:
        if roles.history is not None:
            hint += (
                " Leaving out people who were lost after a treatment can bias the values; "
                "missing='model' weights for them."
            )
        dropped = f"{count(n_weighted - len(kept), 'row')} of {n_weighted:,}"
        notes.insert(0, f"Dropped {dropped} with missing values in {_listed(counts)}.{hint}")
    if missing == "drop" and roles.history is None and weightless.size:
        read = [*roles.reserved, *(name for term in stages[0].terms for name in term.columns)]
        has_gap = np.any([given.gaps(name) for name in read], axis=0)
        weightless = weightless[~has_gap[weightless]]  # these are dropped like any others
    return Rows(table, kept, weightless, attendances, notes, records.starts)


def _split_by_weight(table: Table, weights: str | None) -> tuple[Ints, Ints]:
    """The rows with weight, and those without. Nothing in the second kind is ever read."""
    if not len(table):
        raise OdtrError("The data has no rows. Check the file and any filter on the rows.")
    is_weightless = np.zeros(len(table), bool) if weights is None else is_zero(table.raw(weights))
    if is_weightless.all():
        raise OdtrError(f"The weights {weights!r} are zero in every row. Check the column.")
    return np.flatnonzero(~is_weightless), np.flatnonzero(is_weightless)


def _records(table: Table, stages: Sequence[ParsedStage]) -> Records:
    """Choose what tells who reached each stage: a censored outcome's times, or else the blanks."""
    everyone, last = np.ones(len(table), dtype=bool), stages[-1]
    if last.survival is None or last.roles.history is None:
        return Records(table, stages)
    _require(table, last, Attendance(everyone, everyone), last.roles.responses, ())
    return TimedRecords(table, stages)


def _follow(
    table: Table, stages: Sequence[ParsedStage], records: Records
) -> tuple[list[Attendance], list[str]]:
    """Take everyone through the stages, checking that each has the values that they need."""
    everyone, last = np.ones(len(table), dtype=bool), stages[-1]
    present, attendances, notes = everyone, [], []
    owed: dict[str, Bools] = {}  # for each column, who had to have it recorded
    for at, stage in enumerate(stages):
        with naming_stage(stage.roles.stage_name):
            attendance, found = _attend(table, stage, at, present, records)
            owed = dict.fromkeys(stage.formula.columns, attendance.faced) | owed
            attendance.skipped = {
                name
                for name in stage.roles.history or ()
                if (table.gaps(name) & attendance.faced).any()
                and not (table.gaps(name) & owed.get(name, False)).any()
            }
            if stage.roles.history is not None:
                _require(table, stage, attendance, stage.terms, stage.roles.known_propensity)
        attendances.append(attendance)
        notes += at_stage(stage.roles.stage_name, found)
        present = attendance.entered.copy()
        for dropout in attendance.dropouts:
            present &= ~dropout.left
    terms = list(last.roles.responses)
    columns = [name for name in (last.roles.weights, last.roles.cluster) if name is not None]
    if last.roles.history is None:  # one message then lists all of a plain study's gaps
        terms += last.terms
        columns = [last.treatment, *columns, *last.roles.known_propensity]
    _require(table, last, Attendance(everyone, everyone), terms, columns)
    return attendances, notes


def _attend(
    table: Table, stage: ParsedStage, at: int, present: Bools, records: Records
) -> tuple[Attendance, list[str]]:
    """Who entered a stage, who was eligible, and who left before being given an arm."""
    entered = records.entering(at, present)
    condition, eligible, is_unknown = None, entered.copy(), np.zeros(len(table), dtype=bool)
    if stage.condition is not None and entered.any():
        own = table.take(np.flatnonzero(entered))
        gaps = find_gaps(stage.condition, own)
        is_unknown[entered] = gaps.rows
        if (unexplained := is_unknown & ~records.left_before_decision(at)).any():
            fix = "Say with is.na() whether they faced the decision."
            if at and (stage.survival or not records.has_outcome[unexplained].all()):
                fix = records.why_not_dropouts(at, unexplained)
            raise _IncompleteError(
                f"eligible={shorten(stage.condition.text)!r} is missing in "
                f"{count(unexplained.sum(), 'row')}. {fix}",
                gaps.by_source or {stage.condition.text: gaps.rows},
                entered,
            )
        condition = Eligibility(stage.condition, own)
        eligible[entered] = condition(own)
    faced = eligible & ~records.left_before_decision(at)
    if not faced.any():
        raise OdtrError("Nobody faces this decision. Check its columns, and eligible=.")
    if stage.roles.history is not None and (blank := table.gaps(stage.treatment) & faced).any():
        fix = "Otherwise fill it in, or remove those rows."
        raise _IncompleteError(
            f"The treatment {stage.treatment!r} is blank or missing in "
            f"{count(blank.sum(), 'row')}, of people who are eligible for it. If they did not face "
            "the decision, say so with eligible=. "
            + (records.why_not_dropouts(at, blank) if at else fix),
            {stage.treatment: blank[faced]},
            faced,
        )
    gone, notes = records.marked_ineligible(at, entered & ~eligible & ~is_unknown, eligible)
    entered &= ~gone
    dropouts = records.dropouts(at, entered, is_unknown, eligible)
    return Attendance(entered, faced, condition, dropouts), notes


def _require(
    table: Table,
    stage: ParsedStage,
    attendance: Attendance,
    terms: Sequence[Expression],
    columns: Sequence[str],
) -> None:
    """Refuse gaps among those who face a decision. missing="model" allows them in `terms`."""
    missing, own = stage.spec.missing, table.take(np.flatnonzero(attendance.faced))
    terms = [] if missing == "model" else terms
    # Plain columns are dropped first, so that no calculation reads a row that they rule out.
    rounds = [[term for term in terms if term.is_column], terms] if missing == "drop" else [terms]
    for checked in rounds:
        gaps, hint = _gaps_by_cause(own, checked, columns, stage.treatment)
        if not (gaps := {k: v for k, v in gaps.items() if k not in attendance.skipped}):
            continue
        fix = (
            "missing='model' covers covariates and the outcome only, so remove those rows or fill "
            "them in first."
            if missing == "model"
            else "Pass missing='model' to fill covariates and weight for missing outcomes, or "
            "missing='drop' to leave those rows out."
        )
        listed = _listed({name: int(gap.sum()) for name, gap in gaps.items()})
        message = f"Values are missing in {listed}. {fix}{hint}"
        raise _IncompleteError(message, gaps, attendance.faced, hint)


def _gaps_by_cause(
    table: Table, expressions: Sequence[Expression], columns: Sequence[str], treatment: str
) -> tuple[dict[str, Bools], str]:
    """The rows that each cause makes incomplete, and any advice."""
    gaps: dict[str, Bools] = {}
    hint = ""
    for expression in expressions:
        found = find_gaps(expression, table, treatment)
        gaps |= found.by_source
        if found.rows.any() and not found.by_source:  # as from x == NA
            gaps[expression.text] = found.rows
        if found.wants_na_rm:
            hint = f" In {shorten(expression.text)!r}, a summary skips them only with na.rm=TRUE."
    return gaps | {name: table.gaps(name) for name in columns if table.gaps(name).any()}, hint


def _listed(counts: dict[str, int]) -> str:
    return ", ".join(f"{shorten(name)!r} ({count(n, 'row')})" for name, n in counts.items())
