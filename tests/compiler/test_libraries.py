"""Learner libraries, ensembles and parallel fitting."""

import joblib
import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from helpers import assert_finite, assert_same, fit_glm, make_trial, refused, warned
from scipy.optimize import minimize
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from threadpoolctl import threadpool_info

import odtrformula as of
from odtrformula.crossfit.regression import Regression
from odtrformula.crossfit.stacking import convex_weights
from odtrformula.learners.regression.glm import LinearGLM, LogisticGLM

FORMULA = "Y ~ A * (x + w)"


class Scripted(RegressorMixin, BaseEstimator):
    """Predicts the mean, after calling `on_fit(X)`, whose result is added to it."""

    def __init__(self, on_fit):
        self.on_fit = on_fit

    def fit(self, X, y):
        self.mean_ = y.mean() + (self.on_fit(X) or 0)
        return self

    def predict(self, X):
        return np.full(len(X), self.mean_)


@pytest.mark.parametrize(("n", "p"), [(60, 0), (300, 3), (20_000, 5), (2000, 45)])
@pytest.mark.parametrize("intercept", [True, False])
def test_glms_equal_statsmodels(n, p, intercept):
    rng = np.random.default_rng(p)
    plain, weight = rng.normal(size=(n, p + (not intercept))), rng.uniform(0.2, 3, n)
    X = (plain + 20 * intercept) * 10.0 ** rng.integers(-3, 4, plain.shape[1])
    y = 1 * (plain[:, :2].sum(axis=1) + rng.logistic(size=n) > 0.5)
    design = np.column_stack([np.ones(n)] * intercept + [X])
    expected = sm.GLM(y, design, sm.families.Binomial(), var_weights=weight).fit(tol=1e-12)
    found = LogisticGLM(intercept).fit(X, y, weight).predict_proba(X)[:, 1]
    np.testing.assert_allclose(found, expected.fittedvalues, atol=1e-7)
    expected = sm.WLS(y, design, weight).fit().fittedvalues
    np.testing.assert_allclose(LinearGLM(intercept).fit(X, y, weight).predict(X), expected, 0, 1e-7)


def test_the_multinomial_propensity_equals_statsmodels(trial):
    fit = fit_glm("Y ~ site * (x + w)", trial, None, treatment="site", control="north")
    expected = sm.MNLogit(trial.site, sm.add_constant(trial[["x", "w"]])).fit(disp=0).predict()
    np.testing.assert_allclose(fit["propensity"].loc["whole_sample"], expected, atol=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_ensemble_weights_minimise_risk_on_the_simplex(seed):
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(50, 1)) + rng.normal(size=(50, 6)) * rng.uniform(0.1, 3, 6)
    products = errors.T @ errors / 50
    best = minimize(
        lambda w: w @ products @ w,
        np.full(6, 1 / 6),
        bounds=[(0, 1)] * 6,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-14,
    )
    np.testing.assert_allclose(convex_weights(products), best.x, atol=1e-5)


def test_learner_risks_are_cross_validated_squared_errors(trial):
    fit = fit_glm("Z ~ A + x", trial, "all", {"folds": "fold"}, learners=["glm", "mean"])
    errors = [trial.Z[trial.fold == at] - trial.Z[trial.fold != at].mean() for at in range(5)]
    risk = fit.diagnostics()["learner_risk"].loc["outcome", "mean", "whole sample"]
    assert risk == pytest.approx(np.mean(np.concatenate(errors) ** 2))


def test_presets(trial):
    def members(preset):
        fit = fit_glm(FORMULA, trial[:150], "optimal", {"folds": 2}, learners=preset)
        assert_finite(fit)
        assert fit["learner_risk"].loc["outcome", :, "whole sample"].count() > 1
        return fit.rules["optimal"].weights.index.tolist()

    univariate = ["~ x", "~ w"]
    added = ["main_terms", "mean", "interactions", "mars", "neural_net", "svm", "tree"]
    assert members("univariate") == univariate
    assert members("aggressive") == [*univariate, *added, "random_forest"]
    assert members("auto")[:2] == ["glm", "mean"]


def test_one_partition_needs_56_fits_of_an_outcome_learner(trial):
    sizes = []
    learners = ["glm", Scripted(lambda X: sizes.append(len(X)))]
    rules = [of.optimal(learners="univariate"), "~ x", "all"]
    fit_glm(FORMULA, trial, rules, {"folds": 10, "repeats": 1}, learners=learners)
    assert sorted(sizes) == [320] * 45 + [360] * 10 + [400]


def test_a_pipeline_is_cloned_weighted_and_asked_for_probabilities(trial):
    pipeline = make_pipeline(StandardScaler(), LogisticRegression(C=np.inf, tol=1e-10))
    fits = [
        fit_glm(
            "Y ~ A + x + w", trial, "all", learners=each, propensity_learners="glm", weights="k"
        )
        for each in ([pipeline], "glm")
    ]
    assert_same(*fits, 1e-6)
    assert not hasattr(pipeline[-1], "coef_")
    paired = fit_glm("Z ~ A", trial, "all", learners=[("~ A * x", LinearRegression())])
    assert_same(paired, fit_glm("Z ~ A * x", trial, "all", propensity="A ~ 1"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learners": [KNeighborsRegressor()], "weights": "k"}, "takes sample_weight"),
        ({"learners": [SVC()]}, "predict_proba"),
        ({"learners": [LogisticRegression]}, r"Call it, with \(\)"),
        ({"learners": []}, "empty"),
        ({"learners": [Scripted(lambda X: 1 / 0)]}, "Every learner.*ZeroDivisionError"),
    ],
)
def test_refusals(trial, options, message):
    with refused(message):
        fit_glm(FORMULA, trial, **options)


@pytest.mark.parametrize("fault", [lambda: 1 / 0, lambda: np.nan])
def test_a_learner_is_dropped_where_it_fails_with_one_warning(trial, fault):
    marked = trial.x[0]
    flaky = {"flaky": Scripted(lambda X: fault() if marked in X else 0), "glm": "glm"}
    with warned("'flaky' failed") as caught:
        fit = fit_glm(FORMULA, trial, of.optimal(learners=flaky), {"folds": "fold"}, learners=flaky)
    assert sum("failed" in str(each.message) for each in caught) == 1
    assert_finite(fit)
    risk = fit["learner_risk"].loc["outcome", "flaky"].dropna("training_set")
    assert risk["training_set"].values.tolist() == ["without fold 0"]


@pytest.mark.filterwarnings("error::odtrformula.OdtrWarning")
def test_a_quadratic_learner_warns_before_any_fit():
    model = of.Model(FORMULA, make_trial(6000), learners="moderate")
    with pytest.raises(of.OdtrWarning, match="'svm', whose time is quadratic"):
        model.fit()


def random_fit(data, **fit):
    learners = ["auto", "neural_net", RandomForestClassifier(3, n_jobs=2)]
    return fit_glm(FORMULA, data, fit={"folds": 3} | fit, learners=learners).dataset


def test_results_depend_on_the_seed_and_not_on_n_jobs(trial):
    drawn = random_fit(trial, random_seed=None)
    xr.testing.assert_identical(drawn, random_fit(trial, random_seed=drawn.random_seed, n_jobs=2))
    assert not drawn.equals(random_fit(trial, random_seed=drawn.random_seed + 1))


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_each_fit_has_one_thread(trial, n_jobs):
    threads = Scripted(lambda X: 1000 * max(pool["num_threads"] for pool in threadpool_info()))
    with joblib.parallel_config("loky", inner_max_num_threads=2):
        fit = fit_glm("Z ~ A", trial, "all", {"n_jobs": n_jobs}, learners=[threads])
    assert (fit["prediction"].round(-2) == 1000).all()


def test_the_progress_bar_counts_every_fit(trial, capsys):
    fit_glm(FORMULA, trial)
    assert not capsys.readouterr().err
    fit_glm(FORMULA, trial, fit={"progressbar": True})
    assert "100%" in capsys.readouterr().err


def test_a_dask_cluster_gives_the_same_result_and_gets_the_data_once(
    trial, dask_client, monkeypatch
):
    expected, sent = random_fit(trial, folds=6), []

    def counted(job):
        sent.append(job.role)
        return vars(job)

    monkeypatch.setattr(Regression, "__getstate__", counted, raising=False)
    with joblib.parallel_config(backend="dask"):
        xr.testing.assert_identical(random_fit(trial, folds=6, n_jobs=-1), expected)
    assert 1 <= sent.count("outcome") <= 2  # for 22 tasks
