"""Studies simple enough that the right value, rule or standard error is known on paper."""

import numpy as np
import pandas as pd
import pytest

import odtrformula as of

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")


def trial(n, **columns):
    """A fair coin, and normal noise in `e`. Each column is a function of a generator."""
    rng = np.random.RandomState(0)
    drawn = {name: draw(rng) for name, draw in columns.items()}
    return pd.DataFrame({**drawn, "A": rng.randint(2, size=n), "e": rng.normal(size=n)})


def fit(formula, data, rules, estimators="cv_tmle", folds=4, targeting=None, **options):
    model = of.Model(formula, data, learners="glm", propensity=0.5, **options)
    return model.fit(rules, estimators=estimators, folds=folds, targeting=targeting, random_seed=1)


def assert_covers(result, truth, apart_from):
    """Within four errors of the truth, and precise enough to tell it from the wrong answer."""
    assert (abs(result["estimate"] - truth) < 4 * result["std_error"]).all()
    assert (8 * result["std_error"] < abs(np.subtract(truth, apart_from))).all()


def test_every_estimator_weights_the_sample_back_to_the_population():
    data = trial(4000, x=lambda rng: rng.randint(2, size=4000))
    data = data.assign(Y=4 * data.x + data.e, w=1 + 3 * data.x)
    estimators = ["iptw", "iptw_dr", "tmle", "cv_tmle", "online"]
    assert_covers(fit("Y ~ A * x", data, "all", estimators, weights="w"), 3.2, apart_from=2)


def test_observed_treatment_is_weighted_for_lost_outcomes_and_not_for_the_propensity():
    n = 6000
    data = trial(n, x=lambda rng: rng.randint(2, size=n), u=lambda rng: rng.uniform(size=n))
    data["Y"] = (4 * data.x + data.e).where(data.u < np.where(data.x, 0.3, 0.9))
    data["half"] = np.arange(n) % 2
    # The outcome model is wrong, so only the weights can undo the loss.
    estimators = ["iptw", "iptw_dr", "tmle", "cv_tmle", "online"]
    result = fit("Y ~ A", data, "observed", estimators, missing="model", missingness="~ x")
    assert_covers(result, 2, apart_from=1)
    # Subgroups start again from the dataset. As a known rule, IPTW would double.
    assert_covers(of.Result(result.subgroups("half").dataset.sel(estimator=["iptw"])), 2, 4)


def test_cv_tmle_has_the_variance_of_an_average_of_fold_means():
    """Each fold's value is its followers' mean, so folds with few followers add the most."""
    followers = np.tile([2, 18], 20)
    fold, place = np.divmod(np.arange(40 * 20), 20)
    data = pd.DataFrame({"A": 1 * (place < followers[fold]), "Y": place % 2})
    result = fit("Y ~ A", data, "all", folds=fold, targeting="fold")
    assert result["estimate"].item() == pytest.approx(0.5)
    assert result["std_error"].item() == pytest.approx(0.5 * np.sqrt(np.sum(1 / followers)) / 40)


def test_the_gain_curve_has_the_true_gain_and_standard_error():
    n = 20_000
    data = trial(n, x=lambda rng: rng.uniform(-4, 4, n))
    data["Y"] = data.A * data.x + data.e
    curve = fit("Y ~ A * x", data, of.optimal("~ x")).gain_curve().isel(share=[10, 25, 40, 50])
    share = curve["share"].values
    # The score is x plus noise of variance 4. Past the cut, x less the cut is uniform on 8 * share.
    variance = 4 * share + 64 * share**3 / 3 - (4 * share**2) ** 2
    # The error of a standard deviation from 4,000 rows or more is about 1%.
    np.testing.assert_allclose(curve["std_error"], np.sqrt(variance / n), rtol=0.05)
    assert (abs(curve["gain"] - 4 * share * (1 - share)) < 4 * curve["std_error"]).all()


@pytest.fixture(scope="module")
def rivals():
    """Those with z, a fifth, gain 6. The rest gain 3 with x, and lose 3 without.

    So a rule on x treats half, who gain 3.6, and a rule on z treats a fifth, who gain 6. Choosing
    by x is worth more, unless treatment is dear or scarce.
    """
    n = 8000
    data = trial(n, x=lambda rng: rng.randint(2, size=n), z=lambda rng: 1 * (rng.rand(n) < 0.2))
    return data.assign(Y=data.A * np.where(data.z, 6, 6 * data.x - 3) + data.e)


@pytest.mark.parametrize("better", ["higher", "lower"])
@pytest.mark.parametrize(
    ("constraint", "worth"),
    [
        ({}, {"x": 1.8, "z": 1.2}),
        ({"cost": 3}, {"x": 0.5 * 0.6, "z": 0.2 * 3}),
        ({"budget": 0.15}, {"x": 0.15 * 3.6, "z": 0.15 * 6}),
    ],
    ids=["free", "cost", "budget"],
)
def test_value_risk_judges_each_learner_under_the_constraint(rivals, constraint, worth, better):
    library = {"x": "~ x", "z": "~ z"}
    rule = of.optimal(
        "~ x + z", learners=library, metalearner="discrete", risk="value", **constraint
    )
    data = rivals.assign(Y=rivals.Y if better == "higher" else -rivals.Y)
    result = fit("Y ~ A * x * z", data, {"best": rule}, better=better)
    risks = result["learner_risk"].sel(library="rule: best", training_set="whole sample")
    # These values have standard errors of 0.03 at most.
    np.testing.assert_allclose(-risks.sel(learner=list(worth)), list(worth.values()), atol=0.12)
    assert result.rules["best"].weights[max(worth, key=worth.get)] == 1


@pytest.mark.parametrize("better", ["higher", "lower"])
@pytest.mark.parametrize(("cost", "treated"), [(0, [0, 1, 1, 1]), (4, [0, 0, 1, 1]), (7, [0] * 4)])
def test_a_tree_treats_only_those_who_gain_more_than_the_cost(rivals, cost, treated, better):
    data = rivals.assign(Y=rivals.Y if better == "higher" else -rivals.Y)
    result = fit("Y ~ A * x * z", data, {"tree": of.tree("~ x + z", cost=cost)}, better=better)
    people = pd.DataFrame({"x": [0, 1, 0, 1], "z": [0, 0, 1, 1]})
    assert result.rules["tree"].predict(people).tolist() == treated
