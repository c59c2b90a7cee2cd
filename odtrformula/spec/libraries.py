"""Read a ``learners=`` argument into a list of learner specs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from inspect import ismethod, signature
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
    _check_is_estimator(estimator, argument)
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


def _check_is_estimator(given: Any, argument: str) -> None:
    """Refuse all but an instance of a scikit-learn estimator, with advice for what was given."""
    if isinstance(given, BaseEstimator) and hasattr(given, "fit"):
        return
    kind = given if isinstance(given, type) else type(given)
    if issubclass(kind, BaseEstimator) and hasattr(kind, "fit"):
        needed = [
            f"{name}="
            for name, each in signature(kind).parameters.items()
            if each.default is each.empty
            and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        ]
        how = f"and give it {' and '.join(needed)}" if needed else "with ()"
        raise OdtrError(f"{argument} holds the class {kind.__name__}. Call it, {how}.")
    # The functions of statsmodels.formula.api are methods of its model classes.
    owner = given.__self__ if ismethod(given) and isinstance(given.__self__, type) else kind
    if any(each.__module__.startswith("statsmodels.") for each in owner.__mro__):
        raise OdtrError(
            f"{argument} holds statsmodels' {owner.__name__}, which is not a learner. For a linear "
            "or logistic regression, give 'glm' in its place. For another model of the outcome, "
            "give Model learners='glm' with family='poisson', family='gamma' or a statsmodels "
            "family object, and statsmodels will fit it."
        )
    what = f"the class {kind.__name__}" if kind is given else shorten(repr(given))
    advice = "Give a name, a formula, a scikit-learn estimator, or a (formula, estimator) pair."
    if hasattr(given, "fit"):
        advice = (
            "Give an instance of a class that inherits from scikit-learn's RegressorMixin (or "
            "ClassifierMixin) and BaseEstimator, and has the methods fit(X, y) and predict(X) "
            "(and for a classifier, predict_proba(X))."
        )
    raise OdtrError(f"{argument} holds {what}, which is not a learner. {advice}")
