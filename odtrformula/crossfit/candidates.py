"""Fit and query any one learner, whether it is the package's own or a user's.

A `Candidate` copies and seeds its estimator for each fit, passes on weights and clusters, and
checks the predictions. A `Library` is the candidates of one SuperLearner with their design
matrices, and a `FitLog` records what went wrong, so that one learner's failure need not stop an
analysis.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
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

# What a library is fitted to. With a censored time, "outcome" is the event's hazard. "cost" is the
# cost of later treatments, and takes the outcome's library.
Role = Literal["outcome", "competing", "propensity", "missingness", "censoring", "cost", "rule"]
Fitted: TypeAlias = BaseEstimator | float  # for a constant target, just that constant

# With a fit for each class, this keeps a row's probabilities from all being zero.
_LEAST_PROBABILITY = 1e-12


@dataclass(frozen=True)
class Traits:
    """What the package may assume of a learner, or do to it. A user's own has none of these."""

    denoised: bool = False  # as a rule's learner, it takes winsorised, precision-weighted scores
    unweighted_response: bool = False  # later stages reach its scores without inverse weights
    clipped_blips: bool = False  # its blips may be clipped to the outcome's range
    flexible: bool = False  # its library's fitted effects can be trusted without weights
    shrunk: bool = False  # its probabilities avoid huge weights, but can leave some confounding
    fast: bool = False  # `repeats="auto"` may count it as a small multiple of a GLM's work
    releases_gil: bool = False  # it spends its time in kernels and BLAS, so threads can run it


# The package chose the members of "auto", so it knows them and is free to tune them.
AUTO_TRAITS = Traits(**{each.name: True for each in fields(Traits)})


@dataclass(frozen=True)
class Candidate:
    """A member of a library: an unfitted estimator, and which of the matrices it reads."""

    name: str
    estimator: BaseEstimator
    matrix: int  # a position in `Library.matrices`
    column_names: tuple[str, ...] | None = None  # given if the estimator wants a data frame
    traits: Traits = Traits()

    @cached_property
    def is_classifier(self) -> bool:
        return is_classifier(self.estimator)

    @property
    def outcome_learner(self) -> int | None:
        """For a rule candidate that is an outcome learner's blips, that learner's position."""
        return self.estimator.position if isinstance(self.estimator, OutcomeBlips) else None

    @cached_property
    def takes_many_classes(self) -> bool:
        return self.is_classifier and get_tags(self.estimator).classifier_tags.multi_class

    @cached_property
    def _delivery(self) -> Delivery:
        """How weights and clusters are passed to an estimator that is not the package's own."""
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
        """Whether it predicts without the global generators, which are slow to save and restore."""
        return self._is_flat and type(self.estimator).__module__.startswith("sklearn.")

    @cached_property
    def _is_flat(self) -> bool:
        """Whether every setting is a scalar, so that no estimator is nested in it."""
        return all(value is None or np.isscalar(value) for value in self._parameters.values())

    def _fresh(self, seed: tuple[int, ...]) -> BaseEstimator:
        """Return an unfitted copy that uses one job, with any unset seed filled in."""
        settings = {}
        for key, value in self._parameters.items():
            if key.rpartition("__")[2] == "random_state" and value is None:
                settings[key] = draw_seed(seed, key)
            elif key.rpartition("__")[2] == "n_jobs" and value not in (None, 1):
                settings[key] = 1  # the fits themselves are what runs in parallel
        if self._is_flat and self._is_ours:  # `clone` would be most of a small fit's cost
            estimator = object.__new__(type(self.estimator))
            vars(estimator).update(vars(self.estimator) | settings)
            return estimator
        estimator = clone(self.estimator)
        if settings:
            estimator.set_params(**settings)
        if not (self._is_flat or self._is_self_contained):
            seed_hidden_parts(estimator, seed)
        return estimator

    def working_bytes(self, n_rows: int, width: int) -> int:
        """Estimate one fit's peak memory. For another package's learner this is a lower bound."""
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
        """Fit a fresh copy of the estimator. `groups` are clusters, for one that cross-validates.

        A constant target is returned as a number, because many estimators refuse one. Another
        package's estimator may draw from the global generators, so those are seeded for it.
        """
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
        """Fit class codes: in one fit if the estimator can, or else each class against the rest."""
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
        """Fit a response from 0 to 1, as the probability of the second of two classes.

        Regressors and the logistic GLM take fractions as they are. Other classifiers need classes,
        so they get each row once for each class, with weights, or else a class drawn at random.
        """
        if not self.is_classifier or isinstance(self.estimator, LogisticGLM):
            return [self.fit(X, y, weight, seed, groups)]
        # A bootstrap would separate the two copies of a row, and a leaf that holds only one of them
        # ignores its weight. A drawn class is noisier, but has the right mean.
        is_bagged = any(
            name.endswith("bootstrap") and value for name, value in self._parameters.items()
        )
        if self._delivery.weight_argument is None or is_bagged:
            drawn = np.random.default_rng(draw_seed(seed, "classes")).random(len(y)) < y
            return self.fit_classes(X, drawn.astype(np.intp), 2, weight, seed, groups)
        # Weighting each copy by its class's probability gives the likelihood of the fractions.
        shares = np.column_stack([1 - y, y]) * (1 if weight is None else weight[:, None])
        row, label = np.nonzero(shares > 0)
        groups = row if groups is None else groups[row]
        return self.fit_classes(X[row], label, 2, shares[row, label], seed, groups)

    def _ask(self, method: Callable[[ArrayLike], ArrayLike], X: Floats) -> Floats:
        """Call a fitted estimator's method reproducibly, and refuse a result that is not finite."""
        if self._is_self_contained or self._is_plain_scikit_learn:
            return _finite(method(self._inputs(X)))
        return _finite(with_global_seed(0, lambda: method(self._inputs(X))))

    def predict(self, fitted: Fitted, X: Floats) -> Floats:
        if isinstance(fitted, float):
            return np.full(len(X), fitted, dtype=float)
        return self._ask(fitted.predict, X).reshape(len(X))

    def predict_classes(self, fits: list[Fitted], X: Floats, n_classes: int) -> Floats:
        """Return class probabilities, (rows, classes), from what `fit_classes` returned."""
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
        each += _LEAST_PROBABILITY
        return each / each.sum(axis=1, keepdims=True)

    def _probabilities(self, fitted: Fitted, X: Floats, n_classes: int) -> Floats:
        """Return one fit's class probabilities, with zero for any class that it never saw."""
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
    """The candidates of one SuperLearner, with the design matrices that they read.

    A matrix is (arms, rows, columns), with treatment set to each arm in turn, so that predicting
    under another arm needs no new matrix. One that does not involve treatment is (1, rows,
    columns).
    """

    candidates: tuple[Candidate, ...]
    matrices: tuple[Floats, ...]

    def take(self, rows: Ints) -> "Library":
        """The same candidates on some of the rows."""
        if all(matrix.shape[1] == len(rows) for matrix in self.matrices):
            return self
        return replace(self, matrices=tuple(each.take(rows, axis=1) for each in self.matrices))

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
    def is_flexible(self) -> bool:
        """Whether its fitted effects can be trusted without weights."""
        return all(candidate.traits.flexible for candidate in self.candidates)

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
        """Return the error to raise when no learner for `what` could be fitted."""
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
