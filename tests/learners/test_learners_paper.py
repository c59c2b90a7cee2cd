"""The contract that the paper's five flexible learners share."""

import pickle

import numpy as np
import pytest
from sklearn.base import is_classifier
from sklearn.utils.estimator_checks import check_estimator

from odtrformula.errors import OdtrError
from odtrformula.learners.paper.forest import ForestClassifier, ForestRegressor
from odtrformula.learners.paper.mars import MARSClassifier, MARSRegressor
from odtrformula.learners.paper.neural_net import NeuralNetClassifier, NeuralNetRegressor
from odtrformula.learners.paper.svm import SVMClassifier, SVMRegressor
from odtrformula.learners.paper.tree import TreeClassifier, TreeRegressor

REGRESSORS = [MARSRegressor, NeuralNetRegressor, SVMRegressor, TreeRegressor, ForestRegressor]
CLASSIFIERS = [MARSClassifier, NeuralNetClassifier, SVMClassifier, TreeClassifier, ForestClassifier]
every_learner = pytest.mark.parametrize("learner", REGRESSORS + CLASSIFIERS)


def seeded(learner, seed=0):
    model = learner()
    return model.set_params(random_state=seed) if "random_state" in model.get_params() else model


def predict(model, X):
    return model.predict_proba(X)[:, 1] if is_classifier(model) else model.predict(X)


def fitted_values(learner, X, y, weight=None, new=None):
    return predict(seeded(learner).fit(X, y, weight), X if new is None else new)


def sample(n=300, seed=0):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=(n, 2)), rng.integers(2, size=n), rng.poisson(9, n)])
    return X, (X[:, 0] + X[:, 1] * X[:, 2] + rng.normal(size=n) > 0).astype(float)


@every_learner
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_passes_scikit_learns_checks(learner):
    relative = {"check_sample_weight_equivalence_on_dense_data": "weights are not row counts"}
    check_estimator(learner(), expected_failed_checks=relative)


@every_learner
def test_same_seed_same_fit_and_it_pickles(learner):
    X, y = sample()
    restored = pickle.loads(pickle.dumps(seeded(learner).fit(X, y)))
    np.testing.assert_array_equal(predict(restored, X), fitted_values(learner, X, y))


@pytest.mark.parametrize("learner", [NeuralNetRegressor, SVMClassifier, ForestRegressor])
def test_seed_is_used(learner):
    X, y = sample()
    assert (predict(seeded(learner, 1).fit(X, y), X) != fitted_values(learner, X, y)).any()


@every_learner
def test_units_of_columns_do_not_matter(learner):
    (X, y), (new, _) = sample(), sample(seed=1)
    scale, shift = np.array([1e-9, 1e7, 3, 0.1]), np.array([0, 5e7, -1, 20])
    moved = fitted_values(learner, X * scale + shift, y, new=new * scale + shift)
    np.testing.assert_allclose(moved, fitted_values(learner, X, y, new=new), atol=1e-7)


@pytest.mark.parametrize("learner", REGRESSORS)
@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (37.0, 1000)])
def test_regressors_follow_the_units_of_the_outcome(learner, scale, shift):
    X, y = sample()
    y = y + np.sin(X[:, 1])
    moved = fitted_values(learner, X, y * scale + shift)
    np.testing.assert_allclose((moved - shift) / scale, fitted_values(learner, X, y), atol=1e-7)


@every_learner
def test_weights_decide_between_two_opposed_groups(learner):
    rng = np.random.default_rng(0)
    X, first = rng.normal(size=(600, 2)), np.arange(600) < 300
    y = ((X[:, 0] > 0) == first).astype(float)
    for favoured in (first, ~first):
        # Fresh rows, so that no learner can pass by remembering its training rows.
        new = rng.normal(size=(500, 2))
        truth = (new[:, 0] > 0) == favoured[0]
        predicted = fitted_values(learner, X, y, np.where(favoured, 50.0, 1.0), new)
        assert np.mean((predicted - truth) ** 2) < 0.06


@every_learner
def test_zero_weight_drops_a_row_and_the_scale_of_weights_is_free(learner):
    X, y = sample()
    kept = np.arange(len(y)) % 3 > 0
    weighted = fitted_values(learner, X, y, 250.0 * kept)
    np.testing.assert_array_equal(weighted, fitted_values(learner, X[kept], y[kept], new=X))


def awkward_cases():
    rng = np.random.default_rng(0)
    X, y = sample(200)
    rows = np.arange(200)
    yield "constant and duplicated columns", np.column_stack([X, X, np.ones(200)]), y, None
    yield "more columns than rows", rng.normal(size=(30, 80)), y[:30], None
    yield "30 rows", X[:30], y[:30], None
    yield "2 rows", X[:2], np.array([0.0, 1.0]), None
    yield "one event", X, 1.0 * (rows == 7), None
    yield "rare events", X, 1.0 * (rows % 40 == 0), None
    yield "separation", X, 1.0 * (X[:, 0] > 0), None
    yield "one dummy", X[:, [2]], y, None
    yield "an outlier", np.where(rows[:, None] == 3, 1e12, X), y, None
    yield "very unequal weights", X, y, np.exp(12 * rng.normal(size=200))
    yield "one heavy row", X, y, np.where(rows == 0, 1e30, 1.0)


@every_learner
@pytest.mark.parametrize("case", list(awkward_cases()), ids=lambda case: case[0])
def test_awkward_data_fits_about_as_well_as_the_mean_or_better(learner, case):
    _, X, y, weight = case
    model = seeded(learner).fit(X, y, weight)
    assert np.isfinite(predict(model, 10 * X + 1)).all()
    error = np.average((predict(model, X) - y) ** 2, weights=weight)
    variance = np.average((y - np.average(y, weights=weight)) ** 2, weights=weight)
    # The slack is for shrinkage and for votes, neither of which minimises squared error.
    assert error <= 2 * variance + 1e-3


@every_learner
def test_nothing_to_learn_gives_the_weighted_mean(learner):
    X, y = sample()
    weight = 1 + y
    flat = fitted_values(learner, np.ones_like(X), y, weight)
    np.testing.assert_allclose(flat, np.average(y, weights=weight))
    np.testing.assert_allclose(fitted_values(learner, X, y, weight=y), 1)


@pytest.mark.parametrize("learner", CLASSIFIERS)
def test_classifiers_keep_labels_and_refuse_a_third(learner):
    X, y = sample()
    labels = np.where(y == 1, "dead", "well")
    model = seeded(learner).fit(X, labels)
    assert list(model.classes_) == ["dead", "well"]
    assert np.mean(model.predict(X) == labels) > 0.7
    with pytest.raises(OdtrError, match="OneVsRestClassifier"):
        learner().fit(X, np.arange(len(y)) % 3)


@pytest.mark.parametrize("weight", [-np.ones(300), np.zeros(300), np.full(300, np.nan), [1.0]])
def test_bad_weights_are_refused(weight):
    with pytest.raises(OdtrError, match="weight"):
        TreeRegressor().fit(*sample(), weight)


@pytest.mark.parametrize(
    ("learner", "setting", "value"),
    [
        (MARSRegressor, "degree", 0),
        (MARSClassifier, "penalty", np.nan),
        (NeuralNetRegressor, "n_units", 1.5),
        (SVMClassifier, "nu", 1.2),
        (SVMRegressor, "cost", 0),
        (TreeRegressor, "min_leaf", 0),
        (ForestRegressor, "n_trees", 0),
        (ForestClassifier, "max_features", "sqrt"),
    ],
)
def test_bad_settings_are_named(learner, setting, value):
    with pytest.raises(OdtrError, match=f"{setting}="):
        learner(**{setting: value}).fit(*sample())
