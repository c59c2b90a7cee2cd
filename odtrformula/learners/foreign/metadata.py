"""Get row weights and cluster codes to the parts of a user's estimator that need them.

scikit-learn has two ways: plain keywords, and metadata routing. Each reaches some estimators
that the other cannot. The estimator decides which is used, never the global setting, which
may differ between building a model and fitting it.
"""

from collections.abc import Iterator
from copy import deepcopy
from inspect import signature
from typing import Any, cast

import sklearn
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from odtrformula.core.arrays import Floats, Ints
from odtrformula.errors import OdtrError
from odtrformula.learners.foreign.nested import is_splitter, walk

_WEIGHT = "sample_weight"
# Classes are known by name, as importing them all would slow every start.
_VOTERS = ("VotingClassifier", "VotingRegressor")
_STACKS = ("StackingClassifier", "StackingRegressor")
_BAGGERS = ("BaggingClassifier", "BaggingRegressor")
_BOOSTERS = ("AdaBoostClassifier", "AdaBoostRegressor")
_COMMITTEES = (*_VOTERS, *_STACKS)
_FORWARDERS = ("BaseSearchCV", "TransformedTargetRegressor", "RFE")
_RESAMPLERS = (*_BAGGERS, "AdaBoostRegressor")  # they draw rows by the weights
_SAME_ROWS = (*_VOTERS, "TransformedTargetRegressor", "SelectFromModel")


def weight_argument(estimator: BaseEstimator) -> str | None:
    """The keyword by which `fit` takes row weights; None if they would miss any of its models."""
    return Delivery(estimator).weight_argument


def split_by_group(estimator: BaseEstimator) -> BaseEstimator:
    """Have its outermost cross-validation, if that is only a count, keep each group together."""
    from sklearn.model_selection import GroupKFold

    settings = estimator.get_params()
    owners = [key.removesuffix("cv") for key in settings if key.rpartition("__")[2] == "cv"]
    for owner in owners:
        folds = settings[f"{owner}cv"]
        is_outermost = not any(owner != other and owner.startswith(other) for other in owners)
        if is_outermost and (folds is None or isinstance(folds, int)):
            estimator.set_params(**{f"{owner}cv": GroupKFold(folds or 5)})
    return estimator


class Delivery:
    """How to call `fit` on the clones of one estimator."""

    def __init__(self, estimator: BaseEstimator) -> None:
        parts = [part for _, part in walk(estimator)]
        self._needs_groups = any(map(_splits_by_group, parts))
        keyword = _keyword(estimator)
        has_requests = any(_stored_request(part) is not None for part in parts[1:])
        if not all(_accepts_weights(model) for model in _models(estimator)):
            self._routes, self.weight_argument = False, None
        elif (keyword is None or has_requests) and _can_route(estimator):
            self._routes, self.weight_argument = True, _WEIGHT
        else:
            self._routes, self.weight_argument = False, keyword

    def fit(
        self,
        estimator: BaseEstimator,
        X: ArrayLike,
        y: ArrayLike,
        weight: Floats | None,
        groups: Ints | None,
    ) -> None:
        options: dict[str, ArrayLike] = {}
        if self._needs_groups:
            if groups is None:
                raise OdtrError("Its splitter needs groups. Give the model cluster=, or use KFold.")
            _split_in_advance(estimator, X, y, groups)
            if any(_splits_by_group(part) for _, part in walk(estimator)):
                _refuse_groups_in_stacks(estimator)
                options["groups"] = groups  # only routing can follow rows into a resample
        routes = bool(options) or (weight is not None and self._routes)
        with sklearn.config_context(enable_metadata_routing=routes):
            if weight is not None:
                options[_WEIGHT if routes else str(self.weight_argument)] = weight
                if routes:
                    _request_weights(estimator)
            estimator.fit(X, y, **options)


def _is_a(estimator: object, *names: str) -> bool:
    return any(kind.__name__ in names for kind in type(estimator).__mro__)


def _members(estimator: BaseEstimator) -> list[BaseEstimator]:
    """The estimators, one level down, whose fits make this one's predictions."""
    if isinstance(estimator, FrozenEstimator):
        return []
    if isinstance(estimator, Pipeline):
        found = [estimator.steps[-1][1]]
    elif _is_a(estimator, *_COMMITTEES):
        found = [member for _, member in estimator.estimators]
        found.append(getattr(estimator, "final_estimator", None))
    else:
        found = [getattr(estimator, name, None) for name in ("estimator", "regressor")]
        found += _alternatives(estimator)
    return [member for member in found if isinstance(member, BaseEstimator)]


def _alternatives(search: BaseEstimator) -> list[object]:
    """The predictors that a search may swap in."""
    grids = getattr(search, "param_grid", None) or getattr(search, "param_distributions", [])
    return [
        choice
        for grid in ([grids] if isinstance(grids, dict) else grids)
        for choices in grid.values()
        if isinstance(choices, list | tuple)
        for choice in choices
        if hasattr(choice, "predict") and not hasattr(choice, "transform")
    ]


def _weighs_for_its_members(estimator: BaseEstimator) -> bool:
    """Whether weights that reach it count, whatever its members take."""
    if not has_fit_parameter(estimator, _WEIGHT):
        return False
    if _is_a(estimator, *_RESAMPLERS) or not type(estimator).__module__.startswith("sklearn."):
        return True
    return all(isinstance(member, FrozenEstimator) for member in _members(estimator))


def _models(estimator: BaseEstimator) -> Iterator[BaseEstimator]:
    """The innermost estimators that must get the weights."""
    members = [] if _weighs_for_its_members(estimator) else _members(estimator)
    if not members:
        yield estimator
    for member in members:
        yield from _models(member)


def _accepts_weights(model: BaseEstimator) -> bool:
    # With no regressor given, a transformed target is fitted by least squares.
    return has_fit_parameter(model, _WEIGHT) or _is_a(model, "TransformedTargetRegressor")


def _keyword(estimator: BaseEstimator) -> str | None:
    """The keyword that reaches every model without routing."""
    if _weighs_for_its_members(estimator):
        return _WEIGHT
    inner = {_keyword(member) for member in _members(estimator)}
    if None in inner or not (inner or _accepts_weights(estimator)):
        return None
    if isinstance(estimator, Pipeline):
        return f"{estimator.steps[-1][0]}__{inner.pop()}"
    is_foreign = not type(estimator).__module__.startswith("sklearn.")
    forwards = _is_a(estimator, *_FORWARDERS) or (is_foreign and hasattr(estimator, "scoring"))
    if forwards and not _is_a(estimator, "RFECV"):
        first = str(_keyword(_members(estimator)[0])) if inner else _WEIGHT
        return first if all(first.endswith(str(keyword)) for keyword in inner) else None
    passes_on = has_fit_parameter(estimator, _WEIGHT) or _is_a(estimator, *_COMMITTEES)
    return _WEIGHT if passes_on and inner == {_WEIGHT} else None


def _can_route(estimator: BaseEstimator) -> bool:
    trial = clone(estimator)
    # AdaBoost refuses weights whenever routing is on.
    if any(_is_a(model, *_BOOSTERS) for _, model in walk(trial)):
        return False
    with sklearn.config_context(enable_metadata_routing=True):
        try:
            _request_weights(trial)
            return bool(get_routing_for_object(trial).consumes("fit", [_WEIGHT]))
        except (NotImplementedError, TypeError, ValueError):
            return False


def _request_weights(estimator: BaseEstimator) -> None:
    """Have every model and score ask for the weights. Other steps do only if the user said so."""
    for model in _models(estimator):
        if _is_a(model, "TransformedTargetRegressor") and model.regressor is None:
            from sklearn.linear_model import LinearRegression

            model.regressor = LinearRegression()
        if _is_a(model, *_BAGGERS) and model.estimator is None:  # 1.6 asks its default tree
            from sklearn import tree

            is_class = is_classifier(model)
            model.estimator = (
                tree.DecisionTreeClassifier if is_class else tree.DecisionTreeRegressor
            )()
    needed = {id(part) for model in _models(estimator) for _, part in walk(model)}
    for _, part in list(walk(estimator)):
        if not isinstance(part, BaseEstimator) or isinstance(part, FrozenEstimator):
            continue
        if _can_request(part, "fit"):
            said = _asked_for_weights(part, "fit")
            wanted = hasattr(part, "predict") if said is None else bool(said)
            part.set_fit_request(sample_weight=id(part) in needed or wanted)
        if _can_request(part, "score"):
            said = _asked_for_weights(part, "score")
            part.set_score_request(sample_weight=said is not False)
        scorer = _scorer(part)
        if hasattr(scorer, "set_score_request") and _stored_request(scorer) is None:
            part.scoring = cast(Any, scorer).set_score_request(sample_weight=True)


def _scorer(estimator: BaseEstimator) -> object:
    """A copy of the scorer by which the estimator tunes itself, or None if it has none."""
    scoring = getattr(estimator, "scoring", None)
    # While a default is changing, scikit-learn puts "warn" in the place of None.
    if scoring in (None, "warn") and _is_a(estimator, "RFECV", "LogisticRegressionCV"):
        scoring = "accuracy" if is_classifier(estimator) else "r2"
    if isinstance(scoring, str):  # other words, such as boosting's "loss", are its own affair
        return get_scorer(scoring) if scoring in get_scorer_names() else None
    return deepcopy(scoring)


def _stored_request(part: object) -> MetadataRequest | None:
    """What the user set with `set_fit_request` or its like. The attribute's name is private."""
    stored = getattr(part, "__dict__", {}).values()
    return next((value for value in stored if isinstance(value, MetadataRequest)), None)


def _asked_for_weights(estimator: BaseEstimator, method: str) -> bool | str | None:
    """Whether the user, or else the estimator's class, wants weights there; None if unsaid."""
    request = _stored_request(estimator) or get_routing_for_object(estimator)
    if not isinstance(request, MetadataRequest):
        return None
    return getattr(request, method).requests.get(_WEIGHT)


def _can_request(estimator: BaseEstimator, method: str) -> bool:
    setter = getattr(estimator, f"set_{method}_request", None)
    return setter is not None and _WEIGHT in signature(setter).parameters


def _splits_by_group(part: object) -> bool:
    if not is_splitter(part):
        return False
    # A splitter of the user's own says nothing of itself, unless `groups` has no default.
    groups = signature(part.split).parameters.get("groups")  # type: ignore[attr-defined]
    if groups is not None and groups.default is groups.empty:
        return True
    return bool(get_routing_for_object(part).consumes("split", ["groups"]))


def _refuse_groups_in_stacks(estimator: BaseEstimator) -> None:
    for _, stack in walk(estimator):
        if _is_a(stack, *_STACKS) and any(_splits_by_group(p) for _, p in walk(stack)):
            raise OdtrError(
                "scikit-learn cannot pass groups to the members of a stack, or to a stack in a "
                "search. List the members as separate learners, which are stacked by cluster."
            )


def _split_in_advance(estimator: object, X: ArrayLike, y: ArrayLike, groups: Ints) -> None:
    """Replace by its splits each group splitter that will see exactly these rows."""
    if not isinstance(estimator, BaseEstimator) or isinstance(estimator, FrozenEstimator):
        return
    if _splits_by_group(getattr(estimator, "cv", None)):
        estimator.cv = list(estimator.cv.split(X, y, groups))
    inner: list[object] = []
    if isinstance(estimator, Pipeline):
        inner = [step for _, step in estimator.steps]
    elif isinstance(estimator, FeatureUnion):
        inner = [step for _, step in estimator.transformer_list]
    elif isinstance(estimator, ColumnTransformer):
        inner = [step for _, step, _ in estimator.transformers]
    elif _is_a(estimator, *_SAME_ROWS):
        inner = [*_members(estimator)]
    for part in [*inner, getattr(estimator, "final_estimator", None)]:
        _split_in_advance(part, X, y, groups)
