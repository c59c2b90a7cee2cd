"""A doubt stays with its row, and the corrected variance reaches all that follows a fit."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import RULES, fit_glm, make_trial, refused, warned
from scipy.special import expit

import odtrformula as of
from odtrformula import bayes

FORMULA = "Y ~ A * (x + w)"
WORDS = {"floor binds": "poor overlap", "few differ": "rules nearly identical"}
pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")


def shown(result, tmp_path):
    """Each row's text in every table and plot."""
    result.save(tmp_path / "result.nc")
    axes = result.plot()
    yield result.summary().xs("cv_tmle", level="estimator")["caveat"].tolist()
    yield of.load(tmp_path / "result.nc")["caveat"].sel(estimator="cv_tmle").values.tolist()
    yield [" ".join(row) for row in result.table().to_pandas().to_numpy()]
    yield [" ".join(label.get_text().split()) for label in axes.get_yticklabels()]
    yield repr(result).split("\n\n")[-2].splitlines()[2:]


def assert_marks(result, caveat, expected, tmp_path):
    """The data frame and the file have the stored name, and the rest have the words shown."""
    for at, rows in enumerate(shown(result, tmp_path)):
        words = caveat if at < 2 else WORDS.get(caveat, caveat)
        assert [words in row for row in rows] == expected


def test_few_treated_in_a_subgroup(trial, tmp_path):
    data = trial.assign(A=trial.A * ((trial.site != "west") | (trial.index < 40)))
    fit = fit_glm("Y ~ A + x", data, ["all", "none"])
    assert not fit["caveat"].astype(bool).any() and "caveat" not in fit.summary()
    with warned(r"Few followers: .*'all \[site = west\]'"):
        groups = fit.subgroups("site")
    assert_marks(groups, "few followers", [False] * 4 + [True, False], tmp_path)
    assert_marks(groups.contrast("all", "none"), "few followers", [False, False, True], tmp_path)


def test_a_floor_marks_only_the_rules_that_meet_it(trial, tmp_path):
    data = trial.assign(A=np.random.default_rng(1).binomial(1, expit(2 * np.minimum(trial.x, 0))))
    rules = {"all": "all", "safe": "x > 0", "observed": "observed"}
    fit = fit_glm("Y ~ A + x", data, rules, propensity="~ pmin(x, 0)", propensity_bound=0.05)
    assert_marks(fit, "floor binds", [True, False, False], tmp_path)
    assert_marks(fit.derive(["all / safe", "safe"]), "floor binds", [True, False], tmp_path)
    part = of.Result(fit.dataset.sel(rule=["safe", "all"]))
    assert_marks(part, "floor binds", [False, True], tmp_path)
    fit.report(tmp_path / "report.html")
    assert "[poor overlap]" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_contrast_counts_those_for_whom_the_rules_differ(trial, tmp_path):
    rules = {"all": "all", "most": "x > -2", "half": "x > 0", "same": "x > -9", "seen": "observed"}
    fit = fit_glm(FORMULA, trial, rules | {"coin": of.stochastic(0.99)})
    with warned("Rules nearly identical: in 'all - most' the rules differ for too few"):
        gaps = fit.contrast("all", ["most", "half", "same", "seen", "coin"])
    counts = [(trial.x <= -2).sum(), (trial.x <= 0).sum(), 0, (trial.A == 0).sum(), 400]
    assert gaps["n_differ"].sel(estimator="cv_tmle").values.tolist() == counts
    assert_marks(gaps, "few differ", [True, False, False, False, False], tmp_path)
    assert "; ".join(map(str, counts)) in " ".join(str(gaps.table()).split())
    assert re.search(rf"all - half .* {counts[1]} people", repr(gaps))
    within = fit.subgroups("site").contrast("half", "all")["n_differ"].sel(estimator="cv_tmle")
    assert within.values.tolist() == (trial.x <= 0).groupby(trial.site).sum().tolist()
    across = fit.subgroups("site").contrast("all [site = west]", "half [site = north]")
    assert across["n_differ"].isnull().all()


def test_many_who_differ_are_too_few_without_events_among_them(trial):
    fit = fit_glm(FORMULA, trial.assign(Y=trial.Y * (trial.x > -1)), {"a": "all", "b": "x > -1"})
    with warned("Rules nearly identical"):
        assert fit.contrast("a", "b")["n_differ"].min() > 50


@pytest.fixture(scope="module")
def noise():
    """No effect, so the covariance between folds is a large part of the variance."""
    data = make_trial(300, seed=3).assign(Y=lambda d: d.Y.to_numpy()[::-1])
    rules = RULES | {"learned": "~ x + w + k", "twin": "~ x + w + k", "tree": of.tree()}
    return data, fit_glm(FORMULA, data, rules, {"folds": 10, "repeats": 3})


def curve_error(result):
    return (np.sqrt((result["influence"] ** 2).sum("obs")) / 300).sel(estimator="cv_tmle").values


def test_covariance_draws_and_posteriors_have_the_whole_error(noise):
    _, fit = noise
    gap = fit.contrast("learned", "all")
    error = gap["std_error"].sel(estimator="cv_tmle").item()
    assert error > 1.1 * curve_error(gap).item()
    slopes = pd.Series({"learned": 1, "all": -1}).reindex(fit.covariance().index, fill_value=0)
    assert slopes @ fit.covariance("cv_tmle") @ slopes == pytest.approx(error**2, rel=0.02)
    assert gap.covariance().iloc[0, 0] == pytest.approx(error**2)
    draws = fit.draws(draws=20_000, random_seed=1)["value"]
    for each in (draws.sel(rule="learned") - draws.sel(rule="all"), gap.draws(draws=20_000).value):
        assert each.std().item() == pytest.approx(error, rel=0.04)
    means = fit["repeat_prediction"].loc["other_folds"].mean("repeat").drop_vars("scheme")
    means = means.reset_coords(drop=True).expand_dims(chain=1, draw=8000)
    posterior = bayes.evaluate(fit, means, random_seed=1).contrast("learned", "all")
    assert posterior.dataset["corrected"].std().item() == pytest.approx(error, rel=0.05)
    with refused("'gcomp' has no influence curve"):
        fit.covariance("gcomp")


def test_what_two_rules_share_cancels(noise):
    _, fit = noise
    same = fit.contrast("learned", "twin").summary().loc["learned - twin", "cv_tmle"]
    assert (same.estimate, same.std_error, same.p_value) == (0, 0, 1)
    best = fit.probability_best(random_seed=1)
    assert best.loc["learned"] == best.loc["twin"]
    # They are one quantity twice, so holding both at once costs nothing.
    both = fit.contrast(["learned", "twin"], "all")
    pd.testing.assert_frame_equal(both.summary(simultaneous=True), both.summary(), atol=2e-3)


def test_a_selection_of_rules_keeps_their_intervals(noise, tmp_path):
    _, fit = noise
    fit.save(tmp_path / "fit.nc")
    part = of.Result(of.load(tmp_path / "fit.nc").dataset.sel(rule=["tree", "all", "learned"]))
    for pair in (("learned", "all"), ("learned", "tree")):
        pd.testing.assert_frame_equal(part.contrast(*pair).summary(), fit.contrast(*pair).summary())
    xr.testing.assert_allclose(part.gain_curve("tree"), fit.gain_curve("tree"))
    for cut in (fit.dataset.isel(repeat=[0]), fit.dataset.drop_vars("pair_effect")):
        with refused("lacks some of its partitions or pairs of folds"):
            of.Result(cut)


def test_printing_answers_the_question_on_one_screen(trial):
    fit = fit_glm(FORMULA, trial, RULES | {"positive": "x > 0"})
    text = repr(fit)
    lines = text.splitlines()
    assert len(lines) <= 25 and max(map(len, lines)) <= 100
    assert "repeated 2 times" in text and "iptw" not in text
    for label, row in fit.summary().xs("cv_tmle", level=1).iterrows():
        estimate, low, high = (f"{100 * row[at]:.1f}" for at in ("estimate", "ci_low", "ci_high"))
        assert re.search(rf"\n  {label} .* {estimate}% \({low} to {high}\)", text)


def test_diagnostics_print_as_tables_and_are_still_a_dataset(trial):
    fit = fit_glm(FORMULA, trial, learners=["glm", "mean"])
    checks = fit.diagnostics()
    assert isinstance(checks, xr.Dataset)
    assert re.search(rf"all +{trial.A.sum()} ", repr(checks))
    assert "<table" in checks._repr_html_() and "Cross-validated risk" in repr(checks)
    assert f"{fit.stability()['agreement'].item():.1%}" in repr(fit.stability())
    for part in (checks[["followers"]], checks.sel(rule="all"), checks.sel(arm=1), checks.mean()):
        assert "followers" in repr(part).lower() and part._repr_html_()
