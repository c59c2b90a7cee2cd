"""One replicate of a simulation study: a sample, its analysis, and the truths to hold it to."""

import warnings
from dataclasses import dataclass
from functools import cache
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from odtrformula.core.arrays import Floats
from odtrformula.core.process_state import recording_warnings
from odtrformula.crossfit.runner import single_thread
from odtrformula.errors import OdtrError, OdtrWarning
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.estimators.scores import Scheme
from odtrformula.inference.view import FitView, View
from odtrformula.model import Model
from odtrformula.result import Result
from odtrformula.rules.learned import LearnedRule, Versions
from odtrformula.simulate.population import Scenario
from odtrformula.simulate.staged import StagedScenario

TARGETS = ("own", "optimal")
TRUTHS = ("population", "sample")
REPORTED = ("estimate", "std_error", "ci_low", "ci_high")
_SHOWN: dict[Any, Any] = {}  # so that a warning is not repeated within a replicate


@dataclass(frozen=True)
class Protocol:
    """What every replicate does."""

    scenario: Scenario | StagedScenario
    formula: Any
    rules: Any
    contrasts: list[tuple[str, str]]
    n: int
    test_size: int
    model: dict[str, Any]
    fit: dict[str, Any]
    seed: int

    def seeds(self, replicate: int) -> list[int]:
        """For the sample, the fit and the test people. They depend on nothing else."""
        return np.random.SeedSequence([self.seed, replicate]).generate_state(3).tolist()

    def sample(self, replicate: int) -> pd.DataFrame:
        return self.scenario.sample(self.n, self.seeds(replicate)[0]).reset_index(drop=True)

    def analyse(self, _data: pd.DataFrame, _seed: int) -> Result:
        # Formulas can read their caller's variables, hence the unlikely names.
        _defaults = self.scenario._model_options
        return Model(self.formula, _data, **_defaults | self.model).fit(
            self.rules, **self.fit, random_seed=_seed, progressbar=False
        )


def run_replicate(protocol: Protocol, replicate: int) -> dict[str, Any]:
    """A record of plain lists and text. An analysis that is refused gives just its `error`."""
    with recording_warnings() as caught:
        record = _record(protocol, replicate)
    for warning in caught:
        if not issubclass(warning.category, OdtrWarning):  # the record keeps those
            where = warning.filename, warning.lineno
            warnings.warn_explicit(warning.message, warning.category, *where, registry=_SHOWN)
    return record


def _record(protocol: Protocol, replicate: int) -> dict[str, Any]:
    _, fit_seed, test_seed = protocol.seeds(replicate)
    data = protocol.sample(replicate)
    with single_thread():
        try:
            fit = protocol.analyse(data, fit_seed)
            with recording_warnings() as of_contrasts:
                results = [fit, *(fit.contrast(*pair) for pair in protocol.contrasts)]
        except OdtrError as error:
            return {"replicate": replicate, "error": str(error)}
        if isinstance(scenario := protocol.scenario, StagedScenario):
            truth = _true_regime_values(scenario, fit, protocol.test_size, test_seed)
        else:
            people = scenario._people(np.random.default_rng(test_seed), protocol.test_size)
            truth = _true_values(scenario, fit, data, people)

    labels, settings = fit["rule"].values.tolist(), View(fit.dataset).settings
    learned = [label in fit["learned_rule"].values for label in labels]
    regret = protocol.scenario._sign * (protocol.scenario._optimum - truth[:, :, 0, 0])
    for first, second in ((labels.index(a), labels.index(b)) for a, b in protocol.contrasts):
        truth = np.concatenate([truth, [truth[first] - truth[second]]])
        learned.append(learned[first] or learned[second])
    truth[~np.array(learned), :, TARGETS.index("optimal")] = np.nan
    unused = np.full((len(protocol.contrasts), regret.shape[1]), np.nan)
    return {
        "replicate": replicate,
        "rules": labels + [result["contrast"].item() for result in results[1:]],
        "estimators": fit["estimator"].values.tolist(),
        **{
            name: np.concatenate([result[name].values for result in results]).tolist()
            for name in (*REPORTED, "estimand")
        },
        "true_value": truth.tolist(),
        "regret": np.concatenate([regret, unused]).tolist(),
        "agreement": [
            np.nan if (found := settings.rules[label].agreement) is None else found
            for label in labels
        ]
        + [np.nan] * len(protocol.contrasts),
        "warnings": settings.warnings + [str(each.message) for each in of_contrasts],
    }


def _true_values(
    scenario: Scenario, fit: Result, data: pd.DataFrame, people: pd.DataFrame
) -> Floats:
    """Shaped (rules, estimators, TARGETS, TRUTHS)."""
    view, means = fit._view().fits("A simulation"), scenario._means(people)
    # Shortfalls from the best arm vary far less between people than outcomes do.
    shortfall = means - scenario._best(means)[:, None]
    own_means = _sample_means(scenario, data.loc[view.dataset["obs"].values])
    own_best = scenario._best(own_means)
    own_means = own_means[:, [scenario.arms.index(arm) for arm in view.arms]]
    truth = np.empty((len(fit.rules), len(view.estimators), len(TARGETS), len(TRUTHS)))
    whole = cache(lambda rule: scenario._assignment(rule, people))
    for scheme in view.schemes:
        columns = [ESTIMATORS[name].scheme == scheme for name in view.estimators]
        for row, (label, rule) in enumerate(fit.rules.items()):
            scores = [each[scheme][row] for each in view.repeats]
            scored = scores[0].scored
            given, weight = (
                np.mean([s.interventions[0].assignment for s in scores], 0),
                view.sample.weight,
            )
            is_learned = label in view.learned_rules
            if is_learned and scheme != "whole_sample":
                shares = _shared_out(
                    fit._sources[0].versions[label]["A"], scheme, view, len(people)
                )
                parts = [scenario._assignment(each, people.iloc[rows]) for each, rows in shares]
                assignment = np.concatenate(parts)
            else:
                assignment = whole(rule)
            own = [
                scenario._optimum + np.vdot(assignment, shortfall) / len(people),
                np.average((given * own_means).sum(axis=1)[scored], weights=weight[scored]),
            ]
            best = [scenario._optimum, np.average(own_best[scored], weights=weight[scored])]
            truth[row, columns] = own, best if is_learned else own
    return truth


def _sample_means(scenario: Scenario, data: pd.DataFrame) -> Floats:
    try:
        return scenario._means(data)
    except (OdtrError, AttributeError, KeyError):  # the sample hides some of its covariates
        return np.full((len(data), len(scenario.arms)), np.nan)


def _true_regime_values(scenario: StagedScenario, fit: Result, size: int, seed: int) -> Floats:
    """As `_true_values`. Each is the optimum, less its shortfall on the same random draws."""
    view, best = fit._view().fits("A simulation"), scenario._value(scenario._at_best, size, seed)
    truth = np.full((len(fit.rules), len(view.estimators), len(TARGETS), len(TRUTHS)), np.nan)

    @cache
    def value(label: str, scheme: Scheme) -> float:
        def policy(at: int, people: pd.DataFrame) -> Floats:
            name, rule = list(fit.rules[label].stages.items())[at]
            if scheme == "whole_sample" or name not in fit._sources[0].versions[label]:
                return scenario._treated_by(rule, at, people)
            shares = _shared_out(fit._sources[0].versions[label][name], scheme, view, size)
            parts = ((each, people.loc[rows.start : rows.stop - 1]) for each, rows in shares)
            return np.concatenate([scenario._treated_by(each, at, own) for each, own in parts])

        return scenario._optimum + scenario._value(policy, size, seed) - best

    for (row, label), (column, name) in product(*map(enumerate, (fit.rules, view.estimators))):
        scheme = ESTIMATORS[name].scheme if fit._sources[0].versions[label] else "whole_sample"
        truth[row, column, :, 0] = value(label, scheme), scenario._optimum
    return truth


def _shared_out(
    repeats: list[Versions], scheme: Scheme, view: FitView, n_people: int
) -> list[tuple[LearnedRule, slice]]:
    """Each fold's rule takes a share of the people, in proportion to the fold that it scored."""
    versions: list[LearnedRule] = []
    sizes: list[float] = []
    for repeat, found in enumerate(each[scheme] for each in repeats if scheme in each):
        stored = view.dataset.get("repeat_fold")
        fold = view.dataset["fold"].values if stored is None else stored.values[repeat]
        versions += found
        sizes += pd.Series(view.sample.weight).groupby(fold).sum().tolist()[-len(found) :]
    edges = np.append(0, np.cumsum(sizes))
    edges = (edges / edges[-1] * n_people).round().astype(int)
    return list(zip(versions, (slice(*each) for each in pairwise(edges)), strict=True))
