"""What users write for a sequence of decisions: its stages, and a rule for each."""

from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

from odtrformula.errors import OdtrError
from odtrformula.spec.rules import RuleSpec


@dataclass(frozen=True, repr=False, eq=False)
class Stage:
    """One decision in a sequence. `Model` takes a list of them, in time order.

    Parameters
    ----------
    formula : str
        The regression at this stage: the study's final outcome, on this stage's treatment and on
        what is known when it is chosen.
    treatment, control, propensity, learners, propensity_learners, missingness : optional
        As for `Model`, whose own serve where these are left out. `missingness` is for the chance
        of staying until the next stage or, at the last, of a seen outcome.
    eligible : str, optional
        A condition for who faces the decision. The others may have a blank treatment.
    at : str or number, optional
        For a `Surv(time, status)` outcome, when the decision is made, counted from the first
        decision as `time` is. It is one number for everyone, or a column that is blank for people
        who never came to this decision. Every stage but the first needs it. A column is added to
        the stage's formula as a main term, unless the formula already reads it.
    censoring : str, optional
        For a `Surv(time, status)` outcome, a one-sided formula for the hazard of censoring from
        this decision until the person's next. By default it is the model's own.

    Examples
    --------
    >>> of.Stage("Y ~ A1 + A2 * L", treatment="A2", eligible="L < 0")
    Stage('Y ~ A1 + A2 * L', treatment='A2', eligible='L < 0')
    """

    formula: str
    _: KW_ONLY
    treatment: str | None = None
    control: Any = None
    propensity: Any = None
    eligible: str | None = None
    learners: Any = None
    propensity_learners: Any = None
    missingness: str | None = None
    at: str | float | None = None
    censoring: str | None = None

    @property
    def _given(self) -> dict[str, Any]:
        found = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in found.items() if value is not None}

    def __repr__(self) -> str:
        options = (f", {name}={value!r}" for name, value in list(self._given.items())[1:])
        return f"Stage({self.formula!r}{''.join(options)})"


@dataclass(frozen=True, repr=False, eq=False)
class RegimeSpec(RuleSpec):
    rules: tuple[Any, ...]

    def __repr__(self) -> str:
        shown = (
            repr(each) if isinstance(each, str | RuleSpec) else getattr(each, "__name__", "...")
            for each in self.rules
        )
        return f"regime({', '.join(shown)})"


def regime(*rules: Any) -> RegimeSpec:
    """One rule for each stage, in time order.

    Parameters
    ----------
    *rules
        Any that `Model.fit` takes, known or learned. Each may read its stage's history.

    Returns
    -------
    rule spec
        For `Model.fit`.

    Examples
    --------
    >>> of.regime("~ W2", "L < -1")
    regime('~ W2', 'L < -1')
    """
    if not rules or any(isinstance(each, RegimeSpec) for each in rules):
        raise OdtrError("regime() takes one rule for each stage, as in regime('all', 'L < 0').")
    return RegimeSpec(rules)
