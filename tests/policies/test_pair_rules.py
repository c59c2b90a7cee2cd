"""The rules learned without a pair of folds, against plain least squares and brute force."""

from itertools import permutations

import numpy as np
import pytest
from helpers import fit_glm, make_trial, warned
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeClassifier

import odtrformula as of

DATA = make_trial(200).assign(Z=lambda d: d.Z - d.A * d.x)  # a weak effect, so rules vary
FOLDS = range(5)
pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")


def fit_rule(rule, data=DATA, **options):
    return fit_glm("Z ~ A * x", data, {"rule": rule}, {"folds": "fold"}, **options)


def by_pair(fit, name, u, v):
    """For fold v, the last arm's column of the rule learned without u and v."""
    return fit[name].values[0, 0, v == DATA.fold, u, -1]


def line(y, rows):
    return np.polyval(np.polyfit(DATA.x[rows], y[rows], 1), DATA.x)


def pseudo_blips(u):
    """Cross-fitted within the training set that lacks fold u."""
    blips = np.full(len(DATA), np.nan)
    for w in set(FOLDS) - {u}:
        q0, q1 = (line(DATA.Z, ~DATA.fold.isin([u, w]) & (a == DATA.A)) for a in (0, 1))
        score = q1 - q0 + np.where(DATA.A, 2 * (DATA.Z - q1), -2 * (DATA.Z - q0))
        blips[w == DATA.fold] = score[w == DATA.fold]
    return blips


def test_a_lone_learner_is_fitted_without_both_folds():
    fit = fit_rule(of.optimal("~ x", learners="glm"), propensity=0.5)
    for u, v in permutations(FOLDS, 2):
        blips = line(pseudo_blips(u), ~DATA.fold.isin([u, v]))[v == DATA.fold]
        np.testing.assert_allclose(by_pair(fit, "pair_blip", u, v), blips, atol=1e-6)
        np.testing.assert_array_equal(by_pair(fit, "pair_assignment", u, v), blips > 0)


def test_an_ensemble_is_weighed_again_without_the_fold():
    fit, shares = fit_rule(of.optimal("~ x", learners=["glm", "mean"]), propensity=0.5), set()
    for u in FOLDS:
        target, (sloped, flat) = pseudo_blips(u), np.zeros((2, len(DATA)))
        for w in set(FOLDS) - {u}:
            rest, held = ~DATA.fold.isin([u, w]), w == DATA.fold
            sloped[held], flat[held] = line(target, rest)[held], target[rest].mean()
        for v in set(FOLDS) - {u}:
            gap, error = (each[~DATA.fold.isin([u, v])] for each in (sloped - flat, target - flat))
            shares.add(share := np.clip(gap @ error / (gap @ gap), 0, 1))
            blips = (flat + share * (sloped - flat))[v == DATA.fold]
            np.testing.assert_allclose(by_pair(fit, "pair_blip", u, v), blips, atol=1e-6)
    assert len(shares) > len(FOLDS)


def test_a_tree_is_grown_without_both_folds():
    fit = fit_rule(of.tree("~ k", depth=1), propensity=0.5)
    rules = [np.zeros(200, bool), np.ones(200, bool)]
    rules += [side for cut in (1, 2, 3) for side in (DATA.k > cut, DATA.k <= cut)]
    for u, v in permutations(FOLDS, 2):
        gain = np.where(DATA.fold.isin([u, v]), 0, pseudo_blips(u))
        best = max(rules, key=lambda rule, gain=gain: gain @ rule)
        np.testing.assert_array_equal(by_pair(fit, "pair_assignment", u, v), best[v == DATA.fold])


def test_a_budget_is_cut_on_the_other_folds():
    data = DATA.assign(Z=DATA.Z + DATA.A * (5 + DATA.x))
    fit = fit_rule(of.optimal("~ x", learners="glm", budget=0.25), data, propensity=0.5)
    for u, v in permutations(FOLDS, 2):
        cut = np.sort(DATA.x[~DATA.fold.isin([u, v])])
        treated, x = by_pair(fit, "pair_assignment", u, v), DATA.x[v == DATA.fold]
        assert treated[x > cut[97]].all() and not treated[x < cut[88]].any()


RULES = {
    "auto": of.optimal(learners="auto"),
    "value": of.optimal(learners="univariate", risk="value", pseudo_outcome="in_sample"),
    "vote": of.optimal(learners=["glm", DecisionTreeClassifier(max_depth=2)], metalearner="vote"),
    "lone in-sample": of.optimal(learners="glm", pseudo_outcome="in_sample"),
    "constrained": of.optimal(learners=["glm", "mean"], budget=0.4, min_propensity=0.42),
    "tree": of.tree(),
}


@pytest.mark.parametrize("name", RULES)
def test_a_left_out_folds_outcomes_do_not_reach_them(name):
    inside = DATA.fold == 2
    altered = DATA.assign(Z=DATA.Z.mask(inside, np.roll(DATA.Z, 5)))
    before, after = (
        fit_rule(RULES[name], data)["pair_assignment"].values[0, 0] for data in (DATA, altered)
    )
    np.testing.assert_array_equal(before[:, 2], after[:, 2])
    assert (before[:, 1] != after[:, 1]).any()


@pytest.mark.parametrize("name", RULES)
def test_the_correction_changes_only_a_learned_rules_cross_validated_error(name):
    rules = {"rule": RULES[name], "all": "all"}
    paper, corrected = (
        fit_glm("Z ~ A * x", DATA, rules, {"variance": each}) for each in ("paper", "corrected")
    )
    np.testing.assert_array_equal(paper["estimate"], corrected["estimate"])
    np.testing.assert_array_equal(paper["influence"], corrected["influence"])
    gap = (corrected["std_error"] - paper["std_error"]).fillna(0).to_series()
    assert gap.pop(("rule", "cv_tmle")) >= 0
    assert (gap == 0).all()


def test_a_lone_learner_that_fails_only_without_two_folds_still_gives_its_rule():
    class Hungry(LinearRegression):
        def fit(self, X, y, sample_weight=None):
            if len(X) < 150:
                raise ValueError("too few rows")
            return super().fit(X, y, sample_weight)

    with warned("without a second fold, so the interval may be too narrow.*too few rows"):
        fit = fit_rule(of.optimal("~ x", learners=[Hungry()]))
    plain = fit_rule(of.optimal("~ x", learners="glm"))
    np.testing.assert_allclose(fit["estimate"], plain["estimate"])
    assert not fit["pair_effect"].any()
