"""Splines, polynomials and scaling. Each keeps in `_state` what it learns from the study."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from odtrformula.errors import OdtrError
from odtrformula.spec.arguments import State, finite_numbers, size
from odtrformula.spec.operators import as_number


def _columns(basis: Any) -> np.ndarray:
    basis = getattr(basis, "__wrapped__", basis)
    return np.column_stack(list(basis.values())) if isinstance(basis, dict) else np.asarray(basis)


def _where_finite(x: pd.Series, basis: Callable[[np.ndarray], Any]) -> np.ndarray:
    """A basis of the finite values, with NaN in the other rows."""
    numbers = as_number(x).to_numpy()
    if (finite := np.isfinite(numbers)).all():
        return _columns(basis(numbers))
    if not finite.any():
        return np.full((len(numbers), 1), np.nan)
    known = _columns(basis(numbers[finite]))
    matrix = np.full((len(numbers), known.shape[1]), np.nan)
    matrix[finite] = known
    return matrix


def _boundary(x: np.ndarray, given: Any, low: Any = None, high: Any = None) -> tuple[float, float]:
    if given is None:
        given = [x.min() if low is None else low, x.max() if high is None else high]
    ends = np.sort(finite_numbers(given, "Boundary.knots"))
    if len(ends) != 2 or ends[0] == ends[1]:
        raise OdtrError("a spline needs two different Boundary.knots, and a column that varies")
    return ends[0], ends[1]


def _inner_knots(x: np.ndarray, knots: Any, n_knots: int, low: float, high: float) -> list[float]:
    """Those given, in order, or else `n_knots` at quantiles."""
    if knots is None:
        shares = np.linspace(0, 1, n_knots + 2)[1:-1]
        return np.quantile(x[(x >= low) & (x <= high)], shares).tolist() if n_knots else []
    inner = np.sort(finite_numbers(knots, "knots"))
    if (outside := inner[(inner < low) | (inner > high)]).size:
        raise OdtrError(
            f"its knot {outside[0]:g} lies outside the boundary, {low:g} to {high:g}. Remove it, "
            "or widen Boundary.knots"
        )
    return inner.tolist()


def _bs(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    include_intercept: bool = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
    extrapolation: Any = None,
    _state: State,
) -> np.ndarray:
    degree, intercept = size(degree, "degree"), bool(intercept or include_intercept)

    def basis(x: np.ndarray) -> Any:
        if not _state:
            low, high = _boundary(x, Boundary_knots, lower_bound, upper_bound)
            least = degree + intercept
            n_knots = 0 if df is None or knots is not None else size(df, "df", least) - least
            _state["knots"] = _inner_knots(x, knots, n_knots, low, high)
            _state["bounds"], _state["reach"] = (low, high), (min(low, x.min()), max(high, x.max()))
        mode = extrapolation
        if mode is None:
            # As in R, the end pieces run on through the study's data. Past it a cubic would grow
            # without bound, so there the value is held.
            x = x.clip(*_state["reach"])
            mode = "clip" if _state["reach"] == _state["bounds"] else "extend"
        return TRANSFORMS["bs"](
            x, None, _state["knots"], degree, intercept, *_state["bounds"], mode, _state={}
        )

    return _where_finite(x, basis)


def _ns(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: Any = False,
    Boundary_knots: Any = None,
    *,
    _state: State,
) -> np.ndarray:
    """The span of R's natural spline: knots at quantiles, linear outside the boundary."""
    if isinstance(intercept, list):  # the boundary may also come fourth
        intercept, Boundary_knots = False, intercept
    least = 1 + bool(intercept)

    def basis(x: np.ndarray) -> np.ndarray:
        if not _state:
            low, high = _boundary(x, Boundary_knots)
            n_knots = 0 if df is None or knots is not None else size(df, "df", least) - least
            every = [low, *_inner_knots(x, knots, n_knots, low, high), high]
            _state["knots"] = np.unique(every)
            if len(_state["knots"]) < len(every):
                _state["note"] = (
                    "has knots that coincide, and uses each once, so it has fewer columns than in "
                    "R. Lower df, or give distinct knots."
                )
        low, *inner, high = _state["knots"]
        if inner:
            full = _columns(TRANSFORMS["cr"](x, knots=inner, lower_bound=low, upper_bound=high))
        else:
            full = np.column_stack([high - x, x - low])
        return full if intercept else full[:, 1:]

    return _where_finite(x, basis)


def _cubic(name: str) -> Callable[..., np.ndarray]:
    def spline(
        x: Any,
        df: Any = None,
        knots: Any = None,
        lower_bound: Any = None,
        upper_bound: Any = None,
        constraints: Any = None,
        *,
        Boundary_knots: Any = None,
        extrapolation: Any = "extend",
        cyclic: bool = name == "cc",
        _state: State,
    ) -> np.ndarray:
        if (df is None) == (knots is None):
            raise OdtrError(f"{name}() needs either df or knots, as in {name}(x, df=4)")
        if Boundary_knots is not None:
            lower_bound, upper_bound = sorted(Boundary_knots)
        options = {
            "df": None if df is None else size(df, "df", 1),
            "knots": None if knots is None else sorted(finite_numbers(knots, "knots")),
            "lower_bound": lower_bound,
            "upper_bound": upper_bound,
            "constraints": constraints,
            "extrapolation": extrapolation,
            "cyclic": cyclic,
        }
        return _where_finite(x, partial(TRANSFORMS[name], **options, _state=_state))

    return spline


def _poly(
    x: Any, *more: Any, degree: Any = 1, raw: bool = False, simple: bool = False, _state: State
) -> np.ndarray:
    columns = [x, *(value for value in more if isinstance(value, pd.Series))]
    if options := [value for value in more if not isinstance(value, pd.Series)]:
        degree, raw = options if len(options) > 1 else (options[0], raw)
    degree = size(degree, "degree", 1)
    size(math.comb(degree + len(columns), degree) - 1, "number of columns")
    powers = [
        _powers(c, degree, raw, _state.setdefault(str(at), {})) for at, c in enumerate(columns)
    ]
    if raw:
        _state.clear()
    if len(columns) == 1:
        return powers[0]
    products = (
        math.prod(powers[at][:, chosen.count(at) - 1] for at in set(chosen))
        for total in range(1, degree + 1)
        for chosen in itertools.combinations_with_replacement(range(len(columns)), total)
    )
    return np.column_stack(list(products))


def _powers(x: pd.Series, degree: int, raw: bool, state: State) -> np.ndarray:
    def basis(x: np.ndarray) -> Any:
        if not state and not raw and len(np.unique(x)) <= degree:
            raise OdtrError("the degree must be below the number of different values. Lower it")
        return TRANSFORMS["poly"](x, degree, raw, _state=state)

    return _where_finite(x, basis)


def _scale(x: Any, center: Any = True, scale: Any = True, ddof: float = 1, *, _state: State) -> Any:
    x = as_number(x)
    if not _state:
        _state["center"] = x.mean() if center is True else float(center)
        spread = np.sqrt(((x - _state["center"]) ** 2).sum() / (x.count() - ddof))
        _state["scale"] = (spread if scale is True else float(scale)) or 1.0
    return (x - _state["center"]) / _state["scale"]


def _center(x: Any, *, _state: State) -> pd.Series:
    return _scale(x, scale=False, _state=_state)


def _standardize(
    x: Any, center: Any = True, rescale: Any = True, ddof: float = 0, *, _state: State
) -> pd.Series:
    return _scale(x, center, rescale, ddof, _state=_state)


BASES: dict[str, Callable[..., Any]] = {
    "bs": _bs,
    **{name: _cubic(name) for name in ("cc", "cr", "cs")},
    "ns": _ns,
    "poly": _poly,
}
SCALES: dict[str, Callable[..., Any]] = {
    "scale": _scale,
    "center": _center,
    "standardize": _standardize,
}
