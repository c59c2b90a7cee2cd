"""Cohorts where R gives no reference: against the oracle and Aalen-Johansen, and for honesty."""

import functools

import numpy as np
import pytest
from oracles.cohorts import CASES, model_of, oracle_of, rows_of, rules_of, with_end_outcome
from oracles.over_time import aalen_johansen

import odtrformula as of

ESTIMATORS = ["gcomp", "iptw", "iptw_dr", "tmle", "cv_tmle"]
OPTIONS = {"folds": "fold", "variance": "paper", "targeting": "pooled"}
UNADJUSTED = {"formula": "~ A", "learners": "~ 1", "propensity": "~ 1", "censoring": "~ 1"}
CHANGED_PERIOD = 3
pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")


def assert_agrees(name, data, measure=None, linear=False, loosely=(), model=None, **shared):
    """Compare every rule and estimator. Those named `loosely` may be a quarter of an error off."""
    options = shared | (model or {}) | ({"measure": measure} if measure else {})
    fit = model_of(name, data, **options).fit(
        rules_of(name, of.start), estimators=ESTIMATORS, **OPTIONS
    )
    study = oracle_of(name, data, **shared)
    for label, rule in rules_of(name).items():
        values = functools.partial(study.values, rule, measure=measure or "risk", linear=linear)
        expected = values() | {"cv_tmle": values(folds="fold")["tmle"]}
        for estimator, own in expected.items():
            found, where = fit.dataset.sel(rule=label, estimator=estimator), f"{label}, {estimator}"
            tolerance = expected["tmle"].std_error / 4 if estimator in loosely else 1e-6
            pair = found["estimate"].item(), found["std_error"].item()
            np.testing.assert_allclose(pair, own[:2], atol=tolerance, err_msg=where)
            if estimator not in loosely:
                influence = found["influence"]
                np.testing.assert_allclose(influence, own.influence, atol=1e-5, err_msg=where)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("censored", ["after", "both"])
def test_loss_after_a_periods_outcome(name, censored):
    assert_agrees(name, rows_of(name, censored))


@pytest.mark.parametrize("name", ["switching_pooled", "absorbing"])
@pytest.mark.parametrize("censored", ["before", "after"])
def test_a_period_in_which_nobody_is_lost(name, censored):
    data = rows_of(name, censored)
    last = data.groupby("id").tail(1)
    lost = last.id[(last.period == 3) & (last.status.fillna(0) == 0)]
    assert_agrees(name, data[~data.id.isin(lost)])


@pytest.mark.parametrize("name", ["switching", "absorbing_pooled"])
@pytest.mark.parametrize("design", [["weights"], ["cluster"], ["weights", "cluster"]], ids="-".join)
def test_weights_and_clusters(name, design):
    data = rows_of(name, "both").assign(fold=lambda rows: rows.site % 5)
    assert_agrees(name, data, **{key: {"weights": "w", "cluster": "site"}[key] for key in design})


@pytest.mark.parametrize("censored", ["before", "after"])
def test_the_restricted_mean(censored):
    """The tolerance leaves open whether the time is regressed linearly or as a share."""
    data, loosely = rows_of("absorbing_pooled", censored), set(ESTIMATORS) - {"iptw"}
    assert_agrees("absorbing_pooled", data, "rmst", loosely=loosely)


@pytest.mark.parametrize("name", ["switching", "absorbing_pooled"])
@pytest.mark.parametrize("binary", [True, False])
def test_an_outcome_measured_at_the_end(name, binary):
    """The oracle targets a continuous outcome linearly, and the package on the logit scale."""
    data = with_end_outcome(rows_of(name, "both"), binary, complete=False)
    loosely, model = () if binary else ("tmle", "cv_tmle"), {"missing": "model"}
    assert_agrees(name, data, linear=not binary, loosely=loosely, model=model, end_outcome="Y")


@pytest.mark.parametrize("name", ["switching", "absorbing_pooled"])
@pytest.mark.parametrize("censored", ["before", "after", "both"])
@pytest.mark.parametrize("competing", [False, True], ids=["kaplan_meier", "aalen_johansen"])
def test_usual_care_without_covariates_is_the_product_limit_estimate(name, censored, competing):
    data, options = rows_of(name, censored), UNADJUSTED | {"propensity_learners": "glm"}
    if not competing:
        data, options = data.assign(status=data.status.clip(upper=1)), options | {"cause": None}
    risks = aalen_johansen(data)
    restricted = (
        6 - sum(each.estimate for each in risks[:5]),
        np.linalg.norm(sum(each.influence for each in risks[:5])) / data.id.nunique(),
    )
    survival = 1 - risks[-1].estimate, risks[-1].std_error
    for measure, pair in {"risk": risks[-1], "survival": survival, "rmst": restricted}.items():
        model = model_of(name, data, measure=measure, **options)
        fit = model.fit("observed", estimators=ESTIMATORS[:4], **OPTIONS)
        np.testing.assert_allclose(fit["estimate"], pair[0], atol=1e-6, err_msg=measure)
        errors = fit["std_error"].sel(estimator=["iptw_dr", "tmle"])
        np.testing.assert_allclose(errors, pair[1], atol=1e-6, err_msg=measure)
        if measure == "risk":
            curve = fit.curves("tmle").sel(time=list(range(1, 7))).isel(rule=0)
            found = np.column_stack([curve["estimate"], curve["std_error"]])
            np.testing.assert_allclose(found, [each[:2] for each in risks], atol=1e-6)


def small_cohort(name):
    data = rows_of(name, "both").query("id <= 600 and period <= 4")
    return data.assign(fold=data.id % 3)


def altered(data, change):
    """Change what happens to half of the first fold in one period, and so what follows it."""
    data, chosen = data.copy(), (data.fold == 0) & (data.id % 2 == 0)
    now, later = chosen & (data.period == CHANGED_PERIOD), chosen & (data.period > CHANGED_PERIOD)
    if change == "treatment":
        data.loc[now | later, "A"] = 1
        return data
    status = {"event": 1, "competing event": 2, "loss before": np.nan, "loss after": 0}[change]
    data.loc[now, "status"] = status
    return data[~later]


@functools.cache
def cross_fit(name, learners, change=None):
    data = small_cohort(name) if change is None else altered(small_cohort(name), change)
    rules = {"known": "L < -0.25", "learned": "~ L + W1", "tree": of.tree("~ L", depth=1)}
    model = model_of(name, data, learners=learners, propensity_learners="glm")
    return model.fit(rules, folds="fold", estimators="cv_tmle", random_seed=1).dataset


@pytest.mark.parametrize(
    ("name", "learners"),
    [("switching", "glm"), ("absorbing_pooled", "glm"), ("absorbing_pooled", "auto")],
)
@pytest.mark.parametrize(
    "change", ["event", "competing event", "treatment", "loss before", "loss after"]
)
def test_what_happens_in_a_fold_reaches_nothing_that_scores_it(name, learners, change):
    inside = small_cohort(name).groupby("id").fold.first().to_numpy() == 0
    before, after = cross_fit(name, learners), cross_fit(name, learners, change)
    # After the change, a person's own history differs, so later steps are not compared.
    steps = {"stage": slice(CHANGED_PERIOD), "staying": slice(CHANGED_PERIOD - 1)}
    fitted = ["prediction", "propensity", "seen_probability", "assignment", "blip"]
    for variable in (*fitted, "staying_prediction", "staying_seen_probability"):
        own = [
            each[variable].isel(steps | {"obs": inside}, missing_dims="ignore")
            for each in (before, after)
        ]
        if variable == "seen_probability":  # it is kept only for the arm that was given
            own = [each.where(own[0].notnull() & own[1].notnull()) for each in own]
        assert np.isfinite(own[0]).any(), variable
        np.testing.assert_allclose(*own, atol=1e-9, err_msg=variable)
    others = [each["prediction"].isel(stage=0, obs=~inside) for each in (before, after)]
    assert not np.allclose(*others, atol=1e-9, equal_nan=True)
