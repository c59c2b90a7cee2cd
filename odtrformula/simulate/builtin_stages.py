"""The scenarios of two stages that come with the package.

In each, the second treatment's effect turns on a marker that the first leaves alone. So what the
second can gain is the same for everyone with one first arm, and the best regime has a closed form.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from odtrformula.simulate.staged import StagedScenario

Effect = Callable[[pd.DataFrame], Any]


def baseline(rng: np.random.Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame(rng.normal(size=(n, 2)), columns=["W1", "W2"])


def _interim(rng: np.random.Generator, data: pd.DataFrame) -> pd.DataFrame:
    """L is a confounder that the first treatment moves."""
    health = rng.normal(0.6 * data.W1 + 0.5 * data.A1)
    return pd.DataFrame({"L": health, "S": rng.normal(size=len(data))})


def _cohort_mean(first: Effect, second: Effect, data: pd.DataFrame) -> Any:
    # Half a unit of the first treatment's effect comes through L.
    return 0.5 * data.W1 + data.L + data.A1 * (first(data) - 0.5) + data.A2 * second(data)


def _cohort(first: Effect, second: Effect) -> StagedScenario:
    return StagedScenario(
        [baseline, _interim],
        partial(_cohort_mean, first, second),
        [lambda data: first(data) > 0, lambda data: second(data) > 0],
        propensity=[
            lambda data: expit(0.4 * data.W1 - 0.3 * data.W2),
            lambda data: expit(0.4 * data.L - 0.3 * data.A1),
        ],
        dropout=[lambda data: expit(-2 + 0.5 * data.W1 + 0.4 * data.A1), None],
        noise=1.5,
    )


def _response(rng: np.random.Generator, data: pd.DataFrame) -> pd.DataFrame:
    responds = rng.random(len(data)) < 0.5 - 0.2 * data.A1
    return pd.DataFrame({"R": responds.astype(int), "S": rng.normal(size=len(data))})


def _rescue(data: pd.DataFrame) -> Any:
    return 0.15 * np.tanh(data.S) + 0.4 * data.A1 - 0.05


def _trial_mean(data: pd.DataFrame) -> Any:
    return 0.3 + 0.25 * data.R + 0.09 * np.tanh(data.W1) + data.A2 * _rescue(data)


STAGED = {
    "two_stages": _cohort(lambda data: 0.6 * data.W2, lambda data: 0.6 * data.S + 0.1),
    "curved_stages": _cohort(
        lambda data: np.abs(data.W2) - 0.8, lambda data: np.cos(1.5 * data.S) + 0.2 * data.S - 0.3
    ),
    # Fewer respond to the first arm 1, but only after it does the second treatment work well.
    "smart": StagedScenario(
        [baseline, _response],
        _trial_mean,
        [lambda data: True, lambda data: _rescue(data) > 0],
        eligible=[None, lambda data: data.R == 0],
    ),
}
