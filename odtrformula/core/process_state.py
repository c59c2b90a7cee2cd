"""Let threads share the process's one set of warning filters and global random generators.

Fits run in threads, yet each must have its own warnings recorded, and a learner that draws from the
global generators must give the same answer however the threads are scheduled.
"""

import random
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import TextIO, TypeVar

import joblib
import numpy as np
from sklearn.utils import check_random_state

Value = TypeVar("Value")


class SharedSetting:
    """A context that is entered by the first thread to arrive, and left by the last to go."""

    def __init__(self, context: Callable[[], AbstractContextManager[object]]) -> None:
        self._context = context
        self._lock = threading.Lock()
        self._entered = ExitStack()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._entered.enter_context(self._context())
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._entered.close()


class _ThisThread(threading.local):
    """A thread's own state: where its warnings go, and whether it is in `with_global_seed`."""

    caught: list[warnings.WarningMessage] | None = None
    holds_generators = False


_thread = _ThisThread()


@contextmanager
def _sorting_warnings_by_thread() -> Iterator[None]:
    """Send each warning to the list of the thread that raised it, or else show it as usual."""
    usual = warnings.showwarning

    def show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if _thread.caught is None:
            usual(message, category, filename, lineno, file, line)
        else:
            _thread.caught.append(warnings.WarningMessage(message, category, filename, lineno))

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = show
        yield


sorted_warnings = SharedSetting(_sorting_warnings_by_thread)


@contextmanager
def recording_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect this thread's warnings. `catch_warnings` would collect those of others too."""
    caught: list[warnings.WarningMessage] = []
    outer, _thread.caught = _thread.caught, caught
    try:
        with sorted_warnings:
            yield caught
    finally:
        _thread.caught = outer


class _Turns:
    """A readers-writer lock, which admits any number of threads together or one alone."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._door = threading.Lock()
        self._inside = 0

    @contextmanager
    def together(self) -> Iterator[None]:
        with self._door, self._changed:
            self._inside += 1
        try:
            yield
        finally:
            with self._changed:
                self._inside -= 1
                self._changed.notify_all()

    @contextmanager
    def alone(self) -> Iterator[None]:
        with self._door:
            with self._changed:
                self._changed.wait_for(lambda: not self._inside)
            yield


_turns = _Turns()


def with_global_seed(seed: int, work: Callable[[], Value]) -> Value:
    """Run `work` with the global generators of NumPy and Python seeded, and then put them back.

    Only one thread at a time can do that. Most work never draws from them, so a worker thread
    first tries it alongside the others, and repeats it alone if anything was drawn.
    """
    if _thread.holds_generators:  # a learner that runs an analysis of its own
        return work()
    _thread.holds_generators = True
    try:
        # Work handed on to other workers would escape the seed, and could wait on our turn.
        with joblib.parallel_config(backend="sequential", n_jobs=1):
            return _take_turn(seed, work)
    finally:
        _thread.holds_generators = False


def _take_turn(seed: int, work: Callable[[], Value]) -> Value:
    """Run `work` beside other threads if it draws nothing, and otherwise alone with the seed."""
    if threading.current_thread() is not threading.main_thread():
        n_warnings = len(_thread.caught or ())
        with _turns.together():
            before = _fingerprint()
            try:
                result = work()
            except Exception:
                if _fingerprint() == before:
                    raise
            else:
                if _fingerprint() == before:
                    return result
        if _thread.caught:
            del _thread.caught[n_warnings:]
    with _turns.alone(), _seeded(seed):
        return work()


def _fingerprint() -> tuple[object, ...]:
    """Return the state of the global generators, which changes if anything draws from them."""
    state = check_random_state(None).get_state(legacy=False)
    arrays = (np.asarray(part).tobytes() for part in state["state"].values())
    # Dask itself draws from Python's generator, which would have every long fit repeated.
    on_dask = "Dask-" in threading.current_thread().name
    return *arrays, state["has_gauss"], None if on_dask else random.getstate()


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    numpy_state, python_state = check_random_state(None).get_state(legacy=False), random.getstate()
    try:
        np.random.seed(seed)  # noqa: NPY002
        random.seed(seed)
        yield
    finally:
        check_random_state(None).set_state(numpy_state)
        random.setstate(python_state)
