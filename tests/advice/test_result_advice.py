"""Advice about results, stages, posteriors, simulations and the command, followed and checked."""

import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from following import DATA, assert_near, changed, fit, follow, least_squares, provoke, table, value
from helpers import make_trial
from scipy.special import logit
from sklearn.linear_model import LogisticRegression

import odtrformula as of
from odtrformula import bayes, simulate
from odtrformula.cli import main

RULES = {"all": "all", "none": "none", "1": "x > 0", "learned": of.optimal("~ x")}
ALL, NONE = least_squares(), least_squares(chance=0)
POSITIVE = least_squares(chance=DATA.x > 0)


@pytest.fixture(scope="module")
def result():
    return fit(rules=RULES)


def gap(result):
    return result.contrast("all", "none")


def rebuilt(result, **selection):
    return of.Result(result.dataset.isel(selection))


# The advice; the call that provokes it; the call that follows it; and the value by least squares.
CALLS = [
    (
        "Use scale='difference'",
        lambda r: r.contrast("all", "none", scale="odds_ratio"),
        gap,
        ALL - NONE,
    ),
    ("Give at least one", lambda r: r.derive([]), lambda r: r.derive(["all - none"]), ALL - NONE),
    ("such as 'a - b'", lambda r: r.derive([5]), lambda r: r.derive("all - none"), ALL - NONE),
    ("Start from the fit's values", lambda r: gap(gap(r)), gap, ALL - NONE),
    ("Use a difference", lambda r: r.derive("log(all - 10)"), gap, ALL - NONE),
    (
        "Put the rule in `backticks`",
        lambda r: r.derive("all - 1"),
        lambda r: r.derive("all - `1`"),
        ALL - POSITIVE,
    ),
    (
        "write the number as 1.",
        lambda r: r.derive("all - 1"),
        lambda r: r.derive("all - 1."),
        ALL - 1,
    ),
    (
        "Use + - * / ^",
        lambda r: r.derive("all > none"),
        lambda r: r.derive("all^2 / none"),
        ALL**2 / NONE,
    ),
    ("Pass a fit's whole dataset", lambda r: of.Result(r.dataset[["estimate"]]), rebuilt, ALL),
    ("Select with lists", lambda r: rebuilt(r, rule=1), lambda r: rebuilt(r, rule=[1]), NONE),
    ("Keep '0', '1', in order", lambda r: rebuilt(r, arm=[1, 0]), rebuilt, ALL),
    (
        "as in breaks=4",
        lambda r: r.subgroups("x"),
        lambda r: r.subgroups("x", breaks=4),
        lambda: lowest(DATA.x <= DATA.x.quantile(0.25)),
    ),
    (
        "write breaks=[1]",
        lambda r: r.subgroups("x", breaks=1),
        lambda r: r.subgroups("x", breaks=[1]),
        lambda: lowest(DATA.x < 1),
    ),
    (
        "such as [40, 65]",
        lambda r: r.subgroups("x", breaks="low"),
        lambda r: r.subgroups("x", breaks=[0, 1]),
        lambda: lowest(DATA.x < 0),
    ),
    (
        "Leave out breaks=",
        lambda r: r.subgroups("site", breaks=2),
        lambda r: r.subgroups("site"),
        lambda: lowest(DATA.site == "north"),
    ),
    (
        "use subgroups()",
        lambda r: rebuilt(r, obs=slice(100)),
        lambda r: r.subgroups("site"),
        lambda: lowest(DATA.site == "north"),
    ),
]


def lowest(members):
    """The first subgroup's mean prediction under treatment."""
    treated = DATA[DATA.A == 1]
    return np.polyval(np.polyfit(treated.x, treated.Z, 1), DATA.x[members]).mean()


@table("advice, wrong, right, expected", CALLS)
def test_a_call_on_a_result(result, advice, wrong, right, expected):
    provoke(advice, lambda: wrong(result))
    found = follow(advice, lambda: right(result))["estimate"].sel(estimator="gcomp").values.flat[0]
    assert found == pytest.approx(expected() if callable(expected) else expected)


def test_draws_come_from_cv_tmle_and_rank_the_fits_rules(result):
    provoke("Use 'cv_tmle'", lambda: result.draws(estimator="gcomp"))
    draws = result.draws(estimator="cv_tmle", random_seed=1).to_dataarray().sel(rule="all")
    assert float(draws.mean()) == pytest.approx(value(result, "cv_tmle"), abs=0.02)
    provoke("Call it on the fit", lambda: gap(result).probability_best())
    assert result.probability_best(random_seed=1).sel(
        rule=["1", "learned"]
    ).sum().item() == pytest.approx(1)


@table(
    "advice, wrong, call",
    [
        ("Add 'cv_tmle' to estimators=", {"rules": RULES, "estimators": "tmle"}, "gain_curve"),
        ("Add 'optimal' to rules", {}, "gain_curve"),
        ("Name the learned rule", {"rules": RULES | {"other": "optimal"}}, "gain_curve"),
    ],
)
def test_a_summary_gets_the_fit_that_it_needs(result, advice, wrong, call):
    provoke(advice, getattr(fit(**wrong), call))
    needed = fit(rules=wrong.get("rules", RULES), estimators=["tmle", "cv_tmle"])
    xr.testing.assert_allclose(getattr(needed, call)("learned"), getattr(result, call)())


def test_a_result_and_its_rule_are_saved(result, tmp_path):
    path = tmp_path / "new" / "fit.nc"
    provoke("Give the path of a file", lambda: result.save(5))
    provoke("Name a file", lambda: result.save(tmp_path))
    provoke("Make it first", lambda: result.save(path))
    path.parent.mkdir()
    provoke("Check the path", lambda: of.load(path))
    result.save(path)
    path.write_bytes(path.read_bytes()[:-999])
    provoke("fit and save again", lambda: of.load(path))
    result.save(path)
    assert value(of.load(path)) == pytest.approx(ALL)
    provoke("use joblib.dump", lambda: of.load(path).rules)
    joblib.dump(result.rules["learned"], path)
    assert joblib.load(path).predict(pd.DataFrame({"x": [-2, 2]})).tolist() == [0, 1]


PEOPLE = pd.DataFrame({"x": [-2.0, 2.0], "site": "west", "old": True})


@table(
    "advice, wrong",
    [
        ("add or rename them", PEOPLE.rename(columns={"x": "X"})),
        ("Correct those values", PEOPLE.assign(x=["low", "2"])),
        ("Check its units", PEOPLE.assign(x=[-2000, 2000])),
        ("Use True and False", PEOPLE.assign(old=2)),
        ("Recode those rows", PEOPLE.assign(site="West")),
        ("Fill them in", PEOPLE.assign(x=[np.nan, 2])),
    ],
)
def test_new_people_are_recoded(advice, wrong):
    (rule,) = fit(data=changed(old=DATA.w > 3), rules=of.optimal("~ x + site + old")).rules.values()
    provoke(advice, lambda: rule.predict(wrong))
    assert follow(advice, lambda: rule.predict(PEOPLE)).tolist() == [0, 1]


VOTE = {"learners": [LogisticRegression()], "metalearner": "vote"}


@table(
    "advice, spec, ask, better",
    [
        ("Use predict()", "x > 0", lambda rule: rule.blip(PEOPLE), "x > 0"),
        (
            "Use predict(), or a library",
            of.optimal("~ x", **VOTE),
            lambda rule: rule.blip(PEOPLE),
            of.optimal("~ x", **VOTE),
        ),
        (
            "Fix its thresholds as numbers",
            lambda d: d.x > d.x.median(),
            lambda rule: rule.predict(PEOPLE),
            lambda d: d.x > 0.1,
        ),
        (
            "write it as an expression",
            lambda d: d.x > d.x.median(),
            lambda rule: rule.predict(PEOPLE),
            "x > median(x)",
        ),
        ("Write it as an expression", DATA.x > 0, lambda rule: rule.predict(PEOPLE), "x > 0"),
    ],
)
def test_a_rule_is_asked_what_it_can_answer(advice, spec, ask, better):
    provoke(advice, lambda: ask(fit(rules={"rule": spec}).rules["rule"]))
    assert fit(rules={"rule": better}).rules["rule"].predict(PEOPLE).tolist() == [0, 1]


def test_a_learned_rule_is_valued_on_new_data(result):
    rule, advice = result.rules["learned"], "Apply it to new data"
    provoke(advice, lambda: fit(rules=rule))
    new = make_trial(300, seed=5)
    found = follow(advice, lambda: fit(data=new, rules=rule))
    assert value(found) == pytest.approx(least_squares(data=new, chance=rule.predict(new)))


SMART = simulate.scenario("smart").sample(1500, 0)
FIRST, SECOND = "Y ~ A1", "Y ~ A1 * A2"


def stages(first=FIRST, second=SECOND, eligible="R == 0", last="A2"):
    return [of.Stage(first, treatment="A1"), of.Stage(second, treatment=last, eligible=eligible)]


def staged(formula=None, rules="none", **options):
    return fit(formula or stages(), options.pop("data", SMART), rules, **options)


@table(
    "advice, wrong",
    [
        ("Wrap each in Stage", lambda: staged([FIRST, SECOND])),
        ("Write it from what was known before", lambda: staged(stages(eligible="!is.na(A2)"))),
        ("Name the columns", lambda: staged(stages(first="Y ~ ."))),
        ("such as 'responded == 0'", lambda: staged(stages(eligible=SMART.R == 0))),
        ("Put the final outcome on the left", lambda: staged(stages(first="R ~ A1"))),
        ("Give each Stage its own", lambda: staged(stages(last="A1"))),
        ("Write a comparison", lambda: staged(stages(eligible="R + 2"))),
        ("say so with eligible=", lambda: staged(stages(eligible=None))),
        ("Check its columns, and eligible=", lambda: staged(stages(eligible="R == 7"))),
        ("Remove it. Stages go in time order", lambda: staged(rules=of.regime("A2 == 1", "none"))),
        (
            "name it in the stage's formula",
            lambda: staged(
                rules=of.regime("extra > 0", "none"), data=SMART.assign(extra=SMART.index % 3)
            ),
        ),
        (
            "change eligible=",
            lambda: staged(
                stages(eligible="R == 0 & extra > 0"), data=SMART.assign(extra=SMART.index % 3)
            ),
        ),
        (
            "Say with is.na() whether",
            lambda: staged(
                stages(eligible="extra == 0"), data=SMART.assign(extra=SMART.R.mask(SMART.R == 1))
            ),
        ),
        ("Give regime() one for each", lambda: staged(rules=of.regime("none", "none", "none"))),
        ("use regime()", lambda: staged(rules={"never": ["none", "none"]})),
        ("as in regime('all', 'L < 0')", lambda: of.regime()),
    ],
)
def test_stages_are_written_as_advised(advice, wrong):
    provoke(advice, wrong)
    found = follow(advice, lambda: staged(rules=of.regime("none", "none")))
    first = SMART[SMART.A1 == 0]
    means = first[first.A2 != 1].groupby("R").Y.mean()
    assert value(found) == pytest.approx(first.R.map(means).mean(), abs=1e-6)


def test_a_cost_takes_the_place_of_a_budget_over_stages():
    provoke("Give a cost= instead", lambda: staged(rules=of.optimal(budget=0.1)))
    found = staged(rules={"costly": of.optimal(cost=1)})
    regime = found.rules["costly"]
    provoke(".stages['A1'].predict(people)", lambda: regime.predict(SMART))
    provoke("leave them out", lambda: regime.stages["A2"].predict(SMART))
    assert not regime.stages["A1"].predict(SMART).any()
    assert not regime.stages["A2"].predict(SMART[SMART.R == 0]).any()
    assert_near(found, 0.425)


def binary_draws():
    """Draws of each arm's risk from its beta posterior, for every row."""
    rng, cells = np.random.default_rng(0), pd.crosstab(DATA.A, DATA.Y)
    risks = rng.beta(cells[1], cells[0], (2, 200, 1, 2)).repeat(len(DATA), axis=2)
    return xr.DataArray(risks, {"arm": [0, 1]}, ("chain", "draw", "row", "arm"))


DRAWS = binary_draws()
BY_ARM = {arm: DRAWS.sel(arm=arm, drop=True) for arm in (0, 1)}


def evaluate(draws=DRAWS, **options):
    result = fit("Y ~ A", rules=["all", "none"], propensity=0.5, **options)
    return bayes.evaluate(result, draws, random_seed=1)


@table(
    "advice, wrong, right",
    [
        ("or a DataArray of the mean outcome", lambda: evaluate(DRAWS.values), DRAWS),
        ("pass a dict from each arm", lambda: evaluate(DRAWS.sel(arm=1, drop=True)), BY_ARM),
        ("Give draws for each of the arms", lambda: evaluate({1: BY_ARM[1]}), BY_ARM),
        ("Take them from one posterior", lambda: evaluate(BY_ARM | {0: BY_ARM[0][:1]}), BY_ARM),
        ("Fill any missing covariates", lambda: evaluate(DRAWS.where(DRAWS.row > 0)), DRAWS),
        ("Pass probabilities, not log odds", lambda: evaluate(logit(DRAWS)), DRAWS),
        ("Check that its model has the treatment", lambda: evaluate(DRAWS / 10), DRAWS),
        ("must be a DataArray on chain, draw", lambda: evaluate({0: [0.5], 1: [0.5]}), BY_ARM),
        ("Start from the values", lambda: gap(gap(evaluate())), DRAWS),
    ],
)
def test_a_posterior_is_given_as_advised(advice, wrong, right):
    provoke(advice, wrong)
    corrected = follow(advice, lambda: evaluate(right)).dataset["corrected"].sel(rule="all")
    assert float(corrected.mean()) == pytest.approx(DATA.Y[DATA.A == 1].mean(), abs=0.01)


def test_stages_have_draws_in_place_of_a_posterior():
    found = staged()
    provoke("use fit.draws()", lambda: bayes.evaluate(found, DRAWS))
    assert float(found.draws(random_seed=1).to_dataarray().mean()) == pytest.approx(
        value(found, "cv_tmle"), abs=0.01
    )


def scenario(name="W", mean=lambda d: 0.2 + 0.4 * d.A, **options):
    def covariates(rng, n):
        return pd.DataFrame({name: rng.normal(size=n)})

    return simulate.Scenario(covariates, mean, population=100, **options)


THREE = {"arms": (0, 1, 2), "mean": lambda d: 0.2 + 0.4 * (d.A == 1)}


@table(
    "advice, wrong, right",
    [
        ("Give two or more different labels", {"arms": (1, 1)}, {"arms": (0, 1)}),
        ("Rename it", {"name": "Y"}, {"name": "W"}),
        (
            "pass noise=",
            {"mean": lambda d: 1.6 * d.A - 1},
            {"mean": lambda d: 1.6 * d.A - 1, "noise": 0.5},
        ),
        (
            "return a column for each",
            THREE | {"propensity": lambda d: 0 * d.W + 0.5},
            THREE | {"propensity": lambda d: np.tile([0.2, 0.5, 0.3], (len(d), 1))},
        ),
    ],
)
def test_a_scenario_is_written_as_advised(advice, wrong, right):
    provoke(advice, lambda: scenario(**wrong).sample(10, 0))
    sample = scenario(**right).sample(4000, 0)
    assert scenario(**right).value(of.static(1)) == pytest.approx(0.6)
    assert sample.Y[sample.A == 1].mean() == pytest.approx(0.6, abs=3 * 0.5 / np.sqrt(2000))


def study(formula="Y ~ A", **options):
    options = {"n": 200, "replicates": 2, "learners": "glm", "folds": 2, "random_seed": 1} | options
    return simulate.run(scenario(), formula, ["all", "none"], **options)


@table(
    "advice, wrong",
    [
        ("Give a formula here", {"formula": stages()}),
        ("as in [('optimal', 'all')]", {"contrasts": ("all", "none")}),
        ("Restore those settings", {"n": 100}),
    ],
)
def test_a_simulation_is_run_as_advised(tmp_path, advice, wrong):
    right = {"checkpoint": tmp_path, "contrasts": [("all", "none")]}
    study(**right)
    provoke(advice, lambda: study(**right | wrong))
    truth = study(**right, replicates=3)["true_value"].sel(rule="all - none")
    assert float(truth.mean()) == pytest.approx(0.4)


@table(
    "advice, wrong, right, expected",
    [
        ("Write == to compare", ["--rule=k=2"], ["--rule=k==2"], least_squares(chance=DATA.k == 2)),
        ("Write LABEL=RULE", ["--rule=all", "--rule=all"], ["--rule=a=all", "--rule=b=all"], ALL),
        (
            "with text in quotes",
            ["--rule=stochastic(k / 4)"],
            ["--rule=stochastic('k / 4')"],
            least_squares(chance=DATA.k / 4),
        ),
        (
            "Add one",
            ["--scale=ratio"],
            ["--rule=all", "--rule=none", "--scale=ratio", "--contrast", "all", "none"],
            ALL,
        ),
        ("Use another name", ["--save=study.csv"], ["--rule=all"], ALL),
        (
            "Did you mean 'none'?",
            ["--rule=all", "--rule=none", "--contrast", "all", "non"],
            ["--rule=all", "--rule=none", "--contrast", "all", "none"],
            ALL,
        ),
    ],
)
def test_the_command(tmp_path, monkeypatch, capsys, advice, wrong, right, expected):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("study.csv", index=False)
    start = ["study.csv", "Z ~ A * x", "--learners=glm", "--folds=3", "--seed=1"]
    assert main([*start, *wrong]) == 2 and advice in capsys.readouterr().err
    assert main([*start, *right, "--save=fit.nc"]) == 0
    assert value(of.load("fit.nc")) == pytest.approx(expected)


def test_subgroups_are_merged():
    small = changed(
        part=np.where(DATA.home == 0, "alone", DATA.site), person=DATA.home.map("id{}".format)
    )
    found = fit(data=small.assign(merged=DATA.site), cluster="home")
    provoke("lies in one cluster, so it has no variance. Merge it", lambda: found.subgroups("part"))
    provoke("Merge some", lambda: found.subgroups("person"))
    first = found.subgroups("merged")["estimate"].sel(estimator="gcomp").values.flat[0]
    assert first == pytest.approx(lowest(DATA.site == "north"))


def test_an_estimator_is_added_and_the_model_fitted_again():
    without = fit(rules={"rule": of.optimal("~ x")}, estimators="tmle")
    provoke("Add it to estimators=", lambda: without.covariance("cv_tmle"))
    provoke("Fit again with that estimator", lambda: without.rules["rule"].fold_rules)
    found = fit(rules={"rule": of.optimal("~ x")}, estimators=["tmle", "cv_tmle"])
    error = found["std_error"].sel(estimator="cv_tmle").item()
    assert found.covariance("cv_tmle").squeeze() == pytest.approx(error**2)
    assert [each.predict(PEOPLE).tolist() for each in found.rules["rule"].fold_rules] == 3 * [
        [0, 1]
    ]


def test_rules_are_saved_a_few_at_a_time(result, tmp_path):
    provoke("Select only rules and estimators", lambda: rebuilt(result, left_out=[0]))
    of.Result(result.dataset.sel(rule=["none"])).save(tmp_path / "fit.nc")
    assert value(of.load(tmp_path / "fit.nc")) == pytest.approx(NONE)


def test_a_scenario_values_a_rule_once_it_is_fitted():
    truth = scenario()
    provoke("pass it from fit.rules", lambda: truth.value(of.optimal("~ W")))
    learned = fit("Y ~ A", truth.sample(1000, 0), {"rule": of.optimal("~ 1")}).rules["rule"]
    provoke("Leave it out for the population's", lambda: truth.value(learned, DATA[:0]))
    assert truth.value(learned) == pytest.approx(0.6)


def test_a_checkpoint_gets_a_new_folder(tmp_path):
    (tmp_path / "notes").write_text("Not a folder.")
    provoke("Name a new folder", lambda: study(checkpoint=tmp_path / "notes"))
    xr.testing.assert_allclose(study(checkpoint=tmp_path / "new"), study())


def test_a_posterior_is_corrected_in_each_imputation():
    copies = [changed(x=DATA.x.mask(DATA.index < 9, filled)) for filled in (-1.0, 1.0)]
    pooled = fit("Y ~ A + x", copies, propensity=0.5)
    provoke("Fit and evaluate each by itself", lambda: bayes.evaluate(pooled, DRAWS))
    each = [
        bayes.evaluate(fit("Y ~ A + x", copy, propensity=0.5), DRAWS, random_seed=1)
        for copy in copies
    ]
    joined = xr.concat([posterior.dataset["corrected"] for posterior in each], "chain")
    assert float(joined.mean()) == pytest.approx(DATA.Y[DATA.A == 1].mean(), abs=0.01)


def test_a_damaged_replicate_is_deleted_and_run_again(tmp_path):
    provoke("Check the folder's name", lambda: simulate.load(tmp_path))
    whole = study(checkpoint=tmp_path)
    (damaged := tmp_path / "replicate-1.json").write_text("{")
    provoke("a replicate's file can be deleted", lambda: study(checkpoint=tmp_path))
    damaged.unlink()
    xr.testing.assert_allclose(study(checkpoint=tmp_path), whole)


def people(rng, n):
    return pd.DataFrame({"W": rng.normal(size=n)})


def test_a_censored_scenario_is_written_as_advised():
    def censored(rate):
        return simulate.CensoredScenario(people, rate, lambda d: 0.1, horizon=1, population=100)

    provoke("such as np.exp(...)", lambda: censored(lambda d: -d.A).sample(10, 0))
    truth = censored(lambda d: np.exp(-d.A))
    options = {"n": 200, "replicates": 2, "learners": "glm", "folds": 2, "random_seed": 1}
    provoke("Write that", lambda: simulate.run(truth, "status ~ A", "all", **options))
    found = simulate.run(truth, "Surv(time, status) ~ A", "all", **options)["true_value"]
    assert float(found.mean()) == pytest.approx(1 - np.exp(-np.exp(-1)))


def test_a_staged_scenario_is_written_as_advised():
    parts = [people, lambda rng, d: d[[]]], lambda d: d.A1 + d.A2, 2 * [lambda d: True]
    provoke("Pass noise=", lambda: simulate.StagedScenario(*parts).sample(50, 0))
    truth = simulate.StagedScenario(*parts, noise=1, population=100)
    provoke("Give as many", lambda: truth.value(of.regime("all")))
    assert truth.value(of.regime("all", "all")) == pytest.approx(2)


def test_draws_are_labelled_by_the_datas_index():
    shuffled = DATA.sample(frac=1, random_state=0)
    result = fit("Y ~ A", shuffled, propensity=0.5)
    numbered = DRAWS.assign_coords(row=range(len(DATA)))
    provoke("Label the rows by the data's index", lambda: bayes.evaluate(result, numbered))
    found = bayes.evaluate(result, DRAWS.assign_coords(row=shuffled.index.values), random_seed=1)
    expected = DATA.Y[DATA.A == 1].mean()
    assert float(found.dataset["corrected"].mean()) == pytest.approx(expected, abs=0.01)


def test_the_corrected_posterior_is_reported_when_the_model_is_wrong():
    posterior = evaluate(DRAWS - 0.1)
    assert "Report 'corrected'" in repr(posterior)
    found, expected = posterior.dataset.sel(rule="all").mean(), DATA.Y[DATA.A == 1].mean()
    assert float(found["corrected"]) == pytest.approx(expected, abs=0.01)
    assert float(found["gcomp"]) == pytest.approx(expected - 0.1, abs=0.01)


def test_a_censored_time_has_draws_in_place_of_a_posterior():
    found = fit("Surv(w, k > 0) ~ A", horizon=3, better="lower")
    provoke("For draws of the values, use fit.draws()", lambda: bayes.evaluate(found, DRAWS))
    draws = found.draws(random_seed=1).to_dataarray()
    assert float(draws.mean()) == pytest.approx((DATA.w <= 3)[DATA.A == 1].mean(), abs=0.01)
