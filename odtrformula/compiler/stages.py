"""Read what the user wrote for each stage, and find what is known when each is decided.

A model with one formula is a study of one stage. It differs only in having no list of what is
known: every column but the outcome is then taken to be measured before treatment. The same goes
for a lone `Stage` without `eligible`. Throughout the compiler, `roles.history is None` is the test
for such a plain study.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from numbers import Real

from odtrformula.compiler.formulas import FormulaReader, spaceless
from odtrformula.compiler.main_terms import additive
from odtrformula.compiler.options import ModelSpec, check_options, stage_specs, survival_options
from odtrformula.compiler.roles import ColumnRoles, check_formula, read_roles
from odtrformula.core.checks import check_number
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, naming_stage, shorten, show, suggest
from odtrformula.spec.expression import Expression, Scope
from odtrformula.spec.formula import Formula, parse_terms, split_formula
from odtrformula.spec.survival import SurvivalSpec
from odtrformula.spec.syntax import parse, quote_name

_MOST_KEYS = 12  # columns tried as the person and the time of long data


@dataclass(frozen=True)
class ParsedStage:
    """One stage as it was written, before any row is chosen."""

    spec: ModelSpec
    roles: ColumnRoles
    formula: Formula
    condition: Expression | None  # of eligibility
    survival: SurvivalSpec | None
    new_columns: tuple[str, ...]  # those first named here, its treatment among them
    notes: list[str]
    terms: Sequence[Expression] = ()  # of all its formulas; those who face it need a value of each

    @property
    def treatment(self) -> str:
        return self.spec.treatment


def read_stages(spec: ModelSpec, table: Table, scope: Scope) -> list[ParsedStage]:
    """Parse each stage, in time order. A column is known from the first stage that names it."""
    specs = stage_specs(spec)
    has_history = len(specs) > 1 or specs[0].eligible is not None
    treatments = [each.treatment for each in specs]
    if has_history:
        _check_treatments(treatments, table)
        _check_outcomes(specs)
    stages, known = list[ParsedStage](), dict[str, None]()
    for at, each in enumerate(specs):
        with naming_stage(each.treatment if has_history else None):
            stage = _read_stage(each, table, scope, known, treatments[at + 1 :], has_history)
        known |= dict.fromkeys([*(stage.roles.history or ()), each.treatment])
        stages.append(stage)
    future: tuple[str, ...] = ()
    for at, stage in reversed(list(enumerate(stages))):
        roles = replace(stage.roles, later=future)
        with naming_stage(roles.stage_name):
            replace(roles, history=None).check_baseline(
                [name for name in roles.known_propensity if name in future], "propensity="
            )
            reader = FormulaReader(table, roles, scope)
            terms = reader.read_all(stage.spec, stage.formula, additive([])).terms
        stages[at] = replace(stage, roles=roles, terms=terms)
        future = stage.new_columns + future
    return stages


def _read_stage(
    spec: ModelSpec,
    table: Table,
    scope: Scope,
    known: dict[str, None],
    later_treatments: Sequence[str],
    has_history: bool,
) -> ParsedStage:
    check_options(spec)
    roles = replace(read_roles(spec, table, scope), later=tuple(later_treatments))
    survival = survival_options(spec, roles.status is not None)
    right = split_formula(spec.formula, "The formula")[1]
    dot = {}
    if right and any(node.kind == "name" and node.value == "." for node in parse(right).walk()):
        if has_history:
            raise OdtrError(
                "In a stage's formula, '.' would bring in columns from the future. Name the "
                "columns."
            )
        dot = dict.fromkeys(quote_name(name) for name in table.names if name not in roles.reserved)
    formula = parse_terms(right, table.names, dot, scope)
    condition = _read_condition(spec, table, scope)
    conditioned_on = condition.columns if condition else ()
    timed_by = _check_decision_time(spec, table, roles, known)
    # Risk depends on how long ago the decision was made, and on how much time is left after it.
    for name in timed_by:
        if name not in formula.columns and table.raw(name).nunique() > 1:
            formula = parse_terms(f"{right} + {quote_name(name)}", table.names, dot, scope)
    named = dict.fromkeys([*formula.columns, *conditioned_on, *timed_by])
    new_columns = tuple(name for name in named if name not in known)
    history = (*known, *(name for name in new_columns if name != spec.treatment))
    roles, notes = check_formula(spec, formula, roles, history)
    roles.check_baseline(conditioned_on, "eligible=")
    roles.check_baseline(timed_by, "at=")
    roles = replace(roles, history=history if has_history else None)
    return ParsedStage(spec, roles, formula, condition, survival, new_columns, notes)


def _read_condition(spec: ModelSpec, table: Table, scope: Scope) -> Expression | None:
    if spec.eligible is None:
        return None
    if not isinstance(spec.eligible, str):
        raise OdtrError("eligible= takes a condition as text, such as 'responded == 0'.")
    condition = Expression(spec.eligible, table.names, scope)
    if spec.treatment in condition.columns:
        raise OdtrError(
            f"eligible= reads {spec.treatment!r}, which is not known until the decision is made. "
            "Write it from what was known before, or add a column that says who faced the "
            "decision. Leave that column blank for anyone who had dropped out."
        )
    return condition


def _check_decision_time(
    spec: ModelSpec, table: Table, roles: ColumnRoles, known: Collection[str]
) -> tuple[str, ...]:
    """Check `at`, and return its column if it is one. Nothing is `known` at the first stage."""
    at = spec.at
    if roles.status is None:
        if at is not None:
            raise OdtrError(
                "at= is for a censored time. Write Surv(time, status) on the left of the formulas, "
                "or leave it out."
            )
    elif not known:
        if at is not None and not (isinstance(at, Real) and at == 0):
            raise OdtrError(
                "Time is counted from the first decision, so the first stage takes no at=. If its "
                "time is not 0, subtract it from the outcome's time and from every later at=."
            )
    elif at is None:
        raise OdtrError(
            "With a censored time, every stage after the first needs at=, the time of its "
            "decision. Give a column, as in at='response_time', or one number for everyone."
        )
    elif not isinstance(at, str):
        check_number("at", at, 0, float("inf"), "a column's name, or a time in the outcome's units")
    elif at not in table:
        raise OdtrError(f"at={at!r} is not a column of the data. {suggest(at, table.names)}")
    elif at in known:
        raise OdtrError(
            f"at={at!r} is named in an earlier stage, where it is still in the future. Remove it "
            "there. If the time is fixed in advance, give that stage a copy under another name."
        )
    else:
        return (at,)
    return ()


def _check_outcomes(specs: Sequence[ModelSpec]) -> None:
    sides = [split_formula(each.formula, "The formula")[0] for each in specs]
    if len(set(map(spaceless, sides))) > 1:
        raise OdtrError(
            f"The stages have different outcomes, {show(dict.fromkeys(sides))}. Put the final "
            "outcome on the left of every formula. An interim one can be a covariate of the "
            "stages after it."
        )


def _check_treatments(names: list[str], table: Table) -> None:
    names = [name for name in names if isinstance(name, str)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise OdtrError(
            f"Several stages have the treatment {repeated[0]!r}. Give each Stage its own, with "
            f"treatment=. {_pivot_advice(table)}"
        )
    for name in (name for name in names if name not in table):
        if (stem := re.sub(r"[._]?\d+$", "", name)) in table:
            raise OdtrError(
                f"treatment={name!r} is not a column of the data, but {stem!r} is. "
                f"{_pivot_advice(table)}"
            )


def _pivot_advice(table: Table) -> str:
    person, time = _long_keys(table) or ("id", "time")
    return (
        "If the same treatment is chosen again at each visit, keep the data long, and give Model "
        f"one formula and Cohort(data, id={shorten(person)!r}, period={shorten(time)!r}). Stages "
        "need wide data, with one row for each person. To pivot long data:\n"
        f"    wide = data.pivot(index={shorten(person)!r}, columns={shorten(time)!r})\n"
        '    wide.columns = [f"{name}{time}" for name, time in wide.columns]'
    )


def _long_keys(table: Table) -> tuple[str, str] | None:
    """The two columns that label the rows with the fewest empty cells, if any do."""
    frame = table.frame.loc[:, ~table.frame.columns.duplicated()]
    counts = {name: column.astype(str).nunique() for name, column in frame.items()}
    keys = [name for name, size in counts.items() if 1 < size < len(frame)][:_MOST_KEYS]
    pairs = sorted(
        (pair for pair in permutations(keys, 2) if counts[pair[0]] >= counts[pair[1]]),
        key=lambda pair: counts[pair[0]] * counts[pair[1]],
    )
    for person, time in pairs:
        cells = counts[person] * counts[time]
        if len(frame) <= cells <= 4 * len(frame) and not frame.duplicated([person, time]).any():
            return str(person), str(time)
    return None
