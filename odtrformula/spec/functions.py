"""The functions that formulas and rules can call, under R's names and formulaic's.

Each treats rows one by one, returns a summary that is then frozen, or keeps what it learns
from the data in `_state`. So one row predicts as it does in a batch.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from scipy import special

from odtrformula.data.columns import (
    categorical,
    distinct_labels,
    is_categorical,
    label_order,
    match_labels,
    number_of,
)
from odtrformula.errors import OdtrError, show, suggest
from odtrformula.limits import MAX_DESIGN_COLUMNS
from odtrformula.spec.operators import apply, as_logical, as_number

State = dict[str, Any]


def _numeric(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x: function(as_number(x))


def _summary(function: Callable[..., Any]) -> Callable[..., Any]:
    def summarise(*values: Any, na_rm: bool = False) -> Any:
        return function(np.concatenate([_known(value, na_rm) for value in values]))

    return summarise


def _known(value: Any, na_rm: bool) -> np.ndarray:
    numbers = np.atleast_1d(as_number(value))
    return numbers[~np.isnan(numbers)] if na_rm else numbers


def _quantile(x: Any, probs: Any, na_rm: bool = False) -> Any:
    return np.quantile(_known(x, na_rm), probs).tolist()


def _log(x: Any, base: float = np.e) -> Any:
    return np.log(as_number(x)) / np.log(base)


def _combine(*values: Any) -> list[Any]:
    if any(isinstance(value, pd.Series) for value in values):
        raise OdtrError("c() takes single values, not columns")
    return [item for value in values for item in (value if np.ndim(value) else [value])]


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    test = as_logical(test)
    if not isinstance(test, pd.Series):
        return yes if test else no
    is_text = any(is_categorical(side) or isinstance(side, str) for side in (yes, no))
    is_logical = all(pd.api.types.is_bool_dtype(getattr(s, "dtype", type(s))) for s in (yes, no))
    sides = [np.asarray(s, dtype=object) if is_text else as_number(s) for s in (yes, no)]
    chosen = pd.Series(np.where(test.to_numpy(dtype=bool, na_value=False), *sides))
    chosen = chosen.mask(test.isna())
    return as_logical(chosen) if is_logical else chosen


def _as_numeric(x: Any) -> Any:
    if not is_categorical(x):
        return as_number(x)
    # R would give positions here, a well-known trap; the labels' own values are what is meant.
    numbers = [number_of(level) for level in x.cat.categories]
    if None in numbers:
        return as_number(x)
    return np.array([*numbers, np.nan], dtype=float)[x.cat.codes.to_numpy()]


def _factor(
    x: pd.Series, levels: Any = None, labels: Any = None, ordered: bool = False
) -> pd.Series:
    codes, found = distinct_labels(x)
    found = [int(v) if isinstance(v, float) and v.is_integer() else v for v in found]
    if levels is None:
        levels = found if is_categorical(x) else sorted(found, key=label_order)
    positions = np.array([*match_labels(found, tuple(levels)), -1])[codes]
    if (left_out := np.unique(codes[(positions < 0) & (codes >= 0)])).size:
        raise OdtrError(f"its levels leave out {show([found[at] for at in left_out])}. Add them")
    return categorical(positions, tuple(levels if labels is None else labels), ordered)


def _stateful_factor(
    x: pd.Series, levels: Any = None, labels: Any = None, ordered: bool = False, *, _state: State
) -> pd.Series:
    if levels is None and (labels is not None or ordered):
        levels = _state.setdefault("levels", _factor(x).cat.categories.tolist())
    return _factor(x, levels, labels, ordered)


def _contrast_coded(x: pd.Series, contrasts: Any = None, *, levels: Any = None) -> pd.Series:
    values = _factor(x, levels)
    values.attrs["contrasts"] = contrasts
    return values


def _relevel(x: pd.Series, ref: Any, *, _state: State) -> pd.Series:
    if not _state:
        levels = _factor(x).cat.categories.tolist()
        if (first := match_labels([ref], tuple(levels))[0]) < 0:
            raise OdtrError(f"{show([ref])} is not a level. {suggest(ref, levels)[:-1]}")
        _state["levels"] = [levels.pop(first), *levels]
    return _factor(x, _state["levels"])


def _cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    *,
    _state: State,
) -> pd.Series:
    x = as_number(x)
    if not _state:
        if np.ndim(breaks) == 0:
            breaks = np.linspace(x.min(), x.max(), _size(breaks) + 1)
            breaks[[0, -1]] = -np.inf, np.inf
        _state["edges"] = np.sort(np.asarray(breaks, dtype=float))
    edges = _state["edges"]
    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    if include_lowest:
        codes[x == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes >= len(edges) - 1] = -1
    if labels is None:
        marks = "(]" if right else "[)"
        labels = [
            f"{marks[0]}{edges[i]:.10g},{edges[i + 1]:.10g}{marks[1]}"
            for i in range(len(edges) - 1)
        ]
    return categorical(codes, tuple(labels), ordered=True)


def _size(value: Any) -> int:
    if value != int(value) or not 0 <= value <= MAX_DESIGN_COLUMNS:
        raise OdtrError(f"{value:g} is not a whole number up to the limit, {MAX_DESIGN_COLUMNS:,}")
    return int(value)


def _columns(basis: Any) -> np.ndarray:
    basis = getattr(basis, "__wrapped__", basis)
    return np.column_stack(list(basis.values())) if isinstance(basis, dict) else np.asarray(basis)


def _spline(name: str, **defaults: Any) -> Callable[..., np.ndarray]:
    def basis(x: Any, df: Any = None, *rest: Any, _state: State, **options: Any) -> np.ndarray:
        if "Boundary_knots" in options:
            options["lower_bound"], options["upper_bound"] = options.pop("Boundary_knots")
        if "intercept" in options:
            options["include_intercept"] = options.pop("intercept")
        if "degree" in options:
            options["degree"] = _size(options["degree"])
        df = None if df is None else _size(df)
        numbers = as_number(x).to_numpy()
        return _columns(TRANSFORMS[name](numbers, df, *rest, _state=_state, **defaults | options))

    return basis


def _ns(
    x: Any, df: Any = None, knots: Any = None, Boundary_knots: Any = None, *, _state: State
) -> np.ndarray:
    """The span of R's natural spline: knots at quantiles, linear outside the boundary."""
    x = as_number(x).to_numpy()
    if not _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else Boundary_knots
        if knots is None:
            shares = np.linspace(0, 1, _size(df or 1) + 1)[1:-1]
            knots = np.quantile(x[(x >= low) & (x <= high)], shares)
        _state["knots"] = np.unique([low, high, *np.atleast_1d(knots)])
    low, *inner, high = _state["knots"]
    if not inner:
        return x[:, None]
    return _columns(TRANSFORMS["cr"](x, knots=inner, lower_bound=low, upper_bound=high))[:, 1:]


def _poly(x: Any, degree: Any = 1, raw: bool = False, *, _state: State) -> np.ndarray:
    x = as_number(x).to_numpy()
    if not _state and not raw and len(np.unique(x)) <= degree:
        raise OdtrError("the degree must be below the number of different values. Lower it")
    return _columns(TRANSFORMS["poly"](x, _size(degree), raw, _state=_state))


def _scale(x: Any, center: Any = True, scale: Any = True, ddof: float = 1, *, _state: State) -> Any:
    x = as_number(x)
    if not _state:
        _state["center"] = x.mean() if center is True else float(center)
        spread = np.sqrt(((x - _state["center"]) ** 2).sum() / (x.count() - ddof))
        _state["scale"] = (spread if scale is True else float(scale)) or 1.0
    return (x - _state["center"]) / _state["scale"]


def _between(x: Any, left: Any, right: Any) -> Any:
    return apply(">=", x, left, False) & apply("<=", x, right, False)


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "floor", "sign", "sqrt", "trunc")},
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log10", "log1p", "log2")},
    **{name: getattr(np, name) for name in ("cos", "sin", "tan", "tanh")},
    "ceiling": np.ceil,
    "exp10": special.exp10,
    "expit": special.expit,
    "logit": special.logit,
    "plogis": special.expit,
    "qlogis": special.logit,
}

STATEFUL: dict[str, Callable[..., Any]] = {
    # Past the data a cubic grows without bound, so bs() holds its value at the boundary.
    "bs": _spline("bs", extrapolation="clip"),
    "cc": _spline("cc"),
    "cr": _spline("cr"),
    "cs": _spline("cs"),
    "ns": _ns,
    "poly": _poly,
    "cut": _cut,
    "factor": _stateful_factor,
    "relevel": _relevel,
    "scale": _scale,
    "center": lambda x, *, _state: _scale(x, scale=False, _state=_state),
    "standardize": lambda x, center=True, rescale=True, ddof=0, *, _state: _scale(
        x, center, rescale, ddof, _state=_state
    ),
}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _numeric(function) for name, function in _ELEMENTWISE.items()},
    **STATEFUL,
    "I": lambda x: x,
    "C": _contrast_coded,
    "as.factor": _factor,
    "as.numeric": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "as.logical": as_logical,
    "between": _between,
    "c": _combine,
    "if_else": _ifelse,
    "ifelse": _ifelse,
    "is.na": pd.isna,
    "log": _log,
    "max": _summary(np.max),
    "mean": _summary(np.mean),
    "median": _summary(np.median),
    "min": _summary(np.min),
    "pmax": lambda *values: reduce(np.maximum, map(as_number, values)),
    "pmin": lambda *values: reduce(np.minimum, map(as_number, values)),
    "quantile": _quantile,
    "round": lambda x, digits=0: np.round(as_number(x), int(digits)),
    "sd": _summary(lambda x: np.std(x, ddof=1)),
    "sum": _summary(np.sum),
    "var": _summary(lambda x: np.var(x, ddof=1)),
    "xor": lambda x, y: as_logical(x) ^ as_logical(y),
}

FACTOR_FUNCTIONS = {"C", "as.factor", "factor", "relevel"}
BASIS_FUNCTIONS = {"bs", "cc", "cr", "cs", "ns", "poly"}

NAMESPACE: dict[str, Any] = {
    "np": np,
    "pd": pd,
    "pi": np.pi,
    "Inf": np.inf,
    "NA": np.nan,
    "T": True,
    "F": False,
    **{name: TRANSFORMS[name] for name in ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")},
}

_SMOOTH = "Use a fixed spline such as ns(x, df=4), or learners='auto', which fits smooth terms"
REFUSED = {
    "offset": "Offsets are not supported. Add the column as a covariate, or model the rate: "
    "I(events / time) ~ ...",
    "s": _SMOOTH,
    "te": _SMOOTH,
    "ti": _SMOOTH,
    "lo": _SMOOTH,
    "rcs": "Use ns(x, df=4) for a restricted cubic spline",
    "Surv": "Times to event are not supported. Use the status at a fixed time, left missing for "
    "people censored earlier, with missing='model'",
    "cbind": "Give one outcome, with one row per person",
    "strata": "Add the column as a covariate with factor()",
    "cluster": "Pass the column to Model as cluster=",
    "grepl": "List the levels, as in x %in% c('a', 'b')",
    "case_when": "Nest ifelse() calls",
    "interaction": "Write a:b",
    **dict.fromkeys(
        ("optimal", "static", "stochastic", "tree"),
        "Call it in Python, outside the quotes, as in of.optimal(budget=0.3)",
    ),
    "lag": "It depends on other rows. Compute it as a column first",
}
