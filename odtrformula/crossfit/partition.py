"""One partition of the rows into folds, which is reused at every level of cross-validation.

A block is a fold, or a part of one, and a training set is named by the tuple of its blocks. A
training set is cross-validated over the same folds, so its inner fits leave out two folds. The fit
without folds u and v then serves both the set without u and the set without v, and is made once.
"""

import heapq
import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
import pandas as pd

from odtrformula.core.arrays import Ints
from odtrformula.core.sample import Sample
from odtrformula.core.seeds import SEED_STREAMS
from odtrformula.estimators.scores import Scheme

Blocks = tuple[int, ...]  # a set of rows, named by the folds (or parts of a fold) that it joins
Piece = tuple[Blocks, int]  # the rows fitted on, and a block that the fit predicts
# A training set of one fold has no other folds to validate on, so it is cut into this many parts.
PARTS = 5
# The online estimator only trains on this share of the folds, so that its first fits have data.
# The share is small because those rows add nothing to the estimate's precision.
BURN_IN = 0.1


def draw_folds(arm: Ints, cluster: Ints | None, n_folds: int, rng: np.random.Generator) -> Ints:
    """Draw each row's fold, balancing the arms and keeping clusters whole.

    The outcome plays no part, so a fold's outcomes cannot affect which rows train its fits.
    """
    # Numbering by first appearance makes the draw blind to how arms and clusters are labelled.
    stratum = pd.factorize(arm)[0]
    if cluster is None:
        order = rng.permutation(len(arm))
        order = order[_stable_order(stratum[order])]
        fold = np.empty(len(arm), dtype=np.intp)
        fold[order] = rng.permutation(n_folds)[np.arange(len(arm)) % n_folds]
        return fold
    cluster = pd.factorize(cluster)[0]
    sizes = np.zeros((cluster.max() + 1, stratum.max() + 1), dtype=np.intp)
    np.add.at(sizes, (cluster, stratum), 1)
    return _deal_clusters(sizes, n_folds, rng)[cluster]


def _stable_order(codes: Ints) -> Ints:
    return np.argsort(codes.astype(np.int16), kind="stable")  # a radix sort, for short integers


def _deal_clusters(sizes: Ints, n_folds: int, rng: np.random.Generator) -> Ints:
    """Give each cluster, largest first, to the fold with the fewest rows of its main arm.

    `sizes` counts rows, and is shaped (clusters, arms). The result is each cluster's fold.
    """
    total, main_arm = sizes.sum(axis=1), sizes.argmax(axis=1)
    is_mixed = (sizes > 0).sum(axis=1) > 1
    if is_mixed.mean() > 0.5:  # arms vary within clusters, so balance by themselves
        main_arm[:] = 0
    order = rng.permutation(len(sizes))
    order = order[np.argsort(-total[order], kind="stable")]
    fold = np.empty(len(sizes), dtype=np.intp)
    filled = np.zeros(n_folds, dtype=np.intp)
    for arm in np.unique(main_arm):
        # The next fold has the fewest rows of this arm, then the fewest in all, then a random rank.
        heap = [(0, filled[at], rank, at) for rank, at in enumerate(rng.permutation(n_folds))]
        heapq.heapify(heap)
        for member in order[main_arm[order] == arm]:
            in_arm, _, rank, at = heap[0]
            fold[member] = at
            filled[at] += total[member]
            heapq.heapreplace(heap, (in_arm + total[member], filled[at], rank, at))
    return fold


class Partition:
    """Folds, and the training sets made from them.

    A training set is cross-validated over its own folds. One that is a single fold is first
    split into parts, which are numbered after the folds.
    """

    def __init__(self, fold: Ints, sample: Sample, seed: int, n_folds: int = 0) -> None:
        self.fold = fold
        self.n_folds = n_folds or int(fold.max()) + 1
        self.everything: Blocks = tuple(range(self.n_folds))
        order = _stable_order(fold)
        self.block_rows: dict[int, Ints] = dict(
            enumerate(np.split(order, np.cumsum(np.bincount(fold, minlength=self.n_folds))[:-1]))
        )
        self._sample = sample
        self._seed = seed
        self._parts: dict[int, Blocks] = {}

    def of_rows(self, rows: Ints, sample: Sample) -> "Partition":
        """Restrict the folds to some rows, which make up `sample`. A fold may then be empty."""
        if len(rows) == len(self.fold) and sample is self._sample:
            return self
        return type(self)(self.fold[rows], sample, self._seed, self.n_folds)

    def coarse(self) -> "Partition":
        """The same folds, with only a few inner fits in each training set."""
        return _CoarsePartition(self.fold, self._sample, self._seed, self.n_folds)

    def rows(self, blocks: Sequence[int]) -> Ints:
        """Return the rows of these blocks, one block after another."""
        return np.concatenate(
            [self.block_rows[block] for block in blocks] or [np.empty(0, np.intp)]
        )

    def predicted_rows(self, pieces: Sequence[Piece]) -> Ints:
        """Return the rows that these pieces predict, one piece after another."""
        return self.rows([block for _, block in pieces])

    def spans(self, blocks: Sequence[int]) -> list[slice]:
        """Return the slice that each block takes up within `rows(blocks)`."""
        edges = accumulate((len(self.block_rows[block]) for block in blocks), initial=0)
        return [slice(start, stop) for start, stop in pairwise(edges)]

    def ordered_rows(self, blocks: Sequence[int]) -> Ints:
        """Return the rows of these blocks in the study's order, in which memory is read faster."""
        if max(blocks) >= self.n_folds:
            return np.sort(self.rows(blocks))
        inside = np.ones(len(self.fold), dtype=bool)
        for fold in set(self.everything) - set(blocks):
            inside[self.block_rows[fold]] = False
        return np.flatnonzero(inside)

    def inner_blocks(self, training: Blocks) -> Blocks:
        """Return the blocks that a training set is cross-validated over: its folds, or parts."""
        if len(training) > 1:
            return training
        (fold,) = training
        if fold not in self._parts:
            rows = self.block_rows[fold]
            cluster = None if self._sample.cluster is None else self._sample.cluster[rows]
            # Its own stream, so that no other fold's rows can change this split.
            rng = np.random.default_rng([self._seed, SEED_STREAMS["parts"], fold])
            part = draw_folds(self._sample.steps[0].arm[rows], cluster, PARTS, rng)
            first = self.n_folds + PARTS * fold
            self.block_rows |= {first + int(at): rows[part == at] for at in np.unique(part)}
            self._parts[fold] = tuple(first + int(at) for at in np.unique(part))
        return self._parts[fold]

    def inner_splits(self, training: Blocks) -> list[Piece]:
        """Pair each block of a training set with the smaller training set that leaves it out."""
        blocks = self.inner_blocks(training)
        return [(blocks[:at] + blocks[at + 1 :], held) for at, held in enumerate(blocks)]

    def scored(self, scheme: Scheme) -> dict[Blocks, Blocks]:
        """Map each training set of a scheme to the folds that it scores."""
        if scheme == "whole_sample":
            return {self.everything: self.everything}
        if scheme == "other_folds":
            return {
                training: (fold,)
                for training, fold in Partition.inner_splits(self, self.everything)
            }
        first = math.ceil(BURN_IN * self.n_folds - 1e-9)  # so that rounding cannot add a fold
        return {self.everything[:fold]: (fold,) for fold in range(first, self.n_folds)}

    def seed_for(self, stream: str, training: Blocks) -> tuple[int, ...]:
        """Return a fit's seed, which depends on its rows and not on the order of the work."""
        return (self._seed, SEED_STREAMS[stream], len(training), *training)


class _CoarsePartition(Partition):
    """Holds out a third of a training set's blocks at a time, and not one block at a time.

    In a cohort no inner fit can be shared between training sets, since each has its own response.
    With ten folds this chooses an ensemble's weights from three fits in place of nine.
    """

    def inner_splits(self, training: Blocks) -> list[Piece]:
        blocks = self.inner_blocks(training)
        return [
            (tuple(each for each in blocks if each not in blocks[at % 3 :: 3]), held)
            for at, held in enumerate(blocks)
        ]
