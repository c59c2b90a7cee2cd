"""Which columns do what, and which are known when treatment is chosen."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

from odtrformula.compiler.options import ModelSpec
from odtrformula.compiler.propensity import is_known, known_columns
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, shorten, suggest
from odtrformula.spec.expression import Expression, Scope
from odtrformula.spec.formula import Formula, split_formula
from odtrformula.spec.survival import read_surv
from odtrformula.spec.syntax import COMPARISONS, quote_name


@dataclass(frozen=True)
class ColumnRoles:
    """Which columns are the outcome, the treatment and the sampling design at one decision."""

    outcome: Expression
    treatment: str
    weights: str | None
    cluster: str | None
    known_propensity: tuple[str, ...]
    baseline: tuple[str, ...] = ()  # columns of the outcome that were measured before treatment
    status: Expression | None = None  # in Surv(time, status), whose time is `outcome`
    # At one of several stages: all that is known when it is decided, and what is known to be later.
    history: tuple[str, ...] | None = None
    later: tuple[str, ...] = ()

    @property
    def stage_name(self) -> str | None:
        """What messages call this stage. A plain study's messages name none."""
        return None if self.history is None else self.treatment

    @property
    def responses(self) -> tuple[Expression, ...]:
        """The expressions on the formula's left side: the outcome, or the time and the status."""
        return (self.outcome,) if self.status is None else (self.outcome, self.status)

    @property
    def response_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for each in self.responses for name in each.columns))

    @property
    def outcome_label(self) -> str:
        return self.outcome.columns[0] if self.outcome.is_column else self.outcome.text

    @property
    def outcome_columns(self) -> tuple[str, ...]:
        """The outcome's columns that are not known when treatment is chosen."""
        return tuple(name for name in self.response_columns if name not in self.baseline)

    @property
    def reserved(self) -> tuple[str, ...]:
        """Columns that ``.`` does not stand for."""
        optional = [name for name in (self.weights, self.cluster) if name is not None]
        return (*self.response_columns, *optional, *self.known_propensity)

    def hidden(self, names: Iterable[str]) -> tuple[str, ...]:
        """List the columns that a rule is not shown, as they are not known when it decides."""
        unknown = () if self.history is None else (n for n in names if n not in self.history)
        return tuple(dict.fromkeys([*self.outcome_columns, self.treatment, *unknown]))

    def check_baseline(self, columns: Iterable[str], where: str, treatment: bool = False) -> None:
        """Refuse to read what is not known when treatment is chosen.

        `where` names the reader, for the message. With `treatment`, it may read the treatment
        itself.
        """
        for name in columns:
            if name in self.outcome_columns:
                raise OdtrError(
                    f"{where} reads {name!r}, which is the outcome or part of it, so is not known "
                    "when treatment is chosen. Remove it. If it is a baseline value, name it in "
                    "the model's formula, as in I(after - before) ~ A + before, or compute the "
                    "outcome as a column of its own."
                )
            if name == self.treatment and not treatment:
                raise OdtrError(
                    f"{where} reads the treatment {name!r}. Use baseline covariates only; for "
                    "treatment as it was given, use the rule 'observed'."
                )
            if name in self.later:
                raise OdtrError(
                    f"{where} reads {name!r}, which belongs to a later stage, so is in the future "
                    f"when {self.treatment!r} is chosen. Remove it. Stages go in time order, and a "
                    "covariate is known from the first whose formula names it."
                )
            if self.history is not None and name not in (*self.history, self.treatment):
                raise OdtrError(
                    f"{where} reads {name!r}, which is not in the history of {self.treatment!r}, "
                    "so could be in its future. If it was measured before that was chosen, name it "
                    "in the stage's formula."
                )


def baseline_in_outcome(
    outcome: Expression, covariates: Collection[str]
) -> tuple[tuple[str, ...], list[str]]:
    """Find the covariates that the outcome is a change from, with notes on any that may not be.

    Only a difference, ratio or comparison with a later column counts, as in ``after - before``.
    The parts of a composite, as in ``dead | admitted``, are all outcomes.
    """
    later = set(outcome.columns) - set(covariates)
    leading: set[str] = set()
    trailing: set[str] = set()
    for node in outcome.root.walk():
        if node.kind == "chain" and not {"-", "/", *COMPARISONS}.isdisjoint(node.value):
            sides = [set(outcome.columns_under(child)) for child in node.children]
            for position, side in enumerate(sides):
                if later & set().union(*sides) and not later & side:
                    (trailing if position else leading).update(side)
    # The names cannot tell before - after from after - before, and the second is the usual one.
    notes = [
        f"{name!r} is in the outcome {outcome.text!r} and among the covariates, so it is taken as "
        "a baseline value. If it was measured after treatment, the results mean nothing: remove it."
        for name in sorted(leading - trailing)
    ]
    return tuple(name for name in outcome.columns if name in leading | trailing), notes


def read_roles(spec: ModelSpec, table: Table, scope: Scope) -> ColumnRoles:
    """Find the outcome on the formula's left side, and check the columns that options name."""
    left, _ = split_formula(spec.formula, "The formula")
    if not left:
        raise OdtrError(f"The formula has no outcome. Put it before the '~': Y {spec.formula}")
    survival = read_surv(left, table.names, scope)
    outcome, status = survival or (Expression(left, table.names, scope), None)
    is_sum = outcome.root.kind == "chain" and "+" in outcome.root.value
    if not outcome.columns or (is_sum and status is None):
        raise OdtrError(
            f"The left side {shorten(left)!r} must be one outcome: a column, or a calculation "
            "inside I()."
        )
    known = known_columns(spec.propensity) if is_known(spec.propensity, table) else ()
    roles = ColumnRoles(outcome, spec.treatment, spec.weights, spec.cluster, known, (), status)
    named = [("treatment", spec.treatment), ("weights", spec.weights), ("cluster", spec.cluster)]
    for argument, name in named + [("propensity", name) for name in known]:
        if name is None and argument != "treatment":
            continue
        if not isinstance(name, str):
            raise OdtrError(f"{argument}= takes a column's name. Add the values to the data first.")
        if name not in table:
            raise OdtrError(
                f"{argument}={name!r} is not a column of the data. {suggest(name, table.names)}"
            )
        if name in roles.response_columns or (name == spec.treatment and argument != "treatment"):
            other = "outcome" if name in roles.response_columns else "treatment"
            raise OdtrError(f"{argument}={name!r} is also the {other}. Name another column.")
    return roles


def check_formula(
    spec: ModelSpec, formula: Formula, roles: ColumnRoles, known: Collection[str]
) -> tuple[ColumnRoles, list[str]]:
    """Check that the outcome formula reads the treatment, and nothing that comes after it.

    It returns the roles with the outcome's baseline columns, found among the `known` columns,
    and any doubts about those.
    """
    baseline, notes = baseline_in_outcome(roles.outcome, known)
    later = roles.status.columns if roles.status else ()
    roles = replace(roles, baseline=tuple(name for name in baseline if name not in later))
    roles.check_baseline(formula.columns, f"The formula {shorten(spec.formula)!r}", treatment=True)
    if roles.treatment not in formula.columns:
        treatment, outcome = roles.treatment, split_formula(spec.formula, "")[0]
        raise OdtrError(
            f"The treatment {treatment!r} is not in the formula {shorten(spec.formula)!r}, so it "
            f"could have no effect. Add it, as in {outcome} ~ {quote_name(treatment)} * (...)."
        )
    return roles, notes
