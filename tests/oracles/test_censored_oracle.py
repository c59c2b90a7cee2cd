"""Censored times from the equations, with statsmodels on one row for each person and period."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.dummy import DummyClassifier
from sklearn.tree import DecisionTreeClassifier
from statsmodels.duration.survfunc import SurvfuncRight

import odtrformula as of

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
HORIZON = 4


def study(n=500):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.normal(size=n), "A": rng.integers(3, size=n)})
    rates = [0.12 * np.exp(0.5 * data.x), 0.2 * np.exp(0.4 * data.x * (data.A == 1)), 0.1]
    times = np.ceil([rng.exponential(size=n) / rate for rate in rates])
    times[0] -= 0.5  # so that some are censored at 0, and a tie goes to the event
    status = times.argmin(axis=0)
    return data.assign(
        time=np.floor(times.min(axis=0)),
        status=status,
        wt=rng.uniform(0.3, 3, n),
        village=np.arange(n) // 4,
        fold=np.arange(n) // 4 % 4,
    )


def hazard(data, train, first, at_risk, is_hit):
    """Shaped (arms, people, periods), from the people in `train`."""

    def design(rows):
        periods = rows.t.to_numpy()[:, None] == np.arange(first, first + HORIZON)
        return np.column_stack([periods, rows.A == 1, rows.A == 2, rows.x]).astype(float)

    long = data.assign(train=train).merge(
        pd.DataFrame({"t": range(first, first + HORIZON)}), "cross"
    )
    rows = long[at_risk(long) & long.train]
    fit = sm.GLM(
        1.0 * is_hit(rows), design(rows), sm.families.Binomial(), var_weights=rows.wt
    ).fit()
    return np.array([fit.predict(design(long.assign(A=a))).reshape(-1, HORIZON) for a in range(3)])


def scores(data, train):
    """Each arm's doubly robust score for cause 1, (arms, people, horizons)."""

    def ends(rows, status):
        return (rows.time == rows.t) & (rows.status == status)

    own = hazard(data, train, 1, lambda r: r.time >= r.t, lambda r: ends(r, 1))
    other = hazard(data, train, 1, lambda r: (r.time >= r.t) & ~ends(r, 1), lambda r: ends(r, 2))
    lost = hazard(data, train, 0, lambda r: (r.time > r.t) | ends(r, 0), lambda r: ends(r, 0))
    either = own + other * (1 - own)
    S, G = np.cumprod(1 - either, axis=2), np.cumprod(1 - lost, axis=2)
    F = np.cumsum(own * S / (1 - either), axis=2)
    time, status = data.time.to_numpy()[:, None], data.status.to_numpy()[:, None]
    t = np.arange(1, HORIZON + 1)
    M_own = (((time == t) & (status == 1)) - (time >= t) * own) / G
    M_either = (((time == t) & (status > 0)) - (time >= t) * either) / G
    residual = np.stack(
        [(M_own - M_either * (F[..., [h]] - F) / S)[..., : h + 1].sum(2) for h in range(HORIZON)], 2
    )
    return F + 3 * (data.A.to_numpy() == np.arange(3)[:, None])[..., None] * residual


def fit_to(data, **options):
    model = of.Model(
        "Surv(time, status) ~ factor(A) + x",
        data,
        **{"horizon": HORIZON, "cause": 1, "better": "lower", "learners": "glm"} | options,
        propensity=1 / 3,
        weights="wt",
        cluster="village",
    )
    rules = {str(arm): of.static(arm) for arm in range(3)}
    return model.fit(rules, folds="fold", estimators=["iptw_dr", "cv_tmle", "online"])


def mean_and_error(score, data, weight):
    mean = np.average(score, weights=weight)
    sums = np.bincount(data.village, weight * (score - mean)) / weight.sum()
    return mean, np.sqrt(sums @ sums)


def test_curves_with_arms_weights_clusters_causes_and_subgroups():
    data = study()
    fit, expected = fit_to(data), scores(data, np.ones(len(data), bool))
    assert (data.time == 0).any()
    halves = fit.subgroups("x", breaks=[0])
    cases = [
        (fit, "2", expected[2], data.wt),
        (fit.contrast("1", "0"), "1 - 0", expected[1] - expected[0], data.wt),
        (
            halves.contrast("1", "0"),
            "1 - 0 [x < 0]",
            expected[1] - expected[0],
            data.wt * (data.x < 0),
        ),
    ]
    for result, label, score, weight in cases:
        curves = result.curves("iptw_dr").sel(time=[1, 2, 3, 4])
        found = np.array([curves[name].loc[label] for name in ("estimate", "std_error")]).T
        wanted = [mean_and_error(each, data, weight.to_numpy()) for each in score.T]
        np.testing.assert_allclose(found, wanted, atol=1e-7)


def test_online_restricted_mean_uses_only_earlier_folds():
    data = study(1000)
    fit = fit_to(data, measure="rmst", better="higher")
    score = np.zeros(len(data))
    for fold in (1, 2, 3):
        rows = (data.fold == fold).to_numpy()
        score[rows] = HORIZON - scores(data, (data.fold < fold).to_numpy())[1, rows, :-1].sum(1)
    found = fit.summary().loc["1", "online"][["estimate", "std_error"]].tolist()
    assert found == pytest.approx(mean_and_error(score, data, (data.wt * (data.fold > 0)).values))


def test_a_hazard_for_each_arm_and_period_gives_kaplan_meier_and_greenwood():
    """Only the errors test that an event comes before censoring at a tie."""
    data = study().query("A < 2").assign(died=lambda d: d.status > 0)
    data.loc[data.index[:12], "time"] = 0
    cells = [DecisionTreeClassifier()]
    model = of.Model(
        "Surv(time, died) ~ A",
        data,
        horizon=HORIZON,
        measure="survival",
        better="higher",
        learners=cells,
        propensity=data.A.mean(),
        propensity_learners=cells,
    )
    curves = model.fit(["none", "all"], estimators="iptw_dr", folds=2).curves()
    for arm, group in data.groupby("A"):
        expected = SurvfuncRight(group.time, group.died)
        assert curves["time"].values.tolist() == expected.surv_times[:5].tolist()
        np.testing.assert_allclose(curves["estimate"][arm], expected.surv_prob[:5], atol=1e-9)
        np.testing.assert_allclose(curves["std_error"][arm], expected.surv_prob_se[:5], atol=1e-9)


def test_a_plain_classifier_gets_the_weights_and_is_scored_on_those_at_risk():
    """With its intercepts set by period, a constant is the weighted crude hazard."""
    data = study()
    fit = fit_to(data, learners={"flat": DummyClassifier(), "crude": "mean"})
    long = data.merge(pd.DataFrame({"t": range(1, HORIZON + 1)}), "cross").query("time >= t")
    long["hit"] = (long.time == long.t) & (long.status == 1)
    squared_error = 0
    for fold, held in long.groupby("fold"):
        rest = long[long.fold != fold]
        crude = (rest.wt * rest.hit).groupby(rest.t).sum() / rest.wt.groupby(rest.t).sum()
        squared_error += held.wt @ (held.hit - held.t.map(crude)) ** 2 / data.wt.sum()
    risks = fit["learner_risk"].sel(library="outcome", training_set="whole sample")
    np.testing.assert_allclose(risks.sel(learner=["flat", "crude"]), squared_error, rtol=1e-8)


def test_a_binned_restricted_mean_weights_each_events_own_time():
    """With both hazards saturated, the doubly robust estimate is the weighted one."""
    data = study().query("A < 2").assign(died=lambda d: d.status > 0)
    data["time"] -= 0.9 * data.died * (data.time > 0)
    cells = [DecisionTreeClassifier()]
    options = {"learners": cells, "propensity_learners": cells, "propensity": data.A.mean()}
    model = of.Model(
        "Surv(time, died) ~ A",
        data,
        horizon=4,
        periods=4,
        measure="rmst",
        better="higher",
        **options,
    )
    found = model.fit("all", estimators=["iptw", "iptw_dr"], folds=2)["estimate"].values
    treated = data[data.A == 1]
    curve = SurvfuncRight(treated.time, treated.died)
    early = curve.surv_times < 4
    area = np.diff([0, *curve.surv_times[early], 4]) @ np.append(1, curve.surv_prob[early])
    np.testing.assert_allclose(found, area, atol=1e-9)


def test_a_classifier_gets_each_persons_weight_in_every_period():
    data = study()
    model = of.Model(
        "Surv(time, status > 0) ~ factor(A)",
        data,
        horizon=HORIZON,
        better="lower",
        weights="wt",
        learners=[DecisionTreeClassifier()],
        propensity_learners="glm",
    )
    found = model.fit(of.static(2), estimators="gcomp", folds=2)["estimate"].item()
    arm = data[data.A == 2]
    curve = SurvfuncRight(arm.time, arm.status > 0, freq_weights=arm.wt)
    assert found == pytest.approx(1 - curve.surv_prob[curve.surv_times <= HORIZON][-1])
