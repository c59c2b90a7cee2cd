"""Check the arguments of `Model.fit` before anything is fitted."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from odtrformula.core.checks import is_whole_number
from odtrformula.core.limits import MAX_REPEATS
from odtrformula.errors import OdtrError, check_choice, show
from odtrformula.estimators import registry
from odtrformula.estimators.registry import Targeting, Variance
from odtrformula.estimators.scores import Scheme

Folds = int | str | ArrayLike
Seed = int | np.random.Generator | None


@dataclass(frozen=True)
class Request:
    """The arguments of one call of `Model.fit`, checked and in a standard form."""

    estimators: tuple[str, ...]
    folds: Folds
    targeting: Targeting | None  # None to choose by the design
    variance: Variance
    repeats: int | None  # None to follow the size of the work
    ci_prob: float
    seed: int
    n_jobs: int
    progressbar: bool | None
    n_imputations: int = 1  # they share the work that "auto" allows for repeats

    @property
    def folds_drawn(self) -> bool:
        """Whether the folds are drawn at random, and not given by the user."""
        return is_whole_number(self.folds)

    @property
    def schemes(self) -> list[Scheme]:
        """The schemes that the estimators need, each once. Only these are scored."""
        return list(dict.fromkeys(registry.ESTIMATORS[name].scheme for name in self.estimators))


def read_request(
    estimators: str | Iterable[str] | None,
    folds: Folds,
    targeting: Targeting | None,
    variance: Variance,
    repeats: int | str,
    ci_prob: float,
    random_seed: Seed,
    n_jobs: int,
    progressbar: bool | None,
) -> Request:
    """Check the arguments of `Model.fit`, except the folds, which `read_folds` checks."""
    if estimators is None:
        estimators = registry.DEFAULT
    is_one = isinstance(estimators, str) or not isinstance(estimators, Iterable)
    names = [str(estimators)] if is_one else list(estimators)
    if not names:
        raise OdtrError(f"estimators is empty. Choose from {show(registry.ESTIMATORS)}.")
    for name in names:
        check_choice("estimators", name, registry.ESTIMATORS)
    if targeting is not None:
        check_choice("targeting", targeting, ("fold", "pooled"))
    check_choice("variance", variance, ("corrected", "paper"))
    if not (isinstance(ci_prob, float) and 0 < ci_prob < 1):
        raise OdtrError(f"ci_prob={ci_prob!r} must lie between 0 and 1, such as 0.95.")
    check_jobs(n_jobs)
    seed = read_seed(random_seed)
    chosen, n_repeats = tuple(dict.fromkeys(names)), _read_repeats(repeats, folds)
    return Request(
        chosen, folds, targeting, variance, n_repeats, ci_prob, seed, n_jobs, progressbar
    )


def _read_repeats(repeats: int | str, folds: Folds) -> int | None:
    """Return the number of partitions, or None if it is to follow the size of the work."""
    if isinstance(repeats, str) and repeats == "auto":
        return None if is_whole_number(folds) else 1
    if not is_whole_number(repeats) or not 1 <= int(repeats) <= MAX_REPEATS:
        raise OdtrError(
            f"repeats={repeats!r} must be 'auto', or a number of partitions from 1 to the limit "
            f"of {MAX_REPEATS}."
        )
    if int(repeats) > 1 and not is_whole_number(folds):
        raise OdtrError(
            f"repeats={repeats} draws new folds each time, but the folds were given. Give folds= "
            "a count, or leave out repeats=."
        )
    return int(repeats)


def check_jobs(n_jobs: int) -> None:
    if not is_whole_number(n_jobs) or n_jobs == 0:
        raise OdtrError(f"n_jobs={n_jobs!r} must be a number of jobs, or -1 for all cores.")


def read_seed(random_seed: Seed) -> int:
    """Return the seed as a whole number, drawing one if need be, so that it can be recorded."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**31))
    if not is_whole_number(random_seed) or not 0 <= random_seed < 2**63:
        raise OdtrError(f"random_seed={random_seed!r} must be a whole number, from 0 to 2**63 - 1.")
    return int(random_seed)
