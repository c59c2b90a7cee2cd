"""A cost reaches every earlier decision that leads to it."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit_glm

import odtrformula as of

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")


def test_a_cost_is_carried_back_across_two_stages():
    """Arm 1 gains 0.3, but sends 80% more people on to a third treatment that costs 1."""
    rng, n = np.random.default_rng(0), 4000
    data = pd.DataFrame(rng.integers(2, size=(n, 3)), columns=["A1", "A2", "A3"])
    data["ill"] = 1 * (rng.random(n) < 0.1 + 0.8 * data.A1)
    data["Y"] = rng.normal(0.3 * data.A1 + 3 * data.ill * (data.A3 - 1), 0.5)
    stages = [
        of.Stage("Y ~ A1", treatment="A1"),
        of.Stage("Y ~ A1 + A2", treatment="A2"),
        of.Stage("Y ~ A1 + A3", treatment="A3", eligible="ill == 1"),
    ]
    rules = {"r": of.regime("optimal", "all", of.optimal(cost=1))}
    # The propensity is wrong, so only the regressions of later costs can find them.
    fit = fit_glm(stages, data, rules, {"folds": 3, "repeats": 1}, propensity=0.9)
    assert fit.rules["r"].stages["A1"].blip(data[:1]).item() == pytest.approx(0.3 - 0.8, abs=0.15)
