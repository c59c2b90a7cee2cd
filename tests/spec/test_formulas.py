"""Formulas as R users write them."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from helpers import assert_finite, assert_same, fit_glm, refused, warned

import odtrformula as of


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(x^2)", lambda d: d.x**2),
        ("I(k^2)", lambda d: d.k**2),
        ("I(-x^2 + 2^k)", lambda d: 2.0**d.k - d.x**2),
        ("sqrt(w)", lambda d: np.sqrt(d.w)),
        ("log(a.b)", lambda d: np.log(d["a.b"])),
        ("log(w, 2)", lambda d: np.log2(d.w)),
        ("np.log(w)", lambda d: np.log(d.w)),
        ("factor(k)", lambda d: "k" + d.k.astype(str)),
        ("as.factor(k)", lambda d: "k" + d.k.astype(str)),
        ("C(k, contr.sum)", lambda d: "k" + d.k.astype(str)),
        ("ifelse(x > 0, w, 1)", lambda d: d.w.where(d.x > 0, 1)),
        ("I((x > 0) == TRUE)", lambda d: 1 * (d.x > 0)),
        ("I(x > 0 & w < 3 | k == 1)", lambda d: 1 * ((d.x > 0) & (d.w < 3) | (d.k == 1))),
        ("I(site %in% c('north', 'west'))", lambda d: 1 * (d.site != "south")),
        ("I(k %% 2)", lambda d: d.k % 2),
        ("pmax(x, 0)", lambda d: d.x.clip(lower=0)),
        ("cut(w, c(0, 2, 4, 6))", lambda d: pd.cut(d.w, [0, 2, 4, 6]).astype(str)),
    ],
)
def test_a_term_equals_the_column_computed_by_hand(trial, term, by_hand):
    trial["a.b"] = trial.w + trial.k
    trial["made"] = by_hand(trial)
    assert_same(
        fit_glm(f"Z ~ A * {term}", trial, f"~ {term}", propensity="A ~ 1"),
        fit_glm("Z ~ A * made", trial, "~ made", propensity="A ~ 1"),
    )


@pytest.mark.parametrize(
    "terms",
    [
        "A * (x + w) - A:w",
        "A + (x + w + site)**2",
        "A + site / x",
        "0 + site + A:x",
        "A * site * x",
        "A + site:x + poly(w, 3)",
        "A * bs(x, df=5)",
        "A + cr(x, df=4)",
        "A * scale(w) + center(x)",
    ],
)
def test_the_regression_is_that_of_formulaic_and_least_squares(trial, terms):
    X = formulaic.model_matrix(terms, trial)
    coefficients = np.linalg.lstsq(X.to_numpy(), trial.Z.to_numpy())[0]
    expected = X.model_spec.get_model_matrix(trial.assign(A=1)).to_numpy() @ coefficients
    fit = fit_glm(f"Z ~ {terms}", trial, "all", {"estimators": "gcomp"})
    np.testing.assert_allclose(fit["prediction"].sel(arm=1).squeeze(), expected, atol=1e-7)


def test_ns_spans_the_natural_cubic_splines_with_knots_at_quantiles(trial):
    knots = np.quantile(trial.w, [0, 1 / 3, 2 / 3, 1])

    def divided(knot):
        cubes = (trial.w - knot).clip(lower=0) ** 3 - (trial.w - knots[-1]).clip(lower=0) ** 3
        return cubes / (knots[-1] - knot)

    trial["n1"], trial["n2"] = (divided(knot) - divided(knots[-2]) for knot in knots[:2])
    assert_same(
        fit_glm("Z ~ A * ns(w, df = 3)", trial, "all", propensity=0.5),
        fit_glm("Z ~ A * (w + n1 + n2)", trial, "all", propensity=0.5),
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Y ~ A + offset(w)", "covariate"),
        ("Y ~ A + s(x)", r"ns\("),
        ("Y ~ A + (1 | site)", "cluster="),
        ("Y ~ A + Surv(w, k)", "whole left side"),
        ("Y ~ . - sitte", "Did you mean 'site'"),
        ("Y ~ A + x^2", r"I\(x\^2\)"),
        ("Y ~ A + log(x)", r"'log\(x\)' is missing or infinite"),
        ("Y ~ A + log(k - 1)", "missing or infinite"),
        ("Y ~ x + w", "treatment 'A' is not in the formula"),
        ("Y ~ A + Y", "outcome"),
        ("Y ~ A + I(Y * x)", "outcome"),
        ("Y ~ A + x.rank()", "depends on the other rows"),
        ("Y ~ A + lgo(w)", "Did you mean 'log'"),
        ("Y ~ A + (x", "ends where"),
        ("Y = A + x", "no '~'"),
        ("~ A + x", "no outcome"),
        ("site ~ A + x", r"I\(site == "),
        ("Y ~ A" + " + x" * 20_000, "limit is 50,000"),
        ("Y ~ A + " + "(" * 100 + "x" + ")" * 100, "nested too deeply"),
        ("Y ~ A + poly(x, 1e9)", "degree"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals(trial, formula, message):
    with refused(message):
        of.Model(formula, trial, learners="glm")


def test_a_huge_expansion_is_refused_before_it_is_built(trial):
    wide = pd.DataFrame(np.zeros((len(trial), 100))).add_prefix("v").assign(A=trial.A, Y=trial.Y)
    with refused("limit of 5,000 design columns"):
        of.Model("Y ~ .^5", wide)


def test_a_dot_skips_the_columns_that_have_a_role(trial):
    data = trial[["x", "w", "A", "Y"]].assign(wt=trial.k, group=np.arange(400) // 4, p=0.5)
    roles = {"weights": "wt", "cluster": "group", "propensity": "p"}
    assert_same(fit_glm("Y ~ .", data, **roles), fit_glm("Y ~ x + w + A", data, **roles))


def test_a_dot_in_a_rule_means_the_models_covariates(trial):
    fit = fit_glm("Y ~ A * (x + w)", trial, ["~ .", "~ x + w", "~ . - w"])
    assert [rule.columns for rule in fit.rules.values()] == [("x", "w"), ("x", "w"), ("x",)]


@pytest.mark.parametrize(
    "rule",
    [
        "~ I(x - x.mean())",
        "~ I(x > np.median(x))",
        "~ scale(x) + poly(w, 2)",
        "~ bs(x, df=4) + ns(w, 3)",
        "~ cut(x, 3) + site",
        "x > np.median(x)",
        "x - x.mean() > 0",
        "x > quantile(x, 0.7)",
    ],
)
def test_one_row_predicts_as_it_does_in_a_batch(trial, rule):
    fitted = fit_glm("Z ~ A * x", trial, {"rule": rule}).rules["rule"]
    answer = getattr(fitted, "blip", fitted.predict)
    one_by_one = pd.concat([answer(trial.iloc[[row]]) for row in range(12)])
    assert one_by_one.nunique() > 1
    np.testing.assert_allclose(one_by_one, answer(trial)[:12], atol=1e-12)


def test_bs_holds_its_value_outside_the_data(trial):
    rule = fit_glm("Z ~ A * x", trial, {"r": "~ bs(x, df=4)"}).rules["r"]
    edge, far = rule.blip(pd.DataFrame({"x": [trial.x.max(), 1e6]}))
    assert far == pytest.approx(edge)


def test_levels(trial):
    trial.loc[:2, ["site", "fold"]] = "isle", 0
    fit = fit_glm("Z ~ A * (x + site)", trial, fit={"folds": "fold"})
    assert_finite(fit)
    with refused("'site' holds 'Norht'.*Did you mean 'north'"):
        fit.rules["learned"].predict(pd.DataFrame({"x": [0], "site": ["Norht"]}))


@pytest.mark.parametrize("term", ["x", "scale(x)", "bs(x, df=4)", "I(x > 0)"])
def test_a_missing_value_follows_the_missing_argument(trial, term):
    gappy = trial.assign(x=trial.x.mask(trial.index < 7)).set_axis([0, 1] * 200)
    formula = f"Z ~ A * {term}"
    with refused(r"'x' \(7 rows\)"):
        of.Model(formula, gappy)
    with warned("Dropped 7 rows of 400"):
        dropped = fit_glm(formula, gappy, missing="drop")
    assert_same(dropped, fit_glm(formula, trial[7:]))
    with refused("'x' is missing in 7 rows"):
        dropped.rules["learned"].predict(gappy)
    assert fit_glm(formula, gappy, missing="model").rules["learned"].blip(gappy).notna().all()


@pytest.mark.parametrize(
    "dtypes",
    [
        {"site": "string"},
        {"site": object, "x": object, "k": object, "Y": object, "A": object},
        {"site": "category", "A": "category"},
        {"k": "int8", "big": "int8", "A": "int8", "Y": "uint8"},
        {"k": "Int64", "x": "Float64", "Y": "boolean", "A": "boolean"},
        {"x": "float64[pyarrow]", "site": "string[pyarrow]", "Y": "bool[pyarrow]"},
        {"k": str, "big": str},
    ],
)
def test_storage_types_make_no_difference(trial, dtypes):
    trial["big"] = 30 * trial.k.sample(frac=1, random_state=0).to_numpy()
    formula = "Y ~ A * (x + site) + k:big + I(big * big)"
    assert_same(fit_glm(formula, trial.astype(dtypes)), fit_glm(formula, trial))


@pytest.mark.parametrize("name", ["C", "I", "Q", "scale", "log", "T", "np"])
def test_a_column_may_share_a_functions_name(trial, name):
    formula = "Z ~ A * {0} + log(w) + I({0}^2) + C(k) + scale({0}):Q('w')"
    renamed = trial.rename(columns={"x": name})
    assert_same(fit_glm(formula.format(name), renamed), fit_glm(formula.format("x"), trial))


@pytest.mark.parametrize("learners", ["glm", "univariate", "auto", "moderate"])
def test_names_and_levels_stay_text(trial, learners):
    odd = trial[["x", "site", "A", "Z"]][:200]
    plain = odd.copy()
    odd = odd.assign(site=odd.site.map({"north": "a`) + (", "south": "b'\"", "west": "é {x}"}))
    odd.columns = ["1/0 `âge` ~ 'x'", "print('a.b')", "A", "Z"]
    fits = [fit_glm("Z ~ A * .", d, fit={"folds": 3}, learners=learners) for d in (odd, plain)]
    assert_same(*fits)
    assert fits[0].rules["learned"].columns == tuple(odd.columns[:2])


def test_a_formula_reads_the_callers_constants_and_freezes_them(trial):
    cut_off = 0.5
    rule = of.Model("Z ~ A * x", trial, learners="glm").fit({"r": "x > cut_off"}).rules["r"]
    expected, cut_off = trial.x > cut_off, 9
    assert (rule.predict(trial) == expected).all()
