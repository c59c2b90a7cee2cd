"""Arms that some people were never offered. Each truth follows from how the data are drawn."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import odtrformula as of

AVOIDED, UNSUPPORTED = "choose only among the other arms", "an arm that they were never offered"
STAGES = [of.Stage("Y ~ W + A1", treatment="A1"), of.Stage("Y ~ W + L + A1 + A2", treatment="A2")]


def fit(stages, data, rules, repeats=1, **options):
    """The result, and all that was said."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", of.OdtrWarning)
        model = of.Model(stages, data, **{"learners": "glm"} | options)
        rules = model.embedded_regimes() if rules == "embedded" else rules
        result = model.fit(rules, folds=4, repeats=repeats, random_seed=1)
    return result, "\n".join(str(each.message) for each in said)


def assert_near(result, truth, rule="r", estimator="cv_tmle"):
    own = result.dataset.sel(rule=rule, estimator=estimator)
    assert abs(own["estimate"] - truth) < 3 * own["std_error"] < 0.6


def offers(stages, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", of.OdtrWarning)
        found = of.Model(stages, data, learners="glm", **options)._compiled.decisions[-1].offers
    return found and found.conditions


def people(n=2000):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["W", "L", "noise"])
    return data.assign(**{name: rng.binomial(1, 0.5, n) for name in ("A1", "R", "coin", "other")})


def absorbing():
    """Nobody stops. Starting at once is worth 1; starting and then stopping would be worth 2."""
    data = people().assign(A2=lambda d: d.A1 | d.coin)
    return data.assign(Y=lambda d: d.W + d.L + 2 * d.A1 - d.A2 + d.noise)


@pytest.mark.parametrize("repeats", [1, 2])
@pytest.mark.parametrize(
    "rule",
    [
        of.optimal("~ W"),
        of.optimal("~ W", learners=["glm", "mean"], risk="value"),
        of.optimal("~ W", min_propensity=1e-30),
        of.tree("~ W", depth=1),
    ],
    ids=repr,
)
def test_a_learned_regime_never_stops_a_treatment_that_nobody_stopped(rule, repeats):
    result, said = fit(STAGES, absorbing(), {"r": of.regime("~ 1", rule)}, repeats)
    assert_near(result, 1)
    assert_near(result, 1, estimator="tmle")
    assert "Nobody got A2 = 0 where A1 == 1" in said and AVOIDED in said
    assert UNSUPPORTED not in said and "propensity_bound" not in said
    given = result["assignment"].sel(rule="r", stage="A2", arm=0).values
    assert not given[..., absorbing().A1 == 1].any()
    second = pickle.loads(pickle.dumps(result.rules["r"])).stages["A2"]
    assert second.predict({"W": [0, 0], "L": [0, 0], "A1": [0, 1]}).tolist() == [0, 1]
    assert "A1" in repr(second) and "A1" in second.columns


def test_with_default_learners_weights_and_imputations():
    data = absorbing().assign(weight=lambda d: 1 + d.other)
    copies = [data.assign(L=data.L.mask(data.index < 50, each)) for each in (-0.1, 0.1)]
    result, said = fit(STAGES, copies, {"r": "optimal"}, learners="auto", weights="weight")
    assert_near(result, 1)
    assert said.count(AVOIDED) == 1


@pytest.mark.parametrize("rule", [of.optimal("~ 1"), of.tree("~ W", depth=1)], ids=repr)
def test_people_without_a_choice_do_not_sway_the_rule(rule):
    """The effect averages 1 in those with a choice, and extrapolates to -3 in responders."""
    data = people().assign(A2=lambda d: d.coin * (1 - d.R), S=lambda d: d.R + 0.3 * d.L)
    data["Y"] = data.A2 * (1 - 4 * data.S) + data.noise
    second = of.Stage("Y ~ R + A2 * S", treatment="A2")
    result, _ = fit([STAGES[0], second], data, {"r": of.regime("all", rule)})
    assert_near(result, 0.5)
    assert result.rules["r"].stages["A2"].blip(data).mean() == pytest.approx(1, abs=0.3)


def responders_stay():
    """Only those who responded to the first treatment cannot get the second, which adds 1."""
    data = people(4000).assign(A2=lambda d: d.coin * (1 - d.A1 * d.R))
    return data.assign(Y=lambda d: d.W + d.A1 + d.A2 + d.noise)


BY_RESPONSE = [STAGES[0], of.Stage("Y ~ W + A1 + R + A2", treatment="A2")]


def test_the_options_can_depend_on_an_arm_and_a_response_together():
    result, said = fit(BY_RESPONSE, responders_stay(), {"r": "optimal"})
    assert "Nobody got A2 = 1 where R == 1 & A1 == 1," in said
    assert_near(result, 1.5)


def test_the_weights_are_right_where_the_outcome_model_is_wrong():
    data = responders_stay().assign(Y=lambda d: d.Y + 6 * d.A1 * d.R)
    result, _ = fit(BY_RESPONSE, data, {"r": of.regime("all", "R == 0")})
    assert_near(result, 4.5)
    assert_near(result, 4.5, estimator="iptw")


def test_a_known_regime_that_nobody_could_follow_is_marked_even_once_saved(tmp_path):
    result, said = fit(BY_RESPONSE, responders_stay(), "embedded")
    assert f"the rule 'A1=1, A2=1' gives some people {UNSUPPORTED}" in said
    assert AVOIDED not in said
    result.save(tmp_path / "fit.nc")
    loaded = of.load(tmp_path / "fit.nc")
    marked = loaded["caveat"].sel(estimator="cv_tmle").values.tolist()
    assert marked == ["", "", "", "floor binds"]
    assert UNSUPPORTED in loaded.dataset.attrs["settings"]


def test_only_people_on_a_regimes_path_count():
    rules = {"r": "none", "stop": of.regime("all", "none"), "late": of.regime("~ 1", "none")}
    result, said = fit(STAGES, absorbing(), rules | {"as given": "observed"})
    assert "the rule 'stop', 'late' gives" in said
    assert_near(result, 0)


@pytest.mark.parametrize("rule", [of.optimal("~ L"), of.tree("~ L", depth=1)], ids=repr)
def test_each_first_arm_opens_its_own_pair_of_arms(rule):
    """After A1 = 1 the choice is between c and d, and the better is worth E max(L, 0)."""
    data = people().assign(A2=lambda d: np.array(list("abcd"))[2 * d.A1 + d.coin])
    data["Y"] = 3 * (data.A2 == "b") + data.L * (data.A2 == "d") + data.noise
    second = of.Stage("Y ~ A2 * L", treatment="A2", control="a")
    result, _ = fit([STAGES[0], second], data, {"r": of.regime("all", rule)})
    arms = (learned := result.rules["r"].stages["A2"]).predict(data)
    assert (arms.isin(["c", "d"]) == data.A1).all()
    assert_near(result, np.where(arms == "d", data.L, 0)[data.A1 == 1].mean())
    if hasattr(learned, "to_expression"):
        written, _ = fit(
            [STAGES[0], second], data, {"r": of.regime("all", learned.to_expression())}
        )
        assert written.rules["r"].stages["A2"].predict(data).equals(arms)
    else:
        assert_near(result, 1 / np.sqrt(2 * np.pi))


def test_three_stages_with_at_most_two_courses():
    data = people().assign(A2=lambda d: d.coin, A3=lambda d: d.other * (1 - d.A1 * d.A2))
    data["Y"] = 3 * data.A1 + 2 * data.A2 + data.A3 + data.noise
    stages = [*STAGES, of.Stage("Y ~ A1 + A2 + A3", treatment="A3")]
    assert_near(fit(stages, data, {"r": "~ 1"})[0], 5)


def test_a_stage_at_which_nobody_has_a_choice():
    data = absorbing().assign(A2=lambda d: d.R)
    result, _ = fit(BY_RESPONSE, data, {"r": "optimal", "tree": of.tree(depth=1)})
    for regime in result.rules.values():
        assert (regime.stages["A2"].predict(data) == data.R).all()


def test_the_advice_can_be_followed():
    data = responders_stay().assign(chance=lambda d: 0.5 * (1 - d.A1 * d.R))
    for options, rule in (
        ({"eligible": "A1 == 0 | R == 0"}, "all"),
        ({"propensity": "chance"}, of.optimal(min_propensity=0.05)),
    ):
        second = of.Stage("Y ~ W + A1 + R + A2", treatment="A2", **options)
        result, said = fit([STAGES[0], second], data, {"r": of.regime("all", rule)})
        assert "Nobody got" not in said
        assert_near(result, 1.5)


@pytest.mark.parametrize("learners", ["glm", "auto"])
def test_with_one_decision_a_rule_stays_free_and_a_note_says_so(learners):
    data = people().assign(A=lambda d: d.coin * (1 - d.R), Y=lambda d: d.A + d.noise)
    rules = {"free": "~ 1", "r": of.optimal("~ 1", min_propensity=0.05), "none": "none"}
    result, said = fit("Y ~ A + R + W", data, rules, learners=learners)
    assert f"the rule 'free' gives some people {UNSUPPORTED}" in said
    assert result.rules["free"].predict(data).all()
    assert_near(result, 0.5)


def test_groups_of_three_conditions_categories_and_written_thresholds_are_found():
    data = people().assign(site=lambda d: np.where(d.other, "north", "south"), Y=lambda d: d.noise)
    stages = [STAGES[0], of.Stage("Y ~ A2 + R + site + I(L > 1)", treatment="A2")]
    three = data.assign(A2=data.coin * (1 - data.A1 * data.R * data.other))
    assert set(offers(stages, three)[1].split(" & ")) == {"A1 == 1", "R == 1", "site == 'north'"}
    assert offers(stages, data.assign(A2=data.coin * (data.L > 1))) == {1: "!I(L > 1)"}


def test_luck_is_not_taken_for_design():
    data = absorbing()
    # Three people stopped, all of them responders.
    data.loc[data.query("A1 == 1 & R == 1").index[:3], "A2"] = 0
    assert offers(BY_RESPONSE, data) is None
    # Whole clinics were randomised, and the two of one kind drew the same arm.
    data = absorbing().assign(clinic=lambda d: d.index // 50)
    data = data.assign(A2=data.clinic % 2, R=data.clinic.isin([0, 2]) * 1)
    assert offers(BY_RESPONSE, data, cluster="clinic") is None
    assert offers(BY_RESPONSE, data) == {1: "R == 1"}
    # Among many small sites, one of 16 people lacks an arm: for each, a chance of 1 in 65,000.
    data = absorbing().assign(R=lambda d: (d.index // 16).astype(str) + "th", A2=lambda d: d.coin)
    data.loc[:15, "A2"] = 0
    assert offers(BY_RESPONSE, data) is None
