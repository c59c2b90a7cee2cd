"""Baselines, augmented outcomes and sequential scores against `exact_times`, person by person."""

import numpy as np
import pytest
from exact_times import (
    CENSORED,
    COMPETING,
    EVENT,
    ONWARD,
    Stage,
    hazards,
    inverse_uncensored,
    logistic,
    predicted_and_augmented,
)
from scipy.special import expit
from timed_trials import HORIZON, SURV, Trial, analyse

import odtrformula as of
from odtrformula.crossfit import nuisances

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
TRIAL = Trial(leaving=(0.1, 0.2), competing=0.02)
WORTH = {
    "risk": lambda time: 1.0 * (time <= HORIZON),
    "rmst": lambda time: np.maximum(HORIZON - time, 0),
}
CASES = pytest.mark.parametrize(
    "measure, scheme",
    [(each, scheme) for each in WORTH for scheme in ("whole_sample", "other_folds")],
)


def study():
    """Times are rounded to quarters, so that there are ties of every kind."""
    data = TRIAL.draw(500).assign(w=np.random.default_rng(1).uniform(0.5, 2, 500))
    data[["time", "at"]] = np.ceil(4 * data[["time", "at"]]) / 4 - 0.01
    return data


def stage_of(data, arm, start, time, status, scheme):
    trains = (data.fold != 0) | (scheme == "whole_sample")
    columns = arm, start, time, status, data.w, trains
    return Stage(*(np.broadcast_to(each, len(data)) for each in map(np.asarray, columns)))


def as_measure(found, measure):
    return HORIZON - found if measure == "rmst" else found


@CASES
def test_one_stage(measure, scheme):
    data = study().assign(time=lambda d: d.time + (d.index % 3 > 0) * d.index / 5000)
    options = {"treatment": "A1", "censoring": "~ W", "weights": "w", "measure": measure}
    fit = analyse(SURV + "A1 * W", data, ["none", "all"], {"folds": "fold"}, **options)
    stored, scored = fit.dataset.sel(scheme=scheme), (data.fold == 0).to_numpy()
    stage, W = stage_of(data, data.A1, -1, data.time, data.status, scheme), data.W.to_numpy()
    designs = dict.fromkeys([EVENT, COMPETING], lambda arm: np.c_[arm, W, arm * W])
    designs[CENSORED] = lambda arm: W[:, None]
    for arm in (0, 1):
        jumps = hazards(stage, designs, np.arange(2.0, 25, 2), arm, scheme == "other_folds")
        sizes = stored["baseline_jump"].values[stage.arm == arm, 0]
        assert np.sort(sizes[sizes > 0]) == pytest.approx(sorted(j[2] for j in jumps), rel=1e-4)
        found = as_measure(np.array(predicted_and_augmented(stage, jumps, WORTH[measure])), measure)
        own = scored & (stage.arm == arm)
        prediction = stored["prediction"].sel(arm=arm).values
        assert prediction[scored] == pytest.approx(found[0, scored], abs=1e-4)
        assert stored["augmented_outcome"].values[own] == pytest.approx(found[1, own], abs=1e-3)


def sequential_score(data, first, second, measure, scheme):
    """Each person's score under one embedded regime, for the risk or the time lost."""
    ends, for_others = np.arange(0.0, 25, 2), scheme == "other_folds"
    goes_on = (data["at"] < HORIZON).to_numpy()
    late = data[goes_on]
    L, at, W = late.L.to_numpy(), late["at"].to_numpy(), data.W.to_numpy()
    stage = stage_of(late, late.A2.astype(int), at, late.time, late.status, scheme)
    designs = dict.fromkeys([EVENT, COMPETING], lambda arm: np.c_[arm, L, arm * L, at])
    jumps = hazards(stage, designs | {CENSORED: lambda arm: L[:, None]}, ends, second, for_others)
    predicted, augmented = predicted_and_augmented(stage, jumps, WORTH[measure])
    seen_value = (data.status == EVENT).to_numpy() * WORTH[measure](data.time.to_numpy())
    corrected = seen_value.copy()
    corrected[goes_on] = predicted + (stage.arm == second) / 0.5 * (augmented - predicted)
    if for_others:  # the earlier regression's response comes from the training set's own baseline
        jumps = hazards(stage, designs, ends, second, False)
    response = seen_value.copy()
    response[goes_on] = predicted_and_augmented(stage, jumps, WORTH[measure])[0]

    exits = np.where(goes_on, [data["at"], 0 * W + ONWARD], [data.time, data.status])
    stage = stage_of(data, data.A1, -1, exits[0], exits[1].astype(int), scheme)
    seen = (stage.status != CENSORED) | (stage.time >= HORIZON)

    def weights(for_others):
        censoring = {CENSORED: lambda arm: W[:, None]}
        by_arm = (hazards(stage, censoring, ends, arm, for_others) for arm in (0, 1))
        return seen * np.choose(stage.arm, [inverse_uncensored(stage, each) for each in by_arm])

    X, under_rule = (np.c_[0 * W + 1, 0 * W + arm, W] for arm in (stage.arm, first))
    weight = stage.weight * weights(False) * stage.trains
    if measure == "risk":
        fitted = expit(under_rule @ logistic(X, response, weight))
    else:
        fitted = under_rule @ np.linalg.solve(X.T * weight @ X, X.T @ (weight * response))
    return fitted + (stage.arm == first) / 0.5 * weights(for_others) * (corrected - fitted)


@CASES
def test_two_stages(measure, scheme, monkeypatch):
    monkeypatch.setattr(nuisances, "_JUMPS_TO_LEARN", 1000)  # the oracle merges none
    data, rule = study(), {"rule": of.regime("none", "all")}
    fit = analyse(TRIAL.stages(), data, rule, {"folds": "fold"}, weights="w", measure=measure)
    expected = as_measure(sequential_score(data, 0, 1, measure, scheme), measure)
    scored = (data.fold == 0).to_numpy()
    found = fit._view().fits("").scores(scheme, 0)[0].doubly_robust()
    assert found[scored] == pytest.approx(expected[scored], abs=1e-3)
    if scheme == "whole_sample":
        value, one_step = np.average(expected, weights=data.w), fit.dataset.sel(estimator="iptw_dr")
        error = np.linalg.norm(data.w * (expected - value)) / data.w.sum()
        assert one_step["estimate"].item() == pytest.approx(value, rel=1e-4)
        assert one_step["std_error"].item() == pytest.approx(error, rel=1e-3)
