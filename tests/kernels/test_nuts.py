import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from ppl.dist.stream import Stream, new_seeds
from ppl.kernels import nuts
from ppl.kernels.nuts import transition
from ppl.staging import stage
from tests.checks import assert_within

SHAPES = np.array([1.5, 6.0])


def log_gamma_density(x):
    return jnp.sum(SHAPES * x - jnp.exp(x))


@jax.jit
def one_step_each(positions, seeds, step_size):
    def one(position, seed):
        function = jax.value_and_grad(log_gamma_density)
        return transition(function, position, step_size, np.array([1.0, 0.1]), Stream(seed), 4)

    return jax.lax.map(lambda row: one(*row), (positions, seeds))


@pytest.mark.parametrize("step_size", [0.1, 0.5, 1.2])
def test_transitions_keep_exact_draws_exact(step_size):
    rng, count = np.random.default_rng(0), 100_000
    positions = first = np.log(rng.gamma(SHAPES, size=(count, 2)))
    for _ in range(3):
        moved = one_step_each(positions, new_seeds(rng, count), step_size)
        positions = np.asarray(moved.position)
    assert np.mean(positions != first) > 0.9
    np.testing.assert_allclose(moved.log_density, np.sum(SHAPES * positions - np.exp(positions), 1))
    levels = stats.gamma.cdf(np.exp(positions), SHAPES)
    for level in (0.02, 0.25, 0.5, 0.75, 0.98):
        assert_within(np.mean(levels < level, 0), level, np.sqrt(level * (1 - level) / count))
    assert np.max(moved.n_steps) <= 15


def test_a_step_that_is_far_too_large_diverges_and_stays():
    start = np.zeros((100_000, 2))
    moved = one_step_each(start, new_seeds(np.random.default_rng(0), len(start)), 1e3)
    assert np.all(moved.diverging)
    np.testing.assert_array_equal(moved.position, start)
    np.testing.assert_array_equal(moved.acceptance, 0)


@jax.jit
def trees(function, positions, seeds, stepping):
    """One trajectory from each row, with a unit metric."""

    def one(position, seed):
        random, (value, gradient) = Stream(seed), function(position)
        point = jnp.concatenate([position, gradient, jnp.stack([value, value])])
        factor, stack = nuts.Diagonal(jnp.ones(len(position))), jnp.zeros((7, 3, len(position)))
        momentum = random.normal(position.shape)
        return nuts._trajectory(
            function, factor, point, momentum, stepping, random.split().seed, stack
        )

    found = jax.lax.map(lambda row: one(*row), (positions, seeds))
    return found.chosen[:, : positions.shape[1]], found.steps, found.acceptance, found.ending


@pytest.mark.parametrize(
    ("size", "most", "curvature", "extra"),
    [(0.5, 63, 1.0, 0), (0.3, 63, 0.0, 1), (0.5, 15, 3.0, 2)],
)
def test_fitted_steps_and_extra_doublings_keep_exact_draws_exact(size, most, curvature, extra):
    rng, count = np.random.default_rng(1), 100_000
    function = stage(jax.value_and_grad(log_gamma_density), SHAPES)
    positions = np.log(rng.gamma(SHAPES, size=(count, 2)))
    stepping = nuts.Stepping(size, most, curvature, extra)
    for _ in range(3):
        positions = np.asarray(trees(function, positions, new_seeds(rng, count), stepping)[0])
    levels = stats.gamma.cdf(np.exp(positions), SHAPES)
    for level in (0.02, 0.25, 0.5, 0.75, 0.98):
        assert_within(np.mean(levels < level, 0), level, np.sqrt(level * (1 - level) / count))


def test_fitted_steps_are_exact_on_a_normal_distribution_and_doublings_add_up():
    rng = np.random.default_rng(0)
    starts, seeds = rng.standard_normal((20, 20_000)) / 2, new_seeds(rng, 20)
    function = stage(lambda x: (-2 * x @ x, -4 * x), starts[0])

    def run(*stepping):
        return trees(function, starts, seeds, nuts.Stepping(0.24, *stepping))[1:]

    assert np.mean(run(63, 0.0, 0)[1]) < 0.3
    for most, extra, expected in (63, 0, 7), (63, 1, 15), (63, 2, 31), (15, 2, 15):
        steps, acceptance, ending = run(most, 4.0, extra)
        np.testing.assert_allclose(acceptance, 1, atol=1e-9)
        assert np.all(steps == expected) and np.all(ending == nuts.TURNED)
    assert np.all(run(3, 4.0, 1)[2] == nuts.GROWING)
