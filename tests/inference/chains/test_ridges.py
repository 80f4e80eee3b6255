import numpy as np
import pytest

from ppl.inference.chains.ridges import ridge_basis
from ppl.kernels.metric import extended, fitted_scale, fitted_within

SIZE = 1000


def tied_normal(seed, strength=4.0):
    """Coordinate 0 is standard normal, and moves the mean of each of the others a little."""
    rng = np.random.default_rng(seed)
    sds = np.exp(rng.normal(size=SIZE - 1))
    slopes = strength * sds * rng.normal(size=SIZE - 1) / np.sqrt(SIZE)

    def evaluate(rows):
        pulls = (rows[:, 1:] - rows[:, :1] * slopes) / sds**2
        return np.zeros(len(rows)), np.column_stack([pulls @ slopes - rows[:, 0], -pulls])

    white = rng.standard_normal((100, SIZE))
    draws = np.column_stack([white[:, 0], white[:, :1] * slopes + white[:, 1:] * sds])
    gradients = evaluate(draws)[1]
    window = draws, gradients, fitted_scale(draws, gradients, np.ones(SIZE))
    return evaluate, window, np.append(1, slopes)


@pytest.mark.parametrize("seed", range(3))
def test_a_ridge_is_found_from_far_fewer_draws_than_coordinates(seed):
    evaluate, window, ridge = tied_normal(seed)
    calls = []
    basis, spent = ridge_basis(lambda rows: calls.append(len(rows)) or evaluate(rows), *window)
    assert len(basis) == 2 and spent == sum(calls) < 10
    ridge = ridge / window[2]
    assert np.linalg.norm(basis @ ridge) > 0.999 * np.linalg.norm(ridge)
    draws, gradients, _ = window
    diagonal, metric = (fitted_within(*window, rows) for rows in (basis[:0], basis))
    assert metric.misfit(draws, gradients) < 0.1 * diagonal.misfit(draws, gradients)


def test_independent_coordinates_cost_no_gradients():
    evaluate, window, _ = tied_normal(0, strength=0.0)
    basis, spent = ridge_basis(evaluate, *window)
    assert basis.shape == (0, SIZE) and spent == 0


def test_a_mean_without_a_gradient_leaves_the_coordinate_alone():
    _, window, _ = tied_normal(0)
    basis, _ = ridge_basis(lambda rows: (np.full(len(rows), -np.inf), rows * np.nan), *window)
    np.testing.assert_allclose(np.abs(basis), np.eye(1, SIZE))


@pytest.mark.parametrize("offset", [0, 1e12])
def test_further_directions_are_at_right_angles(offset):
    evaluate, (draws, gradients, scale), _ = tied_normal(0)
    basis, _ = ridge_basis(evaluate, draws, gradients, scale)
    draws = draws + offset * scale
    directions = extended(
        fitted_within(draws, gradients, scale, basis), draws, gradients
    ).directions
    np.testing.assert_allclose(directions @ directions.T, np.eye(len(directions)), atol=1e-4)
