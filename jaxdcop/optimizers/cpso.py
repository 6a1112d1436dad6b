"""The clustering particle swarm optimizer (CPSO).

Clustering divides the particles into small swarms. A particle's pbest is the best point that it has
visited, and a swarm's gbest is the best point that the swarm has found. With r1, r2 ~ U(0, 1) for each coordinate,

    v ← ω v + η (r1 (pbest − x) + r2 (gbest − x)),        x ← x + v,

where the inertia ω falls from 0.6 to 0.3 over an environment, and η = 1.7. When a pbest improves, the gbest learns from
it: each coordinate of the pbest is tried in the gbest, and stays if that is better. Overlapping swarms merge, an
overcrowded swarm loses its worst particles, and a converged swarm is removed and its gbest archived.

This is a reconstruction of Yang and Li (2010), under the feasibility order. The constrained version that Hamza, Sarker
and Essam (2020) ran was not available. Our departures give every step one evaluation for each particle:

- Updates are synchronous. When several trials improve a gbest in one step, it takes the best.
- A particle whose pbest improved spends its next D evaluations on the gbest's learning, and then moves on.
- Particles without a swarm try random points. When no swarm is left, they are clustered anew.
- With equalities, a swarm whose gbest is feasible draws r1 and r2 once for each particle.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxdcop._support import loops
from jaxdcop._support.draws import Draws
from jaxdcop._support.errors import checked_integer
from jaxdcop._support.settings import check_number
from jaxdcop._support.trees import Tree, as_batch, join, safe_divide, take, tree_where
from jaxdcop.optimizers.base import SelfResponding
from jaxdcop.problem.points import Population, best_index, best_of, better
from jaxdcop.problem.space import Space

# ----------------------------------------------------------------------------------------------------------------------
# Forming and merging the swarms of CPSO.
#
# A swarm is the particles that share a label. For M particles the labels lie below M, so an array over the swarms has M
# entries, of which most are unused.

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


# ----------------------------------------------------------------------------------------------------------------------
# `CPSO`: the steps of the particles, and the life of the swarms.

# From the literature (Yang and Li 2010).
_ACCELERATION = 1.7
_FIRST_INERTIA = 0.6
_LAST_INERTIA = 0.3
# Part of the reconstruction: the velocity is limited to the box's width over this, so that it cannot diverge.
_VELOCITY_DIVISOR = 5

_MOVING = -1  # in place of a variable in `CpsoState.learning_variable`
_LARGEST_POPULATION = 2000  # the cost of clustering is cubic


class CpsoState(NamedTuple):
    """The state of M particles in D variables. The population holds their pbests."""

    position: jax.Array  # (M, D)
    velocity: jax.Array  # (M, D)
    labels: jax.Array  # (M,) each particle's swarm
    learning_variable: jax.Array  # (M,) which free variable of its pbest the particle tries next in its gbest
    gbest: Population  # M points, by label
    initial_radii: jax.Array  # (M,) of the swarms when they were formed, by label
    archive: jax.Array  # (M // 2, D) the gbests of converged swarms, in a ring buffer
    archived_count: jax.Array  # scalar: how many have been written in this environment
    elapsed: jax.Array  # scalar: the share of the environment that has passed
    elapsed_per_step: jax.Array  # scalar


class CPSO(SelfResponding):
    """Particle swarm optimization with many small swarms, which are formed by clustering (Yang and Li 2010).

    This is a reconstruction: the constrained version that Hamza, Sarker and Essam (2020) ran was not available.

    Args:
        population_size: the number of particles, from 4 to 2,000.
        largest_swarm: the largest number of particles in one swarm, at least 2.
        overlap: two swarms merge if more than this share of each lies within the other's initial radius.
        converged_radius: a swarm is removed when the mean distance of its particles from its centre is at most this.
            Its best point is kept as a start for the next environment.

    Examples:
        >>> import jaxdcop as jd
        >>> jd.Solver(jd.optimizers.CPSO(largest_swarm=3)).name
        'cpso[largest_swarm=3]'
    """

    largest_swarm: int = 5
    overlap: float = 0.7
    converged_radius: float = 1e-4

    def check(self) -> None:
        checked_integer("population_size (NP)", self.population_size, 4, _LARGEST_POPULATION)
        checked_integer("largest_swarm", self.largest_swarm, 2)
        check_number("overlap", self.overlap, 0, 1)
        check_number("converged_radius", self.converged_radius, 0)

    def init(self, population: Population, space: Space) -> CpsoState:
        x = population.x
        return CpsoState(
            position=x,
            velocity=0 * x,
            labels=jnp.full(self.population_size, NO_SWARM, jnp.int32),
            learning_variable=jnp.full(self.population_size, _MOVING, jnp.int32),
            gbest=population,
            initial_radii=jnp.zeros(len(x)),
            archive=x[: len(x) // 2],
            archived_count=jnp.int32(0),
            elapsed=jnp.zeros((), float),
            elapsed_per_step=jnp.zeros((), float),
        )

    def respond_to_change(
        self, key: jax.Array, population: Population, memory: CpsoState, space: Space
    ) -> tuple[jax.Array, CpsoState]:
        """Start from the best point, the archive and the gbests. The other particles are random."""
        size = self.population_size
        best = best_of(join(population, memory.gbest)).x
        candidates = jnp.concatenate([best[None], memory.archive, memory.gbest.x])
        is_archived = jnp.arange(len(memory.archive)) < memory.archived_count
        exists = jnp.concatenate([jnp.ones(1, bool), is_archived, has_particles(memory.labels)])
        is_no_copy_of_best = jnp.any(candidates != best[None], axis=1).at[0].set(True)
        used = exists & is_no_copy_of_best
        slots = jnp.where(used, jnp.cumsum(used) - 1, size)
        return space.sample(key, size).at[slots].set(candidates, mode="drop"), memory

    def begin_environment(
        self,
        key: jax.Array,
        population: Population,
        memory: CpsoState,
        space: Space,
        fresh: jax.Array,
        steps: ArrayLike,
    ) -> CpsoState:
        """Restart the fall of the inertia. After a change, also empty the archive and form new swarms."""
        memory = memory._replace(
            archived_count=jnp.where(fresh, 0, memory.archived_count),
            elapsed=jnp.zeros((), float),
            elapsed_per_step=1 / jnp.maximum(jnp.asarray(steps, float), 1),
        )
        return self._form_swarms(population, memory, fresh)

    def ask(
        self, key: jax.Array, population: Population, memory: CpsoState, space: Space
    ) -> tuple[jax.Array, CpsoState]:
        """For each particle, its next position, or its gbest with one coordinate of its pbest."""
        draws = Draws(key)
        gbest = of_own_swarm(memory.gbest, memory.labels)
        velocity = _next_velocity(draws, memory, population, gbest, space)
        random_points = space.at(draws.uniform(*memory.position.shape))
        position = tree_where(memory.labels == NO_SWARM, random_points, space.project(memory.position + velocity))
        moves = memory.learning_variable == _MOVING
        position = tree_where(moves, position, memory.position)
        velocity = tree_where(moves, velocity, memory.velocity)

        free = space.width > 0
        index_among_free = jnp.cumsum(free) - 1
        from_pbest = free[None] & (index_among_free[None] == memory.learning_variable[:, None])
        points = tree_where(moves, position, jnp.where(from_pbest, population.x, gbest.x))
        return points, memory._replace(position=position, velocity=velocity)

    def tell(
        self, key: jax.Array, population: Population, memory: CpsoState, trials: Population, space: Space
    ) -> tuple[Population, CpsoState]:
        """Update the pbests and the gbests, and then merge, trim and remove swarms."""
        no_swarm_left = jnp.all(memory.labels == NO_SWARM)
        moved = memory.learning_variable == _MOVING
        improved = moved & better(trials, population)
        population = tree_where(improved, trials, population)

        labels = merge_overlapping(population.x, memory.labels, memory.initial_radii, jnp.asarray(self.overlap))
        # Each particle's candidate for the gbest is its trial, or its old gbest if that is better.
        candidates = of_own_swarm(memory.gbest, memory.labels).keep_better(trials)
        gbest = _best_of_swarms(candidates, labels)
        # A gbest has nothing to learn from a pbest that has just become that gbest.
        starts_learning = improved & jnp.any(population.x != of_own_swarm(gbest.x, labels), axis=1)
        variable = jnp.where(moved & ~starts_learning, _MOVING, memory.learning_variable + 1)

        labels = self._trim_overcrowded(population, labels)
        state = self._archive_converged(memory._replace(labels=labels, gbest=gbest))
        stops_learning = (state.labels == NO_SWARM) | (variable >= jnp.sum(space.width > 0))
        state = state._replace(
            learning_variable=jnp.where(stops_learning, _MOVING, variable),
            elapsed=state.elapsed + state.elapsed_per_step,
        )
        # When every swarm is gone, new ones form from the random points that the particles have just tried.
        population = tree_where(no_swarm_left, trials, population)
        return population, loops.cond(
            no_swarm_left, lambda: self._form_swarms(population, state, no_swarm_left), lambda: state
        )

    def rerank(self, population: Population, memory: CpsoState) -> CpsoState:
        return memory._replace(gbest=_best_of_swarms(population, memory.labels))

    def _trim_overcrowded(self, population: Population, labels: jax.Array) -> jax.Array:
        """New labels, with only the best `largest_swarm` particles left in each swarm."""
        rank = jnp.zeros_like(labels).at[population.order()].set(jnp.arange(len(labels), dtype=jnp.int32))
        same_swarm = labels[:, None] == labels[None]
        rank_in_swarm = jnp.sum(same_swarm & (rank[:, None] < rank[None]), axis=0)
        return jnp.where(rank_in_swarm >= self.largest_swarm, NO_SWARM, labels)

    def _archive_converged(self, state: CpsoState) -> CpsoState:
        """Remove the swarms that have converged, and archive their gbests."""
        labels = state.labels
        converged = has_particles(labels) & (radii(state.position, labels) <= self.converged_radius)
        slots = (state.archived_count + jnp.cumsum(converged) - 1) % len(state.archive)
        slots = jnp.where(converged, slots, len(labels))  # out of range, so not written
        return state._replace(
            labels=jnp.where(of_own_swarm(converged, labels), NO_SWARM, labels),
            archive=state.archive.at[slots].set(state.gbest.x, mode="drop"),
            archived_count=state.archived_count + jnp.sum(converged, dtype=jnp.int32),
        )

    def _form_swarms(self, population: Population, state: CpsoState, wanted: jax.Array) -> CpsoState:
        """If `wanted`, put the particles at rest at their pbests, and cluster them."""
        labels = cluster(population.x, self.largest_swarm, wanted)
        formed = state._replace(
            position=population.x,
            velocity=jnp.zeros_like(population.x),
            labels=labels,
            learning_variable=jnp.full_like(labels, _MOVING),
            gbest=_best_of_swarms(population, labels),
            initial_radii=radii(population.x, labels),
        )
        return tree_where(wanted, formed, state)


def _next_velocity(draws: Draws, state: CpsoState, pbest: Population, gbest: Population, space: Space) -> jax.Array:
    """`pbest` and `gbest` have a point for each particle."""
    x = state.position
    r1 = draws.uniform(*x.shape)
    r2 = draws.uniform(*x.shape)
    if space.equalities:
        # A draw for each coordinate would take a swarm out of the thin feasible region that it has reached.
        feasible = gbest.violation == 0
        r1 = tree_where(feasible, r1[:, :1], r1)
        r2 = tree_where(feasible, r2[:, :1], r2)
    inertia = _FIRST_INERTIA + (_LAST_INERTIA - _FIRST_INERTIA) * jnp.minimum(state.elapsed, 1)
    attraction = r1 * (pbest.x - x) + r2 * (gbest.x - x)
    velocity = inertia * state.velocity + _ACCELERATION * attraction
    width = space.width[None]
    return jnp.clip(velocity, -width / _VELOCITY_DIVISOR, width / _VELOCITY_DIVISOR)


def _best_of_swarms(points: Population, labels: jax.Array) -> Population:
    """For each swarm, the best of its particles' `points`."""
    return take(points, best_index(as_batch(points), membership(labels)))
