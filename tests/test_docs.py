import importlib
import re
import runpy
import sys

import pytest
from doc_pages import PAGES, ROOT, run_examples

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
WITH_CODE = [p for p in PAGES if "```python" in p.read_text("utf-8") and p.name != "bayes.md"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    importlib.import_module("matplotlib.pyplot").close("all")


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_a_pages_examples_run(page):
    ran = run_examples(page)
    assert ran
    for block, printed in ran:
        if block[3] is not None:  # the tests take fewer repeats, so only the first words must match
            assert first_words(printed) == first_words(block[3])


def first_words(text):
    return re.findall("[a-z]{2,}", text.lstrip().splitlines()[0].lower())[:4]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        if path.startswith("https://doi.org/10."):
            continue
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("rossi", "learned - aid for none"),
        ("colon", "tree - Lev+5FU"),
        ("thornton_hiv", "best 30% - random 30%"),
        ("nhefs", "all quit - none quit"),
        ("stages", "always - never"),
        ("heart", "usual care - no transplant"),
    ],
)
def test_examples_on_real_data(name, shown, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(ROOT / "examples" / f"{name}.py", run_name="__main__")
    assert shown in capsys.readouterr().out
