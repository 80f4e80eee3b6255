"""Scatters and small factorisations as plain loops, and sums and logarithms that vectorise.

XLA compiles a whole loop as one function, which is several times quicker to compile and to run,
only if the loop holds no scatter and no call to LAPACK. The gradient of ``effects[group]`` is a
scatter, and a multivariate normal calls LAPACK.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import numpy as np
from jax import lax

from ppl.staging import Staged
from ppl.staging.balanced import adds_rows
from ppl.staging.graph import Graph, Node

_MAX_MATRIX_SIZE = 20  # beyond this LAPACK is quicker, even from outside the loop
_SCALAR_LOGS = jax.__version_info__ < (0, 11)  # it calls the C library, at five times the cost
_SHORT = 128  # elements; with fewer, vector instructions gain little
LONG = 2**13  # elements; with fewer, unrolled code takes longer to compile than it saves
_LANES = 4
_SQRT_HALF_BITS = np.sqrt(0.5).view(np.int64)


def _at(array: Any, index: Any, axis: int = 0) -> Any:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def _put(array: Any, row: Any, index: Any) -> Any:
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def _outer(column: Any, row: Any) -> Any:
    return lax.mul(lax.expand_dims(column, (1,)), lax.expand_dims(row, (0,)))


def _repeat(count: int, step: Callable[[Any, Any], Any], start: Any) -> Any:
    first: tuple[Any, Any] = np.int64(0), start
    return lax.while_loop(
        lambda carry: lax.lt(carry[0], np.int64(count)),
        lambda carry: (lax.add(carry[0], np.int64(1)), step(*carry)),
        first,
    )[1]


def _add_rows(total: Any, indices: Any, updates: Any, **params: Any) -> Any:
    """A scatter-add along the first axis, one update at a time."""
    count = int(np.prod(indices.shape))
    indices = lax.reshape(indices, (count,))
    updates = lax.reshape(updates, (count, *total.shape[1:]))
    drops = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP

    def add(row: Any, total: Any) -> Any:
        # XLA clamps an index in its own type, which may be too narrow for the table's length.
        index, update = lax.convert_element_type(_at(indices, row), np.int64), _at(updates, row)
        if drops:
            inside = lax.eq(lax.clamp(np.int64(0), index, np.int64(len(total) - 1)), index)
            update = lax.select(inside, update, lax.full_like(update, 0))
        return _put(total, lax.add(_at(total, index), update), index)

    # In sorted data each update waits for the one before, so distant rows take turns.
    stride = count // _LANES if count >= LONG else 0
    done = np.int64(_LANES * stride)

    def add_each_lane(row: Any, total: Any) -> Any:
        for start in np.arange(0, done, stride):
            total = add(lax.add(row, start), total)
        return total

    if stride:
        total = _repeat(stride, add_each_lane, total)
    if done < count:
        total = _repeat(int(count - done), lambda row, total: add(lax.add(row, done), total), total)
    return total


def _sum(vector: Any, **_: Any) -> Any:
    """XLA sums one element at a time, but adds whole parts to each other with vectors."""
    *parts, rest = lax.split(vector, [len(vector) // _LANES] * _LANES + [len(vector) % _LANES])
    return lax.add(lax.reduce_sum(reduce(lax.add, parts), (0,)), lax.reduce_sum(rest, (0,)))


def _gather(table: Any, indices: Any, **params: Any) -> Any:
    """Kept apart, since XLA does not vectorise arithmetic that it has fused with a gather."""
    return lax.optimization_barrier(lax.gather_p.bind(table, indices, **params))


def _cholesky(matrix: Any) -> Any:
    """The outer-product Cholesky factorisation: eliminate one column at a time."""
    indices = lax.iota(np.int64, len(matrix))

    def eliminate(j: Any, carry: Any) -> Any:
        rest, upper = carry
        column = _at(rest, j, 1)
        column = lax.div(column, lax.sqrt(_at(column, j)))
        column = lax.select(lax.ge(indices, j), column, lax.full_like(column, 0))
        return lax.sub(rest, _outer(column, column)), _put(upper, column, j)

    upper = _repeat(len(matrix), eliminate, (matrix, lax.full_like(matrix, 0)))[1]
    # As with LAPACK's wrapper, the whole factor is NaN if the matrix is not positive definite.
    return lax.select(lax.gt(upper[-1, -1], 0.0), upper.T, lax.full_like(upper, np.nan))


def _triangular_solve(matrix: Any, rhs: Any, **params: Any) -> Any:
    """Forward or back substitution."""
    left = params["left_side"]
    flipped = params["transpose_a"] == left
    forward, size = params["lower"] != flipped, len(matrix)
    indices = lax.iota(np.int64, size)

    def substitute(step: Any, rest: Any) -> Any:
        k = step if forward else lax.sub(np.int64(size - 1), step)
        column, solved = _at(matrix, k, 0 if flipped else 1), _at(rest, k)
        if not params["unit_diagonal"]:
            solved = lax.div(solved, _at(column, k))
        later = lax.gt(indices, k) if forward else lax.lt(indices, k)
        column = lax.select(later, column, lax.full_like(column, 0))
        return _put(lax.sub(rest, _outer(column, solved)), solved, k)

    solution = _repeat(size, substitute, rhs if left else rhs.T)
    return solution if left else solution.T


def _log(x: Any, excess: Any = None) -> Any:
    """With x = m·2^k and m near 1, log m is the series of 2·atanh((m - 1) / (m + 1)).

    ``excess`` is x - 1, where that is known to more digits than x is.
    """
    bits = lax.bitcast_convert_type(x, np.int64)
    power = lax.shift_right_arithmetic(lax.sub(bits, _SQRT_HALF_BITS), np.int64(52))
    near = lax.bitcast_convert_type(lax.sub(bits, lax.shift_left(power, np.int64(52))), np.float64)
    above = lax.sub(near, 1.0)
    if excess is not None:
        above = lax.select(lax.eq(power, np.int64(0)), excess, above)
    ratio = lax.div(above, lax.add(near, 1.0))
    square, series = lax.mul(ratio, ratio), lax.full_like(x, 2 / 19)
    for odd in range(17, 0, -2):
        series = lax.add(lax.mul(series, square), 2 / odd)
    whole = lax.mul(lax.convert_element_type(power, np.float64), math.log(2))
    usual = lax.select(lax.lt(x, np.inf), lax.add(whole, lax.mul(ratio, series)), x)
    others = lax.select(lax.eq(x, 0.0), lax.full_like(x, -np.inf), lax.full_like(x, np.nan))
    return lax.select(lax.gt(x, 0.0), usual, others)


_LOOPS: dict[str, Callable[..., Any]] = {
    "scatter-add": _add_rows,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
    "reduce_sum": _sum,
    "gather": _gather,
    "log": lambda x, **_: _log(x),
    "log1p": lambda x, **_: _log(lax.add(x, 1.0), x),
}


class _Looped(Node):
    def bind(self, *values: Any) -> Sequence[Any]:
        return [_LOOPS[self.name](*values, **self.params)]


def _has_loop_form(graph: Graph, node: Node) -> bool:
    if node.name not in _LOOPS:
        return False
    shapes = [graph.types[v].shape for v in node.inputs]
    if graph.types[node.inputs[0]].dtype != np.float64 or any(0 in shape for shape in shapes):
        return False
    result = graph.types[node.outputs[0]]
    if node.name in ("log", "log1p"):
        return _SCALAR_LOGS and result.size >= _SHORT
    if node.name == "gather":
        return result.size >= LONG
    if node.name == "reduce_sum":
        return not result.shape and len(shapes[0]) == 1 and shapes[0][0] >= _LANES * LONG
    if node.name != "scatter-add":
        return all(len(shape) == 2 and max(shape) <= _MAX_MATRIX_SIZE for shape in shapes)
    return adds_rows(graph, node)


def looped(function: Staged) -> Staged:
    """The same function, for use inside a compiled loop that is not differentiated."""
    graph = function.structure.graph
    nodes = [
        _Looped(node.primitive, node.params, node.inputs, node.outputs)
        if _has_loop_form(graph, node)
        else node
        for node in graph.nodes
    ]
    structure = replace(function.structure, graph=replace(graph, nodes=nodes))
    return Staged(structure, function.constants)
