"""Folds, training sets and the plan of fits."""

from itertools import combinations

import numpy as np
import pytest

from odtrformula.core.outcome import Outcome
from odtrformula.core.sample import Sample
from odtrformula.crossfit.partition import Partition, draw_folds
from odtrformula.crossfit.super_learner import Demand, plan_fits
from odtrformula.crossfit.training import Choices


def partition(n_folds, n=240):
    outcome = Outcome(np.arange(n, dtype=float), "gaussian", "Y")
    sample = Sample.of_one_stage(outcome, np.arange(n) // 7 % 2, 2, np.ones(n), None)
    return Partition(np.arange(n) % n_folds, sample, 1)


@pytest.mark.parametrize("seed", range(3))
def test_drawn_folds_keep_clusters_whole_and_balance_their_arms(seed):
    rng = np.random.default_rng(seed)
    cluster = rng.permutation(np.repeat(np.arange(40), 5))
    fold = draw_folds(cluster % 2, cluster, 4, rng)
    assert len(set(zip(cluster, fold, strict=True))) == 40
    assert (np.bincount(2 * fold + cluster % 2) == 25).all()


def test_a_scheme_never_scores_a_fold_that_it_was_fitted_on():
    assert partition(3).scored("other_folds") == {(1, 2): (0,), (0, 2): (1,), (0, 1): (2,)}
    assert partition(3).scored("earlier_folds") == {(0,): (1,), (0, 1): (2,)}
    assert next(iter(partition(20).scored("earlier_folds"))) == (0, 1)


def test_a_single_fold_is_split_into_parts_that_make_it_up():
    folds = partition(2)
    parts = folds.inner_blocks((1,))
    assert len(parts) == 5
    np.testing.assert_array_equal(folds.ordered_rows(parts), np.arange(1, 240, 2))
    for part, span in zip(parts, folds.spans(parts), strict=True):
        np.testing.assert_array_equal(folds.rows(parts)[span], folds.block_rows[part])


def test_ten_folds_share_their_inner_fits():
    folds = partition(10)
    scored = folds.scored("whole_sample") | folds.scored("other_folds")
    demands = {rows: Demand(frozenset(held), True, False, False) for rows, held in scored.items()}
    plan = plan_fits(folds, demands)
    assert len(plan) == 56
    for pair in combinations(range(10), 2):
        assert plan[tuple(fold for fold in range(10) if fold not in pair)] == set(pair)


def test_choices_unpack_to_probabilities():
    choices = Choices(np.array([0, 2, 1], np.int8), np.array([False, False, True]), 0.25, 3)
    assert choices.assignment().tolist() == [[1, 0, 0], [0, 0, 1], [0.75, 0.25, 0]]
