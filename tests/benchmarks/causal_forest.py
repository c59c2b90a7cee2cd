"""Regret of EconML's CausalForestDML, as JSON lines. Needs econml, not odtrformula.

Usage: python causal_forest.py SCENARIO FIRST_SEED SAMPLES
"""

import json
import sys

from econml.dml import CausalForestDML
from regret_scenarios import draw_study, regret
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler


def forest_regret(name, seed):
    w, a, y, new, true_blip = draw_study(name, seed)
    forest = CausalForestDML(
        model_y=RandomForestRegressor(50, min_samples_leaf=10, max_features=0.5, random_state=seed),
        # Correct in every scenario, and the same model that odtrformula uses by default.
        model_t=make_pipeline(StandardScaler(), LogisticRegression()),
        discrete_treatment=True,
        n_estimators=400,
        n_jobs=1,
        random_state=seed,
    )
    return regret(forest.fit(y, a, X=w).effect(new) > 0, true_blip)


if __name__ == "__main__":
    name, first, samples = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    for seed in range(first, first + samples):
        row = {"scenario": name, "seed": seed, "regret": forest_regret(name, seed)}
        print(json.dumps(row), flush=True)
