"""Terms that read the past, against pandas' own grouped shifts and sums."""

import pickle

import numpy as np
import pandas as pd
import pytest

from odtrformula.compiler.long_rows import order_new_rows
from odtrformula.compiler.past import Past
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError
from odtrformula.spec.expression import Expression


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    rows = [(who, t) for who in range(30) for t in range(rng.integers(1, 7))]
    data = pd.DataFrame(rows, columns=["id", "t"])
    n = len(data)
    data = data.assign(x=rng.normal(size=n), a=rng.integers(2, size=n), status=0)
    data = data.assign(g=rng.choice(["u", "v"], n), drug=np.where(data.a, "new", "old"))
    return data.sample(frac=1, random_state=1)


def past_of(data, treatment="a", control=0, **scope):
    person, period = data.id.to_numpy(), data.t.to_numpy()
    return Past(data, person, period, treatment, control, scope, ("id", "status"))


def evaluate(past, text, **changes):
    text = past.rewrite(text)
    table = Table(past.frame.assign(**changes))
    return Expression(text, table.names, {}).fit(table).tolist()


def by_person(data, values):
    order = np.argsort(data.t.to_numpy(), kind="stable")
    return values.iloc[order].groupby(data.id.iloc[order])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("lag(x)", lambda d: by_person(d, d.x).shift(fill_value=0)),
        ("lag(x, 2, default=-1)", lambda d: by_person(d, d.x).shift(2, fill_value=-1)),
        ("dplyr::lag(x, n=9, default=NA)", lambda d: d.x * np.nan),
        ("lag(lag(x))", lambda d: by_person(d, d.x).shift(2, fill_value=0)),
        ("lag(x > 0)", lambda d: by_person(d, d.x > 0).shift(fill_value=False)),
        ("lag(a == 0)", lambda d: by_person(d, d.a == 0).shift(fill_value=True)),
        ("cumsum(x > 0)", lambda d: by_person(d, d.x > 0).cumsum()),
        ("cumsum(ifelse(g == 'u', x, 0))", lambda d: by_person(d, d.x * (d.g == "u")).cumsum()),
        ("cummean((x + 1) * 2)", lambda d: by_person(d, 2 * d.x + 2).cumsum() / (d.t + 1)),
        ("x - baseline(x)", lambda d: d.x - by_person(d, d.x).transform("first")),
        ("cumsum(a * x)", lambda d: by_person(d, d.a * d.x).cumsum()),
        ("cummean(a)", lambda d: by_person(d, d.a).cumsum() / (d.t + 1)),
        ("baseline(a)", lambda d: by_person(d, d.a).transform("first")),
        ("lag(cumsum(a))", lambda d: by_person(d, d.a).cumsum() - d.a),
        ("cumsum(lag(a))", lambda d: by_person(d, d.a).cumsum() - d.a),
    ],
)
def test_terms_match_pandas(data, text, expected):
    np.testing.assert_allclose(
        evaluate(past_of(data), text), expected(data).loc[data.index].astype(float), atol=1e-12
    )


def test_categories_start_at_the_control_or_an_existing_level(data):
    past = past_of(data, "drug", "old")
    for text, name, first in [
        ("lag(drug)", "drug", "old"),
        ("lag(g)", "g", "u"),
        ("lag(g, default='none')", "g", "none"),
    ]:
        expected = by_person(data, data[name]).shift(fill_value=first)
        assert evaluate(past, text) == expected.loc[data.index].tolist()
    expected = by_person(data, data.drug).transform("first")
    assert evaluate(past, "baseline(drug)") == expected.loc[data.index].tolist()


def test_another_arm_changes_only_this_periods_part(data):
    past, earlier = past_of(data), (by_person(data, data.a).cumsum() - data.a).loc[data.index]
    first = by_person(data, data.a).transform("first").loc[data.index]
    assert evaluate(past, "cumsum(a)", a=1) == (earlier + 1).tolist()
    assert evaluate(past, "cummean(a)", a=0) == (earlier / (data.t + 1)).tolist()
    assert evaluate(past, "baseline(a)", a=1) == np.where(data.t == 0, 1, first).tolist()
    assert evaluate(past, "lag(cumsum(a))", a=1) == earlier.tolist()


def test_spellings_share_a_column_and_print_as_written(data):
    past = past_of(data)
    text = past.rewrite("Surv(t, status) ~ a * lag( x,k=1 ) + (lag(x)) + cummean(a) + I('lag(x)')")
    assert text.startswith("Surv(t, status) ~ a * `lag(x)` + (`lag(x)`) + I((")
    assert past.readable(text).endswith("~ a * lag(x) + (lag(x)) + cummean(a) + I('lag(x)')")
    assert past.rewrite("~ cumsum(x<1)") == "~ `cumsum(x < 1)`"
    assert "lag(x)" not in data


def test_a_changed_threshold_gets_its_own_column(data):
    past = past_of(data, limit=1)
    assert past.rewrite("cumsum(x < limit)") == "`cumsum(x < 1)`"
    assert past.rewrite("cumsum(x < limit)", scope={"limit": 2}) == "`cumsum(x < 2)`"


def test_a_rule_needs_a_default_except_for_the_treatment(data):
    past = past_of(data)
    past.rewrite("lag(x)")
    past.rewrite("lag(a) + lag(cumsum(a)) + lag(lag(a)) > lag(x, default=0)", in_rule=True)
    with pytest.raises(OdtrError, match=r"as in lag\(x, default=0\)"):
        past.rewrite("lag(x) > 0", in_rule=True)


def test_new_people_are_coded_as_the_study_was(data):
    past = past_of(data, "drug", "old")
    past.rewrite("lag(x) + cumsum(lag(drug) == 'new')")
    name = "cumsum(lag(drug) == 'new')"
    steps = pickle.loads(pickle.dumps(past.needed([name, "x"])))
    for drugs, expected in [([None, "new", "old"], [1, 0, 0]), ([np.nan], [0])]:
        n = len(drugs)
        new = past_of(pd.DataFrame({"id": 0, "t": range(n)[::-1], "drug": drugs}), "drug", "old")
        for step in steps:
            new.add(step)
        assert new.frame[name].tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lag(status)", "records the outcome"),
        ("cumsum(lag(x * status))", "records the outcome"),
        ("lag(x, -1)", "cannot read the future"),
        ("lag(x, 1.5)", "whole number"),
        ("lag(x, default=x)", "single values"),
        ("lag(x, default='a')", "must be a number"),
        ("cumsum(x, 2)", r"Call it as cumsum\(x\)"),
        ("lag()", "Call it as lag"),
        ("cumsum(g)", r"cumsum\(g == 'v'\)"),
        ("cumsum(x > mean(x))", "Move it outside"),
        ("lag(scale(x))", "Move it outside"),
        ("lag(xx)", "Did you mean 'x'"),
    ],
)
def test_refusals(data, text, message):
    with pytest.raises(OdtrError, match=message):
        past_of(data).rewrite(text)


def test_new_rows_keep_their_order():
    new = pd.DataFrame({"id": ["b", "a", "b"], "t": [2, 1, 1]})
    person, period = order_new_rows(new, "id", "t", 1, reads_past=True)
    assert (person.tolist(), period.tolist()) == ([1, 0, 1], [1, 0, 0])
    new["t"] = [3 * 0.1, 0, 0]
    assert order_new_rows(new, "id", "t", 0, starts=[0, 0.3])[1].tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("times", "message", "only_for_the_past"),
    [
        ([1, 1], "id = 7 has duplicate rows at t = 1", False),
        ([0, 1], "not one of the study's periods at t = 0", False),
        ([1, 3], "lacks the row before the one at t = 3", True),
        ([2, 3], "first row at t = 2.*every period from 1", True),
    ],
)
def test_new_rows_are_checked(times, message, only_for_the_past):
    new = pd.DataFrame({"id": 7, "t": times})
    with pytest.raises(OdtrError, match=message):
        order_new_rows(new, "id", "t", 1, reads_past=only_for_the_past)
    if only_for_the_past:
        order_new_rows(new, "id", "t", 1)
