import errno
import itertools
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import ppl
from models import coin, eight_schools
from ppl import dist
from ppl.engines import Metropolis
from ppl.results.container import groups_of
from ppl.runtime import checkpoint, driver, storage
from ppl.runtime.work import Task
from tests.checks import fit_quietly
from tests.posteriordb import centred_schools
from tests.results.test_arviz import MODELS
from tests.runtime.toys import Slow


@pytest.fixture
def tasks(monkeypatch):
    """Makes each task one chunk and saves it at once. Gives the list of tasks that have run."""
    ran, run = [], Task.run
    monkeypatch.setattr(
        Task, "run", lambda task, target, _: ran.append(task) or run(task, target, 0)
    )
    monkeypatch.setattr(checkpoint.Checkpoint, "save_if_due", checkpoint.Checkpoint.save)
    monkeypatch.setattr(driver, "_POLL_SECONDS", None)  # so that no save comes before any work
    return ran


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_same_fit(first, second):
    assert dict(first.attrs) == dict(second.attrs)
    first, second = groups_of(first), groups_of(second)
    assert first.keys() == second.keys()
    assert [name for name in first if not first[name].identical(second[name])] == []


@pytest.mark.parametrize("engine", MODELS)
def test_resuming_from_any_save_gives_the_unbroken_fit(engine, tmp_path, tasks):
    model = MODELS[engine]()
    unbroken = ppl.fit(model, engine, checkpoint=tmp_path, seed=1)
    everything = len(tasks)
    for share in (1, 0.7, 0.3):
        saves = storage.segment_paths(tmp_path)
        for path in saves[int(np.ceil(share * len(saves))) :]:
            path.unlink()
        tasks.clear()
        assert_same_fit(ppl.fit(model, engine, checkpoint=tmp_path), unbroken)
        assert len(tasks) <= (0 if share == 1 else max(everything - 1, 0))
    assert_same_fit(ppl.fit(model, engine, seed=1), unbroken)


@pytest.mark.parametrize(
    ("build", "rewrite"),
    [(eight_schools.example, True), pytest.param(centred_schools, False, marks=pytest.mark.study)],
)
def test_a_run_that_divergences_cut_short_resumes_to_the_same_draws(
    build, rewrite, tmp_path, tasks
):
    model, settings = build(), {"draws": 4000, "checkpoint": tmp_path, "rewrite": rewrite}
    unbroken, _ = fit_quietly(model, "nuts", seed=1, **settings)
    assert unbroken.attrs["divergences"] or any("steps ×" in task.label for task in tasks)
    for share in (1, 0.9, 0.8):
        saves = storage.segment_paths(tmp_path)
        for path in saves[int(np.ceil(share * len(saves))) :]:
            path.unlink()
        assert_same_fit(fit_quietly(model, "nuts", **settings)[0], unbroken)


KILLED = """
import sys, time, ppl
from ppl.runtime.checkpoint import Checkpoint
from ppl.runtime.work import Task
from tests.results.test_arviz import MODELS

run = Task.run
Task.run = lambda task, target, _: time.sleep(0.05) or run(task, target, 0)
Checkpoint.save_if_due = Checkpoint.save
ppl.fit(MODELS[sys.argv[1]](), sys.argv[1], seed=1, checkpoint=sys.argv[2])
time.sleep(600)
"""
QUICK = ("importance", "metropolis", "smc")


@pytest.mark.parametrize(
    "engine",
    [e if e in QUICK else pytest.param(e, marks=pytest.mark.study) for e in MODELS if e != "exact"],
)
def test_a_killed_process_resumes(engine, tmp_path):
    rng = np.random.default_rng(0)
    process = subprocess.Popen([sys.executable, "-c", KILLED, engine, tmp_path])
    try:
        deadline = time.monotonic() + 300
        while len(storage.segment_paths(tmp_path)) < 2:
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.01)
        time.sleep(rng.uniform(0, 0.4))
    finally:
        process.send_signal(signal.SIGKILL)
        process.wait()
    model = MODELS[engine]()
    assert_same_fit(ppl.fit(model, engine, checkpoint=tmp_path), ppl.fit(model, engine, seed=1))


@pytest.mark.parametrize("engine", ["metropolis", "gibbs", "nuts"])
def test_more_draws_extend_a_finished_run(engine, tmp_path, tasks):
    model = MODELS[engine]()
    ppl.fit(model, engine, draws=730, checkpoint=tmp_path, seed=1)
    before = contents(tmp_path)
    tasks.clear()
    longer = ppl.fit(model, engine, draws=2500, checkpoint=tmp_path)
    assert tasks and all(task.chunk > 0 and "sampling" in task.label for task in tasks)
    assert before.items() <= contents(tmp_path).items()
    assert_same_fit(longer, ppl.fit(model, engine, draws=2500, seed=1))


def test_a_save_holds_only_the_new_draws(tmp_path, tasks):
    ppl.fit(coin.example(), Slow(), draws=500, checkpoint=tmp_path, seed=0)
    entries = itertools.chain(*map(storage.read_segment, storage.segment_paths(tmp_path)))
    assert sum(len(entry.records.get("position", ())) for entry in entries) == 2000


@ppl.model
def regression(x, y, sd=1.0, prior=dist.Normal):
    ppl.observe("y", dist.Normal(ppl.sample("b", prior(0, 1)) * x, float(sd)), y)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"model": regression([1, 2], [1, 3])}, "data 'y' differ"),
        ({"model": regression([1, 3], [1, 2])}, "data 'x' differ"),
        ({"model": regression([1, 2], [1, 2], "1.001")}, "'y' another density"),
        ({"model": regression([1, 2], [1, 2], prior=dist.Cauchy)}, "'b' was unknown Normal"),
        ({"engine": "gibbs"}, "engine was 'Metropolis', and is 'Gibbs'"),
        ({"engine": Metropolis(scale=1)}, "engine.scale was None, and is 1"),
        ({"seed": 2}, "seed was 1, and is 2"),
        ({"chains": 2}, "chains was 4"),
        ({"init": {"b": 0}}, "init was None"),
    ],
)
def test_another_fits_checkpoint_is_refused_and_untouched(change, named, tmp_path):
    call = {"model": regression([1, 2], [1, 2]), "engine": "metropolis", "seed": 1}
    ppl.fit(**call, checkpoint=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ppl.InferenceError, match=named):
        ppl.fit(**call | change, checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_only_chains_can_change_their_draws(tmp_path):
    ppl.fit(coin.example(), "rejection", checkpoint=tmp_path)
    with pytest.raises(ppl.InferenceError, match="draws was 1000, and is 2000"):
        ppl.fit(coin.example(), "rejection", draws=2000, checkpoint=tmp_path)


def test_a_proposal_function_is_recognised_by_its_numbers(tmp_path):
    def fit(step):
        engine = Metropolis(proposal=lambda now: dist.Normal(now["theta"], step))
        return ppl.fit(coin.example(), engine, checkpoint=tmp_path, seed=0)

    assert_same_fit(fit(0.3), fit(0.3))
    with pytest.raises(ppl.InferenceError, match=r"step was 0\.3"):
        fit(0.2)


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[content.index(b"NUMPY") + 130] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("which", "damage"),
    [
        (-1, lambda path: path.write_bytes(path.read_bytes()[:-40])),
        (-1, lambda path: path.write_bytes(b"")),
        (-3, flip_a_byte),
        (-3, Path.unlink),
    ],
)
def test_a_damaged_file_costs_only_what_follows_it(which, damage, tmp_path, tasks):
    whole = ppl.fit(coin.example(), Slow(), draws=300, checkpoint=tmp_path, seed=0)
    saves = storage.segment_paths(tmp_path)
    lost = sum(e.stop - e.start for path in saves[which:] for e in storage.read_segment(path))
    damage(saves[which])
    tasks.clear()
    with pytest.warns(ppl.InferenceWarning, match="is damaged"):
        assert_same_fit(ppl.fit(coin.example(), Slow(), draws=300, checkpoint=tmp_path), whole)
    assert len(tasks) == lost
    assert_same_fit(ppl.fit(coin.example(), Slow(), draws=300, checkpoint=tmp_path), whole)


@pytest.mark.parametrize("full_until", [8, np.inf])
def test_a_full_disk_loses_nothing(full_until, tmp_path, tasks, monkeypatch):
    writes = itertools.count()

    def fsync(_):
        if 3 < next(writes) < full_until:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.warns(ppl.InferenceWarning, match="No space left.*intact"):
            first = ppl.fit(coin.example(), Slow(), draws=300, checkpoint=tmp_path, seed=0)
    tasks.clear()
    assert_same_fit(ppl.fit(coin.example(), Slow(), draws=300, checkpoint=tmp_path), first)
    assert bool(tasks) == (full_until == np.inf)


def test_a_second_process_is_turned_away(tmp_path):
    holder = (
        "import fcntl,sys; fcntl.flock(f := open(sys.argv[1], 'ab'), fcntl.LOCK_EX); input('\\n')"
    )
    command = [sys.executable, "-uc", holder, tmp_path / storage.LOCK]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.raises(ppl.InferenceError, match="Another fit is using"):
            ppl.fit(coin.example(), Slow(), checkpoint=tmp_path)
        other.kill()
    ppl.fit(coin.example(), Slow(), checkpoint=tmp_path, seed=0)


def test_other_files_are_never_overwritten(tmp_path):
    (tmp_path / "thesis.txt").write_text("mine")
    for path in (tmp_path, tmp_path / "thesis.txt"):
        with pytest.raises(ppl.InferenceError, match="not a checkpoint"):
            ppl.fit(coin.example(), Slow(), checkpoint=path)
    assert contents(tmp_path) == {"thesis.txt": b"mine"}


@pytest.mark.parametrize(
    ("text", "message"), [('{"format_version": 3}', "Upgrade"), ("{", "damaged")]
)
def test_an_unreadable_manifest_is_refused(text, message, tmp_path):
    (tmp_path / storage.MANIFEST).write_text(text)
    with pytest.raises(ppl.InferenceError, match=message):
        ppl.fit(coin.example(), Slow(), checkpoint=tmp_path)


def test_a_refused_call_does_not_block_the_corrected_one(tmp_path):
    with pytest.raises(ppl.ModelError):
        ppl.fit(coin.example(), Slow(), init={"theta": 2}, checkpoint=tmp_path)
    ppl.fit(coin.example(), Slow(), init={"theta": 0.2}, checkpoint=tmp_path, seed=0)


def test_no_flipped_bit_gives_a_raw_error_or_other_content(tmp_path):
    path = storage.segment_path(tmp_path, 1)
    storage.write_segment(path, [storage.Entry("a", 0, 0, 1, {"x": np.arange(3.0)}, {})])
    content, damaged = path.read_bytes(), 0
    for bit in range(0, 8 * len(content), 3):
        flipped = bytearray(content)
        flipped[bit // 8] ^= 1 << bit % 8
        path.write_bytes(flipped)
        try:
            [entry] = storage.read_segment(path)
            assert entry.label == "a" and list(entry.state["x"]) == [0, 1, 2]
        except storage.Damaged:
            damaged += 1
    assert damaged > len(content)


def test_an_unreadable_file_is_named_and_kept(tmp_path, monkeypatch):
    ppl.fit(coin.example(), Slow(), checkpoint=tmp_path, seed=0)
    names, read = sorted(os.listdir(tmp_path)), Path.read_bytes

    def refusing(path):
        if path.suffix == ".npz":
            raise PermissionError(errno.EACCES, "Permission denied")
        return read(path)

    monkeypatch.setattr(Path, "read_bytes", refusing)
    with pytest.raises(ppl.InferenceError, match=r"00000001\.npz cannot be read: Permission"):
        ppl.fit(coin.example(), Slow(), checkpoint=tmp_path)
    assert sorted(os.listdir(tmp_path)) == names


def test_a_browsed_folder_on_a_file_system_without_locks_is_used(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    (tmp_path / ".DS_Store").touch()
    monkeypatch.setattr("fcntl.flock", no_locks)
    with pytest.warns(ppl.InferenceWarning, match="cannot lock files"):
        ppl.fit(coin.example(), Slow(), checkpoint=tmp_path, seed=0)
    assert storage.segment_paths(tmp_path)
