"""An expression is missing where its value is, by R's three-valued logic."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit_glm, make_trial, refused, warned

import odtrformula as of

QUIET = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
SKIP = "ifelse(smoker == 1, cigs, 0)"


@pytest.fixture
def survey():
    """Only smokers were asked how much they smoke."""
    data = make_trial(240)
    data["smoker"] = 1 * (data.k > 2)
    data["cigs"] = (20 + 5 * data.x).where(data.smoker == 1)
    return data.assign(made=data.cigs.fillna(0), town=data.site.mask(data.k == 1))


@pytest.mark.parametrize("missing", ["raise", "drop", "model"])
@pytest.mark.parametrize(
    ("outcome", "by_hand"),
    [
        ("ifelse(Y == 1, 0, later)", lambda d: d.later.fillna(0)),
        ("np.where(Y == 1, 0, later)", lambda d: d.later.fillna(0)),
        ("I(Y == 1 | later > 4)", lambda d: (d.Y == 1) | (d.later > 4)),
        ("I(Y == 0 & later > 2)", lambda d: d.later > 2),
    ],
)
def test_deaths_stay_in_an_outcome_that_is_known_for_them(trial, outcome, by_hand, missing):
    trial["later"] = trial.w.mask(trial.Y == 1)
    fit = fit_glm(f"{outcome} ~ A", trial, "all", {"estimators": "gcomp"}, missing=missing)
    assert fit["estimate"].item() == pytest.approx(by_hand(trial)[trial.A == 1].mean())


@QUIET
@pytest.mark.parametrize("missing", ["drop", "model"])
@pytest.mark.parametrize("outcome", ["ifelse(Y == 1, 0, later)", "ifelse(coded == 99, NA, coded)"])
def test_an_outcome_is_missing_only_where_its_value_is(trial, outcome, missing):
    trial["later"] = trial.w.mask((trial.Y == 1) | (trial.k == 1))
    trial["made"] = trial.later.mask(trial.Y == 1, 0)
    trial["coded"] = trial.made.fillna(99)
    with refused(rf"\({trial.made.isna().sum()} rows\)"):
        of.Model(f"{outcome} ~ A + x", trial)
    fits = [fit_glm(f"{left} ~ A + x", trial, missing=missing) for left in (outcome, "made")]
    assert_same(*fits)


@pytest.mark.parametrize("missing", ["raise", "drop", "model"])
@pytest.mark.parametrize(
    "term", [SKIP, "ifelse(is.na(cigs), 0, cigs)", "pmax(cigs, 0, na.rm=TRUE)", "cigs.fillna(0)"]
)
def test_a_term_that_handles_gaps_is_a_column_to_every_default(survey, term, missing):
    rules = ["optimal", "~ .", of.tree(depth=1)]
    options = {"learners": ["main_terms", "univariate"], "missing": missing, "fit": {"folds": 2}}
    fits = [fit_glm(f"Z ~ w + A * {text}", survey, rules, **options) for text in (term, "made")]
    assert_same(*fits)


@QUIET
@pytest.mark.parametrize("missing", ["drop", "model"])
@pytest.mark.parametrize("shape", ["{}", "ns({}, 2)"])
def test_the_gaps_that_remain_are_those_of_such_a_column(survey, shape, missing):
    survey.loc[(survey.smoker == 1) & (survey.index % 5 == 0), ["cigs", "made"]] = np.nan
    first, second = (
        fit_glm(f"Z ~ A * {shape.format(term)}", survey, missing=missing) for term in (SKIP, "made")
    )
    assert_same(first, second)
    people = survey if missing == "model" else survey.dropna(subset="made")
    np.testing.assert_allclose(*(fit.rules["learned"].blip(people) for fit in (first, second)))


def test_every_other_formula_and_rule_follows_the_value(survey):
    def fit(term):
        rules = [f"~ {term}", of.tree(f"~ {term}"), f"{term} > 18", of.stochastic(f"{term} / 50")]
        return fit_glm("Z ~ A", survey, rules, propensity=f"~ {term}", learners=f"~ A * {term}")

    assert_same(fit(SKIP), fit("made"))
    survey["Z"] = survey.Z.mask(survey.index % 7 == 0)
    options = [{"missing": "model", "missingness": f"~ {term}"} for term in (SKIP, "made")]
    assert_same(*(fit_glm("Z ~ A", survey, "all", **each) for each in options))


def test_gaps_that_first_appear_at_predict(survey):
    rules = {"learned": f"~ {SKIP}", "known": "smoker == 1 & cigs > 18"}
    for rule in fit_glm("Z ~ A", survey.fillna({"cigs": 0}), rules).rules.values():
        assert rule.predict(survey).equals(rule.predict(survey.fillna({"cigs": 0})))
        with refused("missing.* in 1 row"):
            rule.predict({"smoker": [1, 0], "cigs": [np.nan, np.nan]})


def test_a_tree_needs_only_the_answers_on_a_persons_path(trial):
    trial["Z"] = trial.A * np.where(np.where(trial.k > 2, trial.w > 3, trial.x > 0), 5, -5)
    tree = fit_glm("Z ~ A", trial, {"t": of.tree("~ I(k > 2) + x + w")}).rules["t"]
    written = fit_glm("Z ~ A", trial, {"t": tree.to_expression()}).rules["t"]
    people = trial.assign(x=trial.x.mask(trial.k > 2))
    assert set(tree.columns) == {"k", "w", "x"}
    assert tree.predict(people).equals(tree.predict(trial))
    assert written.predict(people).equals(tree.predict(trial))


@QUIET
@pytest.mark.parametrize("term", [SKIP, "I(cigs > 20 | w > 4)", "coalesce(cigs, mean(cigs))"])
def test_to_expression_fills_as_the_tree_does(survey, term):
    survey["cigs"] = survey.cigs.mask(survey.index % 5 == 0)
    survey["Z"] = survey.A * np.where(survey.made > 20, 5, -1)
    tree = fit_glm("Z ~ A", survey, {"t": of.tree(f"~ {term}")}, missing="model").rules["t"]
    written = fit_glm("Z ~ A", survey, {"t": tree.to_expression()}).rules["t"]
    assert tree.predict(survey).nunique() == 2
    assert written.predict(survey).equals(tree.predict(survey))


@pytest.mark.parametrize("term", ["np.where(cigs > 20, 1, 0)", "cigs.gt(20)", "I(A * cigs)"])
def test_python_cannot_turn_a_gap_into_false(survey, term):
    with refused(rf"'cigs' \({survey.cigs.isna().sum()} rows\)"):
        of.Model(f"Z ~ A + {term}", survey)


def test_a_term_with_the_treatment_needs_a_value_under_each_arm(survey):
    with refused("'dose'"):
        of.Model(
            "Z ~ A + ifelse(A == 1, dose, 0)", survey.assign(dose=survey.w.where(survey.A == 1))
        )
    terms = ["ifelse(smoker == 1, A * cigs, 0)", "A:made"]
    assert_same(*(fit_glm(f"Z ~ A + {term}", survey, "all", propensity=0.5) for term in terms))
    assert fit_glm(f"Z ~ A + {terms[0]}", survey).dataset.sizes["obs"] == len(survey)


def test_a_summary_of_a_column_with_gaps_asks_for_na_rm(survey):
    with refused("na.rm=TRUE"):
        of.Model("Z ~ A + ifelse(is.na(cigs), mean(cigs), cigs)", survey)
    with refused("na.rm=TRUE"):
        fit_glm("Z ~ A", survey, "!is.na(cigs) & cigs > median(cigs)")
    fit = fit_glm("Z ~ A", survey, "!is.na(cigs) & cigs > median(cigs, na.rm=TRUE)")
    assert fit["share"][0, 1] == pytest.approx((survey.cigs > survey.cigs.median()).mean())


def test_in_keeps_a_gap_and_says_so(survey):
    with warned("where R's %in% gives FALSE"):
        fit = fit_glm("I(town %in% c('west')) ~ A", survey, "all", missing="model")
    assert fit["outcome"].isnull().sum() == survey.town.isna().sum()
    fit = fit_glm(
        "Z ~ A", survey, ["!is.na(town) & town %in% c('west')", "town %in% c('west', NA)"]
    )
    west = (survey.town == "west").mean()
    np.testing.assert_allclose(fit["share"][:, 1], [west, west + survey.town.isna().mean()])


@pytest.mark.parametrize("term", ["addNA(town)", "factor(town, exclude=NULL)"])
def test_a_gap_can_be_a_level(survey, term):
    survey["made"] = survey.town.fillna("zz")
    assert_same(*(fit_glm(f"Z ~ A * {text}", survey, f"~ {text}") for text in (term, "made")))


def test_an_undefined_value_is_not_a_missing_one(trial):
    with refused("undefined or infinite"):
        of.Model("ifelse(k > 1, log(x), NA) ~ A", trial, missing="model")


@QUIET
@pytest.mark.parametrize("missing", ["drop", "model"])
def test_treating_the_censored_as_missing_overstates_the_risk(missing):
    """A claim in the docs, on an even grid of event and censoring times."""
    grid = (np.arange(20) + 0.5) / 10
    cells = pd.MultiIndex.from_product([grid, grid + 0.01, [0, 1]], names=["event", "lost", "A"])
    data = cells.to_frame(index=False)
    data["died"] = (1.0 * (data.event < 1)).where(data.lost > data.event.clip(upper=1))
    fit = fit_glm("died ~ A", data, "all", missing=missing)
    assert (data.event < 1).mean() == 0.5 < fit["ci_low"].loc["all", "cv_tmle"]


@pytest.fixture
def deaths(trial):
    dead = 1 * (trial.k == 1)
    return trial.assign(dead=dead, hosp=trial.Y.mask(dead == 1), qol=trial.w.mask(dead == 1))


def test_numpys_logical_functions_follow_rs_logic(deaths):
    fit = fit_glm("np.logical_or(dead == 1, hosp == 1) ~ A", deaths, "all", missing="model")
    assert (fit["outcome"] == ((deaths.dead == 1) | (deaths.hosp == 1)).to_numpy()).all()


@pytest.mark.parametrize("outcome", ["zero_if(dead, qol)", "qol.add(dead, fill_value=0)"])
def test_a_python_value_that_is_set_aside_is_pointed_out(deaths, outcome):
    def zero_if(dead, qol):
        return np.where(dead == 1, 0, qol)

    with warned(f"gave a value in {deaths.dead.sum()} rows where an input is missing"):
        of.Model(f"{outcome} ~ A", deaths, missing="model")


def test_handling_one_columns_gaps_does_not_excuse_anothers(deaths):
    with warned("meets missing values of 'qol'") as caught:
        fit_glm("Z ~ A", deaths, lambda d: (d.hosp.fillna(0) > 0) | (d.qol > 3))
    assert not any("'hosp'" in str(each.message) for each in caught)
