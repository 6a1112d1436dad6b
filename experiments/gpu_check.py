"""Compile every solver for an A100 without one, and print what a step costs.

Nothing runs. A wait is a loop or a branch whose course depends on data, so that the host has to ask
the device which way to go. Each is counted once, with the kernels inside it, however often it turns.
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
from jaxdcop._support.trees import take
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

RUNS, MEMORY = 25, 24 * 2**30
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


def report(name: str, device: Any) -> None:
    function, one = step_of(name)
    placed = jax.sharding.SingleDeviceSharding(device)
    runs = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((RUNS, *leaf.shape), leaf.dtype, sharding=placed), one)
    lowered = jax.jit(jax.vmap(function), donate_argnums=() if name == "newton" else 0).lower(runs)
    products = [line for line in lowered.as_text().splitlines() if "dot_general" in line]
    compiled = lowered.compile()
    computations = (part for part in compiled.as_text().split("\n\n") if not re.match(r"\s*%?\w*(fused|wrapped)", part))
    text, memory = "\n".join(computations), compiled.memory_analysis()
    waits = len(_WAIT.findall(text)) + (name != "newton")  # the loop over steps is one too
    size = (memory.temp_size_in_bytes + memory.argument_size_in_bytes) / 2**20
    rough = sum("HIGHEST" not in line for line in products)
    print(f"{name:<10}{len(_KERNEL.findall(text)):>8}{waits:>7}{rough:>7}{size:>9.1f}", flush=True)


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
    print(f"float32, {RUNS} runs of G19\n{'solver':<10}{'kernels':>8}{'waits':>7}{'TF32':>7}{'MiB':>9}")
    for name in sys.argv[1:] or BY_NAME:
        report(name, device)
    jax.config.update("jax_enable_x64", True)
    problems = map(jd.benchmarks.cec2006, PAPER_PROBLEMS)
    pairs = ((problem, jd.benchmarks.random_schedule(problem)) for problem in problems)
    sequences = [ProblemSequence(prepare(problem, b[0]), b, b[0]) for problem, b in pairs]
    classes = partial(batch.size_classes, sequences=sequences, announced=True)
    print("programs for the paper's problems:", {name: len(classes(jd.Solver(name))) for name in ("mode", "hybrid")})
    least_squares(device)


if __name__ == "__main__":
    main()
