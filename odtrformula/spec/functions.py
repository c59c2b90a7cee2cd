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

from odtrformula.data.columns import is_categorical
from odtrformula.errors import OdtrError
from odtrformula.spec.arguments import several
from odtrformula.spec.bases import BASES, SCALES
from odtrformula.spec.categories import CATEGORIES
from odtrformula.spec.operators import apply, as_logical, as_number, check_lengths, is_na_constant
from odtrformula.spec.summaries import LISTS, SUMMARIES


def _numeric(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x: function(as_number(x))


def _log(x: Any, base: Any = np.e) -> Any:
    # The quotient would put log(1000, 10) just under 3.
    if np.ndim(base) == 0 and base in (2, 10):
        return (np.log2 if base == 2 else np.log10)(as_number(x))
    return np.log(as_number(x)) / np.log(as_number(base))


def _round(x: Any, digits: Any = 0) -> Any:
    """The nearer neighbour, or the even one. NumPy would round 0.15, which is below it, up."""
    x, digits = as_number(x), int(np.floor(digits + 0.5))
    if digits == 0:
        return np.rint(x)
    size, scale = np.abs(x), 10.0**digits
    steps = np.floor(size * scale)
    low, high = steps / scale, np.ceil(size * scale) / scale
    goes_down = (size - low < high - size) | ((size - low == high - size) & (steps % 2 == 0))
    return np.sign(x) * np.where(steps < 1e15, np.where(goes_down, low, high), size)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    test = as_logical(test)
    if not isinstance(test, pd.Series):
        return np.nan if test is pd.NA else yes if test else no
    check_lengths(test, yes, no)
    given = [side for side in (yes, no) if not is_na_constant(side)]
    is_text = any(is_categorical(side) or isinstance(side, str) for side in given)
    is_logical = all(pd.api.types.is_bool_dtype(getattr(s, "dtype", type(s))) for s in given)
    sides = [np.asarray(s, dtype=object) if is_text else as_number(s) for s in (yes, no)]
    chosen = pd.Series(np.where(test.to_numpy(dtype=bool, na_value=False), *sides))
    chosen = chosen.mask(test.isna())
    return as_logical(chosen) if is_logical else chosen


def _if_else(test: Any, yes: Any, no: Any, missing: Any = None) -> Any:
    chosen = _ifelse(test, yes, no)
    return chosen if missing is None else _ifelse(pd.isna(test), missing, chosen)


def _coalesce(x: Any, *more: Any) -> Any:
    return reduce(lambda first, second: _ifelse(pd.isna(first), second, first), more, x)


def _parallel(strict: np.ufunc, lenient: np.ufunc) -> Callable[..., Any]:
    def extreme(x: Any, *more: Any, na_rm: bool = False) -> Any:
        check_lengths(x, *more)
        return reduce(lenient if na_rm else strict, map(as_number, (x, *more)))

    return extreme


def _between(x: Any, left: Any, right: Any) -> Any:
    return apply(">=", x, left, False) & apply("<=", x, right, False)


def _unique(x: Any) -> list[Any]:
    if isinstance(x, pd.Series):
        raise OdtrError("unique() takes a list of values here, such as quantiles, not a column")
    return list(dict.fromkeys(several(x, "values")))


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
_RARER_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("cosh", "sinh")},
    **{f"a{n}": getattr(np, f"arc{n}") for n in ("cos", "cosh", "sin", "sinh", "tan", "tanh")},
    "is.finite": np.isfinite,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _numeric(f) for name, f in (_ELEMENTWISE | _RARER_ELEMENTWISE).items()},
    **BASES,
    **CATEGORIES,
    **LISTS,
    **SCALES,
    **SUMMARIES,
    "I": lambda x: x,
    "as.logical": lambda x: as_logical(x),
    "between": _between,
    "coalesce": _coalesce,
    "if_else": _if_else,
    "ifelse": _ifelse,
    "is.na": lambda x: pd.isna(x),
    "log": _log,
    "pmax": _parallel(np.maximum, np.fmax),
    "pmin": _parallel(np.minimum, np.fmin),
    "round": _round,
    "unique": _unique,
    "xor": lambda x, y: as_logical(x) ^ as_logical(y),
}

# Under these names a function that the caller has comes first.
GIVE_WAY = {
    *_RARER_ELEMENTWISE,
    *("IQR", "addNA", "coalesce", "mad", "ordered", "range", "seq", "unique"),
}
FACTOR_FUNCTIONS = {"C", "as.character", "as.factor", "as.ordered", "factor", "ordered", "relevel"}
BASIS_FUNCTIONS = set(BASES)

NAMESPACE: dict[str, Any] = {
    "np": np,
    "pd": pd,
    "pi": np.pi,
    "Inf": np.inf,
    **dict.fromkeys(("NA", "NA_real_", "NA_integer_", "NA_character_"), np.nan),
    "T": True,
    "F": False,
    **{name: TRANSFORMS[name] for name in ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")},
}

_SMOOTH = "Use a fixed spline such as ns(x, df=4), or learners='auto', which fits smooth terms"
REFUSED = {
    "offset": "Offsets are not supported. Model each person's rate, with I(events / time) on the "
    "left of the formula. Add the time as a covariate only if it was fixed before treatment",
    "s": _SMOOTH,
    "te": _SMOOTH,
    "ti": _SMOOTH,
    "lo": _SMOOTH,
    "rcs": "Use ns(x, df=4) for a restricted cubic spline",
    "Surv": "It must be the whole left side of the model's formula: Surv(time, status) ~ ...",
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

# Advice for R functions that are not here, unless the caller has one of that name.
ALTERNATIVES = {
    **dict.fromkeys(
        ("ave", "cumsum", "diff", "lead", "rank"),
        "It depends on other rows. Compute it as a column first",
    ),
    **dict.fromkeys(
        ("cut2", "findInterval", "ntile"),
        "Use cut(), as in cut(x, quantile(x), include.lowest=TRUE, labels=FALSE)",
    ),
    "rowMeans": "Write the arithmetic, as in I((a + b) / 2)",
    "rowSums": "Write the arithmetic, as in I(a + b)",
    **dict.fromkeys(("any", "all"), "Join conditions row by row with | or &"),
    "complete.cases": "Write !is.na(a) & !is.na(b)",
    "na_if": "Write ifelse(x == 99, NA, x)",
    "replace_na": "Write coalesce(x, 0)",
    "pspline": _SMOOTH,
}
