"""What an engine hands to the driver: independent units, each advanced a chunk at a time."""

import math
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from ppl.machine import release_free_memory
from ppl.runtime.threads import side_by_side
from ppl.staging.rows import repeated

_BLOCK_ELEMENTS = 2**20

# A flat dict of NumPy arrays and numbers, so that it can be stored and sent as it is.
State = dict[str, Any]
# Arrays whose first axis runs over what a chunk produced.
Records = dict[str, np.ndarray]


class Chunk(NamedTuple):
    """The result of advancing a unit: its new state, and any rows to add to its records."""

    state: State
    records: Records = {}  # noqa: RUF012


class Work(Protocol):
    """One kind of unit, such as a chain. It holds settings only: all that changes is in the state.

    A chunk must depend on nothing but the arguments of ``advance``, never on the clock, and should
    take well under a second.
    """

    def advance(self, target: Any, state: State, rng: np.random.Generator) -> Chunk:
        """Do one chunk of work. It must not change ``state`` in place."""
        ...

    def progress(self, state: State) -> float:
        """The fraction done. The unit is finished at 1 or more."""
        ...


@dataclass
class Unit:
    """A unit's current state, and all that it has recorded.

    Large ``parts`` may be on disk, so read them through `records` or the functions below.
    """

    state: State
    chunks: int = 0
    parts: list[Records] = field(default_factory=list)

    def add(self, chunk: Chunk) -> None:
        self.state = chunk.state
        self.chunks += 1
        if chunk.records:
            self.parts.append(chunk.records)

    @property
    def records(self) -> Records:
        """The records of all chunks, joined along the first axis."""
        whole = joined(self.parts)
        self.parts = [whole] if whole else []
        return whole


def joined(parts: list[Records]) -> Records:
    """Records concatenated along the first axis."""
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: _concatenated([part[name] for part in parts if name in part]) for name in names}


def _concatenated(pieces: list[Any]) -> np.ndarray:
    """As ``np.concatenate``, but it reads pieces that are on disk one at a time."""
    if len(pieces) == 1:
        return np.asarray(pieces[0])
    if all(isinstance(piece, np.ndarray) for piece in pieces):
        return np.concatenate(pieces)
    ends = np.cumsum([len(piece) for piece in pieces])
    whole = np.empty((ends[-1], *pieces[0].shape[1:]), np.result_type(*{p.dtype for p in pieces}))
    for piece, end in zip(pieces, ends, strict=True):
        whole[end - len(piece) : end] = np.asarray(piece)
    return whole


def _rows(pieces: Iterable[Any], start: int, stop: int) -> Iterator[Any]:
    """The parts of consecutive pieces that hold these rows of the whole."""
    for piece in pieces:
        if start < len(piece) or start == 0:
            yield piece[start:stop]
        start, stop = max(start - len(piece), 0), stop - len(piece)
        if stop <= 0:
            return


def _first_rows(units: list[Unit], name: str, length: int) -> list[Any]:
    each = ([part[name] for part in unit.parts if name in part] for unit in units)
    return [rows for pieces in each for rows in _rows(pieces, 0, length)]


def stacked_records(
    units: list[Unit],
    length: int,
    convert: Mapping[str, Callable[[np.ndarray], Records]] = {},
    only: Iterable[str] | None = None,
) -> Records:
    """The first rows of each unit's records, with the units on a new first axis.

    A record named in ``convert`` is replaced by those that its function makes from its rows, a
    block at a time, so that both are never whole in memory. ``only`` names the records wanted.
    """
    stacked: Records = {}
    for name in only or dict.fromkeys(name for part in units[0].parts for name in part):
        pieces = _first_rows(units, name, length)
        if name in convert:
            stacked |= _converted(pieces, convert[name])
        else:
            stacked[name] = np.array(pieces[0]) if len(pieces) == 1 else _concatenated(pieces)
    count = len(units)
    return {name: x.reshape(count, len(x) // count, *x.shape[1:]) for name, x in stacked.items()}


def _converted(pieces: list[Any], function: Callable[[np.ndarray], Records]) -> Records:
    count = sum(map(len, pieces))
    blocks = min(count * math.prod(pieces[0].shape[1:]) // _BLOCK_ELEMENTS + 1, count)
    if blocks <= 1:
        return function(_concatenated(pieces))
    release_free_memory()  # what compiling and sampling left, before the peak
    results: Records = {}

    def fill(span: tuple[int, int]) -> None:
        for name, rows in function(_concatenated(list(_rows(pieces, *span)))).items():
            if name not in results:
                results[name] = np.empty((count, *rows.shape[1:]), rows.dtype)
            results[name][slice(*span)] = rows

    first, *others = pairwise(np.linspace(0, count, blocks + 1).astype(int))
    with repeated(blocks):
        fill(first)  # alone, because it allocates the results
        side_by_side(fill, others)
    return results


def generator(seed: int, label: str, *numbers: int) -> np.random.Generator:
    """An independent random generator for each label and, in a phase, each unit and chunk."""
    key = (zlib.crc32(label.encode()), *numbers)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


class Task(NamedTuple):
    """The next chunks of one unit. Each has its own generator, so batching changes no draw."""

    work: Work
    state: State
    seed: int
    label: str
    unit: int
    chunk: int

    @np.errstate(all="ignore")
    def run(self, target: Any, seconds: float) -> list[Chunk]:
        """Advance the unit for about this long, and by at least one chunk."""
        deadline = time.monotonic() + seconds
        state, chunks = self.state, list[Chunk]()
        while not chunks or (self.work.progress(state) < 1 and time.monotonic() < deadline):
            rng = generator(self.seed, self.label, self.unit, self.chunk + len(chunks))
            state, records = self.work.advance(target, state, rng)
            chunks.append(Chunk(_in_numpy(state), _in_numpy(records)))
            state = chunks[-1].state
        return chunks


def _in_numpy(arrays: dict[str, Any]) -> dict[str, np.ndarray]:
    # One memory order, so that sums come out the same from a state that was stored or sent.
    return {name: np.asarray(value, order="C") for name, value in arrays.items()}


def first_unit(state: State) -> Unit:
    return Unit(_in_numpy(state))
