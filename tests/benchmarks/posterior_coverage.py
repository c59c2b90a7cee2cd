"""The plain and corrected posteriors on the paper's scenario, under a misspecified Bambi model."""

import argparse
import logging

import bambi
import joblib
import pandas as pd

import odtrformula as of
from odtrformula import bayes, simulate

FORMULA = "Y ~ A * (W1 + W2 + W3 + W4)"
SCENARIO = simulate.scenario("independent")


def replicate(seed):
    logging.disable(logging.WARNING)
    data = SCENARIO.sample(1000, random_seed=seed)
    model = of.Model(FORMULA, data, learners="glm", propensity="A ~ 1")
    fit = model.fit({"optimal": SCENARIO.optimal_rule}, random_seed=seed)
    regression = bambi.Model(FORMULA, data, family="bernoulli")
    idata = regression.fit(500, 500, chains=2, cores=1, random_seed=seed, progressbar=False)
    return bayes.evaluate(fit, regression, idata, random_seed=seed).summary().loc["optimal"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()
    tasks = map(joblib.delayed(replicate), range(options.replicates))
    found, truth = pd.concat(joblib.Parallel(options.n_jobs)(tasks)), SCENARIO.value("optimal")
    print("| posterior | bias (Monte Carlo error) | coverage |\n| --- | --- | --- |")
    for method, rows in found.groupby("method", sort=False):
        covered = ((rows.ci_low <= truth) & (truth <= rows.ci_high)).mean()
        bias = f"{rows['mean'].mean() - truth:+.4f} ({rows['mean'].sem():.4f})"
        print(f"| `{method}` | {bias} | {covered:.1%} |")


if __name__ == "__main__":
    main()
