"""How much is handled at once. These numbers set the memory that a run needs."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Sizes:
    """The sizes of the pieces of a run.

    Attributes:
        block_characters: Text that is read at once.
        block_rows: Rows of Parquet that are read at once.
        buffer_rows: Rows that are held before they are dealt. More means fewer and longer writes.
        bucket_rows: Rows of a long table in a bucket.
        bucket_files: Files of a folder in a bucket.
        part_rows: The most rows in a part.
        part_bytes: The most bytes of files in a part.
        part_series: The most series in a part. By default, it follows from the cost of a fit.
    """

    block_characters: int = 2**22
    block_rows: int = 2**17
    buffer_rows: int = 2**20
    bucket_rows: int = 2**20
    bucket_files: int = 2**16
    part_rows: int = 2**18
    part_bytes: int = 2**23
    part_series: int | None = None
