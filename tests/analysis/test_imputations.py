"""Imputed copies, against Rubin's rules applied by hand to a fit of each."""

import numpy as np
import pandas as pd
import pytest
from helpers import EVERY_ESTIMATOR, RULES, assert_same, fit_glm, make_trial, refused, warned
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

import odtrformula as of
from odtrformula import simulate

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
FORMULA = "Z ~ A * (x + w)"
SAME = {"repeats": 2, "targeting": "pooled"}


def imputed(data, columns, m=4):
    rng, holes = np.random.default_rng(3), data.index % 3 == 0
    return [
        data.assign(
            **{c: data[c].mask(holes, rng.permutation(data[c].to_numpy())) for c in columns}
        )
        for _ in range(m)
    ]


def rubin(estimates, errors, complete):
    m, between = len(estimates), np.var(estimates, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + (1 + 1 / m) * between
    lost = (1 + 1 / m) * between / total
    degrees = 1 / (lost**2 / (m - 1) + (complete + 3) / (complete + 1) / complete / (1 - lost))
    return np.mean(estimates, axis=0), np.sqrt(total), degrees


def assert_pooled(found, each, complete=399, estimate="estimate", rtol=1e-7):
    value, error, degrees = rubin(
        [e[estimate] for e in each], [e["std_error"] for e in each], complete
    )
    np.testing.assert_allclose(found[estimate], value, atol=1e-12)
    np.testing.assert_allclose(found["std_error"], error, rtol=rtol)
    if rtol > 1e-7:
        return
    critical = stats.t.ppf(0.975, degrees)
    high = value + critical * error
    if "binomial_size" in getattr(found, "dataset", ()):
        most = np.mean([e["binomial_size"] for e in each], axis=0)  # NaN where Wald's is kept
        size = np.minimum(value * (1 - value) / error**2, most)
        wilson = proportion_confint(value * size, size, 2 * stats.norm.sf(critical), "wilson")
        high = np.where(np.isnan(most), high, wilson[1])
    np.testing.assert_allclose(found["ci_high"], high)


@pytest.mark.parametrize("cluster", [None, "group"])
def test_values_contrasts_and_subgroups_follow_rubins_rules(cluster):
    copies = imputed(make_trial().assign(group=lambda d: d.index % 40), ["x", "Z"])
    rules, options = {"r": "x > 0", "none": "none"}, SAME | {"estimators": EVERY_ESTIMATOR[:5]}
    pooled, *each = (
        fit_glm(FORMULA, data, rules, options, cluster=cluster) for data in (copies, *copies)
    )
    complete = 39 if cluster else 399
    assert_pooled(pooled, each, complete)
    for step in (
        lambda fit: fit.contrast("r", "none"),
        lambda fit: of.Result(
            fit.subgroups("x", breaks=[0.5]).contrast("r", "none").dataset.isel(contrast=[1])
        ),
    ):
        assert_pooled(step(pooled), list(map(step, each)), complete)
    variance = pooled.contrast("r", "none")["std_error"].sel(estimator="cv_tmle") ** 2
    assert [1, -1] @ pooled.covariance().values @ [1, -1] == pytest.approx(variance.item())
    assert pooled.contrast("r", "none").draws(random_seed=0)["value"].var() == pytest.approx(
        variance.item(), rel=0.1
    )


def test_a_learned_rule_and_its_summaries_are_pooled_and_saved(tmp_path):
    copies = imputed(make_trial().assign(wt=lambda d: 1.0 * (d.index > 4)), ["x"])
    with warned("learned from 'x', which the imputations filled in"):
        pooled = fit_glm(FORMULA, copies, fit=SAME, weights="wt")
    each = [fit_glm(FORMULA, data, fit=SAME, weights="wt") for data in copies]
    # Pair terms are floored once they are averaged, so errors agree only nearly.
    assert_pooled(pooled, each, rtol=0.02)
    pooled.save(tmp_path / "fit.nc")
    loaded = of.load(tmp_path / "fit.nc")
    assert loaded.dataset.identical(pooled.dataset) and "4 imputations" in repr(loaded)
    assert_pooled(loaded.effect_modifiers(), [fit.effect_modifiers() for fit in each], 394)
    assert_pooled(loaded.effect_by("w"), [fit.effect_by("w") for fit in each], 394)
    tail = {"share": slice(10, None)}
    assert_pooled(
        loaded.gain_curve().isel(tail),
        [f.gain_curve().isel(tail) for f in each],
        estimate="gain",
        rtol=0.05,
    )
    area = {"measure": ["autoc"]}
    assert_pooled(
        loaded.heterogeneity().dataset.sel(area),
        [f.heterogeneity().dataset.sel(area) for f in each],
        rtol=0.05,
    )
    np.testing.assert_allclose(
        loaded.balance()["after"], np.mean([f.balance()["after"] for f in each], axis=0)
    )
    assert loaded.importance()["covariate"][0] == "x"
    (chosen,) = [fit for fit in each if repr(fit.rules["learned"]) == repr(pooled.rules["learned"])]
    assert pooled["share"].sel(rule="learned").equals(chosen["share"].sel(rule="learned"))
    loaded.report(tmp_path / "page.html")
    assert "Rubin" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_curves_and_stages_are_pooled():
    copies = imputed(simulate.scenario("censored").sample(400, 0), ["W1"], 3)
    options = {"horizon": 4, "better": "lower", "periods": 3}
    pooled, *each = (
        fit_glm("Surv(time, status) ~ A + W1", d, "all", **options) for d in (copies, *copies)
    )
    assert_pooled(pooled.curves(), [fit.curves() for fit in each], rtol=1e-6)
    copies = imputed(simulate.scenario("smart").sample(400, 0), ["S"], 3)
    stages = [
        of.Stage("Y ~ A1 * W1", treatment="A1"),
        of.Stage("Y ~ A2 * S", treatment="A2", eligible="R == 0"),
    ]
    pooled, *each = (
        fit_glm(stages, d, {"r": of.regime("all", "S > 0")}, SAME) for d in (copies, *copies)
    )
    assert_pooled(pooled, each)
    assert_pooled(
        pooled.subgroups("W1", breaks=[0]), [fit.subgroups("W1", breaks=[0]) for fit in each]
    )
    step = {"breaks": [0], "stage": "A2"}
    assert_pooled(
        pooled.effect_by("S", **step), [fit.effect_by("S", **step) for fit in each], rtol=1e-6
    )


def test_one_copy_is_the_data_and_copies_that_agree_get_a_warning():
    data = make_trial()
    assert fit_glm(FORMULA, [data]).dataset.identical(fit_glm(FORMULA, data).dataset)
    with warned("all the same"):
        assert_same(fit_glm(FORMULA, [data, data], fit=SAME), fit_glm(FORMULA, data, fit=SAME))


def test_a_warning_is_given_once_for_all_the_copies():
    copies = imputed(make_trial(), ["x"])
    fit = fit_glm(FORMULA, copies, {"all": "all"}, propensity_bound=0.45)
    assert sum("propensity_bound" in note for note in fit._view().settings.warnings) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[1:], "differ in their rows or columns"),
        (lambda d: d.assign(k=d.k + d.index % 2), "differ in the weights"),
        (lambda d: d.assign(A=d.A + (d.index % 5 == 0)), "differ in the arms"),
        (lambda d: d.assign(site=d.site.replace("west", "east")), "a covariate's levels"),
    ],
)
def test_copies_of_different_studies_are_refused(change, message):
    data = make_trial()
    with refused(message):
        of.Model("Z ~ A + site", [data, change(data)], weights="k")


def test_an_imputed_column_that_the_model_does_not_read_makes_no_subgroups():
    fit = fit_glm(FORMULA, imputed(make_trial(), ["site"]), RULES)
    with refused("'site' was imputed"):
        fit.subgroups("site")
    assert isinstance(fit.subgroups("k").summary(), pd.DataFrame)


def test_a_rule_is_not_learned_from_imputed_outcomes_and_the_advice_works():
    data = make_trial()
    copies = imputed(data, ["w", "Z"], 2)
    with refused("outcome 'Z' was imputed"):
        fit_glm(FORMULA, copies)
    blanked = [each.assign(Z=each.Z.mask(data.index % 3 == 0)) for each in copies]
    assert np.isfinite(fit_glm(FORMULA, blanked, missing="model")["estimate"]).all()
