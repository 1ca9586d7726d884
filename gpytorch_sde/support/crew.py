"""A list of jobs, shared between the caller's own thread and worker processes.

Threads would wait for the interpreter's lock, and a process takes a second to start. So the caller begins at
once, and each process joins when it is ready. A short list ends before any is started.
"""

import sys
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from functools import partial
from typing import Any, Generic, TypeVar

from gpytorch_sde.errors import FallbackWarning
from gpytorch_sde.support.children import Child, ChildDied, rest, rested
from gpytorch_sde.support.threads import limited_threads, start_helpers

K = TypeVar("K")
T = TypeVar("T")

# In seconds: the work before a process is started, that of one message, and a process's wait for a next list.
_DELAY, _BATCH, _PATIENCE = 0.2, 0.1, 30.0
_POLL = 0.02


def shared_out(
    function: Callable[[K], T],
    items: Sequence[K],
    *,
    workers: int,
    module: str,
    report: Callable[[int], Any],
) -> list[T]:
    """Return the result for each item, keeping so many cores busy.

    Args:
        function: Must give the same in any process.
        items: Its arguments.
        workers: The number of cores.
        module: What a process imports while it starts.
        report: Called in the caller's thread with the number of items that are done.

    Warns:
        FallbackWarning: A process failed, and a thread has done its work.
    """
    count = max(min(workers, len(items)), 1)
    crew = _Crew(function, items, count, module)
    with ThreadPoolExecutor(count) as pool, limited_threads(workers // count):
        try:
            helpers = start_helpers(pool, crew.help, count - 1)
            while rows := crew.take(1):
                crew.do(rows, _each)
                report(len(crew.results))
            crew.end(abandon=False)
            _join(helpers, lambda: report(len(crew.results)))
        finally:
            crew.end(abandon=True)
    if crew.faults:
        message = f"A worker process failed ({crew.faults[0]}), so a thread did its work, more slowly."
        warnings.warn(message, FallbackWarning, stacklevel=4)
    return [crew.results[row] for row in range(len(items))]


def _join(helpers: list[Future[None]], tick: Callable[[], Any]) -> None:
    running = set(helpers)
    while running:
        ended, running = wait(running, _DELAY, FIRST_EXCEPTION)
        for future in ended:
            future.result()
        tick()


def _each(function: Callable[[K], T], items: list[K]) -> list[T]:
    return [function(item) for item in items]


def _alone(function: Callable[[K], T], items: list[K]) -> list[T]:
    with limited_threads(1):
        return _each(function, items)


class _Crew(Generic[K, T]):
    def __init__(self, function: Callable[[K], T], items: Sequence[K], count: int, module: str) -> None:
        self._function, self._items, self._count, self._module = function, items, count, module
        self._turn, self._over, self._taken = threading.Lock(), threading.Event(), 0
        self._working, self._abandoned = set[Child](), False
        self.results: dict[int, T] = {}
        self.faults: list[str] = []

    def take(self, most: int) -> range:
        """Claim the next items; fewer towards the end, so that all workers finish together."""
        with self._turn:
            first, left = self._taken, 0 if self._over.is_set() else len(self._items) - self._taken
            self._taken += min(most, -(-left // (2 * self._count)))
            return range(first, self._taken)

    def do(self, rows: range, how: Callable[..., list[T]]) -> None:
        """Work on some items, and keep their results."""
        self.results.update(zip(rows, how(self._function, [self._items[row] for row in rows]), strict=True))

    def help(self) -> None:
        """Feed one process. If that fails in any way, work in this thread, where a true error shows again."""
        child, rows, size = None, range(0), 1
        try:
            child = self._hire()
            while child and (rows := self.take(size)):
                start = time.perf_counter()
                self.do(rows, lambda *arguments: child.run(partial(_alone, *arguments)))
                size = max(1, int(len(rows) * _BATCH / max(time.perf_counter() - start, 1e-3)))
        except Exception as error:
            self.faults.append(f"{type(error).__name__}: {error}")
            while not self._abandoned and (rows := rows or self.take(1)):
                self.do(rows, _alone)
                rows = range(0)
        finally:
            # Either nothing is left, or an error is on its way to the caller, who should not work on.
            self._over.set()
            if child:
                with self._turn:
                    self._working.remove(child)
                (Child.close if self._abandoned else rest)(child)

    def end(self, abandon: bool) -> None:
        """Hand out no more. To ``abandon`` also ends the processes that are at work."""
        with self._turn:
            self._over.set()
            self._abandoned = abandon
            for child in self._working if abandon else ():
                child.kill()

    def _hire(self) -> Child | None:
        """Return a process that is ready; None if the work runs out first, and leave it for the next."""
        if (child := rested()) is None and not self._over.wait(_DELAY):
            if getattr(sys, "frozen", False):
                raise ChildDied("a frozen program has no interpreter to start")
            new = Child(self._module, _PATIENCE)
            threading.Thread(target=lambda: rest(new) if new.is_ready() else None, daemon=True).start()
            while (child := rested()) is None and not self._over.wait(_POLL):
                if new.exit_code is not None:
                    raise ChildDied(f"exit code {new.exit_code}")
        with self._turn:
            self._working.update([child] if child else [])
        return child
