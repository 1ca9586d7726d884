"""A progress bar that costs nothing when it is not shown."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_PLAIN = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"


@contextmanager
def progress_bar(wanted: bool | None, total: int | None = None) -> Iterator[Callable[[float], Any]]:
    """Yield a function that takes how much is done: a count of ``total`` series, or else a share of one fit.

    With ``wanted=None`` the bar appears only on a terminal, and only after a second.
    """
    if wanted is False or (wanted is None and not (sys.stderr and sys.stderr.isatty())):
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(
        desc="Fitting",
        total=total or 1.0,
        unit=" series",
        bar_format=None if total else _PLAIN,
        delay=0.0 if wanted else 1.0,
        leave=bool(wanted),
    ) as bar:
        yield lambda done: bar.update(max(0, min(done, total or 1.0) - bar.n))
