"""The cohorts that R analysed, variations on them, and one way to describe each to both sides."""

import json

import numpy as np
import pandas as pd
from helpers import FIXTURES
from oracles.over_time import Start, Study
from scipy.special import expit

import odtrformula as of

CASES = json.loads((FIXTURES / "over_time.json").read_text())


def rows_of(name, censored="before"):
    """Return a case's rows, with censoring "before" a period's outcome, "after" it, or "both".

    The file has the first kind. Dropping a censored row turns it into the second, a period earlier.
    Each person is also given a sampling weight `w` and a cluster `site`.
    """
    data = pd.read_csv(FIXTURES / CASES[name]["data"])
    dropped = (data.C == 1) & {"before": False, "after": True, "both": data.id % 2 == 0}[censored]
    data = data.assign(status=data.Y + 2 * data.D, w=0.5 + data.id % 4 / 2, site=data.id % 47)
    return data[~dropped].drop(columns=["C", "D", "Y"]).reset_index(drop=True)


def with_end_outcome(data, binary, complete):
    """Keep three periods, and put an outcome `Y` in the third. Rows that stop earlier are lost."""
    data = data[data.period <= 3]
    if complete:
        data = data[data.id.isin(data.id[(data.period == 3) & data.status.notna()])]
    rng, treated = np.random.default_rng(0), data.groupby("id").A.transform("mean")
    mean = 0.3 * data.W1 + 0.5 * data.L + treated - 0.5 * data.A * data.L
    outcome = 1.0 * (rng.random(len(data)) < expit(mean)) if binary else rng.normal(mean)
    is_measured = (data.period == 3) & data.status.notna()
    return data.assign(Y=np.where(is_measured, outcome, np.nan)).drop(columns="status")


def settings_of(name):
    case = CASES[name]
    return {
        "formula": case["outcome_formula"],
        "propensity": case["propensity"].removeprefix("A "),
        "censoring": case["censoring"].removeprefix("C "),
        "absorbing": case["absorbing"],
        "pooled": case["pooled_probabilities"],
    }


def rules_of(name, start=Start):
    """Return a case's rules, using `start` to make the one that has a grace period."""
    rules = CASES[name]["rules"].items()
    return {
        label: rule if isinstance(rule, str) else start(rule["when"], grace=rule["grace"])
        for label, rule in rules
    }


def oracle_of(name, data, **changes):
    return Study(data, **settings_of(name) | changes)


def model_of(name, data, end_outcome=None, **changes):
    """Build the package's model from the arguments that `oracle_of` takes, and any of `Model`'s."""
    options = settings_of(name) | {"learners": "glm"} | changes
    shape = {key: options.pop(key) for key in ("absorbing", "pooled")}
    if end_outcome:
        shape["period"] = "period"
    else:
        better = "lower" if options.get("measure", "risk") == "risk" else "higher"
        options = {"horizon": int(data.period.max()), "cause": 1, "better": better} | options
    formula = f"{end_outcome or 'Surv(period, status)'} {options.pop('formula')}"
    return of.Model(formula, of.Cohort(data, id="id", **shape), treatment="A", **options)
