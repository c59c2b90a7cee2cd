import json
import shutil
import subprocess
import sys
import time

import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import FIXTURES, PAPER, fit_glm, refused, warned

import odtrformula as of
from odtrformula import simulate

QUICK = {"n": 200, "learners": "glm", "folds": 3, "random_seed": 1}


def uniform(rng, n):
    return pd.DataFrame({"W": rng.uniform(-1, 1, n)})


LINEAR = simulate.Scenario(uniform, lambda d: 0.5 + 0.4 * d.A * d.W, population=500_000)


@pytest.mark.parametrize(
    ("name", "values", "treated"),
    [
        ("independent", [0.5626, 0.4637, 0.4642], 0.550),
        ("dependent", [0.5625, 0.4611, 0.464], 0.543),
    ],
)
def test_the_papers_scenarios_have_their_integrated_values(name, values, treated):
    scenario = simulate.scenario(name)
    found = [scenario.value(rule) for rule in ("optimal", "all", "none")]
    np.testing.assert_allclose(found, values, atol=5e-4)
    people = scenario.sample(200_000, random_seed=1)
    assert scenario.optimal_rule(people).mean() == pytest.approx(treated, abs=0.004)


@pytest.mark.parametrize("name", ["no_effect", "confounded", "continuous"])
def test_samples_follow_the_true_means(name):
    scenario = simulate.scenario(name)
    data = scenario.sample(100_000, random_seed=1)
    means = scenario.means(data)
    residual = data.Y - np.where(data.A, means[1], means[0])
    by_arm = residual.groupby(data.A)
    assert (by_arm.mean().abs() < 4 * by_arm.sem()).all()
    assert means[0].equals(means[1]) == (name == "no_effect")
    crude = data.Y[data.A == 1].mean() - data.Y[data.A == 0].mean()
    assert (abs(crude - (means[1] - means[0]).mean()) > 0.05) == (name == "confounded")


def test_the_value_of_any_rule():
    for rule, value in [
        ("W > 0.5", 0.575),
        (lambda d: d.W < 0, 0.4),
        (of.stochastic("ifelse(W > 0, 0.5, 0)"), 0.55),
        ("observed", 0.5),
        (LINEAR.optimal_rule, 0.6),
    ]:
        assert LINEAR.value(rule) == pytest.approx(value, abs=0.001)
    assert LINEAR.value("all", pd.DataFrame({"W": [0.5]})) == pytest.approx(0.7)
    with refused("yet to be learned"):
        LINEAR.value("~ W")


def test_truths_are_those_of_each_estimators_own_rules():
    samples = []

    class Recorded(simulate.Scenario):
        def sample(self, n, random_seed=None):
            samples.append(super().sample(n, random_seed).assign(fold=np.arange(n) % 4))
            return samples[-1]

    scenario = Recorded(
        uniform, lambda d: 0.1 * d.A * d.W, noise=1, better="lower", population=10**6
    )
    rules = {"optimal": of.optimal(pseudo_outcome="in_sample"), "all": "all"}  # needs no seed
    options = {"folds": "fold", "estimators": ["tmle", "cv_tmle", "online"]}
    study = simulate.run(
        scenario,
        "Y ~ A * W",
        rules,
        replicates=1,
        contrasts=[("optimal", "all")],
        test_size=400_000,
        **QUICK | options,
    ).isel(replicate=0)
    data = samples[-1]
    fit = fit_glm("Y ~ A * W", data, rules, options, better="lower")
    rule, truth = fit.rules["optimal"], study["true_value"].sel(rule="optimal", target="own")
    for estimator, versions, folds in [
        ("tmle", [rule] * 4, range(4)),
        ("cv_tmle", rule.fold_rules, range(4)),
    ]:
        on_sample = [scenario.value(versions[at], data[data.fold == at]) for at in folds]
        assert truth.loc[estimator, "sample"] == pytest.approx(np.mean(on_sample))
        population = np.mean([scenario.value(version) for version in versions])
        assert truth.loc[estimator, "population"] == pytest.approx(population, abs=4e-4)
        assert study["regret"].loc["optimal", estimator] == pytest.approx(
            population + 0.025, abs=4e-4
        )
    treated = fit["assignment"].loc["earlier_folds", "optimal", :, 1].values
    assert truth.loc["online", "sample"] == pytest.approx(np.nanmean(0.1 * treated * data.W))
    gain = study["true_value"].loc["optimal - all", "tmle", "optimal", "population"]
    assert gain == pytest.approx(-0.025, abs=4e-4)


def test_figures_and_their_monte_carlo_errors():
    study = simulate.run(LINEAR, "Y ~ A * W", ["W > 0"], replicates=60, **QUICK)
    cell = study.sel(rule="W > 0", estimator="cv_tmle", target="own", truth="population")
    estimates, truth = cell["estimate"].to_series(), LINEAR.value("optimal")
    assert cell["bias"] == pytest.approx(estimates.mean() - truth)
    assert cell["bias_mc_error"] == pytest.approx(estimates.sem())
    assert cell["variance"] == pytest.approx(estimates.var())
    assert cell["mse"] == pytest.approx(((estimates - truth) ** 2).mean())
    assert cell["coverage"] == ((cell["ci_low"] < truth) & (truth < cell["ci_high"])).mean()
    assert cell["regret"] == 0
    assert study["coverage"].sel(estimator="gcomp").isnull().all()


def test_processes_and_dask_give_the_same_study(dask_client):
    def study(n_jobs):
        scenario = simulate.Scenario(
            lambda rng, n: pd.DataFrame({"W": rng.random(n)}), lambda d: d.A * d.W, population=999
        )
        return simulate.run(scenario, "Y ~ A * W", replicates=4, n_jobs=n_jobs, **QUICK)

    expected = study(1)
    xr.testing.assert_identical(study(2), expected)
    with joblib.parallel_config(backend="dask"):
        xr.testing.assert_identical(study(-1), expected)


def test_a_killed_study_resumes_with_nothing_lost_or_counted_twice(tmp_path):
    arguments = ("continuous", "Y ~ A * W1")
    script = (
        "from odtrformula import simulate; "
        f"simulate.run(*{arguments}, replicates=10_000, checkpoint='runs', **{QUICK})"
    )
    folder = tmp_path / "runs"
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as process:
        while process.poll() is None and len(list(folder.glob("replicate-*"))) < 3:
            time.sleep(0.01)
        process.kill()
    done = {path: path.stat().st_mtime_ns for path in folder.glob("replicate-*")}
    assert simulate.load(folder).sizes["replicate"] == len(done) >= 3
    options = {**QUICK, "replicates": len(done) + 3}
    resumed = simulate.run(*arguments, checkpoint=folder, **options | {"random_seed": None})
    xr.testing.assert_identical(resumed, simulate.run(*arguments, **options))
    assert done == {path: path.stat().st_mtime_ns for path in done}


def test_a_checkpoint_refuses_another_study(tmp_path):
    def run(scenario=LINEAR, rule=lambda d: d.W > 0, **changes):
        options = QUICK | {"replicates": 2, "checkpoint": tmp_path} | changes
        return simulate.run(scenario, "Y ~ A * W", {"rule": rule}, **options)

    run()
    for change, message in [
        ({"n": 201}, "'n'"),
        ({"learners": "univariate"}, "'model'"),
        ({"variance": "paper"}, "'fit'"),
        ({"repeats": 2}, "'fit'"),
        ({"rule": lambda d: d.W > 0.5}, "'rule functions'"),
        ({"scenario": simulate.Scenario(uniform, lambda d: 0.5 + 0.401 * d.A * d.W)}, "'scenario'"),
    ]:
        with refused(f"different .*{message}"):
            run(**change)
    (tmp_path / "replicate-1.json").write_text("{")
    with refused("replicate-1.json.*damaged"):
        run()
    (tmp_path / "study.json").write_text(json.dumps({"format_version": 3, "settings": {}}))
    with refused("newer"):
        run()


@pytest.mark.parametrize("method", [{}, PAPER])
def test_a_version_1_checkpoint_is_finished_by_the_method_that_began_it(tmp_path, method):
    held = simulate.load(FIXTURES / "checkpoint_v1")
    shutil.copytree(FIXTURES / "checkpoint_v1", tmp_path, dirs_exist_ok=True)
    (tmp_path / "replicate-1.json").unlink()
    arguments = "independent", "Y ~ A * W1", ["optimal", "all"]
    options = {"n": 200, "replicates": 2, "contrasts": [("optimal", "all")], "learners": "glm"}
    options |= {"estimators": "cv_tmle", "checkpoint": tmp_path}
    with warned("goes on with targeting='fold', variance='paper', repeats=1"):
        resumed = simulate.run(*arguments, **options | method)
    for name in ("estimate", "std_error", "true_value"):
        xr.testing.assert_allclose(resumed[name], held[name], atol=1e-8)
    with refused("different 'fit'"):
        simulate.run(*arguments, **options, variance="corrected")


def test_with_repeats_the_truth_is_that_of_every_partitions_rules():
    options = QUICK | {"n": 60, "replicates": 1, "estimators": "cv_tmle", "test_size": 200_000}
    one, three = (
        simulate.run(LINEAR, "Y ~ A * W", "optimal", **options | more).squeeze()
        for more in ({}, {"repeats": 3})
    )
    data_seed, fit_seed, _ = np.random.SeedSequence([1, 0]).generate_state(3).tolist()
    data = LINEAR.sample(60, data_seed)
    fit = fit_glm("Y ~ A * W", data, "optimal", {"folds": 3, "repeats": 3, "random_seed": fit_seed})
    partitions = (
        fit_glm("Y ~ A * W", data, "optimal", {"folds": f}) for f in fit["repeat_fold"].values
    )
    values = [[LINEAR.value(r) for r in each.rules["optimal"].fold_rules] for each in partitions]
    assert abs(np.mean(values) - np.mean(values[0])) > 0.002
    for study, expected in ((one, values[0]), (three, values)):
        found = study["true_value"].loc["own", "population"]
        assert found == pytest.approx(np.mean(expected), abs=0.001)


def test_refused_replicates_are_counted_and_bad_settings_stop_the_study():
    rare = simulate.Scenario(uniform, lambda d: 0.5, propensity=0.015, population=10)
    with warned(r"\d+ replicates? of 20 could not be analysed"):
        study = simulate.run(rare, "Y ~ A", "all", replicates=20, **QUICK)
    assert study.sizes["replicate"] + study.attrs["failed_replicates"] == 20
    with refused("no column 'V'"):
        simulate.run(LINEAR, "Y ~ A * V", **QUICK)
    with refused("outside 0 to 1"):
        simulate.Scenario(uniform, lambda d: d.W).sample(10)


def test_a_replicate_keeps_its_contrasts_warnings():
    study = simulate.run(
        "independent",
        "Y ~ A * W1",
        {"nearly all": "W1 > -2.5", "all": "all"},
        n=300,
        replicates=1,
        contrasts=[("nearly all", "all")],
        learners="glm",
        random_seed=1,
    )
    assert "'nearly all - all' the rules differ for too few" in study["warning"].item()
