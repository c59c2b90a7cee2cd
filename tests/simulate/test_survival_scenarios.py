"""The built-in scenarios on exact times, against lives that are simulated one event at a time."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import refused
from statsmodels.duration.survfunc import SurvfuncRight

import odtrformula as of
from odtrformula import simulate

N = 400_000
STAGES = [of.Stage("Surv(time, status) ~ " + name, treatment=name) for name in ("A1", "A2")]


def assert_is_mean(truth, death, horizon, measure):
    seen = {"risk": death <= horizon, "survival": death > horizon, "rmst": death.clip(0, horizon)}
    # The error allows for the truth's own, which is from at least a million people.
    error = seen[measure].std() * np.sqrt(1 / N + 1e-6)
    assert truth == pytest.approx(seen[measure].mean(), abs=3.5 * error)


@pytest.mark.parametrize("measure", ["risk", "rmst"])
def test_the_heaped_trials_truth_is_the_mean_of_uncensored_lives(measure):
    rng = np.random.default_rng(1)
    w1, w2, w3 = rng.normal(size=(3, N))
    rate = 0.21 * np.exp(0.6 * w1 + 0.3 * w3 - (w2 > 0) * (0.2 + 0.6 * w2))
    scenario = simulate.scenario("heaped")._for_study(
        "Surv(time, status) ~ A", {"measure": measure}
    )
    assert_is_mean(scenario.value("W2 > 0"), rng.weibull(0.4, N) / rate**2.5, 36, measure)


def test_only_the_treated_leave_in_a_heap_and_those_at_higher_risk_more_often():
    data = simulate.scenario("heaped").sample(50_000, 1).query("time >= 1")
    data["left"] = ((data.time == 1) & (data.status == 0)).astype(int)
    assert not data.left[data.A == 0].any()
    found = smf.logit("left ~ W1 + W3", data[data.A == 1]).fit(disp=False)
    assert (abs(found.params - [-0.7, 0.5, 0]) < 3.5 * found.bse).all()


def lives(first, second):
    """Race a time of death against a time of response, and start a new clock at a response."""
    rng = np.random.default_rng(1)
    w1, w2, noise = rng.normal(size=(3, N))
    a1, marker = first(w1), 0.3 * w1 + noise
    death = rng.exponential(20 / np.exp(0.5 * w1 - 0.3 * a1))
    response = rng.exponential(10 / np.exp(0.3 * a1 + 0.4 * w2))
    effect = second(marker, response) * (0.7 * marker - 0.2 * a1)
    later = rng.exponential(40 / np.exp(0.4 * w1 + 0.4 * marker + effect))
    return np.where(death < response, death, response + later)


@pytest.mark.parametrize(
    ("regime", "first", "second", "horizon", "measure"),
    [
        (of.regime("none", "all"), lambda w: 0, lambda marker, at: 1, 24, "survival"),
        ("optimal", lambda w: 1, lambda marker, at: marker < 2 / 7, 24, "rmst"),
        (
            of.regime("W1 > 0", "response_time < 3"),
            lambda w: w > 0,
            lambda _, at: at < 3,
            6,
            "risk",
        ),
    ],
)
def test_a_regimes_truth_is_the_mean_of_uncensored_lives(regime, first, second, horizon, measure):
    aim = {"horizon": horizon, "measure": measure}
    scenario = simulate.scenario("smart_survival")._for_study(STAGES, aim)
    assert_is_mean(scenario.value(regime), lives(first, second), horizon, measure)


def test_the_sequential_trials_samples_give_its_truth_once_weighted_for_those_who_left():
    scenario = simulate.scenario("smart_survival")
    data = scenario.sample(N, 1)
    before, after = data.response_time.fillna(data.time), data.time - data.response_time
    stays = np.exp(-0.02 * np.exp(0.5 * data.W1) * before)
    agrees = 1 / (1 + np.exp(-1.8 + 0.6 * data.L))
    later = (data.A2 == 1) / (0.5 * agrees * np.exp(-0.02 * np.exp(0.5 * data.L) * after))
    weight = (data.A1 == 0) / (0.5 * stays) * later.where(data.R == 1, 1)
    died = weight.where((data.status == 1) & (data.time <= 24), 0)
    risk = 1 - scenario.value(of.regime("none", "all"))
    assert died.mean() == pytest.approx(risk, abs=3.5 * died.sem())
    # The losses are informative, so Kaplan-Meier overstates survival.
    curve = SurvfuncRight(data.time, data.status)
    assert curve.surv_prob[curve.surv_times <= 24][-1] > scenario.value("observed") + 0.02


def test_the_sequential_trials_samples_are_blank_where_nothing_was_seen():
    data = simulate.scenario("smart_survival").sample(5000, 1)
    assert data.loc[data.R == 0, ["response_time", "L", "A2"]].isna().all(axis=None)
    responders = data[data.R == 1]
    assert responders.L.notna().all() and (responders.time >= responders.response_time).all()
    left = (responders.time == responders.response_time) & (responders.status == 0)
    assert responders.A2.isna().equals(left) and 0.1 < left.mean() < 0.2
    with refused("held to the wrong truth"):
        simulate.run("smart_survival", [of.Stage("Y ~ W1", treatment=a) for a in ("A1", "A2")])
