"""Plan the fits that the estimators and rules need, run each once, and hand out the results."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from odtrformula.arrays import Floats, Ints, Sample
from odtrformula.crossfit.candidates import Library
from odtrformula.crossfit.metalearner import Validation
from odtrformula.crossfit.nuisance import Regression, Role, SuperLearner
from odtrformula.crossfit.partition import Blocks, Partition
from odtrformula.crossfit.rule_learning import LearnedFit, Training
from odtrformula.crossfit.runner import Runner
from odtrformula.estimators.registry import Scheme
from odtrformula.estimators.values import Nuisances

Piece = tuple[Blocks, int]  # the rows fitted on, and the block predicted
_RULE_STREAM = 5


@dataclass(frozen=True)
class RuleWork:
    """A job for every training set, and what it needs from the nuisance fits."""

    learn: Callable[[Any, Training], dict[str, LearnedFit]]
    job: Any
    in_sample: bool = False
    validated: bool = False
    needs_propensity: bool = False


def _learn(
    learn: Callable[[Any, Training], dict[str, LearnedFit]],
    job: Any,
    training: Training,
    scored: Ints,
) -> dict[str, LearnedFit]:
    """Learn, and keep only what is needed later: these arrays are much of a large fit's memory."""
    fits = learn(job, training)
    for fit in fits.values():
        if fit.blips is not None:
            fit.blips = fit.blips.take(scored, axis=0)
        if ((chosen := fit.assignment == 1) == fit.assignment).all():
            fit.assignment = chosen
    return fits


class CrossFit:
    """All the fits of one analysis.

    A training set's rule, ensemble weights and pseudo-outcomes use fits on that set and on sets
    within it, and nothing else. That is what keeps a scored fold's outcomes out of them.
    """

    def __init__(
        self,
        sample: Sample,
        partition: Partition,
        libraries: dict[Role, Library],
        known_propensity: Floats | None,
        floor: float,
        schemes: Sequence[Scheme],
        work: Sequence[RuleWork],
        seed: int,
    ) -> None:
        self.sample = sample
        self.partition = partition
        self.known_propensity = known_propensity
        self.floor = floor
        self.work = work
        self.seed = seed
        self.ensembles = {
            role: SuperLearner(Regression(role, library, sample, partition, seed))
            for role, library in libraries.items()
        }
        self.pieces = {scheme: self._pieces(scheme) for scheme in schemes}
        scored_by = [training for pieces in self.pieces.values() for training, _ in pieces]
        self.rule_sets = list(dict.fromkeys([partition.everything, *scored_by]))
        self.rules: dict[str, dict[Blocks, LearnedFit]] = {}
        self._plan()

    def _pieces(self, scheme: Scheme) -> list[Piece]:
        partition = self.partition
        if scheme == "whole_sample":
            return [(partition.everything, fold) for fold in partition.everything]
        return partition.leave_one_out() if scheme == "other_folds" else partition.sequential()

    def _plan(self) -> None:
        for role, ensemble in self.ensembles.items():
            for pieces in self.pieces.values():
                for training, fold in pieces:
                    ensemble.need(training, [fold])
            for work in self.work:
                for training in self.rule_sets:
                    if work.in_sample:
                        ensemble.need(training, self._blocks(work, training))
                    if work.validated or not work.in_sample:
                        ensemble.need_inner(training, work.in_sample)
                    if work.needs_propensity and role == "propensity":
                        ensemble.need(training, self.partition.everything, keep_models=True)

    def _blocks(self, work: RuleWork, training: Blocks) -> Blocks:
        needs_split = work.validated or not work.in_sample
        return self.partition.inner_blocks(training) if needs_split else training

    @property
    def training_sets(self) -> set[Blocks]:
        """Every set that anything is fitted on."""
        return {blocks for ensemble in self.ensembles.values() for blocks in ensemble.blocks_needed}

    @property
    def n_tasks(self) -> int:
        n_nuisance = sum(len(ensemble.blocks_needed) for ensemble in self.ensembles.values())
        return n_nuisance + len(self.work) * len(self.rule_sets)

    def n_rule_fits(self, work: RuleWork) -> int:
        """How often each of a job's learners is fitted, at most."""
        inner = sum(len(self._blocks(work, training)) for training in self.rule_sets)
        return (len(self.rule_sets) + inner * work.validated) * (self.sample.n_arms - 1)

    def run(self, runner: Runner) -> None:
        for ensemble in self.ensembles.values():
            ensemble.run(runner)
        for work in self.work:
            results = runner.map(_learn, self._rule_tasks(work))
            for training, fits in zip(self.rule_sets, results, strict=True):
                for label, fit in fits.items():
                    self.rules.setdefault(label, {})[training] = fit

    def _rule_tasks(self, work: RuleWork) -> Iterator[tuple[Any, ...]]:
        for training in self.rule_sets:
            yield work.learn, work.job, self._training(work, training), self._scored_rows(training)

    def _scored_rows(self, training: Blocks) -> Ints:
        """The rows that this set's rules score. They are the same under every scheme."""
        folds = {f for pieces in self.pieces.values() for t, f in pieces if t == training}
        return self.partition.rows(sorted(folds)) if folds else np.empty(0, dtype=np.intp)

    def _training(self, work: RuleWork, training: Blocks) -> Training:
        sample, partition = self.sample, self.partition
        blocks = self._blocks(work, training)
        rows = partition.rows(blocks)
        validation = inner_scores = propensity = None
        if work.validated:
            splits = partition.inner_splits(training)
            held_out = self._nuisances(training, splits)
            outcome, arm = sample.outcome[rows], sample.arm[rows]
            edges = np.cumsum([0, *(len(partition.block_rows[block]) for block in blocks)])
            validation = Validation(
                [slice(start, stop) for start, stop in pairwise(edges)],
                outcome,
                arm,
                sample.weight[rows],
                held_out.prediction,
                held_out.chance(arm),
                held_out.scores(outcome, arm),
                sample.bounds,
            )
            if work.in_sample:
                inner_scores = [self._scores(training, [(s, b) for b in s]) for s, _ in splits]
        if work.in_sample:
            scores = self._scores(training, [(training, block) for block in blocks])
        elif validation is None:
            scores = self._scores(training, partition.inner_splits(training))
        else:
            scores = validation.scores
        if work.needs_propensity:
            pieces = [(training, fold) for fold in partition.everything]
            propensity = self._in_row_order([(self._propensity(training, pieces), pieces)])
        seed = (self.seed, _RULE_STREAM, len(training), *training)
        return Training(rows, scores, seed, validation, inner_scores, propensity)

    def _rows(self, pieces: Sequence[Piece]) -> Any:
        return self.partition.rows([block for _, block in pieces])

    def _scores(self, training: Blocks, pieces: Sequence[Piece]) -> Floats:
        rows = self._rows(pieces)
        nuisances = self._nuisances(training, pieces)
        return nuisances.scores(self.sample.outcome[rows], self.sample.arm[rows])

    def _propensity(self, training: Blocks, pieces: Sequence[Piece]) -> Floats:
        if self.known_propensity is None:
            return self.ensembles["propensity"].predict(training, pieces)
        return self.known_propensity[self._rows(pieces)]

    def _predict(self, role: Role, training: Blocks, pieces: Sequence[Piece]) -> Floats:
        if role == "propensity":
            return self._propensity(training, pieces)
        if role not in self.ensembles:  # IPTW alone needs no outcome regression
            return np.full((len(self._rows(pieces)), self.sample.n_arms), np.nan)
        return self.ensembles[role].predict(training, pieces)

    def _collect(self, predict: Callable[[Role], Floats]) -> Nuisances:
        return Nuisances(
            predict("outcome"),
            predict("propensity"),
            predict("missingness") if "missingness" in self.ensembles else None,
            self.floor if self.known_propensity is None else 0.0,
            self.floor,
        )

    def _nuisances(self, training: Blocks, pieces: Sequence[Piece]) -> Nuisances:
        return self._collect(lambda role: self._predict(role, training, pieces))

    def _in_row_order(self, parts: Sequence[tuple[Floats, Sequence[Piece]]]) -> Floats:
        ordered = np.full((len(self.sample), self.sample.n_arms), np.nan)
        for values, pieces in parts:
            rows = self._rows(pieces)
            for arm in range(self.sample.n_arms):  # far quicker than scattering whole rows
                ordered[:, arm][rows] = values[:, arm]
        return ordered

    def nuisances(self, scheme: Scheme) -> Nuisances:
        """The fitted values that score each row; NaN in rows that the scheme does not score."""
        return self._collect(
            lambda role: self._in_row_order(
                [(self._predict(role, piece[0], [piece]), [piece]) for piece in self.pieces[scheme]]
            )
        )

    def learned(self, label: str, scheme: Scheme) -> tuple[Floats, Floats]:
        """A learned rule's assignment and blips, each row's from the fit that scores it."""
        assignment = np.full((len(self.sample), self.sample.n_arms), np.nan)
        blips = assignment.copy()
        for training in dict(self.pieces[scheme]):
            fit, rows = self.rules[label][training], self._scored_rows(training)
            assignment[rows] = fit.assignment[rows]
            if fit.blips is not None:
                blips[rows] = fit.blips
        return assignment, blips
