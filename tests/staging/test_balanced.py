import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ppl.staging import stage
from ppl.staging.balanced import with_balanced_sums

ROWS = np.arange(12_000)
SWAPPED = ROWS // 5
SWAPPED[[-1, -6]] = SWAPPED[[-6, -1]]
# The labels, the number of groups, and whether that is a balanced design.
DESIGNS = {
    "sorted panel": (ROWS // 5, 2400, True),
    "its other factor": (ROWS % 5, 5, True),
    "a middle factor": (ROWS // 4 % 30, 30, True),
    "a matrix of labels": ((ROWS // 100).reshape(-1, 20), 120, True),
    "two rows swapped": (SWAPPED, 2400, False),
    "an unused group": (ROWS // 5, 4800, False),
    "a short last group": (ROWS[:-1] // 5, 2400, False),
    "one group": (0 * ROWS, 3, False),
    "descending": (ROWS[::-1] // 5, 2400, False),
}


@pytest.mark.parametrize("columns", [(), (2,)])
@pytest.mark.parametrize("design", DESIGNS)
def test_sums_by_group(design, columns):
    labels, groups, balanced = DESIGNS[design]
    weights = np.random.default_rng(0).normal(size=labels.shape + columns)
    table, expected = np.ones((groups, *columns)), np.zeros((groups, *columns))
    np.add.at(expected, labels, 2 * weights)
    function = with_balanced_sums(
        stage(jax.grad(lambda t: jnp.sum(weights * t[labels] ** 2)), table)
    )
    assert all(node.name != "scatter-add" for node in function.structure.graph.nodes) == balanced
    for result in function.compiled(table), function.interpreted(table):
        np.testing.assert_allclose(result, expected, atol=1e-10)
