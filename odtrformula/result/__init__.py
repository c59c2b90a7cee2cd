"""The object that a fit returns."""

from collections.abc import Sequence
from copy import copy
from functools import partial

import pandas as pd
import xarray as xr

from odtrformula.analysis.request import read_seed
from odtrformula.core.atomic import PathLike, check_target
from odtrformula.data.doubts import spelling_notes
from odtrformula.errors import OdtrError, warn
from odtrformula.inference import (
    contrasts,
    storage,
)
from odtrformula.inference.caveats import caveats
from odtrformula.inference.curves import with_curves
from odtrformula.inference.draws import bootstrap_draws, probability_best
from odtrformula.inference.subgroups import Breaks, cut_points, split_rows, subgroups
from odtrformula.result.base import contrast_of
from odtrformula.result.showing import Showing
from odtrformula.spec.rules import check_count

_KEPT = "summaries"  # in a file's attributes
_SUMMARY = ("estimate", "std_error", "ci_low", "ci_high", "p_value", "estimand")


class Result(Showing):
    """Values of rules, or contrasts between them, with their influence curves.

    Parameters
    ----------
    dataset : xarray.Dataset
        The `dataset` of another result, whole or cut down to some rules or estimators.

    Attributes
    ----------
    dataset : xarray.Dataset
        All the numbers. ``result[name]`` reads one of its variables.

    Examples
    --------
    >>> of.Result(fit.dataset.sel(rule=["all", "none"]))["estimate"].dims
    ('rule', 'estimator')
    """

    def summary(self, *, simultaneous: bool = False) -> pd.DataFrame:
        """Estimates, errors, intervals and estimands, unrounded.

        Parameters
        ----------
        simultaneous : bool
            Widen each estimator's intervals to hold for every rule (or contrast) at once, and
            adjust its p-values to match.

        Returns
        -------
        DataFrame
            Indexed by rule (or contrast) and estimator. If any row is in doubt, a last column,
            `caveat`, says why.

        Examples
        --------
        >>> row = fit.summary().loc["learned", "cv_tmle"]
        >>> row.estimand
        'fold-specific rules'
        """
        names = [name for name in _SUMMARY if name in self.dataset]
        view = self._view(simultaneous)
        table = view.dataset[names].to_dataframe([view.dim, "estimator"])[names]
        found = caveats(view).ravel()
        return table.assign(caveat=found) if any(found) else table

    def covariance(self, estimator: str | None = None) -> pd.DataFrame:
        """The covariance matrix of the values or contrasts, as R's ``vcov``.

        Parameters
        ----------
        estimator : str, optional
            By default the one that printing leads with.

        Returns
        -------
        DataFrame
            Its diagonal is `std_error` squared, so for ratios it is on the log scale.

        Examples
        --------
        >>> fit.covariance().shape
        (4, 4)
        """
        view = self._view()
        if (name := view.pick_estimator(estimator)) == "gcomp":
            raise OdtrError("'gcomp' has no influence curve, and so no covariance. Use 'cv_tmle'.")
        labels = pd.Index(view.labels, name=view.dim)
        return pd.DataFrame(view.select([name]).estimates.covariance()[0], labels, labels)

    def contrast(
        self, rule: str, reference: str | Sequence[str], *, scale: str = "difference"
    ) -> "Result":
        """Compare a rule's value with others', with no refit.

        Parameters
        ----------
        rule : str
            A rule's label.
        reference : str or list of str
            What to compare it with.
        scale : {"difference", "ratio", "odds_ratio"}
            For ratios, `std_error` and `influence` are on the log scale.

        Returns
        -------
        Result
            With a `contrast` dimension in place of `rule`, a two-sided `p_value`, and `n_differ`:
            for how many people the two rules differ. If none, they differ by 0, with p = 1.

        Examples
        --------
        >>> fit.contrast("learned", ["all", "none"])["contrast"].values.tolist()
        ['learned - all', 'learned - none']
        """
        return self._compared(contrast_of(rule, reference, scale))

    def derive(self, expression: str | Sequence[str] | dict[str, str]) -> "Result":
        """Estimate a smooth function of values, by the delta method.

        Parameters
        ----------
        expression : str, list or dict
            Such as ``"(learned - none) / (all - none)"``, with unusual labels in backticks.
            A dict gives each expression a label.

        Returns
        -------
        Result
            As from `contrast`; `p_value` tests against zero.

        Examples
        --------
        >>> fit.derive({"relative gain": "learned / none - 1"})["contrast"].item()
        'relative gain'
        """
        return self._compared(partial(contrasts.derive, expression=copy(expression)))

    def subgroups(self, column: str, *, breaks: Breaks = None) -> "Result":
        """Values within the subgroups of a baseline column, with no refit.

        Parameters
        ----------
        column : str
            Rows where it is missing form a subgroup of their own.
        breaks : int or list of float, optional
            Where to cut a numeric column, each cut point starting a band; or into how many groups
            of about equal size.

        Returns
        -------
        Result
            With rules such as "all [sex = f]". Its ``contrast("all", "none")`` is within each
            subgroup, and has `p_interaction`: the test that it is the same in them all.

        Examples
        --------
        >>> fit.subgroups("W2", breaks=[0]).contrast("all", "none")["contrast"].values.tolist()
        ['all - none [W2 < 0]', 'all - none [W2 >= 0]']
        """
        view = self._view().fits("subgroups()")
        by, *_ = copies = self._baseline_columns(column, view)
        warn(spelling_notes(column, by.levels or ()), stacklevel=2)
        cuts = cut_points(by, breaks, view.sample.weight)
        groups = [split_rows(each, cuts) for each in copies]
        values = subgroups(view, by, groups)
        return self._derived(values, values=values, groups=groups)

    def draws(
        self, estimator: str = "cv_tmle", draws: int = 4000, random_seed: int | None = None
    ) -> xr.Dataset:
        """Joint Bayesian-bootstrap draws of the values or contrasts, for ArviZ.

        They reweight the influence curves and add the error between folds, so they restate the
        estimator's own. They use no prior and refit nothing, and so keep any bias that it has.

        Parameters
        ----------
        estimator : str
            Any that has an influence curve.
        draws : int
            How many.
        random_seed : int, optional
            By default one is drawn.

        Returns
        -------
        xarray.Dataset
            `value`, on `chain`, `draw` and `rule` (or `contrast`).

        Examples
        --------
        >>> fit.draws(draws=1000, random_seed=1)["value"].shape
        (1, 1000, 4)
        """
        check_count("draws", draws)
        return bootstrap_draws(self._view(), estimator, draws, read_seed(random_seed))

    def probability_best(
        self, estimator: str = "cv_tmle", draws: int = 4000, random_seed: int | None = None
    ) -> xr.DataArray:
        """The share of `draws` in which each rule has the best value. Ties are split evenly.

        Parameters
        ----------
        estimator : str
            Any that has an influence curve.
        draws : int
            How many.
        random_seed : int, optional
            By default one is drawn.

        Returns
        -------
        xarray.DataArray
            By `rule`.

        Examples
        --------
        >>> round(fit.probability_best(random_seed=1).sum().item(), 6)
        1.0
        """
        return probability_best(self._view(), self.draws(estimator, draws, random_seed))

    def save(self, path: PathLike) -> None:
        """Write the dataset as netCDF, for `load`. The file holds per-person values.

        Parameters
        ----------
        path : str or path-like
            It is written whole, or not at all.

        Examples
        --------
        >>> fit.save("fit.nc")
        """
        check_target(path)
        dataset = with_curves(self.dataset, self._made_by) if self._made_by else self.dataset
        self._keep_summaries()
        storage.save(dataset.assign_attrs({_KEPT: self._kept}) if self._kept else dataset, path)


def load(path: PathLike) -> Result:
    """Read a result that `Result.save` wrote. Nothing in the file is evaluated.

    Parameters
    ----------
    path : str or path-like
        A file from this or any earlier release.

    Returns
    -------
    Result
        With everything but the rules themselves.

    Examples
    --------
    >>> fit.save("fit.nc")
    >>> of.load("fit.nc").summary().equals(fit.summary())
    True
    """
    dataset = storage.load(path)
    kept = dataset.attrs.pop(_KEPT, {})
    result = Result(dataset)
    result._kept = kept
    return result
