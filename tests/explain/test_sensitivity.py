"""Bounds for unmeasured confounding, against DoubleML, refits and a known truth."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, fit_glm, make_trial, refused
from matplotlib.figure import Figure
from scipy.special import expit

import odtrformula as of
from odtrformula import simulate

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
STATIC = ["all", "none"]


@pytest.mark.parametrize(
    "case", json.loads((FIXTURES / "doubleml.json").read_text()), ids=lambda c: c["formula"]
)
def test_bounds_are_doublemls_on_the_same_fits(case, cohort):
    """tests/benchmarks/confounding.py gives DoubleML our fitted values, and writes these."""
    gap = fit_glm(case["formula"], cohort, STATIC, {"folds": "fold"}).contrast(*STATIC)
    found = gap.sensitivity(**case["strength"], estimator="iptw_dr")
    theirs = case["iptw_dr"]
    for name, tolerance in (("lower", 1e-9), ("upper", 1e-9), ("robustness_value", 1e-4)):
        assert found[name].item() == pytest.approx(theirs[name], abs=tolerance)
    # DoubleML 0.11 holds the estimate's influence curve negated, so its two margins are swapped.
    assert found["lower"] - found["ci_low"] == pytest.approx(theirs["ci_high"] - theirs["upper"])
    assert found["ci_high"] - found["upper"] == pytest.approx(theirs["lower"] - theirs["ci_low"])
    # DoubleML centres cross-fitted bounds on the mean score, and we on CV-TMLE.
    found, expected = gap.sensitivity(**case["strength"]), case["cv_tmle"]
    assert found["upper"] - found["lower"] == pytest.approx(expected["upper"] - expected["lower"])


def test_each_bounds_error_is_the_jackknifes():
    """With a skewed outcome the two differ, which shows which way round they belong."""
    data = make_trial(2000).assign(Z=lambda d: d.A * np.exp(d.Z / 2))
    fit = fit_glm("Z ~ A", data, STATIC, propensity=0.5)
    found = fit.contrast(*STATIC).sensitivity(0.3, 0.3, estimator="iptw_dr")
    means = data.groupby("A").Z.mean()
    residual = data.Z - means[data.A].values
    terms = pd.DataFrame({"score": (4 * data.A - 2) * residual, "square": residual**2})
    without = (terms.sum() - terms) / (len(data) - 1)
    bias = np.sqrt(4 * without.square * 0.3 * 0.3 / 0.7)
    errors = [(without.score + side * bias).std() * np.sqrt(len(data)) for side in (-1, 1)]
    margins = [
        (found["lower"] - found["ci_low"]).item(),
        (found["ci_high"] - found["upper"]).item(),
    ]
    np.testing.assert_allclose(margins, 1.96 * np.array(errors), rtol=0.02)
    assert errors[1] > 1.5 * errors[0]


def confounded(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["W", "U", "noise"])
    data["A"] = rng.binomial(1, expit(0.4 * data.W + 0.6 * data.U))
    return data.assign(Y=rng.normal(data.A + data.W + 0.8 * data.U))


def test_a_benchmark_is_what_leaving_the_covariate_out_would_show():
    data = confounded(20_000)
    full, short = (
        fit_glm(formula, data, STATIC) for formula in ("Y ~ A + W + U + noise", "Y ~ A + W + noise")
    )

    def moments(fit):
        own = fit.dataset.sel(scheme="other_folds")
        residual = data.Y - own["prediction"].values[data.index, data.A]
        return np.mean(residual**2), (1 / own["propensity"]).sum("arm").mean().item()

    (long_y, long_d), (short_y, short_d) = moments(full), moments(short)
    found = full.contrast(*STATIC).sensitivity().dataset.isel(contrast=0)
    assert found["benchmark_cf_y"].sel(covariate="U") == pytest.approx(
        short_y / long_y - 1, rel=0.1
    )
    assert found["benchmark_cf_d"].sel(covariate="U") == pytest.approx(
        1 - short_d / long_d, rel=0.15
    )
    assert found["benchmark_cf_y"].sel(covariate="noise") < 0.002
    # With U hidden, at its true strength, the bound just reaches the true effect.
    hidden = short.contrast(*STATIC).sensitivity(1 - long_y / short_y, 1 - short_d / long_d)
    assert hidden["estimate"] > 1.3 and 0.9 < hidden["lower"] < 1.03


def test_no_confounding_gives_the_interval_and_the_robustness_value_gives_zero():
    data = make_trial(800).assign(
        group=lambda d: d.index % 50, Y=lambda d: d.Y.mask(d.index % 9 == 0)
    )
    rules = {"r": "optimal", "none": "none"}
    gap = fit_glm(
        "Y ~ A * x + w", data, rules, cluster="group", missing="model", weights="w"
    ).contrast(*rules)
    found, own = gap.sensitivity(0, 0), gap.dataset.sel(estimator="cv_tmle")
    for name in ("estimate", "ci_low", "ci_high"):
        assert found[name].item() == pytest.approx(own[name].item())
    for name, end in (("robustness_value", "lower"), ("robustness_value_ci", "ci_low")):
        assert (share := found[name].item()) > 0
        assert gap.sensitivity(share, share)[end].item() == pytest.approx(0, abs=1e-9)


def test_the_e_value_is_that_of_the_risk_ratio_whichever_way_it_is_asked():
    fit = fit_glm("Y ~ A * x", make_trial(2000), {"r": "x > 0", "none": "none"})
    ratio = fit.contrast("r", "none", scale="ratio").dataset.sel(estimator="cv_tmle")
    for pair, scale in ((("r", "none"), "difference"), (("none", "r"), "odds_ratio")):
        found = fit.contrast(*pair, scale=scale).sensitivity()
        for name, size in (("e_value", ratio.estimate), ("e_value_ci", ratio.ci_low)):
            # Two links of this strength give a bias factor of the ratio's size.
            assert found[name] ** 2 / (2 * found[name] - 1) == pytest.approx(size.item())


def test_a_subgroups_bounds_are_those_of_its_own_rows():
    data = make_trial(800)
    fit = fit_glm("Z ~ A * x", data, STATIC, propensity=0.5)
    found = fit.subgroups("x", breaks=[0]).contrast(*STATIC).sensitivity(0.1, 0.2)
    residual = data.Z - fit["prediction"].sel(scheme="other_folds").values[data.index, data.A]
    expected = np.sqrt(4 * (residual**2).groupby(data.x >= 0).mean() * 0.1 * 0.2 / 0.8)
    np.testing.assert_allclose(found["upper"] - found["estimate"], expected)


def test_a_saved_contrast_keeps_its_bounds_for_any_strength(tmp_path):
    times = simulate.scenario("censored").sample(400, 0)
    fit = fit_glm("Surv(time, status) ~ A * W2 + W1", times, horizon=4, better="lower", periods=4)
    gaps = fit.contrast("learned", STATIC)
    gaps.save(tmp_path / "gaps.nc")
    found = of.load(tmp_path / "gaps.nc").sensitivity(0.1, 0.05, rho=0.5)
    assert found.dataset.identical(gaps.sensitivity(0.1, 0.05, rho=0.5).dataset)
    assert (found["e_value"] > 1).all() and found.plot(ax=Figure().subplots()).has_data()


def test_refusals():
    fit = fit_glm("Z ~ A * x", make_trial())
    for result in (fit, fit.derive("all - none")):
        with refused("Call it on a contrast"):
            result.sensitivity()
    with refused("cf_y"):
        fit.contrast(*STATIC).sensitivity(3)
    with refused("not two subgroups"):
        fit.subgroups("x", breaks=[0]).contrast("all [x < 0]", "all [x >= 0]").sensitivity()
    stages = [
        of.Stage("Y ~ A1", treatment="A1"),
        of.Stage("Y ~ A2", treatment="A2", eligible="R == 0"),
    ]
    with refused("no bounds for stages"):
        fit_glm(stages, simulate.scenario("smart").sample(300, 0), STATIC).contrast(
            *STATIC
        ).sensitivity()


def test_one_large_weight_does_not_make_a_result_look_robust():
    data = make_trial(200).assign(chance=lambda d: np.where(d.index == d.A.idxmax(), 0.03, 0.5))
    fit = fit_glm("Z ~ A + x", data, STATIC, propensity="chance")
    found = fit.contrast(*STATIC).sensitivity(0.5, 0.5)
    residual = data.Z - fit["prediction"].sel(scheme="other_folds").values[data.index, data.A]
    scale = np.sqrt(np.mean(residual**2) * np.mean(1 / data.chance / (1 - data.chance)))
    assert found["upper"] - found["estimate"] == pytest.approx(scale * np.sqrt(0.5))


def test_survival_has_the_e_value_of_its_risk_and_a_caveat_stays_with_its_row():
    times, formula = simulate.scenario("censored").sample(400, 0), "Surv(time, status) ~ A + W1"
    risk, survival = (
        fit_glm(formula, times, horizon=4, periods=4, better=better, measure=measure)
        .contrast(*STATIC)
        .sensitivity()
        for measure, better in (("risk", "lower"), ("survival", "higher"))
    )
    assert survival["e_value"].item() == pytest.approx(risk["e_value"].item(), rel=1e-3)
    shown = repr(
        fit_glm("Z ~ A * x", make_trial()).contrast("learned", "none").sensitivity(estimator="tmle")
    )
    assert "[optimistic]" in shown and "To bring" not in shown


def test_the_weights_include_the_chance_of_being_seen():
    """With a fair coin and a 40% chance of an outcome, their mean square is 4 / 0.4."""
    rng, n = np.random.default_rng(0), 4000
    data = pd.DataFrame({"A": rng.integers(2, size=n), "x": rng.normal(size=n)})
    data["Y"] = np.where(rng.random(n) < 0.4, rng.normal(data.A + data.x), np.nan)
    fit = fit_glm("Y ~ A + x", data, STATIC, propensity=0.5, missing="model")
    found = fit.contrast(*STATIC).sensitivity(0.5, 0.5)
    # The residual is zero for the unseen, so its mean square is 0.4, and S squared is 4.
    assert found["upper"] - found["estimate"] == pytest.approx(np.sqrt(4 * 0.5), rel=0.05)


def test_the_weights_mean_square_is_the_debiased_one_however_far_from_the_plug_in():
    data = make_trial(300).assign(A=lambda d: 1 * (d.x + np.sin(d.index) > 0))
    data.loc[data.x.nsmallest(2).index, "A"] = 1
    fit = fit_glm("Z ~ A + x", data, STATIC, propensity_bound=0.02)
    own = fit.dataset.sel(scheme="other_folds")
    chance = own["propensity"].values.clip(0.02)
    plug_in = (1 / chance).sum(axis=1).mean()
    debiased = 2 * plug_in - np.mean(chance[data.index, data.A] ** -2)
    residual = data.Z - own["prediction"].values[data.index, data.A]
    found = fit.contrast(*STATIC).sensitivity(0.5, 0.5)
    assert 0 < debiased < 0.8 * plug_in
    expected = np.sqrt(np.mean(residual**2) * debiased / 2)
    assert found["upper"] - found["estimate"] == pytest.approx(expected)
