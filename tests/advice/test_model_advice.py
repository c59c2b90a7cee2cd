"""Advice about data, arguments and learners, followed and then checked."""

import numpy as np
import pandas as pd
import pytest
from following import (
    DATA,
    assert_near,
    changed,
    fit,
    follow,
    least_squares,
    provoke,
    table,
    value,
)
from scipy.special import expit
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import StackingRegressor, VotingClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge, RidgeClassifier
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import odtrformula as of
from odtrformula.crossfit import regression
from odtrformula.learners import TreeClassifier, TreeRegressor

A, x, w = DATA.A, DATA.x, DATA.w
FIRST = DATA.index == 0
CHANCE = expit(0.3 * x)
WITH_V = "Z ~ A * x + v"
THREE_ARMS = {"formula": "Z ~ arm * x", "treatment": "arm", "control": "a"}
ARM_B = least_squares("Z ~ arm * x", treatment="arm", arms="ab")
A_OR_B = {"treatment": "arm", "arms": "ab"}
ALL = least_squares()
WITH_W = least_squares("Z ~ A * x + w")
WITH_SITE = least_squares("Z ~ A * x + site")
DATES = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.k, "D")


def data(**columns):
    return {"data": changed(**columns)}


def covariate(v):
    return {"formula": WITH_V, "data": changed(v=v)}


def search(splitter):
    return GridSearchCV(Ridge(), {"alpha": [1e-9, 1e9]}, cv=splitter)


# The advice; the options that provoke it; those that follow it; and the value by least squares.
EXACT = [
    ("Pass a pandas DataFrame", {"data": DATA.to_numpy()}, {}, ALL),
    ("Pass a pandas DataFrame, or a list", {"data": DATA[:50].to_dict("records")}, {}, ALL),
    ("Rename all but one", {"data": DATA.rename(columns={"w": "x"})}, {}, ALL),
    ("Check the file and any filter", {"data": DATA[:0]}, {}, ALL),
    ("The formula comes first", {"formula": DATA, "data": "Z ~ A * x"}, {}, ALL),
    (
        "Name it with control=",
        data(A=A.map({0: "old", 1: "new"})),
        data(A=A.map({0: "old", 1: "new"})) | {"control": "old"},
        ALL,
    ),
    (
        "Use one spelling",
        data(A=A.map({0: "no", 1: "drug"}).mask((A == 1) & (x > 1), "Drug")) | {"control": "no"},
        data(A=A.map({0: "no", 1: "drug"})) | {"control": "no"},
        ALL,
    ),
    ("Group a continuous dose", data(A=A + w / 100), data(A=A + w / 100 > 0.5), ALL),
    (
        "so that the control is False",
        data(A=A == 0) | {"control": True, "rules": "x > 0"},
        data(A=A == 1) | {"rules": "x > 0"},
        least_squares(chance=x > 0),
    ),
    (
        "as in ifelse(condition, 'b', 'a')",
        THREE_ARMS | {"rules": "x > 0"},
        THREE_ARMS | {"rules": "ifelse(x > 0, 'b', 'a')"},
        least_squares("Z ~ arm * x", chance=x > 0, **A_OR_B),
    ),
    ("Use static() with one of", THREE_ARMS, THREE_ARMS | {"rules": of.static("b")}, ARM_B),
    (
        "Pass stochastic() a mapping",
        THREE_ARMS | {"rules": of.stochastic(0.3)},
        THREE_ARMS | {"rules": of.stochastic({"a": 0.7, "b": 0.3})},
        least_squares("Z ~ arm * x", chance=0.3, **A_OR_B),
    ),
    (
        "as in static('none')",
        data(A=A.map({0: "usual", 1: "none"})) | {"control": "usual", "rules": "none"},
        data(A=A.map({0: "usual", 1: "none"})) | {"control": "usual", "rules": of.static("none")},
        ALL,
    ),
    ("such as 'all', or leave it out", {"rules": []}, {}, ALL),
    (
        "Pass a dict from a label",
        {"rules": ["all", "all"]},
        {"rules": {"a": "all", "b": "all"}},
        ALL,
    ),
    (
        "set them to missing",
        covariate(w.mask(FIRST, np.inf)),
        covariate(w.mask(FIRST)) | {"missing": "drop"},
        least_squares("Z ~ A * x + w", DATA[1:]),
    ),
    (
        "for a date, subtract some start",
        covariate(DATES),
        covariate((DATES - DATES[0]) / pd.Timedelta(days=1)),
        least_squares("Z ~ A * x + k"),
    ),
    (
        "Replace those with numbers",
        covariate(w.astype(object).mask(FIRST, "<1")),
        covariate(w),
        WITH_W,
    ),
    (
        "after '.', subtract it",
        {"formula": "Z ~ .", "data": changed(v=w.map("id{}".format))[["Z", "A", "x", "v"]]},
        {"formula": "Z ~ . - v", "data": changed(v=w.map("id{}".format))[["Z", "A", "x", "v"]]},
        least_squares("Z ~ A + x"),
    ),
    ("Give one value per cell", covariate([[each] for each in w]), covariate(w), WITH_W),
    (
        "If they are the same, use one spelling",
        covariate(DATA.site.mask(x > 1, DATA.site.str.title())),
        covariate(DATA.site),
        WITH_SITE,
    ),
    ("leave it out", covariate(A.map({0: "p", 1: "q"})), {}, ALL),
    (
        "Leave it out of the formula",
        covariate(np.nan) | {"missing": "model"},
        {"missing": "model"},
        ALL,
    ),
    (
        "remove those rows or fill them in",
        data(A=A.mask(FIRST)) | {"missing": "model"},
        {"data": DATA[1:], "missing": "model"},
        least_squares(data=DATA[1:]),
    ),
    (
        "missing='drop' to leave those rows out",
        {"formula": "Z ~ A * x + gappy"},
        {"formula": "Z ~ A * x + gappy", "missing": "drop"},
        least_squares("Z ~ A * x + w", DATA.dropna()),
    ),
    ("is missing in every row. Check the column", data(Z=np.nan) | {"missing": "model"}, {}, ALL),
    ("Check the column and any filter", data(Z=1.5), {}, ALL),
    (
        "as in I(y == 1)",
        data(Z=DATA.Y + 1) | {"formula": "Z ~ A"},
        data(Z=DATA.Y + 1) | {"formula": "I(Z == 2) ~ A"},
        least_squares("Y ~ A"),
    ),
    (
        "pass family='gaussian'",
        data(Z=DATA.Y + 1),
        data(Z=DATA.Y + 1) | {"formula": "Z ~ A", "family": "gaussian"},
        least_squares("Y ~ A") + 1,
    ),
    (
        "Name the event, as in I(k == 4",
        {"formula": "k ~ A", "family": "binomial"},
        {"formula": "I(k == 4) ~ A", "family": "binomial"},
        least_squares("I(1 * (k == 4)) ~ A"),
    ),
    (
        "as in I(after - before) ~ A + before",
        {"formula": "I(Z - w) ~ A", "rules": "w > 3"},
        {"formula": "I(Z - w) ~ A + w", "rules": "w > 3"},
        least_squares("I(Z - w) ~ A + w", chance=w > 3),
    ),
    (
        "Pass the column to Model as cluster=",
        {"formula": "Z ~ A * x + cluster(home)"},
        {"cluster": "home"},
        ALL,
    ),
    ("Add the values to the data first", {"cluster": DATA.home}, {"cluster": "home"}, ALL),
    ("Name another column", {"cluster": "A"}, {"cluster": "home"}, ALL),
    (
        "no variance can be found. Check it",
        data(home=1) | {"cluster": "home"},
        {"cluster": "home"},
        ALL,
    ),
    (
        "zero in every row. Check the column",
        data(k=0) | {"weights": "k"},
        data(k=2) | {"weights": "k"},
        ALL,
    ),
    (
        "check the largest",
        data(k=np.where(FIRST, 9999, 1)) | {"weights": "k"},
        data(k=1) | {"weights": "k"},
        ALL,
    ),
    (
        "write !is.na(x) & x %in%",
        covariate(DATA.k.mask(FIRST)) | {"formula": "Z ~ A + I(v %in% 1:2)", "missing": "model"},
        covariate(DATA.k.mask(FIRST)) | {"formula": "Z ~ A + I(!is.na(v) & v %in% 1:2)"},
        least_squares("Z ~ A + v", changed(v=(DATA.k <= 2) & ~FIRST)),
    ),
    ("Pass that too", {"missingness": "~ x"}, {"missingness": "~ x", "missing": "model"}, ALL),
    ("or leave it out", {"horizon": 5}, {}, ALL),
    ("as in {'wt': 'Weight, kg'}", {"labels": ["x"]}, {"labels": {"x": "Age"}}, ALL),
    ("Choose from 'higher', 'lower'", {"better": "more"}, {"better": "higher"}, ALL),
    ("Use fewer.", {"folds": 301}, {"folds": 4}, ALL),
    (
        "Keep each cluster in one fold",
        {"cluster": "home", "folds": "fold"},
        {"cluster": "home", "folds": DATA.home % 3},
        ALL,
    ),
    (
        "Give folds= a count, or leave out",
        {"folds": "fold", "repeats": 2},
        {"folds": 5, "repeats": 2},
        ALL,
    ),
    ("Label every row", {"folds": DATA.fold.mask(FIRST)}, {"folds": DATA.fold}, ALL),
    ("Ten is usual", {"folds": 1}, {"folds": 10}, ALL),
    (
        "and give the column's name",
        {"propensity": CHANCE.to_numpy()},
        data(p=CHANCE) | {"propensity": "p"},
        ALL,
    ),
    ("choose folds that spread it out", {"folds": A}, {"folds": "fold"}, ALL),
    ("estimators is empty. Choose from", {"estimators": []}, {"estimators": "gcomp"}, ALL),
    ("such as 0.95", {"ci_prob": 95}, {"ci_prob": 0.95}, ALL),
    ("Give a preset such as 'glm'", {"learners": []}, {}, ALL),
    ("A formula needs a '~'", {"learners": "A * x + w"}, {"learners": "~ A * x + w"}, WITH_W),
    (
        "pass a scikit-learn estimator",
        {"learners": "ols"},
        {"learners": [("~ A * x", LinearRegression())], "propensity_learners": "glm"},
        ALL,
    ),
    (
        "Use a regressor",
        {"learners": [LogisticRegression()]},
        {"learners": [("~ A * x", LinearRegression())], "propensity_learners": "glm"},
        ALL,
    ),
    (
        "Choose another learner",
        {"learners": [KNeighborsRegressor()], "weights": "k"},
        data(k=2) | {"weights": "k"},
        ALL,
    ),
    (
        "or add 'glm'",
        {"learners": [Ridge(-1)], "propensity": 0.5},
        {"learners": [Ridge(-1), "glm"], "propensity": 0.5},
        ALL,
    ),
    (
        "Give the model cluster=",
        {"learners": [search(GroupKFold(2))], "propensity": 0.5},
        {"learners": [("~ A * x", search(GroupKFold(2)))], "propensity": 0.5, "cluster": "home"},
        ALL,
    ),
    (
        "or use KFold",
        {"learners": [search(GroupKFold(2))], "propensity": 0.5},
        {"learners": [("~ A * x", search(KFold(2)))], "propensity": 0.5},
        ALL,
    ),
    (
        "List the members as separate learners",
        {
            "learners": [StackingRegressor([("a", search(GroupKFold(2)))])],
            "propensity": 0.5,
            "cluster": "home",
        },
        {"learners": [("~ A * x", search(GroupKFold(2)))], "propensity": 0.5, "cluster": "home"},
        ALL,
    ),
]


@table("advice, wrong, right, expected", EXACT)
def test_the_value_is_then_that_of_least_squares(advice, wrong, right, expected):
    provoke(advice, lambda: fit(**wrong))
    result = follow(advice, lambda: fit(**right | {"estimators": "gcomp"}))
    assert value(result) == pytest.approx(expected, abs=1e-6)


def known(chance):
    return {"data": changed(p=chance), "propensity": "p"}


@table(
    "advice, wrong, right",
    [
        ("Give probabilities, not percentages", known(100 * CHANCE), known(CHANCE)),
        ("Check which arm each probability is for", known(1.0 - A), known(CHANCE)),
        ("Check which arm each probability is for", known(CHANCE / 4), known(CHANCE)),
        (
            "leave one arm out",
            known(CHANCE) | {"propensity": {0: 0.5, 1: "p"}},
            known(CHANCE) | {"propensity": {1: "p"}},
        ),
    ],
)
def test_known_propensities_then_weight_the_outcomes(advice, wrong, right):
    provoke(advice, lambda: fit(**wrong))
    result = follow(advice, lambda: fit(**right))
    assert value(result, "iptw") == pytest.approx(np.mean(A * DATA.Z / CHANCE))


SOFT = VotingClassifier([("a", LogisticRegression())], voting="soft")
# In the trial, Z has the mean 0.4 / 3 under either arm, and treating x > 0 adds 1.5 E[max(x, 0)].
TREAT_ALL = 0.4 / 3
BEST = TREAT_ALL + 1.5 / np.sqrt(2 * np.pi)
CLASSIFIER = [LogisticRegression()]
LOST = data(Z=DATA.Z.mask((x > 0) & (DATA.index % 3 > 0)))
ONLY_SOME = data(p=np.where(w > 4.5, 0, 0.5), A=A.where(w <= 4.5, 0)) | {"propensity": "p"}
# Nobody in the first fold is treated.
SPARSE = np.where(DATA.index.isin(A.index[A == 0][:9]), 0, 1 + DATA.index % 3)
ALWAYS = data(
    p=np.where(x > 1, 1, 0.5), A=A.mask(x > 1, 1), Z=DATA.Z + 1.5 * x * (1 - A) * (x > 1)
) | {"propensity": "p"}


def learned(*arguments, **options):
    return {"rules": of.optimal(*arguments, **options)}


def tree(*arguments, **options):
    return {"rules": of.tree(*arguments, **options)}


# The advice; the options that provoke it; those that follow it; and the true value.
TRUE = [
    ("Pass missing='model'", LOST, LOST | {"missing": "model"}, TREAT_ALL),
    (
        "Try missing='model'",
        data(u=w.mask(x > 0), v=w.mask(x <= 0))
        | {"formula": "Z ~ A * x + u + v", "missing": "drop"},
        data(u=w.mask(x > 0), v=w.mask(x <= 0))
        | {"formula": "Z ~ A * x + u + v", "missing": "model"},
        TREAT_ALL,
    ),
    (
        "Pass a mapping from arm",
        THREE_ARMS | {"propensity": 0.3, "rules": of.static("b")},
        THREE_ARMS | {"propensity": {"b": 1 / 3, "c": 1 / 3}, "rules": of.static("b")},
        DATA.Z.mean(),
    ),
    ("Write 'A' there, or nothing", {"propensity": "Y ~ x"}, {"propensity": "A ~ x"}, TREAT_ALL),
    ("Write 1 for a constant", {"propensity": "~ 0"}, {"propensity": "~ 1"}, TREAT_ALL),
    (
        "CalibratedClassifierCV",
        {"propensity_learners": [RidgeClassifier()]},
        {"propensity_learners": [CalibratedClassifierCV(RidgeClassifier(), cv=2)]},
        TREAT_ALL,
    ),
    (
        "give it voting='soft'",
        {"propensity_learners": [VotingClassifier(SOFT.estimators)]},
        {"propensity_learners": [SOFT]},
        TREAT_ALL,
    ),
    (
        "Use propensity_learners='auto'",
        {"propensity_learners": [DecisionTreeClassifier()]},
        {"propensity_learners": "auto"},
        TREAT_ALL,
    ),
    (
        "Start it with '~'",
        {"missingness": "Z ~ x", "missing": "model"},
        LOST | {"missingness": "~ A * x", "missing": "model"},
        TREAT_ALL,
    ),
    ("Use at least 3 folds", learned("~ x") | {"cluster": "Y", "folds": 2}, learned("~ x"), BEST),
    ("Name fewer", tree("~ factor(home) + x", depth=3), tree("~ x", depth=3), BEST),
    (
        "Lower min_propensity, or raise the budget",
        ALWAYS | learned("~ x", min_propensity=0.05, budget=0.01),
        ALWAYS | learned("~ x", min_propensity=0.05, budget=0.9),
        BEST,
    ),
    (
        "Ten folds need 56 fits",
        learned("~ x") | {"folds": 31},
        learned("~ x") | {"folds": 10},
        BEST,
    ),
    ("Use three folds or more", learned("~ x") | {"folds": 2}, learned("~ x"), BEST),
    ("Call it, with ()", {"rules": of.optimal}, learned(), BEST),
    (
        "Add that to the rule's formula",
        learned("~ x", learners="~ x + w"),
        learned("~ x + w", learners="~ x + w"),
        BEST,
    ),
    (
        "metalearner='vote'",
        learned("~ x", learners=CLASSIFIER),
        learned("~ x", learners=CLASSIFIER, metalearner="vote"),
        BEST,
    ),
    (
        "or 'discrete'",
        learned("~ x", learners=CLASSIFIER),
        learned("~ x", learners=CLASSIFIER, metalearner="discrete"),
        BEST,
    ),
    (
        "Use regressors",
        learned("~ x", learners=CLASSIFIER, metalearner="discrete", budget=0.6),
        learned("~ x", learners="glm", metalearner="discrete", budget=0.6),
        BEST,
    ),
    ("Name a column", tree("~ I(poly(x, 2))"), tree("~ x", depth=1), BEST),
    ("Name the column itself", tree("~ scale(x)"), tree("~ x", depth=1), BEST),
    (
        "Change the rule for those people",
        ONLY_SOME,
        ONLY_SOME | {"rules": "none"},
        least_squares(data=ONLY_SOME["data"], chance=0),
    ),
    (
        "use fewer, larger folds",
        {"folds": SPARSE, "estimators": ["online", "cv_tmle"]},
        {"folds": 5, "estimators": ["online", "cv_tmle"]},
        TREAT_ALL,
    ),
    (
        "Give folds= a count",
        {"folds": np.digitize(DATA.index, [200, 250]), "estimators": ["online", "cv_tmle"]},
        {"folds": 5, "estimators": ["online", "cv_tmle"]},
        TREAT_ALL,
    ),
    (
        "use fewer folds or targeting='pooled'",
        {"folds": SPARSE, "targeting": "fold"},
        {"folds": SPARSE, "targeting": "pooled"},
        TREAT_ALL,
    ),
]


@table("advice, wrong, right, truth", TRUE)
def test_the_estimate_is_then_near_the_truth(advice, wrong, right, truth):
    provoke(advice, lambda: fit(**wrong))
    assert_near(follow(advice, lambda: fit(**right)), truth)


@table(
    "advice, wrong, right",
    [
        (
            "Use metalearner='blip'",
            lambda: of.optimal(budget=0.6, metalearner="vote"),
            of.optimal(budget=0.6, metalearner="blip"),
        ),
        ("For a richer rule, use optimal()", lambda: of.tree(depth=9), of.optimal()),
    ],
)
def test_a_rule_that_is_refused_as_it_is_written(advice, wrong, right):
    provoke(advice, wrong)
    assert_near(follow(advice, lambda: fit(rules=right)), BEST)


def test_cv_tmle_serves_when_the_outcome_model_overfits():
    options = {"learners": [DecisionTreeRegressor()], "propensity": 0.5}
    provoke("Report 'cv_tmle'", lambda: assert_near(fit(**options), TREAT_ALL))


def test_min_propensity_keeps_a_rule_from_an_arm_that_was_not_open():
    advice = "Use optimal() with min_propensity="
    provoke(advice, lambda: fit(**ONLY_SOME, **tree("~ x + w")))
    result = follow(advice, lambda: fit(**ONLY_SOME, **learned("~ x", min_propensity=0.05)))
    (rule,) = result.rules.values()
    given = rule.predict(ONLY_SOME["data"])
    assert not given[w > 4.5].any() and given[(w <= 4.5) & (x > 1)].all()


def test_a_trial_of_whole_clusters_names_them_in_cluster_alone():
    rng, ward = np.random.default_rng(0), DATA.index // 10
    study = changed(ward=ward, A=ward % 2, Z=ward % 2 + rng.normal(size=30)[ward] + x)
    advice = "name randomised clusters in cluster= alone"
    provoke(advice, lambda: fit("Z ~ A + x + factor(ward)", study, propensity=0.5))
    assert_near(follow(advice, lambda: fit("Z ~ A + x", study, propensity=0.5, cluster="ward")), 1)


def test_a_confounder_that_decides_treatment_is_kept_and_the_people_are_restricted():
    """Only at one site could either arm be given. Removing the site would confound the value."""
    rng, place = np.random.default_rng(0), np.repeat([0, 1, 2], [2000, 2000, 30])
    study = pd.DataFrame({"place": place, "A": np.where(place < 2, place, np.arange(4030) % 2)})
    study["Z"] = study.A + 5 * (place == 1) + rng.normal(size=4030)
    advice = "analyse only the people who could have got any arm"
    provoke(advice, lambda: fit("Z ~ A + factor(place)", study))
    assert_near(follow(advice, lambda: fit("Z ~ A", study[place == 2])), 1)


def test_an_outcome_that_cannot_be_computed_is_not_called_missing():
    """log(0) marks the lowest outcomes, so weighting the others for them would overstate a mean."""
    advice = "only if their outcome is truly unknown"
    provoke(advice, lambda: fit("log(k - 1) ~ A"))
    coded = changed(v=np.exp(DATA.Z).mask(LOST["data"].Z.isna(), -9))
    provoke(advice, lambda: fit("log(v) ~ A * x", coded))
    blank = coded.assign(v=np.log(coded.v.where(coded.v > 0)))
    assert_near(follow(advice, lambda: fit("v ~ A * x", blank, missing="model")), TREAT_ALL)


def test_a_rate_serves_where_treatment_changes_the_time_at_risk():
    """Adjusting for that time would hold it fixed, and so miss part of the effect on the count."""
    rng = np.random.default_rng(0)
    study = changed(time=w + 3 * A, events=rng.poisson(2 * (w + 3 * A)))
    advice = "only if it was fixed before treatment"
    provoke(advice, lambda: fit("events ~ A + offset(log(time))", study))
    assert_near(follow(advice, lambda: fit("I(events / time) ~ A", study)), 2)


def test_a_start_and_a_stop_become_one_time():
    rng = np.random.default_rng(0)
    study = changed(start=w, stop=w + rng.exponential(1, len(w)), status=1)
    options = {"data": study, "horizon": 1, "better": "lower"}
    expected = (study.stop - w <= 1)[A == 1].mean()
    for advice, left in [
        ("write Surv(stop - start, status)", "Surv(start, stop, status)"),
        ("write Surv(time, status)", "Surv(stop, status, type='left')"),
    ]:
        provoke(advice, lambda left=left: fit(f"{left} ~ A", **options))
        result = follow(advice, lambda: fit("Surv(stop - start, status) ~ A", **options))
        assert value(result, "cv_tmle") == pytest.approx(expected, abs=0.01)


TIMES = np.random.default_rng(1).exponential(1, len(DATA))
TIMED = {
    "formula": "Surv(time, status) ~ A",
    "data": changed(time=TIMES, status=1, weeks=TIMES / 7),
    "horizon": 1,
    "better": "lower",
}
RISK = np.mean(TIMES[A == 1] <= 1)


@table(
    "advice, wrong, right, expected",
    [
        ("to delay the event", {"better": None}, {}, RISK),
        ("Choose measure= instead", {"family": "binomial"}, {"measure": "survival"}, 1 - RISK),
        ("give censoring= in its place", {"missingness": "~ x"}, {"censoring": "~ x"}, RISK),
        ("Use censoring=", {"missingness": "~ x", "missing": "model"}, {"censoring": "~ x"}, RISK),
        ("leave it out", {"formula": "Surv(time, status) ~ A + weeks"}, {}, RISK),
    ],
)
def test_a_censored_time_gets_its_own_arguments(advice, wrong, right, expected):
    provoke(advice, lambda: fit(**TIMED | wrong))
    result = follow(advice, lambda: fit(**TIMED | right))
    assert value(result, "cv_tmle") == pytest.approx(expected, abs=0.01)


def test_a_penalised_propensity_serves_for_many_arms_and_columns(monkeypatch):
    monkeypatch.setattr(regression, "MAX_MULTINOMIAL_COEFFICIENTS", 20)
    rng = np.random.default_rng(0)
    study = pd.DataFrame({"A": np.arange(600) % 4, "town": rng.integers(10, size=600)})
    study["Z"] = study.A + rng.normal(size=600)
    options = {
        "formula": "Z ~ A",
        "data": study,
        "rules": of.static(3),
        "control": 0,
        "propensity": "~ factor(town)",
    }
    advice = "such as scikit-learn's LogisticRegression()"
    provoke(advice, lambda: fit(**options))
    assert_near(
        follow(advice, lambda: fit(**options, propensity_learners=[LogisticRegression()])), 3
    )


def test_a_function_of_the_users_gets_another_name():
    def halve(values):
        return values / 2

    log = halve  # noqa: F841  (the formula reads it)
    with pytest.warns(of.OdtrWarning, match="To call yours, give it another name"):
        of.Model("log(w) ~ A", DATA)
    result = of.Model("halve(w) ~ A", DATA, learners="glm").fit("all", estimators="gcomp")
    assert value(result) == pytest.approx(w[A == 1].mean() / 2)


def test_people_with_no_chance_of_an_arm_are_left_out():
    study, advice = ONLY_SOME["data"], "for the other people only"
    rule = learned("~ x", min_propensity=0.05)
    provoke(advice, lambda: fit(**ONLY_SOME, **rule).effect_modifiers())
    others = ONLY_SOME | {"data": study[w <= 4.5]}
    follow(advice, lambda: fit(**others, **rule).effect_modifiers())
    assert value(fit(**others)) == pytest.approx(least_squares(data=others["data"]))


def test_the_corrected_variance_needs_no_caveat():
    advice = "Fit with variance='corrected'"
    noise = data(Z=np.random.default_rng(0).normal(size=len(DATA))) | learned("~ x + w")
    paper, corrected = (fit(**noise, variance=each, folds=5) for each in ("paper", "corrected"))
    assert advice in repr(paper) and advice not in repr(corrected)
    assert_near(corrected, 0)


@table(
    "advice, wrong",
    [("Give one per row", [1, 2]), ("Use numbers from 0 up", -w), ("a positive weight", 0 * w)],
)
def test_a_learner_by_itself_is_given_its_weights(advice, wrong):
    provoke(advice, lambda: TreeRegressor().fit(DATA[["A"]], DATA.Z + 9 * A, wrong))
    found = TreeRegressor().fit(DATA[["A"]], DATA.Z + 9 * A, w).predict(DATA[["A"]])
    assert found[A == 1] == pytest.approx(np.average(DATA.Z + 9, weights=w * A))


def test_a_binary_classifier_is_wrapped_for_more_classes():
    provoke("OneVsRestClassifier", lambda: TreeClassifier().fit(DATA[["k"]], DATA.k))
    wrapped = OneVsRestClassifier(TreeClassifier()).fit(DATA[["k"]], DATA.k)
    assert (wrapped.predict(DATA[["k"]]) == DATA.k).all()
