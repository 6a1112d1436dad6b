"""Executables, cached in memory and on disk, so that a repeated call neither traces nor lowers.

A stale executable would give a wrong answer in silence. So its key covers all that determines it: JAX's version and
settings, the compiler's flags, the processor, and one of these two:

- This package's source, and the arguments' structure and shapes. Within that structure is a problem's `Code`.
- The program's own lowered text, and its callbacks. That needs tracing, so it serves only if the first is not enough.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered, Traced

from jaxdcop._support.progress import compiling
from jaxdcop._support.trees import PyTree, PyTreeDef
from jaxdcop.compilation import disk
from jaxdcop.compilation.disk import serialise, without_lines
from jaxdcop.compilation.identity import lowered_identity
from jaxdcop.compilation.memory import LRUCache

Device: TypeAlias = Any  # a `jax.Device`, which type checkers do not accept as a type
_CompilerOptions: TypeAlias = dict[str, str | bool | int]
_LeafType: TypeAlias = tuple[tuple[int, ...], np.dtype] | type  # an array's shape and dtype, or a Python scalar's type

# Our executables are hundreds of tiny kernels. With these options they compile faster and run no slower.
_CPU_OPTIONS: _CompilerOptions = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,  # a tiny kernel is not worth another thread
    "xla_cpu_parallel_codegen_split_count": 2,  # we already compile several executables in parallel
}
# On a processor with AVX-512, jaxlib 0.10 takes two of its own tuning flags for missing features, and logs an error.
_SPURIOUS_ERROR = b"Target machine feature +prefer-no-"
# A setting of JAX with one of these words in its name does not affect an executable.
_IRRELEVANT_SETTINGS = ("cache", "log", "traceback", "explain", "num_cpu_devices", "dump")
# What may go wrong in writing an executable to disk or reading it back. It is then just compiled again.
_SERIALISATION_ERRORS = (
    pickle.PickleError,
    AttributeError,
    ImportError,
    NotImplementedError,
    ValueError,
    RuntimeError,
    TypeError,
)

_in_memory: LRUCache["Executable"] = LRUCache(most_entries=256)


def source_checksum(package: Path) -> str:
    """A hash of the names and contents of a package's Python files."""
    checksum = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        checksum.update(path.relative_to(package).as_posix().encode() + b"\0" + path.read_bytes())
    return checksum.hexdigest()


# Taken on import: the files may be edited or upgraded while this process still runs the old code.
_SOURCE = source_checksum(Path(__file__).parents[1])


@functools.cache
def _machine() -> str:
    """The processor and the libraries' versions. A home folder may be shared by several kinds of machine."""
    features = platform.processor() if platform.system() != "Linux" else ""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first_core = file.read(16384).split("\n\n")[0].splitlines()
        features = str([line for line in first_core if line.startswith(("model", "flags", "Features", "CPU part"))])
    versions = [importlib.metadata.version("jaxlib"), jax.__version__, np.__version__, platform.python_version()]
    return str((platform.machine(), features, versions))


@functools.cache
def _relevant_settings() -> tuple[str, ...]:
    return tuple(name for name in sorted(jax.config.values) if not any(word in name for word in _IRRELEVANT_SETTINGS))


@functools.cache
def _compiler_options(platform_name: str) -> _CompilerOptions:
    """Those of our options that this release of XLA knows."""
    if platform_name != "cpu":
        return {}

    def is_known(name: str) -> bool:
        try:
            jax.jit(abs).lower(np.float32(0)).compile({name: _CPU_OPTIONS[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _CPU_OPTIONS.items() if is_known(name)}


class Executable:
    """A compiled function of pytrees. It may still be compiling, and a call then waits for that."""

    def __init__(self, result: PyTree, compiled: Future[Compiled]) -> None:
        self.result = result  # the shapes and dtypes of what it returns
        self.structure: PyTreeDef = jax.tree.structure(result)
        self.compiled = compiled

    @property
    def flat(self) -> Compiled:
        """The function from the leaves of the arguments to the leaves of the result."""
        if not self.compiled.done():
            with compiling():
                return self.compiled.result()
        return self.compiled.result()

    @functools.cached_property
    def memory(self) -> int:
        """The bytes that it needs on each device. XLA takes a tenth of a second to say so."""
        analysis = self.flat.memory_analysis()
        if not analysis:
            return 0
        return analysis.temp_size_in_bytes + analysis.argument_size_in_bytes + analysis.output_size_in_bytes

    @property
    def has_failed(self) -> bool:
        return self.compiled.done() and self.compiled.exception() is not None

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.structure.unflatten(self.flat(*jax.tree.leaves(arguments)))


class ExecutableCache:
    """The executables for JAX's current settings and these devices. Make one for each call, since settings change."""

    def __init__(self, devices: Sequence[Device] | None = None) -> None:
        self.devices = tuple(devices or [jax.config.values["jax_default_device"] or jax.local_devices()[0]])
        if isinstance(self.devices[0], str):  # the default device may be the name of a platform
            self.devices = (jax.local_devices(backend=self.devices[0])[0],)
        values = jax.config.values
        settings = repr([values[name] for name in _relevant_settings()])
        self._context = (_SOURCE, settings, os.environ.get("XLA_FLAGS", ""), self.devices)
        self._pool: ThreadPoolExecutor | None = None

    @contextlib.contextmanager
    def in_parallel(self) -> Iterator[None]:
        """Within this context, `get` does not wait for the compiler, so that several executables compile at once."""
        self._pool = ThreadPoolExecutor(os.cpu_count(), "jaxdcop-compile")
        try:
            yield
        finally:
            self._pool.shutdown(wait=False)
            self._pool = None

    def get(
        self,
        function: Callable[..., PyTree],
        *arguments: PyTree,
        static: tuple[Hashable, ...] = (),
        holds_python: bool = False,
        fast_compile: bool = False,
        **options: Any,
    ) -> Executable:
        """Compile `function(*static, *arguments)`, or find it in the cache.

        Args:
            function: one of this package's, so that the checksum of the source covers it.
            *arguments: pytrees, of which only the structure, shapes and dtypes matter.
            static: leading arguments that are compiled in. Their `repr` must tell different values apart.
            holds_python: whether the arguments hold any of the user's Python, which their `repr` cannot identify.
            fast_compile: optimise less. It is not in the key, so it must follow from `function` and `static`.
            **options: those of `jax.jit`, for the leaves. They too must follow from `function` and `static`.

        Returns:
            The executable, which takes the `arguments`.
        """
        structure = jax.tree.structure(arguments)
        leaf_types = tuple(map(_leaf_type, jax.tree.leaves(arguments)))
        key = (function, static, structure, leaf_types, self._context)
        executable = _in_memory.get(key)
        if executable is not None and not executable.has_failed:
            return executable

        if holds_python:
            # Two programs of the same text might otherwise leave out different arguments.
            program = _lower(function, static, arguments, options | {"keep_unused": True})
            executable = self._by_lowered_text(program, leaf_types, fast_compile)
        else:
            disk_key = self._disk_key(_description(function, static), structure, leaf_types)
            executable = self._load(disk_key) or self._start_compiling(
                _lower(function, static, arguments, options), disk_key, fast_compile
            )
        _in_memory.put(key, executable)
        return executable

    def __call__(self, function: Callable[..., PyTree], *arguments: PyTree, **options: Any) -> PyTree:
        """`get` the executable, and call it."""
        return self.get(function, *arguments, **options)(*arguments)

    def _by_lowered_text(self, program: "_Program", leaf_types: Hashable, fast_compile: bool) -> Executable:
        digest, callbacks = lowered_identity(program.traced, program.lowered)
        result_types = tuple(map(_leaf_type, jax.tree.leaves(program.result)))
        key = (digest, callbacks, leaf_types, result_types, self._context)
        known = _in_memory.get(key)
        if known is None or known.has_failed:
            disk_key = None if callbacks else self._disk_key(digest, leaf_types, result_types)
            # The file gets the leaves alone, since the result's structure may hold the user's classes.
            flat = program._replace(result=jax.tree.leaves(program.result))
            known = self._load(disk_key) or self._start_compiling(flat, disk_key, fast_compile)
            _in_memory.put(key, known)
        return Executable(program.result, known.compiled)

    def _disk_key(self, *parts: object) -> str | None:
        """A key that is the same in every process. There is none if several processes work together."""
        if jax.process_count() > 1:
            return None
        device_kinds = [(device.client.platform_version, device.device_kind) for device in self.devices]
        return hashlib.sha256(f"{parts}{self._context}{device_kinds}{_machine()}".encode()).hexdigest()

    def _start_compiling(self, program: "_Program", disk_key: str | None, fast_compile: bool) -> Executable:
        work = functools.partial(self._compile, program.lowered, program.result, disk_key, fast_compile)
        if self._pool is not None:
            return Executable(program.result, self._pool.submit(work))
        with compiling():
            return Executable(program.result, _completed(work()))

    def _compile(self, lowered: Lowered, result: PyTree, disk_key: str | None, fast_compile: bool) -> Compiled:
        options = _compiler_options(self.devices[0].platform)
        optimises_less_already = jax.config.values["jax_disable_most_optimizations"]
        if fast_compile and options and not optimises_less_already:
            options = options | {"xla_backend_optimization_level": 1}
        compiled = lowered.compile(dict(options))
        if disk_key is not None:
            leaves, structure = jax.tree.flatten(result)
            with contextlib.suppress(*_SERIALISATION_ERRORS):
                shapes = [(leaf.shape, leaf.dtype) for leaf in leaves]
                disk.write(disk_key, pickle.dumps((structure, shapes, serialise(compiled))))
        return compiled

    def _load(self, disk_key: str | None) -> Executable | None:
        content = None if disk_key is None else disk.read(disk_key)
        if content is None:
            return None
        try:
            structure, shapes, (code, inputs, outputs) = pickle.loads(content)
            if b"lapack_" in code:
                _register_lapack()
            client = self.devices[0].client
            with without_lines(_SPURIOUS_ERROR) if jax.__version_info__ < (0, 11) else contextlib.nullcontext():
                compiled = serialize_executable.deserialize_and_load(code, inputs, outputs, client, self.devices)
        except _SERIALISATION_ERRORS:
            return None
        result = structure.unflatten(jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in shapes)
        return Executable(result, _completed(compiled))


def _description(function: Callable[..., PyTree], static: tuple[Hashable, ...]) -> list[object]:
    """Functions enter by their names, which are the same in every process."""
    parts: list[Any] = [function, *static]
    return [f"{part.__module__}.{part.__qualname__}" if callable(part) else part for part in parts]


class _Program(NamedTuple):
    """A function from leaves to leaves, before it is compiled."""

    traced: Traced
    lowered: Lowered
    result: PyTree  # the shapes and dtypes of its result, in their structure


def _lower(
    function: Callable[..., PyTree], static: tuple[Hashable, ...], arguments: PyTree, options: dict[str, Any]
) -> _Program:
    leaves, structure = jax.tree.flatten(arguments)
    result_shapes = None

    def flat(*leaves: jax.Array) -> tuple[jax.Array, ...]:
        nonlocal result_shapes
        result = function(*static, *jax.tree.unflatten(structure, leaves))
        result_shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), result)
        return tuple(jax.tree.leaves(result))

    # For JAX's logs. If a static argument is a function, `function` only wraps it.
    functions: list[Any] = [function, *filter(callable, static)]
    flat.__name__ = functions[-1].__name__
    with compiling(), jax.disable_jit(False):
        traced = jax.jit(flat, **options).trace(*map(_abstract, leaves))
        return _Program(traced, traced.lower(), result_shapes)


def _leaf_type(leaf: PyTree) -> _LeafType:
    return (leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else type(leaf)


def _abstract(leaf: PyTree) -> jax.ShapeDtypeStruct | complex:
    """A stand-in for any value of the leaf's type. NumPy's float64 is taken in the working precision."""
    if not hasattr(leaf, "dtype"):
        return type(leaf)(0)
    return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True))


def _completed(compiled: Compiled) -> Future[Compiled]:
    future: Future[Compiled] = Future()
    future.set_result(compiled)
    return future


@functools.cache
def _register_lapack() -> None:
    """JAX finds LAPACK while it lowers a call to it, so an executable that was only loaded would crash."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32)).lower(lowering_platforms=("cpu",))
