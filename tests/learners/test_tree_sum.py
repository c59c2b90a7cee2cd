"""The sum of trees against brute force and known truths."""

import copy
import pickle

import numpy as np
import pytest

from odtrformula.core import kernels
from odtrformula.errors import OdtrError
from odtrformula.learners.default.bins import Bins
from odtrformula.learners.default.tree_sum import TreeSum, _Chain
from odtrformula.learners.default.tree_sum_kernel import MAX_LEAVES


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def rmse(found, truth):
    return np.sqrt(np.mean((found - truth) ** 2))


def leaf_of(tree, row):
    at = 0
    for number, leaf in enumerate(tree[1:], 1):
        if leaf["parent"] == at and (row[leaf["column"]] > leaf["cut"]) == leaf["above"]:
            at = number
    return at


def walk(leaves, sizes, binned):
    trees = np.split(leaves, np.cumsum(sizes)[:-1])
    return np.array([sum(t["value"][leaf_of(t, row)] for t in trees) for row in binned.T])


@pytest.mark.parametrize("levels", [1, 2, 3, 4, 5, 17, 128, 129, 256])
def test_bins_of_few_values_are_their_ranks(rng, levels):
    X = np.column_stack([rng.permutation(600) % levels for _ in range(3)]).astype(float)
    bins = Bins(X, 256)
    np.testing.assert_array_equal(bins.code(X), X.T)
    beyond = bins.code(np.array([[-1e300] * 3, [1e300] * 3]))
    np.testing.assert_array_equal(beyond, [[0, levels - 1]] * 3)


def test_bins_of_many_values_hold_equal_counts(rng):
    X = rng.lognormal(size=(1000, 1))
    np.testing.assert_array_equal(Bins(X, 40).code(X)[0], X[:, 0].argsort().argsort() // 25)


def test_predictions_are_the_stored_trees_walked_row_by_row(rng):
    X = np.column_stack([rng.integers(2, size=400), rng.normal(size=(400, 5))])
    y = X[:, 0] * X[:, 1] + np.sin(2 * X[:, 2]) + rng.normal(0, 0.2, 400)
    fit = TreeSum(4, 2, 0, n_arm_columns=1).fit(X, y)
    walked = walk(fit.leaves_, fit.sizes_, fit.bins_.code(X[:50]))
    np.testing.assert_allclose(fit.predict(X[:50]), fit.centre_ + fit.scale_ * walked, atol=1e-5)


def test_residuals_follow_the_trees_as_the_rows_in_use_grow(rng):
    X = np.column_stack([rng.integers(2, size=300), rng.normal(size=(300, 14))])
    y = 0.6 * X[:, 1] + X[:, 0] * (X[:, 2] > 0) + rng.normal(0, 0.3, 300)
    bins = Bins(X, 32)
    chain = _Chain(bins, X, y, rng.uniform(0.5, 1.5, 300), [0, 1, 0], 0)
    for stride in (3, 1):
        chain.take_every(stride)
        leaves, sizes = chain.sweep(3, 1)
        fitted = walk(leaves, sizes, bins.code(X[::stride]))
        np.testing.assert_allclose(chain.residual, y[::stride] - fitted, atol=1e-5)


def test_one_tree_draws_its_first_cut_from_the_posterior(rng):
    n, draws = 60, 2000
    X, weight = (np.arange(n) % 5.0)[:, None], rng.uniform(0.5, 1.5, n)
    y = 0.15 * X[:, 0] + rng.normal(size=n)
    y -= np.average(y, weights=weight)
    y *= 1.1 / np.sqrt(np.average(y**2, weights=weight))  # so the noise is at its cap of 1
    variance = 2 * 0.25 / 3  # of a leaf, given one empty tree

    def evidence(side):
        cov = np.diag(1 / weight) + variance * (side[:, None] == side)
        return np.exp(-(np.linalg.slogdet(cov)[1] + y @ np.linalg.solve(cov, y)) / 2)

    sides = [X[:, 0] > cut for cut in range(4)]
    prior = np.sqrt([(weight @ s + 1 / variance) * (weight @ ~s + 1 / variance) for s in sides])
    odds = [*(0.8 * prior / prior.sum() * [evidence(s) for s in sides]), 0.2 * evidence(y < np.inf)]
    bins, counts = Bins(X, 8), np.zeros(5)
    for seed in range(draws):
        chain = _Chain(bins, X, y, weight, [0], seed)
        chain.take_every(1)
        leaves, _ = chain.sweep(1, 1)
        counts[leaves["cut"][1] if len(leaves) > 1 else 4] += 1
    expected = draws * np.array(odds) / sum(odds)
    assert np.sum((counts - expected) ** 2 / expected) < 18.5  # chi-squared on 4, at 0.001


@pytest.mark.parametrize(("n", "p"), [(1000, 3), (1000, 200), (20_000, 5)])
def test_finds_a_corner(rng, n, p):
    X, new = rng.uniform(size=(n, p)), rng.uniform(size=(1000, p))
    truth, wanted = (1.0 * (x[:, 0] > 0.4) * (x[:, -1] < 0.6) for x in (X, new))
    fit = TreeSum(random_state=0).fit(X, truth + rng.normal(0, 0.5, n))
    assert rmse(fit.predict(new), wanted) < wanted.std() / 3


def test_finds_each_arms_effect(rng):
    W, dummies = rng.normal(size=(3000, 3)), np.eye(3)[:, 1:]
    arm, effects = rng.integers(3, size=3000), [np.zeros(3000), np.sign(W[:, 1]), np.full(3000, 2)]
    y = W[:, 0] + np.choose(arm, effects) + rng.normal(0, 0.5, 3000)
    fit = TreeSum(8, 7, 0, n_arm_columns=2).fit(np.column_stack([dummies[arm], W]), y)
    means = [fit.predict(np.column_stack([np.tile(row, (3000, 1)), W])) for row in dummies]
    assert max(rmse(means[k] - means[0], effects[k]) for k in (1, 2)) < 0.25


def test_less_noise_gets_more_trees(rng):
    X, noise = rng.normal(size=(500, 2)), rng.normal(size=500)
    clear, noisy = (TreeSum(random_state=0).fit(X, X[:, 0] + sd * noise) for sd in (0.1, 3))
    assert len(clear.sizes_) == 2.5 * len(noisy.sizes_)


def test_weights_choose_between_rows_that_disagree(rng):
    X, first = rng.normal(size=(1000, 2)), np.arange(1000) < 500
    step = np.sign(X[:, 0])
    fit = TreeSum(random_state=0).fit(X, np.where(first, step, -step), np.where(first, 1, 1e-3))
    assert rmse(fit.predict(X), step) < 0.25


def test_copies_share_the_coding_and_refits_otherwise_make_their_own(rng):
    X, y = rng.normal(size=(200, 2)), rng.normal(size=200)
    shared = TreeSum(random_state=0).share_coding(X)
    whole, half = copy.copy(shared).fit(X, y), copy.copy(shared).fit(X[:100], y[:100])
    assert whole.bins_ is half.bins_
    alone = TreeSum(random_state=0).fit(X[:, :1] + 9, y).fit(X, y)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(whole)).predict(X), alone.predict(X))
    with pytest.raises(OdtrError, match="made for 2 columns"):
        shared.fit(X[:, :1], y)


def test_short_calls_change_nothing(rng, monkeypatch):
    X = rng.normal(size=(300, 12))
    y = X[:, 0] + rng.normal(size=300)
    whole = TreeSum(random_state=0).fit(X, y).predict(X)
    monkeypatch.setattr(kernels, "_WORK_PER_CALL", 30_000)
    np.testing.assert_array_equal(TreeSum(random_state=0).fit(X, y).predict(X), whole)


@pytest.mark.parametrize("n", [2, 7, 300, 5000])
@pytest.mark.parametrize("treated", [0, 1, 5000])
def test_degenerate_data_give_sane_predictions(rng, n, treated):
    X = np.column_stack([np.arange(n) < treated, np.ones(n), rng.normal(size=n)])
    y, weight = rng.normal(size=n), np.where(np.arange(n) % 2, 1, 1e-60)
    y[0] = 1e6
    for weights in (None, weight):
        fit = TreeSum(8, 7, 0, n_arm_columns=1).fit(X, y, weights)
        assert np.abs(fit.predict(X)).max() < 2e6


def test_a_noiseless_outcome_stays_within_the_largest_tree(rng):
    X = np.column_stack([rng.integers(2, size=20_000), rng.uniform(size=(20_000, 3))])
    y = X[:, 0] * X[:, 1:].sum(axis=1)
    fit = TreeSum(1, 2, 0, n_arm_columns=1).fit(X, y)
    assert fit.sizes_.max() <= MAX_LEAVES
    assert rmse(fit.predict(X), y) < y.std() / 5


@pytest.mark.parametrize("settings", [{"n_trees": 0}, {"n_sweeps": 0}, {"n_arm_columns": 3}])
def test_impossible_settings_are_refused(rng, settings):
    with pytest.raises(OdtrError, match="at least one tree"):
        TreeSum(**settings).fit(rng.normal(size=(20, 2)), rng.normal(size=20))
