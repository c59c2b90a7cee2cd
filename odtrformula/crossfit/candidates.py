"""Fit and query any one learner: cloned, seeded, weighted, and checked."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.utils import get_tags

from odtrformula.core.arrays import Floats, Ints, one_hot
from odtrformula.core.memory import check_memory
from odtrformula.core.process_state import recording_warnings, with_global_seed
from odtrformula.errors import OdtrError, shorten
from odtrformula.learners.auto import OutcomeBlips
from odtrformula.learners.foreign.metadata import Delivery
from odtrformula.learners.foreign.nested import walk
from odtrformula.learners.foreign.seeding import draw_seed, seed_hidden_parts
from odtrformula.learners.regression.family import FamilyGLM
from odtrformula.learners.regression.glm import LinearGLM, LogisticGLM

# What a library is fitted to. With a censored time, "outcome" is the event's hazard. "cost" is that
# of later stages' treatments, and takes the outcome's library.
Role = Literal["outcome", "competing", "propensity", "missingness", "censoring", "cost", "rule"]
Fitted: TypeAlias = BaseEstimator | float  # for a constant target, just that constant


@dataclass(frozen=True)
class Candidate:
    """A member of a library: an unfitted estimator, and which of the matrices it reads."""

    name: str
    estimator: BaseEstimator
    matrix: int
    column_names: tuple[str, ...] | None = None
    is_default: bool = False  # a member of "auto", which the package is free to tune

    @cached_property
    def is_classifier(self) -> bool:
        return is_classifier(self.estimator)

    @property
    def outcome_learner(self) -> int | None:
        """The position of the outcome learner whose blips it stands for, if it is such."""
        return self.estimator.position if isinstance(self.estimator, OutcomeBlips) else None

    @cached_property
    def takes_many_classes(self) -> bool:
        return self.is_classifier and get_tags(self.estimator).classifier_tags.multi_class

    @cached_property
    def _delivery(self) -> Delivery:
        return Delivery(self.estimator)

    @cached_property
    def _parameters(self) -> dict[str, object]:
        return self.estimator.get_params()

    @property
    def parts(self) -> list[object]:
        """The estimator and its settings, which include any estimators nested in it."""
        return [self.estimator, *self._parameters.values()]

    @cached_property
    def _is_ours(self) -> bool:
        return type(self.estimator).__module__.startswith("odtrformula.")

    @cached_property
    def _is_self_contained(self) -> bool:
        """Whether it is known to draw on no randomness but its own `random_state`."""
        homes = (type(part).__module__ for _, part in walk(self.estimator))
        return all(home.startswith("odtrformula.") for home in homes)

    @cached_property
    def _is_plain_scikit_learn(self) -> bool:
        """Then it predicts without the global generators, which take time to save and restore."""
        return self._is_flat and type(self.estimator).__module__.startswith("sklearn.")

    @cached_property
    def _is_flat(self) -> bool:
        return all(value is None or np.isscalar(value) for value in self._parameters.values())

    def _fresh(self, seed: tuple[int, ...]) -> BaseEstimator:
        if self._is_flat and self._is_ours:  # sharing its settings saves most of a small fit's cost
            estimator = object.__new__(type(self.estimator))
            vars(estimator).update(vars(self.estimator))
        else:
            estimator = clone(self.estimator)
        settings = {}
        for key, value in self._parameters.items():
            if key.rpartition("__")[2] == "random_state" and value is None:
                settings[key] = draw_seed(seed, key)
            elif key.rpartition("__")[2] == "n_jobs" and value not in (None, 1):
                settings[key] = 1  # the fits themselves are what runs in parallel
        if self._is_flat and self._is_ours:
            vars(estimator).update(settings)
        elif settings:
            estimator.set_params(**settings)
        if not (self._is_flat or self._is_self_contained):
            seed_hidden_parts(estimator, seed)
        return estimator

    def working_bytes(self, n_rows: int, width: int) -> int:
        """About the peak memory of one fit, with its copy of the rows; a floor for others' code."""
        own = [
            part.working_cells(n_rows, width)
            for part in self.parts
            if isinstance(part, BaseEstimator) and hasattr(part, "working_cells")
        ]
        return 8 * (n_rows * width * (1 if self._is_ours else 2) + max(own, default=0))

    def check_memory(self, n_rows: int, width: int) -> None:
        what = f"Fitting {self.name!r} to {n_rows:,} rows and {width:,} columns"
        check_memory(self.working_bytes(n_rows, width), what)

    def _inputs(self, X: Floats) -> Floats | pd.DataFrame:
        return X if self.column_names is None else pd.DataFrame(X, columns=self.column_names)

    def fit(
        self,
        X: Floats,
        y: Floats | Ints,
        weight: Floats | None,
        seed: tuple[int, ...],
        groups: Ints | None = None,
    ) -> Fitted:
        if y.min() == y.max():
            return float(y[0])
        weight = None if weight is None else weight / weight.mean()
        if self._is_self_contained:
            options = {} if weight is None else {"sample_weight": weight}
            estimator = self._fresh(seed)
            estimator.fit(self._inputs(X), y, **options)
            return estimator

        def attempt() -> BaseEstimator:
            estimator = self._fresh(seed)
            # Some estimators overwrite their input.
            own_weight = None if weight is None else weight.copy()
            self._delivery.fit(estimator, self._inputs(X.copy()), y.copy(), own_weight, groups)
            return estimator

        return with_global_seed(draw_seed(seed, "global state"), attempt)

    def fit_classes(
        self,
        X: Floats,
        y: Ints,
        n_classes: int,
        weight: Floats | None,
        seed: tuple[int, ...],
        groups: Ints | None = None,
    ) -> list[Fitted]:
        """One fit, or for an estimator that knows only two classes, one per class."""
        if self.takes_many_classes:
            return [self.fit(X, y, weight, seed, groups)]
        kind = np.intp if self.is_classifier else float
        wanted = range(n_classes) if n_classes > 2 else [1]
        return [self.fit(X, (y == label).astype(kind), weight, seed, groups) for label in wanted]

    def fit_fractions(
        self,
        X: Floats,
        y: Floats,
        weight: Floats | None,
        seed: tuple[int, ...],
        groups: Ints | None = None,
    ) -> list[Fitted]:
        """As `fit_classes` with two classes, where `y` is each row's probability of the second."""
        if not self.is_classifier or isinstance(self.estimator, LogisticGLM):
            return [self.fit(X, y, weight, seed, groups)]
        # A drawn class has the right mean. A bootstrap would part the two copies of a row, below,
        # and a leaf that holds one of them ignores its weight.
        is_bagged = any(
            name.endswith("bootstrap") and value for name, value in self._parameters.items()
        )
        if self._delivery.weight_argument is None or is_bagged:
            drawn = np.random.default_rng(draw_seed(seed, "classes")).random(len(y)) < y
            return self.fit_classes(X, drawn.astype(np.intp), 2, weight, seed, groups)
        # Each row once for each class, weighted by its probability: the same likelihood.
        shares = np.column_stack([1 - y, y]) * (1 if weight is None else weight[:, None])
        row, label = np.nonzero(shares > 0)
        groups = row if groups is None else groups[row]
        return self.fit_classes(X[row], label, 2, shares[row, label], seed, groups)

    def _ask(self, method: Callable[[ArrayLike], ArrayLike], X: Floats) -> Floats:
        if self._is_self_contained or self._is_plain_scikit_learn:
            return _finite(method(self._inputs(X)))
        return _finite(with_global_seed(0, lambda: method(self._inputs(X))))

    def predict(self, fitted: Fitted, X: Floats) -> Floats:
        if isinstance(fitted, float):
            return np.full(len(X), fitted, dtype=float)
        return self._ask(fitted.predict, X).reshape(len(X))

    def predict_classes(self, fits: list[Fitted], X: Floats, n_classes: int) -> Floats:
        """Class probabilities, (rows, classes)."""
        if self.takes_many_classes:
            return self._probabilities(fits[0], X, n_classes)
        each = np.column_stack(
            [
                self._probabilities(fit, X, 2)[:, 1] if self.is_classifier else self.predict(fit, X)
                for fit in fits
            ]
        ).clip(0, 1)
        if n_classes == 2:
            return np.column_stack([1 - each, each])
        each += 1e-12
        return each / each.sum(axis=1, keepdims=True)

    def _probabilities(self, fitted: Fitted, X: Floats, n_classes: int) -> Floats:
        if isinstance(fitted, float) and n_classes == 2:
            return np.tile([1 - fitted, fitted], (len(X), 1))
        if isinstance(fitted, float) or not hasattr(fitted, "predict_proba"):
            return one_hot(self.predict(fitted, X).astype(np.intp), n_classes)
        given = self._ask(fitted.predict_proba, X)
        if given.shape[1] == n_classes:
            return given
        probabilities = np.zeros((len(X), n_classes))
        probabilities[:, np.asarray(fitted.classes_, dtype=np.intp)] = given
        return probabilities


@dataclass(frozen=True)
class Library:
    """Candidates with their matrices, each (arms, rows, columns) or (1, rows, columns)."""

    candidates: tuple[Candidate, ...]
    matrices: tuple[Floats, ...]

    def __post_init__(self) -> None:
        for candidate in self.candidates:
            candidate.check_memory(*self.matrices[candidate.matrix].shape[1:])

    def __len__(self) -> int:
        return len(self.candidates)

    @cached_property
    def names(self) -> list[str]:
        return [candidate.name for candidate in self.candidates]

    def without_family(self) -> "Library":
        """For a response that is not the outcome, and so need not suit the outcome's family."""
        candidates = (
            replace(each, estimator=LinearGLM(each.estimator.fit_intercept))
            if isinstance(each.estimator, FamilyGLM)
            else each
            for each in self.candidates
        )
        return Library(tuple(candidates), self.matrices)

    @property
    def nbytes(self) -> int:
        return sum(matrix.nbytes for matrix in self.matrices)


@dataclass
class FitLog:
    """The first failure and the first warning of each learner, by name."""

    failures: dict[str, str] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)

    @classmethod
    def merged(cls, logs: Iterable["FitLog"]) -> "FitLog":
        merged = cls()
        for log in logs:
            merged.failures = log.failures | merged.failures
            merged.warnings = log.warnings | merged.warnings
        return merged

    def all_failed(self, what: str) -> OdtrError:
        causes = "; ".join(f"{name!r} ({cause})" for name, cause in self.failures.items())
        spare = "auto" if "glm" in self.failures else "glm"
        return OdtrError(f"Every learner for {what} failed: {causes}. Mend them, or add {spare!r}.")

    @contextmanager
    def watching(self, candidate: Candidate) -> Iterator[None]:
        """Record what goes wrong in the block, and carry on after it."""
        with recording_warnings() as caught:
            try:
                yield
            except MemoryError:
                raise
            except Exception as error:
                self.failures.setdefault(candidate.name, _first_line(error))
        for warning in caught:
            if not issubclass(warning.category, ResourceWarning | DeprecationWarning):
                self.warnings.setdefault(candidate.name, _first_line(warning.message))


def _first_line(problem: object) -> str:
    line = next(iter(str(problem).strip().splitlines()), "")
    return shorten(f"{type(problem).__name__}: {line}", 240).rstrip(".")


def _finite(predictions: ArrayLike) -> Floats:
    predictions = np.asarray(predictions, dtype=float)
    if not np.isfinite(predictions).all():
        raise FloatingPointError("it predicted NaN or infinity")
    return predictions
