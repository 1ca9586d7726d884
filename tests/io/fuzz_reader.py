"""Coverage-guided fuzzing of the reader: python tests/io/fuzz_reader.py -max_total_time=120 [CORPUS_FOLDER].

It needs atheris. The first byte of an input chooses the options.
Anything but a finite series or an InputError is a fault, and so is a stray warning.
"""

import io
import sys
import warnings

import atheris
import numpy as np

with atheris.instrument_imports(include=["gpytorch_sde"]):
    from gpytorch_sde.errors import InputError
    from gpytorch_sde.io.series import read_series

OPTIONS = [
    {},
    {"time": 1, "value": 2},
    {"time": "1,2", "value": 3, "error": 4},
    {"time": "1,2,3", "pad_rows": True},
    {"band": "g", "missing": ["-1", "x"]},
    {"decimal": ",", "separator": "space", "skip_rows": 1},
    {"date_order": "mdy", "timezone": "Europe/Zurich", "time_unit": "h"},
    {"date_format": "%d%m%y", "quality": 3},
    {"log": True, "drop_limits": True, "quality": "3:5"},
    {"group": 3, "covariates": 4, "error": "none"},
    {"time": "1,2", "date_format": "%Y %m", "error_unit": "%"},
]


def read(data):
    try:
        series = read_series(io.BytesIO(data[1:]), **OPTIONS[data[0] % len(OPTIONS) if data else 0])
    except InputError:
        return
    assert len(series.t) == len(series.y) > 0
    assert np.isfinite([series.t, series.y, series.y if series.yerr is None else series.yerr]).all()


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    atheris.Setup(sys.argv, read)
    atheris.Fuzz()
