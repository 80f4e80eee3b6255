import jax
import numpy as np
from scipy import special

from ppl.dist.gamma_function import lgamma, log_rising
from ppl.staging import stage

X = np.concatenate([np.geomspace(1e-300, 1e300, 201), np.random.default_rng(0).uniform(0, 20, 500)])


def test_values_and_slopes_match_scipy():
    def derivatives(x):
        slope = jax.grad(lgamma)
        return lgamma(x), jax.vmap(slope)(x), jax.vmap(jax.grad(slope))(x[-500:])

    staged = stage(derivatives, X)
    answers = special.gammaln(X), special.digamma(X), special.polygamma(1, X[-500:])
    for results in (staged.compiled(X), staged.interpreted(X)):
        for ours, theirs in zip(results[:2], answers, strict=False):
            np.testing.assert_allclose(ours, theirs, rtol=2e-15, atol=1.5e-14)
        np.testing.assert_allclose(results[2], answers[2], rtol=1e-9)


def test_special_points():
    x = np.array([1, 2, 0, -0.5, np.inf, np.nan])
    for values in (lgamma(x), stage(lgamma, x).interpreted(x)):
        np.testing.assert_array_equal(values, [0, 0, np.inf, np.inf, np.inf, np.nan])


def test_no_library_call_breaks_up_a_compiled_loop():
    assert "custom-call" not in jax.jit(jax.value_and_grad(lgamma)).lower(2.5).compile().as_text()


def test_rising_factorials_keep_their_digits_from_any_start():
    start, count = np.geomspace(1e-200, 1e200, 81)[:, None], np.arange(40)
    logs = np.log(start + count)
    np.testing.assert_allclose(
        jax.jit(log_rising)(start, count), np.cumsum(logs, 1) - logs, rtol=1e-13, atol=1e-13
    )
    start, count = np.random.default_rng(0).gamma(0.5, 20, (2, 200))
    answer = special.gammaln(start + count) - special.gammaln(start)
    np.testing.assert_allclose(jax.jit(log_rising)(start, count), answer, atol=1e-12)
