"""What the report claims, what it leaves out, and the words that it uses for columns."""

import base64
import html
import re

import numpy as np
import pandas as pd
import pytest
from helpers import fit_glm, make_trial, refused
from matplotlib.figure import Figure

import odtrformula as of

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
HOSTILE = "<script>$x$ & =1+1"


def sections(fit, folder, *contrasts, **options):
    fit.report(folder / "page.html", *contrasts, **options)
    _, *parts = re.split("<h2>(.*?)</h2>", (folder / "page.html").read_text(encoding="utf-8"))
    return dict(zip(parts[::2], map(html.unescape, parts[1::2]), strict=True))


@pytest.mark.parametrize(("better", "sign"), [("higher", 1), ("lower", -1)])
def test_findings_come_first_and_say_that_personalising_helped(better, sign, tmp_path):
    data = make_trial(800).assign(Z=lambda d: sign * d.Z)
    fit = fit_glm("Z ~ A * (x + w)", data, better=better)
    found = sections(fit, tmp_path)
    assert next(iter(found)) == "Findings"
    assert " ".join(html.unescape(re.sub("<.*?>", " ", found["Findings"])).split()).startswith(
        " ".join(str(fit.conclusion()).split())
    )
    for words in (
        "the data do not show which is better",
        "Personalising helps",
        "It rests most on x.",
        "only if every confounder was measured",
    ):
        assert words in found["Findings"]
    assert "Sensitivity to unmeasured" in found["Confounding"] and "Overlap" in found["Confounding"]


def test_findings_claim_no_more_than_was_shown(tmp_path):
    data = make_trial(800)
    one_rival = fit_glm("Z ~ A * x", data, {"learned": "optimal", "none": "none"})
    assert "Comparisons of the mean" in sections(one_rival, tmp_path)["Contrasts"]
    twice = fit_glm("Z ~ A * x", data, {"learned": "optimal", "none": "none", "nobody": "x > 9"})
    assert twice.conclusion()["reference"].values.tolist()[1:] == ["none", "A=1"]
    across = twice.subgroups("x", breaks=[0]).contrast("learned [x >= 0]", "learned [x < 0]")
    assert "did better" not in sections(twice, tmp_path, across)["Findings"]
    in_sample = sections(one_rival, tmp_path, estimator="tmle")["Findings"]
    assert (
        "[in doubt: optimistic]" in in_sample
        and "did better" not in in_sample
        and "This conclusion rests on CV-TMLE." in in_sample
    )


def test_a_trial_with_a_constant_rule_has_no_empty_figures(tmp_path):
    data = make_trial().assign(Z=lambda d: d.w + 5 * d.A + np.cos(d.index))
    found = sections(fit_glm("Z ~ A * x", data, propensity=0.5), tmp_path)
    assert "was not shown to help" in found["Findings"] and "confounder" not in found["Findings"]
    assert "Confounding" not in found and "<figure>" not in found["Rules"]


def test_fifty_covariates_are_listed_once_and_outside_the_methods(tmp_path):
    rng = np.random.default_rng(0)
    data = (
        pd.DataFrame(rng.normal(size=(600, 50)))
        .add_prefix("marker_")
        .assign(A=rng.integers(2, size=600))
    )
    data["Y"] = rng.normal(data.A * data.marker_1)
    data.loc[:40, "Y"] = np.nan
    found = sections(fit_glm("Y ~ A + .", data, missing="model", fit={"repeats": 1}), tmp_path)
    assert "marker_" not in found["Methods"] and len(found["Methods"].split()) < 400
    assert (
        "".join(found.values()).count("marker_48 + marker_49") == 1
        and "marker_48 +" in found["Appendix"]
    )


def test_a_warnings_count_is_the_tables():
    data = make_trial().assign(A=lambda d: 1 * (d.x + 0.3 * np.cos(d.index) > 0))
    fit = fit_glm("Z ~ A + x", data, "all")
    low, high = fit.diagnostics()["propensity_bounded"].values
    assert f"in {low + high} rows" in " ".join(repr(fit).split())


def test_a_binary_covariate_is_drawn_as_levels():
    data = make_trial().assign(flag=lambda d: 1 * (d.x > 0))
    ax = fit_glm("Z ~ A * (flag + w)", data).plot_blip(covariate="flag", ax=Figure().subplots())
    assert [each.get_text() for each in ax.get_yticklabels()] == ["0", "1"]


def test_labels_reach_tables_and_plots_and_stay_text(tmp_path):
    labels = {name: f"{name.upper()}{HOSTILE}" for name in ("x", "A", "Z", "k")}
    model = of.Model("Z ~ A * (x + w)", make_trial(), learners="glm", labels=labels)
    fit = model.fit({"learned": of.tree(), "all": "all", "none": "none"}, random_seed=1)
    by_k = fit.subgroups("k").contrast("all", "none")
    assert by_k["contrast"][0] == "all - none [k = 1]"
    for shown, name in (
        (model.describe(), "x"),
        (fit.table(), "Z"),
        (by_k.table(), "k"),
        (fit.balance().table(), "x"),
        (fit.importance().table(), "x"),
        (fit.profile().table(), "A"),
        (fit.effect_by("k").table(), "k"),
    ):
        assert labels[name] in repr(shown) and "<script" not in shown.to_html()
    fit.report(tmp_path / "page.html", [by_k, fit.contrast("all", "none")])
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    drawn = b"".join(map(base64.b64decode, re.findall('base64,([^"]*)', page))).decode()
    assert "<script" not in page + drawn and "X&lt;script&gt;$x$" in drawn


@pytest.mark.parametrize("kind", ["dta", "old dta", "sav", "xpt"])
def test_a_files_variable_labels_are_the_default(kind, tmp_path):
    import pyreadstat

    data, path = make_trial()[["x", "w", "A", "Z"]], tmp_path / f"study.{kind[-3:]}"
    labels = {
        "x": "Blood pressure",
        "w": "Same",
        "A": "Same",
        "Z": "Größe" if "dta" in kind else "Size",
    }
    if "dta" in kind:
        data.to_stata(
            path, variable_labels=labels, write_index=False, version=114 if "old" in kind else 118
        )
    elif kind == "sav":
        pyreadstat.write_sav(data, str(path), column_labels=labels)
    else:
        pyreadstat.write_xport(data, str(path), column_labels=labels, file_format_version=5)
    assert of.read_table(path).attrs["labels"] == labels
    shown = repr(of.Model("Z ~ A * (x + w)", path, labels={"x": "Pulse"}).describe())
    assert all(words in shown for words in ("Pulse", "Same (w)", "Same (A) = 1", labels["Z"]))


def test_bad_labels_are_refused():
    with refused("'sight', which is not a column"):
        of.Model("Z ~ A", make_trial(), labels={"sight": "Site"})
    with refused("takes a dict"):
        of.Model("Z ~ A", make_trial(), labels=["Site"])
