from functools import partial

import pytest

from gpytorch_sde.compiled import sweeps
from gpytorch_sde.engine import native


@pytest.fixture
def routes(monkeypatch):
    """Collects (exact, split) for every forward sweep that gave a result to the engine."""
    taken = []

    def recorded(*arguments, **options):
        filtered = sweeps.filter_batch(*arguments, **options)
        taken.extend((route.path.exact, route.plan.stride > 0) for route in filtered.routes)
        return filtered

    monkeypatch.setattr(native, "filter_batch", recorded)
    return taken


@pytest.fixture(params=["automatic", "exact"])
def either_path(request, monkeypatch, routes):
    if request.param == "exact":
        monkeypatch.setattr(native, "filter_batch", partial(native.filter_batch, tolerance=-1.0))
