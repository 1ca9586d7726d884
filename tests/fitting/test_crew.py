import os
import subprocess
import sys
import threading
import time
from functools import partial

import pytest

from gpytorch_sde.errors import FallbackWarning
from gpytorch_sde.support.children import dismiss, rested
from gpytorch_sde.support.crew import shared_out
from gpytorch_sde.support.threads import in_threads, in_turns, limited_threads, out_of_turn

SCRIPT = """
import numpy as np
import gpytorch_sde as sde
from gpytorch_sde.support.children import Child, rest

print("started")
rest(child := Child("gpytorch_sde.fitting.many"))
assert child.is_ready()
batch = [(np.arange(50.0), y) for y in np.random.default_rng(0).normal(size=(100, 50)).cumsum(axis=1)]
fitter = sde.SDEKernelFitter(order=1, selection="bic")
alone, shared = (fitter.fit_many(batch, workers=count) for count in (1, 2))
print(alone.summary().equals(shared.summary()), any(fit.options is not fitter for fit in shared))
"""

LATE_SCRIPT = """
import threading
from gpytorch_sde.support.crew import shared_out
from gpytorch_sde.support.threads import in_threads, limited_threads

def work():
    threading.main_thread().join()
    with limited_threads(2):
        print(*in_threads(abs, [-1, -2]), *shared_out(abs, [-3, -4], workers=2, module="os", report=int))

threading.Thread(target=work).start()
"""


@pytest.fixture(autouse=True)
def _no_children():
    dismiss()
    yield
    dismiss()


def met(folder, parent, fatal, item):
    """Return the item and who did it. The caller's thread waits until a process has taken one."""
    if os.getpid() != parent:
        (folder / "seen").touch()
        if fatal:
            os._exit(3)
    elif threading.current_thread() is threading.main_thread():
        deadline = time.monotonic() + 60
        while not (folder / "seen").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
    return item, os.getpid()


def run(function, count=6):
    return shared_out(function, range(count), workers=2, module="os", report=lambda done: None)


def test_a_process_joins_the_work_and_is_kept_for_the_next(tmp_path):
    workers = []
    for name in "ab":
        (tmp_path / name).mkdir()
        items, pids = zip(*run(partial(met, tmp_path / name, os.getpid(), False)), strict=True)
        assert items == tuple(range(6))
        workers.append(set(pids))
    assert len(workers[0]) == 2
    assert workers[0] == workers[1]


def test_the_work_of_a_process_that_dies_is_done_here(tmp_path):
    with pytest.warns(FallbackWarning, match="exit code 3"):
        assert run(partial(met, tmp_path, os.getpid(), True)) == [(item, os.getpid()) for item in range(6)]


def test_a_short_list_starts_no_process_and_an_error_reaches_the_caller():
    assert run(abs) == list(range(6))
    assert rested() is None
    with pytest.raises(ZeroDivisionError):
        run(lambda item: 1 / item)


def test_an_error_of_a_helper_does_not_wait_for_the_end_of_the_list(monkeypatch):
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    caller, done = threading.current_thread(), []

    def work(item):
        if threading.current_thread() is not caller:
            raise KeyError(item)
        time.sleep(0.01)
        done.append(item)

    with pytest.raises(KeyError):
        shared_out(work, range(600), workers=2, module="os", report=int)
    assert len(done) < 500


def test_a_script_needs_no_main_guard_and_gets_the_same_fits(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    ended = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True, check=False
    )
    assert ended.stdout.split() == ["started", "True", "True"], ended.stderr


def test_work_goes_on_in_a_thread_that_outlives_the_main_one():
    ended = subprocess.run([sys.executable, "-c", LATE_SCRIPT], capture_output=True, text=True, check=False)
    assert ended.stdout.split() == ["1", "2", "3", "4"], ended.stderr


def test_tasks_in_turns_overlap_only_out_of_turn_and_an_error_frees_the_turn():
    meeting, inside = threading.Barrier(2, timeout=30), []

    def task(item):
        with out_of_turn():
            meeting.wait()
        inside.append(item)
        time.sleep(0.02)
        inside.append(item)
        return 1 / item

    with limited_threads(2):
        assert in_turns(task, [1, 2]) == [1, 0.5]
        assert inside in ([1, 1, 2, 2], [2, 2, 1, 1])
        with pytest.raises(ZeroDivisionError):
            in_turns(task, [0, 0])


@pytest.mark.parametrize("items", [[1], [1, 2]])
def test_a_task_in_turns_may_start_threads_that_call_the_engine(items):
    meeting = threading.Barrier(2 * len(items), timeout=30)

    def inner(part):
        with out_of_turn():
            meeting.wait()
        return part

    with limited_threads(4):
        assert in_turns(lambda item: in_threads(inner, [item, -item]), items) == [[k, -k] for k in items]


@pytest.mark.parametrize("share", [in_threads, in_turns])
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("failing", [0, 1])
def test_a_failure_ends_the_other_tasks_at_their_next_call_of_the_engine(share, error, failing):
    meeting, ended = threading.Barrier(2, timeout=30), []

    def task(item):
        with out_of_turn():
            meeting.wait()
        if item == failing:
            raise error
        for _ in range(3000):
            with out_of_turn():
                time.sleep(0.01)
        ended.append(item)

    with limited_threads(2), pytest.raises(error):
        share(task, range(4))
    assert not ended


def test_an_error_that_a_task_handles_leaves_the_others_alone():
    def task(item):
        with pytest.raises(ZeroDivisionError):
            in_threads(lambda part: 1 / part, [0, 0])
        with out_of_turn():
            return item

    with limited_threads(4):
        assert in_threads(task, [1, 2]) == [1, 2]
