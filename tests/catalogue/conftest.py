import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from tests.support.catalogues import (
    SMALL_PARTS,
    SMALL_PIECES,
    contents,
    fit_in,
    light_curves,
    long_table,
    results,
)


@pytest.fixture(scope="session")
def curves():
    return light_curves([f"{index:03d}" for index in range(200)])


@pytest.fixture(scope="session")
def survey(tmp_path_factory, curves):
    path = tmp_path_factory.mktemp("survey") / "survey.csv"
    long_table(curves).to_csv(path, index=False)
    return path


@pytest.fixture(scope="session")
def undisturbed(survey):
    """The bytes of a run over the survey in this process, in twenty parts."""
    fit_in(SMALL_PARTS, survey, survey.parent / "out")
    return contents(survey.parent / "out")


@pytest.fixture
def fit(tmp_path):
    """Fits a table, text or bytes in small pieces, and returns the results. None takes tmp_path / "table"."""

    def fit(table, fitter=None, **options):
        path = tmp_path / "table"
        if isinstance(table, pd.DataFrame):
            table.to_parquet(path)
        elif isinstance(table, pa.Table):
            pyarrow.parquet.write_table(table, path, row_group_size=5)
        elif table is not None:
            path.write_bytes(table.encode() if isinstance(table, str) else table)
        fit_in(SMALL_PIECES, path, tmp_path / "out", fitter, force=True, **options)
        return results(tmp_path / "out")

    return fit
