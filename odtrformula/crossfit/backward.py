"""The backward loop: at each stage, last first, regress, learn or apply the rules, and pass back.

Each stage is fitted as a study of those who face it, whose response is what the later stages pass
back. A study with one treatment goes round the loop once.
"""

import hashlib
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from odtrformula.core.sample import Sample
from odtrformula.crossfit.nuisances import StepInputs
from odtrformula.crossfit.partition import Blocks, Partition
from odtrformula.crossfit.responses import OwnFits, Response
from odtrformula.crossfit.runner import Runner
from odtrformula.crossfit.step_fit import StepFit
from odtrformula.crossfit.step_fitting import Position, StepFitter
from odtrformula.crossfit.training import ResponseKind
from odtrformula.estimators.scores import Scheme, Scores

Fitted = dict[str, list[StepFit]]  # each rule's stages, in time order


class BackwardLoop:
    """The stages on one partition. `models` follow the sample's stages."""

    def __init__(
        self,
        sample: Sample,
        partition: Partition,
        models: Sequence[StepInputs],
        labels: Sequence[str],
        schemes: Sequence[Scheme],
        with_pairs: bool,
    ) -> None:
        self.sample = sample
        self.partition = partition
        self.labels = labels
        self.schemes = schemes
        self.with_pairs = with_pairs
        self.stages = []
        for model, place in zip(models, _positions(sample, models, labels), strict=True):
            own = partition.of_rows(place.rows, model.sample)
            self.stages.append(StepFitter(model, place, own, schemes, with_pairs))

    def scores(self, fits: Sequence[StepFit], label: str, scheme: Scheme) -> Scores:
        blocks = [fold for folds in self.partition.scored(scheme).values() for fold in folds]
        interventions = [
            fit.intervention(label, scheme, step)
            for fit, step in zip(fits, self.sample.steps, strict=True)
        ]
        folds = [self.partition.block_rows[fold] for fold in blocks]
        return Scores(self.sample, interventions, folds)


def run_backward(loops: Sequence[BackwardLoop], runner: Runner) -> list[Fitted]:
    """The partitions go in step, so that an earlier stage is fitted under the steadied rules."""
    first = loops[0]
    outcome = Response.of_outcome(first.sample.outcome.values)
    responses = [
        {label: dict.fromkeys(loop.stages[0].scored, outcome) for label in first.labels}
        for loop in loops
    ]
    fitted: list[Fitted] = [{label: [] for label in first.labels} for _ in loops]
    for at, stage in reversed(list(enumerate(first.stages))):
        found = [
            loop.stages[at].fit(later, runner, len(loops) > 1)
            for loop, later in zip(loops, responses, strict=True)
        ]
        for group in stage.place.groups:
            fits, own_fits = zip(*(each.pop(group) for each in found), strict=True)
            for repeat, fit in enumerate(StepFit.steadied(fits)):
                for label in group:
                    fitted[repeat][label].insert(0, fit)
                    later = responses[repeat][label]
                    responses[repeat][label] = _pass_back(
                        later, stage.place, fit, own_fits[repeat], label
                    )
    return fitted


def _pass_back(
    later: Mapping[Blocks, Response],
    place: Position,
    fit: StepFit,
    own_fits: Mapping[Blocks, OwnFits],
    label: str,
) -> dict[Blocks, Response]:
    """Each training set's response for the stage before, from that set's own fits and rule."""
    model = fit.model
    return {
        training: own.pass_back(
            later[training],
            place.rows,
            fit.assignment(label, {training: training}),
            label in model.observed_rules,
            model.costs.get(label),
        )
        for training, own in own_fits.items()
    }


def _positions(
    sample: Sample, models: Sequence[StepInputs], labels: Sequence[str]
) -> list[Position]:
    """Where each step stands, from what comes before it and what comes after."""
    wanted = [dict.fromkeys(labels, frozenset[ResponseKind]())]  # by the steps before each
    for model in models:
        needs = {label: {each.response for each in model.needs([label])} for label in labels}
        wanted.append({label: wanted[-1][label] | needs[label] for label in labels})
    positions = []
    goes_on = np.zeros(len(sample), dtype=bool)
    futures: dict[str, tuple[Hashable, ...]] = dict.fromkeys(labels, ())
    costs = dict.fromkeys(labels, 0.0)
    for at, (step, model) in reversed(list(enumerate(zip(sample.steps, models, strict=True)))):
        is_final = not goes_on[step.rows].any()
        groups: dict[Hashable, list[str]] = {}
        for label in labels:
            groups.setdefault(() if is_final else futures[label], []).append(label)
        scales = {label: costs[label] if wanted[at + 1][label] else 0.0 for label in labels}
        shared = [tuple(each) for each in groups.values()]
        positions.append(Position(step.rows, shared, is_final, wanted[at] if at else None, scales))
        goes_on |= step.at_risk
        for label in labels if at else ():
            futures[label] += (_identity(model, label),)
            costs[label] += max(model.costs.get(label, [0.0]), key=abs)
    return positions[::-1]


def _identity(model: StepInputs, label: str) -> Hashable:
    """Equal for two rules that are sure to do the same at a stage."""
    if label not in model.known_rules:
        return label
    assignment = np.ascontiguousarray(model.known_rules[label])
    return hashlib.sha256(assignment.data).digest(), label in model.observed_rules
