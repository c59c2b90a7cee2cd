"""The summaries against known truths: sizes of tests, bounds, imputation, importance and time."""

import time
import warnings
from functools import partial

import joblib
import numpy as np
import pandas as pd
from parts import run_parts
from personalising import EFFECTS, FORMULA, show, start_table
from scipy.special import expit

import odtrformula as of

STATIC = ["all", "none"]


def quietly(function, replicate):
    with warnings.catch_warnings(action="ignore", category=of.OdtrWarning):
        return function(replicate)


def replicated(options, function, count=500):
    tasks = (joblib.delayed(quietly)(function, at) for at in range(min(count, options.at_most)))
    return np.array(joblib.Parallel(options.n_jobs)(tasks), dtype=float)


def rejections(effect, n, rule, learners, replicate):
    data = EFFECTS[effect].sample(n, 600_000 + replicate)
    fit = of.Model(FORMULA, data, learners=learners).fit(
        {"learned": rule, "all": "all", "none": "none"},
        estimators="cv_tmle",
        repeats=1,
        random_seed=replicate,
    )
    by_quarter = fit.subgroups("W2", breaks=4).contrast(*STATIC)["p_interaction"][0]
    others = fit.effect_by("W1")["p_value"], fit.effect_by("W2", breaks=4)["p_value"], by_quarter
    return np.append(fit.heterogeneity()["p_value"][0, 0], others) < 0.05


def sizes(options):
    tests = "calibration", "curve", "levels", "subgroups"
    start_table("learner", "effect", "n", *tests)
    for name, rule, learners, n in (
        ("`glm`", "optimal", "glm", 1000),
        ("tree", of.tree(), "glm", 1000),
        ("`auto`", "optimal", "auto", 300),
    ):
        for effect in ("none", "constant"):
            rates = replicated(options, partial(rejections, effect, n, rule, learners)).mean(axis=0)
            show(name, effect, f"{n:,}", *(f"{each:.1%}" for each in rates))


def rank_tests(n_covariates, repeats, replicate):
    """With no effect. Without covariates of their own, people are in ten sites that have one."""
    rng, options = np.random.default_rng(replicate), {"learners": "glm", "propensity": 0.5}
    data = pd.DataFrame(rng.normal(size=(400, n_covariates))).add_prefix("W")
    data = data.assign(A=rng.integers(2, size=400), Y=rng.normal(size=400))
    if not n_covariates:
        options["cluster"], site = "site", rng.integers(10, size=400)
        volume, chance = rng.normal(size=(2, 10))[:, site]
        data = data.assign(site=site, W0=volume, Y=data.Y + data.A * chance / 2)
    model = of.Model(f"Y ~ A * ({' + '.join(data.filter(like='W'))})", data, **options)
    fit = model.fit("optimal", estimators="cv_tmle", repeats=repeats, random_seed=replicate)
    tests = fit.heterogeneity().dataset.isel(arm=0, measure=slice(3))
    return np.append(tests["p_value"] < 0.05, tests["ci_high"][1] < 0)


def ranks(options):
    tests = "calibration", "area", "top minus bottom", "area's interval is below zero"
    start_table("covariates", "partitions", *tests)
    for name, n_covariates, repeats in (
        ("one", 1, 1),
        ("one", 1, 3),
        ("four", 4, 1),
        ("one, of ten sites", 0, 1),
    ):
        rates = replicated(options, partial(rank_tests, n_covariates, repeats), 300).mean(axis=0)
        show(name, repeats, *(f"{each:.1%}" for each in rates))


def stump_covers(repeats, replicate):
    data = EFFECTS["none"].sample(400, replicate)
    rules = {"tree": of.tree(depth=1), "all": "all"}
    fit = of.Model("Y ~ A * (W1 + W2 + W3 + W4)", data, learners="glm").fit(
        rules, estimators="cv_tmle", repeats=repeats, random_seed=replicate
    )
    return fit.contrast(*rules)["p_value"].item() > 0.05


def stumps(options):
    start_table("partitions", "coverage")
    for repeats in (1, 2, 3, 5):
        show(repeats, f"{replicated(options, partial(stump_covers, repeats), 600).mean():.1%}")


def with_hidden_confounder(n, seed):
    """The effect is 1. U is a fair coin, and nobody measures it."""
    rng = np.random.default_rng(seed)
    W, U = rng.normal(size=n), rng.choice([-1, 1], n)
    A = rng.binomial(1, expit(0.4 * W + 0.5 * U))
    return pd.DataFrame({"W": W, "U": U, "A": A, "Y": rng.normal(A + W + 0.5 * U)})


def true_strength():
    d = with_hidden_confounder(2_000_000, 0)
    long, (low, high) = expit(0.4 * d.W + 0.5 * d.U), (expit(0.4 * d.W + u / 2) for u in (-1, 1))
    short = (low + high) / 2
    mean_u = np.where(d.A, (high - low) / (2 * short), (low - high) / (2 - 2 * short))
    explained = np.mean((0.5 * (d.U - mean_u)) ** 2)
    squares = [np.mean(1 / (g * (1 - g))) for g in (short, long)]
    return explained / (1 + explained), 1 - squares[0] / squares[1]


def bounds_hold(strength, replicate):
    model = of.Model("Y ~ A * W", with_hidden_confounder(1000, 1 + replicate), learners="glm")
    gap = model.fit(STATIC, estimators="cv_tmle", random_seed=replicate).contrast(*STATIC)
    found = gap.sensitivity(*strength)
    covered = [
        (each["ci_low"] <= 1).item() and (each["ci_high"] >= 1).item() for each in (gap, found)
    ]
    return found["estimate"].item(), found["lower"].item(), *covered


def hidden_confounder(options):
    start_table(
        "cf_y", "cf_d", "mean estimate", "mean lower bound", "plain interval", "bounds' interval"
    )
    strength = true_strength()
    estimate, lower, *covered = replicated(options, partial(bounds_hold, strength)).mean(axis=0)
    show(*(f"{each:.3f}" for each in (*strength, estimate, lower)), *(f"{c:.1%}" for c in covered))


def with_gaps(replicate, n=500):
    """X confounds, and is missing more often where Y is high. The effect is 1 for everyone."""
    rng = np.random.default_rng([1, replicate])
    A, W = rng.integers(2, size=n), rng.normal(size=n)
    X = rng.normal(0.8 * A + 0.3 * W)
    Y = rng.normal(A + X + 0.5 * W)
    return pd.DataFrame(
        {"A": A, "W": W, "Y": Y, "X": np.where(rng.random(n) < expit(0.5 * Y - 1), np.nan, X)}
    )


def impute(data, replicate, m=10):
    """Draws from the posterior of a normal regression on W and Y, within each arm."""
    rng, copies = np.random.default_rng([2, replicate]), [data.copy() for _ in range(m)]
    for _, arm in data.groupby("A"):
        Z, known = arm[["W", "Y"]].assign(one=1).to_numpy(), arm.X.notna().to_numpy()
        slopes, (squares,), *_ = np.linalg.lstsq(Z[known], arm.X[known])
        for each in copies:
            variance = squares / rng.chisquare(known.sum() - 3)
            drawn = rng.multivariate_normal(slopes, variance * np.linalg.inv(Z[known].T @ Z[known]))
            each.loc[arm.index[~known], "X"] = rng.normal(Z[~known] @ drawn, np.sqrt(variance))
    return copies


def errors_with_gaps(replicate):
    data, rules, found = (
        with_gaps(replicate),
        {"learned": of.optimal(cost=1), "all": "all", "none": "none"},
        [],
    )
    for given in (data.fillna(data.X.median()), impute(data, replicate)):
        model = of.Model("Y ~ A * (X + W)", given, learners="glm")
        fit = model.fit(rules, estimators="cv_tmle", repeats=1, folds=5, random_seed=replicate)
        found.append(fit.contrast(*STATIC))
    # The effect equals its cost, so the rule follows chance, and its value is the share it treats.
    people = with_gaps(10**6, 4000).assign(
        X=lambda d: np.random.default_rng(0).normal(0.8 * d.A + 0.3 * d.W)
    )
    versions = [v for source in fit._sources for v in source.rules["learned"].fold_rules]
    treated = np.mean([version.predict(people).mean() for version in versions])
    found.append(fit.contrast("learned", "none"))
    return [
        [each["estimate"].item() - truth, each["ci_low"].item() <= truth <= each["ci_high"].item()]
        for each, truth in zip(found, (1, 1, treated), strict=True)
    ]


def imputation(options):
    start_table("the gaps are", "quantity", "bias", "coverage")
    found = replicated(options, errors_with_gaps)
    names = [
        ("given the median", "all less none"),
        ("imputed", "all less none"),
        ("imputed", "learned less none"),
    ]
    for name, (error, covered) in zip(names, found.transpose(1, 2, 0), strict=True):
        show(
            *name,
            f"{error.mean():+.3f} ({error.std() / np.sqrt(len(error)):.3f})",
            f"{covered.mean():.1%}",
        )


def with_modifiers(n, n_noise, seed):
    rng = np.random.default_rng([3, seed])
    names = ["modifier", "strong", "curved", *(f"noise{at}" for at in range(n_noise))]
    d = pd.DataFrame(rng.normal(size=(n, len(names))), columns=names).assign(
        site=rng.choice(list("abcd"), n)
    )
    d["A"] = rng.binomial(1, expit(0.4 * d.strong))
    effect = 0.5 * np.tanh(2 * d.modifier) + 0.7 * d.site.isin(["a", "b"])
    return d.assign(Y=rng.normal(3 * d.strong + 1.5 * d.curved**2 + d.A * effect))


def is_ranked_first(replicate):
    model = of.Model("Y ~ A + .", with_modifiers(2000, 6, replicate))
    fit = model.fit("optimal", estimators="cv_tmle", repeats=1, random_seed=replicate)
    return set(fit.importance()["covariate"].values[:2]) == {"modifier", "site"}


def importance(options):
    print(
        f"\nBoth modifiers first: {replicated(options, is_ranked_first, 100).mean():.0%}",
        flush=True,
    )


def added_time(n, n_noise, replicate):
    start = time.process_time()
    fit = of.Model("Y ~ A + .", with_modifiers(n, n_noise, replicate)).fit(random_seed=replicate)
    middle = time.process_time()
    fit.heterogeneity(), fit.importance(), fit.profile(), fit.effect_by("modifier"), fit.balance()
    fit.effect_modifiers(), fit.contrast(*STATIC).sensitivity()
    return middle - start, time.process_time() - middle


def cost(options):
    start_table("rows", "covariates", "default fit, s", "every summary, s", "added")
    quietly(partial(added_time, 200, 0), 0)
    for n, n_noise in ((300, 0), (1000, 6), (2000, 46)):
        fit, added = quietly(partial(added_time, n, n_noise), 1)
        show(f"{n:,}", n_noise + 4, f"{fit:.1f}", f"{added:.2f}", f"{added / fit:.0%}")


if __name__ == "__main__":
    parts = sizes, ranks, stumps, hidden_confounder, imputation, importance, cost
    run_parts(__doc__, parts, "--at-most", "replicates, for a trial run")
