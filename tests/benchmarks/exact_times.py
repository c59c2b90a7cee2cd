"""Bias and coverage on exact times: heaped censoring, and a sequential trial followed to death.

The aim is coverage of 92.5 to 97.5%. Each sample's estimates, errors, limits and truths are kept
as a CSV file under --checkpoints, and a run skips the samples that it finds there.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from parts import run_parts
from personalising import show, start_table

import odtrformula as of
from odtrformula import simulate
from odtrformula.simulate.replicate import REPORTED

FORMULA = "Surv(time, status) ~ A * (W1 + W2) + W3"
STAGES = [
    of.Stage("Surv(time, status) ~ A1 + W1 + W2", treatment="A1", censoring="~ W1"),
    of.Stage(
        "Surv(time, status) ~ W1 + A2 * (L + A1)",
        treatment="A2",
        eligible="R == 1",
        at="response_time",
        censoring="~ L",
    ),
]
KNOWN = {f"A1={a}, A2={b}": of.regime(of.static(a), of.static(b)) for a in (0, 1) for b in (0, 1)}
KNOWN["tailored"] = of.regime("all", "L < 0")
TEST_SIZE = 20_000  # people on whom a learned regime is compared with the best one


def scenario_at(name, measure, time):
    formula = FORMULA if name == "heaped" else STAGES
    return simulate.scenario(name)._for_study(formula, {"measure": measure, "horizon": time})


def true_values(name, aims, rules):
    return {
        aim: {label: scenario_at(name, *aim).value(rule) for label, rule in rules.items()}
        for aim in aims
    }


def rows(fit, contrast, truths):
    """Tabulate the fit's own measure and horizon, which come first, and then its curves."""
    found, both = [], [fit, fit.contrast(*contrast)]
    for (measure, time), values in truths.items():
        truth = values | {" - ".join(contrast): values[contrast[0]] - values[contrast[1]]}
        results = both
        if found:
            results = [each.curves(times=[time], measure=measure) for each in results]
        table = {name: np.append(*(each[name].values for each in results)) for name in REPORTED}
        table |= {"rule": list(truth), "truth": list(truth.values())}
        found.append(pd.DataFrame({"measure": measure, "time": time} | table))
    return pd.concat(found)


def one_decision(seed, truth, **options):
    data = simulate.scenario("heaped").sample(800, seed)
    model = of.Model(FORMULA, data, propensity=0.5, horizon=36, better="lower", **options)
    fit = model.fit(["all", "none"], estimators="cv_tmle", repeats=1, random_seed=seed)
    return rows(fit, ("all", "none"), truth)


def two_decisions(seed, truth):
    scenario = simulate.scenario("smart_survival")
    aim = {"horizon": 24, "measure": "survival", "better": "higher"}
    model = of.Model(STAGES, scenario.sample(800, seed), propensity=0.5, learners="glm", **aim)
    fit = model.fit(
        KNOWN | {"learned": "optimal"}, estimators="cv_tmle", repeats=1, random_seed=seed
    )

    def as_learned(at, people):
        """CV-TMLE values the regimes that were learned without each fold, so each takes a share."""
        rules = fit.rules["learned"].stages[STAGES[at].treatment].fold_rules
        shares = people.groupby(people.index * len(rules) // TEST_SIZE)
        return np.concatenate([rules[fold].predict(own) for fold, own in shares])

    # Both regimes meet the same new people, which takes out most of the Monte Carlo error.
    learned, best = (
        scenario._course(policy, TEST_SIZE, seed + 10**6)[-1][0]
        for policy in (as_learned, scenario._at_best)
    )
    values = {}
    for aim, known in truth.items():
        mean_of = scenario_at("smart_survival", *aim)._mean_of
        shortfall = np.mean(mean_of(best) - mean_of(learned))
        values[aim] = {rule: known[rule] for rule in KNOWN} | {"learned": known["best"] - shortfall}
    return rows(fit, ("learned", "A1=1, A2=0"), values)


def kept(path, analyse, seed):
    if not path.exists():
        with warnings.catch_warnings(action="ignore"):
            analyse(seed).to_csv(unfinished := path.with_suffix(".part"), index=False)
        unfinished.replace(path)
    return pd.read_csv(path)


def report(options, name, analyse):
    (folder := options.checkpoints / f"exact-times-{name}").mkdir(parents=True, exist_ok=True)
    seeds = range(options.replicates)
    tasks = (delayed(kept)(folder / f"{seed}.csv", analyse, seed) for seed in seeds)
    found = pd.concat(Parallel(options.n_jobs)(tasks))
    start_table(
        "study", "measure", "time", "rule", "bias", "coverage", "Wald's", "s.e. over spread"
    )
    for cells, each in found.groupby(["measure", "time", "rule"], sort=False):
        miss, covered = each.estimate - each.truth, each.truth.between(each.ci_low, each.ci_high)
        bias, ratio = f"{miss.mean():+z.4f} ({miss.sem():.4f})", each.std_error.mean() / miss.std()
        wald = miss.abs() <= 1.96 * each.std_error
        show(name, *cells, bias, f"{covered.mean():.1%}", f"{wald.mean():.1%}", f"{ratio:.2f}")


def heaped(options, name, **model):
    aims = ("risk", 36), ("rmst", 36), ("risk", 3)
    truth = true_values("heaped", aims, {"all": "all", "none": "none"})
    report(options, name, partial(one_decision, truth=truth, **model))


def exact(options):
    heaped(options, "glm", learners="glm")


def periods(options):
    heaped(options, "periods", learners="glm", periods=12)


def default_learners(options):
    heaped(options, "auto")


def sequential(options):
    aims = [("survival", 24), ("survival", 6), ("survival", 12), ("rmst", 24)]
    truth = true_values("smart_survival", aims, KNOWN | {"best": "optimal"})
    report(options, "sequential", partial(two_decisions, truth=truth))


if __name__ == "__main__":
    run_parts(__doc__, (exact, periods, default_learners, sequential), "--replicates")
