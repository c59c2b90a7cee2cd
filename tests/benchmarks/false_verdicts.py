"""How often the conclusion says that personalising helps where it cannot. The aim is 5% at most."""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd
from personalising import show, start_table

import odtrformula as of

COVARIATES = "W1 + W2 + W3"
# Each has the first treatment's effect, the second's if there is one, and the rule to learn.
STUDIES = {
    "no effect": (0, None, of.optimal()),
    "a constant effect": (0.15, None, of.optimal()),
    "a constant effect, with a budget of 30%": (0.5, None, of.optimal(budget=0.3)),
    "a constant effect that equals its cost": (0.5, None, of.optimal(cost=0.5)),
    "a fixed best sequence": (0.2, -0.2, of.optimal()),
}


def says_it_helps(study, n, learners, seed):
    first, second, rule = STUDIES[study]
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["W1", "W2", "W3", "S"])
    data = data.assign(A=rng.integers(2, size=n), A2=rng.integers(2, size=n))
    data["Y"] = rng.normal(data.W1 + first * data.A + (second or 0) * data.A2)
    formula = f"Y ~ A * ({COVARIATES})"
    if second is not None:
        later = of.Stage(f"Y ~ A + {COVARIATES} + A2 * S", treatment="A2")
        formula = [of.Stage(formula, treatment="A"), later]
    with warnings.catch_warnings(action="ignore"):
        model = of.Model(formula, data, propensity=0.5, learners=learners)
        options = {"folds": 5, "repeats": 1, "estimators": "cv_tmle", "progressbar": False}
        return model.fit({"rule": rule}, random_seed=seed, **options).conclusion().helps["rule"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--n", type=int, default=400)
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args()
    start_table("study", "`glm`", "default learners")
    for at, study in enumerate(STUDIES):
        seeds, shares = range(10_000 * at, 10_000 * at + options.replicates), []
        for learners in ("glm", "auto"):
            tasks = (joblib.delayed(says_it_helps)(study, options.n, learners, s) for s in seeds)
            shares.append(f"{np.mean(joblib.Parallel(options.n_jobs)(tasks)):.1%}")
        show(study, *shares)


if __name__ == "__main__":
    main()
