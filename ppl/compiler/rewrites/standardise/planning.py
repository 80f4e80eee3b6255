"""Choose the fullest standardisation whose linear algebra is worth its cost."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ppl.compiler.program import Program
from ppl.compiler.rewrites.standardise import priors
from ppl.compiler.rewrites.standardise.block import Block
from ppl.compiler.rewrites.standardise.selection import (
    Names,
    Selection,
    has_second_derivative,
    select,
)
from ppl.compiler.rewrites.standardise.sparsity import hessian_pattern, jacobian_pattern
from ppl.compiler.rewrites.standardise.transform import Standardisation
from ppl.compiler.structure.patterns import Pattern, colour, is_diagonal
from ppl.kernels.normal_equations import Dense, Diagonal, Solver, Sparse
from ppl.kernels.sparse_cholesky import TooManySteps


@dataclass(frozen=True)
class Tuning:
    """The limits of the standardisation.

    Attributes:
        max_dense: The most coordinates in a block whose precision is dense, as a latent GP's is.
        many_groups: With this many in every array of effects, the coefficients' spread hardly
            depends on the hyperparameters, so they stay outside the block.
        likelihoods: The map may cost this many evaluations of the likelihood: the first number if
            there are many groups, when the metric can learn how they are correlated, and
            otherwise the second,
        each_coordinate: and so many nanoseconds for each coordinate,
        always: and so many in any case.
        tiny: A non-centred model with at most this many unknowns and data, together, is usually
            sampled as it is written in less time than the map takes to compile.
    """

    max_dense: int = 300
    many_groups: int = 50
    likelihoods: tuple[float, float] = (2.0, 10.0)
    each_coordinate: float = 800.0
    always: float = 3e5
    tiny: int = 64


TUNING = Tuning()


def deferred(program: Program) -> Selection | None:
    """The effects of a model that should be standardised only if its chains show the need."""
    if sum(site.size for site in (*program.unknowns, *program.likelihood)) > TUNING.tiny:
        return None
    selection = program.memo("tiny selection", lambda: select(program))
    return selection if selection and selection.non_centred else None


def plan(program: Program) -> Standardisation | None:
    """The standardisation of the program's normal effects, if it has any that can be afforded."""
    excluded: Names = frozenset()
    while (selection := select(program, excluded)) is not None:
        names = selection.effects | selection.coefficients
        if not (inseparable := Block(program, selection, names).inseparable()):
            return next(_affordable(program, selection), None)
        centred = {
            name for name in inseparable if priors.scale_parents(program, program.sites[name])
        }
        if centred == inseparable:  # they need the rewrite, even if their multipliers are ignored
            kept = tuple(s for s in selection.late_scalings if s.sites.isdisjoint(centred))
            return next(_affordable(program, replace(selection, late_scalings=kept)), None)
        excluded |= inseparable - centred
    return None


def _has_few_groups(program: Program, selection: Selection) -> bool:
    """Or paths and fields, which act as few. Their correlations follow the hyperparameters."""
    return selection.curved or any(
        priors.is_correlated(site)
        or site.name in selection.sums
        or max(site.shape, default=1) < TUNING.many_groups
        for site in map(program.sites.__getitem__, selection.effects)
    )


def _affordable(program: Program, selection: Selection) -> Iterator[Standardisation]:
    """From the fullest down: without the coefficients, and then without costly correlations."""
    effects = [program.sites[name] for name in selection.effects]
    if _has_few_groups(program, selection) and selection.coefficients:
        whole = Block(program, selection, selection.effects | selection.coefficients)
        yield from _solved(whole, diagonal_too=False)
    yield from _solved(Block(program, selection, selection.effects))
    if fields := [site for site in effects if priors.is_field(site)]:
        scaled = (s for s in fields if priors.has_one_scale(s) and priors.scale_parents(program, s))
        independent = frozenset(site.name for site in scaled)
        if names := selection.effects - {site.name for site in fields} | independent:
            yield from _solved(Block(program, selection, names, independent))
    elif selection.sums:
        sums = {node.outputs[0] for nodes in selection.sums.values() for node in nodes}
        scaled_only = tuple(v for v in selection.scaled if v not in sums)
        as_steps = replace(selection, sums={}, scaled=scaled_only)
        yield from _solved(Block(program, as_steps, selection.effects))


def _solved(block: Block, diagonal_too: bool = True) -> Iterator[Standardisation]:
    """With the likelihood's whole Hessian, and then with its diagonal alone."""
    from scipy import sparse

    size, count = len(block.coordinates), block.predictor_count
    graph, summed = block.linearised.structure.graph, block.summed
    if not has_second_derivative(graph, graph.outputs, graph.inputs[-1:]):
        return
    jacobian = jacobian_pattern(block.linearised, summed if summed.any() else None)
    if jacobian is None:
        if size > TUNING.max_dense:
            return
        jacobian = sparse.csr_array(np.ones((graph.types[graph.outputs[0]].size, size), bool))
    colours = colour([jacobian], size)
    if colours.max() >= TUNING.max_dense or (summed.any() and not _holds(block, jacobian)):
        return
    budget = TUNING.always + TUNING.each_coordinate * size
    likelihoods = TUNING.likelihoods[_has_few_groups(block.program, block.selection)]
    budget += likelihoods * (block.likelihood.cost + block.linearised.cost)
    whole = hessian_pattern(block.likelihood) if count else sparse.csr_array((0, 0), dtype=bool)
    if whole is None and count <= TUNING.max_dense:
        whole = sparse.csr_array(np.ones((count, count), bool))
    if whole is not None and (solver := _solver(jacobian, colours, whole, budget)):
        yield Standardisation(block, colours, solver, whole, complete=True)
    diagonal = sparse.eye_array(count, dtype=bool, format="csr")
    if diagonal_too and (solver := _solver(jacobian, colours, diagonal, budget)):
        yield Standardisation(block, colours, solver, diagonal, complete=False)


def _holds(block: Block, jacobian: Pattern) -> bool:
    """Whether a walk's levels reach only what the pattern says. Unknown weights spoil it."""
    position, size = block.probes[1], len(block.coordinates)
    change = np.zeros(size)
    change[np.flatnonzero(block.summed)[::7]] = 1
    before, after = (block.linearised.interpreted(position, x) for x in (0 * change, change))
    unreached = jacobian @ change == 0
    return np.allclose(before[unreached], after[unreached], rtol=1e-7, atol=1e-7)


def _solver(
    jacobian: Pattern, colours: np.ndarray, hessian: Pattern, budget: float
) -> Solver | None:
    """The cheapest solver within the budget."""
    size = jacobian.shape[1]
    if all(map(is_diagonal, (hessian, jacobian[:size], jacobian[size:]))):
        return Diagonal(size)
    dense = Dense.estimated_cost(jacobian, hessian) if size <= TUNING.max_dense else np.inf
    with suppress(TooManySteps):
        return Sparse(jacobian, colours, hessian, min(budget, dense))
    return Dense(jacobian, colours, hessian) if dense <= budget else None
