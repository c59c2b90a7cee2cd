"""Advice about formulas and rules, followed and then checked against statsmodels."""

import numpy as np
import pandas as pd
import pytest
from following import DATA, changed, fit, follow, least_squares, provoke, table, value

import odtrformula as of

x, w, k, site, gappy = DATA.x, DATA.w, DATA.k, DATA.site, DATA.gappy
WIDE = changed(
    **{"my w": w, "w-2": w},
    old=w > 3,
    label=pd.Categorical(10 * k**2),
    before=w.shift(fill_value=0),
    coded=w.mask(DATA.index % 7 == 0, 99),
    quarter=pd.qcut(w, 4, labels=False),
    half=pd.cut(k, [0, 2, 4]).astype(str),
    ordered=pd.Categorical(site, ["north", "south", "west"], ordered=True),
)
# A natural spline with knots at the quartiles, in patsy's notation.
SPLINE = "cr(w, knots=np.quantile(w, [0.25, 0.5, 0.75]))"

# The advice; the term that provokes it; the term that follows it; and that term for statsmodels.
TERMS = [
    ("Use a fixed spline such as ns(x, df=4)", "s(w)", "ns(w, df=4)", SPLINE),
    ("Use ns(x, df=4) for a restricted cubic", "rcs(w, 5)", "ns(w, df=4)", SPLINE),
    ("as in cr(x, df=4)", "cr(w)", "cr(k, df=4)", "C(k)"),
    (
        "widen Boundary.knots",
        "ns(w, knots=c(3), Boundary.knots=c(1, 2))",
        "ns(w, knots=c(3), Boundary.knots=c(0, 6))",
        "cr(w, knots=[3], lower_bound=0, upper_bound=6)",
    ),
    ("Lower df, or give distinct knots", "ns(k, df=9)", "ns(k, knots=c(2, 3))", "C(k)"),
    ("Lower it", "poly(k, 4)", "poly(k, 3)", "C(k)"),
    ("as a covariate", "offset(log(w))", "log(w)", "np.log(w)"),
    ("Add the column as a covariate with factor()", "strata(k)", "factor(k)", "C(k)"),
    ("add it as a covariate with factor()", "(1 | k)", "factor(k)", "C(k)"),
    ("For a logical 'or', use I()", "(Y | old)", "I(Y | old)", "I((Y == 1) | old)"),
    (
        "Nest ifelse() calls",
        "case_when(k)",
        "ifelse(k > 3, 5, ifelse(k > 2, 1, 0))",
        "np.select([k > 3, k > 2], [5, 1])",
    ),
    ("Write a:b", "interaction(site, half)", "site:half", "site * half"),
    ("Compute it as a column first", "lag(w)", "before", "before"),
    ("Compute it as a column first", "cumsum(w)", "before", "before"),
    ("Compute it as a column first, or use", "np.argsort(w)", "before", "before"),
    (
        "Use cut(), as in",
        "ntile(w, 4)",
        "cut(w, quantile(w), include.lowest=TRUE, labels=FALSE)",
        "quarter",
    ),
    ("as in I((a + b) / 2)", "rowMeans(w, k)", "I((w + k) / 2)", "I((w + k) / 2)"),
    ("as in I(a + b)", "rowSums(w, k)", "I(w + k)", "I(w + k)"),
    ("Wrap a calculation in I()", "2 * w", "I(2 * w)", "w"),
    ("For a power of a column, write I(x^2)", "w^0.5", "I(w^0.5)", "np.sqrt(w)"),
    ("Write I(w^2)", "w^2", "I(w^2)", "I(w**2)"),
    ("To multiply, write *", "I(w(k + 1))", "I(w * (k + 1))", "I(w * (k + 1))"),
    ("without data$", "data$w", "w", "w"),
    ("leave out the package's name", "splines:: ns(w, df=4)", "ns(w, df=4)", SPLINE),
    ("Put a name with spaces in `backticks`", "my w", "`my w`", "w"),
    ("Put an unusual column name in `backticks`", "w?2", "`w-2`", "w"),
    ("Compute the column first", "w[1]", "before", "before"),
    ("Compute the inner parts as columns first", "abs(" * 200 + "w" + ")" * 200, "w", "w"),
    ("Did you mean 'site'?", "sites", "site", "site"),
    (
        "to merge levels, repeat their labels",
        "factor(k, levels=c(1, 1, 3, 3))",
        "factor(k, levels=1:4, labels=c('a', 'a', 'b', 'b'))",
        "half",
    ),
    ("Add them", "factor(k, levels=1:3)", "factor(k, levels=1:4)", "C(k)"),
    ("Give one each", "factor(k, labels=c('a', 'b'))", "factor(k, labels=1:4)", "C(k)"),
    ("without quotes", "C(site, 'contr.sum')", "C(site, contr.sum)", "site"),
    ("Give numbers", "cut(k, c(0, 0 / 0, 4))", "cut(k, c(0, 2, 4))", "half"),
    ("wrap them in unique()", "cut(k, c(0, 2, 2, 4))", "cut(k, unique(c(0, 2, 2, 4)))", "half"),
    ("takes a list of values here", "cut(k, unique(k))", "cut(k, unique(c(0, 2, 4)))", "half"),
    ("run from -Inf to Inf", "cut(k, c(1, 2, 3))", "cut(k, c(-Inf, 2, Inf))", "half"),
    ("Leave one out", "cut(k, seq(0, 4, by=2, length.out=3))", "cut(k, seq(0, 4, by=2))", "half"),
    (
        "write as.numeric(as.character(label))",
        "as.numeric(label)",
        "as.numeric(as.character(label))",
        "I(k**2)",
    ),
    (
        "write as.numeric(factor(label, labels=1:4))",
        "as.numeric(label)",
        "as.numeric(factor(label, labels=1:4))",
        "k",
    ),
    ("log(x + 1) in place of log(x)", "log(k - 1)", "log(k - 1 + 1)", "np.log(k)"),
    ("use the columns themselves, pmax()", "I(mean(w))", "pmax(w, k)", "np.maximum(w, k)"),
    ("write (a + b) / 2", "I(x - mean(w, k))", "I(x - (w + k) / 2)", "I(w + k)"),
    ("use pmax(), pmin() or +", "I(x * max(c(w, k)))", "I(x * pmax(w, k))", "x:np.maximum(w, k)"),
    ("such as contr.sum", "C(site, contr.treatment('east'))", "C(site, contr.sum)", "site"),
    ("List them, as in c(1, 2)", "cut(k, w)", "cut(k, c(0, 2, 4))", "half"),
    ("against its own help", "np.clip(w, low=2)", "np.clip(w, 2, 9)", "np.maximum(w, 2)"),
    ("Put what it needs in the data", "np.diff(w)", "before", "before"),
    ("Use fewer interactions, or merge levels", "factor(w):factor(x)", "half", "half"),
    ("is not a function. To multiply, write *", "I(np.pi(w))", "I(np.pi * w)", "w"),
    ("Give a column or a value", "I(w * np.sqrt)", "I(w * np.sqrt(k))", "w:np.sqrt(k)"),
    ("call each function with ()", "I(w * w.dtype)", "I(w * w.abs())", "I(w * w)"),
    (
        "Use fewer interactions;",
        f"({' + '.join(f'I(w + {n})' for n in range(40))})^3",
        "w * k",
        "w * k",
    ),
    ("Leave high-order interactions", ":".join(f"I(w + {n})" for n in range(99)), "w + k", "w + k"),
    ("Rescale its columns", "I(w * 1e200):I(k * 1e200)", "w:k", "w:k"),
]


@table("advice, wrong, right, reference", TERMS)
def test_a_term(advice, wrong, right, reference):
    provoke(advice, lambda: fit(f"Z ~ A * x + {wrong}", WIDE))
    result = follow(advice, lambda: fit(f"Z ~ A * x + {right}", WIDE, estimators="gcomp"))
    assert value(result) == pytest.approx(least_squares(f"Z ~ A * x + {reference}", WIDE))


def test_a_value_where_an_input_is_missing_is_written_with_ifelse():
    advice, total = "write it with ifelse()", "gappy.add(k, fill_value=0)"
    provoke(advice, lambda: fit(f"{total} ~ A * x", missing="model"))
    mended = "ifelse(is.na(gappy), k, gappy + k) ~ A * x"
    result = follow(advice, lambda: fit(mended, missing="model"))
    assert value(result) == pytest.approx(least_squares(f"{total} ~ A * x"))


# The advice; the rule that provokes it; the rule that follows it; the chance of treatment.
RULES = [
    ("x %in% c('a', 'b')", "grepl('th', site)", "site %in% c('north', 'south')", site != "west"),
    ("row by row with | or &", "any(x > 0, k > 2)", "x > 0 | k > 2", (x > 0) | (k > 2)),
    (
        "Write !is.na(a) & !is.na(b)",
        "complete.cases(gappy, x)",
        "!is.na(gappy) & !is.na(x)",
        gappy.notna(),
    ),
    (
        "Write ifelse(x == 99, NA, x)",
        "is.na(na_if(coded, 99))",
        "is.na(ifelse(coded == 99, NA, coded))",
        gappy.isna(),
    ),
    (
        "use ifelse() and NA",
        "is.na(factor(k, exclude=1))",
        "is.na(factor(ifelse(k == 1, NA, k)))",
        k == 1,
    ),
    ("Write coalesce(x, 0)", "replace_na(gappy, 0) > 2", "coalesce(gappy, 0) > 2", gappy > 2),
    ("outside the quotes", "static(1)", of.static(1), 1),
    ("Call it, with ()", of.static, of.static(1), 1),
    ("join them by &", "2 < w == TRUE", "2 < w & w < 4", w.between(2, 4)),
    ("Add na.rm=TRUE", "w > mean(gappy)", "w > mean(gappy, na.rm=TRUE)", w > gappy.mean()),
    (
        "write pmax(a, b)",
        "x > 0 & max(w, k) > 3",
        "x > 0 & pmax(w, k) > 3",
        (x > 0) & (np.maximum(w, k) > 3),
    ),
    ("such as 0.75", "w > quantile(w, 75)", "w > quantile(w, 0.75)", w > w.quantile(0.75)),
    ("write == to compare", "k = 2", "k == 2", k == 2),
    ("Write a number without quotes", "k > '2'", "k > 2", k > 2),
    ("Compare them with text", "site + 1 > 2", "site == 'west'", site == "west"),
    ("Give a column or a value", "w + NULL > 3", "w + k > 3", w + k > 3),
    (
        "Compare the column with one of them",
        "site & x > 0",
        "site == 'west' & x > 0",
        (site == "west") & (x > 0),
    ),
    ("Write a comparison, such as x > 0", "x & w > 2", "x > 0 & w > 2", (x > 0) & (w > 2)),
    ("Use single values", "w + c(1, 2) > 4", "w + 1 > 4", w > 3),
    ("Use >= and <=", "k %in% 2:1e9", "k >= 2 & k <= 1e9", k >= 2),
    ("Use %in%", "k == c(1, 2)", "k %in% c(1, 2)", k <= 2),
    (
        "make the column an ordered categorical",
        "site > 'north'",
        "ordered > 'north'",
        site != "north",
    ),
    ("such as c(1, 2)", "k %in% w", "k %in% c(1, 2)", k <= 2),
    ("Check the spelling", "(w).betwen(2, 4)", "w.between(2, 4)", w.between(2, 4)),
    ("Call it as", "ifelse(x > 0, 1)", "ifelse(x > 0, 1, 0)", x > 0),
    ('as in "!is.na(gappy) & ..."', "gappy > 2", "!is.na(gappy) & gappy > 2", gappy > 2),
    ("use is.na() to say", "ifelse(x > 0, 1, NA)", "ifelse(is.na(gappy), 0, 1)", gappy.notna()),
    ("using isna() or fillna()", lambda d: d.gappy > 2, lambda d: d.gappy.fillna(0) > 2, gappy > 2),
    ("Return one per row", lambda d: [1, 0], lambda d: d.x > 0, x > 0),
    ("for probabilities use stochastic()", "w / 5", of.stochastic("w / 5"), w / 5),
    (
        "pmin() and pmax() can bound one",
        of.stochastic("x"),
        of.stochastic("pmin(pmax(x, 0), 1)"),
        x.clip(0, 1),
    ),
    ("Give probabilities", of.stochastic("site"), of.stochastic("k / 4"), k / 4),
    ("Give one", "poly(x, 2)", "x > 0", x > 0),
    ("use the rule 'observed'", "A == 1", "observed", DATA.A),
    ("use the rule 'observed'", DATA.A.to_numpy(), "observed", DATA.A),
    ("Give one per row", np.ones(5, int), np.ones(len(DATA), int), 1),
    ("Give it the data's own index", (x > 0).set_axis(DATA.index + 5), x > 0, x > 0),
    ("or pass an array in the data's order", (x > 0).set_axis(DATA.home), (x > 0).values, x > 0),
]


@table("advice, wrong, right, chance", RULES)
def test_a_rule(advice, wrong, right, chance):
    provoke(advice, lambda: fit(data=WIDE, rules={"rule": wrong}))
    result = follow(advice, lambda: fit(data=WIDE, rules={"rule": right}, estimators="gcomp"))
    assert value(result) == pytest.approx(least_squares(chance=chance))


# The advice; the formula that provokes it; the formula that follows it; that one for statsmodels.
FORMULAS = [
    ("such as 'Y ~ A * W'", 5, "Z ~ A * x", "Z ~ A * x"),
    ("Write the response, then ~", "Z A * x", "Z ~ A * x", "Z ~ A * x"),
    ("Write its terms", "Z ~", "Z ~ A", "Z ~ A"),
    ("Put it before the '~'", "~ A * x", "Z ~ A * x", "Z ~ A * x"),
    ("Add it, as in Z ~ A * (...)", "Z ~ x + w", "Z ~ A * (x + w)", "Z ~ A * (x + w)"),
    ("I(events / time)", "k ~ A + offset(log(w))", "I(k / w) ~ A", "I(k / w) ~ A"),
    ("Give one outcome", "cbind(Z, Y) ~ A", "Z ~ A", "Z ~ A"),
    ("Give one", "poly(Z, 2) ~ A", "Z ~ A", "Z ~ A"),
    ("so that every row has a value", "log(k - 1) ~ A", "log(k) ~ A", "np.log(k) ~ A"),
    ("I(site == 'the event')", "site ~ A", "I(site == 'west') ~ A", "I(1 * (site == 'west')) ~ A"),
    ("remove it", "I(Z - w) ~ A + Z", "I(Z - w) ~ A", "I(Z - w) ~ A"),
    ("compute terms as columns", "Z ~ A" + " + x" * 100_000, "Z ~ A + x", "Z ~ A + x"),
]


@table("advice, wrong, right, reference", FORMULAS)
def test_a_formula(advice, wrong, right, reference):
    provoke(advice, lambda: fit(wrong))
    result = follow(advice, lambda: fit(right, estimators="gcomp"))
    assert value(result) == pytest.approx(least_squares(reference))
