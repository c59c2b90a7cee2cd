"""Studies of several stages, against plain recomputation and known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import EVERY_ESTIMATOR, assert_finite, assert_same, refused, warned
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier

import odtrformula as of
from odtrformula import simulate

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")

COHORT = [
    of.Stage("Y ~ A1 * (W1 + W2)", treatment="A1"),
    of.Stage("Y ~ W1 + A1 * W2 + A2 * (L + S + A1)", treatment="A2"),
]
TRIAL = [
    of.Stage("Y ~ A1 * W1", treatment="A1", propensity=0.5),
    of.Stage("Y ~ W1 + A2 * (S + A1)", treatment="A2", propensity=0.5, eligible="R == 0"),
]
THREE = [
    of.Stage("Y ~ A1 * W", treatment="A1", control="a"),
    of.Stage("Y ~ W + A1 + A2 * L", treatment="A2", eligible="L < 0.5"),
    of.Stage("Y ~ W + A1 + A2 + L + A3 * M", treatment="A3"),
]
QUICK = {"folds": 4, "repeats": 1, "random_seed": 1}


def trial(n=800, seed=0):
    return simulate.scenario("smart").sample(n, seed)


def cohort(n=600, seed=0):
    return simulate.scenario("two_stages").sample(n, seed)


def three_stages(n=900, seed=0):
    """Three arms, then a decision that some skip, then another. People leave after each."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"W": rng.normal(size=n), "A1": rng.choice(["a", "b", "c"], n)})
    data["L"] = rng.normal(0.5 * data.W + 0.4 * (data.A1 == "b"))
    data["A2"] = (rng.random(n) < expit(0.5 * data.L)) * np.where(data.L < 0.5, 1.0, np.nan)
    data["M"] = rng.normal(0.5 * data.L + 0.5 * data.A2.fillna(0))
    data["A3"] = (rng.random(n) < expit(0.4 * data.M)).astype(float)
    data["Y"] = rng.normal(data.W + data.L + data.M + data.A3 * data.M)
    data = data.assign(wt=rng.uniform(0.5, 2, n), site=rng.integers(60, size=n))
    data.loc[rng.random(n) < expit(data.W - 2.5), ["L", "A2", "M", "A3", "Y"]] = np.nan
    data.loc[rng.random(n) < expit(data.L.fillna(0) - 2), ["M", "A3", "Y"]] = np.nan
    data.loc[rng.random(n) < 0.05, "Y"] = np.nan
    return data


def by_hand(data):
    """The regime ("b", L < 0, M > 0), from statsmodels' weighted fits to the whole sample."""
    data = data.assign(
        skipped=data.A2.isna() * 1.0,
        filled=data.A2.fillna(0),
        stayed_1=data.L.notna() * 1.0,
        stayed_2=data.M.notna() * 1.0,
        seen=data.Y.notna() * 1.0,
    )

    def chance(formula, rows):
        own = data[rows]
        fit = smf.glm(formula, own, family=sm.families.Binomial(), var_weights=own.wt).fit()
        return fit.predict(own).where(fit.model.endog == 1, 1 - fit.predict(own))

    def mean(terms, response, rows, **setting):
        own = data.assign(response=response)[rows]
        known = own[own.response.notna()]
        return (
            smf.wls(f"response ~ {terms}", known, weights=known.wt)
            .fit()
            .predict(own.assign(**setting))
        )

    everyone, second, passing, third = data.W.notna(), data.L < 0.5, data.L >= 0.5, data.M.notna()
    d2, d3, history = (data.L < 0) * 1.0, (data.M > 0) * 1.0, "W + A1 + L + filled + skipped + M"
    q3 = mean("W + A1 + L + filled + skipped + A3 * M", data.Y, third, A3=d3).reindex(data.index)
    q2 = pd.concat(
        [mean("W + A1 + A2 * L", q3, second, A2=d2), mean("W + A1 + L", q3, passing)]
    ).reindex(data.index)
    q1 = mean("A1 * W", q2, everyone, A1="b")
    stay2 = pd.concat(
        [chance("stayed_2 ~ W + A1 + L + A2", second), chance("stayed_2 ~ W + A1 + L", passing)]
    )
    took2 = ((d2 == data.A2) / chance("A2 ~ W + A1 + L", second)).where(second, 1)
    w1 = (data.A1 == "b") * 3 * data.stayed_1 / chance("stayed_1 ~ W + A1", everyone)
    w2 = (w1 * took2 * data.stayed_2 / stay2).fillna(0)
    w3 = w2 * (d3 == data.A3) * data.seen / chance(f"A3 ~ {history}", third)
    w3 = (w3 / chance(f"seen ~ {history} + A3", third)).fillna(0)
    steps = (w1 * (q2 - q1), w2 * (q3 - q2), w3 * (data.Y - q3))
    scores = {"gcomp": q1, "iptw": (w3 * data.Y).fillna(0)}
    return scores | {"iptw_dr": q1 + sum(each.fillna(0) for each in steps)}, (w1, w2, w3)


def three_stage_model(data, **options):
    stages = [of.Stage("Y ~ A1 * W", treatment="A1", control="a", propensity=1 / 3), *THREE[1:]]
    return of.Model(stages, data, **{"learners": "glm", "missing": "model"} | options)


def test_three_stages_with_skips_dropout_weights_and_clusters_follow_their_equations():
    data = three_stages()
    model = three_stage_model(data, weights="wt", cluster="site")
    fit = model.fit({"r": of.regime("b", "L < 0", "M > 0")}, estimators=EVERY_ESTIMATOR[:3])
    scores, (w1, w2, w3) = by_hand(data)
    weight = data.wt / data.wt.mean()
    for name, score in scores.items():
        found = fit.dataset.sel(rule="r", estimator=name)
        value = (weight * score).mean()
        assert found.estimate == pytest.approx(value, abs=1e-6)
        sums = (weight * (score - value)).groupby(data.site).sum()
        assert name == "gcomp" or found.std_error == pytest.approx(np.linalg.norm(sums) / len(data))
    checks = fit.diagnostics().sel(rule="r")
    for stage, cumulative in zip(("A1", "A2", "A3"), (w1, w2, w3), strict=True):
        own, found = cumulative * weight, checks.sel(stage=stage)
        assert found.effective_sample_size == pytest.approx(own.sum() ** 2 / (own @ own))
        assert found.largest_weight == pytest.approx(own.max())
        assert found.mean_weight == pytest.approx(own.mean())
        assert found.followers == (own > 0).sum()
    shares = fit["share"].sel(rule="r", arm=1)
    facing = (weight * w1)[data.L < 0.5]
    assert shares.sel(stage="A2") == pytest.approx(
        np.average(data.L[facing.index] < 0, weights=facing)
    )
    assert shares.sel(stage="A3") == pytest.approx(np.average(data.M > 0, weights=weight * w2))
    flow = fit.flow().to_pandas().set_index(["A1", "A2", "A3"])
    path = (data.A1 == "b") & (data.L >= 0.5) & (data.A3 == 1)
    counts = [path.sum(), (path & data.Y.notna()).sum(), (path & (w3 > 0)).sum()]
    assert flow.loc["b", "not eligible", "1"].tolist() == list(map(str, counts))
    gone = flow.loc["c", "dropped out", "dropped out"]
    assert gone.People == str(((data.A1 == "c") & data.L.isna()).sum())


def test_the_dataset_gives_back_every_estimate_after_saving(tmp_path):
    data = three_stages().assign(wt=lambda d: d.wt.mask(d.index < 5, 0), one="all")
    rules = {"a": of.regime("~ W", of.tree("~ L", depth=1), "M > 0"), "b": "observed"}
    fit = three_stage_model(data, weights="wt").fit(
        rules, estimators=EVERY_ESTIMATOR, **QUICK | {"repeats": 2}
    )
    assert_finite(fit)
    assert_same(fit.subgroups("one"), fit)
    fit.save(tmp_path / "fit.nc")
    loaded = of.load(tmp_path / "fit.nc")
    assert loaded.dataset.identical(fit.dataset)
    assert repr(loaded) == repr(fit) and repr(loaded.flow()) == repr(fit.flow())
    assert_same(loaded.subgroups("W", breaks=[0]), fit.subgroups("W", breaks=[0]))
    only = of.Result(fit.dataset.sel(rule=["b"]))
    assert only.subgroups("W", breaks=[0])["estimate"].shape == (2, 6)
    with refused("lacks some of its stages"):
        of.Result(fit.dataset.sel(stage=["A1"]))
    draws = fit.contrast("a", "b").draws(random_seed=0)["value"]
    error = fit.contrast("a", "b")["std_error"].sel(estimator="cv_tmle").item()
    assert draws.std() == pytest.approx(error, rel=0.06)


@pytest.mark.parametrize("learners", ["glm", "auto"])
def test_a_single_stage_is_the_plain_model(learners):
    data = cohort(300)[["W1", "W2", "A1", "Y"]]
    options = {"treatment": "A1", "learners": learners, "missing": "model"}
    plain = of.Model("Y ~ A1 * (W1 + W2)", data, **options).fit({"r": "optimal"}, **QUICK)
    one = of.Model(COHORT[:1], data, **options).fit({"r": of.regime("optimal")}, **QUICK)
    assert one.dataset.identical(plain.dataset)
    assert one.rules["r"].stages["A1"].predict(data).equals(plain.rules["r"].predict(data))
    # A condition takes it the long way round, and changes nothing if everyone meets it.
    stage = of.Stage("Y ~ A1 * (W1 + W2)", eligible="W1 < 100")
    assert_same(of.Model([stage], data, **options).fit({"r": "optimal"}, **QUICK), plain, 1e-12)


@pytest.mark.parametrize("learners", ["glm", "auto"])
@pytest.mark.parametrize("column", ["Y", "A1", "A2", "A3"])
def test_a_folds_outcomes_and_treatments_reach_no_stage_of_what_scores_it(column, learners):
    data = three_stages(400).assign(fold=np.arange(400) % 3)
    inside = (data.fold == 0).to_numpy()
    altered, recorded = data.copy(), inside & data[column].notna()
    altered.loc[recorded, column] = data.loc[recorded, column].to_numpy()[::-1]
    rules = {"r": of.regime("optimal", of.optimal(cost=0.1), of.tree(depth=1))}
    before, after = (
        three_stage_model(each, learners=learners, propensity_learners="glm").fit(
            rules, folds="fold", estimators="cv_tmle", random_seed=1
        )
        for each in (data, altered)
    )
    # From the changed treatment on, a row's own history differs.
    stages = ["A1", "A2", "A3"][: {"A1": 1, "A2": 2}.get(column, 3)]
    for name in ("prediction", "propensity", "seen_probability", "assignment", "blip"):
        own = [fit[name].sel(stage=stages).isel(obs=inside) for fit in (before, after)]
        np.testing.assert_allclose(*own, atol=1e-9)
    others = [fit["prediction"].sel(stage="A1").isel(obs=~inside) for fit in (before, after)]
    assert (others[0] != others[1]).all()


def test_a_rules_numbers_do_not_depend_on_the_other_rules():
    model = of.Model(TRIAL, trial(400))
    rules = {"learned": "optimal", "late": of.regime("~ W1", "all"), **model.embedded_regimes()}
    together = model.fit(rules, targeting="pooled", **QUICK)
    for label in ("learned", "late", "A1=1, A2=1"):
        alone = model.fit({label: rules[label]}, targeting="pooled", **QUICK)
        assert_same(alone, of.Result(together.dataset.sel(rule=[label])), 1e-12)


@pytest.mark.parametrize("spec", ["optimal", of.optimal(learners="glm"), of.tree("~ 1")])
def test_the_first_rule_looks_past_the_short_run(spec):
    scenario = simulate.scenario("smart")
    data, model = scenario.sample(3000, 1), lambda d: of.Model(TRIAL, d)
    assert data.groupby("A1").R.mean().diff()[1] < -0.1
    rules = {"far": of.regime(spec, "optimal"), "near": of.regime(spec, "none")}
    fit = model(data).fit(rules, **QUICK)
    shares = fit["share"].sel(stage="A1", arm=1)
    assert shares.sel(rule="far") > 0.95 and shares.sel(rule="near") < 0.35
    found = fit.dataset.sel(rule="far", estimator="cv_tmle")
    assert abs(found.estimate - scenario.value("optimal")) < 3 * found.std_error


def test_wrong_outcome_models_do_not_mislead_the_first_rule_in_a_trial():
    model = of.Model(TRIAL, trial(4000), learners="~ W1")
    fit = model.fit({"r": "optimal"}, **QUICK)
    assert fit["share"].sel(stage="A1", rule="r", arm=1) > 0.95


@pytest.mark.parametrize("better", ["higher", "lower"])
def test_a_later_cost_is_charged_to_the_earlier_decision(better):
    """Arm 1 gains 0.3 outright, but sends 80% more people on to a treatment that costs 1."""
    rng, n, sign = np.random.default_rng(0), 4000, 1 if better == "higher" else -1
    data = pd.DataFrame({"A1": rng.integers(2, size=n), "A2": rng.integers(2, size=n)})
    data["ill"] = 1 * (rng.random(n) < 0.1 + 0.8 * data.A1)
    data["Y"] = sign * rng.normal(0.3 * data.A1 + 3 * data.ill * (data.A2 - 1), 0.5)
    stages = [
        of.Stage("Y ~ A1", treatment="A1"),
        of.Stage("Y ~ A1 + A2", treatment="A2", eligible="ill == 1"),
    ]
    # The propensity is wrong, so only the regression of later costs can find them.
    model = of.Model(stages, data, learners="glm", propensity=0.9, better=better)
    rules = {cost: of.regime("optimal", of.optimal(cost=cost)) for cost in (0, 1)}
    fit = model.fit(rules, **QUICK)
    for cost, blip in ((0, 0.3), (1, -0.5)):
        first = fit.rules[str(cost)].stages["A1"]
        assert first.blip(data[:1]).item() == pytest.approx(sign * blip, abs=0.15)
        assert (first.predict(data) == (blip > 0)).all()
    values = fit["estimate"].sel(estimator="cv_tmle")
    np.testing.assert_allclose(values, [sign * 0.3, 0], atol=0.06)  # no cost is in the value


def test_a_stochastic_regime_is_the_mixture_of_its_static_ones():
    model = of.Model(TRIAL, trial(), learners="glm")
    mixed = of.regime(of.stochastic(0.3), of.stochastic(0.8))
    fit = model.fit({"mixed": mixed, **model.embedded_regimes()}, estimators="iptw")
    value, *static = fit["estimate"].values.ravel()
    assert value == pytest.approx(np.outer([0.7, 0.3], [0.2, 0.8]).ravel() @ static)


def test_treatment_as_given_has_the_mean_outcome():
    data = trial()
    fit = of.Model(TRIAL, data, learners="glm").fit("observed", estimators=["iptw", "iptw_dr"])
    np.testing.assert_allclose(fit["estimate"], data.Y.mean())


def test_a_users_classifier_fits_fractions_as_the_quasibinomial_does():
    exact = LogisticRegression(C=1e12, tol=1e-12, solver="newton-cholesky")
    stages = [
        of.Stage(
            each.formula,
            **{k: v for k, v in each._given.items() if k != "formula"},
            learners=[(each.formula, exact)],
        )
        for each in TRIAL
    ]
    ours, theirs = (
        of.Model(each, trial(), learners="glm").fit("all", **QUICK) for each in (TRIAL, stages)
    )
    assert_same(ours, theirs, 1e-6)


@pytest.mark.parametrize(
    "learner",
    [
        *("mars", "neural_net", "svm", "tree", "random_forest", "splines", "tree_sum", "mean"),
        KNeighborsClassifier(40),
        HistGradientBoostingClassifier(max_iter=30),
        LinearRegression(),
        RandomForestClassifier(30),
    ],
    ids=str,
)
def test_every_learner_keeps_the_mean_of_fractions(learner):
    """Rounding the second stage's fitted 0.3 and 0.55 to classes would miss by over 0.1."""
    first = of.Stage("Y ~ A1 * W1", treatment="A1", propensity=0.5, learners=[learner])
    options = {"estimators": "gcomp", "random_seed": 1}
    found, expected = (
        of.Model(stages, trial(600), learners="glm").fit(of.regime("observed", "none"), **options)
        for stages in ([first, TRIAL[1]], TRIAL)
    )
    assert found["estimate"].item() == pytest.approx(expected["estimate"].item(), abs=0.04)


def test_embedded_regimes_follow_the_options_that_each_first_arm_opens():
    data = trial()
    options = np.where(data.A1 == 0, np.where(data.A2 == 1, "add", "stay"), "switch")
    data["A2"] = pd.Series(options).where(data.R == 0)
    data = data.assign(half=0.5 * (data.A1 == 0), rest=1.0 * data.A1)
    labels = ["A1=0, A2=stay", "A1=0, A2=add", "A1=1, A2=switch"]
    for known in ({"add": "half", "switch": "rest"}, None):
        second = of.Stage(
            "Y ~ W1 + A2", treatment="A2", control="stay", propensity=known, eligible="R == 0"
        )
        model = of.Model([TRIAL[0], second], data, learners="glm")
        assert list(model.embedded_regimes()) == labels
        fit = model.fit(model.embedded_regimes(), estimators=["iptw", "cv_tmle"], **QUICK)
        assert "caveat" not in fit.summary(simultaneous=True)
        value = fit["estimate"].sel(rule=labels[2], estimator="iptw")
        assert value == pytest.approx((2 * data.A1 * data.Y).mean(), abs=1e-4)
        if known:
            with refused("Stage 'A2'.*known propensity is 0"):
                model.fit(of.regime("all", "add"))


def test_responders_and_others_can_face_different_decisions():
    data = trial()
    data["B"] = pd.Series(np.arange(len(data)) % 2).where(data.R == 1)
    other = of.Stage("Y ~ A1 + B", treatment="B", propensity=0.5, eligible="R == 1")
    model = of.Model([*TRIAL, other], data)
    fit = model.fit({"learned": "optimal", **model.embedded_regimes()}, **QUICK)
    followed = (data.A1 == 1) & ((data.A2 == 1) | (data.B == 0))
    found = fit["estimate"].sel(rule="A1=1, A2=1, B=0", estimator="iptw")
    assert len(fit.rules) == 9 and found == pytest.approx((4 * followed * data.Y).mean())


def test_an_earlier_treatments_numbers_are_labels_at_later_stages_too():
    data = three_stages()
    numbered = data.assign(A1=data.A1.map({"a": 0, "b": 7, "c": 1}))
    fits = [
        of.Model(
            [of.Stage("Y ~ A1 * W", treatment="A1", control=control), *THREE[1:]],
            each,
            learners="glm",
            missing="model",
        ).fit(of.regime("none", "all", "all"), **QUICK)
        for each, control in ((data, "a"), (numbered, 0))
    ]
    assert_same(*fits, 1e-6)


def test_a_skipped_treatment_is_not_a_missing_value():
    data = three_stages().dropna(subset=["Y"])
    fit = three_stage_model(data, missing="raise").fit({"r": "optimal"}, **QUICK)
    modelled = three_stage_model(data).fit({"r": "optimal"}, **QUICK)
    assert_same(fit, modelled, 1e-12)
    with warned(r"Dropped \d+ rows of 900.*can bias"):
        model = three_stage_model(three_stages(), missing="drop")
    assert_same(model.fit({"r": "optimal"}, **QUICK), fit, 1e-12)
    last = pickle.loads(pickle.dumps(fit.rules["r"])).stages["A3"]
    given = fit["assignment"].sel(stage="A3", scheme="whole_sample", rule="r", arm=1)
    assert (last.predict(data).to_numpy() == given).all()


def test_a_fitted_regime_serves_new_people_and_another_study():
    fit = of.Model(TRIAL, trial(), learners="glm").fit({"r": "optimal"}, **QUICK)
    regime, new = fit.rules["r"], trial(seed=5)
    with warned("for people with R == 0, which does not hold in"):
        regime.stages["A2"].predict(new)
    with refused("one at a time"):
        regime.predict(new)
    with refused("no stage 'A3'"):
        regime.stages["A3"]
    arms = [rule.predict(new) for rule in regime.stages.values()]
    found = of.Model(TRIAL, new, learners="glm").fit({"r": regime}, estimators="iptw")
    weight = 2 * (arms[0] == new.A1) * np.where(new.R == 0, 2 * (arms[1] == new.A2), 1)
    assert found["estimate"].item() == pytest.approx((weight * new.Y).mean())
    with warned("learned from these same outcomes"):
        of.Model(TRIAL, trial(), learners="glm").fit({"r": regime}, estimators="iptw")


def test_regimes_differ_only_for_those_who_reach_the_difference():
    data = trial()
    rules = {
        "both": "all",
        "first": of.regime("all", "none"),
        "same": of.regime("all", "A1 == 1"),
    }
    fit = of.Model(TRIAL, data, learners="glm").fit(rules, **QUICK)
    found = fit.contrast("both", ["first", "same"]).dataset.sel(estimator="cv_tmle")
    assert found["n_differ"].values.tolist() == [((data.A1 == 1) & (data.R == 0)).sum(), 0]
    assert found["caveat"].values.tolist() == ["", "few differ"]


def test_a_stages_effect_modifiers_allow_for_the_later_rule():
    fit = of.Model(TRIAL, trial(6000), learners="glm").fit({"r": "optimal"}, **QUICK)
    first, second = (fit.effect_modifiers(stage=name) for name in ("A1", "A2"))
    scenario = simulate.scenario("smart")
    best_after_0 = scenario.value(of.regime("none", "0.15 * tanh(S) > 0.05"))
    for row, truth in (
        (first.loc["Intercept"], scenario.value("optimal") - best_after_0),
        (second.loc["A1"], 0.4),
    ):
        assert abs(row.estimate - truth) < 3 * row.std_error < 0.1
    gain = fit.gain_curve(stage="A1")["gain"].values[-1]
    assert gain == pytest.approx(first.estimate["Intercept"], abs=0.005)
    assert len(fit.stability(stage="A2")["obs"]) == (trial(6000).R == 0).sum()
    with refused("Name it, as in stage='A1'"):
        fit.gain_curve()


def test_twenty_stages_warn_where_followers_run_out():
    rng, n = np.random.default_rng(0), 300
    data = pd.DataFrame({f"{c}{k}": rng.integers(2, size=n) for k in range(20) for c in "AL"})
    data["Y"] = rng.normal(size=n)
    stages = [of.Stage(f"Y ~ A{k} * L{k}", treatment=f"A{k}") for k in range(20)]
    model = of.Model(stages, data, learners="glm", propensity=0.5)
    left = data.filter(like="A").cumprod(axis=1).sum()
    with warned(f"follow the rule 'all' at the stage '{left.index[left < 10][0]}'"):
        fit = model.fit(["all", "observed"], **QUICK)
    assert fit.diagnostics()["followers"].sel(rule="all").values.tolist() == left.tolist()
    assert fit["caveat"].sel(estimator="cv_tmle").values.tolist() == ["few followers", ""]
    assert "other paths" in repr(fit.flow())


@pytest.mark.parametrize("spec", ["optimal", of.tree(), of.optimal(risk="value")])
def test_a_fold_may_hold_nobody_who_faces_a_stage(spec):
    data = trial().assign(fold=lambda d: np.where(d.R == 1, d.index % 4, d.index % 3))
    fit = of.Model(TRIAL, data).fit({"r": spec}, folds="fold", estimators=EVERY_ESTIMATOR)
    assert_finite(fit)
    assert np.isfinite(fit.gain_curve(stage="A2")["gain"]).all()


def test_the_report_covers_each_stage(tmp_path):
    rules = {"<b>": of.regime("optimal", of.tree("~ L"), "M > 0"), "none": "none"}
    fit = three_stage_model(three_stages()).fit(rules, **QUICK)
    fit.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    for words in ("Paths through the study", "Stage A3", "fitted backwards", "Mean weight"):
        assert words in page
    assert "L &lt; 0.5" in page and "<b>" not in page
