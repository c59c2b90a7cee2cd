"""What a step passes back to the step before it: the outcome expected from there on, under a rule.

Each training set has its own response, made from its own fits and its own learned rule. A response
that was shared between them would carry a fold's outcomes into the fits that score that fold.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Self, get_args

import numpy as np

from odtrformula.core.arrays import Floats, Ints, at_arm, under_rule
from odtrformula.crossfit.nuisances import NuisanceFits, whole_set_pieces
from odtrformula.crossfit.partition import Blocks
from odtrformula.crossfit.step_fit import StepFit
from odtrformula.crossfit.training import ResponseKind
from odtrformula.estimators.scores import Intervention, Nuisances


@dataclass(frozen=True, eq=False)
class Response:
    """What one rule's fits in one training set regress on.

    Each array has an entry for everyone in the study, which is NaN where nothing was seen. Only
    the entries of the training set's own rows are updated from step to step, or read.
    """

    values: Floats  # the next step's prediction under the rule, for the outcome regression
    # For learning rules: that prediction, plus the later residuals and minus the later costs.
    corrected: Mapping[ResponseKind, Floats]
    cost: Floats | None = None  # the expected cost of later treatments, if they have any

    @classmethod
    def of_outcome(cls, values: Floats) -> Self:
        """The response of the last step, where every kind is the outcome itself."""
        return cls(values, dict.fromkeys(get_args(ResponseKind), values))


@dataclass(frozen=True, eq=False)
class TrainingFits:
    """A training set's fitted values for its own rows at one step.

    The response cannot be passed back until every partition has learned its rules. These values
    are all that it will need, so the much larger SuperLearners can be freed in the meantime.
    """

    training: Blocks
    study_rows: Ints  # where each person at risk is in the whole study
    rows: Ints  # which of those at risk are in the training set, in the order of `in_sample`
    in_sample: Nuisances
    later_costs: Floats | None  # the predicted cost of later treatments, (rows, arms)
    # For each kind of response: rows, and their fitted values net of later costs.
    corrections: Mapping[ResponseKind, tuple[Ints, Nuisances]]

    @classmethod
    def of(
        cls, fits: NuisanceFits, training: Blocks, study_rows: Ints, kinds: Collection[ResponseKind]
    ) -> Self:
        """Predict the training set's rows, as each of these `kinds` of response requires."""
        partition, pieces = fits.partition, whole_set_pieces(training, training)
        corrections = {}
        for kind in kinds:
            chosen = pieces if kind == "in_sample" else partition.inner_splits(training)
            corrections[kind] = partition.predicted_rows(chosen), fits.net(training, chosen)
        costs = fits.later_costs(training, pieces) if "cost" in fits.fits else None
        rows, in_sample = partition.rows(training), fits.for_pieces(training, pieces)
        return cls(training, study_rows, rows, in_sample, costs, corrections)

    def pass_back(self, later: Response, fit: StepFit, label: str) -> Response:
        """Return the response for the step before, under this training set's version of a rule.

        Those who are not at risk at this step keep their entries in `later`.
        """

        def replaced(values: Floats, rows: Ints, new: Floats) -> Floats:
            values = values.copy()
            values[self.study_rows[rows]] = new
            return values

        costs, as_observed = fit.model.costs.get(label), label in fit.model.observed_rules
        assignment = fit.assignment(label, {self.training: self.training})
        spent = np.zeros(len(assignment)) if costs is None else assignment @ costs
        corrected: dict[ResponseKind, Floats] = {}
        for kind in later.corrected.keys() & self.corrections.keys():
            rows, fits = self.corrections[kind]
            response = fits.completed(later.corrected[kind][self.study_rows[rows]])
            # The unweighted score, z + Q(d) - Q(A), is right only if the fitted effects are, so it
            # is kept for the flexible default library. Its merit is that its variance does not
            # grow by a factor at every stage, as that of the doubly robust score does.
            if kind == "unweighted" and fit.model.libraries["outcome"].is_flexible:
                residual = np.nan_to_num(response - at_arm(fits.prediction, fits.step.arm))
                if fit.model.sample.outcome.is_weighted_for_censoring:
                    residual /= fits.own_seen_probability
                score = under_rule(fits.prediction, assignment[rows]) + residual
            else:
                rule = Intervention(fits.step, fits, assignment[rows], as_observed)
                score = rule.doubly_robust(response)
            corrected[kind] = replaced(later.corrected[kind], rows, score - spent[rows])
        rows, cost = self.rows, later.cost
        if self.later_costs is not None:
            spent[rows] += under_rule(self.later_costs, assignment[rows])
        if cost is None and costs is not None:
            cost = 0 * later.values  # NaN where the response is
        if cost is not None:
            cost = replaced(cost, rows, spent[rows])
        mean = under_rule(self.in_sample.prediction, assignment[rows])
        return Response(replaced(later.values, rows, mean), corrected, cost)
