"""Run a simulation study."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from odtrformula.analysis.request import check_jobs, read_seed
from odtrformula.core.atomic import PathLike
from odtrformula.core.checks import check_count
from odtrformula.crossfit.runner import progress_bar, run_tasks
from odtrformula.errors import OdtrError, count, show, warn
from odtrformula.simulate import builtin
from odtrformula.simulate.builtin_cohort import CohortScenario
from odtrformula.simulate.checkpoint import FORMAT_VERSION, METHODS, Checkpoint, describe
from odtrformula.simulate.population import Scenario
from odtrformula.simulate.replicate import Protocol, run_replicate
from odtrformula.simulate.staged import StagedScenario
from odtrformula.simulate.summary import summarise

_MODEL_OPTIONS = (
    *("control", "family", "propensity", "learners", "propensity_learners", "propensity_bound"),
    *("missing", "missingness", "weights", "cluster", "horizon", "measure", "censoring", "periods"),
)
_FIT_OPTIONS = ("estimators", "folds", "targeting", "variance", "repeats", "ci_prob")
_HOPELESS = 5  # refusals, with no success, that show a fault in the settings


def run(
    scenario: Scenario | StagedScenario | str,
    formula: Any,
    rules: Any = None,
    *,
    n: int = 1000,
    replicates: int = 1000,
    contrasts: Sequence[tuple[str, str]] = (),
    test_size: int | None = None,
    checkpoint: PathLike | None = None,
    random_seed: int | None = None,
    n_jobs: int = 1,
    progressbar: bool | None = None,
    **options: Any,
) -> xr.Dataset:
    """Analyse many samples from a scenario, and compare each estimate with the truth.

    Parameters
    ----------
    scenario : Scenario, StagedScenario or str
        A scenario, or the name of a ready-made one.
    formula, rules
        As for `Model` and `Model.fit`.
    n, replicates : int
        The rows in each sample, and the number of samples.
    contrasts : list of (str, str)
        Pairs of rule labels. Each difference joins the `rule` dimension, as "first - second".
    test_size : int, optional
        New people drawn in each replicate to find its rules' population values; by default 20 n.
    checkpoint : path, optional
        A folder that keeps each replicate as it ends. The same call resumes from it.
    random_seed : int, optional
        By default the checkpoint's, or else one is drawn and recorded.
    n_jobs : int
        Replicates run at once, through joblib. Results do not depend on it.
    progressbar : bool, optional
    **options
        Other arguments of `Model` and `Model.fit`, such as `learners` and `estimators`.
        `repeats` is 1 unless it is given.

    Returns
    -------
    xarray.Dataset
        `bias`, `variance`, `mse`, `coverage` and `regret`, each with a `_mc_error`, and every
        replicate's figures. `target` is "own", the estimand that the estimator is labelled with,
        or "optimal", the best rule's value. `truth` is "population", or "sample" for the average
        over the sample's own covariates, which stages do not have.

    Examples
    --------
    >>> trial = simulate.Scenario(
    ...     lambda rng, n: data.sample(n, replace=True, random_state=rng)[["W1"]],
    ...     lambda people: 0.4 + 0.2 * people.A,
    ...     population=1000,
    ... )
    >>> study = simulate.run(trial, "Y ~ A + W1", "all", n=200, replicates=5, learners="glm")
    >>> study["coverage"].dims
    ('rule', 'estimator', 'target', 'truth')
    """
    kinds = Scenario, StagedScenario, CohortScenario
    chosen = scenario if isinstance(scenario, kinds) else builtin.scenario(scenario)
    if isinstance(chosen, CohortScenario):
        raise OdtrError(
            "run() does not take a cohort. Fit a Model to each of the scenario's samples, and "
            "compare its estimates with scenario.value(rule)."
        )
    check_count("n", n)
    check_count("replicates", replicates)
    test_size = 20 * n if test_size is None else test_size
    check_count("test_size", test_size)
    check_jobs(n_jobs)
    if unknown := [name for name in options if name not in _MODEL_OPTIONS + _FIT_OPTIONS]:
        raise OdtrError(
            f"run() does not take {show(unknown)}. From Model and fit it takes "
            f"{show(_MODEL_OPTIONS + _FIT_OPTIONS, 30)}."
        )
    scenario = chosen._for_study(formula, options)
    if any(isinstance(pair, str) or len(pair) != 2 for pair in contrasts):
        raise OdtrError("contrasts= takes a list of pairs of labels, as in [('optimal', 'all')].")
    store = None if checkpoint is None else Checkpoint(checkpoint)
    if random_seed is None and store and (stored := store.settings()):
        random_seed = stored["seed"]
    protocol = Protocol(
        scenario,
        formula,
        dict(rules) if isinstance(rules, Mapping) else rules,
        list(dict.fromkeys((str(first), str(second)) for first, second in contrasts)),
        n,
        test_size,
        {name: options[name] for name in _MODEL_OPTIONS if name in options},
        (store.method() if store else METHODS[FORMAT_VERSION])
        | {name: options[name] for name in _FIT_OPTIONS if name in options},
        read_seed(random_seed),
    )
    settings = describe(protocol) if store else {}
    if store:
        store.check(settings)
    records = _complete(protocol, replicates, store, settings, n_jobs, progressbar)
    return _report(records, n, protocol.seed)


def load(checkpoint: PathLike) -> xr.Dataset:
    """Summarise the replicates that a checkpoint holds so far, as `run` would, and run none.

    Parameters
    ----------
    checkpoint : str or path-like
        The folder that `run` was given.

    Returns
    -------
    xarray.Dataset
        As from `run`.

    Examples
    --------
    >>> options = {"n": 200, "replicates": 2, "learners": "glm", "checkpoint": "runs"}
    >>> study = simulate.run("independent", "Y ~ A + W1", "all", **options)
    >>> simulate.load("runs").sizes["replicate"]
    2
    """
    store = Checkpoint(checkpoint)
    settings, records = store.settings(), store.records()
    if settings is None or not records:
        raise OdtrError(f"{str(checkpoint)!r} holds no replicates. Check the folder's name.")
    return _report([records[at] for at in sorted(records)], settings["n"], settings["seed"])


def _complete(
    protocol: Protocol,
    replicates: int,
    store: Checkpoint | None,
    settings: dict[str, Any],
    n_jobs: int,
    progressbar: bool | None,
) -> list[dict[str, Any]]:
    records = store.records() if store else {}
    pending = [at for at in range(replicates) if at not in records]
    if pending:
        _ = protocol.scenario._optimum  # found once, here, and sent along to the workers
    tasks = ((protocol, at) for at in pending)
    with progress_bar(len(pending), progressbar, "replicate") as bar:
        for record in run_tasks(run_replicate, tasks, n_jobs, in_order=False):
            records[record["replicate"]] = record
            if store and "error" not in record:
                store.add(record, settings)
            if len(records) >= min(_HOPELESS, replicates) and _all_refused(records):
                raise OdtrError(record["error"])
            bar.update()
    return [records[at] for at in range(replicates)]


def _all_refused(records: dict[int, dict[str, Any]]) -> bool:
    return all("error" in record for record in records.values())


def _report(records: list[dict[str, Any]], n: int, seed: int) -> xr.Dataset:
    errors = [record["error"] for record in records if "error" in record]
    if len(errors) == len(records):
        raise OdtrError(errors[0])
    if errors:
        warn(
            f"{count(len(errors), 'replicate')} of {len(records):,} could not be analysed, and "
            f"the figures leave them out. The first: {errors[0]}"
        )
    study = summarise([record for record in records if "error" not in record])
    return study.assign_attrs(n=n, random_seed=seed, failed_replicates=len(errors))
