"""One step's nuisances in every training set, and the pseudo-outcomes that they give.

A training set's rule, ensemble weights and pseudo-outcomes use fits on that set and on sets within
it, and nothing else. That is what keeps a scored fold's outcomes out of them.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from odtrformula.core.arrays import Bools, Floats, Ints, Singles
from odtrformula.core.outcome import HazardRole
from odtrformula.core.sample import Sample, Step
from odtrformula.crossfit.candidates import Library, Role
from odtrformula.crossfit.partition import Blocks, Partition, Piece
from odtrformula.crossfit.super_learner import SuperLearner
from odtrformula.crossfit.training import Needs, RuleFit, RuleLearner, TrainingSet, Validation
from odtrformula.estimators.baseline_hazard import as_rates, baseline_jumps
from odtrformula.estimators.exact_hazards import ExactHazards
from odtrformula.estimators.risks import Risks
from odtrformula.estimators.scores import Nuisances, Scheme

# The most jumps in one baseline hazard. The work is in proportion to them, and merging them moves a
# doubly robust score only in the second order. Rules are learned from a far coarser baseline, since
# that is needed for every training set and each person's score is noisy anyway.
_JUMPS_TO_SCORE, _JUMPS_TO_LEARN = 512, 12


@dataclass(frozen=True, eq=False)
class StepInputs:
    """How one step is fitted, and what each rule does at it. Rows are those at risk at the step."""

    sample: Sample  # those at risk, as a study of this one step
    libraries: Mapping[Role, Library]
    known_propensity: Floats | None  # (rows, arms), where the design gives it
    floor: float  # the least that a fitted probability may be, when it is divided by
    known_rules: Mapping[str, Floats]  # each one's probability of giving each arm, (rows, arms)
    # The known rules that leave treatment as it was given: for everyone, or in some rows.
    observed_rules: Mapping[str, bool | Bools]
    learners: Sequence[RuleLearner]  # of the rules that are not known
    # By learned rule, what each arm takes off the outcome, where any arm has a cost.
    costs: Mapping[str, Floats] = field(default_factory=dict)
    offered: Bools | None = None  # (rows, arms), where some people were never offered some arm
    # Rules that were learned beforehand from several steps at once, in each training set.
    shared_rules: Mapping[str, dict[Blocks, RuleFit]] = field(default_factory=dict)

    @property
    def step(self) -> Step:
        return self.sample.decision

    def needs(self, labels: Collection[str]) -> list[Needs]:
        """List the needs of every learner that learns one of these rules."""
        return [each.needs for each in self.learners if not set(each.labels).isdisjoint(labels)]


@dataclass(frozen=True, eq=False)
class NuisanceFits:
    """A step's SuperLearners, by role and training set, from which its fitted values are read.

    Most methods take a training set and some pieces. The pieces say which rows are predicted and by
    which base fits, and the training set says whose ensemble weights combine those fits.
    """

    model: StepInputs
    partition: Partition
    fits: Mapping[Role, Mapping[Blocks, SuperLearner]]
    cost_scale: float = 0.0  # later costs are fitted as a share of this, from 0 to 1

    @property
    def sample(self) -> Sample:
        return self.model.sample

    def _predict(self, role: Role, training: Blocks, pieces: Sequence[Piece]) -> Floats:
        """Predict one nuisance for the pieces' rows, (rows, arms), or NaN if it has no fit."""
        if role in self.fits:
            return self.fits[role][training].predict(training, pieces)
        rows = self.partition.predicted_rows(pieces)
        if role == "propensity" and self.model.known_propensity is not None:
            return self.model.known_propensity[rows]
        return np.full((len(rows), self.model.step.n_arms), np.nan)  # IPTW alone needs none

    def _collect(
        self, rows: Ints | None, predict: Callable[[Role], Floats], scheme: Scheme | None = None
    ) -> Nuisances:
        """Gather each role's predictions as `Nuisances`.

        They are of `rows`, which make up a training set, or else of every row under a `scheme`.
        """
        step, outcome = self.model.step, self.sample.outcome
        if rows is not None:
            step = step.take(rows)
        shape = len(step.arm), step.n_arms, outcome.n_periods
        by_period = {role: predict(role).reshape(shape) for role in outcome.hazards}
        seen = predict("missingness") if "missingness" in self.fits else None
        risks = hazards = None
        if outcome.has_exact_hazards:
            rates = {role: as_rates(each) for role, each in by_period.items()}
            hazards = self._scoring(rates, scheme) if scheme else self._within(rates, rows)
            endpoint = outcome.followed.endpoint
            if outcome.is_weighted_for_censoring:
                seen = hazards.course([endpoint.horizon]).uncensored_at_exit[..., 0]
            else:  # only a scheme's risks are stored, and so needed at the end of every period
                times = endpoint.ends if scheme else [endpoint.horizon]
                *_, risks = Risks.at_times(hazards, times, endpoint.measure)
        elif by_period:
            follow_up = outcome.followed if rows is None else outcome.followed.take(rows)
            risks = Risks.of_periods(follow_up, step.arm, by_period, self.model.floor)
        propensity, offered = predict("propensity"), self.model.offered
        if offered is not None:  # a smooth model would leave some chance where there was none
            propensity = propensity.clip(1e-12) * (offered if rows is None else offered[rows])
            propensity /= propensity.sum(axis=1, keepdims=True)
        return Nuisances(
            step,
            prediction=predict("outcome") if risks is None else risks.prediction,
            propensity=propensity,
            seen_probability=seen,
            propensity_floor=self.model.floor if self.model.known_propensity is None else 0.0,
            seen_floor=self.model.floor,
            risks=risks,
            hazards=hazards if scheme else None,
        )

    def _within(self, rates: Mapping[HazardRole, Singles], rows: Ints | None) -> ExactHazards:
        """Join the rates of a training set's rows to a baseline that comes from those same rows."""
        assert rows is not None
        follow_up, arm = self.sample.outcome.followed.take(rows), self.model.step.arm[rows]
        jumps = baseline_jumps(follow_up, arm, self.sample.weight[rows], rates, _JUMPS_TO_LEARN)
        everyone = [np.arange(len(rows))]
        return ExactHazards(follow_up, arm, rates, jumps[:, None], everyone, self.model.floor)

    def _scoring(self, rates: Mapping[HazardRole, Singles], scheme: Scheme) -> ExactHazards:
        """Join everyone's rates to a baseline for each fold, from the set that scores that fold."""
        follow_up, arm, partition = (
            self.sample.outcome.followed,
            self.model.step.arm,
            self.partition,
        )
        jumps = np.zeros((len(arm), partition.n_folds), np.float32)
        folds = [np.empty(0, np.intp)] * partition.n_folds
        for training, scored in partition.scored(scheme).items():
            own, for_others = partition.ordered_rows(training), training != scored
            own_rates = self._own_rates(training) if for_others else rates
            people = follow_up.take(own), arm[own], self.sample.weight[own]
            found = baseline_jumps(*people, own_rates, _JUMPS_TO_SCORE, for_others)
            jumps[np.ix_(own, np.array(scored))] = found[:, None]
            for fold in scored:
                folds[fold] = partition.block_rows[fold]
        return ExactHazards(follow_up, arm, rates, jumps, folds, self.model.floor)

    def _own_rates(self, training: Blocks) -> dict[HazardRole, Singles]:
        """Predict the rates of a training set's own rows, in rising order.

        An ensemble has already predicted them from its inner fits, so those predictions serve.
        """
        rates = {}
        for role in self.sample.outcome.hazards:
            pieces = whole_set_pieces(training, training)
            if len(self.model.libraries[role]) > 1:
                pieces = self.partition.inner_splits(training)
            order = np.argsort(self.partition.predicted_rows(pieces))
            found = as_rates(self._predict(role, training, pieces))[order]
            rates[role] = found.reshape(len(order), self.model.step.n_arms, -1)
        return rates

    def weighted_for_censoring(self, training: Blocks) -> Sample:
        """Return the sample with a training set's rows weighted by its own model of censoring.

        People whose stage ends early are the likeliest to be seen, so a regression on those who
        were seen would be biased without these weights.
        """
        rows, weight = self.partition.ordered_rows(training), self.sample.weight.copy()
        hazards = self._within(self._own_rates(training), rows)
        weight[rows] *= hazards.weights(hazards.course([hazards.follow_up.endpoint.horizon]))[:, 0]
        return replace(self.sample, weight=weight)

    def for_pieces(self, training: Blocks, pieces: Sequence[Piece]) -> Nuisances:
        """Return the fitted values of the pieces' rows, in the order of the pieces."""
        rows = self.partition.predicted_rows(pieces)
        return self._collect(rows, lambda role: self._predict(role, training, pieces))

    def _in_row_order(self, role: Role, scored: Mapping[Blocks, Blocks]) -> Floats:
        """Predict each fold from the training set that scores it, with NaN for any other row."""
        parts = [
            self._predict(role, training, whole_set_pieces(training, folds))
            for training, folds in scored.items()
        ]
        rows = self.partition.rows([fold for folds in scored.values() for fold in folds])
        # Gathering is far quicker than scattering whole rows. Unscored rows gather a row of NaN.
        position = np.full(len(self.sample), len(rows))
        position[rows] = np.arange(len(rows))
        return np.concatenate([*parts, np.full((1, parts[0].shape[1]), np.nan)]).take(position, 0)

    def for_scheme(self, scheme: Scheme) -> Nuisances:
        """Return the fitted values that score each row, with NaN in rows that are not scored."""
        scored = self.partition.scored(scheme)
        return self._collect(None, lambda role: self._in_row_order(role, scored), scheme)

    def later_costs(self, training: Blocks, pieces: Sequence[Piece]) -> Floats:
        """Predict the cost of later treatments in the outcome's units, (rows, arms)."""
        return self.cost_scale * self._predict("cost", training, pieces)

    def net(self, training: Blocks, pieces: Sequence[Piece]) -> Nuisances:
        """Return the fitted values with later costs subtracted. Rules are learned from these."""
        fits = self.for_pieces(training, pieces)
        if "cost" not in self.fits:
            return fits
        return replace(fits, prediction=fits.prediction - self.later_costs(training, pieces))

    def training_set(
        self, training: Blocks, response: Floats, needs: Needs, scored: Blocks, with_pairs: bool
    ) -> TrainingSet:
        """Gather what a rule's learner `needs` of one training set.

        `response` has an entry for everyone at risk, and `scored` has the folds that the learned
        rule will be valued on. A pseudo-outcome is an arm's doubly robust score. It comes from fits
        to the training set's other blocks, unless the learner asks for in-sample fits, as the
        paper's does.
        """
        sample, partition = self.sample, self.partition

        def in_sample(fitted_on: Blocks, blocks: Blocks) -> Floats:
            fits = self.net(training, whole_set_pieces(fitted_on, blocks))
            return fits.pseudo_outcomes(response[partition.rows(blocks)])

        splits = partition.inner_splits(training) if needs.held_out else []
        blocks = partition.inner_blocks(training) if needs.held_out else training
        rows = partition.rows(blocks)
        validation = inner = propensity = None
        if needs.held_out:
            held_out = self.net(training, splits)
            pseudo_outcomes = held_out.pseudo_outcomes(response[rows])
        if needs.validation:
            spans, bounds = partition.spans(blocks), sample.outcome.bounds
            validation = Validation(spans, held_out, pseudo_outcomes, response[rows], bounds)
        if needs.in_sample:
            pseudo_outcomes = in_sample(training, blocks)
            if needs.validation:
                inner = [in_sample(each, each) for each, _ in splits]
        if needs.propensity:
            propensity = self._in_row_order("propensity", {training: partition.everything})
        return TrainingSet(
            rows,
            sample.weight[rows],
            None if sample.cluster is None else sample.cluster[rows],
            pseudo_outcomes,
            partition.seed_for("rule", training),
            partition.rows(scored),
            validation,
            inner,
            propensity,
            {at: self._outcome_blips(training, splits, at) for at in needs.outcome_learners},
            partition.spans(training) if with_pairs else (),
            self.model.offered,
        )

    def _outcome_blips(
        self, training: Blocks, splits: Sequence[Piece], learner: int
    ) -> tuple[Floats, Floats]:
        """Return one outcome learner's blips: held out for the training set, and for everyone."""
        fits = self.fits["outcome"][training]
        held_out, everyone = fits.of_learner(learner, splits), fits.for_everyone(learner, training)
        return held_out - held_out[:, :1], everyone - everyone[:, :1]


def whole_set_pieces(training: Blocks, blocks: Blocks) -> list[Piece]:
    """Pair each block with the fit to the whole of `training`, and not with an inner fit."""
    return [(training, block) for block in blocks]
