"""Keeping a second run away from the files that one is writing."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from gpytorch_sde.errors import InputError, SDEError


@contextmanager
def locked(lock: Path, target: Path) -> Iterator[None]:
    """Hold ``target`` by the file ``lock``, or refuse at once.

    The system releases the lock when the process ends, however it ends. On a file system without ``flock``
    the file itself is the lock, and can outlive a killed run.
    """
    try:
        held = FileLock(lock).acquire(timeout=0)
    except Timeout:
        raise busy(lock, target) from None
    except (OSError, NotImplementedError) as error:
        raise SDEError(f"{target} cannot be locked ({error}): choose another folder") from None
    with held:
        yield


def busy(lock: object, target: object) -> InputError:
    """Return the refusal for a lock that is taken."""
    return InputError(
        f"another run is writing to {target}: wait for it, or stop it. If none is, a killed run has left its "
        f"lock behind: delete {lock}"
    )
