"""What a model of several stages refuses, and that the advice works."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_finite, assert_same, refused, warned

import odtrformula as of
from odtrformula import bayes, simulate

DATA = simulate.scenario("smart").sample(400, 0).assign(other=np.arange(400.0), time=3.0)
FIRST = {"formula": "Y ~ A1 * W1", "treatment": "A1"}
SECOND = {"formula": "Y ~ A1 + A2 * S", "treatment": "A2", "eligible": "R == 0"}


def model(first=None, second=None, data=DATA, **options):
    stages = [of.Stage(**FIRST | (first or {})), of.Stage(**SECOND | (second or {}))]
    return of.Model(stages, data, learners="glm", **options)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"formula": "Y ~ A1 + A2"}, {}, "Stage 'A1'.*'A2', which belongs to a later stage"),
        ({"propensity": "A1 ~ S"}, {}, "'S', which belongs to a later stage"),
        ({"propensity": "R"}, {}, "propensity= reads 'R', which belongs to a later"),
        ({"propensity": "~ other"}, {}, "'other', which is not in the history"),
        ({"learners": "~ A1 + S"}, {}, "later stage"),
        ({"eligible": "A2 == 1"}, {}, "later stage"),
        ({}, {"propensity": "~ Y"}, "Stage 'A2'.*the outcome"),
        ({}, {"eligible": "!is.na(A2)"}, "not known until the decision"),
        ({}, {"eligible": "S"}, "true or false"),
        ({}, {"eligible": "R == 5"}, "Nobody faces"),
        ({}, {"eligible": DATA.R == 0}, "as text"),
        ({}, {"eligible": None}, "'A2' is blank or missing in \\d+ rows.*eligible="),
        ({"formula": "R ~ A1"}, {}, "different outcomes, 'R', 'Y'"),
        ({"formula": "Y ~ A1 * ."}, {}, "from the future"),
        ({}, {"treatment": "A1"}, "Several stages have the treatment 'A1'"),
        ({}, {"formula": "Y ~ S"}, "'A2' is not in the formula"),
    ],
)
def test_a_model_is_refused(first, second, message):
    with refused(message):
        model(first, second)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("S > 0", "Stage 'A1'.*later stage"),
        (of.regime("~ S", "all"), "later stage"),
        (of.regime(of.tree("~ R"), "all"), "later stage"),
        (of.regime(of.stochastic("plogis(S)"), "all"), "later stage"),
        (of.regime(lambda people: people.S > 0, "all"), "stage's history"),
        (of.regime("all", "other > 1"), "Stage 'A2'.*not in the history"),
        (of.regime("all", "A2 == 1"), "reads the treatment"),
        (of.regime(DATA.S > 0, "all"), "later stage"),
        (of.regime("all"), "1 rule, but the model has 2 stages"),
        (["all", "none"], "use regime"),
        (of.optimal(budget=0.2), "cannot be met stage by stage"),
    ],
)
def test_a_rule_is_refused(rule, message):
    with refused(message):
        model().fit({"rule": rule})


def test_naming_a_column_in_the_formula_puts_it_in_the_history():
    found = model({"formula": "Y ~ A1 * W1 + other", "propensity": "~ other"})
    assert "History W1, other, A1, S, R " in " ".join(repr(found).split())
    assert found.fit("other > 200", estimators="iptw").rules["other > 200"].stages["A1"].columns


def test_what_stages_cannot_do_is_refused_with_the_reason():
    with refused("Wrap each in Stage"):
        of.Model(["Y ~ A1", "Y ~ A2"], DATA)
    with refused("limit of 50"):
        of.Model([of.Stage("Y ~ A1")] * 51, DATA)
    fit = model().fit("all")
    with refused("'S' belongs to a later stage"):
        fit.subgroups("S", breaks=[0])
    with refused("one for each stage"):
        bayes.evaluate(fit, {})


def test_a_blank_treatment_in_someone_eligible():
    rows = DATA.index[DATA.R == 0][:3]
    data = DATA.astype(float)
    data.loc[rows, "A2"] = np.nan
    with refused("blank or missing in 3 rows.*as they have 'Y'"):
        model(data=data, missing="model")
    data.loc[rows, "Y"] = np.nan
    with refused("blank or missing in 3 rows.*pass missing='model'"):
        model(data=data)
    assert "3 left before it" in repr(model(data=data, missing="model"))
    data.loc[rows, ["S", "R"]] = np.nan
    assert "3 had dropped out" in repr(model(data=data, missing="model"))


def test_those_who_are_not_eligible_need_outcomes_too():
    with refused("nobody can stand for them"):
        model(data=DATA.assign(Y=DATA.Y.where(DATA.R == 0)), missing="model")


@pytest.mark.parametrize("names", [("A1", "A2"), ("A", "A")])
def test_long_data_are_shown_a_pivot_that_works(names):
    wide = simulate.scenario("two_stages").sample(300, 0).dropna().reset_index(drop=True)
    wide = wide.rename(columns={"W1": "L1", "L": "L2", "Y": "Y2"}).assign(Y1=0.0, person=wide.index)
    data = pd.wide_to_long(
        wide[["person", "A1", "A2", "L1", "L2", "Y1", "Y2"]], list("ALY"), "person", "visit"
    )
    data = data.reset_index()

    def stages(first, second):
        return [
            of.Stage("Y2 ~ A1 * L1", treatment=first),
            of.Stage("Y2 ~ A2 * L2", treatment=second),
        ]

    with refused("pivot") as caught:
        of.Model(stages(*names), data)
    made = {"data": data}
    exec("\n".join(line.strip() for line in str(caught.value).splitlines()[1:]), made)
    fits = (of.Model(stages("A1", "A2"), each, learners="glm") for each in (made["wide"], wide))
    assert_same(*(each.fit("all", random_seed=1) for each in fits))


def test_a_baseline_column_that_is_named_late_does_not_hide_dropout():
    data = DATA.astype(float)
    data.loc[:40, ["S", "R", "A2", "Y"]] = np.nan
    late = {"formula": "Y ~ A1 + A2 * S + W2"}
    assert "41 left before it" in repr(model(None, late, data, missing="model"))
    assert "41 had dropped out" in repr(
        model({"formula": "Y ~ A1 + W2"}, late, data, missing="model")
    )
    changes = ({"formula": f"I(Y - W2) ~ {terms}"} for terms in ("A1", "A2 * S"))
    assert "41 had dropped out" in repr(model(*changes, data, missing="model"))


def test_losing_some_who_are_not_eligible_works_with_plain_regressions():
    data = DATA.assign(Y=DATA.Y.mask(DATA.index.isin(DATA.index[DATA.R == 1][:10])))
    assert_finite(model(data=data, missing="model").fit("none", random_seed=1))


def test_what_may_not_mean_what_the_user_thinks_gets_a_warning():
    with warned("'other' is in no stage's history"):
        model().fit("all").subgroups("other", breaks=2)
    with warned("varies among people who are not eligible"):
        model(data=DATA.assign(A2=DATA.index % 2))
    with warned("do not match the data.*eligible="):
        model(None, {"eligible": None}, DATA.fillna(0), propensity=0.5)
