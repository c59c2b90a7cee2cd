"""Partitions: how many, what they share, and the rule that they steady."""

import numpy as np
import pytest
from helpers import EVERY_ESTIMATOR, RULES, fit_glm, make_trial, refused, warned
from sklearn.ensemble import RandomForestRegressor
from sklearn.tree import DecisionTreeClassifier

import odtrformula as of
from odtrformula import simulate
from odtrformula.analysis import run
from odtrformula.inference.view import View

FORMULA = "Y ~ A * (x + w)"
pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")


def settings(fit):
    return View(fit.dataset).settings


class ChosenError(Exception):
    pass


def chosen(monkeypatch, n, rule="optimal", **options):
    """What "auto" takes, without the fits."""

    def stop(loop, n_repeats):
        raise ChosenError(n_repeats)

    monkeypatch.setattr(run, "check_kept_fits", stop)
    data = simulate.scenario("independent").sample(n, random_seed=1)
    with pytest.raises(ChosenError) as caught:
        of.Model("Y ~ A * (W1 + W2 + W3 + W4)", data, **options).fit(rule)
    return caught.value.args[0]


def test_repeats_fall_from_ten_to_one_as_the_work_grows(every_repeat, monkeypatch):
    by_size = [chosen(monkeypatch, n) for n in (200, 1000, 5000, 50_000)]
    assert by_size[0] == 10 and by_size[-1] == 1 and 1 < by_size[2] < by_size[1]
    assert chosen(monkeypatch, 100_000, learners="glm") == 1
    assert chosen(monkeypatch, 200, "all") == 1
    assert chosen(monkeypatch, 1000, of.tree(depth=3), learners="glm") == 3
    assert chosen(monkeypatch, 100_000, of.tree(depth=1), learners="glm") == 3
    assert chosen(monkeypatch, 1000, learners=["glm", RandomForestRegressor()]) < 10


def test_given_folds_are_one_partition(trial):
    fit = fit_glm(FORMULA, trial, fit={"folds": "fold"})
    assert settings(fit).repeats == 1 and fit["seed_error"].isnull().all()
    with refused("repeats=3 draws new folds each time, but the folds were given"):
        fit_glm(FORMULA, trial, fit={"folds": "fold", "repeats": 3})


@pytest.mark.parametrize("repeats", [0, -1, 2.5, True, None, "many", 201, [2]])
def test_bad_repeats_are_refused(trial, repeats):
    with refused("must be 'auto', or a number of partitions from 1 to the limit of 200"):
        fit_glm(FORMULA, trial, fit={"repeats": repeats})


def test_a_bad_variance_is_refused(trial):
    with refused("variance.*'corrected'"):
        fit_glm(FORMULA, trial, fit={"variance": "robust"})


def test_per_person_variables_and_online_are_the_first_partitions(trial):
    one, three = (
        fit_glm(FORMULA, trial, fit={"repeats": each, "estimators": EVERY_ESTIMATOR})
        for each in (1, 3)
    )
    folded = {"scheme": ["other_folds", "earlier_folds"]}
    for name in ("fold", "prediction", "propensity", "assignment", "blip", "agreement"):
        assert one.dataset.sel(folded)[name].equals(three.dataset.sel(folded)[name])
    for name in ("estimate", "std_error"):
        np.testing.assert_allclose(one[name].loc[:, "online"], three[name].loc[:, "online"])
    assert three["seed_error"].loc[:, "online"].isnull().all()
    assert (three["seed_error"].loc[:, "cv_tmle"] > 0).all()
    for first, second in zip(*(f.rules["learned"].fold_rules for f in (one, three)), strict=True):
        assert first.blip(trial).equals(second.blip(trial))
    assert len({tuple(each) for each in three["repeat_fold"].values}) == 3


def test_seed_error_is_the_spread_over_seeds():
    data = make_trial(200).assign(Y=lambda d: d.Y.to_numpy()[::-1])
    options = {"repeats": 4, "folds": 3, "estimators": "cv_tmle"}
    gaps = [
        fit_glm(FORMULA, data, fit=options | {"random_seed": seed}).contrast("learned", "all")
        for seed in range(30)
    ]
    spread = np.std([gap["estimate"].item() for gap in gaps], ddof=1)
    stated = np.sqrt(np.mean([gap["seed_error"].item() ** 2 for gap in gaps]))
    assert stated == pytest.approx(spread, rel=0.45)  # three errors of a spread from 30 seeds


def one_partition_each(fit, data, rule, **options):
    for fold in fit["repeat_fold"].values:
        yield fit_glm(FORMULA, data, {"rule": rule}, {"folds": fold}, **options)


def test_the_rule_has_the_mean_blips_of_the_partitions(trial):
    rule, new = of.optimal(learners=["glm", "mean", "~ x"]), make_trial(50, seed=5)
    fit = fit_glm(FORMULA, trial, {"rule": rule}, {"repeats": 3})
    rules = [each.rules["rule"] for each in one_partition_each(fit, trial, rule)]
    blips = np.mean([each.blip(new) for each in rules], axis=0)
    np.testing.assert_allclose(fit.rules["rule"].blip(new), blips, atol=1e-9)
    np.testing.assert_allclose(fit.rules["rule"].weights, np.mean([r.weights for r in rules], 0))
    assert np.abs(rules[0].blip(new) - blips).max() > 1e-4


def test_a_tree_is_grown_on_the_mean_scores(trial):
    fit = fit_glm(FORMULA, trial, {"rule": of.tree("~ k", depth=1)}, {"repeats": 3})
    q, g = (
        fit[f"repeat_{name}"].loc["other_folds"].values for name in ("prediction", "propensity")
    )
    scores = q + np.eye(2)[trial.A] * (trial.Y.to_numpy()[:, None] - q) / g
    blips, rule = (scores[..., 1] - scores[..., 0]).mean(axis=0), fit.rules["rule"]
    leaf = rule.blip(trial)
    np.testing.assert_allclose(leaf, leaf.groupby(leaf).transform(lambda x: blips[x.index].mean()))


@pytest.mark.parametrize(
    "rule",
    [
        "optimal",
        of.optimal(budget=0.3),
        of.optimal(min_propensity=0.45, cost=0.05),
        of.optimal(learners=["glm", "mean", "~ x"], metalearner="discrete"),
        of.optimal(learners=["glm", DecisionTreeClassifier(max_depth=2)], metalearner="vote"),
        of.tree(),
    ],
    ids=str,
)
def test_the_dataset_describes_the_rule_that_users_hold(trial, rule):
    trial = trial.assign(wt=1 + trial.k)
    options = {"repeats": 3, "folds": 3}
    fit = fit_glm(FORMULA, trial, {"rule": rule}, options, learners="auto", weights="wt")
    held = fit.rules["rule"]
    given = held.predict_proba(trial).to_numpy()
    np.testing.assert_allclose(fit["assignment"].loc["whole_sample", "rule"], given, atol=1e-12)
    np.testing.assert_allclose(fit["share"][0], np.average(given, 0, trial.wt), atol=1e-12)
    assert held.weights.sum() == pytest.approx(1)
    if getattr(rule, "metalearner", "") != "vote":
        blips = fit["blip"].loc["whole_sample", "rule", :, 1]
        np.testing.assert_allclose(blips, held.blip(trial), atol=1e-9)
    if getattr(rule, "metalearner", "") == "discrete":
        assert held.weights.max() == 1
    if getattr(rule, "budget", None):
        assert fit["share"][0, 1].item() == pytest.approx(0.3, abs=0.03)


def test_a_partition_whose_clusters_leave_out_an_arm_is_drawn_again():
    data = make_trial(240).assign(village=np.arange(240) // 10)
    data["A"] = np.where((data.village < 3) & (data.index % 10 < 3), 2, data.A)
    rules, fits = {"learned": "optimal"}, []
    for seed in range(6):
        options = {"repeats": 6, "random_seed": seed, "folds": 4}
        try:
            fits.append(fit_glm(FORMULA, data, rules, options, cluster="village"))
        except of.OdtrError:  # the first partition is the user's own to mend
            continue
    assert fits
    for fit in fits:
        assert [len(set(fold[[0, 10, 20]])) for fold in fit["repeat_fold"].values] == [3] * 6


def test_two_folds_say_that_they_cannot_be_corrected(trial):
    with warned("With two folds.*Use three folds or more"):
        fit = fit_glm(FORMULA, trial, fit={"folds": 2})
    assert settings(fit).variance == "paper"
    assert "often too narrow" in " ".join(str(fit.table()).split())
    assert "pair_effect" in fit_glm(FORMULA, trial, fit={"folds": 3}).dataset


DESIGNS = {
    "plain": ({}, {}, "fold"),
    "equal weights": ({"wt": 2.0}, {"weights": "wt"}, "fold"),
    "weights": ({}, {"weights": "w"}, "pooled"),
    "clusters": ({"village": np.arange(400) // 5}, {"cluster": "village"}, "pooled"),
    "poor overlap": ({"A": lambda d: 1 * (d.x + 0.5 * d.w.to_numpy()[::-1] > 1.5)}, {}, "pooled"),
    "few followers": ({"A": lambda d: d.A * (d.k == 1) * (d.w < 4)}, {}, "pooled"),
    "few events": ({"Y": lambda d: d.Y * (d.index < 12)}, {}, "pooled"),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_targeting_follows_the_design_and_is_recorded(trial, name):
    columns, options, expected = DESIGNS[name]
    found, asked = (
        fit_glm(FORMULA, trial.assign(**columns), RULES, {"targeting": each}, **options)
        for each in (None, expected)
    )
    assert settings(found).targeting == expected
    assert found.summary().equals(asked.summary())
