"""What stages cost: time against one stage, and the memory of a large study."""

import resource
import subprocess
import sys
import time
import warnings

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


def analyse(data, n_stages, learners, rules, **options):
    """Each formula has W, the stage's own covariate and the treatment before."""
    stages = [
        of.Stage(f"Y ~ A{k} * (W + L{k})" + f" + A{k - 1}" * bool(k), treatment=f"A{k}")
        for k in range(n_stages)
    ]
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        of.Model(stages, data, learners=learners).fit(rules, random_seed=1, **options)
    return time.perf_counter() - start


def ratios():
    print("| learners | one stage, s | two, over one | ten, over one |\n| --- | --- | --- | --- |")
    for learners in ("glm", "auto"):
        one, two, ten = (
            min(analyse(panel(2000, k), k, learners, "optimal", repeats=1) for _ in range(3))
            for k in (1, 2, 10)
        )
        print(f"| `{learners}` | {one:.2f} | {two / one:.1f} | {ten / one:.1f} |", flush=True)


def memory():
    seconds = analyse(panel(100_000, 5), 5, "glm", None)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"100,000 people, five stages, three rules: {seconds:.0f} s, {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    if sys.argv[1:] == ["memory"]:
        memory()
    else:
        ratios()
        subprocess.run([sys.executable, __file__, "memory"], check=True)
