"""The hand-written kernels, each against a library or a brute-force calculation."""

from itertools import product

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import approx_fprime, minimize
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.svm import NuSVC, NuSVR
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from odtrformula.learners.paper import neural_net_kernel, svm
from odtrformula.learners.paper.forest import ForestClassifier, ForestRegressor
from odtrformula.learners.paper.mars import MARSClassifier, MARSRegressor
from odtrformula.learners.paper.mars_kernel import best_split
from odtrformula.learners.paper.neural_net import NeuralNetClassifier, NeuralNetRegressor
from odtrformula.learners.paper.tree import TreeClassifier, TreeRegressor
from odtrformula.learners.simd import bounded_exp


def sample(n=300, seed=0):
    """Columns, a continuous outcome, a 0/1 outcome, and weights of mean 1."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    y = np.abs(X[:, 0]) + X[:, 1] * (X[:, 2] > 0) + rng.normal(scale=0.5, size=n)
    weight = rng.uniform(0.2, 3, size=n)
    return X, y, 1.0 * (y > 0.8), weight / weight.mean()


def standardise(values, weight):
    centred = values - np.average(values, axis=0, weights=weight)
    return centred / np.sqrt(np.average(centred**2, axis=0, weights=weight))


def residual_squares(basis, y):
    return np.sum((y - basis @ np.linalg.lstsq(basis, y)[0]) ** 2)


def test_bounded_exp_matches_numpy():
    x = np.linspace(-50, 50, 401)
    np.testing.assert_allclose([bounded_exp(v) for v in x], np.exp(x.clip(-36, 36)), rtol=1e-10)


@pytest.mark.parametrize("interaction", [False, True])
def test_knot_search_matches_refitting_at_every_knot(interaction):
    X, y, _, weight = sample(60)
    root, hinge = np.sqrt(weight), np.maximum(X[:, 2] + 0.3, 0)
    basis, target = root[:, None] * np.column_stack([np.ones(60), hinge, X[:, 0]]), root * y
    parent = basis[:, int(interaction)].copy()
    errors = {}
    for column, row in product(range(2), np.flatnonzero(parent)):
        shifted = X[:, column] - X[row, column]
        pair = parent * np.maximum([shifted, -shifted], 0)
        errors[column, row] = residual_squares(np.column_stack([basis, *pair]), target)

    q = np.linalg.qr(basis)[0]
    fitted = np.ascontiguousarray(np.column_stack([target - q @ (q.T @ target), q]))
    columns = np.ascontiguousarray(X.T)
    descending, allowed = np.argsort(-columns).astype(np.uint32), np.array([True, True, False])
    gain, *best = best_split(columns, descending, allowed, parent, fitted, 1, 1)
    assert tuple(best) == min(errors, key=errors.get)
    assert gain == pytest.approx(residual_squares(basis, target) - min(errors.values()))


def test_mars_pruning_matches_refitting_every_subset_on_the_path():
    X, y, _, weight = sample()
    unpruned = MARSRegressor(penalty=0).fit(X, y, weight)
    pruned = MARSRegressor(penalty=8).fit(X, y, weight)
    basis, target = np.sqrt(weight)[:, None] * unpruned._basis(X), np.sqrt(weight) * y
    path = [list(range(basis.shape[1]))]
    while len(kept := path[-1]) > 1:
        smaller = [[term for term in kept if term != dropped] for dropped in kept[1:]]
        path.append(min(smaller, key=lambda terms: residual_squares(basis[:, terms], target)))

    def gcv(terms):
        parameters = len(terms) + 8 * (len(terms) - 1) / 2
        return residual_squares(basis[:, terms], target) / (1 - parameters / len(y)) ** 2

    assert 1 < len(pruned.terms_) < len(unpruned.terms_)
    assert pruned.terms_ == [unpruned.terms_[term] for term in min(path, key=gcv)]


def test_mars_coefficients_match_statsmodels():
    X, y, event, weight = sample()
    regressor = MARSRegressor().fit(X, y, weight)
    linear = sm.WLS(y, regressor._basis(X), weight).fit()
    np.testing.assert_allclose(regressor.predict(X), linear.fittedvalues, atol=1e-8)
    classifier = MARSClassifier().fit(X, event, weight)
    logistic = sm.GLM(event, classifier._basis(X), sm.families.Binomial(), var_weights=weight).fit()
    np.testing.assert_allclose(classifier.predict_proba(X)[:, 1], logistic.fittedvalues, atol=1e-6)


@pytest.mark.parametrize("p", [3, 40])
def test_mars_finds_a_product_of_hinges_only_at_degree_two(p):
    X = np.random.default_rng(0).normal(size=(2000, p))
    y = np.maximum(X[:, 0] - 0.3, 0) * np.maximum(0.5 - X[:, 1], 0)
    assert MARSRegressor().fit(X[:1000], y[:1000]).score(X[1000:], y[1000:]) > 0.98
    assert MARSRegressor(degree=1).fit(X[:1000], y[:1000]).score(X[1000:], y[1000:]) < 0.8


def net_loss(coef, inputs, y, weight, logistic):
    output = coef[8:10] @ expit(coef[:8].reshape(2, 4) @ inputs) + coef[10]
    return weight @ ((expit(output) if logistic else output) - y) ** 2


@pytest.mark.parametrize("logistic", [False, True])
def test_net_gradient_matches_finite_differences(logistic):
    X, _, y, weight = sample()
    inputs = np.ascontiguousarray(np.vstack([np.ones(300), X.T]))
    coef = np.random.default_rng(1).normal(size=11)
    hidden, (output, residual, pull) = np.empty((2, 300)), np.empty((3, 300))
    neural_net_kernel.forward(coef, inputs, logistic, hidden, output)
    loss = neural_net_kernel.squared_error(y, weight, output, residual, pull)
    gradient = neural_net_kernel.backward(coef, inputs, logistic, hidden, output, pull)
    arguments = inputs, y, weight, logistic
    assert loss == pytest.approx(net_loss(coef, *arguments))
    np.testing.assert_allclose(gradient, approx_fprime(coef, net_loss, 1e-7, *arguments), atol=1e-4)


@pytest.mark.parametrize("logistic", [False, True])
def test_net_ends_where_scipy_can_gain_no_more(logistic):
    X, y, event, weight = sample()
    learner = NeuralNetClassifier if logistic else NeuralNetRegressor
    target = event if logistic else standardise(y, weight)
    arguments = np.vstack([np.ones(300), standardise(X, weight).T]), target, weight, logistic
    ends = [learner(random_state=seed).fit(X, target, weight).coef_ for seed in range(7)]
    excess = [net_loss(end, *arguments) / minimize(net_loss, end, arguments).fun for end in ends]
    # The median, because some starts run off along a flat valley that has no minimum.
    assert np.median(excess) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("cache_bytes", [2**28, 1], ids=["whole kernel", "two rows"])
def test_svm_regression_matches_libsvm(cache_bytes, monkeypatch):
    monkeypatch.setattr(svm, "_CACHE_BYTES", cache_bytes)
    X, y, _, weight = sample()
    X, y = standardise(X, weight), standardise(y, weight)
    ours = svm.SVMRegressor().fit(X, y, weight).predict(X)
    theirs = NuSVR(gamma=1 / 3, tol=1e-6).fit(X, y, weight).predict(X)
    np.testing.assert_allclose(ours, theirs, atol=5e-3)


def test_svm_classification_scores_match_libsvm():
    X, _, event, weight = sample()
    X = standardise(X, weight)
    model = svm.SVMClassifier(random_state=0).fit(X, event, weight)
    theirs = NuSVC(gamma=1 / 3, tol=1e-6).fit(X, event, weight).decision_function(X)
    np.testing.assert_allclose(model.machine_.score(model._points(X)), theirs, atol=1e-2)


def test_svm_is_calibrated_where_nu_is_infeasible():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 2))
    chance = expit(2.5 * X[:, 0] - 4)
    y = rng.binomial(1, chance)
    assert y.mean() < 0.25
    model = svm.SVMClassifier(random_state=0).fit(X[:1000], y[:1000])
    predicted = model.predict_proba(X[1000:])[:, 1]
    assert predicted.mean() == pytest.approx(chance.mean(), abs=0.025)
    assert np.mean((predicted - chance[1000:]) ** 2) < chance.var() / 2


@pytest.mark.parametrize("complexity", [0, 0.01, 0.05])
def test_regression_tree_matches_scikit_learn(complexity):
    X, y, _, weight = sample()
    alpha = complexity * np.cov(y, aweights=weight, ddof=0)
    theirs = DecisionTreeRegressor(min_samples_split=20, min_samples_leaf=7, ccp_alpha=float(alpha))
    ours, new = TreeRegressor(complexity).fit(X, y, weight), sample(5000, seed=1)[0].round(2)
    np.testing.assert_allclose(ours.predict(new), theirs.fit(X, y, weight).predict(new), atol=1e-8)


def test_classification_tree_splits_by_gini_and_prunes_by_misclassification():
    X, _, event, weight = sample()
    theirs = DecisionTreeClassifier(min_samples_split=20, min_samples_leaf=7, random_state=0)
    ours = TreeClassifier(complexity=0).fit(X, event, weight)
    np.testing.assert_array_equal(ours.predict(X), theirs.fit(X, event, weight).predict(X))
    # Risks of 10% and 40% differ, but the likelier class does not, so the split goes.
    x, y = np.repeat([[0.0], [1.0]], 100, axis=0), np.repeat([1, 0, 1, 0], [10, 90, 40, 60])
    np.testing.assert_allclose(TreeClassifier().fit(x, y).predict_proba(x)[:, 1], 0.25)


def test_forests_agree_with_scikit_learn_up_to_bootstrap_noise():
    (X, y, event, _), new = sample(), sample(seed=1)[0]
    settings = {"n_estimators": 300, "max_features": 1, "random_state": 0}
    ours = ForestRegressor(2000, node_size=1, random_state=0).fit(X, y).predict(new)
    trees = RandomForestRegressor(**settings).fit(X, y)
    assert_same_mean(ours, [tree.predict(new) for tree in trees])
    ours = ForestClassifier(2000, random_state=0).fit(X, event).predict_proba(new)[:, 1]
    trees = RandomForestClassifier(**settings).fit(X, event)
    assert_same_mean(ours, [tree.predict(new) for tree in trees])


def assert_same_mean(ours, their_trees):
    noise = np.var(their_trees, axis=0).mean() * (1 / 300 + 1 / 2000)
    assert np.mean((ours - np.mean(their_trees, axis=0)) ** 2) < 1.5 * noise


def test_forest_draws_rows_in_proportion_to_their_weights():
    X, y, _, weight = sample()
    weight = weight * np.exp(y)
    stumps = ForestRegressor(2000, node_size=300, random_state=0).fit(X, y, weight)
    std_error = np.sqrt(np.cov(y, aweights=weight) / (300 * 2000))
    assert stumps.predict(X[:1]) == pytest.approx(np.average(y, weights=weight), abs=4 * std_error)
