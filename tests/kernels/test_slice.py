import jax
import numpy as np
import pytest

from ppl.dist.stream import Stream, new_seeds
from ppl.kernels.slice import quantile_slice
from tests.checks import assert_within


@pytest.mark.parametrize("singly", [False, True])
@pytest.mark.parametrize("mean, scale", [(0.5, 1.0), (-4.0, 0.05), (30.0, 1e3)])
def test_a_quantile_slice_keeps_its_target_however_bad_the_guess(mean, scale, singly):
    def log_density(x):  # exp(x[0]) is Gamma(2), and x[1] is normal about x[0]
        return 2 * x[0] - jax.numpy.exp(x[0]) - 0.5 * (x[1] - x[0]) ** 2

    def step(start, seed):
        covariance = scale**2 * np.array([[1, -0.3], [-0.3, 2]])
        guess = np.full(2, mean), covariance
        return quantile_slice(log_density, start, *guess, 2, Stream(seed), singly)[0]

    rng, count = np.random.default_rng(0), 40_000
    starts = np.log(rng.gamma(2, size=(count, 1))) + rng.normal(size=(count, 1)) * [0, 1]
    ends = np.asarray(jax.jit(jax.vmap(step))(starts, new_seeds(rng, count)))
    assert np.all(ends != starts)
    gaps = ends[:, 1] - ends[:, 0]
    moments = np.stack([np.exp(ends[:, 0]), np.exp(2 * ends[:, 0]), gaps, gaps**2])
    assert_within(moments.mean(1), [2, 6, 0, 1], moments.std(1) / count**0.5)


@pytest.mark.parametrize("start", [0.5, -0.5])
def test_an_impossible_start_is_left_and_reported(start):
    def step(start, seed):
        def log_density(x):
            return jax.numpy.where(x[0] > 0, -x[0], -np.inf)

        return quantile_slice(log_density, start, np.zeros(1), np.eye(1), 1, Stream(seed))

    end, sound = jax.jit(step)(np.array([start]), np.uint64(1))
    assert end[0] > 0 and sound == (start > 0)
