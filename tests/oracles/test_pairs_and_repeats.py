"""The corrected variance and the mean over partitions follow from the stored fits."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from oracles import covering, equations

CASES = covering.cases()[::2]
REPEATS, FOLDS = 2, 4
each_case = pytest.mark.parametrize("at", range(len(CASES)))
pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")


@functools.cache
def fitted(at):
    return covering.fit_case(CASES[at], seed=at, folds=FOLDS, repeats=REPEATS)


def partitions(run):
    """An oracle for each, as if it had been the only one."""
    for repeat in range(REPEATS):
        held = run.oracle.dataset.isel(repeat=repeat)
        names = {"prediction", "propensity", "seen_probability", "assignment", "blip"} & set(held)
        dataset = held.assign({name: held[f"repeat_{name}"] for name in names})
        study = replace(run.oracle.study, fold=held["repeat_fold"].values)
        yield replace(run.oracle, dataset=dataset.sel(estimator=["tmle", "cv_tmle"]), study=study)


def without_each_fold(oracle, name, rule):
    found = oracle.dataset[name].sel(learned_rule=rule).transpose("left_out", "obs", "arm")
    return found.values.astype(float)


def pieces(oracle):
    """By rule: the value, curve and pair effects of CV-TMLE."""
    found, w = {}, equations.fold_shares(oracle.study, not oracle.pooled)
    for (rule, name), (value, curve) in oracle.values().items():
        study, fits, d = oracle.inputs("other_folds", rule)
        others = []
        if rule in oracle.dataset["learned_rule"]:
            others = without_each_fold(oracle, "pair_assignment", rule)
        score, *scores = (equations.doubly_robust(study, fits, each) for each in (d, *others))
        if name == "cv_tmle":
            found[rule] = value, curve, equations.pair_effects(study, w, score, scores)
    return found


def assert_follows(row, by_partition, slopes, cluster, back=float, value=None):
    """`row` is a function of the rules with these slopes; if no value is given, a linear one."""
    values, curves, effects = (
        [sum(slope * each[rule][part] for rule, slope in slopes.items()) for each in by_partition]
        for part in range(3)
    )
    row = row.sel(estimator="cv_tmle").squeeze()
    error = equations.corrected_error(curves, effects, cluster)
    expected = {
        "estimate": back(np.mean(values) if value is None else value),
        "std_error": error,
        "seed_error": np.std(values, ddof=1) / np.sqrt(REPEATS),
    }
    for name, number in expected.items():
        assert row[name].item() == pytest.approx(number, rel=1e-6, abs=1e-6 * error), name


@each_case
def test_values_contrasts_and_covariance(at):
    run = fitted(at)
    fit, cluster = run.fit, run.oracle.study.cluster
    found = [pieces(oracle) for oracle in partitions(run)]
    for rule in found[0]:
        assert_follows(fit.dataset.sel(rule=rule), found, {rule: 1}, cluster)
    for first, second in (("learned", "control"), ("tree", "rationed")):
        slopes = {first: 1, second: -1}
        assert_follows(fit.contrast(first, second).dataset, found, slopes, cluster)
    slopes = {"learned": 2, "tree": -0.5, "control": -1}
    assert_follows(fit.derive("2 * learned - tree / 2 - control").dataset, found, slopes, cluster)
    if run.case["outcome"] == "binary":
        top, bottom = (np.mean([each[rule][0] for each in found]) for rule in ("tree", "control"))
        ratio = fit.contrast("tree", "control", scale="ratio").dataset
        slopes = {"tree": 1 / top, "control": -1 / bottom}
        assert_follows(ratio, found, slopes, cluster, np.exp, np.log(top / bottom))
    errors, covariance = fit["std_error"].sel(estimator="cv_tmle"), fit.covariance().to_numpy()
    np.testing.assert_allclose(covariance.diagonal(), errors**2)
    assert np.linalg.eigvalsh(covariance).min() > -1e-9 * covariance.max()


def test_the_pair_term_is_in_play():
    terms = [
        np.sum(effects * effects.T) / np.mean(curve**2) * len(curve)
        for at in range(len(CASES))
        for _, curve, effects in pieces(next(partitions(fitted(at)))).values()
    ]
    assert max(terms) > 0.1
    assert min(terms) < 0


@each_case
def test_whole_sample_estimators_are_averaged_too(at):
    run = fitted(at)
    values = [oracle.values()["learned", "tmle"][0] for oracle in partitions(run)]
    assert run.fit["estimate"].loc["learned", "tmle"].item() == pytest.approx(np.mean(values))


@each_case
def test_subgroups(at):
    run = fitted(at)
    groups, rows = run.fit.subgroups("region"), (run.data.region == "east").to_numpy()
    found = [pieces(oracle.subgroup(rows)) for oracle in partitions(run)]
    cluster = run.oracle.study.cluster
    assert_follows(groups.dataset.sel(rule="tree [region = east]"), found, {"tree": 1}, cluster)
    gap = groups.contrast("learned", "active").dataset.isel(contrast=0)
    assert_follows(gap, found, {"learned": 1, "active": -1}, cluster)


@each_case
@pytest.mark.parametrize("rule", ["learned", "tree"])
def test_gain_curve(at, rule):
    run, share = fitted(at), 0.3
    sign, gains, curves, effects = 1 if run.case["better"] == "higher" else -1, [], [], []
    for oracle in partitions(run):
        study, fits = oracle.study, oracle.fits("other_folds")
        blips = oracle.read("blip", scheme="other_folds", learned_rule=rule)
        ((gain, curve),) = equations.gain_curve(study, fits, blips, sign, [share])
        score, *scores = (
            equations.gain_scores(study, fits, each, sign, share)
            for each in (blips, *without_each_fold(oracle, "pair_blip", rule))
        )
        gains.append(gain)
        curves.append(curve)
        effects.append(equations.pair_effects(study, study.w, score, scores))
    found = run.fit.gain_curve(rule).sel(share=share)
    assert found["gain"].item() == pytest.approx(np.mean(gains))
    error = equations.corrected_error(curves, effects, study.cluster)
    assert found["std_error"].item() == pytest.approx(error, rel=1e-6)
