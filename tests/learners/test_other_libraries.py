"""What the package assumes of scikit-learn, threadpoolctl, numba, SciPy and statsmodels."""

import os
import subprocess
import sys
import tracemalloc
from inspect import signature

import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_same, fit_glm, refused
from scipy.stats import qmc
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import HistGradientBoostingRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegressionCV, Ridge
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import odtrformula as of
from odtrformula.analysis import folds
from odtrformula.core import memory
from odtrformula.inference import simultaneous

QUICK = {"folds": 2, "estimators": "gcomp"}


def weighted_fit(formula, data, learner):
    return fit_glm(formula, data, "all", QUICK, learners=[learner], weights="k", propensity=0.5)


@pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
@pytest.mark.parametrize("settings", [{}, {"scoring": None}, {"scoring": "neg_log_loss"}])
def test_weights_reach_a_logistic_regression_that_tunes_itself(trial, settings):
    inner = LogisticRegressionCV(Cs=[1e-3, 1e-2, 1], cv=2, **settings)
    wrapped = weighted_fit("Y ~ A + x + w", trial, OneVsRestClassifier(inner))
    direct = weighted_fit("Y ~ A + x + w", trial, inner)
    np.testing.assert_allclose(wrapped["prediction"], direct["prediction"], atol=1e-10)


def test_boosting_may_score_by_its_own_loss(trial):
    inner = make_pipeline(StandardScaler(), HistGradientBoostingRegressor(max_iter=3))
    wrapped = weighted_fit("Z ~ A + x + w", trial, VotingRegressor([("only", inner)]))
    direct = weighted_fit("Z ~ A + x + w", trial, inner)
    np.testing.assert_allclose(wrapped["prediction"], direct["prediction"], atol=1e-10)


def test_a_step_that_asks_for_weights_gets_them(trial):
    with sklearn.config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=True)
    fit = weighted_fit("Z ~ A + x", trial, make_pipeline(scaler, Ridge(300)))
    X, weight = trial[["A", "x"]], trial.k / trial.k.mean()
    scale = StandardScaler().fit(X, sample_weight=weight).transform
    expected = Ridge(300).fit(scale(X), trial.Z, weight).predict(scale(X.assign(A=1)))
    np.testing.assert_allclose(fit["prediction"].sel(arm=1).squeeze(), expected, atol=1e-10)


THREADS = """
import shutil, sys, threading, ctypes, threadpoolctl
from odtrformula.crossfit.runner import single_thread

def limits():
    return {each["filepath"]: each["num_threads"] for each in threadpoolctl.threadpool_info()}

before, seen = limits(), []
first_in, second_in, first_out, second_out = (threading.Event() for _ in range(4))

def first():
    with single_thread():
        first_in.set()
        second_in.wait()
    first_out.set()
    second_out.wait()  # it lives on, as a thread of a pool does

def second():
    first_in.wait()
    with single_thread():
        second_in.set()
        first_out.wait()
        seen.extend(limits().values())
    second_out.set()

threads = [threading.Thread(target=each) for each in (first, second)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
print("overlap", set(seen) == {1}, limits() == before)

# An import that brings its own copy of OpenMP, as LightGBM does.
copy = shutil.copy(next(path for path in before if "omp" in path.rpartition("/")[2]), sys.argv[1])
sys.modules["brings_openmp"] = ctypes.CDLL(copy)
before = limits()
with single_thread():
    seen = limits()
print("import", before[copy], seen[copy], limits() == before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="copies a shared library")
def test_thread_limits_hold_and_are_put_back(tmp_path):
    environment = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    command = [sys.executable, "-c", THREADS, str(tmp_path)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=100)
    assert done.stdout.splitlines() == ["overlap True True", "import 2 1 True"], done.stderr


@pytest.mark.parametrize("keyword", ["seed", "rng"])
def test_sobol_points_are_the_same_under_either_keyword(monkeypatch, keyword):
    real = qmc.Sobol
    if keyword == "rng" and "rng" not in signature(real).parameters:
        pytest.skip("this SciPy has only seed=")
    present = "rng" if "rng" in signature(real).parameters else "seed"
    only = {
        "seed": lambda d, *, seed: real(d, **{present: seed}),
        "rng": lambda d, *, rng: real(d, rng=rng),
    }
    monkeypatch.setattr(qmc, "Sobol", only[keyword])
    # From Sobol(3, seed=0).random(2), in SciPy 1.17.
    expected = [
        [0.8505854672, 0.931366005, 0.3627175903],
        [0.0544975828, 0.4054376585, 0.8901321115],
    ]
    np.testing.assert_allclose(simultaneous._sobol_points(3, 2), expected, atol=1e-9)


@pytest.mark.parametrize(
    "make",
    [
        lambda data: sm.GLM,
        lambda data: sm.GLM(data.Y, data.x),
        lambda data: sm.OLS(data.Y, data.x).fit(),
        lambda data: ("~ A + x", sm.Logit),
        lambda data: smf.glm,
        lambda data: sm.families.Poisson(),
    ],
)
def test_statsmodels_is_pointed_to_family(trial, make):
    with refused("statsmodels' .* learners='glm' with family='poisson'"):
        of.Model("Y ~ A + x", trial, learners=[make(trial)])


def test_glm_takes_the_place_of_statsmodels_logistic_regression(trial):
    expected = smf.logit("Y ~ A + x", trial).fit(disp=0).predict(trial.assign(A=1)).mean()
    fit = fit_glm("Y ~ A + x", trial, "all", QUICK)
    assert fit["estimate"].item() == pytest.approx(expected)


class LeastSquares:
    def fit(self, X, y):
        self.line_ = LinearRegression().fit(X, y)
        return self

    def predict(self, X):
        return self.line_.predict(X)


class Inheriting(LeastSquares, RegressorMixin, BaseEstimator):
    pass


@pytest.mark.parametrize(
    ("given", "advice", "followed"),
    [
        (LinearRegression, r"Call it, with \(\)", LinearRegression()),
        (VotingRegressor, "give it estimators=", VotingRegressor([("a", LinearRegression())])),
        (LeastSquares, "inherits from scikit-learn's", Inheriting()),
        (LeastSquares(), "inherits from scikit-learn's", Inheriting()),
        (dict, "class dict, which is not a learner. Give a name", "glm"),
    ],
)
def test_advice_for_a_class_can_be_followed(trial, given, advice, followed):
    with refused(advice):
        of.Model("Z ~ A + x", trial, learners=[given])
    fit = fit_glm("Z ~ A + x", trial, "all", learners=[followed], propensity_learners="glm")
    assert_same(fit, fit_glm("Z ~ A + x", trial, "all"))


def censored_model(n, periods, n_causes=1):
    rng = np.random.default_rng(0)
    event, censoring = rng.exponential(1, n), rng.exponential(2, n)
    data = pd.DataFrame({"x": rng.normal(size=n), "A": rng.integers(2, size=n)})
    data["time"] = np.minimum(event, censoring)
    data["status"] = (event < censoring) * rng.integers(1, n_causes + 1, n)
    options = {"horizon": 1, "periods": periods, "better": "lower", "learners": "glm"}
    return of.Model("Surv(time, status) ~ A * x", data, cause=1, **options)


@pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
@pytest.mark.parametrize(
    ("n_causes", "options"),
    [(1, {}), (2, {"folds": 5}), (1, {"rules": "all"}), (1, {"folds": 3, "repeats": 5})],
)
def test_the_memory_check_counts_what_a_censored_fit_holds(monkeypatch, n_causes, options):
    options, estimates = {"repeats": 1, "random_seed": 1} | options, []
    censored_model(200, 4, n_causes).fit(**options)  # so that imports are not counted
    model = censored_model(1000, 60, n_causes)
    monkeypatch.setattr(folds, "check_memory", lambda n_bytes, *words: estimates.append(n_bytes))
    tracemalloc.start()
    try:
        model.fit(**options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.95 * peak < max(estimates) < 1.3 * peak


@pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
def test_fewer_periods_fit_where_many_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2e8)
    with refused("1,000 people in 500 periods.* Use fewer periods="):
        censored_model(1000, 500).fit(repeats=1)
    fit = censored_model(1000, 20).fit(repeats=1, random_seed=1).summary().xs("cv_tmle", level=1)
    assert (abs(fit.estimate - (1 - np.exp(-1))) < 3 * fit.std_error).all()
