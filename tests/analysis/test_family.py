"""family= against statsmodels' own formula GLM, alone and with the other options."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_finite, assert_same, fit_glm, make_trial, refused, warned
from sklearn.linear_model import Ridge

import odtrformula as of
from odtrformula import cli, simulate
from odtrformula.inference.settings import Settings
from odtrformula.learners.regression.family import FamilyGLM, read_family
from odtrformula.learners.regression.glm import LinearGLM

pytestmark = pytest.mark.filterwarnings("ignore:The .* link function does not|Perfect separation")

families, links = sm.families, sm.families.links
GAMMA_LOG = families.Gamma(links.Log())
RIGHT = " ~ A * x + site"


def make_study(n=600):
    data, rng = make_trial(n), np.random.default_rng(1)
    data["x"] = data.x.clip(-2, 2)
    mean = np.exp(0.5 + 0.2 * data.x + 0.3 * data.A * data.x + 0.3 * (data.site == "west"))
    data["visits"], data["cost"] = rng.poisson(mean), rng.gamma(4, mean / 4)
    data["B"] = rng.integers(2, size=n)
    return data.assign(home=data.index // 3, gappy=data.visits.mask(data.index % 7 == 0))


DATA = make_study()


def gcomp(fit):
    return fit["estimate"].sel(estimator="gcomp", rule="all").item()


def expected(formula, family, data=DATA, weights=None):
    weight = None if weights is None else data[weights]
    model = smf.glm(formula, data, family=family, var_weights=weight).fit(tol=1e-11)
    return pytest.approx(
        np.average(model.predict(data.assign(A=1)), weights=weight), abs=1e-6, rel=0
    )


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("outcome", "given", "family"),
    [
        ("visits", "poisson", families.Poisson()),
        ("Y", "poisson", families.Poisson()),
        ("I(visits / k)", "quasipoisson", families.Poisson()),
        ("cost", "gamma", families.Gamma()),
        ("cost", "Gamma", families.Gamma()),
        ("cost", None, GAMMA_LOG),
        ("cost", None, families.InverseGaussian(links.Log())),
        ("visits", None, families.NegativeBinomial(alpha=0.5)),
        ("visits", None, families.Tweedie(var_power=1.5)),
        ("visits", None, families.Gaussian(links.Log())),
        ("Y", None, families.Binomial(links.Probit())),
        ("Y", None, families.Binomial(links.CLogLog())),
    ],
)
def test_gcomp_equals_statsmodels(outcome, given, family, weights):
    fit = fit_glm(outcome + RIGHT, DATA, "all", family=given or family, weights=weights)
    assert gcomp(fit) == expected(outcome + RIGHT, family, weights=weights)
    assert_finite(fit)


def test_doctor_visits_in_the_rand_experiment():
    data = sm.datasets.randhie.load_pandas().data.rename(columns={"idp": "A"})
    formula = "mdvis ~ A * (physlm + disea) + hlthp"
    fit = fit_glm(formula, data, "all", family="poisson")
    assert gcomp(fit) == expected(formula, families.Poisson(), data)


@pytest.mark.parametrize("right", ["A * x + site + I(2 * x)", "0 + site + A * x", "A * I(x * 1e9)"])
def test_aliasing_intercepts_and_the_units_of_covariates_change_nothing(right):
    fit = fit_glm(f"cost ~ {right}", DATA, "all", family="gamma")
    assert gcomp(fit) == expected("cost ~ A * x" + " + site" * ("site" in right), families.Gamma())


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("family", [families.Poisson(), families.InverseGaussian(links.Log())])
def test_the_outcomes_units_change_nothing(family, unit):
    fit = fit_glm("cost" + RIGHT, DATA.assign(cost=DATA.cost * unit), "all", family=family)
    assert gcomp(fit) / unit == expected("cost" + RIGHT, family)


def test_missing_outcomes_clusters_and_imputations():
    reference = expected("gappy" + RIGHT, families.Poisson())
    options = {"family": "poisson", "missing": "model", "cluster": "home"}
    assert gcomp(fit_glm("gappy" + RIGHT, DATA, **options)) == reference
    copies = [DATA.assign(visits=DATA.gappy.fillna(fill)) for fill in (1, 3)]
    each = [expected("visits" + RIGHT, families.Poisson(), copy).expected for copy in copies]
    fit = fit_glm("visits" + RIGHT, copies, "all", family="poisson")
    assert gcomp(fit) == pytest.approx(np.mean(each), abs=1e-6)


def test_the_default_library_learns_a_rule_whatever_the_jobs():
    model = of.Model("visits" + RIGHT, DATA, family="poisson")
    one, two = (model.fit(folds=3, repeats=2, random_seed=1, n_jobs=n) for n in (1, 2))
    assert_same(one, two, 0)
    people = pd.DataFrame({"x": [-1.5, 1.5], "site": "west"})
    assert one.rules["optimal"].predict(people).tolist() == [0, 1]


def test_only_the_outcomes_glms_follow_the_family():
    def fitted_by_statsmodels(**options):
        model = of.Model("visits" + RIGHT, DATA.head(100), family="poisson", **options)
        return [
            (role, each.name)
            for role, regression in model._compiled.steps[0].regressions.items()
            for each in regression.library.candidates
            if isinstance(each.estimator, FamilyGLM)
        ]

    assert fitted_by_statsmodels() == [("outcome", "glm")]  # too few rows for a Gaussian one
    learners = ["mean", "main_terms", "~ A + x", "tree"]
    found = fitted_by_statsmodels(learners=learners, propensity_learners="glm")
    assert found == [("outcome", "main_terms"), ("outcome", "~ A + x")]


@pytest.mark.parametrize("first", ["A * x", "A + x"])  # the first fits its response exactly
@pytest.mark.parametrize(
    ("outcome", "family"),
    [("visits", families.Poisson()), ("cost", GAMMA_LOG), ("Y", families.Binomial(links.Probit()))],
)
def test_an_earlier_stage_regresses_the_later_stages_means(outcome, family, first):
    formulas = [f"{outcome} ~ {first}", f"{outcome} ~ A * x + B"]
    last = smf.glm(formulas[1], DATA, family=family).fit(tol=1e-11)
    passed = DATA.assign(**{outcome: last.predict(DATA.assign(B=1))})
    earlier = smf.glm(formulas[0], passed, family=family).fit(tol=1e-13, scale=1.0)
    given = [of.Stage(formulas[0], treatment="A"), of.Stage(formulas[1], treatment="B")]
    fit = fit_glm(given, DATA, "all", family=family)
    assert gcomp(fit) == pytest.approx(earlier.predict(DATA.assign(A=1)).mean(), abs=1e-6)
    assert not fit._view().settings.warnings


def test_later_costs_are_regressed_linearly(monkeypatch):
    responses, fit = [], FamilyGLM.fit
    monkeypatch.setattr(FamilyGLM, "fit", lambda s, X, y: responses.append(y) or fit(s, X, y))
    given = [of.Stage("cost ~ A * x", treatment="A"), of.Stage("cost ~ A + B * x", treatment="B")]
    assert_finite(fit_glm(given, DATA, of.optimal(cost=0.01), family=GAMMA_LOG))
    assert min(map(np.min, responses)) > 0  # the share of a cost is zero for the untreated


def test_a_response_below_zero_from_a_later_flexible_fit_keeps_its_mean():
    X = DATA[["x"]].to_numpy()
    y = LinearGLM().fit(X, DATA.visits).predict(X) * 3 - 4
    assert y.min() < -y.mean() < 0
    fitted = FamilyGLM(read_family("poisson")[1]).fit(X, y).predict(X)
    np.testing.assert_allclose([fitted.mean(), X[:, 0] @ fitted], [y.mean(), X[:, 0] @ y])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_steps_to_negative_means_are_halved():
    data = sm.datasets.randhie.load_pandas().data
    X, y = data[["physlm", "disea", "hlthg", "hlthf", "hlthp"]].to_numpy(), data.mdvis.values + 1.0
    X = np.column_stack([X, X * data[["idp"]].to_numpy(), data[["idp", "lpi", "fmde"]]])
    assert sm.GLM(y, sm.add_constant(X), families.Gamma()).fit().mu.min() < 0
    fitted = FamilyGLM(read_family("gamma")[1]).fit(X, y).predict(X)
    assert fitted.min() > 0
    np.testing.assert_allclose(X.T @ fitted, X.T @ y, rtol=1e-6)  # the likelihood's equations


def test_an_impossible_mean_is_never_used():
    data = DATA.assign(x=DATA.x.mask(DATA.index == DATA.A.idxmin(), 8))
    with refused("'glm'.*an impossible mean, -.*Use the log link.*add 'auto'"):
        fit_glm("cost ~ A * x", data, "all", family="gamma")
    with warned("'glm' failed in some training sets.*impossible mean"):
        assert_finite(fit_glm("cost ~ A * x", data, "all", family="gamma", learners="auto"))
    fit = fit_glm("cost ~ A * x", data, "all", family=GAMMA_LOG)
    assert gcomp(fit) == expected("cost ~ A * x", GAMMA_LOG, data)


def test_a_wild_mean_gets_a_warning():
    data = DATA.assign(x=DATA.x.mask(DATA.index == DATA.A.idxmin(), 20))
    with warned("over 10 times the largest outcome"):
        fit_glm("visits ~ A * x", data, "all", family="poisson")


def test_a_fit_that_does_not_converge_is_refused(monkeypatch):
    with refused("did not converge.*Use family='binomial'"):
        fit_glm(
            "Y ~ A * x", DATA.assign(Y=DATA.x > 0), "all", family=families.Binomial(links.Log())
        )
    monkeypatch.setattr(sm.GLM.__module__ + "._check_convergence", lambda *_: False)
    with refused("did not converge.*fewer terms"):
        fit_glm("visits ~ A", DATA, "all", {"estimators": "gcomp"}, family="poisson")


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("Z ~ A", "poisson", "negative in .* rows.*family='gaussian'"),
        ("Z ~ A", "gamma", "negative in"),
        ("Z ~ A", families.Tweedie(var_power=1.5), "negative in"),
        ("visits ~ A", "gamma", "zero in .* rows.*family='quasipoisson'"),
        ("visits ~ A", families.Tweedie(var_power=2), "zero in"),
        ("visits ~ A", families.Binomial(links.Probit()), "needs an outcome of 0 and 1"),
        ("visits ~ A", "poison", "Choose from .*'poisson'"),
        ("visits ~ A", families.Poisson, "with its brackets"),
        ("visits ~ A", links.Log(), "is not valid"),
        ("visits ~ A + offset(log(w))", "poisson", r"I\(events / time\)"),
    ],
)
def test_refusals(formula, family, message):
    with refused(message):
        of.Model(formula, DATA, family=family)


def test_a_censored_time_has_no_family():
    with refused("no meaning for a censored time"):
        of.Model("Surv(w, Y) ~ A", DATA, family="poisson", horizon=3, better="lower")


class Sampler(Ridge):
    runs_sampler = True


def test_learners_that_ignore_the_family_are_named():
    with warned("family= has no effect on 'tree'"):
        model = of.Model("visits ~ A * x", DATA, family="poisson", learners="tree")
    assert "Poisson" not in repr(model)
    with warned("family= has no effect on 'Sampler'"):
        of.Model("visits ~ A * x", DATA, family="poisson", learners=["glm", Sampler()])


def test_the_compiled_families_stay_compiled_and_another_link_stays_binary():
    for outcome, family in (("Y", families.Binomial()), ("Z", families.Gaussian())):
        fit = fit_glm(outcome + RIGHT, DATA, family=family)
        assert fit._view().settings.glm_family is None
        assert_same(fit, fit_glm(outcome + RIGHT, DATA), 0)
    fit = fit_glm("Y" + RIGHT, DATA, family=families.Binomial(links.Probit()))
    assert_finite(fit.contrast("all", "none", scale="odds_ratio"))


def test_the_family_is_printed_saved_and_reported(tmp_path):
    words = "NegativeBinomial(alpha=0.5) family with the log link"
    family = families.NegativeBinomial(alpha=0.5)
    model = of.Model("visits ~ A * x", DATA, family=family, learners="glm")
    assert words in repr(model)
    model.fit("all", random_seed=1).save(tmp_path / "fit.nc")
    fit = of.load(tmp_path / "fit.nc")
    fit.report(tmp_path / "report.html")
    assert f"{words}, and were fitted by statsmodels" in (tmp_path / "report.html").read_text()
    older = json.loads(fit._view().settings.to_json())
    assert older.pop("glm_family") == words
    assert Settings.from_json(json.dumps(older)).glm_family is None


def test_the_command_line(tmp_path, capsys):
    DATA.to_csv(path := tmp_path / "study.csv", index=False)
    flags = ["--family=poisson", "--learners=glm", "--rule=all", "--save", str(tmp_path / "f.nc")]
    assert cli.main([str(path), "visits" + RIGHT, *flags]) == 0
    assert gcomp(of.load(tmp_path / "f.nc")) == expected("visits" + RIGHT, families.Poisson())


def test_a_checkpoint_tells_links_apart(tmp_path):
    options = {"n": 200, "replicates": 2, "learners": "glm", "checkpoint": tmp_path}
    arguments = "independent", "Y ~ A + W1", "all"
    for _ in range(2):
        simulate.run(*arguments, family=families.Binomial(links.Probit()), **options)
    with pytest.raises(of.OdtrError):
        simulate.run(*arguments, family=families.Binomial(links.CLogLog()), **options)


def test_statsmodels_is_not_imported_until_it_is_needed():
    script = (
        "import sys, odtrformula as of; from odtrformula import simulate\n"
        "data = simulate.scenario('independent').sample(200, random_seed=1)\n"
        "of.Model('Y ~ A * W1', data, family='binomial', learners='glm').fit(repeats=1)\n"
        "assert 'statsmodels' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
