"""The oracle for decisions over time is itself right: against R, and against closed forms."""

import numpy as np
import pytest
from oracles.cohorts import CASES, oracle_of, rows_of, rules_of, with_end_outcome
from oracles.over_time import aalen_johansen
from statsmodels.duration.survfunc import CumIncidenceRight

UNADJUSTED = {"formula": "~ 1", "propensity": "~ 1", "censoring": "~ 1"}


@pytest.mark.parametrize("name", CASES)
def test_the_oracle_matches_r(name):
    study = oracle_of(name, rows_of(name))
    for label, rule in rules_of(name).items():
        expected, curve = CASES[name]["values"][label], [study.values(rule, h) for h in range(1, 7)]
        for estimator, last in curve[-1].items():
            own = expected[estimator]
            for key in {"estimate", "std_error"} & set(own):
                found = [getattr(each[estimator], key) for each in curve]
                np.testing.assert_allclose(found, own[key], atol=1e-6)
            if estimator != "gcomp":
                np.testing.assert_allclose(last.influence[:5], own["influence_head"], atol=1e-6)
        out_of_fold = study.values(rule, folds="fold")
        for key, estimator in {"cv_one_step": "iptw_dr", "cv_tmle_pooled": "tmle"}.items():
            own = expected["at_last_horizon"][key]
            pair = own["estimate"], own["std_error"]
            np.testing.assert_allclose(out_of_fold[estimator][:2], pair, atol=1e-6)
        weight = study.cumulative_weights(rule)[0]
        by_period = [weight[study.period == t] for t in range(1, 7)]
        assert list(map(np.count_nonzero, by_period)) == expected["followers"]
        np.testing.assert_allclose(list(map(max, by_period)), expected["largest_weight"], rtol=1e-6)


@pytest.mark.parametrize("name", ["switching", "absorbing_pooled"])
@pytest.mark.parametrize("censored", ["before", "after", "both"])
def test_without_covariates_the_oracle_is_aalen_johansen(name, censored):
    data = rows_of(name, censored)
    study, curve = oracle_of(name, data, **UNADJUSTED), aalen_johansen(data)
    last = data.dropna().groupby("id").last()
    by_statsmodels = CumIncidenceRight(last.period, last.status).cinc[0]
    np.testing.assert_allclose([each.estimate for each in curve], by_statsmodels)
    for horizon, expected in enumerate(curve, 1):
        values = study.values("observed", horizon)
        np.testing.assert_allclose([each.estimate for each in values.values()], expected.estimate)
        np.testing.assert_allclose(values["tmle"].influence, expected.influence, atol=1e-9)
    for each in study.values("observed", measure="rmst").values():
        assert each.estimate == pytest.approx(6 - by_statsmodels[:5].sum())


def test_a_weight_of_two_is_a_second_copy_in_the_same_cluster():
    data = rows_of("absorbing_pooled", "both").assign(w=lambda d: 1 + d.id % 2)
    copies = data.loc[data.index.repeat(data.w)]
    copies = copies.assign(person=copies.id, id=copies.id + 5000 * copies.index.duplicated())
    weighted = oracle_of("absorbing_pooled", data, weights="w").values("L < -0.25")
    copied = oracle_of("absorbing_pooled", copies, cluster="person").values("L < -0.25")
    for estimator, expected in weighted.items():
        np.testing.assert_allclose(copied[estimator][:2], expected[:2])


@pytest.mark.parametrize("binary", [True, False])
def test_without_covariates_an_outcome_at_the_end_has_its_plain_mean(binary):
    data = with_end_outcome(rows_of("switching"), binary, complete=False)
    study = oracle_of("switching", data, end_outcome="Y", **UNADJUSTED)
    for each in study.values("observed", linear=not binary).values():
        assert each.estimate == pytest.approx(data.Y.mean())
