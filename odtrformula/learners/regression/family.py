"""Generalised linear models of any family and link, fitted by statsmodels.

It takes about a second to import, so only the functions that need it do so.
"""

import copy
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin

from odtrformula.core.arrays import Floats
from odtrformula.core.outcome import Family
from odtrformula.core.process_state import recording_warnings
from odtrformula.errors import OdtrError, count, shorten, warn
from odtrformula.learners.regression.glm import Basis

_NAMED = {"poisson": "Poisson", "quasipoisson": "Poisson", "gamma": "Gamma"}
_EXAMPLE = "sm.families.Gamma(sm.families.links.Log())"
_WILD = 10  # times the largest outcome


@dataclass(frozen=True)
class GLMFamily:
    """A statsmodels family, with its link, that the compiled regressions do not cover."""

    source: Any
    words: str  # such as "Poisson family with the log link"
    support: str  # "binary", "positive", "non-negative" or "any"

    def check_outcome(self, name: str, values: Floats) -> None:
        if self.support in ("positive", "non-negative") and (n_rows := (values < 0).sum()):
            raise OdtrError(
                f"The outcome {name!r} is negative in {count(n_rows, 'row')}, which the "
                f"{self.words} does not allow. If those are codes for missing, set them to NaN. "
                "If they are real, use family='gaussian'."
            )
        if self.support == "positive" and (n_rows := (values == 0).sum()):
            raise OdtrError(
                f"The outcome {name!r} is zero in {count(n_rows, 'row')}, which the {self.words} "
                "does not allow. Keep those rows, since leaving them out biases every estimate, "
                "and use family='quasipoisson', which allows zeros and fractions."
            )


def read_family(given: Any) -> tuple[Family | None, GLMFamily | None]:
    """The kind of outcome that ``family=`` implies, and the family if statsmodels must fit it."""
    name = given.lower() if isinstance(given, str) else ""
    if given is None:
        return None, None
    if name in ("binomial", "gaussian"):
        return "binomial" if name == "binomial" else "gaussian", None
    from statsmodels.genmod import families

    source = getattr(families, _NAMED[name])() if name in _NAMED else given
    if not isinstance(source, families.Family):
        raise OdtrError(
            f"family={shorten(repr(given))} is not valid. Choose from 'binomial', 'gaussian', "
            "'poisson', 'quasipoisson' and 'gamma'. For another family or link, import "
            f"statsmodels.api as sm and give an object, with its brackets, such as {_EXAMPLE}."
        )
    # By name and not by isinstance, as the probit link's class inherits from the logit's.
    title, link = _title(source), _title(source.link)
    if (title, link.lower()) in (("Binomial", "logit"), ("Gaussian", "identity")):
        return read_family(title)
    power = getattr(source, "var_power", 0)  # Tweedie's
    support = "any"
    if isinstance(source, families.Binomial):
        support = "binary"
    elif isinstance(source, families.Gamma | families.InverseGaussian) or power >= 2:
        support = "positive"
    elif isinstance(source, families.Poisson | families.NegativeBinomial) or power > 0:
        support = "non-negative"
    title = "quasi-Poisson" if name == "quasipoisson" else title
    words = f"{title} family with the {link.replace('InversePower', 'inverse').lower()} link"
    family = GLMFamily(copy.deepcopy(source), words, support)
    return "binomial" if support == "binary" else "gaussian", family


def _title(part: Any) -> str:
    """A family's or a link's name, with the setting that the name leaves open."""
    name = type(part).__name__
    setting = {"NegativeBinomial": "alpha", "Tweedie": "var_power", "Power": "power"}.get(name)
    if name == "CDFLink":
        return f"{getattr(part.dbn, 'dist', part.dbn).name} quantile"
    return f"{name}({setting}={getattr(part, setting):g})" if setting else name


class FamilyGLM(RegressorMixin, BaseEstimator):
    """Needs only a mean and a variance, so it serves an earlier stage's fitted response too."""

    def __init__(self, family: GLMFamily, fit_intercept: bool = True) -> None:
        self.family = family
        self.fit_intercept = fit_intercept

    def working_cells(self, n: int, p: int) -> int:
        return 8 * n * p + 5 * p * p

    def fit(self, X: Floats, y: Floats, sample_weight: Floats | None = None) -> Self:
        from statsmodels.genmod.generalized_linear_model import GLM

        weight = np.ones(len(y)) if sample_weight is None else sample_weight
        # Orthonormal columns, so that aliased or badly scaled ones cannot stall the iterations.
        basis = Basis(X, weight, self.fit_intercept)
        # statsmodels warns of every inverse link and exact fit. The checks here take its place.
        with recording_warnings(), suppress(ValueError):
            model = GLM(y, basis.columns.T @ basis.whiten, self.family.source, var_weights=weight)
            if (found := self._solve(model, basis.weight)) is not None:
                self.coef_, self.intercept_ = basis.unstandardise(basis.whiten @ found)
                self.largest_ = np.abs(y).max()
                return self
        raise OdtrError(f"the fit did not converge to possible means. {self._advice()}")

    def _solve(self, model: Any, share: Floats) -> Floats | None:
        """The coefficients, if they converge. statsmodels can converge on negative means."""
        mean = np.full(len(share), share @ model.endog)
        tolerance = 1e-13 * abs(model.family.deviance(model.endog, mean, model.var_weights))
        with suppress(ValueError):
            fit = model.fit(tol=tolerance, scale=1.0)
            if fit.converged and self._is_possible(fit.mu).all():
                return fit.params
        # Start again from the mean and, as R does, halve any step to an impossible mean.
        found = (share * model.family.link(mean)) @ model.exog
        # For a nearly constant response, that tolerance is below the deviance's rounding error.
        rounding = 1e-14 * abs(model.family.deviance(mean, mean / 2, model.var_weights))
        tolerance = max(tolerance, rounding)
        for _ in range(100):
            fit = model.fit(found, maxiter=1, tol=tolerance, scale=1.0)
            if fit.converged and self._is_possible(fit.mu).all():
                return fit.params
            steps = (found + (fit.params - found) / 2**halvings for halvings in range(30))
            found = next((s for s in steps if self._is_possible(model.predict(s)).all()), None)
            if found is None:
                break
        return None

    def predict(self, X: Floats) -> Floats:
        with np.errstate(all="ignore"):
            means = self.family.source.fitted(X @ self.coef_ + self.intercept_)
        if not (is_possible := self._is_possible(means)).all():
            bad = means[~is_possible][0]
            raise OdtrError(f"it predicted an impossible mean, {bad:.3g}. {self._advice()}")
        if np.abs(means).max() > _WILD * self.largest_:
            message = f"it predicted over {_WILD} times the largest outcome. {self._advice()}"
            warn(message)
        return means

    def _is_possible(self, means: Floats) -> np.ndarray:
        low = -np.inf if self.family.support == "any" else 0
        high = 1 if self.family.support == "binary" else np.inf
        return np.isfinite(means) & (means >= low) & (means <= high)

    def _advice(self) -> str:
        if self.family.support == "binary":
            return "Use family='binomial', whose logit link keeps every risk between 0 and 1."
        if self.family.words.endswith(" log link"):
            return "Use fewer terms, or take the log of any covariate with extreme values."
        return f"Use the log link, as in family={_EXAMPLE}, or fewer terms."
