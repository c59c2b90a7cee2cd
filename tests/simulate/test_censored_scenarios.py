import numpy as np
import pandas as pd
import pytest
from helpers import refused

from odtrformula import simulate


def scenario(measure):
    return simulate.CensoredScenario(
        lambda rng, n: pd.DataFrame({"W": rng.normal(size=n)}),
        event=lambda d: 0.1 * np.exp(d.W - d.A),
        censoring=lambda d: 0,
        competing=lambda d: 0.05,
        shape=1.5,
        horizon=4,
        measure=measure,
        population=1000,
    )


@pytest.mark.parametrize("measure", ["risk", "survival", "rmst"])
def test_true_values_are_the_means_of_uncensored_samples(measure):
    data = scenario(measure).sample(200_000, random_seed=1)
    event = (data.status == 1) & (data.time <= 4)
    seen = {"risk": 1.0 * event, "survival": 1.0 - event, "rmst": data.time.where(event, 4)}[
        measure
    ]
    assert scenario(measure).value("observed", data) == pytest.approx(
        seen.mean(), abs=3 * seen.sem()
    )


@pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
def test_a_study_follows_the_horizon_and_measure_that_it_is_given(tmp_path):
    def run(source, **options):
        options |= {"n": 200, "replicates": 2, "learners": "glm", "folds": 3, "random_seed": 1}
        return simulate.run(source, "Surv(time, status) ~ A * W", **options)

    asked, built = run(scenario("risk"), measure="rmst"), run(scenario("rmst"), checkpoint=tmp_path)
    assert asked.equals(built) and abs(built["bias"]).sel(estimator="cv_tmle").max() < 0.3
    with refused("different 'scenario'"):
        run(scenario("rmst"), horizon=3, checkpoint=tmp_path)
    with refused("held to the wrong truth"):
        simulate.run("competing", "Surv(time, status > 0) ~ A")
    with refused("needs a CensoredScenario"):
        run("independent", horizon=3)
