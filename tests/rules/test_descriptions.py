"""A printed rule says whom it treats, and what it says is true."""

import re

import numpy as np
import pytest
from helpers import fit_glm, make_trial

import odtrformula as of

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")


def follow(lines, row):
    """The line of the leaf that a printed tree leads one person to."""
    if not lines[0].startswith("if "):
        return lines[0]
    middle = lines.index("else:")
    is_yes = eval(re.sub(r" is (\w+)", r" == '\1'", lines[0][3:-1]), dict(row))
    return follow([line[4:] for line in (lines[1:middle] if is_yes else lines[middle + 1 :])], row)


@pytest.mark.parametrize(
    "options",
    [{}, {"cost": 0.5}, {"budget": 0.2}, {"learners": ["~ x", "~ w", "~ 1"]}],
    ids=str,
)
@pytest.mark.parametrize("better", ["higher", "lower"])
def test_a_regressions_formula_gives_its_arms(options, better):
    data = make_trial()
    rule = fit_glm("Z ~ A * (x + w)", data, {"r": of.optimal(**options)}, better=better).rules["r"]
    _, formula, decision, *_ = repr(rule).splitlines()
    effect = data.eval(formula.removeprefix("effect = "))
    np.testing.assert_allclose(effect, rule.blip(data), atol=0.005)
    side, limit = re.match(r"A = 1 where that is (above|below) ([-\d.e]+)", decision).groups()
    gap = (effect - float(limit)) * (1 if side == "above" else -1)
    clear = gap.abs() > 0.005
    assert clear.mean() > 0.98 and (gap > 0)[clear].equals(rule.predict(data)[clear] == 1)


def test_an_ensemble_is_mimicked_by_a_tree_whose_agreement_and_counts_are_right():
    data = make_trial(800).assign(Z=lambda d: d.Z + d.A * (d.w - 3), wt=lambda d: d.k)
    rule = (
        of.Model("Z ~ A * (x + w) + site", data, weights="wt")
        .fit("optimal", folds=3, random_seed=1)
        .rules["optimal"]
    )
    _, opening, *lines = repr(rule).partition("\nLearners")[0].splitlines()
    leaves = data.apply(lambda row: follow([line[4:] for line in lines], row), axis=1)
    agreement = np.average(leaves.str[4].astype(int) == rule.predict(data), weights=data.wt)
    assert 0.85 < agreement < 1 and f"{agreement:.0%} of people" in opening
    assert all(f"({size} people)" in leaf for leaf, size in leaves.value_counts().items())


def test_a_trees_leaves_give_people_and_the_effect():
    data = make_trial()
    rule = fit_glm("Z ~ A * (x + w)", data, {"r": of.tree(depth=1)}).rules["r"]
    leaves = data.apply(lambda row: follow(repr(rule).splitlines()[1:-1], row), axis=1)
    for leaf, rows in data.groupby(leaves):
        assert f"({len(rows)} people; effect {rule.blip(rows).iloc[0]:+.3g})" in leaf


def test_a_constant_rule_says_so():
    data = make_trial().assign(Z=lambda d: d.w + 5 * d.A + np.cos(d.index))
    fit = of.Model("Z ~ A * x", data).fit("optimal", folds=3, random_seed=1)
    assert "It gives A = 1 to everyone in the study." in repr(fit.rules["optimal"])
