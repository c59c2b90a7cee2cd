"""A Bayesian regression, with priors, as a learner."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from odtrformula.bayes.sampled import SampledLearner, thinned
from odtrformula.core.arrays import Floats
from odtrformula.errors import OdtrError, count, import_extra, suggest, warn

_GROUPS = ("Intercept", "common", "sigma")


class BambiLearner(SampledLearner):
    """A linear or, for a 0/1 target, logistic regression fitted by Bambi.

    Alone in a library it sees main terms; pair it with a formula for others, as in
    ``("~ A * age", BambiLearner())``.

    Parameters
    ----------
    priors : dict, optional
        From a design column, as a printed `Model` names it, to a ``bambi.Prior``. "common" stands
        for every other column, beside "Intercept" and "sigma". By default, Bambi's own.
    draws, tune, chains : int
        For the sampler.
    random_state : int, optional

    Examples
    --------
    >>> rule = of.optimal(learners=[bayes.BambiLearner(draws=200, chains=1)])
    """

    reads_column_names = True

    def __init__(
        self,
        priors: Mapping[str, Any] | None = None,
        *,
        draws: int = 500,
        tune: int = 500,
        chains: int = 2,
        random_state: int | None = None,
    ) -> None:
        self.priors = priors
        self.draws = draws
        self.tune = tune
        self.chains = chains
        self.random_state = random_state

    def check_ready(self, column_names: list[str]) -> None:
        """Refuse bad settings before any fit. A library calls this as it is compiled."""
        super().check_ready(column_names)
        import_extra("bambi", "bayes", "BambiLearner")
        for name in self.priors or {}:
            if name not in (choices := [*_GROUPS, *column_names]):
                raise OdtrError(
                    f"BambiLearner has a prior for {name!r}, which is not one of its design "
                    f"columns. {suggest(name, choices)}"
                )

    def _sample(self, X: Floats, y: Floats, weight: Floats | None, options: dict[str, Any]) -> None:
        bambi = import_extra("bambi", "bayes", "BambiLearner")
        # Bambi sees numbered stand-ins, so that no user's text is parsed. It refuses constants.
        self.columns_ = np.flatnonzero(np.ptp(X, axis=0))
        terms, names, given = [f"x{at}" for at in self.columns_], self._names(), self.priors or {}
        data = pd.DataFrame(X[:, self.columns_], columns=terms).assign(y=y)
        priors = {name: given[name] for name in _GROUPS[: 3 - self.is_binary_] if name in given}
        priors |= {f"x{at}": given[names[at]] for at in self.columns_ if names[at] in given}
        model = bambi.Model(
            f"y ~ {' + '.join(['1', *terms])}",
            data,
            family="bernoulli" if self.is_binary_ else "gaussian",
            priors=priors,
        )
        idata = _fit(model, weight, options)
        posterior = idata.posterior
        draws = np.array([posterior[name].values.ravel() for name in ("Intercept", *terms)])
        self.coefficient_draws_ = draws[:, thinned(draws.shape[1])].T
        if not self.is_binary_:  # the mean of a line is the line of the means
            self.coefficient_draws_ = draws.mean(axis=1)[None]
        if divergences := int(idata.sample_stats["diverging"].sum()):
            message = f"the sampler had {count(divergences, 'divergence')}; use tighter priors"
            warn(message)

    def _link_draws(self, X: Floats) -> Floats:
        draws = self.coefficient_draws_
        return draws[:, :1] + draws[:, 1:] @ X[:, self.columns_].T


def _fit(model: Any, weight: Floats | None, options: dict[str, Any]) -> Any:
    if weight is not None:
        # The model already counts each row once, so the potential adds the rest of its weight.
        import pymc

        model.build()
        with model.backend.model as inner:
            (observed,) = inner.observed_RVs
            likelihood = pymc.logp(observed, inner.rvs_to_values[observed])
            pymc.Potential("weights", ((weight - 1) * likelihood).sum())
    return model.fit(**options)
