"""The correction, on exact draws from a conjugate model. tests/bayes runs the samplers."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from helpers import PAPER, fit_glm, make_trial, refused, warned

from odtrformula import bayes
from odtrformula.inference import draws as draws_module

DATA = make_trial(500).assign(home=lambda d: d.index // 10).set_axis(np.arange(500)[::-1] + 7)


def conjugate_draws(terms):
    """A flat-prior normal regression on `terms(arm)`."""
    X = np.column_stack([np.ones(len(DATA)), *terms(DATA.A)])
    best, squares = np.linalg.lstsq(X, DATA.Z)[:2]
    spread = squares / len(X) * np.linalg.inv(X.T @ X)
    coefficients = np.random.default_rng(0).multivariate_normal(best, spread, (2, 1000))
    designs = [np.column_stack([X[:, 0], *terms(0 * DATA.A + arm)]) for arm in (0, 1)]
    means = np.stack([coefficients @ design.T for design in designs], axis=3)
    return xr.DataArray(means, {"row": DATA.index, "arm": [0, 1]}, ("chain", "draw", "row", "arm"))


WRONG, RIGHT = conjugate_draws(lambda a: [a]), conjugate_draws(lambda a: [a, a * DATA.x, DATA.w])


@pytest.mark.parametrize("design", [{}, {"cluster": "home", "weights": "k"}])
def test_the_correction_centres_on_the_doubly_robust_estimate(design):
    fit = fit_glm("Z ~ A * x", DATA, {"learned": "~ x + site", "none": "none"}, PAPER, **design)
    summary = bayes.evaluate(fit, WRONG, random_seed=1).summary().loc["learned"]
    versions = fit.rules["learned"].fold_rules
    treated = np.choose(fit["fold"].values, [version.predict(DATA) for version in versions])
    means, rows = WRONG.mean(("chain", "draw")).values, np.arange(len(DATA))
    chance = fit["propensity"].loc["other_folds"].values[rows, DATA.A]
    score = means[rows, treated] + (treated == DATA.A) / chance * (DATA.Z - means[rows, DATA.A])
    weight = fit["weight"].values
    value = np.average(score, weights=weight)
    sums = (weight * (score - value)).groupby(DATA.home if design else rows).sum()
    assert summary["mean"]["gcomp"] == pytest.approx(
        np.average(means[rows, treated], weights=weight)
    )
    assert summary["mean"]["corrected"] == pytest.approx(value, abs=0.006)
    assert summary["sd"]["corrected"] == pytest.approx(np.sqrt(sums @ sums) / 500, rel=0.06)
    assert summary["mean"]["corrected"] - summary["mean"]["gcomp"] > 0.3
    assert set(summary.estimand) == {"fold-specific rules"}


def test_labels_and_chunks_make_no_difference(monkeypatch):
    fit = fit_glm("Z ~ A * x", DATA)
    expected = bayes.evaluate(fit, RIGHT, random_seed=1)
    monkeypatch.setattr(draws_module, "_CELLS_PER_CHUNK", 70_000)
    for given in (
        RIGHT.sortby("row").isel(arm=[1, 0]).transpose("arm", "row", ...),
        {arm: RIGHT.sel(arm=arm).drop_vars("row") for arm in (1, 0)},
    ):
        xr.testing.assert_allclose(
            bayes.evaluate(fit, given, random_seed=1).dataset, expected.dataset
        )
    gap = expected.contrast("learned", "all").dataset["corrected"][:, :, 0]
    np.testing.assert_allclose(gap, -expected.dataset["corrected"].diff("rule")[:, :, 0])


@pytest.mark.parametrize(("better", "sign"), [("higher", 1), ("lower", -1)])
def test_each_persons_probability_of_benefit(better, sign):
    found = bayes.evaluate(fit_glm("Z ~ A * x", DATA, better=better), RIGHT).benefit
    expected = (sign * RIGHT.diff("arm") > 0).mean(("chain", "draw"))
    np.testing.assert_allclose(found, expected)
    assert found["obs"].values.tolist() == DATA.index.tolist()


def test_draws_that_do_not_belong_to_the_fit():
    fit = fit_glm("Z ~ A * x", DATA)
    for given, message in [
        (RIGHT[:, :, :400], "400 rows"),
        (RIGHT.drop_vars("arm"), "'arm' dimension"),
        (RIGHT.assign_coords(arm=[1, 2]), "not an arm"),
        ({1: RIGHT.sel(arm=1)}, "each of the arms"),
    ]:
        with refused(message):
            bayes.evaluate(fit, given)
    shuffled = fit_glm("Z ~ A * x", DATA.set_axis(DATA.index - 7))
    with refused("same numbers in another order"):
        bayes.evaluate(shuffled, RIGHT.assign_coords(row=range(500)))
    with refused("log odds"):
        bayes.evaluate(fit_glm("Y ~ A * x", DATA), RIGHT)
    with warned("worse than a constant"):
        bayes.evaluate(fit, RIGHT.drop_vars("row").isel(row=slice(None, None, -1)))
    with warned("where the outcome averages"):
        bayes.evaluate(fit, RIGHT + 3)


def test_the_core_runs_without_its_extras_and_names_them():
    script = """
import sys
sys.modules.update(dict.fromkeys(["pymc", "bambi", "arviz", "pymc_bart", "matplotlib"]))
import odtrformula as of
from odtrformula import bayes, simulate
data = simulate.scenario("independent").sample(200, 1)
fit = of.Model("Y ~ A * W1", data, learners="glm").fit()
fit.draws(), fit.table().to_latex()
for call in (fit.plot, lambda: of.Model("Y ~ A", data, learners=[bayes.BARTLearner()])):
    try:
        call()
    except of.OdtrError as error:
        print(error)
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert '".[report]"' in printed and '".[bayes]"' in printed


@pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
def test_draws_are_matched_to_the_rows_that_were_analysed():
    def draws(data, labelled):
        means = np.stack([0 * data.x, 1.5 * data.x], axis=1)[None, None].repeat(4, axis=1)
        coords = {"arm": [0, 1]} | ({"obs": data.index.to_numpy()} if labelled else {})
        return xr.DataArray(means, coords, ("chain", "draw", "obs", "arm"))

    data = make_trial().assign(wt=lambda d: 1 * (d.k > 1))
    used = data[data.wt > 0]
    fit = fit_glm("Z ~ A * x", data, "all", weights="wt")
    for given in (draws(data, True), draws(data, False), draws(used, True)):
        found = bayes.evaluate(fit, given, random_seed=1)
        np.testing.assert_allclose(found.dataset["gcomp"], 1.5 * used.x.mean())
        assert found.benefit.sizes["obs"] == len(data)
    shuffled = data.assign(w=data.w.mask(data.index < 5)).sort_values("x")
    fit = fit_glm("Z ~ A * x + w", shuffled, "all", missing="drop")
    with refused("in another order"):
        bayes.evaluate(fit, draws(shuffled, False))
