"""Cheap random numbers from a JAX key.

Each `jax.random` call costs tenths of a second to compile and, on a CPU, more time than the
rest of a generation. Here a number is a keyed hash of its position, which fuses into the
arithmetic that uses it. Entry (i, j) does not depend on the array's shape, so a problem draws
the same numbers however it is padded, and in either precision.
"""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdcop._support.trees import fusion_barrier, real_dtype

_u32 = np.uint32
_GOLDEN = 0x9E3779B9
_SHUFFLE_ROUNDS = 6
# Entry (i, j) has the 32-bit counter i + j × _ROWS. For each axis: its stride, the entries that fit, and an odd number.
_ROWS = 3 * 2**16
_AXES = ((1, _ROWS, 0x2545F491), (_ROWS, 2**32 // _ROWS, 0x6C8E9CF5))


def _mix(bits: jax.Array) -> jax.Array:
    """A bijection of 32-bit words with full avalanche (the constants are MurmurHash3's)."""
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = lax.mul(lax.bitwise_xor(bits, lax.shift_right_logical(bits, _u32(shift))), _u32(multiplier))
    return lax.bitwise_xor(bits, lax.shift_right_logical(bits, _u32(16)))


@jax.jit
def _hash(seed: jax.Array, stream: Any, counter: jax.Array) -> jax.Array:
    return _mix(_mix(counter + seed[0]) ^ (seed[1] + stream))


def irregular(size: int) -> np.ndarray:
    """Fixed numbers of about ±1 in no pattern, to stand for rounding errors or for a generic vector."""
    turn = (np.arange(1.0, size + 1) ** 2 * 0.6180339887) % 1
    return np.where(turn < 0.5, -0.5 - 2 * turn, 2 * turn - 0.5).astype(np.float32)


def name_tag(name: str) -> int:
    """A number for a name, the same in every process, to fold into a seed."""
    return zlib.crc32(name.encode())


def seed_of(key: jax.Array) -> jax.Array:
    """Two well-mixed words from any kind of JAX key."""
    return _each_alone(lambda key: jax.random.bits(key, (2,), jnp.uint32), key)


def folded(key: jax.Array, number: jax.Array) -> jax.Array:
    words = _each_alone(lambda key, number: jax.random.key_data(jax.random.fold_in(key, number)), key, number)
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))


def _each_alone(function: Any, key: jax.Array, *more: jax.Array) -> jax.Array:
    """Under `vmap`, an `rbg` generator would draw for all rows from the first row's key."""
    kind = jax.random.key_impl(key)
    if "rbg" not in str(kind):
        return function(key, *more)
    alone = jax.custom_batching.sequential_vmap(
        lambda words, *more: function(jax.random.wrap_key_data(words, impl=kind), *more)
    )
    return alone(jax.random.key_data(key), *more)


def key_at(seed: jax.Array, step: jax.Array, purpose: int) -> jax.Array:
    """The JAX key for one purpose at one step of the run that has this seed."""
    counter = step.astype(jnp.uint32) * _u32(2) + jnp.arange(2, dtype=jnp.uint32)
    words = _hash(seed, _u32(purpose * _GOLDEN % 2**32), counter)
    return jax.random.wrap_key_data(fusion_barrier(words), impl="threefry2x32")


class Draws:
    """The numbers of one key. Each call gives new ones, so use an instance in one trace only."""

    def __init__(self, key: jax.Array) -> None:
        words = jax.random.key_data(key)
        self._seed = words if words.shape == (2,) else seed_of(key)
        self._calls = 0

    def bits(self, *shape: int) -> jax.Array:
        """Random 32-bit words, in an array of at most two axes."""
        self._calls += 1
        stream: Any = _u32(self._calls * _GOLDEN % 2**32)
        counter = jnp.zeros(shape, jnp.uint32)
        for axis, (stride, period, salt) in zip(range(len(shape)), _AXES, strict=False):
            index = lax.broadcasted_iota(jnp.uint32, shape, axis)
            if shape[axis] > period:  # the counter would repeat, so each further period has a stream of its own
                stream = stream + _mix(index // _u32(period) * _u32(salt))
                index = index % _u32(period)
            counter = counter + index * _u32(stride)
        return _hash(self._seed, stream, counter)

    def uniform(self, *shape: int, dtype: Any = None) -> jax.Array:
        """Uniform on the open interval (0, 1), in steps of 2^-23."""
        top = (self.bits(*shape) >> _u32(9)).astype(jnp.int32).astype(jnp.float32)
        return ((top + 0.5) * 2.0**-23).astype(dtype or real_dtype())

    def integers(self, bound: Any, *shape: int) -> jax.Array:
        """Uniform on 0, ..., bound - 1."""
        scaled = self.uniform(*shape, dtype=jnp.float32) * jnp.asarray(bound, jnp.float32)
        return scaled.astype(jnp.int32)

    def normal(self, *shape: int) -> jax.Array:
        centred = 2 * self.uniform(*shape, dtype=jnp.float32) - 1
        return (2**0.5 * lax.erf_inv(centred)).astype(real_dtype())

    def shuffle(self, index: jax.Array, size: Any) -> jax.Array:
        """Where a random permutation of 0, ..., size - 1 sends each index, without a sort.

        A random reflection, which alone makes each place equally likely, and then rounds of the
        swap-or-not shuffle (Hoang, Morris and Rogaway 2012).
        """
        pivots, salts = fusion_barrier((self.integers(size, _SHUFFLE_ROUNDS + 1), self.bits(_SHUFFLE_ROUNDS)))
        return _swap_or_not(index.astype(jnp.int32), jnp.asarray(size, jnp.int32), pivots, salts)


@jax.jit
def _swap_or_not(index: jax.Array, size: Any, pivots: jax.Array, salts: jax.Array) -> jax.Array:
    # Masks from sign bits, since a select here becomes a branch that the CPU cannot predict.
    def mirrored(pivot: jax.Array, place: jax.Array) -> jax.Array:
        partner = pivot - place
        return partner + (size & (partner >> 31))

    index = mirrored(pivots[-1], index)
    for round_ in range(_SHUFFLE_ROUNDS):
        partner = mirrored(pivots[round_], index)
        pair = jnp.maximum(index, partner).astype(jnp.uint32)
        coin = (pair * _u32(_GOLDEN) ^ salts[round_]) * _u32(0x85EBCA6B)
        index ^= (index ^ partner) & (coin.astype(jnp.int32) >> 31)
    return fusion_barrier(index)
