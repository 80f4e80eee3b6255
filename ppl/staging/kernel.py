"""``jax.jit`` for this package's own kernels, whose executables are also kept on disk."""

import functools
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import jax

from ppl.staging.background import interruptibly
from ppl.staging.graph import Graph, is_traced
from ppl.staging.numpy_rules import ELEMENTWISE, STRUCTURAL
from ppl.staging.precision import require_float64
from ppl.staging.staged import Staged
from ppl.staging.store import entry_for

# XLA prefers 256 bits. Where there is AVX-512, densities over many rows take a quarter less time.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# What XLA's single-function emitter is known to handle. It lacks scatter, sort and LAPACK calls.
PLAIN_OPERATIONS = {
    *ELEMENTWISE,
    *STRUCTURAL,
    *("while", "scan", "cond", "custom_jvp_call", "custom_vjp_call", "closed_call"),
    *("population_count", "clz", "shift_left", "shift_right_arithmetic", "exp2", "empty", "tile"),
    *("cummax", "cumlogsumexp", "nextafter", "reduce", "optimization_barrier"),
}
# Primitives that mean the same in every process, unlike a user's own, so they can be kept on disk.
_PORTABLE = PLAIN_OPERATIONS | {"scatter", "scatter-add", "sort", "cholesky", "triangular_solve"}
_MAX_EXECUTABLES = 512  # of one kernel, in memory


class CompileStrategy(NamedTuple):
    """A function to compile and its XLA options. It returns (results, outputs to be ignored)."""

    function: Callable[..., tuple[Any, Any]]
    options: dict[str, Any]


def _is_portable(graph: Graph) -> bool:
    bodies = (body for node in graph.nodes for group in node.bodies.values() for body in group)
    return all(node.name in _PORTABLE for node in graph.nodes) and all(map(_is_portable, bodies))


def _type(leaf: Any) -> tuple[Any, ...]:
    return (leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else (type(leaf),)


class Kernel:
    """A compiled function. Pass static arguments by keyword, and all others by position.

    ``strategies`` takes the arguments and gives compile strategies, tried before the plain one.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        strategies: Callable[..., Iterable[CompileStrategy]] | None = None,
    ) -> None:
        functools.update_wrapper(self, function)
        self._function, self._strategies = function, strategies
        self._executables: dict[Any, Any] = {}
        self._compiling = threading.RLock()

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if any(map(is_traced, leaves)):
            return self._function(*arguments, **static)
        require_float64()
        key = structure, *static.items(), *map(_type, leaves)
        if (executable := self._executables.get(key)) is None:
            with self._compiling:
                if (executable := self._executables.get(key)) is None:
                    if len(self._executables) >= _MAX_EXECUTABLES:
                        del self._executables[next(iter(self._executables))]
                    self._executables[key], results = self._first_call(key, arguments, static)
                    return results
        return executable(*leaves)

    def _first_call(self, key: Any, arguments: Any, static: dict[str, Any]) -> tuple[Any, Any]:
        """An executable that has been seen to work, and its results."""
        (leaves, structure), function = jax.tree.flatten(arguments), self._function
        parts = jax.tree.leaves(arguments, is_leaf=lambda part: isinstance(part, Staged))
        graphs = [part.structure.graph for part in parts if isinstance(part, Staged)]
        entry = None
        if function.__module__.startswith("ppl.") and all(map(_is_portable, graphs)):
            entry = entry_for(function.__name__, repr((function.__module__, key)))

        def compiled(strategy: CompileStrategy) -> Any:
            def flat(*leaves: Any) -> Any:
                return strategy.function(*jax.tree.unflatten(structure, leaves), **static)

            flat.__name__ = entry.name if entry else function.__name__
            lowered = jax.jit(flat, compiler_options=strategy.options).lower(*leaves)
            job = functools.partial(entry.compile, lowered) if entry else lowered.compile
            return interruptibly(job, do_chores=True)

        def plain(*arguments: Any, **static: Any) -> tuple[Any, Any]:
            return function(*arguments, **static), ()

        def attempts() -> Iterable[Callable[[], Any]]:
            if entry and (stored := entry.load(leaves)):
                yield lambda: stored
            for strategy in self._strategies(*arguments, **static) if self._strategies else ():
                yield functools.partial(compiled, strategy)
            yield functools.partial(compiled, CompileStrategy(plain, WIDE_VECTORS))

        def first_call(executable: Any) -> tuple[Any, Any]:
            def run(*leaves: Any) -> Any:
                return executable(*leaves)[0]

            def finish(*leaves: Any) -> Any:
                return interruptibly(lambda: jax.block_until_ready(run(*leaves)))

            call = finish if any(graph.may_be_slow for graph in graphs) else run
            return call, jax.block_until_ready(call(*leaves))

        for attempt in attempts():
            with suppress(jax.errors.JaxRuntimeError):
                return first_call(attempt())
        return first_call(compiled(CompileStrategy(plain, {})))  # this XLA lacks one of our options
