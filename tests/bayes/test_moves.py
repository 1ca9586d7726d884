"""With the likelihood switched off, a valid move leaves draws from the prior distributed as the prior."""

import numpy as np
import pytest
from scipy.special import softmax

from gpytorch_sde import Prior
from gpytorch_sde.bayes import moves
from gpytorch_sde.bayes.line_tempering import LineTempering
from gpytorch_sde.bayes.mode_mixture import ModeMixture
from gpytorch_sde.bayes.proposals import Guide
from gpytorch_sde.bayes.sections import FREQUENCY, KINDS, PAIR, QUALITY, structure_table
from gpytorch_sde.bayes.space import Space
from gpytorch_sde.bayes.target import Target
from gpytorch_sde.compiled.carma import Observations
from gpytorch_sde.data.cadence import Cadence


class Flat(Target):
    def evaluate(self, state, shape=None):
        particles = self._describe(state, shape)
        particles.log_likelihood[:] = 0
        return particles


def features(particles):
    kinds, x = particles.kinds, particles.x
    ratio = particles.noise - particles.level + particles.shape
    columns = [
        particles.noisy,
        ratio,
        np.abs(ratio + 4),
        particles.level - particles.shape,
        particles.log_prior,
    ]
    columns += [(kinds == kind).sum(axis=1) for kind in KINDS]
    columns += [f(x[..., k]).sum(axis=1) for k in range(4) for f in (np.tanh, np.abs)]
    return np.column_stack([*columns, (x[..., 0] * (kinds >= PAIR)).sum(axis=1)])


def flat_problem(error_bars, rng):
    """Return a target without a likelihood, and a guide with two lines."""
    t = np.arange(100.0)
    sampling = Cadence.of(t, 1.0)
    record = Observations(t, rng.standard_normal((1, 100)), np.full(100, 0.1 * error_bars))
    target = Flat(
        Space(structure_table(6, None, True), Prior(poles=1.2, noise=0.3), sampling), record, sampling, True
    )
    archive, lines = target.draw(1500, rng), np.array([[0.0, 10.0], [-2.0, 5.0]])
    modes, tempering = ModeMixture(target, archive, rng), LineTempering(target.space, lines[:, 0])
    return target, Guide.of(archive, 1.0, lines, np.array([0.4, 2.0]), modes, tempering)


def drift(move, error_bars, rng):
    """Return the largest z-score of the change in any feature's mean, and the share that moved."""
    target, guide = flat_problem(error_bars, rng)
    particles = target.draw(6000, rng)
    before = features(particles)
    for _ in range(8):
        moves.step(moves.MoveContext(target, guide, particles, np.ones(len(particles)), rng), move)
    change = features(particles) - before
    scores = np.abs(change.mean(axis=0)) / (1e-9 + change.std(axis=0)) * np.sqrt(len(change))
    return scores.max(), (np.abs(change) > 1e-9).any(axis=1).mean()


@pytest.mark.parametrize("error_bars", [False, True])
@pytest.mark.parametrize("move", dict.fromkeys(moves.CYCLE), ids=lambda move: move.__name__)
def test_move_leaves_the_prior_unchanged(move, error_bars, rng):
    score, moved = drift(move, error_bars, rng)
    assert moved > 0.05
    assert score < 4


@pytest.mark.parametrize(
    "move",
    [moves.jump, moves.independence_move, moves.walk, moves.alias, moves.regroup],
    ids=lambda m: m.__name__,
)
def test_a_move_without_its_hastings_ratio_is_caught(move, rng):
    def careless(context, state):
        return np.where(np.isfinite(move(context, state)), 0.0, -np.inf)

    assert drift(careless, False, rng)[0] > 5


def test_moves_lean_towards_the_lures_while_annealing_and_forget_them_at_the_end(rng):
    target, guide = flat_problem(False, rng)

    def lured(state):
        near = np.abs(state.x[..., FREQUENCY, None] - guide.tempering.places).min(axis=2) < 0.1
        return (near & (state.kinds >= PAIR) & (state.x[..., QUALITY] > np.log(8))).any(axis=1)

    draws = target.draw(100_000, rng)
    weights = softmax(guide.tempering.log_factor(draws, 0.3))
    particles, leaning = draws.take(rng.choice(len(draws), 2000, p=weights)), weights @ lured(draws)
    assert leaning > 3 * lured(draws).mean()
    for beta, expected in (0.3, leaning), (1.0, lured(draws).mean()):
        for _ in range(60):
            moves.step(moves.MoveContext(target, guide, particles, np.full(2000, beta), rng), moves.jump)
        assert lured(particles).mean() == pytest.approx(expected, abs=0.03)
