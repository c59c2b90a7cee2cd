"""Which columns do what, and which are known when treatment is chosen."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from odtrformula.errors import OdtrError
from odtrformula.spec.expression import Expression
from odtrformula.spec.syntax import COMPARISONS


@dataclass(frozen=True)
class ColumnRoles:
    """Which columns do what."""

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
    def responses(self) -> tuple[Expression, ...]:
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
        """The columns that a rule is not shown."""
        unknown = () if self.history is None else (n for n in names if n not in self.history)
        return tuple(dict.fromkeys([*self.outcome_columns, self.treatment, *unknown]))

    def check_baseline(self, columns: Iterable[str], where: str, treatment: bool = False) -> None:
        """Refuse to read what is not known when treatment is chosen."""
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
    """The covariates that the outcome is a change from, and notes on any that may not be.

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
