"""The object that a fit returns."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from odtrformula.errors import OdtrError, show, suggest
from odtrformula.results import contrasts, diagnostics, display, stored
from odtrformula.results.effect_modifiers import effect_modifiers
from odtrformula.results.inference import row_dim

if TYPE_CHECKING:
    from odtrformula.data.table import Table

_SUMMARY = ("estimate", "std_error", "ci_low", "ci_high", "p_value", "estimand")
_REQUIRED = ("estimate", "std_error", "ci_low", "ci_high", "estimand", "influence", "cluster")
_REQUIRED_ATTRS = ("ci_prob", "clustered", "random_seed", "settings")


class _NotFoundError(OdtrError, KeyError):
    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would quote the whole message


class _Rules(dict[str, Any]):
    def __missing__(self, label: str) -> Any:
        raise _NotFoundError(f"There is no rule {show([label])}. {suggest(label, self)}")


class Result:
    """Values of rules, or contrasts between them, with their influence curves.

    Parameters
    ----------
    dataset : xarray.Dataset
        The `dataset` of another result, whole or cut down to some rules or estimators.

    Attributes
    ----------
    dataset : xarray.Dataset
        All the numbers. ``result[name]`` reads one of its variables.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        if not isinstance(dataset, xr.Dataset):
            raise OdtrError(f"Result takes a fit's dataset, not a {type(dataset).__name__}.")
        absent = [name for name in _REQUIRED if name not in dataset.variables]
        if absent := absent + [name for name in _REQUIRED_ATTRS if name not in dataset.attrs]:
            raise OdtrError(f"This dataset lacks {show(absent)}. Pass a fit's whole dataset.")
        if dataset["estimate"].ndim != 2 or "obs" not in dataset.dims:
            raise OdtrError("This dataset has lost a dimension. Select with lists: rule=['all'].")
        if dataset.sizes["obs"] != dataset.attrs.get("n_obs", dataset.sizes["obs"]):
            raise OdtrError(
                "This dataset holds only some of the rows, but its estimates are for all of them. "
                "Pass every row; for part of the study, use subgroups()."
            )
        self.dataset = dataset
        self._rules: _Rules | None = None
        self._table: Table | None = None

    @classmethod
    def _from_fit(cls, dataset: xr.Dataset, rules: Mapping[str, Any], table: "Table") -> "Result":
        result = cls(dataset)
        result._rules, result._table = _Rules(rules), table
        return result

    def __getitem__(self, name: str) -> xr.DataArray:
        if name not in self.dataset.variables:
            choices = suggest(name, self.dataset.variables)
            raise _NotFoundError(f"The result has no variable {show([name])}. {choices}")
        return self.dataset[name]

    def __repr__(self) -> str:
        return display.as_text(self.dataset)

    def _repr_html_(self) -> str:
        return display.as_html(self.dataset)

    @property
    def rules(self) -> Mapping[str, Any]:
        """Each rule by its label, ready for new people."""
        if self._rules is None:
            raise OdtrError(
                "Only the result that Model.fit returned holds the rules themselves; a dataset "
                "holds their numbers. To keep a rule, use joblib.dump."
            )
        return self._rules

    def summary(self) -> pd.DataFrame:
        """Estimates, errors, intervals and estimands, unrounded.

        Returns
        -------
        DataFrame
            Indexed by rule (or contrast) and estimator.
        """
        names = [name for name in _SUMMARY if name in self.dataset]
        return self.dataset[names].to_dataframe([row_dim(self.dataset), "estimator"])[names]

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
            With a `contrast` dimension in place of `rule`, and a two-sided `p_value`. Rules that
            agree on everyone differ by exactly 0, with p = 1.
        """
        return Result(contrasts.contrast(self.dataset, rule, reference, scale))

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
        """
        return Result(contrasts.derive(self.dataset, expression))

    def diagnostics(self) -> xr.Dataset:
        """Learners' weights and risks, each rule's followers, and the range of propensities."""
        return diagnostics.diagnostics(self.dataset)

    def stability(self, rule: str | None = None) -> xr.Dataset:
        """How far the fold-specific versions of a learned rule agree.

        Parameters
        ----------
        rule : str, optional
            May be left out where only one rule was learned.

        Returns
        -------
        xarray.Dataset
            `person_agreement` is the chance that two fold rules give a person the same arm,
            `agreement` its mean, and `unanimous` the share of people on whom all of them agree.
        """
        return diagnostics.stability(self.dataset, rule)

    def effect_modifiers(self, rule: str | None = None) -> pd.DataFrame:
        """Regress the cross-fitted doubly robust scores on a learned rule's formula.

        Parameters
        ----------
        rule : str, optional
            May be left out where only one rule was learned.

        Returns
        -------
        DataFrame
            Coefficients on the outcome's scale, with robust or clustered errors. Indexed by
            term or, with more than two arms, by arm and term.
        """
        stored.require_cross_fit(self.dataset, "effect_modifiers()")
        design = self.rules[stored.pick_rule(self.dataset, rule, learned=True)]._design
        (X,), names = design.build([self._table])
        if design.intercept:
            X, names = np.column_stack([np.ones(len(X)), X]), ["Intercept", *names]
        return effect_modifiers(self.dataset, X, names)
