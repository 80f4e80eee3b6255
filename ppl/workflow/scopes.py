"""The variables that a function reads from outside itself, and copies of it that see others.

The plain functions that it calls are followed, if they are of its module or it closes over them.
"""

import contextlib
import dis
from collections.abc import Callable, Iterator, Mapping
from types import CellType, CodeType, FunctionType
from typing import Any


def _global_names(code: CodeType) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


def _cells(function: FunctionType) -> dict[str, CellType]:
    return dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))


def _read_by(function: FunctionType) -> dict[str, Any]:
    scope = function.__globals__
    found = {name: scope[name] for name in _global_names(function.__code__) if name in scope}
    for name, cell in _cells(function).items():
        with contextlib.suppress(ValueError):  # the variable has no value yet
            found[name] = cell.cell_contents
    return found


def _followed(function: Callable[..., Any]) -> list[FunctionType]:
    found = [function] if isinstance(function, FunctionType) else []
    for caller in found:
        for name, value in _read_by(caller).items():
            new = isinstance(value, FunctionType) and value not in found
            if new and (value.__globals__ is caller.__globals__ or name in _cells(caller)):
                found.append(value)
    return found


def outer_variables(function: Callable[..., Any]) -> dict[str, Any]:
    """Its globals and enclosing variables, by name. Of two with one name, the nearer is given."""
    return {k: v for f in reversed(_followed(function)) for k, v in _read_by(f).items()}


def rebound(function: Callable[..., Any], changes: Mapping[str, Any]) -> Callable[..., Any]:
    """A copy that sees other values of some `outer_variables`. The originals are not touched."""
    old, copies = outer_variables(function), {}
    for f in _followed(function):
        cells = tuple(CellType() for _ in _cells(f))
        copies[f] = FunctionType(f.__code__, dict(f.__globals__), None, f.__defaults__, cells)
        copies[f].__kwdefaults__ = f.__kwdefaults__
    for original, copy in copies.items():
        for name, value in _read_by(original).items():
            if name in changes and value is old[name]:
                value = changes[name]
            elif isinstance(value, FunctionType):
                value = copies.get(value, value)
            if name in _cells(copy):
                _cells(copy)[name].cell_contents = value
            else:
                copy.__globals__[name] = value
    return next(iter(copies.values()), function)
