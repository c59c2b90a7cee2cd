"""The default library's precision weights and tempered pseudo-outcomes."""

import numpy as np
import pytest

from odtrformula.core.sample import Step
from odtrformula.crossfit.training import Validation
from odtrformula.estimators.scores import Nuisances
from odtrformula.policies.noise import denoise

N = 2500
RNG = np.random.default_rng(0)
TREATED, ARM = RNG.uniform(0.05, 0.95, N), RNG.integers(2, size=N)


def validation(response, treated=0.5):
    decision = Step(ARM, 2, np.ones(N, bool), np.ones(N, bool))
    propensity = np.column_stack([1 - treated * np.ones(N), treated * np.ones(N)])
    fits = Nuisances(decision, np.full((N, 2), response.mean()), propensity, None, 0.01, 0.01)
    return Validation([], fits, fits.pseudo_outcomes(response), response, (0, 1))


def test_with_two_arms_the_precision_is_g_times_its_complement():
    found = denoise(validation(RNG.normal(size=N), TREATED), np.ones(N), None).precision
    expected = TREATED * (1 - TREATED)
    np.testing.assert_allclose(found, expected / expected.max())


def test_a_partial_view_gives_one_weight_to_people_whom_it_cannot_tell_apart():
    view = 1.0 * (abs(TREATED - 0.5) > 0.3)[:, None]
    found = denoise(validation(RNG.normal(size=N), TREATED), np.ones(N), view).precision
    assert np.ptp(found[view[:, 0] == 1]) == np.ptp(found[view[:, 0] == 0]) == 0
    assert found[view[:, 0] == 1][0] < 0.6 * found[view[:, 0] == 0][0]


def test_a_long_tail_is_drawn_in_and_the_mean_is_kept():
    given, weight = validation(RNG.lognormal(0, 1.5, N)), RNG.uniform(1, 3, N)
    found = denoise(given, weight, None).pseudo_outcomes
    np.testing.assert_allclose(weight @ found, weight @ given.pseudo_outcomes)
    assert found.var() < 0.6 * given.pseudo_outcomes.var()


def test_rare_events_are_not_taken_for_a_tail():
    given = validation(1.0 * (np.arange(N) < 12))
    found = denoise(given, np.ones(N), None).pseudo_outcomes
    assert found == pytest.approx(given.pseudo_outcomes)
