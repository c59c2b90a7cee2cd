"""Agreement with the R packages SL.ODTR and tmle, through the public interface."""

import json

import numpy as np
import pytest
from helpers import FIXTURES, PAPER

import odtrformula as of

RULE_VALUES = json.loads((FIXTURES / "rule_values.json").read_text())
STUDY_DESIGNS = json.loads((FIXTURES / "study_designs.json").read_text())


def assert_matches(row, expected):
    for name, value in expected.items():
        assert row[name] == pytest.approx(value, abs=1e-6, rel=0), name


@pytest.mark.parametrize("name", RULE_VALUES)
def test_rule_values(name, cohort, rossi):
    case = RULE_VALUES[name]
    options = dict(case["rules"]["learned"])
    rules = {**case["rules"], "learned": of.optimal(options.pop("optimal"), **options)}
    model = of.Model(data=rossi if name == "rossi" else cohort, **case["model"])
    fit = model.fit(rules, folds=case["folds"], **PAPER)
    summary = fit.summary()
    for rule, estimators in case["values"].items():
        for estimator, expected in estimators.items():
            assert_matches(summary.loc[rule, estimator], expected)
        assert np.isnan(summary.loc[(rule, "gcomp"), "std_error"])
    contrast = fit.contrast("learned", "all").summary()
    assert_matches(contrast.loc["learned - all", "cv_tmle"], case["learned_minus_all_cv_tmle"])


@pytest.mark.parametrize("name", STUDY_DESIGNS)
def test_study_designs(name, cohort):
    case = STUDY_DESIGNS[name]
    fit = of.Model(data=cohort, **case["model"]).fit(["all", "none"], estimators="tmle")
    for rule in ("all", "none"):
        assert_matches(fit.summary().loc[rule, "tmle"], case["tmle"][rule])
    for scale in ("difference", "ratio"):
        contrast = fit.contrast("all", "none", scale=scale).summary()
        assert_matches(contrast.iloc[0], case["tmle"][scale])
