"""Fit a cohort: the backward loop over its periods, with the fits that the periods share.

The outcome regressions are fitted period by period, by `run_backward`. Two things are fitted on the
*person-periods*, which are the rows of all periods together, as if they were a study of one step:

- the probabilities of treatment and of staying, which no rule affects, and
- a learned rule, so that one rule serves every period.

A person's rows are all in that person's fold, so a training set means the same people throughout.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from odtrformula.core.arrays import Bools, Floats, Ints, one_hot
from odtrformula.core.outcome import Outcome
from odtrformula.core.sample import Sample
from odtrformula.crossfit.backward import BackwardLoop, run_backward
from odtrformula.crossfit.candidates import Library, Role
from odtrformula.crossfit.nuisances import NuisanceFits, StepInputs
from odtrformula.crossfit.partition import Blocks, Partition, Piece
from odtrformula.crossfit.responses import Response, TrainingFits
from odtrformula.crossfit.runner import Runner
from odtrformula.crossfit.step_fit import StepFit
from odtrformula.crossfit.step_fitting import Position, StepFitter, learn_rules
from odtrformula.crossfit.training import Choices, PairRules, RuleFit, TrainingSet
from odtrformula.estimators.scores import Nuisances, Scheme

# A rule is learned as the best choice in one period, given some rule in the later ones. That is
# usual care in the first round, and then the rule of the round before. In trials the first round's
# rule was poor, and a third round gained nothing.
ROUNDS = 2


@dataclass(frozen=True, eq=False)
class Pool:
    """Some person-periods as a study of one step, and the positions of the steps that it serves."""

    model: StepInputs
    rows: Ints  # among all person-periods
    steps: Sequence[int]

    def release(self) -> None:
        """Let go of the design matrices, once every partition has been fitted."""
        cast(dict[Role, Library], self.model.libraries).clear()


@dataclass(frozen=True, eq=False)
class CohortInputs:
    """What all of a cohort's rules and partitions share."""

    sample: Sample  # of the people, with every period's steps
    person: Ints  # of each person-period
    rows: Sequence[Ints]  # for each step, the person-periods of those at risk
    has_choice: Bools  # false in the person-periods after an absorbing treatment has started
    probabilities: Sequence[Pool]  # each has a library for the propensity or for being seen
    known_propensity: Floats | None  # (person-periods, arms)
    floor: float

    @cached_property
    def facing(self) -> list[Sample]:
        """Those at risk at each step. Fitting needs no more of their outcome than its values."""
        given = self.sample.outcome
        sample = replace(self.sample, outcome=Outcome(given.values, given.family, "", given.bounds))
        return [sample.facing(step) for step in sample.steps]


@dataclass(frozen=True, eq=False)
class KnownChoices:
    """What a known rule does in every person-period."""

    assignment: Floats
    as_observed: bool | Bools = False


# How a rule chooses: as it is known to, or as it was learned from the pool of rows with a choice.
Choosing = KnownChoices | tuple[Pool, StepFit]


@dataclass(frozen=True, eq=False)
class _PooledFits(NuisanceFits):
    """One training set's fitted values from all periods, in the form that rules are learned from.

    They are all in sample. The rule's own candidates are still compared on held-out blocks.
    """

    values: Mapping[Role, Floats] = field(default_factory=dict)

    def _predict(self, role: Role, training: Blocks, pieces: Sequence[Piece]) -> Floats:
        return self.values[role][self.partition.predicted_rows(pieces)]


class CohortLoop:
    """A cohort on one partition. Making one fits the probabilities, and the methods do the rest."""

    def __init__(
        self,
        inputs: CohortInputs,
        partition: Partition,
        schemes: Sequence[Scheme],
        will_learn: bool,
        runner: Runner,
    ) -> None:
        self.inputs, self.partition, self.schemes = inputs, partition, schemes
        self._runner = runner
        self._probabilities: dict[Pool, tuple[StepFit, list[TrainingFits]]] = {}
        for pool in inputs.probabilities:
            # Only the learning of a rule needs the probabilities of a training set's own rows.
            fitter = self._fitter(pool, keeps_own_rows=will_learn)
            (self._probabilities[pool],) = fitter.fit({}, runner, is_repeated=False).values()
        self._by_scheme = {scheme: self._step_probabilities(scheme) for scheme in schemes}
        for fit, _ in self._probabilities.values():
            fit.nuisances.clear()  # they are now held step by step

    def _fitter(
        self, pool: Pool, keeps_own_rows: bool = False, with_pairs: bool = False
    ) -> StepFitter:
        model = pool.model
        partition = self.partition.of_rows(self.inputs.person[pool.rows], model.sample)
        position = Position(model.step, [("",)], True, {} if keeps_own_rows else None, {})
        return StepFitter(model, position, partition, self.schemes, with_pairs)

    def _gather(self, read: Callable[[Pool], tuple[Ints, Nuisances]]) -> dict[str, Floats]:
        """Put the pools' probabilities together, in arrays with a row for each person-period.

        The keys are "propensity" and, for the chance of being seen, each kind of step.
        """
        inputs, steps = self.inputs, self.inputs.sample.steps
        shape = len(inputs.person), steps[0].n_arms
        known = inputs.known_propensity
        found = {"propensity": np.full(shape, np.nan) if known is None else known.copy()}
        found |= {kind: np.ones((shape[0], 1)) for kind in ("decision", "staying")}
        for pool in inputs.probabilities:
            rows, fits = read(pool)
            if fits.seen_probability is None:
                found["propensity"][pool.rows[rows]] = fits.propensity
            else:
                found[steps[pool.steps[0]].kind][pool.rows[rows]] = fits.seen_probability
        found["propensity"][~inputs.has_choice] = np.eye(shape[1])[1]
        return found

    def _step_probabilities(self, scheme: Scheme) -> list[tuple[Floats, Floats | None]]:
        """For each step, the propensity and the chance of being seen that score its rows."""

        def read(pool: Pool) -> tuple[Ints, Nuisances]:
            return np.arange(len(pool.rows)), self._probabilities[pool][0].nuisances[scheme]

        pooled, found = self._gather(read), []
        for step, rows in zip(self.inputs.sample.steps, self.inputs.rows, strict=True):
            is_decision = step.kind == "decision"
            propensity = pooled["propensity"][rows] if is_decision else np.ones((len(rows), 1))
            # The chance of being seen is needed, and predicted, only at the arm that was given.
            is_given = step.of(step.arm)[:, None] == np.arange(step.n_arms)
            seen = np.where(is_given, pooled[step.kind][rows], np.nan)
            found.append((propensity, seen if step.lost.any() else None))
        return found

    def backward(
        self,
        label: str,
        rule: Choosing,
        libraries: Sequence[Library],
        sample: Sample | None = None,
        watch: Callable[[int, TrainingFits, Response], None] | None = None,
    ) -> list[StepFit]:
        """Run the backward loop under one rule, and return its fit of each step.

        `libraries` has each step's outcome library. For an earlier horizon, `sample` is the study
        up to that time.
        """
        inputs, sample = self.inputs, sample or self.inputs.sample
        learned = None if isinstance(rule, KnownChoices) else self._in_every_row(label, *rule)
        models = []
        for at, step in enumerate(sample.steps):
            facing, rows = inputs.facing[at], inputs.rows[at]
            if sample is not inputs.sample:
                facing = replace(facing, outcome=sample.outcome.take(step.rows))
            model = StepInputs(facing, {"outcome": libraries[at]}, None, inputs.floor, {}, {}, ())
            if step.kind != "decision":
                model = replace(model, known_rules={label: np.ones((len(rows), 1))})
            elif isinstance(rule, KnownChoices):
                left = rule.as_observed
                observed = {label: left if isinstance(left, bool) else left[rows]}
                known = {label: rule.assignment[rows]}
                model = replace(model, known_rules=known, observed_rules=observed)
            elif learned is not None:
                model = replace(model, shared_rules={label: learned(step.rows, rows, facing)})
            models.append(model)
        loop = BackwardLoop(
            sample, self.partition.coarse(), models, [label], self.schemes, False, watch
        )
        fits = run_backward([loop], self._runner)[0][label]
        return [self._with_probabilities(fit, at) for at, fit in enumerate(fits)]

    def _with_probabilities(self, fit: StepFit, at: int) -> StepFit:
        floor = self.inputs.floor if self.inputs.known_propensity is None else 0.0
        for scheme, own in fit.nuisances.items():
            propensity, seen = self._by_scheme[scheme][at]
            fit.nuisances[scheme] = replace(
                own, propensity=propensity, seen_probability=seen, propensity_floor=floor
            )
        for pool, (shared, _) in self._probabilities.items():
            if at in pool.steps:
                fit.ensembles.update(shared.ensembles)
        return replace(fit, model=replace(fit.model, libraries={}))  # frees the matrices

    def _in_every_row(
        self, label: str, pool: Pool, fit: StepFit
    ) -> Callable[[Ints, Ints, Sample], dict[Blocks, RuleFit]]:
        """Return a function that gives a learned rule's fits as those of one period.

        The rule was learned on the rows with a choice. In the others, treatment continues.
        """
        n_rows, n_arms = len(self.inputs.person), pool.model.step.n_arms
        scored = self._fitter(pool).scored

        def index(rows: Ints) -> Ints:
            """Each person-period's position within some of the pool's rows, or -1."""
            found = np.full(n_rows, -1)
            found[pool.rows[rows]] = np.arange(len(rows))
            return found

        def taken(values: np.ndarray, positions: Ints, others: float | Floats) -> np.ndarray:
            found = np.full((len(positions), *values.shape[1:]), others, values.dtype)
            found[positions >= 0] = values[positions[positions >= 0]]
            return found

        everyone = index(np.arange(len(pool.rows)))
        places = {
            t: (index(fit.partition.rows(t)), index(fit.partition.rows(scored[t]))) for t in scored
        }

        def of_period(people: Ints, rows: Ints, facing: Sample) -> dict[Blocks, RuleFit]:
            partition, found = self.partition.of_rows(people, facing), {}
            for training, own in fit.rules[label].items():
                in_training, in_scored = places[training]
                choices = Choices.certain(taken(own.choices.arm, everyone[rows], 1), n_arms)
                at = in_scored[rows[partition.rows(scored[training])]]
                blips, pairs = taken(own.scored_blips, at, np.nan), own.pairs
                if pairs is not None:
                    at = in_training[rows[partition.rows(training)]]
                    assignment = taken(pairs.assignment, at, np.nan)
                    pairs = PairRules(assignment, taken(pairs.blips, at, np.nan))
                found[training] = RuleFit(own.policy, own.ensemble, choices, blips, pairs)
            return found

        return of_period

    def learn(
        self, label: str, pool: Pool, libraries: Sequence[Library], with_pairs: bool
    ) -> StepFit:
        """Learn one rule for all periods, in every training set, from the rows with a choice."""
        inputs = self.inputs
        given = np.zeros(len(inputs.person), np.intp)
        for at in inputs.sample.deciding:
            given[inputs.rows[at]] = inputs.facing[at].decision.arm
        rule: Choosing
        rule = KnownChoices(one_hot(given, pool.model.step.n_arms), as_observed=True)
        (learner,) = pool.model.learners
        for round_number in range(1, ROUNDS + 1):
            fitter = self._fitter(pool, with_pairs=with_pairs and round_number == ROUNDS)
            regressions = self._regressions(label, rule, libraries, list(fitter.scored))
            sets = (self._training_set(pool, fitter, t, *regressions[t]) for t in fitter.scored)
            found = self._runner.map(learn_rules, ((learner, each, [label]) for each in sets))
            rules = {t: each[label] for t, each in zip(fitter.scored, found, strict=True)}
            everything = self.partition.everything
            whole = self._training_set(pool, fitter, everything, *regressions[everything])
            fit = StepFit(pool.model, fitter.partition, {}, {}, {label: rules}, {label: whole})
            rule = pool, fit
        return fit

    def _regressions(
        self,
        label: str,
        rule: Choosing,
        libraries: Sequence[Library],
        sets: Sequence[Blocks],
    ) -> dict[Blocks, tuple[Floats, Floats]]:
        """Each training set's predictions and responses in its own person-periods, under a rule."""
        inputs, steps = self.inputs, self.inputs.sample.steps
        shape = len(inputs.person), steps[0].n_arms
        found = {each: (np.full(shape, np.nan), np.full(shape[0], np.nan)) for each in sets}

        def keep(at: int, fits: TrainingFits, response: Response) -> None:
            if steps[at].kind == "decision":
                predictions, responses = found[fits.training]
                predictions[inputs.rows[at][fits.rows]] = fits.in_sample.prediction
                responses[inputs.rows[at]] = steps[at].of(response.values)

        self.backward(label, rule, libraries, watch=keep)
        return found

    def _training_set(
        self, pool: Pool, fitter: StepFitter, training: Blocks, prediction: Floats, response: Floats
    ) -> TrainingSet:
        """Pool one training set's doubly robust scores for a single period's choice.

        Each is weighted by g(1 - g), or its analogue for more arms. That is the inverse of its
        variance, and it keeps the few people who went against all expectation from deciding.
        """

        def read(each: Pool) -> tuple[Ints, Nuisances]:
            (own,) = (fits for fits in self._probabilities[each][1] if fits.training == training)
            return own.rows, own.in_sample

        pooled, model = self._gather(read), pool.model
        propensity = pooled["propensity"][pool.rows]
        values: dict[Role, Floats] = {
            "outcome": prediction[pool.rows],
            "propensity": propensity,
            "missingness": np.broadcast_to(pooled["decision"][pool.rows], propensity.shape),
        }
        fits = _PooledFits(model, fitter.partition, {role: {} for role in values}, values=values)
        scored, with_pairs = fitter.scored[training], training in fitter.paired
        needs = model.learners[0].needs
        found = fits.training_set(training, response[pool.rows], needs, scored, with_pairs)
        overlap = 1 / (1 / propensity[found.rows].clip(max(model.floor, 1e-12))).sum(axis=1)
        weight = found.weight * overlap
        return replace(found, weight=weight / weight.mean())
