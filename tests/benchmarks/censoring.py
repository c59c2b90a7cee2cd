"""Bias and coverage with informative censoring, and with either set of models wrong.

Each cell is the bias (its Monte Carlo error), then the coverage of the population's value.
"""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from parts import run_parts
from validation import describe

import odtrformula as of
from odtrformula import simulate

RIGHT = "Surv(time, status) ~ A * (W1 + W2) + W3"
RULES = {"known": "W2 > 0", "learned": "~ W1 + W2", "all": "all"}
# name: (the event's formula, the model's options)
MODELS = {
    "none": (RIGHT, {}),
    "event": ("Surv(time, status) ~ A", {"censoring": "~ A + W1", "propensity": "~ W1 + W2 + W3"}),
    "censoring and propensity": (RIGHT, {"censoring": "~ 1", "propensity": "~ 1"}),
}


def values(options):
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
            periods=12,
            estimators="cv_tmle",
            checkpoint=options.checkpoints / f"censoring-{seed}",
            random_seed=seed,
            n_jobs=options.n_jobs,
            **model,
        ).sel(target="own", truth="population", estimator="cv_tmle")
        cells = (describe(study.sel(rule=rule)) for rule in ("known", "learned", "learned - all"))
        print(f"| {wrong} | `{measure}` | {' | '.join(cells)} |", flush=True)


def one_band(scenario, truth, seed):
    data = scenario.sample(400, seed)
    with warnings.catch_warnings(action="ignore"):
        model = of.Model(RIGHT, data, horizon=5, better="lower", learners="glm", periods=12)
        fit = model.fit(["all", "none"], estimators="cv_tmle", random_seed=seed)
    curves = [fit.curves().sel(rule="all"), fit.contrast("all", "none").curves().squeeze()]
    return [
        [(c[f"{kind}_low"] <= true) & (true <= c[f"{kind}_high"]) for kind in ("ci", "band")]
        for c, true in zip(curves, truth, strict=True)
    ]


def bands(options):
    """With a shape of 2, the first periods have few events or none."""
    print("\n| shape | curve | pointwise, worst time | band |\n" + "| --- " * 4 + "|")
    for shape in (1, 2):

        def until(horizon, shape=shape):
            return simulate.CensoredScenario(
                lambda rng, n: pd.DataFrame(rng.normal(size=(n, 3)), columns=["W1", "W2", "W3"]),
                lambda d: 0.5 / 5**shape * np.exp(0.6 * d.W1 - 0.4 * d.A),
                lambda d: 0.08 * np.exp(0.5 * d.W1),
                horizon=horizon,
                shape=shape,
                population=500_000,
            )

        times = np.arange(1, 13) * 5 / 12
        treated, control = ([until(t).value(rule) for t in times] for rule in ("all", "none"))
        truth = np.array([treated, np.subtract(treated, control)])
        tasks = (delayed(one_band)(until(5), truth, seed) for seed in range(options.replicates))
        covered = np.array(Parallel(options.n_jobs)(tasks))  # (replicates, curves, kinds, times)
        for at, name in enumerate(("all", "all less none")):
            pointwise, band = covered[:, at, 0].mean(0).min(), covered[:, at, 1].all(1).mean()
            print(f"| {shape} | {name} | {pointwise:.1%} | {band:.1%} |", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, (values, bands), "--replicates")
