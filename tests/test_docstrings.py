"""Everything public is in the reference, with its arguments, its result and a working example."""

import doctest
import importlib
import inspect
import pkgutil
import re

import pytest
from doc_pages import ROOT, run_examples

import odtrformula as of
from odtrformula import bayes, learners, simulate

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
PAGE = ROOT / "docs" / "reference.md"
ENTRIES = re.findall(r"auto(\w+):: ([\w.]+)(\(\))?\n(?:   :members:(.*))?", PAGE.read_text("utf-8"))


def documented():
    """By name: each function, each class that users make, and each member that is shown."""
    found = {}
    for kind, name, is_returned, members in ENTRIES:
        thing = pkgutil.resolve_name(name)
        if kind != "exception" and not is_returned:
            found[name] = thing
        if kind == "class" and not (name.startswith("odtrformula.learners") or "Learner" in name):
            members = " ".join(n for n in dir(thing) if not n.startswith("_"))
        for member in re.findall(r"\w+", members):
            own = inspect.getattr_static(thing, member)
            if isinstance(own, property) or inspect.isfunction(own):
                found[f"{name}.{member}"] = own
    return {name: thing for thing, name in {v: k for k, v in found.items()}.items()}


DOCUMENTED = documented()


@pytest.fixture(scope="module")
def namespace():
    run_examples(PAGE, found := {})
    return found


def test_the_reference_has_every_public_name():
    public = {f"{m.__name__}.{name}" for m in (of, simulate, bayes, learners) for name in m.__all__}
    assert public <= {name for _, name, *_ in ENTRIES}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_docstring_gives_the_arguments_and_the_result(name):
    thing = DOCUMENTED[name]
    text, signature = inspect.getdoc(thing), inspect.signature(getattr(thing, "fget", thing))
    if name.endswith("Classifier") and "Parameters" not in text:  # it points to its regressor's
        text = inspect.getdoc(DOCUMENTED[name.replace("Classifier", "Regressor")])
    headings = re.findall(r"^\**([\w, ]+)(?: :|$)", text.partition("Parameters\n")[2], re.M)
    listed = {each for heading in headings for each in heading.split(", ")}
    assert set(signature.parameters) - {"self", "unsupported"} <= listed
    if inspect.isfunction(thing) and signature.return_annotation is not None:
        assert "Returns\n" in text


@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_docstrings_example_runs(name, namespace, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(DOCUMENTED[name]), namespace, name, None, 0
    )
    failed, tried = doctest.DocTestRunner().run(example)
    importlib.import_module("matplotlib.pyplot").close("all")
    assert tried and not failed
