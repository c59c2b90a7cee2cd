"""Reading Surv(time, status): codings, periods, and what is refused or doubted."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, refused, warned

import odtrformula as of
from odtrformula import simulate
from odtrformula.compiler.periods import choose_periods

DATA = simulate.scenario("censored").sample(400, random_seed=1)
CAUSES = simulate.scenario("competing").sample(400, random_seed=1)
START = pd.Timestamp("2020-01-01")


def model(left="Surv(time, status)", data=DATA, right="A + W1", **options):
    defaults = {"horizon": 5, "better": "lower", "learners": "glm"}
    return of.Model(f"{left} ~ {right}", data, **defaults | options)


def fit(*arguments, **options):
    return model(*arguments, **options).fit(["all", "none"], folds=3, random_seed=1)


@pytest.mark.parametrize(
    ("left", "status"),
    [
        ("Surv(time, s)", DATA.status == 1),
        ("Surv(time, s)", DATA.status + 1),
        ("Surv(time, s)", (DATA.status + 1).astype("category")),
        ("Surv(time, s)", DATA.status.map({0: "No", 1: "Yes"})),
        ("Surv(time, s)", DATA.status.map({0: "censored", 1: "dead"})),
        ("Surv(time, s)", DATA.status.astype(str)),
        ("Surv(time, s == 'dead')", DATA.status.map({0: "alive", 1: "dead"})),
        ("Surv(time, 1 - s)", 1 - DATA.status),
        ("Surv(event = s, time = time)", DATA.status),
        ("survival::Surv(time + W1 - W1, event=s, type='right')", DATA.status),
    ],
)
def test_every_coding_of_the_status_gives_one_answer(left, status):
    data = DATA.assign(s=status)
    assert_same(fit(left, data, "A + W2"), fit(right="A + W2"))


def test_the_printed_model_says_what_the_event_is_and_which_way_rules_push():
    text = " ".join(repr(model("Surv(time, s)", DATA.assign(s=DATA.status + 1))).split())
    n_events = ((DATA.status == 1) & (DATA.time <= 5)).sum()
    assert f"{n_events} with the event (s = 2)" in text and "delay the event" in text
    result = fit("Surv(time, status + 1)")
    for printed in (text, repr(result), str(result.table())):
        assert "1 is read as censored and 2 as the event" in " ".join(printed.split())
    for measure, better, verb in [("risk", "higher", "hasten"), ("rmst", "higher", "delay")]:
        assert verb in repr(model(measure=measure, better=better))


def test_causes_can_be_named_and_their_risks_add_up():
    named = CAUSES.assign(status=CAUSES.status.map({0: "censored", 1: "cancer", 2: "heart"}))
    first, second = fit(data=named, cause="cancer"), fit(data=named, cause="heart")
    assert_same(second, fit(data=CAUSES, cause=2))
    total = fit("Surv(time, status > 0)", CAUSES)["estimate"].sel(estimator="iptw")
    np.testing.assert_allclose((first["estimate"] + second["estimate"]).loc[:, "iptw"], total)


def test_a_dot_leaves_out_the_time_and_status():
    assert "status" not in repr(model(right="A + .")).split("Design")[1].split("By the")[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": None}, "needs horizon="),
        ({"horizon": -1}, "horizon is -1"),
        ({"horizon": pd.Timedelta(days=5)}, "a number in the time column's units"),
        ({"horizon": 1e-9}, "Nobody had the event"),
        ({"horizon": 500}, "past the follow-up of arm . *, which ends at time"),
        ({"better": None}, "give 'lower' to delay the event"),
        ({"better": None, "measure": "rmst"}, "give 'higher' to delay the event"),
        ({"measure": "hazard"}, "measure='hazard' is not valid"),
        ({"family": "binomial"}, "no meaning"),
        ({"missing": "model", "missingness": "~ A"}, "Use censoring="),
        ({"censoring": "~ time"}, "reads 'time', which is the outcome"),
        ({"right": "A + status"}, "reads 'status', which is the outcome"),
        ({"weights": "status"}, "also the outcome"),
        ({"left": "status"}, "horizon= is for a censored time"),
        ({"left": "Surv(W2, time, status)"}, "delayed entry"),
        ({"left": "Surv(time, status, type='left')"}, "Only right-censored"),
        ({"left": "Surv(status, time)"}, "not clear which is the event"),
        ({"left": "Surv(status, time)", "cause": 1}, "the time comes first"),
        ({"left": "Surv(status == 1, time)"}, "comes first in Surv"),
        ({"left": "Surv(time - 1, status)"}, "is negative in"),
        ({"left": "Surv(time, 2 * status)"}, "not clear which is the event"),
        ({"left": "Surv(time, 2 * status - 1)"}, "not clear which is the event"),
        ({"left": "Surv(time, ifelse(status == 1, 'D', 'C'))"}, "not clear which"),
        ({"data": CAUSES}, "give cause="),
        ({"data": CAUSES, "cause": 0}, "not one of the events"),
        ({"data": CAUSES, "cause": [1, 2]}, "not one of the events"),
        ({"periods": 0}, "must be a count"),
        ({"periods": 2.5}, "must be a count"),
        ({"periods": [3, 2]}, "rising list"),
        ({"periods": [2, 6]}, "rising list"),
    ],
)
def test_refusals(arguments, message):
    with refused(message):
        model(**arguments)


@pytest.mark.parametrize("missing", ["raise", "model"])
@pytest.mark.parametrize("column", ["time", "status"])
def test_a_missing_time_or_status_is_refused_unless_dropped(column, missing):
    data = DATA.assign(**{column: DATA[column].mask(DATA.index < 3)})
    with refused(f"{column}' is missing in 3 rows. Censor each"):
        model(data=data, missing=missing)
    with warned("Dropped 3 rows"):
        assert_same(fit(data=data, missing="drop"), fit(data=DATA[3:]))


@pytest.mark.parametrize("left", ["end", "end - start", "wait", "text"])
def test_dates_and_durations_are_refused_with_a_conversion_that_works(left):
    data = DATA.assign(start=START, wait=pd.to_timedelta(DATA.time, "D"))
    data = data.assign(end=START + data.wait, text=(START + data.wait).dt.strftime("%d/%m/%Y"))
    with refused("holds dates or durations") as caught:
        model(f"Surv({left}, status)", data)
    exec(str(caught.value).split("first: ")[1].split(". Dates")[0], {"data": data, "pd": pd})
    assert_same(fit("Surv(days, status)", data), fit())


def test_rounding_in_the_times_moves_no_event_past_the_horizon_and_breaks_no_tie():
    data = DATA.assign(k=np.ceil(DATA.time), start=1990 + DATA.W4.round(1))
    whole = fit("Surv(k * 100, status)", data, horizon=300)
    assert_same(fit("Surv(k * 0.1, status)", data, horizon=0.3), whole)
    assert_same(fit("Surv(start + k * 1.1 - start, status)", data, horizon=3.3), whole)


def test_an_arm_that_has_all_recovered_needs_no_further_follow_up():
    days = np.arange(200) // 2 % 10 + 1.0
    data = pd.DataFrame({"A": np.arange(200) % 2, "status": 1})
    data["time"] = np.where(data.A == 1, days, 4 * days)
    data.loc[1, "status"] = 0
    found = fit(data=data, right="A", horizon=28, measure="rmst")["estimate"].loc["all", "tmle"]
    assert found == pytest.approx(5.5, abs=0.1)


def test_copies_of_the_status_or_the_time_are_noticed():
    data = DATA.assign(died=DATA.status, months=(12 * DATA.time).mask(DATA.W2 > 1, 1))
    with warned("'died' is the status under other labels"):
        model(data=data, right="A + died")
    with warned("'months' is the follow-up time in most rows"):
        model(data=data, right="A + months")
    for what, arms in (("status", 1 - DATA.status), ("time", 1 * (DATA.time > 2))):
        with refused(f"copy of the {what}"):
            model().fit({"rule": arms.to_numpy()})


def test_a_status_named_for_censoring_is_doubted():
    data = DATA.assign(CNSR=1 - DATA.status)
    with warned("write Surv.time, CNSR == 0."):
        model("Surv(time, CNSR)", data)
    with warnings.catch_warnings(action="error"):
        assert_same(fit("Surv(time, CNSR == 0)", data), fit())


def test_causes_with_no_code_for_censoring_are_doubted():
    with warned("nobody is taken as censored, and 1 as a competing event"):
        model("Surv(time, status + 1)", cause=2)
    with warned("9 is taken as a competing event"):
        model(data=CAUSES.replace({"status": {2: 9}}), cause=1)


def test_few_left_at_the_horizon_is_a_warning_and_a_caveat():
    late = (DATA.W2 > 0) & (DATA.time > 3)  # as if they had joined the study later
    data = DATA.assign(time=DATA.time.mask(late, 3), status=DATA.status.mask(late, 0))
    with warned("Heavy censoring: the estimate for"):
        doubts = fit(data=data).subgroups("W2", breaks=[0])["caveat"].sel(estimator="cv_tmle")
    assert ["few uncensored" in each for each in doubts.values] == [False, False, True, True]
    with warned("Heavy censoring: only .* in arm .* followed to the horizon"):
        model(data=data[(data.W2 > 0) | (data.index < 40)])


def test_periods_that_hide_an_early_rush_are_doubted_and_the_exact_times_mend_it():
    rng, n = np.random.default_rng(0), 4000
    event = np.where(rng.random(n) < 0.4, rng.uniform(0.6, 1, n), 99)
    lost = np.where(rng.random(n) < 0.4, rng.uniform(0.5, 0.6, n), 20)
    data = pd.DataFrame(
        {"time": np.minimum(event, lost), "status": event < lost, "A": np.arange(n) % 2}
    )
    with warned("moves the unadjusted risk in arm . by -1.? points"):
        model(data=data, right="A", horizon=12, periods=12)
    with warnings.catch_warnings(action="error"):
        mended = fit(data=data, right="A", horizon=12)
    assert abs(mended["estimate"] - 0.4).max() < 0.04


@pytest.mark.parametrize(
    ("periods", "time", "horizon", "ends", "is_exact"),
    [
        (None, [1, 3, 9], 3.5, [1, 2, 3, 3.5], True),
        (None, [0, 2], 2, [0, 1, 2], True),
        (None, [90, 185, 400] * 4, 365, [90, 185, 365], True),
        (None, [0.5, 30], 24, list(range(2, 25, 2)), False),
        (10, [0.3, 0.7], 1, [k / 10 for k in range(1, 11)], True),
        ([0, 1, 4], [0, 2], 4, [1, 4], False),
    ],
)
def test_periods(periods, time, horizon, ends, is_exact):
    assert choose_periods(periods, np.array(time, float), horizon) == (ends, is_exact)
