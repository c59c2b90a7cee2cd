"""A cohort's options and edge cases, against values that are worked out with pandas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import refused, warned
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import odtrformula as of

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")


def simulate(n=900, periods=3, arms=2, absorbing=False, loss=0.05, level=-2.0, seed=0):
    """Treatment is sticky, follows `x`, and helps where `x` is high. `p` is its true chance."""
    rng, rows = np.random.default_rng(seed), []
    x, a, present = rng.normal(size=n), np.zeros(n, int), np.ones(n, bool)
    for t in range(1, periods + 1):
        p = expit(0.5 * x + (a > 0) - 0.5)
        drawn = (rng.random(n) < p) * rng.integers(1, arms, n)
        a = np.maximum(a, drawn) if absorbing else drawn
        event = rng.random(n) < expit(level + 0.5 * x - (a > 0) * x)
        row = {"id": range(n), "t": t, "x": x, "A": a, "s": event * 1, "p": p}
        rows.append(pd.DataFrame(row | {"y": rng.poisson(1 + a)})[present])
        present = present & ~event & (rng.random(n) >= loss)
        x = 0.7 * x - 0.3 * (a > 0) + 0.6 * rng.normal(size=n)
    return pd.concat(rows, ignore_index=True).assign(fold=lambda d: d.id % 3)


DATA, LIFELONG, COMPLETE = simulate(), simulate(absorbing=True), simulate(loss=0)
KNOWN = {"all": "all", "none": "none", "high": "x > 0"}


def fit(data=DATA, rules=KNOWN, formula="Surv(t, s) ~ A * x", **options):
    def taken(*names):
        return {name: options.pop(name) for name in names if name in options}

    cohort = of.Cohort(data, "id", **taken("absorbing", "pooled", "carry_forward", "period"))
    own = {"folds": "fold", "random_seed": 1} | taken("folds", "repeats", "estimators", "n_jobs")
    options = {"horizon": 3, "better": "lower", "learners": "glm"} | options
    return of.Model(formula, cohort, **options).fit(rules, **own)


def values(result, estimator="cv_tmle"):
    return result["estimate"].sel(estimator=estimator).values


def assert_same(one, other):
    for name in ("estimate", "std_error"):
        assert_allclose(one[name].values, other[name].values, atol=1e-7)


def assert_near(result, truth, estimator="cv_tmle"):
    errors = result["std_error"].sel(estimator=estimator).values
    assert (np.abs(values(result, estimator) - truth) < 3 * errors).all()


def past(data, name):
    return data.groupby("id")[name]


def has_started(data):
    return past(data, "A").cumsum() > data.A


def kaplan_meier(data):
    return 1 - (1 - data.groupby("t").s.mean()).prod()


def weighted_risk(data, chance, propensity):
    """Horvitz and Thompson's risk, where `chance` is the rule's probability of treating."""
    ratio = (chance / propensity).where(data.A == 1, (1 - chance) / (1 - propensity))
    return (ratio.groupby(data.id).cumprod() * data.s).sum() / data.id.nunique()


# The data and the formulas


def test_the_order_of_rows_does_not_matter():
    assert_same(fit(DATA.sample(frac=1, random_state=0), None, folds=3), fit(DATA, None, folds=3))


@pytest.mark.parametrize(
    ("labels", "control"),
    [([False, True], None), (["z", "b"], "z"), ([1, 0], 1), (pd.Categorical(["no", "yes"]), None)],
)
def test_the_treatments_labels_do_not_matter(labels, control):
    def fitted(data, active, **options):
        rules = {"all": "all", "usual": "observed", "start": of.start("x > 0", grace=1)}
        formula = f"Surv(t, s) ~ A * x + lag(A) + cumsum(A == {active!r})"
        return fit(data, rules | {"learned": "~ x + lag(A)"}, formula, **options)

    data = DATA.assign(A=pd.Series(labels).take(DATA.A).array)
    found, plain = fitted(data, labels[1], control=control), fitted(DATA, 1)
    assert_same(found, plain)
    today = data.assign(A=data.A.mask(past(data, "t").transform("max") == data.t))
    expected = plain.rules["learned"].predict(DATA)
    assert found.rules["learned"].predict(today).tolist() == [labels[at] for at in expected]


def test_terms_of_the_past_match_columns_made_by_hand():
    x = past(DATA, "x")
    data = DATA.assign(l=x.shift(fill_value=0), c=x.cumsum(), b=x.transform("first"))
    data = data.assign(m=data.c / data.t, n=past(data, "A").cumsum() - data.A)
    terms = {"l": "lag(x, default=0)", "c": "cumsum(x)", "m": "cummean(x)", "b": "baseline(x)"}

    def fitted(names):
        rules = {
            "expression": "{c} > {b}".format(**names),
            "random": of.stochastic({1: "plogis({m})".format(**names)}),
            "learned": of.optimal(learners=["~ {l}".format(**names), "~ x"]),
            "tree": of.tree("~ {c} + t".format(**names), depth=1),
        }
        formula = "Surv(t, s) ~ A * ns(x, 2) + {dose} + factor({b} > 0)".format(**names)
        return fit(data, rules, formula, learners=["glm", "~ A * {m}".format(**names)])

    found = fitted(terms | {"dose": "cumsum(A)"})
    by_hand = fitted({name: name for name in terms} | {"dose": "I(n + A)"})
    assert_same(found, by_hand)
    for label, rule in found.rules.items():
        assert_allclose(rule.predict_proba(DATA), by_hand.rules[label].predict_proba(data))


def test_the_default_propensity_reads_the_last_treatment():
    assert_same(fit(), fit(propensity="~ x + lag(A)"))


def test_known_rules_match_weighting_by_hand():
    data = COMPLETE.assign(**{"is high": COMPLETE.x > 0})
    waited = past(data.assign(c=past(data, "is high").cummax()), "c").cumsum()
    cases = [
        ("x > 0", data.x > 0),
        ("is high", data.x > 0),
        (lambda d: d.x > 0, data.x > 0),
        ("t >= 2", data.t >= 2),
        ("lag(cumsum(A)) < 1", ~has_started(data)),
        (of.stochastic(0.3), 0.3 + 0 * data.x),
        (of.start("x > 0"), waited > 0),
        (of.start("x > 0", grace=1), data.p.where(waited == 1, 1.0 * (waited > 1))),
        ("observed", data.p),
    ]
    result = fit(data, {at: rule for at, (rule, _) in enumerate(cases)}, propensity="p")
    expected = [weighted_risk(data, 1.0 * chance, data.p) for _, chance in cases]
    assert_allclose(values(result, "iptw"), expected)


def test_a_known_propensity_is_not_read_after_an_absorbing_start():
    data = simulate(absorbing=True, loss=0)
    result = fit(
        data.assign(p=data.p.mask(has_started(data))), "all", propensity="p", absorbing=True
    )
    first = data[data.t == 1].set_index("id")
    expected = (first.A / first.p * past(data, "s").max()).mean()
    assert_allclose(values(result, "iptw"), expected)


def test_three_arms_that_switch_get_a_default_rule_each():
    data = simulate(arms=3, loss=0).assign(half=lambda d: d.p / 2)
    result = fit(data, None, propensity={1: "half", 2: "half"})
    assert result["rule"].values.tolist() == ["optimal", "0", "1", "2"]
    weight = ((data.A == 2) / data.half).groupby(data.id).cumprod()
    assert_allclose(values(result, "iptw")[3], (weight * data.s).sum() / 900)


@pytest.mark.parametrize(
    "data",
    [
        DATA,
        COMPLETE,
        DATA.assign(s=DATA.s * (DATA.t != 2)),
        DATA.assign(s=DATA.s * (DATA.t != 3)),
        DATA.assign(A=DATA.A * (DATA.t != 1)),
        DATA.assign(A=DATA.A * (DATA.t != 2)),
    ],
)
@pytest.mark.parametrize("pooled", [True, False])
def test_usual_care_is_kaplan_meier_when_periods_lack_events_losses_or_an_arm(data, pooled):
    result = fit(data, ["observed", "optimal"], pooled=pooled, censoring="~ 1")
    assert values(result, "iptw")[0] == pytest.approx(kaplan_meier(data), abs=1e-6)
    assert np.isfinite(values(result)).all()


def test_periods_in_which_everyone_has_started():
    data = LIFELONG.assign(A=np.maximum(LIFELONG.A, LIFELONG.t >= 2))
    result = fit(data, ["observed", "optimal"], absorbing=True, censoring="~ 1")
    assert values(result, "iptw")[0] == pytest.approx(kaplan_meier(data), abs=1e-6)


def test_one_period_is_one_decision():
    plain = of.Model("s ~ A * x", DATA[DATA.t == 1], learners="glm").fit(KNOWN, folds="fold")
    assert_allclose(values(fit(horizon=1), "tmle"), values(plain, "tmle"), atol=1e-7)


def test_120_periods():
    data = simulate(300, 120, loss=0.002, level=-5.5)
    result = fit(data, "observed", horizon=120, censoring="~ 1", estimators="iptw")
    assert values(result, "iptw")[0] == pytest.approx(kaplan_meier(data), abs=1e-6)


def test_a_competing_cause_matches_aalen_and_johansen():
    data = DATA.assign(s=DATA.s * (1 + DATA.id % 2))
    spared = (data.s == 0).groupby(data.t).mean().cumprod().shift(fill_value=1)
    result = fit(data, "observed", cause=2, censoring="~ 1")
    assert_allclose(values(result, "iptw"), (spared * (data.s == 2).groupby(data.t).mean()).sum())


@pytest.mark.parametrize(
    ("left", "family", "truth"),
    [("y", None, [2, 1]), ("y", "poisson", [2, 1]), ("I(y > 0)", None, 1 - np.exp([-2, -1]))],
)
def test_an_outcome_at_the_end(left, family, truth):
    options = {"period": "t", "missing": "model", "family": family}
    assert_near(fit(DATA, ["all", "none"], f"{left} ~ A * x", **options), truth)
    assert np.isfinite(values(fit(DATA, "optimal", f"{left} ~ A * x", **options))).all()


def test_whole_weights_are_copies_of_people():
    copies = pd.concat([DATA, DATA[DATA.id % 2 == 1].assign(id=lambda d: d.id + 900)])
    weighted = fit(DATA.assign(k=1 + DATA.id % 2), weights="k")
    assert_allclose(values(weighted, "tmle"), values(fit(copies), "tmle"), atol=1e-7)


def test_clustered_copies_add_no_precision():
    data = DATA.assign(home=DATA.id)
    twice = fit(pd.concat([data, data.assign(id=data.id + 900)]), cluster="home", estimators="tmle")
    assert_same(twice, fit(data, cluster="home", estimators="tmle"))


def test_gaps_are_carried_censored_or_dropped():
    is_chosen = DATA.id % 5 == 0
    data = DATA.assign(x=DATA.x.mask(is_chosen & (DATA.t == 2)))
    filled = data.assign(x=past(data, "x").ffill())
    carried = fit(data, carry_forward=1)
    assert_same(carried, fit(filled))
    assert_array_equal(carried.rules["high"].predict(data[::-1]), filled.x[::-1] > 0)
    assert_same(fit(data, missing="model"), fit(DATA[~is_chosen | (DATA.t == 1)]))
    data = DATA.assign(x=DATA.x.mask(is_chosen & (DATA.t == 1)))
    assert_same(fit(data, missing="drop"), fit(DATA[~is_chosen]))


@pytest.mark.parametrize("rule", ["z > 0", "~ z", of.start("z > 0"), lambda d: d.z > 0])
def test_blanks_that_only_a_rule_reads_are_refused(rule):
    with refused("missing"):
        fit(DATA.assign(z=DATA.x.mask((DATA.t == 2) & (DATA.id % 5 == 0))), rule)


@pytest.mark.parametrize(
    "options",
    [
        {"estimators": "online"},
        {"repeats": 2, "folds": 3},
        {"learners": [LogisticRegression()], "propensity_learners": [LogisticRegression()]},
    ],
)
def test_other_ways_to_fit_find_the_truth(options):
    # Under "all" the hazard is expit(-2 - x / 2), and treatment lowers the next x by 0.3.
    rng, spared = np.random.default_rng(1), 1
    x = rng.normal(size=200_000)
    for _ in range(3):
        spared, x = spared * expit(2 + x / 2), 0.7 * x - 0.3 + 0.6 * rng.normal(size=len(x))
    result = fit(DATA, "all", **options)
    assert_near(result, 1 - spared.mean(), options.get("estimators", "cv_tmle"))


def test_jobs_do_not_change_the_results():
    assert_same(fit(n_jobs=2), fit())


def test_censoring_inside_a_period_does_not_inflate_the_risk():
    rng, n = np.random.default_rng(0), 20_000
    event, lost = rng.exponential(10, n), rng.exponential(4, n)
    data = pd.DataFrame({"id": range(n), "start": 0, "stop": np.minimum(event, lost)})
    data = data.assign(s=event < lost, A=data.id % 2, fold=data.id % 3).sort_values("stop")
    result = fit(data, "observed", "Surv(start, stop, s) ~ A", horizon=4, periods=4)
    exact = 1 - (1 - data.s / np.arange(n, 0, -1))[data.stop <= 4].prod()
    # Rounding every censoring time down gives about 0.035 more.
    assert values(result)[0] == pytest.approx(exact, abs=0.004)
    assert_near(result, 1 - np.exp(-0.4))


# What is refused or doubted


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("changes between the rows of id", {"folds": "t"}),
        ("give its name as folds=", {"folds": DATA.fold}),
        ("reading the future", {"rules": lambda d: past(d, "x").transform("max") > 0}),
        ("this period's treatment", {"rules": "cumsum(A) < 2"}),
        ("this period's treatment", {"propensity": "~ cumsum(A)"}),
        ("one rule for all periods", {"rules": of.regime("all", "none", "all")}),
        ("does not support", {"rules": of.optimal(budget=0.5)}),
    ],
)
def test_refusals(message, options):
    with refused(message):
        fit(**options)


@pytest.mark.parametrize("rule", ["x > 0", "optimal", of.stochastic(0.5)])
def test_stopping_where_nobody_stops_is_doubted(rule):
    with warned("Nobody stops 'A'"), warned("A = 0 after 1, which nobody"):
        fit(LIFELONG, rule)


def test_an_arm_that_nobody_took_in_one_period_is_doubted():
    with warned("gives A = 1 at t = 2, where nobody"):
        fit(DATA.assign(A=DATA.A * (DATA.t != 2)), "x > 1")


@pytest.mark.filterwarnings("error:.*[Nn]obody")
def test_rules_that_people_did_follow_are_not_doubted():
    fit(LIFELONG, ["x > 0", "optimal"], absorbing=True)
    fit(DATA, ["x > 0", "optimal", of.start("x > 0", grace=1)])


# New people

RULES = {
    "high": "x > 0",
    "sum": "cumsum(x) > 0",
    "start": of.start("x > 0", grace=1),
    "learned": "~ x + t",
    "past": "~ x + lag(x, default=0)",
    "tree": of.tree(depth=1),
}


@pytest.fixture(scope="module")
def lifelong():
    return fit(LIFELONG, RULES, absorbing=True)


@pytest.mark.parametrize("absorbing", [True, False])
def test_predicting_the_studys_rows_gives_the_stored_assignment(absorbing):
    data = LIFELONG if absorbing else DATA
    result, rows = fit(data, RULES, absorbing=absorbing), data.sample(frac=1, random_state=0)
    for label, rule in pickle.loads(pickle.dumps(dict(result.rules))).items():
        stored = result["assignment"].sel(scheme="whole_sample", rule=label)
        expected = stored.transpose("stage", "obs", "arm").values[rows.t - 1, rows.id]
        assert_array_equal(rule.predict_proba(rows), expected)


def test_an_absorbing_treatment_continues(lifelong):
    today = pd.DataFrame(
        {"id": [1, 2, 1, 2], "t": [2, 2, 1, 1], "x": -1.0, "A": [None, None, 1, 0]}
    )
    assert lifelong.rules["high"].predict(today).tolist() == [1, 0, 0, 0]
    assert lifelong.rules["learned"].blip(today).isna().tolist() == [True, False, False, False]


def test_one_row_is_enough_unless_the_rule_reads_the_past(lifelong):
    assert lifelong.rules["high"].predict({"x": 1.0}).tolist() == [1]
    with warned("someone who has not yet started"):
        lifelong.rules["high"].predict({"id": 1, "t": 3, "x": -1.0, "A": 1})
    with refused("give a row for every period"):
        lifelong.rules["sum"].predict({"id": 1, "t": 3, "x": 1.0})


def test_a_grace_period_leaves_the_choice_open(lifelong):
    today = pd.DataFrame({"id": [1, 1, 1, 2, 3], "t": [1, 2, 3, 1, 1], "x": [-1, 1, -1, 1, 1]})
    with warned("allows either arm"):
        found = lifelong.rules["start"].predict(today.assign(A=[0, 0, None, 1, None]))
    assert found.fillna(-1).tolist() == [0, 0, 1, 1, -1]


def test_fitted_rules_are_valued_in_another_cohort(lifelong):
    other = simulate(absorbing=True, seed=1)
    listed = other.assign(**{f"by_{k}": each.predict(other) for k, each in lifelong.rules.items()})
    rules = {label: f"by_{label}" for label in RULES} | {"start": RULES["start"]}
    assert_same(fit(other, lifelong.rules, absorbing=True), fit(listed, rules, absorbing=True))
    with refused("says only when to start"):
        fit(DATA, lifelong.rules["high"])
    with refused("Number the periods alike"):
        fit(other.assign(t=other.t - 1), lifelong.rules["learned"], absorbing=True)
