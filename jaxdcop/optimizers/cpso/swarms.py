"""Forming and merging the swarms of CPSO.

A swarm is the particles that share a label. For M particles the labels lie below M, so an array over the swarms has M
entries, of which most are unused.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdcop._support import loops
from jaxdcop._support.trees import Tree, safe_divide, take

NO_SWARM = -1  # the label of a particle that is in none


class _Clusters(NamedTuple):
    labels: jax.Array  # (M,) of each particle
    sizes: jax.Array  # (M,) of each cluster
    distances: jax.Array  # (M, M) between the nearest particles of two clusters
    continues: jax.Array


def membership(labels: jax.Array) -> jax.Array:
    """Entry (s, i) is whether particle i is in swarm s."""
    return jnp.arange(len(labels))[:, None] == labels[None]


def has_particles(labels: jax.Array) -> jax.Array:
    """A mask of the swarms that exist."""
    return jnp.any(membership(labels), axis=1)


def of_own_swarm(by_swarm: Tree, labels: jax.Array) -> Tree:
    """For each particle, its swarm's entry. A particle without a swarm gets entry 0."""
    return take(by_swarm, jnp.maximum(labels, 0))


def radii(x: jax.Array, labels: jax.Array) -> jax.Array:
    """For each swarm, the mean distance of its particles from its centre."""
    own_centre = of_own_swarm(_swarm_means(x, labels), labels)
    return _swarm_means(jnp.linalg.norm(x - own_centre, axis=1, keepdims=True), labels)[:, 0]


def cluster(x: jax.Array, largest: int, wanted: jax.Array) -> jax.Array:
    """Labels by single linkage, for clusters of at most `largest` points. Unless `wanted`, no work is done.

    The nearest two clusters that fit together merge, until no single point is left or no two fit.
    """
    index = jnp.arange(len(x), dtype=jnp.int32)

    def merge_nearest(clusters: _Clusters) -> _Clusters:
        labels, sizes, distances, _ = clusters
        allowed = jnp.where(sizes[:, None] + sizes[None] <= largest, distances, jnp.inf)
        a = lax.argmin(jnp.min(allowed, axis=0), 0, jnp.int32)
        allowed_from_a = jnp.where(sizes[a] + sizes <= largest, distances[a], jnp.inf)
        b = lax.argmin(allowed_from_a, 0, jnp.int32)
        fits = jnp.isfinite(allowed_from_a[b])

        # Cluster a absorbs b, whose size becomes too large to merge again.
        is_a = index == a
        from_union = jnp.where(is_a | (index == b), jnp.inf, jnp.minimum(distances[a], distances[b]))
        distances = jnp.where(is_a[None], from_union[:, None], distances)
        distances = jnp.where(is_a[:, None], from_union[None], distances)
        sizes = sizes.at[a].add(sizes[b]).at[b].set(largest + 1)
        return _Clusters(
            labels=jnp.where(fits & (labels == b), a, labels),
            sizes=sizes,
            distances=distances,
            continues=fits & jnp.any(sizes == 1),
        )

    single_points = _Clusters(
        labels=index,
        sizes=jnp.ones_like(index),
        distances=jnp.where(index[:, None] == index[None], jnp.inf, _distances(x, x).astype(jnp.float32)),
        continues=wanted,
    )
    return loops.while_loop(lambda clusters: clusters.continues, merge_nearest, single_points).labels


def merge_overlapping(x: jax.Array, labels: jax.Array, initial_radii: jax.Array, overlap: jax.Array) -> jax.Array:
    """New labels. Two swarms merge if more than the share `overlap` of each lies within the other's initial radius."""
    index = jnp.arange(len(x), dtype=jnp.int32)
    within = _distances(x, _swarm_means(x, labels)) <= initial_radii[None]  # (particles, swarms)
    share = _swarm_means(within.astype(jnp.float32), labels)  # (swarms, swarms)
    overlaps = (jnp.minimum(share, share.T) > overlap) | (index[:, None] == index[None])
    target = lax.argmax(overlaps, 0, jnp.int32)
    # A swarm whose target is itself merging into a third stays as it is until the next step.
    target = jnp.where(take(target, target) == target, target, index)
    return jnp.where(labels < 0, labels, of_own_swarm(target, labels))


def _distances(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.linalg.norm(a[:, None] - b[None], axis=-1)


def _swarm_means(values: jax.Array, labels: jax.Array) -> jax.Array:
    """For each swarm, the mean of its particles' rows of `values`."""
    segments = jnp.where(labels < 0, len(labels), labels)  # out of range without a swarm, so not summed
    totals = jax.ops.segment_sum(values, segments, len(labels))
    sizes = jnp.sum(membership(labels), axis=1, dtype=values.dtype)
    return safe_divide(totals, sizes[:, None])
