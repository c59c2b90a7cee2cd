"""Real samplers. `make test-bayes` runs these."""

import multiprocessing
import pickle

import arviz as az
import bambi
import matplotlib
import numpy as np
import pymc
import pytest
import statsmodels.api as sm
import xarray as xr
from doc_pages import ROOT, run_examples
from helpers import assert_finite, fit_glm, make_trial, refused, warned
from scipy.special import expit

import odtrformula as of
from odtrformula import bayes
from odtrformula.inference import draws as draws_module

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("default::RuntimeWarning")
SAMPLER = {"draws": 300, "tune": 300, "chains": 2, "cores": 1, "progressbar": False}
DATA = make_trial(300).assign(A=lambda d: d.A.map({0: "no", 1: "yes"}))
DATA.index = DATA.index[::-1] + 1000


@pytest.fixture(scope="module")
def fit():
    return fit_glm("Y ~ A * x", DATA)


@pytest.fixture(scope="module")
def sampled():
    model = bambi.Model("Y ~ A * x", DATA, family="bernoulli")
    return model, model.fit(**SAMPLER, random_seed=1)


def test_arviz_takes_draws_as_they_are(fit):
    for result in (fit, fit.contrast("learned", ["all", "none"])):
        draws = result.draws(random_seed=1)
        means = az.summary(draws, kind="stats", round_to=6)["mean"].astype(float)
        np.testing.assert_allclose(means, result["estimate"].sel(estimator="cv_tmle"), atol=0.003)
        assert az.plot_forest(draws) is not None


def test_a_bambi_model_equals_its_coefficients_applied_by_hand(fit, sampled, monkeypatch):
    model, idata = sampled
    b = {name: idata.posterior[name].squeeze(drop=True) for name in ("Intercept", "A", "x", "A:x")}
    x = xr.DataArray(DATA.x.to_numpy(), {"row": DATA.index})
    control = b["Intercept"] + b["x"] * x
    by_hand = {"yes": expit(control + b["A"] + b["A:x"] * x), "no": expit(control)}
    expected = bayes.evaluate(fit, by_hand, random_seed=1)
    monkeypatch.setattr(draws_module, "_CELLS_PER_CHUNK", 100_000)
    found = bayes.evaluate(fit, model, idata, random_seed=1)
    xr.testing.assert_allclose(found.dataset, expected.dataset)
    xr.testing.assert_allclose(found.benefit, expected.benefit)
    assert "p" not in idata.posterior
    assert len(az.summary(found.contrast("learned", "all").dataset)) == 2
    with refused("not the same rows"):
        bayes.evaluate(fit, model, idata, data=DATA[::-1].reset_index(drop=True))


def test_rows_without_an_outcome_are_predicted_too(sampled):
    extra = DATA[:30].assign(Y=np.nan).set_axis(range(30))
    everyone = DATA.combine_first(extra)
    fit = fit_glm("Y ~ A * x", everyone, missing="model")
    corrected = bayes.evaluate(fit, *sampled, random_seed=1).summary().loc["all", "corrected"]
    assert corrected["mean"] == pytest.approx(
        fit["estimate"].loc["all", "iptw_dr"].item(), abs=0.005
    )


def test_draws_from_a_pymc_model():
    fit = fit_glm("Z ~ A * x", DATA)
    with pymc.Model(coords={"arm": ["yes", "no"], "person": DATA.index}):
        level, slope = (pymc.Normal(name, 0, 5, dims="arm") for name in ("level", "slope"))
        mean = level + slope * DATA.x.to_numpy()[:, None]
        pymc.Deterministic("mean", mean, dims=("person", "arm"))
        own = mean[np.arange(len(DATA)), 1 * (DATA.A == "no").to_numpy()]
        pymc.Normal("Z", own, pymc.HalfNormal("sigma", 3), observed=DATA.Z.to_numpy())
        idata = pymc.sample(**SAMPLER, random_seed=1)
    found = bayes.evaluate(fit, idata.posterior["mean"], random_seed=1).summary().loc["all"]
    expected = fit.summary().loc["all"]
    assert found["mean"]["gcomp"] == pytest.approx(expected.estimate["gcomp"], abs=0.02)
    assert found["mean"]["corrected"] == pytest.approx(expected.estimate["iptw_dr"], abs=0.02)
    assert found["sd"]["corrected"] == pytest.approx(expected.std_error["iptw_dr"], rel=0.1)


@pytest.mark.parametrize("outcome", ["Y", "Z"])
def test_the_bambi_learner_is_weighted_and_obeys_its_priors(outcome):
    X, y = DATA[["x", "w"]].assign(flat=1.0), DATA[outcome]
    weight = np.where((DATA.x > 0) == (y > y.mean()), 3.0, 1.0)
    priors = {"w": bambi.Prior("Normal", mu=0, sigma=1e-3)}
    learner = bayes.BambiLearner(priors, chains=1, random_state=1).fit(X, y, weight)
    family = sm.families.Binomial() if outcome == "Y" else sm.families.Gaussian()
    expected = sm.GLM(y, X[["x", "flat"]], family, var_weights=weight).fit().fittedvalues
    np.testing.assert_allclose(learner.predict(X), expected, atol=0.04)


@pytest.mark.parametrize("binary", [True, False])
def test_bart_predicts_new_rows_the_same_every_time(binary):
    rng = np.random.default_rng(0)
    X, new = rng.uniform(-1, 1, (2, 400, 2))

    def truth(rows):
        return np.where(rows[:, 0] > 0, 0.8, 0.2)

    y = rng.binomial(1, truth(X)) if binary else rng.normal(truth(X), 0.3)
    # Rows that say the opposite, and must not count.
    X, y, weight = np.vstack([X, X]), np.append(y, 1 - y), np.repeat([1, 0.001], 400)
    first, second = (
        bayes.BARTLearner(20, draws=100, tune=200, random_state=1).fit(X, y, weight) for _ in "12"
    )
    predicted = first.predict(new)
    assert np.abs(predicted - truth(new)).mean() < 0.1  # a constant misses by 0.3
    np.testing.assert_allclose(pickle.loads(pickle.dumps(first)).predict(new[:1]), predicted[:1])
    np.testing.assert_array_equal(second.predict(new), predicted)
    assert not multiprocessing.active_children()


@pytest.mark.parametrize(
    "learner",
    [bayes.BambiLearner(draws=100, tune=150, chains=1), bayes.BARTLearner(10, draws=50, tune=100)],
    ids=["bambi", "bart"],
)
def test_a_learner_serves_every_library_and_says_how_many_fits(learner):
    options = {"learners": [("~ A * x", learner)], "propensity_learners": [learner]}
    rule = {"r": of.optimal(learners=[learner], pseudo_outcome="in_sample")}
    with warned("up to 3 fits"):
        fit = fit_glm("Y ~ A * x", DATA, rule, {"estimators": "tmle", "n_jobs": 2}, **options)
    assert_finite(fit)
    assert (fit.rules["r"].predict(DATA) == np.where(DATA.x > 0, "yes", "no")).mean() > 0.8


def test_a_prior_for_no_column_is_refused_before_any_fit():
    learner = bayes.BambiLearner({"A:X": bambi.Prior("Normal", mu=0, sigma=1)})
    with refused(r"Did you mean 'A\[T.yes\]:x'|Did you mean 'x'"):
        of.Model("Y ~ A * x", DATA, learners=[("~ A * x", learner)])


@pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
def test_the_docs_page_runs():
    assert len(run_examples(ROOT / "docs" / "bayes.md")) == 4
