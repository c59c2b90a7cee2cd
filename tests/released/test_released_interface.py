"""Code written for a release still runs. Things may be added, and defaults are not frozen."""

import json

import pytest
from released import analyses, interface

import odtrformula as of

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")


@pytest.fixture(params=["interface.json", "interface_v2.json"])
def frozen(request):
    return json.loads((analyses.HERE / request.param).read_text(encoding="utf-8"))


def test_every_public_name_and_parameter_is_still_there(frozen):
    now, problems = interface.signatures(), {}
    for name, old in frozen["signatures"].items():
        if name not in now:
            problems[name] = ["it is gone"]
        elif (old is None) != (now[name] is None):
            problems[name] = ["it has changed between an attribute and a function"]
        elif old is not None and (found := interface.breaks(old, now[name])):
            problems[name] = found
    assert problems == {}


@pytest.mark.parametrize(
    ("new", "is_safe"),
    [
        ("a b= * c= d=", True),
        ("a b= e= * c= f= d=", True),
        ("a= b= c= * d=", True),
        ("a * c= d=", False),
        ("a b= * c=", False),
        ("a bee= * c= d=", False),
        ("b= a= * c= d=", False),
        ("a e= b= * c= d=", False),
        ("a b= * d= c=", False),
        ("a * b= c= d=", False),
        ("/a b= * c= d=", False),
        ("a b * c= d=", False),
        ("a b= * c= d= e", False),
    ],
)
def test_the_comparison_allows_only_additions(new, is_safe):
    assert (not interface.breaks(["a", "b=", "*", "c=", "d="], new.split())) == is_safe


def test_errors_and_warnings_are_caught_as_before():
    assert issubclass(of.OdtrError, ValueError)
    assert issubclass(of.OdtrWarning, UserWarning)


def test_the_command_keeps_its_flags(frozen):
    now = interface.flags()
    assert {flag: now.get(flag) for flag in frozen["flags"]} == frozen["flags"]


def test_the_command_needs_only_a_file_and_then_a_formula(tmp_path):
    status, printed = interface.command(str(tmp_path / "absent.csv"), "Y ~ A")
    assert status == 2
    assert "absent.csv" in printed  # so it got as far as reading


def test_a_simulation_keeps_its_options_and_variables(frozen):
    now = analyses.layout(interface.simulation())
    assert {name: now.get(name) for name in frozen["simulation"]} == frozen["simulation"]
