"""What the sweeps may ask of a model, answered by `modal` or `cascade` according to its type.

Both kinds of model have these fields:

- ``n``: the number of states, which is even.
- ``entries``: the models' numbers, a grid of ``size`` in ``columns`` columns; ``adjoint`` is laid out alike.
- ``transitions``: ``transition_rows`` rows of n columns for each step between two checkpoints.
- ``extent``: the typical size of each state.
- ``zero`` and ``entry_zero``: zeros of the kinds in which to filter, and to realise one model.
"""

from collections.abc import Callable
from typing import Any

from gpytorch_sde.compiled import cascade, modal
from gpytorch_sde.compiled.internals.linking import link, unrolled
from gpytorch_sde.compiled.internals.memory import GridType

Model = Any
"""In annotations: a `Modal` or a `Cascade`."""


def _by_path(fast: Callable[..., Any], exact: Callable[..., Any]) -> Callable[..., Any]:
    # The fast path's function lends its name to both.
    link(
        fast, lambda arguments: fast if arguments[0].instance_class is modal.Modal else exact, "alwaysinline"
    )
    return fast


def _common_sizes(arguments: Any) -> tuple[int, ...]:
    """Return the numbers of states that earn their compile time: the fitter's, on the plain fast path."""
    plain = not any(each.item.kind.dual for each in arguments if isinstance(each, GridType))
    return (2, 4, 6, 8) if plain and arguments[0].instance_class is modal.Modal else ()


hot_loop = unrolled(_common_sizes)
"""Marks a routine of a model in which most of the time is spent."""

realise = _by_path(modal.realise, cascade.realise)
prepare = _by_path(modal.prepare, cascade.prepare)
begin = _by_path(modal.begin, cascade.begin)
begin_transitions = _by_path(modal.begin_transitions, cascade.begin_transitions)
end_transitions_adjoint = _by_path(modal.end_transitions_adjoint, cascade.end_transitions_adjoint)
transition = _by_path(modal.transition, cascade.transition)
predict = _by_path(modal.predict, cascade.predict)
observe = _by_path(modal.observe, cascade.observe)
noise_floor = _by_path(modal.noise_floor, cascade.noise_floor)
step_risk = _by_path(modal.step_risk, cascade.step_risk)
readout_adjoint = _by_path(modal.readout_adjoint, cascade.readout_adjoint)
predict_adjoint = _by_path(modal.predict_adjoint, cascade.predict_adjoint)
finish_adjoint = _by_path(modal.finish_adjoint, cascade.finish_adjoint)
lagged = _by_path(modal.lagged, cascade.lagged)
covariance_risk = _by_path(modal.covariance_risk, cascade.covariance_risk)
lagged_adjoint = _by_path(modal.lagged_adjoint, cascade.lagged_adjoint)
