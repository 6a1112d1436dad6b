"""Forming and merging the swarms of CPSO. A swarm is the particles that share a label."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.trees import safe_divide, take_rows

NO_SWARM = -1


def _distances(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.linalg.norm(a[:, None] - b[None], axis=-1)


def membership(labels: jax.Array) -> jax.Array:
    """Entry (s, i) is whether particle i is in swarm s."""
    return jnp.arange(len(labels))[:, None] == labels[None]


def _swarm_means(values: jax.Array, labels: jax.Array) -> jax.Array:
    totals = jax.ops.segment_sum(values, jnp.where(labels < 0, len(labels), labels), len(labels))
    return safe_divide(totals, jnp.sum(membership(labels), axis=1, dtype=values.dtype)[:, None])


def radii(x: jax.Array, labels: jax.Array) -> jax.Array:
    """Each swarm's mean distance from its centre."""
    own_centre = take_rows(_swarm_means(x, labels), jnp.maximum(labels, 0))
    return _swarm_means(jnp.linalg.norm(x - own_centre, axis=1, keepdims=True), labels)[:, 0]


def cluster(x: jax.Array, largest: int, wanted: jax.Array) -> jax.Array:
    """Single linkage: merge the nearest clusters that fit, until no singleton is left or none fit."""
    index = jnp.arange(len(x), dtype=jnp.int32)

    def merge(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        labels, sizes, gaps, _ = carry
        allowed = jnp.where(sizes[:, None] + sizes[None] <= largest, gaps, jnp.inf)
        a = lax.argmin(jnp.min(allowed, axis=0), 0, jnp.int32)
        from_a = jnp.where(sizes[a] + sizes <= largest, gaps[a], jnp.inf)
        b = lax.argmin(from_a, 0, jnp.int32)
        fits = jnp.isfinite(from_a[b])
        joint = jnp.where((index == a) | (index == b), jnp.inf, jnp.minimum(gaps[a], gaps[b]))
        gaps = jnp.where((index == a)[:, None], joint[None], jnp.where((index == a)[None], joint[:, None], gaps))
        sizes = sizes.at[a].add(sizes[b]).at[b].set(largest + 1)  # too large to merge again
        return jnp.where(fits & (labels == b), a, labels), sizes, gaps, fits & jnp.any(sizes == 1)

    gaps = jnp.where(index[:, None] == index[None], jnp.inf, _distances(x, x).astype(jnp.float32))
    return loops.while_loop(lambda carry: carry[-1], merge, (index, jnp.ones_like(index), gaps, wanted))[0]


def merge_overlapping(x: jax.Array, labels: jax.Array, first_radii: jax.Array, overlap: jax.Array) -> jax.Array:
    """Merge two swarms if more than `overlap` of each lies within the other's first radius."""
    index = jnp.arange(len(x), dtype=jnp.int32)
    within = _distances(x, _swarm_means(x, labels)) <= first_radii[None]
    share = _swarm_means(within.astype(jnp.float32), labels)
    overlaps = (jnp.minimum(share, share.T) > overlap) | (index[:, None] == index[None])
    target = lax.argmax(overlaps, 0, jnp.int32)
    target = jnp.where(take_rows(target, target) == target, target, index)  # a chain waits a step
    return jnp.where(labels < 0, labels, take_rows(target, jnp.maximum(labels, 0)))
