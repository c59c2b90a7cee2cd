"""A population with censored times to an event."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self, get_args

import numpy as np
import pandas as pd
from scipy import special

from odtrformula.analysis.request import read_seed
from odtrformula.core.arrays import Floats
from odtrformula.core.checks import check_count, check_number
from odtrformula.core.follow_up import CENSORED, COMPETING, EVENT, Measure
from odtrformula.errors import OdtrError, check_choice
from odtrformula.simulate.population import Scenario, per_row
from odtrformula.spec.formula import split_formula

Rate = Callable[[pd.DataFrame], Any]


class ToHorizon:
    """A scenario whose true values are of a measure at a horizon, which a study may change."""

    def _aim_at(self, horizon: float, measure: Measure) -> None:
        check_number("horizon", horizon, 0, np.inf, "a time", above=True)
        check_choice("measure", measure, get_args(Measure))
        self.horizon, self.measure = horizon, measure
        self.better = "lower" if measure == "risk" else "higher"

    def _aimed(self, formulas: Sequence[str], options: dict[str, Any]) -> Self:
        """Return the scenario for the horizon and the measure that a study's options name."""
        sides = {"".join(split_formula(each, "The formula")[0].split()) for each in formulas}
        if sides != {"Surv(time,status)"}:
            raise OdtrError(
                "This scenario's true values are for Surv(time, status), and any other left side "
                "would be held to the wrong truth. Write that, or define another scenario."
            )
        aim = options.get("horizon", self.horizon), options.get("measure", self.measure)
        if aim == (self.horizon, self.measure):
            return self
        other = copy.copy(self)
        vars(other).pop("_optimum", None)
        other._aim_at(*aim)
        return other


class CensoredScenario(ToHorizon, Scenario):
    """Samples have the covariates, `A`, `time` and `status`: 0 censored, 1 the event, 2 another.

    Parameters
    ----------
    covariates, propensity, arms, population
        As for `Scenario`.
    event, censoring, competing : callable
        Each gives every row's rate, from the covariates and the column `A`. The last is optional.
    horizon : float
    measure : {"risk", "survival", "rmst"}
        What true values are of. Rules delay the event. `run` passes both on to `Model`.
    shape : float
        The events' cumulative hazards are their rates times ``time ** shape``. Censoring has a
        constant hazard.

    Examples
    --------
    >>> import pandas as pd
    >>> trial = simulate.CensoredScenario(
    ...     lambda rng, n: pd.DataFrame({"W": rng.normal(size=n)}),
    ...     event=lambda data: 0.2 - 0.1 * data.A,
    ...     censoring=lambda data: 0.05,
    ...     horizon=5,
    ...     population=1000,
    ... )
    >>> round(trial.value("all"), 2)
    0.39
    """

    def __init__(
        self,
        covariates: Callable[[np.random.Generator, int], pd.DataFrame],
        event: Rate,
        censoring: Rate,
        *,
        horizon: float,
        measure: Measure = "risk",
        competing: Rate | None = None,
        shape: float = 1.0,
        propensity: float | Callable[[pd.DataFrame], Any] | None = None,
        arms: Sequence[Any] = (0, 1),
        population: int = 4_000_000,
    ) -> None:
        if not all(map(callable, (event, censoring, competing or event))):
            raise OdtrError("event, censoring and competing must be functions that give rates.")
        check_number("shape", shape, 0, np.inf, "a number", above=True)
        super().__init__(
            covariates, event, propensity=propensity, noise=0, arms=arms, population=population
        )
        self._sources = {EVENT: event, CENSORED: censoring, COMPETING: competing or (lambda _: 0)}
        self._has_competing = competing is not None
        self._shape = shape
        self._aim_at(horizon, measure)

    def _for_study(self, formula: str, options: dict[str, Any]) -> Self:
        return self._aimed([formula], options)

    @property
    def _model_options(self) -> dict[str, Any]:
        own = {"horizon": self.horizon, "measure": self.measure}
        return super()._model_options | own | ({"cause": EVENT} if self._has_competing else {})

    def sample(self, n: int, random_seed: int | None = None) -> pd.DataFrame:
        """Draw a study of `n` people.

        Parameters
        ----------
        n : int
            How many people.
        random_seed : int, optional
            By default one is drawn.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> simulate.scenario("censored").sample(3, random_seed=1).columns.tolist()[-3:]
        ['A', 'time', 'status']
        """
        check_count("n", n)
        rng = np.random.default_rng(read_seed(random_seed))
        people = self._people(rng, n)
        data = people.assign(A=pd.Index(self.arms).take(self._draw_arms(rng, people)))
        times = self._draw_times(rng, data)
        return data.assign(time=times.min(axis=0), status=times.argmin(axis=0))

    def _draw_times(self, rng: np.random.Generator, data: pd.DataFrame) -> Floats:
        """Draw when each way of leaving would happen, with a row for each status."""
        n = len(data)
        with np.errstate(divide="ignore"):
            times = np.array([rng.exponential(size=n) / self._rate(at, data) for at in range(3)])
        times[[EVENT, COMPETING]] **= 1 / self._shape
        # Follow-up ends for everyone, or a rate of zero would leave a time infinite.
        times[CENSORED] = np.minimum(times[CENSORED], 10 * self.horizon)
        return times

    def _rate(self, status: int, data: pd.DataFrame) -> Floats:
        rate = per_row(self._sources[status](data.copy()), len(data), "rate")
        if (rate < 0).any():
            raise OdtrError("A rate is negative. Give a positive function, such as np.exp(...).")
        return rate

    def _mean_under(self, data: pd.DataFrame) -> Floats:
        own, shape = self._rate(EVENT, data), self._shape
        total = np.maximum(own + self._rate(COMPETING, data), 1e-100)
        cumulative = total * self.horizon**shape
        if self.measure == "rmst":
            root = 1 / shape
            free = special.gamma(1 + root) * special.gammainc(root, cumulative) / total**root
            return self.horizon - own / total * (self.horizon - free)
        risk = own / total * -np.expm1(-cumulative)
        return risk if self.measure == "risk" else 1 - risk
