"""Who entered each stage, and who faced its decision."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from odtrformula.compiler.history import StageText
from odtrformula.compiler.rows import Rows, gaps_by_cause, listed_counts, weighted_rows
from odtrformula.core.arrays import Bools
from odtrformula.data.columns import is_categorical
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, count, naming_stage, shorten, show
from odtrformula.spec.expression import Expression, Scope
from odtrformula.spec.gaps import find_gaps


class Eligibility:
    """A stage's condition, with any threshold in it frozen on those who entered the stage."""

    def __init__(self, expression: Expression, table: Table) -> None:
        self.expression = expression
        expression.fit(table)

    def __call__(self, table: Table) -> Bools:
        """False where it is missing."""
        values = self.expression.evaluate(table)
        if values.ndim > 1 or is_categorical(values) or not values.dropna().isin([0, 1]).all():
            raise OdtrError(
                f"eligible={shorten(self.expression.text)!r} must be true or false for each "
                "person. Write a comparison, such as \"responded == 'no'\"."
            )
        return values.to_numpy(dtype=float, na_value=0) == 1


@dataclass(frozen=True)
class Passage:
    """Of the study's rows through one stage."""

    entered: Bools
    eligible: Bools
    condition: Eligibility | None
    skipped: set[str]  # columns of its history that are blank only where nobody had to record them


class _IncompleteError(OdtrError):
    def __init__(self, message: str, gaps: dict[str, Bools], rows: Bools) -> None:
        super().__init__(message)
        self.counts = {name: int(gap.sum()) for name, gap in gaps.items()}
        self.rows = np.flatnonzero(rows)[np.any(list(gaps.values()), axis=0)]


def follow(table: Table, stages: Sequence[StageText], scope: Scope) -> tuple[Rows, list[Passage]]:
    """The rows to analyse, and their way through the stages."""
    rows, counts = weighted_rows(table, stages[0].roles.weights), dict[str, int]()
    n_given = len(rows.table)
    while True:
        try:
            passages = _passages(rows.table, stages, scope)
            break
        except _IncompleteError as error:
            if stages[0].spec.missing != "drop":
                raise OdtrError(str(error)) from None
            counts = error.counts | counts
            kept = np.delete(np.arange(len(rows.table)), error.rows)
            if not kept.size:
                raise OdtrError(
                    f"No row is complete: values are missing in {listed_counts(counts)}. Try "
                    "missing='model'."
                ) from None
            rows = replace(rows, table=rows.table.take(kept), kept=rows.kept[kept])
    if counts:
        rows.notes.append(
            f"Dropped {count(n_given - len(rows.table), 'row')} of {n_given:,} with missing values "
            f"in {listed_counts(counts)}. Leaving out people who were lost after a treatment can "
            "bias the values; missing='model' weights for them."
        )
    return rows, passages


def _passages(table: Table, stages: Sequence[StageText], scope: Scope) -> list[Passage]:
    roles, missing = stages[-1].roles, stages[0].spec.missing
    passages, everyone = [], np.ones(len(table), dtype=bool)
    owed: dict[str, Bools] = {}  # by column, who had to have it recorded
    for at, (stage, entered) in enumerate(zip(stages, _entered(table, stages), strict=True)):
        with naming_stage(stage.name):
            condition, eligible = _eligible(table, stages[at:], entered, scope, is_first=not at)
            formula, own = stage.formula(table, scope), table.take(np.flatnonzero(eligible))
            owed = dict.fromkeys(formula.columns, eligible) | owed
            skipped = {
                name
                for name in stage.roles.history or ()
                if own.gaps(name).any() and not (table.gaps(name) & owed.get(name, False)).any()
            }
            terms = [] if missing == "model" else list(formula.factors.values())
            if own.gaps(stage.name).any():
                raise _blank_treatment(table, stages[at:], eligible, is_first=not at)
            gaps, hint = gaps_by_cause(own, terms, stage.roles.known_propensity, stage.name)
            _require({k: v for k, v in gaps.items() if k not in skipped}, eligible, missing, hint)
        passages.append(Passage(entered, eligible, condition, skipped))
    design = [name for name in (roles.weights, roles.cluster) if name is not None]
    outcome = [] if missing == "model" else [roles.outcome]
    _require(gaps_by_cause(table, outcome, design, roles.treatment)[0], everyone, missing)
    return passages


def _recorded(table: Table, stages: Sequence[StageText]) -> dict[str, Bools]:
    """Who has each thing that belongs to these stages, or has the outcome."""
    outcome = stages[-1].roles.outcome
    found = {name: ~table.gaps(name) for each in stages for name in each.new_columns}
    return found | {outcome.text: ~find_gaps(outcome, table).rows}


def _entered(table: Table, stages: Sequence[StageText]) -> list[Bools]:
    """Someone with nothing recorded from a stage on has dropped out, if that is to be modelled."""
    everyone, is_modelled = np.ones(len(table), dtype=bool), stages[0].spec.missing == "model"
    return [
        np.any(list(_recorded(table, stages[at:]).values()), axis=0)
        if at and is_modelled
        else everyone
        for at in range(len(stages))
    ]


def _if_dropped_out(table: Table, stages: Sequence[StageText], rows: Bools) -> str:
    """What to do if these rows, which lack something of the first of `stages`, had left."""
    if stages[0].spec.missing != "model":
        return "If they dropped out, pass missing='model'."
    recorded = [name for name, has in _recorded(table, stages).items() if has[rows].any()]
    return (
        f"They do not count as dropped out, as they have {show(recorded)}. If that was measured "
        "earlier, name it in an earlier stage's formula. Blanking it makes them drop out after the "
        "stage before, which assumes that it had no part in their leaving."
    )


def _eligible(
    table: Table, stages: Sequence[StageText], entered: Bools, scope: Scope, is_first: bool
) -> tuple[Eligibility | None, Bools]:
    stage, condition, eligible = stages[0], None, entered.copy()
    if stage.eligible is not None and entered.any():
        expression = Expression(stage.eligible, table.names, scope)
        present = table.take(np.flatnonzero(entered))
        if (gaps := find_gaps(expression, present)).rows.any():
            blank = entered.copy()
            blank[entered] = gaps.rows
            fix = "Say with is.na() whether they faced the decision."
            if not is_first and not _recorded(table, stages)[stage.roles.outcome.text][blank].all():
                fix = _if_dropped_out(table, stages, blank)
            raise _IncompleteError(
                f"eligible={shorten(stage.eligible)!r} is missing in {count(blank.sum(), 'row')}. "
                f"{fix}",
                gaps.by_source or {stage.eligible: gaps.rows},
                entered,
            )
        condition = Eligibility(expression, present)
        eligible[entered] = condition(present)
    if not eligible.any():
        raise OdtrError("Nobody faces this decision. Check its columns, and eligible=.")
    return condition, eligible


def _blank_treatment(
    table: Table, stages: Sequence[StageText], eligible: Bools, is_first: bool
) -> OdtrError:
    name = stages[0].name
    blank = table.gaps(name) & eligible
    fix = "Otherwise fill it in, or remove those rows."
    fix = fix if is_first else _if_dropped_out(table, stages, blank)
    return _IncompleteError(
        f"The treatment {name!r} is blank or missing in {count(blank.sum(), 'row')}, of people who "
        f"are eligible for it. If they did not face the decision, say so with eligible=. {fix}",
        {name: blank[eligible]},
        eligible,
    )


def _require(gaps: dict[str, Bools], rows: Bools, missing: str, hint: str = "") -> None:
    if gaps:
        fix = "Remove those rows, or fill them in."
        if missing != "model":
            fix = (
                "Pass missing='model' to fill covariates and weight for dropout, or missing='drop' "
                "to leave those rows out."
            )
        listed = listed_counts({name: int(gap.sum()) for name, gap in gaps.items()})
        raise _IncompleteError(f"Values are missing in {listed}. {fix}{hint}", gaps, rows)
