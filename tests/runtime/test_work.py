import numpy as np
from numpy.testing import assert_array_equal

from ppl.runtime.work import Unit, stacked_records


def test_stacked_records_do_not_depend_on_where_chunks_end():
    rng = np.random.default_rng(0)
    for _ in range(50):
        whole = {"x": rng.normal(size=(3, 20, 2)), "empty": np.zeros((3, 20, 0), int)}
        units = []
        for chain in range(3):
            edges = [0, *np.sort(rng.integers(21, size=rng.integers(5))), 20]
            spans = map(slice, edges[:-1], edges[1:])
            units.append(
                Unit({}, parts=[{k: v[chain, s] for k, v in whole.items()} for s in spans])
            )
        length = rng.integers(1, 21)
        stacked = stacked_records(units, length)
        for name, rows in whole.items():
            assert_array_equal(stacked[name], rows[:, :length], strict=True)
