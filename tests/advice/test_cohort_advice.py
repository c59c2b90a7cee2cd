"""Messages about long data point to `Cohort`, and following them gives Kaplan and Meier's risk."""

import numpy as np
import pandas as pd
import pytest
from following import follow, provoke, table, value

import odtrformula as of

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
OPTIONS = {"better": "lower", "horizon": 3, "learners": "glm"}
SURV = "Surv(visit, dead) ~ A"


def make_visits(n=400):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(n), 3), "visit": np.tile([1, 2, 3], n)})
    data = data.assign(A=rng.binomial(1, 0.3, 3 * n), dead=rng.binomial(1, 0.1, 3 * n))
    data = data.assign(A=data.groupby("id").A.cummax(), start=data.visit - 1)
    return data[data.groupby("id").dead.cumsum() == data.dead]


VISITS = make_visits()
RISK = VISITS.dead.sum() / VISITS.id.nunique()


def usual_care(formula=SURV, **options):
    model = of.Model(formula, of.Cohort(VISITS, id="id", **options), **OPTIONS)
    return value(model.fit("observed", folds=3, random_seed=1), "iptw")


@table(
    "advice, formula, mended, options",
    [
        ("from visit to visit, pass Cohort(data, id=...)", SURV, SURV, {}),
        ("over time, pass Cohort(data, id=...)", *["Surv(start, visit, dead) ~ A"] * 2, {}),
        ("Cohort(data, id='id', period='visit')", [of.Stage(SURV)] * 2, SURV, {"period": "visit"}),
    ],
)
def test_long_data_are_pointed_to_a_cohort(advice, formula, mended, options):
    provoke(advice, lambda: of.Model(formula, VISITS, **OPTIONS))
    assert follow(advice, lambda: usual_care(mended, **options)) == pytest.approx(RISK)


def test_a_treatment_that_nobody_stops_is_declared_absorbing():
    provoke("absorbing=True", usual_care)
    assert follow("absorbing=True", lambda: usual_care(absorbing=True)) == pytest.approx(RISK)
