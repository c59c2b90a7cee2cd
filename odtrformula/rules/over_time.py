"""Read a cohort's rules. Each applies in every period, and may read a person's past."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from odtrformula.compiler.cohort import CompiledCohort
from odtrformula.compiler.cohort_formulas import map_formulas
from odtrformula.compiler.long_rows import LongRows, order_new_rows
from odtrformula.compiler.model import CompiledModel
from odtrformula.compiler.past import Derived, Past
from odtrformula.core.arrays import Bools, Floats, Ints, at_arm, one_hot
from odtrformula.crossfit.periods import KnownChoices
from odtrformula.data.arms import Arms
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, count, shorten, show, warn
from odtrformula.rules.base import Rule
from odtrformula.rules.known import FunctionRule, ObservedRule, StaticRule
from odtrformula.rules.plans import EnsemblePlan, Plan, plan_rule
from odtrformula.rules.regimes import Regime
from odtrformula.rules.resolve import Known, from_text, resolve_known
from odtrformula.spec.cohort import Start
from odtrformula.spec.expression import Expression, Scope
from odtrformula.spec.rules import Optimal, Static, Stochastic, Tree
from odtrformula.spec.stages import RegimeSpec
from odtrformula.spec.syntax import parse, quote_name


@dataclass(frozen=True)
class OverTime:
    """What a cohort's rule must know to be applied to new people's rows. It holds no data."""

    id: str
    period: str
    first_period: float
    starts: list[float] | None
    arms: Arms
    absorbing: bool
    derived: Sequence[Derived]  # the lags and cumulative terms that the rule reads
    carry_forward: int = 0
    start: Start | None = None
    clock: str | None = None  # for `start`, the column that counts periods since its condition held

    def with_past(self, table: Table) -> Table:
        """Add the columns that the rule derives from each person's earlier rows."""
        table = self._carried(table)
        wanted = [each for each in self.derived if each.name not in table]
        if not wanted or not len(table):
            return table
        read = (name for each in wanted for name in each.expression.columns)
        made = {each.name for each in wanted}
        needed = [n for n in dict.fromkeys([self.id, self.period, *read]) if n not in made]
        if absent := [name for name in needed if name not in table]:
            raise OdtrError(
                f"The rule reads each person's past, so it needs {show(absent)}, which the data "
                "lacks. Give every row of each person so far, as in the cohort that it came from."
            )
        order = order_new_rows(
            table.frame,
            self.id,
            self.period,
            self.first_period,
            reads_past=True,
            starts=self.starts,
        )
        frame = table.frame.reset_index(drop=True)
        past = Past(frame, *order, self.arms.column, self.arms.labels[0], {})
        for each in wanted:
            past.add(each)
        return Table(past.frame.set_axis(table.frame.index))

    def _is_long(self, table: Table) -> bool:
        return self.id in table and self.period in table and len(table) > 0

    def _carried(self, table: Table) -> Table:
        """Fill blank covariates with their last values, as far as the study's were filled."""
        if not (self.carry_forward and self._is_long(table)):
            return table
        rows = LongRows.of(table, self.id, self.period)
        period = np.searchsorted(self.starts, rows.time, "right") if self.starts else rows.time
        frame, at, back = table.frame.copy(), np.arange(len(table)), np.argsort(rows.row)
        for position, (name, column) in enumerate(table.frame.items()):
            if name != self.arms.column and (gaps := table.gaps(str(name))[rows.row]).any():
                latest = np.maximum.accumulate(np.where(gaps & ~rows.is_first, 0, at))
                source = np.where(period - period[latest] <= self.carry_forward, latest, at)
                frame.isetitem(position, column.array.take(rows.row[source][back]))
        return Table(frame)

    def _recorded(self, table: Table) -> Floats:
        """Return the treatment in each row, as an assignment that is NaN where there is none."""
        recorded = np.full((len(table), len(self.arms)), np.nan)
        if self.arms.column in table and len(rows := np.flatnonzero(~table.gaps(self.arms.column))):
            recorded[rows] = ObservedRule(self.arms)._assignment(table.take(rows))
        return recorded

    def _before(self, table: Table) -> Floats:
        """Return 1 where treatment had started before a row, 0 where not, and NaN if unknown."""
        before = np.full(len(table), np.nan)
        if self.arms.column in table and self._is_long(table):
            rows = LongRows.of(table, self.id, self.period)
            treated = pd.Series(self._recorded(table)[rows.row, 1]).groupby(rows.person).shift()
            started = treated.eq(1).groupby(rows.person).cummax()
            before[rows.row] = treated.mask(started, 1).mask(rows.time <= self.first_period, 0)
        return before

    def has_started(self, table: Table) -> Bools:
        """Return where a person's earlier rows show that an absorbing treatment has started."""
        return self._before(table) == 1 if self.absorbing else np.zeros(len(table), dtype=bool)

    def continued(self, table: Table, assignment: Floats) -> Floats:
        """Leave treatment as it was in a grace period, and keep an absorbing one going."""
        if self.start and self.clock:
            is_open = _in_grace(table.frame[self.clock], self.start)
            assignment = np.where(is_open[:, None], self._recorded(table), assignment)
        if self.absorbing:
            before = self._before(table)
            assignment = np.where(before[:, None] == 1, [0.0, 1.0], assignment)
            may_stop = (
                np.isnan(before) & (self._recorded(table)[:, 1] == 1) & (assignment[:, 0] > 0)
            )
            if may_stop.any():
                warn(
                    f"The rule withholds treatment in {count(may_stop.sum(), 'row')} where it is "
                    "recorded as given. That answer is for someone who has not yet started, since "
                    "treatment continues once it has. To show who had started, give their earlier "
                    f"rows, with {show([self.id, self.period, self.arms.column])}."
                )
        if n_open := np.isnan(assignment[:, 0]).sum():
            warn(
                f"The answer is missing in {count(n_open, 'row')} in the grace period, where no "
                "treatment is recorded. There the rule allows either arm, and leaves the choice to "
                "usual care."
            )
        return assignment


def _in_grace(clock: pd.Series, start: Start) -> Bools:
    return clock.between(1, start.grace).to_numpy()


@dataclass(frozen=True, eq=False)
class CohortRule:
    """One of a cohort's rules, ready to be valued or learned."""

    source: Known | Plan
    model: CompiledModel  # for a learned rule, of the person-periods in which there is a choice
    choices: KnownChoices | None  # for a known rule
    over_time: OverTime
    clock: str | None = None  # for `start`, the column that counts periods since its condition held


def resolve_over_time(
    label: str, spec: object, cohort: CompiledCohort, scope: Scope, notes: list[str]
) -> CohortRule:
    """Turn one rule into what it does in every person-period, or into a plan for learning it."""
    where, past, study = f"The rule {shorten(label)!r}", cohort.past, cohort.pooled.study
    # The default static rules come as regimes that repeat one arm.
    if isinstance(spec, RegimeSpec) and all(isinstance(each, Static) for each in spec.rules):
        spec = spec.rules[0] if len(set(map(repr, spec.rules))) == 1 else spec
    clock = None
    if isinstance(spec, Rule) and isinstance(earlier := spec._over_time, OverTime):
        _check_transfer(spec, earlier, cohort, where)
        for each in earlier.derived:
            past.add(each)
        spec, clock = earlier.start or spec, earlier.clock
    written = spec = from_text(spec, study) if isinstance(spec, str) else spec
    _refuse_unsupported(spec, where)
    start, in_grace = None, np.zeros(len(cohort.has_choice), dtype=bool)
    if isinstance(spec, Start):
        start, clock = spec, clock or _clock(spec, cohort, scope, where)
        spec, in_grace = f"{quote_name(clock)} > {start.grace}", _in_grace(past.frame[clock], start)
    else:
        spec = _with_past(spec, past, scope, where)
    rows = np.flatnonzero(cohort.has_choice)
    model, choices = cohort.on_rows(cohort.pooled, rows), None
    source: Known | Plan
    if isinstance(spec, Optimal | Tree):
        source = plan_rule(label, spec, model, scope, outcome_has_blips=False)
        notes += source.notes
        designs = source.library.designs if isinstance(source, EnsemblePlan) else ()
        columns = tuple(name for each in (source.design, *designs) for name in each.columns)
    else:
        source = resolve_known(label, spec, model, scope, notes, ~in_grace[rows])
        if isinstance(source.rule, FunctionRule) and not source.rule._stands_alone:
            raise OdtrError(
                f"{where} gives a row an arm that depends on other rows or on chance, so it could "
                "be reading the future. Write it as an expression, where lag() and cumsum() read "
                "a person's past. To randomise, use stochastic()."
            )
        if isinstance(written, str | Start):
            source.rule._text = written if isinstance(written, str) else repr(written)
        columns = source.rule.columns
        assignment = one_hot(study.sample.decision.arm, len(study.arms))
        assignment[cohort.has_choice & ~in_grace] = source.assignment[~in_grace[rows]]
        choices = KnownChoices(assignment, in_grace if in_grace.any() else source.is_observed)
    notes += _about_untried_arms(cohort, choices, where)
    options, periods = cohort.options, cohort.periods
    over_time = OverTime(
        options.id,
        periods.period_column,
        periods.first_period,
        periods.starts,
        study.arms,
        options.absorbing,
        past.needed(columns),
        options.carry_forward,
        start,
        clock,
    )
    return CohortRule(
        source, cohort.pooled if choices else model, choices, over_time, clock and quote_name(clock)
    )


def _with_past(spec: object, past: Past, scope: Scope, where: str) -> object:
    """Replace each lag or cumulative term in a rule's text by the column that holds it."""

    def rewritten(text: Any) -> Any:
        if not isinstance(text, str):
            return text
        text = quote_name(text) if text in past.frame else text
        return past.before_treatment(past.rewrite(text, in_rule=True, scope=scope), where)

    if isinstance(spec, Stochastic):
        if isinstance(spec.p, Mapping):
            return replace(spec, p={arm: rewritten(p) for arm, p in spec.p.items()})
        return replace(spec, p=rewritten(spec.p))
    if isinstance(spec, Optimal):
        spec = replace(spec, learners=map_formulas(spec.learners, rewritten))
    if isinstance(spec, Optimal | Tree):
        return replace(spec, formula=map_formulas(spec.formula, rewritten))
    return rewritten(spec)


def _check_transfer(rule: Rule, earlier: OverTime, cohort: CompiledCohort, where: str) -> None:
    """Refuse a rule from another cohort's fit if it would mean something else in this one."""
    periods = cohort.periods
    is_steady = earlier.start or isinstance(rule, StaticRule | ObservedRule)
    if earlier.absorbing and not cohort.options.absorbing and not is_steady:
        raise OdtrError(
            f"{where} comes from a cohort in which treatment always continues, so it says only "
            "when to start. Here it would also stop treatment. Pass absorbing=True to this Cohort."
        )
    read = {*rule.columns, *(name for each in earlier.derived for name in each.expression.columns)}
    if earlier.period in read and earlier.first_period != periods.first_period:
        raise OdtrError(
            f"{where} reads {earlier.period!r}, which began at {earlier.first_period:g} in its own "
            f"cohort, but begins at {periods.first_period:g} here. Number the periods alike."
        )
    shared = zip(earlier.starts or (), periods.starts or (), strict=False)
    if earlier.derived and any(theirs != ours for theirs, ours in shared):
        raise OdtrError(
            f"{where} counts periods, which had other lengths in its own cohort. Give both models "
            "the same periods=."
        )


def _about_untried_arms(
    cohort: CompiledCohort, choices: KnownChoices | None, where: str
) -> list[str]:
    """Warn if a rule asks for an arm that nobody took in that period, or after the arm before.

    The weights cannot show this, since those whom it concerns simply stop following the rule. A
    rule that is yet to be learned has no `choices`, and may ask for any arm.
    """
    periods, arms = cohort.periods, cohort.pooled.study.arms
    arm = cohort.pooled.study.sample.decision.arm
    asked = np.repeat(cohort.has_choice[:, None], len(arms), axis=1)
    if choices is not None:
        strays = pd.Series(at_arm(choices.assignment, arm) == 0)
        has_strayed = (strays.groupby(periods.person).cumsum() > strays).to_numpy()
        asked &= (choices.assignment > 0) & ~has_strayed[:, None]

    def untried(group: Ints) -> Ints:
        """Return the pairs of a group of rows and an arm that is asked for but never taken."""
        wanted = np.column_stack([np.bincount(group, each) > 0 for each in asked.T])
        wanted[group[cohort.has_choice], arm[cohort.has_choice]] = False
        return np.argwhere(wanted)

    gives = f"{where} {'gives' if choices else 'may give'} {arms.column} ="
    guess = "The data cannot tell what that would do, so its value rests on extrapolation."
    notes, by_period = [], untried(periods.period)
    for code in np.unique(by_period[:, 1]):
        times = [(periods.starts or periods.period_labels)[at] for at, a in by_period if a == code]
        notes.append(
            f"{gives} {show([arms.labels[code]])} at {periods.period_column} = {show(times)}, "
            f"where nobody who had the choice took it. {guess} Change the rule there, or use "
            "longer periods or an earlier horizon=."
        )
    for before, code in untried(periods.previous(arm) + 1):
        if before:
            fix = "Change the rule so that it reads the earlier treatment, with lag()."
            if (before, code, len(arms)) == (2, 0, 2):
                fix = "If treatment continues once it has started, pass absorbing=True to Cohort."
            notes.append(
                f"{gives} {show([arms.labels[code]])} after {show([arms.labels[before - 1]])}, "
                f"which nobody in the data ever had. {guess} {fix}"
            )
    return notes


def _clock(spec: Start, cohort: CompiledCohort, scope: Scope, where: str) -> str:
    """Derive the column that is 0 until a condition first holds, and then counts from 1."""
    past, study = cohort.past, cohort.pooled.study
    if len(study.arms) > 2:
        raise OdtrError(
            f"{where} starts treatment, but {study.arms.column!r} has the arms "
            f"{show(study.arms.labels)}. Write an expression that names the arm to give."
        )
    when = past.before_treatment(past.rewrite(spec.when, in_rule=True, scope=scope), where)
    table = Table(past.frame)
    condition = Expression(when, table.names, scope)
    study.roles.check_baseline(condition.columns, where)
    values = pd.Series(condition.fit(table))
    if not values.isin([0, 1]).all():
        raise OdtrError(
            f"{where} needs a condition that is true or false in every row, such as 'cd4 < 350'. "
            f"{shorten(spec.when)!r} is missing or something else in some. For missing values, "
            "use Cohort's carry_forward=, or say what they mean, as in '!is.na(cd4) & cd4 < 350'."
        )
    clock = past.rewrite(f"cumsum(cumsum({spec.when}) > 0)", in_rule=True, scope=scope)
    return str(parse(clock).value)


def _refuse_unsupported(spec: object, where: str) -> None:
    if isinstance(spec, Regime | RegimeSpec):
        raise OdtrError(
            f"{where} is a regime, but a cohort has one rule for all periods. To change it over "
            "time, write an expression that reads the period's column."
        )
    if pd.api.types.is_list_like(spec):
        raise OdtrError(
            f"{where} lists arms, which cannot be matched to a cohort's periods. Add them to the "
            "data as a column, and give its name as the rule."
        )
    for option in ("cost", "budget", "min_propensity") if isinstance(spec, Optimal | Tree) else ():
        if getattr(spec, option, None) not in (None, 0 if option != "budget" else None):
            raise OdtrError(
                f"{where} has {option}=, which a cohort does not support. Leave it out."
            )
