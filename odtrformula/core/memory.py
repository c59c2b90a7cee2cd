"""Refuse work that cannot fit in the memory that this process may use."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from odtrformula.errors import OdtrError

_NEGLIGIBLE = 2**26  # bytes; for less than this, the limits are not worth looking up
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ADVICE = "Use fewer rows, columns or levels, or a lighter learner, or allow more memory."


class OutOfMemoryError(OdtrError, MemoryError):
    """A fit ran out of memory, though its estimate said that it might fit."""


def check_memory(n_bytes: int, what: str, advice: str = _ADVICE) -> None:
    """Refuse the work that `what` describes if its `n_bytes` would not fit in memory."""
    if n_bytes > _NEGLIGIBLE and n_bytes > (room := available_bytes()):
        raise OdtrError(
            f"{what} needs about {n_bytes / 1e9:.1f} GB of memory, and this process has "
            f"{max(room, 0) / 1e9:.1f} GB left of its limit. {advice}"
        )


@contextmanager
def explaining_memory_errors() -> Iterator[None]:
    """Turn a bare `MemoryError` in the block into one that says what the user can do."""
    try:
        yield
    except MemoryError as error:
        raise OutOfMemoryError(f"The fits ran out of memory. {_ADVICE}") from error


def available_bytes() -> float:
    """Return the lowest of the machine's, container's and process's limits, minus what is used."""
    if sys.platform == "win32":
        return math.inf
    import resource

    page, mapped, resident = os.sysconf("SC_PAGE_SIZE"), 0, 0
    with suppress(OSError):  # only Linux has this file
        mapped, resident = (page * int(n) for n in Path("/proc/self/statm").read_text().split()[:2])
    room = [page * os.sysconf("SC_PHYS_PAGES") - resident]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no container, or no limit
            room.append(int(Path(path).read_text()) - resident)
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            room.append(cap - (mapped if kind == resource.RLIMIT_AS else resident))
    return min(room)
