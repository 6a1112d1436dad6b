"""`Niching`: which niche gets each step, where new ones start, and what a change does to them.

Lengths are shares of the box. The constants were chosen by measuring: see docs/algorithms.md.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import Draws
from jaxdcop._support.errors import checked_integer
from jaxdcop._support.trees import as_row, safe_divide, take, take_rows, tree_where
from jaxdcop.model.ranking import Population, best_index, best_of, better, order
from jaxdcop.model.space import Space
from jaxdcop.optimizers.base import Optimizer
from jaxdcop.optimizers.niching.niches import Niche, distances, evolved, new_niche, trials

_FIRST_STEP_SIZE = 0.12
_SETTLED = 0.02  # the step size below which a niche is taken to be on a peak
_FIRST_SHIFT, _LEAST_SHIFT, _SHIFT_RATE = 0.005, 1e-4, 0.3
_REOPENING = 0.9  # the step size after a change, over the shift
_OPTIMISM = 1.5  # a niche may still gain this many spreads of its trials, times the root of D
_PATIENCE = 15.0  # a peak is worth climbing until its step size is this many shifts, over the environment's steps
_UPKEEP = 1.0  # spare steps bring the other peaks back to within this many shifts
_OVERLAP = 2.0  # step sizes, within which two niches are on one peak
_POLISH_EVERY, _UPKEEP_EVERY = 6, 2  # steps
_MOST_GENERATIONS = 24  # times the root of D, in one environment, before a niche loses its priority

EVOLVE, SURVEY, EXPLORE = range(3)


class NichingMemory(NamedTuple):
    niches: Niche
    task: jax.Array
    current: jax.Array  # the niche that evolves
    shift: jax.Array  # how far peaks have moved at a change
    steps: jax.Array  # expected of an environment
    clock: jax.Array


class Niching(Optimizer):
    """Many small evolution strategies that each keep one peak, in the feasibility order.

    After a change one evaluation of each says where to spend first. Spare steps keep the other peaks
    in sight, and look for new ones.

    Args:
        population_size: the least number of trials in a step.
        niches: how many peaks to keep.
    """

    population_size: int = 12
    niches: int = 64

    has_own_response = True

    def check(self) -> None:
        super().check()
        checked_integer("niches", self.niches, 2, 1000)

    def rows(self, dimension: int) -> int:
        return max(self.population_size, round(5.5 * dimension**0.5))

    def members(self, dimension: int, starts: int) -> int:
        return max(self.rows(dimension), starts)

    def init(self, population: Population, space: Space) -> NichingMemory:
        blank = new_niche(take(population, 0), _FIRST_STEP_SIZE, space)._replace(alive=jnp.bool(False))
        niches = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.niches, *leaf.shape)), blank)
        zero = jnp.int32(0)
        return NichingMemory(niches, zero, zero, jnp.asarray(_FIRST_SHIFT, float), zero, zero)

    def respond_to_change(
        self, key: jax.Array, population: Population, memory: NichingMemory, space: Space
    ) -> tuple[jax.Array, NichingMemory]:
        """The best point, and the means of the next best niches."""
        ranked, best = take(memory.niches, order(_living(memory.niches))), best_of(population).x
        ranked = ranked._replace(mean=ranked.mean.at[0].set(jnp.where(ranked.settled[0], best, ranked.mean[0])))
        x = _means_or_samples(key, ranked, ranked.alive, len(population.x), space)
        return x.at[0].set(best), memory._replace(niches=ranked)

    def begin_environment(
        self, key: jax.Array, population: Population, memory: NichingMemory, space: Space, fresh: jax.Array, steps: Any
    ) -> NichingMemory:
        niches, shift = memory.niches, memory.shift
        accurate = niches.alive & (niches.step_size < jnp.maximum(shift, _FIRST_SHIFT)) & (niches.generations > 3)
        moved = jnp.log(jnp.maximum(distances(niches.mean, niches.anchor, space), _LEAST_SHIFT) / shift)
        shift *= jnp.exp(_SHIFT_RATE * jnp.nan_to_num(jnp.mean(moved, where=accurate & niches.anchored)))
        opened = niches._replace(
            mean=jnp.clip(niches.mean, space.lower[None], space.upper[None]),
            step_size=jnp.hypot(niches.step_size, _REOPENING * shift),
            path=0 * niches.path,
            anchor=niches.mean,
            anchored=accurate,
            stale=niches.alive,
            generations=0 * niches.generations,
        )
        first = _with_new_niche(niches, best_of(population), space)
        opened = tree_where(jnp.any(niches.alive), _surveyed(opened, population, space), first)
        memory = tree_where(fresh, memory._replace(niches=opened, shift=shift), memory)
        return _planned(memory._replace(steps=jnp.asarray(steps, jnp.int32)), space)

    def ask(
        self, key: jax.Array, population: Population, memory: NichingMemory, space: Space
    ) -> tuple[jax.Array, NichingMemory]:
        count, niches = self.rows(space.dimension), memory.niches
        around = trials(Draws(key), take(niches, memory.current), count, space)
        return jnp.where(
            memory.task == EVOLVE, around, _means_or_samples(key, niches, niches.stale, count, space)
        ), memory

    def tell(
        self, key: jax.Array, population: Population, memory: NichingMemory, trials: Population, space: Space
    ) -> tuple[Population, NichingMemory]:
        niches, task = memory.niches, memory.task
        start = take(trials, _least_explained(niches, trials, space))
        niche = evolved(take(niches, memory.current), trials, space)
        niche = niche._replace(settled=niche.settled | (niche.step_size < _SETTLED))
        slot = jnp.where(task == EXPLORE, _free_slot(niches), memory.current)
        niche = tree_where(task == EXPLORE, new_niche(start, _FIRST_STEP_SIZE, space), niche)
        changed = _excluded(_with(niches, slot, niche), slot, space)
        niches = tree_where(task == SURVEY, _surveyed(niches, trials, space), changed)
        leader = best_of(trials)
        replaced = (jnp.arange(len(population.f)) == 0) & better(leader, take(population, 0))
        population = tree_where(replaced, as_row(leader), population)
        return population, _planned(memory._replace(niches=niches, clock=memory.clock + 1), space)


def _living(niches: Niche) -> Niche:
    return niches._replace(violation=jnp.where(niches.alive, jnp.minimum(niches.violation, 1e30), jnp.inf))


def _with(niches: Niche, slot: jax.Array, niche: Niche) -> Niche:
    return jax.tree.map(lambda every, one: every.at[slot].set(one, mode="promise_in_bounds"), niches, niche)


def _free_slot(niches: Niche) -> jax.Array:
    """An empty one, or else the worst niche's."""
    violation = _living(niches).violation
    return jnp.where(jnp.max(violation) > 0, jnp.argmax(violation), jnp.argmax(niches.f)).astype(jnp.int32)


def _with_new_niche(niches: Niche, point: Population, space: Space) -> Niche:
    return _with(niches, _free_slot(niches), new_niche(point, _FIRST_STEP_SIZE, space))


def _means_or_samples(key: jax.Array, niches: Niche, chosen: jax.Array, count: int, space: Space) -> jax.Array:
    """The first chosen niches' means, and random points in the rows that are left."""
    places = jnp.sum(jnp.cumsum(chosen)[None] <= jnp.arange(count)[:, None], axis=1)
    means = take_rows(niches.mean, jnp.minimum(places, len(chosen) - 1))
    return tree_where(places < len(chosen), means, space.sample(key, count))


def _surveyed(niches: Niche, told: Population, space: Space) -> Niche:
    """Give the stale niches the values that were told at their means."""
    at_mean = jnp.all(space.project(niches.mean)[:, None] == told.x[None], axis=2)
    found, point = niches.stale & jnp.any(at_mean, axis=1), take(told, jnp.argmax(at_mean, axis=1))
    f, violation = tree_where(found, (point.f, point.violation), (niches.f, niches.violation))
    return niches._replace(f=f, violation=violation, stale=niches.stale & ~found)


def _least_explained(niches: Niche, told: Population, space: Space) -> jax.Array:
    """The point that is best for its distance from the known peaks, so the likeliest to lie on another."""
    feasible = jnp.any(told.violation == 0)
    levels = jnp.where(feasible, told.f[:, None] - niches.f[None], told.violation[:, None] - niches.violation[None])
    slopes = levels / distances(told.x[:, None], niches.mean[None], space)
    slopes = jnp.where(niches.alive[None] & jnp.isfinite(slopes), slopes, -jnp.inf)
    eligible = jnp.where(feasible, told.violation == 0, jnp.isfinite(told.violation))
    return jnp.argmin(jnp.where(eligible, jnp.max(slopes, axis=1), jnp.inf))


def _excluded(niches: Niche, slot: jax.Array, space: Space) -> Niche:
    """Of two niches on one peak, the better one stays."""
    niche, own = take(niches, slot), jnp.arange(len(niches.f)) == slot
    reach = _OVERLAP * jnp.maximum(jnp.maximum(niches.step_size, niche.step_size), _SETTLED / 2)
    near = (
        niches.alive & ~own & (distances(niches.mean, niche.mean[None], space) < jnp.minimum(reach, _FIRST_STEP_SIZE))
    )
    wins = better(niche, niches)
    return niches._replace(alive=niches.alive & ~(near & wins) & ~(own & jnp.any(near & ~wins)))


def _planned(memory: NichingMemory, space: Space) -> NichingMemory:
    """The next step goes where the best point may gain most; failing that, to upkeep and exploration."""
    niches, root = memory.niches, space.dimension**0.5
    known, step_size = niches.alive & ~niches.stale, niches.step_size
    first = best_index(_living(niches), known)
    leader, leads = take(niches, first), jnp.arange(len(known)) == first
    room, slack = (_OPTIMISM * root * niches.slopes * step_size[:, None]).T
    untried = niches.generations == 0
    within_reach = untried | (niches.violation - slack <= leader.violation)
    gain = jnp.where(leader.violation == 0, leader.f - niches.f + room, leader.violation - niches.violation + slack)
    hopeful = known & within_reach & ((gain > 0) | leads | (untried & ~niches.settled))
    hopeful |= known & ~niches.settled & (niches.violation > 0) & within_reach
    tired = niches.generations > _MOST_GENERATIONS * root
    rough = step_size > memory.shift * jnp.minimum(safe_divide(_PATIENCE, memory.steps, 1.0), 0.5)

    urgent = hopeful & ~tired & (rough | (niches.violation > 0)) & (niches.settled | leads)
    young = hopeful & ~tired & ~niches.settled
    drifted = known & within_reach & ~tired & (step_size > _UPKEEP * memory.shift)
    drifted &= memory.clock % _UPKEEP_EVERY == 0
    resolved = step_size < 4 * jnp.finfo(step_size.dtype).eps
    polishes = leads & known & ~resolved & (memory.clock % _POLISH_EVERY == 1)
    tiers = [urgent, polishes, drifted, young]
    chosen = jnp.select([jnp.any(tier) for tier in tiers], tiers, False)
    current = jnp.argmax(jnp.where(chosen, jnp.nan_to_num(gain, nan=-1e30, neginf=-1e30), -jnp.inf))
    # The best niches come first in a survey, so the rest can wait for the leader's first steps.
    surveys = jnp.any(niches.stale & niches.alive) & ((leader.generations > 0) | ~jnp.any(urgent))
    task = jnp.where(surveys, SURVEY, jnp.where(jnp.any(chosen), EVOLVE, EXPLORE))
    niches = niches._replace(stale=niches.stale & niches.alive)
    return memory._replace(niches=niches, task=task.astype(jnp.int32), current=current.astype(jnp.int32))
