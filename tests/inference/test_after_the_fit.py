"""Simultaneous intervals, subgroups, the gain curve and draws."""

import numpy as np
import pytest
from helpers import EVERY_ESTIMATOR, RULES, assert_same, fit_glm, make_trial, refused, warned
from scipy import stats

import odtrformula as of

FORMULA = "Z ~ A * (x + w)"
DATA = make_trial(600).assign(home=lambda d: d.index // 12)


@pytest.fixture(scope="module")
def fit():
    return fit_glm(FORMULA, DATA, {**RULES, "again": "w > 0"}, {"estimators": EVERY_ESTIMATOR})


def multiplier(result, **options):
    rows = result.summary(**options).xs("cv_tmle", level=1)
    return ((rows.ci_high - rows.estimate) / rows.std_error).iloc[0]


def test_simultaneous_intervals_for_independent_and_identical_rows(fit):
    apart = fit.subgroups("site").contrast("all", "none")
    assert multiplier(apart, simultaneous=True) == pytest.approx(
        stats.norm.ppf((1 + 0.95 ** (1 / 3)) / 2), abs=0.005
    )
    alone, adjusted = (apart.summary(simultaneous=each).p_value for each in (False, True))
    np.testing.assert_allclose(adjusted, 1 - (1 - alone) ** 3, atol=0.002)
    same = fit.contrast("none", ["all", "again", "none"])
    assert multiplier(same, simultaneous=True) == pytest.approx(1.96, abs=0.002)


def test_simultaneous_intervals_with_clusters_follow_the_multivariate_t():
    fit = fit_glm(FORMULA, DATA, cluster="home")
    sums = fit["influence"].sel(estimator="cv_tmle").values.reshape(3, 50, 12).sum(axis=2)
    law = stats.multivariate_t(shape=np.corrcoef(sums), df=49, seed=0)
    edge = np.full(3, multiplier(fit, simultaneous=True))
    assert law.cdf(edge, lower_limit=-edge, maxpts=100_000) == pytest.approx(0.95, abs=0.002)


def test_a_subgroup_equals_a_fit_to_its_rows_when_the_model_is_stratified():
    options = {"propensity": "A ~ site", "weights": "k", "fit": {"folds": "fold"}}
    within = fit_glm("Y ~ A * x * site", DATA, ["all", "x > 0"], **options).subgroups("site")
    options = {"propensity": "A ~ 1", "weights": "k", "fit": {"folds": "fold"}}
    alone = fit_glm("Y ~ A * x", DATA[DATA.site == "west"], ["all", "x > 0"], **options)
    west = within.dataset.sel(rule=["all [site = west]", "x > 0 [site = west]"])
    assert_same(west.isel(estimator=slice(4)), alone.dataset.isel(estimator=slice(4)))


def test_subgroups_average_to_the_whole_and_can_be_compared(fit):
    bands = fit.subgroups("x", breaks=[0])
    share = (DATA.x < 0).mean()
    mixed = bands.derive(f"{share} * `all [x < 0]` + {1 - share} * `all [x >= 0]`")
    np.testing.assert_allclose(mixed["estimate"][0, :3], fit["estimate"].loc["all"][:3])
    effects = bands.contrast("all", "none").dataset.sel(estimator=["cv_tmle", "online"])
    assert effects["contrast"].values.tolist() == ["all - none [x < 0]", "all - none [x >= 0]"]
    truth = 1.5 * np.sqrt(2 / np.pi) * np.array([[-1], [1]])
    assert (abs(effects["estimate"] - truth) < 3 * effects["std_error"]).all()
    assert "x >= 0 (n = " in repr(bands.contrast("all", "none").table())


def test_single_precision_breaks_cut_at_the_decimals_that_they_show():
    data = DATA.assign(hba1c=np.tile([5.6, 5.7, 5.8], 200))
    bands = fit_glm(FORMULA, data, "all").subgroups("hba1c", breaks=np.float32([5.8]))
    assert "hba1c >= 5.8 (n = 200)" in repr(bands.table())


def test_subgroup_refusals_and_warnings(fit):
    for column, message in [("Z", "baseline"), ("x", "breaks="), ("sitte", "Did you mean 'site'")]:
        with refused(message):
            fit.subgroups(column)
    with refused("only the columns that its formulas"):
        of.Result(fit.dataset).subgroups("site")
    with warned("fewer than 10 people"):
        fit.subgroups("x", breaks=[2])
    no_events = DATA.assign(Y=DATA.Y.mask((DATA.site == "west") & (DATA.A == 1), 0))
    with warned(r"'all \[site = west\]' rests on people who nearly all had the same"):
        fit_glm("Y ~ A * x", no_events, "all").subgroups("site")
    with refused("lies in one cluster"):
        fit_glm(FORMULA, DATA, cluster="home").subgroups("home", breaks=[1])


@pytest.mark.parametrize(("better", "sign"), [("higher", 1), ("lower", -1)])
def test_the_gain_curve_follows_the_true_one(better, sign):
    fit = fit_glm(FORMULA, make_trial(4000), better=better)
    curve = fit.gain_curve()
    truth = 1.5 * stats.norm.pdf(stats.norm.ppf(curve["share"]))
    assert (abs(curve["gain"] - truth) <= 3.5 * curve["std_error"]).all()
    everyone = fit.contrast("all", "none")["estimate"].sel(estimator="cv_tmle").item()
    assert curve["gain"][-1] == pytest.approx(sign * everyone, abs=0.002)


def test_equal_blips_give_a_straight_gain_curve():
    curve = fit_glm(FORMULA, DATA, "~ 1").gain_curve()
    np.testing.assert_allclose(curve["gain"], curve["share"] * curve["gain"][-1], atol=1e-12)


def test_a_gain_that_everyone_shares_does_not_widen_the_band():
    plain, raised = (
        fit_glm(FORMULA, DATA.assign(Z=DATA.Z + c * DATA.A)).gain_curve() for c in (0, 9)
    )
    np.testing.assert_allclose(raised["gain"], plain["gain"] + 9 * plain["share"], atol=1e-8)
    np.testing.assert_allclose(raised["std_error"], plain["std_error"], atol=1e-8)


@pytest.mark.parametrize("design", [{}, {"cluster": "home", "weights": "k"}])
def test_draws_have_the_joint_law_of_the_estimates(design):
    data = DATA.assign(Z=DATA.Z + 5 + np.sin(DATA.home))
    fit = fit_glm(FORMULA, data, **design)
    draws = fit.draws(draws=20_000, random_seed=1)
    assert list(draws) == ["value"] and draws["value"].dims == ("chain", "draw", "rule")
    values = draws["value"][0]
    expected = fit.dataset.sel(estimator="cv_tmle")
    np.testing.assert_allclose(values.mean("draw"), expected["estimate"], atol=0.004)
    np.testing.assert_allclose(values.std("draw"), expected["std_error"], rtol=0.03)
    gap = fit.contrast("learned", "all").draws(draws=20_000, random_seed=1)["value"]
    np.testing.assert_allclose(gap[0, :, 0], values[:, 0] - values[:, 1], atol=1e-12)
    ratio = fit.contrast("learned", "all", scale="ratio").draws(draws=20_000, random_seed=1)
    np.testing.assert_allclose(ratio["value"][0, :, 0], values[:, 0] / values[:, 1], atol=0.01)


@pytest.mark.parametrize(("better", "sign"), [("higher", 1), ("lower", -1)])
def test_probability_best(better, sign):
    fit = fit_glm(FORMULA, DATA, ["all", "w > 0", "none"], better=better)
    gap = fit.contrast("all", "none").summary().iloc[-1]
    ahead = stats.norm.cdf(sign * gap.estimate / gap.std_error)
    found = fit.probability_best(random_seed=1)
    np.testing.assert_allclose(found, [ahead / 2, ahead / 2, 1 - ahead], atol=0.025)
    with refused("no influence curve"):
        fit.draws("gcomp")
