"""A population whose true outcome regression is known."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from odtrformula.analysis.request import read_seed
from odtrformula.core.arrays import Floats, Ints, at_arm
from odtrformula.core.checks import check_count, check_number
from odtrformula.core.seeds import POPULATION_SEED
from odtrformula.data.table import as_frame
from odtrformula.errors import OdtrError, check_choice, show
from odtrformula.rules.base import Rule
from odtrformula.rules.known import ObservedRule
from odtrformula.rules.resolve import rule_for_new_people
from odtrformula.spec.expression import caller_scope

_CHUNK = 250_000


class Scenario:
    """How a study's data arise. Samples have the covariates, the treatment `A` and the outcome `Y`.

    For missing values, clusters or biased sampling, subclass it and override `sample`.

    Parameters
    ----------
    covariates : callable
        ``covariates(rng, n)`` draws a DataFrame of n people from a NumPy generator.
    mean : callable
        ``mean(data)`` gives each row's true mean outcome, from the covariates and the column `A`.
    propensity : float or callable, optional
        With two arms, the probability of the second, as a number or a function of the covariates.
        With more, a function that gives a column for each arm. By default arms are equally likely.
    noise : float or callable, optional
        Left out, the outcome is binary. Otherwise the standard deviation of normal noise, or
        ``noise(rng, data)``, which must have mean zero.
    arms : sequence
        The arms' labels, control first.
    better : {"higher", "lower"}
    population : int
        How many people, always the same ones, a population value is averaged over.

    Examples
    --------
    >>> import pandas as pd
    >>> trial = simulate.Scenario(
    ...     lambda rng, n: pd.DataFrame({"W": rng.uniform(-1, 1, n)}),
    ...     lambda data: 0.5 + 0.4 * data.A * data.W,
    ... )
    >>> round(trial.value("W > 0"), 2)
    0.6
    """

    def __init__(
        self,
        covariates: Callable[[np.random.Generator, int], pd.DataFrame],
        mean: Callable[[pd.DataFrame], Any],
        *,
        propensity: float | Callable[[pd.DataFrame], Any] | None = None,
        noise: float | Callable[[np.random.Generator, pd.DataFrame], Any] | None = None,
        arms: Sequence[Any] = (0, 1),
        better: str = "higher",
        population: int = 4_000_000,
    ) -> None:
        if not (callable(covariates) and callable(mean)):
            raise OdtrError("A Scenario takes two functions: covariates(rng, n) and mean(data).")
        if len(arms) < 2 or len(set(arms)) < len(arms):
            raise OdtrError(f"arms= is {show(arms)}. Give two or more different labels.")
        if not (propensity is None or callable(propensity)):
            check_number("propensity", propensity, 0, 1, "a function or a probability")
        if not (noise is None or callable(noise)):
            check_number("noise", noise, 0, np.inf, "a function or a standard deviation")
        check_choice("better", better, ("higher", "lower"))
        check_count("population", population)
        self.arms = tuple(arms)
        self.better = better
        self._covariates = covariates
        self._mean = mean
        self._propensity = propensity
        self._noise = noise
        self._population = population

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
        >>> simulate.scenario("independent").sample(3, random_seed=1).columns.tolist()
        ['W1', 'W2', 'W3', 'W4', 'A', 'Y']
        """
        check_count("n", n)
        rng = np.random.default_rng(read_seed(random_seed))
        people = self._people(rng, n)
        arm = self._draw_arms(rng, people)
        mean = at_arm(self._means(people), arm)
        data = people.assign(A=pd.Index(self.arms).take(arm))
        if self._noise is None:
            return data.assign(Y=(rng.random(n) < mean).astype(int))
        if callable(self._noise):
            return data.assign(Y=mean + per_row(self._noise(rng, data.copy()), n, "noise"))
        return data.assign(Y=rng.normal(mean, self._noise))

    def means(self, data: Any) -> pd.DataFrame:
        """Each person's true mean outcome, with a column for each arm.

        Parameters
        ----------
        data : DataFrame
            People, with the scenario's covariates.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> simulate.scenario("confounded").means(data).shape
        (500, 2)
        """
        data = as_frame(data)
        return pd.DataFrame(self._means(data), data.index, pd.Index(self.arms, name="A"))

    def optimal_rule(self, data: pd.DataFrame) -> pd.Series:
        """Each person's truly best arm, or at a tie the control. It can serve as a known rule.

        Parameters
        ----------
        data : DataFrame
            People, with the scenario's covariates.

        Returns
        -------
        Series

        Examples
        --------
        >>> best = model.fit({"best": simulate.scenario("confounded").optimal_rule(data)})
        """
        best = (self._sign * self._means(data)).argmax(axis=1)
        return pd.Series(pd.Index(self.arms).take(best), index=data.index)

    def value(self, rule: Any, data: Any = None) -> float:
        """The true mean outcome under a rule.

        Parameters
        ----------
        rule : spec or fitted rule
            Any known rule, or "optimal" for the truly best one.
        data : DataFrame, optional
            Average over these people's covariates, not over the population.

        Returns
        -------
        float

        Examples
        --------
        >>> truth = simulate.scenario("confounded")
        >>> truth.value(fit.rules["learned"], data) < truth.value("optimal", data)
        True
        """
        frames = self._everyone() if data is None else [_covariates_of(as_frame(data))]
        is_best = isinstance(rule, str) and rule == "optimal"
        total, size = 0.0, 0
        for people in frames:
            means = self._means(people)
            if is_best:
                total += self._best(means).sum()
            else:
                if not isinstance(rule, Rule):
                    rule = rule_for_new_people(rule, people, self.arms, caller_scope())
                total += np.vdot(self._assignment(rule, people), means)
            size += len(people)
        if not size:
            raise OdtrError("The data has no rows. Leave it out for the population's value.")
        return float(total / size)

    def _for_study(self, formula: str, options: dict[str, Any]) -> Self:
        """The scenario whose truths answer a study with these options."""
        if not isinstance(formula, str):
            raise OdtrError("Stages need a StagedScenario, such as 'smart'. Give a formula here.")
        if asked := {"horizon", "measure", "censoring", "periods"} & set(options):
            raise OdtrError(f"{show(sorted(asked))} needs a CensoredScenario, such as 'censored'.")
        return self

    @property
    def _model_options(self) -> dict[str, Any]:
        return {"control": self.arms[0], "better": self.better}

    def _draw_arms(self, rng: np.random.Generator, people: pd.DataFrame) -> Ints:
        edges = self._propensities(people).cumsum(axis=1)[:, :-1]
        return (rng.random((len(people), 1)) >= edges).sum(axis=1)

    def _mean_under(self, data: pd.DataFrame) -> Floats:
        return per_row(self._mean(data), len(data), "mean")

    @cached_property
    def _optimum(self) -> float:
        return self.value("optimal")

    @property
    def _sign(self) -> int:
        return 1 if self.better == "higher" else -1

    def _best(self, means: Floats) -> Floats:
        return self._sign * (self._sign * means).max(axis=1)

    def _everyone(self) -> Iterator[pd.DataFrame]:
        rng = np.random.default_rng(POPULATION_SEED)
        for start in range(0, self._population, _CHUNK):
            yield self._people(rng, min(_CHUNK, self._population - start))

    def _people(self, rng: np.random.Generator, n: int) -> pd.DataFrame:
        people = self._covariates(rng, n)
        if not isinstance(people, pd.DataFrame) or len(people) != n:
            raise OdtrError("covariates(rng, n) must return a DataFrame with n rows.")
        if taken := {"A", "Y"} & set(people.columns):
            raise OdtrError(f"A covariate is named {show(taken)}, which is taken. Rename it.")
        return people.reset_index(drop=True)

    def _means(self, data: pd.DataFrame) -> Floats:
        people = _covariates_of(data)
        means = np.column_stack([self._mean_under(people.assign(A=arm)) for arm in self.arms])
        if self._noise is None and ((means < 0) | (means > 1)).any():
            raise OdtrError(
                "mean(data) gives values outside 0 to 1, but the outcome is binary. Give "
                "probabilities, or pass noise= for a continuous outcome."
            )
        return means

    def _propensities(self, people: pd.DataFrame) -> Floats:
        n_rows, n_arms = len(people), len(self.arms)
        if self._propensity is None:
            return np.full((n_rows, n_arms), 1 / n_arms)
        source = self._propensity
        given = np.asarray(source(people.copy()) if callable(source) else source, dtype=float)
        if given.ndim < 2:
            second = per_row(given, n_rows, "propensity")
            given = np.column_stack([1 - second, second])
        if given.shape != (n_rows, n_arms) or given.min() < 0 or not np.allclose(given.sum(1), 1):
            raise OdtrError(
                f"propensity= must give each row probabilities of the {n_arms} arms that sum to 1. "
                "With more than two arms, return a column for each."
            )
        return given

    def _assignment(self, rule: Rule, people: pd.DataFrame) -> Floats:
        if isinstance(rule, ObservedRule):
            return self._propensities(people)
        given = rule.predict_proba(people)
        if strays := set(given.columns) - set(self.arms):
            raise OdtrError(
                f"The rule gives {show(strays)}, but the scenario's arms are {show(self.arms)}."
            )
        return given.reindex(columns=list(self.arms), fill_value=0.0).to_numpy()


def _covariates_of(data: pd.DataFrame) -> pd.DataFrame:
    return data.drop(columns=["A", "Y"], errors="ignore")


def per_row(values: Any, n_rows: int, source: str) -> Floats:
    values = np.asarray(values, dtype=float)
    if values.shape not in ((), (n_rows,)) or not np.isfinite(values).all():
        raise OdtrError(f"The scenario's {source} function must give one finite number per row.")
    return np.broadcast_to(values, n_rows)
