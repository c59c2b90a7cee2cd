"""The frozen analyses of the second release: stages, censored times, imputations and repeats.

That release must be able to run this file too: see freeze.py. The learners are GLMs, and the folds
and periods are given, so a better default can move none of these numbers. Intervals are frozen for
differences only, which leaves room for a better interval for a probability.
"""

import numpy as np
import pandas as pd
from helpers import FIXTURES
from released import analyses
from released.analyses import optimal, tree

import odtrformula as of
from odtrformula import simulate

OPTIONS = {"learners": "glm", "propensity_learners": "glm"}
FIT_OPTIONS = {"folds": "fold", "variance": "corrected", "targeting": "pooled", "random_seed": 7}
PER_PERSON = ("influence", "prediction", "propensity", "seen_probability", "assignment", "blip")


def run(formula, data, rules, fit=None, **options):
    model = of.Model(formula, data, **OPTIONS | options)
    return model.fit(rules, **FIT_OPTIONS | (fit or {}))


def _with_design(name, n_rows):
    data = pd.read_csv(FIXTURES / name).head(n_rows)
    weight, clinic = 1 + np.cos(data.index) / 2, data.fold * 100 + data.index % 9
    return data.assign(weight=weight, clinic=clinic)


def smart(suffix="", n_rows=800):
    data = _with_design("smart.csv", n_rows)
    names = (name for name in ("A1", "L", "R", "A2", "Y", "Yc") if name + suffix in data)
    return data.assign(**{name: data[name + suffix] for name in names})


def times(n_rows=800):
    return _with_design("survival.csv", n_rows)


def copies(n_rows=480):
    data = analyses.study().head(n_rows)
    fills = np.random.RandomState(3).uniform(size=(3, n_rows))
    return [data.assign(gappy=data.gappy.fillna(pd.Series(each))) for each in fills]


def stages(outcome, eligible=None):
    return [
        of.Stage(f"{outcome} ~ A1 * W1 + W2", treatment="A1"),
        of.Stage(f"{outcome} ~ W1 + A2 * (L + A1)", treatment="A2", eligible=eligible),
    ]


def regimes(**options):
    return {
        "learned": of.regime(optimal("~ W1"), optimal("~ L + A1", **options)),
        "trees": of.regime(tree("~ W1 + W2", depth=1), tree("~ L", depth=1)),
        "coin": of.regime(of.stochastic(0.4), "L > 0"),
        "observed": "observed",
        "all": "all",
        "none": "none",
    }


def _lost_outcomes():
    """Some who were not eligible for the second decision are lost too."""
    data = smart("_trial")
    return data.assign(Y=data.Y.mask(np.cos(7 * data.index) > 0.7 + 0.1 * data.W1))


def _usual(formula="~ W1 + W2"):
    return {"learned": optimal(formula), "all": "all", "none": "none"}


def censored(left, fit=None, n_rows=800, **options):
    options = {"horizon": 6, "periods": 6, "better": "lower"} | options
    return run(f"Surv({left}) ~ A * (W1 + W2)", times(n_rows), _usual(), fit, **options)


EVERY = {"estimators": analyses.ESTIMATORS}
REPEATS = {"folds": 4, "repeats": 3}
ANALYSES = {
    "two stages": lambda: run(stages("Y"), smart(), regimes(), EVERY),
    "two stages, by fold": lambda: run(stages("Yc"), smart(), regimes(), {"targeting": "fold"}),
    "two stages, with a cost": lambda: run(stages("Yc"), smart(), regimes(cost=1), better="lower"),
    "dropout": lambda: run(stages("Y"), smart("_drop"), regimes(), missing="model"),
    "dropped rows": lambda: run(stages("Yc"), smart("_drop"), regimes(), missing="drop"),
    "non-responders": lambda: run(
        stages("Yc", "R == 0"),
        smart("_trial"),
        regimes(),
        propensity=0.5,
        weights="weight",
        cluster="clinic",
    ),
    "lost responders": lambda: run(
        stages("Y", "R == 0"), _lost_outcomes(), regimes(), EVERY, propensity=0.5, missing="model"
    ),
    "repeated stages": lambda: run(stages("Yc"), smart(), regimes(), REPEATS),
    "risk": lambda: censored("time, event", EVERY),
    "competing events": lambda: censored("time_cr, status_cr", cause=2, censoring="~ W1"),
    "restricted mean": lambda: censored("time_cont, event_cont", measure="rmst", better="higher"),
    "survival, with a design": lambda: censored(
        "time_cont, event_cont",
        measure="survival",
        better="higher",
        periods=[1, 2.5, 6],
        weights="weight",
        cluster="clinic",
    ),
    "imputations": lambda: run("score ~ A * (x + z) + gappy", copies(), _usual("~ x + z")),
    "pairs of folds": lambda: run(analyses.SCORE, analyses.study(), _usual("~ x + z")),
    "repeats": lambda: run(analyses.BINARY, analyses.study(), _usual("~ x + z"), REPEATS),
}


def estimates(name, result):
    """As `analyses.inference`, without the intervals of values."""
    found = analyses.inference(name, result)
    is_value = "rule" in result["estimate"].dims
    return {key: row for key, row in found.items() if not (is_value and key.endswith("interval"))}


def follow_up_numbers(fit):
    """What any result with fits gives afterwards, whether it is fresh or from a file."""
    gaps = fit.contrast("learned", ["all", "none"])
    found = estimates("value", fit) | estimates("contrast", gaps)
    column = "W1" if "W1" in fit["covariate"].values else "z"
    found |= estimates("subgroups", fit.subgroups(column, breaks=[0]))
    for name in ("followers", "effective_sample_size", "largest_weight", "propensity_min"):
        found |= analyses.rows(name, fit.diagnostics()[name])
    if "time" in fit.dataset.coords:
        for source, result in (("curve", fit), ("contrast curve", gaps)):
            curves = result.curves()
            for name in ("estimate", "std_error", "at_risk"):
                found |= analyses.rows(f"{source} | {name}", curves[name])
    return found


def record(name):
    """One analysis's numbers by label, and the shapes and labels that go with them."""
    fit = ANALYSES[name]()
    numbers = follow_up_numbers(fit) | analyses.rows("share", fit["share"])
    for variable in (each for each in PER_PERSON if each in fit.dataset):
        numbers |= analyses.rows(variable, fit[variable].fillna(-1))
    for stage in fit.rules["learned"].stages:
        table = fit.effect_modifiers("learned", stage=stage)
        numbers[f"effect modifiers | {stage}"] = np.ravel(table[["estimate", "std_error"]])
    facts = {f"dims | {key}": dims for key, dims in analyses.layout(fit.dataset).items()}
    for coordinate in ("stage", "library", "covariate", "learned_rule", "arm", "scheme"):
        if coordinate in fit.dataset.coords:
            facts[f"labels | {coordinate}"] = fit[coordinate].values.tolist()
    return numbers, facts


def results_to_save():
    small = {"estimators": ["iptw_dr", "cv_tmle"], "folds": 3, "repeats": 1}
    twice, rules = small | {"repeats": 2}, _usual("~ x + z")
    two = {label: regimes()[label] for label in ("learned", "all", "none")}
    lost = _lost_outcomes().head(150)
    risks = censored("time_cr, status_cr", small, 150, cause=1, horizon=3, periods=3)
    return {
        "staged": run(stages("Y", "R == 0"), lost, two, small, propensity=0.5, missing="model"),
        "dropout": run(stages("Yc"), smart("_drop", 120), two, twice, missing="model"),
        "censored": risks,
        "censored_contrast": risks.contrast("learned", "none"),
        "imputed": run("score ~ A * (x + z) + gappy", copies(100), rules, small),
        "repeated": run(analyses.BINARY, analyses.study().head(120), rules, twice),
    }


def held_numbers(result):
    """What a stored result gives: its own figures and, if it has fits, all that follows."""
    found = analyses.inference("held", result)
    if "assignment" in result.dataset:
        return found | follow_up_numbers(result)
    return found | analyses.rows("curve", result.curves()["estimate"])


def simulation(checkpoint):
    """A study of stages, whose checkpoint holds each `Stage`'s settings."""
    first = of.Stage("Y ~ A1 * W1", treatment="A1")
    second = of.Stage("Y ~ A2 * (S + A1)", treatment="A2", eligible="R == 0")
    options = OPTIONS | {"n": 200, "replicates": 2, "estimators": "cv_tmle", "folds": 3}
    rules = {"all": "all", "rescue": of.regime("none", "S > 0")}
    return simulate.run(
        "smart", [first, second], rules, random_seed=1, checkpoint=checkpoint, **options
    )
