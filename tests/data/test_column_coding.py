"""Single precision, interval levels, and rows of weight 0."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_same, fit_glm, refused, warned

import odtrformula as of
from odtrformula.data.precision import decimals

STEPS = np.array([0.1, 0.7, 1.1, 1.3])  # as float32, some round up and some down
QUICK = {"estimators": "gcomp"}


def test_decimals_are_those_that_numpy_prints():
    rng = np.random.default_rng(0)
    values = np.r_[10 ** rng.uniform(-20, 20, 20_000), -(2.0 ** np.arange(-60, 60)), 0, np.nan]
    values = values.astype(np.float32)
    np.testing.assert_array_equal(decimals(values), values.astype(str).astype(float))


@pytest.mark.parametrize("dtype", ["float32", "float16", "Float32", "float32[pyarrow]"])
def test_thresholds_meet_the_decimals_that_the_user_sees(trial, dtype):
    exact = trial.assign(level=STEPS[trial.k - 1])
    narrow = exact.astype({"level": dtype})
    rules = [
        *("level >= 0.7", "level <= 1.1", "level == 0.1", "level %in% c(0.7, 1.3)"),
        "cut(level, c(0, 1.1, 2), labels=FALSE) == 1",
        lambda d: d.level.isin([0.7, 1.1]),
    ]
    found, expected = (fit_glm("I(level > 1.1 | Y == 1) ~ A", d, "all") for d in (narrow, exact))
    assert_same(found, expected)
    found, expected = (fit_glm("Z ~ A + level", d, rules, QUICK) for d in (narrow, exact))
    np.testing.assert_array_equal(found["assignment"], expected["assignment"])
    for rule in expected.rules.values():
        assert rule.predict(narrow).equals(rule.predict(exact))
    sizes = [fit.subgroups("level", breaks=[0.7, 1.3])["estimate"] for fit in (found, expected)]
    np.testing.assert_allclose(*sizes)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_callers_single_precision_numbers(trial, dtype):
    trial["level"] = STEPS[trial.k - 1].astype(dtype)
    one, some, found = np.float32(0.7), np.float32([0.1, 0.7]), trial.level.quantile(0.4)
    assert some[1] == one and found == pytest.approx(0.7)
    rules = ["level <= one", "level %in% some", "level <= found", lambda d: d.level <= one]
    fit = of.Model("Z ~ A", trial, learners="glm").fit(rules, **QUICK)
    assert (fit["assignment"].sel(arm=1) == (trial.k <= 2).to_numpy()).all()
    person = trial[["level", "x"]][trial.k == 2].iloc[0]  # pandas widens the row
    assert fit_glm("Z ~ A", trial, {"r": "level >= 0.7"}).rules["r"].predict(person).item() == 1


@pytest.mark.parametrize(
    "store", [lambda v: v, pd.Categorical, lambda v: pd.Series([*v], dtype=object)]
)
@pytest.mark.parametrize("control", [0.1, np.float32(0.1)])
def test_single_precision_arms(trial, store, control):
    trial["A"] = store(np.float32(STEPS)[trial.A])
    fit = fit_glm("Z ~ A", trial, {"r": "ifelse(x > 0, 0.7, 0.1)"}, QUICK, control=control)
    assert fit["arm"].values.tolist() == [0.1, 0.7]


def test_intervals_are_their_text(trial, tmp_path):
    binned = trial.assign(
        A=pd.cut(trial.A, [-1, 0, 1]), band=pd.cut(trial.w, [0, 2, 4, 9]), home=pd.qcut(trial.x, 40)
    )
    binned["Z"] += 9 * trial.A * np.where(trial.w.between(2, 4), 1, -1)
    text = binned.astype({"A": str, "band": str, "home": str})
    rules = {"named": "band == '(2, 4]'", "tree": of.tree("~ band", depth=1), "given": "observed"}
    found, expected = (
        fit_glm("Z ~ A * band", d, rules, {"folds": 3}, control=d.A.min(), cluster="home")
        for d in (binned, text)
    )
    assert_same(found, expected)
    assert_same(found.subgroups("band"), expected.subgroups("band"))
    written = found.rules["tree"].to_expression()
    again = fit_glm("Z ~ A", binned, {"r": written}, control="(-1, 0]").rules["r"]
    assert again.predict(binned).equals(found.rules["named"].predict(text))
    assert again.predict({"band": pd.Interval(2.0, 4.0)}).item() == "(0, 1]"
    found.save(tmp_path / "fit.nc")
    assert of.load(tmp_path / "fit.nc")["arm"].values.tolist() == ["(-1, 0]", "(0, 1]"]


@pytest.mark.filterwarnings("error", "ignore:Out of range")
@pytest.mark.parametrize("missing", ["raise", "drop", "model"])
def test_rows_of_weight_zero_are_as_if_absent(trial, missing, tmp_path):
    trial = trial.assign(wt=trial.k, home=trial.index // 4)
    junk = trial[:60].assign(wt=0, Y=99, A=7, w=1e6, x=np.nan, site="isle", home=-1, fold=np.nan)
    padded = pd.concat([junk, trial], ignore_index=True)

    def run(data):
        formula = "Y ~ A * ns(w, 2) + x + site"
        model = of.Model(
            formula, data, learners="glm", weights="wt", cluster="home", missing=missing
        )
        rules = ["optimal", (data.w > 3).to_numpy(), data.x > 0]
        folds = (data.home % 3).to_numpy()
        return model, model.fit(rules, folds=folds, targeting="pooled", random_seed=1)

    (model, found), (_, expected) = run(padded), run(trial)
    assert_same(found, expected)
    np.testing.assert_allclose(found["ci_low"], expected["ci_low"])
    found.save(tmp_path / "fit.nc")
    for fit in (found, of.load(tmp_path / "fit.nc")):
        for derive in (lambda f: f.contrast("optimal", "x"), lambda f: f.subgroups("site")):
            xr.testing.assert_allclose(derive(fit)["ci_low"], derive(expected)["ci_low"])
        xr.testing.assert_allclose(fit.gain_curve(), expected.gain_curve())
    if missing != "drop":  # which drops these, for their gaps
        assert "400 (60 of weight 0 left out)" in repr(model)
        assert "400 rows (60 more had a weight of 0)" in repr(found)
        for each in (found, found.subgroups("site"), found.stability()):
            assert each["obs"].values.tolist() == padded.index.tolist()
        curve = found["influence"].values[0, -1]
        sums = pd.Series(curve).groupby(padded.home).sum()
        assert not curve[:60].any()
        assert np.sqrt(sums @ sums) / 460 == pytest.approx(expected["std_error"][0, -1].item())


def test_a_missing_weight_is_not_a_zero(trial):
    trial["wt"] = trial.k.mask(trial.index < 3).mask(trial.index >= 390, 0)
    with refused(r"'wt' \(3 rows\)"):
        of.Model("Y ~ A", trial, weights="wt")
    with warned("Dropped 3 rows of 390"):
        of.Model("Y ~ A", trial, weights="wt", missing="drop")
    with refused("zero in every row"):
        of.Model("Y ~ A", trial.assign(wt=0), weights="wt")


@pytest.mark.parametrize(
    ("rule", "share"),
    [
        (lambda d: d.h > np.float32(5.7), 0.5),
        (lambda d: d.h >= np.float64(5.7), 0.75),
        (lambda d: d.h == np.float32(5.7), 0.25),
        (lambda d: d.h.isin([5.7, 5.8]), 0.5),
        (lambda d: (d.h > float(np.float32(5.7))) & (d.one == 1), 0.5),
        (lambda d: d.apply(lambda row: row.h >= 5.7, axis=1), 0.75),
        (lambda d: pd.cut(d.h, [0, 5.7, 9], right=False, labels=False), 0.75),
        (lambda d: d.h.map({5.6: 0, 5.7: 1, 5.8: 0, 5.9: 0}), 0.25),
    ],
)
def test_a_function_sees_single_precision_ties_however_its_threshold_is_stored(trial, rule, share):
    data = trial.assign(h=np.tile(np.float32([5.6, 5.7, 5.8, 5.9]), 100), one=np.float32(1))
    fit = fit_glm("Z ~ A", data, {"r": rule})
    assert fit["share"].loc["r", 1] == share == fit.rules["r"].predict(data).mean()


def test_a_widened_single_precision_arm_is_still_that_arm(trial):
    data = trial.assign(A=np.float32(0.3) * trial.A.astype("float32"))
    fit = fit_glm("Z ~ A", data, {"r": of.static(data.A.max().item())})
    assert fit["share"].loc["r", 0.3] == 1
