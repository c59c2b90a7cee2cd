"""Blip error on ACIC 2016, beside a causal forest, BART and a Bayesian causal forest.

The ten instances come with the package causallib: real covariates from the Collaborative Perinatal
Project, with treatments and outcomes simulated by Dorie, Hill, Shalit, Scott and Cervone (2019).
"""

import argparse
import warnings
from importlib import util
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from causal_forest import causal_forest
from sklearn.linear_model import LogisticRegressionCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

import odtrformula as of

TRAINING_ROWS = 1_500
SAMPLER = {"num_gfr": 20, "num_burnin": 500, "num_mcmc": 1000}


def instance(number):
    """The study, and each row's true blip."""
    folder = Path(util.find_spec("causallib").origin).parent / "datasets/data/acic_challenge_2016"
    covariates, truth = (pd.read_csv(folder / name) for name in ("x.csv", f"zymu_{number}.csv"))
    data = covariates.assign(A=truth.z, Y=np.where(truth.z, truth.y1, truth.y0))
    return data, (truth.mu1 - truth.mu0).to_numpy()


def formula(data):
    return f"Y ~ A * ({' + '.join(data.columns.drop(['A', 'Y']))})"


def split(data, seed):
    """Training rows, and the others. Those with a level that training lacks are not scored."""
    training = np.random.default_rng(seed).permutation(len(data)) < TRAINING_ROWS
    levels = data.select_dtypes(exclude="number")
    known = levels.apply(lambda column: column.isin(column[training])).all(axis=1).to_numpy()
    return training, ~training & known


def numbers(data):
    return pd.get_dummies(data.drop(columns=["A", "Y"]), dtype=float).to_numpy(float)


def shrunk_logistic():
    regression = LogisticRegressionCV(Cs=np.logspace(-3, 0, 7), cv=3, scoring="neg_log_loss")
    return make_pipeline(StandardScaler(), regression)


def ours(data, training, test, seed):
    fit = of.Model(formula(data), data[training]).fit(
        "optimal", estimators="gcomp", repeats=1, random_seed=seed
    )
    return fit.rules["optimal"].blip(data[test]).to_numpy()


def forest(data, training, test, seed):
    w, model = numbers(data), causal_forest(seed)
    model.model_t = shrunk_logistic()
    return model.fit(data.Y[training], data.A[training], X=w[training]).effect(w[test])


def bart(data, training, test, seed):
    """One sum of trees on the treatment, the covariates and the estimated propensity."""
    import stochtree

    w, a, y = numbers(data), data.A.to_numpy(float), data.Y.to_numpy()
    w = np.column_stack([w, shrunk_logistic().fit(w[training], a[training]).predict_proba(w)[:, 1]])
    model = stochtree.BARTModel()
    general = {"random_seed": seed, "num_threads": 1}
    model.sample(np.column_stack([a, w])[training], y[training], general_params=general, **SAMPLER)
    control, treated = (
        model.predict(np.insert(w[test], 0, arm, axis=1), type="mean", terms="y_hat")
        for arm in (0, 1)
    )
    return treated - control


def bcf(data, training, test, seed):
    import stochtree

    w, a, y = numbers(data), data.A.to_numpy(float), data.Y.to_numpy()
    propensity = shrunk_logistic().fit(w[training], a[training]).predict_proba(w)[:, 1]
    model = stochtree.BCFModel()
    general = {"random_seed": seed, "num_threads": 1}
    model.sample(
        w[training],
        a[training],
        y[training],
        propensity[training],
        general_params=general,
        **SAMPLER,
    )
    return model.predict(w[test], a[test], propensity[test], type="mean", terms="cate")


METHODS = {"auto": ours, "CausalForestDML": forest, "BART": bart, "BCF": bcf}


def blip_error(method, number):
    data, blip = instance(number)
    training, test = split(data, number)
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        found = METHODS[method](data, training, test, number)
    return np.sqrt(np.mean((np.ravel(found) - blip[test]) ** 2))


def average_effect(number):
    """On all rows: the error of the default estimate, its standard error, and whether it covers."""
    data, blip = instance(number)
    with warnings.catch_warnings(action="ignore"):
        fit = of.Model(formula(data), data).fit(["all", "none"], random_seed=number)
    row = fit.contrast("all", "none").summary().loc["all - none", "cv_tmle"]
    return row.estimate - blip.mean(), row.std_error, 1 * (row.ci_low <= blip.mean() <= row.ci_high)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances", nargs="*", type=int, default=range(1, 11))
    parser.add_argument("--methods", nargs="+", default=list(METHODS))
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()
    parallel, instances = joblib.Parallel(options.n_jobs), list(options.instances)
    table = pd.DataFrame(index=instances)
    for method in options.methods:
        table[method] = parallel(joblib.delayed(blip_error)(method, at) for at in instances)
    effects = parallel(joblib.delayed(average_effect)(at) for at in instances)
    table[["effect's error", "its s.e.", "covered"]] = effects
    means = table.groupby(np.where(table.index <= 5, "mean, 1 to 5", "mean, 6 to 10")).mean()
    print(f"| instance | {' | '.join(table)} |\n" + "| --- " * (1 + table.shape[1]) + "|")
    for label, row in pd.concat([table, means]).iterrows():
        print(f"| {label} | {' | '.join(f'{value:.2f}' for value in row)} |")


if __name__ == "__main__":
    main()
