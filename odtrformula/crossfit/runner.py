"""Run independent fits through joblib, one thread each, with a progress bar."""

import functools
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import joblib
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

_QUIET_SECONDS = 2


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()  # finding the libraries costs more than a small fit


def single_thread() -> AbstractContextManager[Any]:
    """Threaded BLAS sums in another order, so results would depend on `n_jobs`."""
    return _controller().limit(limits=1)


def progress_bar(total: int, show: bool | None, unit: str) -> tqdm:
    """By default the bar appears only on long work that someone is watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        unit=unit,
        disable=not (watched if show is None else show),
        delay=_QUIET_SECONDS if show is None else 0,
        leave=bool(show),
    )


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    with single_thread():
        return function(*arguments)


class Runner:
    def __init__(self, n_jobs: int, bar: tqdm) -> None:
        self.n_jobs = n_jobs
        self.bar = bar

    def map(self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> list[Any]:
        """Results in the order of `tasks`.

        Tasks should pass shared data as one object that reports its size: joblib then sends it
        to a Dask cluster once, and not with each task.
        """
        # Tasks catch warnings, which is not thread-safe; this puts the filters back afterwards.
        with warnings.catch_warnings():
            results = []
            for result in self._results(function, tasks):
                results.append(result)
                self.bar.update()
            return results

    def _results(self, function: Callable[..., Any], tasks: Iterable[Any]) -> Iterator[Any]:
        if joblib.effective_n_jobs(self.n_jobs) == 1:
            return (function(*task) for task in tasks)
        parallel = joblib.Parallel(self.n_jobs, return_as="generator")
        return parallel(joblib.delayed(_call)(function, *task) for task in tasks)
