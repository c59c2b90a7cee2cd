"""Decisions over time: bias and coverage against the truth, and what a learned rule recovers.

The aims are coverage of 92.5 to 97.5% with "glm" and at least 92% with "auto", bias within three
Monte Carlo errors, and a learned rule that recovers 85% of the gap between the better static rule
and the best one. Where a set of models is wrong, only the bias has an aim.
"""

import argparse
import warnings
from itertools import product
from unittest import mock

import joblib
import numpy as np
from personalising import show, start_table

import odtrformula as of
from odtrformula import simulate
from odtrformula.analysis import cohort

SCENARIOS = {"after": "cohort", "before": "cohort_censored_before"}
FORMULA = "Surv(period, status) ~ age + A * cd4"
RIGHT = {"formula": FORMULA, "propensity": "~ age + cd4", "censoring": "~ age + cd4 + A"}
# No logistic regression is exactly right for a risk that is several periods ahead. Where the
# estimate rests on the regressions alone, they are given a curve in the marker.
CURVED = f"{FORMULA} + A * I((cd4 / 100 - 4) ** 2)"
MODELS = {
    "right": RIGHT,
    "outcome_wrong": RIGHT | {"learners": "~ A"},
    "weights_wrong": {"formula": CURVED, "propensity": "~ 1", "censoring": "~ 1"},
}
LEARNED = "~ cd4 + age"
TEST_SIZE = 10_000  # people on whom each learned rule is compared with a threshold
THRESHOLD = "cd4 < 350"


def known_rules(models):
    rules = {"never": "none", "at once": "all", "usual care": "observed", "below 350": THRESHOLD}
    # The formulas lack the count of periods that a grace period depends on, so it needs weights.
    return rules | ({} if models == "weights_wrong" else {"grace": of.start(THRESHOLD, grace=3)})


def replicate(censored, models, options, seed, offset):
    """Return each rule's estimate, error and limits, and the learned rules' true values.

    CV-TMLE values the rules that were learned without each fold, so those follow the whole rule.
    Adding `offset` to a value on the test people takes out most of their Monte Carlo error.
    """
    scenario = simulate.scenario(SCENARIOS[censored])
    data = scenario.sample(options.n, seed)
    learners = {"learners": options.learners, "propensity_learners": options.learners}
    settings = learners | MODELS[models] | {"horizon": scenario.horizon, "better": "lower"}

    learned = {"learned": LEARNED} if models == "right" and not options.known_only else {}
    # The curves' earlier times take most of a fit's time, and play no part in its values.
    with warnings.catch_warnings(action="ignore"), mock.patch.object(cohort, "CURVE_POINTS", 1):
        model = of.Model(data=of.Cohort(data, id="id", absorbing=True), **settings)
        found = model.fit(
            known_rules(models) | learned,
            estimators="cv_tmle",
            folds=options.folds,
            random_seed=seed,
            progressbar=False,
        )
        rules = [found.rules["learned"], *found.rules["learned"].fold_rules] if learned else []
        values = [scenario.value(rule, population=TEST_SIZE) + offset for rule in rules]
    names = "estimate", "std_error", "ci_low", "ci_high"
    return np.column_stack([found[name].sel(estimator="cv_tmle") for name in names]), values


def summarise(cells, found, truth):
    estimate, error, low, high = found.T
    miss, covered = estimate - truth, (low <= truth) & (truth <= high)
    bias, coverage = (
        (each.mean(), each.std(ddof=1) / np.sqrt(len(each))) for each in (miss, covered)
    )
    ratio = f"{error.mean() / miss.std(ddof=1):.2f}"
    show(*cells, "{:+.4f} ({:.4f})".format(*bias), "{:.1%} ({:.1%})".format(*coverage), ratio)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--n", type=int, default=5000, help="people in each sample")
    parser.add_argument("--learners", default="glm")
    parser.add_argument("--folds", type=int, default=5, help="at least 3")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--censored", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    parser.add_argument("--known-only", action="store_true", help="learn no rule")
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args()

    scenario, shares = simulate.scenario("cohort"), {}
    truth = {label: scenario.value(rule) for label, rule in known_rules("right").items()}
    offset = truth["below 350"] - scenario.value(THRESHOLD, population=TEST_SIZE)
    static, best = min(truth["never"], truth["at once"]), scenario.value("optimal")
    start_table("censored", "models", "rule", "bias", "coverage", "s.e. over spread")
    for study in product(options.censored, options.models):
        first = 600_000 + 100_000 * list(product(SCENARIOS, MODELS)).index(study)
        seeds = range(first, first + options.replicates)
        tasks = (joblib.delayed(replicate)(*study, options, seed, offset) for seed in seeds)
        found, values = map(np.array, zip(*joblib.Parallel(options.n_jobs)(tasks), strict=True))
        for at, label in enumerate(known_rules(study[1])):
            summarise((*study, label), found[:, at], truth[label])
        if values.size:
            summarise((*study, "learned"), found[:, -1], values[:, 1:].mean(axis=1))
            shares[study[0]] = (static - values[:, 0]) / (static - best)
    if shares:
        start_table("censored", "share of the gap that the learned rule recovers")
    for censored, share in shares.items():
        show(censored, f"{share.mean():.1%} ({share.std(ddof=1) / np.sqrt(len(share)):.1%})")


if __name__ == "__main__":
    main()
