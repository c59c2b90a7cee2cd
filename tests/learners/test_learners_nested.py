"""Users' own estimators: seeds, weights and clusters reach every part, on every backend."""

import random
import warnings

import joblib
import numpy as np
import pytest
import sklearn
import xarray as xr
from helpers import assert_finite, fit_glm, make_trial, refused
from scipy import stats
from sklearn import ensemble
from sklearn.base import BaseEstimator, RegressorMixin, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.feature_selection import RFE, RFECV, SelectFromModel
from sklearn.linear_model import LassoCV, LogisticRegression, RANSACRegressor, Ridge, RidgeCV
from sklearn.model_selection import (
    FixedThresholdClassifier,
    GridSearchCV,
    GroupKFold,
    KFold,
    RandomizedSearchCV,
    RepeatedKFold,
    ShuffleSplit,
    TunedThresholdClassifierCV,
)
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.tree import DecisionTreeRegressor, ExtraTreeRegressor

import odtrformula as of
from odtrformula import simulate

DATA = make_trial(120).assign(village=np.arange(120) // 3)
ALPHAS = {"alpha": [0.1, 10, 30, 100]}


def analyse(learner, data=DATA, n_jobs=1, **options):
    formula = f"{'Y' if is_classifier(learner) else 'Z'} ~ A + x + w"
    fit = {"folds": 2, "estimators": "gcomp", "n_jobs": n_jobs}
    return fit_glm(formula, data, "all", fit, learners=[learner], propensity=0.5, **options)


class Noisy(RegressorMixin, BaseEstimator):
    """Predicts one draw from `source`, and warns of it."""

    def __init__(self, source=None, warns=False):
        self.source = source
        self.warns = warns

    def fit(self, X, y):
        if self.source is None:
            self.draw_ = sum(stats.norm.rvs() + random.random() for _ in range(20))
        else:
            self.draw_ = self.source.rvs() if hasattr(self.source, "rvs") else self.source.random()
        if self.warns:
            warnings.warn(f"drew {self.draw_}", stacklevel=1)
        return self

    def predict(self, X):
        return self.draw_ + stats.norm.rvs(size=len(X))


RANDOM = {
    "shuffled": lambda: GridSearchCV(Ridge(), ALPHAS, cv=ShuffleSplit(1, test_size=0.1)),
    "nested": lambda: make_pipeline(StandardScaler(), LassoCV(cv=KFold(2, shuffle=True))),
    "repeated": lambda: LassoCV(cv=RepeatedKFold(n_splits=2, n_repeats=1)),
    "in a grid": lambda: GridSearchCV(
        Pipeline([("model", Ridge())]), {"model": [ExtraTreeRegressor()]}, cv=2
    ),
    "sampled": lambda: RandomizedSearchCV(Ridge(), {"alpha": stats.expon()}, n_iter=1, cv=2),
    "RandomState": lambda: ExtraTreeRegressor(random_state=np.random.RandomState()),
    "Generator": lambda: Noisy(np.random.default_rng()),
    "distribution": lambda: Noisy(stats.norm()),
    "global": Noisy,
}


@pytest.mark.parametrize("kind", RANDOM)
def test_the_seed_reaches_all_randomness_and_leaves_the_global_state(kind):
    first = analyse(RANDOM[kind]())
    stats.norm.rvs(), random.random()
    before = sklearn.utils.check_random_state(None).get_state()[1:3], random.getstate()
    xr.testing.assert_identical(analyse(RANDOM[kind]()).dataset, first.dataset)
    after = sklearn.utils.check_random_state(None).get_state()[1:3], random.getstate()
    np.testing.assert_equal(after, before)


def test_a_generator_that_the_user_seeded_is_respected():
    fit = analyse(ExtraTreeRegressor(random_state=np.random.RandomState(7)))
    expected = analyse(ExtraTreeRegressor(random_state=7))
    np.testing.assert_array_equal(fit["prediction"], expected["prediction"])


def scaled(model):
    return make_pipeline(StandardScaler(), model)


def requesting():
    with sklearn.config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        return make_pipeline(scaler, Ridge().set_fit_request(sample_weight=True))


PAIR = [("a", Ridge()), ("b", DecisionTreeRegressor(max_depth=1))]
PIPED = [("a", scaled(Ridge())), ("b", "drop")]
LOGIT = LogisticRegression()
WEIGHTED = [
    ensemble.VotingRegressor(PAIR),
    ensemble.VotingRegressor(PIPED),
    ensemble.VotingRegressor([("a", scaled(RidgeCV())), ("b", LassoCV(cv=2))]),
    ensemble.VotingRegressor([("a", scaled(Ridge())), ("b", ensemble.BaggingRegressor(None, 2))]),
    ensemble.VotingClassifier([("a", scaled(LOGIT))], voting="soft"),
    ensemble.StackingRegressor(PAIR, cv=2),
    ensemble.StackingRegressor(PIPED, cv=2),
    ensemble.StackingRegressor(PAIR, scaled(Ridge()), cv=2),
    scaled(ensemble.StackingClassifier([("a", LOGIT)], cv=2)),
    ensemble.BaggingRegressor(Ridge(), 3),
    ensemble.AdaBoostRegressor(n_estimators=3),
    TransformedTargetRegressor(),
    TransformedTargetRegressor(scaled(Ridge()), transformer=StandardScaler()),
    CalibratedClassifierCV(scaled(LOGIT), cv=2),
    OneVsRestClassifier(LOGIT),
    FixedThresholdClassifier(LOGIT),
    TunedThresholdClassifierCV(LOGIT, cv=2, thresholds=3),
    RFE(Ridge()),
    RFECV(Ridge(), cv=2),
    RANSACRegressor(Ridge(), min_samples=20, max_trials=2, residual_threshold=99),
    GridSearchCV(scaled(Ridge()), {"ridge__alpha": [1, 2]}, cv=2),
    GridSearchCV(ensemble.VotingRegressor(PIPED), {}, cv=2, scoring="neg_mean_squared_error"),
    GridSearchCV(requesting(), {}, cv=2),
    make_pipeline(SelectFromModel(Ridge()), ensemble.VotingRegressor(PIPED)),
    requesting(),
]


@pytest.mark.filterwarnings("error::odtrformula.OdtrWarning")
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("learner", WEIGHTED, ids=lambda learner: type(learner).__name__)
def test_weights_reach_the_fit(learner, routing):
    """Half the rows have nearly all the weight, and a much higher outcome."""
    heavy = np.arange(len(DATA)) % 2
    rare = np.arange(len(DATA)) % 5 == 0
    data = DATA.assign(k=1 + 999 * heavy, Z=DATA.Z / 100 + heavy, Y=heavy ^ rare)
    with sklearn.config_context(enable_metadata_routing=routing), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(weights|effective)", of.OdtrWarning)
        weighted = analyse(learner, data, weights="k")["estimate"].item()
        plain = analyse(learner, data)["estimate"].item()
    assert weighted > 0.7 > plain


def test_routed_weights_give_what_plain_ones_do():
    plain = analyse(scaled(Ridge()), weights="k")["prediction"]
    for learner in (requesting(), ensemble.VotingRegressor(PIPED)):
        for n_jobs in (1, 2):
            fit = analyse(learner, weights="k", n_jobs=n_jobs)
            np.testing.assert_allclose(fit["prediction"], plain, atol=1e-12)


@pytest.mark.parametrize(
    "learner",
    [
        CalibratedClassifierCV(KNeighborsClassifier()),
        ensemble.VotingRegressor([*PAIR, ("c", KNeighborsRegressor())]),
        ensemble.StackingRegressor(PAIR, KNeighborsRegressor()),
        ensemble.VotingRegressor([("a", scaled(Ridge())), ("b", ensemble.AdaBoostRegressor())]),
        TransformedTargetRegressor(scaled(KNeighborsRegressor())),
        GridSearchCV(Pipeline([("model", Ridge())]), {"model": [KNeighborsRegressor()]}),
    ],
)
def test_a_learner_is_refused_if_weights_would_miss_a_part(learner):
    with refused("takes sample_weight"):
        analyse(learner, weights="k")


class Watched(GroupKFold):
    """Checks that each row's group is its village, which the last column holds."""

    def split(self, X, y=None, groups=None):
        pairs = set(zip(X[:, -1], groups, strict=True))
        assert len(pairs) == len(set(groups)) == len(set(X[:, -1]))
        return super().split(X, y, groups)


GROUPED = LassoCV(cv=Watched(2))


@pytest.mark.parametrize("weights", [None, "k"])
@pytest.mark.parametrize(
    "learner",
    [
        GROUPED,
        scaled(GROUPED),
        GridSearchCV(Ridge(), ALPHAS, cv=Watched(2)),
        GridSearchCV(GROUPED, {}, cv=Watched(2)),
        ensemble.StackingRegressor(PAIR, cv=Watched(2)),
        ensemble.VotingRegressor([("a", GROUPED)]),
        RFECV(Ridge(), cv=Watched(2)),
    ],
    ids=lambda learner: type(learner).__name__,
)
def test_group_splitters_get_the_clusters(learner, weights):
    options = {"learners": [learner], "cluster": "village", "weights": weights}
    data = DATA.assign(v=DATA.village)
    assert_finite(fit_glm("Z ~ A + x + v", data, "all", {"folds": 2}, **options))


def test_a_group_splitter_without_clusters_names_the_fix():
    with refused("Give the model cluster="):
        analyse(GROUPED)
    with refused("List the members as separate learners"):
        analyse(ensemble.StackingRegressor([("a", GROUPED)]), cluster="village")


@pytest.mark.parametrize("learner", [StandardScaler(), GridSearchCV(Ridge(), ALPHAS, refit=False)])
def test_an_estimator_that_cannot_predict_is_refused(learner):
    with refused("no predict method"):
        analyse(learner)


@pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
@pytest.mark.parametrize("backend", ["loky", "multiprocessing", "threading", "sequential"])
def test_every_backend_gives_the_same_results_and_warnings(backend):
    learners = [Noisy(warns=True), make_pipeline(FunctionTransformer(lambda X: X**2), Ridge())]

    def run(n_jobs):
        rules = of.optimal(learners=learners)
        fit = fit_glm("Z ~ A + x", DATA, rules, {"folds": 3, "n_jobs": n_jobs}, learners=learners)
        options = {"n": 60, "replicates": 4, "test_size": 50, "folds": 2, "random_seed": 1}
        study = simulate.run(
            "independent", "Y ~ A + W1", "all", learners=learners, n_jobs=n_jobs, **options
        )
        return fit.dataset, study

    expected, filters = run(1), list(warnings.filters)
    with joblib.parallel_config(backend):
        found = run(2)
    for pair in zip(found, expected, strict=True):
        xr.testing.assert_identical(*pair)
    assert warnings.filters == filters
