"""Every reported number follows from the stored fits by the equations, in every design."""

import functools
import math

import numpy as np
import pandas as pd
import pytest
from oracles import covering, equations, recompute
from scipy import stats

import odtrformula as of

CASES = covering.cases()
NAMES = ["-".join(map(str, case.values())) for case in CASES]
each_case = pytest.mark.parametrize("at", range(len(CASES)), ids=NAMES)
pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")


@functools.cache
def fitted(at):
    return covering.fit_case(CASES[at], seed=at)


@functools.cache
def values(at):
    return fitted(at).oracle.values()


def assert_close(found, expected, what, size=0.0):
    """To eight figures, of the numbers themselves or of the `size` that they were taken from."""
    size = max(size, np.abs(np.nan_to_num(expected)).max())
    assert np.allclose(found, expected, rtol=0, atol=1e-8 * size, equal_nan=True), (
        f"{what}: {found} is not {expected}"
    )


def degrees(run, label, estimator, subgroups):
    """From the clusters that are scored, in each subgroup that the label names."""
    study = run.oracle.study
    named = [np.asarray(rows) for name, rows in subgroups if f"[{name}]" in label]
    scored = np.ones(study.n)
    if estimator == "online":
        scored *= np.any(study.folds[math.ceil(len(study.folds) / 10) :], axis=0)
    if len(named) == 2:
        return equations.degrees_of_difference(*(scored * rows for rows in named), study.cluster)
    return equations.degrees_of_freedom(scored * named[0] if named else scored, study.cluster)


def assert_follows(result, expected, run, back=float, subgroups=()):
    """`expected` has a value and a curve for every row and estimator of the result."""
    summary, curves = (
        result.summary(),
        covering.on_rows(result.dataset, run.data.index)["influence"].values,
    )
    curves = curves.reshape(-1, run.oracle.study.n)
    assert set(summary.index) == set(expected)
    # Targeting works on the outcome's range, so that sets the size of its rounding errors.
    size = 1e-3 * np.ptp(run.data.Y.dropna()) if back is float else 1e-3
    for (key, row), found in zip(summary.to_dict("index").items(), curves, strict=True):
        value, curve = expected[key]
        assert_close(found, curve, f"influence of {key}", size)
        law = run.oracle.study.cluster, run.ci_prob, back, degrees(run, *key, subgroups)
        figures = equations.inference(value, curve, *law)
        for name in ("estimate", "std_error", "ci_low", "ci_high"):
            assert_close(row[name], figures[name], f"{name} of {key}", size)
        if "p_value" in row and key[1] != "gcomp":
            assert row["p_value"] == pytest.approx(figures["p_value"], rel=1e-5), key


def contrasts(found, pairs, scale="difference", suffix=""):
    label = {"difference": "{} - {}", "ratio": "{} / {}", "odds_ratio": "odds({}) / odds({})"}
    return {
        (label[scale].format(first, second) + suffix, name): equations.contrast(
            found[first, name], found[second, name], scale
        )
        for first, second in pairs
        for name in dict.fromkeys(name for _, name in found)
    }


def test_the_design_has_every_pair_and_reaches_every_formula():
    assert set().union(*map(covering.pairs, CASES)) == covering.every_pair()
    reached = set()
    for run in map(fitted, range(len(CASES))):
        study, few = run.oracle.study, set(run.oracle.few_followers().values())
        if run.oracle.pooled:
            continue
        if equations.has_few_units(study):
            reached.add("small fold" if study.cluster is None else "clusters")
        else:
            reached.add("mixed" if len(few) == 2 else "few" if True in few else "many")
        for rule in run.fit["rule"].values:
            h = equations.inverse_weight(*run.oracle.inputs("other_folds", rule))
            outcomes = [set(study.y[rows & (h > 0)]) for rows in study.folds]
            reached |= {"no followers"} if set() in outcomes else set()
            reached |= {"one outcome"} if {0} in outcomes or {1} in outcomes else set()
    assert reached >= {"clusters", "small fold", "many", "mixed", "no followers", "one outcome"}


@each_case
def test_the_dataset_holds_the_study_and_the_rules_as_given(at):
    run = fitted(at)
    fit, study = covering.on_rows(run.fit.dataset, run.data.index), run.oracle.study
    assert run.fit["obs"].values[run.fit["weight"] > 0].tolist() == run.data.index.tolist()
    for name, column in (("outcome", "y"), ("arm_given", "a"), ("weight", "w"), ("fold", "fold")):
        assert_close(fit[name].values, getattr(study, column), name)
    for label, (_, d) in covering.known_rules(run.case, run.data).items():
        assert_close(fit["assignment"].sel(rule=label).values, d, label)
    whole = fit["assignment"].sel(scheme="whole_sample").values
    assert_close(fit["share"].values, np.average(whole, axis=1, weights=study.w), "share")
    if run.oracle.known_propensity:
        given = run.data.filter(like="chance").to_numpy()
        assert_close(fit["propensity"].sel(scheme="other_folds").values, given, "propensity")


@each_case
def test_values(at):
    assert_follows(fitted(at).fit, values(at), fitted(at))


@each_case
def test_contrasts(at):
    run, references = fitted(at), ["control", "observed", "tree", "learned"]
    expected = contrasts(values(at), [("learned", other) for other in references])
    assert_follows(run.fit.contrast("learned", references), expected, run)
    # With one far outcome a value may be negative, and then there is no ratio.
    scales = {"binary": ["ratio", "odds_ratio"], "normal": ["ratio"]}
    for scale in scales.get(run.case["outcome"], []):
        expected = contrasts(values(at), [("leaning", "control")], scale)
        assert_follows(run.fit.contrast("leaning", "control", scale=scale), expected, run, np.exp)


@each_case
def test_derived_quantities(at):
    run, rules = fitted(at), ["coin", "active", "control"]
    functions = {
        "(coin - control) / sqrt(active^2 + 1)": lambda c, a, n: (c - n) / np.sqrt(a**2 + 1),
        "coin - 0.3 * active - 0.7 * control": lambda c, a, n: c - 0.3 * a - 0.7 * n,
    }
    expected = {
        (text, name): equations.derive(function, [values(at)[rule, name] for rule in rules])
        for text, function in functions.items()
        for name in run.fit["estimator"].values
    }
    derived = run.fit.derive(list(functions))
    assert_follows(derived, expected, run)
    # These estimators are linear in the rule, so the second is zero but for rounding.
    zero = derived.dataset.isel(contrast=1).sel(estimator=["iptw", "iptw_dr", "online"])
    assert (zero["estimate"] == 0).all()
    assert (zero["p_value"] == 1).all()


@each_case
def test_subgroups(at):
    run = fitted(at)
    if at % 2:
        groups = run.fit.subgroups("region")
        rows = {f"region = {name}": run.data.region == name for name in ("east", "west")}
    else:
        groups = run.fit.subgroups("z", breaks=[-0.2])
        rows = {"z < -0.2": run.data.z < -0.2, "z >= -0.2": run.data.z >= -0.2}
    expected, gaps = {}, {}
    for label, inside in rows.items():
        found = run.oracle.subgroup(inside.to_numpy()).values()
        expected |= {(f"{rule} [{label}]", name): each for (rule, name), each in found.items()}
        gaps |= contrasts(found, [("active", "control")], suffix=f" [{label}]")
    check = functools.partial(assert_follows, run=run, subgroups=rows.items())
    check(groups, expected)
    check(groups.contrast("active", "control"), gaps)
    across = [f"learned [{label}]" for label in rows]
    check(groups.contrast(*across), contrasts(expected, [across]))


@each_case
@pytest.mark.parametrize("rule", ["learned", "tree"])  # a tree's blips tie
def test_gain_curve(at, rule):
    run = fitted(at)
    found, study = run.fit.gain_curve(rule).isel(share=slice(None, None, 5)), run.oracle.study
    blips = run.fit["blip"].sel(obs=run.data.index, scheme="other_folds", learned_rule=rule).values
    sign = 1 if run.case["better"] == "higher" else -1
    fits, shares = run.oracle.fits("other_folds"), found["share"].values
    degrees = equations.degrees_of_freedom(study.w, study.cluster)  # every cluster is ranked
    expected = [
        equations.inference(gain, curve, study.cluster, run.ci_prob, degrees=degrees)
        for gain, curve in equations.gain_curve(study, fits, blips, sign, shares)
    ]
    for name in ("estimate", "std_error", "ci_low", "ci_high"):
        variable = found["gain" if name == "estimate" else name]
        assert_close(variable.values, [figures[name] for figures in expected], name)


@each_case
def test_effect_modifiers(at):
    run = fitted(at)
    study = run.oracle.study
    scores = equations.arm_scores(study, run.oracle.fits("other_folds"))
    columns = np.column_stack([np.ones(study.n), run.data.x, run.data.z])
    by_arm = [equations.regression(study, each - scores[:, 0], columns) for each in scores.T[1:]]
    table = run.fit.effect_modifiers("learned")
    for name, expected in zip(("estimate", "std_error"), np.hstack(by_arm), strict=True):
        assert_close(table[name].to_numpy(), expected, name)
    law = stats.norm if study.cluster is None else stats.t(len(set(study.cluster)) - 1)
    margin = law.ppf((1 + run.ci_prob) / 2) * table.std_error
    assert_close(table.ci_low, table.estimate - margin, "ci_low")
    assert_close(table.ci_high, table.estimate + margin, "ci_high")
    assert_close(table.p_value, 2 * law.sf(abs(table.estimate) / table.std_error), "p_value")


@each_case
def test_diagnostics(at):
    run = fitted(at)
    found, w = run.fit.diagnostics(), run.oracle.study.w
    inputs = (run.oracle.inputs("other_folds", rule) for rule in found["rule"].values)
    h = np.array([w * equations.inverse_weight(*each) for each in inputs])
    assert_close(found["followers"].values, (h > 0).sum(axis=1), "followers")
    assert_close(found["largest_weight"].values, h.max(axis=1), "largest weight")
    assert_close(found["effective_sample_size"].values, h.sum(1) ** 2 / (h**2).sum(1), "size")


@pytest.mark.parametrize("clusters", ["rows", "clusters"])
def test_simultaneous_intervals_take_the_fewest_degrees_of_freedom(clusters):
    case = {name: each[0] for name, each in covering.CHOICES.items()}
    run = covering.fit_case(case | {"outcome": "normal", "clusters": clusters}, seed=0)
    # Six clusters against sixty, so that the wrong count is far outside Monte Carlo error.
    gaps = run.fit.subgroups("cluster", breaks=[6]).contrast("active", "control")
    found = gaps.summary(simultaneous=True).xs("iptw_dr", level="estimator")
    curves = gaps["influence"].sel(estimator="iptw_dr").values
    largest = equations.largest_t(curves, run.oracle.study.cluster)
    noise = 4 * 0.5 / np.sqrt(len(largest))
    for row in found.itertuples():
        multiplier = (row.ci_high - row.estimate) / row.std_error
        assert np.mean(largest < multiplier) == pytest.approx(run.ci_prob, abs=noise)
        statistic = abs(row.estimate) / row.std_error
        assert np.mean(largest > statistic) == pytest.approx(row.p_value, abs=noise)


def assert_trial_follows(data, formula, propensity=0.5):
    """For a trial of independent rows that is made to stand at one of the thresholds."""
    model = of.Model(formula, data, learners="glm", propensity=propensity)
    options = {"folds": "fold", "targeting": "fold", "variance": "paper"}
    fit = model.fit(["all", "none"], estimators=["tmle", "cv_tmle"], **options)
    y, a, fold = (data[name].to_numpy() for name in ("Y", "A", "fold"))
    study = equations.Study(1.0 * y, a, np.ones(len(y)), fold, None)
    oracle = recompute.Oracle(fit.dataset, study, known_propensity=True)
    assert_follows(fit, oracle.values(), covering.Fitted({}, data, fit, oracle, 0.95))
    return oracle


def test_the_clip_falls_with_the_size_of_the_study():
    rng, n = np.random.RandomState(0), 5000
    data = pd.DataFrame({"x": rng.normal(size=n), "A": rng.randint(2, size=n)})
    data = data.assign(Y=1 * (rng.logistic(size=n) < 2 * data.x - 6), fold=np.arange(n) % 3)
    q = assert_trial_follows(data, "Y ~ A + x").fits("other_folds").q
    assert np.mean(q < 1 / n) > 0.05
    assert np.mean((q > 1 / n) & (q < 0.001)) > 0.05


@pytest.mark.parametrize("followers", [9, 10, 11])
def test_few_followers_means_under_ten_in_a_fold(followers):
    fold, place = np.divmod(np.arange(5 * 30), 30)
    x, noise = np.random.RandomState(0).normal(size=(2, 150))
    data = pd.DataFrame({"x": x, "A": 1 * (place < followers), "Y": x + noise, "fold": fold})
    # A constant propensity cancels from the count, so its rounding must not pick the formula.
    for propensity in (0.3, 0.33, 1 / 3, 0.35, 0.4, 0.45, 0.5):
        oracle = assert_trial_follows(data, "Y ~ A * x", propensity)
        assert oracle.few_followers() == {"all": followers < 10, "none": False}
