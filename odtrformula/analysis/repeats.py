"""How many partitions `repeats="auto"` takes. It follows the size of the work, never the clock."""

from collections.abc import Iterator

from odtrformula.crossfit.backward import BackwardLoop
from odtrformula.crossfit.candidates import Candidate, Library, Role
from odtrformula.crossfit.hazards import takes_long_rows
from odtrformula.learners.regression.glm import LinearGLM, LogisticGLM
from odtrformula.policies.ensemble_learning import EnsembleLearner
from odtrformula.policies.tree_search import BINS, TreeLearner

MOST = 10
_ROWS = 100_000  # over all partitions, each of whose per-person fits is kept
_WORK = 1e9  # in rows times columns of a GLM; ten default partitions of 1,000 rows fit within it
_START = 500  # what any fit costs, in rows
# A tree's split jumps between training sets, so its pair term is noisy. With no effect, its 95%
# interval against treat-all covers about 92% on one partition and 95% on three. More rows do not
# help, so it gets three unless they would hold more than this many rows between them.
_TREE_REPEATS, _TREE_ROWS = 3, 1_000_000


def automatic_repeats(loop: BackwardLoop) -> int:
    """As many as the work allows, up to `MOST`; but at least three for a tree."""
    if not any(stage.model.learners for stage in loop.stages):
        return 1
    n_rows, fits = sum(len(stage.model.sample) for stage in loop.stages), list(planned_fits(loop))
    if any(hasattr(part, "runs_sampler") for each, *_ in fits for part in each.parts):
        return 1
    work = sum(n * (rows + _START) * _cost(each, width) for each, width, rows, n in fits)
    least = 1
    for stage in loop.stages:
        for learner in (each for each in stage.model.learners if isinstance(each, TreeLearner)):
            n_fits = len(stage.scored) + sum(map(len, stage.paired))
            work += n_fits * _tree_cost(learner, len(stage.model.sample))
            least = max(min(_TREE_REPEATS, MOST, _TREE_ROWS // n_rows), 1)
    return max(int(min(MOST, _WORK / work, _ROWS / n_rows)), least)


def planned_fits(loop: BackwardLoop) -> Iterator[tuple[Candidate, int, int, int]]:
    """Each learner, its columns, its rows, and how often one partition fits it."""
    hazards = loop.sample.outcome.hazards

    def of(role: Role, library: Library, n_fits: int) -> Iterator[tuple[Candidate, int, int, int]]:
        for each in (each for each in library.candidates if each.outcome_learner is None):
            _, n_rows, width = library.matrices[each.matrix].shape
            if role in hazards:
                n_long = int(hazards[role].length.sum())
                n_rows = n_long if takes_long_rows(each) else n_rows + n_long // 4
            yield each, width, n_rows, n_fits

    for stage in loop.stages:
        for role, library in stage.model.libraries.items():
            yield from of(role, library, len(stage.planned[role]))
        for learner in stage.model.learners:
            if isinstance(learner, EnsembleLearner):
                split = stage.scored if learner.needs.validation else stage.paired
                n_sets = len(stage.scored) + sum(map(len, map(stage.partition.inner_blocks, split)))
                n_sets *= sum(not set(learner.labels).isdisjoint(g) for g in stage.place.groups)
                yield from of("rule", learner.library, n_sets * (stage.model.step.n_arms - 1))


def _cost(candidate: Candidate, width: int) -> float:
    """Of one row. Another's learner may be anything, so it is taken to be slow."""
    if isinstance(candidate.estimator, LinearGLM | LogisticGLM):
        return width + 4
    return 2 * (width + 30) if candidate.is_default else 100 * (width + 4)


def _tree_cost(tree: TreeLearner, n_rows: int) -> float:
    width, n_bins = tree.bins.shape[1], BINS[tree.depth]
    if tree.depth == 1:
        return width * (n_rows + _START)
    two_levels = width**2 * (n_rows + n_bins**2) + 20 * _START
    return two_levels if tree.depth == 2 else 2 * width * n_bins * two_levels
