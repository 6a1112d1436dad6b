"""The clustering particle swarm optimizer, under the feasibility order."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support import loops
from jaxdcop._support.draws import Draws
from jaxdcop._support.errors import checked_integer
from jaxdcop._support.settings import check_number
from jaxdcop._support.trees import as_row, join, take, take_rows, tree_where
from jaxdcop.model.ranking import Population, best_index, best_of, better
from jaxdcop.model.space import Space
from jaxdcop.optimizers.base import Optimizer
from jaxdcop.optimizers.cpso.swarms import NO_SWARM, cluster, membership, merge_overlapping, radii

_ACCELERATION = 1.7
_INERTIA = (0.6, 0.3)
_MOVING = -1


class CpsoMemory(NamedTuple):
    """The population holds each particle's pbest."""

    position: jax.Array
    velocity: jax.Array
    labels: jax.Array
    lesson: jax.Array  # the variable that the particle teaches its gbest next, or _MOVING
    gbest: Population  # by label
    first_radii: jax.Array
    stored: jax.Array  # the gbests of converged swarms, in a ring
    stored_count: jax.Array
    elapsed: jax.Array  # the share of the environment that has passed
    pace: jax.Array


class CPSO(Optimizer):
    """Small swarms formed by clustering, each with its own gbest (Yang and Li 2010).

    A reconstruction: the constrained version that the paper ran was not available.

    Args:
        population_size: M, the number of particles, from 4 to 2,000.
        largest_swarm: N_max.
        overlap: swarms merge if more than this share of each lies in the other.
        converged_radius: a swarm this small is removed, and its gbest stored.
    """

    largest_swarm: int = 5
    overlap: float = 0.7
    converged_radius: float = 1e-4

    largest_population: ClassVar[int] = 2000  # clustering is cubic
    has_own_response = True
    ignores_padding = accepts_long_mutations = True

    def check(self) -> None:
        super().check()
        checked_integer("largest_swarm", self.largest_swarm, 2)
        check_number("overlap", self.overlap, 0, 1)
        check_number("converged_radius", self.converged_radius, 0)

    def padding_class(self, inequalities: int, equalities: int) -> bool:
        return equalities > 0  # it then moves in another way

    def init(self, population: Population, space: Space) -> CpsoMemory:
        x, none, zero = population.x, jnp.full(self.population_size, NO_SWARM, jnp.int32), jnp.zeros((), float)
        return CpsoMemory(
            x, 0 * x, none, none, population, jnp.zeros(len(x)), x[: len(x) // 2], jnp.int32(0), zero, zero
        )

    def respond_to_change(
        self, key: jax.Array, population: Population, memory: CpsoMemory, space: Space
    ) -> tuple[jax.Array, CpsoMemory]:
        """Keep the best point, the stored points and the gbests; the other particles are random."""
        size = self.population_size
        best = best_of(join(population, memory.gbest)).x
        candidates = jnp.concatenate([best[None], memory.stored, memory.gbest.x])
        alive = jnp.any(membership(memory.labels), axis=1)
        kept = jnp.concatenate([jnp.ones(1, bool), jnp.arange(len(memory.stored)) < memory.stored_count, alive])
        kept &= jnp.any(candidates != best[None], axis=1).at[0].set(True)
        slots = jnp.where(kept, jnp.cumsum(kept) - 1, size)
        return space.sample(key, size).at[slots].set(candidates, mode="drop"), memory

    def begin_environment(
        self, key: jax.Array, population: Population, memory: CpsoMemory, space: Space, fresh: jax.Array, steps: Any
    ) -> CpsoMemory:
        memory = memory._replace(
            stored_count=jnp.where(fresh, 0, memory.stored_count),
            elapsed=jnp.zeros((), float),
            pace=1 / jnp.maximum(jnp.asarray(steps, float), 1),
        )
        return self._form_swarms(population, memory, fresh)

    def ask(
        self, key: jax.Array, population: Population, memory: CpsoMemory, space: Space
    ) -> tuple[jax.Array, CpsoMemory]:
        draws, x = Draws(key), memory.position
        gbest = take(memory.gbest, jnp.maximum(memory.labels, 0))
        inertia = _INERTIA[0] + (_INERTIA[1] - _INERTIA[0]) * jnp.minimum(memory.elapsed, 1)
        r1, r2 = draws.uniform(*x.shape), draws.uniform(*x.shape)
        if space.equalities:
            # A draw for each coordinate would throw a swarm off the thin band that it has reached.
            r1, r2 = tree_where(gbest.violation == 0, (r1[:, :1], r2[:, :1]), (r1, r2))
        pull = r1 * (population.x - x) + r2 * (gbest.x - x)
        velocity = jnp.clip(
            inertia * memory.velocity + _ACCELERATION * pull, -space.width[None] / 5, space.width[None] / 5
        )
        moved = tree_where(memory.labels == NO_SWARM, space.at(draws.uniform(*x.shape)), space.project(x + velocity))
        moves = memory.lesson == _MOVING
        position, velocity = tree_where(moves, (moved, velocity), (x, memory.velocity))
        free = space.width > 0
        taught = free[None] & ((jnp.cumsum(free) - 1)[None] == memory.lesson[:, None])
        points = tree_where(moves, position, jnp.where(taught, population.x, gbest.x))
        return points, memory._replace(position=position, velocity=velocity)

    def tell(
        self, key: jax.Array, population: Population, memory: CpsoMemory, trials: Population, space: Space
    ) -> tuple[Population, CpsoMemory]:
        moved, refill = memory.lesson == _MOVING, jnp.all(memory.labels == NO_SWARM)
        improved = moved & better(trials, population)
        population = tree_where(improved, trials, population)
        labels = merge_overlapping(population.x, memory.labels, memory.first_radii, jnp.asarray(self.overlap))
        # Each particle speaks for its trial, or for its old gbest if that is better.
        offers = take(memory.gbest, jnp.maximum(memory.labels, 0)).keep_better(trials)
        gbest = take(offers, best_index(as_row(offers), membership(labels)))
        # A particle that has just become its gbest has nothing to teach it.
        teaches = improved & jnp.any(population.x != take_rows(gbest.x, jnp.maximum(labels, 0)), axis=1)
        lesson = jnp.where(moved & ~teaches, _MOVING, memory.lesson + 1)

        rank = jnp.zeros_like(labels).at[population.order()].set(jnp.arange(len(labels), dtype=jnp.int32))
        ahead = jnp.sum((labels[:, None] == labels[None]) & (rank[:, None] < rank[None]), axis=0)
        labels = jnp.where(ahead >= self.largest_swarm, NO_SWARM, labels)
        converged = jnp.any(membership(labels), axis=1) & (radii(memory.position, labels) <= self.converged_radius)
        slots = jnp.where(
            converged, (memory.stored_count + jnp.cumsum(converged) - 1) % len(memory.stored), len(labels)
        )
        labels = jnp.where(take_rows(converged, jnp.maximum(labels, 0)), NO_SWARM, labels)
        memory = memory._replace(
            labels=labels,
            lesson=jnp.where((labels == NO_SWARM) | (lesson >= jnp.sum(space.width > 0)), _MOVING, lesson),
            gbest=gbest,
            stored=memory.stored.at[slots].set(gbest.x, mode="drop"),
            stored_count=memory.stored_count + jnp.sum(converged, dtype=jnp.int32),
            elapsed=memory.elapsed + memory.pace,
        )
        # When every swarm is gone, the random points that their particles just tried start anew.
        population = tree_where(refill, trials, population)
        return population, loops.cond(refill, lambda: self._form_swarms(population, memory, refill), lambda: memory)

    def _form_swarms(self, population: Population, memory: CpsoMemory, wanted: jax.Array) -> CpsoMemory:
        labels = cluster(population.x, self.largest_swarm, wanted)
        formed = memory._replace(
            position=population.x,
            velocity=jnp.zeros_like(population.x),
            labels=labels,
            lesson=jnp.full_like(labels, _MOVING),
            gbest=take(population, best_index(as_row(population), membership(labels))),
            first_radii=radii(population.x, labels),
        )
        return tree_where(wanted, formed, memory)
