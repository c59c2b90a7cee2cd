"""Read or draw the folds, and check that the fits planned on them are possible.

The checks come before any fitting. They are that the fitted values will fit in memory, and that
every training set has someone with an outcome in every arm.
"""

import math
from typing import Any

import numpy as np

from odtrformula.compiler.compile import CompiledStudy
from odtrformula.compiler.study import Study
from odtrformula.core.arrays import Ints, Label
from odtrformula.core.checks import is_whole_number
from odtrformula.core.limits import MAX_FOLDS
from odtrformula.core.memory import check_memory
from odtrformula.core.seeds import SEED_STREAMS
from odtrformula.crossfit.backward import BackwardLoop
from odtrformula.crossfit.nuisances import StepInputs
from odtrformula.crossfit.partition import Blocks, draw_folds
from odtrformula.crossfit.step_fitting import StepFitter
from odtrformula.data.roles import code_groups
from odtrformula.errors import OdtrError, count, naming_stage, show

_BYTES_PER_BLOCK = 300  # Python's overhead for the array of one block's predictions
# Turning hazards into risks and estimates holds up to this many more arrays, each with a cell for
# every person, arm and period. It is measured, and a test holds the total to a fit's real peak.
_WORKING_ARRAYS = 8


def read_folds(folds: Any, study: Study, seed: int) -> tuple[Ints, list[Label]]:
    """Return each row's fold, as a position among the sorted labels, and those labels.

    `folds` is a number of folds to draw, the name of a column, or a label for each row.
    """
    sample = study.sample
    if is_whole_number(folds):
        unit = "row" if sample.cluster is None else "cluster"
        n_units = len(sample) if sample.cluster is None else int(sample.cluster.max()) + 1
        if folds > n_units:
            raise OdtrError(f"folds={folds} is more than the {count(n_units, unit)}. Use fewer.")
        _check_count(folds)
        rng = np.random.default_rng([seed, SEED_STREAMS["folds"]])
        # Only the first treatment is balanced. Later ones may depend on outcomes along the way.
        first = sample.steps[sample.deciding[0]]
        stratum = np.where(first.at_risk, first.arm, -1)
        return draw_folds(stratum, sample.cluster, int(folds), rng), list(range(folds))
    if isinstance(folds, str):
        study.roles.check_baseline([folds], "folds=")
    elif np.ndim(folds) == 0:
        raise OdtrError(f"folds={folds!r} must be a count, a column's name or a label per row.")
    given = study.table.raw(folds) if isinstance(folds, str) else study.align(folds, "folds=")
    fold, labels = code_groups(given)
    if (fold < 0).any():
        raise OdtrError(f"folds= is missing in {count((fold < 0).sum(), 'row')}. Label every row.")
    _check_count(len(labels))
    if sample.cluster is not None and study.cluster_labels is not None:
        last_fold = np.empty(len(study.cluster_labels), dtype=np.intp)
        last_fold[sample.cluster] = fold
        if (split := np.unique(sample.cluster[last_fold[sample.cluster] != fold])).size:
            raise OdtrError(
                f"folds= splits clusters ({show([study.cluster_labels[at] for at in split])}), so "
                "a fold would not be independent of its training rows. Keep each cluster in one "
                "fold, or give a count."
            )
    return fold, labels


def _check_count(n_folds: int) -> None:
    if not 2 <= n_folds <= MAX_FOLDS:
        raise OdtrError(
            f"folds= gives {count(n_folds, 'fold')}, but there must be from 2 to the limit of "
            f"{MAX_FOLDS}. Ten is usual."
        )


def check_stored_predictions(model: StepInputs, n_folds: int) -> None:
    """Refuse an in-sample ensemble whose predictions would not fit in memory.

    It is the costly case, because the fit without each pair of folds predicts every row.
    """
    if any(each.needs.in_sample and each.needs.validation for each in model.learners):
        n_columns = model.step.n_arms * max(model.sample.outcome.n_periods, 1)
        per_fit = len(model.sample) * n_columns * sum(map(len, model.libraries.values()))
        n_bytes = math.comb(n_folds, 2) * (8 * per_fit + _BYTES_PER_BLOCK * n_folds)
        what = f"pseudo_outcome='in_sample' with {n_folds} folds"
        check_memory(n_bytes, what, "Use fewer folds, or pseudo_outcome='cross_fit'.")


def check_kept_fits(loop: BackwardLoop, n_repeats: int) -> None:
    """Refuse an analysis whose fitted values would not fit in memory, before any is made.

    Each partition's per-person fits are kept, and at the end are copied once into the dataset.
    With a censored time the peak may come earlier, while the last partition's hazards are held.
    """
    cells, n_periods = 0, loop.sample.outcome.n_periods
    n_regressions = len(loop.labels) if len(loop.models) > 1 else 1
    for model in loop.models:
        n_learned = sum(len(each.labels) for each in model.learners)
        # A scheme keeps two probabilities, the predictions, two risks for each period, each known
        # rule's assignment, and each learned rule's assignment and blips.
        per_scheme = 2 + n_regressions + 2 * n_periods + len(model.known_rules) + 2 * n_learned
        per_arm = len(loop.schemes) * per_scheme + n_learned * len(loop.fitters[0].paired)
        cells += len(loop.sample) * model.step.n_arms * per_arm
    what = f"Keeping {count(n_repeats, 'partition')} of {loop.partition.n_folds} folds"
    kept = n_repeats * cells
    if not n_periods:
        check_memory(8 * 2 * kept, what, "Use fewer repeats, folds or rules.")
        return
    hazards = n_periods * max(map(_predicted_hazards, loop.fitters))
    n_arms = max(model.step.n_arms for model in loop.models)
    working = _WORKING_ARRAYS * len(loop.sample) * n_arms * n_periods
    if n_repeats > 1:  # to average a learned rule, each partition keeps the risks that it saw
        n_learners = sum(len(model.learners) for model in loop.models)
        working += n_repeats * n_learners * len(loop.sample) * (n_arms + 1) * n_periods
    check_memory(
        8 * (kept + max(kept, hazards) + working),
        f"{what}, with the hazards of {len(loop.sample):,} people in {n_periods:,} periods,",
        "Use fewer periods=, as the memory is in proportion to them, or fewer repeats or folds.",
    )


def _predicted_hazards(fitter: StepFitter) -> int:
    """How many hazards one partition holds for each period, over all learners and training sets.

    Each training set predicts the people whom it scores. To learn a rule or weigh an ensemble, it
    also predicts each of its own folds from the others, so the total grows with the folds.
    """
    partition, n_predicted = fitter.partition, 0
    is_in_sample = any(each.needs.in_sample for each in fitter.model.learners)
    for role in fitter.model.sample.outcome.hazards.keys() & fitter.planned.keys():
        fits = set(fitter.planned[role])
        pieces = {(fit, block) for fit in fits for block in fitter.scored.get(fit, ())}
        for training in fitter.scored:
            pieces.update(piece for piece in partition.inner_splits(training) if piece[0] in fits)
        if is_in_sample:
            pieces.update((fit, block) for fit in fits for block in fit)
        n_rows = sum(len(partition.block_rows[block]) for _, block in pieces)
        n_predicted += n_rows * len(fitter.model.libraries[role])
    return n_predicted * fitter.model.step.n_arms


def check_training_sets(loop: BackwardLoop, compiled: CompiledStudy) -> None:
    """Refuse folds that leave some fit without anyone who has an outcome in some arm."""
    for fitter, model in zip(loop.fitters, compiled.steps, strict=True):
        with naming_stage(model.stage_name):
            _check_step(fitter, model.study)


def _check_step(fitter: StepFitter, study: Study) -> None:
    fitted_on = {training for planned in fitter.planned.values() for training in planned}
    decision = study.sample.decision
    sizes = {
        block: np.bincount(decision.arm[rows], decision.seen[rows], decision.n_arms)
        for block, rows in fitter.partition.block_rows.items()
    }
    for training in sorted(fitted_on, key=len, reverse=True):
        if not training:
            raise OdtrError(
                "A fold has a single row or cluster, so it cannot be split to tune the learners. "
                "Use at least 3 folds; for the 'online' estimator, use fewer, larger folds."
            )
        total = np.sum([sizes[block] for block in training], axis=0)
        if total.min() == 0:
            raise OdtrError(_absent_arm(int(total.argmin()), training, fitter, study))


def _absent_arm(arm: int, training: Blocks, fitter: StepFitter, study: Study) -> str:
    """Explain to the user why a training set has nobody with an outcome in this arm."""
    sample = study.sample
    size = int((sample.decision.seen & (sample.decision.arm == arm)).sum())
    share = len(fitter.partition.rows(training)) / len(sample)
    fix = "Merge it with another arm or remove it, or choose folds that spread it out."
    if "earlier_folds" in fitter.schemes and share < 0.5:
        fix = "The 'online' estimator starts from the first fold alone; use fewer, larger folds."
    if sample.decision.kind == "staying":
        return (
            f"Only {count(size, 'row')} stayed in the study until this decision: too few to stand "
            "for the lost in every training set. Use missing='drop'."
        )
    if sample.decision.kind == "ineligible":
        return (
            f"Of those who are not eligible, {count(size, 'row')} stayed in the study: too few to "
            "stand for the lost in every training set. Check eligible=, or use missing='drop'."
        )
    return (
        f"Arm {study.arms.labels[arm]!r} has {count(size, 'row')} with an outcome, and cannot be "
        f"in every training set: one with {math.floor(100 * share)}% of the rows lacks it. {fix}"
    )
