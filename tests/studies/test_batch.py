"""`run`: the batch gives what `solve` gives, in any company and layout."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SOLVERS, tracing_events

import jaxdcop as jd
from jaxdcop._support.draws import name_tag
from jaxdcop._support.kernels import joins_large_loops
from jaxdcop.benchmarks import cec2006, random_schedule
from jaxdcop.compilation.executables import ExecutableCache
from jaxdcop.methods.choice import method_for
from jaxdcop.methods.plan import make_plan
from jaxdcop.methods.solver import ready_to_trace
from jaxdcop.problem.prepared import prepare
from jaxdcop.solving.environments import ProblemSequence
from jaxdcop.studies.batch import BatchLayout, run_key, size_classes, solve_class

pytestmark = pytest.mark.xdist_group("batch")
OWN = jd.Problem(
    objective=lambda x, p: (x[0] - p["target"]) ** 2,
    equalities=lambda x, p: 1e-3 * (x[0] - 1),
    bounds=lambda p: (jnp.zeros(1), 2 + p["target"][None]),
    name="own",
)
MIX = ["g12", (OWN, {"target": np.linspace(0.5, 1.5, 7)}), "g06"]  # one size class, padded in D, K and E


def sequence_of(problem):
    b = jnp.asarray(random_schedule(problem))
    return ProblemSequence(prepare(problem, b[0]), b, b[0])


def same(a, b):
    for field in a:
        np.testing.assert_allclose(a[field], b[field], rtol=1e-9, atol=1e-12, err_msg=field)


@pytest.mark.parametrize(("solver", "name"), [("mode", "own"), ("ga-mpc", "own"), ("cpso", "g06"), ("dycode", "own")])
@pytest.mark.slow
def test_padding_never_reaches_a_result(solver, name):
    results = jd.run(MIX, solver, runs=3, evaluations=450, seed=7)
    case = MIX[1] if name == "own" else (cec2006(name), random_schedule(cec2006(name)))
    alone = jd.solve(*case, key=run_key(7, name_tag(name), 2), solver=solver, evaluations=450)
    batched = {field: array[2] for field, array in results.arrays(name).items()}
    same(
        {
            "x": alone.x,
            "f": alone.f,
            "spent": alone.evaluations,
            "history_f": alone.history.f,
            "changed": alone.changed,
        },
        batched,
    )
    assert results.arrays("own")["sensitive"].shape == (3, 7, 0) and results.arrays("g06")["x"].shape == (3, 7, 2)


@pytest.mark.parametrize(("solver", "announced"), [("mode", True), ("hybrid", True), ("shade", False)])
@pytest.mark.slow
def test_the_wide_layout_of_a_gpu_gives_the_same_results(solver, announced):
    problems = ["g06", "g04"] if solver == "hybrid" else MIX
    narrow, wide = (
        jd.run(problems, solver, runs=3, evaluations=450, seed=7, announced=announced, wide=w) for w in (False, True)
    )
    for problem in narrow.problems:
        a, b = narrow.arrays(problem), wide.arrays(problem)
        if solver == "hybrid":  # rounding decides when a descent ends, so only the optima must agree
            np.testing.assert_allclose(a["f"], b["f"], rtol=1e-8)
        else:
            same(a, b)


def test_a_run_is_the_same_on_one_device_alone_and_in_other_chunks(monkeypatch):
    together = jd.run(MIX, runs=3, evaluations=450, seed=7).arrays("g06")
    first = jax.devices()[:1]
    monkeypatch.setattr(jax, "devices", lambda: first)
    alone = jd.run("g06", runs=5, evaluations=450, seed=7, chunk=2)
    assert alone.manifest["devices"] == "1 × cpu" and alone.to_frame().run.tolist() == np.repeat(range(5), 7).tolist()
    same(together, {field: array[:3] for field, array in alone.arrays("g06").items()})


def test_a_sweep_and_its_budgets_compile_once():
    jd.run(MIX, runs=3, evaluations=450)
    with tracing_events() as events:
        results = jd.run(
            MIX, runs=3, evaluations=[450, 950], sweep={"step": [0, 0.5], "share": [0.2, 1], "copies": [3]}
        )
    assert not [event for event, _ in events if "trace" not in event]
    assert results.solvers[-1] == "mode[step=0.5, share=1, copies=3]" and len(results.to_frame()) == 4 * 2 * 3 * 3 * 7


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_batch_lowers_for_cuda_with_no_callback(solver):
    solver = ready_to_trace(jd.Solver(solver))
    sequences = [sequence_of(cec2006(name)) for name in ("g06", "g24")]
    plan = make_plan(solver, 2, solver.optimizer.members(2, 0), 1000, 10, True)
    method, _ = method_for(solver, plan, sequences[0].problem, sequences[0].previous)
    batch = jax.jit(lambda *arguments: solve_class(BatchLayout(4, True), method, sequences, *arguments))
    text = jax.export.export(batch, platforms=["cuda"])(
        np.zeros(2, "uint32"), np.uint32(0), np.zeros(4, "uint32")
    ).mlir_module()
    assert "stablehlo.while" in text and "python" not in "".join(
        line for line in text.splitlines() if "custom_call" in line
    )


@pytest.mark.skipif(not joins_large_loops(), reason="this release of XLA joins only small loops")
@pytest.mark.parametrize("solver", ["mode", "hybrid"])
@pytest.mark.slow
def test_nothing_in_a_study_keeps_xla_from_joining_its_loops_on_a_cpu(solver):
    """A sort, a `top_k` or a matrix product anywhere in a step would prevent it, and make the step much slower."""
    solver = ready_to_trace(jd.Solver(solver))
    sequence = sequence_of(cec2006("g07"))
    plan = make_plan(solver, 10, solver.optimizer.members(10, 0), 1000, 10, True)
    method, _ = method_for(solver, plan, sequence.problem, sequence.previous)
    arguments = method, [sequence], np.zeros(1, "uint32"), np.uint32(0), np.zeros(2, "uint32")
    text = (
        ExecutableCache()
        .get(solve_class, *arguments, static=(BatchLayout(1, False),), holds_python=True)
        .flat.as_text()
    )
    assert [operation for operation in ("sort", "topk", "dot", "custom-call") if f" {operation}(" in text] == []
    assert "kind=kCustom" not in text  # a fusion that a library runs
    if jax.__version_info__ < (0, 12, 2):
        entry = text[text.index("\nENTRY") :]
        assert "xla_cpu_small_call" in entry and " while(" not in entry
    else:  # XLA limits the size of a joined loop, so only those inside a step are joined
        assert any("xla_cpu_small_call" in line and "/while/body/" in line for line in text.splitlines())


def test_captured_numpy_arrays_serve_both_precisions_in_one_process():
    weights = np.array([0.1, 0.2])
    problem = jd.Problem(objective=lambda x, p: jnp.sum(weights * x), bounds=([1, 1], [1, 1]))
    with jax.enable_x64(False):
        single = jax.jit(lambda x: (problem.evaluate(x, None).f, jax.jit(jd.Problem.evaluate)(problem, x, None).f))
        assert single(jnp.ones(2))[0].dtype == np.float32
        for _ in range(2):
            assert jd.run((problem, np.zeros(1)), runs=1, evaluations=100).to_frame().f[0] == 0.1 + 0.2
            assert (weights * jnp.ones(2)).dtype == single(jnp.ones(2))[1].dtype == np.float32


@pytest.mark.parametrize("name", ["g14", "g19", "g20"])
def test_benchmarks_with_tables_serve_both_precisions(name):
    problem = cec2006(name)
    evaluate = jax.jit(jax.vmap(lambda b: problem.evaluate(np.ones(len(problem.bounds[0])), b).f))
    double = evaluate(random_schedule(problem))
    with jax.enable_x64(False):
        np.testing.assert_allclose(evaluate(random_schedule(problem)), np.asarray(double), rtol=1e-6)


def test_optimizers_declare_what_shares_a_program_and_subclasses_do_not_inherit_it():
    class Mine(jd.optimizers.MODE): ...

    problems = [cec2006(name) for name in ("g06", "g12", "g11")]
    sequences = [sequence_of(problem) for problem in problems]
    classes = [size_classes(jd.Solver(each), sequences, True) for each in ("de2", "cpso", Mine())]
    assert classes == [[[0, 1, 2]], [[0, 1], [2]], [[0], [1], [2]]]
