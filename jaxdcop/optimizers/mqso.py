"""The multi-swarm quantum particle swarm optimizer (mQSO), the usual baseline on moving peaks.

A particle's pbest is the best point that it has visited, and a swarm's gbest is its best pbest. Steps alternate:

1. Each particle moves, with r1, r2 ~ U(0, 1) for each coordinate:

       v ← χ (v + c r1 (pbest − x) + c r2 (gbest − x)),        x ← x + v.

   A coordinate that leaves the box is clipped, and its velocity becomes 0.
2. Each swarm tries "quantum" points, which are uniform in a cube of half-width ρ around its gbest.

After the second, some swarms start again from random points. With M swarms in D variables, let R = 1 / (2 M^(1/D)) of
the box's width. Exclusion: of two swarms whose gbests are closer than R, the worse starts again. Anti-convergence: if
no swarm is wider than R in any variable, the worst does. After a change, the pbests are evaluated again, and ρ becomes
the mean distance that gbests have moved from one environment to the next.

The method is from Blackwell and Branke, "Multiswarms, exclusion, and anti-convergence in dynamic environments", 2006,
as the EDOLAB platform implements it. That evaluates one swarm, or one quantum point, at a time. Our departures:

- All swarms move in one step, and a swarm's quantum points are all around the same gbest.
- A better quantum point replaces the best pbest, so it survives a change.
- A swarm that starts again evaluates its random points in place of its next move.
- Points are compared in the feasibility order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support.draws import Draws
from jaxdcop._support.errors import InputError, checked_integer
from jaxdcop._support.settings import check_number
from jaxdcop._support.trees import Tree, safe_divide, take, tree_where
from jaxdcop.optimizers.base import SelfResponding
from jaxdcop.problem.points import Population, best_index, better
from jaxdcop.problem.space import Space, free_count

# From the literature (Clerc and Kennedy 2002).
_CONSTRICTION = 0.729843788  # χ
_ACCELERATION = 2.05  # c

_MOST_SWARMS = 1000  # exclusion compares all pairs


class MqsoState(NamedTuple):
    """Of N particles in M swarms. The population holds their pbests, swarm by swarm."""

    position: jax.Array  # (N, D)
    velocity: jax.Array  # (N, D)
    is_quantum_step: jax.Array  # scalar
    restarts: jax.Array  # (M,) the swarms whose next move is to random points
    last_gbest: jax.Array  # (M, D) at the end of the last environment
    has_last_gbest: jax.Array  # (M,) false if the swarm has started since
    distance_moved: jax.Array  # (M,) by its gbest from one environment to the next, summed since the swarm started
    moves: jax.Array  # (M,) how many terms that sum has
    radius: jax.Array  # scalar ρ


class MQSO(SelfResponding):
    """Particle swarm optimization with several swarms that keep to different peaks (Blackwell and Branke 2006).

    Args:
        population_size: the number of particles, a multiple of `swarm_size`.
        swarm_size: the number of particles in a swarm, and of its quantum points.
        radius: the first half-width of the cube of quantum points, in the units of x. It is later learned.

    Examples:
        >>> import jaxdcop as jd
        >>> jd.Solver(jd.optimizers.MQSO(population_size=25)).name
        'mqso[population_size=25]'
    """

    population_size: int = 50
    swarm_size: int = 5
    radius: float = 1.0

    def check(self) -> None:
        super().check()
        checked_integer("swarm_size", self.swarm_size, 2, self.population_size)
        check_number("radius", self.radius, 0)
        if self.population_size % self.swarm_size or self._swarms > _MOST_SWARMS:
            raise InputError(
                f"population_size must be a multiple of swarm_size ({self.swarm_size}), for at most {_MOST_SWARMS:,} "
                f"swarms, got {self.population_size}"
            )

    @property
    def _swarms(self) -> int:
        return self.population_size // self.swarm_size

    def init(self, population: Population, space: Space) -> MqsoState:
        zeros = jnp.zeros(self._swarms)
        return MqsoState(
            position=population.x,
            velocity=jnp.zeros_like(population.x),
            is_quantum_step=jnp.bool(False),
            restarts=zeros > 0,
            last_gbest=jnp.zeros((self._swarms, space.dimension)),
            has_last_gbest=zeros > 0,
            distance_moved=zeros,
            moves=zeros,
            radius=jnp.asarray(self.radius, float),
        )

    def respond_to_change(
        self, key: jax.Array, population: Population, memory: MqsoState, space: Space
    ) -> tuple[jax.Array, MqsoState]:
        """Keep the pbests, and learn ρ."""
        gbest = self._gbests(population).x
        distances = jnp.linalg.norm(gbest - memory.last_gbest, axis=1)
        distance_moved = memory.distance_moved + jnp.where(memory.has_last_gbest, distances, 0)
        moves = memory.moves + memory.has_last_gbest
        return population.x, memory._replace(
            last_gbest=gbest,
            has_last_gbest=~memory.restarts,
            distance_moved=distance_moved,
            moves=moves,
            # A radius of 0 would switch the quantum points off for good.
            radius=jnp.where(jnp.any(distance_moved > 0), jnp.sum(distance_moved) / jnp.sum(moves), memory.radius),
        )

    def begin_environment(
        self,
        key: jax.Array,
        population: Population,
        memory: MqsoState,
        space: Space,
        fresh: jax.Array,
        steps: ArrayLike,
    ) -> MqsoState:
        return memory

    def ask(
        self, key: jax.Array, population: Population, memory: MqsoState, space: Space
    ) -> tuple[jax.Array, MqsoState]:
        draws = Draws(key)
        x = memory.position
        r1, r2 = draws.uniform(*x.shape), draws.uniform(*x.shape)
        gbest = self._for_particles(self._gbests(population).x)
        velocity = _CONSTRICTION * (memory.velocity + _ACCELERATION * (r1 * (population.x - x) + r2 * (gbest - x)))
        restarts = self._for_particles(memory.restarts)
        position = tree_where(restarts, space.at(r1), x + velocity)
        velocity = jnp.where(space.contains(position) & ~restarts[:, None], velocity, 0)

        quantum = gbest + memory.radius * (2 * r1 - 1)
        return jnp.where(memory.is_quantum_step, quantum, position), memory._replace(
            position=jnp.where(memory.is_quantum_step, x, jnp.clip(position, space.lower[None], space.upper[None])),
            velocity=jnp.where(memory.is_quantum_step, memory.velocity, velocity),
        )

    def tell(
        self, key: jax.Array, population: Population, memory: MqsoState, trials: Population, space: Space
    ) -> tuple[Population, MqsoState]:
        # After a move, each trial competes with its pbest. After a quantum step, a swarm's best with its gbest.
        is_quantum = memory.is_quantum_step
        index = jnp.arange(self.population_size)
        holds_gbest = index == self._for_particles(self._best_particles(population))
        challengers = take(trials, jnp.where(is_quantum, self._for_particles(self._best_particles(trials)), index))
        has_restarted = self._for_particles(memory.restarts) & ~is_quantum
        replaces = (better(challengers, population) & (holds_gbest | ~is_quantum)) | has_restarted
        population = tree_where(replaces, challengers, population)

        restarts = is_quantum & self._to_restart(population, memory.position, space)
        return population, memory._replace(
            is_quantum_step=~is_quantum,
            restarts=restarts,
            has_last_gbest=memory.has_last_gbest & ~restarts,
            distance_moved=jnp.where(restarts, 0, memory.distance_moved),
            moves=jnp.where(restarts, 0, memory.moves),
        )

    def _to_restart(self, population: Population, position: jax.Array, space: Space) -> jax.Array:
        """A mask of the swarms, by exclusion and anti-convergence. It never has the best."""
        limit = 1 / (2 * self._swarms ** (1 / free_count(space)))  # R
        per_width = safe_divide(1.0, space.width)[None]
        gbests = self._gbests(population)
        rank = jnp.zeros(self._swarms, jnp.int32).at[gbests.order()].set(jnp.arange(self._swarms, dtype=jnp.int32))
        scaled = gbests.x * per_width
        is_near = jnp.linalg.norm(scaled[:, None] - scaled[None], axis=2) < limit
        excluded = jnp.any(is_near & (rank[None] < rank[:, None]), axis=1)
        all_converged = jnp.all(jnp.ptp(self._by_swarm(position), axis=1) * per_width <= limit)
        return excluded | (all_converged & ~jnp.any(excluded) & (rank == max(self._swarms - 1, 1)))

    def _by_swarm(self, particles: Tree) -> Tree:
        return jax.tree.map(lambda leaf: leaf.reshape(self._swarms, self.swarm_size, *leaf.shape[1:]), particles)

    def _for_particles(self, of_swarms: jax.Array) -> jax.Array:
        return jnp.repeat(of_swarms, self.swarm_size, axis=0)

    def _best_particles(self, points: Population) -> jax.Array:
        """The index of each swarm's best."""
        return self.swarm_size * jnp.arange(self._swarms) + best_index(self._by_swarm(points))

    def _gbests(self, population: Population) -> Population:
        return take(population, self._best_particles(population))
