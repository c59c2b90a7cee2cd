"""What stages cost: time against one stage, time to compile, and the memory of a large study."""

import resource
import subprocess
import sys
import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

import odtrformula as of


def panel(n, n_stages):
    rng = np.random.default_rng(0)
    columns, level, outcome = {"W": rng.normal(size=n)}, 0, 0
    for k in range(n_stages):
        columns[f"L{k}"] = level = rng.normal(0.5 * level + 0.3 * columns["W"])
        columns[f"A{k}"] = arm = rng.binomial(1, expit(0.5 * level))
        outcome, level = outcome + arm * level, level + 0.3 * arm
    return pd.DataFrame(columns).assign(Y=rng.binomial(1, expit(outcome / n_stages)))


def in_stages(n_stages):
    """Each formula has W, the stage's own covariate and the treatment before."""
    return [
        of.Stage(f"Y ~ A{k} * (W + L{k})" + f" + A{k - 1}" * bool(k), treatment=f"A{k}")
        for k in range(n_stages)
    ]


def last_alone(n_stages):
    """One decision with the same history, which the default propensity and rule read in full."""
    *earlier, last = in_stages(n_stages)
    history = "".join(f" + A{k} + L{k}" for k in range(len(earlier)))
    return [of.Stage(last.formula + history, treatment=last.treatment)]


def analyse(data, stages, learners, rules, **options):
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        of.Model(stages, data, learners=learners).fit(rules, random_seed=1, **options)
    return time.process_time() - start


def ratios():
    print("| learners | stages | seconds | over the mean stage alone | over the first alone |")
    print("| --- | --- | --- | --- | --- |")
    for learners, k in product(("glm", "auto"), (2, 10)):
        data = panel(2000, k)
        whole, *alone = (
            min(analyse(data, stages, learners, "optimal", repeats=1) for _ in range(3))
            for stages in (in_stages(k), *map(last_alone, range(1, k + 1)))
        )
        over = (f"{whole / each:.1f}x" for each in (np.mean(alone), alone[0]))
        cells = f"`{learners}`", k, f"{whole:.2f}", *over
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


def compile_time(n_stages):
    data, stages, times = panel(2000, n_stages), in_stages(n_stages), []
    for _ in range(5):
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            of.Model(stages, data)
        times.append(time.process_time() - start)
    return min(times)


def compiling():
    """Linear growth would give a ratio of 4, and reading the history anew at each stage 16."""
    few, many = compile_time(10), compile_time(40)
    print(f"Compiling 10 stages: {few:.3f} s; 40 stages: {many:.3f} s, {many / few:.1f}x")


def memory():
    seconds = analyse(panel(100_000, 5), in_stages(5), "glm", None)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"100,000 people, five stages, three rules: {seconds:.0f} s, {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    if sys.argv[1:] == ["memory"]:
        memory()
    else:
        ratios()
        compiling()
        subprocess.run([sys.executable, __file__, "memory"], check=True)
