import pytest

import gpytorch_sde as sde
from gpytorch_sde.catalogue import driver
from tests.support.catalogues import contents, light_curves, long_table, quick_fitter


@pytest.fixture(scope="session")
def curves():
    return light_curves([f"{index:03d}" for index in range(200)])


@pytest.fixture(scope="session")
def survey(tmp_path_factory, curves):
    path = tmp_path_factory.mktemp("survey") / "survey.csv"
    long_table(curves).to_csv(path, index=False)
    return path


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(driver, "_part_size", lambda *_: 10)


@pytest.fixture(scope="session")
def undisturbed(survey):
    """The bytes of a run over the survey in this process, in twenty parts."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver, "_part_size", lambda *_: 10)
        sde.fit_catalogue(survey, survey.parent / "out", quick_fitter(), workers=1)
    return contents(survey.parent / "out")
