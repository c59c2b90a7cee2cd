"""Read `Surv(time, status)`, and the arguments of `Model` that go with it."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import get_args

from odtrformula.core.arrays import Label
from odtrformula.core.checks import check_number
from odtrformula.core.follow_up import Measure
from odtrformula.errors import OdtrError, check_choice, shorten
from odtrformula.spec.expression import Expression, Scope
from odtrformula.spec.syntax import Node, parse


@dataclass(frozen=True)
class SurvivalSpec:
    horizon: float
    measure: Measure
    cause: Label
    censoring: str | None
    periods: object


def is_surv(node: Node) -> bool:
    return node.kind == "call" and node.children[0].value in ("Surv", "survival::Surv")


def read_surv(
    left: str, names: Collection[str], scope: Scope
) -> tuple[Expression, Expression] | None:
    """The time and the status, or None for another kind of outcome."""
    call = parse(left)
    if not is_surv(call):
        return None
    given = list(zip(call.value, call.children[1:], strict=True))
    named = {key: node for key, node in given if key is not None}
    if "type" in named and named["type"].value == "right":
        del named["type"]
    unnamed = [node for key, node in given if key is None]
    parts = [named.pop("time")] if "time" in named else []
    parts += [*unnamed, *(named.pop(key) for key in ("time2", "event") if key in named)]
    if named or not 1 <= len(parts) <= 3:
        raise OdtrError(
            f"Cannot use {shorten(left)!r}. Only right-censored times are supported: write "
            "Surv(time, status)."
        )
    if len(parts) == 3:
        raise OdtrError(
            f"{shorten(left)!r} has a start and a stop. If people have several rows, as treatment "
            "changes over time, pass Cohort(data, id=...) in place of the data. There is no model "
            "for delayed entry: a rule acts when treatment is chosen, so count time from then. If "
            "that is the start, write Surv(stop - start, status)."
        )
    time, *status = (Expression(left[node.start : node.end], names, scope) for node in parts)
    if not time.columns:
        raise OdtrError(f"The time in {shorten(left)!r} must be a column, or made from columns.")
    return time, status[0] if status else Expression("1", names, scope)  # as in R, no censoring


def read_survival(
    is_censored: bool,
    horizon: float | None,
    measure: Measure | None,
    cause: Label,
    censoring: str | None,
    periods: object,
) -> SurvivalSpec | None:
    if not is_censored:
        names = "horizon", "measure", "cause", "censoring", "periods"
        for name, value in zip(names, (horizon, measure, cause, censoring, periods), strict=True):
            if value is not None:
                raise OdtrError(
                    f"{name}= is for a censored time. Write Surv(time, status) on the left of the "
                    "formula, or leave it out."
                )
        return None
    if horizon is None:
        raise OdtrError(
            "A censored time needs horizon=: the time up to which rules are compared, in the time "
            "column's units."
        )
    if isinstance(horizon, list | tuple | range) or getattr(horizon, "ndim", 0) > 0:
        raise OdtrError(
            "horizon= takes one time. For several, give the latest as horizon=, and read the "
            "others from the result with curves(times=[...])."
        )
    meaning = "a number in the time column's units"
    check_number("horizon", horizon, 0, float("inf"), meaning, above=True)
    measure = "risk" if measure is None else measure
    check_choice("measure", measure, get_args(Measure))
    return SurvivalSpec(float(horizon), measure, cause, censoring, periods)
