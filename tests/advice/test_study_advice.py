"""Advice about censoring, imputation, stages and memory, followed on studies of known truth."""

import numpy as np
import pandas as pd
import pytest
from following import DATA, assert_near, changed, fit, follow, least_squares, provoke, table, value
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from statsmodels.duration.survfunc import SurvfuncRight

import odtrformula as of
from odtrformula.core import memory

N = 2000
RNG = np.random.default_rng(0)
A, V = RNG.integers(2, size=(2, N))
EVENT, WAIT = RNG.exponential(size=(2, N))


def followed(lost, event=EVENT, **columns):
    """A trial in which everyone's events have the rate 1, and follow-up ends at `lost`."""
    seen = {"time": np.minimum(event, lost), "status": 1 * (event <= lost)}
    return pd.DataFrame({"A": A, "v": V} | seen | columns)


def timed(data, formula="Surv(time, status) ~ A", **options):
    return fit(formula, data, **{"horizon": 1, "better": "lower", "propensity": 0.5} | options)


def kaplan_meier(data, horizon=1):
    treated = data[data.A == 1].dropna()
    curve = SurvfuncRight(treated.time, treated.status)
    return 1 - curve.surv_prob[curve.surv_times <= horizon][-1]


STUDY = followed(4 * WAIT)
FEW = STUDY.index < 40
START = pd.Timestamp("2020-01-01")
DATED = STUDY.assign(start=START, end=START + pd.to_timedelta(STUDY.time, "D"))
DAYS = (DATED["end"] - DATED["start"]) / pd.Timedelta(days=1)
BLANK = STUDY.assign(time=STUDY.time.mask(FEW))
# Events are found, and people leave, only at visits.
VISITS = followed(np.ceil(8 * WAIT) / 4, np.ceil(4 * EVENT) / 4)


@table(
    "advice, wrong, right",
    [
        (
            "Make a column of numbers first",
            {"data": DATED, "formula": "Surv(end - start, status) ~ A"},
            {"data": STUDY.assign(time=DAYS)},
        ),
        (
            "even if that is 0",
            {"data": BLANK},
            {"data": BLANK.fillna(0).assign(status=STUDY.status.mask(FEW, 0))},
        ),
        ("or pass missing='drop'", {"data": BLANK}, {"data": BLANK, "missing": "drop"}),
        (
            "Check that it comes first",
            {
                "data": STUDY.assign(status=STUDY.status.map({0: "alive", 1: "dead"})),
                "formula": "Surv(status, time) ~ A",
            },
            {"data": STUDY},
        ),
        (
            "set any codes for missing to NaN",
            {"data": BLANK.fillna(-9)},
            {"data": BLANK, "missing": "drop"},
        ),
        ("and choose a time", {"data": followed(2), "horizon": 24}, {"data": followed(2)}),
        ("and the horizon's units", {"data": STUDY, "horizon": 1e-9}, {"data": STUDY}),
        ("Choose another horizon", {"data": followed(99), "horizon": 50}, {"data": followed(99)}),
        (
            "Choose an earlier horizon",
            {"data": followed(WAIT / 2), "horizon": 1.6},
            {"data": followed(WAIT / 2), "horizon": 0.3},
        ),
        ("Leave out periods=", {"data": VISITS, "periods": 2}, {"data": VISITS}),
    ],
)
def test_the_risk_is_then_that_of_kaplan_meier(advice, wrong, right):
    provoke(advice, lambda: timed(**wrong))
    result = follow(advice, lambda: timed(**right))
    expected = kaplan_meier(right["data"], right.get("horizon", 1))
    assert value(result, "cv_tmle") == pytest.approx(expected, abs=0.005)


@table(
    "advice, options, horizon",
    [
        ("leave out of censoring= what does not predict", {"censoring": "~ A"}, 1),
        ("Choose an earlier horizon, or leave out", {"censoring": "~ u", "horizon": 0.1}, 0.1),
    ],
)
def test_heavy_censoring_weights_are_steadied(advice, options, horizon):
    u = np.random.default_rng(1).uniform(-2, 2, N)
    study = followed(WAIT / np.exp(u), u=u)
    provoke(advice, lambda: timed(study, censoring="~ u"))
    assert_near(follow(advice, lambda: timed(study, **options)), 1 - np.exp(-horizon))


def test_a_subgroup_that_is_censored_more_is_added_to_both_models():
    study, advice = followed(WAIT * np.where(V, 0.7, 20)), "Add what sets them apart"
    provoke(advice, lambda: timed(study, censoring="~ A").subgroups("v"))
    mended = timed(study, "Surv(time, status) ~ A + v", censoring="~ A + v")
    parts = follow(advice, lambda: mended.subgroups("v"))
    found = parts["estimate"].sel(estimator="cv_tmle").values.ravel()
    assert found == pytest.approx([kaplan_meier(study[each == V]) for each in (0, 1)], abs=0.01)


def test_a_rule_whose_followers_were_censored_gets_an_earlier_horizon():
    study = followed(np.where(V, WAIT / 5, 9))
    advice = "largely extrapolated. Choose an earlier horizon"
    late, early = (
        timed(study, "Surv(time, status) ~ A + v", horizon=each).subgroups("v") for each in (1, 0.1)
    )
    assert [advice in " ".join(repr(each).split()) for each in (late, early)] == [True, False]
    found = early["estimate"].sel(estimator="cv_tmle").values.ravel()[1]
    assert found == pytest.approx(kaplan_meier(study[V == 1], 0.1), abs=0.005)


def test_earlier_times_come_from_curves():
    result = timed(VISITS, periods=[0.25, 0.5, 0.75, 1])
    provoke("for earlier times, use curves()", lambda: of.Result(result.dataset.isel(time=[1])))
    found = result.curves()["estimate"].sel(time=0.5).item()
    assert found == pytest.approx(kaplan_meier(VISITS, 0.5), abs=0.005)


def test_cv_tmle_stays_in_range():
    study, advice = changed(Y=1 * (DATA.index % 15 > 0)), "'cv_tmle' stays in range"
    provoke(advice, lambda: fit("Y ~ A", study, propensity=0.45, estimators="iptw"))
    result = follow(advice, lambda: fit("Y ~ A", study, propensity=0.45, estimators="cv_tmle"))
    assert value(result, "cv_tmle") == pytest.approx(study.Y[study.A == 1].mean(), abs=0.005)


def test_pooled_targeting_serves_for_uneven_folds():
    advice, folds = "Fit with targeting='pooled'", np.digitize(DATA.index, [12, 24])
    options = {"data": changed(Z=DATA.Z + 3 * (folds < 2)), "folds": folds, "propensity": 0.5}
    options["folds"] = np.where(folds == 2, 2 + DATA.index % 2, folds)
    provoke(advice, lambda: fit(**options, targeting="fold"))
    result = follow(advice, lambda: fit(**options, targeting="pooled"))
    assert_near(result, least_squares(data=options["data"]))


GAPS = DATA.index % 4 == 0
TREAT_ALL = 0.4 / 3
BEST = TREAT_ALL + 1.5 / np.sqrt(2 * np.pi)
LEARNED = {"rules": of.optimal("~ x")}


def imputed(name, seeds=(1, 2, 3)):
    """Copies of the trial in which a column's gaps are drawn from its other values."""
    column = DATA[name]
    draws = (np.random.default_rng(seed).choice(column[~GAPS], len(DATA)) for seed in seeds)
    return [changed(**{name: column.mask(GAPS, each)}) for each in draws]


def test_imputations_are_drawn_at_random():
    advice, formula = "Draw each imputation at random", "Z ~ A * x + w"
    provoke(advice, lambda: fit(formula, imputed("w", (1, 1))))
    result = follow(advice, lambda: fit(formula, imputed("w")))
    expected = np.mean([least_squares(formula, each) for each in imputed("w")])
    assert value(result) == pytest.approx(expected)


BLANKED = [each.assign(Z=DATA.Z.mask(GAPS)) for each in imputed("w")]
WITH_W = {"formula": "Z ~ A * x + w", "data": imputed("w")}


@table(
    "advice, wrong, right",
    [
        (
            "Set the imputed outcomes back to missing",
            {"data": imputed("Z")},
            WITH_W | {"data": BLANKED, "missing": "model"},
        ),
        ("a rule that leaves those out", WITH_W | {"rules": of.optimal("~ x + w")}, WITH_W),
        (
            "or with missing='model'",
            WITH_W | {"rules": of.optimal("~ x + w")},
            WITH_W
            | {"rules": of.optimal("~ x + w"), "data": changed(w=DATA.w.mask(GAPS))}
            | {"missing": "model"},
        ),
        (
            "Build the Model with missing='model'",
            {"rules": of.optimal("~ x + gappy")},
            {"rules": of.optimal("~ x + gappy"), "missing": "model"},
        ),
        (
            "with missing='drop' and that in its formula",
            {"rules": of.optimal("~ x + gappy")},
            {"rules": of.optimal("~ x + gappy"), "missing": "drop", "formula": "Z ~ A * x + gappy"},
        ),
        (
            "Use a library of regressors",
            {"rules": of.optimal("~ x", learners=[LogisticRegression()], metalearner="vote")},
            {"rules": of.optimal("~ x", learners="glm")},
        ),
    ],
)
def test_a_rule_is_then_learned_and_valued(advice, wrong, right):
    provoke(advice, lambda: fit(**LEARNED | wrong).gain_curve())
    result = follow(advice, lambda: fit(**LEARNED | right))
    follow(advice, result.gain_curve)
    assert_near(result, BEST)


def visits(n_stages, n=1000):
    """Each of a run of random treatments adds 1 to the outcome."""
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.integers(2, size=(n, n_stages))).add_prefix("A")
    stages = [
        of.Stage(f"Z ~ {' + '.join(data.columns[: at + 1])}", treatment=name)
        for at, name in enumerate(data)
    ]
    return stages, data.assign(Z=data.sum(axis=1) + rng.normal(size=n))


def test_over_many_stages_the_regimes_are_few_and_near_to_practice():
    stages, data = visits(8)
    nearer = of.regime("all", "all", *6 * ["observed"])
    provoke("Write those that matter with regime()", of.Model(stages, data).embedded_regimes)
    advice = "a rule that is nearer to how people were treated"
    provoke(advice, lambda: fit(stages, data))
    assert_near(follow(advice, lambda: fit(stages, data, nearer)), 2 + 6 / 2)
    assert_near(follow(advice, lambda: fit(stages[:2], data)), 2 + 6 / 2)


def test_part_of_a_regime_serves_a_model_with_other_stages():
    stages, data = visits(3)
    regime = fit(stages, data, {"always": "all"}).rules["always"]
    provoke("join those with regime()", lambda: fit(stages[:2], data, regime))
    assert_near(fit(stages[:2], data, of.regime(regime.stages["A0"], regime.stages["A1"])), 2.5)


def test_each_set_of_options_becomes_a_stage():
    """After the first treatment, v decides whether the choice is of 'a' or 'b', or 'a' or 'c'."""
    rng = np.random.default_rng(3)
    second = np.where(rng.random(N) < 0.5, "a", np.where(V, "b", "c"))
    data = pd.DataFrame({"A": A, "v": V, "B": second, "b": V / 2, "c": (1 - V) / 2})
    data["Z"] = A + (second == "b") + 3 * (second == "c") + rng.normal(size=N)
    first = of.Stage("Z ~ A + v", treatment="A")
    both = of.Stage("Z ~ A + v + B", treatment="B", control="a", propensity={"b": "b", "c": "c"})
    provoke("Make each set of options a Stage", of.Model([first, both], data).embedded_regimes)
    assert_near(fit([first, both], data, of.regime("all", "ifelse(v == 1, 'b', 'c')")), 3)
    data = data.assign(B=data.B.where(V == 1), C=data.B.where(V == 0))
    apart = [
        of.Stage(f"Z ~ A + {name}", treatment=name, control="a", eligible=f"v == {group}")
        for name, group in (("B", 1), ("C", 0))
    ]
    result = fit([first, *apart], data, of.Model([first, *apart], data).embedded_regimes())
    assert_near(of.Result(result.dataset.sel(rule=["A=1, B=b, C=c"])), 3)


def test_a_stage_and_the_later_rule_are_named():
    stages, data = visits(2)
    result = fit(stages, data.assign(v=V[:1000]), ["all", "none"])
    provoke("Name it, as in stage='A0'", lambda: result.effect_by("v"))
    provoke("as in rule='all'", lambda: result.effect_by("v", stage="A0"))
    found = result.effect_by("v", stage="A0", rule="all")
    assert (abs(found["estimate"] - 1) < 3 * found["std_error"]).all()


@pytest.fixture
def little_memory(monkeypatch):
    """A machine with a megabyte to spare, on which small studies are checked too."""
    monkeypatch.setattr(memory, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e6)


IN_SAMPLE = {
    "rules": of.optimal("~ x", pseudo_outcome="in_sample"),
    "learners": ["glm", "mean"],
    "folds": 20,
}


@table(
    "advice, wrong, right",
    [
        ("Use fewer folds, or pseudo_outcome=", IN_SAMPLE, {"folds": 4}),
        (
            "or pseudo_outcome='cross_fit'",
            IN_SAMPLE,
            {"rules": of.optimal("~ x", pseudo_outcome="cross_fit")},
        ),
        ("Use fewer repeats", LEARNED | {"repeats": 30}, {"repeats": 2}),
    ],
)
def test_a_lighter_fit_needs_less_memory(little_memory, advice, wrong, right):
    provoke(advice, lambda: fit(**wrong))
    assert_near(fit(**wrong | right), BEST)


def test_the_unshrunk_propensity_removes_the_confounding():
    rng = np.random.default_rng(4)
    data = pd.DataFrame(rng.normal(size=(400, 20))).add_prefix("w")
    score = data.sum(axis=1) / np.sqrt(20)
    data["A"] = rng.binomial(1, expit(0.8 * score))
    data["Z"] = data.A + 2 * score + rng.normal(size=400)
    options = {"formula": "Z ~ .", "data": data, "estimators": "iptw"}
    advice = "compare with propensity_learners='glm'"
    provoke(advice, lambda: fit(**options, propensity_learners="auto"))
    assert_near(follow(advice, lambda: fit(**options, propensity_learners="glm")), 1, "iptw")


def test_poor_overlap_is_mended_by_another_rule_or_by_fewer_people():
    """Almost nobody with a low x is treated."""
    chance = np.where(DATA.x < -1, 0.02, 0.5)
    study = changed(A=np.random.default_rng(1).binomial(1, chance))
    options = {"propensity": "~ I(x < -1)", "propensity_bound": 0.1}
    advice = "avoid such a rule or restrict the study"
    provoke(advice, lambda: fit(data=study, **options))
    both = fit(data=study, rules={"all": "all", "avoids": "x >= -1"}, **options)
    assert both["caveat"].sel(estimator="cv_tmle").values.tolist() == ["floor binds", ""]
    others = study[study.x >= -1]
    result = follow(advice, lambda: fit(data=others, propensity="~ x", propensity_bound=0.1))
    assert_near(result, least_squares(data=others))
