"""Sharing the cores among the tasks of one fit. The tasks never depend on how many cores there are."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from typing import TypeVar

K = TypeVar("K")
T = TypeVar("T")

_LIMIT: ContextVar[int | None] = ContextVar("limit", default=None)
_TURN: ContextVar[threading.Semaphore | None] = ContextVar("turn", default=None)
_FAILURES: ContextVar[tuple[threading.Event, ...]] = ContextVar("failures", default=())


class _Abandoned(BaseException):
    """Ends a task whose result is no longer wanted."""


def usable_cores() -> int:
    """Return the number of cores on which this process may run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_limit() -> int:
    """Return how many threads the caller may keep busy: its share, or ``OMP_NUM_THREADS``, or all cores."""
    if share := _LIMIT.get():
        return share
    given = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(given) if given.isdecimal() and int(given) else usable_cores()


@contextmanager
def limited_threads(count: int) -> Iterator[None]:
    """Give the work of this thread a share of so many cores, and at least one."""
    token = _LIMIT.set(max(count, 1))
    try:
        yield
    finally:
        _LIMIT.reset(token)


def start_helpers(pool: ThreadPoolExecutor, work: Callable[[], None], count: int) -> list[Future[None]]:
    """Start up to so many threads on work that the caller does too, each in a copy of its context.

    None can be started once the main thread has ended, or at the system's limit. The caller then does more.
    """
    helpers: list[Future[None]] = []
    with suppress(RuntimeError):
        for _ in range(count):
            helpers.append(pool.submit(copy_context().run, work))
    return helpers


def in_threads(function: Callable[[K], T], items: Sequence[K]) -> list[T]:
    """Return the result for each item. They start in order, and cores that are left over go to each task.

    The caller's thread takes part. After an error or Ctrl-C, the other tasks end at their next `out_of_turn`.
    """
    if len(items) < 2 or (limit := thread_limit()) < 2:
        return [function(item) for item in items]
    count, failed, results = min(limit, len(items)), threading.Event(), dict[int, T]()
    # A list's iterator hands each item to one thread only.
    left, failures = iter(list(enumerate(items))), (*_FAILURES.get(), failed)

    def work() -> None:
        _FAILURES.set(failures)
        try:
            for index, item in left:
                if not failed.is_set():
                    results[index] = function(item)
        except BaseException as error:
            if not (isinstance(error, _Abandoned) and failed.is_set()):
                failed.set()
                raise

    # A pool that outlived the call would not survive a fork.
    with out_of_turn(), limited_threads(limit // count), ThreadPoolExecutor(count - 1) as pool:
        try:
            helpers = start_helpers(pool, work, count - 1)
            copy_context().run(work)
            for helper in helpers:
                helper.result()
        finally:
            failed.set()
    return [results[index] for index in range(len(items))]


def in_turns(function: Callable[[K], T], items: Sequence[K]) -> list[T]:
    """As `in_threads`, but the tasks overlap only in what they do `out_of_turn`.

    NumPy lets go of the interpreter's lock in most calls, however short. Two threads that both make such
    calls spend much of their time in waking each other.
    """
    # Unlike a lock, it may be released by a task that Ctrl-C has kept from getting it back.
    turn = threading.Semaphore()

    def task(item: K) -> T:
        token = _TURN.set(turn)
        try:
            with turn:
                return function(item)
        finally:
            _TURN.reset(token)

    return in_threads(task, items)


@contextmanager
def out_of_turn() -> Iterator[None]:
    """Let another task of `in_turns` go on during a long compiled call."""
    if any(failed.is_set() for failed in _FAILURES.get()):
        raise _Abandoned
    if (turn := _TURN.get()) is None:
        yield
        return
    # What runs meanwhile, in this thread or in others that it starts, has no turn to give up.
    token = _TURN.set(None)
    turn.release()
    try:
        yield
    finally:
        turn.acquire()
        _TURN.reset(token)
