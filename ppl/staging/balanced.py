"""Sum over the groups of a balanced design without its labels.

The gradient of ``effects[group]`` adds each row to its group, one at a time. In a sorted panel or a
complete table the labels count up in a fixed rhythm, and those sums lie along axes of an array.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jax import lax

from ppl.staging.graph import Graph, Node
from ppl.staging.staged import Staged, spec, stage

_MIN_ROWS = 2**13  # with fewer, it is worth more that data of any design share compiled code


def adds_rows(graph: Graph, node: Node) -> bool:
    """Whether it is a scatter-add of whole rows, along the first axis."""
    if node.name != "scatter-add":
        return False
    total, indices, updates = (graph.types[v].shape for v in node.inputs)
    numbers = node.params["dimension_numbers"]
    return (
        tuple(numbers.inserted_window_dims) == tuple(numbers.scatter_dims_to_operand_dims) == (0,)
        and not numbers.operand_batching_dims
        and tuple(numbers.update_window_dims) == tuple(range(len(indices) - 1, len(updates)))
        and updates == indices[:-1] + total[1:]
    )


def _axes(labels: np.ndarray, groups: int) -> tuple[int, int, int] | None:
    """A shape along whose middle axis the labels count from 0, if there is one."""
    run = int(np.argmax(labels != 0))
    if not run or not groups or len(labels) % (run * groups):
        return None
    shaped = labels.reshape(-1, groups, run)
    return shaped.shape if np.all(shaped == np.arange(groups)[:, np.newaxis]) else None


class _AxisSum(Node):
    def bind(self, *values: Any) -> Sequence[Any]:
        total, _, updates = values
        table = lax.reshape(updates, (*self.params["axes"], *total.shape[1:]))
        return [lax.add(total, lax.reduce_sum(table, (0, 2)))]


def with_balanced_sums(function: Staged) -> Staged:
    """The same function of one array, with such sums in place of its long scatters."""
    graph = function.structure.graph
    constants = dict(zip(graph.inputs, function.constants, strict=False))

    def summed(node: Node) -> Node:
        if not adds_rows(graph, node):
            return node
        labels, groups = constants.get(node.inputs[1]), graph.types[node.inputs[0]].shape[0]
        if not isinstance(labels, np.ndarray) or labels.size < _MIN_ROWS:
            return node
        axes = _axes(labels.ravel(), groups)
        return _AxisSum(node.primitive, {"axes": axes}, node.inputs, node.outputs) if axes else node

    nodes = list(map(summed, graph.nodes))
    if not any(isinstance(node, _AxisSum) for node in nodes):
        return function
    structure = replace(function.structure, graph=replace(graph, nodes=nodes))
    return stage(Staged(structure, function.constants), spec(*graph.types[graph.inputs[-1]]))
