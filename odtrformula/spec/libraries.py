"""Read a ``learners=`` argument into a list of learner specs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from sklearn.base import BaseEstimator, clone

from odtrformula.errors import OdtrError, shorten
from odtrformula.learners.foreign.nested import fill_in_stacks
from odtrformula.learners.foreign.seeding import fix_unseeded_generators
from odtrformula.spec.formula import Formula


@dataclass(frozen=True)
class LearnerSpec:
    """A name (of a preset or a learner), or else a formula, an estimator, or both."""

    text: str
    label: str | None = None
    name: str | None = None
    formula: Formula | None = None
    estimator: Any = None


def parse_learners(
    learners: Any, argument: str, parse_formula: Callable[[str], Formula]
) -> tuple[LearnerSpec, ...]:
    items: list[tuple[str | None, Any]]
    if isinstance(learners, Mapping):
        items = [(str(label), item) for label, item in learners.items()]
    elif isinstance(learners, list | tuple) and not _is_pair(learners):
        items = [(None, item) for item in learners]
    else:
        items = [(None, learners)]
    if not items:
        raise OdtrError(f"{argument} is empty. Give a preset such as 'glm', or some learners.")
    return tuple(_parse_one(label, item, argument, parse_formula) for label, item in items)


def columns_read(specs: tuple[LearnerSpec, ...]) -> list[str]:
    return [name for spec in specs if spec.formula is not None for name in spec.formula.columns]


def _is_pair(item: Any) -> bool:
    is_two = isinstance(item, tuple) and len(item) == 2
    return is_two and isinstance(item[0], str) and "~" in item[0] and hasattr(item[1], "fit")


def _parse_one(
    label: str | None, item: Any, argument: str, parse_formula: Callable[[str], Formula]
) -> LearnerSpec:
    if isinstance(item, str):
        if "~" in item:
            return LearnerSpec(item, label, formula=parse_formula(item))
        return LearnerSpec(item, label, name=item)
    text, estimator = item if _is_pair(item) else (None, item)
    if isinstance(estimator, type):
        raise OdtrError(f"{argument} holds the class {estimator.__name__}. Call it, with ().")
    if not isinstance(estimator, BaseEstimator) or not hasattr(estimator, "fit"):
        raise OdtrError(
            f"{argument} holds {shorten(repr(item))}, which is not a learner. Give a name, a "
            "formula, a scikit-learn estimator, or a (formula, estimator) pair."
        )
    name = type(estimator).__name__
    try:
        original, estimator = estimator, clone(estimator)
    except (TypeError, RuntimeError, AttributeError) as error:
        raise OdtrError(
            f"The learner {name} cannot be cloned ({error}). Its __init__ must only store its "
            "arguments, as scikit-learn requires."
        ) from error
    fix_unseeded_generators(original, estimator)
    fill_in_stacks(estimator)
    if not hasattr(estimator, "predict"):
        raise OdtrError(
            f"{argument} holds {name}, which is not a learner as it has no predict method. A "
            "pipeline must end in a regressor or a classifier, and a search needs refit=True."
        )
    if text is None:
        return LearnerSpec(name, label, estimator=estimator)
    return LearnerSpec(f"{name}: {text}", label, None, parse_formula(text), estimator)
