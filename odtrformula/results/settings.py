"""The record of how a result was made, kept in the dataset as JSON text."""

import functools
import json
import platform
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

_PACKAGES = (
    "odtrformula",
    "formulaic",
    "numba",
    "numpy",
    "pandas",
    "scikit-learn",
    "scipy",
    "xarray",
)


@functools.cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "unknown"
    return found


def encode_settings(settings: dict[str, Any]) -> str:
    return json.dumps(settings, default=lambda v: v.item() if isinstance(v, np.generic) else str(v))


def read_settings(dataset: xr.Dataset) -> dict[str, Any]:
    return json.loads(dataset.attrs["settings"])
