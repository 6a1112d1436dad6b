"""Compiled programs, kept in memory and on disk, so that a repeated call neither traces nor lowers.

A program's key covers all that shapes it: this package's source, JAX's version and settings, the
compiler's flags, the processor, the arguments' structure and shapes, and within that structure the
digest of a problem's code. A stale program would be a silent wrong answer.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxdcop._support.compilation import disk
from jaxdcop._support.compilation.memory import LRUCache
from jaxdcop._support.compilation.stderr import without_lines
from jaxdcop._support.progress import compiling

# Our programs are hundreds of tiny kernels. These compile faster and run no slower; an unknown option is left out.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,  # a tiny kernel is not worth another thread
    "xla_cpu_parallel_codegen_split_count": 2,  # whole programs are compiled side by side
}
# On a processor with AVX-512, jaxlib 0.10 takes two of its own tuning flags for missing features, and logs an error.
_FALSE_ALARM = b"Target machine feature +prefer-no-"
_SHAPE_NO_PROGRAM = ("cache", "log", "traceback", "explain", "num_cpu_devices", "dump")  # words in settings' names

_memory: LRUCache["Executable"] = LRUCache(most_entries=256)


def source_checksum(package: Path) -> str:
    total = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        total.update(path.relative_to(package).as_posix().encode() + b"\0" + path.read_bytes())
    return total.hexdigest()


# Taken on import: the files may be edited or upgraded while this process still runs the old code.
_SOURCE = source_checksum(Path(__file__).parents[2])


@functools.cache
def _machine() -> str:
    """Machine code is made for one kind of processor, and a home folder may be shared by several."""
    features = platform.processor() if platform.system() != "Linux" else ""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read(16384).split("\n\n")[0].splitlines()
        features = str([line for line in first if line.startswith(("model", "flags", "Features", "CPU part"))])
    versions = [importlib.metadata.version("jaxlib"), jax.__version__, np.__version__, platform.python_version()]
    return str((platform.machine(), features, versions))


@functools.cache
def _relevant_settings() -> tuple[str, ...]:
    return tuple(name for name in sorted(jax.config.values) if not any(word in name for word in _SHAPE_NO_PROGRAM))


@functools.cache
def _compiler_options(platform_name: str) -> dict[str, Any]:
    def known(name: str, value: Any) -> bool:
        try:
            jax.jit(abs).lower(np.float32(0)).compile({name: value})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _CPU_OPTIONS.items() if platform_name == "cpu" and known(name, value)}


class Executable:
    """A function of the arguments' leaves that gives the result's leaves. It may still be compiling."""

    def __init__(self, result: Any, compiled: "Future[Any]") -> None:
        self.result = result  # as shapes
        self.structure: Any = jax.tree.structure(result)
        self._compiled = compiled

    @property
    def flat(self) -> Any:
        if not self._compiled.done():
            with compiling():
                return self._compiled.result()
        return self._compiled.result()

    def __call__(self, *arguments: Any) -> Any:
        return self.structure.unflatten(self.flat(*jax.tree.leaves(arguments)))


class ExecutableCache:
    """The programs for JAX's present settings and these devices. Make one for each call, since settings change."""

    def __init__(self, devices: Sequence[Any] | None = None) -> None:
        self.devices = tuple(devices or [jax.config.values["jax_default_device"] or jax.local_devices()[0]])
        if isinstance(self.devices[0], str):
            self.devices = (jax.local_devices(backend=self.devices[0])[0],)
        values = jax.config.values
        settings = repr([values[name] for name in _relevant_settings()])
        self._context = (_SOURCE, settings, os.environ.get("XLA_FLAGS", ""), self.devices)
        self._pool: ThreadPoolExecutor | None = None

    @contextlib.contextmanager
    def in_parallel(self) -> Iterator[None]:
        """Within this, `get` returns before a program is compiled or loaded, so that several are at once."""
        self._pool = ThreadPoolExecutor(os.cpu_count(), "jaxdcop-compile")
        try:
            yield
        finally:
            self._pool.shutdown(wait=False)
            self._pool = None

    def get(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        static: Any = (),
        on_disk: bool = True,
        fast_compile: bool = False,
        **options: Any,
    ) -> Executable:
        """`function(*static, *arguments)`, compiled. `on_disk` is false if something shapes it that no key can cover.

        `function` is this package's, and the text of `static` tells its values apart. `options` are
        those of `jax.jit`, for the leaves. They and `fast_compile`, which optimises less, follow from `static`.
        """
        leaves = jax.tree.leaves(arguments)
        structure: Any = jax.tree.structure(arguments)
        shapes: Any = tuple((leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else type(leaf) for leaf in leaves)
        key = (function, static, structure, shapes, self._context)
        if (program := _memory.get(key)) is not None and not _has_failed(program):
            return program

        def flat(*leaves: Any) -> Any:
            result = function(*static, *structure.unflatten(leaves))
            described.append(jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), result))
            return tuple(jax.tree.leaves(result))

        described: list[Any] = []
        functions = [function, *(each for each in static if callable(each))]
        flat.__name__ = functions[-1].__name__
        kinds = [(each.client.platform_version, each.device_kind) for each in self.devices]
        names = [f"{each.__module__}.{each.__qualname__}" for each in functions]
        text = f"{names}{[each for each in static if not callable(each)]}{key[2:]}{kinds}{_machine()}"
        name = hashlib.sha256(text.encode()).hexdigest() if on_disk and jax.process_count() == 1 else None
        if (program := self._load(name)) is None:
            abstract = [_abstract(*each) if type(each) is tuple else each(0) for each in shapes]
            with compiling():
                lowered = jax.jit(flat, **options).lower(*abstract)
            program = Executable(described[0], self._submit(self._compile, lowered, described[0], name, fast_compile))
        _memory.put(key, program)
        return program

    def __call__(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        return self.get(function, *arguments, **options)(*arguments)

    def _submit(self, work: Callable[..., Any], *arguments: Any) -> "Future[Any]":
        if self._pool is not None:
            return self._pool.submit(work, *arguments)
        done: Future[Any] = Future()
        with compiling():
            done.set_result(work(*arguments))
        return done

    def _compile(self, lowered: Any, result: Any, name: str | None, fast_compile: bool) -> Any:
        options = _compiler_options(self.devices[0].platform)
        fast_compile &= not jax.config.values["jax_disable_most_optimizations"]  # which asks for less still
        compiled = lowered.compile(
            options | ({"xla_backend_optimization_level": 1} if fast_compile and options else {})
        )
        if name is not None:
            leaves, structure = jax.tree.flatten(result)
            with contextlib.suppress(*_CANNOT_KEEP):
                shapes = [(leaf.shape, leaf.dtype) for leaf in leaves]
                disk.write(name, pickle.dumps((structure, shapes, serialize_executable.serialize(compiled))))
        return compiled

    def _load(self, name: str | None) -> Executable | None:
        if name is None or (content := disk.read(name)) is None:
            return None
        try:
            structure, shapes, (code, inputs, outputs) = pickle.loads(content)
            if b"lapack_" in code:
                _register_lapack()
            client, loaded = self.devices[0].client, Future[Any]()
            with without_lines(_FALSE_ALARM) if jax.__version_info__ < (0, 11) else contextlib.nullcontext():
                program = serialize_executable.deserialize_and_load(code, inputs, outputs, client, self.devices)
            loaded.set_result(program)
        except _CANNOT_KEEP:
            return None
        return Executable(structure.unflatten(jax.ShapeDtypeStruct(*each) for each in shapes), loaded)


_CANNOT_KEEP = (
    pickle.PickleError,
    AttributeError,
    ImportError,
    NotImplementedError,
    ValueError,
    RuntimeError,
    TypeError,
)


def _abstract(shape: tuple[int, ...], dtype: Any) -> jax.ShapeDtypeStruct:
    """NumPy's float64 is taken in the working precision."""
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True))


def _has_failed(program: Executable) -> bool:
    return program._compiled.done() and program._compiled.exception() is not None


@functools.cache
def _register_lapack() -> None:
    """JAX finds LAPACK while it lowers a call to it, so a program that was only loaded would crash."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32)).lower(lowering_platforms=("cpu",))
