"""Processor time as a ratio to peers, in one run and on one thread each.

Needs the `bench` extra, and Rscript with earth, nnet, e1071, rpart and randomForest.
"""

import argparse
import shutil
import statistics
import subprocess
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import cleverly
import doubleml
import numpy as np
from causal_forest import causal_forest
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

import odtrformula as of
from odtrformula import simulate
from odtrformula.learners import ForestClassifier, ForestRegressor

COVARIATES = ["W1", "W2", "W3", "W4"]
FORMULA = "Y ~ A * (W1 + W2 + W3 + W4)"
PAPER = {"repeats": 1, "variance": "paper", "targeting": "fold"}


def draw(n):
    return simulate.scenario("independent").sample(n, random_seed=1)


def seconds(*works, runs):
    """Median times after a warm-up. The works take turns, so that they meet the same load."""
    times = np.empty((runs + 1, len(works)))
    for run, at in np.ndindex(times.shape):
        started = time.process_time()
        works[at]()
        times[run, at] = time.process_time() - started
    return [statistics.median(column) for column in times[1:].T]


def show(work, ours, peer, theirs, target):
    print(
        f"| {work} | {ours:.3g} s | {peer} | {theirs:.4g} s | {theirs / ours:.1f}x | {target}x |",
        flush=True,
    )


def paper_analysis(data, library):
    outcome = rule = library
    if library == "aggressive":  # as many trees as R grows
        outcome = ["moderate", ForestClassifier(1000)]
        rule = ["moderate", ForestRegressor(1000)]
    learned = of.optimal(learners=rule, risk="value", pseudo_outcome="in_sample")
    model = of.Model(FORMULA, data, learners=outcome, propensity="A ~ 1")
    model.fit({"learned": learned, "all": "all", "none": "none"}, **PAPER, random_seed=1)


def against_r():
    if shutil.which("Rscript") is None:
        print("Rscript is not installed, so the paper's libraries are not compared.")
        return
    data = draw(1000)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        command = ["Rscript", "r_schedule.R", path]
        prices = subprocess.check_output(command, cwd=Path(__file__).parent, text=True).split()
    for (library, runs, target), price in zip(
        [("univariate", 9, 100), ("moderate", 3, 30), ("aggressive", 1, 10)], prices, strict=True
    ):
        (ours,) = seconds(partial(paper_analysis, data, library), runs=runs)
        show(f"`{library}`", ours, "the authors' schedule in R", float(price), target)


def against_forest():
    data = draw(1000)
    w, a, y = data[COVARIATES].to_numpy(), data.A.to_numpy(), data.Y.to_numpy()
    fold = np.arange(len(data)) % 10

    def forests():
        causal_forest(0).fit(y, a, X=w).effect(w)
        for held in (fold == at for at in range(10)):
            causal_forest(0).fit(y[~held], a[~held], X=w[~held]).effect(w[held])

    def ours(repeats):
        of.Model(FORMULA, data).fit(repeats=repeats, random_seed=1)

    one, default, theirs = seconds(partial(ours, 1), partial(ours, "auto"), forests, runs=3)
    show("`auto`, one partition", one, "CausalForestDML, 11 fits", theirs, 12)
    show("`auto`, with its default repeats", default, "CausalForestDML, 11 fits", theirs, 1)


def against_average_effects(n):
    data = draw(n)

    def logistic():
        return LogisticRegression(C=np.inf)

    def ours():
        model = of.Model(FORMULA, data, learners="glm")
        model.fit(["all", "none"], random_seed=1).contrast("all", "none")

    def with_doubleml():
        table = doubleml.DoubleMLData(data, "Y", "A", COVARIATES)
        doubleml.DoubleMLIRM(table, logistic(), logistic(), n_folds=10).fit()

    def with_cleverly():
        design = cleverly.PointTreatment(outcome="Y", treatment="A", adjustment=tuple(COVARIATES))
        cleverly.CausalStudy(data, design=design).identify(cleverly.ATE(reference=0)).estimate(
            outcome_learner=logistic(),
            treatment_learner=logistic(),
            n_folds=10,
            simultaneous=False,
            random_state=1,
        )

    mine, *peers = seconds(ours, with_doubleml, with_cleverly, runs=21 if n < 10_000 else 3)
    faster = ["DoubleML", "cleverly"][np.argmin(peers)]
    show(f"all against none, `glm`, n = {n:,}", mine, faster, min(peers), 4)


def main():
    parts = {
        "r": against_r,
        "forest": against_forest,
        "small": partial(against_average_effects, 1000),
        "large": partial(against_average_effects, 100_000),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| work | ours | peer | its time | ratio | target |\n" + "| --- " * 6 + "|")
    with threadpool_limits(1):
        for part in options.parts:
            parts[part]()


if __name__ == "__main__":
    main()
