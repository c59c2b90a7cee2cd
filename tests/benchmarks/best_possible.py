"""Does `best_possible` cover the optimal rule's true value, and its true gain over the best arm?

Each width is the interval's mean width over that of the learned rule's own CV-TMLE interval: for
its value, or for it minus the truly best arm. Finished replicates are kept, so the command can be
stopped and run again.
"""

import warnings
import zlib
from functools import cache
from itertools import product

import joblib
import numpy as np
import pandas as pd
from parts import run_parts
from personalising import DESIGNS, EFFECTS, people, show, start_table

import odtrformula as of
from odtrformula import simulate

COVARIATES = "(W1 + W2 + W3 + W4)"
QUICK = {"folds": 5, "repeats": 1}
HEADER = ["true gain", "samples", "covers value", "covers gain", "CV-TMLE's own", "widths"]


def weak_linear(d):
    """Most people benefit, so the learned rule often treats everyone."""
    return (0.45 + 0.1 * np.tanh(d.W3) + d.A * (0.06 + 0.05 * d.W1 - 0.05 * d.W2)).clip(0, 1)


def few_harmed(d):
    return 0.45 + 0.1 * np.tanh(d.W3) + d.A * np.where(d.W1 > 1, -0.12, 0.12)


def checkerboard(d):
    """Neither covariate changes the effect by itself, so the learners hardly see it."""
    return 0.5 + 0.1 * (2 * d.A - 1) * np.sign(d.W1 * d.W2)


SURFACES = {
    "the paper's, independent": simulate.scenario("independent"),
    "the paper's, dependent": simulate.scenario("dependent"),
    "none": EFFECTS["none"],
    "constant": EFFECTS["constant"],
    "weak": EFFECTS["weak"],
    "weak, and most benefit": simulate.Scenario(people, weak_linear),
    "a sixth are harmed": simulate.Scenario(people, few_harmed),
    "checkerboard": simulate.Scenario(people, checkerboard),
    "continuous outcome": simulate.scenario("continuous"),
    "confounded": simulate.scenario("confounded"),
}
# name: (scenario, the model's options)
OTHERS = {
    name: (DESIGNS[name][0], DESIGNS[name][2])
    for name in ("three arms", "uneven clusters", "lognormal weights")
} | {
    "censored time": (simulate.scenario("censored"), {"horizon": 5, "better": "lower"}),
    "the paper's effect, with `glm`": (simulate.scenario("independent"), {"learners": "glm"}),
}
STUDIES = {name: (scenario, {}) for name, scenario in SURFACES.items()} | OTHERS


@cache
def truth(name):
    """Return the optimal value, its gain over the best arm, and that arm."""
    scenario = STUDIES[name][0]
    sign = 1 if scenario.better == "higher" else -1
    arms = sign * np.array([scenario.value(of.static(arm)) for arm in scenario.arms])
    value = scenario.value("optimal")
    return value, round(sign * value - arms.max(), 10), scenario.arms[arms.argmax()]


def replicate(name, n, number, best_arm, settings):
    """Return the limits for the value and the gain, and then CV-TMLE's own for each."""
    scenario, options = STUDIES[name]
    seed = zlib.crc32(f"{name} {n} {number}".encode())
    outcome = "Surv(time, status)" if "horizon" in options else "Y"
    with warnings.catch_warnings(action="ignore"):
        data = scenario.sample(n, random_seed=seed)
        model = of.Model(f"{outcome} ~ factor(A) * {COVARIATES}", data, **options)
        rules = {"learned": "optimal", "arm": of.static(best_arm)}
        fit = model.fit(rules, random_seed=seed, progressbar=False, n_jobs=1, **settings)
        own = [fit.summary().loc[["learned"]], fit.contrast("learned", "arm").summary()]
        found = fit.best_possible().dataset.to_dataframe()
    own = pd.concat(own).xs("cv_tmle", level="estimator")[["ci_low", "ci_high"]].to_numpy(copy=True)
    own[1] = own[1] if scenario.better == "higher" else -own[1, ::-1]
    return np.vstack([found[["ci_low", "ci_high"]], own])


def study(options, name, n, settings):
    value, gain, best_arm = truth(name)
    kept = joblib.Memory(options.checkpoints / "best_possible", verbose=0).cache(replicate)
    tasks = (joblib.delayed(kept)(name, n, at, best_arm, settings) for at in range(options.samples))
    low, high = np.transpose(joblib.Parallel(options.n_jobs)(tasks), (2, 0, 1))
    truths = np.array([value, gain, value, gain])
    covered = [f"{each:.1%}" for each in ((low <= truths) & (truths <= high)).mean(axis=0)]
    width = (high - low).mean(axis=0)
    widths = ", ".join(f"{each:.2f}" for each in width[:2] / width[2:])
    show(name, f"{n:,}", f"{gain:.3f}", len(low), *covered[:2], ", ".join(covered[2:]), widths)


def by_effect(options):
    start_table("effect", "n", *HEADER)
    for name, n in product(SURFACES, (400, 1000)):
        study(options, name, n, QUICK)


def by_design(options):
    start_table("design", "n", *HEADER)
    for name in OTHERS:
        study(options, name, 1000, QUICK)


def full_defaults(options):
    """Ten folds and the default repeats, on the effect that is hardest to learn."""
    start_table("effect", "n", *HEADER)
    study(options, "checkerboard", 400, {})


if __name__ == "__main__":
    run_parts(__doc__, (by_effect, by_design, full_defaults), "--samples", "for each study")
