"""Draws of each person's mean outcome under each arm, from labelled draws or from Bambi."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from odtrformula.core.arrays import Floats, Ints
from odtrformula.data.arms import Arms
from odtrformula.data.columns import distinct_labels
from odtrformula.data.table import as_frame
from odtrformula.errors import OdtrError, count, show
from odtrformula.inference.view import View
from odtrformula.result import Result

_MEAN_FAMILIES = (
    "bernoulli",
    "beta",
    "gamma",
    "gaussian",
    "laplace",
    "negativebinomial",
    "poisson",
    "t",
    "wald",
)


@dataclass(frozen=True)
class MeanDraws:
    """`read(chain, draws)` takes positions, and gives (draws, rows, arms) in the fit's order."""

    chains: Any
    draws: Any
    read: Callable[[int, slice], Floats]


def _arms(fit: Result) -> Arms:
    return Arms(View(fit.dataset).settings.treatment, tuple(fit["arm"].values.tolist()))


def from_labelled(fit: Result, means: Mapping[Any, xr.DataArray] | xr.DataArray) -> MeanDraws:
    arms = _arms(fit)
    if isinstance(means, Mapping):
        given = list(means.items())
    elif dims := [dim for dim in ("arm", arms.column) if dim in means.indexes]:
        labels = means[dims[0]].values.tolist()
        given = [(label, means.isel({dims[0]: at}, drop=True)) for at, label in enumerate(labels)]
    else:
        raise OdtrError(
            f"The draws need an 'arm' dimension labelled with {show(arms.labels)}. Add it, or "
            "pass a dict from each arm to its draws."
        )
    by_code = {arms.code(label, "A label of the draws"): draws for label, draws in given}
    if not len(given) == len(by_code) == len(arms):
        raise OdtrError(f"Give draws for each of the arms {show(arms.labels, 20)}, once.")
    parts = [_in_row_order(by_code[code], fit) for code in range(len(arms))]
    first = parts[0][0]
    if not all(np.array_equal(draws[d], first[d]) for draws, _ in parts for d in ("chain", "draw")):
        raise OdtrError("The arms' draws differ in chain or draw. Take them from one posterior.")

    def read(chain: int, rows: slice) -> Floats:
        return np.stack([draws[chain, rows].values[:, order] for draws, order in parts], axis=2)

    return MeanDraws(first["chain"].values, first["draw"].values, read)


def _in_row_order(draws: Any, fit: Result) -> tuple[xr.DataArray, Ints]:
    if not isinstance(draws, xr.DataArray) or draws.ndim != 3 or {"chain", "draw"} - {*draws.dims}:
        raise OdtrError(
            "Each arm's draws must be a DataArray on chain, draw and one dimension for the rows."
        )
    draws = draws.transpose("chain", "draw", ...)
    labels = pd.Index(draws[draws.dims[2]].values)
    return draws, _positions(labels, fit, "The draws", draws.dims[2] in draws.indexes)


def _positions(labels: pd.Index, fit: Result, what: str, is_labelled: bool = True) -> Ints:
    """Where the analysed rows are. Labels 0, 1, 2, ... are a default, so they mean positions."""
    every = pd.Index(fit["obs"].values)
    analysed = (
        fit["analysed"].values if "analysed" in fit.dataset.coords else np.ones(len(every), bool)
    )
    wanted, is_default = every[analysed], labels.equals(pd.RangeIndex(len(labels)))
    for rows, positions in ((every, np.flatnonzero(analysed)), (wanted, np.arange(len(wanted)))):
        by_position = not is_labelled or (is_default and not labels.isin(rows).all())
        if labels.equals(rows) or (len(labels) == len(rows) and by_position):
            return positions
    if is_default and wanted.isin(labels).all() and not wanted.is_monotonic_increasing:
        raise OdtrError(
            f"{what} number their rows from 0, and the fit's index has the same numbers in "
            "another order. Label the rows by the data's index, or reset it before both fits."
        )
    if labels.is_unique and wanted.is_unique and (found := labels.get_indexer(wanted)).min() >= 0:
        return found
    raise OdtrError(
        f"{what} have {count(len(labels), 'row')}, whose labels do not match the fit's "
        f"{len(wanted):,}. Cover every analysed row, even those with no outcome, labelled by the "
        "data's index."
    )


def from_bambi(fit: Result, model: Any, idata: Any, data: Any) -> MeanDraws:
    if not hasattr(idata, "posterior"):
        raise OdtrError("With a Bambi model, also pass what its fit() returned.")
    arms = _arms(fit)
    frame = _bambi_rows(fit, model, data, arms)
    column, given = frame[arms.column], fit._view().fits("evaluate()").sample.decision.arm
    # Each arm is copied from a row that had it, so it keeps the type that Bambi was fitted on.
    frames = [
        frame.assign(
            **{arms.column: column.array.take(np.full(len(frame), (given == at).argmax()))}
        )
        for at in range(len(arms))
    ]
    parameter = model.family.likelihood.parent

    def read(chain: int, rows: slice) -> Floats:
        part = idata.isel(chain=[chain], draw=rows, missing_dims="ignore")
        means = []
        for people in frames:
            try:
                found = model.predict(part, kind="response_params", data=people, inplace=False)
            except (KeyError, ValueError) as error:
                raise OdtrError(
                    f"Bambi could not predict the fit's rows ({error}). Pass data=, with every "
                    "column that it needs filled in."
                ) from error
            group = found.predictions if "predictions" in found else found.posterior
            means.append(group[parameter].values[0])
        return np.stack(means, axis=2)

    if model.family.name not in _MEAN_FAMILIES:
        raise OdtrError(
            f"In Bambi's {model.family.name!r} family, {parameter!r} is not known to be the mean "
            f"outcome. Use one of {show(_MEAN_FAMILIES, 20)}, or pass draws of the mean yourself."
        )
    return MeanDraws(idata.posterior["chain"].values, idata.posterior["draw"].values, read)


def _bambi_rows(fit: Result, model: Any, data: Any, arms: Arms) -> pd.DataFrame:
    given = fit._view().fits("evaluate()").sample.decision.arm
    if data is not None:
        frame = as_frame(data)
    elif len(model.data) < len(given) and fit._sources:
        frame = fit._sources[0].table.frame  # Bambi saw only the rows with an outcome
    else:
        frame = model.data
    frame = frame.iloc[_positions(pd.Index(frame.index.to_numpy()), fit, "Bambi's data")]
    if arms.column not in frame:
        raise OdtrError(f"Bambi's data has no treatment column {arms.column!r}. Use the same data.")
    codes, labels = distinct_labels(frame[arms.column])
    if (np.array([*map(arms.find, labels), -1])[codes] != given).any():
        raise OdtrError(
            f"Bambi's data and the fit disagree on {arms.column!r}, so they are not the same rows "
            "in the same order. Use the same data for both."
        )
    return frame
