"""Running calls of a user's functions: on the caller's thread, in threads, or in processes that may be killed."""

import contextlib
import functools
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, wait
from typing import TypeAlias

import jax

from jaxdcop._support.errors import InputError
from jaxdcop._support.trees import PyTree

# `invoke(function, *arguments)` calls the function somewhere else. It gives None if the call overran or died.
Function: TypeAlias = Callable[..., PyTree]
Invoke: TypeAlias = Callable[..., PyTree]
# `workers(task, calls)` gives `task(invoke, *arguments)` for each tuple of arguments, in order. `invoke` is None if the
# task is to call functions itself.
Workers: TypeAlias = Callable[[Function, Sequence[tuple[PyTree, ...]]], list[PyTree]]

_INSTALLED = "_jaxdcop_functions"  # the name under which a worker's main module holds the user's functions
_PARENT_CHECK_SECONDS = 0.5  # how often a worker looks whether the process that started it still lives

# The settings of JAX that decide a function's values, each with its scope. A scope holds for one thread alone.
_SCOPES: dict[str, Callable[..., contextlib.AbstractContextManager[object]]] = {
    "jax_enable_x64": jax.enable_x64,
    "jax_default_matmul_precision": jax.default_matmul_precision,
    "jax_default_prng_impl": jax.default_prng_impl,
    "jax_threefry_partitionable": jax.threefry_partitionable,
}


def _callers_settings() -> dict[str, object]:
    return {name: value for name in _SCOPES if (value := jax.config.values[name]) is not None}


def _with_settings(settings: dict[str, object], task: Function, *arguments: PyTree) -> PyTree:
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(_SCOPES[name](value))
        return task(None, *arguments)


@contextlib.contextmanager
def _threads(count: int) -> Iterator[Executor]:
    """After an exception, such as Ctrl-C, no new call starts, and those that are running are not waited for."""
    pool = ThreadPoolExecutor(count, "jaxdcop-worker")
    try:
        yield pool
    except BaseException:
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    pool.shutdown()


def _in_executor(executor: Executor, task: Function, calls: Sequence[tuple[PyTree, ...]]) -> list[PyTree]:
    return list(executor.map(task, *zip(*calls, strict=True))) if calls else []


@contextlib.contextmanager
def in_this_process(workers: int | Executor) -> Iterator[Workers]:
    """One worker is the caller's own thread. The user's executor stays open."""
    if workers == 1:
        yield lambda task, calls: [task(None, *arguments) for arguments in calls]
        return
    with contextlib.nullcontext(workers) if isinstance(workers, Executor) else _threads(workers) as executor:
        settings = _callers_settings()
        yield lambda task, calls: _in_executor(executor, functools.partial(_with_settings, settings, task), calls)


@contextlib.contextmanager
def in_processes(functions: Sequence[Function], count: int, timeout: float) -> Iterator[Workers]:
    """Each call of one of these functions runs in one of `count` processes, for at most `timeout` seconds."""
    processes = [_Process(functions, timeout) for _ in range(count)]
    idle: queue.LifoQueue[_Process] = queue.LifoQueue()  # so that a process starts only if it is needed
    for process in processes:
        idle.put(process)

    def in_idle_process(task: Function, *arguments: PyTree) -> PyTree:
        process = idle.get()
        try:
            return task(process.invoke, *arguments)
        finally:
            idle.put(process)

    try:
        with _threads(count) as threads:
            yield lambda task, calls: _in_executor(threads, functools.partial(in_idle_process, task), calls)
    finally:
        for process in processes:
            process.close()


class _Process:
    """One worker, started when needed. It has a pool to itself, since a pool dies with any of its workers."""

    def __init__(self, functions: Sequence[Function], timeout: float) -> None:
        self._functions = list(functions)
        self._timeout = timeout
        # JAX reads these when the worker imports it, which is before any captured array is loaded.
        self._variables = {name.upper(): str(value) for name, value in _callers_settings().items()}
        self._pool: Executor | None = None
        self._is_closed = False
        self._lock = threading.Lock()

    def invoke(self, function: Function, *arguments: PyTree) -> PyTree:
        from loky.process_executor import TerminatedWorkerError

        # By identity, since `==` on a callable object may compare its arrays.
        index = next(index for index, each in enumerate(self._functions) if each is function)
        call = self._started().submit(_call_installed(), index, *arguments)
        # Not `result(timeout)`, whose exception could be the function's own.
        has_finished = bool(wait([call], self._timeout).done)
        if has_finished and not isinstance(call.exception(), TerminatedWorkerError | SystemExit):
            return call.result()
        self._kill()
        return None

    def close(self) -> None:
        self._is_closed = True
        self._kill()

    def _started(self) -> Executor:
        """A pool whose worker has loaded the functions, so that this does not count against the timeout."""
        import loky

        with self._lock:
            if self._is_closed:
                raise RuntimeError("the solve has ended")
            if self._pool is not None:
                return self._pool
            pool = self._pool = loky.ProcessPoolExecutor(
                1, initializer=_install(), initargs=(self._functions, os.getpid()), env=self._variables
            )
            try:
                first_call = pool.submit(int)
            except Exception as error:
                raise _cannot_send(error) from error
        if (failure := first_call.exception()) is not None:
            raise _cannot_send(failure) from failure
        return pool

    def _kill(self) -> None:
        with self._lock:
            pool, self._pool = self._pool, None
            if pool is not None:
                pool.shutdown(kill_workers=True)  # type: ignore[call-arg]  # loky's own argument


def _cannot_send(error: BaseException) -> InputError:
    return InputError(
        f"a problem with a timeout runs in other processes, which could not load its functions ({error!r}). "
        "Open any file, connection or lock inside the function."
    )


# A worker gets nested functions by value. So it need not import this package and JAX, which would take seconds.


def _install() -> Callable[..., None]:
    def install(functions: Sequence[Function], parent: int) -> None:
        def end_with_parent() -> None:
            while os.getppid() == parent:
                time.sleep(_PARENT_CHECK_SECONDS)
            os._exit(1)

        setattr(sys.modules["__main__"], _INSTALLED, functions)
        if os.name == "posix":  # elsewhere a process's parent does not change when it dies
            threading.Thread(target=end_with_parent, daemon=True).start()

    return install


def _call_installed() -> Function:
    return lambda index, *arguments: getattr(sys.modules["__main__"], _INSTALLED)[index](*arguments)
