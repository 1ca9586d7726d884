"""Workers on this machine: child processes behind pipes, with no server and no port.

Quick fits spend much of their time in Python, so threads would not use all cores. The pools of the standard
library import the caller's script again, and break as a whole when one process dies.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from queue import SimpleQueue
from typing import IO, Any

from gpytorch_sde.catalogue.tasks import Row, Task
from gpytorch_sde.errors import SDEError

_ATTEMPTS = 3
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_PIPE_BROKE = (EOFError, OSError, ValueError, pickle.UnpicklingError)


class ThisProcess:
    """Runs each task at once, in the caller's thread."""

    def submit(self, task: Task, /) -> Future[list[Row]]:
        """Run a task."""
        future: Future[list[Row]] = Future()
        future.set_result(task())
        return future

    def capacity(self) -> int:
        """Return 1, so that each result is written before the next task begins."""
        return 1


class Processes:
    """Up to ``count`` processes, started when first needed and replaced when they die."""

    def __init__(self, count: int) -> None:
        self._count, self._threads = count, ThreadPoolExecutor(count)
        self._own = threading.local()
        self._children: list[subprocess.Popen[bytes]] = []
        self._guard, self._closed = threading.Lock(), False

    def submit(self, task: Task, /) -> Future[list[Row]]:
        """Queue a task."""
        return self._threads.submit(self._run, task)

    def capacity(self) -> int:
        """Return enough tasks that no process waits while the driver reads the next bucket."""
        return 2 * self._count

    def close(self) -> None:
        """End all processes at once, whatever they are doing: they write no files."""
        with self._guard:
            self._closed = True
        for child in self._children:
            child.kill()
        self._threads.shutdown(cancel_futures=True)
        for child in self._children:
            _dispose(child)

    def _run(self, task: Task) -> list[Row]:
        """Run a task. If its process dies, go on with its halves, so that a fatal series ends up alone."""
        for _ in range(_ATTEMPTS if len(task.items) == 1 else 1):
            child = self._child()
            try:
                _send(child.stdin, task)
                result = _receive(child.stdout)
            except _PIPE_BROKE:
                _dispose(child)
                continue
            if isinstance(result, Exception):
                raise result
            return result
        if len(task.items) == 1 and not self._closed:
            return task.failed(
                f"its worker died {_ATTEMPTS} times, at last with exit code {child.returncode}"
            )
        return [row for half in task.halves() for row in self._run(half)]

    def _child(self) -> subprocess.Popen[bytes]:
        """Return the process of this thread. One that dies before it is ready is no series' fault."""
        child = getattr(self._own, "child", None)
        if child is not None and child.poll() is None:
            return child
        for _ in range(_ATTEMPTS):
            with self._guard:
                if self._closed:
                    raise SDEError("The run was stopped.")
                child = self._own.child = subprocess.Popen(
                    [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=dict.fromkeys(_THREAD_SETTINGS, "1") | dict(os.environ),
                    # Ctrl-C then reaches the driver alone.
                    start_new_session=True,
                )
                self._children.append(child)
            with suppress(*_PIPE_BROKE):
                _receive(child.stdout)
                return child
            _dispose(child)
        raise SDEError("Worker processes do not start. With --workers 1 the run needs none.")


def serve() -> None:
    """Be a worker: answer each task on standard input with its rows, until the driver goes."""
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    tasks: SimpleQueue[Task] = SimpleQueue()

    def listen() -> None:
        try:
            while True:
                tasks.put(_receive(sys.stdin.buffer))
        finally:
            # The pipe closes even if the driver is killed, and a fit under way must not outlive it.
            os._exit(0)

    # Whatever is wrong with the installation shows before the first task.
    from gpytorch_sde.fitting import procedure  # noqa: F401

    threading.Thread(target=listen, daemon=True).start()
    answer: list[Row] | Exception = []
    with suppress(BrokenPipeError):
        while True:
            _send(answers, answer)
            try:
                answer = tasks.get()()
            except Exception as error:
                answer = error
    os._exit(0)


def _send(pipe: IO[bytes] | None, message: Any) -> None:
    assert pipe is not None
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    pipe.flush()


def _receive(pipe: IO[bytes] | None) -> Any:
    assert pipe is not None
    return pickle.load(pipe)


def _dispose(child: subprocess.Popen[bytes]) -> None:
    child.kill()
    child.wait()
    for pipe in (child.stdin, child.stdout):
        with suppress(OSError):
            if pipe is not None:
                pipe.close()
