import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import mlir

import ppl
from ppl.kernels.rowwise import in_turn
from ppl.runtime.cache import use_disk_cache
from ppl.staging import stage
from ppl.staging.store import Entry

SCRIPT = """
import json, sys, jax, jax.numpy as jnp, numpy as np, ppl
from ppl import dist

link, datum, size = sys.argv[1], float(sys.argv[2]), int(sys.argv[3])
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, _, **__: events.append(name))

@ppl.model
def model(y):
    x = ppl.sample("x", dist.Normal(0, 1))
    spread = jnp.linalg.cholesky(np.eye(size) * (1 + x**2))[0, 0] if size else 1.0
    ppl.observe("y", dist.Normal(getattr(jnp, link)(x), spread), y)

draws = ppl.fit(model(datum), "nuts", seed=0).posterior["x"].values
print(json.dumps([sum("jaxpr_to_mlir" in name for name in events), draws.mean()]))
"""


def run(cache, link="positive", datum=2.0, size=0, folder=None):
    """How many programs a new process lowers, and its posterior mean."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "PYTHONPATH"))}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, link, str(datum), str(size)],
        env=environment | {"PPL_CACHE_DIR": str(cache)},
        cwd=folder,
        capture_output=True,
        text=True,
    )
    assert done.stderr == ""
    return json.loads(done.stdout)


def test_a_script_run_again_lowers_nothing_and_is_never_stale(tmp_path):
    lowered, mean = run(tmp_path)
    assert lowered == 1 and mean == pytest.approx(1, abs=0.1)
    assert len(list(tmp_path.rglob("*-cache"))) == 1
    assert run(tmp_path) == [0, mean]
    assert run(tmp_path, datum=6.0) == [0, pytest.approx(3, abs=0.1)]
    assert run(tmp_path, link="negative") == [1, pytest.approx(-1, abs=0.1)]


@pytest.mark.study
def test_damage_and_new_source_code_compile_afresh(tmp_path):
    package = shutil.copytree(Path(ppl.__file__).parent, tmp_path / "ppl")
    cache = tmp_path / "cache"
    first = run(cache, folder=tmp_path)
    [entry] = cache.rglob("*-cache")
    entry.write_bytes(entry.read_bytes()[:-50])
    os.utime(entry, (1e9, 1e9))  # so that tidying does not notice
    assert run(cache, folder=tmp_path) == first
    assert run(cache, folder=tmp_path) == [0, first[1]]
    with open(package / "kernels" / "nuts.py", "a") as source:
        source.write("# changed\n")
    assert run(cache, folder=tmp_path) == first


@pytest.mark.study
def test_a_loop_that_calls_lapack_is_left_to_jax(tmp_path):
    assert run(tmp_path, size=30) == run(tmp_path, size=30)
    assert all(entry.name.startswith("jit_") for entry in tmp_path.rglob("*-cache"))


def test_a_primitive_of_ones_own_is_not_looked_up(monkeypatch):
    use_disk_cache()
    asked = []
    monkeypatch.setattr(Entry, "load", lambda entry, _: asked.append(entry.name))
    double = Primitive("double")
    double.def_abstract_eval(lambda x: x)
    mlir.register_lowering(double, mlir.lower_fun(lambda x: 2 * x, multiple_results=False))
    points = np.ones((2, 7))
    assert np.all(in_turn(stage(double.bind, points[0]), points) == 2) and not asked
    assert np.all(in_turn(stage(jax.lax.neg, points[0]), points) == -1) and asked
