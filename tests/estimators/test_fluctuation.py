"""The logistic fluctuation, and the clip on its offset."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

from odtrformula.estimators.fluctuation import fluctuate, offset_limits


@pytest.mark.parametrize("level", [0, -9, 14])
def test_the_intercept_is_that_of_a_weighted_logistic_regression(level):
    rng = np.random.default_rng(0)
    offset, weight = rng.normal(level, 2, 200), rng.exponential(size=200)
    outcome = rng.uniform(size=200)
    model = sm.GLM(outcome, np.ones(200), sm.families.Binomial(), offset, var_weights=weight)
    found = fluctuate(outcome, np.exp(-offset), weight)
    assert found == pytest.approx(model.fit([-level], tol=1e-12).params.item())
    assert weight @ (outcome - expit(offset + found)) == pytest.approx(0, abs=1e-9)


def test_followers_with_one_outcome_or_none():
    outcome, odds = np.array([0.0, 1.0]), np.ones(2)
    found = [fluctuate(outcome, odds, np.array(each, float)) for each in ([1, 0], [0, 1], [0, 0])]
    np.testing.assert_array_equal(found, [-np.inf, np.inf, np.nan])


@pytest.mark.parametrize(
    ("outcome", "low", "high"),
    [
        (np.arange(1000) % 2, 0.001, 0.001),
        (np.arange(50_000) % 2, 2e-5, 2e-5),
        ([0, 1, np.nan, *[1e-4] * 97], 1e-6, 0.001),
    ],
)
def test_the_clip_follows_the_data(outcome, low, high):
    found = offset_limits(np.array(outcome, float), np.ones(len(outcome)))
    assert (found[0], 1 - found[1]) == pytest.approx((low, high))
