"""Caches in memory. They are bounded in entries and in bytes, and `jax.clear_caches()` empties them."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import jax
from jax.extend.backend import register_backend_cache

Value = TypeVar("Value")

# Cached code, with the constants that are built into it, may take this much. Most captured data is an argument instead.
_MOST_CONSTANT_BYTES = 200 * 2**20
_MOST_STRUCTURES = 64  # for which one jitted function keeps its programs

_clearers: list[Callable[[], None]] = []


class LRUCache(Generic[Value]):
    """A mapping that drops its least recently used entry when it is full. It is safe to share among threads."""

    def __init__(self, most_entries: int) -> None:
        self._most_entries = most_entries
        self._entries: OrderedDict[Hashable, Value] = OrderedDict()
        self._lock = threading.Lock()
        register_backend_cache(self, "jaxdcop")
        _clearers.append(self.cache_clear)

    def get(self, key: Hashable) -> Value | None:
        with self._lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key]

    def put(self, key: Hashable, value: Value) -> None:
        with self._lock:
            self._entries[key] = value
            if len(self._entries) > self._most_entries:
                self._entries.popitem(last=False)

    def get_or_compute(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """The cached value, which may be None, or else that of `compute()`."""
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key]
        value = compute()
        self.put(key, value)
        return value

    def values(self) -> list[Value]:
        with self._lock:
            return list(self._entries.values())

    def cache_clear(self) -> None:
        with self._lock:
            self._entries.clear()

    def cache_info(self) -> None:
        """JAX asks this of every cache that it knows."""


def jit(function: Callable[..., Value]) -> Callable[..., Value]:
    """`jax.jit` for a function that takes a user's code, with a cache that `account_for` can empty.

    JAX drops what it has cached for a function when that function dies. So each structure of the arguments gets a
    function of its own, which lives as long as its entry here.
    """
    jitted: LRUCache[Callable[..., Value]] = LRUCache(_MOST_STRUCTURES)

    def new_function() -> Callable[..., Value]:
        return jax.jit(functools.wraps(function)(lambda *arguments: function(*arguments)))

    @functools.wraps(function)
    def call(*arguments: object) -> Value:
        return jitted.get_or_compute(jax.tree.structure(arguments), new_function)(*arguments)

    return call


_constant_bytes: LRUCache[int] = LRUCache(most_entries=100_000)


def account_for(code: Hashable, constant_bytes: int) -> None:
    """Note that `code` is about to be cached. If the constants of all cached code are too large, start afresh."""
    if _constant_bytes.get(code) is not None:
        return
    if sum(_constant_bytes.values()) + constant_bytes > _MOST_CONSTANT_BYTES:
        for clear in _clearers:
            clear()
    _constant_bytes.put(code, constant_bytes)
