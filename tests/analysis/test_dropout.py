"""People who leave between stages are weighted for, given all that was seen of them by then."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import refused, warned
from scipy.special import expit

import odtrformula as of

pytestmark = pytest.mark.filterwarnings("error::odtrformula.OdtrWarning")
N = 4000
FIRST = of.Stage("Y ~ A1 * W", treatment="A1")
SECOND = of.Stage("Y ~ W + S + A1 + A2 * V", treatment="A2", eligible="R == 1")
THIRD = of.Stage("Y ~ W + S + A1 + A2 * V + T + A3", treatment="A3")
STAGES = [FIRST, SECOND]


def complete_trial():
    """Half respond (R) and get A2, which adds V. A1 adds 1 through S, and responding adds 2."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(N, 3)), columns=["W", "V", "noise"])
    data[["A1", "R", "A2", "A3"]] = rng.integers(2, size=(N, 4))
    data["S"] = data.W + data.A1 + rng.normal(size=N)
    data["Y"] = data.S + data.R * (2 + data.A2 * data.V) + data.noise
    return data.assign(A2=data.A2.where(data.R == 1)).astype(float)


def leaving(data, log_odds, columns, seed=1):
    """The data, with these columns blank for people who leave with these odds."""
    left = np.random.default_rng(seed).random(N) < expit(log_odds)
    return data.assign(**{name: data[name].mask(left) for name in columns})


FULL = complete_trial()
# People leave before the second visit, before R is known, before V is measured, and after it.
MOMENTS = {
    "after the first stage": (FULL.W / 2 - 1, ["S", "R", "V", "A2", "Y"]),
    "before eligibility": (FULL.S / 2 - 1, ["R", "V", "A2", "Y"]),
    "before covariates": (np.where(FULL.R, FULL.W / 2, -np.inf), ["S", "V", "A2", "Y"]),
    "before the decision": (np.where(FULL.R, FULL.S / 2 - 0.5, -np.inf), ["A2", "Y"]),
    "after the decision": (FULL.S / 2 - 1, ["Y"]),
}
LEFT = leaving(FULL, *MOMENTS["before the decision"])


def analyse(data, rules=("all", "none"), stages=STAGES, **options):
    options = {"learners": "glm", "missing": "model", "propensity": 0.5} | options
    return of.Model(stages, data, **options).fit(list(rules), folds=3, random_seed=1)


def assert_near(fit, truths):
    found = fit.dataset.sel(estimator=["iptw_dr", "cv_tmle"]).transpose("estimator", ...)
    assert (abs(found["estimate"] - truths) < 3 * found["std_error"]).all()
    assert (found["std_error"] < 0.15).all()


@pytest.mark.parametrize("moment", MOMENTS)
def test_leaving_at_any_moment_is_allowed_for(moment):
    data = leaving(FULL, *MOMENTS[moment])
    assert data.Y.mean() < FULL.Y.mean() - 0.1
    assert_near(analyse(data), [2, 1])


def test_responders_who_leave_before_the_second_randomisation_stand_in_their_own_group():
    data = FULL.assign(Y=1.0 * (np.random.default_rng(2).random(N) < 0.1 + 0.7 * FULL.R))
    data = leaving(data, np.where(data.R, 0, -np.inf), ["A2", "Y"])
    assert_near(analyse(data), 0.45)


def test_dropouts_who_are_marked_as_not_eligible_are_weighted_for():
    data = leaving(FULL, FULL.W - 1, ["S", "V", "A2", "Y"])
    with warned("taken to have dropped out.*leave blank for them what eligible= reads"):
        marked = analyse(data.assign(R=data.A2.notna()))
    assert_near(marked, [2, 1])
    advised = analyse(data.assign(R=data.R.mask(data.S.isna())))
    np.testing.assert_allclose(marked["estimate"], advised["estimate"], atol=1e-8)


@pytest.mark.parametrize("missingness", [None, "~ A1 + W"])
def test_the_dropout_of_the_ineligible_depends_on_the_arm_that_they_got(missingness):
    data = FULL.assign(Y=FULL.W + 2 * FULL.A1 + FULL.noise)
    data = leaving(data, np.where(data.A1, 0, -3), ["Y"])
    stages = [of.Stage("Y ~ A1 * W", treatment="A1", eligible="R == 1")]
    with warned("varies among people who are not eligible"):
        fit = analyse(data, ["observed", "all"], stages, missingness=missingness)
    assert_near(fit, [1, 1.5])


def test_weights_and_clusters():
    """Responders count three times, so responding adds 1.5 on average."""
    data = LEFT.assign(weight=1 + 2 * LEFT.R, clinic=LEFT.index // 20)
    assert_near(analyse(data, weights="weight", cluster="clinic"), [2.5, 1.5])


def test_three_stages():
    """T passes S on to the outcome a second time, and A3 adds 1."""
    data = FULL.assign(T=FULL.S + np.random.default_rng(4).normal(size=N))
    data["Y"] += data["T"] + data.A3
    data = leaving(data, 0.5 * data["T"] - 2, ["A3", "Y"], seed=5)
    data = leaving(data, np.where(data.R, 0.5 * data.S - 1, -np.inf), ["A2", "T", "A3", "Y"])
    fit = analyse(data, stages=[*STAGES, THIRD])
    assert_near(fit, [4, 1])


@pytest.mark.parametrize("second", ["~ V", of.tree("~ V", depth=1)], ids=["optimal", "tree"])
def test_a_learned_regime(second):
    fit = analyse(LEFT, [of.regime("~ W", second)])
    assert_near(fit, 2 + 0.5 / np.sqrt(2 * np.pi))


def test_saving_and_reporting(tmp_path):
    fit = analyse(LEFT, ["all", "optimal"])
    fit.save(tmp_path / "fit.nc")
    loaded = of.load(tmp_path / "fit.nc")
    xr.testing.assert_equal(*(each.subgroups("W", breaks=[0]).dataset for each in (fit, loaded)))
    assert str(loaded.flow()) == str(fit.flow())
    assert re.search(f"Everyone +{N:,} +{LEFT.Y.count():,}", str(fit.flow()))
    counts = fit.flow().to_pandas().iloc[:-1]
    by_path = counts.iloc[:, 2].astype(str).str.replace(",", "").astype(int).groupby(counts["A2"])
    assert by_path.sum()["not eligible"] == (LEFT.R == 0).sum()
    assert by_path.sum()["dropped out"] == (LEFT.A2.isna() & (LEFT.R != 0)).sum()
    loaded.report(tmp_path / "report.html")
    assert "Paths through the study" in (tmp_path / "report.html").read_text("utf-8")


def imputed(seed, column):
    """A copy in which a column is drawn afresh for a few people."""
    values = LEFT[column].sample(frac=1, random_state=seed).to_numpy()
    return LEFT.assign(**{column: LEFT[column].mask(LEFT.index < 100, values)})


def test_imputations_are_pooled():
    copies = [imputed(seed, "W") for seed in range(3)]
    fit = analyse(copies)
    assert_near(fit, [2, 1])
    apart = [analyse(each)["estimate"] for each in copies]
    np.testing.assert_allclose(fit["estimate"], np.mean(apart, axis=0), atol=1e-8)


def test_imputations_in_which_people_leave_at_different_points_are_refused():
    gone = LEFT.Y.isna()
    copies = [imputed(1, "W"), imputed(2, "W").assign(R=LEFT.R.mask(gone & (LEFT.index < 50), 0))]
    with refused("differ in the points at which people dropped out.*back to missing"):
        analyse(copies)
    assert_near(analyse([each.assign(R=LEFT.R) for each in copies]), [2, 1])


def test_imputations_may_differ_in_who_leaves_at_each_point():
    gone = LEFT.Y.isna()
    copies = [LEFT.assign(R=LEFT.R.mask(gone & (LEFT.index < n), 0)) for n in (300, 500)]
    pooled, *apart = (analyse(each).subgroups("W", breaks=[0]) for each in (copies, *copies))
    expected = np.mean([each["estimate"] for each in apart], axis=0)
    np.testing.assert_allclose(pooled["estimate"], expected, atol=1e-8)
