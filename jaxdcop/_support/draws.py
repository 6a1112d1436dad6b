"""Cheap random numbers from a JAX key.

Each `jax.random` call costs tenths of a second to compile and, on a CPU, more time than the rest of a generation. So we
use a counter-based generator, which XLA fuses into the arithmetic that reads it. With the key's two 32-bit words k₀ and
k₁, entry (i, j) of the n-th array that is drawn has the bits

    mix(mix(counter + k₀) xor (k₁ + stream)),        counter = i + 3·2¹⁶ j,        stream = n ⌊2³² / φ⌋,

all modulo 2³². mix is the finaliser of MurmurHash3, and φ is the golden ratio. An entry does not depend on the array's
shape, so a problem draws the same numbers however it is padded, and in either precision.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from jaxdcop._support.kernels import fusion_barrier
from jaxdcop._support.trees import real_dtype

_u32 = np.uint32
_GOLDEN = 0x9E3779B9  # ⌊2³² / φ⌋, whose multiples are spread evenly modulo 2³²
_MURMUR_FIRST = 0x85EBCA6B  # the two multipliers of MurmurHash3's finaliser
_MURMUR_SECOND = 0xC2B2AE35
_MANTISSA_BITS = 23  # of float32, so that a uniform number is the same in both precisions
_SHUFFLE_ROUNDS = 6  # enough to separate neighbours, which the tests check


class _Axis(NamedTuple):
    """How an index along one axis enters the counter."""

    stride: int
    period: int  # how many indices fit before the counter would repeat
    salt: int  # an arbitrary odd number, from which each further period gets a stream of its own


_COLUMN_STRIDE = 3 * 2**16
_AXES = (
    _Axis(stride=1, period=_COLUMN_STRIDE, salt=0x2545F491),
    _Axis(stride=_COLUMN_STRIDE, period=2**32 // _COLUMN_STRIDE, salt=0x6C8E9CF5),
)


def _mix(bits: jax.Array) -> jax.Array:
    """MurmurHash3's finaliser: a bijection of 32-bit words in which each input bit affects every output bit."""

    def xor_shift(bits: jax.Array, shift: int) -> jax.Array:
        return lax.bitwise_xor(bits, lax.shift_right_logical(bits, _u32(shift)))

    bits = lax.mul(xor_shift(bits, 16), _u32(_MURMUR_FIRST))
    bits = lax.mul(xor_shift(bits, 13), _u32(_MURMUR_SECOND))
    return xor_shift(bits, 16)


@jax.jit
def _hash(seed: jax.Array, stream: ArrayLike, counter: jax.Array) -> jax.Array:
    return _mix(_mix(counter + seed[0]) ^ (seed[1] + stream))


def _stream(number: int) -> np.uint32:
    return _u32(number * _GOLDEN % 2**32)


def generic_vector(size: int) -> np.ndarray:
    """Fixed numbers of magnitude 0.5 to 1.5 with no pattern, to stand for rounding errors or for a generic vector."""
    fraction = (np.arange(1.0, size + 1) ** 2 * 0.6180339887) % 1  # of n² / φ
    return np.where(fraction < 0.5, -0.5 - 2 * fraction, 2 * fraction - 0.5).astype(np.float32)


def row_hashes(matrix: jax.Array) -> jax.Array:
    """Two 32-bit words for each row of real numbers. Rows that differ in any bit almost never have the same."""
    words = lax.bitcast_convert_type(matrix, jnp.uint32).reshape(len(matrix), 1, -1)
    salts = _mix(jnp.arange(1, 2 * words.shape[2] + 1, dtype=jnp.uint32)).reshape(1, 2, -1)
    return fusion_barrier(jnp.sum(_mix(_mix(words + salts) ^ salts), axis=2, dtype=jnp.uint32))


def name_tag(name: str) -> int:
    """A number for a name, the same in every process, to fold into a seed."""
    return zlib.crc32(name.encode())


def seed_of(key: jax.Array) -> jax.Array:
    """Two well-mixed 32-bit words from any kind of JAX key."""
    return _independent_of_batch(lambda key: jax.random.bits(key, (2,), jnp.uint32), key)


def folded(key: jax.Array, number: jax.Array) -> jax.Array:
    """`jax.random.fold_in`, with the same result under `vmap` as alone."""

    def folded_words(key: jax.Array, number: jax.Array) -> jax.Array:
        return jax.random.key_data(jax.random.fold_in(key, number))

    words = _independent_of_batch(folded_words, key, number)
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))


def _independent_of_batch(function: Callable[..., jax.Array], key: jax.Array, *arguments: jax.Array) -> jax.Array:
    """`function(key, *arguments)`. Under a plain `vmap`, an `rbg` generator would use only the batch's first key."""
    generator = jax.random.key_impl(key)
    if "rbg" not in str(generator):
        return function(key, *arguments)

    @jax.custom_batching.sequential_vmap
    def one_at_a_time(words: jax.Array, *arguments: jax.Array) -> jax.Array:
        return function(jax.random.wrap_key_data(words, impl=generator), *arguments)

    return one_at_a_time(jax.random.key_data(key), *arguments)


def key_at(seed: jax.Array, step: jax.Array, purpose: int) -> jax.Array:
    """The JAX key for one purpose at one step of the run that has this seed."""
    counter = step.astype(jnp.uint32) * _u32(2) + jnp.arange(2, dtype=jnp.uint32)
    words = _hash(seed, _stream(purpose), counter)
    return jax.random.wrap_key_data(fusion_barrier(words), impl="threefry2x32")


class Draws:
    """The random numbers of one key. Each call gives new ones, so use an instance in one trace only."""

    def __init__(self, key: jax.Array) -> None:
        words = jax.random.key_data(key)
        self._seed = words if words.shape == (2,) else seed_of(key)
        self._calls = 0

    def bits(self, *shape: int) -> jax.Array:
        """Random 32-bit words, in an array of at most two axes."""
        self._calls += 1
        stream: np.uint32 | jax.Array = _stream(self._calls)
        counter = jnp.zeros(shape, jnp.uint32)
        for number, (length, axis) in enumerate(zip(shape, _AXES, strict=False)):
            index = lax.broadcasted_iota(jnp.uint32, shape, number)
            if length > axis.period:
                stream = stream + _mix(index // _u32(axis.period) * _u32(axis.salt))
                index = index % _u32(axis.period)
            counter = counter + index * _u32(axis.stride)
        return _hash(self._seed, stream, counter)

    def uniform(self, *shape: int, dtype: DTypeLike | None = None) -> jax.Array:
        """Uniform on the open interval (0, 1), in steps of 2⁻²³."""
        high_bits = self.bits(*shape) >> _u32(32 - _MANTISSA_BITS)
        integer = high_bits.astype(jnp.int32).astype(jnp.float32)
        return ((integer + 0.5) * 2.0**-_MANTISSA_BITS).astype(dtype or real_dtype())

    def integers(self, bound: ArrayLike, *shape: int) -> jax.Array:
        """Uniform on 0, ..., bound - 1."""
        scaled = self.uniform(*shape, dtype=jnp.float32) * jnp.asarray(bound, jnp.float32)
        return scaled.astype(jnp.int32)

    def normal(self, *shape: int) -> jax.Array:
        """Standard normal, by inverting the distribution function: √2 erf⁻¹(2u − 1)."""
        centred = 2 * self.uniform(*shape, dtype=jnp.float32) - 1
        return (2**0.5 * lax.erf_inv(centred)).astype(real_dtype())

    def shuffle(self, index: jax.Array, size: ArrayLike) -> jax.Array:
        """Where a random permutation of 0, ..., size - 1 sends each index, without a sort.

        The permutation is a random reflection, which alone makes each position equally likely, followed by rounds of
        the swap-or-not shuffle (Hoang, Morris and Rogaway 2012). Each round pairs i with (pivot − i) mod size, and
        swaps a pair if a hash of it says so.
        """
        pivots = self.integers(size, _SHUFFLE_ROUNDS + 1)
        salts = self.bits(_SHUFFLE_ROUNDS)
        pivots, salts = fusion_barrier((pivots, salts))
        return _swap_or_not(index.astype(jnp.int32), jnp.asarray(size, jnp.int32), pivots, salts)


@jax.jit
def _swap_or_not(index: jax.Array, size: jax.Array, pivots: jax.Array, salts: jax.Array) -> jax.Array:
    # `n >> 31` has all bits set if n is negative, and none otherwise. Such masks replace `where`, which here would
    # become a branch that the CPU cannot predict.
    def reflect(pivot: jax.Array, index: jax.Array) -> jax.Array:
        difference = pivot - index
        return difference + (size & (difference >> 31))

    index = reflect(pivots[-1], index)
    for round_ in range(_SHUFFLE_ROUNDS):
        partner = reflect(pivots[round_], index)
        pair = jnp.maximum(index, partner).astype(jnp.uint32)
        hashed = ((pair * _u32(_GOLDEN)) ^ salts[round_]) * _u32(_MURMUR_FIRST)
        swap_mask = hashed.astype(jnp.int32) >> 31
        index ^= (index ^ partner) & swap_mask
    return fusion_barrier(index)
