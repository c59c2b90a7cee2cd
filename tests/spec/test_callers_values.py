"""Each fit reads the caller's values afresh, and its rules keep them."""

import pickle
from functools import partial

import numpy as np
import pytest
from helpers import assert_same

import odtrformula as of

SETTINGS = {"cutoff": 0.0}
OPTIONS = {"folds": 3, "random_seed": 1}


def is_high(column):
    return column > SETTINGS["cutoff"]


def by_settings(data):
    return is_high(data.x)


@pytest.mark.parametrize(
    "rule",
    ["~ I(x > cutoff)", "~ I(k %in% chosen)", "~ is_high(x)", of.tree("~ I(x > cutoff)")],
    ids=str,
)
def test_a_second_fit_equals_a_fresh_models(trial, rule, monkeypatch):
    model, chosen = of.Model("Z ~ A * x", trial, learners="glm"), []
    for cutoff in (-1, 0):
        chosen.append(cutoff + 2)
        monkeypatch.setitem(SETTINGS, "cutoff", cutoff)
        found = model.fit({"r": rule}, **OPTIONS)
        expected = of.Model("Z ~ A * x", trial, learners="glm").fit({"r": rule}, **OPTIONS)
        assert_same(found, expected)
        np.testing.assert_allclose(*(fit.rules["r"].blip(trial) for fit in (found, expected)))


def test_a_rule_does_not_borrow_the_models_term_of_the_same_text(trial):
    cutoff = -1
    model = of.Model("Z ~ A * I(x > cutoff)", trial, learners="glm")
    before = model.fit("all", **OPTIONS)
    cutoff = 0.5
    fit = model.fit(["~ I(x > cutoff)", f"~ I(x > {cutoff})"], **OPTIONS)
    assert fit["estimate"][0].values.tolist() == fit["estimate"][1].values.tolist()
    assert_same(model.fit("all", **OPTIONS), before)


def test_a_fitted_rule_keeps_what_its_functions_read(trial, monkeypatch):
    def above(data, limits):
        return data.x > limits[0]

    cutoff, limits = 0.0, [0.0]
    rules = {
        "closure": lambda d: d.x > cutoff,
        "partial": partial(above, limits=limits),
        "global": by_settings,
        "expression": "is_high(x)",
        "learned": "~ is_high(x)",
    }
    fitted = of.Model("Z ~ A * x", trial, learners="glm").fit(rules, **OPTIONS).rules
    cutoff = limits[0] = 9
    monkeypatch.setitem(SETTINGS, "cutoff", 9)
    saved = [pickle.loads(pickle.dumps(fitted[label])) for label in ("global", "learned")]
    for rule in (*fitted.values(), *saved):
        assert (rule.predict(trial) == (trial.x > 0)).all()


def test_fits_leave_nothing_of_theirs_in_the_model(trial):
    model = of.Model("Z ~ A * x", trial, learners="glm")
    sizes = []
    for cutoff in range(3):  # noqa: B007
        model.fit("~ I(k > cutoff + 1)", estimators="gcomp", **OPTIONS)
        sizes.append(len(model._compiled.study._built))
    assert len(set(sizes)) == 1
