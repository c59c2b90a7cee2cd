"""Messages about the times of decisions and of curves, with their advice followed to an answer."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from following import follow, provoke, table
from helpers import assert_same
from timed_trials import SURV, Trial, analyse

import odtrformula as of

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
OWN, COMMON = Trial(refusal=0.1).draw(400), Trial(6, leaving=(0.2, 0.2)).draw(400)
RESPONDER = OWN.index == OWN.A2.first_valid_index()
REFUSER = (OWN.R == 1) & OWN.A2.isna()


def fit(data=OWN, at="at", first=None, formula="A1 + W", left=SURV, **options):
    stages = [
        of.Stage(left + formula, treatment="A1", at=first),
        of.Stage(left + "A2 + L", treatment="A2", eligible="R == 1", at=at),
    ]
    return analyse(stages, data, fit={"folds": "fold", "estimators": "iptw_dr"}, **options)


def changed(data, rows, **values):
    return data.assign(**{name: data[name].mask(rows, new) for name, new in values.items()})


@cache
def right(at):
    return fit(OWN if at == "at" else COMMON, at)


LATE = OWN.assign(time=OWN.time + 2, at=OWN["at"] + 2)
DAYS = OWN.assign(at=pd.to_timedelta(OWN["at"].dropna(), "D"))
UNTIMED = changed(OWN, REFUSER, at=np.nan)
DIED = COMMON.time < 6
FOLLOWED = changed(OWN, REFUSER, time=30)


@table(
    "advice, wrong, mended",
    [
        ("needs at=, the time of its decision", {"at": None}, {}),
        ("a column's name, or a time in the outcome's units", {"at": -1}, {}),
        ("at='att' is not a column of the data", {"at": "att"}, {}),
        ("Remove it there", {"formula": "A1 + W + at"}, {}),
        (
            "subtract it from the outcome's time and from every later at=",
            {"data": LATE, "first": 2},
            {"data": LATE.assign(time=LATE.time - 2, at=LATE["at"] - 2), "first": 0},
        ),
        (
            "Give the time from the first decision, in the units of 'time'",
            {"data": OWN.assign(at=OWN["at"].map("month {}".format, na_action="ignore"))},
            {},
        ),
        (
            "Give the time from the first decision, in the units",
            {"data": DAYS},
            {"data": DAYS.assign(at=DAYS["at"] / pd.Timedelta(days=1))},
        ),
        (
            "is blank, although 'A2' is recorded, in 1 row",
            {"data": changed(OWN, RESPONDER, at=np.nan)},
            {},
        ),
        (
            "For anyone who refused the decision, it is when they refused",
            {"data": UNTIMED},
            {"data": changed(UNTIMED, REFUSER, at=UNTIMED.time)},
        ),
        ("Count both from the first decision", {"data": OWN.assign(at=30 * OWN["at"])}, {}),
        (
            "had left before this decision, blank 'A2' and 'at'",
            {"data": changed(OWN, OWN.R == 0, at=99)},
            {},
        ),
        ("count every time from the first decision", {"data": changed(OWN, RESPONDER, at=-1)}, {}),
        (
            "censor them at its time, even if they were followed for longer",
            {"data": FOLLOWED},
            {"data": changed(FOLLOWED, REFUSER, time=FOLLOWED["at"], status=0)},
        ),
    ],
)
def test_each_persons_own_time(advice, wrong, mended):
    provoke(advice, lambda: fit(**wrong))
    assert_same(follow(advice, lambda: fit(**mended)), right("at"), 1e-5)


@table(
    "advice, wrong",
    [
        ("Choose a later horizon", {"data": COMMON, "horizon": 6}),
        ("had left before this decision, blank 'A2'.", {"data": changed(COMMON, DIED, A2=0)}),
    ],
)
def test_a_common_time(advice, wrong):
    provoke(advice, lambda: fit(at=6, **wrong))
    found, truth = follow(advice, lambda: fit(COMMON, 6)), Trial(6).truth([24])
    assert (abs(found["estimate"] - truth) < 3 * found["std_error"]).all()


def test_an_error_names_the_rows_by_their_index():
    data = changed(OWN, RESPONDER, at=99).rename(index="p{}".format)
    provoke(f"in 1 row, with the index 'p{RESPONDER.argmax()}'", lambda: fit(data))


def test_people_who_left_at_a_visit_are_not_taken_for_ineligible():
    """Those with a high L leave at the visit more often, and their eligibility is never known."""
    trial, advice = Trial(6, leaving=(0.3, 0.3)), "leave blank for them what eligible= reads"
    data = trial.draw(5000)
    left = data.time == 6
    provoke(advice, lambda: fit(changed(data, left, R=0, A2=np.nan), 6))
    found = follow(advice, lambda: fit(changed(data, left, R=np.nan, A2=np.nan), 6))
    assert (abs(found["estimate"] - trial.truth([24])) < 3 * found["std_error"]).all()


def test_stages_are_listed_in_time_order():
    data = COMMON.assign(B=np.where(COMMON.time > 3, COMMON.index % 2, np.nan))
    first, last = Trial(6).stages()
    middle = of.Stage(SURV + "B", treatment="B", at=3)
    provoke("List the stages in time order", lambda: analyse([first, last, middle], data))
    found = analyse([first, middle, last], data).dataset.sel(estimator=["cv_tmle"])
    assert (abs(found["estimate"] - Trial(6).truth([24])) < 3 * found["std_error"]).all()


def test_a_time_that_was_fixed_in_advance_is_copied():
    data = COMMON.assign(at=np.where(DIED, np.nan, 6.0), planned=6.0)
    provoke("give that stage a copy", lambda: fit(data, formula="A1 + W + at"))
    assert_same(fit(data, formula="A1 + W + planned"), right(6), 1e-5)


def test_a_decision_time_needs_a_censored_outcome():
    provoke("Write Surv(time, status) on the left", lambda: fit(left="status ~ ", horizon=None))
    found = right("at")
    assert (abs(found["estimate"] - Trial().truth([24])) < 3 * found["std_error"]).all()


@cache
def one_stage(horizon=12, **options):
    quick = {"folds": "fold", "estimators": "iptw_dr"}
    return analyse(SURV + "A1 + W", OWN, fit=quick, treatment="A1", horizon=horizon, **options)


@pytest.mark.parametrize(
    "times", [13, -1, [], [np.nan], "6", [[1, 2]], [True], np.linspace(0, 9, 10**5)]
)
def test_times_that_are_not_numbers_up_to_the_horizon_are_refused(times):
    provoke("numbers from 0 to the horizon, 12", lambda: one_stage().curves(times=times))


def assert_near_a_fit_with_that_horizon(curves):
    expected = one_stage(curves["time"].item()).dataset.sel(estimator="iptw_dr")
    assert (
        abs(curves["estimate"].squeeze() - expected["estimate"]) < expected["std_error"] / 4
    ).all()


@table(
    "advice, wrong, mended, time",
    [
        ("fit again with a later horizon", {}, {"horizon": 24}, 13),
        ("Fit again without periods=", {"periods": 6}, {}, 7),
        ("or with your times among them", {"periods": 6}, {"periods": range(1, 13)}, 7),
    ],
)
def test_a_curve_at_another_time(advice, wrong, mended, time):
    provoke(advice, lambda: one_stage(**wrong).curves(times=time))
    assert_near_a_fit_with_that_horizon(one_stage(**mended).curves(times=time))


def test_a_saved_contrast_has_only_its_own_times(tmp_path):
    whole = one_stage()
    whole.save(tmp_path / "fit.nc")
    whole.contrast("always", "never").save(tmp_path / "contrast.nc")
    saved, expected = of.load(tmp_path / "contrast.nc"), whole.contrast("always", "never")
    provoke("Load the whole fit", lambda: saved.curves(times=2.5))
    assert_same(saved.curves(times=12), expected.curves(times=12))
    found = of.load(tmp_path / "fit.nc").contrast("always", "never").curves(times=2.5)
    never, always = whole.curves(times=2.5)["estimate"].values
    assert found["estimate"].item() == pytest.approx((always - never).item())


def test_a_cohort_is_fitted_again_for_a_time_within_a_period():
    rng = np.random.default_rng(0)
    visits = pd.DataFrame({"id": np.repeat(range(300), 3), "month": np.tile([1, 2, 3], 300)})
    visits = visits.assign(A=rng.integers(2, size=900), dead=rng.binomial(1, 0.15, 900))
    visits = visits.assign(start=visits.month - 1)
    visits = visits[visits.groupby("id").dead.cumsum() == visits.dead]

    def usual_care(horizon):
        cohort, options = of.Cohort(visits, id="id"), {"better": "lower", "learners": "glm"}
        model = of.Model("Surv(start, month, dead) ~ A", cohort, horizon=horizon, **options)
        return model.fit("observed", folds=3, estimators="iptw", random_seed=1)

    provoke("fit again with yours as the horizon", lambda: usual_care(3).curves(times=2.5))
    risk = visits.dead[visits.month <= 2.5].sum() / 300
    assert usual_care(2.5)["estimate"].item() == pytest.approx(risk)
