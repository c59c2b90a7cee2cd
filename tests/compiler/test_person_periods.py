"""Reading long data, against small cases worked by hand and pandas' grouped operations."""

from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from odtrformula.compiler.options import ModelSpec
from odtrformula.compiler.person_periods import read_person_periods
from odtrformula.errors import OdtrError
from odtrformula.spec.cohort import Cohort, start

NA = np.nan
SPANS = "Surv(t, stop, s) ~ a * x"


def read(data, formula="Surv(t, s) ~ a * x", **options):
    own = {k: options.pop(k) for k in ("absorbing", "carry_forward", "period") if k in options}
    spec = dict.fromkeys(each.name for each in fields(ModelSpec))
    spec |= {"formula": formula, "treatment": "a", "missing": "raise", "labels": {}}
    spec |= {"horizon": 3, "better": "lower"} if "Surv" in formula else {}
    return read_person_periods(Cohort(data, "id", **own), data, ModelSpec(**spec | options), {})


def small(**changes):
    """Ann has the event, Bob stays, Cat leaves after a period, and Dan during his second."""
    data = pd.DataFrame(
        {
            "id": ["ann"] * 2 + ["bob"] * 4 + ["cat"] + ["dan"] * 2,
            "t": [1.0, 2, 1, 2, 3, 4, 1, 1, 2],
            "a": [0.0, 1, 0, 0, 1, 1, 1, 0, 0],
            "x": np.arange(9.0),
            "s": [0, 1, 0, 0, 0, 1, 0, 0, NA],
            "w": 1.0,
        }
    )
    for name, cells in changes.items():
        for row, value in cells.items():
            data.loc[row, name] = value
    return data


def simulated(n=200, periods=6):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(n), periods), "t": np.tile(range(periods), n) + 1})
    data = data.assign(a=rng.integers(2, size=len(data)), x=rng.normal(size=len(data)))
    data["s"] = rng.choice([0, 1, 2, NA, 9], len(data), p=[0.8, 0.05, 0.05, 0.05, 0.05])
    is_last = data.s != 0
    return data[is_last.groupby(data.id).cumsum() - is_last == 0].replace({"s": {9: 0}})


def assert_same(one, other):
    for name in ("person", "period", "seen", "event", "competing", "ids"):
        assert_array_equal(getattr(one, name), getattr(other, name))
    pd.testing.assert_frame_equal(one.frame[["id", "a", "x"]], other.frame[["id", "a", "x"]])
    assert_array_equal(one.outcome(measure="rmst").values, other.outcome(measure="rmst").values)


def test_a_small_cohort_by_hand():
    found = read(small(), absorbing=True)
    assert found.frame.x.tolist() == [0, 2, 6, 7, 1, 3, 8, 4]
    assert found.person.tolist() == [0, 1, 2, 3, 0, 1, 3, 1]
    assert found.period.tolist() == [0, 0, 0, 0, 1, 1, 1, 2]
    assert np.flatnonzero(~found.seen).tolist() == [6]
    assert np.flatnonzero(found.event).tolist() == [4]
    assert (found.reserved, found.period_labels, found.notes) == (("id", "s"), [1, 2, 3], [])
    assert_array_equal(found.outcome().values, [1, 0, NA, NA])
    assert_array_equal(found.outcome(1).values, [0, 0, 0, 0])
    assert_array_equal(found.outcome(2, "survival").values, [0, 1, NA, NA])
    assert_array_equal(found.outcome(measure="rmst").values, [2, 3, NA, NA])
    assert found.outcome(2).label == "risk of s by t = 2"


def test_outcomes_match_pandas():
    data = simulated()
    last = data[data.t <= 4].groupby("id").tail(1)
    expected = (last.s == 1).astype(float).where((last.s > 0) | ((last.t == 4) & (last.s == 0)))
    assert_array_equal(read(data, cause=1, horizon=6).outcome(4).values, expected)
    assert_array_equal(read(data, cause=1, horizon=4).outcome().values, expected)


def test_row_order_numbering_and_form_do_not_matter():
    data, options = simulated(), {"cause": 1, "horizon": 4}
    found = read(data, **options)
    data = data.sample(frac=1, random_state=0).set_axis([0] * len(data))
    assert_same(found, read(data, **options))
    assert_same(found, from_zero := read(data.assign(t=data.t - 1), **options))
    assert "from t = 0 to the end of t = 3" in from_zero.reading
    assert_same(found, spans := read(data.assign(t=data.t - 1, stop=data.t), SPANS, **options))
    assert (spans.reserved, spans.period_labels) == (("id", "stop", "s"), [1, 2, 3, 4])


def test_a_horizon_that_looks_like_the_last_label_is_doubted():
    assert "give horizon=4" in read(small().assign(t=lambda d: d.t - 1)).notes[0]


def test_spans_by_hand():
    rows = [(1, 0, 15, 0, 1, 0), (1, 15, 27, 1, 2, 1), (2, 0, 14, 0, 3, 0), (3, 0, 20, 1, 4, 0)]
    rows += [(4, 0, 31, 0, 5, 1), (5, 0, 10, 0, 6, 0), (5, 10, 40, 0, 7, NA)]
    data = pd.DataFrame(rows, columns=["id", "t", "stop", "a", "x", "s"])
    found = read(data, SPANS, horizon=30, periods=3)
    assert found.frame.x.tolist() == [1, 3, 4, 5, 6, 1, 3, 4, 5, 7, 2, 5]
    assert found.frame.t.tolist() == [0] * 5 + [10] * 5 + [20] * 2
    assert np.flatnonzero(~found.seen).tolist() == [6, 9]
    assert_array_equal(found.outcome(measure="rmst").values, [27, NA, NA, 30, NA])
    assert "1 of the 1 changes of 'a'" in found.notes[0]


def test_coarse_periods_that_move_the_risk_are_doubted():
    event, lost = np.random.default_rng(0).exponential(3, (2, 2000))
    data = pd.DataFrame(
        {"t": 0, "stop": np.minimum(event, lost), "s": event < lost, "a": 0, "x": 0}
    )
    data["id"] = data.index
    assert "moves the unadjusted risk by -" in read(data, SPANS, periods=2).notes[0]
    assert not read(data, SPANS, periods=200).notes


def test_carrying_forward_matches_pandas():
    data = simulated().sort_values(["t", "id"])
    data["z"] = data.x.mask((data.x > 0) | (data.id % 7 == 0))
    found = read(data, cause=1, horizon=6, carry_forward=2)
    assert_array_equal(found.frame.z, data.groupby("id").z.ffill(limit=2))


def test_a_missing_row_is_filled_only_if_its_treatment_is_known():
    found = read(small(a={4: 0}).drop(3), carry_forward=1)
    assert found.frame.iloc[5].tolist() == ["bob", 2, 0, 2, 0, 1]
    assert read(small().drop(3), carry_forward=1, absorbing=True).frame.a[5] == 0
    with pytest.raises(OdtrError, match=r"'bob' has no row at t = 2.*same on both sides"):
        read(small().drop(3), carry_forward=1)


def test_a_gap_censors_and_says_which_events_are_lost():
    found = read(small(x={1: NA}, s={4: 1}).drop(5), missing="model")
    assert_array_equal(found.outcome().values, [NA, 1, NA, NA])
    assert "Censored 1 of 4 people" in found.notes[0]
    assert "1 later event" in found.notes[0]


def test_an_empty_last_row_is_censoring_after_the_one_before():
    assert_same(read(small(a={8: NA}, x={8: NA})), read(small().drop(8)))


@pytest.mark.parametrize("terms", ["baseline(x)", "ifelse(is.na(x), 0, x)", ". - x", "w"])
def test_blanks_that_no_formula_needs_are_left(terms):
    assert len(read(small(x={3: NA}), f"Surv(t, s) ~ a + {terms}").frame) == 8


def test_who_is_left_out():
    assert read(small(w={6: 0}, x={6: NA}), weights="w").ids.tolist() == ["ann", "bob", "dan"]
    found = read(small(x={6: NA}), missing="drop")
    assert (found.person.max(), found.notes[0][:14]) == (2, "Dropped 1 of 4")
    assert len(read(small(x={0: NA, 1: NA}), missing="model").frame) == 8


def test_an_outcome_at_the_end():
    data = small().assign(y=[5, 6, 1, 2, 3, 4, 9, 9, NA])
    found = read(data, "y ~ a * x", period="t", horizon=2, missing="model")
    assert_array_equal(found.outcome().values, [6, 2, NA, NA])
    assert (found.endpoint, found.reserved, found.seen.sum()) == (None, ("id", "y"), 6)
    assert read(data[:6], "I(y > 2) ~ a * x", period="t", horizon=2).outcome().is_binary
    for missing in ("raise", "drop"):
        with pytest.raises(OdtrError, match=r"'cat' has no outcome.*missing='model'"):
            read(data, "y ~ a * x", period="t", horizon=2, missing=missing)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (small(t={3: 1}), {}, "'bob' has duplicate rows at t = 1. Keep one"),
        (small(t={3: NA}), {}, "'bob' has a row with no time"),
        (small(t={3: 1.5}), {}, "'bob' has a row at t = 1.5. Number the periods"),
        (small(id={3: None}), {}, "'id' is missing in 1 row"),
        (small(t={6: 2}), {}, "'cat' enters late, at t = 2. Everyone must"),
        (small(s={3: 1}), {}, "'bob' has rows after their event at t = 2. Remove"),
        (small(s={3: NA}), {}, "'bob' has rows after a blank status at t = 2"),
        (small(s={1: 0}), {}, "Nobody had s by horizon=3"),
        (small(s={1: 3}), {}, "give cause="),
        (small(a={5: 0}), {"absorbing": True}, "'bob' goes back to a = 0.0 at t = 4"),
        (small(), {"absorbing": True, "control": 1}, "'ann' goes back.*goes for 1 other"),
        (small(a={5: 2}), {"absorbing": True}, "needs two arms"),
        (small(w={3: 0}), {"weights": "w"}, "'bob' has a change in 'w' at t = 2"),
        (small(w={3: 2}), {"cluster": "w"}, "belong to the person"),
        (small(x={3: NA}), {}, "'bob' has no 'x' at t = 2.*carry_forward="),
        (small(x={3: NA, 4: NA}), {"carry_forward": 1}, "no 'x' at t = 3"),
        (small(w={3: NA}), {"censoring": "~ lag(w)"}, "no 'w' at t = 2"),
        (small(x={3: NA}), {"missing": "drop"}, "would bias"),
        (small(x={3: NA}), {"missing": "model"}, "Nobody has an outcome"),
        (small(x={2: NA}), {}, "'bob' has no 'x' in their first row"),
        (small(a={2: NA}), {"missing": "model"}, "no 'a' in their first row"),
        (small(), {"horizon": 5}, "past the follow-up, which ends after 4 periods"),
        (small(), {"horizon": None}, "needs horizon="),
        (small(), {"horizon": 2.5}, "whole number"),
        (small(), {"better": None}, "needs better="),
        (small(), {"periods": 2}, "periods= is not used"),
        (small(), {"period": "x"}, "Leave out period="),
        (small(t={5: 300}), {"horizon": 241}, "limit of 240"),
        (small(), {"formula": "s ~ a"}, "Cohort's period="),
        (small(), {"formula": "Surv(t + 1, s) ~ a"}, "must be columns"),
        (small().eval("stop = t + 2"), {"formula": SPANS}, "'ann' has overlapping rows at t = 2"),
        (small().eval("stop = t"), {"formula": SPANS}, "must stop after it starts"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(OdtrError, match=message):
        read(data, **options)


def test_the_specs_check_their_arguments():
    assert repr(start("x < 1", grace=3)) == "start('x < 1', grace=3)"
    assert repr(Cohort(small(), "id", pooled=False)) == "Cohort(data, id='id', pooled=False)"
    for wrong in ({"id": 1}, {"absorbing": "yes"}, {"carry_forward": -1}, {"period": 3}):
        with pytest.raises(OdtrError, match=f"{next(iter(wrong))}="):
            Cohort(small(), **{"id": "id"} | wrong)
    for arguments in ([True], ["~ x"], ["x < 1", 0.5]):
        with pytest.raises(OdtrError):
            start(*arguments)
