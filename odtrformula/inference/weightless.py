"""Rows of weight 0 take no part in an analysis, but keep their place in its dataset.

So per-person variables still line up with the user's data. The coordinate `analysed` marks the
other rows, and is there only where some have no weight.
"""

import numpy as np
import xarray as xr

from odtrformula.core.arrays import Bools

_SUMMED = ("influence", "weight")  # these are rescaled, so that their means stay the same


def padded(dataset: xr.Dataset, obs: np.ndarray, analysed: Bools) -> xr.Dataset:
    """Put back the rows of weight 0, so that the dataset has the rows `obs`.

    They get no influence or weight, NaN for other numbers, and -1 or "" for labels.
    """
    variables = {}
    for name, variable in dataset.variables.items():
        if name != "obs" and "obs" in variable.dims:
            axis = variable.dims.index("obs")
            values = np.moveaxis(variable.values, axis, 0)
            blank = {"f": np.nan, "O": ""}.get(values.dtype.kind, -1)
            whole = np.full((len(obs), *values.shape[1:]), blank, values.dtype)
            if name in _SUMMED:  # multiplying by 0 keeps the NaN of an estimator with no curve
                whole[:], values = 0 * values[0], values * len(obs) / len(values)
            whole[analysed] = values
            variables[name] = xr.Variable(variable.dims, np.moveaxis(whole, 0, axis))
    coords = {name: variables.get(name, each.variable) for name, each in dataset.coords.items()}
    return xr.Dataset(
        {name: variables.get(name, each.variable) for name, each in dataset.items()},
        coords | {"obs": xr.Variable("obs", obs), "analysed": xr.Variable("obs", analysed)},
        dataset.attrs | {"n_obs": len(obs)} if "n_obs" in dataset.attrs else dataset.attrs,
    )


def padded_like(dataset: xr.Dataset, source: xr.Dataset) -> xr.Dataset:
    """Put back the rows of weight 0 that `source` has, if it has any."""
    if "analysed" not in source.coords:
        return dataset
    return padded(dataset, source["obs"].values, source["analysed"].values)


def unpadded(dataset: xr.Dataset) -> xr.Dataset:
    """Drop the rows of weight 0, as must be done before any computation on a dataset."""
    if "analysed" not in dataset.coords:
        return dataset
    analysed = dataset["analysed"].values
    rest = dataset.isel(obs=analysed).drop_vars("analysed").assign_attrs(n_obs=int(analysed.sum()))
    return rest.assign({name: rest[name] * analysed.mean() for name in _SUMMED if name in rest})
