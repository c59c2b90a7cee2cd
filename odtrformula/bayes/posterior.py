"""The object that `evaluate` returns."""

import html
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from odtrformula.errors import OdtrError
from odtrformula.estimators.registry import KNOWN_RULE
from odtrformula.inference.contrasts import as_list, read_scale
from odtrformula.inference.view import pick


class Posterior:
    """Posterior draws of rule values, or of contrasts between them.

    Attributes
    ----------
    dataset : xarray.Dataset
        `gcomp` (plain G-computation) and `corrected`, on `chain`, `draw` and `rule` (or
        `contrast`). ArviZ takes it as it is.
    benefit : xarray.DataArray
        By `obs` and `arm`: the posterior probability that the arm gives that person a better mean
        outcome than the control does. It rests on your model alone, with no correction.
    """

    def __init__(self, dataset: xr.Dataset, benefit: xr.DataArray, estimands: list[str]) -> None:
        self.dataset = dataset
        self.benefit = benefit
        self._estimands = estimands

    def summary(self) -> pd.DataFrame:
        """Means, standard deviations and equal-tailed intervals, by rule and method.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> means = xr.DataArray(np.full((1, 200, 500), 0.5), dims=("chain", "draw", "obs"))
        >>> posterior = bayes.evaluate(fit, {0: means, 1: means + 0.05}, random_seed=1)
        >>> posterior.summary().columns.tolist()
        ['mean', 'sd', 'ci_low', 'ci_high', 'estimand']
        """
        draws, over = self.dataset.to_dataarray("method"), ("chain", "draw")
        dim, tail = self.dataset["gcomp"].dims[2], (1 - self.dataset.attrs["ci_prob"]) / 2
        columns = {
            "mean": draws.mean(over),
            "sd": draws.std(over),
            "ci_low": draws.quantile(tail, over).drop_vars("quantile"),
            "ci_high": draws.quantile(1 - tail, over).drop_vars("quantile"),
            "estimand": (dim, self._estimands),
        }
        return xr.Dataset(columns).to_dataframe([dim, "method"])

    def contrast(
        self, rule: str, reference: str | Sequence[str], *, scale: str = "difference"
    ) -> "Posterior":
        """Compare rules draw by draw.

        Parameters
        ----------
        rule : str
            A rule's label.
        reference : str or list of str
            What to compare it with.
        scale : {"difference", "ratio", "odds_ratio"}

        Returns
        -------
        Posterior

        Examples
        --------
        >>> means = xr.DataArray(np.full((1, 200, 500), 0.5), dims=("chain", "draw", "obs"))
        >>> posterior = bayes.evaluate(fit, {0: means, 1: means + 0.05}, random_seed=1)
        >>> posterior.contrast("all", "none").dataset["gcomp"].mean().round(2).item()
        0.05
        """
        if "rule" not in self.dataset.dims:
            raise OdtrError("This posterior already holds contrasts. Start from the values.")
        template, (link, _) = read_scale(scale, self.dataset.attrs["family"])
        labels = self.dataset["rule"].values.tolist()
        pairs = [
            (pick(first, labels), pick(second, labels))
            for first in as_list(rule, "rule")
            for second in as_list(reference, "reference")
        ]
        names = [template.format(*pair) for pair in pairs]
        first, second = (
            self.dataset.sel(rule=list(side)).rename(rule="contrast").assign_coords(contrast=names)
            for side in zip(*pairs, strict=True)
        )
        with np.errstate(all="ignore"):
            gap = first.map(link) - second.map(link)
        if not np.isfinite(gap.to_dataarray()).all():
            raise OdtrError(
                f"Some draws leave the range where the {scale} is defined. Use a difference."
            )
        gap = gap if scale == "difference" else gap.map(np.exp)
        estimands = [
            min((self._estimands[labels.index(label)] for label in pair), key=KNOWN_RULE.__eq__)
            for pair in pairs
        ]
        return Posterior(gap.assign_attrs(self.dataset.attrs), self.benefit, estimands)

    def __repr__(self) -> str:
        return (
            f"{self.summary().to_string(float_format='{:.4g}'.format)}\n\nIntervals are "
            f"{100 * self.dataset.attrs['ci_prob']:g}%. Report 'corrected': 'gcomp' is biased "
            "unless the outcome model is right."
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
