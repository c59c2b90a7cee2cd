"""The public interface as plain data, and the ways in which a later one could break it."""

import contextlib
import inspect
import io
import re
import runpy
import sys
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from released import analyses, designs

import odtrformula as of
from odtrformula import bayes, learners, simulate

_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def exported():
    modules = (of, simulate, bayes, learners)
    return {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}


def returned():
    """One of each thing that the public functions return, by role: their classes may change."""
    data = analyses.study()
    rules = {
        "static": "all",
        "observed": "observed",
        "expression": "x > 0",
        "function": lambda people: people.x > 0,
        "listed": data.x > 0,
        "stochastic": of.stochastic(0.5),
        "learned": analyses.optimal("~ x"),
        "tree": analyses.tree("~ x", depth=1),
    }
    fit = analyses.run(analyses.SCORE, rules)
    means = fit["prediction"].sel(scheme="whole_sample", drop=True)
    draws = xr.concat([means, means + 0.01], "draw").expand_dims("chain")
    model = of.Model(analyses.SCORE, data, **analyses.MODEL_OPTIONS)
    estimators = {
        name: getattr(module, name)()
        for module, names in (
            (learners, learners.__all__),
            (bayes, ["BARTLearner", "BambiLearner"]),
        )
        for name in names
    }
    return {
        "model": model,
        "result": fit,
        "contrast": fit.contrast("static", "learned"),
        "table": fit.table(),
        "baseline table": model.describe(),
        "scenario": simulate.scenario("independent"),
        "posterior": bayes.evaluate(fit, draws, random_seed=1),
        "static spec": of.static(1),
        "stochastic spec": of.stochastic(0.5),
        "optimal spec": of.optimal(),
        "tree spec": of.tree(),
        **{f"{label} rule": rule for label, rule in fit.rules.items()},
        **estimators,
        **(_since_the_second_release(fit) if hasattr(of, "Stage") else {}),
    }


def _since_the_second_release(fit):
    stages = designs.stages("Y")
    staged = designs.run(stages, designs.smart(n_rows=200), "all")
    return {
        "stage": stages[0],
        "regime spec": of.regime("all", "none"),
        "regime": staged.rules["all"],
        "summary": fit.balance(),
        "staged scenario": simulate.scenario("smart"),
        "censored scenario": simulate.scenario("censored"),
    }


def parameters(function):
    """Names in order. "*" starts those that are keyword-only, and "=" marks a default."""
    names = []
    for each in inspect.signature(function).parameters.values():
        if each.kind == each.KEYWORD_ONLY and "*" not in names:
            names.append("*")
        if each.kind not in _VARIADIC:
            name = "/" * (each.kind == each.POSITIONAL_ONLY) + each.name
            names.append(name + "=" * (each.default is not each.empty))
    return names


def _members(thing):
    """Those that the package defines: what scikit-learn adds differs between its versions."""
    ours = [kind for kind in type(thing).__mro__ if kind.__module__.startswith("odtrformula")]
    names = {name for owner in (thing, *ours) for name in getattr(owner, "__dict__", ())}
    return sorted(name for name in names if not re.fullmatch(r"_.*|set_\w+_request", name))


def signatures():
    """Parameters by public name; None for what is not called."""
    found = {}
    for name, thing in exported().items():
        is_error = isinstance(thing, type) and issubclass(thing, Exception)
        found[name] = None if is_error else parameters(thing)
    for role, thing in returned().items():
        for name in _members(thing):
            is_method = inspect.isroutine(inspect.getattr_static(thing, name))
            found[f"{role}.{name}"] = parameters(getattr(thing, name)) if is_method else None
    return found


def breaks(old, new):
    """Why a call that suited the `old` parameters might fail, or mean something else."""

    def read(names):
        plain = [name.rstrip("=") for name in names]
        by_position = plain[: plain.index("*")] if "*" in plain else plain
        required = {name for name in names if name != "*" and not name.endswith("=")}
        return [name for name in plain if name != "*"], by_position, required

    (names, by_position, required), (names_now, by_position_now, required_now) = map(
        read, (old, new)
    )
    problems = [f"{name} is gone" for name in names if name not in names_now]
    problems += [f"{name} is newly required" for name in sorted(required_now - required)]
    kept = [name for name in names_now if name in names]
    if by_position_now[: len(by_position)] != by_position or kept != sorted(kept, key=names.index):
        problems.append("the order has changed")
    return problems


def command(*arguments):
    """Run `python -m odtrformula` in this process, and give its status and what it printed."""
    printed, status = io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["odtrformula", *arguments]),
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
    ):
        try:
            runpy.run_module("odtrformula", run_name="__main__")
        except SystemExit as stop:
            status = stop.code
    return status, printed.getvalue()


def flags():
    """Each flag in the help, with how many values it takes."""
    found = {}
    text = re.sub(r"\x1b\[[\d;]*m", "", command("--help")[1])
    for line in re.findall(r"^  (-\S+(?: \S+)*)", text, re.MULTILINE):
        takes = "many" if "..." in line else "one" if re.search(r" [A-Z\[{]", line) else "none"
        found |= dict.fromkeys(re.findall(r"(?<!\S)--?[a-z][a-z-]*", line), takes)
    return found


def simulation():
    """A tiny study that passes `simulate.run` every option that its signature does not name."""
    scenario = simulate.Scenario(
        lambda rng, n: pd.DataFrame({"W": np.linspace(-1, 1, n)}),
        lambda people: people.A * people.W,
        noise=1,
        population=200,
    )
    options = analyses.MODEL_OPTIONS | {
        **{"control": 0, "family": "gaussian", "propensity": 0.5, "propensity_bound": 0.01},
        **{"missing": "raise", "missingness": None, "weights": None, "cluster": None},
        **{"estimators": "cv_tmle", "folds": 2, "targeting": "fold", "ci_prob": 0.9},
    }
    return simulate.run(scenario, "Y ~ A * W", "all", n=80, replicates=2, random_seed=1, **options)
