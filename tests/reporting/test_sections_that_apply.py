"""The report leaves out a summary that does not apply, and never one that failed."""

import numpy as np
import pytest
from helpers import fit_glm, make_trial, refused
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import odtrformula as of

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
FORMULA, STATIC = "Z ~ A * (x + w)", {"all": "all", "none": "none"}
TITLES = {
    "heterogeneity": "Does the effect vary",
    "importance": "What drives the rule",
    "profile": "Whom the rule",
    "effect_by": "It was picked for looking important",
    "balance": "Balance between the arms",
    "sensitivity": "Sensitivity to unmeasured",
}
NEED_BLIPS = {"heterogeneity", "importance", "effect_by"}


def left_out(fit, folder, *contrasts, **options):
    fit.report(folder / "page.html", *contrasts, **options)
    page = (folder / "page.html").read_text(encoding="utf-8")
    return {name for name, title in TITLES.items() if title not in page}


@pytest.fixture(scope="module")
def fit():
    return fit_glm(FORMULA, make_trial())


def test_a_full_fit_has_every_summary(fit, tmp_path):
    assert left_out(fit, tmp_path) == set()


@pytest.mark.parametrize(
    "computation",
    [
        "result.explaining.test_heterogeneity",
        "result.explaining.rises_in_error",
        "result.explaining.effect_curve",
        "explain.characteristics.profile",
        "explain.characteristics.balance",
        "explain.sensitivity.exposures",
    ],
)
def test_a_fault_in_a_summary_stops_the_report(computation, monkeypatch, tmp_path):
    def fail(*_):
        raise of.OdtrError("a real fault")

    monkeypatch.setattr(f"odtrformula.{computation}", fail)
    with refused("a real fault"):
        fit_glm(FORMULA, make_trial()).report(tmp_path / "page.html")
    assert not (tmp_path / "page.html").exists()


def test_a_saved_fit_keeps_its_importances_but_a_bare_dataset_does_not(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    assert left_out(of.load(tmp_path / "fit.nc"), tmp_path) == set()
    assert left_out(of.Result(fit.dataset), tmp_path) == {"importance", "effect_by"}


def test_only_a_contrast_of_two_rules_with_its_fits_has_bounds(fit, tmp_path):
    groups = fit.subgroups("x", breaks=[0])
    contrasts = [
        groups,
        groups.contrast("all", "none"),
        groups.contrast("all [x < 0]", "all [x >= 0]"),
        fit.derive("all - none"),
        of.Result(fit.contrast("all", "none").dataset),
    ]
    assert left_out(fit, tmp_path, contrasts) == {"sensitivity"}


@pytest.mark.parametrize("estimator", ["gcomp", "iptw"])
def test_a_fit_without_cross_validation_has_no_blips_or_bounds(estimator, tmp_path):
    rules = STATIC | ({"learned": "optimal"} if estimator == "gcomp" else {})
    fit = fit_glm(FORMULA, make_trial(), rules, {"estimators": estimator})
    assert left_out(fit, tmp_path) >= NEED_BLIPS | {"sensitivity"}


def test_a_classifier_has_no_blips(tmp_path):
    rule = of.optimal(learners=[LogisticRegression()], metalearner="vote")
    assert left_out(fit_glm(FORMULA, make_trial(), STATIC | {"r": rule}), tmp_path) == NEED_BLIPS


def test_a_small_study_cannot_be_cut_into_groups(tmp_path):
    assert left_out(fit_glm(FORMULA, make_trial(39)), tmp_path) == NEED_BLIPS


def test_a_model_without_covariates_has_none_to_describe(tmp_path):
    fit = fit_glm("Z ~ A", make_trial(), STATIC | {"r": of.optimal("~ 1", learners="glm")})
    assert left_out(fit, tmp_path) >= {"importance", "profile", "balance"}


def test_terms_that_shuffling_breaks_have_no_importances(tmp_path):
    data = make_trial().assign(above=lambda d: d.x + d.w)
    rule = of.optimal("~ x + log(above - x)", learners="glm")
    fit = fit_glm(FORMULA, data, STATIC | {"r": rule})
    assert left_out(fit, tmp_path) == {"importance", "effect_by"}
    fit.save(tmp_path / "fit.nc")  # which keeps the refusal, as text
    for each in (fit, of.load(tmp_path / "fit.nc")):
        assert left_out(each, tmp_path) == {"importance", "effect_by"}
        with refused("shuffled apart"):
            each.importance()


@pytest.mark.parametrize("refusal", ["No level", "the limit is", "too few values"])
def test_a_sparse_covariate_has_no_plot_of_the_effect(refusal, tmp_path):
    data = make_trial(1200)
    order = data.x.rank().astype(int) - 1
    options = {}
    if refusal == "too few values":
        data["g"] = data.x.where(order >= 1160, 0)
        data["Z"] += 10 * data.A * data.g
    else:
        data["g"] = (order // (20 if refusal == "the limit is" else 300)).map("level {}".format)
    if refusal == "No level":
        data["clinic"], options = order // 150, {"cluster": "clinic"}
    rule = of.optimal("~ g", learners="glm")
    fit = fit_glm(FORMULA, data, STATIC | {"r": rule}, **options)
    with refused(refusal):
        fit.effect_by("g")
    assert left_out(fit, tmp_path) == {"effect_by"}


def test_weights_too_large_to_bound_have_no_sensitivity(tmp_path):
    data, rng = make_trial(), np.random.default_rng(1)
    data["A"] = 1 * (rng.random(len(data)) < expit(3 * data.x))
    data.loc[data.x.idxmin(), "A"] = 1
    fit = fit_glm(FORMULA, data, STATIC, propensity_bound=0.001)
    with refused("mean square negative"):
        fit.contrast("all", "none").sensitivity()
    assert "sensitivity" in left_out(fit, tmp_path)


def test_a_stage_whose_people_differ_between_imputations_is_not_described(tmp_path):
    data = make_trial().assign(B=np.arange(len(make_trial())) % 2)
    copies = [data.assign(R=1 * (data.w > cut)) for cut in (2, 2.2)]
    stages = [
        of.Stage("Z ~ A * x", treatment="A"),
        of.Stage("Z ~ B * w", treatment="B", eligible="R == 1"),
    ]
    fit = fit_glm(stages, copies)
    with refused("differ in who faced"):
        fit.balance(stage="B")
    assert "balance" not in left_out(fit, tmp_path)  # the first stage has one
