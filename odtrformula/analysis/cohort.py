"""Fit a cohort and its rules. This takes the place of `run` for a study with periods."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from odtrformula.analysis import notes
from odtrformula.analysis.folds import read_folds
from odtrformula.analysis.request import Request
from odtrformula.analysis.run import Pooled, Run, needs_pairs, pool
from odtrformula.compiler.cohort import CompiledCohort
from odtrformula.core.arrays import Label, effective_size
from odtrformula.core.outcome import CohortTime
from odtrformula.core.seeds import SEED_STREAMS
from odtrformula.crossfit.candidates import Library, Role
from odtrformula.crossfit.nuisances import StepInputs
from odtrformula.crossfit.partition import Partition
from odtrformula.crossfit.periods import Choosing, CohortInputs, CohortLoop, Pool
from odtrformula.crossfit.runner import Runner, progress_bar, single_thread
from odtrformula.crossfit.step_fit import StepFit
from odtrformula.errors import OdtrError, count, spans
from odtrformula.estimators.scores import Scores
from odtrformula.rules.over_time import CohortRule
from odtrformula.rules.plans import rule_learners
from odtrformula.rules.resolve import Known

CURVE_POINTS = 6  # each costs a backward pass
# With fewer effective followers than this, intervals were too narrow in simulations.
FEW_FOLLOWERS = 30


def curve_periods(cohort: CompiledCohort) -> list[int]:
    """The numbers of periods for which the risk needs a backward pass of its own."""
    endpoint = cohort.periods.endpoint
    if endpoint is None:
        return []
    n_periods = len(endpoint.ends)
    points = np.unique(np.ceil(np.arange(1, CURVE_POINTS + 1) * n_periods / CURVE_POINTS))
    return [int(each) for each in points if each < n_periods or endpoint.measure == "rmst"]


def run_cohort(
    cohort: CompiledCohort, rules: Mapping[str, CohortRule], request: Request
) -> tuple[Pooled, dict[str, list[StepFit]]]:
    """Learn the rules that need it, and estimate every rule's value and its curve of risk.

    Besides the estimates, it returns each learned rule's fit to all periods, on each partition.
    """
    partitions, fold_labels = _partitions(cohort, request)
    sample, inputs = cohort.study.sample, _inputs(cohort)
    has_learned = any(rule.choices is None for rule in rules.values())
    with_pairs = needs_pairs(request, has_learned) and len(fold_labels) > 2
    later = [each for each in request.schemes if each != "earlier_folds"]
    fits: list[dict[str, list[StepFit]]] = [{} for _ in partitions]
    learned = {}
    times = curve_periods(cohort)
    n_cells = sum(len(s.rows) * s.n_arms for n in times for s in sample.steps if s.stage < n)
    risks = np.empty((len(request.schemes), len(rules), len(partitions), n_cells), np.float32)
    with single_thread(), progress_bar(0, request.progressbar, "fit") as bar:
        candidates = (
            c for m in cohort.steps for r in m.regressions.values() for c in r.library.candidates
        )
        threads = not has_learned and all(each.traits.releases_gil for each in candidates)
        runner = Runner(request.n_jobs, bar, threads=threads)
        loops = [
            CohortLoop(inputs, each, later if at else request.schemes, has_learned, runner)
            for at, each in enumerate(partitions)
        ]
        # These matrices have a column for each period, and are the largest things in a fit.
        for each in inputs.probabilities:
            each.release()
        for position, (label, rule) in enumerate(rules.items()):
            libraries = cohort.outcome_libraries(sample.outcome, rule.clock)
            given: Sequence[Choosing]
            if rule.choices is None:
                choices = _choices(cohort, rule)
                found = [loop.learn(label, choices, libraries, with_pairs) for loop in loops]
                learned[label] = StepFit.average_over_partitions(found)
                given = [(choices, each) for each in learned[label]]
            else:
                given = [rule.choices] * len(loops)
            for at, loop in enumerate(loops):
                fits[at][label] = loop.backward(label, given[at], libraries)
            risks[:, position] = _earlier_risks(cohort, label, rule, libraries, loops, given)
            del libraries  # so that two rules' matrices are never held at once
        runs = [
            Run.of(sample, loop.partition, own, loop.schemes)
            for loop, own in zip(loops, fits, strict=True)
        ]
        every_fit = [fit for own in fits for by_step in own.values() for fit in by_step]
        found_notes = [*notes.learner_notes(every_fit), *_about_followers(cohort, runs[0])]
        pooled = pool(runs, fold_labels, request, has_learned, found_notes)
    if times:
        pooled.variables["earlier_risk"] = ("scheme", "rule", "repeat", "cell"), risks
    return pooled, learned


def _inputs(cohort: CompiledCohort) -> CohortInputs:
    """Lay out the regressions of the probabilities: one of each kind, or one for each step."""
    sample, person, floor = cohort.study.sample, cohort.periods.person, cohort.spec.propensity_bound
    pools = []
    served: list[tuple[Role, list[int]]] = [("propensity", sample.deciding)]
    for kind in ("decision", "staying"):
        losing = [
            at for at, step in enumerate(sample.steps) if step.kind == kind and step.lost.any()
        ]
        served.append(("missingness", losing))
    for role, steps in served:
        model = cohort.pooled if role == "propensity" else cohort.as_given
        if not steps or role not in model.regressions:
            continue
        library = model.regressions[role].library.on(replace(model.study), share_coding=False)
        for group in [steps] if cohort.options.pooled else [[at] for at in steps]:
            rows = np.concatenate([cohort.rows[at] for at in group])
            long = model.study.sample
            if role == "propensity":
                rows = rows[cohort.has_choice[rows]]
            else:
                seen = np.ones(len(person), dtype=bool)
                seen[rows] = np.concatenate(
                    [sample.steps[at].of(sample.steps[at].seen) for at in group]
                )
                long = replace(long, steps=(replace(long.decision, seen=seen),))
            if len(rows):
                libraries: dict[Role, Library] = {role: library.take(rows)}
                own = StepInputs(long.of_rows(rows), libraries, None, floor, {}, {}, ())
                pools.append(Pool(own, rows, group))
    known = cohort.pooled.known_propensity
    return CohortInputs(sample, person, cohort.rows, cohort.has_choice, pools, known, floor)


def _choices(cohort: CompiledCohort, rule: CohortRule) -> Pool:
    """The person-periods that a rule is learned from, with its learner."""
    assert not isinstance(rule.source, Known)
    rows, model = np.flatnonzero(cohort.has_choice), rule.model
    step = replace(model.study.sample.decision, seen=cohort.periods.seen[rows])
    sample = replace(model.study.sample, steps=(step,))
    learners = rule_learners([rule.source], model, share_coding=False)
    inputs = StepInputs(
        sample, {}, model.known_propensity, model.spec.propensity_bound, {}, {}, learners
    )
    return Pool(inputs, rows, cohort.study.sample.deciding)


def _partitions(cohort: CompiledCohort, request: Request) -> tuple[list[Partition], list[Label]]:
    """Draw the folds of people. Each partition costs as much as the first, so "auto" means one."""
    study = cohort.study
    draws = np.random.default_rng([request.seed, SEED_STREAMS["repeats"]])
    seeds = [request.seed, *draws.integers(2**62, size=(request.repeats or 1) - 1).tolist()]
    partitions = []
    for seed in seeds:
        fold, labels = read_folds(request.folds, study, seed)
        partitions.append(Partition(fold, study.sample, seed))
        for step in study.sample.steps:
            # Choosing among learners leaves out a second fold, so three must have someone.
            stayed = step.at_risk & step.seen
            if len(np.unique(fold[stayed])) < min(3, len(labels)):
                raise OdtrError(
                    f"At {_when(cohort, [step.stage])} only "
                    f"{count(stayed.sum(), 'row')} remain, which is too few to fit a model in "
                    "every fold. Choose an earlier horizon=."
                )
    return partitions, labels


def _earlier_risks(
    cohort: CompiledCohort,
    label: str,
    rule: CohortRule,
    libraries: Sequence[Library],
    loops: Sequence[CohortLoop],
    given: Sequence[Choosing],
) -> np.ndarray:
    """Fit one rule's risk by each of the curve's times, as (schemes, partitions, cells).

    Only the predictions differ from the horizon's fit. They are kept end to end, in single
    precision, since most people are at risk in only some periods. `StoredFits` reads them back.
    """
    sample, schemes = cohort.study.sample, loops[0].schemes
    cells: list[list[list[np.ndarray]]] = [[[np.empty(0)] for _ in loops] for _ in schemes]
    if isinstance(outcome := sample.outcome, CohortTime):
        if not outcome.is_binary:
            libraries = cohort.outcome_libraries(outcome.risk_by(1), rule.clock)
        for n_periods in curve_periods(cohort):
            until = sample.until(n_periods, outcome.risk_by(n_periods))
            pairs = zip(loops, given, strict=True)
            passes = [loop.backward(label, each, libraries, until) for loop, each in pairs]
            for scheme, by_partition in zip(schemes, cells, strict=True):
                for fits, kept in zip(passes, by_partition, strict=True):
                    own = fits if scheme in fits[0].nuisances else passes[0]
                    kept += [fit.nuisances[scheme].prediction.astype("f4").ravel() for fit in own]
    return np.array([[np.concatenate(each, dtype="f4") for each in row] for row in cells])


def _about_followers(cohort: CompiledCohort, run: Run) -> Iterator[str]:
    """Warn once of all the rules whose followers dwindle, and name the periods."""
    rules: Sequence[Scores] = run.scores.get("other_folds") or next(iter(run.scores.values()))
    found = []
    for label, rule in zip(run.fits, rules, strict=True):
        following = list(rule.following)
        sizes = [effective_size(np.nan_to_num(following[at])) for at in rule.sample.deciding]
        if few := [at for at, size in enumerate(sizes) if not size >= FEW_FOLLOWERS]:
            found.append(f"{label!r} at {_when(cohort, few)}")
    if found:
        yield (
            f"Few followers: allowing for their weights, fewer than {FEW_FOLLOWERS} people follow "
            f"the rule {'; and '.join(found)}, so its value rests on the outcome regressions and "
            "its interval may be too narrow. Choose an earlier horizon=, or a rule that is nearer "
            "to how people were treated, such as one with a grace period."
        )


def _when(cohort: CompiledCohort, positions: Sequence[int]) -> str:
    """Name some periods as a result's tables do, as in "month = 3, 7 to 12"."""
    endpoint = cohort.periods.endpoint
    name = endpoint.time if endpoint else cohort.periods.period_column
    return f"{name} = {spans(positions, cohort.stage_labels)}"
