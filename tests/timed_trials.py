"""Sequential trials with a survival outcome, whose true values come from uncensored copies."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import odtrformula as of

HORIZON = 24
SURV = "Surv(time, status) ~ "
ARMS = {"never": (0, 0), "always": (1, 1)}
REGIMES = {"never": "none", "always": "all"}


@dataclass(frozen=True)
class Trial:
    """W raises the hazards of the event and of censoring until the second decision, and L after."""

    at: float | None = None  # a common time, when some are eligible; or else each one's response
    early_loss: float = 0.03  # the rates of censoring, before the second decision and after it
    late_loss: float = 0.03
    refusal: float = 0  # the chance, where L is 0, of being censored just before the second arm
    leaving: tuple[float, float] = (0, 0)  # that of being censored just after it, by arm
    competing: float = 0
    whole: bool = False  # whether times are rounded up to whole numbers

    def draw(self, n, seed=0, first=None, second=None):
        """Draw a trial. `first` is an arm for all, and `second` is one or a function of L."""
        rng = np.random.default_rng(seed)

        def wait(rate):
            return rng.exponential(size=n) / np.maximum(rate, 1e-12)

        def chance(at_zero):
            return rng.random(n) < expit(np.log(at_zero + 1e-300) - np.log1p(-at_zero) + 0.8 * L)

        W = rng.uniform(-1.7, 1.7, n)
        A1, A2 = rng.integers(2, size=(2, n))
        A1 = A1 if first is None else np.full(n, first)
        L = 0.5 * W + rng.uniform(-1.5, 1.5, n)
        if second is not None:
            A2 = 1 * second(L) if callable(second) else np.full(n, second)
        at = wait(0.15 * np.exp(0.3 * A1)) if self.at is None else np.full(n, float(self.at))
        R = np.ones(n, bool) if self.at is None else rng.random(n) < 0.4 + 0.2 * A1
        early = wait(0.03 * np.exp(0.6 * W - 0.3 * A1))
        late = wait(0.04 * np.exp(0.9 * L + R * A2 * (-0.3 + 0.8 * L)))
        event = np.where(early < at, early, at + late)
        other = wait(self.competing * np.exp(0.3 * W))
        lost = wait(self.early_loss * np.exp(0.6 * W))
        lost = np.where(lost < at, lost, at + wait(self.late_loss * np.exp(0.8 * L)))
        refuses, leaves = R & chance(self.refusal), chance(np.take(self.leaving, A2 * R))
        lost = np.where(refuses | leaves, np.minimum(lost, at), lost)
        reached = (at < np.minimum(event, other)) & (at <= lost)
        if self.whole:  # at a tie, the event and the decision come before censoring
            reached = (at < np.minimum(event, other)) & (np.ceil(at) <= np.ceil(lost))
            at, event, other, lost = np.ceil([at, event, other, lost])
        event, other = np.where(refuses & reached, np.inf, [event, other])
        time = np.minimum.reduce([event, other, lost, np.full(n, 30)])
        reached &= at <= time
        status = np.select([event == time, other == time], [1, 2], 0)
        data = pd.DataFrame({"W": W, "A1": A1, "time": time, "status": status})
        later = pd.DataFrame(
            {"at": at, "L": L, "R": 1 * R, "A2": np.where(R & ~refuses, A2, np.nan)}
        )
        data = data.join(later[reached]).assign(high=1 * (W > 0), fold=np.arange(n) % 3)
        return data if self.at is not None else data.assign(R=1 * reached)

    def stages(self, first="A1 + W", second="A2 * L", censoring=("~ W", "~ L")):
        at = "at" if self.at is None else self.at
        return [
            of.Stage(SURV + first, treatment="A1", censoring=censoring[0]),
            of.Stage(
                SURV + second, treatment="A2", eligible="R == 1", at=at, censoring=censoring[1]
            ),
        ]

    def uncensored(self, first, second):
        return _uncensored(
            replace(self, early_loss=0, late_loss=0, refusal=0, leaving=(0, 0)), first, second
        )

    def truth(self, times, measure="risk", among="W == W"):
        """Each of `REGIMES` by each time."""
        copies = (self.uncensored(*arms).query(among) for arms in ARMS.values())
        return np.array([measured(each, times, measure) for each in copies])


@cache
def _uncensored(trial, first, second):
    return trial.draw(300_000, 99, first, second)[["time", "status", "W"]]


def measured(data, times, measure="risk"):
    """The measure by each time, in data with no censoring before the horizon."""
    event = np.where(data.status == 1, data.time, np.inf)
    if measure == "rmst":
        return np.array([np.minimum(event, time).mean() for time in times])
    risk = np.array([np.mean(event <= time) for time in times])
    return risk if measure == "risk" else 1 - risk


def analyse(stages, data, rules=REGIMES, fit=None, **options):
    usual = {"propensity": 0.5, "horizon": HORIZON, "learners": "glm"}
    usual["better"] = "lower" if options.get("measure", "risk") == "risk" else "higher"
    if (np.asarray((data[0] if isinstance(data, list) else data).status) == 2).any():
        usual["cause"] = 1
    model = of.Model(stages, data, **usual | options)
    return model.fit(rules, **{"folds": 3, "repeats": 1, "random_seed": 1} | (fit or {}))
