import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from ppl.kernels.looped import LONG, looped
from ppl.staging import stage

RNG = np.random.default_rng(0)


def assert_same_without(function, argument, *primitives):
    staged = stage(function, argument)
    rewritten = jax.jit(lambda x: looped(staged)(x)).trace(argument)
    for name in primitives:
        assert any(node.name == name for node in staged.structure.graph.nodes)
        assert f"{name}[" not in str(rewritten.jaxpr) and f"{name} " not in str(rewritten.jaxpr)
    results = rewritten.lower().compile()(argument)
    for ours, theirs in zip(results, jax.jit(function)(argument), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)


def test_gradients_of_indexing():
    groups, outside = RNG.integers(5, size=(4, 6)), np.array([0, 7, 4, 4])

    def gradients(table):
        uses = (
            lambda t: t[groups],
            lambda t: t[:, 0][groups[0]],
            lambda t: t.at[outside].get(mode="fill", fill_value=0),
            lambda t: t.at[outside].get(mode="clip"),
        )
        return [jax.grad(lambda t, use=use: jnp.sum(jnp.sin(use(t))))(table) for use in uses]

    assert_same_without(gradients, RNG.normal(size=(5, 3)), "scatter-add")


def test_indices_too_narrow_for_the_length_of_their_table():
    index, table = np.array([0, 5, 100, 127, 127], np.int8), np.arange(1.0, 301)
    gradient = jax.grad(lambda t: jnp.sum(jnp.take(t, index, axis=0, mode="clip") ** 2))
    found = looped(stage(gradient, table)).compiled(table)
    np.testing.assert_allclose(found, 2 * table * np.bincount(index, minlength=300))


def test_factorisations():
    def results(matrix):
        found = [jnp.linalg.cholesky(matrix @ matrix.T), jnp.linalg.cholesky(-matrix @ matrix.T)]
        for flags in itertools.product([False, True], repeat=4):
            names = "left_side", "lower", "transpose_a", "unit_diagonal"
            sides = matrix[:, :2] ** 2 if flags[0] else matrix[:2] ** 2
            options = dict(zip(names, flags, strict=True))
            found.append(lax.linalg.triangular_solve(matrix, sides, **options))
        return found

    matrix = RNG.normal(size=(4, 4)) + 3 * np.eye(4)
    assert_same_without(results, matrix, "cholesky", "triangular_solve")


def test_logarithms():
    special = [0, -0.0, -1, 1, np.inf, -np.inf, np.nan, 2.3e-308, 1.7e308, 1 + 1e-15, 1 - 1e-16]
    x = np.concatenate([special, np.exp(RNG.uniform(-700, 700, 500)), RNG.uniform(0.5, 2, 2000)])
    staged = stage(jnp.log, x)
    np.testing.assert_allclose(jax.jit(looped(staged))(x), staged.interpreted(x), rtol=7e-16)


def test_logarithms_of_one_more():
    special = [0, -1, -2, np.inf, -np.inf, np.nan, 1e-300, -1e-17, 1.7e308, -1 + 1e-16]
    x = np.concatenate([special, np.exp(RNG.uniform(-50, 50, 500)), RNG.uniform(-1, 1, 2000)])
    staged = stage(jnp.log1p, x)
    np.testing.assert_allclose(jax.jit(looped(staged))(x), staged.interpreted(x), rtol=1e-14)


@pytest.mark.parametrize("rows", [LONG + 1, 4 * LONG, 4 * LONG + 3])
def test_long_sums_and_scatters_count_each_row_once(rows):
    group, weights = np.sort(RNG.integers(50, size=rows)), RNG.integers(1, 9, rows) * 1.0
    table = np.arange(50.0)
    both = jax.value_and_grad(lambda t: jnp.sum(t[group] * weights))
    value, gradient = looped(stage(both, table)).compiled(table)
    assert value == group @ weights
    np.testing.assert_array_equal(gradient, np.bincount(group, weights))
