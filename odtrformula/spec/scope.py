"""The caller's variables and functions, as they were when a formula or rule was read."""

import copy
import dis
import pickle
import re
import sys
import sysconfig
import types
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from odtrformula.data.precision import as_seen

Scope = Mapping[str, Any]
MISSING_TESTS = {
    *("isna", "isnull", "isnan", "notna", "notnull", "isfinite"),
    *("fillna", "nan_to_num", "combine_first", "fmax", "fmin"),
}
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


class Snapshot(ChainMap[str, Any]):
    """The variables at one call. Only expressions with the same `moment` may share results."""

    def __init__(self, *maps: Any, moment: object = None) -> None:
        super().__init__(*maps)
        self.moment = moment or object()


def caller_scope() -> Scope:
    """The variables of whoever called the function that calls this."""
    frame = sys._getframe(2)
    return Snapshot(dict(frame.f_locals), frame.f_globals)


def is_users_own(function: object) -> bool:
    """Whether this is a Python function from outside the installed libraries."""
    if not isinstance(function, types.FunctionType):
        return False
    path = Path(function.__code__.co_filename)
    return not any(path.is_relative_to(folder) for folder in _LIBRARY_FOLDERS)


def tests_for_missing(function: object) -> bool:
    """Whether a function's own code looks for missing values."""
    if isinstance(function, FrozenFunction):
        function = function.function
    code = getattr(function, "__code__", None)
    return code is not None and not all(
        MISSING_TESTS.isdisjoint(part.co_names) for part in _parts(code)
    )


class FrozenFunction:
    """A function of the user's, with its own copy of the variables that it reads.

    Without it, every ``lambda d: d.x > cutoff`` made in a loop would end up with the last cutoff.
    """

    def __init__(
        self, function: types.FunctionType, beside_single: bool, seen: dict[int, Any]
    ) -> None:
        seen[id(function)] = self
        self.function = function
        for name in vars(function).keys() - {"__wrapped__", "function"}:  # as in rule.cutoff = 5
            setattr(self, name, freeze(getattr(function, name), beside_single, seen))
        self.__name__ = function.__name__
        self.is_widened = False  # whether it differs from the function even now
        code, found = function.__code__, function.__globals__
        values = {name: found[name] for name in _globals_read(code) if name in found}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not yet assigned
                values[name] = cell.cell_contents
        values |= {"<defaults>": function.__defaults__, "<keywords>": function.__kwdefaults__}
        self.values: dict[str, Any] = {}
        for name, value in values.items():
            if not isinstance(value, types.ModuleType | type):
                wide = as_seen(value, beside_single)
                self.values[name] = kept = freeze(wide, beside_single, seen)
                self.is_widened |= wide is not value or is_widened(kept)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        function, values = self.function, self.values
        code = function.__code__
        cells = tuple(
            types.CellType(values[name]) if name in values else cell
            for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True)
        )
        defaults = values.get("<defaults>", function.__defaults__)
        twin = types.FunctionType(code, function.__globals__ | values, None, defaults, cells)
        twin.__kwdefaults__ = values.get("<keywords>", function.__kwdefaults__)
        return twin(*arguments, **keywords)

    def __getstate__(self) -> dict[str, Any]:
        """What cannot be pickled is read from the function's module after loading."""
        values = {name: value for name, value in self.values.items() if _can_pickle(value)}
        return self.__dict__ | {"values": values}


def freeze(value: Any, beside_single: bool = False, seen: dict[int, Any] | None = None) -> Any:
    """A copy that later changes to the original do not reach, or itself if none can be made."""
    seen = {} if seen is None else seen
    if is_users_own(value):
        return seen.get(id(value)) or FrozenFunction(value, beside_single, seen)
    if isinstance(value, FrozenFunction):
        return value
    try:
        if type(value) is partial:
            arguments, keywords = copy.deepcopy((value.args, value.keywords), seen)
            return partial(freeze(value.func, beside_single, seen), *arguments, **keywords)
        return copy.deepcopy(value, seen)
    except Exception:  # a connection, a lock or the like
        return value


def is_widened(function: Callable[..., Any]) -> bool:
    return isinstance(function, FrozenFunction) and function.is_widened


def _parts(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _parts(constant)


def _globals_read(code: types.CodeType) -> set[str]:
    steps = (step for part in _parts(code) for step in dis.get_instructions(part))
    texts = (each for part in _parts(code) for each in part.co_consts if isinstance(each, str))
    in_queries = re.findall(r"@(\w+)", " ".join(texts))  # as in d.query("x > @cutoff")
    return {*in_queries, *(s.argval for s in steps if s.opname in ("LOAD_GLOBAL", "LOAD_NAME"))}


def _can_pickle(value: object) -> bool:
    try:
        pickle.dumps(value.function if isinstance(value, FrozenFunction) else value)
    except Exception:
        return False
    return True
