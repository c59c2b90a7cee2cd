"""Run independent fits through joblib, one thread each, with a progress bar."""

import functools
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

import joblib
import sklearn
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from odtrformula.core.memory import explaining_memory_errors
from odtrformula.core.process_state import SharedSetting, sorted_warnings

Value = TypeVar("Value")

_TASKS_PER_WORKER = 8  # in one round, on a backend that cannot hand back results as they come
_QUIET_SECONDS = 2


class _Libraries:
    """The BLAS and OpenMP libraries in this process. Finding them costs more than a small fit."""

    found: ThreadpoolController
    _n_modules = 0

    def update(self) -> None:
        """Look again if anything has been imported since, as LightGBM brings its own OpenMP."""
        if (n_modules := len(sys.modules)) != self._n_modules:
            self.found = ThreadpoolController()
            self._n_modules = n_modules


_libraries = _Libraries()


@contextmanager
def _limiting_the_process() -> Iterator[None]:
    """Set to one thread those BLAS libraries whose limit is shared by the whole process.

    threadpoolctl ignores a change to OpenBLAS's limit while the thread that last set it is alive,
    and the fit that ends last may not be the one that began first. So the limit is set, and later
    restored, by a thread that ends at once. That also leaves alone any limit that is per thread.
    """
    _libraries.update()
    blas = _libraries.found.select(user_api="blas")
    limits = _in_new_thread(lambda: blas.limit(limits=1))
    try:
        yield
    finally:
        _in_new_thread(limits.restore_original_limits)


def _in_new_thread(work: Callable[[], Value]) -> Value:
    """Return the result of `work`, run in a thread that ends as soon as it is done."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


_process_limit = SharedSetting(_limiting_the_process)


@contextmanager
def single_thread() -> Iterator[None]:
    """Hold BLAS and OpenMP to one thread, and put their limits back afterwards.

    Threaded BLAS sums in another order, so results would otherwise depend on `n_jobs`.
    """
    _libraries.update()
    with _process_limit, _libraries.found.limit(limits=1):
        yield


def progress_bar(total: int, show: bool | None, unit: str) -> tqdm:
    """Make a progress bar. By default it appears only on long work that someone is watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        unit=unit,
        disable=not (watched if show is None else show),
        delay=_QUIET_SECONDS if show is None else 0,
        leave=bool(show),
    )


def run_tasks(
    function: Callable[..., Value],
    tasks: Iterable[tuple[Any, ...]],
    n_jobs: int,
    in_order: bool = True,
    prefer: str | None = None,
) -> Iterator[Value]:
    """Call `function` on each task with joblib's active backend, and yield the results."""
    if joblib.effective_n_jobs(n_jobs) == 1:
        return (function(*task) for task in tasks)
    call = functools.partial(_call, sklearn.get_config(), function)
    try:
        if in_order:
            parallel = joblib.Parallel(n_jobs, return_as="generator", prefer=prefer)
        else:
            parallel = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
    except ValueError:  # the backend returns only lists
        return _in_rounds((functools.partial(call, *task) for task in tasks), n_jobs)
    return parallel(joblib.delayed(call)(*task) for task in tasks)


def _call(config: dict[str, Any], function: Callable[..., Value], *arguments: object) -> Value:
    """Run one task in a worker, with one thread and the caller's scikit-learn settings."""
    # Workers inherit neither scikit-learn's settings nor a limit that is per thread. They do not
    # look for libraries while others are at work, which can deadlock with another's import.
    with _process_limit, _libraries.found.limit(limits=1), sklearn.config_context(**config):
        return function(*arguments)


def _in_rounds(calls: Iterator[Callable[[], Value]], n_jobs: int) -> Iterator[Value]:
    """Run a few tasks for each worker at a time, so that results do not all wait for the last."""
    size = _TASKS_PER_WORKER * joblib.effective_n_jobs(n_jobs)
    with joblib.Parallel(n_jobs) as parallel:
        while some := list(islice(calls, size)):
            for result in parallel(joblib.delayed(_call_packed)(_pack(call)) for call in some):
                yield result()


def _pack(call: Callable[[], Value]) -> Callable[[], Value]:
    """Wrap a call for the multiprocessing backend, which cannot pickle lambdas or local classes."""
    return joblib.wrap_non_picklable_objects(call, keep_wrapper=False)


def _call_packed(call: Callable[[], Value]) -> Callable[[], Value]:
    result = call()
    return _pack(lambda: result)


@dataclass(frozen=True)
class Runner:
    """Runs an analysis's tasks in parallel, and counts them on its progress bar."""

    n_jobs: int
    bar: tqdm
    threads: bool = False  # they start at once and copy nothing, but need fits that release the GIL

    def map(self, function: Callable[..., Value], tasks: Iterable[tuple[Any, ...]]) -> list[Value]:
        """Call `function` on each task's arguments, and return the results in the same order.

        Tasks should pass shared data as one object that reports its size: joblib then sends it
        to a Dask cluster once, and not with each task.
        """
        results, prefer = [], "threads" if self.threads else None
        # Each fit's own `recording_warnings` then finds the filters already set.
        with explaining_memory_errors(), sorted_warnings:
            for result in run_tasks(function, tasks, self.n_jobs, prefer=prefer):
                results.append(result)
                self.bar.update()
        return results
