"""Why the paper's G-computation is more biased than ours with the larger libraries.

SL.ODTR fits the outcome on the columns (A, W) and predicts on (W, A). This adds to our estimate
what that swap does to R's own SVM, neural net and MARS, at our ensemble's weights. Needs Rscript.
"""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd

import odtrformula as of
from odtrformula import simulate

SWAP_IN_R = """
source("r_learners.R"); rows <- read.csv(file("stdin")); W <- rows[1:4]
for (name in c("svm", "net", "mars")) {
  value <- function(new) {
    set.seed(1)
    mean(suppressWarnings(learners[[name]](data.frame(A = rows$A, W), rows$Y, new, TRUE)))
  }
  cat(value(data.frame(W, A = rows$best)) - value(data.frame(A = rows$best, W)), "")
}
"""
SCENARIO = simulate.scenario("independent")


def estimates(seed):
    data = SCENARIO.sample(1000, seed)
    model = of.Model("Y ~ A * (W1 + W2 + W3 + W4)", data, learners="moderate", propensity="A ~ 1")
    fit = model.fit(SCENARIO.optimal_rule, estimators="gcomp", random_seed=seed)
    weights = fit["learner_weight"].loc["outcome", ["svm", "neural_net", "mars"], "whole sample"]
    rows = data.assign(best=SCENARIO.optimal_rule(data)).to_csv(index=False)
    command = ["Rscript", "-e", SWAP_IN_R]
    printed = subprocess.check_output(command, input=rows, text=True, cwd=Path(__file__).parent)
    ours = fit["estimate"].item()
    return {"ours": ours, "swapped": ours + weights.values @ np.array(printed.split(), float)}


if __name__ == "__main__":
    bias = pd.DataFrame(map(estimates, range(25))) - SCENARIO.value("optimal")
    print(bias.agg(["mean", "sem"]).round(4))
