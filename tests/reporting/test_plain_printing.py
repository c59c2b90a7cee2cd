"""What printing shows, and the words that it uses for arms, rules and events."""

import html
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from helpers import refused

import odtrformula as of
from odtrformula import simulate

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
DRUGS = {1: "warfarin", 2: "apixaban"}
QUICK = {"folds": 3, "repeats": 1, "random_seed": 1}
JARGON = r"fold-specific|known rule|partition|estimand|std_error|cv_tmle|p_value"


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 400
    frame = pd.DataFrame({"trt": rng.choice([1, 2], n), "x": rng.normal(size=n)})
    return frame.assign(
        sex=rng.choice(["f", "m"], n),
        Y=rng.binomial(1, np.where(frame.trt == 2, 0.7, 0.3)),
        time=rng.exponential(30, n),
        status=rng.binomial(1, 0.8, n),
    )


def model(data, formula="Y ~ trt * (x + sex)", **options):
    options = {"control": 1, "labels": {"trt": DRUGS}} | options
    return of.Model(formula, data, treatment="trt", propensity=0.5, learners="glm", **options)


@pytest.fixture(scope="module")
def fit(data):
    return model(data).fit(**QUICK)


def line_of(result, start):
    (line,) = (each for each in repr(result).splitlines() if each.strip().startswith(start))
    return line


def test_a_rule_is_printed_with_its_own_arm_and_a_percentage(fit, data):
    for label, code in ("all", 2), ("none", 1):
        line = line_of(fit, f"{label} (everyone gets {DRUGS[code]})")
        shown = float(re.search(r"([\d.]+)% \(", line)[1])
        assert shown == pytest.approx(100 * data.Y[data.trt == code].mean(), abs=2)
    assert fit.dataset["rule"].values.tolist() == ["optimal", "all", "none"]
    assert fit.dataset["arm"].values.tolist() == [1, 2]


def test_the_words_follow_the_arms_whichever_is_the_control(data):
    table = str(model(data, control=2).fit(["all", "none"], **QUICK).table())
    assert "all (everyone gets warfarin)" in table and "none (everyone gets apixaban)" in table


def test_values_contrasts_and_subgroups_print_without_jargon(fit):
    groups = fit.subgroups("sex")
    for result in fit, fit.contrast("all", "none"), groups, groups.contrast("all", "none"):
        text = repr(result)
        assert not re.search(JARGON, text, re.IGNORECASE)
        assert "warfarin" in text and max(map(len, text.splitlines())) <= 100
    p = groups.contrast("all", "none")["p_interaction"].sel(estimator="cv_tmle")[0].item()
    assert f"interaction: p = {p:.3f}" in repr(groups.contrast("all", "none"))


def test_contrasts_name_their_arms_after_saving(fit, tmp_path):
    fit.contrast("all", "none").save(tmp_path / "gain.nc")
    assert "all - none (apixaban against warfarin)" in repr(of.load(tmp_path / "gain.nc"))
    assert "Under 'none', everyone gets warfarin." in repr(fit.derive("1 - none").table())


@pytest.mark.parametrize(
    ("arms", "expected"),
    [
        (["warfarin", "apixaban"], "warfarin"),
        ([0.0, 1.0], "trt = 0"),
        (["no", "yes"], "trt = no"),
        ([False, True], "trt = False"),
    ],
)
def test_an_arm_goes_by_its_name_and_a_code_by_its_column(data, arms, expected):
    recoded = data.assign(trt=np.array(arms)[data.trt - 1])
    fit = model(recoded, control=arms[0], labels=None).fit({"none": "none", "old": "none"}, **QUICK)
    assert f"\nnone (everyone gets {expected})  " in str(fit.table())
    assert list(fit.table().to_pandas()["Rule"]) == ["none", "old"]  # programs select by these


def test_a_file_gives_its_value_labels_to_the_arms(data, tmp_path):
    data.to_stata(tmp_path / "trial.dta", value_labels={"trt": DRUGS}, write_index=False)
    fit = model(tmp_path / "trial.dta", control="warfarin", labels=None).fit("none", **QUICK)
    assert "none (everyone gets warfarin)" in repr(fit)


def test_plots_summaries_and_the_report_use_the_words(fit, data, tmp_path):
    ticks = [each.get_text().replace("\n", " ") for each in fit.plot().get_yticklabels()]
    assert "none (everyone gets warfarin)" in ticks
    assert "Given apixaban" in fit.profile().table().to_pandas()
    assert "trt = apixaban" in model(data).describe().to_pandas()
    fit.report(tmp_path / "page.html")
    cells = re.findall(r"<t[dh][^>]*>([^<]*)</t[dh]>", (tmp_path / "page.html").read_text("utf-8"))
    assert {"everyone gets warfarin", "trt = warfarin", "Given warfarin"} <= set(cells)
    assert cells.count("none") == 1  # beside its definition


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"trt": {3: "aspirin"}}, "not an arm of 'trt'"),
        ({"trt": {1: "drug", 2: "drug"}}, "could not be told apart"),
        ({"trt": {1: 5}}, "words for its arms"),
        ({"sex": {"f": "female"}}, "only a treatment's arms"),
    ],
)
def test_words_that_cannot_be_used_are_refused(data, labels, message):
    with refused(message):
        model(data, labels=labels)


def test_a_notebook_gets_one_table_and_text_stays_text(data):
    words = "<b>5 mg</b> & more"
    page = model(data, labels={"trt": {2: words}, "Y": words}).fit(**QUICK)._repr_html_()
    (table,) = ElementTree.fromstring(page).iter("table")
    assert words in table.find("caption").text
    assert [each.text for each in table.find("thead/tr")][::2][:2] == ["Rule", f"Given {words}"]
    assert len(table.find("tbody")) == 3 and words not in page and html.escape(words) in page


@pytest.mark.parametrize(
    ("left", "labels", "expected"),
    [
        ("Surv(time, status)", {}, "the event by time 24"),
        ("Surv(time, status)", {"Surv(time, status)": "death"}, "death by time 24"),
        ("Surv(time, status)", {"status": "Vital status", "time": "days"}, "the event by 24 days"),
        ("Surv(time, status)", {"status": "relapse", "time": "month"}, "relapse by month 24"),
        ("Surv(time, status == 1)", {}, "the event (status == 1) by time 24"),
        ("Surv(time, status == 1)", {"Surv(time, status == 1)": "death"}, "death by time 24"),
    ],
)
def test_an_event_has_a_name_that_reads_well(data, left, labels, expected):
    found = model(data, f"{left} ~ trt", labels=labels, horizon=24, better="lower")
    assert f"Risk of {expected} if everyone" in repr(found.fit("all", **QUICK))


def test_a_cohort_takes_words_for_its_event_and_its_arms(data):
    people = data.assign(id=range(len(data)), A=data.trt - 1)
    rows = pd.concat([people.assign(month=1, died=0), people.assign(month=2, died=people.Y)])
    labels = {"Surv(month, died)": "death", "A": {0: "usual care", 1: "statin"}}
    cohort = of.Cohort(rows.reset_index(drop=True), id="id", absorbing=True)
    options = {"horizon": 2, "better": "lower", "learners": "glm", "labels": labels}
    text = repr(of.Model("Surv(month, died) ~ A + x", cohort, **options).fit("all", **QUICK))
    assert "Risk of death by month 2" in text and "all (everyone gets statin throughout)" in text


def test_stages_name_each_arm_and_do_not_deny_later_gaps():
    data = simulate.scenario("smart").sample(400, random_seed=1)
    data.loc[data.index % 5 == 0, "S"] = np.nan
    stages = [
        of.Stage("Y ~ A1 * W1", treatment="A1"),
        of.Stage("Y ~ A2 * S", treatment="A2", eligible="R == 0"),
    ]
    labels = {"A1": {0: "therapy", 1: "drug"}, "A2": {0: "stay", 1: "switch"}}
    found = of.Model(stages, data, propensity=0.5, missing="model", learners="glm", labels=labels)
    note = " ".join(repr(found.describe()).split())
    assert "No value is missing" not in note and "after the first decision are not shown" in note
    fit = found.fit({"A1=1, A2=0": of.regime("all", "none")}, **QUICK)
    assert "(everyone gets drug then stay if eligible)" in repr(fit)


def test_the_baseline_table_counts_the_rows_that_were_dropped(data):
    gaps = data.assign(x=data.x.mask(data.index < 7))
    assert "leaves out 7 rows" in " ".join(repr(model(gaps, missing="drop").describe()).split())
