"""A dataset, read back through its view, gives what the fit computed."""

import json

import numpy as np
from helpers import EVERY_ESTIMATOR, fit_glm

import odtrformula as of
from odtrformula.estimators.registry import estimate_repeats
from odtrformula.inference.view import View


def test_the_stored_fits_give_the_stored_estimates(trial):
    data = trial.assign(Z=trial.Z.mask(trial.index % 9 == 0), home=trial.index // 4)
    rules = {"learned": of.optimal(budget=0.3), "tree": of.tree(), "observed": "observed"}
    options = {"missing": "model", "weights": "k", "cluster": "home"}
    fit = fit_glm("Z ~ A * (x + w)", data, rules, {"estimators": EVERY_ESTIMATOR}, **options)
    view = View(fit.dataset).fits("This test")
    again = estimate_repeats(view.repeats, view.estimators, view.settings.targeting)[0]
    np.testing.assert_allclose(again.value, fit["estimate"], rtol=1e-12)
    np.testing.assert_allclose(again.std_error, fit["std_error"], rtol=1e-12)
    assert json.loads(view.settings.to_json()) == json.loads(fit.dataset.attrs["settings"])
