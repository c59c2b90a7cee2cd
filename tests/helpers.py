"""Small studies and comparisons that many tests share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import odtrformula as of

FIXTURES = Path(__file__).parent / "fixtures"
RULES = {"learned": "optimal", "all": "all", "none": "none"}
PAPER = {"repeats": 1, "variance": "paper", "targeting": "fold"}
EVERY_ESTIMATOR = ["gcomp", "iptw", "iptw_dr", "tmle", "cv_tmle", "online"]


def make_trial(n=400, seed=0):
    """Treatment helps where x > 0. Y is binary and Z continuous."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "w": rng.uniform(1, 5, n),
            "k": rng.integers(1, 5, n),
            "site": rng.choice(["north", "south", "west"], n),
            "fold": np.arange(n) % 5,
        }
    )
    data["A"] = rng.binomial(1, expit(0.3 * data.x))
    signal = 0.3 * (data.w - 3) + 1.5 * data.A * data.x + 0.4 * (data.site == "west")
    return data.assign(Y=rng.binomial(1, expit(signal)), Z=signal + rng.normal(size=n))


def make_sites(n=1200):
    """Ten sites. The effect runs from -3 to 3 with their volume, and a little with W."""
    rng, site = np.random.default_rng(0), np.arange(n) % 10
    data = pd.DataFrame({"site": site, "volume": site / 3, "W": rng.normal(size=n)})
    data = data.assign(A=rng.integers(2, size=n), effect=2 * data.volume - 3 + 0.3 * data.W)
    return data.assign(Y=rng.normal(data.W + data.A * data.effect))


def fit_glm(formula, data, rules=RULES, fit=None, **options):
    model = of.Model(formula, data, **{"learners": "glm"} | options)
    return model.fit(rules, **{"folds": 5, "random_seed": 1} | (fit or {}))


def assert_same(first, second, tolerance=1e-8):
    for name in ("estimate", "std_error"):
        np.testing.assert_allclose(first[name], second[name], atol=tolerance, rtol=0)


def assert_finite(fit):
    assert np.isfinite(fit["estimate"]).all()
    assert np.isfinite(fit["std_error"].drop_sel(estimator="gcomp", errors="ignore")).all()


def refused(pattern):
    return pytest.raises(of.OdtrError, match=pattern)


def warned(pattern):
    return pytest.warns(of.OdtrWarning, match=pattern)
