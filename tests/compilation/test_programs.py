"""Kept programs: what is reused, what never is, and a cache that cannot mislead."""

import os
import shutil
import stat
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import BELOW, FAMILY, KEY, ROOT, schedule, solve, tracing_events

import jaxdcop as jd
from jaxdcop.compilation import disk, executables
from jaxdcop.compilation.packing import Packed, pack, unpack
from jaxdcop.problem.prepared import prepare
from jaxdcop.solving import dispatch, python_loop

pytestmark = pytest.mark.xdist_group("programs")


def at_one(objective):
    """f at x = 1, through a whole solve."""
    problem = jd.Problem(objective, bounds=([1.0], [1.0]))
    return float(jd.solve(problem, np.zeros(1), key=KEY, solver="mode", evaluations=200).f[0])


def compiled(events):
    return {name.removeprefix("jit(").removesuffix(")") for event, name in events if "backend_compile" in event}


def test_an_edited_function_gets_a_new_program_and_the_solver_none():
    at_one(lambda x, _: x[0])
    with tracing_events() as events:
        assert [at_one(lambda x, _: x[0] + 0.25), at_one(lambda x, _: x[0] - 0.25)] == [1.25, 0.75]
    assert "_answer" in compiled(events) and compiled(events) <= {"_answer", "_space"}


def test_a_changed_captured_value_is_seen_in_the_same_function():
    captured = {"array": np.ones(2000), "number": 1.0, "key": jax.random.key(0), "device": jnp.ones(2)}

    def objective(x, _):
        draw = jax.random.bernoulli(captured["key"], 0.5, (99,)).sum()
        return captured["number"] * x[0] + jnp.sum(captured["array"] * x[0]) + captured["device"].sum() + 0.001 * draw

    seen = [at_one(objective)]
    captured["array"][1000] = 3  # in place, and far from the ends that a printed array shows
    seen.append(at_one(objective))
    for name, value in (("number", 1.5), ("device", jnp.full(2, 5.0)), ("key", jax.random.key(3))):
        captured[name] = value
        seen.append(at_one(objective))
    assert np.diff(seen)[:3] == pytest.approx([2, 0.5, 8]) and seen[4] != seen[3]


def test_an_edited_derivative_rule_gets_a_new_program():
    def revision(slope):
        square = jax.custom_jvp(lambda x: x**2)
        square.defjvps(lambda tangent, _, x: slope * x * tangent)
        return prepare(jd.Problem(lambda x, _: square(x[0]), bounds=([0], [1])), 0.0).code

    assert revision(2.0) == revision(2.0) != revision(3.0)


def test_a_callback_is_never_kept_on_disk():
    def calling(value):
        return lambda x, _: jax.pure_callback(lambda: np.float32(value), jax.ShapeDtypeStruct((), "float32")) + 0 * x[0]

    assert [at_one(calling(2)), at_one(calling(3))] == [2, 3]


def test_another_precision_gets_another_program():
    def third(x, _):
        return x[0] / 3

    with jax.enable_x64(False):
        single = at_one(third)
    assert (single, at_one(third)) == (float(np.float32(1 / 3)), 1 / 3)


def test_both_loops_give_the_same_run_and_take_each_others_state():
    environments = schedule(BELOW, BELOW | {"centre": [0, 3]}, BELOW | {"b": [0, 0]})

    def run(state=None):
        return jd.solve(FAMILY, environments, key=KEY, state=state, solver="mode", evaluations=300)

    in_python, in_jit = run(), jax.jit(run)()
    chex.assert_trees_all_close(in_python, in_jit, atol=1e-9)
    chex.assert_trees_all_close(run(in_jit.state), jax.jit(run)(in_python.state), atol=1e-9)


@pytest.mark.parametrize("solver", ["mode", "newton"])
def test_a_state_a_progress_bar_and_another_length_compile_nothing(solver):
    first = solve(solver, BELOW, evaluations=300)
    longer = [BELOW | {"b": [0, 0]}, BELOW, BELOW]
    with tracing_events() as events:
        solve(solver, *longer, evaluations=300, state=first.state, progress=True)
        solve(solver, *longer, evaluations=300)
    assert not compiled(events)


@pytest.mark.parametrize("runs", [None, 2])
@pytest.mark.parametrize("progress", [False, True])
def test_a_schedule_of_several_blocks_is_solved_as_in_one_piece(runs, progress):
    problem = jd.Problem(lambda x, _: (x[0] - 2) ** 2, inequalities=lambda x, p: x - p, bounds=([-5.0], [5.0]))
    limits = np.repeat(np.sin(np.arange(50)), 3)  # an environment repeats across the end of a block
    assert len(limits) > 2 * dispatch._LONGEST_BLOCK
    result = jd.solve(problem, limits, solver="newton", runs=runs, progress=progress)
    shape = (150,) if runs is None else (runs, 150)
    np.testing.assert_allclose(result.x[..., 0], np.broadcast_to(limits, shape), atol=1e-6)
    np.testing.assert_array_equal(result.changed, np.broadcast_to(np.r_[False, np.diff(limits) != 0], shape))
    np.testing.assert_array_equal(result.state.params, np.broadcast_to(limits[-1], shape[:-1]))


@pytest.mark.slow
def test_a_plain_gradient_searches_with_the_kept_programs():
    solve("hybrid", BELOW, evaluations=1000)
    with tracing_events() as events:
        gradient = jax.grad(lambda s: jd.solve(FAMILY, s, key=KEY).f[0])(schedule(BELOW))
    np.testing.assert_allclose(gradient["b"][0], -2, rtol=1e-6)
    private = {name for name in compiled(events) if name.startswith("_")}
    assert not {name for name in private if hasattr(python_loop, name) or hasattr(dispatch, name)}


@pytest.mark.parametrize("single", [False, True])
def test_packing_keeps_every_bit(single):
    with jax.enable_x64(not single):
        tree = (
            jnp.array([np.nan, -0.0, 1e-30]),
            jnp.array([[True, False]]),
            jnp.uint32(2**32 - 1),
            jnp.int32(-7),
            jnp.ones(0),
        )
        packed = jax.jit(pack)(tree)
        for copy in (jax.jit(unpack)(packed), unpack(Packed(np.asarray(packed.words), packed.layout))):
            assert [(np.asarray(a).tobytes(), a.shape) for a in copy] == [
                (a.tobytes(), a.shape) for a in map(np.asarray, tree)
            ]


def test_the_cache_is_private_checked_bounded_and_can_be_off(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDCOP_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("JAXDCOP_CACHE_MB", "0.25")
    folder, contents = tmp_path / "compiled", {name: os.urandom(100_000) for name in "abc"}
    disk.write("a", contents["a"])
    disk.write("b", contents["b"])
    os.utime(folder / "b.program", (0, 0))
    disk.write("c", contents["c"])
    assert [disk.read(name) for name in "abc"] == [contents["a"], None, contents["c"]]
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, folder / "a.program")] == [0o700, 0o600]
    shutil.copy(folder / "a.program", folder / "b.program")
    (folder / "c.program").write_bytes((folder / "c.program").read_bytes()[:-1])
    assert disk.read("b") is disk.read("c") is None
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="others can write"):
        assert disk.read("a") is None
    monkeypatch.setenv("JAXDCOP_CACHE_MB", "0")
    disk.write("d", b"")
    assert disk.read("a") is None and not (folder / "d.program").exists()
    monkeypatch.setenv("JAXDCOP_CACHE_MB", "much")
    with pytest.raises(ValueError, match="JAXDCOP_CACHE_MB must be a number"):
        disk.read("a")


# Prints a result, and the programs that were lowered. The Cholesky factor is a LAPACK call.
SCRIPT = """
import jax, jax.numpy as jnp, numpy as np, jaxdcop as jd
lowered = []
listen = jax.monitoring.register_event_duration_secs_listener
listen(lambda event, _, **more: "mlir" in event and lowered.append(more["fun_name"]))
problem = jd.Problem(lambda x, p: jnp.linalg.cholesky(jnp.diag(x))[0, 0], bounds=([4.0], [4.0]))
result = jd.solve(problem, np.zeros(1), key=jax.random.key(0), solver="de1[population_size=4]", evaluations=8)
print(np.asarray(result.violation + result.f)[0], "jit(_tell)" in lowered, "jit(_answer)" in lowered)
"""


@pytest.mark.slow
def test_processes_fill_the_cache_at_once_reuse_it_mend_it_and_never_share_it_with_a_changed_package(tmp_path):
    def run(count=1, package=ROOT):
        environment = os.environ | {"JAXDCOP_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(package)}
        command = [sys.executable, "-c", SCRIPT]
        started = [
            subprocess.Popen(command, env=environment, cwd=tmp_path, stdout=subprocess.PIPE, text=True)
            for _ in range(count)
        ]
        return [process.communicate(timeout=300)[0].split() for process in started]

    assert [printed[0] for printed in run(2)] == ["2.0", "2.0"]
    entries = list((tmp_path / "cache/compiled").iterdir())
    assert {entry.suffix for entry in entries} == {".program"} and run() == [["2.0", "False", "False"]]
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    assert run() + run() == [["2.0", "True", "True"], ["2.0", "False", "False"]]

    copy = shutil.copytree(ROOT / "jaxdcop", tmp_path / "changed/jaxdcop")
    ranking = copy / "problem/points.py"
    ranking.write_text(ranking.read_text().replace("of_inequalities = ", "of_inequalities = 1 + "))
    assert executables.source_checksum(copy) != executables.source_checksum(ROOT / "jaxdcop")
    assert run(package=copy.parent) == [["3.0", "True", "True"]]


def test_the_display_says_that_something_compiles_in_plain_lines(capsys):
    problem = jd.Problem(lambda x, _: x[0] * np.random.default_rng().random(), bounds=([1.0], [1.0]))
    jd.solve(problem, np.zeros(2), key=KEY, solver="mode", evaluations=200, progress=True)
    shown = capsys.readouterr().err
    assert "compiling" in shown and "2 of 2 environments" in shown and "\r" not in shown and shown.count("\n") == 2
