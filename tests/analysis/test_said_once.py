"""Each doubt is said once: not for each stage, nor for each arm, nor again as a caveat's note."""

import html
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import fit_glm, make_trial
from scipy.special import expit

import odtrformula as of
from odtrformula.analysis.imputations import of_each_kind
from odtrformula.errors import at_stage, once_for_all_stages
from odtrformula.inference.caveats import in_words

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
STAGES = ["A1", "A2", "A3", "A4", "A5"]


def heard(action):
    """What the action returns, and the warnings that it gives."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = action()
    return result, [str(each.message) for each in caught if each.category is of.OdtrWarning]


def one_line(text):
    return " ".join(str(text).split())


def report_text(fit, tmp_path):
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    return one_line(html.unescape(re.sub(r"(?s)<(svg|style).*?</\1>|<[^>]+>", " ", page)))


def test_a_doubt_at_twelve_stages_is_said_once(tmp_path):
    rng, n = np.random.default_rng(0), 600
    data, started = pd.DataFrame({"Y": 1 * (rng.random(n) < 0.03)}), np.zeros(n, int)
    stages, events = [], []
    for at in range(12):
        events.append(data.Y[started == 0].sum())
        data[f"L{at}"] = level = rng.normal(size=n)
        data[f"A{at}"] = started = started | (rng.random(n) < expit(-3 - level))
        options = {"propensity": f"~ L{at}", "eligible": f"A{at - 1} == 0" if at else None}
        stages.append(of.Stage(f"Y ~ A{at} + L{at}", treatment=f"A{at}", **options))
    model, when_built = heard(lambda: of.Model(stages, data, better="lower", learners="glm"))
    fit, when_fitted = heard(lambda: model.fit("none", random_seed=1))
    (rare,), (overlap,) = when_built, when_fitted
    assert rare.startswith("Few events at stages 'A0' to 'A11': ")
    assert f"only {min(events)} to {max(events)} rows" in rare
    assert overlap.startswith("Poor overlap at stages 'A0' to 'A11': ")
    lines = repr(fit).splitlines()
    assert len(lines) < 25 and max(map(len, lines)) <= 100
    for text in one_line(fit), report_text(fit, tmp_path):
        assert text.count("the outcome is 1 in only") == text.count("was raised to it") == 1


@pytest.mark.parametrize(
    ("by_stage", "expected"),
    [
        (
            {"A1": "In 1 row.", "A3": "In 1,200 rows.", "A4": "In 30 rows.", "A5": "In 1 row."},
            ["Stages 'A1' and 'A3' to 'A5': In 1 to 1,200 rows."],
        ),
        (
            {"A1": "Off by 0.5, up to 3.", "A2": "Off by 1e-05, up to 12."},
            ["Stages 'A1' and 'A2': Off by 1e-05 to 0.5, up to 12."],
        ),
        (
            {"A1": "Few events: only 3.", "A2": "Few events: only 3."},
            ["Few events at stages 'A1' and 'A2': only 3."],
        ),
        (
            {"A1": "Arm 0 has 3 rows.", "A2": "Arm 1 has 4 rows."},
            ["Stage 'A1': Arm 0 has 3 rows.", "Stage 'A2': Arm 1 has 4 rows."],
        ),
        (
            {"A1": "See 'dose of 1'.", "A2": "See 'dose of 2'."},
            ["Stage 'A1': See 'dose of 1'.", "Stage 'A2': See 'dose of 2'."],
        ),
    ],
)
def test_counts_become_ranges_but_names_and_arms_do_not(by_stage, expected):
    notes = [note for stage, text in by_stage.items() for note in at_stage(stage, [text])]
    assert once_for_all_stages(notes, STAGES) == expected


def test_another_imputation_does_not_repeat_a_merged_doubt():
    known = ["Poor overlap at stages 'A1' to 'A3': it is low in 3 to 9 rows."]
    later = ["Poor overlap at stages 'A1' and 'A3': it is low in 4 rows.", "Something else."]
    assert of_each_kind(later, known) == ["Something else."]


def doubtful_study(caveat):
    """A formula, data and options whose values have this caveat."""
    data, rng = make_trial(), np.random.default_rng(1)
    if caveat == "few events":
        return "Y ~ A", data.assign(Y=1 * (data.index < 5)), {}
    if caveat == "floor binds":
        steep = data.assign(A=rng.binomial(1, expit(3 * data.x)))
        return "Z ~ A + x", steep, {"propensity": "~ x"}
    if caveat == "few clusters":
        return "Z ~ A", data.assign(home=data.index // 20), {"cluster": "home"}
    if caveat == "few followers":
        return "Z ~ A", data.assign(A=np.where(data.index < 12, 1 + data.index % 2, 0)), {}
    event, censoring = rng.exponential(3, len(data)), rng.exponential(0.35, len(data))
    followed = data.assign(time=np.minimum(event, censoring), status=1 * (event < censoring))
    return "Surv(time, status) ~ A", followed, {"horizon": 1, "better": "lower"}


@pytest.mark.parametrize(
    "caveat", ["few events", "floor binds", "few clusters", "few followers", "few uncensored"]
)
def test_a_warning_is_not_repeated_for_each_arm_or_as_a_note(caveat):
    formula, data, options = doubtful_study(caveat)
    rules = {f"always {arm}": of.static(arm) for arm in np.unique(data.A).tolist()}
    fit, said = heard(lambda: fit_glm(formula, data, rules, **options))
    heading = f"{in_words(caveat).capitalize()}:"
    assert sum(caveat in each for each in fit["caveat"].sel(estimator="cv_tmle").values) == 2
    assert sum(each.startswith(heading) for each in said) == 1
    assert one_line(fit).count(heading) == 1


def test_a_summary_says_poor_overlap_once():
    formula, data, options = doubtful_study("floor binds")
    fit = fit_glm(formula.replace("+", "*"), data, **options)
    for summary in fit.heterogeneity(), fit.effect_by("site"):
        assert one_line(summary).count("Poor overlap:") == 1
        assert "floor binds" in " ".join(summary["caveat"].values.flat)
        assert "poor overlap" in repr(summary) and "floor binds" not in repr(summary)


def test_joined_caveats_are_each_put_in_words():
    assert in_words("few events; floor binds") == "few events; poor overlap"
    assert in_words("") == ""


def test_the_table_has_the_p_value_that_the_findings_quote(tmp_path):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"A": rng.integers(0, 3, 600), "W": rng.normal(size=600)})
    data["Y"] = 0.2 * data.W * (data.A == 1) + rng.normal(size=600)
    fit = fit_glm("Y ~ A * W", data, {"learned": of.optimal()}, propensity=1 / 3)
    tests = fit.heterogeneity()
    adjusted = f"{2 * tests['p_value'].sel(measure='calibration').min().item():.3f}"
    assert re.search(rf"Bonferroni's adjustment for the 2 [^.]* is {adjusted}", one_line(tests))
    assert f"one-sided p = {adjusted}" in report_text(fit, tmp_path)
