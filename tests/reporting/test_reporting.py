"""Tables, plots and the report."""

import base64
import csv
import io
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import openpyxl
import pytest
from helpers import fit_glm, make_trial, refused
from matplotlib.figure import Figure

import odtrformula as of

matplotlib.use("agg")
HOSTILE = [
    "=HYPERLINK(1)",
    "<script>alert('x')</script> & co",
    r"[a] $\frac{$ 5% #1 _x_ ~^",
    "-1+1 | *b*\nline\x07",
    "<r><t>x</t></r>",
]


@pytest.fixture(scope="module")
def fit():
    rules = {"learned": "optimal", "tree": of.tree(), "all": "all", "none": "none"}
    return fit_glm("Y ~ A * (x + w + site)", make_trial(), rules, learners="univariate")


@pytest.fixture(scope="module")
def hostile():
    data = make_trial()[["x", "site", "A", "Y"]]
    data["site"] = data.site.map(dict(zip(["north", "south", "west"], HOSTILE, strict=False)))
    data["A"] = data.A.map({0: HOSTILE[1], 1: HOSTILE[2]})
    data = data.rename(columns={"x": HOSTILE[2], "site": HOSTILE[1]})
    rules = dict(zip(HOSTILE, ["all", "optimal", of.tree(), "none", "observed"], strict=True))
    return fit_glm("Y ~ A * .", data, rules, control=HOSTILE[1], learners="univariate")


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_describe(trial):
    trial["w"] = trial.w.mask(trial.index < 20)
    table = of.Model("Y ~ A * (w + site)", trial, missing="model").describe().to_pandas()
    table = table.set_index("Characteristic")
    w, west = trial.groupby("A").w, (trial.site == "west").groupby(trial.A)
    assert table.loc["n"].tolist() == [str(size) for size in w.size()] + [""]
    assert table.loc["w, mean (SD)"].tolist() == [
        *(f"{mean:.2f} ({sd:.2f})" for mean, sd in zip(w.mean(), w.std(), strict=True)),
        f"{w.mean().diff()[1] / np.sqrt(w.var().mean()):.2f}",
    ]
    assert table.loc["site = west, n (%)"].tolist() == [
        *(f"{n} ({100 * share:.1f})" for n, share in zip(west.sum(), west.mean(), strict=True)),
        f"{west.mean().diff()[1] / np.sqrt(west.var(ddof=0).mean()):.2f}",
    ]
    assert table.loc["w missing, n (%)", "A = 1"].startswith(f"{trial.A[:20].sum()} (")


def test_cells(fit):
    def figures(result):
        return result.summary().xs("cv_tmle", level=1).iloc[0][["estimate", "ci_low", "ci_high"]]

    gap, ratio = (fit.contrast("none", "learned", scale=scale) for scale in ("difference", "ratio"))
    for table, template, values in [
        (fit.table(), "{:.1f}% ({:.1f} to {:.1f})", 100 * figures(fit)),
        (fit.table(percent=False, digits=4), "{:.4f} ({:.4f} to {:.4f})", figures(fit)),
        (gap.table(), "{:.1f} ({:.1f} to {:.1f})", 100 * figures(gap)),
        (ratio.table(), "{:.2f} ({:.2f} to {:.2f})", figures(ratio)),
    ]:
        assert table.to_pandas().iloc[0, 1] == template.format(*values)
    assert "percentage points" in gap.table().to_markdown()
    assert "optimistic" in fit.table("tmle").to_pandas().Estimand[0]


def test_text_stays_text_in_every_format(hostile, tmp_path):
    table, flat = hostile.table(), [re.sub("[\n\x07]", " ", text) for text in HOSTILE]
    for suffix in ("md", "tex", "html", "csv", "xlsx"):
        table.save(tmp_path / f"table.{suffix}")

    page = Page((tmp_path / "table.html").read_text())
    assert set(flat) <= set(page.texts) and "script" not in page.tags
    cells = [row[0] for row in openpyxl.load_workbook(tmp_path / "table.xlsx").active]
    assert [cell.value.strip() for cell in cells[1:6]] == [text.strip() for text in flat]
    assert {cell.data_type for cell in cells[:6]} == {"s"}
    rows = list(csv.reader(io.StringIO((tmp_path / "table.csv").read_text("utf-8-sig"))))
    assert [row[0].removeprefix("'") for row in rows[1:]] == flat
    negative = hostile.contrast(HOSTILE[3], HOSTILE[1]).table().to_csv()
    assert not any(
        c.startswith(tuple("=+-@")) for r in csv.reader(io.StringIO(negative)) for c in r
    )
    markdown = (tmp_path / "table.md").read_text()
    assert not re.search(r"(?<!\\)[<\[$_]", markdown)
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in markdown.splitlines()} == {0, 4}
    latex = (tmp_path / "table.tex").read_text()
    assert not re.search(r"(?<!\\)[%#_$^~<]", latex)
    assert r"{[}a{]} \$\textbackslash{}frac\{\$ 5\% \#1" in latex
    with refused("no table format"):
        table.save(tmp_path / "table.docx")


def test_the_forest_plot_draws_the_intervals(fit):
    ax = Figure().subplots()
    assert fit.plot(ax=ax) is ax
    lines = np.array(ax.collections[0].get_segments())[:, :, 0]
    expected = fit.summary().xs("cv_tmle", level=1)
    np.testing.assert_allclose(lines, 100 * expected[["ci_low", "ci_high"]])
    labels = [label.get_text().partition(" (everyone")[0] for label in ax.get_yticklabels()]
    assert labels == expected.index.tolist()
    assert fit.contrast("all", "none", scale="ratio").plot().get_xscale() == "log"


def test_other_plots_draw_the_results_numbers(fit):
    def new():
        return Figure().subplots()

    np.testing.assert_allclose(
        fit.plot_gain("learned", ax=new()).lines[0].get_ydata(),
        100 * fit.gain_curve("learned")["gain"],
    )
    widths = [bar.get_width() for bar in fit.plot_weights("learned", ax=new()).patches]
    np.testing.assert_allclose(widths, sorted(fit.rules["learned"].weights, reverse=True))
    assert (np.diff(fit.plot_blip("learned", "x", ax=new()).lines[0].get_ydata()) > 0).all()
    for ax in (fit.plot_blip("learned", ax=new()), fit.plot_propensity(ax=new())):
        assert ax.patches[0].get_data().values.sum() == pytest.approx(100)
    questions = re.findall(r"if (.*):", repr(fit.rules["tree"]))
    assert {f"{q}?" for q in questions} <= {t.get_text() for t in fit.plot_tree(ax=new()).texts}


def test_the_report_is_whole_and_keeps_text_as_text(hostile, tmp_path):
    extras = [
        hostile.contrast(HOSTILE[1], HOSTILE[0], scale="ratio"),
        hostile.subgroups(HOSTILE[1]),
    ]
    hostile.report(tmp_path / "report.html", extras, title=HOSTILE[1], simultaneous=True)
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert not page.tags & {"script", "r", "link", "a"}
    assert {"Data", "Methods", "Values", "Contrasts", "Rules", "Diagnostics"} <= set(page.texts)
    assert all(link.startswith("data:image/svg+xml;base64,") for link in page.links)
    pictures = [ElementTree.fromstring(base64.b64decode(link[26:])) for link in page.links]
    assert HOSTILE[2] in pictures[0].itertext()


def test_the_report_holds_no_individuals_row(tmp_path):
    data = make_trial().set_axis([f"PERSON{row}" for row in range(400)])
    data["home"] = [f"HOME{row // 2}" for row in range(400)]
    data.loc["PERSON7", "w"] = 987654.25
    fit_glm("Z ~ A * (x + w)", data, cluster="home").report(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    pictures = [base64.b64decode(link[26:]).decode() for link in page.links]
    assert not re.search("PERSON|HOME|987,?654", " ".join(page.texts + pictures))
    assert max(picture.count("<use") for picture in pictures) < 40  # no mark for each person


@pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
@pytest.mark.parametrize(
    ("options", "rules", "said", "unsaid"),
    [
        ({}, "optimal", ["5 folds, stratified", "targeted in each fold"], ["missing", "cluster"]),
        (
            {"propensity": 0.5, "weights": "k", "fit": {"estimators": "iptw", "ci_prob": 0.9}},
            "all",
            ["known: P(1) = 0.5", "weights in k", "by IPTW", "90%"],
            ["TMLE", "mean outcome was estimated", "learned"],
        ),
        (
            {"missing": "model", "cluster": "home", "fit": {"estimators": "online"}},
            of.optimal(budget=0.25, cost=0.1, learners="univariate", risk="value"),
            ["at random", "79 degrees", "at most 25%", "cost of 0.1", "validated value", "burn-in"],
            ["stratified", "TMLE"],
        ),
    ],
)
def test_the_methods_are_true_to_the_settings(trial, tmp_path, options, rules, said, unsaid):
    trial["home"] = trial.index // 4
    if "missing" in options:
        trial["Z"] = trial.Z.mask(trial.index % 7 == 0)
    fit_glm("Z ~ A * (x + w)", trial, rules, **options).report(tmp_path / "report.html")
    texts = Page((tmp_path / "report.html").read_text("utf-8")).texts
    methods = " ".join(texts[texts.index("Methods") + 1 : texts.index("Values")])
    assert "We analysed 400 people" in methods
    assert [words for words in said if words not in methods] == []
    assert [words for words in unsaid if words in methods] == []


def test_the_report_can_lead_with_online(trial, tmp_path):
    fit = fit_glm("Y ~ A * x", trial, fit={"estimators": ["cv_tmle", "online"]})
    fit.report(tmp_path / "report.html", estimator="online")
    text = (tmp_path / "report.html").read_text("utf-8")
    assert "under each rule by online" in text
    body = text.partition(">Appendix</h2>")[0]
    assert body.count("Estimated by online") == body.count("Estimated by") == 5
    assert text.index("sequential rules</td>") < text.index("fold-specific rules</td>")


def test_the_report_refuses_another_fits_contrasts(trial, tmp_path):
    fit, weighted = (fit_glm("Y ~ A * x", trial, weights=weights) for weights in (None, "k"))
    with refused("made from this fit"):
        fit.report(tmp_path / "report.html", weighted.contrast("all", "none"))
    with refused("folder does not exist"):
        fit.report(tmp_path / "absent" / "report.html")
