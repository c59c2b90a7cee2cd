import subprocess
import sys

import pytest
from helpers import make_trial
from study_files import AMBIGUOUS, FORMS, SAVED_BY_R, fixed_study, save, settle

import odtrformula as of
from odtrformula.cli import main

STUDY = make_trial(150).round(6)[["site", "x", "w", "A", "Z"]]
STUDY["site"] = STUDY.site.replace("west", "Zürich")
STUDY["A"] = STUDY.A.map({0: "None", 1: "Drug"})
STUDY["w"] = STUDY.w.mask(STUDY.index % 10 == 4)
FORMULA = "Z ~ A * x + w + site"
FLAGS = ["--control=None", "--missing=model", "--learners=glm", "--folds=3", "--seed=1"]


@pytest.fixture
def run(capsys):
    def command(*arguments):
        status = main(list(map(str, arguments)))
        return status, *capsys.readouterr()

    return command


@pytest.fixture
def path(tmp_path):
    return save(STUDY, tmp_path, "csv")


def python_fit(rules=None):
    model = of.Model(FORMULA, STUDY, control="None", missing="model", learners="glm")
    return model.fit(rules, folds=3, random_seed=1)


def printed(fit):
    return f"{fit.conclusion()}\n\n{fit.table(digits=10)}"


@pytest.fixture(scope="module")
def expected():
    return printed(python_fit())


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_numbers_of_the_data_frame(run, expected, tmp_path, form):
    status, out, _ = run(save(STUDY, tmp_path, form), FORMULA, *FLAGS, "--digits=10")
    assert status == 0 and out.startswith(expected)


@pytest.mark.parametrize("form", AMBIGUOUS)
def test_an_ambiguous_file_is_refused_with_the_flag_that_settles_it(run, expected, tmp_path, form):
    path = save(STUDY, tmp_path, form)
    ((name, value),) = settle(STUDY, form).items()
    flag = f"--{name.replace('_', '-')}"
    status, out, err = run(path, FORMULA, *FLAGS)
    assert (status, out) == (2, "") and flag in err
    value = ",".join(map(str, value)) + "," * (len(value) == 1) if type(value) is list else value
    assert run(path, FORMULA, *FLAGS, "--digits=10", flag, value)[1].startswith(expected)


@pytest.mark.parametrize("path", SAVED_BY_R, ids=lambda path: path.name)
def test_files_from_r_and_sas(run, path):
    formula, options = "score ~ arm * age", {"treatment": "arm", "control": "None"}
    model = of.Model(formula, fixed_study(), **options, learners="glm", missing="model")
    expected = printed(model.fit(folds=3, random_seed=1))
    assert run(path, formula, "--treatment=arm", *FLAGS, "--digits=10")[1].startswith(expected)


def test_rules_contrasts_and_files(run, path, tmp_path):
    texts = ["few=optimal('~ x', budget=0.2)", "x >= 0", "north = site == 'north'", "tree()", "all"]
    specs = [of.optimal("~ x", budget=0.2), "x >= 0", "site == 'north'", of.tree(), "all"]
    fit = python_fit(dict(zip(["few", "x >= 0", "north", "tree()", "all"], specs, strict=True)))
    flags = [f"--rule={text}" for text in texts]
    flags += ["--contrast", "few", "all", "x >= 0", "--contrast", "north - all"]
    flags += ["--report", tmp_path / "report.html", "--save", tmp_path / "fit.nc"]
    status, out, _ = run(path, FORMULA, *FLAGS, *flags)
    assert status == 0
    for result in (fit, fit.contrast("few", ["all", "x >= 0"]), fit.derive("north - all")):
        assert repr(result.table()) in out
    assert repr(fit.rules["tree()"]) in out
    assert "few - x &gt;= 0" in (tmp_path / "report.html").read_text("utf-8")
    assert of.load(tmp_path / "fit.nc").summary().equals(fit.summary())


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--treatment", "arm"], "--treatment 'arm' is not a column"),
        (["--missing", "raise"], "--missing 'model'"),
        (["--seed", "one"], "invalid int"),
        (["--fold", "3"], "unrecognized arguments"),
        (["--rule", "x=1"], "Write == to compare"),
        (["--rule", "optimal(age)"], "plain values"),
        (["--rule", "tree(depth=9)"], "limit"),
        (["--rule", "all", "--contrast", "all", "none"], "names no rule 'none'"),
        (["--report", "absent/report.html"], "folder does not exist"),
        (["--save", "csv.csv"], "would be overwritten"),
    ],
)
def test_bad_input_gets_one_line(run, path, monkeypatch, flags, cause):
    monkeypatch.chdir(path.parent)
    status, out, err = run(path, FORMULA, *FLAGS, *flags)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_help_loads_no_heavy_package_and_failure_sets_the_status(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "odtrformula", "--help"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--contrast" in shown.stdout and "numpy" not in shown.stderr
    command = [sys.executable, "-m", "odtrformula", tmp_path / "absent.csv", FORMULA]
    failed = subprocess.run(command, capture_output=True, text=True)
    assert failed.returncode == 2 and failed.stderr.count("\n") == 1
