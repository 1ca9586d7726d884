"""The choice of path, on NumPy arrays.

Every member of a batch starts on the fast path. One whose estimated rounding error is too large is filtered
again on the exact path. A long series with lanes to spare is first tried in eight stretches, which either
forget their starts or are joined.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpytorch_sde.compiled import joining
from gpytorch_sde.compiled.discretisation import MAX_DOUBLINGS
from gpytorch_sde.compiled.entries import entries_of
from gpytorch_sde.compiled.internals.arithmetic import WIDTH
from gpytorch_sde.compiled.layout import (
    LOGDET,
    NO_STRETCHES,
    PUSH_DATA,
    PUSH_NOISE,
    RISK,
    SPLICED,
    WHITEN,
    Batch,
    FilterOutput,
    Floats,
    Gradient,
    Integers,
    Plan,
)
from gpytorch_sde.compiled.loading import exact_model, fast_model, mixed_model
from gpytorch_sde.support.threads import in_threads, limited_threads

TOLERANCE = 3e-10
"""The estimated relative error of a typical step above which the exact path takes over."""
SHORTEST_SPLIT = 1024
"""Shorter series stay whole: the overlaps would cost what the lanes save."""
_MOST_TO_SPLIT = 4
# Steps times states that repay the joining of stretches, and the steps that it needs for each state.
_WORK_OF_A_JOIN, _STEPS_OF_A_JOIN = 100_000, 32
# Steps times states that take about half a millisecond, which repays starting a thread.
_WORK_OF_A_THREAD = 40_000
_SHARES_OF_A_THREAD = 4
# Each thread keeps its work array up to this many bytes: fresh pages would cost as much as a short sweep.
_LARGEST_SPARE = 2**24
_spare = threading.local()

# Stand-ins for what is not wanted, and for values that all points share.
NO_VECTOR, NO_MATRIX, NO_CHECKPOINTS = np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0))
NO_GRADIENT = Gradient(NO_MATRIX, NO_MATRIX, NO_VECTOR, NO_MATRIX, NO_MATRIX, NO_MATRIX)
ALL_OBSERVED, ZERO = np.ones((1, 1), dtype=np.bool_), np.zeros((1, 1))


class Path(NamedTuple):
    """The compiled sweeps of one path."""

    sweep: Callable[..., None]
    tangent: Callable[..., None]
    covariance: Callable[..., None]
    exact: bool

    def work(self, batch: Batch, states: int, span: int, probes: int = 1) -> Floats:
        """Return a work array for this thread's next sweep; pages that it does not touch cost nothing."""
        n, columns, parameters = states, batch.z.shape[1] + probes, batch.parameters.shape[1]
        vectors = (
            (span + WIDTH) * (2 * (n + 4) ** 2 + 8 * columns + 32)
            + 16 * (columns + 4) * (columns + n)
            + 4 * parameters
            + 4 * (span + WIDTH + n) * batch.readout.shape[1]
            + 8 * (span + WIDTH) * n
        )
        if self.exact:
            vectors = 4 * vectors + n * n * (8 * n + 3 * MAX_DOUBLINGS + 256)
        work = getattr(_spare, "work", NO_VECTOR)
        if len(work) < WIDTH * vectors:
            work = np.empty(WIDTH * vectors)
            if work.nbytes <= _LARGEST_SPARE:
                _spare.work = work
        return work

    def run(
        self,
        batch: Batch,
        states: int,
        plan: Plan,
        results: tuple[FilterOutput, Gradient],
        checkpoints: Floats,
        threads: int,
    ) -> None:
        """Sweep, or in a mode with a tangent differentiate a sweep. Threads share a large batch."""
        tangent, each = plan.mode in (PUSH_DATA, PUSH_NOISE), 1 if plan.stride else WIDTH
        function, span = (self.tangent, 2 * plan.span) if tangent else (self.sweep, plan.span)
        groups, probes = -(-len(plan.members) // each), states if results[0].stretches.size else 1
        threads = min(threads, groups, groups * plan.steps * states // _WORK_OF_A_THREAD)
        if threads < 2:
            function(batch, plan, *results, checkpoints, self.work(batch, states, span, probes))
            return

        # One group can cost as much as all the others, so a thread takes a share whenever it is free.
        shares = min(groups, _SHARES_OF_A_THREAD * threads)

        def run_share(index: int) -> None:
            first, last = groups * index // shares, groups * (index + 1) // shares
            share = plan._replace(members=plan.members[each * first : each * last])
            function(batch, share, *results, checkpoints[first:last], self.work(batch, states, span, probes))

        with limited_threads(threads):
            in_threads(run_share, range(shares))

    def checkpoints(self, batch: Batch, states: int, plan: Plan, tangent: bool = False) -> Floats:
        """Return room for the states that a reverse sweep starts from."""
        groups = len(plan.members) if plan.stride else -(-len(plan.members) // WIDTH)
        floats = (states + 1 + batch.z.shape[1]) * states * WIDTH * (1 + self.exact) * (1 + tangent)
        return np.empty((groups, -(-plan.steps // plan.span) + 1, floats))


FAST = Path(*entries_of(fast_model, 1e-12), exact=False)
MIXED = Path(*entries_of(mixed_model, 1e-12), exact=False)
EXACT = Path(*entries_of(exact_model, 1e-15), exact=True)


def fast_path(batch: Batch) -> Path:
    """Return the path on which the members of a batch start."""
    return MIXED if batch.readout.size else FAST


def plan_for(members: Integers, length: int, mode: int, overlap: int | None = None) -> Plan:
    """Lay out series of some length: whole, or split with at least this overlap."""
    span = 32
    # The span grows as the root of the length, and so does the memory of the reverse pass.
    while 64 * span * span < (length if overlap is None else length // WIDTH):
        span *= 2
    if overlap is None:
        return Plan(members, 0, 0, length, span, mode)
    overlap = -(-overlap // span) * span
    stride = -(-(length - overlap) // WIDTH)
    return Plan(members, stride, overlap, stride + overlap, span, mode)


def _overlaps(members: int, length: int) -> Iterator[int | None]:
    """Yield the overlaps to try in turn. With 0 the stretches are joined; None keeps a series whole."""
    if members <= _MOST_TO_SPLIT and length >= 4 * SHORTEST_SPLIT:
        yield from (max(length // 100, 128), 0, length // 8)
    elif members <= _MOST_TO_SPLIT and length >= SHORTEST_SPLIT:
        yield from (length // 8, 0)
    yield None


def _can_join(batch: Batch, states: int) -> bool:
    """Return whether joining is worth its fixed cost, and no point is a tilt, which the sums leave out."""
    length = batch.t.shape[1]
    if length * (states + 2) < _WORK_OF_A_JOIN or length < _STEPS_OF_A_JOIN * states:
        return False
    return bool(batch.observed.all()) or not np.any((batch.z != 0.0) & ~batch.observed[:, None])


class _Route(NamedTuple):
    """A forward sweep that gave the result for some of its members."""

    path: Path
    plan: Plan
    checkpoints: Floats
    stretches: Floats = NO_STRETCHES


def _sweep_joined(
    route: _Route, batch: Batch, states: int, output: FilterOutput, tolerance: float, threads: int
) -> _Route:
    """Filter in stretches and join them. For more than the sums, filter again from the true starts."""
    path, plan, checkpoints, _ = route
    (count, columns, _), members = output.gram.shape, plan.members
    first = FilterOutput(*output[:2], NO_MATRIX, NO_MATRIX, joining.stationary_starts(count, states, columns))
    path.run(batch, states, plan, (first, NO_GRADIENT), NO_CHECKPOINTS, threads)
    joined = joining.join(first.stretches, columns)
    output.gram[members] += joined.gram[members]
    output.summary[members, LOGDET] += joined.logdet[members]
    output.summary[members, SPLICED] = joined.risk[members] <= tolerance
    if checkpoints.size or output.mean.size:
        second = FilterOutput(output.gram.copy(), output.summary.copy(), *output[2:4], joined.starts)
        path.run(batch, states, plan, (second, NO_GRADIENT), checkpoints, threads)
        output.summary[:, RISK] = np.maximum(output.summary[:, RISK], second.summary[:, RISK])
    return route._replace(stretches=joined.starts)


class Filtered(NamedTuple):
    """A filtered batch. An unstable member has the Gram matrix 0, log|C| = +inf, and no gradient."""

    batch: Batch
    states: int
    output: FilterOutput
    routes: list[_Route]
    threads: int
    tolerance: float

    @property
    def used_exact(self) -> bool:
        """Whether any result came from the exact path."""
        return bool(self.routes) and self.routes[-1].path.exact

    def without_checkpoints(self) -> "Filtered":
        """Return what `reverse_tangent` needs, which is far less memory."""
        return self._replace(routes=[route._replace(checkpoints=NO_CHECKPOINTS) for route in self.routes])

    def reverse(self, gradient: Gradient, push: Floats = ZERO) -> None:
        """Add to the arrays of `gradient`. With COLOUR, `push` is the adjoint of the data made."""
        batch = self.batch if push is ZERO else self.batch._replace(push=push)
        for path, plan, checkpoints, stretches in self.routes:
            output = self.output
            if stretches.size:
                output = output._replace(stretches=joining.last_adjoints(stretches, gradient.weights))
            path.run(batch, self.states, plan, (output, gradient), checkpoints, self.threads)

    def reverse_tangent(self, gradient: Gradient, push: Floats, mode: int) -> None:
        """Add the derivative of the gradient in the direction `push` of the data or the noise."""
        batch, routes = self.batch._replace(push=push), self.routes
        if any(route.stretches.size for route in routes):
            count, threads = len(self.output.gram), self.threads
            routes = filter_batch(
                batch, count, self.states, tolerance=self.tolerance, threads=threads, join=False
            ).routes
        unused = FilterOutput(
            np.empty_like(self.output.gram), np.empty_like(self.output.summary), NO_MATRIX, NO_MATRIX
        )
        for path, plan, _, _ in routes:
            checkpoints = path.checkpoints(batch, self.states, plan, tangent=True)
            path.run(
                batch, self.states, plan._replace(mode=mode), (unused, gradient), checkpoints, self.threads
            )


def filter_batch(
    batch: Batch,
    count: int,
    states: int,
    *,
    mode: int = WHITEN,
    reversible: bool = False,
    predictions: bool = False,
    tolerance: float = TOLERANCE,
    threads: int = 1,
    exact: bool = True,
    join: bool = True,
) -> Filtered:
    """Filter each member on the cheapest path that is accurate enough.

    Args:
        batch: The models and their data.
        count: The number of members.
        states: An even bound on the number of states, with each term's rounded up to even.
        mode: WHITEN or COLOUR.
        reversible: Keep checkpoints for `Filtered.reverse`.
        predictions: Fill the means and variances of the output.
        tolerance: See `TOLERANCE`.
        threads: The most to use, here and in the reverse pass. The results do not depend on it.
        exact: If False, a member that needs the exact path counts as unstable.
        join: If False, stretches must forget their starts, as sweeps with a tangent need.
    """
    length, columns = batch.t.shape[1], batch.z.shape[1]
    points = np.zeros((2, count, length)) if predictions else (NO_MATRIX, NO_MATRIX)
    output = FilterOutput(np.empty((count, columns, columns)), np.empty((count, 4)), *points)
    routes, members = [], np.arange(count)
    for path, limit in ((fast_path(batch), tolerance), (EXACT, sys.float_info.max))[: 1 + exact]:
        refused = []
        for overlap in _overlaps(len(members), length):
            if overlap == 0 and not (join and mode == WHITEN and not path.exact and _can_join(batch, states)):
                continue
            plan = plan_for(members, length, mode, overlap)
            route = _Route(
                path, plan, path.checkpoints(batch, states, plan) if reversible else NO_CHECKPOINTS
            )
            if overlap == 0:
                route = _sweep_joined(route, batch, states, output, limit, threads)
            else:
                path.run(batch, states, plan, (output, NO_GRADIENT), route.checkpoints, threads)
            summary = output.summary.take(members, axis=0)
            accurate = summary[:, RISK] <= limit
            accepted = accurate & (summary[:, SPLICED] > 0) if plan.stride else accurate
            if np.count_nonzero(accepted) == len(members):
                routes.append(route)
                members = members[:0]
                break
            if accepted.any():
                routes.append(
                    route._replace(plan=plan._replace(members=np.where(accepted, members, ~members)))
                )
            if predictions:
                output.mean[members[~accepted]] = output.variance[members[~accepted]] = 0.0
            refused.append(members[~accurate])
            members = members[accurate & ~accepted]
            if not len(members):
                break
        if not refused or not len(members := np.concatenate(refused)):
            break
    else:
        output.gram[members], output.summary[members, LOGDET] = 0.0, np.inf
        if predictions:
            output.mean[members] = output.variance[members] = np.nan
    return Filtered(batch, states, output, routes, threads, tolerance)


def covariance_batch(batch: Batch, count: int, states: int, gradient: Gradient | None = None) -> Floats:
    """Return the autocovariances (B, M) at the lags ``batch.t``; NaN for an unstable member.

    With `gradient`, add the adjoints for the cotangent ``batch.push`` to it instead.
    """
    length = batch.t.shape[1]
    values = np.zeros((count, length)) if gradient is None else NO_MATRIX
    members, stride = np.arange(count if length else 0), -(-length // WIDTH)
    for path in (fast_path(batch), EXACT):
        if len(members):
            plan, done = Plan(members, stride, 0, stride, 32, WHITEN), np.empty(len(members), dtype=np.bool_)
            path.covariance(
                batch, plan, values, gradient or NO_GRADIENT, done, path.work(batch, states, plan.span)
            )
            members = members[~done]
    if gradient is None:
        values[members] = np.nan
    return values
