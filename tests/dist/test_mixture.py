import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from ppl import dist


@pytest.mark.parametrize(
    "means", [[1.0], [0.0, 0.0], [-1.0, 1.0], [2.0, 0.0, 2.0], [900.0, -900.0, 3.0, 0.0]]
)
def test_density_and_gradient_hold_at_ties_and_far_from_components(means):
    means, weights = np.array(means), np.full(len(means), 1 / len(means))
    x = np.array([0.0, 1.0, -450.0, 2000.0])
    terms = np.log(weights) + stats.norm.logpdf(x[:, None], means)

    def log_prob(means):
        return dist.Mixture(weights, dist.Normal(means, 1)).log_prob(x)

    assert_allclose(log_prob(means), special.logsumexp(terms, 1), 1e-13)
    slopes = special.softmax(terms, 1) * (x[:, None] - means)
    assert_allclose(jax.jacrev(log_prob)(means), slopes, 1e-9, 1e-12)


def test_components_that_rule_a_value_out_leave_a_finite_gradient():
    def log_prob(rate):
        parts = [dist.Uniform(1, 2), dist.Exponential(rate), dist.Uniform(3, 4)]
        return dist.Mixture([0.25, 0.5, 0.25], parts).log_prob(jnp.array([0.25, -1.0]))

    assert_allclose(log_prob(2.0), [-0.5, -np.inf])
    assert_allclose(jax.jacrev(log_prob)(2.0), [0.25, 0.0])
