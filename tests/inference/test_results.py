"""Summaries, contrasts and printing."""

import numpy as np
import pytest
import xarray as xr
from helpers import PAPER, assert_same, fit_glm, make_trial, refused
from scipy import stats

import odtrformula as of


@pytest.fixture(scope="module")
def fit():
    data = make_trial().set_axis([f"p{row}" for row in range(400)])
    rules = {"learned": "optimal", "all": "all", "none": "none", "w > 0": "w > 0"}
    return fit_glm("Y ~ A * (x + w)", data, rules, {"ci_prob": 0.9} | PAPER)


def test_layout(fit):
    assert fit["influence"].dims == ("rule", "estimator", "obs")
    assert fit["share"].dims == ("rule", "arm")
    assert fit["obs"][0] == "p0" and {"fold", "cluster"} <= set(fit["influence"].coords)
    summary = fit.summary()
    assert summary.index.names == ["rule", "estimator"]
    expected = ["whole-sample rule"] * 4 + ["fold-specific rules"]
    assert summary.loc["learned"].estimand.tolist() == expected


@pytest.mark.parametrize(
    ("scale", "link"),
    [("difference", lambda p: p), ("ratio", np.log), ("odds_ratio", lambda p: np.log(p / (1 - p)))],
)
def test_contrasts_follow_the_delta_method(fit, scale, link):
    pair = fit.dataset.sel(rule=["learned", "none"], estimator="cv_tmle")
    values = pair["estimate"].values
    slopes = (link(values + 1e-6) - link(values - 1e-6)) / 2e-6 * [1, -1]
    std_error = np.sqrt(np.mean((slopes @ pair["influence"].values) ** 2) / 400)
    gap = link(values[0]) - link(values[1])
    back = (lambda x: x) if scale == "difference" else np.exp
    row = fit.contrast("learned", ["all", "none"], scale=scale).summary().iloc[-1]
    assert row.estimate == pytest.approx(back(gap))
    assert row.std_error == pytest.approx(std_error)
    assert row.ci_low == pytest.approx(back(gap - stats.norm.ppf(0.95) * std_error))
    assert row.p_value == pytest.approx(2 * stats.norm.sf(abs(gap) / std_error))
    assert row.estimand == "fold-specific rules"


def test_derive(fit):
    assert_same(fit.derive("learned - `w > 0`"), fit.contrast("learned", "all"))
    three = fit.dataset.sel(rule=["learned", "all", "none"], estimator="tmle")
    a, b, c = three["estimate"].values
    gradient = np.array([b - c, c - a, a - b]) / (b - c) ** 2
    found = fit.derive("(learned - none) / (all - none)").dataset.sel(estimator="tmle")
    assert found["estimate"].item() == pytest.approx((a - c) / (b - c))
    np.testing.assert_allclose(found["influence"][0], gradient @ three["influence"].values)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("scale", "null"), [("difference", 0), ("ratio", 1)])
def test_rules_that_agree_on_everyone(fit, scale, null):
    rows = fit.contrast("w > 0", "all", scale=scale).summary()[1:]
    assert (rows[["estimate", "ci_low", "ci_high"]] == null).all(axis=None)
    assert (rows.std_error == 0).all() and (rows.p_value == 1).all()


def test_the_dataset_alone_rebuilds_the_result(fit):
    rebuilt = of.Result(fit.dataset.copy(deep=True))
    assert repr(rebuilt) == repr(fit)
    xr.testing.assert_identical(*(r.contrast("learned", "all").dataset for r in (rebuilt, fit)))
    turned = of.Result(fit.dataset.transpose().sortby("covariate"))
    assert_same(*(result.subgroups("x", breaks=[0]) for result in (turned, fit)))
    part = of.Result(fit.dataset.sel(rule=["all", "none"], estimator=["tmle"]))
    assert (
        part.contrast("all", "none")["std_error"] == fit.contrast("all", "none")["std_error"][0, 3]
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.contrast("lerned", "all"), "Did you mean 'learned'"),
        (lambda fit: fit.contrast("all", "none", scale="rr"), "odds_ratio"),
        (lambda fit: fit.contrast("all", "none").contrast("all", "none"), "already holds"),
        (lambda fit: fit.derive("all > none"), "not a smooth function"),
        (lambda fit: fit.derive("all / (all - all)"), "undefined"),
        (lambda fit: fit["estimates"], "Did you mean 'estimate'"),
        (lambda fit: fit.rules["all"].blip, "Only a learned rule"),
        (lambda fit: fit.stability("all"), "no learned rule"),
        (lambda fit: of.Result(fit.dataset.isel(obs=slice(9))), "only some of the rows"),
        (lambda fit: of.Result(fit.dataset.sortby("arm", ascending=False)), "arms have been"),
        (lambda fit: of.Result(fit.dataset).rules, "joblib.dump"),
    ],
)
def test_refusals(fit, call, message):
    with refused(message):
        call(fit)


def test_printing_shows_cv_tmle_or_else_marks_optimistic_values(fit):
    text, whole = repr(fit), repr(of.Result(fit.dataset.sel(estimator=["iptw", "tmle"])))
    assert "-fold cross-validation" in text and "ptimistic" not in text
    assert "often too narrow" in text
    marked = [line.split()[0] for line in whole.splitlines() if line.endswith("optimistic")]
    assert "Estimated by TMLE (" in whole and marked == ["learned"]
    assert f"{fit['estimate'].loc['all', 'cv_tmle'].item():.1%}" in text
    assert "90% CI" in text and "w &gt; 0" in fit._repr_html_()


@pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
def test_an_arm_with_no_events_has_no_ratio(trial, scale):
    with refused("undefined"):
        fit_glm("Y ~ A * x", trial.assign(Y=trial.Y * trial.A)).contrast("all", "none", scale=scale)
