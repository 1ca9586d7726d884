"""Products with a block upper triangular matrix F, each beside its adjoint.

All sizes count 2 x 2 blocks. Row i of F is zero left of block column ``first[i]``, which is i except inside a
larger diagonal block. Symmetric matrices are kept as in `symmetric`.
"""

from typing import Any

from gpytorch_sde.compiled.lanes import highest, zero_like
from gpytorch_sde.compiled.linking import routine
from gpytorch_sde.compiled.memory import Grid
from gpytorch_sde.compiled.symmetric import mirror

Profile = Any
"""In annotations: a pointer to ``first``, kept as float64."""


@routine
def multiply(result: Grid, left: Grid, right: Grid, first: Profile, size: int, triangular: bool) -> None:
    """Set the blocks of F's shape in `result` to those of ``left @ right``; `left` is triangular."""
    for i in range(size):
        start = int(first[i])
        for j in range(start, size):
            total = left.blocks[i, start] @ right.blocks[start, j]
            for k in range(start + 1, size):
                if triangular and first[k] > j:
                    break
                total += left.blocks[i, k] @ right.blocks[k, j]
            result.blocks[i, j] = total


@routine
def multiply_adjoint(
    result_bar: Grid, left: Grid, right: Grid, left_bar: Grid, right_bar: Grid, first: Profile, size: int
) -> None:
    """Add the adjoints of the product of two triangular matrices."""
    for i in range(size):
        for k in range(int(first[i]), size):
            total, own = zero_like(left.blocks[0]), left.blocks[i, k].T
            for j in range(int(first[k]), size):
                total += result_bar.blocks[i, j] @ right.blocks[k, j].T
                right_bar.blocks[k, j] += own @ result_bar.blocks[i, j]
            left_bar.blocks[i, k] += total


@routine
def sandwich(
    result: Grid, forward: Grid, inside: Grid, noise: Grid, first: Profile, size: int, half: Grid
) -> None:
    """Set the symmetric `result`, which may be `inside`, to ``F inside F' + noise``. `half` is scratch."""
    mirror(inside, size)
    multiply(half, forward, inside, first, size, False)
    for i in range(size):
        for j in range(i, size):
            total = zero_like(half.blocks[0]) + noise.blocks[i, j]
            for k in range(int(first[j]), size):
                total += half.blocks[i, k] @ forward.blocks[j, k].T
            result.blocks[i, j] = total
        # An update would not remove what rounding leaves unsymmetric, and later variances may be smaller.
        result[2 * i + 1, 2 * i] = result[2 * i, 2 * i + 1]


@routine
def sandwich_adjoint(
    bar: Grid, forward: Grid, inside: Grid, forward_bar: Grid, first: Profile, size: int, half: Grid
) -> None:
    """Turn `bar` from the adjoint of ``F inside F'`` into that of `inside`, and add to the adjoint of F.

    `inside` must be mirrored, as `sandwich` leaves it.
    """
    mirror(bar, size)
    for i in range(size):
        for j in range(size):
            total = bar.blocks[i, 0] @ forward.blocks[0, j]
            for k in range(1, size):
                if first[k] > j:
                    break
                total += bar.blocks[i, k] @ forward.blocks[k, j]
            half.blocks[i, j] = total
    for i in range(size):
        for j in range(int(first[i]), size):
            total = zero_like(half.blocks[0])
            for k in range(size):
                total += half.blocks[i, k] @ inside.blocks[k, j]
            forward_bar.blocks[i, j] += 2.0 * highest(total)
        for j in range(i, size):
            total = zero_like(half.blocks[0])
            for k in range(size):
                if first[k] > i:
                    break
                total += forward.blocks[k, i].T @ half.blocks[k, j]
            bar.blocks[i, j] = total
