"""The backward loop of sequential regression, which fits the steps from the last to the first.

Each step is fitted as a study of those who are at risk at it. Its response is the outcome if no
step follows, and otherwise the next step's prediction under the rule. At each step the loop fits
the nuisances, learns any rules, and passes a new response back. A study with one treatment goes
round the loop once.
"""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from odtrformula.core.sample import Sample
from odtrformula.crossfit.nuisances import StepInputs
from odtrformula.crossfit.partition import Partition
from odtrformula.crossfit.responses import Response, TrainingFits
from odtrformula.crossfit.runner import Runner
from odtrformula.crossfit.step_fit import StepFit
from odtrformula.crossfit.step_fitting import Position, StepFitter
from odtrformula.crossfit.training import ResponseKind
from odtrformula.estimators.scores import Scheme, Scores

FitsByRule = dict[str, list[StepFit]]  # each rule's fits at every step, in time order


@dataclass(frozen=True, eq=False)
class BackwardLoop:
    """The plan for fitting every step on one partition. `run_backward` carries it out.

    Making one fits nothing, so its size can be checked before any work starts.
    """

    sample: Sample
    partition: Partition
    models: Sequence[StepInputs]  # one for each of the sample's steps
    labels: Sequence[str]  # the names of the rules
    schemes: Sequence[Scheme]
    with_pairs: bool  # whether to learn the pair rules that the corrected variance needs
    # Called with each step's position, each training set's fits there, and what they regressed on.
    watch: Callable[[int, TrainingFits, Response], None] | None = None

    @cached_property
    def fitters(self) -> list[StepFitter]:
        """A fitter for each step, in time order, with the folds of those at risk at that step."""
        fitters = []
        positions = _positions(self.sample, self.models, self.labels, self.watch is not None)
        for model, position in zip(self.models, positions, strict=True):
            partition = self.partition.of_rows(position.step.rows, model.sample)
            fitters.append(StepFitter(model, position, partition, self.schemes, self.with_pairs))
        return fitters


def scores_of(
    sample: Sample, partition: Partition, fits: Sequence[StepFit], label: str, scheme: Scheme
) -> Scores:
    """Turn one rule's fits at every step into the `Scores` that the estimators work from."""
    blocks = [fold for folds in partition.scored(scheme).values() for fold in folds]
    interventions = [
        fit.intervention(label, scheme, step) for fit, step in zip(fits, sample.steps, strict=True)
    ]
    return Scores(sample, interventions, [partition.block_rows[fold] for fold in blocks])


def run_backward(loops: Sequence[BackwardLoop], runner: Runner) -> list[FitsByRule]:
    """Fit every step on every partition, and return each partition's fits.

    All partitions finish a step before any starts the one before it. The whole-sample rule is
    averaged over partitions, and the earlier steps must be fitted under that averaged rule.
    """
    first = loops[0]
    outcome = Response.of_outcome(first.sample.outcome.values)
    # There is a response for each partition, rule and training set. All start as the outcome.
    responses = [
        {label: dict.fromkeys(loop.fitters[0].scored, outcome) for label in first.labels}
        for loop in loops
    ]
    fitted: list[FitsByRule] = [{label: [] for label in first.labels} for _ in loops]
    for at in reversed(range(len(first.fitters))):
        found = [
            loop.fitters[at].fit(later, runner, is_repeated=len(loops) > 1)
            for loop, later in zip(loops, responses, strict=True)
        ]
        for group in first.fitters[at].position.groups:
            fits, training_fits = zip(*(each.pop(group) for each in found), strict=True)
            for repeat, fit in enumerate(StepFit.average_over_partitions(fits)):
                for label in group:
                    fitted[repeat][label].insert(0, fit)
                    later = responses[repeat][label]
                    if watch := loops[repeat].watch:
                        for each in training_fits[repeat]:
                            watch(at, each, later[each.training])
                    responses[repeat][label] = {
                        each.training: each.pass_back(later[each.training], fit, label)
                        for each in training_fits[repeat]
                    }
    return fitted


def _positions(
    sample: Sample, models: Sequence[StepInputs], labels: Sequence[str], is_watched: bool
) -> list[Position]:
    """Work out what each step needs to know about the steps before it and after it."""
    # Going forwards: wanted[at] has the kinds of response that each rule learns from before `at`.
    wanted = [dict.fromkeys(labels, frozenset[ResponseKind]())]
    for model in models:
        needs = {label: {each.response for each in model.needs([label])} for label in labels}
        wanted.append({label: wanted[-1][label] | needs[label] for label in labels})
    # Going backwards: who has a later step, and what each rule does and can cost at later steps.
    positions = []
    has_later_step = np.zeros(len(sample), dtype=bool)
    futures: dict[str, tuple[Hashable, ...]] = dict.fromkeys(labels, ())
    costs = dict.fromkeys(labels, 0.0)
    for at in reversed(range(len(models))):
        step, model = sample.steps[at], models[at]
        is_final = not has_later_step[step.rows].any()
        by_future: dict[Hashable, list[str]] = {}
        for label in labels:
            by_future.setdefault(() if is_final else futures[label], []).append(label)
        groups = [tuple(each) for each in by_future.values()]
        # Later costs matter only to a rule that is learned at this step or an earlier one.
        scales = {label: costs[label] if wanted[at + 1][label] else 0.0 for label in labels}
        passes_back = wanted[at] if at > 0 or is_watched else None
        positions.append(Position(step, groups, is_final, passes_back, scales))
        if at > 0:
            has_later_step |= step.at_risk
            for label in labels:
                futures[label] += (_identity(model, label),)
                costs[label] += max(model.costs.get(label, [0.0]), key=abs)
    return positions[::-1]


def _identity(model: StepInputs, label: str) -> Hashable:
    """Return a key that is equal for two rules only if they are sure to act alike at this step."""
    if label not in model.known_rules:
        return label
    assignment = np.ascontiguousarray(model.known_rules[label])
    return hashlib.sha256(assignment.data).digest(), label in model.observed_rules
