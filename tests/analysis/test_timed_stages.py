"""Sequential trials with a survival outcome: known truths where options meet, and honesty."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import EVERY_ESTIMATOR, assert_same
from sklearn.tree import DecisionTreeClassifier
from timed_trials import HORIZON, SURV, Trial, analyse, measured

import odtrformula as of
from odtrformula.core.follow_up import Endpoint, FollowUp
from odtrformula.estimators.baseline_hazard import baseline_jumps

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
TIMES = [3, 6, 13, HORIZON]
# These name the covariates, but leave all the adjustment to the weights.
WRONG = {"first": "A1 + I(abs(W))", "second": "A2 + I(abs(L))"}
MIXED = Trial(6, refusal=0.15, leaving=(0.1, 0.1), competing=0.01)


def assert_near(found, truth):
    """Every estimate is within 3.5 errors of the truth, as each test makes several comparisons."""
    errors = (found["estimate"].values - truth) / found["std_error"].values
    assert abs(errors).max() < 3.5, errors.round(1)


def assert_curves_end_at_the_table(fit, measure):
    for estimator in fit["estimator"].values:
        end = fit.curves(estimator, measure=measure, times=[7, HORIZON]).isel(time=-1)
        assert_same(end, fit.dataset.sel(estimator=estimator))


@pytest.mark.parametrize(
    "trial, formulas, options",
    [
        pytest.param(Trial(), WRONG, {}, id="wrong outcome models"),
        pytest.param(
            Trial(late_loss=0.05), {"censoring": ("~ W", "~ 1")}, {}, id="wrong censoring"
        ),
        pytest.param(Trial(6, late_loss=0.05), WRONG, {}, id="ineligible people are censored"),
        pytest.param(Trial(refusal=0.35), {}, {}, id="refusers"),
        pytest.param(Trial(leaving=(0.05, 0.5)), WRONG, {}, id="one arm leaves on entry"),
        pytest.param(Trial(6, leaving=(0.4, 0.4)), WRONG, {}, id="the ineligible leave on entry"),
        pytest.param(Trial(0.9, early_loss=0.7), WRONG, {"periods": 2}, id="a short first stage"),
        pytest.param(
            Trial(6.1, late_loss=0.08), WRONG, {"periods": 2}, id="entry late in a period"
        ),
        pytest.param(Trial(whole=True, refusal=0.2), {}, {}, id="whole numbers"),
        pytest.param(Trial(6, whole=True, leaving=(0.4, 0.4)), WRONG, {}, id="ties at a visit"),
        pytest.param(Trial(competing=0.03), {}, {"measure": "rmst"}, id="competing and rmst"),
    ],
)
def test_curves_are_near_the_truth(trial, formulas, options):
    options = ({} if trial.whole else {"periods": 8}) | options
    data, only = trial.draw(16_000), {"estimators": "iptw_dr"}
    fit = analyse(trial.stages(**formulas), data, fit=only, **options)
    measure = options.get("measure", "risk")
    assert_near(fit.curves(times=TIMES, measure=measure), trial.truth(TIMES, measure))
    assert (
        not any("misfit" in each for each in fit["caveat"].values.flat) or "censoring" in formulas
    )


def three_stages(n, arm=None):
    """Those who respond by month 8 have a second decision, and all who reach it have a third."""
    rng = np.random.default_rng(0 if arm is None else 1)
    W, L, M = rng.uniform(-1.7, 1.7, (3, n))
    A1, A2, A3 = rng.integers(2, size=(3, n)) if arm is None else np.full((3, n), arm)
    at = np.minimum(rng.exponential(8, n), 8)

    def first_of(*rates):
        edges = [0, at, 8, np.inf]
        waits = [edge + rng.exponential(1 / rate) for edge, rate in zip(edges, rates, strict=False)]
        return np.select([wait < end for wait, end in zip(waits, edges[1:], strict=True)], waits)

    event = first_of(*0.04 * np.exp([0.6 * W - 0.3 * A1, 0.8 * L - 0.5 * A2, 0.8 * M + 0.4 * A3]))
    lost = first_of(*0.03 * np.exp(0.7 * np.array([W, L, M]))) if arm is None else np.inf
    time = np.minimum(event, lost)
    data = pd.DataFrame({"W": W, "A1": A1, "time": time, "status": 1 * (event <= lost)})
    data = data.join(pd.DataFrame({"at": at, "L": L, "A2": A2})[(at < 8) & (at < time)])
    return data.join(pd.DataFrame({"M": M, "A3": A3})[time > 8])


def test_three_stages_of_which_many_skip_the_second():
    stages = [
        of.Stage(SURV + "A1 + I(abs(W))", treatment="A1", censoring="~ W"),
        of.Stage(SURV + "A2 + I(abs(L))", treatment="A2", at="at", censoring="~ L"),
        of.Stage(SURV + "A3 + M", treatment="A3", at=8, censoring="~ M"),
    ]
    fit = analyse(stages, three_stages(10_000), periods=6)
    truth = [measured(three_stages(300_000, arm), TIMES) for arm in (0, 1)]
    assert_near(fit.curves(times=TIMES), truth)
    assert_curves_end_at_the_table(fit, "risk")


@cache
def mixed(measure="risk"):
    options = {"estimators": EVERY_ESTIMATOR, "folds": 4, "repeats": 2}
    return analyse(MIXED.stages(), MIXED.draw(2000), fit=options, measure=measure)


@pytest.mark.parametrize("measure", ["risk", "rmst"])
def test_every_estimator_over_two_partitions(measure):
    fit = mixed(measure)
    assert_curves_end_at_the_table(fit, measure)
    for estimator in EVERY_ESTIMATOR[1:]:
        assert_near(fit.curves(estimator, times=TIMES, measure="risk"), MIXED.truth(TIMES))
    for shown, expected in {"risk": 0, "survival": 1, "rmst": 0}.items():
        start = fit.curves(times=0, measure=shown)
        np.testing.assert_allclose(start["estimate"], expected, atol=1e-9)
        np.testing.assert_allclose(start["std_error"], 0, atol=1e-9)


def test_subgroups_and_contrasts_have_their_own_curves():
    groups = mixed().subgroups("W", breaks=[0])
    truth = np.array([MIXED.truth(TIMES, "rmst", among) for among in ("W <= 0", "W > 0")])
    curves = groups.curves(times=TIMES, measure="rmst")
    assert_near(curves, truth.reshape(4, -1))
    difference = groups.contrast("always", "never")
    assert_near(difference.curves(times=TIMES, measure="rmst"), truth[:, 1] - truth[:, 0])
    for each in (groups, difference, mixed().contrast("always", "never", scale="ratio")):
        assert_curves_end_at_the_table(each, "risk")


def test_a_saved_fit_gives_the_same_curves_at_new_times(tmp_path):
    mixed().save(tmp_path / "fit.nc")
    for estimator in ("cv_tmle", "online"):
        options = {"estimator": estimator, "times": [2.5, 6, 17.3], "measure": "rmst"}
        found = of.load(tmp_path / "fit.nc").curves(**options)
        xr.testing.assert_allclose(found, mixed().curves(**options))


def test_weights_undo_a_sample_that_was_chosen_by_its_outcome():
    data = MIXED.draw(14_000)
    chance = np.where((data.status == 1) | (data.L > 0.5), 0.9, 0.3)
    data = data.assign(w=1 / chance)[np.random.default_rng(1).random(len(data)) < chance]
    fit = analyse(MIXED.stages(**WRONG), data, weights="w", periods=8)
    assert_near(fit.curves(times=TIMES), MIXED.truth(TIMES))


def small(data, **options):
    fit = analyse(MIXED.stages(), data, fit={"folds": "fold", "targeting": "pooled"}, **options)
    return fit.curves("tmle", times=TIMES)


def test_row_order_does_not_matter():
    data = MIXED.draw(600).round({"time": 1})
    data = data[(data.time != 6) | data.L.notna()]
    assert_same(small(data), small(data.sample(frac=1, random_state=1)), 1e-5)


def test_copies_of_a_person_in_one_cluster_add_nothing():
    data = MIXED.draw(600).assign(home=range(600))
    once, twice = small(data), small(pd.concat([data, data], ignore_index=True), cluster="home")
    np.testing.assert_allclose(twice["estimate"], once["estimate"], atol=1e-3)
    np.testing.assert_allclose(twice["std_error"], once["std_error"], rtol=0.02)


def test_imputed_copies_are_pooled_by_rubins_rules_at_each_time():
    data, rng = MIXED.draw(600), np.random.default_rng(0)
    copies = [data.assign(L=data.L + (data.index % 4 == 0) * rng.normal(size=600)) for _ in "abc"]
    each = xr.concat([small(copy) for copy in copies], "copy")
    variance = (each["std_error"] ** 2).mean("copy") + 4 / 3 * each["estimate"].var("copy", ddof=1)
    assert_same(
        small(copies), {"estimate": each["estimate"].mean("copy"), "std_error": variance**0.5}, 1e-4
    )


@pytest.mark.parametrize(
    "learners", ["auto", DecisionTreeClassifier(min_samples_leaf=60)], ids=["auto", "tree"]
)
def test_flexible_learners(learners):
    trial = Trial(refusal=0.1, leaving=(0.05, 0.2))
    fit = analyse(
        trial.stages(),
        trial.draw(2000),
        fit={"estimators": "cv_tmle"},
        learners=learners,
        periods=6,
    )
    assert_near(fit.curves(times=TIMES), trial.truth(TIMES))


def test_learned_regimes_treat_where_it_helps_and_less_often_at_a_cost():
    """The second treatment lowers the hazard where L is under 0.375, and most where it is low."""
    trial = Trial(refusal=0.1)
    data, costs = trial.draw(6000), {"free": 0, "costly": 0.08}
    rules = {key: of.regime("all", of.optimal("~ L", cost=cost)) for key, cost in costs.items()}
    fit = analyse(trial.stages(), data, rules, periods=6)
    treated = fit["assignment"].sel(stage="A2", arm=1, scheme="whole_sample").values == 1
    free, costly = (data.L[each].max() for each in treated)
    assert costly < 0 < free < 1.5
    copies = (trial.uncensored(1, lambda L, most=most: most >= L) for most in (free, costly))
    assert_near(fit.curves("tmle", times=TIMES), [measured(each, TIMES) for each in copies])
    assert_curves_end_at_the_table(fit, "risk")


def test_a_merged_baseline_does_not_move_the_jump_that_nobody_outlasted():
    """Moved earlier, it would give an endless weight to someone who was still followed."""
    endpoint = Endpoint("risk", [200.0], False, "time", "death", is_continuous=True)
    follow_up = FollowUp(endpoint, np.arange(1.0, 101), 1 * (np.arange(100) == 98))
    rates = {"censoring": np.ones((100, 1, 1), np.float32)}
    jumps = baseline_jumps(follow_up, np.zeros(100, int), np.ones(100), rates, most=5)
    assert np.exp(-jumps[:99].sum()) == pytest.approx(2 / 100)
    assert np.isinf(jumps[99])


def changed_in_one_fold(data, change):
    """Alter fold 0, leaving who faced each decision as it was."""
    data, inside = data.copy(), data.fold == 0
    if change == "time":
        since = data["at"].fillna(0)
        data.loc[inside, "time"] = since + 0.6 * (data.time - since)
    elif change == "status":
        data.loc[inside & (data.A2.notna() | data["at"].isna()), "status"] = (data.status + 1) % 3
    else:
        rows = inside & data[change].notna()
        data.loc[rows, change] = data.loc[rows, change].to_numpy()[::-1]
    return data


@cache
def cross_fit(n_stages, learners, change=None):
    trial = Trial(refusal=0.1, leaving=(0.1, 0.1), competing=0.02)
    data = changed_in_one_fold(trial.draw(450), change) if change else trial.draw(450)
    rules = {"learned": of.regime("optimal", of.optimal(cost=0.02))}
    model, options = trial.stages(), {"learners": learners}
    if n_stages == 1:
        model, rules, options = (
            SURV + "A1 * W",
            {"learned": "optimal"},
            options | {"treatment": "A1"},
        )
    fit = analyse(model, data, rules, {"folds": "fold", "estimators": "cv_tmle"}, **options)
    return fit.dataset, (data.fold == 0).to_numpy()


@pytest.mark.parametrize(
    "n_stages, learners, change",
    [
        *(
            (n, each, change)
            for n in (1, 2)
            for each in ("glm", "auto")
            for change in ("time", "status")
        ),
        *((2, "glm", change) for change in ("A1", "A2", "L")),
        (2, "auto", "A2"),
    ],
)
def test_what_happens_in_a_fold_reaches_nothing_that_scores_it(n_stages, learners, change):
    (before, inside), (after, _) = (
        cross_fit(n_stages, learners),
        cross_fit(n_stages, learners, change),
    )
    names = ["prediction", "assignment", "blip", "outcome_rate", "competing_rate", "censoring_rate"]
    names += ["uncensored_probability", "staying_prediction", "staying_seen_probability"]
    # From a changed covariate or treatment on, a row's own history differs.
    own_history = change in ("A1", "L")
    for name in (name for name in names if name in before):
        if own_history and name.startswith("staying"):
            continue
        where = {"obs": inside, "stage": slice(1 if own_history else 2)}
        found = (each[name].isel(where, missing_dims="ignore") for each in (before, after))
        np.testing.assert_allclose(*found, atol=1e-6, err_msg=name)
    jumps = [each["baseline_jump"].isel(left_out=0) for each in (before, after)]
    np.testing.assert_allclose(*jumps, rtol=1e-5)
    assert jumps[0].isel(obs=inside).sum() == 0 < jumps[0].sum()
    if n_stages == 2 and change in ("A2", "L", "status"):  # a weight runs up to one's own exit
        seen = (each["seen_probability"].isel(obs=inside, stage=0) for each in (before, after))
        np.testing.assert_allclose(*seen, atol=1e-9)
    others = (each["prediction"].isel(obs=~inside) for each in (before, after))
    assert not np.allclose(*others, equal_nan=True)
