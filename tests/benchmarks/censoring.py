"""Bias and coverage with informative censoring, and with either set of models wrong.

Each cell is the bias (its Monte Carlo error), then the coverage of the population's value.
"""

import argparse
from itertools import product
from pathlib import Path

from validation import describe

from odtrformula import simulate

RIGHT = "Surv(time, status) ~ A * (W1 + W2) + W3"
RULES = {"known": "W2 > 0", "learned": "~ W1 + W2", "all": "all"}
# name: (the event's formula, the model's options)
MODELS = {
    "none": (RIGHT, {}),
    "event": ("Surv(time, status) ~ A", {"censoring": "~ A + W1", "propensity": "~ W1 + W2 + W3"}),
    "censoring and propensity": (RIGHT, {"censoring": "~ 1", "propensity": "~ 1"}),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--checkpoints", type=Path, default=Path("build/validation"))
    options = parser.parse_args()
    print(
        "| wrong models | measure | known | learned | learned less treat-all |\n"
        + "| --- " * 5
        + "|"
    )
    for seed, (wrong, measure) in enumerate(product(MODELS, ("risk", "rmst")), 400):
        formula, model = MODELS[wrong]
        study = simulate.run(
            "censored",
            formula,
            RULES,
            replicates=options.replicates,
            contrasts=[("learned", "all")],
            measure=measure,
            learners="glm",
            estimators="cv_tmle",
            checkpoint=options.checkpoints / f"censoring-{seed}",
            random_seed=seed,
            n_jobs=options.n_jobs,
            **model,
        ).sel(target="own", truth="population", estimator="cv_tmle")
        cells = (describe(study.sel(rule=rule)) for rule in ("known", "learned", "learned - all"))
        print(f"| {wrong} | `{measure}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
