import io

import pytest

from gpytorch_sde.io.series import read_series


@pytest.fixture
def read():
    """Read a series from text or bytes."""

    def read(content, *columns, **options):
        data = content.encode() if isinstance(content, str) else content
        return read_series(io.BytesIO(data), *columns, **options)

    return read


@pytest.fixture
def written():
    """The bytes that a function writes to a stream."""

    def written(write, **options):
        stream = io.BytesIO()
        write(stream, **options)
        return stream.getvalue()

    return written
