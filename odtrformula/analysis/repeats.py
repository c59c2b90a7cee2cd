"""Choose how many partitions `repeats="auto"` averages over.

The number follows an estimate of the work and never the clock, so that a seed gives the same result
on any machine. Work is counted in units of one row times one column of a GLM. Changing a constant
here changes the number of partitions for some studies, and so their estimates.
"""

from collections.abc import Iterator

from odtrformula.crossfit.backward import BackwardLoop
from odtrformula.crossfit.candidates import Candidate, Library, Role
from odtrformula.crossfit.hazards import takes_long_rows
from odtrformula.crossfit.step_fitting import StepFitter
from odtrformula.learners.regression.glm import LinearGLM, LogisticGLM
from odtrformula.policies.ensemble_learning import EnsembleLearner
from odtrformula.policies.tree_search import BINS, TreeLearner

MOST = 10  # ten partitions cut the seed's part in an estimate to about a third
_MOST_ROWS = 100_000  # over all partitions, because each one's per-person fits are kept
_MOST_WORK = 1e9  # ten default partitions of 1,000 rows fit within this
_START = 500  # the overhead of any fit, as a number of rows
_GLM_OVERHEAD, _DEFAULT_OVERHEAD = 4, 30  # that of any row, as a number of columns
# Compared with a GLM. Another package's learner may be anything, so it is taken to be slow.
_DEFAULT_SLOWNESS, _FOREIGN_SLOWNESS = 2, 100
_PERIODS_PER_ROW = 4  # in a GLM of a hazard, this many person-periods cost as much as one row
# A tree's split jumps between training sets, so its pair term is noisy. With no effect, its 95%
# interval against treat-all covers about 92% on one partition and 95% on three. More rows do not
# help, so it gets three unless they would hold more than this many rows between them.
_TREE_REPEATS, _TREE_ROWS = 3, 1_000_000


def automatic_repeats(loop: BackwardLoop) -> int:
    """Return as many partitions as the work allows, up to `MOST`, and at least three for a tree.

    One is enough if no rule is learned, and is all that a Bayesian sampler can afford.
    """
    if not any(model.learners for model in loop.models):
        return 1
    n_rows, work, least = sum(len(model.sample) for model in loop.models), 0.0, 1
    for candidate, width, rows, n_fits in planned_fits(loop):
        if any(hasattr(part, "runs_sampler") for part in candidate.parts):
            return 1
        work += n_fits * (rows + _START) * _row_cost(candidate, width)
    for fitter in loop.fitters:
        for learner in fitter.model.learners:
            if isinstance(learner, TreeLearner):
                n_fits = len(fitter.scored) + sum(map(len, fitter.paired))
                work += n_fits * _tree_cost(learner, len(fitter.model.sample))
                least = max(min(_TREE_REPEATS, MOST, _TREE_ROWS // n_rows), 1)
    return max(int(min(MOST, _MOST_WORK / work, _MOST_ROWS / n_rows)), least)


def planned_fits(loop: BackwardLoop) -> Iterator[tuple[Candidate, int, int, int]]:
    """Yield each learner, its columns, its rows, and how often one partition fits it."""
    hazards = loop.sample.outcome.hazards
    for fitter in loop.fitters:
        for role, library, n_fits in _planned_libraries(fitter):
            for each in library.candidates:
                _, n_rows, width = library.matrices[each.matrix].shape
                if role in hazards:
                    long = int(hazards[role].length.sum())
                    n_rows = long if takes_long_rows(each) else n_rows + long // _PERIODS_PER_ROW
                if each.outcome_learner is None:  # the others reuse an outcome learner's fit
                    yield each, width, n_rows, n_fits


def _planned_libraries(fitter: StepFitter) -> Iterator[tuple[Role, Library, int]]:
    """Yield each of a step's libraries, with its role and how often one partition fits it."""
    for role, library in fitter.model.libraries.items():
        yield role, library, len(fitter.planned[role])
    for learner in fitter.model.learners:
        if isinstance(learner, EnsembleLearner):
            split = fitter.scored if learner.needs.validation else fitter.paired
            n_sets = len(fitter.scored) + sum(len(fitter.partition.inner_blocks(t)) for t in split)
            n_groups = sum(not set(learner.labels).isdisjoint(g) for g in fitter.position.groups)
            yield "rule", learner.library, n_sets * n_groups * (fitter.model.step.n_arms - 1)


def _row_cost(candidate: Candidate, width: int) -> float:
    """Estimate the work of fitting a learner, for each row."""
    if isinstance(candidate.estimator, LinearGLM | LogisticGLM):
        return width + _GLM_OVERHEAD
    if candidate.traits.fast:
        return _DEFAULT_SLOWNESS * (width + _DEFAULT_OVERHEAD)
    return _FOREIGN_SLOWNESS * (width + _GLM_OVERHEAD)


def _tree_cost(tree: TreeLearner, n_rows: int) -> float:
    """Estimate the work of one exhaustive tree search.

    Two levels try every pair of columns. A third repeats that on both sides of every first split.
    """
    width, n_bins = tree.bins.shape[1], BINS[tree.depth]
    if tree.depth == 1:
        return width * (n_rows + _START)
    two_levels = width**2 * (n_rows + n_bins**2) + 20 * _START
    return two_levels if tree.depth == 2 else 2 * width * n_bins * two_levels
