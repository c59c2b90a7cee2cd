"""What a study with stages and a censored time shows, and how curves on exact times are drawn."""

import html
import json
import warnings

import numpy as np
import pandas as pd
import pytest

import odtrformula as of

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.errors.OdtrWarning")
HORIZON = 730


def words(shown):
    return " ".join(repr(shown).split())


@pytest.fixture(scope="module")
def data():
    """A trial with competing events, people who are not eligible, and people who refuse."""
    rng, n = np.random.default_rng(5), 500
    event, lost, visit = (rng.exponential(mean, n) for mean in (700, 1500, 150))
    came = visit < np.minimum(event, lost)
    eligible = came & (rng.random(n) < 0.7)
    refused = eligible & (rng.random(n) < 0.12)
    cause = rng.choice([1, 2], n, p=[0.8, 0.2])
    columns = {
        "W": rng.normal(size=n),
        "A1": rng.integers(2, size=n),
        "visit": np.where(came, visit, np.nan),
        "R": np.where(came, eligible, np.nan),
        "A2": np.where(eligible & ~refused, rng.integers(2, size=n), np.nan),
        "day": np.where(refused, visit, np.minimum(event, lost)),
        "status": np.where(refused | (lost < event), 0, cause),
    }
    return pd.DataFrame(columns)


def model_of(data, **options):
    later = {"eligible": "R == 1", "at": "visit", "censoring": "~ W"}
    stages = [
        of.Stage("Surv(day, status) ~ A1 + W", treatment="A1", censoring="~ 1"),
        of.Stage("Surv(day, status) ~ A2 + W", treatment="A2", **later),
    ]
    options |= {"horizon": HORIZON, "cause": 1, "better": "lower", "learners": "glm"}
    return of.Model(stages, data, propensity=0.5, **options)


@pytest.fixture(scope="module")
def model(data):
    return model_of(data)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(["all", "none"], folds=3, repeats=1, random_seed=1)


def endings(people):
    """Count the events, competing events, censored and event-free, straight from the data."""
    early = people[people.day < HORIZON]
    return [*((early.status == code).sum() for code in (1, 2, 0)), len(people) - len(early)]


def paths(data):
    came = data.visit < HORIZON
    return {
        "0": came & (data.A2 == 0),
        "1": came & (data.A2 == 1),
        "not eligible": came & (data.R == 0),
        "left before it": came & (data.R == 1) & data.A2.isna(),
        "never came to it": ~came,
    }


def test_the_flow_counts_how_each_path_ended(data, fit):
    expected = []
    for arm in (0, 1):
        for name, rows in paths(data).items():
            people = data[rows & data.A1.eq(arm)]
            kept = (str(arm), "not eligible", "never came to it")
            followers = [len(people) * (arm == given and name in kept) for given in (1, 0)]
            expected.append(
                [str(arm), name, *map(str, [len(people), *endings(people), *followers])]
            )
    assert fit.flow().to_pandas().values.tolist()[:-1] == expected


def test_the_description_covers_follow_up_after_later_decisions(data, model):
    shown = model.describe().to_pandas()
    for arm in (0, 1):
        counts = [int(cell.split()[0]) for cell in shown[f"A1 = {arm}"][1:5]]
        assert counts == endings(data[data.A1.eq(arm)])


def test_the_printed_model_counts_each_stage(data, model):
    text, n = words(model), {name: rows.sum() for name, rows in paths(data).items()}
    assert (
        f"{n['0'] + n['1']} face it (R == 1), {n['not eligible']} are not eligible, "
        f"{n['left before it']} left before it, {n['never came to it']} never came to it "
        "Decided at visit"
    ) in text
    events, others, censored, _ = endings(data[paths(data)["never came to it"]])
    counts = f"{events} with the event (status = 1), {others} with another (status = 2), {censored}"
    assert f"{counts} censored" in text
    assert "; censoring ~ W" in text and "exact times" in text
    assert "missing" not in text


def test_a_saved_fit_reports_each_stages_time_and_censoring(data, fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = of.load(tmp_path / "fit.nc")
    stages = json.loads(loaded.dataset.attrs["settings"])["stages"]
    recorded = [(each["at"], each["censoring_model"]["formula"]) for each in stages]
    assert recorded == [(None, "~ 1"), ("visit", "~ W")]
    loaded.report(tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    first, second = page.split("At A1, ")[1].split("At A2, ")
    assert "Its hazard was estimated as a constant" in first and "event's hazard" not in first
    assert "Its hazard was estimated by a generalised linear model (W)" in second
    assert "own time, visit" in second and "Kalbfleisch-Prentice" in second
    assert "rounded" not in page and "no censoring during the stage" in page
    events = endings(data[data.A1 == 0])[0]
    assert f">{events} ({100 * events / (data.A1 == 0).sum():.1f})<" in page


def test_a_floor_on_an_earlier_stages_censoring_is_named_as_that(data):
    thinned = data.copy()  # 70% are censored on the first day, which leaves less than the floor
    thinned.loc[:349, ["day", "status", "visit", "R", "A2"]] = 1, 0, np.nan, np.nan, np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model_of(thinned[thinned.R != 0], propensity_bound=0.4).fit(["all"], folds=2, random_seed=1)
    early = [str(each.message) for each in caught if "through this stage" in str(each.message)]
    assert len(early) == 1 and "A1" in early[0]


def at_risk_shown(ax, label):
    texts = [each.get_text() for each in ax.texts]
    return list(map(int, texts[texts.index(label) + 1 :][: len(ax.get_xticks())]))


def test_a_regimes_numbers_at_risk_are_at_round_times(data, fit):
    ax = fit.plot_curves()
    assert ax.get_xticks().tolist() == list(range(0, 701, 100))
    until = data.day.where(data.A2 != 0, data.visit)[data.A1 == 1]
    assert at_risk_shown(ax, "all") == [(until >= day).sum() for day in ax.get_xticks()]


def test_a_restricted_mean_is_drawn_in_units_of_time(fit):
    ax = fit.plot_curves(measure="rmst", times=[100, 365])
    assert ax.get_ylabel().startswith("Restricted mean") and "%" not in ax.get_ylabel()
    means = fit.curves(measure="rmst", times=[100, 365])["estimate"].sel(rule="all")
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [[0, 100, 365], [0, *means]])
    with pytest.raises(of.OdtrError, match="some time after 0"):
        fit.plot_curves(times=[0])


def one_decision(data, **options):
    options |= {"horizon": HORIZON, "better": "lower", "learners": "glm", "propensity": 0.5}
    model = of.Model("Surv(day, status > 0) ~ A1", data, treatment="A1", **options)
    return model, model.fit(["all", "none"], folds=2, repeats=1, random_seed=1)


def test_a_heap_of_events_within_a_period_shows(data):
    heaped = data.copy()
    heaped.loc[:149, ["day", "status"]] = 20, 1
    days, risks = one_decision(heaped)[1].plot_curves().lines[0].get_xydata().T
    assert 0 < days[1] < 20 < days[2] < 35 and risks[1] < 5 and risks[2] > 25


def test_given_periods_and_saved_contrasts_count_people_at_their_ticks(data, tmp_path):
    model, fit = one_decision(data, periods=12)
    assert "times are rounded" in words(model)
    contrast = fit.contrast("all", "none")
    contrast.save(tmp_path / "contrast.nc")
    for result, second_tick in ((contrast, 100), (of.load(tmp_path / "contrast.nc"), HORIZON / 6)):
        ax = result.plot_curves()
        assert ax.get_xticks()[1] == pytest.approx(second_tick)
        assert at_risk_shown(ax, "Everyone") == [(data.day >= t).sum() for t in ax.get_xticks()]
