"""Advice in a message is a claim. These helpers provoke the message, and then follow it."""

import re
import warnings
from inspect import signature

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import make_trial

import odtrformula as of

DATA = make_trial(300).assign(
    home=lambda d: d.index // 3,
    arm=lambda d: np.array(["a", "b", "c"])[d.index % 3],
    gappy=lambda d: d.w.mask(d.index % 7 == 0),
)
FORMULA = "Z ~ A * x"


def fit(formula=FORMULA, data=DATA, rules="all", **options):
    """One quick analysis. Each option goes to `Model` or to `fit`, whichever takes it."""
    options = {"learners": "glm", "folds": 3, "repeats": 1, "random_seed": 1} | options
    for_fit = {
        name: options.pop(name) for name in options.keys() & signature(of.Model.fit).parameters
    }
    return of.Model(formula, data, **options).fit(rules, **for_fit)


def value(result, estimator="gcomp"):
    """The first rule's estimate."""
    return result["estimate"].sel(estimator=estimator).values[0]


def least_squares(formula=FORMULA, data=DATA, chance=1, treatment="A", arms=(0, 1)):
    """G-computation by statsmodels, where each person gets the second arm with this chance."""
    model = smf.ols(formula, data).fit()
    control, treated = (model.predict(data.assign(**{treatment: arm})) for arm in arms)
    return (control + chance * (treated - control)).mean()


def assert_near(result, truth, estimator="cv_tmle"):
    error = result["std_error"].sel(estimator=estimator).values[0]
    assert abs(value(result, estimator) - truth) < 3 * error


def provoke(pattern, action):
    """Check that the action ends in an error, or gives a warning, with these words."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", of.OdtrWarning)
        try:
            action()
            said = [str(each.message) for each in caught]
        except of.OdtrError as error:
            said = [str(error)]
    assert any(pattern in each for each in said), said


def follow(pattern, action):
    """What the action returns, having checked that the message does not come again."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", of.OdtrWarning)
        warnings.filterwarnings("error", f".*{re.escape(pattern)}", of.OdtrWarning)
        return action()


def table(names, rows):
    """Parametrise a test, naming each case by the words of advice in its first cell."""
    return pytest.mark.parametrize(names, rows, ids=[row[0][:50] for row in rows])


def changed(**columns) -> pd.DataFrame:
    return DATA.assign(**columns)
