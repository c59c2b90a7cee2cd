"""A cache of compiled code that survives damage. It is built on numba's private classes."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps


class _CheckedFile(IndexDataCacheFile):
    """A cache file whose entries carry a checksum, and say which source they were compiled from.

    Numba runs whatever it loads. It also writes the index first, so a full disk can leave the index
    pointing to an older version's code.
    """

    def save(self, key: object, data: object) -> None:
        packed = dumps((self._version, self._source_stamp, key, data))
        super().save(key, (zlib.crc32(packed), packed))

    def load(self, key: object) -> object:
        if (entry := super().load(key)) is None or entry[0] != zlib.crc32(entry[1]):
            return None
        *purpose, data = pickle.loads(entry[1])
        return data if purpose == [self._version, self._source_stamp, key] else None


class OptionalCache(FunctionCache):
    """Numba's cache, with its faults ignored. It only saves time, so it must never stop a fit."""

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
