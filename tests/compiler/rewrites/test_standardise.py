"""The standardisation of normal effects, tested without noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ppl
from ppl import dist
from ppl.compiler.rewrites.standardise import Standardise, find_effects
from ppl.compiler.target import Target
from ppl.inference.likelihood_fit import LikelihoodFit
from ppl.staging import stage
from tests.hierarchies import INEXACT, SPELLINGS

FOUND = [name for name, (_, found) in SPELLINGS.items() if found]
# The rest are studies, since each takes seconds to compile.
QUICK = {"crossed", "scaled_after_indexing", "path_from_a_point", "cumulative_sum", "lognormal"}


@pytest.mark.parametrize("name", SPELLINGS)
def test_effects_are_found_however_they_are_spelt(name):
    build, expected = SPELLINGS[name]
    program = build(np.random.default_rng(0))._program
    effects = find_effects(program)
    assert (Standardise().apply(program) is None) == (effects is None)
    assert {site.name for site in (effects.block.sites if effects else ())} == expected


@pytest.mark.parametrize(
    ("name", "seed"),
    [(name, 1) for name in FOUND if name in QUICK]
    + [pytest.param(name, 2, marks=pytest.mark.study) for name in FOUND],
)
def test_the_map_is_exact(name, seed):
    rng = np.random.default_rng(seed)
    target = Target(SPELLINGS[name][0](rng)._program)
    effects, draws = find_effects(target.program), rng.normal(0, 0.4, (6, target.size))
    fit, _ = LikelihoodFit(effects).at_draws(draws, effects.blank, rng)
    block = effects.block.coordinates

    def standardised(point):
        position, log_jacobian = effects.back(fit, point)
        return target.log_density(position) + log_jacobian

    def everything(point):
        (position, log_jacobian), pull = jax.vjp(lambda x: effects.back(fit, x), point)
        jacobian = jax.vmap(lambda row: pull((row, 0.0))[0])(jnp.eye(target.size))
        inverse = effects.forward(fit, position)
        return position, log_jacobian, jacobian, inverse, jax.grad(standardised)(point)

    point = rng.normal(0, 0.7, target.size)
    staged = stage(everything, point)
    run = staged.compiled if target.size > 15 else staged.interpreted
    position, log_jacobian, jacobian, inverse, gradient = map(np.asarray, run(point))
    np.testing.assert_allclose(inverse, point, atol=1e-8)
    np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(jacobian)[1], atol=1e-8)
    np.testing.assert_array_equal(np.delete(position, block), np.delete(point, block))

    # The derivatives of the factorisation are written by hand, so check them by differences.
    direction = rng.normal(size=target.size)
    ends = [run(point + step * direction) for step in (1e-6, -1e-6)]
    np.testing.assert_allclose(jacobian @ direction, (ends[0][0] - ends[1][0]) / 2e-6, atol=1e-5)
    up, down = (target.log_density.interpreted(end[0]) + end[1] for end in ends)
    np.testing.assert_allclose(gradient @ direction, (up - down) / 2e-6, rtol=1e-5, atol=1e-5)

    if name not in INEXACT:  # then the effects are standard normal, far from the draws too
        np.testing.assert_allclose(gradient[block], -point[block], atol=2e-4)


def test_a_map_that_costs_dozens_of_gradients_gives_way_to_a_lighter_one():
    @ppl.model
    def two_parameter_items(answers):
        people, items = answers.shape
        ability = ppl.sample("ability", dist.Normal(0, 1), shape=(people, 1))
        spreads = ppl.sample("spreads", dist.HalfNormal(1), shape=2)
        slope = ppl.sample("slope", dist.LogNormal(0, spreads[0]), shape=items)
        difficulty = ppl.sample("difficulty", dist.Normal(0, spreads[1]), shape=items)
        ppl.observe("y", dist.Bernoulli(logit=slope * (ability - difficulty)), answers)

    model = two_parameter_items(np.random.default_rng(0).integers(2, size=(400, 20)))
    assert [s.name for s in find_effects(model._program).block.sites] == ["slope", "difficulty"]
