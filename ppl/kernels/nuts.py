"""The multinomial no-U-turn sampler.

Momenta are whitened: a metric is a factor L of the inverse mass, and enters only the leapfrog step.
A trajectory is one flat loop with one gradient in it. Its points are numbered as they are made, so
that each trailing 1 in a point's binary number completes a subtree, whose other half waits on a
stack. The code uses ``lax`` because ``jax.numpy`` takes several times as long to trace.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ppl.dist.stream import Stream
from ppl.kernels.looped import looped
from ppl.staging import Staged, loop_kernel

DIVERGENCE = 1000.0  # the rise in energy that ends a trajectory
BLOCK = 4  # directions of a low-rank metric that are applied at once
# How a trajectory ended. From DIVERGED on it failed: by a rise in energy, or at a density of 0.
GROWING, TURNED, DIVERGED, HIT_WALL = map(np.int64, range(4))
# The columns of a record after the position and the whitened gradient.
COLUMNS = ("lp", "energy", "acceptance_rate", "n_steps", "ending", "step_size")
UNUSABLE = -1e300
_LARGEST_LOG_WEIGHT = 600.0
# A step is made exact for a normal distribution up to this angle, at which 7 steps make a U-turn.
MAX_FITTED_STEP = 0.5
_NEVER = np.int64(64)  # as the level of a U-turn


class Dense(NamedTuple):
    """L as a matrix. For few coordinates this is the cheapest form of any metric."""

    factor: Any

    def push(self, momentum: Any) -> Any:
        return lax.dot(self.factor, momentum)

    def pull(self, gradient: Any) -> Any:
        return lax.dot(gradient, self.factor)


class Diagonal(NamedTuple):
    """L = diag(scale)."""

    scale: Any

    def push(self, momentum: Any) -> Any:
        return lax.mul(self.scale, momentum)

    def pull(self, gradient: Any) -> Any:
        return lax.mul(self.scale, gradient)


class LowRank(NamedTuple):
    """L = diag(scale)·(I + Σ excess·u·uᵀ) over orthonormal directions u, `BLOCK` to a block.

    Only the first ``used`` blocks take time, so one compiled program serves every rank.
    """

    scale: Any
    directions: Any
    excess: Any
    used: Any

    def _stretch(self, vector: Any) -> Any:
        def add(block: Any, total: Any) -> Any:
            directions = _row(self.directions, block)
            lengths = lax.mul(_row(self.excess, block), lax.dot(directions, vector))
            return lax.add(total, lax.dot(lengths, directions))

        return lax.fori_loop(np.int64(0), self.used, add, vector)

    def push(self, momentum: Any) -> Any:
        return lax.mul(self.scale, self._stretch(momentum))

    def pull(self, gradient: Any) -> Any:
        return self._stretch(lax.mul(self.scale, gradient))


Factor = Dense | Diagonal | LowRank


class Stepping(NamedTuple):
    """How a trajectory is built.

    Attributes:
        size: The step size.
        most: The most steps.
        curvature: The whitened posterior's mean curvature, which the steps are fitted to. With 0
            they are plain leapfrog steps.
        extra_doublings: How often the trajectory doubles after its first U-turn.
    """

    size: Any
    most: Any
    curvature: Any = np.float64(0)
    extra_doublings: Any = np.int64(0)


class Transition(NamedTuple):
    """Where one transition ended, and what it took. ``acceptance`` is the figure to adapt on."""

    position: Any
    log_density: Any
    acceptance: Any
    diverging: Any
    n_steps: Any
    energy: Any


class _Tree(NamedTuple):
    """A trajectory so far. A point is position, whitened gradient, log density and energy."""

    ends: Any  # the earliest and the latest point in time, each followed by its momentum
    stack: Any  # for each level, a finished subtree's momenta: earliest, latest, and their sum
    candidate: Any  # the point drawn from the half that is being built
    chosen: Any  # the point drawn from the finished half
    new_weight: Any
    old_weight: Any
    acceptance: Any
    steps: Any
    lowest_turn: Any  # the level of the smallest subtree that made a U-turn
    ending: Any


def _row(array: Any, index: Any) -> Any:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _with_row(array: Any, row: Any, index: Any) -> Any:
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def _stacked(*rows: Any) -> Any:
    return lax.concatenate([lax.expand_dims(row, (0,)) for row in rows], 0)


def _real(value: Any) -> Any:
    return lax.convert_element_type(value, np.float64)


def _energy(value: Any, momentum: Any) -> Any:
    return lax.sub(lax.mul(0.5, lax.dot(momentum, momentum)), value)


def _merge(stack: Any, number: Any, side: Any, momentum: Any) -> tuple[Any, Any]:
    """Join the subtrees that a new point completes.

    Gives the stack, and the level of the first that made a U-turn. Level k has 2^k points.
    """

    def unfinished(carry: Any) -> Any:
        return lax.eq(lax.bitwise_and(lax.shift_right_logical(number, carry[0]), 1), 1)

    def join(carry: Any) -> Any:
        level, first, total, lowest = carry
        waiting = _row(stack, level)
        far, near = _row(waiting, lax.sub(1, side)), _row(waiting, side)
        waiting_total = lax.index_in_dim(waiting, 2, keepdims=False)
        whole = lax.add(waiting_total, total)
        # Each half with the other's nearest point too: a turn can hide in the seam.
        old, new = lax.add(waiting_total, first), lax.add(total, near)
        spans = ((whole, far), (whole, momentum), (old, far), (old, first), (new, near))
        products = tuple(lax.mul(*pair) for pair in (*spans, (new, momentum)))
        least = reduce(lax.min, lax.reduce(products, (0.0,) * 6, _add_each, (0,)))
        level = lax.add(level, 1)
        return level, far, whole, lax.select(lax.le(least, 0.0), lax.min(level, lowest), lowest)

    start = np.int64(0), momentum, momentum, _NEVER
    level, first, total, lowest = lax.while_loop(unfinished, join, start)
    forward = lax.eq(side, 1)
    subtree = _stacked(
        lax.select(forward, first, momentum), lax.select(forward, momentum, first), total
    )
    return _with_row(stack, subtree, level), lowest


def _add_each(left: Any, right: Any) -> Any:
    return tuple(map(lax.add, left, right))


def _uniform(bits: Any, shift: int) -> Any:
    """A variate in (0, 1) from the 32 bits that begin at ``shift``."""
    word = lax.bitwise_and(lax.shift_right_logical(bits, np.uint64(shift)), np.uint64(2**32 - 1))
    return lax.mul(lax.add(_real(lax.convert_element_type(word, np.int64)), 0.5), 2.0**-32)


def _balance(stepping: Stepping) -> Any:
    """The factor by which a step's drift is shortened, and its kicks are lengthened.

    At curvature c, leapfrog steps of size h conserve p² + (1 - c·h²/4)·c·x². Their error in energy
    adds up over the coordinates, and so forces small steps on a large model. With the root of that
    factor they conserve the energy itself, and only departures from c make an error. Any constant
    factor keeps the steps reversible and their Jacobian 1.
    """
    squared = lax.mul(lax.mul(stepping.size, stepping.size), stepping.curvature)
    return lax.sqrt(lax.sub(1.0, lax.mul(0.25, lax.min(squared, MAX_FITTED_STEP**2))))


def _trajectory(
    value_and_grad: Callable[[Any], Any],
    factor: Factor,
    point: Any,
    momentum: Any,
    stepping: Stepping,
    seed: Any,
    stack: Any,
) -> _Tree:
    """Double a trajectory from a point until it turns, fails or has the most steps allowed."""
    size = len(momentum)
    place, value, _ = lax.split(point, (2 * size, 1, 1))
    first_energy = _energy(lax.squeeze(value, (0,)), momentum)
    point = lax.concatenate([place, value, lax.expand_dims(first_energy, (0,))], 0)
    sides = lax.bitcast_convert_type(seed, np.int64)  # one bit for each doubling
    balance = _balance(stepping)
    kick, drift = lax.div(lax.mul(0.5, stepping.size), balance), lax.mul(stepping.size, balance)

    def growing(tree: _Tree) -> Any:
        return lax.bitwise_and(lax.eq(tree.ending, GROWING), lax.lt(tree.steps, stepping.most))

    def extend(tree: _Tree) -> _Tree:
        number = lax.add(tree.steps, 1)
        side = lax.bitwise_and(lax.shift_right_logical(sides, lax.clz(number)), 1)
        half, step = (lax.select(lax.eq(side, 1), x, lax.neg(x)) for x in (kick, drift))

        position, force, _, momentum = lax.split(_row(tree.ends, side), (size, size, 2, size))
        momentum = lax.add(momentum, lax.mul(half, force))
        position = lax.add(position, lax.mul(step, factor.push(momentum)))
        value, gradient = value_and_grad(position)
        force = factor.pull(gradient)
        momentum = lax.add(momentum, lax.mul(half, force))
        energy = _energy(value, momentum)
        new = lax.concatenate([position, force, _stacked(value, energy)], 0)

        fall = lax.sub(first_energy, energy)
        sound = lax.bitwise_and(lax.gt(fall, -DIVERGENCE), lax.is_finite(fall))
        weight = lax.select(sound, lax.exp(lax.min(fall, _LARGEST_LOG_WEIGHT)), 0.0)
        new_weight = lax.add(tree.new_weight, weight)
        bits = Stream(seed).at(number).seed
        taken = lax.lt(lax.mul(_uniform(bits, 0), new_weight), weight)
        candidate = lax.select(taken, new, tree.candidate)

        stack, lowest_turn = _merge(tree.stack, number, side, momentum)
        lowest_turn = lax.min(lowest_turn, tree.lowest_turn)
        # A tree is complete if it holds a turn that is at least the extra doublings below it. A new
        # half that is complete by itself could not have led here, and so does not count.
        level = lax.sub(np.int64(64), lax.clz(number))
        complete_at = lax.add(lowest_turn, stepping.extra_doublings)
        doubled = lax.eq(lax.bitwise_and(number, lax.add(number, 1)), 0)
        turned_within = lax.lt(complete_at, level)
        turned = lax.bitwise_or(turned_within, lax.bitwise_and(doubled, lax.eq(complete_at, level)))
        usable = lax.bitwise_and(lax.bitwise_and(doubled, sound), lax.bitwise_not(turned_within))
        favoured = lax.lt(lax.mul(_uniform(bits, 32), tree.old_weight), new_weight)
        failure = lax.select(lax.is_finite(value), DIVERGED, HIT_WALL)
        return _Tree(
            ends=_with_row(tree.ends, lax.concatenate([new, momentum], 0), side),
            stack=stack,
            candidate=candidate,
            chosen=lax.select(lax.bitwise_and(usable, favoured), candidate, tree.chosen),
            new_weight=lax.select(doubled, 0.0, new_weight),
            old_weight=lax.select(doubled, lax.add(tree.old_weight, new_weight), tree.old_weight),
            acceptance=lax.add(tree.acceptance, lax.min(weight, 1.0)),
            steps=number,
            lowest_turn=lowest_turn,
            ending=lax.select(sound, lax.select(turned, TURNED, GROWING), failure),
        )

    ends = lax.broadcast(lax.concatenate([point, momentum], 0), (2,))
    stack = _with_row(stack, lax.broadcast(momentum, (3,)), np.int64(0))
    zero, one = np.float64(0), np.float64(1)
    start = _Tree(ends, stack, point, point, zero, one, zero, np.int64(0), _NEVER, GROWING)
    tree = lax.while_loop(growing, extend, start)
    # Smaller steps would meet a wall all the same, so that step says nothing about their size.
    counted = lax.select(lax.eq(tree.ending, HIT_WALL), lax.sub(tree.steps, 1), tree.steps)
    # One that ran out of steps in its extra doublings was not cut short.
    long_enough = lax.bitwise_and(lax.eq(tree.ending, GROWING), lax.lt(tree.lowest_turn, _NEVER))
    return tree._replace(
        acceptance=lax.div(tree.acceptance, _real(lax.max(counted, 1))),
        ending=lax.select(long_enough, TURNED, tree.ending),
    )


def transition(
    value_and_grad: Callable[[Any], Any],
    position: Any,
    step_size: Any,
    inverse_mass: Any,
    random: Stream,
    max_depth: int = 10,
) -> Transition:
    """One transition with a diagonal inverse mass, inside a function being traced."""
    size = len(position)
    factor = Diagonal(jnp.broadcast_to(jnp.sqrt(_real(inverse_mass)), (size,)))
    value, gradient = value_and_grad(position)
    point = lax.concatenate([position, factor.pull(gradient), _stacked(value, value)], 0)
    tree = _trajectory(
        value_and_grad,
        factor,
        point,
        random.normal((size,)),
        Stepping(_real(step_size), np.int64(2**max_depth - 1)),
        random.split().seed,
        lax.full((max_depth + 1, 3, size), 0.0),
    )
    chosen = tree.chosen
    return Transition(
        chosen[:size], chosen[-2], tree.acceptance, tree.ending >= DIVERGED, tree.steps, chosen[-1]
    )


@partial(loop_kernel, static_argnames="max_depth", one_point=True, any_size=True)
def transitions(
    value_and_grad: Staged,
    factor: Factor,
    point: Any,
    settings: Any,
    noise: Any,
    seeds: Any,
    max_depth: int,
) -> Any:
    """Transitions from a point, for warm-up and sampling alike. Gives a record for each.

    ``point`` is position, whitened gradient, log density and one spare number. ``settings`` are
    the number of transitions, the steps after which no more are begun, the acceptance to aim for,
    and then the fields of `Stepping`. Transitions that were not made have 0 steps.
    A row of ``noise`` is a momentum, then the gain with which the log step size follows the
    acceptance, which is 0 once it is tuned.

    With a step size of 0 the rows are positions instead, and the records give the density and the
    gradient at each, or `UNUSABLE`. The search for modes thus needs no program of its own.
    """
    size, value_and_grad = noise.shape[1] - 1, looped(value_and_grad)
    count, budget, goal, step_size, most, curvature, extra = (
        _row(settings, np.int64(i)) for i in range(7)
    )
    most, extra = (lax.convert_element_type(x, np.int64) for x in (most, extra))

    def wanted(carry: Any) -> Any:
        return lax.bitwise_and(lax.lt(_real(carry[0]), count), lax.lt(_real(carry[1]), budget))

    def draw(carry: Any) -> Any:
        index, spent, point, step_size, stack, records = carry
        momentum, gain = lax.split(_row(noise, index), (size, 1))
        seed = _row(seeds, index)
        # A step of length 0 from a point said to be all but impossible is always taken.
        probe = lax.concatenate([momentum, lax.full((size + 2,), UNUSABLE)], 0)
        point = lax.select(lax.eq(step_size, 0.0), probe, point)
        stepping = Stepping(step_size, most, curvature, extra)
        tree = _trajectory(value_and_grad, factor, point, momentum, stepping, seed, stack)
        figures = _stacked(tree.acceptance, _real(tree.steps), _real(tree.ending), step_size)
        records = _with_row(records, lax.concatenate([tree.chosen, figures], 0), index)
        change = lax.mul(lax.squeeze(gain, (0,)), lax.sub(tree.acceptance, goal))
        step_size, spent = lax.mul(step_size, lax.exp(change)), lax.add(spent, tree.steps)
        return lax.add(index, 1), spent, tree.chosen, step_size, tree.stack, records

    stack = lax.full((max_depth + 1, 3, size), 0.0)
    records = lax.full((len(seeds), 2 * size + len(COLUMNS)), 0.0)
    start = np.int64(0), np.int64(0), point, step_size, stack, records
    return lax.while_loop(wanted, draw, start)[-1]
