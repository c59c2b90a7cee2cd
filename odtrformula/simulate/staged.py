"""A population that faces several decisions, whose best regime is known."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from odtrformula.analysis.request import read_seed
from odtrformula.core.arrays import Bools, Floats
from odtrformula.core.checks import check_count, check_number
from odtrformula.core.seeds import POPULATION_SEED, SIMULATION_STREAMS
from odtrformula.errors import OdtrError, check_choice, count
from odtrformula.rules.base import Rule
from odtrformula.rules.known import ObservedRule
from odtrformula.rules.regimes import Regime
from odtrformula.rules.resolve import rule_for_new_people
from odtrformula.simulate.population import per_row
from odtrformula.spec.expression import caller_scope
from odtrformula.spec.stages import RegimeSpec

OfData = Callable[[pd.DataFrame], Any]
# From a stage's position, and those who face it, to their probability of arm 1.
Policy = Callable[[int, pd.DataFrame], Floats]


class StagedScenario:
    """How a study of several decisions arises.

    Samples have the treatments `A1`, `A2` and so on, each 0 or 1, and the outcome `Y`.
    Each list has an entry for each stage. A function of `data` gets all that is known by then.

    Parameters
    ----------
    covariates : list of callable
        The first, ``f(rng, n)``, draws a DataFrame of n people. Each later one, ``f(rng, data)``,
        draws the columns that are measured before its stage.
    mean : callable
        ``mean(data)`` gives each row's true mean outcome. A skipped treatment is 0 here.
    optimal : list of callable
        ``f(data)`` says whether treatment is truly best, with the later stages at their best.
    propensity : list of float or callable, optional
        The probability of arm 1; by default a half.
    eligible : list of callable or None, optional
        ``f(data)`` says who faces the decision.
    dropout : list of callable or None, optional
        ``f(data)`` is the chance of leaving after the stage, with nothing more recorded.
    noise : float, optional
        Left out, the outcome is binary. Otherwise the standard deviation of normal noise.
    better, population
        As for `Scenario`.

    Examples
    --------
    >>> import pandas as pd
    >>> trial = simulate.StagedScenario(
    ...     [
    ...         lambda rng, n: pd.DataFrame({"W": rng.normal(size=n)}),
    ...         lambda rng, data: pd.DataFrame({"L": rng.uniform(-1, 1, len(data))}),
    ...     ],
    ...     lambda data: 0.4 + 0.1 * data.A1 + 0.4 * data.A2 * data.L,
    ...     [lambda data: True, lambda data: data.L > 0],
    ... )
    >>> round(trial.value("optimal"), 2), round(trial.value("none"), 2)
    (0.6, 0.4)
    """

    def __init__(
        self,
        covariates: Sequence[Callable[[np.random.Generator, Any], pd.DataFrame]],
        mean: OfData,
        optimal: Sequence[OfData],
        *,
        propensity: Sequence[float | OfData] | None = None,
        eligible: Sequence[OfData | None] | None = None,
        dropout: Sequence[OfData | None] | None = None,
        noise: float | None = None,
        better: str = "higher",
        population: int = 1_000_000,
    ) -> None:
        lists = covariates, optimal, propensity, eligible, dropout
        sizes = {len(e) if isinstance(e, Sequence) else 0 for e in lists if e is not None}
        if len(sizes) > 1 or 0 in sizes or not all(map(callable, (*covariates, mean, *optimal))):
            raise OdtrError(
                "A StagedScenario takes lists with an entry for each stage, and the function mean."
            )
        if noise is not None:
            check_number("noise", noise, 0, np.inf, "a standard deviation")
        check_choice("better", better, ("higher", "lower"))
        check_count("population", population)
        self.better = better
        self._treatments = [f"A{at + 1}" for at in range(len(covariates))]
        self._covariates = covariates
        self._mean = mean
        self._optimal = optimal
        self._propensity = propensity or [0.5] * len(covariates)
        self._eligible = eligible or [None] * len(covariates)
        self._dropout = dropout or [None] * len(covariates)
        self._noise = noise
        self._population = population

    def sample(self, n: int, random_seed: int | None = None) -> pd.DataFrame:
        """Draw a study of `n` people. A treatment is blank for those who did not face it.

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
        >>> simulate.scenario("smart").sample(3, random_seed=1).columns.tolist()
        ['W1', 'W2', 'A1', 'R', 'S', 'A2', 'Y']
        """
        check_count("n", n)
        seed = read_seed(random_seed)
        stages = self._course(self._as_given, n, seed)
        rng = np.random.default_rng([seed, SIMULATION_STREAMS["outcome"]])
        mean = self._mean_of(data := stages[-1][0])
        if self._noise is None:
            outcome: np.ndarray = (rng.random(n) < mean).astype(int)
        else:
            outcome = rng.normal(mean, self._noise)
        data, gone = data.assign(Y=outcome), np.zeros(n, dtype=bool)
        for name, (known, faced), dropout in zip(
            self._treatments, stages, self._dropout, strict=True
        ):
            data[name] = data[name].where(faced)
            if dropout is not None:
                gone |= rng.random(n) < per_row(dropout(known.copy()), n, "dropout")
                for later in data.columns.difference(known.columns):
                    data[later] = data[later].mask(gone)
        return data

    def value(self, rule: Any) -> float:
        """The true mean outcome under a known or fitted regime, or the truly "optimal" one.

        Parameters
        ----------
        rule : spec or fitted regime
            A lone spec applies at every stage.

        Returns
        -------
        float

        Examples
        --------
        >>> round(simulate.scenario("smart").value(of.regime("all", "all")), 2)
        0.62
        """
        if isinstance(rule, str) and rule == "optimal":
            return self._optimum
        rules, scope = [rule] * len(self._treatments), caller_scope()
        if isinstance(rule, Regime | RegimeSpec):
            rules = list(rule.stages.values() if isinstance(rule, Regime) else rule.rules)
        if len(rules) != len(self._treatments):
            raise OdtrError(
                f"The scenario has {count(len(self._treatments), 'stage')}. Give as many."
            )

        def policy(at: int, people: pd.DataFrame) -> Floats:
            own = rules[at]
            own = own if isinstance(own, Rule) else rule_for_new_people(own, people, (0, 1), scope)
            return self._treated_by(own, at, people)

        return self._value(policy, self._population, POPULATION_SEED)

    def _course(self, policy: Policy, n: int, seed: int) -> list[tuple[pd.DataFrame, Bools]]:
        """After each decision: the data so far, and who faced it. Policies share their draws."""
        data, stages = pd.DataFrame(index=range(n)), []
        for at, name in enumerate(self._treatments):
            rng = np.random.default_rng([seed, SIMULATION_STREAMS["first_stage"] + at])
            chance, new = rng.random(n), self._covariates[at](rng, data.copy() if at else n)
            if not isinstance(new, pd.DataFrame) or len(new) != n:
                raise OdtrError(
                    "Each of covariates must return a DataFrame with a row for each person."
                )
            data, condition = data.join(new.reset_index(drop=True)), self._eligible[at]
            faced = per_row(condition(data.copy()) if condition else 1, n, "eligible") > 0
            treated = np.zeros(n)
            treated[faced] = policy(at, data[faced])
            stages.append((data := data.assign(**{name: (chance < treated).astype(int)}), faced))
        return stages

    def _value(self, policy: Policy, n: int, seed: int) -> float:
        return float(self._mean_of(self._course(policy, n, seed)[-1][0]).mean())

    def _mean_of(self, data: pd.DataFrame) -> Floats:
        mean = per_row(self._mean(data.copy()), len(data), "mean")
        if self._noise is None and ((mean < 0) | (mean > 1)).any():
            raise OdtrError("mean(data) leaves 0 to 1, but the outcome is binary. Pass noise=.")
        return mean

    def _as_given(self, at: int, people: pd.DataFrame) -> Floats:
        source = self._propensity[at]
        return per_row(source(people) if callable(source) else source, len(people), "propensity")

    def _at_best(self, at: int, people: pd.DataFrame) -> Floats:
        return per_row(self._optimal[at](people), len(people), "optimal")

    def _treated_by(self, rule: Rule, at: int, people: pd.DataFrame) -> Floats:
        if isinstance(rule, ObservedRule):
            return self._as_given(at, people)
        return rule.predict_proba(people)[1].to_numpy()

    @cached_property
    def _optimum(self) -> float:
        return self._value(self._at_best, self._population, POPULATION_SEED)

    @property
    def _sign(self) -> int:
        return 1 if self.better == "higher" else -1

    @property
    def _model_options(self) -> dict[str, Any]:
        return {"better": self.better, "missing": "model" if any(self._dropout) else "raise"}

    def _for_study(self, formula: object, options: dict[str, Any]) -> Self:
        given = formula if isinstance(formula, list | tuple) else ()
        if [getattr(each, "treatment", None) for each in given] != self._treatments:
            raise OdtrError(
                f"This scenario needs a list with a Stage for each of {self._treatments}."
            )
        return self
