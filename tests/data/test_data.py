"""Data as users bring it."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_finite, assert_same, fit_glm, make_trial, refused, warned

import odtrformula as of

FORMULA = "Y ~ A * (x + w)"


@pytest.mark.parametrize(
    ("labels", "inferred"),
    [
        ((False, True), True),
        ((-1, 1), True),
        ((0, 50), True),
        (("No", "Yes"), True),
        (("FALSE", "TRUE"), True),
        ((1, 2), False),
        ((2, 1), False),
        (("placebo", "drug"), False),
        (("None", "1"), False),
    ],
)
def test_arm_labels_are_never_positions(trial, labels, inferred):
    expected = fit_glm(FORMULA, trial)
    data = trial.assign(A=[labels[arm] for arm in trial.A])
    if not inferred:
        with refused("control="):
            of.Model(FORMULA, data)
    fit = fit_glm(FORMULA, data, control=None if inferred else labels[0])
    assert_same(fit, expected)
    predicted = fit.rules["learned"].predict(trial).tolist()
    assert predicted == [labels[arm] for arm in expected.rules["learned"].predict(trial)]


def test_naming_1_as_the_control_swaps_all_and_none(trial):
    usual, swapped = fit_glm(FORMULA, trial), fit_glm(FORMULA, trial, control=1)
    np.testing.assert_allclose(swapped["estimate"][[0, 2, 1]], usual["estimate"])


def test_doses_held_as_text_are_labels(trial):
    trial["A"] = np.random.default_rng(0).choice(["0", "1000", "2000"], len(trial))
    with refused("control="):
        of.Model(FORMULA, trial)
    fit = fit_glm(FORMULA, trial, None, control="0")
    assert list(fit.rules) == ["optimal", "0", "1000", "2000"]
    assert set(fit.rules["optimal"].predict(trial)) <= {"0", "1000", "2000"}


def test_spaces_and_the_case_of_yes_and_no_are_ignored(trial):
    rng = np.random.default_rng(0)

    def spelled(column):
        return [rng.choice([["No ", " no", "NO"], ["Yes", "yes ", " YES"]][v]) for v in column]

    messy = trial.assign(A=spelled(trial.A), Y=spelled(trial.Y), site=" " + trial.site)
    assert_same(fit_glm(FORMULA + " + site", messy), fit_glm(FORMULA + " + site", trial))
    messy.loc[3, "Y"] = "   "
    with refused(r"'Y' \(1 row\)"):
        of.Model(FORMULA, messy)


@pytest.mark.parametrize("formula", ["Z ~ A * w", "Z ~ A + log(w)", "w ~ A + x"])
def test_stray_words_among_numbers_are_shown(trial, formula):
    trial["w"] = trial.w.astype(str).mask(trial.index == 3, "n/a").mask(trial.index == 9, "<5")
    with refused("'w' is mostly numbers, but also holds 'n/a', '<5'"):
        of.Model(formula, trial)


def test_an_identifier_swept_in_by_a_dot_is_named(trial):
    with refused("'patient'.*identifier"):
        of.Model("Y ~ . - Z", trial.assign(patient=[f"P{row}" for row in trial.index]))


def test_an_outcome_with_four_values_stays_numeric(trial):
    fit = fit_glm("k ~ A", trial, "all", {"estimators": "gcomp"})
    assert fit["estimate"].item() == pytest.approx(trial.k[trial.A == 1].mean())


@pytest.mark.parametrize("learners", ["glm", "auto"])
def test_redundant_columns(trial, learners):
    data = trial.assign(flat=7.3, copy=trial.x, total=trial.x + 2 * trial.w, only="one")
    fit = fit_glm("Y ~ A * (x + w + flat + copy + total + only)", data, learners=learners)
    assert_finite(fit)
    if learners == "glm":
        assert_same(fit, fit_glm(FORMULA, trial), 1e-7)


@pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
@pytest.mark.parametrize("learners", ["glm", "auto", "moderate"])
def test_separation_and_more_columns_than_rows(learners):
    data = make_trial(45)
    separated = data.assign(Y=1 * (data.x > 0))
    assert_finite(fit_glm(FORMULA, separated, fit={"folds": 3}, learners=learners))
    width = 8 if learners == "moderate" else 60  # its pairwise terms outnumber the rows
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(45, width))).add_prefix("v")
    wide = wide.assign(A=data.A, Y=data.Y)
    assert_finite(fit_glm("Y ~ A * .", wide, fit={"folds": 3}, learners=learners))


@pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
def test_rare_outcomes_and_arms(trial):
    few_events, few_treated = (trial.assign(**{name: 1 * (trial.index < 4)}) for name in "YA")
    with warned("Few events: the outcome is 1 in only 4 rows"):
        assert_finite(fit_glm(FORMULA, few_events))
    with warned("same, extreme outcome"):
        assert_finite(fit_glm(FORMULA, few_events, fit={"targeting": "fold"}))
    with warned("Few followers: arm 1 has only 4 rows"):
        assert_finite(fit_glm(FORMULA, few_treated))
    with warned("nobody followed the rule"):
        assert_finite(fit_glm(FORMULA, few_treated, fit={"targeting": "fold"}))
    with refused("Arm 1 has 1 row.*every training set"):
        fit_glm(FORMULA, trial.assign(A=1 * (trial.index < 1)))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(Y=1), {}, "is 1 in every row"),
        (lambda d: d.assign(A=1), {}, "only one arm"),
        (lambda d: d[:0], {}, "no rows"),
        (lambda d: d[:30], {"fit": {"folds": 31}}, "more than the 30 rows"),
        (lambda d: d, {"cluster": "site"}, "more than the 3 clusters"),
        (lambda d: d, {"cluster": "k", "fit": {"folds": "fold"}}, "splits clusters"),
        (lambda d: d, {"fit": {"folds": 1}}, "from 2"),
        (lambda d: d, {"fit": {"folds": [0, 1]}}, "one per row"),
        (lambda d: d.assign(A=d.index % 21), {}, "limit is 20 arms"),
        (lambda d: d.assign(A=d.site.mask(d.k == 1, "North")), {}, "spelled two ways"),
        (lambda d: d.assign(x=d.x.mask(d.k == 1, np.inf)), {}, "'x' is infinite"),
        (lambda d: d.assign(x=pd.Timestamp("2020")), {}, "for a date"),
        (lambda d: d.rename(columns={"k": "x"}), {}, "several columns named 'x'"),
        (lambda d: d.to_numpy(), {}, "DataFrame"),
        (lambda d: d, {"weights": "x"}, "negative"),
        (lambda d: d, {"treatment": "a"}, "Did you mean 'A'"),
        (lambda d: d, {"control": "placebo"}, "not an arm"),
        (lambda d: d, {"better": "less"}, "'higher', 'lower'"),
        (lambda d: d, {"propensity": 50}, "from 0 to 1"),
        (lambda d: d, {"propensity": np.full(400, 0.5)}, "give the column's name"),
        (lambda d: d, {"better": pd.Series([1, 2])}, "not valid"),
        (lambda d: d, {"propensity": "w"}, "outside 0 to 1"),
        (lambda d: d, {"propensity": "A ~ Y"}, "outcome"),
        (lambda d: d, {"missingness": "~ x"}, "missing='model'"),
        (lambda d: d, {"learners": "moderat"}, "Did you mean 'moderate'"),
        (lambda d: d, {"fit": {"estimators": "aipw"}}, "iptw_dr"),
        (lambda d: d, {"fit": {"ci_prob": 95}}, "such as 0.95"),
        (lambda d: d.assign(Y=d.k), {"family": "binomial"}, "Name the event"),
    ],
)
@pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
def test_refusals(trial, change, options, message):
    with refused(message):
        fit_glm(FORMULA, change(trial), **options)


def test_a_skewed_outcome_gives_no_invalid_logit(trial):
    trial["cost"] = np.exp(3 * trial.x)
    fit = fit_glm("cost ~ A * x", trial)
    assert fit["prediction"].min() < trial.cost.min()
    assert_finite(fit)


def test_predict_matches_columns_by_name(trial):
    rule = fit_glm(FORMULA + " + site", trial, {"r": "~ x + w"}).rules["r"]
    expected = rule.blip(trial)
    shuffled = trial[["k", "w", "x"]][::-1].assign(extra=None)
    pd.testing.assert_series_equal(rule.blip(shuffled), expected[::-1])
    assert rule.blip({"w": trial.w[3], "x": trial.x[3]}).item() == pytest.approx(expected[3])
    assert rule.predict(trial[:0]).empty
    with refused("needs 'w'"):
        rule.predict(trial[["x"]])


def test_the_data_is_never_changed_and_later_changes_do_not_reach_the_model(trial):
    before = trial.copy()
    model = of.Model(FORMULA, trial, learners="glm")
    first = model.fit(["~ k", lambda d: d.pop("x") > 0], random_seed=1)
    pd.testing.assert_frame_equal(trial, before)
    trial[["k", "Y"]] = 0
    assert_same(model.fit(["~ k", lambda d: d.x > 0], random_seed=1), first)


def test_anything_with_to_pandas_or_a_path_is_data(trial, tmp_path):
    import pyarrow

    trial.to_csv(tmp_path / "trial.csv", index=False)
    for source in (pyarrow.Table.from_pandas(trial), tmp_path / "trial.csv"):
        assert_same(fit_glm(FORMULA, source), fit_glm(FORMULA, trial))


def test_printing_a_model(trial):
    text = repr(of.Model("Y ~ A * site", trial, better="lower", learners="univariate"))
    for fact in ("lower is better", "0 (control, n = ", "A:site[T.west]", "~ A * site"):
        assert fact in text


def test_levels_that_differ_only_in_case_are_pointed_out(trial):
    trial.loc[:9, "site"] = "South"
    for formula, rule in [(FORMULA + " + site", "all"), (FORMULA, "site == 'south'")]:
        with warned("'South', 'south', which differ only in case"):
            fit_glm(formula, trial, rule)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(status == 'dead') ~ A * x", {}, "'Dead', 'dead', which differ only in case"),
        (FORMULA, {"cluster": "home"}, "'home'.*differ only in case"),
        (FORMULA + " + given", {}, "'given' is the treatment under other labels"),
        (FORMULA, {"rules": "~ x + died"}, "'died' is the outcome under other labels"),
        (FORMULA, {"rules": "given == 'drug'"}, "'given' is the treatment"),
        ("I(Y + 1) ~ A * x", {}, "holds only 1.0, 2.0"),
        ("coded ~ A * x", {}, "holds only 0.0, 1.0, 9.0"),
    ],
)
@pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
def test_columns_that_are_not_what_they_seem(trial, formula, options, message):
    died = trial.Y.map({0: "alive", 1: "dead"})
    data = trial.assign(
        died=died,
        status=died.mask((trial.Y == 1) & (trial.k == 1), "Dead"),
        given=trial.A.map({0: "placebo", 1: "drug"}),
        home=[f"{'hH'[row % 2]}{row // 8}" for row in trial.index],
        coded=trial.Y.mask(trial.index < 5, 9),
    )
    with warned(message):
        fit_glm(formula, data, **options)


def test_the_default_rules_are_named_by_arm_where_none_is_the_active_one(trial):
    data = trial.assign(A=trial.A.map({0: "drug", 1: "none"}))
    assert fit_glm(FORMULA, data, None, control="drug")["share"].loc["none", "none"] == 1


def test_predict_warns_of_values_far_from_the_studys(trial):
    with warned("'w' is far outside the study's range.*in 1 row"):
        fit_glm(FORMULA, trial).rules["learned"].predict({"x": [0, 0], "w": [5.5, -99]})
