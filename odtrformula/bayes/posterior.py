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
        """Means, standard deviations and equal-tailed intervals, by rule and method."""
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
        """Compare rules draw by draw. The arguments are those of `Result.contrast`."""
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
