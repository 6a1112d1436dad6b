"""A study's folder: resuming, extending, and refusing without loss."""

import errno
import json
import os
import shutil
import signal
import socket
import subprocess
import sys

import filelock
import jax
import numpy as np
import pandas as pd
import pytest

import jaxdcop as jd
from jaxdcop.cli.commands import main
from jaxdcop.studies import runner

pytestmark = pytest.mark.xdist_group("command")
STUDY = {"problems": "g06,g24", "runs": 5, "evaluations": 200, "chunk": 2}
FLAGS = ["run", *(part for name, value in STUDY.items() for part in (f"--{name}", str(value)))]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    jd.run(**STUDY, out=folder)
    return folder


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "study")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_same(folder, finished):
    assert (folder / "results.csv").read_bytes() == (finished / "results.csv").read_bytes()
    np.testing.assert_equal(jd.load(folder).arrays("g24"), jd.load(finished).arrays("g24"))
    assert not list(folder.glob("*.partial"))


def test_the_files_hold_the_results_and_need_only_numpy(finished):
    frame = jd.run(**STUDY).to_frame()
    pd.testing.assert_frame_equal(jd.load(finished).to_frame(), frame)
    table = pd.read_csv(finished / "results.csv").sort_values(["problem", "run", "environment"], ignore_index=True)
    pd.testing.assert_frame_equal(table, frame, check_dtype=False, rtol=1e-14)
    manifest = json.loads((finished / "manifest.json").read_text())
    assert (
        manifest["problems"]["g06"]["schedule"] == jd.benchmarks.random_schedule(jd.benchmarks.cec2006("g06")).tolist()
    )
    with np.load(finished / next(iter(manifest["chunks"])), allow_pickle=False) as arrays:
        assert arrays["1.x"].shape == (2, 7, 2)


def test_runs_solvers_and_budgets_are_added_without_redoing_any(copy):
    before = {path: path.stat().st_mtime_ns for path in copy.glob("solver*")}
    assert jd.run(**STUDY, out=copy).seconds["run"] == 0
    assert len(jd.run(**STUDY | {"runs": 3}, out=copy).to_frame()) == 2 * 3 * 7
    larger = STUDY | {"runs": 8, "solvers": ["mode[step=0]", "mode"], "evaluations": [200, 300]}
    jd.run(**larger, out=copy)
    assert before == {path: path.stat().st_mtime_ns for path in before}
    stored, fresh = (
        r.to_frame().set_index(["solver", "problem", "evaluations", "run", "environment"]).sort_index()
        for r in (jd.load(copy), jd.run(**larger))
    )
    pd.testing.assert_frame_equal(stored, fresh, check_exact=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed is 0, not 1"),
        ({"schedule_seed": 1}, "g06 has another schedule"),
        ({"problems": "g06"}, "problems are g06,g24, not g06"),
        ({"precision": "float32"}, "precision is float64"),
        ({"solvers": {"mode": "mode[step=1]"}}, "solver mode has other settings"),
    ],
)
def test_other_settings_are_refused(copy, change, message):
    before = contents(copy)
    with pytest.raises(ValueError, match=message):
        jd.run(**STUDY | change, out=copy)
    assert contents(copy) == before


def test_an_edited_problem_is_refused(tmp_path):
    def study(weights):
        problem = jd.Problem(objective=lambda x, p: weights @ x, bounds=([0, 0], [1, 1]))
        return jd.run((problem, np.zeros(1)), runs=1, evaluations=100, out=tmp_path)

    study(np.array([1.0, 2.0]))
    assert study(np.array([1.0, 2.0])).seconds["run"] == 0
    with pytest.raises(ValueError, match="defined differently"):
        study(np.array([1.0, 3.0]))


def test_only_overwrite_replaces_results_and_it_spares_other_files(copy):
    (copy / "notes.txt").write_text("mine")
    (copy / "manifest.json").unlink()
    with pytest.raises(ValueError, match="holds other results"):
        jd.run(**STUDY, out=copy)
    jd.run(**STUDY | {"runs": 2, "seed": 1}, out=copy, overwrite=True)
    assert jd.load(copy).to_frame().run.max() == 1 and (copy / "notes.txt").read_text() == "mine"


def test_a_second_writer_is_refused(copy):
    with filelock.FileLock(copy / ".lock"), pytest.raises(ValueError, match="another process is writing"):
        jd.run(**STUDY, out=copy)


@pytest.mark.parametrize(
    "damage", [lambda data: data[:1000], lambda data: data[:200] + b"??" + data[202:], lambda data: b""]
)
def test_a_damaged_chunk_is_named_kept_and_redone(copy, finished, damage):
    path = copy / "solver0-evaluations200-runs2-3.npz"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=f"{path.name}: damaged"):
        jd.load(copy)
    with pytest.warns(UserWarning, match="done again"):
        jd.run(**STUDY, out=copy)
    assert path.with_suffix(".damaged").exists()
    assert_same(copy, finished)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:50], "damaged"),
        (lambda text: text.replace('"format_version": 2', '"format_version": 4'), "format version 4"),
    ],
)
def test_a_damaged_or_newer_manifest_changes_nothing(copy, edit, message):
    (copy / "manifest.json").write_text(edit((copy / "manifest.json").read_text()))
    before = contents(copy)
    for call in (lambda: jd.load(copy), lambda: jd.run(**STUDY, out=copy)):
        with pytest.raises(ValueError, match=message):
            call()
    assert contents(copy) == before


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize("write", range(1, 8))
def test_a_full_disk_or_an_interrupt_at_any_write_resumes(finished, tmp_path, monkeypatch, capsys, write, fault):
    writes = iter(range(1, 99))

    def fsync(descriptor):
        if next(writes) == write:
            raise fault

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert main([*FLAGS, "--out", str(tmp_path)]) in (1, 130)
    assert "the same command resumes" in capsys.readouterr().err
    assert main([*FLAGS, "--out", str(tmp_path)]) == 0
    assert_same(tmp_path, finished)


# Dies at the n-th write: with half of the file written, or just after it got its name.
DYING = """
import os, signal, sys
from jaxdcop.cli.commands import main
moment, writes = sys.argv[1], iter(range(int(sys.argv[2]) - 1, -99, -1))
real = getattr(os, moment)
def die(target, *rest):
    real(target, *rest)
    if not next(writes):
        if moment == "fsync":
            os.ftruncate(target, os.fstat(target).st_size // 2)
        os.kill(os.getpid(), signal.SIGKILL)
setattr(os, moment, die)
main(sys.argv[3:])
"""


@pytest.mark.slow
def test_a_study_killed_again_and_again_ends_the_same(finished, tmp_path):
    kills = (("fsync", 1, 0), ("fsync", 3, 0), ("fsync", 5, 1), ("replace", 3, 2), ("fsync", 4, 3))
    for moment, write, chunks in kills:
        command = [sys.executable, "-c", DYING, moment, str(write), *FLAGS, "--out", str(tmp_path)]
        assert subprocess.run(command, capture_output=True).returncode == -signal.SIGKILL
        assert len(list(tmp_path.glob("solver*.npz"))) == chunks
    with pytest.warns(UserWarning, match="unfinished"):
        jd.load(tmp_path)
    jd.run(**STUDY, out=tmp_path)
    assert_same(tmp_path, finished)


def command(*arguments, **environment):
    return subprocess.Popen(
        [sys.executable, "-m", "jaxdcop", *map(str, arguments)],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


@pytest.mark.slow
def test_an_unwritable_cache_falls_back_to_compiling(finished, tmp_path):
    def run(out, cache):
        process = command(*FLAGS, "--out", tmp_path / out, JAXDCOP_CACHE_DIR=str(cache), JAX_NUM_CPU_DEVICES="2")
        assert "Traceback" not in process.communicate(timeout=300)[1] and process.returncode == 0
        assert_same(tmp_path / out, finished)

    (tmp_path / "file").touch()  # where a folder would have to be
    run("first", tmp_path / "file")


def loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 2]


@pytest.mark.slow
@pytest.mark.parametrize("devices", ["1", "2"])
def test_two_processes_return_every_run_once_and_one_writes(finished, tmp_path, devices):
    joining = loopback()
    peers = [
        command(*FLAGS, *joining, "--process-id", n, "--out", tmp_path / str(n), JAX_NUM_CPU_DEVICES=devices)
        for n in (0, 1)
    ]
    try:
        outputs = [peer.communicate(timeout=300) for peer in peers]
    finally:
        for peer in peers:
            peer.kill()
    assert [peer.returncode for peer in peers] == [0, 0], outputs
    assert "in 2 processes" in outputs[0][0] and "mean f" not in outputs[1][0] and not (tmp_path / "1").exists()
    if devices == "1":  # the chunks are then the same, and so is the rounding
        assert_same(tmp_path / "0", finished)
    pd.testing.assert_frame_equal(jd.load(tmp_path / "0").to_frame(), jd.load(finished).to_frame(), rtol=1e-9)


@pytest.mark.slow
def test_sigterm_ends_processes_that_have_joined(tmp_path):
    joining = [*loopback(), "--runs", 100_000, "--out", tmp_path]
    peers = [command(*FLAGS, *joining, "--process-id", n, JAX_NUM_CPU_DEVICES="2") for n in (0, 1)]
    try:
        assert "in 2 processes" in peers[0].stdout.readline()
        for peer in peers:
            peer.terminate()
        assert [peer.wait(timeout=60) for peer in peers] == [-signal.SIGTERM] * 2
    finally:
        for peer in peers:
            peer.kill()
            peer.communicate()


# Process 0 works alone for longer than JAX lets the others wait at its shutdown barrier.
LINGERING = """
import sys, time, warnings, jax, jaxdcop as jd
from jaxdcop.studies import runner
coordinator, number, out = sys.argv[1:]
jax.distributed.initialize(
    coordinator, 2, int(number), shutdown_timeout_seconds=8, coordinator_bind_address=coordinator
)
runner.find_references = lambda *arguments, **options: time.sleep(12)
with warnings.catch_warnings(record=True) as said:
    results = jd.run("g06,g24", runs=5, evaluations=200, chunk=2, out=out, progress=False)
print(results.manifest["complete"], any("lack the runs" in str(each.message) for each in said))
"""


@pytest.mark.slow
def test_the_others_wait_for_process_0_and_say_when_their_results_are_not_whole(copy):
    arguments, environment = [sys.executable, "-c", LINGERING, loopback()[1]], os.environ | {"JAX_NUM_CPU_DEVICES": "1"}
    peers = [subprocess.Popen([*arguments, n, copy], env=environment, stdout=subprocess.PIPE, text=True) for n in "01"]
    try:
        said = [peer.communicate(timeout=300)[0].split()[-2:] for peer in peers]
    finally:
        for peer in peers:
            peer.kill()
    assert [peer.returncode for peer in peers] == [0, 0] and said == [["True", "False"], ["False", "True"]]


def test_references_are_searched_on_the_device_that_was_asked_for(copy, monkeypatch):
    used = []
    monkeypatch.setattr(runner, "find_references", lambda *_, **__: used.append(jax.numpy.zeros(1).devices()))
    with jax.default_device(jax.devices()[1]):  # stands for a GPU
        jd.run(**STUDY, out=copy, device="cpu", references=True)
    assert used == [{jax.devices()[0]}]


@pytest.mark.slow
def test_a_missing_peer_is_a_time_out_with_a_message(tmp_path):
    alone = command(*FLAGS, *loopback(), "--process-id", 0, "--timeout", 1, "--out", tmp_path)
    assert "timed out after 1 s" in alone.communicate(timeout=120)[1] and alone.returncode == 1


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_plain_run_opens_no_socket(tmp_path):
    def sockets():
        return {
            link
            for entry in os.scandir("/proc/self/fd")
            if os.path.lexists(entry) and (link := os.readlink(entry)).startswith("socket:")
        }

    before = sockets()
    assert main([*FLAGS, "--out", str(tmp_path)]) == 0
    assert sockets() <= before and not jax.distributed.is_initialized()
