"""A result on disk: classic netCDF, with a format version and a checksum.

The classic format holds plain arrays and nothing else: no links to other files, no compression
and no code. It has no 64-bit integers, so labels that it cannot hold are written as JSON text.
"""

import datetime
import hashlib
import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.io import netcdf_file

from odtrformula.core.atomic import PathLike, replacing
from odtrformula.errors import OdtrError

# A new version has variables that an older reader would ignore, and so give a wrong number.
FORMAT_VERSION = 3
_SIGNATURE = b"CDF\x02"
_LARGEST_VARIABLE = 2**31 - 4  # bytes


def save(dataset: xr.Dataset, path: PathLike) -> None:
    """Write a dataset to a file, which replaces any older one only once it is complete.

    The attribute `contents` holds, as JSON, the dataset's attributes and each variable's true type.
    """
    arrays: dict[str, np.ndarray] = {}
    layout: dict[str, dict[str, Any]] = {}
    for name, variable in ((str(name), each) for name, each in dataset.variables.items()):
        kind, array = _encode(variable.values)
        if array.nbytes > _LARGEST_VARIABLE:
            raise OdtrError(
                f"{name!r} is over the format's limit of 2 GiB. Save fewer rules at a time, as in "
                "Result(fit.dataset.sel(rule=[...]))."
            )
        layout[name] = {
            "kind": kind,
            "dtype": variable.values.dtype.str,
            "dims": variable.dims,
            "shape": variable.shape,
            "is_coordinate": name in dataset.coords,
        }
        if array.size:  # a dimension of no length would be read as an unlimited one
            arrays[name] = array
    contents = json.dumps({"variables": layout, "attrs": dataset.attrs}, default=_to_json)
    with replacing(path) as draft, netcdf_file(draft, "w", version=2) as file:
        file.odtrformula_format = np.int32(FORMAT_VERSION)
        file.contents = contents
        file.checksum = _checksum(contents, arrays)
        for name, array in arrays.items():
            is_text = array.dtype.kind == "S"
            dims = layout[name]["dims"] + ((f"{name}_characters",) if is_text else ())
            for dim, size in zip(dims, array.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            written = file.createVariable(name, "c" if is_text else array.dtype, dims)
            written.data[...] = array
            if is_text:
                written._Encoding = "utf-8"


def load(path: PathLike) -> xr.Dataset:
    """Read a file that `save` wrote. Refuse one that is foreign, damaged or of a newer format."""
    if not isinstance(path, str | os.PathLike):
        raise OdtrError(f"load needs the path of a file, not a {type(path).__name__}.")
    where = repr(str(path))
    foreign = OdtrError(
        f"{where} was not written by Result.save. For a data file use read_table, and for a "
        "fitted rule joblib.load."
    )
    try:
        with Path(path).expanduser().open("rb") as source:
            if not _SIGNATURE.startswith(source.read(4)):
                raise foreign
            source.seek(0)
            # In memory, a damaged header cannot ask for more bytes than the file has.
            content = io.BytesIO(source.read())
    except OSError as error:
        raise OdtrError(f"Cannot read {where}: {error.strerror}. Check the path.") from error
    try:
        with netcdf_file(content, mmap=False) as file:
            if not hasattr(file, "odtrformula_format"):
                raise foreign
            if (version := int(file.odtrformula_format)) > FORMAT_VERSION:
                raise OdtrError(
                    f"{where} has format version {version}, and this odtrformula reads up to "
                    f"{FORMAT_VERSION}. Upgrade odtrformula."
                )
            return _read(file)
    except OdtrError:
        raise
    except Exception as error:  # the parser has no error type of its own
        raise OdtrError(
            f"{where} is truncated or damaged, or was edited after it was saved. Use another "
            "copy, or fit and save again."
        ) from error


def _read(file: Any) -> xr.Dataset:
    """Verify an open file's checksum, and rebuild its dataset."""
    contents = file.contents.decode()
    arrays = {name: variable.data for name, variable in file.variables.items()}
    if file.odtrformula_format < 1 or file.checksum.decode() != _checksum(contents, arrays):
        raise ValueError("the checksum does not match")
    described = json.loads(contents)
    variables: dict[str, Any] = {}
    coords: dict[str, Any] = {}
    for name, entry in described["variables"].items():
        if 0 in entry["shape"]:
            values = np.empty(entry["shape"], entry["dtype"])
        else:
            values = _decode(entry["kind"], arrays[name], entry["dtype"]).reshape(entry["shape"])
        (coords if entry["is_coordinate"] else variables)[name] = entry["dims"], values
    return xr.Dataset(variables, coords, described["attrs"])


def _checksum(contents: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(contents.encode())
    for name in sorted(arrays):
        digest.update(name.encode())
        digest.update(arrays[name].astype(arrays[name].dtype.newbyteorder(">")).tobytes())
    return digest.hexdigest()


def _encode(values: np.ndarray) -> tuple[str, np.ndarray]:
    """Turn values into an array that netCDF can hold, of the kind "numbers", "text" or "json"."""
    if values.dtype.kind == "f":
        return "numbers", values if values.dtype == np.float32 else values.astype(float, copy=False)
    if values.dtype.kind in "iub" and (values.astype(np.int32) == values).all():
        return "numbers", values.astype(np.int32)
    if values.dtype.kind in "mM":
        values = values.view(np.int64)
    items = values.ravel().tolist()
    is_plain = all(isinstance(item, str) and item.isprintable() for item in items)
    texts = items if is_plain else [json.dumps(item, default=_to_json) for item in items]
    encoded = np.array([text.encode() for text in texts], dtype=bytes)
    characters = encoded.view("S1").reshape(*values.shape, encoded.itemsize)
    return "text" if is_plain else "json", characters


def _decode(kind: str, array: np.ndarray, dtype: str) -> np.ndarray:
    """Undo `_encode`. Text comes back flat, for the caller to reshape."""
    if kind == "numbers":
        return array.astype(dtype)
    encoded = np.ascontiguousarray(array).view(f"S{array.shape[-1]}").ravel().tolist()
    items = (text.decode() if kind == "text" else _from_json(json.loads(text)) for text in encoded)
    values = np.fromiter(items, dtype=object, count=len(encoded))
    if np.dtype(dtype).kind in "mM":
        return values.astype(np.int64).view(dtype)
    return values.astype(dtype)


def _to_json(value: Any) -> Any:
    """Turn a label that `json` cannot write, such as a date, into one that it can."""
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, datetime.date):
        return {"time" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
    return value.item() if isinstance(value, np.number | np.bool_) else str(value)


def _from_json(value: Any) -> Any:
    """Undo `_to_json`. A list was a tuple, from an index with several levels."""
    if isinstance(value, list):
        return tuple(map(_from_json, value))
    if isinstance(value, dict):
        moment = pd.Timestamp(value.get("time") or value["date"])
        return moment if "time" in value else moment.date()
    return value
