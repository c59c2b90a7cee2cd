"""From gains to arms: ties, barred arms and budgets."""

import numpy as np
import pytest

from odtrformula.policies.budget import cut_at_share, share_for_new_people, shares_ahead
from odtrformula.policies.objective import Objective, best_arm


def test_the_first_of_the_best_allowed_arms_wins():
    gains = np.array([[0, 1e-12, -1], [0, 2, 2], [0, 1, 3], [0, -1, -2]])
    assert best_arm(gains, None, 1e-9).tolist() == [0, 1, 2, 0]
    propensity = np.array([[3, 3, 4], [5, 1, 4], [5, 4, 1], [1, 1, 8]]) / 10
    allowed = Objective(1, (0, 0, 0), 0, min_propensity=0.35).allowed(propensity)
    assert best_arm(gains, allowed, 1e-9).tolist() == [2, 2, 1, 2]


@pytest.mark.parametrize("share", [0, 0.1, 0.33, 1])
@pytest.mark.parametrize("digits", [0, 9])
def test_a_cut_spends_the_share_on_those_who_gain_most(share, digits):
    rng = np.random.default_rng(0)
    gain, weight = rng.normal(0.5, 2, 300).round(digits), rng.exponential(size=300)
    cut = cut_at_share(gain, weight, share, 1e-12)
    treated = cut.choices(np.column_stack([0 * gain, gain]), None).assignment()[:, 1]
    wanted = min(share, np.average(gain > 0, weights=weight))
    assert np.average(treated, weights=weight) == pytest.approx(wanted)
    assert (np.diff(treated[np.argsort(gain)]) >= 0).all()


def test_standing_counts_those_ahead_and_level():
    among, weight = np.array([3, 1, 3, np.inf]), np.array([1.0, 4, 3, 2])
    ahead, tied = shares_ahead(np.array([3, 0, 5, np.inf]), among, weight, 1e-9)
    np.testing.assert_allclose([ahead, tied], [[0.2, 1, 0.2, 0], [0.4, 0, 0, 0.2]], atol=1e-12)


@pytest.mark.parametrize(("spread", "share"), [(1, 0.2), (2, 0.35), (0.8, 0.125)])
def test_a_fit_that_spreads_its_own_rows_is_cut_where_new_people_meet_the_budget(spread, share):
    half = np.linspace(-1, 1, 2001)  # a fifth lie above 0.6, and (1 - 0.6 / spread) / 2 if spread
    inner = [
        (slice(0, 2001), np.concatenate([half, spread * half])),
        (slice(2001, None), np.concatenate([spread * half, half])),
    ]
    assert share_for_new_people(inner, np.ones(4002), 0.2, 1e-12) == pytest.approx(share, abs=1e-3)
