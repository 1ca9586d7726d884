"""What a run is asked to do, and the record by which a later run recognises it."""

from __future__ import annotations

import json
import os
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from gpytorch_sde.catalogue.joint import Joint, JointReader
from gpytorch_sde.catalogue.places import Place, locate
from gpytorch_sde.catalogue.schema import PLAIN, WITH_TABLES
from gpytorch_sde.catalogue.sizes import Sizes
from gpytorch_sde.catalogue.tasks import Reader, Task
from gpytorch_sde.errors import InputError
from gpytorch_sde.io.options import ColumnKey, ReadOptions
from gpytorch_sde.options import FitOptions

# Every record has these. A later option stands there only if it is set, so that older records still match.
_FIRST_OPTIONS = {
    *("max_order", "order", "ma", "noise", "mean", "selection", "parameterization", "max_frequency", "seed"),
    *("detrend", "starts", "n_starts", "tolerance", "timescale_bounds", "new_roots", "prior"),
    *("time", "value", "error", "band", "band_column", "quality", "missing", "time_unit", "date_order"),
    *("date_format", "timezone", "separator", "decimal", "encoding", "skip_rows", "pad_rows", "sheet"),
}


@dataclass(frozen=True)
class Recipe:
    """How each series is read and fitted."""

    fit: FitOptions
    read: ReadOptions
    joint: Joint | None

    @classmethod
    def of(cls, fitter: FitOptions | None, read: ReadOptions, joint: Any, lags: Any) -> Recipe:
        """Check the arguments. The options are made plain, so that workers need no class of the caller."""
        if not isinstance(fitter, FitOptions | None):
            raise InputError(f"fitter must be an SDEKernelFitter, not {fitter!r}.")
        chosen = fitter or FitOptions()
        fit = FitOptions(**{option.name: getattr(chosen, option.name) for option in fields(FitOptions)})
        return cls(fit, read, Joint.of(joint, lags, read))

    @property
    def has_tables(self) -> bool:
        """Whether a row holds coefficients, groups, bands and lags. They cost a posterior sample."""
        return bool(self.fit.periods or self.read.covariates or self.read.group is not None or self.joint)

    @property
    def version(self) -> int:
        """The version of the results' schema."""
        return WITH_TABLES if self.has_tables else PLAIN

    def task(self, items: Any, reader: Reader) -> Task:
        """Return the work of fitting these items."""
        reader = reader if self.joint is None else JointReader(reader, self.joint)
        return Task(items, reader, self.fit, self.has_tables)


@dataclass(frozen=True)
class Job:
    """One run. The attributes are the arguments of `fit_catalogue`, and the sizes of its pieces."""

    source: Place
    out: Place
    recipe: Recipe
    id: ColumnKey | None
    pattern: str | None
    force: bool
    sizes: Sizes = field(default_factory=Sizes)

    @classmethod
    def of(
        cls,
        source: str | os.PathLike[str],
        out: str | os.PathLike[str],
        fitter: FitOptions | None,
        *,
        id: ColumnKey | None = None,
        pattern: str | None = None,
        force: bool = False,
        joint: Any = False,
        lags: Any = False,
        **options: Any,
    ) -> Job:
        """Check the arguments of `fit_catalogue`."""
        recipe = Recipe.of(fitter, ReadOptions(**options), joint, lags)
        job = cls(locate(source), locate(out), recipe, id, pattern, force)
        if job.out.is_same(job.source):
            raise InputError("the results need a folder other than that of the input")
        return job

    def options(self) -> dict[str, dict[str, Any]]:
        """Return all options that the results depend on, as plain JSON values."""
        recipe = self.recipe
        fit = _recorded(recipe.fit)
        if recipe.joint is not None:
            fit |= {"joint": recipe.joint.bands or True, "lags": recipe.joint.lags}
        read = _recorded(recipe.read)
        read |= {"id": self.id, "pattern": self.pattern, "missing": sorted(recipe.read.missing_marks)}
        # A column is the same whether its number came from Python or from the command line.
        read = {name: x if isinstance(x, bool | list | None) else str(x) for name, x in read.items()}
        return json.loads(json.dumps({"fit": fit, "read": read}))


def _recorded(options: FitOptions | ReadOptions) -> dict[str, Any]:
    defaults = asdict(type(options)())
    return {
        name: value
        for name, value in asdict(options).items()
        if name in _FIRST_OPTIONS or (name != "progress" and value != defaults[name])
    }
