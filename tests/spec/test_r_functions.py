"""Functions give R's answer or a message. Expected values are those of R 4.2."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit_glm, refused, warned

import odtrformula as of
from odtrformula.data.table import Table
from odtrformula.spec.expression import Expression

NA = np.nan
FIVE = pd.DataFrame(
    {"x": [1, 2, 4, 8, 10], "g": [3, NA, 1, NA, 20], "t": [0.15, 0.25, 0.35, 0.45, 0.65]}
)
IN_R = {
    "round(t, 1)": [0.1, 0.2, 0.3, 0.4, 0.7],
    "round(digits=1, t)": [0.1, 0.2, 0.3, 0.4, 0.7],
    "floor(log(x * 100, 10))": [2, 2, 2, 2, 3],
    "x / IQR(x)": [1 / 6, 2 / 6, 4 / 6, 8 / 6, 10 / 6],
    "x - mean(x, trim=0.2)": [-11 / 3, -8 / 3, -2 / 3, 10 / 3, 16 / 3],
    "x - quantile(x, 0.25, type=6)": [-0.5, 0.5, 2.5, 6.5, 8.5],
    "pmax(x, g, na.rm=TRUE)": [3, 2, 4, 8, 20],
    "pmin(x, g)": [1, NA, 1, NA, 10],
    "g > 2 | x > 5": [1, NA, 0, 1, 1],
    "ifelse(x > 2, g > 2, NA)": [NA, NA, 0, NA, 1],
    "x %in% seq(2, 8, by=2)": [0, 1, 1, 1, 0],
    "cut(x, seq(0, 12, length.out=4), labels=FALSE)": [1, 1, 1, 2, 3],
    "cut(x, quantile(x), include.lowest=TRUE, labels=FALSE)": [1, 1, 2, 3, 4],
    "cut(x, unique(c(0, 0, 5, 10)), lab=F)": [1, 1, 1, 2, 2],
    "cut(x, c(1, 4, 10), include.lowest=TRUE) == '[1,4]'": [1, 1, 1, 0, 0],
    "cut(x * 1000, c(0, 2000, Inf)) == '(0,2e+03]'": [1, 1, 0, 0, 0],
    "cut(x, c(0, 3, 9, 11), labels=c('out', 'in', 'out')) == 'out'": [1, 1, 0, 0, 1],
    "factor(x, labels=c('lo', 'lo', 'hi', 'hi', 'hi')) == 'hi'": [0, 0, 1, 1, 1],
    "factor(x, labels='L') == 'L3'": [0, 0, 1, 0, 0],
    "ordered(x) > 2": [0, 0, 1, 1, 1],
    "as.numeric(as.character(factor(x)))": [1, 2, 4, 8, 10],
    "as.numeric(factor(x, labels=1:5))": [1, 2, 3, 4, 5],
    "base::sinh(asinh(x))": [1, 2, 4, 8, 10],
}


@pytest.mark.parametrize("text", IN_R)
def test_values(text):
    expression = Expression(text, list(FIVE), {})
    found = expression.fit(Table(FIVE)).to_numpy(dtype=float, na_value=NA)
    np.testing.assert_allclose(found, IN_R[text])
    assert not expression.notes


@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("bs(w, knots=c(4, 2))", "poly(w, 3) + I(pmax(w - 2, 0)^3) + I(pmax(w - 4, 0)^3)"),
        ("bs(w, knots=3)", "poly(w, 3) + I(pmax(w - 3, 0)^3)"),
        ("bs(w, knots=3, Boundary.knots=c(2, 4))", "poly(w, 3) + I(pmax(w - 3, 0)^3)"),
        ("splines::ns(w, df=4, intercept=TRUE)", "ns(w, 3)"),
        ("poly(x, w, degree=2)", "x * w + I(x^2) + I(w^2)"),
    ],
)
def test_bases_span_what_rs_do(trial, term, same):
    fits = [fit_glm(f"Z ~ A * ({text})", trial, "all", propensity=0.5) for text in (term, same)]
    assert_same(*fits, 1e-6)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("max(w - 3, 0)", r"same for everyone.*pmax\(a, b\)"),
        ("I(sum(x > 0, w > 3) >= 2)", r"a \+ b"),
        ("I(x > mean(x, w))", r"\(a \+ b\) / 2"),
        ("I(x / var(x, w))", "summary of one column"),
        ("cut(w, c(0, 3, 6), labels=c('a', 'b', 'c'))", "3 labels for 2 bands"),
        ("factor(k, labels=1:5)", "5 labels for 4 levels"),
        ("cut(w, c(0, 3, 3, 6))", r"repeat 3.*unique\(\)"),
        ("bs(w, knots=9)", "outside the boundary"),
        ("I(x > 0 == TRUE)", "Add parentheses"),
        ("I(x * c(1, 2))", "another length"),
        ("d$x", "name alone"),
        ("log(w, bse=2)", r"names 'bse'.*Call it as log\(x, base\)"),
        ("log(w, 2, 3)", "too many arguments"),
        ("cut(w)", "lacks 'breaks'"),
        ("cut(w, 3, right='no')", "TRUE or FALSE for 'right'"),
        ("round(w, 'a')", "wrong kind"),
        ("I(w > quantile(w, 75))", "from 0 to 1"),
        ("np.log(w, na.rm=TRUE)", r"np.log\(\) cannot take these arguments"),
        ("I(ns(w, 2) > 0)", "wrong kind of value"),
        ("C(k, np.log)", "contr.sum"),
        ("ntile(w, 4)", r"Use cut\(\)"),
    ],
)
def test_refusals(trial, term, message):
    with refused(message):
        of.Model(f"Z ~ A + {term}", trial, learners="glm")


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("as.numeric(stage)", r"own values \(1, 2, 4, 8\), where R gives their positions"),
        ("I(w / max(w, x))", "pools all the rows"),
        ("mean(w)", "same for everyone"),
        ("ns(pmax(x, 0), 5)", "knots that coincide"),
    ],
)
def test_doubts_are_raised_in_models_and_in_rules(trial, term, message):
    trial["stage"] = pd.Categorical(2 ** (trial.k - 1))
    with warned(message):
        of.Model(f"Z ~ A + {term}", trial, learners="glm")
    for rule in [f"~ {term}"] + [f"{term} > 0.9"] * (not term.startswith("ns")):
        with warned(message):
            fit_glm("Z ~ A", trial, rule, {"estimators": "gcomp"})


def test_the_callers_names_beside_the_built_in_ones(trial):
    def IQR(column):
        return 0.5

    def scale(column):
        return column

    T = 2
    model = of.Model("Z ~ A", trial, learners="glm")
    shares = model.fit(["x > IQR(x)", "w > T"], random_seed=1)["share"][:, 1]
    np.testing.assert_allclose(shares, [(trial.x > 0.5).mean(), (trial.w > T).mean()])
    with warned("built-in function, not yours"):
        model.fit("scale(w) > 0", random_seed=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("change", ["I(after - w)", "log(after / w)", "I((w - after) / w)"])
def test_an_outcome_can_be_a_change_from_a_covariate(trial, change):
    trial["after"] = trial.w * np.exp(trial.Z / 9)
    trial["made"] = Expression(change, list(trial), {}).fit(Table(trial))
    rules = ["optimal", "w > 3", lambda d: d.w > 3, of.tree("~ w")]
    pooled = {"targeting": "pooled"}
    assert_same(*(fit_glm(f"{left} ~ A * w", trial, rules, pooled) for left in (change, "made")))
    with refused("reads 'after', which is the outcome"):
        fit_glm(f"{change} ~ A * w", trial, "after > 3")


def test_the_rest_of_an_outcome_is_no_covariate(trial):
    for formula in ("I(Z - w) ~ A + w + Z", "I(Y == 1 | k == 1) ~ A + k"):
        with refused("the outcome or part of it"):
            of.Model(formula, trial)
    with warned("'Z' is in the outcome.*taken as a baseline value"):
        of.Model("I(Z - w) ~ A + Z", trial, learners="glm")
