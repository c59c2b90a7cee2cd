import csv
import html

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from helpers import fit_glm, refused
from scipy import stats
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

import odtrformula as of
from odtrformula import cli, simulate

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
DATA = simulate.scenario("censored").sample(300, random_seed=1)
FORMULA = "Surv(time, status) ~ A * (W1 + W2)"


def analyse(data=DATA, rules=("optimal", "all", "none"), **options):
    return fit_glm(FORMULA, data, list(rules), **{"horizon": 5, "better": "lower"} | options)


@pytest.fixture(scope="module")
def fit():
    return analyse()


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("estimator", ["cv_tmle", "iptw", "gcomp"])
def test_every_curve_ends_at_its_row_of_the_table(fit, estimator):
    halves = fit.subgroups("W1", breaks=[0])
    for result in (
        fit,
        of.Result(fit.dataset.sel(rule=["none", "optimal"])),
        fit.contrast("optimal", ["all", "none"]),
        fit.contrast("all", "none", scale="ratio"),
        fit.derive("1 - all / none"),
        halves,
        halves.contrast("optimal", "none"),
    ):
        end, table = result.curves(estimator).sel(time=5), result.dataset.sel(estimator=estimator)
        for name in ("estimate", "std_error"):
            np.testing.assert_allclose(end[name], table[name], atol=1e-9)


def test_an_earlier_point_is_the_analysis_at_that_horizon():
    """But for the hazards' slopes, which the later periods help to fit."""
    curve = analyse(rules=["all", "none"], periods=5).curves().sel(time=2)
    early = analyse(rules=["all", "none"], horizon=2, periods=2).dataset.sel(estimator="cv_tmle")
    assert (abs(curve["estimate"] - early["estimate"]) < early["std_error"] / 4).all()
    np.testing.assert_allclose(curve["std_error"], early["std_error"], rtol=0.1)


def test_curves_are_monotone_where_the_raw_ones_are_not():
    fit = analyse(DATA[:120], ["all", "none"], periods=40)
    own = fit.dataset.sel(scheme="whole_sample", arm=1)
    clever = (own["arm_given"] == 1) / own["propensity"]
    raw = (own["risk"] + clever * (own["augmented_risk"] - own["risk"])).mean("obs")
    risk = fit.curves("iptw_dr")["estimate"]
    assert raw.diff("time").min() < -1e-4 and (risk.diff("time") >= 0).all()
    assert abs(risk.loc["all"] - raw).max() < 0.02
    survival = fit.curves("iptw_dr", measure="survival")["estimate"]
    np.testing.assert_allclose(survival, 1 - risk, atol=1e-12)
    difference = fit.contrast("all", "none").curves("iptw_dr")["estimate"]
    np.testing.assert_allclose(difference[0], risk[0] - risk[1], atol=1e-12)


def test_the_band_has_the_width_of_the_largest_of_correlated_errors():
    data = simulate.scenario("censored").sample(2000, 1)
    fit = analyse(data, ["all"], periods=4, fit={"variance": "paper"})  # whose limits are Wald's
    own = fit.dataset.sel(scheme="whole_sample", arm=1)
    clever = (own["arm_given"] == 1) / own["propensity"]
    score = (own["risk"] + clever * (own["augmented_risk"] - own["risk"])).transpose("time", "obs")
    curve = fit.curves("iptw_dr").sel(rule="all")
    width = ((curve["band_high"] - curve["estimate"]) / curve["std_error"]).values
    inside = stats.multivariate_normal(cov=np.corrcoef(score)).cdf(width, lower_limit=-width)
    assert inside == pytest.approx(0.95, abs=0.002)


def test_limits_stay_open_before_the_first_event():
    fit = analyse(DATA.assign(time=DATA.time + 1), ["all", "none"], periods=5, propensity=0.5)
    value, difference = (each.curves().sel(time=1) for each in (fit, fit.contrast("all", "none")))
    assert (value["estimate"] == 0).all() and (value["ci_low"] == 0).all()
    exact = stats.beta.ppf(0.975, 1, value["entered"])  # Clopper and Pearson's, for no events
    np.testing.assert_allclose(value["ci_high"], exact, rtol=0.1)
    assert (value["band_high"] > value["ci_high"]).all()
    assert difference["ci_high"].item() == pytest.approx(value["ci_high"].sel(rule="all").item())


def test_rules_that_agree_on_everyone_have_no_band_between_them():
    same = analyse(rules=["all", "W1 > -99"]).contrast("all", "W1 > -99").curves()
    assert (same["band_low"] == 0).all() and (same["band_high"] == 0).all()


def test_an_expression_has_curves_only_of_its_own_measure(fit, tmp_path):
    restricted = analyse(measure="rmst")
    lost = restricted.derive("5 - all")
    for result in (lost, fit.derive("1 - all / none")):
        with refused("would mean something else"):
            result.curves(measure="survival")
    own = restricted.curves(measure="rmst")["estimate"].sel(rule="all")
    np.testing.assert_allclose(lost.curves()["estimate"][0], 5 - own)
    lost.save(tmp_path / "lost.nc")
    restricted.report(tmp_path / "report.html", lost)
    assert "Function of survival" not in (tmp_path / "report.html").read_text()


def test_a_ratio_is_blank_before_the_first_event():
    ratio = analyse(DATA.assign(time=DATA.time + 1), periods=5).contrast(
        "all", "none", scale="ratio"
    )
    assert ratio.curves()["estimate"][0].isnull().values.tolist() == [True] + [False] * 4
    assert ratio.plot_curves().get_yscale() == "log"


def test_saved_contrasts_and_subgroups_keep_their_curves(fit, tmp_path):
    for result in (fit.contrast("optimal", "all"), fit.subgroups("W1", breaks=[0])):
        result.save(tmp_path / "part.nc")
        loaded = of.load(tmp_path / "part.nc")
        for options in ({}, {"estimator": "tmle", "measure": "survival"}):
            xr.testing.assert_identical(loaded.curves(**options), result.curves(**options))
        assert loaded.summary().equals(result.summary())
        with refused("no fits to draw curves from"):
            of.Result(result.dataset).curves()
    with refused("no fits to draw curves from"):
        of.Result(loaded.dataset.sel(measure="risk")).curves()
    with refused("no fits to draw curves from"):
        loaded.contrast("all", "none").curves()


def test_the_plot_says_what_it_shows_and_who_is_at_risk(fit):
    ax = fit.plot_curves()
    assert ax.get_ylabel() == "Risk of the event, %" and "pointwise 95%" in ax.get_xlabel()
    texts = [each.get_text() for each in ax.texts]
    counts = texts[texts.index("all") + 1 :][: len(ax.get_xticks())]
    assert counts == [str(((DATA.A == 1) & (DATA.time >= t)).sum()) for t in ax.get_xticks()]
    times, drawn = ax.lines[1].get_xydata()[1:].T
    np.testing.assert_allclose(drawn, 100 * fit.curves(times=times)["estimate"][1])
    other = fit.contrast("all", "none").plot_curves(measure="survival", simultaneous=True)
    assert other.get_ylabel().startswith("Difference in survival free of the event")
    assert "simultaneous" in other.get_xlabel()


@pytest.mark.parametrize(
    ("measure", "words"),
    [
        ("risk", "risk of the event by time 5"),
        ("survival", "survival free of the event at time 5"),
        ("rmst", "restricted mean time free of the event, up to time 5"),
    ],
)
def test_every_label_names_the_measure(measure, words, tmp_path):
    fit = analyse(measure=measure)
    fit.report(tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text())
    labels = fit.plot().get_title(), fit.plot_gain().get_ylabel(), fit.plot_blip().get_xlabel()
    for text in (repr(fit), str(fit.table()), page, *labels):
        assert words in " ".join(text.lower().split())
    assert "Through time" in page and "Censoring was taken to be independent" in page
    assert ("%" in str(fit.table()).split("CI)")[1]) == (measure != "rmst")


def test_describe_gives_events_and_follow_up_by_arm():
    data = simulate.scenario("competing").sample(400, random_seed=1)
    table = of.Model(FORMULA, data, horizon=5, better="lower", cause=1).describe()
    rows = {row[0]: row[2] for row in csv.reader(table.to_csv().splitlines()) if len(row) > 2}
    treated = data[data.A == 1]
    early = treated.status[treated.time <= 5].value_counts()
    assert rows["Had the event (status = 1) by time 5, n (%)"].startswith(f"{early[1]} (")
    assert rows["Competing events (status = 2), n (%)"].startswith(f"{early[2]} (")
    assert rows["Censored before then, n (%)"].startswith(f"{early[0]} (")
    with np.errstate(all="ignore"):  # in its last standard error
        incidence = CumIncidenceRight(treated.time, treated.status)
    risk = incidence.cinc[0][incidence.times <= 5][-1]
    assert rows["Unadjusted risk by time 5, %"] == f"{100 * risk:.1f}"
    median = SurvfuncRight(treated.time, treated.status == 0).quantile(0.5)
    assert float(rows["Median follow-up, time"]) == pytest.approx(median, rel=1e-3)


def test_the_command_takes_a_censored_time(tmp_path, capsys):
    data = simulate.scenario("competing").sample(300, random_seed=1)
    data.to_csv(tmp_path / "study.csv", index=False)
    options = {"horizon": 5, "measure": "rmst", "better": "higher", "cause": 2, "censoring": "~ W1"}
    flags = [text for name, value in options.items() for text in (f"--{name}", str(value))]
    flags += ["--periods", "1,3", "--learners", "glm", "--seed", "1", "--folds", "4"]
    flags += ["--repeats", "3", "--variance", "paper"]
    assert cli.main([str(tmp_path / "study.csv"), FORMULA, *flags]) == 0
    model = of.Model(FORMULA, data, learners="glm", periods=[1, 3], **options)
    expected = model.fit(folds=4, repeats=3, variance="paper", random_seed=1)
    assert str(expected.table()) in capsys.readouterr().out


def test_curves_need_a_time(trial):
    with refused("Curves need a censored time"):
        fit_glm("Y ~ A", trial, "all").curves()


def test_each_imputation_has_its_own_subgroups():
    """A curve ends at the table's estimate, which pools each copy's own members."""
    data, rng = simulate.scenario("censored").sample(400, 0), np.random.default_rng(0)
    copies = [data.assign(W2=data.W2.mask(data.index < 200, rng.normal(size=400))) for _ in "ab"]
    options = {"horizon": 4, "periods": 4, "better": "lower"}
    fit = fit_glm("Surv(time, status) ~ A * W2", copies, ["all", "none"], **options)
    groups = fit.subgroups("W2", breaks=[0])
    for name in ("estimate", "std_error"):
        table = groups[name].sel(estimator="cv_tmle")
        np.testing.assert_allclose(groups.curves()[name].isel(time=-1), table)
