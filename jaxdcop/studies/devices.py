"""Choosing devices, dividing a study into chunks that fit them, and compiling the batch for them.

A chunk is the set of runs that one call computes, and that is then saved as one file. Its runs are divided equally
among the devices. Each device works through its share in groups of `BatchLayout.runs`, vectorised with `vmap`.
The first chunk's size comes from estimates. `with_less_memory` and `with_less_time` correct it by measurements.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdcop._support.errors import InputError, one_of
from jaxdcop._support.kernels import joins_large_loops
from jaxdcop._support.trees import PyTree
from jaxdcop.compilation.executables import Device, ExecutableCache
from jaxdcop.compilation.packing import Packed, unpack
from jaxdcop.methods.solver import Solver
from jaxdcop.methods.step import Outcome
from jaxdcop.optimizers import Hybrid, Newton
from jaxdcop.problem.schedule import length_of
from jaxdcop.solving.padding import Shape
from jaxdcop.studies.batch import BatchLayout, RunInputs, solve_class
from jaxdcop.studies.description import Study

DEVICES = ("cpu", "gpu")

# The constants below are rough engineering estimates. They decide only how the work is divided.
# Time.
CHUNK_SECONDS = 30.0  # the target, so that a study shows progress and an interruption loses little
_OPERATIONS_PER_SECOND = {"cpu": 1e9, "gpu": 2e11}  # low on purpose; chunks after the first use the measured time
_SOLVER_OPERATIONS = 2000  # the solver's work per evaluation, in addition to the problem's
_ASSUMED_BUDGET = 10_000  # evaluations per environment, for a solver that has no budget
# Memory.
_MOST_VECTORISED_ON_CPU = 16  # runs; with the next limit, this keeps their state in the processor's cache
_CPU_CACHE_BYTES = 8 * 2**20
_RESULT_BYTES_ON_CPU = 64 * 2**20  # of one chunk, over all devices
_RESULT_BYTES_ON_GPU = 512 * 2**20  # of one chunk, on each device
_USABLE_MEMORY = 0.6  # the fraction of a device's memory that one executable may need
_ASSUMED_MEMORY = 8 * 2**30  # bytes, for a device that does not report its memory
_BYTES_PER_NUMBER = 8
_SCALAR_RESULTS = 8  # numbers stored for each environment: f, violation and so on
_POPULATION_COPIES = 12  # arrays of the population's size that are alive at one time
_DENSE_MATRICES = 20  # square matrices that an SQP step keeps alive
_LARGEST_PAIRWISE = 400  # the most members for which a matrix over all pairs is counted


def find_devices(device: str | None) -> list[Device]:
    """All devices of this kind, or by default those of JAX's default backend."""
    if device is None:
        return jax.devices()
    one_of("device", device, DEVICES)
    try:
        return jax.devices(device)
    except RuntimeError:
        raise InputError(
            f"device {device!r} was asked for, but JAX finds none. "
            'For a GPU, check its driver and install the extra: pip install ".[cuda13]"'
        ) from None


def describe_devices(devices: Sequence[Device]) -> str:
    description = f"{len(devices)} × {devices[0].device_kind}"
    processes = len({device.process_index for device in devices})
    return f"{description} in {processes} processes" if processes > 1 else description


def memory_of(device: Device) -> int:
    """In bytes."""
    if device.platform != "cpu":
        statistics = jax.local_devices(backend=device.platform)[0].memory_stats() or {}
        return int(statistics.get("bytes_limit", _ASSUMED_MEMORY))
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return _ASSUMED_MEMORY


class Chunking(NamedTuple):
    runs: int  # in one chunk, over all devices; a multiple of the number of devices times `layout.runs`
    layout: BatchLayout


def plan_chunks(
    study: Study,
    solver: Solver,
    shapes: Sequence[Shape],
    devices: Sequence[Device],
    chunk: int | None,
    wide: bool | None,
) -> Chunking:
    """Equal chunks that fit the devices. `chunk` and `wide` are the user's choices, if any.

    A CPU is fastest with few runs at a time, whose state stays in its cache. A GPU is given as many as fit.
    """
    on_cpu = devices[0].platform == "cpu"
    if wide is None:
        wide = not on_cpu

    result_bytes = _result_bytes(study, shapes)
    working_bytes = max(_working_bytes(solver, shape) for shape in shapes)
    if wide:
        working_bytes *= len(shapes)
    run_bytes = working_bytes + result_bytes
    available_bytes = memory_of(devices[0]) // 2
    if run_bytes > available_bytes:
        raise InputError(
            f"one run of {solver.name} needs about {run_bytes / 2**30:,.0f} GiB, over half of the "
            "device's memory. Lower population_size, history or the number of environments."
        )

    runs_in_time = int(CHUNK_SECONDS * _OPERATIONS_PER_SECOND["cpu" if on_cpu else "gpu"] / _operations(study))
    if any(case.problem.black_box for case in study.cases):
        most_per_device = 1  # padding a longer chunk would waste evaluations, and an exception would lose more
    elif chunk is not None:
        most_per_device = math.ceil(chunk / len(devices))
    elif on_cpu:
        most_per_device = min(runs_in_time, _RESULT_BYTES_ON_CPU // result_bytes // len(devices))
    else:
        most_per_device = min(runs_in_time, available_bytes // run_bytes, _RESULT_BYTES_ON_GPU // result_bytes)
    per_device = _equal_part(math.ceil(study.runs / len(devices)), most_per_device)

    if not on_cpu:
        vectorised = _equal_part(per_device, available_bytes // working_bytes)
    elif isinstance(solver.optimizer, Hybrid | Newton):
        vectorised = 1  # its runs take different branches, and under `vmap` each would execute all of them
    elif joins_large_loops():
        vectorised = 1  # `vmap` takes longer to compile, and saves little time where loops are joined
    else:
        vectorised = _equal_part(per_device, min(_MOST_VECTORISED_ON_CPU, _CPU_CACHE_BYTES // working_bytes))
    groups = math.ceil(per_device / vectorised)
    return Chunking(runs=len(devices) * vectorised * groups, layout=BatchLayout(vectorised, wide))


def _equal_part(total: int, largest: int) -> int:
    """The size of each part, if `total` is covered by the fewest equal parts of size at most `largest`."""
    parts = math.ceil(total / max(largest, 1))
    return math.ceil(total / parts)


def _operations(study: Study) -> float:
    """An estimate of the arithmetic operations in one run of every problem."""
    budget = max(study.evaluations) or _ASSUMED_BUDGET
    return budget * sum(
        (case.prepared.operations + _SOLVER_OPERATIONS) * length_of(case.schedule) for case in study.cases
    )


def _result_bytes(study: Study, shapes: Sequence[Shape]) -> int:
    """The size of the results of one run of every problem, and of the schedules that are its own."""
    history_numbers = 3 * study.history  # f, violation and evaluations
    numbers = 0
    for case, shape in zip(study.cases, shapes, strict=True):
        per_environment = shape.dimension + shape.inequalities + history_numbers + _SCALAR_RESULTS
        numbers += length_of(case.schedule) * per_environment
        numbers += sum(leaf[0].size for leaf in jax.tree.leaves(case.run_schedules))
    return _BYTES_PER_NUMBER * numbers


def _working_bytes(solver: Solver, shape: Shape) -> int:
    """A generous estimate of the memory that one run of one problem needs while it runs."""
    optimizer = solver.optimizer
    members = optimizer.members(shape.dimension, 0)
    size = shape.dimension + shape.inequalities + shape.equalities
    if isinstance(optimizer, Hybrid):
        matrix_numbers = _DENSE_MATRICES * size**2
    else:
        matrix_numbers = min(members, _LARGEST_PAIRWISE) ** 2
    return _BYTES_PER_NUMBER * (_POPULATION_COPIES * members * size + matrix_numbers)


class TooLarge(Exception):
    """An executable needs more memory than it may use, by the factor `memory_ratio`."""

    def __init__(self, memory_ratio: float) -> None:
        self.memory_ratio = memory_ratio


def with_less_memory(chunking: Chunking, memory_ratio: float, device_count: int) -> Chunking:
    """A chunking that needs about `memory_ratio` times less memory.

    It vectorises fewer runs. Once that is down to one, it takes one problem at a time, and then fewer runs in a chunk.
    """
    vectorised = chunking.layout.runs
    wide = chunking.layout.wide
    per_device = chunking.runs // device_count
    if vectorised == 1 and not wide and per_device > 1:
        return Chunking(runs=device_count * _fewer(per_device, memory_ratio), layout=chunking.layout)
    if vectorised == 1 and not wide:
        raise InputError("one run of one problem does not fit the device's memory. Lower population_size.")
    fewer = _fewer(vectorised, memory_ratio)
    return Chunking(runs=device_count * fewer, layout=BatchLayout(fewer, wide and vectorised > 1))


def _fewer(count: int, ratio: float) -> int:
    return max(1, min(count - 1, int(count / ratio)))


def with_less_time(chunking: Chunking, time_ratio: float, device_count: int) -> Chunking:
    """A chunking whose chunks take about `time_ratio` times less time."""
    per_device = max(1, int(chunking.runs / device_count / time_ratio))
    vectorised = min(per_device, chunking.layout.runs)
    groups = per_device // vectorised
    return Chunking(runs=device_count * vectorised * groups, layout=BatchLayout(vectorised, chunking.layout.wide))


def _sharded(devices: tuple[Device, ...], layout: BatchLayout, arguments: PyTree, *by_run: PyTree) -> Packed:
    """`solve_class`, with the runs and their inputs divided among the devices, and its other `arguments` replicated."""
    solve: Callable[..., Packed] = functools.partial(solve_class, layout)
    divided = PartitionSpec("runs")
    replicated = PartitionSpec()
    return jax.shard_map(
        solve,
        mesh=Mesh(np.array(devices), ("runs",)),
        in_specs=(*[replicated] * len(arguments), *[divided] * len(by_run)),
        out_specs=divided,
        check_vma=False,
    )(*arguments, *by_run)


class ClassExecutable:
    """One size class of problems (see `batch`), compiled with its runs sharded over the cache's devices.

    `arguments` are those of `solve_class` from `method` to `seed`. `holds_python` is as for the cache.
    `inputs_of` gives the inputs of the runs with some numbers.
    """

    def __init__(
        self,
        cache: ExecutableCache,
        chunking: Chunking,
        arguments: PyTree,
        holds_python: bool,
        inputs_of: Callable[[np.ndarray], RunInputs] = lambda _: RunInputs({}),
    ) -> None:
        mesh = Mesh(np.array(cache.devices), ("runs",))
        replicated = NamedSharding(mesh, PartitionSpec())
        self._by_run = NamedSharding(mesh, PartitionSpec("runs"))
        self._chunk_size = chunking.runs
        self._arguments = arguments
        self._memory_limit = _USABLE_MEMORY * memory_of(cache.devices[0])
        self._inputs_of = inputs_of
        method = arguments[0]
        by_run = self._chunk_from(0)
        self.executable = cache.get(
            _sharded,
            arguments,
            *by_run,
            static=(cache.devices, chunking.layout),
            holds_python=holds_python,
            fast_compile=isinstance(method.solver.optimizer, Hybrid | Newton),
            in_shardings=(replicated,) * len(jax.tree.leaves(arguments))
            + (self._by_run,) * len(jax.tree.leaves(by_run)),
            # Across processes, the results are gathered so that one of them can write.
            out_shardings=replicated if jax.process_count() > 1 else self._by_run,
        )

    def check_memory(self) -> None:
        """This blocks until it is compiled."""
        memory_ratio = self.executable.memory / self._memory_limit
        if memory_ratio > 1:
            raise TooLarge(memory_ratio)

    def __call__(self, runs: range) -> Outcome:
        """The outcomes of these runs, as NumPy arrays. A short chunk is padded with further runs, which are dropped."""
        sharded = jax.tree.map(
            lambda leaf: jax.make_array_from_callback(leaf.shape, self._by_run, leaf.__getitem__),
            self._chunk_from(runs.start),
        )
        outcomes = jax.block_until_ready(self.executable(self._arguments, *sharded))
        return unpack(Packed(np.asarray(outcomes.words)[: len(runs)], outcomes.layout))

    def _chunk_from(self, first: int) -> tuple[np.ndarray, RunInputs]:
        numbers = np.arange(first, first + self._chunk_size, dtype=np.uint32)
        return numbers, self._inputs_of(numbers)
