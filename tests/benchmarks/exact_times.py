"""Bias and coverage on exact times: heaped censoring, and a sequential trial followed to death.

The aim is coverage of 92.5 to 97.5%. Each sample's estimates, errors, limits and truths are kept
as a CSV file under --checkpoints, and a run skips the samples that it finds there.
"""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from parts import run_parts
from personalising import show, start_table

import odtrformula as of
from odtrformula import simulate
from odtrformula.simulate.replicate import REPORTED, _true_regime_values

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
REGIMES = {f"A1={a}, A2={b}": of.regime(of.static(a), of.static(b)) for a in (0, 1) for b in (0, 1)}
REGIMES |= {"tailored": of.regime("all", "L < 0"), "learned": "optimal"}
TEST_SIZE = 8000  # people on whom a learned regime is compared with the best one


@cache
def scenario_at(name, measure, time):
    formula = FORMULA if name == "heaped" else STAGES
    return simulate.scenario(name)._for_study(formula, {"measure": measure, "horizon": time})


def rows(fit, contrast, aims, true_values):
    """Tabulate the fit's own measure and horizon, which is the first aim, and then its curves."""
    found = []
    for measure, time in aims:
        truth = true_values(measure, time)
        truth[" - ".join(contrast)] = truth[contrast[0]] - truth[contrast[1]]
        results = [fit, fit.contrast(*contrast)]
        if (measure, time) != aims[0]:
            results = [each.curves(times=[time], measure=measure) for each in results]
        table = {name: np.append(*(each[name].values for each in results)) for name in REPORTED}
        table |= {"rule": list(truth), "truth": list(truth.values())}
        found.append(pd.DataFrame({"measure": measure, "time": time} | table))
    return pd.concat(found)


def one_decision(seed, truth, **options):
    data = simulate.scenario("heaped").sample(800, seed)
    model = of.Model(FORMULA, data, propensity=0.5, horizon=36, better="lower", **options)
    fit = model.fit(["all", "none"], estimators="cv_tmle", repeats=1, random_seed=seed)
    return rows(fit, ("all", "none"), list(truth), lambda *aim: dict(truth[aim]))


def two_decisions(seed, aims):
    data = simulate.scenario("smart_survival").sample(800, seed)
    aim = {"measure": aims[0][0], "horizon": aims[0][1], "better": "higher"}
    model = of.Model(STAGES, data, propensity=0.5, learners="glm", **aim)
    fit = model.fit(REGIMES, estimators="cv_tmle", repeats=1, random_seed=seed)

    def true_values(*aim):
        # The test people have a seed of their own, so that they are not the sample.
        found = _true_regime_values(
            scenario_at("smart_survival", *aim), fit, TEST_SIZE, seed + 10**6
        )
        return dict(zip(REGIMES, found[:, 0, 0, 0], strict=True))

    return rows(fit, ("learned", "A1=1, A2=0"), aims, true_values)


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
    start_table("study", "measure", "time", "rule", "bias", "coverage", "s.e. over spread")
    for cells, each in found.groupby(["measure", "time", "rule"], sort=False):
        miss, covered = each.estimate - each.truth, each.truth.between(each.ci_low, each.ci_high)
        bias, ratio = f"{miss.mean():+z.4f} ({miss.sem():.4f})", each.std_error.mean() / miss.std()
        show(name, *cells, bias, f"{covered.mean():.1%}", f"{ratio:.2f}")


def heaped(options, name, **model):
    truth = {
        aim: {rule: scenario_at("heaped", *aim).value(rule) for rule in ("all", "none")}
        for aim in [("risk", 36), ("rmst", 36), ("risk", 3)]
    }
    report(options, name, partial(one_decision, truth=truth, **model))


def exact(options):
    heaped(options, "glm", learners="glm")


def periods(options):
    heaped(options, "periods", learners="glm", periods=12)


def default_learners(options):
    heaped(options, "auto")


def sequential(options):
    aims = [("survival", 24), ("survival", 6), ("survival", 12), ("rmst", 24)]
    report(options, "sequential", partial(two_decisions, aims=aims))


if __name__ == "__main__":
    run_parts(__doc__, (exact, periods, default_learners, sequential), "--replicates")
