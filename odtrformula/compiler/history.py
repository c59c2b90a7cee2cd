"""Read the stages' formulas, and find what is known at each."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import permutations

from odtrformula.compiler.model import (
    ModelSpec,
    check_formula,
    check_options,
    read_roles,
    read_survival_options,
    spaceless,
)
from odtrformula.compiler.roles import ColumnRoles
from odtrformula.core.limits import MAX_STAGES
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, naming_stage, shorten, show
from odtrformula.spec.expression import Expression, Scope
from odtrformula.spec.formula import Formula, parse_terms, split_formula
from odtrformula.spec.stages import Stage
from odtrformula.spec.survival import read_surv
from odtrformula.spec.syntax import parse

_MOST_KEYS = 12  # columns tried as the person and the time of long data


@dataclass(frozen=True)
class StageText:
    """A stage as it is written. An expression is fitted to its rows, so each use parses anew."""

    spec: ModelSpec
    eligible: str | None
    roles: ColumnRoles
    new_columns: tuple[str, ...]  # those first named here, its treatment among them
    notes: list[str]

    @property
    def name(self) -> str:
        return self.spec.treatment

    def formula(self, table: Table, scope: Scope) -> Formula:
        return _parse(self.spec, table, scope)


def outcome_text(formula: object) -> str:
    """The left side of a formula, or of the first stage's; blank if there is none to read."""
    first = formula[0] if isinstance(formula, list | tuple) and formula else formula
    text = getattr(first, "formula", first)
    return split_formula(text, "")[0] if isinstance(text, str) and "~" in text else ""


def stage_specs(spec: ModelSpec, stages: Sequence[object]) -> list[ModelSpec]:
    """The model's options, under each stage's own."""
    if not all(isinstance(each, Stage) for each in stages):
        raise OdtrError(
            "A list of formulas does not say which treatment each is for. Wrap each in Stage, as "
            "in Stage('Y ~ A1 * W', treatment='A1')."
        )
    if not 1 <= len(stages) <= MAX_STAGES:
        raise OdtrError(
            f"The model has {len(stages):,} stages, but there must be from 1 to the limit of "
            f"{MAX_STAGES}. Join visits into longer stages."
        )
    options = (dict(each._given) for each in stages if isinstance(each, Stage))
    return [replace(spec, **{k: v for k, v in each.items() if k != "eligible"}) for each in options]


def read_stages(
    specs: Sequence[ModelSpec], conditions: Sequence[str | None], table: Table, scope: Scope
) -> list[StageText]:
    _check_treatments([each.treatment for each in specs], table)
    _check_outcomes(specs, table, scope)
    treatments, found = [each.treatment for each in specs], list[StageText]()
    history: dict[str, None] = {}
    for at, (spec, eligible) in enumerate(zip(specs, conditions, strict=True)):
        with naming_stage(spec.treatment):
            check_options(spec)
            roles = replace(read_roles(spec, table, scope), later=tuple(treatments[at + 1 :]))
            read_survival_options(spec, table, roles)
            formula, condition = _parse(spec, table, scope), _condition(eligible, table, scope)
            named = dict.fromkeys([*formula.columns, *condition])
            new = tuple(name for name in named if name not in history)
            history |= {name: None for name in new if name != spec.treatment}
            roles, notes = check_formula(spec, formula, roles, history)
            if spec.treatment in condition:
                raise OdtrError(
                    f"eligible= reads {spec.treatment!r}, which is not known until the decision is "
                    "made. Write it from what was known before, or add a column that says who "
                    "faced the decision."
                )
            roles.check_baseline(condition, "eligible=")
        found.append(StageText(spec, eligible, replace(roles, history=tuple(history)), new, notes))
        history[spec.treatment] = None
    return list(_with_futures(found))


def _with_futures(stages: list[StageText]) -> Iterator[StageText]:
    for at, stage in enumerate(stages):
        later = tuple(name for each in stages[at + 1 :] for name in each.new_columns)
        roles = replace(stage.roles, later=later)
        with naming_stage(stage.name):
            replace(roles, history=None).check_baseline(roles.known_propensity, "propensity=")
        yield replace(stage, roles=roles)


def _parse(spec: ModelSpec, table: Table, scope: Scope) -> Formula:
    right = split_formula(spec.formula, "The formula")[1]
    if right and any(node.kind == "name" and node.value == "." for node in parse(right).walk()):
        raise OdtrError(
            "In a stage's formula, '.' would bring in columns from the future. Name the columns."
        )
    return parse_terms(right, table.names, {}, scope)


def _condition(text: object, table: Table, scope: Scope) -> tuple[str, ...]:
    if text is None:
        return ()
    if not isinstance(text, str):
        raise OdtrError("eligible= takes a condition as text, such as 'responded == 0'.")
    return Expression(text, table.names, scope).columns


def _check_outcomes(specs: Sequence[ModelSpec], table: Table, scope: Scope) -> None:
    sides = [split_formula(each.formula, "The formula")[0] for each in specs]
    if len(set(map(spaceless, sides))) > 1:
        raise OdtrError(
            f"The stages have different outcomes, {show(dict.fromkeys(sides))}. Put the final "
            "outcome on the left of every formula. An interim one can be a covariate of the "
            "stages after it."
        )
    if sides[0] and read_surv(sides[0], table.names, scope):
        raise OdtrError(
            "A censored time cannot be the outcome of stages: an event before a decision would "
            "end both that decision and the follow-up. Analyse the event by a fixed time as a "
            "binary outcome, with missing='model' for those lost, and with eligible= to leave out "
            "of later stages whoever has had it."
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
        "Stages need wide data, with one row for each person. If yours are long, with a row for "
        "each visit, pivot them:\n"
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
