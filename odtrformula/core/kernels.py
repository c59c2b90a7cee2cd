"""The one way to compile a function: cached where that works, and without a cache where not."""

import pickle
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast, overload

from numba import njit
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps

Function = TypeVar("Function", bound=Callable[..., Any])

# Compiled code cannot see Ctrl-C, so one call does about this many operations: under a second.
_WORK_PER_CALL = 200_000_000


class _CheckedFile(IndexDataCacheFile):
    """Entries carry a checksum and say what they are for, as numba runs whatever it loads.

    It writes the index first, so a full disk can leave that pointing to an older version's code.
    """

    def save(self, key: object, data: object) -> None:
        packed = dumps((self._version, self._source_stamp, key, data))
        super().save(key, (zlib.crc32(packed), packed))

    def load(self, key: object) -> object:
        if (entry := super().load(key)) is None or entry[0] != zlib.crc32(entry[1]):
            return None
        *purpose, data = pickle.loads(entry[1])
        return data if purpose == [self._version, self._source_stamp, key] else None


class _OptionalCache(FunctionCache):
    """A cache only saves time, so no fault in it may stop a fit."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFile(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: object, target_context: object) -> object:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()  # so that the next save mends it
            return None

    def save_overload(self, sig: object, data: object) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: object) -> Callable[[Function], Function]: ...
def kernel(function: Function | None = None, /, **options: object) -> object:
    """Compile on first use, as `@kernel` or with numba's options, as `@kernel(fastmath=False)`.

    By default a kernel releases the GIL, divides by zero as NumPy does, and may reorder its sums.
    A loop that sums should not also store: its order would then follow the arrays' addresses.
    """
    if function is None:
        return partial(kernel, **options)
    defaults = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc"}}
    compiled = cast(Any, njit)(function, **defaults | options)
    with suppress(RuntimeError, OSError):  # no folder can be written
        compiled._cache = _OptionalCache(function)
    return compiled


def batches(n_items: int, work_per_item: int) -> Iterator[slice]:
    """Split a long job into calls that are short enough for Ctrl-C to act between them."""
    size = max(_WORK_PER_CALL // max(int(work_per_item), 1), 1)
    return (slice(start, min(start + size, n_items)) for start in range(0, n_items, size))
