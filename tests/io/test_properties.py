import io
from contextlib import suppress

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from gpytorch_sde.errors import InputError
from gpytorch_sde.io.series import read_series

PIECES = [
    *"0123456789,;.\t -+:/\"#|\n\n\r'eT",
    *(
        "time",
        "date",
        "y",
        "err",
        "band",
        "year",
        "month",
        "nan",
        "-99",
        "1e999",
        "2024-02-29",
        "12:30",
        "Jan",
    ),
    *("20240131", "\u2212", "\xa0", "²", "(d)", "Total", "1,5\n2,6\n3,7\n", "1 2 3\n"),
]
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "time": st.sampled_from([1, 2, "1,2", "1,2,3", "date"]),
        "value": st.integers(0, 3),
        "band": st.just("y"),
        "pad_rows": st.just(True),
        "decimal": st.just(","),
        "date_format": st.sampled_from(["%Y", "none", "%"]),
    },
)
NUMBERS = st.floats(-1e6, 1e6).map(lambda value: round(value, 4))


@settings(max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=60).map("".join).map(str.encode) | st.binary(), OPTIONS)
def test_any_input_gives_a_finite_series_or_our_own_error(data, options):
    with suppress(InputError):
        series = read_series(io.BytesIO(data), **options)
        assert len(series.t) == len(series.y) > 0
        assert np.isfinite([series.t, series.y]).all()


@settings(max_examples=200)
@given(
    rows=st.lists(st.tuples(NUMBERS, st.none() | NUMBERS, st.none() | NUMBERS), min_size=1, max_size=12),
    dialect=st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", "."), (" ", ",")]
    ),
    preamble=st.sampled_from(["", "# note\n", "Core 7, drilled in 1998 at 75 S\n\n"]),
    end=st.sampled_from(["\n", "\r\n"]),
)
def test_a_written_table_is_read_back_with_each_value_in_its_column(rows, dialect, preamble, end):
    separator, decimal = dialect
    rows = [(0.5, 1.25, 2.5), *rows, (1.5, None, 3.5)]
    width = 14 if separator == " " else 0
    lines = [("time", "a", "b")] + [
        ["" if x is None else f"{x:.4f}".replace(".", decimal) for x in row] for row in rows
    ]
    text = preamble + end.join(separator.join(cell.rjust(width) for cell in line) for line in lines)
    for index, name in ((1, "a"), (2, "b")):
        series = read_series(io.StringIO(text), value=name, missing="none")
        expected = [(row[0], row[index]) for row in rows if row[index] is not None]
        assert list(zip(series.t, series.y, strict=True)) == expected
