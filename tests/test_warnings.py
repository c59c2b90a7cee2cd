"""Every warning points at the user's own line, however deep in the package it was raised."""

import inspect
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import fit_glm, make_trial
from matplotlib import pyplot
from scipy.special import expit

import odtrformula as of
from odtrformula.errors import warn
from odtrformula.result import writing

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
FORMULA = "Z ~ A * (x + w)"


def assert_warns_here(call):
    """`call` is a lambda of one line, which is the line that its warnings must name."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    places = {(each.filename, each.lineno) for each in caught if each.category is of.OdtrWarning}
    assert places == {(__file__, call.__code__.co_firstlineno)}


@pytest.fixture(scope="module")
def data():
    """The arms overlap poorly, and treatment helps everyone."""
    data, rng = make_trial(), np.random.default_rng(1)
    data["A"] = 1 * (rng.random(len(data)) < expit(5 * data.x))
    return data.assign(Z=rng.normal(10 * data.A + data.w))


@pytest.fixture(scope="module")
def fit(data):
    return fit_glm(FORMULA, data)


def test_model(data):
    gappy = data.assign(w=data.w.mask(data.index < 9))
    assert_warns_here(lambda: of.Model(FORMULA, gappy, missing="drop"))


@pytest.mark.parametrize("n_copies", [1, 2])
def test_fit(data, n_copies):
    copies = [data.assign(w=data.w + (data.index == at)) for at in range(n_copies)]
    model = of.Model(FORMULA, copies if n_copies > 1 else data, learners="glm")
    assert_warns_here(lambda: model.fit(["all", "none"], random_seed=1))


def test_contrast():
    fit = fit_glm(FORMULA, make_trial(), {"most": "x > -2.5", "all": "all"})
    assert_warns_here(lambda: fit.contrast("most", "all"))


def test_summary(fit):
    assert_warns_here(lambda: fit.heterogeneity())


def test_plot_gain(fit):
    assert_warns_here(lambda: fit.plot_gain())
    pyplot.close("all")


def test_report(fit, tmp_path, monkeypatch):
    path = str(tmp_path / "page.html")
    with warnings.catch_warnings(action="error", category=of.OdtrWarning):
        fit.report(path)  # the page gives its notes in place of warnings
    monkeypatch.setattr(writing, "check_target", warn)  # so one is planted beneath the call
    assert_warns_here(lambda: fit.report(path))


def test_rule(fit, data):
    assert_warns_here(lambda: fit.rules["learned"].predict(data.assign(w=1000)))


def test_read_table(tmp_path):
    (path := tmp_path / "codes.csv").write_text('id,x\n1,"1,2"\n2,"2,10"\n3,"2,1"\n')
    assert_warns_here(lambda: of.read_table(path))


def test_no_module_counts_its_own_stack_level():
    modules = Path(inspect.getfile(of)).parent.rglob("*.py")
    direct = [each.name for each in modules if "warnings.warn(" in each.read_text(encoding="utf-8")]
    assert direct == ["errors.py"]
