"""The backward loop over two stages, on arrays, against R's ltmle and polle."""

import json

import formulaic
import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES

from odtrformula.core.arrays import one_hot
from odtrformula.core.sample import Decision, Outcome, Sample
from odtrformula.crossfit.backward import BackwardLoop
from odtrformula.crossfit.candidates import Candidate, Library
from odtrformula.crossfit.partition import Partition
from odtrformula.crossfit.runner import Runner, progress_bar
from odtrformula.crossfit.stage import StageModel
from odtrformula.estimators.registry import ESTIMATORS, estimate
from odtrformula.learners.catalog import LEARNERS
from odtrformula.policies.ensemble_learning import EnsembleLearner
from odtrformula.policies.objective import Objective

CASES = json.loads((FIXTURES / "stages.json").read_text())
SMART = pd.read_csv(FIXTURES / "smart.csv")
CONDITIONS = {"all": "W1 == W1", "none": "W1 != W1"}


def glm(formula, data, classify=False, treatment=None):
    settings = [data] if treatment is None else [data.assign(**{treatment: a}) for a in (0, 1)]
    terms = formula.partition("~")[2]
    matrix = np.array([formulaic.model_matrix(terms, each).to_numpy()[:, 1:] for each in settings])
    return Library((Candidate("glm", LEARNERS["glm"].build(classify), 0),), (matrix,))


def two_stages(case, data, names, targeting="fold"):
    given = pd.DataFrame({name: data[column] for name, column in case["columns"].items()})
    outcome, stayed = given.outcome.to_numpy(), given.A2.notna().to_numpy()
    data = data.assign(**given.fillna(0))
    decisions = (
        Decision(data.A1.to_numpy(np.intp), 2, np.ones(len(data), bool), stayed),
        Decision(data.A2.to_numpy(np.intp), 2, stayed, stayed),
    )
    stages = []
    for at, (decision, treatment) in enumerate(zip(decisions, ("A1", "A2"), strict=True)):
        libraries = {
            "outcome": glm(case["outcome_formulas"][at], data, treatment=treatment),
            "propensity": glm(case["propensity"][at], data, classify=True),
        }
        if at == 0 and not stayed.all():
            libraries["missingness"] = glm(case["dropout_formula"], data, True, treatment)
        known, learners = {}, []
        for label, rule in case["rules"].items():
            if "optimal" in rule:
                objectives = {label: Objective(1, (0, 0), 1e-9)}
                learners.append(EnsembleLearner(glm(rule["optimal"][at], data), objectives, True))
            else:
                treated = data.eval(CONDITIONS.get(rule[at], rule[at]))
                known[label] = one_hot(treated.to_numpy(np.intp), 2)
        stages.append(StageModel(decision, libraries, None, 0, known, frozenset(), learners))
    sample = Sample(Outcome(outcome, "gaussian", "Y"), decisions, np.ones(len(data)), None)
    partition = Partition(pd.factorize(data.fold, sort=True)[0], sample, 1)
    schemes = list({ESTIMATORS[name].scheme for name in names})
    loop = BackwardLoop(sample, partition, stages, schemes)
    fitted = loop.run(list(case["rules"]), Runner(1, progress_bar(0, False, "fit")))
    scores = {s: [loop.scores(each, label, s) for label, each in fitted.items()] for s in schemes}
    return estimate(scores, names, targeting)[0], scores


@pytest.mark.parametrize(
    ("name", "estimator", "targeting", "key"),
    [
        *[("continuous_dropout", each, "fold", each) for each in ("gcomp", "iptw")],
        *[("cross_fitted_continuous", each, "fold", each) for each in ("iptw_dr", "cv_tmle")],
        ("cross_fitted_continuous", "cv_tmle", "pooled", "cv_tmle_pooled"),
    ],
)
def test_two_stages_match_r(name, estimator, targeting, key):
    found = two_stages(CASES[name], SMART, [estimator], targeting)[0]
    for row, label in enumerate(CASES[name]["rules"]):
        expected = CASES[name]["values"][label][key]
        assert found.value[row, 0] == pytest.approx(expected["estimate"], abs=1e-6)
        if "std_error" in expected:
            assert found.std_error[row, 0] == pytest.approx(expected["std_error"], abs=1e-6)


def test_tmle_with_dropout_is_near_that_of_r_which_refits():
    case = CASES["continuous_dropout"]
    found = two_stages(case, SMART, ["tmle"])[0]
    for row, values in enumerate(case["values"].values()):
        assert abs(found.value[row, 0] - values["tmle"]["estimate"]) < found.std_error[row, 0] / 10


def test_a_folds_outcomes_reach_no_stage_of_what_scores_it():
    inside = (SMART.fold == SMART.fold.max()).to_numpy()
    altered = SMART.assign(Yc=SMART.Yc.mask(inside, 100 - SMART.Yc))
    before, after = (
        two_stages(CASES["cross_fitted_continuous"], data, ["cv_tmle"])[1]["other_folds"][-1]
        for data in (SMART, altered)
    )
    for first, second in zip(before.steps, after.steps, strict=True):
        same = first.nuisances.prediction == second.nuisances.prediction
        assert same[inside].all() and not same[~inside].any()
        assert (first.assignment == second.assignment)[inside].all()
