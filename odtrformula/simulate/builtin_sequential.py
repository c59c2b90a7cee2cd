"""The sequential trial that comes with the package, in which everyone is followed to death.

Until a person responds, death and response compete at constant rates. Which comes first is then
independent of when it comes, so `R` is drawn first. What remains of anyone's life is exponential:
from the response for a responder, and from entry for anyone else. That gives each person's true
survival in closed form.
"""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit

from odtrformula.analysis.request import read_seed
from odtrformula.core.arrays import Floats
from odtrformula.core.checks import check_count
from odtrformula.core.seeds import SIMULATION_STREAMS
from odtrformula.simulate.builtin_stages import baseline
from odtrformula.simulate.censored import ToHorizon
from odtrformula.simulate.staged import StagedScenario


def _first_rates(data: pd.DataFrame) -> tuple[Any, Any]:
    """Return the rate of response, and that of response or death, whichever comes first."""
    response = 0.1 * np.exp(0.3 * data.A1 + 0.4 * data.W2)
    return response, response + 0.05 * np.exp(0.5 * data.W1 - 0.3 * data.A1)


def _response(rng: np.random.Generator, data: pd.DataFrame) -> pd.DataFrame:
    response, either = _first_rates(data)
    responds = rng.random(len(data)) < response / either
    found = {"response_time": rng.exponential(1 / either), "L": rng.normal(0.3 * data.W1)}
    return pd.DataFrame({"R": responds.astype(int)}).join(pd.DataFrame(found)[responds])


def _second_effect(data: pd.DataFrame) -> Any:
    """Return the second treatment's log hazard ratio."""
    return 0.7 * data.L - 0.2 * data.A1


def _remaining_life(data: pd.DataFrame) -> tuple[Floats, Floats]:
    """Return when the exponential part of each person's life starts, and its rate."""
    later = 0.025 * np.exp(0.4 * data.W1 + 0.4 * data.L + data.A2 * _second_effect(data))
    return data.response_time.fillna(0).to_numpy(), later.fillna(_first_rates(data)[1]).to_numpy()


class SequentialTrial(ToHorizon, StagedScenario):
    """A coin gives `A1`. Responders have `L` measured at `response_time`, and a coin gives `A2`.

    Censoring depends on `W1` before a response, and on `L` after it. Some responders, more often
    those with a high `L`, refuse the second coin and are censored at that moment. True values are
    those had nobody refused or been censored.
    """

    def __init__(self) -> None:
        super().__init__(
            [baseline, _response],
            self._mean_of,
            [lambda data: True, lambda data: _second_effect(data) < 0],
            eligible=[None, lambda data: data.R == 1],
        )
        self._aim_at(24, "survival")

    def sample(self, n: int, random_seed: int | None = None) -> pd.DataFrame:
        """Draw a study of `n` people. `R` is 0 for anyone who was not seen to respond."""
        check_count("n", n)
        data = self._course(self._as_given, n, seed := read_seed(random_seed))[-1][0]
        rng = np.random.default_rng([seed, SIMULATION_STREAMS["outcome"]])
        start, rate = _remaining_life(data)
        death = start + rng.exponential(1 / rate)
        lost = rng.exponential(1 / (0.02 * np.exp(0.5 * data.W1)))
        responded = (data.R == 1) & (start < lost)
        refused = rng.random(n) < expit(-1.8 + 0.6 * data.L)
        stay = rng.exponential(size=n) / (0.02 * np.exp(0.5 * data.L))
        lost = np.where(responded, start + np.where(refused, 0, stay), lost)
        return data.assign(
            R=responded.astype(int),
            response_time=data.response_time.where(responded),
            L=data.L.where(responded),
            A2=data.A2.where(responded & ~refused),
            time=np.minimum(death, lost),
            status=(death < lost).astype(int),
        )

    def _mean_of(self, data: pd.DataFrame) -> Floats:
        start, rate = _remaining_life(data)
        start = np.minimum(start, self.horizon)
        risk = -np.expm1(-rate * (self.horizon - start))
        return {"risk": risk, "survival": 1 - risk, "rmst": start + risk / rate}[self.measure]

    @property
    def _model_options(self) -> dict[str, Any]:
        return super()._model_options | {"horizon": self.horizon, "measure": self.measure}

    def _for_study(self, formula: Any, options: dict[str, Any]) -> Self:
        super()._for_study(formula, options)
        return self._aimed([stage.formula for stage in formula], options)
