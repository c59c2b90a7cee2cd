"""The cohort that comes with the package: when should a lifelong treatment start?

The marker `cd4` falls without treatment and holds up with it. A low marker raises the risk of the
event, the chance of starting and the chance of being lost. Treatment helps while the marker is low
and harms while it is high, so the best rule waits.

Treatment never stops, and until it starts a person's history is the same under every rule. So a
rule is valued by showing it untreated histories once, and noting when it first says to treat.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from odtrformula.analysis.request import read_seed
from odtrformula.core.arrays import Bools, Floats
from odtrformula.core.checks import check_count
from odtrformula.errors import check_choice
from odtrformula.rules.resolve import rule_for_new_people
from odtrformula.simulate.population import POPULATION_SEED
from odtrformula.spec.expression import caller_scope

PERIODS = 24
# Inside this module, age and the marker are in standard units. These are their means and spreads.
_AGE, _CD4 = (40, 10), (500, 100)
_NOISE = 0.35  # the spread of the marker's change from one period to the next
_CHUNK = 25_000  # people whose rows a rule is shown at once


def _next_marker(marker: Floats, treated: Bools | bool) -> Floats:
    return 0.95 * marker - 0.1 + 0.06 * treated


def _hazard(age: Floats, marker: Floats, treated: Bools | bool) -> Floats:
    return expit(-5.2 + 0.25 * age - 0.75 * marker + treated * (0.95 + 1.05 * marker))


def _propensity(age: Floats, marker: Floats) -> Floats:
    """Many start on entry and few in any later period, so that always and never are both seen."""
    return expit(np.where(np.arange(PERIODS) == 0, -1.2, -3.2) + 0.15 * age - 0.3 * marker)


def _loss(age: Floats, marker: Floats, treated: Bools) -> Floats:
    return expit(-4.3 - 0.2 * age - 0.35 * marker - 0.3 * treated)


class _People:
    """The random draws that make some people, which are the same under every rule."""

    def __init__(self, rng: np.random.Generator, n: int) -> None:
        self.age, self._shocks = rng.normal(size=(n, 1)), rng.normal(size=(n, PERIODS))
        self.untreated = self.marker(np.zeros((n, PERIODS), dtype=bool))
        self.would_start = rng.random((n, PERIODS)) < _propensity(self.age, self.untreated)

    def marker(self, treated: Bools) -> Floats:
        marker = self._shocks.copy()
        for t in range(PERIODS - 1):
            marker[:, t + 1] = _next_marker(marker[:, t], treated[:, t]) + _NOISE * marker[:, t + 1]
        return marker

    def rows(self, treated: Bools) -> pd.DataFrame:
        person, period = np.indices(treated.shape).reshape(2, -1)
        age = _AGE[0] + _AGE[1] * self.age[person, 0]
        cd4 = _CD4[0] + _CD4[1] * self.marker(treated).ravel()
        columns = {"id": person + 1, "period": period + 1, "age": age, "cd4": cd4}
        return pd.DataFrame(columns | {"A": treated.ravel().astype(int)})


class CohortScenario:
    """People followed for 24 periods. Values are the risk of the event had nobody been lost.

    Samples have `id`, `period`, `age`, `cd4`, the absorbing treatment `A`, and `status`. With an
    intercept for each period, the logistic models "~ age + cd4" for the propensity and
    "~ age + cd4 + A" for censoring are exactly right.

    Parameters
    ----------
    censored : {"after", "before"}
        Whether people are lost after a period's outcome, so that their rows stop at status 0, or
        before it, so that their last status is blank.
    """

    horizon, better = PERIODS, "lower"

    def __init__(self, censored: str = "after") -> None:
        check_choice("censored", censored, ("after", "before"))
        self._censored = censored

    def sample(self, n: int, random_seed: int | None = None) -> pd.DataFrame:
        """Draw a study of `n` people, with a row for each period that a person entered."""
        check_count("n", n)
        people = _People(rng := np.random.default_rng(read_seed(random_seed)), n)
        treated = people.would_start.cumsum(axis=1) > 0
        state = people.age, people.marker(treated), treated
        event, lost = (rng.random(treated.shape) < chance(*state) for chance in (_hazard, _loss))
        status = np.where(lost, np.nan, event) if self._censored == "before" else event.astype(int)
        entered = (event | lost).cumsum(axis=1) == (event | lost)
        data = people.rows(treated).assign(status=status.ravel())
        return data[entered.ravel()].reset_index(drop=True)

    def value(self, rule: Any, *, population: int = 500_000) -> float:
        """Return the true risk by period 24 under a rule.

        Parameters
        ----------
        rule : spec or fitted rule
            "all", "none", "observed", a condition on the current row, a `start`, or any fitted
            rule. "optimal" is the best rule that there is, found by dynamic programming.
        population : int
            How many people, always the same ones, the risk is averaged over. Its Monte Carlo error
            is at most 0.3 over the root of this number.
        """
        check_count("population", population)
        if isinstance(rule, str) and rule == "optimal":
            return self._optimum
        rng, scope, total = np.random.default_rng(POPULATION_SEED), caller_scope(), 0.0
        when, grace = getattr(rule, "when", rule), getattr(rule, "grace", 0)
        for done in range(0, population, _CHUNK):
            people = _People(rng, min(_CHUNK, population - done))
            if isinstance(when, str) and when == "observed":
                holds = people.would_start
            else:
                rows = people.rows(np.zeros_like(people.would_start))
                if not hasattr(when, "predict"):
                    when = rule_for_new_people(when, rows, (0, 1), scope)
                holds = np.reshape(np.asarray(when.predict(rows)) == 1, (-1, PERIODS))
            waited = (holds.cumsum(axis=1) > 0).cumsum(axis=1)
            treated = ((waited > grace) | ((waited > 0) & people.would_start)).cumsum(axis=1) > 0
            spared = 1 - _hazard(people.age, people.marker(treated), treated)
            total += (1 - spared.prod(axis=1)).sum()
        return float(total / population)

    @cached_property
    def _optimum(self) -> float:
        """Find the least risk by backward induction, on a grid of ages and markers."""
        grid, ages = np.linspace(-9, 7, 641), np.linspace(-5, 5, 41)
        risk = dict.fromkeys((False, True), np.zeros((len(ages), len(grid))))
        gaps = {on: (grid[:, None] - _next_marker(grid, on)) / _NOISE for on in risk}
        moves = {on: softmax(-(gap**2) / 2, axis=0) for on, gap in gaps.items()}
        for _ in range(PERIODS):
            for on in risk:
                hazard = _hazard(ages[:, None], grid, on)
                risk[on] = hazard + (1 - hazard) * (risk[on] @ moves[on])
            risk[False] = np.minimum(risk[False], risk[True])  # the untreated may start
        return float(softmax(-(ages**2) / 2) @ risk[False] @ softmax(-(grid**2) / 2))
