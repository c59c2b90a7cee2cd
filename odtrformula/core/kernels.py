"""The one way to compile a function with numba, which uses a cache wherever one works."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast, overload

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])

# Compiled code cannot see Ctrl-C, so one call does about this many operations: under a second.
_WORK_PER_CALL = 200_000_000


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
    compile_with = partial(cast(Any, njit), function, **defaults | options)
    compiled = compile_with()
    # The checked cache uses numba's private names, which any release may change.
    with suppress(ImportError, AttributeError, TypeError, RuntimeError, OSError):
        from odtrformula.core.kernel_cache import OptionalCache

        if hasattr(compiled, "_cache"):
            compiled._cache = OptionalCache(function)
            return compiled
    with suppress(RuntimeError, OSError):  # no folder can be written
        return compile_with(cache=True)
    return compiled


def batches(n_items: int, work_per_item: int) -> Iterator[slice]:
    """Split a long job into calls that are short enough for Ctrl-C to act between them."""
    size = max(_WORK_PER_CALL // max(int(work_per_item), 1), 1)
    return (slice(start, min(start + size, n_items)) for start in range(0, n_items, size))
