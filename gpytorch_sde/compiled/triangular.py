"""Products with a block upper triangular matrix F, each beside its adjoint.

Symmetric matrices are kept as in `symmetric`.
"""

from typing import Any, NamedTuple

from gpytorch_sde.compiled.internals.lanes import add_product, as_kind_of, highest, zero_like
from gpytorch_sde.compiled.internals.linking import inlined
from gpytorch_sde.compiled.internals.memory import Grid
from gpytorch_sde.compiled.symmetric import mirror


class Shape(NamedTuple):
    """Where F is not zero, in 2 x 2 blocks.

    Attributes:
        simple: `size` if no diagonal block is larger than 2 x 2, and else 0.
        size: The number of rows of blocks.
        bounds: A pointer to two integers for each row: where the diagonal block that holds it starts and
            ends. Only a pair that lies across two rows, or a product of kernels, makes one larger than 2 x 2.
    """

    simple: int
    size: int
    bounds: Any


@inlined
def start(shape: Shape, row: int) -> int:
    """Return the first column that is not zero in a row."""
    return row if shape.simple else shape.bounds[2 * row]


@inlined
def stop(shape: Shape, column: int) -> int:
    """Return the row from which on a column is zero."""
    return column + 1 if shape.simple else shape.bounds[2 * column + 1]


@inlined
def multiply(shape: Shape, result: Grid, left: Grid, right: Grid) -> None:
    """Set `result` to the product of two triangular matrices."""
    for i in range(shape.size):
        for j in range(start(shape, i), shape.size):
            total = zero_like(result.blocks[0])
            for k in range(start(shape, i), stop(shape, j)):
                total = add_product(total, left.blocks[i, k], right.blocks[k, j])
            result.blocks[i, j] = total


@inlined
def multiply_adjoint(
    shape: Shape, result_bar: Grid, left: Grid, right: Grid, left_bar: Grid, right_bar: Grid
) -> None:
    """Add the adjoints of `multiply`."""
    for i in range(shape.size):
        for k in range(start(shape, i), shape.size):
            total, own = zero_like(left.blocks[0]), left.blocks[i, k].T
            for j in range(start(shape, k), shape.size):
                total = add_product(total, result_bar.blocks[i, j], right.blocks[k, j].T)
                right_bar.blocks[k, j] = add_product(right_bar.blocks[k, j], own, result_bar.blocks[i, j])
            left_bar.blocks[i, k] += total


@inlined
def sandwich(shape: Shape, result: Grid, forward: Grid, inside: Grid, noise: Grid, half: Grid) -> None:
    """Set the symmetric `result`, which may be `inside`, to ``F inside F' + noise``. `half` is scratch."""
    mirror(inside, shape.size)
    for i in range(shape.size):
        for j in range(start(shape, i), shape.size):
            total = zero_like(half.blocks[0])
            for k in range(start(shape, i), shape.size):
                total = add_product(total, forward.blocks[i, k], inside.blocks[k, j])
            half.blocks[i, j] = total
    for i in range(shape.size):
        for j in range(i, shape.size):
            total = as_kind_of(half[0], noise.blocks[i, j])
            for k in range(start(shape, j), shape.size):
                total = add_product(total, half.blocks[i, k], forward.blocks[j, k].T)
            result.blocks[i, j] = total
        # An update would not remove what rounding leaves unsymmetric, and later variances may be smaller.
        result[2 * i + 1, 2 * i] = result[2 * i, 2 * i + 1]


@inlined
def sandwich_adjoint(
    shape: Shape, bar: Grid, forward: Grid, inside: Grid, forward_bar: Grid, half: Grid
) -> None:
    """Turn `bar` from the adjoint of ``F inside F'`` into that of `inside`, and add to the adjoint of F.

    `inside` must be mirrored, as `sandwich` leaves it.
    """
    mirror(bar, shape.size)
    for i in range(shape.size):
        for j in range(shape.size):
            total = zero_like(half.blocks[0])
            for k in range(stop(shape, j)):
                total = add_product(total, bar.blocks[i, k], forward.blocks[k, j])
            half.blocks[i, j] = total
    for i in range(shape.size):
        for j in range(start(shape, i), shape.size):
            total = zero_like(half.blocks[0])
            for k in range(shape.size):
                total = add_product(total, half.blocks[i, k], inside.blocks[k, j])
            forward_bar.blocks[i, j] += 2.0 * highest(total)
        for j in range(i, shape.size):
            total = zero_like(half.blocks[0])
            for k in range(stop(shape, i)):
                total = add_product(total, forward.blocks[k, i].T, half.blocks[k, j])
            bar.blocks[i, j] = total
