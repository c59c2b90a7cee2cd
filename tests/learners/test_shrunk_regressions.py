"""The default library's splines and ridge, against known curves and statsmodels."""

import copy

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

from odtrformula.learners.default import sparse_splines
from odtrformula.learners.default.curve_basis import N_CURVES, CurveBasis
from odtrformula.learners.default.group_shrinkage import _orthogonalise
from odtrformula.learners.default.ridge import AveragedRidge
from odtrformula.learners.default.sparse_splines import SparseSplines


def draw(n, p, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, p)), rng


def test_the_basis_is_centred_and_uncorrelated_within_a_covariate():
    X, rng = draw(3000, 2)
    X = np.column_stack([np.exp(X[:, 0]), rng.integers(2, size=3000), np.ones(3000)])
    basis = CurveBasis(X)
    assert basis.varies.tolist() == [True, True, False] and len(basis.curves) == 1
    values = basis.evaluate(X)[[0, *basis.curves[0]]].astype(float)
    np.testing.assert_allclose(values.mean(axis=1), 0, atol=1e-5)
    np.testing.assert_allclose(np.corrcoef(values), np.eye(1 + N_CURVES), atol=1e-3)


def test_a_groups_rotation_is_its_eigendecomposition():
    X = draw(50, 10)[0]
    axes, spectrum, gram = np.zeros((10, 8)), np.zeros(10), X.T @ X
    _orthogonalise(gram, 2, 10, axes, spectrum)
    np.testing.assert_allclose(np.sort(spectrum[2:]), np.linalg.eigvalsh(gram[2:, 2:]), 1e-6)
    np.testing.assert_allclose(axes[2:].T * spectrum[2:] @ axes[2:], gram[2:, 2:], atol=1e-2)


@pytest.mark.parametrize("p", [4, 60])
def test_splines_find_a_curve_a_product_and_an_arms_modifier(p):
    def truth(X):
        return np.sin(2 * X[:, 1]) + X[:, 2] * X[:, 3] + X[:, 2] + X[:, 3] + X[:, 0] * X[:, -1]

    X, rng = draw(4000, p + 1)
    X[:, 0] = rng.integers(2, size=4000)
    model = SparseSplines(1).fit(X[:2000], truth(X[:2000]) + rng.normal(size=2000))
    assert np.mean((model.predict(X[2000:]) - truth(X[2000:])) ** 2) < 0.04


@pytest.mark.parametrize("learner", [SparseSplines(newton_steps=4), AveragedRidge(4)])
def test_on_many_rows_the_logit_link_gives_logistic_regression(learner):
    X, rng = draw(30_000, 2)
    y, weight = rng.binomial(1, expit(-2 + X @ [1.5, -1])), rng.uniform(1, 2, 30_000)
    expected = sm.GLM(y, sm.add_constant(X), sm.families.Binomial(), var_weights=weight).fit()
    assert np.abs(learner.fit(X, y, weight).predict(X) - expected.predict()).mean() < 0.004


def test_a_basis_too_large_to_hold_gives_the_same_fit(monkeypatch):
    X, rng = draw(20_000, 3)
    y, shared = X[:, 0] * X[:, 1] + rng.normal(size=20_000), SparseSplines().share_coding(X)
    held = copy.copy(shared).fit(X, y).predict(X)
    monkeypatch.setattr(sparse_splines, "_HELD_CELLS", 0)
    np.testing.assert_array_equal(copy.copy(shared).fit(X, y).predict(X), held)


@pytest.mark.parametrize("learner", [SparseSplines(), AveragedRidge()])
def test_a_wild_value_is_not_extrapolated_to(learner):
    X, rng = draw(500, 2)
    y = X[:, 0] + rng.normal(size=500)
    assert 2 < learner.fit(X, y).predict([[1e6, 0]]).item() < 5


def test_a_small_fit_does_not_depend_on_where_its_arrays_lie():
    rng, clutter = np.random.default_rng(0), []
    for n in range(20, 80, 2):
        X, y, found = rng.normal(size=(n, 2)), 1.0 * (rng.random(n) < 0.5), set()
        for _ in range(8):
            clutter = [np.empty(rng.integers(1, 300)) for _ in range(30)][::2] + clutter[:40]
            found.add(SparseSplines(0, 4, True).fit(X, y).predict(X).tobytes())
        assert len(found) == 1
