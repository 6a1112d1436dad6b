"""A study never solves, resumes or scores another problem than the one that was asked for."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import support

import jaxdcop as jd
from jaxdcop._support.draws import folded, seed_of
from jaxdcop.cli import main
from jaxdcop.problem.prepared import prepare
from jaxdcop.studies import devices, runner
from jaxdcop.studies.user_code import forget_files, load_object

pytestmark = pytest.mark.xdist_group("identity")
SMALL = {"solvers": "mode[population_size=10]", "runs": 2, "evaluations": 30, "progress": False}


def shifted(offset):
    return jd.Problem(lambda x, p: (x[0] - p) ** 2 + offset(), bounds=([-1.0], [1.0]), name="=1+1"), np.zeros(1)


def test_each_file_has_its_own_neighbours_and_is_read_afresh(tmp_path):
    source = (
        "import data, jax.numpy as jnp\nkind = jnp.ones(1).dtype\ndef late():\n    import data\n    return data.level\n"
    )
    for folder, level in (("a", 1), ("b", 2), ("a", 3)):
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / "model.py").write_text(source)
        (tmp_path / folder / "data.py").write_text(f"level = {level}\n")
        forget_files()
        with jax.enable_x64(level == 3):
            assert load_object(f"{tmp_path / folder}/model.py:kind")[1] == ("float64" if level == 3 else "float32")
        assert load_object(f"{tmp_path / folder}/model.py:data")[1].level == level
    late = [load_object(f"{tmp_path / folder}/model.py:late")[1] for folder in "ab"]
    assert [function() for function in late] == [3, 2] and "data" not in sys.modules


@pytest.mark.slow
def test_an_edited_key_is_refused_and_a_name_is_no_formula(tmp_path):
    one, other = (shifted(lambda key=jax.random.key(seed): jax.random.normal(key)) for seed in (1, 2))  # noqa: B008
    jd.run(one, out=tmp_path, **SMALL)
    with pytest.raises(ValueError, match="defined differently"):
        jd.run(other, out=tmp_path, **SMALL)
    assert ",'=1+1," in (tmp_path / "results.csv").read_text() and jd.load(tmp_path).problems == ["=1+1"]


@pytest.mark.slow
def test_a_study_of_a_captured_array_resumes_whatever_was_solved_before(tmp_path):
    def model(target):
        return jd.Problem(lambda x, p: jnp.sum((x - target) ** 2), bounds=([-1.0], [1.0]), name="own"), np.zeros(1)

    target = np.full(3, 0.1)
    with jax.enable_x64(False):
        jitted = jax.jit(lambda x: x - target)  # it holds JAX's float32 copy
        jitted(1.0)
        jd.solve(*model(target), key=support.KEY, solver=SMALL["solvers"], evaluations=30)
        jd.run(model(target), out=tmp_path, **SMALL)
        assert jax.jit(lambda x: x * target)(1.0).dtype == np.float32
        assert jd.run(model(target.copy()), out=tmp_path, **SMALL | {"runs": 3}).to_frame().run.max() == 2


@pytest.mark.slow
def test_a_problem_is_recognised_after_an_upgrade_of_jax(tmp_path):
    jd.run(shifted(lambda: 1.0), out=tmp_path, **SMALL)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    manifest["problems"]["=1+1"] |= {"traced_with": "an older JAX", "fingerprint": "0" * 32}
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    jd.run(shifted(lambda: 1.0), out=tmp_path, **SMALL)
    with pytest.raises(ValueError, match="defined differently"):
        jd.run(shifted(lambda: 1.00001), out=tmp_path, **SMALL)


@pytest.mark.slow
def test_a_callback_gets_float64_and_its_references_are_never_reused(tmp_path):
    (tmp_path / "model.py").write_text(
        "import jax, numpy as np, jaxdcop as jd\n"
        "def outside(x):\n    assert x.dtype == np.float64\n    return np.asarray(x)[..., 0] ** 2\n"
        "def f(x, p):\n"
        "    return jax.pure_callback(outside, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method='expand_dims')\n"
        "model = jd.Problem(f, bounds=([-1.0], [1.0])), np.zeros(1)\n"
    )
    jax.config.update("jax_enable_x64", False)
    try:
        assert main(f"run --problems {tmp_path}/model.py:model --runs 2 --out {tmp_path}/out".split()) == 0
        assert jd.run(f"{tmp_path}/model.py:model", **SMALL).to_frame().f.max() < 0.1
    finally:
        jax.config.update("jax_enable_x64", True)
    problem = prepare(load_object(f"{tmp_path}/model.py:model")[1][0], 0.0)
    assert jd.benchmarks.optima.environment_key(problem, 0.0) is None


@pytest.mark.slow
def test_chunks_shrink_to_the_memory_and_change_no_result(monkeypatch):
    problem, options = shifted(lambda: 0.0), SMALL | {"runs": 8}
    whole, call = jd.run(problem, **options), devices.ClassExecutable.__call__

    def short_of_memory(program, runs):
        if len(runs) > 4:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")
        return call(program, runs)

    monkeypatch.setattr(runner.ClassExecutable, "__call__", short_of_memory)
    parts = jd.run(problem, **options)
    assert len(parts._chunks) > len(whole._chunks) and parts.to_frame().equals(whole.to_frame())


def test_products_are_taken_in_full_precision():
    problem = jd.Problem(lambda x, _: jnp.sum((jnp.ones((7, 2)) @ x) ** 2), x0=[0.0, 0.0])
    text = jax.jit(lambda schedule: jd.solve(problem, schedule, solver="newton").f).lower(np.zeros(1)).as_text()
    of_the_problem = [line for line in text.splitlines() if "dot_general" in line and "7x" in line]
    assert of_the_problem and all("HIGHEST" in line for line in of_the_problem)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_an_rbg_key_gives_the_same_run_under_vmap(kind):
    keys = jax.random.split(jax.random.key(0, impl=kind), 3)
    seeds = jax.vmap(lambda key: seed_of(folded(key, jnp.uint32(2))))(keys)
    np.testing.assert_array_equal(seeds, [jax.random.bits(jax.random.fold_in(key, 2), (2,), "uint32") for key in keys])


@pytest.mark.slow
def test_a_raw_rbg_key_is_the_same_key():
    key = jax.random.key(3, impl="rbg")
    typed, raw = (support.solve("mode", {}, key=each, evaluations=100).x for each in (key, jax.random.key_data(key)))
    np.testing.assert_array_equal(typed, raw)
