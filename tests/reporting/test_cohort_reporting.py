"""What a cohort's model and result show, and what they refuse to."""

import html
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import odtrformula as of
from odtrformula import bayes, simulate

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.errors.OdtrWarning")

HORIZON = 8
RULES = {
    "never": "none",
    "always": "all",
    "late": of.start("cd4 < 400", grace=2),
    "early": of.start("cd4 < 500"),
    "learned": of.tree("~ cd4", depth=1),
}


def model_of(data, **options):
    return of.Model(
        "Surv(period, status) ~ age + A * cd4 + I(lag(cd4)^2)",
        of.Cohort(data, id="id", absorbing=True),
        **{"horizon": HORIZON, "better": "lower", "learners": "glm"} | options,
    )


def words(shown):
    return " ".join(repr(shown).split())


@pytest.fixture(scope="module")
def data():
    return simulate.scenario("cohort").sample(600, random_seed=1).query(f"period <= {HORIZON}")


@pytest.fixture(scope="module")
def fit(data):
    return model_of(data).fit(RULES, estimators="cv_tmle", folds=3, random_seed=1)


def test_the_model_says_how_periods_were_read(data):
    model, last = model_of(data), data.groupby("id").last()
    n_lost = ((last.status == 0) & (last.period < HORIZON)).sum()
    text = words(model)
    assert f"Person-periods {len(data):,}" in text
    assert f"events: {data.status.sum()};" in text
    assert f"lost after a period's outcome: {n_lost}" in text
    assert "I(lag(cd4)^2)" in text
    assert "first period" in words(model.describe())


def test_flow_counts_the_rows(fit, data):
    table, by_period = fit.flow().to_pandas()[:-1], data.groupby("period")
    assert table["At risk"].astype(int).tolist() == by_period.size().tolist()
    assert table["Given 1"].astype(int).tolist() == by_period.A.sum().tolist()
    assert table["Events"].astype(int).tolist() == by_period.status.sum().tolist()


def test_diagnostics_match_a_calculation_by_hand(fit, data):
    stored = fit.dataset.sel(scheme="other_folds")
    wide = data.pivot(index="id", columns="period")
    untreated = (wide.A == 0).to_numpy().T
    ratio = 1 / np.where(untreated, stored["propensity"].sel(arm=0).values, np.inf)
    staying = stored["staying_seen_probability"].values
    reached = ratio[0] * ratio[1] / staying[0] / staying[1] * wide.A[3].notna().to_numpy()
    followed, cd4 = np.nan_to_num(reached * ratio[2]), wide.cd4[3].fillna(0).to_numpy()
    reached = np.nan_to_num(reached)
    gap = np.average(cd4, weights=followed) - np.average(cd4, weights=reached)
    found = fit.diagnostics().sel(rule="never", stage=3)
    assert found["followers"] == untreated[2].sum()
    assert found["largest_weight"].item() == pytest.approx(followed.max())
    assert found["effective_sample_size"].item() == pytest.approx(
        followed.sum() ** 2 / (followed @ followed)
    )
    expected = gap / np.sqrt(np.cov(cd4, aweights=reached))
    assert found["imbalance"].sel(term="cd4").item() == pytest.approx(expected)


def test_stability_covers_every_period(fit):
    agreement = fit.stability()["agreement"].item()
    assert agreement == pytest.approx(fit._view().settings.rules["learned"].agreement)


def test_several_thresholds_are_called_optimistic(fit):
    for shown in (fit, fit.table(), fit.contrast("late", "early")):
        assert words(shown).count("pick the best") == 1
    assert "pick the best" not in words(of.Result(fit.dataset.sel(rule=["never", "late"])))


def test_a_doubt_is_said_once_with_its_periods(data):
    model = model_of(data[data.id <= 150], propensity_bound=0.05)
    text = words(model.fit({"third": "period >= 3"}, folds=3, random_seed=1))
    assert "few followers" in text
    assert text.count("Few followers:") == 1
    assert text.count(f"people follow the rule 'third' at period = 3 to {HORIZON}") == 1
    assert text.count("This arises at period = 3") == 1


def test_saved_and_selected_results_are_whole(fit, tmp_path):
    def saved(result):
        result.save(tmp_path / "result.nc")
        return of.load(tmp_path / "result.nc")

    def within(result):
        return result.subgroups("cd4", breaks=[500]).contrast("learned", "never")

    expected = within(fit)
    assert "cd4 in the first period" in words(expected)
    for copy in (saved(fit), pickle.loads(pickle.dumps(fit))):
        xr.testing.assert_allclose(copy.curves(), fit.curves())
        pd.testing.assert_frame_equal(within(copy).summary(), expected.summary())
        assert repr(copy.diagnostics()) == repr(fit.diagnostics())
    xr.testing.assert_allclose(saved(expected).curves(), expected.curves())
    some = ["learned", "never"]
    found = of.Result(fit.dataset.sel(rule=some)).curves()
    xr.testing.assert_allclose(found, fit.curves().sel(rule=some))


def test_a_curve_has_the_limits_of_a_fit_to_that_time(fit, data):
    early = model_of(data, horizon=3).fit({"never": "none"}, folds=3, random_seed=1).curves()
    found = fit.curves()["ci_high"].sel(rule="never", time=3).item()
    assert found == pytest.approx(early["ci_high"].sel(time=3).item(), abs=0.002)


def test_summaries_of_one_decision_are_refused(fit, data):
    summaries = [fit.effect_modifiers, fit.gain_curve, fit.heterogeneity, fit.importance]
    summaries += [fit.profile, fit.plot_blip, fit.plot_gain, lambda: fit.effect_by("age")]
    summaries += [fit.contrast("always", "never").sensitivity, lambda: bayes.evaluate(fit, {})]
    for summary in [*summaries, model_of(data).embedded_regimes, lambda: fit.balance(stage=2)]:
        with pytest.raises(of.OdtrError, match="cohort"):
            summary()


def test_the_report_has_the_protocol_and_this_method(fit, tmp_path):
    pytest.importorskip("matplotlib")
    fit.report(tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    for part in ("For you to fill in", "iterated conditional", "by period", "person-periods with"):
        assert part in page
    for part in ("`", "The event's hazard", "not eligible", "every way of treating all alike"):
        assert part not in page
