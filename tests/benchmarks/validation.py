"""Bias and coverage under each study design, and what happens when the design is ignored.

The outcome regression always omits a squared term, so the other models have to do their part.
"""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import odtrformula as of
from odtrformula import simulate


def people(rng, n):
    return pd.DataFrame({"W1": rng.normal(size=n), "W2": rng.normal(size=n)})


def risk(d):
    effect = np.select([d.A == 1, d.A == 2], [0.3 + 1.5 * d.W2, 0.3 - 1.5 * d.W2])
    return expit(0.8 * d.W1 - 0.3 * d.W1**2 + effect)


def confounding(d):
    return expit(0.5 * d.W1)


class MissingOutcomes(simulate.Scenario):
    def sample(self, n, random_seed=None):
        data, rng = super().sample(n, random_seed), np.random.default_rng([random_seed, 1])
        seen = rng.random(n) < expit(1.2 + 0.7 * data.W1 - 0.4 * data.A)
        return data.assign(Y=data.Y.where(seen))


class Villages(simulate.Scenario):
    """100 villages of unequal size, each randomised whole, and each with its own level."""

    def sample(self, n, random_seed=None):
        data, rng = super().sample(n, random_seed), np.random.default_rng([random_seed, 1])
        size = rng.uniform(1, 5, 100)
        village = rng.choice(100, n, p=size / size.sum())
        data = data.assign(village=village, A=rng.integers(2, size=100)[village])
        return data.assign(Y=risk(data) + rng.normal(0, 0.2, 100)[village] + rng.normal(0, 0.4, n))


class Oversampled(simulate.Scenario):
    def sample(self, n, random_seed=None):
        data, rng = super().sample(5 * n, random_seed), np.random.default_rng([random_seed, 1])
        chance = 0.15 + 0.7 * expit(1.5 * data.W1 + data.W2)
        return data.assign(wt=1 / chance)[rng.random(len(data)) < chance][:n]


def wide_people(rng, n):
    return pd.DataFrame(rng.normal(size=(n, 20))).rename(columns=lambda at: f"W{at + 1}")


def severity(d):
    """Twenty weak confounders: the hardest case for a propensity that is shrunk."""
    return d.filter(regex=r"^W\d").sum(axis=1) / np.sqrt(20)


def wide_confounding(d):
    return expit(severity(d))


def wide_mean(d):
    return severity(d) + d.A


def three_ways(d):
    return softmax(np.outer(d.W1, [0, 0.4, -0.3]), axis=1)


CONFOUNDED = simulate.Scenario(people, risk, propensity=confounding)
MISSING = MissingOutcomes(people, risk, propensity=confounding)
VILLAGES = Villages(people, risk, noise=1)
OVERSAMPLED = Oversampled(people, risk, propensity=confounding)
THREE_ARMS = simulate.Scenario(people, risk, propensity=three_ways, arms=(0, 1, 2))
WIDE = simulate.Scenario(wide_people, wide_mean, propensity=wide_confounding, noise=1)
# name: (scenario, the rule, the model's options, the seed)
DESIGNS = {
    "missing outcomes": (MISSING, "optimal", {"missing": "model"}, 1),
    "missing outcomes, dropped": (MISSING, "optimal", {"missing": "drop"}, 1),
    "clusters": (VILLAGES, "optimal", {"cluster": "village"}, 2),
    "clusters, ignored": (VILLAGES, "optimal", {}, 2),
    "weights": (OVERSAMPLED, "optimal", {"weights": "wt"}, 3),
    "weights, ignored": (OVERSAMPLED, "optimal", {}, 3),
    "three arms": (THREE_ARMS, "optimal", {}, 4),
    "stochastic rule": (CONFOUNDED, of.stochastic("plogis(2 * W2)"), {}, 5),
    "budget of 25%": (CONFOUNDED, of.optimal(budget=0.25), {}, 6),
}


def describe(cell):
    bias, error, coverage = (cell[name].item() for name in ("bias", "bias_mc_error", "coverage"))
    return f"{bias:+z.4f} ({error:.4f}), {coverage:.1%}"


def default_libraries(options):
    print("\n| study | propensity | all - none | mean standard error |\n" + "| --- " * 4 + "|")
    studies = {
        "two covariates": (CONFOUNDED, "Y ~ A * (W1 + W2)"),
        "twenty weak confounders": (WIDE, "Y ~ A * ."),
    }
    for (name, (scenario, formula)), library in product(studies.items(), ("auto", "glm")):
        study = simulate.run(
            scenario,
            formula,
            ["all", "none"],
            replicates=options.replicates,
            contrasts=[("all", "none")],
            propensity_learners=library,
            estimators="cv_tmle",
            checkpoint=options.checkpoints / f"{name}-{library}".replace(" ", "-"),
            random_seed=7,
            n_jobs=options.n_jobs,
        ).sel(target="own", truth="population", rule="all - none", estimator="cv_tmle")
        error = study["std_error"].mean().item()
        print(f"| {name} | `{library}` | {describe(study)} | {error:.4f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--checkpoints", type=Path, default=Path("build/validation"))
    options = parser.parse_args()
    print("| design | rule | none | rule - none | rule, `online` |\n" + "| --- " * 5 + "|")
    for name, (scenario, rule, model, seed) in DESIGNS.items():
        study = simulate.run(
            scenario,
            "Y ~ factor(A) * (W1 + W2)",
            {"rule": rule, "none": "none"},
            replicates=options.replicates,
            contrasts=[("rule", "none")],
            learners="glm",
            estimators=["cv_tmle", "online"],
            checkpoint=options.checkpoints / name.replace(" ", "-"),
            random_seed=seed,
            n_jobs=options.n_jobs,
            **model,
        ).sel(target="own", truth="population")
        cells = [study.sel(rule=rule, estimator="cv_tmle") for rule in study["rule"].values]
        cells.append(study.sel(rule="rule", estimator="online"))
        print(f"| {name} | {' | '.join(map(describe, cells))} |", flush=True)
    default_libraries(options)


if __name__ == "__main__":
    main()
