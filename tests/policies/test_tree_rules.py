import numpy as np
import pandas as pd
import pytest
from helpers import fit_glm, make_trial

import odtrformula as of
from odtrformula.policies.objective import Objective
from odtrformula.policies.tree_search import TreeLearner, bin_columns

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")


def brute_force(X, scores, depth):
    best = scores.sum(axis=0).max()
    for column in X.T if depth else []:
        for low in (column <= value for value in np.unique(column)[:-1]):
            sides = (brute_force(X[side], scores[side], depth - 1) for side in (low, ~low))
            best = max(best, sum(sides))
    return best


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("depth", [1, 2, 3])
def test_the_tree_equals_a_brute_force_search(depth, seed):
    rng, n, n_arms = np.random.default_rng(seed), 48, 2 + seed % 2
    X = rng.integers(4, size=(n, 3)) if depth == 3 else rng.normal(size=(n, 3)).round(1)
    data = pd.DataFrame(X, columns=list("uvw"))
    data = data.assign(A=np.arange(n) % n_arms, Y=rng.normal(size=n), wt=rng.uniform(1, 3, n))
    sign, better = [(1, "higher"), (-1, "lower")][seed // 2]
    rule = {"tree": of.tree("~ u + v + w", depth=depth)}
    options = {"propensity": 1 / n_arms, "weights": "wt", "better": better}
    fit = fit_glm("Y ~ factor(A) + u", data, rule, {"repeats": 1}, **options)
    scores, rows = fit["prediction"].loc["other_folds"].values.copy(), np.arange(n)
    scores[rows, data.A] += n_arms * (data.Y - scores[rows, data.A])
    scores *= sign * data.wt.to_numpy()[:, None]
    reached = scores[rows, fit.rules["tree"].predict(data)].sum()
    assert reached == pytest.approx(brute_force(X, scores, depth))


@pytest.mark.parametrize(
    "formula",
    [
        "~ x + w",
        "~ `odd name` + flag",
        "~ gap + site",
        "~ log(w) + factor(k)",
        "~ I(x > median(x)) + sparse",
    ],
)
def test_to_expression_assigns_the_same_arms(formula):
    def dressed(data):
        return data.assign(
            **{"odd name": data.site + '\'s \\ "x"'},
            flag=data.x > 0.3,
            gap=data.x.mask(data.index % 5 == 0),
            sparse=data.site.mask(data.x > 1),
            A=data.A.map({0: "usual care", 1: "it's new"}),
        )

    data, new = dressed(make_trial()), dressed(make_trial(2000, 1))
    options = {"control": "usual care", "missing": "model"}
    tree = fit_glm("Z ~ A * x", data, {"t": of.tree(formula)}, **options).rules["t"]
    written = fit_glm("Z ~ A * x", new, {"t": tree.to_expression()}, **options).rules["t"]
    assert tree.predict(new).nunique() == 2
    assert tree.predict(new).equals(written.predict(new))


def test_a_tree_prints_in_the_users_names():
    data = make_trial(1000).assign(Z=lambda d: d.A * np.where(d.k > 2, 1, -1) + d.w / 10)
    fit = fit_glm("Z ~ A * (factor(k) + w)", data, {"t": of.tree("~ k + site")})
    lines = [line.partition("  (")[0] for line in repr(fit.rules["t"]).splitlines()[1:-1]]
    assert lines == ["if k > 2:", "    A = 1", "else:", "    A = 0"]
    assert fit["estimand"].loc["t", "cv_tmle"] == "fold-specific rules"


@pytest.mark.parametrize("seed", range(10))
def test_no_split_has_an_empty_side_when_gains_tie_with_the_tolerance(seed):
    """A short tree that mimics a rule meets this, as each person adds the same to its agreement."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.integers(2, size=100), rng.normal(size=(100, 2))])
    scores = np.eye(2)[1 * (rng.random(100) < 0.06)]
    learner = TreeLearner("", *bin_columns(X, 2), 2, Objective(1, (0, 0), 0.01))
    tree = learner.fit_all_rows(scores, np.ones(100)).policy
    assert np.count_nonzero(tree.sizes) == str(tree.root).count("Split") + 1
