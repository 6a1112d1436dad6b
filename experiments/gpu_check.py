"""Compile every solver for an A100 without one, and print what a step costs.

Nothing runs. A wait is a loop or a branch whose course depends on data, so that the host has to ask
the device which way to go. Each is counted once, with the kernels inside it, however often it turns.
The waits are those of one step, or of one iteration of `newton`.
"""

import dataclasses
import re
import sys
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxdcop as jd
from jaxdcop._support.trees import as_batch, take
from jaxdcop.benchmarks.cec.suite import PAPER_PROBLEMS
from jaxdcop.compilation.executables import ExecutableCache
from jaxdcop.methods.choice import method_for
from jaxdcop.methods.plan import make_plan
from jaxdcop.methods.solver import ready_to_trace
from jaxdcop.methods.step import step
from jaxdcop.optimizers import BY_NAME
from jaxdcop.problem.prepared import prepare
from jaxdcop.solving.environments import ProblemSequence
from jaxdcop.studies import batch, devices

RUNS, INSTANCES, MEMORY = 25, 256, 24 * 2**30
A100 = """
platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB" dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 8 } core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  device_memory_size: 85100068864 memory_bandwidth: 2039040000000 l2_cache_size: 41943040
}"""
_KERNEL = re.compile(r" (fusion|custom-call|sort)\(|(?<![\[,]0\])\{[\d,]*\} copy\(")  # an empty array is not copied
_WAIT = re.compile(r" conditional\(| while\((?!.*known_trip_count)")


def step_of(name: str) -> tuple[Any, Any]:
    """One step of one run on G19, with its arguments. For `newton` it is a whole environment."""
    problem = jd.benchmarks.cec2006("g19")
    solver, schedule = ready_to_trace(jd.Solver(name)), jnp.asarray(jd.benchmarks.random_schedule(problem), float)
    if name == "newton":
        return lambda b: jd.solve(problem, b[None], solver=solver).x, schedule[0]
    sequence = ProblemSequence(prepare(problem, schedule[0]), schedule, schedule[0])
    size = sequence.problem.dimension
    plan = make_plan(solver, size, solver.optimizer.members(size, 0), 1000, 10, True)
    method, _ = method_for(solver, dataclasses.replace(plan, remainder=0), sequence.problem, schedule[0])
    environment = sequence.at(0)

    def first() -> Any:
        space = environment.space()
        run = method.enter(method.init(jax.random.key(0), space, None), space, jnp.bool(False))
        for _ in range(method.opening_steps):
            run = step(method, environment, run)
        return run

    return partial(step, method, environment), jax.eval_shape(first)


def report(name: str, function: Any, one: Any, instances: int, device: Any, is_step: bool = False) -> None:
    """For a batched function, and the arguments of one instance."""
    placed = jax.sharding.make_single_device_sharding(device)
    batch = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((instances, *leaf.shape), leaf.dtype, sharding=placed), one)
    lowered = jax.jit(function, donate_argnums=0 if is_step else ()).lower(batch)
    products = [line for line in lowered.as_text().splitlines() if "dot_general" in line]
    compiled = lowered.compile()
    computations = [part for part in compiled.as_text().split("\n\n") if not re.match(r"\s*%?\w*(fused|wrapped)", part)]
    whole = "\n".join(computations)
    iteration = whole if is_step else _iteration(computations)
    memory = compiled.memory_analysis()
    size = (memory.temp_size_in_bytes + memory.argument_size_in_bytes) / 2**20
    rough = sum("HIGHEST" not in line for line in products)
    waits = len(_WAIT.findall(iteration)) + 1  # the loop over steps or iterations is one too
    kernels = (len(_KERNEL.findall(text)) for text in (whole, iteration))
    print(f"{name:<22}{next(kernels):>8}{next(kernels):>11}{waits:>7}{rough:>7}{size:>9.1f}", flush=True)


def _iteration(computations: list[str]) -> str:
    """One of `newton`, with all that it calls: the innermost loop around that of the attempts to factorise."""
    by_name = {found[1]: part for part in computations if (found := re.match(r"\s*(?:ENTRY )?%?([\w.-]+) \(", part))}

    def with_callees(name: str) -> str:
        callees = set(re.findall(r"%([\w.-]+)", by_name[name])) & set(by_name) - {name}
        return "\n".join([by_name[name], *map(with_callees, callees)])

    bodies = re.findall(r"body=%?([\w.-]+)", "\n".join(computations))
    return min(filter(_WAIT.search, map(with_callees, bodies)), key=len)


def layer_of_qps(n: int, m: int, p: int) -> tuple[Any, Any]:
    """The gradient through a batch of QPs, as in `layers.py`, with the data of one."""

    def model(x: jax.Array, data: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        hessian, q, a, b, g, h = data
        with jax.default_matmul_precision("highest"):
            return x @ hessian @ x / 2 + q @ x, g @ x - h, a @ x - b

    problem = jd.Problem.from_function(model, x0=np.zeros(n))
    solve = jax.vmap(lambda data: jd.solve(problem, as_batch(data), solver="newton").x)
    shapes = [(n, n), (n,), (p, n), (p,), (m, n), (m,)]
    return jax.grad(lambda data: jnp.sum(solve(data) ** 2)), tuple(map(jnp.zeros, shapes))


def least_squares(device: Any) -> None:
    """How a study of 1,000 runs with a 50,000 × 10 matrix is cut to fit the memory."""
    matrix = np.random.default_rng(0).normal(size=(50_000, 10))
    problem = jd.Problem(lambda x, p: jnp.sum((matrix @ x - p) ** 2), bounds=(np.full(10, -5.0), np.full(10, 5.0)))
    solver, schedule = ready_to_trace(jd.Solver("mode")), np.arange(7.0)
    sequence = ProblemSequence(prepare(problem, 0.0), schedule, take(schedule, 0))
    method, _ = method_for(solver, make_plan(solver, 10, 100, 1000, 10, True), sequence.problem, 0.0)
    arguments = (method, [sequence], np.zeros(1, np.uint32), np.uint32(0))
    chunking, devices.memory_of = devices.Chunking(1000, batch.BatchLayout(1000, True)), lambda _: MEMORY
    while True:
        program = devices.ClassExecutable(
            ExecutableCache([device]), chunking, jax.tree.map(np.asarray, arguments), holds_python=True
        )
        print(
            f"least squares, {chunking.layout.runs} runs at a time: {program.executable.memory / 2**30:.1f} GiB",
            flush=True,
        )
        try:
            return program.check_memory()
        except devices.TooLarge as error:
            chunking = devices.with_less_memory(chunking, error.memory_ratio, 1)


def main() -> None:
    jax.config.update("jax_platforms", "cpu")
    device = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1").devices[0]
    print(
        f"float32: {RUNS} runs of G19, and the gradient through {INSTANCES} QPs (variables, inequalities, equalities)"
    )
    print(f"{'':<22}{'kernels':>8}{'in a step':>11}{'waits':>7}{'TF32':>7}{'MiB':>9}")
    for name in sys.argv[1:] or [*BY_NAME, "layers"]:
        if name == "layers":
            for sizes in ((5, 10, 0), (30, 30, 10)):
                report(f"QPs {sizes}", *layer_of_qps(*sizes), INSTANCES, device)
        else:
            function, one = step_of(name)
            report(name, jax.vmap(function), one, RUNS, device, is_step=name != "newton")
    jax.config.update("jax_enable_x64", True)
    problems = map(jd.benchmarks.cec2006, PAPER_PROBLEMS)
    pairs = ((problem, jd.benchmarks.random_schedule(problem)) for problem in problems)
    sequences = [ProblemSequence(prepare(problem, b[0]), b, b[0]) for problem, b in pairs]
    classes = partial(batch.size_classes, sequences=sequences, announced=True)
    print("programs for the paper's problems:", {name: len(classes(jd.Solver(name))) for name in ("mode", "hybrid")})
    least_squares(device)


if __name__ == "__main__":
    main()
