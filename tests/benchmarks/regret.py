"""Regret of the default learned rule and of CausalForestDML, on the same samples."""

import argparse
import warnings

import joblib
import pandas as pd
from causal_forest import causal_forest
from regret_scenarios import SCENARIOS, draw_study, regret

import odtrformula as of


def our_regret(name, seed):
    w, a, y, new, true_blip = draw_study(name, seed)
    data = pd.DataFrame(w).add_prefix("W")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", of.OdtrWarning)
        model = of.Model(f"Y ~ A * ({' + '.join(data)})", data.assign(A=a, Y=y))
        fit = model.fit("optimal", estimators="gcomp", repeats=1, random_seed=seed)
    treated = fit.rules["optimal"].predict(pd.DataFrame(new).add_prefix("W"))
    return regret(treated.to_numpy() == 1, true_blip)


def forest_regret(name, seed):
    w, a, y, new, true_blip = draw_study(name, seed)
    return regret(causal_forest(seed).fit(y, a, X=w).effect(new) > 0, true_blip)


def both(name, seed):
    return our_regret(name, seed), forest_regret(name, seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=list(SCENARIOS))
    parser.add_argument("--samples", type=int, default=30, help="the paper's scenario gets 5 times")
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()
    print("| scenario | auto | CausalForestDML | difference (s.e.) |\n| --- | --- | --- | --- |")
    for name in options.scenarios:
        seeds = range(5000, 5000 + options.samples * (5 if name == "paper" else 1))
        rows = joblib.Parallel(options.n_jobs)(joblib.delayed(both)(name, seed) for seed in seeds)
        found = pd.DataFrame(rows, columns=["ours", "forest"])
        gap = found.ours - found.forest
        print(
            f"| {name} | {found.ours.mean():.4f} | {found.forest.mean():.4f} "
            f"| {gap.mean():+.4f} ({gap.sem():.4f}) |",
            flush=True,
        )


if __name__ == "__main__":
    main()
