"""Several stages: bias and coverage against the truth, and regret against linear Q-learning."""

import warnings

import joblib
import numpy as np
import statsmodels.formula.api as smf
from parts import run_parts
from personalising import show, start_table

import odtrformula as of
from odtrformula import simulate

FIRST, SECOND = "Y ~ A1 * (W1 + W2)", "Y ~ W1 + A1 * W2 + A2 * (L + S + A1)"
KNOWN = {"all": "all", "tailored": of.regime("W2 > 0", "L > 0")}
LEARNED = {"learned": "optimal"}


def stages(first=FIRST, second=SECOND, **options):
    return [of.Stage(first, treatment="A1", **options), of.Stage(second, treatment="A2", **options)]


WRONG_OUTCOMES = [
    of.Stage(FIRST, treatment="A1", learners="~ A1"),
    of.Stage(SECOND, treatment="A2", learners="~ A1 + A2"),
]
WRONG_WEIGHTS = stages(propensity="~ 1", missingness="~ 1")
TRIAL = [
    of.Stage(FIRST, treatment="A1", propensity=0.5),
    of.Stage("Y ~ W1 + A2 * (S + A1)", treatment="A2", propensity=0.5, eligible="R == 0"),
]
# name: (scenario, stages, rules)
STUDIES = {
    "cohort": ("two_stages", stages(), LEARNED | KNOWN),
    "cohort, outcome models wrong": ("two_stages", WRONG_OUTCOMES, KNOWN),
    "cohort, propensities and dropout wrong": ("two_stages", WRONG_WEIGHTS, KNOWN),
    "trial": ("smart", TRIAL, LEARNED | {"all": "all"}),
}


def study(options, name, scenario, model, rules, seed, replicates, **settings):
    found = simulate.run(
        scenario,
        model,
        rules,
        replicates=min(replicates, options.at_most),
        contrasts=[("learned", "all")] * ("learned" in rules),
        estimators="cv_tmle",
        checkpoint=options.checkpoints / f"stages-{seed}",
        random_seed=seed,
        n_jobs=options.n_jobs,
        **settings,
    ).sel(estimator="cv_tmle", target="own", truth="population")
    for label in found["rule"].values:
        own = found.sel(rule=label)
        spread = (own.estimate - own.true_value).std()
        bias = f"{own.bias.item():+.4f} ({own.bias_mc_error.item():.4f})"
        show(
            name, label, bias, f"{own.coverage.item():.1%}", f"{own.std_error.mean() / spread:.2f}"
        )


def coverage(options):
    start_table("study", "regime", "bias", "coverage", "s.e. over spread")
    for seed, (name, each) in enumerate(STUDIES.items(), 400):
        study(options, name, *each, seed, 500, learners="glm", propensity_learners="glm")


def default_learners(options):
    start_table("study", "regime", "bias", "coverage", "s.e. over spread")
    study(options, "cohort", "two_stages", stages(), LEARNED | {"all": "all"}, 410, 500)


def q_learning(data):
    """Least squares on the same formulas, last stage first."""

    def best(fit, treatment):
        return lambda people: (
            fit.predict(people.assign(**{treatment: 1}))
            > fit.predict(people.assign(**{treatment: 0}))
        )

    stayed = data.dropna()
    second = smf.ols(SECOND, stayed).fit()
    reachable = np.maximum(*(second.predict(stayed.assign(A2=arm)) for arm in (0, 1)))
    return [best(smf.ols(FIRST, stayed.assign(Y=reachable)).fit(), "A1"), best(second, "A2")]


def regrets(name, n, replicate, **options):
    scenario = simulate.scenario(name)
    data = scenario.sample(n, 500_000 + replicate)
    with warnings.catch_warnings(action="ignore"):
        model = of.Model(stages(), data, missing="model")
        fit = model.fit(
            {"learned": "optimal"}, estimators="gcomp", random_seed=replicate, **options
        )
        ours = [rule.predict for rule in fit.rules["learned"].stages.values()]
        values = [
            scenario._value(
                lambda at, people, own=rules: np.asarray(own[at](people), float), 20_000, replicate
            )
            for rules in (scenario._optimal, ours, q_learning(data))
        ]
    return values[0] - np.array(values[1:])


def regret(options):
    start_table("scenario", "n", "default", "linear Q-learning", "ratio")
    for name in ("two_stages", "curved_stages"):
        count = min(100, options.at_most)
        tasks = (joblib.delayed(regrets)(name, 1000, at) for at in range(count))
        found = np.array(joblib.Parallel(options.n_jobs)(tasks))
        ours, theirs = found.mean(axis=0)
        error = np.std(found[:, 0] - ours / theirs * found[:, 1]) / np.sqrt(count) / theirs
        show(name, "1,000", f"{ours:.4f}", f"{theirs:.4f}", f"{ours / theirs:.2f} ({error:.2f})")


if __name__ == "__main__":
    parts = coverage, default_learners, regret
    run_parts(__doc__, parts, "--at-most", "replicates, for a trial run")
