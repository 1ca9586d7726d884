"""How far the compiled sweeps are from the arithmetic limit of one core.

It counts the vector multiplications that a step needs, fused or not, and sets their rate against a loop that
does nothing but independent fused multiply-adds. Run: python examples/benchmarks/limits.py
"""

import numba
import numpy as np
from likelihood import record, roots_of, seconds

from gpytorch_sde.algebra.batch import ModelBatch
from gpytorch_sde.algebra.polynomials import factors_from_roots
from gpytorch_sde.compiled.carma import Observations, profile
from gpytorch_sde.compiled.internals.arithmetic import WIDTH
from gpytorch_sde.compiled.internals.lanes import block, everywhere, inner, lane

POINTS = 1000


@numba.njit
def multiply_add(rounds, x):
    """Do 16 independent vector multiply-adds a round."""
    a = block(x, 2 * x, 3 * x, 4 * x)
    b, c, d, factor = a + 1.0, a + 2.0, a + 3.0, everywhere(x)
    for _ in range(rounds):
        a, b, c, d = a * factor + factor, b * factor + factor, c * factor + factor, d * factor + factor
    return lane(inner(a, b) + inner(c, d), 0)


def multiplications(p, gradient):
    """Count those of one step of the fast path, for p / 2 oscillating modes."""
    modes = p // 2
    blocks = modes * (modes + 1) // 2
    transitions, prediction, update = 53 * modes, 16 * blocks + 4 * modes, 4 * blocks + 4 * modes + 6
    step, error_estimate = transitions + prediction + update, 8 * modes + 10
    adjoint = 4 * modes**2 + 40 * blocks + 24 * modes + 14
    return step + error_estimate + (step + adjoint if gradient else 0)


def main():
    peak = 16 * 10**6 / seconds(lambda: multiply_add(10**6, 0.5))
    print(f"Peak: {peak / 1e9:.1f} vector multiply-adds a nanosecond, of {WIDTH} lanes each")
    for p in (2, 4, 8):
        t, y, noise = record(roots_of(p), POINTS)
        parameters = np.tile([1.0, *factors_from_roots(roots_of(p))], (8 * WIDTH, 1))
        arguments = ModelBatch(np.array([[p, 0]]), parameters, np.zeros(1)), Observations(t, y[None], noise)
        for gradient in (False, True):
            step = seconds(lambda a=arguments, g=gradient: profile(*a, gradient=g)) / (8 * POINTS)
            count = multiplications(p, gradient)
            print(
                f"p = {p}, {'gradient' if gradient else 'value'}: {count} multiplications and "
                f"{1e9 * step:.0f} ns a step, {count / step / peak:.0%} of the peak"
            )


if __name__ == "__main__":
    main()
