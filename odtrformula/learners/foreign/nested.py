"""Find what a user's estimator holds, including what `get_params` does not look inside."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.frozen import FrozenEstimator


def is_splitter(part: object) -> bool:
    return hasattr(part, "split") and hasattr(part, "get_n_splits")


def walk(part: object, path: str = "") -> Iterator[tuple[str, object]]:
    """Every object in the settings, by path, parents first. Plain values and lists are skipped."""
    if part is None or isinstance(part, str | int | float | np.generic):
        return
    if not isinstance(part, Mapping | list | tuple):
        yield path, part
    for name, setting in _settings(part).items():
        yield from walk(setting, f"{path}/{name}")


def _settings(part: object) -> Mapping[str, object]:
    if isinstance(part, FrozenEstimator | type):  # clones share these, so they must not change
        return {}
    if isinstance(part, Mapping):
        return part
    if isinstance(part, list | tuple):
        return {str(at): item for at, item in enumerate(part)}
    if isinstance(part, partial):
        return part.keywords
    if isinstance(part, BaseEstimator):
        return part.get_params(deep=False)
    if is_splitter(part):  # a repeated splitter's `cv` is a class, but a wrapper's is an object
        found = {name: getattr(part, name, None) for name in ("random_state", "cv")}
        return {name: each for name, each in found.items() if not isinstance(each, type)}
    return {"random_state": getattr(part, "random_state", None)}  # as in SciPy's distributions


def fill_in_stacks(estimator: BaseEstimator) -> None:
    """Write out a stack's default last step, as it has no `predict` until that is known."""
    stacks = [part for _, part in walk(estimator) if getattr(part, "final_estimator", 0) is None]
    if stacks:
        # Imported here, as few fits need these slow modules.
        from sklearn.ensemble import StackingClassifier, StackingRegressor
        from sklearn.linear_model import LogisticRegression, RidgeCV

        for stack in stacks:
            if isinstance(stack, StackingClassifier | StackingRegressor):
                stack.final_estimator = LogisticRegression() if is_classifier(stack) else RidgeCV()
