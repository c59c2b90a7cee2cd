"""Heterogeneity, importance, profiles, effects by a column and balance, against plain sums."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import fit_glm, make_sites, make_trial, refused, warned
from scipy.optimize import brentq
from scipy.stats import chi2, norm, t
from sklearn.linear_model import LogisticRegression

import odtrformula as of
from odtrformula import simulate
from odtrformula.explain import heterogeneity

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
ONCE = {"folds": "fold"}
BY_SITE = {"folds": 10, "repeats": 1}
FORMULA = "Z ~ A * (x + w) + site"


def scores_of(fit, data, outcome="Z"):
    """The doubly robust score of treatment less the control's."""
    own = fit.dataset.sel(scheme="other_folds")
    q, g, y = own["prediction"].values, own["propensity"].values[:, 1], data[outcome]
    return (
        q[:, 1] - q[:, 0] + data.A * (y - q[:, 1]) / g - (1 - data.A) * (y - q[:, 0]) / (1 - g)
    ).values


def test_heterogeneity_follows_its_definitions():
    data = make_trial(600)
    fit = fit_glm(FORMULA, data, fit=ONCE | {"variance": "paper"})
    found = fit.heterogeneity(groups=3).dataset.isel(arm=0)
    score, blip = scores_of(fit, data), fit["blip"].sel(scheme="other_folds", arm=1)[0].to_series()
    centred = blip - blip.groupby(data.fold).transform("mean")
    slope = sm.OLS(score, sm.add_constant(centred.values)).fit(cov_type="HC0")
    rank = blip.groupby(data.fold).rank(ascending=False) / 120
    third = np.ceil(3 * rank - 1e-9)
    means = [score[third == at].mean() for at in (3, 2, 1)]
    # The targeting curve is the mean score of the first q, less that of everyone.
    shares = np.arange(0.5, 6000) / 6000
    curve = [
        np.average(score, weights=((q - rank) * 120 + 1).clip(0, 1)) - score.mean() for q in shares
    ]
    expected = [slope.params[1], np.mean(curve), means[2] - means[0], *means]
    np.testing.assert_allclose(found["estimate"], expected, atol=2e-4)
    assert found["std_error"][0] == pytest.approx(slope.bse[1])
    # One more person in the lowest third pushes out one at its cut, whose effect is that near it.
    near = ((2 / 3 + 0.1 - rank) * 120 + 1).clip(0, 1) - ((2 / 3 - 0.1 - rank) * 120 + 1).clip(0, 1)
    curve = 3 * (third == 3) * (score - np.average(score, weights=near))
    assert found["std_error"][3] == pytest.approx(curve.std(ddof=0) / np.sqrt(600))
    assert found["p_value"][:3].max() < 1e-6 and found["p_value"][3:].isnull().all()


@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_tests_add_the_covariance_between_folds(is_weighted):
    data = make_trial(300).assign(Z=np.random.default_rng(1).normal(size=300))
    data["wt"] = weight = data.k / data.k.mean() if is_weighted else pd.Series(np.ones(300))
    fits = [
        fit_glm(FORMULA, data, fit=ONCE | {"variance": v}, weights="wt")
        for v in ("paper", "corrected")
    ]
    paper, corrected = (each.heterogeneity()["std_error"].values[0, 0] for each in fits)
    score = scores_of(fits[1], data)
    excess = weight * (score - np.average(score, weights=weight))
    pairs = pd.DataFrame(fits[1]["pair_blip"].values[0, 0, :, :, 1], dtype=float)
    share = weight / weight.groupby(data.fold).transform("sum")
    pairs -= pairs.mul(share, axis=0).groupby(data.fold).transform("sum")
    own = pairs.values[data.index, data.fold]
    change = (-pairs).add(own, axis=0).mul(excess, axis=0).groupby(data.fold).sum().values / 300
    term = (change * change.T).sum() / np.average(own**2, weights=weight) ** 2
    assert term > 0 and corrected**2 == pytest.approx(paper**2 + term, rel=1e-4)


def test_lower_is_better_turns_effects_round_and_leaves_the_tests():
    data = make_trial()
    up, down = (
        fit_glm(FORMULA, data.assign(Z=sign * data.Z), better=better).heterogeneity()["estimate"][0]
        for sign, better in ((1, "higher"), (-1, "lower"))
    )
    np.testing.assert_allclose(up, down * ([1] * 3 + [-1] * 4), atol=1e-6)


def test_a_rule_that_ranks_nobody_shows_no_heterogeneity():
    found = fit_glm(FORMULA, make_trial(), {"flat": "~ 1"}).heterogeneity()
    assert (found["estimate"][0, :3] == 0).all() and (found["p_value"][0, :3] == 1).all()
    assert np.ptp(found["estimate"].values[0, 3:]) < 1e-12


def test_importance_is_twice_the_variance_that_a_covariate_adds_to_the_effect():
    rng, n = np.random.default_rng(0), 8000
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["modifier", "prognostic", "noise"])
    data = data.assign(A=rng.integers(2, size=n), site=rng.choice(list("abcd"), n))
    effect = data.modifier + data.site.isin(["a", "b"])
    data["Y"] = rng.normal(3 * data.prognostic + data.A * effect, 0.5)
    found = fit_glm("Y ~ A * .", data).importance()["importance"].to_series()
    assert found.index[:2].tolist() == ["modifier", "site"]
    np.testing.assert_allclose(found, [2, 0.5, 0, 0], atol=0.1)


def test_a_profile_describes_those_given_each_arm():
    data = make_trial().assign(wt=lambda d: d.w)
    fit = fit_glm(
        FORMULA, data, {"r": "x > 0.3", "rare": "x > 2.6", "coin": of.stochastic(0.2)}, weights="wt"
    )
    found, treated = fit.profile("r").dataset, data[data.x > 0.3]
    assert found["people"].values.tolist() == [400 - len(treated), len(treated)]
    for term, values in {"w": treated.w, "site = west": treated.site == "west"}.items():
        assert found["mean"].sel(term=term, arm=1) == pytest.approx(
            np.average(values, weights=treated.wt)
        )
    assert 0 < (data.x > 2.6).sum() < 5 and fit.profile("rare")["mean"].sel(arm=1).isnull().all()
    np.testing.assert_allclose(fit.profile("coin")["std_difference"].sel(arm=1), 0, atol=1e-12)


def test_effects_by_level_are_a_robust_regression_of_the_scores():
    data = make_trial()
    fit = fit_glm(FORMULA, data, fit=ONCE)
    found = fit.effect_by("site").dataset.isel(arm=0)
    expected = sm.OLS(scores_of(fit, data), pd.get_dummies(data.site, dtype=float)).fit(
        cov_type="HC3"
    )
    np.testing.assert_allclose(found["estimate"], expected.params)
    np.testing.assert_allclose(found["std_error"], expected.bse)
    assert found["p_value"] == pytest.approx(
        expected.wald_test(np.diff(np.eye(3), axis=0), scalar=True).pvalue
    )
    assert found["people"].values.tolist() == data.site.value_counts().sort_index().tolist()


def test_an_effect_curve_is_a_natural_spline_and_its_band_holds_the_truth():
    import formulaic

    data = make_trial(1500)
    data.loc[:29, "w"] = np.nan
    fit = fit_glm(FORMULA, data, fit=ONCE, missing="model")
    found = fit.effect_by("x").dataset.isel(arm=0)
    low, *knots, high = np.quantile(data.x, [0.05, 0.35, 0.65, 0.95]).tolist()
    X = formulaic.model_matrix(
        f"0 + cr(x, knots={knots}, lower_bound={low}, upper_bound={high})", data
    )
    expected = sm.OLS(scores_of(fit, data), np.asarray(X)).fit(cov_type="HC3")
    grid = np.asarray(X.model_spec.get_model_matrix(pd.DataFrame({"x": found["value"]})))
    np.testing.assert_allclose(found["estimate"], expected.predict(grid), atol=1e-8)
    np.testing.assert_allclose(found["std_error"], expected.get_prediction(grid).se_mean)
    assert (found["band_low"] < found["ci_low"]).all() and found["p_value"] < 1e-10
    assert (
        (found["band_low"] < 1.5 * found["value"]) & (1.5 * found["value"] < found["band_high"])
    ).all()
    assert "leaves out the 30 with no value" in " ".join(repr(fit.effect_by("w")).split())
    assert fit.effect_by("w", breaks=2)["level"][-1] == "w is missing"


def test_a_rare_level_gets_no_effect():
    data = make_trial()
    data.loc[:3, "site"] = "rare"
    found = fit_glm("Z ~ A * x", data).effect_by("site")
    assert found["estimate"].isnull().values.tolist() == [[False, True, False, False]]


def test_subgroups_take_quantiles_and_test_for_interaction():
    data = make_trial()
    groups = fit_glm(FORMULA, data).subgroups("w", breaks=4)
    assert list(groups._view().settings.subgroup_sizes.values()) == [100] * 4
    found = groups.contrast("all", "none")
    own = found.dataset.sel(estimator="cv_tmle")
    # The subgroups are independent, so this is Cochran's Q.
    precision = own["std_error"] ** -2
    q = (precision * (own["estimate"] - np.average(own["estimate"], weights=precision)) ** 2).sum()
    np.testing.assert_allclose(own["p_interaction"], chi2.sf(q, 3))
    assert found.table().to_pandas()["p for interaction"].tolist() == [
        f"{chi2.sf(q, 3):.3f}",
        "",
        "",
        "",
    ]
    with refused(r"write breaks=\[65\]"):
        fit_glm(FORMULA, data).subgroups("w", breaks=65)


def test_balance_matches_a_separate_computation():
    data = make_trial(900).assign(wt=lambda d: d.k)
    data["A"] = np.digitize(data.x + np.random.default_rng(1).logistic(size=900), [-1, 1])
    fit = fit_glm(FORMULA, data, "none", {"estimators": "iptw"}, weights="wt")
    X = pd.get_dummies(data[["x", "w", "site"]], dtype=float)
    exact = LogisticRegression(C=1e12, tol=1e-12, max_iter=1000).fit(
        X, data.A, sample_weight=data.wt
    )
    inverse = data.wt / exact.predict_proba(X)[data.index, data.A]
    found = fit.balance().dataset

    def stats(column, arm, weight):
        rows = arm == data.A
        return np.average(column[rows], weights=weight[rows]), np.cov(
            column[rows], aweights=weight[rows], ddof=column.nunique() > 2
        )

    for term, column in {"x": X.x, "site = west": X.site_west}.items():
        for arm in (1, 2):
            spread = np.sqrt((stats(column, arm, data.wt)[1] + stats(column, 0, data.wt)[1]) / 2)
            for when, weight in (("before", data.wt), ("after", inverse)):
                gap = stats(column, arm, weight)[0] - stats(column, 0, weight)[0]
                assert found[when].sel(term=term, arm=arm) == pytest.approx(gap / spread, abs=1e-5)
    assert found["before"].sel(term="x", arm=2) > 1 > 0.2 > abs(found["after"].sel(term="x", arm=2))


def every_summary(fit, column, **stage):
    label = fit["learned_rule"].values[0]
    found = [
        fit.heterogeneity(**stage),
        fit.importance(**stage),
        fit.profile(**stage),
        fit.balance(**stage),
    ]
    return [
        *found,
        fit.effect_by(column, rule=label, **stage),
        fit.effect_by(column, breaks=3, rule=label, **stage),
    ]


def studies():
    data = make_trial().assign(wt=lambda d: d.k - 1, group=lambda d: d.index % 40)
    yield (
        fit_glm(
            "Y ~ site * (x + w)",
            data,
            None,
            treatment="site",
            control="west",
            weights="wt",
            cluster="group",
        ),
        "x",
        {},
    )
    times = simulate.scenario("censored").sample(400, 0)
    yield fit_glm("Surv(time, status) ~ A * (W1 + W2)", times, horizon=4, better="lower"), "W2", {}
    stages = [
        of.Stage("Y ~ A1 * W1", treatment="A1"),
        of.Stage("Y ~ A2 * (S + A1)", treatment="A2", eligible="R == 0"),
    ]
    fit = fit_glm(stages, simulate.scenario("smart").sample(400, 0))
    yield fit, "W1", {"stage": "A1"}
    yield fit, "S", {"stage": "A2"}


def test_a_saved_result_keeps_every_summary_with_many_arms_times_and_stages(tmp_path):
    from matplotlib.figure import Figure

    for fit, column, stage in studies():
        fit.save(tmp_path / "once.nc")
        of.load(tmp_path / "once.nc").save(tmp_path / "twice.nc")
        loaded = of.load(tmp_path / "twice.nc")
        assert loaded.dataset.identical(fit.dataset)
        pd.testing.assert_frame_equal(
            loaded.effect_modifiers(**stage), fit.effect_modifiers(**stage)
        )
        for own, kept in zip(
            *(every_summary(each, column, **stage) for each in (fit, loaded)), strict=True
        ):
            assert kept.dataset.identical(own.dataset) and repr(kept) == repr(own)
            assert "nan" not in repr(own).split() and own.plot(ax=Figure().subplots()).has_data()


def test_refusals_give_the_reason(tmp_path):
    data = make_trial()
    fit = fit_glm(
        FORMULA, data, {"r": of.optimal(learners=[LogisticRegression()], metalearner="vote")}
    )
    fit.save(tmp_path / "fit.nc")
    for result in (fit, of.load(tmp_path / "fit.nc")):
        for call in (result.heterogeneity, result.importance):
            with refused("classifier"):
                call()
    with refused("needs more than this result holds"):
        of.Result(fit_glm(FORMULA, data).dataset).importance()
    with refused("leave 10 people in each"):
        fit_glm(FORMULA, data).heterogeneity(groups=100)
    with refused("treatment or the outcome"):
        fit.effect_by("Z")
    with refused("needs covariates"):
        fit_glm("Z ~ A", data, "all").balance()
    with refused("depends on what is done later"):
        list(studies())[2][0].effect_by("W1", stage="A1")


def test_a_tiny_subgroup_with_no_events_takes_no_part_in_the_test_for_interaction():
    data = make_trial().assign(
        Y=lambda d: 1 * (np.random.default_rng(0).random(400) < 0.3 + 0.3 * d.A)
    )
    data.loc[:3, ["site", "Y"]] = "tiny", 0
    found = fit_glm("Y ~ A + x", data).subgroups("site").contrast("all", "none")
    own = found.dataset.sel(estimator="cv_tmle").drop_sel(contrast="all - none [site = tiny]")
    precision = own["std_error"] ** -2
    q = (precision * (own["estimate"] - np.average(own["estimate"], weights=precision)) ** 2).sum()
    np.testing.assert_allclose(own["p_interaction"], chi2.sf(q, 2))
    assert "leaves out the subgroups" in " ".join(repr(found.table()).split())


@pytest.mark.parametrize("measure", ["autoc", "top_less_bottom"])
def test_a_rank_tests_p_value_is_the_level_at_which_its_interval_reaches_zero(measure):
    data = make_trial(300).assign(Z=lambda d: d.Z - 1.1 * d.A * d.x)

    def row(ci_prob):
        fit = fit_glm("Z ~ A * x + w", data, {"r": "~ x"}, ONCE | {"ci_prob": ci_prob})
        return fit.heterogeneity().dataset.sel(measure=measure)

    assert row(1 - row(0.95)["p_value"].item())["ci_low"].item() == pytest.approx(0, abs=1e-6)


def test_the_rule_must_be_named_where_several_or_none_are_left():
    fit = fit_glm(FORMULA, make_trial(), {"one": "~ x", "two": "~ w", "all": "all"})
    with refused("Several rules were learned"):
        fit.profile()
    with refused("needs a learned rule"):
        of.Result(fit.dataset.sel(rule=["all"])).profile()


def test_a_level_that_rests_on_few_is_marked_and_left_out_of_the_test():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"site": np.repeat(list("abcd"), 200), "x": rng.normal(size=800)})
    data = data.assign(A=rng.integers(2, size=800), Y=rng.integers(2, size=800))
    data.loc[data.site == "c", "A"] = 1 * (np.arange(200) >= 4)
    data.loc[(data.site == "d") & (data.A == 0), "Y"] = 0
    found = fit_glm("Y ~ A * x", data, propensity="~ 1").effect_by("site")
    own = found.dataset.isel(arm=0)
    assert own["caveat"].values.tolist() == ["", "", "few followers", "few events"]
    z = np.diff(own["estimate"][:2]).item() / np.hypot(*own["std_error"].values[:2])
    assert own["p_value"] == pytest.approx(2 * norm.sf(abs(z)), abs=0.01)
    assert found.table().to_pandas()["Caveat"].tolist() == own["caveat"].values.tolist()
    assert found.plot().get_yticklabels()[3].get_text() == "site = d (few events)"


def test_a_group_of_expected_benefit_with_few_events_is_marked():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=800), "A": rng.integers(2, size=800)})
    data["Y"] = rng.binomial(1, (data.x > -0.3) * (0.2 + 0.6 * data.A))
    found = fit_glm("Y ~ A * x", data, "optimal").heterogeneity()["caveat"].isel(arm=0)
    marked = found["measure"][found == "few events"].values.tolist()
    assert marked == ["top_less_bottom", "group 1"]


def test_importance_is_of_the_weighted_population():
    """Shuffling x costs a blip of x twice the variance of x."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=4000), "A": rng.integers(2, size=4000)})
    data = data.assign(Y=rng.normal(data.A * data.x, 0.1), w=1 + 9 * (data.x.abs() > 1))
    found = fit_glm("Y ~ A * x", data, "optimal", weights="w").importance()["importance"].item()
    assert found == pytest.approx(2 * np.cov(data.x, aweights=data.w), rel=0.05)


def test_a_groups_error_allows_for_its_cuts_being_estimated():
    """With an effect of 3 W, a quarter's mean has a trimmed mean's variance, plus the noise's."""
    rng, n = np.random.default_rng(0), 10_000
    data = pd.DataFrame({"A": rng.integers(2, size=n), "W": rng.normal(size=n)})
    data["Y"] = rng.normal(3 * data.A * data.W)
    fit = fit_glm("Y ~ A * W", data, "optimal", {"folds": 3, "repeats": 1}, propensity=0.5)
    cuts = pairwise(norm.ppf([0, 0.25, 0.5, 0.75, 1]))
    expected = [16 + 16 * (3 * data.W.clip(*each)).var() for each in cuts]
    # The area is the mean of g(W) times the effect; the ranks add the integral of g' times it.
    order = np.sort(data.W)[::-1]
    g = -np.log((np.arange(n) + 0.5) / n) - 1
    area = np.var(np.cumsum(3 * g * np.diff(order, prepend=order[0]))) + 4 * np.mean(g**2)
    found = fit.heterogeneity()["std_error"].values[0, [1, 3, 4, 5, 6]]
    np.testing.assert_allclose(found, np.sqrt(np.array([area, *expected]) / n), rtol=0.05)


def test_an_effect_that_varies_between_sites_is_seen_when_each_fold_is_a_site():
    data = make_sites()
    fit = fit_glm("Y ~ A * (volume + W)", data, "optimal", BY_SITE, cluster="site")
    effects = np.sort(data.effect)
    quarters = effects.reshape(4, -1).mean(axis=1)
    np.testing.assert_allclose(fit.heterogeneity()["estimate"][0, 3:], quarters, atol=0.3)
    gain = fit.gain_curve()["gain"].sel(share=0.5, method="nearest")
    assert gain == pytest.approx(quarters[2:].sum() / 4, abs=0.1)
    rises = fit.importance()["importance"]
    assert rises.sel(covariate="volume") == pytest.approx(2 * np.var(2 * data.volume), rel=0.15)


def test_ranks_across_sites_take_the_covariance_between_folds():
    """Sites differ by chance alone. Each helps to rank the others, which adds to the variance."""
    data = make_sites()
    data["Y"] += data.A * (np.cos(data.site) - data.effect)
    fit = fit_glm("Y ~ A * volume + W", data, {"r": "~ volume"}, BY_SITE, cluster="site")
    view = fit._view().fits("")
    means = heterogeneity._weighted_means("r", 1, 4, view, 0)
    score, volume = scores_of(fit, data, "Y"), data.volume - data.volume.mean()
    # Leaving out site u moves the slope by u's part of it, and so site v's sum by their product.
    folds = view.stored.folds(0)
    parts = [volume[rows] @ (score - score.mean())[rows] / len(data) for rows in folds]
    products = np.outer(parts, parts) / volume.var() * (1 - np.eye(10))
    assert np.corrcoef(means.pair_effect[0].ravel(), products.ravel())[0, 1] > 0.5
    assert means.between_folds()[0, 0, 0] > 0.5 * (products**2).sum()


def lopsided():
    """One kind of site has 3 of the 30 clusters."""
    rng, site = np.random.default_rng(0), np.repeat(np.arange(30), 40)
    data = pd.DataFrame({"site": site, "kind": np.where(site < 3, "few", "many")})
    data = data.assign(A=rng.integers(2, size=1200), x=rng.normal(size=1200))
    data["Z"] = rng.normal(data.A * (rng.normal(size=30)[site] + (site < 3)))
    return data, fit_glm(
        "Z ~ A * kind + x", data, fit={"repeats": 1}, cluster="site", propensity=0.5
    )


WELCH = (1 / 3 + 1 / 27) ** 2 / (1 / 3**2 / 2 + 1 / 27**2 / 26)


def test_subgroups_with_few_and_many_clusters_are_compared_with_welchs_degrees(tmp_path):
    groups = lopsided()[1].subgroups("kind")
    within = groups.contrast("all", "none").dataset.sel(estimator="cv_tmle")
    statistic = np.diff(within["estimate"]).item() / np.hypot(*within["std_error"].values)
    expected = 2 * t.sf(abs(statistic), WELCH)
    np.testing.assert_allclose(within["p_interaction"], expected)
    text = "`all [kind = few]` - `none [kind = few]` - `all [kind = many]` + `none [kind = many]`"
    groups.derive(text).save(tmp_path / "gap.nc")
    gap = of.load(tmp_path / "gap.nc")
    assert gap["p_value"].sel(estimator="cv_tmle").item() == pytest.approx(expected)
    assert gap._view().select(["cv_tmle"]).estimates.degrees.item() == pytest.approx(WELCH)


def test_clustered_effects_by_level_have_the_errors_of_the_clusters_means():
    """Leaving out one of m equal clusters scales its residual by m / (m - 1)."""
    data, fit = lopsided()
    means = pd.Series(scores_of(fit, data)).groupby([data.kind, data.site]).mean().groupby("kind")
    errors = means.std() / np.sqrt(means.size() - 1)
    found = fit.effect_by("kind").dataset.isel(arm=0)
    np.testing.assert_allclose(found["std_error"], errors)
    np.testing.assert_allclose(found["ci_high"], means.mean() + t.ppf(0.975, [2, 26]) * errors)
    statistic = np.diff(means.mean()).item() / np.hypot(*errors)
    assert found["p_value"] == pytest.approx(2 * t.sf(abs(statistic), WELCH))
    slope = fit.effect_modifiers().iloc[1]
    assert slope.std_error == pytest.approx(np.hypot(*errors), rel=0.05)
    assert (
        2
        <= brentq(
            lambda d: 2 * t.sf(abs(slope.estimate / slope.std_error), d) - slope.p_value, 1, 99
        )
        < 3
    )


def test_every_summary_marks_those_whom_nobody_followed_to_the_horizon():
    rng, n = np.random.default_rng(0), 1500
    data = pd.DataFrame({"A": rng.integers(2, size=n), "entry": rng.uniform(size=n)})
    data["late"] = 1 * (data.entry > 0.5)
    event = rng.exponential(4 * np.exp(data.A * data.late))
    end = np.where(data.late, rng.uniform(0.2, 1.5, n), 10)
    data = data.assign(time=np.minimum(event, end), status=1 * (event <= end))
    options = {"horizon": 4, "periods": 4, "better": "lower", "propensity": 0.5}
    fit = fit_glm("Surv(time, status) ~ A * late", data, fit={"repeats": 1}, **options)
    expected = fit.subgroups("late").contrast("all", "none")["caveat"].sel(estimator="cv_tmle")
    found = fit.effect_by("late")
    assert found["caveat"].values[0].tolist() == expected.values.tolist()
    assert "few uncensored" in expected.values[1] and found["p_value"].isnull()
    curve = fit.effect_by("entry")["caveat"].values[0]
    assert "few uncensored" in curve[-1] and "few uncensored" not in curve[0]
    assert "few uncensored" in " ".join(fit.heterogeneity()["caveat"].values[0])
    with warned("Heavy censoring: the estimate for 'late'"):
        fit.effect_modifiers()


def test_a_level_whose_people_leave_the_rule_at_later_stages_is_marked():
    rng, n = np.random.default_rng(0), 600
    data = pd.DataFrame(rng.integers(2, size=(n, 3)), columns=["A1", "A2", "A3"])
    data = data.assign(G=1 * (np.arange(n) < 50), Y=rng.normal(size=n))
    stages = [of.Stage(f"Y ~ {name} + G", treatment=name) for name in ("A1", "A2", "A3")]
    fit = fit_glm(stages, data, "all", propensity=0.5)
    first, last = (fit.effect_by("G", stage=name)["caveat"].values[0] for name in ("A1", "A3"))
    assert first.tolist() == ["", "few followers"] and last.tolist() == ["", ""]


def test_the_reports_words_and_figures_agree_on_whether_the_effect_varies(tmp_path, monkeypatch):
    """One arm's p is under 0.025, but not once the two arms are allowed for."""
    data = make_trial().assign(A=lambda d: d.A * (1 + d.index % 2))
    fit = fit_glm("Z ~ A * x", data, {"r": "optimal", "none": "none"}, {"repeats": 1})
    for p, is_clear in ((0.02, False), (0.01, True)):
        monkeypatch.setattr(heterogeneity, "_p_values", lambda found, p=p: 0 * found.value + p)
        fit.report(tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text(encoding="utf-8")
        assert ("There is evidence that those" in page) == is_clear
        assert ("picked for looking important" in page) == is_clear
