"""Compare with DoubleML's bounds and EconML's test of heterogeneity. It needs the bench extra."""

import json
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from parts import run_parts
from personalising import FORMULA, show, start_table
from sklearn.linear_model import LinearRegression, LogisticRegression

import odtrformula as of
from odtrformula import simulate

FIXTURES = Path(__file__).parent.parent / "fixtures"
STRENGTH = {"cf_y": 0.05, "cf_d": 0.08, "rho": 0.7}


def their_bounds(data, formula, fits):
    import doubleml

    study = doubleml.DoubleMLData(data, formula.split()[0], "A", ["W1", "W2"])
    model = doubleml.DoubleMLIRM(study, LinearRegression(), LogisticRegression())
    q, g = fits["prediction"].values, fits["propensity"].values
    model.fit(external_predictions={"A": {"ml_g0": q[:, :1], "ml_g1": q[:, 1:], "ml_m": g[:, 1:]}})
    found = model.sensitivity_analysis(**STRENGTH, level=0.975).sensitivity_params
    figures = found["theta"] | {"ci_low": found["ci"]["lower"], "ci_high": found["ci"]["upper"]}
    figures |= {"robustness_value": found["rv"]}
    return {name: value.item() for name, value in figures.items()}


def doubleml_fixture(options):
    """The expected values are DoubleML's own, from the fitted values that it is given."""
    data, cases = pd.read_csv(FIXTURES / "cohort.csv"), []
    for formula in ("Y ~ A * (W1 + W2)", "score ~ A * (W1 + W2)"):
        fit = of.Model(formula, data, learners="glm").fit("all", folds="fold")
        cases.append({"formula": formula, "strength": STRENGTH})
        for name, scheme in (("iptw_dr", "whole_sample"), ("cv_tmle", "other_folds")):
            cases[-1][name] = their_bounds(data, formula, fit.dataset.sel(scheme=scheme))
    (FIXTURES / "doubleml.json").write_text(json.dumps(cases, indent=1) + "\n")


def one_sample(n, replicate):
    """EconML's tester gets the blips of our default rule, learned on the other half."""
    from econml.validate import DRTester
    from sklearn.dummy import DummyClassifier
    from sklearn.ensemble import RandomForestRegressor

    data = simulate.scenario("independent").sample(n, 700_000 + replicate)
    settings = {"repeats": 1, "random_seed": replicate}
    with warnings.catch_warnings(action="ignore"):
        fit = of.Model(FORMULA, data).fit("optimal", estimators="cv_tmle", **settings)
        ours = fit.heterogeneity()["p_value"].values[0, :3]
        half = of.Model(FORMULA, data[: n // 2]).fit("optimal", estimators="gcomp", **settings)

        class Blips:
            def effect(self, X, T0, T1):
                people = pd.DataFrame(X, columns=["W1", "W2", "W3", "W4"])
                return half.rules["optimal"].blip(people).to_numpy()

        forest = RandomForestRegressor(50, min_samples_leaf=10, random_state=0)
        tester = DRTester(model_regression=forest, model_propensity=DummyClassifier(), cate=Blips())
        train, test = (
            (each.filter(like="W").to_numpy(), each.A.to_numpy(), each.Y.to_numpy())
            for each in (data[: n // 2], data[n // 2 :])
        )
        tester.fit_nuisance(*test, *train)
        slope = tester.evaluate_blp(test[0], train[0])
        area = tester.evaluate_uplift(test[0], train[0], metric="toc", n_bootstrap=10)
    # One-sided, as ours are.
    theirs = [each.params[0] / each.errs[0] > 1.645 for each in (slope, area)]
    return [*(ours < 0.05), *theirs]


def power(options):
    start_table("n", "calibration", "area", "top minus bottom", "`DRTester`, slope", "its area")
    for n in (300, 1000):
        tasks = (joblib.delayed(one_sample)(n, at) for at in range(min(200, options.at_most)))
        rates = np.mean(joblib.Parallel(options.n_jobs)(tasks), axis=0)
        show(f"{n:,}", *(f"{each:.0%}" for each in rates))


if __name__ == "__main__":
    run_parts(__doc__, (doubleml_fixture, power), "--at-most", "replicates, for a trial run")
