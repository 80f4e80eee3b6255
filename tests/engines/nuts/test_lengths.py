import numpy as np
import pytest
from scipy.signal import lfilter

from ppl.engines.nuts.lengths import extra_doublings, without_last_doubling


def trace(autocorrelation, count=2000):
    """Independent draws of 200 coordinates, of which the first is an autoregression."""
    draws = np.random.default_rng(0).standard_normal((count, 200))
    log_densities = -0.5 * np.sum(draws**2, axis=1)
    draws[:, 0] = lfilter([1], [1, -autocorrelation], draws[:, 0])
    return draws, log_densities


@pytest.mark.parametrize(("autocorrelation", "extra"), [(0.2, 0), (0.7, 1), (0.97, 2)])
def test_the_slowest_coordinate_sets_the_extra_doublings(autocorrelation, extra):
    assert extra_doublings(*trace(autocorrelation)) == extra


def test_no_doublings_are_added_where_they_cannot_help_or_be_judged():
    draws, log_densities = trace(0.97)
    assert extra_doublings(draws, 3 * log_densities) == 0  # a funnel
    assert extra_doublings(draws[:20], log_densities[:20]) == 0
    assert extra_doublings(np.tile(draws[0], (100, 1)), np.zeros(100)) == 0  # a stuck chain


@pytest.mark.parametrize(("edge", "moves"), [(0.45, True), (0.5, False), (0.4, False)])
def test_a_step_size_just_below_an_edge_moves_past_it(edge, moves):
    sizes = np.linspace(0.35, 0.55, 100)
    found = without_last_doubling(0.44, sizes, np.where(sizes < edge, 15, 7))
    assert edge < found < 1.02 * edge if moves else found == 0.44


def test_a_step_size_stays_where_lengths_vary_by_chance():
    rng = np.random.default_rng(0)
    for _ in range(100):
        sizes, steps = rng.normal(0.44, 0.01, 100), rng.choice([3, 7, 15], 100)
        assert without_last_doubling(0.44, sizes, steps) == 0.44
