"""Choosing devices, fitting a study to their memory, and compiling the batch for them."""

import functools
import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdcop._support.compilation.executables import ExecutableCache
from jaxdcop._support.errors import InputError, one_of
from jaxdcop.engine.solver import Solver
from jaxdcop.model.schedule import length_of
from jaxdcop.studies.batch import Layout, Shape, solve_class
from jaxdcop.studies.description import Study

DEVICES = ("cpu", "gpu")
_RUNS_IN_CACHE = 16
_CACHE_BYTES = 8 * 2**20
_RESULT_BYTES_PER_CHUNK = 64 * 2**20
CHUNK_SECONDS = 30.0  # so that a study shows progress, and a kill loses little
_OPERATIONS_PER_SECOND = {"cpu": 1e9, "gpu": 2e11}  # cautious, for the first chunk; later ones go by the clock
_SOLVER_OPERATIONS = 2000  # that an evaluation costs beside the problem's own
_USABLE_MEMORY = 0.6  # of a device's, for one program


def find_devices(device: str | None) -> list[Any]:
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


def describe_devices(devices: Sequence[Any]) -> str:
    processes = len({device.process_index for device in devices})
    return f"{len(devices)} × {devices[0].device_kind}" + (f" in {processes} processes" if processes > 1 else "")


class Chunking(NamedTuple):
    runs: int  # in one chunk, over all devices
    layout: Layout


def memory_of(device: Any) -> int:
    if device.platform != "cpu":
        return int((jax.local_devices(backend=device.platform)[0].memory_stats() or {}).get("bytes_limit", 8 * 2**30))
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 8 * 2**30


def plan_chunks(
    study: Study, solver: Solver, shapes: Sequence[Shape], devices: Sequence[Any], chunk: int | None, wide: bool | None
) -> Chunking:
    """Equal chunks that fit the devices. A CPU wants few runs at a time, in cache; a GPU wants all."""
    on_cpu = devices[0].platform == "cpu"
    wide = not on_cpu if wide is None else wide
    lengths = [length_of(case.schedule) for case in study.cases]
    result_bytes = sum(
        8 * t * (shape.dimension + shape.inequalities + 3 * study.history + 8)
        for t, shape in zip(lengths, shapes, strict=True)
    )
    working = [_working_bytes(solver, shape) for shape in shapes]
    working_bytes = len(working) * max(working) if wide else max(working)
    room = memory_of(devices[0]) // 2
    if working_bytes + result_bytes > room:
        raise InputError(
            f"one run of {solver.name} needs about {(working_bytes + result_bytes) / 2**30:,.0f} GiB, over half of the "
            "device's memory. Lower population_size, history or the number of environments."
        )
    budget = max(study.evaluations) or 10_000
    costs = (case.prepared.operations + _SOLVER_OPERATIONS for case in study.cases)
    work = budget * sum(cost * length for cost, length in zip(costs, lengths, strict=True))
    by_time = int(CHUNK_SECONDS * _OPERATIONS_PER_SECOND["cpu" if on_cpu else "gpu"] / work)
    if any(case.problem.black_box for case in study.cases):
        most = 1  # a longer chunk might be padded, and would lose more to an exception
    elif chunk is not None:
        most = math.ceil(chunk / len(devices))
    elif on_cpu:
        most = min(by_time, _RESULT_BYTES_PER_CHUNK // result_bytes // len(devices))
    else:
        most = min(by_time, room // (working_bytes + result_bytes), 8 * _RESULT_BYTES_PER_CHUNK // result_bytes)
    each = _even_part(math.ceil(study.runs / len(devices)), most)
    if not on_cpu:
        together = _even_part(each, room // working_bytes)
    elif solver.optimizer.uses_derivatives:
        together = 1  # its runs branch apart, and together each would pay for every branch
    else:
        together = _even_part(each, min(_RUNS_IN_CACHE, _CACHE_BYTES // working_bytes))
    return Chunking(len(devices) * together * math.ceil(each / together), Layout(together, wide))


class TooLarge(Exception):
    """A compiled program needs `excess` times the memory that it may have."""

    def __init__(self, excess: float) -> None:
        self.excess = excess


def shrunk(chunking: Chunking, excess: float, devices: int) -> Chunking:
    """With memory for fewer runs at a time; after that, for one problem at a time."""
    together, wide = chunking.layout.runs, chunking.layout.wide
    if together == 1 and not wide:
        raise InputError("one run of one problem does not fit the device's memory. Lower population_size.")
    fewer = max(1, min(together - 1, int(together / excess)))
    return Chunking(devices * fewer, Layout(fewer, wide and together > 1))


def shortened(chunking: Chunking, slowness: float, devices: int) -> Chunking:
    each = max(1, int(chunking.runs / devices / slowness))
    together = min(each, chunking.layout.runs)
    return Chunking(devices * together * (each // together), Layout(together, chunking.layout.wide))


def _even_part(total: int, most: int) -> int:
    """The size of the fewest equal parts of at most `most` that cover `total`."""
    return math.ceil(total / math.ceil(total / max(most, 1)))


def _working_bytes(solver: Solver, shape: Shape) -> int:
    """A generous estimate of what one run of one problem holds while it runs."""
    members, outputs = solver.optimizer.members(shape.dimension, 0), sum(shape)
    is_dense = solver.optimizer.uses_derivatives and not solver.optimizer.calls_problem
    squares = 20 * outputs**2 if is_dense else min(members, 400) ** 2
    return 8 * (12 * members * outputs + squares)


def _sharded(devices: tuple[Any, ...], layout: Layout, arguments: Any, runs: jax.Array) -> Any:
    solve: Any = functools.partial(solve_class, layout)
    split, whole = PartitionSpec("runs"), PartitionSpec()
    return jax.shard_map(
        solve,
        mesh=Mesh(np.array(devices), ("runs",)),
        in_specs=(*[whole] * len(arguments), split),
        out_specs=split,
        check_vma=False,
    )(*arguments, runs)


class ClassExecutable:
    """One size class, compiled for the library's devices, with the runs sharded over them."""

    def __init__(self, library: ExecutableCache, chunking: Chunking, arguments: Any, on_disk: bool) -> None:
        mesh = Mesh(np.array(library.devices), ("runs",))
        self._by_run, replicated = NamedSharding(mesh, PartitionSpec("runs")), NamedSharding(mesh, PartitionSpec())
        self._size, self._arguments = chunking.runs, arguments
        self._room = _USABLE_MEMORY * memory_of(library.devices[0])
        self.program = library.get(
            _sharded,
            arguments,
            jax.ShapeDtypeStruct((self._size,), np.uint32),
            static=(library.devices, chunking.layout),
            on_disk=on_disk,
            fast_compile=arguments[0].solver.optimizer.uses_derivatives,
            in_shardings=(replicated,) * len(jax.tree.leaves(arguments)) + (self._by_run,),
            # Across processes, the results are gathered so that one of them can write.
            out_shardings=replicated if jax.process_count() > 1 else self._by_run,
        )

    def memory(self) -> int:
        """What the compiled program needs on each device. This waits for the compiler."""
        needs = self.program.flat.memory_analysis()
        return needs.temp_size_in_bytes + needs.argument_size_in_bytes + needs.output_size_in_bytes if needs else 0

    def check_memory(self) -> None:
        if (excess := self.memory() / self._room) > 1:
            raise TooLarge(excess)

    def __call__(self, runs: range) -> Any:
        """The results of these runs, as NumPy arrays. A short chunk is padded, and the padding dropped."""
        numbers = np.arange(runs.start, runs.start + self._size, dtype=np.uint32)
        results = self.program(
            self._arguments, jax.make_array_from_callback(numbers.shape, self._by_run, numbers.__getitem__)
        )
        return jax.tree.map(lambda leaf: leaf[: len(runs)], jax.device_get(jax.block_until_ready(results)))
