"""The scenarios that come with the package."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from odtrformula.core.arrays import Floats
from odtrformula.core.follow_up import CENSORED
from odtrformula.errors import check_choice
from odtrformula.simulate.builtin_cohort import CohortScenario
from odtrformula.simulate.builtin_sequential import SequentialTrial
from odtrformula.simulate.builtin_stages import STAGED
from odtrformula.simulate.censored import CensoredScenario, Rate
from odtrformula.simulate.population import Scenario
from odtrformula.simulate.staged import StagedScenario

_NAMES = ["W1", "W2", "W3", "W4"]
_CORRELATION = [[1, 0, 0, 0], [0, 1, 0.3, 0.7], [0, 0.3, 1, 0.8], [0, 0.7, 0.8, 1]]


def _independent(rng: np.random.Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame(rng.normal(size=(n, 4)), columns=_NAMES)


def _dependent(rng: np.random.Generator, n: int) -> pd.DataFrame:
    root = np.linalg.cholesky(np.array(_CORRELATION))
    return pd.DataFrame(rng.normal(size=(n, 4)) @ root.T, columns=_NAMES)


def _paper_mean(data: pd.DataFrame) -> Any:
    a, w1, w2, w3 = (data[name].to_numpy() for name in ("A", "W1", "W2", "W3"))
    first = expit(1 - w1**2 + 3 * w2 + a * (5 * w3**2 - 4.45))
    second = expit(-0.5 - w3 + 2 * w1 * w2 + a * (3 * np.abs(w2) - 1.5))
    return (first + second) / 2


def _untreated_mean(data: pd.DataFrame) -> Any:
    return _paper_mean(data.assign(A=0))


def _confounding(data: pd.DataFrame) -> Any:
    return expit(-0.4 * data.W1 + 0.7 * data.W2 - 0.3 * data.W3)


def _continuous_mean(data: pd.DataFrame) -> Any:
    effect = np.sin(1.5 * data.W1) + 0.5 * np.abs(data.W2) - 0.4
    return data.W1 + 0.5 * data.W2**2 + data.W3 * data.W4 + data.A * effect


def _event_rate(data: pd.DataFrame) -> Any:
    return 0.07 * np.exp(0.6 * data.W1 + 0.3 * data.W3 - data.A * (0.2 + 0.6 * data.W2))


def _censoring_rate(data: pd.DataFrame) -> Any:
    """Those at higher risk leave sooner, so Kaplan-Meier understates the risk."""
    return 0.08 * np.exp(0.5 * data.W1 + 0.3 * data.A)


def _competing_rate(data: pd.DataFrame) -> Any:
    return 0.03 * np.exp(0.4 * data.W4 + 0.2 * data.A)


def _censored(competing: Rate | None) -> CensoredScenario:
    return CensoredScenario(
        _independent,
        _event_rate,
        _censoring_rate,
        horizon=5,
        competing=competing,
        shape=1.3,
        propensity=_confounding,
    )


def _early_event_rate(data: pd.DataFrame) -> Any:
    return 3 * _event_rate(data)


def _slow_censoring_rate(data: pd.DataFrame) -> Any:
    return 0.01 * np.exp(0.5 * data.W1)


class _Heaped(CensoredScenario):
    """Many of the treated leave at time 1, and more of those at higher risk."""

    def _draw_times(self, rng: np.random.Generator, data: pd.DataFrame) -> Floats:
        times = super()._draw_times(rng, data)
        leaves = rng.random(len(data)) < data.A * expit(-0.7 + 0.5 * data.W1)
        times[CENSORED, leaves] = np.minimum(times[CENSORED, leaves], 1)
        return times


_SCENARIOS: dict[str, Scenario | StagedScenario | CohortScenario] = {
    "independent": Scenario(_independent, _paper_mean),
    "dependent": Scenario(_dependent, _paper_mean),
    "no_effect": Scenario(_independent, _untreated_mean),
    "confounded": Scenario(_independent, _paper_mean, propensity=_confounding),
    "continuous": Scenario(_independent, _continuous_mean, noise=2),
    "censored": _censored(None),
    "competing": _censored(_competing_rate),
    "heaped": _Heaped(_independent, _early_event_rate, _slow_censoring_rate, horizon=36, shape=0.4),
    **STAGED,
    "smart_survival": SequentialTrial(),
    "cohort": CohortScenario("after"),
    "cohort_censored_before": CohortScenario("before"),
}


def scenario(name: str) -> Scenario | StagedScenario | CohortScenario:
    """A ready-made scenario, with arms 0 and 1.

    Parameters
    ----------
    name : str
        "independent" and "dependent" are those of Montoya and others (2021). They, "no_effect",
        "confounded" and "continuous" have the covariates `W1` to `W4`. So do "censored" and
        "competing", which are for the risk by time 5, of which lower is better, and "heaped",
        which is for the risk by time 36. "two_stages", "curved_stages" and "smart" have two
        decisions. So does "smart_survival", which is for survival to time 24. "cohort" has a row
        for each person and each of up to 24 periods, and loses people after a period's outcome. In
        "cohort_censored_before" they are lost before it.

    Returns
    -------
    Scenario, StagedScenario or CohortScenario

    Examples
    --------
    >>> simulate.scenario("continuous").sample(100, random_seed=1).shape
    (100, 6)
    """
    check_choice("name", name, _SCENARIOS)
    return _SCENARIOS[name]
