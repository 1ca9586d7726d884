"""The posterior of a series, from draws for series that are much like it, at a tenth of the usual cost.

Nothing is annealed and nothing is weighted: a few chains start at those draws, and make the usual moves under
this series' own posterior until they have stopped drifting. What the moves change quickly, such as levels and
frequencies, is then this series' own. What they change slowly, such as the share of a doubtful line, leans to
that of the draws.
"""

import numpy as np

from gpytorch_sde.algebra.batch import ModelBatch
from gpytorch_sde.bayes.cycles import ABSENT, COORDINATES
from gpytorch_sde.bayes.evidence import Run, Seeds, as_draws, seeded
from gpytorch_sde.bayes.particles import Particles
from gpytorch_sde.bayes.population import NO_MODEL
from gpytorch_sde.bayes.target import Target
from gpytorch_sde.data.observation import Alignment
from gpytorch_sde.data.standard import StandardSeries
from gpytorch_sde.errors import InputError

# The fewest and the most chains; the scouts that start at carried draws; and the most rounds of two sweeps.
_CHAINS, _SCOUTS, _MOST_ROUNDS = (24, 128), 32, 8


class _CarriedRun(Run):
    """Chains whose proposals learn from the scouts alone.

    So few chains must not learn from themselves. One with a rare structure would be a mode of the proposal on
    its own, and leave it too readily: the orders would fall, and the bands narrow by a tenth.
    """

    round_sweeps = 2

    def __init__(
        self, target: Target, seeds: Particles, chains: Particles, scouts: Particles, rng: np.random.Generator
    ) -> None:
        super().__init__(target, seeds.join(scouts), (), rng, chains)
        self.particles = self.particles.join(scouts)
        self._remember()

    def _remember(self) -> None:
        self.history.append(self.particles.take(np.arange(self.size, len(self.particles))))


def refresh(
    series: StandardSeries, offered: ModelBatch, seeds: Seeds, count: int, rng: np.random.Generator
) -> tuple[ModelBatch, Alignment, bool]:
    """Return the last state of each chain, with its alignment, and whether the chains have settled.

    Args:
        series: The data, with the options. They have no lags.
        offered: Where the chains may start, in standard units. Orders that are not allowed are ignored.
        seeds: Where else to look.
        count: About how many draws are wanted.
        rng: The only source of randomness.
    """
    (target, known), count = seeded(series, seeds), int(np.clip(count, *_CHAINS))
    models = offered.take(rng.permutation(len(offered))[: count + _SCOUTS])
    # Only with its cycles named is a model of white noise adopted.
    size = len(models), len(target.cycles)
    start = target.adopt(
        models, seeds.alignment, (np.full(size, ABSENT), np.zeros((*size, len(COORDINATES))))
    )
    start = start if len(start) > _SCOUTS else known.join(start)
    if not len(start):
        raise InputError(NO_MODEL)
    chains, scouts = (start.take(rows % len(start)) for rows in np.split(np.arange(count + _SCOUTS), [count]))
    run = _CarriedRun(target, known, chains, scouts, rng)
    settled = run.sample(lambda share: None, _MOST_ROUNDS)[1]
    return *as_draws(target, run.particles.take(np.arange(count)), rng), settled
