"""The fits that the oracle takes on trust, made again with statsmodels and plain loops."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from oracles import equations
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import odtrformula as of

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
N, FOLDS, FLOOR, COST = 600, 4, 0.3, 0.3
LIBRARY = {"x": "~ x", "z": "~ z"}


@pytest.fixture(scope="module")
def data():
    rng = np.random.RandomState(0)
    x, z = rng.uniform(-1, 1, (2, N))
    a = 1 * (rng.uniform(size=N) < expit(1.2 * x))
    y = z + a * (x + z) + rng.normal(size=N)
    seen = rng.uniform(size=N) < expit(0.5 + 2.5 * z + 0.5 * a)
    columns = {"x": x, "z": z, "A": a, "Y": np.where(seen, y, np.nan), "seen": 1 * seen}
    return pd.DataFrame(columns | {"w": rng.uniform(1, 8, N), "fold": np.arange(N) % FOLDS})


def fit(data, rules, **options):
    design = {"weights": "w", "missing": "model", "propensity_bound": FLOOR, "learners": "glm"}
    model = of.Model("Y ~ A * (x + z)", data, **design | options)
    return model.fit(rules, estimators=["tmle", "cv_tmle", "online"], folds="fold", random_seed=1)


def glm(train, response, terms, binary=False):
    """A weighted fit, as a function of new rows. A term is a product of columns."""

    def design(rows):
        columns = {name: rows[name].to_numpy() for name in ("A", "x", "z")}
        products = (np.prod([columns[name] for name in term], axis=0) for term in terms)
        return np.column_stack([np.ones(len(rows)), *products])

    train = train[train[response].notna()]
    family = sm.families.Binomial() if binary else sm.families.Gaussian()
    model = sm.GLM(
        train[response].to_numpy(), design(train), family, var_weights=train.w.to_numpy()
    )
    fitted = model.fit(tol=1e-12)
    return lambda rows: fitted.predict(design(rows))


def by_arm(predict, rows):
    return np.column_stack([predict(rows.assign(A=arm)) for arm in (0, 1)])


def nuisances(train, test):
    treated = glm(train, "A", ["x", "z"], binary=True)(test)
    return {
        "prediction": by_arm(glm(train, "Y", ["A", "x", "z", "Ax", "Az"]), test),
        "propensity": np.column_stack([1 - treated, treated]),
        "seen_probability": by_arm(glm(train, "seen", ["A", "x", "z"], binary=True), test),
    }


def with_pseudo_outcome(train, test):
    q, g, s = nuisances(train, test).values()
    followed = np.eye(2)[test.A] * test.seen.to_numpy()[:, None]
    residual = test.Y.fillna(0).to_numpy()[:, None] - q
    scores = q + followed * residual / (np.maximum(g, FLOOR) * np.maximum(s, FLOOR))
    return test.assign(D=scores[:, 1] - scores[:, 0])


def splits(rows):
    return [(rows[rows.fold != fold], rows[rows.fold == fold]) for fold in rows.fold.unique()]


def cross_fitted(rows):
    return pd.concat([with_pseudo_outcome(*split) for split in splits(rows)]).sort_index()


def trainings(data):
    """A scheme, the rows that train one of its fits, and the rows that this fit scores."""
    return [
        ("whole_sample", data, data),
        ("other_folds", data[data.fold != 1], data[data.fold == 1]),
        ("earlier_folds", data[data.fold < 2], data[data.fold == 2]),
    ]


def best_mix(errors, weight):
    """Of two learners, from their (rows, 2) errors: the convex weights, and their own risks."""
    gap = errors[:, 1] - errors[:, 0]
    first = np.clip(np.sum(weight * gap * errors[:, 1]) / np.sum(weight * gap**2), 0, 1)
    return np.array([first, 1 - first]), np.average(errors**2, axis=0, weights=weight)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


def learner_table(result, name, library):
    return result[name].sel(library=library, training_set="whole sample", learner=list(LIBRARY))


def test_each_scheme_fits_its_own_rows_with_their_weights(data):
    result = fit(data, "all")
    for scheme, train, test in trainings(data):
        for name, expected in nuisances(train, test).items():
            assert_close(result[name].sel(scheme=scheme, obs=test.index), expected)


@pytest.mark.parametrize("pseudo_outcome", ["cross_fit", "in_sample"])
def test_a_rule_regresses_its_training_rows_pseudo_outcomes(data, pseudo_outcome):
    rule = of.optimal("~ x + z", pseudo_outcome=pseudo_outcome, cost=COST, min_propensity=0.33)
    result = fit(data, {"rule": rule})
    for scheme, train, test in trainings(data):
        in_sample = pseudo_outcome == "in_sample"
        scored = with_pseudo_outcome(train, train) if in_sample else cross_fitted(train)
        blip = glm(scored, "D", ["x", "z"])(test)
        found = result.dataset.sel(scheme=scheme, obs=test.index, arm=1)
        assert_close(found["blip"][0], blip)
        g = nuisances(train, test)["propensity"]
        assert_close(found["assignment"][0], (g[:, 0] < 0.33) | (blip > COST) & (g[:, 1] >= 0.33))


@pytest.mark.parametrize("pseudo_outcome", ["cross_fit", "in_sample"])
def test_a_rules_learners_are_weighed_on_rows_that_they_did_not_see(data, pseudo_outcome):
    rules = {
        kind: of.optimal(
            "~ x + z", learners=LIBRARY, metalearner=kind, pseudo_outcome=pseudo_outcome
        )
        for kind in ("blip", "discrete", "vote")
    }
    rules["costly"] = of.optimal(
        "~ x + z", learners=LIBRARY, metalearner="vote", pseudo_outcome=pseudo_outcome, cost=COST
    )
    result, scored, held_out = fit(data, rules), cross_fitted(data), np.empty((N, 2))
    for train, test in splits(scored):
        lesson = with_pseudo_outcome(train, train) if pseudo_outcome == "in_sample" else train
        held_out[test.index] = np.column_stack([glm(lesson, "D", [k])(test) for k in LIBRARY])
    d, w = scored.D.to_numpy(), scored.w.to_numpy()
    weights, risks = best_mix(held_out - d[:, None], w)
    assert 0 < weights[0] < 1
    assert_close(learner_table(result, "learner_risk", "rule: blip"), risks)
    assert_close(result.rules["blip"].weights, weights)
    assert_close(result.rules["discrete"].weights, risks == risks.min())
    # A vote is scored by Brier's rule, with each row weighted by what is at stake in it.
    ballots = best_mix(1.0 * (held_out > 0) - (d > 0)[:, None], w * np.abs(d))[0]
    assert_close(result.rules["vote"].weights, ballots)
    costly = best_mix(1.0 * (held_out > COST) - (d > COST)[:, None], w * np.abs(d - COST))[0]
    assert_close(result.rules["costly"].weights, costly)

    lesson = with_pseudo_outcome(data, data) if pseudo_outcome == "in_sample" else scored
    blips = np.column_stack([glm(lesson, "D", [k])(data) for k in LIBRARY])
    assert_close(result.rules["blip"].blip(data), blips @ weights)
    assert_close(result.rules["vote"].predict(data), (blips > 0) @ ballots > 0.5)


@pytest.mark.parametrize(("library", "response"), [("outcome", "Y"), ("propensity", "A")])
def test_a_nuisance_ensemble_has_the_least_weighted_error(data, library, response):
    # The same pair of learners in both, so that one hand calculation serves.
    result = fit(data, "all", learners=LIBRARY, propensity_learners=LIBRARY)
    errors = np.empty((N, 2))
    for train, test in splits(data):
        each = [glm(train, response, [k], binary=response != "Y")(test) for k in LIBRARY]
        errors[test.index] = np.column_stack(each) - test[[response]].to_numpy()
    kept = data[response].notna().to_numpy()
    weights, risks = best_mix(errors[kept], data.w.to_numpy()[kept])
    assert_close(learner_table(result, "learner_weight", library), weights)
    columns = 2 if library == "propensity" else 1  # its error is summed over the arms
    assert_close(learner_table(result, "learner_risk", library), columns * risks)


def test_a_stump_is_the_best_split_of_the_weighted_pseudo_outcomes(data):
    coarse = data.round({"x": 1, "z": 1})  # so that no two values share a bin
    rule = fit(coarse, {"stump": of.tree("~ x + z", depth=1, cost=COST)}).rules["stump"]
    scored = cross_fitted(coarse)
    gain = scored.w * (scored.D - COST)
    sides = [coarse[name] <= cut for name in "xz" for cut in coarse[name].unique()]
    best = max(max(gain[low].sum(), 0) + max(gain[~low].sum(), 0) for low in sides)
    treated = rule.predict(coarse) == 1
    assert gain[treated].sum() == pytest.approx(best)
    for leaf in (treated, ~treated):
        assert_close(rule.blip(coarse)[leaf], np.average(scored.D[leaf], weights=scored.w[leaf]))


def test_value_risk_is_the_cost_less_the_cv_tmle_value_of_each_learners_rule(data):
    options = {"learners": LIBRARY, "risk": "value", "cost": COST, "min_propensity": 0.4}
    result = fit(data, {"rule": of.optimal("~ x + z", **options)})
    scored, w = cross_fitted(data), (data.w / data.w.mean()).to_numpy()
    study = equations.Study(data.Y.to_numpy(), data.A.to_numpy(), w, data.fold.to_numpy(), None)
    q, g, s = fitted = np.empty((3, N, 2))
    blips = np.empty((2, N))
    for train, test in splits(scored):
        fitted[:, test.index] = list(nuisances(train, test).values())
        blips[:, test.index] = [glm(train, "D", [k])(test) for k in LIBRARY]
    fits = equations.Fits(q, np.maximum(g, FLOOR), np.maximum(s, FLOOR))
    allowed, risks = nuisances(data, data)["propensity"] >= 0.4, []
    for blip in blips:
        d = np.eye(2)[1 * (~allowed[:, 0] | allowed[:, 1] & (blip > COST))]
        # The folds are of one size, so it does not matter whether folds or people count alike.
        risks.append(COST * np.mean(w * d[:, 1]) - equations.cv_tmle(study, fits, d, False)[0])
    assert_close(learner_table(result, "learner_risk", "rule: rule"), risks)


def test_a_classifier_weighs_each_row_by_its_stake_and_its_sampling_weight(data):
    # With no penalty to speak of, this is a weighted logistic regression.
    classifier = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-10)
    rule = of.optimal("~ x + z", learners=[classifier], metalearner="discrete", cost=COST)
    scored = cross_fitted(data)
    lesson = scored.assign(best=1 * (scored.D > COST), w=scored.w * (scored.D - COST).abs())
    expected = glm(lesson, "best", ["x", "z"], binary=True)(data) > 0.5
    assert_close(fit(data, {"rule": rule}).rules["rule"].predict(data), expected)


def test_stability_is_the_weighted_agreement_of_the_fold_rules(data):
    result = fit(data, {"rule": of.optimal("~ x + z")})
    arms = [glm(cross_fitted(train), "D", ["x", "z"])(data) > 0 for train, _ in splits(data)]
    agree = np.mean([one == other for one, other in itertools.combinations(arms, 2)], axis=0)
    found = result.stability()
    assert_close(found["person_agreement"], agree)
    assert_close(found["agreement"], np.average(agree, weights=data.w))
    assert_close(found["unanimous"], np.average(agree == 1, weights=data.w))
