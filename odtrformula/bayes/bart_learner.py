"""PyMC-BART as a learner.

PyMC-BART's public route to new rows picks posterior draws at random, through a live model and a
helper process. A rule must pickle and give one person one answer, so the sampled trees are kept
and read directly. That ties this file to the releases named in the `bayes` extra.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np

from odtrformula.bayes.sampled import SampledLearner, thinned
from odtrformula.core.arrays import Floats
from odtrformula.errors import import_extra
from odtrformula.spec.rules import check_count


class BARTLearner(SampledLearner):
    """Bayesian additive regression trees, with a logistic link for a 0/1 target.

    Parameters
    ----------
    n_trees : int
    draws, tune, chains : int
        For the sampler.
    random_state : int, optional

    Examples
    --------
    >>> rule = of.optimal(learners=[bayes.BARTLearner(n_trees=20)])
    """

    def __init__(
        self,
        n_trees: int = 50,
        *,
        draws: int = 300,
        tune: int = 300,
        chains: int = 1,
        random_state: int | None = None,
    ) -> None:
        self.n_trees = n_trees
        self.draws = draws
        self.tune = tune
        self.chains = chains
        self.random_state = random_state

    def check_ready(self, column_names: list[str]) -> None:
        """Refuse bad settings before any fit. A library calls this as it is compiled."""
        super().check_ready(column_names)
        check_count("n_trees", self.n_trees)
        import_extra("pymc_bart", "bayes", "BARTLearner")

    def _sample(self, X: Floats, y: Floats, weight: Floats | None, options: dict[str, Any]) -> None:
        import pymc
        import pymc_bart

        self.centre_ = 0.0 if self.is_binary_ else float(y.mean())
        self.scale_ = 1.0 if self.is_binary_ else float(y.std()) or 1.0
        y = (y - self.centre_) / self.scale_
        with pymc.Model(), _global_seeds(options["random_seed"]):
            trees = pymc_bart.BART("trees", _with_a_column(X), y, m=self.n_trees)
            store = trees.owner.op.all_trees
            try:
                if self.is_binary_:
                    law = pymc.Bernoulli.dist(logit_p=trees)
                else:
                    law = pymc.Normal.dist(trees, pymc.HalfNormal("sigma", 1))
                pymc.Potential("likelihood", pymc.logp(law, y) * (1 if weight is None else weight))
                pymc.sample(**options)
                self.forests_ = list(store)
            finally:
                store._manager.shutdown()  # each fit would otherwise leave a process behind
        if not _holds_histories(self.forests_):
            self.forests_ = [self.forests_[at] for at in thinned(len(self.forests_))]

    def _link_draws(self, X: Floats) -> Floats:
        X = _with_a_column(X)
        if _holds_histories(self.forests_):
            from pymc_bart.pymc_bart import PosteriorSampler

            chains = (
                PosteriorSampler.from_history(changes, start, self.n_trees, 1)
                for start, changes in self.forests_
            )
            sums = [chain.sample_posterior(X, thinned(chain.n_draws), None) for chain in chains]
        else:
            sums = [sum(tree.predict(X) for tree in forest[0]) for forest in self.forests_]
        return self.centre_ + self.scale_ * np.reshape(sums, (-1, len(X)))


def _holds_histories(forests: list[Any]) -> bool:
    """Release 0.13 keeps each chain's first forest and its changes; 0.11 keeps every forest."""
    return isinstance(forests[0], tuple)


def _with_a_column(X: Floats) -> Floats:
    return np.array(X, order="C") if X.shape[1] else np.zeros((len(X), 1))


@numba.njit(cache=True)
def _seed_compiled_code(seed: int) -> None:
    np.random.seed(seed)  # noqa: NPY002


@contextmanager
def _global_seeds(seed: int) -> Iterator[None]:
    """Release 0.11 draws from the global generators, and ignores the sampler's seed."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(seed)  # noqa: NPY002
    _seed_compiled_code(seed)
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002
