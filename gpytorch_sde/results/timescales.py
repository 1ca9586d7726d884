"""The time scales at which the spectra of an ensemble bend."""

from typing import TYPE_CHECKING

import numpy as np

from gpytorch_sde.results.features import Interval, Roots, groups, with_intervals
from gpytorch_sde.results.sensitivity import is_bounded

if TYPE_CHECKING:
    import pandas as pd


def timescale_table(roots: Roots) -> "pd.DataFrame":
    """Tabulate the time scales ``1 / |root|`` of the bends, the most probable first.

    Real roots count, and so do pairs too damped to overshoot (quality under 0.71). Bends under the noise or
    above the highest frequency do not.
    """
    import pandas as pd

    sampling = roots.record.sampling
    rows, columns = np.nonzero((roots.ar.imag >= 0) & (roots.ar.imag <= -roots.ar.real))
    rate = np.abs(roots.ar[rows, columns])
    highest = max(2 * np.pi * sampling.max_frequency, np.pi / sampling.median_step)
    seen = (roots.spectrum(rows, rate[:, None]) > roots.floor(rows, rate[:, None]))[:, 0]
    seen &= rate < highest
    rows, columns, timescale = rows[seen], columns[seen], 1 / rate[seen]
    share, weights = roots.share(rows, columns), roots.ensemble.probabilities[rows]
    found = [
        [
            *Interval.of(timescale[group], weights[group]),
            *Interval.of(share[group], weights[group]),
            probability,
        ]
        for group, probability in groups(np.log(timescale), np.ones(len(rows)), 3.0, rows, weights)
    ]
    names = [*with_intervals("timescale", "variance_share"), "probability"]
    table = pd.DataFrame(np.reshape(found, (-1, len(names))), columns=names)
    return table.assign(
        bounded=np.array(
            [is_bounded(row[0], sampling.duration, sampling.min_frequency) for row in found], bool
        )
    )
