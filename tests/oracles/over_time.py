"""Decisions over time, written out step by step in NumPy. It shares no code with the package.

The data have one row for each person and period, with the columns `id`, `period` (from 1), the
treatment `A` (0 or 1), and either `status` or an outcome that is measured at the end. A status is 1
for the event, 2 for a competing one, 0 for neither, and blank for censoring before the outcome.

A period has up to two steps. The first gives the treatment and sees the outcome. The second is
staying for the next period, among the survivors; it exists only where some survivor's rows stop.
Pooled probabilities are fitted on every period in the data, whatever the horizon.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from patsy import dmatrix
from scipy.optimize import brentq
from scipy.special import expit, logit


class Start(NamedTuple):
    """Withhold treatment until `when` holds, leave it alone for `grace` periods, then give it."""

    when: str
    grace: int = 0


class Estimate(NamedTuple):
    estimate: float
    std_error: float
    influence: np.ndarray  # for each person, in order of id


class Step(NamedTuple):
    """A step's rows, and for each of them its cumulative weight and its prediction."""

    rows: np.ndarray
    weight: np.ndarray
    prediction: np.ndarray


def regress(x, y, weight, linear=False):
    """Return the coefficients of a weighted linear or logistic regression.

    The response of a logistic one may be a fraction. Redundant columns are harmless, because each
    Newton step is the shortest solution of its least squares problem.
    """
    if linear:
        return np.linalg.lstsq(x * np.sqrt(weight)[:, None], y * np.sqrt(weight))[0]
    slopes = np.zeros(x.shape[1])
    for _ in range(60):
        mean = expit(x @ slopes)
        root = np.sqrt(np.maximum(mean * (1 - mean), 1e-14) * weight)
        slopes += np.linalg.lstsq(x * root[:, None], weight * (y - mean) / root)[0]
        if np.abs(expit(x @ slopes) - mean).max() < 1e-13:
            break
    return slopes


def without_lags(text):
    return re.sub(r"lag\((\w+)\)", r"lag_\1", text)


@dataclass
class Study:
    """A cohort and its models. Only the right side of each formula is read."""

    data: pd.DataFrame
    formula: str
    propensity: str
    censoring: str
    absorbing: bool = False
    pooled: bool = True
    weights: str | None = None
    cluster: str | None = None
    end_outcome: str | None = None  # a column that is read in the last period, in place of `status`

    def __post_init__(self):
        data = self.data.sort_values(["id", "period"], ignore_index=True)
        lags = data.groupby("id")[list(data.select_dtypes("number"))].shift(fill_value=0)
        self.data = data = data.join(lags.add_prefix("lag_"))
        self.person, self.period = pd.factorize(data["id"])[0], data["period"].to_numpy()
        self.arm, self.last = data["A"].to_numpy(), self.period.max()
        if self.end_outcome:
            is_blank = (self.period == self.last) & data[self.end_outcome].isna()
            self.status = np.where(is_blank, np.nan, 0)
        else:
            self.status = data["status"].to_numpy(float)
        self.seen = ~np.isnan(self.status)
        self.stayed = np.append(np.diff(self.person) == 0, False)
        is_lost = (self.status == 0) & ~self.stayed & (self.period < self.last)
        self.staying_periods = np.unique(self.period[is_lost])
        self.on_treatment = self.absorbing & (data["lag_A"] == 1).to_numpy()
        weight = data[self.weights].to_numpy(float) if self.weights else np.ones(len(data))
        self.weight = weight / weight[self.period == 1].mean()

    def design(self, formula, arm=None):
        data = self.data if arm is None else self.data.assign(A=arm)
        return np.asarray(dmatrix(without_lags(formula.partition("~")[2]), data))

    def splits(self, folds):
        """Return pairs of masks: the rows that a fit learns from, and those that it scores."""
        if folds is None:
            return [(np.ones(len(self.data), bool),) * 2]
        fold = self.data[folds].to_numpy()
        return [(fold != each, fold == each) for each in np.unique(fold)]

    def chance(self, formula, happened, among, folds):
        """Return each row's fitted chance of what `happened` to it, or 1 if it is not `among`."""
        x, chance = self.design(formula), np.ones(len(self.data))
        groups = [among & (self.period == t) for t in np.unique(self.period[among])]
        if self.pooled and groups:
            x, groups = np.column_stack([x, *groups]), [among]
        for training, scored in self.splits(folds):
            for group in groups:
                rows, own = group & training, group & scored
                slopes = regress(x[rows], happened[rows], self.weight[rows])
                chance[own] = expit(np.where(happened[own], 1, -1) * (x[own] @ slopes))
        return chance

    def arms(self, rule):
        """Return the rule's arm in every row, and the rows whose treatment it leaves alone."""
        left_alone = np.full(len(self.data), rule == "observed")
        if isinstance(rule, Start):
            has_held = self.data.eval(without_lags(rule.when)).groupby(self.person).cummax()
            count = has_held.groupby(self.person).cumsum().to_numpy()
            arm, left_alone = count > rule.grace, (count > 0) & (count <= rule.grace)
        elif rule in ("all", "none", "observed"):
            arm = rule == "all"
        else:
            arm = self.data.eval(without_lags(rule)).to_numpy()
        left_alone = left_alone | self.on_treatment
        return np.where(left_alone, self.arm, arm), left_alone

    def cumulative_weights(self, rule, folds=None):
        """Return each row's weight once its outcome is seen, and once it has stayed after that."""
        arm, left_alone = self.arms(rule)
        treated = self.chance(self.propensity, self.arm == 1, ~self.on_treatment, folds)
        seen = self.chance(self.censoring, self.seen, np.full(len(arm), not self.seen.all()), folds)
        may_leave = (self.status == 0) & np.isin(self.period, self.staying_periods)
        staying = self.chance(self.censoring, self.stayed, may_leave, folds)
        first = np.where(left_alone, 1, (self.arm == arm) / treated) * self.seen / seen
        second = np.where(may_leave, self.stayed / staying, 1)
        after = pd.Series(first * second).groupby(self.person).cumprod()
        return after.groupby(self.person).shift(fill_value=1).to_numpy() * first, after.to_numpy()

    def final_outcomes(self, horizon, measure):
        """Return the outcome, in the row that settles it, and zero in the rows before that.

        The restricted time is t for an event in period t. Otherwise it is the horizon, even after a
        competing event. It is given as a share of the horizon.
        """
        if self.end_outcome:
            outcome = self.data[self.end_outcome].to_numpy(float)
        elif measure == "rmst":
            outcome = np.where(self.status == 1, self.period / horizon, 1)
        else:
            outcome = (self.status == 1) == (measure == "risk")
        settles = self.seen & ((self.status > 0) | (self.period == horizon))
        return np.where(settles & (self.period <= horizon), outcome, 0.0)

    def steps(self, rule, horizon, outcome, linear, folds):
        """Run the regressions backwards, and return the steps, last first.

        `passed` holds what each person hands to the step before: a prediction or their outcome.
        """
        own, ruled = self.design(self.formula), self.design(self.formula, self.arms(rule)[0])
        before, after = self.cumulative_weights(rule, folds)
        plan = []
        for t in range(horizon, 0, -1):
            if t < horizon and t in self.staying_periods:
                plan.append(((self.period == t) & (self.status == 0), self.stayed, own, after))
            plan.append((self.period == t, self.seen, ruled, before))
        steps = [Step(rows, weight[rows], np.zeros(len(own))) for rows, _, _, weight in plan]
        for training, scored in self.splits(folds):
            passed = np.bincount(self.person, outcome)
            for step, (rows, known, x, _) in zip(steps, plan, strict=True):
                used = rows & known & training
                slopes = regress(own[used], passed[self.person[used]], self.weight[used], linear)
                fitted = x @ slopes if linear else expit(x @ slopes)
                passed[self.person[rows]] = fitted[rows]
                step.prediction[scored] = fitted[scored]
        return [step._replace(prediction=step.prediction[step.rows]) for step in steps]

    def scores(self, steps, outcome, linear, targeted):
        """Return each person's first prediction, and their doubly robust score."""
        passed, correction = np.bincount(self.person, outcome), np.zeros(self.person.max() + 1)
        for rows, weight, prediction in steps:
            people = self.person[rows]
            if targeted:
                prediction = target(prediction, passed[people], weight * self.weight[rows], linear)
            correction[people] += weight * (passed[people] - prediction)
            passed[people] = prediction
        return passed, passed + correction

    def mean(self, score):
        """Return the weighted mean of a score for each person, with its standard error."""
        first = self.period == 1
        estimate = np.mean(self.weight[first] * score)
        influence = self.weight[first] * (score - estimate)
        units = pd.factorize(self.data[self.cluster or "id"][first])[0]
        error = np.linalg.norm(np.bincount(units, influence)) / len(score)
        return Estimate(estimate, error, influence)

    def values(self, rule, horizon=None, measure="risk", linear=False, folds=None):
        """Return a rule's value by each estimator. With `folds`, every fit is out of fold.

        The regressions and the targeting are logistic, unless they are `linear`.
        """
        horizon = horizon or self.last
        outcome, scale = self.final_outcomes(horizon, measure), horizon if measure == "rmst" else 1
        steps = self.steps(rule, horizon, outcome, linear, folds)
        plug_in, score = self.scores(steps, outcome, linear, targeted=False)
        weighted = np.bincount(self.person, self.cumulative_weights(rule, folds)[0] * outcome)
        targeted = self.scores(steps, outcome, linear, targeted=True)
        value, spread = (self.mean(scale * each) for each in targeted)
        return {
            "gcomp": Estimate(self.mean(scale * plug_in).estimate, np.nan, plug_in * np.nan),
            "iptw": self.mean(scale * weighted),
            "iptw_dr": self.mean(scale * score),
            "tmle": spread._replace(estimate=value.estimate),
        }


def target(prediction, response, weight, linear):
    """Shift the predictions, or their logits, so that the weighted residuals sum to zero."""
    if not weight.any():
        return prediction
    if linear:
        return prediction + np.average(response - prediction, weights=weight)
    mean = np.average(response, weights=weight)
    if not 1e-12 < mean < 1 - 1e-12:
        return np.full(len(prediction), mean)
    offset = logit(prediction.clip(1e-15, 1 - 1e-15))
    shift = brentq(lambda s: weight @ (response - expit(offset + s)), -80, 80, xtol=1e-13)
    return expit(offset + shift)


def aalen_johansen(data):
    """Return the risk of status 1 by each period's end, with its influence curve for each person.

    Someone with a blank status was not at risk in that period. Without competing events this is one
    minus the Kaplan-Meier estimate.
    """
    status = data.pivot(index="id", columns="period", values="status").to_numpy(float)
    free, risk, of_free, of_risk, found = 1.0, 0.0, 0.0, 0.0, []
    for column in status.T:
        at_risk = ~np.isnan(column)
        event, either = (hit[at_risk].mean() for hit in (column == 1, column > 0))
        share = at_risk / at_risk.mean()
        of_risk = of_risk + of_free * event + free * share * ((column == 1) - event)
        of_free = of_free * (1 - either) - free * share * ((column > 0) - either)
        risk, free = risk + free * event, free * (1 - either)
        found.append(Estimate(risk, np.linalg.norm(of_risk) / len(column), of_risk))
    return found
