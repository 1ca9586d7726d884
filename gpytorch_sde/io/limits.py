"""Sizes beyond which input is refused at once, far above what a real record needs."""

from gpytorch_sde.errors import InputError

MAX_FILE_BYTES = 2**30
MAX_TEXT_BYTES = 2**28
MAX_LINE_LENGTH = 2**17
MAX_COLUMNS = 5_000
MAX_CELLS = 30_000_000


def check_limit(size: int, limit: int, what: str) -> None:
    """Refuse a size above its limit; `what` is the plural of the thing counted."""
    if size > limit:
        raise InputError(f"more than the limit of {limit:,} {what}")
