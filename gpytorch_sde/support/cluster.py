"""Running many calls on an executor, such as that of a Dask cluster, with few of them under way at once."""

import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from functools import partial
from numbers import Integral
from typing import Any, Protocol, TypeVar

from gpytorch_sde import __version__
from gpytorch_sde.errors import InputError, SDEError
from gpytorch_sde.options import FitOptions
from gpytorch_sde.support.threads import usable_cores

K = TypeVar("K")
T = TypeVar("T")

_POLL_SECONDS = 0.2
_CENSUS_SECONDS = 5.0
_MOST_QUEUED = 32


class Workers(Protocol):
    """Something that runs calls."""

    def submit(self, call: Any, /) -> Future[Any]:
        """Start a call without arguments."""

    def capacity(self) -> int:
        """Return how many calls should be under way at once."""


def worker_count(workers: int | None, client: Any) -> int:
    """Check the caller's number of workers. By default, there is one for each core that may be used."""
    if workers is None:
        return usable_cores()
    if isinstance(workers, bool) or not isinstance(workers, Integral) or workers < 1:
        raise InputError(f"workers must be a whole number from 1, not {workers!r}.")
    if client is not None:
        raise InputError("A cluster has its own workers: give either their number or the cluster.")
    return int(workers)


def is_quick(options: FitOptions) -> bool:
    """Return whether a fit of a short series takes about a millisecond, and so less than handing it out."""
    return options.selection != "evidence" and options.highest_order <= 1


def as_finished(
    workers: Workers, calls: Iterable[tuple[K, Callable[[], T]]]
) -> Generator[tuple[K, T], None, None]:
    """Yield the key and the result of each call as it ends. ``calls`` is read only as workers fall free."""
    waiting, running = iter(calls), dict[Future[T], K]()
    try:
        while True:
            while len(running) < workers.capacity() and (entry := next(waiting, None)) is not None:
                running[workers.submit(entry[1])] = entry[0]
            if not running:
                return
            wait(running, _POLL_SECONDS, FIRST_COMPLETED)
            for future in [future for future in running if future.done()]:
                yield running.pop(future), _result(future)
    finally:
        for future in running:
            future.cancel()


def _result(future: Future[T]) -> T:
    try:
        return future.result()
    except CancelledError:
        raise SDEError("The cluster cancelled the work, or the connection to it was lost.") from None
    except Exception as error:
        if type(error).__module__.startswith("distributed."):
            raise SDEError(f"The cluster gave up on some series: {error}") from error
        raise


class Cluster:
    """The workers behind a `distributed.Client`. Its scheduler repeats the calls of a worker that dies."""

    def __init__(self, client: Any) -> None:
        if not hasattr(client, "get_executor"):
            raise InputError(f"client must be a distributed.Client, not {client!r}.")
        self._client, self._executor = client, client.get_executor(pure=False)
        self._threads, self._counted = 0, -_CENSUS_SECONDS

    def submit(self, call: Callable[[], T], /) -> Future[T]:
        """Start a call on some worker."""
        # Inside a partial, Dask does not search the data for references to other tasks.
        return self._executor.submit(partial(_call_in_version, __version__, call))

    def capacity(self) -> int:
        """Return enough calls to keep all threads busy, following workers as they come and go."""
        if self._client.status != "running":
            raise SDEError("The connection to the cluster was lost.")
        if time.monotonic() - self._counted > _CENSUS_SECONDS:
            self._threads, self._counted = sum(self._client.nthreads().values()), time.monotonic()
        # A cluster that scales with demand grows only if calls are left waiting.
        return self._threads + max(2, min(self._threads, _MOST_QUEUED), self._threads // 4)


def _call_in_version(version: str, call: Callable[[], T]) -> T:
    if version != __version__:
        raise SDEError(f"A worker has gpytorch-sde {__version__}, but the client has {version}.")
    return call()
