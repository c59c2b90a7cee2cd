"""The analyses whose numbers are frozen, and how their numbers are read.

The release that wrote the fixtures must be able to run this file too: see freeze.py.
"""

import inspect
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import odtrformula as of

HERE = Path(__file__).parent
ESTIMATORS = ["gcomp", "iptw", "iptw_dr", "tmle", "cv_tmle", "online"]

# Every analysis is built by the three functions below. When a release changes a default, add
# here the arguments that ask for the released method. The fixtures stay as they are.
MODEL_OPTIONS = {"learners": "glm", "propensity_learners": "glm"}
FIT_OPTIONS = {"estimators": ESTIMATORS, "folds": "fold", "random_seed": 7}
if "variance" in inspect.signature(of.Model.fit).parameters:
    FIT_OPTIONS |= {"repeats": 1, "variance": "paper", "targeting": "fold"}
OPTIMAL_OPTIONS = {"learners": "glm"}
TREE_OPTIONS = {}


def optimal(formula, **options):
    return of.optimal(formula, **OPTIMAL_OPTIONS | options)


def tree(formula, **options):
    return of.tree(formula, **TREE_OPTIONS | options)


def run(formula, rules, fit=None, data=None, **options):
    model = of.Model(formula, study() if data is None else data, **MODEL_OPTIONS | options)
    return model.fit(rules, **FIT_OPTIONS | (fit or {}))


def study():
    return pd.read_csv(HERE / "study.csv")


def quietly(function, *arguments):
    """Advice may be added or reworded; the promise is about numbers."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", of.OdtrWarning)
        return function(*arguments)


def _usual():
    return {"learned": optimal("~ x + z"), "all": "all", "none": "none"}


def _known():
    data = study()
    return {
        "where": "x > 0 & site != 'west'",
        "arms": "ifelse(z < 0.2, 1, 0)",
        "function": lambda people: people.z > people.x,
        "listed": data.x.abs() < 0.6,
        "coin": of.stochastic(0.3),
        "leaning": of.stochastic("plogis(x)"),
        "observed": "observed",
        "static": of.static(1),
    }


def _ensembles(**options):
    library = {"x": "~ x", "z": "~ z", "site": "~ x + site"}
    return {
        f"{metalearner} {risk}": optimal(
            "~ x + z + site", learners=library, metalearner=metalearner, risk=risk, **options
        )
        for metalearner in ("blip", "vote", "discrete")
        for risk in ("mse", "value")
    }


def _three_arms():
    return {
        "learned": optimal("~ x + z"),
        "costly": optimal("~ x + z", cost={"low": 0.05, "high": 0.4}),
        "tree": tree("~ x + z", depth=1),
        "mixed": of.stochastic({"low": 0.2, "high": "ifelse(x > 0, 0.7, 0.1)"}),
        "by x": "ifelse(x > 0, 'high', 'low')",
        "usual": of.static("usual"),
    }


def _trees():
    return {
        "stump": tree("~ x + z + site", depth=1),
        "two": tree("~ x + z + site"),
        "three": tree("~ x + site", depth=3),
        "costly": tree("~ x + z", cost=0.4),
    }


def _constrained():
    return {
        "costly": optimal("~ x + z", cost=0.3),
        "supported": optimal("~ x + z", min_propensity=0.42),
        "in sample": optimal("~ x + z", pseudo_outcome="in_sample"),
    }


def _external():
    data = study()
    earlier = run(SCORE, _usual(), data=data[data.fold < 2])
    rules = {"earlier": earlier.rules["learned"], "none": "none"}
    return run(SCORE, rules, data=data[data.fold >= 2])


BINARY, SCORE = "Y ~ A * (x + z)", "score ~ A * (x + z) + site"
DOSES = {"treatment": "dose", "control": "usual"}
LIBRARIES = {
    "learners": {"x": "~ A * x", "z": "~ A * z", "additive": "~ A + x + z"},
    "propensity_learners": {"x": "~ x", "z": "~ z"},
}

# Later releases correct some numbers, so these analyses keep clear of them. None has a budget, a
# weight of zero, or a prediction that the offset's clip reaches. Within one fit, either every
# rule has few followers in a fold or none has.
ANALYSES = {
    "binary": lambda: run(BINARY, _usual()),
    "continuous, lower is better": lambda: run(SCORE, _usual(), {"ci_prob": 0.9}, better="lower"),
    "binary as gaussian": lambda: run("Y ~ A + z", _usual(), family="gaussian"),
    "known rules": lambda: run(BINARY, _known()),
    "fair coin": lambda: run(BINARY, _usual(), propensity=0.5),
    "known propensity": lambda: run(SCORE, _usual(), propensity="chance"),
    "constant propensity": lambda: run(BINARY, _usual(), propensity="A ~ 1"),
    "floored propensity": lambda: run(SCORE, _usual(), propensity_bound=0.4),
    "pooled": lambda: run(BINARY, _usual(), {"targeting": "pooled"}),
    "few followers": lambda: run(SCORE, _usual(), {"folds": np.arange(480) % 32}),
    "uneven folds": lambda: run(SCORE, _usual(), {"folds": np.arange(480) % 7 // 2}),
    "weights": lambda: run(BINARY, _usual(), weights="weight"),
    "clusters": lambda: run(SCORE, _usual(), cluster="clinic"),
    "dropped rows": lambda: run("partial ~ A * (x + z) + gappy", _usual(), missing="drop"),
    "modelled gaps": lambda: run(
        "partial ~ A * (x + z) + gappy", _usual() | {"observed": "observed"}, missing="model"
    ),
    "three arms": lambda: run("response ~ dose * (x + z)", _three_arms(), **DOSES),
    "every design at once": lambda: run(
        "partial ~ dose * (x + z)",
        _three_arms(),
        missing="model",
        missingness="~ z",
        weights="weight",
        cluster="clinic",
        **DOSES,
    ),
    "splines": lambda: run("score ~ A * ns(x, 2) + poly(z, 2)", _usual()),
    "nuisance ensembles": lambda: run(BINARY, _usual(), weights="weight", **LIBRARIES),
    "metalearners": lambda: run(SCORE, _ensembles()),
    "metalearners, weighted with a cost": lambda: run(
        SCORE, _ensembles(cost=0.2), weights="weight"
    ),
    "the paper's settings": lambda: run(
        BINARY, _ensembles(pseudo_outcome="in_sample"), propensity="A ~ 1", **LIBRARIES
    ),
    "constraints": lambda: run(SCORE, _constrained()),
    "trees": lambda: run(SCORE, _trees(), weights="weight"),
    "a rule from other data": _external,
}
# What follows a fit reads only its dataset, so a few designs are enough.
FOLLOWED_UP = (
    "binary",
    "continuous, lower is better",
    "clusters",
    "modelled gaps",
    "every design at once",
)


def layout(dataset):
    return {str(name): list(variable.dims) for name, variable in dataset.variables.items()}


def rows(name, array):
    """Numbers by label, so that a later release may add rows or move them."""
    if "obs" in array.dims:
        # Two sums that every person moves stand for a number for each.
        place = np.arange(1, array.sizes["obs"] + 1)
        waves = xr.DataArray(np.cos(np.outer(place, [0, 1.7])), dims=("obs", "wave"))
        array = (array * waves).mean("obs")
    last = [dim for dim in ("wave", "arm", "share", "draw") if dim in array.dims]
    array = array.transpose(..., *last)
    labels = [array[dim].values.tolist() for dim in array.dims if dim not in last]
    keys = [" | ".join(map(str, (name, *key))) for key in itertools.product(*labels)]
    return dict(zip(keys, array.values.astype(float).reshape(len(keys), -1).tolist(), strict=True))


def inference(name, result, simultaneous=False):
    """Estimates and errors; and intervals, unless some cluster adds nothing to the error.

    The release counted such a cluster as a degree of freedom, which was a fault.
    """
    summary, found = result.summary(simultaneous=simultaneous), {}
    size = abs(result["influence"])
    counts = size > 1e-13 * size.max("obs")  # terms that cancel can leave rounding error
    used = counts.groupby("cluster").any() if _clustered(result) else None
    interval = [column for column in ("ci_low", "ci_high", "p_value") if column in summary]
    for (row, estimator), figures in summary.iterrows():
        key = f"{name} | {row} | {estimator}"
        found[key] = [figures.estimate, figures.std_error]
        at = {summary.index.names[0]: row, "estimator": estimator}
        if estimator != "gcomp" and (used is None or used.sel(at).all()):
            found[f"{key} | interval"] = figures[interval].tolist()
    return found


def _clustered(result):
    return len(set(result["cluster"].values)) < result["cluster"].size


def fit_numbers(fit):
    found = inference("value", fit)
    for name in ("influence", "share", "prediction", "propensity", "seen_probability"):
        if name in fit.dataset:
            found |= rows(name, fit[name])
    for name in ("assignment", "blip", "agreement"):
        if fit[name].size:
            found |= rows(name, fit[name])
    for name in ("learner_weight", "learner_risk"):
        tables = rows(name, fit[name].sel(training_set=["whole sample"]))
        found |= {key: row for key, row in tables.items() if not np.isnan(row).all()}
    people = study().head(6)
    for label in fit["learned_rule"].values:
        found[f"predict_proba | {label}"] = np.ravel(fit.rules[label].predict_proba(people))
        found[f"predicted blip | {label}"] = np.ravel(fit.rules[label].blip(people))
    return found


def follow_up_numbers(fit, is_binary):
    first, *others = fit["rule"].values.tolist()
    gaps = fit.contrast(first, others[-2:])
    found = inference("contrast", gaps)
    for scale in ("ratio", "odds_ratio")[: 1 + is_binary]:
        found |= inference(scale, fit.contrast(first, others[-1], scale=scale))
    curved = f"(`{first}` - `{others[-1]}`) / sqrt(`{others[0]}`) + log(`{first}`)^2"
    found |= inference("derive", fit.derive({"curved": curved}))
    found |= inference("simultaneous", gaps, simultaneous=True)
    for column, breaks in (("site", None), ("z", [0])):
        groups = fit.subgroups(column, breaks=breaks)
        found |= inference("subgroups", groups.contrast(first, others[-1]))
    for name, curve in fit.gain_curve(first).isel(share=slice(None, None, 5)).items():
        found |= rows(f"gain curve | {name}", curve)
    for term, row in fit.effect_modifiers(first).iterrows():
        columns = ["estimate", "std_error", "ci_low", "ci_high", "p_value"]
        found[f"effect modifiers | {term}"] = row[columns].tolist()
    for name, result in (("draws", fit), ("contrast draws", gaps)):
        found |= rows(name, result.draws(draws=4, random_seed=3)["value"])
    found |= rows("probability best", fit.probability_best(draws=200, random_seed=3))
    for name in ("followers", "effective_sample_size", "largest_weight", "propensity_min"):
        found |= rows(name, fit.diagnostics()[name])
    for name in ("agreement", "unanimous"):
        found |= rows(f"stability | {name}", fit.stability(first)[name])
    return found


def record(name):
    """One analysis's numbers by label, and the words and shapes that go with them."""
    fit = ANALYSES[name]()
    numbers = fit_numbers(fit)
    datasets = {"fit": fit.dataset}
    if name in FOLLOWED_UP:
        numbers |= follow_up_numbers(fit, is_binary=name == "binary")
        first, second = fit["rule"].values[:2]
        datasets |= {
            "contrast": fit.contrast(first, second).dataset,
            "subgroups": fit.subgroups("site").dataset,
            "gain_curve": fit.gain_curve(first),
            "diagnostics": fit.diagnostics(),
            "stability": fit.stability(first),
            "draws": fit.draws(draws=2, random_seed=3),
        }
    facts = {
        f"estimands | {rule}": fit["estimand"].sel(rule=rule).values.tolist()
        for rule in fit["rule"].values
    }
    for source, dataset in datasets.items():
        facts |= {f"dims | {source} | {key}": dims for key, dims in layout(dataset).items()}
    facts |= {f"attribute | {key}": True for key in fit.dataset.attrs}
    return numbers, facts


def results_to_save():
    """Small results of the richer designs, as users will have stored them."""
    data = study().head(120)
    two = {"estimators": ["iptw_dr", "cv_tmle"]}
    arms = run("response ~ dose * (x + z)", _three_arms(), two, data, **DOSES)
    rules = _usual() | {"rationed": optimal("~ x + z", budget=0.3)}
    clusters = run(SCORE, rules, {"folds": data.clinic % 3}, data, cluster="clinic")
    # The release kept rows of weight zero in its files.
    weighted = data.assign(weight=data.weight.mask(data.index % 17 == 0, 0))
    rules = _usual() | {"observed": "observed"}
    gaps = run("partial ~ A * (x + z)", rules, two, weighted, weights="weight", missing="model")
    groups = clusters.subgroups("z", breaks=[0])
    return {
        "three_arms": arms,
        "clusters": clusters,
        "weights_and_gaps": gaps,
        "contrast": clusters.contrast("learned", ["all", "none"], scale="ratio"),
        "subgroups": groups,
        "subgroup_contrast": gaps.subgroups("z", breaks=[0]).contrast("all", "none"),
    }
