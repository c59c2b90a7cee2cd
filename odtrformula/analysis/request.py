"""Check the arguments of `Model.fit`, and the folds, before anything is fitted."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from odtrformula.arrays import Ints
from odtrformula.compiler.study import Study
from odtrformula.crossfit.engine import CrossFit
from odtrformula.crossfit.partition import Blocks, draw_folds
from odtrformula.data.roles import code_groups
from odtrformula.errors import OdtrError, check_choice, count, show
from odtrformula.estimators import registry
from odtrformula.limits import MAX_FOLDS
from odtrformula.spec.rules import is_whole_number


@dataclass(frozen=True)
class Request:
    estimators: tuple[str, ...]
    folds: Any
    targeting: str
    ci_prob: float
    seed: int
    n_jobs: int
    progressbar: bool | None

    @property
    def folds_drawn(self) -> bool:
        return is_whole_number(self.folds)

    @property
    def schemes(self) -> list[registry.Scheme]:
        return list(dict.fromkeys(registry.SCHEME[name] for name in self.estimators))


def read_request(
    estimators: Any,
    folds: Any,
    targeting: str,
    ci_prob: Any,
    random_seed: Any,
    n_jobs: Any,
    progressbar: Any,
) -> Request:
    if estimators is None:
        estimators = registry.DEFAULT
    names = list(estimators) if np.ndim(estimators) or isinstance(estimators, set) else [estimators]
    if not names:
        raise OdtrError(f"estimators is empty. Choose from {show(registry.SCHEME)}.")
    for name in names:
        check_choice("estimators", name, registry.SCHEME)
    check_choice("targeting", targeting, ("fold", "pooled"))
    if not (isinstance(ci_prob, float) and 0 < ci_prob < 1):
        raise OdtrError(f"ci_prob={ci_prob!r} must lie between 0 and 1, such as 0.95.")
    check_jobs(n_jobs)
    seed = read_seed(random_seed)
    return Request(
        tuple(dict.fromkeys(names)), folds, targeting, ci_prob, seed, n_jobs, progressbar
    )


def check_jobs(n_jobs: Any) -> None:
    if not is_whole_number(n_jobs) or n_jobs == 0:
        raise OdtrError(f"n_jobs={n_jobs!r} must be a number of processes, or -1 for all cores.")


def read_seed(random_seed: Any) -> int:
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**31))
    if not is_whole_number(random_seed) or not 0 <= random_seed < 2**63:
        raise OdtrError(f"random_seed={random_seed!r} must be a whole number, from 0 to 2**63 - 1.")
    return int(random_seed)


def read_folds(folds: Any, study: Study, seed: int) -> tuple[Ints, list[Any]]:
    """Each row's fold, as a position in the sorted labels, and those labels."""
    sample = study.sample
    if is_whole_number(folds):
        unit = "row" if sample.cluster is None else "cluster"
        n_units = len(sample) if sample.cluster is None else int(sample.cluster.max()) + 1
        if folds > n_units:
            raise OdtrError(f"folds={folds} is more than the {count(n_units, unit)}. Use fewer.")
        _check_count(folds)
        rng = np.random.default_rng([seed, 0])
        return draw_folds(sample.arm, sample.cluster, int(folds), rng), list(range(folds))
    if isinstance(folds, str):
        study.roles.check_baseline([folds], "folds=")
    elif np.ndim(folds) == 0:
        raise OdtrError(f"folds={folds!r} must be a count, a column's name or a label per row.")
    given = study.table.raw(folds) if isinstance(folds, str) else study.align(folds, "folds=")
    fold, labels = code_groups(given)
    if (fold < 0).any():
        raise OdtrError(f"folds= is missing in {count((fold < 0).sum(), 'row')}. Label every row.")
    _check_count(len(labels))
    if sample.cluster is not None and study.cluster_labels is not None:
        last_fold = np.empty(len(study.cluster_labels), dtype=np.intp)
        last_fold[sample.cluster] = fold
        if (split := np.unique(sample.cluster[last_fold[sample.cluster] != fold])).size:
            raise OdtrError(
                f"folds= splits clusters ({show([study.cluster_labels[at] for at in split])}), so "
                "a fold would not be independent of its training rows. Keep each cluster in one "
                "fold, or give a count."
            )
    return fold, labels


def _check_count(n_folds: int) -> None:
    if not 2 <= n_folds <= MAX_FOLDS:
        raise OdtrError(
            f"folds= gives {count(n_folds, 'fold')}, but there must be from 2 to the limit of "
            f"{MAX_FOLDS}. Ten is usual."
        )


def check_training_sets(crossfit: CrossFit, study: Study, fold_labels: list[Any]) -> None:
    """Every fit needs people with an outcome in every arm, and every fold some weight."""
    sample, partition = crossfit.sample, crossfit.partition
    counted = sample.seen & (sample.weight > 0)
    sizes = {
        block: np.bincount(sample.arm[rows], counted[rows], sample.n_arms)
        for block, rows in partition.block_rows.items()
    }
    for fold, label in enumerate(fold_labels):
        if not sample.weight[partition.block_rows[fold]].any():
            raise OdtrError(f"Every row in fold {label!r} has weight zero. Remove those rows.")
    for training in sorted(crossfit.training_sets, key=len, reverse=True):
        if not training:
            raise OdtrError(
                "A fold has a single row or cluster, so it cannot be split to tune the learners. "
                "Use at least 3 folds; for the 'online' estimator, use fewer, larger folds."
            )
        if (total := sum((sizes[block] for block in training), np.zeros(1))).min() == 0:
            raise OdtrError(_absent_arm(int(total.argmin()), training, crossfit, study))


def _absent_arm(arm: int, training: Blocks, crossfit: CrossFit, study: Study) -> str:
    sample = study.sample
    size = int((sample.seen & (sample.weight > 0) & (sample.arm == arm)).sum())
    share = len(crossfit.partition.rows(training)) / len(sample)
    fix = "Merge it with another arm or remove it, or choose folds that spread it out."
    if "earlier_folds" in crossfit.pieces and share < 0.5:
        fix = "The 'online' estimator starts from the first fold alone; use fewer, larger folds."
    return (
        f"Arm {study.arms.labels[arm]!r} has {count(size, 'row')} with an outcome, and cannot be "
        f"in every training set: one with {math.floor(100 * share)}% of the rows lacks it. {fix}"
    )
