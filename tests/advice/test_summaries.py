"""The advice in the summaries' errors and warnings, followed to a right answer."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, fit_glm, make_sites, refused, warned
from scipy.special import expit

import odtrformula as of

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
STATIC = ["all", "none"]
ONCE = {"folds": 3, "repeats": 1}


def trial(n=1500):
    """The effect is 1 + x, so 1 on average, and the untreated mean is 2."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "A": rng.integers(2, size=n)})
    data["kind"] = np.where(data.index % 2, "odd", "even")
    return data.assign(Y=rng.normal(2 + data.A * (1 + data.x), 0.5))


def analyse(data=None, rules=("optimal", *STATIC), formula="Y ~ A * x", fit=None, **options):
    data = trial() if data is None else data
    return fit_glm(formula, data, list(rules), ONCE | (fit or {}), **options)


@pytest.fixture(scope="module")
def fit():
    return analyse()


def assert_near(found, truth):
    """Within three of its own standard errors, which must be small enough to mean something."""
    found = found.dataset if hasattr(found, "dataset") else found
    found = found.sel(estimator="cv_tmle") if "estimator" in found.dims else found
    error = found["std_error"].values.ravel()
    assert (error < 0.3).all()
    assert (abs(found["estimate"].values.ravel() - truth) <= 3 * error).all()


def assert_bounds_are_the_trials(found):
    """The residual variance is 1 / 4 and the weights' mean square is 4, so S is 1."""
    bias = (found["upper"] - found["estimate"]).values
    np.testing.assert_allclose(bias, 0.03 / np.sqrt(0.97), rtol=0.1)


def in_silence():
    return warnings.catch_warnings(action="error", category=of.OdtrWarning)


# Ranking people


def test_fewer_groups_leave_enough_in_each(fit):
    with refused("at least 2, and leave 10 people"):
        fit.heterogeneity(groups=151)
    half = np.sqrt(2 / np.pi)
    assert_near(fit.heterogeneity(groups=2).dataset.isel(measure=[3, 4]), [1 - half, 1 + half])


def test_the_corrected_variance_compares_people_across_sites():
    data = make_sites()

    def by_site(variance):
        options = {"folds": 10, "variance": variance}
        return analyse(data, ["optimal"], "Y ~ A * (volume + W)", options, cluster="site")

    paper, corrected = by_site("paper"), by_site("corrected")
    for summary in (paper.heterogeneity, paper.gain_curve):
        with warned("'volume' lies between folds.*variance='corrected'"):
            summary()
    with in_silence():
        found = corrected.heterogeneity()["estimate"].sel(measure="top_less_bottom")
    assert found == pytest.approx(np.ptp(np.sort(data.effect).reshape(4, -1).mean(1)), abs=0.4)


def test_a_term_that_cannot_be_shuffled_works_as_a_column():
    data = trial().assign(start=lambda d: 50.0 * (d.index % 3))
    data["end"] = data.start + np.exp(data.x)
    with refused("Compute such a term as a column"):
        analyse(data, [of.optimal("~ log(end - start)")], "Y ~ A * log(end - start)").importance()
    found = analyse(data.assign(stay=np.log(data.end - data.start)), ["optimal"], "Y ~ A * stay")
    assert found.importance()["importance"].item() == pytest.approx(2, rel=0.15)


# Levels, subgroups and terms


def test_merged_levels_have_enough_clusters():
    data = trial().assign(site=lambda d: d.index % 40, half=lambda d: d.index % 40 // 20)
    fit = analyse(data.assign(pair="pair " + (data.site // 2).astype(str)), cluster="site")
    with refused("Merge some"):
        fit.effect_by("pair")
    assert_near(fit.effect_by("half"), 1)


def test_breaks_serve_a_column_with_too_few_values_for_a_curve():
    data = trial().assign(dose=lambda d: np.where(d.index < 60, d.index + 1, 0))
    fit = analyse(data)
    with refused("Give breaks="):
        fit.effect_by("dose")
    assert_near(fit.effect_by("dose", breaks=[1]), 1)


@pytest.mark.parametrize(
    ("column", "breaks", "message", "mended"),
    [
        ("x", 0, r"write breaks=\[0\]", [0]),
        ("x", None, r"Say where to cut it, as in breaks=\[", [0]),
        ("x", None, "into how many groups", 2),
        ("x", "half", "a list of cut points, .* or a count", 2),
        ("x", list(np.linspace(-1, 1, 500)), "Merge some", [0]),
        ("kind", [0], "Leave out breaks=", None),
    ],
)
def test_subgroups_are_cut_as_advised(fit, column, breaks, message, mended):
    with refused(message):
        fit.subgroups(column, breaks=breaks)
    truth = 1 + (column == "x") * np.sqrt(2 / np.pi) * np.array([-1, 1])
    assert_near(fit.subgroups(column, breaks=mended).contrast(*STATIC), truth)


@pytest.mark.parametrize("fault", ["lies in one cluster", "Nobody in", "empty in some imputations"])
def test_a_subgroup_that_cannot_stand_alone_is_merged(fault):
    data = trial().assign(site=lambda d: d.index // 30, fold=lambda d: d.index // 30 % 3)
    split = data.assign(part=data.kind.mask(data.site == 0, "rare"))
    options = {}
    if fault == "lies in one cluster":
        options = {"cluster": "site"}
    elif fault == "Nobody in":  # the online estimator does not score the first fold
        options = {"fit": {"folds": "fold", "estimators": ["cv_tmle", "online"]}}
    else:
        split = [data.assign(part=(data.index % 2).where(data.site > 0, each)) for each in (2, 1)]
        options = {"formula": "Y ~ A * x + part"}
    fit = analyse(split, STATIC, **options)
    with refused(f"{fault}.*Merge it"):
        fit.subgroups("part")
    assert_near(fit.subgroups("kind").contrast(*STATIC), 1)


def test_merging_a_level_that_one_imputation_lacks_gives_effect_modifiers():
    data = trial()
    copies = [data.assign(k=(data.index % 2).where(data.index > 30, each)) for each in (1, 2)]
    rules = [of.optimal("~ x + factor(k)")]
    with refused("Merge rare levels"):
        analyse(copies, rules).effect_modifiers()
    table = analyse([each.replace({"k": {2: 0}}) for each in copies], rules).effect_modifiers()
    np.testing.assert_allclose(table.estimate, [1, 1, 0], atol=0.15)


def test_fewer_terms_give_effect_modifiers():
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(60, 60))).add_prefix("n")
    data = trial(60).join(noise)
    rules = {"wide": "~ x + " + " + ".join(noise), "narrow": "~ x"}
    fit = fit_glm("Y ~ A * x", data, rules, ONCE, propensity=0.5)
    with refused("Use fewer"):
        fit.effect_modifiers("wide")
    assert_near(fit.effect_modifiers("narrow").to_xarray(), 1)


# Contrasts


def test_other_scales_serve_where_an_odds_ratio_does_not(fit):
    with refused("Use scale='difference' or 'ratio'"):
        fit.contrast(*STATIC, scale="odds_ratio")
    assert_near(fit.contrast(*STATIC, scale="difference"), 1)
    assert_near(fit.contrast(*STATIC, scale="ratio"), 1.5)


def test_a_difference_serves_where_a_ratio_is_undefined():
    fit = analyse(trial().assign(Y=lambda d: d.Y - 2.5), STATIC)
    with refused("Use a difference"):
        fit.contrast(*STATIC, scale="ratio")
    assert_near(fit.contrast(*STATIC), 1)


def test_contrasts_start_from_values_and_name_rules(fit):
    with refused("Start from the fit's values"):
        fit.contrast(*STATIC).derive("2 * `all - none`")
    with refused("text such as 'a - b'"):
        fit.derive({"gap": 1})
    with refused("Give at least one"):
        fit.contrast("all", [])
    assert_near(fit.derive({"twice": "2 * (all - none)", "gap": "all - none"}), [2, 1])
    assert_near(fit.contrast("all", ["none"]), 1)


# Sensitivity


def test_bounds_come_from_a_contrast_by_cv_tmle(fit):
    with refused(r"fit.contrast\('all', 'none'\).sensitivity\(\)"):
        fit.sensitivity()
    with refused("Use 'cv_tmle'"):
        fit.contrast("all", "none").sensitivity(estimator="gcomp")
    assert_bounds_are_the_trials(fit.contrast("all", "none").sensitivity(estimator="cv_tmle"))


def test_adding_cv_tmle_gives_the_outcome_regression():
    with refused("Add 'cv_tmle' to estimators="):
        analyse(rules=STATIC, fit={"estimators": ["iptw"]}).contrast(*STATIC).sensitivity()
    fit = analyse(rules=STATIC, fit={"estimators": ["iptw", "cv_tmle"]})
    assert_bounds_are_the_trials(fit.contrast(*STATIC).sensitivity())


def test_an_old_contrast_is_taken_again_from_its_fit():
    files = FIXTURES.parent / "released" / "files"
    with refused("Take it again from the fit"):
        of.load(files / "contrast_v1.nc").sensitivity()
    gap = of.load(files / "clusters_v1.nc").contrast("learned", "none")
    found = gap.sensitivity(0, 0)
    assert found["ci_low"].item() == pytest.approx(gap["ci_low"].sel(estimator="cv_tmle").item())


@pytest.mark.parametrize(("floor", "told"), [(0.01, warned), (0.003, refused)])
def test_large_weights_are_steadied_by_a_floor_or_by_leaving_people_out(floor, told):
    """One is treated against all odds. Within the overlap, the weights' mean square is known."""
    data, rng = trial(), np.random.default_rng(1)
    data["A"] = 1 * (rng.random(len(data)) < expit(1.5 * data.x))
    data.loc[data.x.idxmin(), "A"] = 1
    data["Y"] = rng.normal(data.A + data.x, 0.5)
    gap = analyse(data, STATIC, propensity_bound=floor).contrast(*STATIC)
    with told("Raise propensity_bound=, or leave out"):
        gap.sensitivity()
    for kept, bound in ((data, 0.1), (data[data.x.abs() < 1.5], floor)):
        gap = analyse(kept, STATIC, propensity_bound=bound).contrast(*STATIC)
        with in_silence():
            found = gap.sensitivity(0.5, 0.5)
        chance = expit(np.outer(kept.x, [-1.5, 1.5]))
        floored = chance.clip(bound)
        square = (2 / floored - chance / floored**2).sum(axis=1).mean()
        bias = (found["upper"] - found["estimate"]).item()
        assert bias == pytest.approx(np.sqrt(square / 8), rel=0.15)


# Curves and censoring


def followed(n=1500, late_end=10.0):
    """Treatment halves a hazard of 1 / 4. Follow-up ends at 10, or for late entrants sooner."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"A": rng.integers(2, size=n), "late": rng.integers(2, size=n)})
    event, end = rng.exponential(4 + 4 * data.A), np.where(data.late, late_end, 10)
    return data.assign(time=np.minimum(event, end), status=1 * (event <= end))


def risks(data, horizon=4, formula="Surv(time, status) ~ A", **options):
    options = {"better": "lower", "periods": 4, "propensity": 0.5} | options
    return analyse(data, STATIC, formula, horizon=horizon, **options)


def risk_difference(time):
    return np.exp(-np.asarray(time) / 4) - np.exp(-np.asarray(time) / 8)


def test_curves_come_from_a_censored_time_and_the_whole_fit(fit, tmp_path):
    with refused(r"Surv\(time, status\)"):
        fit.curves()
    whole = risks(followed())
    with refused("Start from the whole fit, or its saved file"):
        of.Result(whole.contrast(*STATIC).dataset).curves()
    whole.save(tmp_path / "fit.nc")
    for start in (whole, of.load(tmp_path / "fit.nc")):
        assert_near(start.contrast(*STATIC).curves(), risk_difference([1, 2, 3, 4]))


def test_a_curve_of_the_other_measure_needs_a_contrast_or_its_own_fit():
    fit, truth = risks(followed()), -risk_difference([1, 2, 3, 4])
    with refused(r"Use contrast\(\), or fit with measure='survival'"):
        fit.derive("all - none").curves(measure="survival")
    assert_near(fit.contrast(*STATIC).curves(measure="survival"), truth)
    again = risks(followed(), measure="survival", better="higher")
    assert_near(again.derive("all - none").curves(measure="survival"), truth)


def test_an_earlier_horizon_serves_those_who_were_all_censored():
    data = followed(late_end=1.5)
    with warned("Heavy censoring: .* Choose an earlier horizon"):
        risks(data).subgroups("late")
    found = risks(data, horizon=1).effect_by("late")
    assert not any(found["caveat"].values.flat)
    assert_near(found, risk_difference(1))


def test_a_subgroups_column_in_the_formula_mends_the_censoring():
    data = followed(4000)
    end = np.random.default_rng(1).exponential(np.where(data.late, 3, 100))
    data = data.assign(status=data.status * (data.time <= end), time=np.minimum(data.time, end))
    with warned("Add what sets them apart"):
        risks(data, periods=8).subgroups("late")
    found = risks(data, formula="Surv(time, status) ~ A + late", periods=8).effect_by("late")
    assert not any(found["caveat"].values.flat)
    assert_near(found, risk_difference(4))


def test_cv_tmle_stays_in_range_where_a_few_weights_carry_an_effect_out_of_it():
    data = trial(300).assign(Y=lambda d: 1 * (d.index % 5 == 0))
    data["chance"] = np.where(data.index == data.index[data.A * data.Y == 1][0], 0.001, 0.5)
    fit = analyse(data, formula="Y ~ A + x", propensity="chance")
    assert "'cv_tmle' in subgroups() stays in range" in " ".join(
        repr(fit.effect_by("kind")).split()
    )
    with warned("'cv_tmle' stays in range"):
        groups = fit.subgroups("kind")
    values = groups["estimate"].sel(estimator="cv_tmle")
    assert ((values >= 0) & (values <= 1)).all()
    with warned(r"See diagnostics\(\)"):
        fit.effect_modifiers()
    assert fit.diagnostics()["largest_weight"].sel(rule="all") == pytest.approx(1000)
    with warned("value rules with a budget= by 'cv_tmle'"):
        fit.gain_curve()
    rules = {"half": of.optimal(budget=0.5), "none": "none"}
    rationed = fit_glm("Y ~ A + x", data, rules, ONCE, propensity="chance")
    assert abs(rationed.contrast(*rules)["estimate"].sel(estimator="cv_tmle")) <= 1
