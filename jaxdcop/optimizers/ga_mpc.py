"""A genetic algorithm with multi-parent crossover (GA-MPC).

Three tournaments choose the parents x1, x2 and x3, best first. With β ~ N(0.7, 0.1²), their children are

    o1 = x1 + β (x2 − x3),    o2 = x2 + β (x3 − x1),    o3 = x3 + β (x1 − x2).

A coordinate outside the box is drawn anew, and some coordinates are copied from the better half of the population.
The best of that half and the children survive. A duplicate among them is shifted by U(0, 1) × N(0.5, 0.25²).

This is a reconstruction of Elsayed, Sarker and Essam (2011), as two third-party ports agree on it. We evaluate a
shifted duplicate in the next generation, in place of one child, so that every generation costs the same.
"""

import math

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import Draws
from jaxdcop._support.kernels import fusion_barrier
from jaxdcop._support.settings import check_number
from jaxdcop._support.trees import join, take, take_rows, tree_where
from jaxdcop.optimizers.base import Optimizer
from jaxdcop.optimizers.operators import other_than
from jaxdcop.problem.points import Population
from jaxdcop.problem.space import Space

# From the literature, by way of the two ports.
_BETA_MEAN = 0.7
_BETA_DEVIATION = 0.1
_SHIFT_MEAN = 0.5
_SHIFT_DEVIATION = 0.25
_THIRD_ENTRANT_CHANCE = 0.5  # a tournament has 2 or 3 entrants


class GAMPC(Optimizer):
    """A genetic algorithm in which three parents have three children (Elsayed, Sarker and Essam 2011).

    Its state is a mask of the members that are shifted duplicates, and have yet to be evaluated.

    Args:
        population_size: the number of members, at least 4.
        diversity_rate: the probability that a child's coordinate is copied from a random member of the better half.

    Examples:
        >>> import jaxdcop as jd
        >>> jd.Solver(jd.optimizers.GAMPC(diversity_rate=0.2)).name
        'ga-mpc[diversity_rate=0.2]'
    """

    diversity_rate: float = 0.1

    def check(self) -> None:
        super().check()
        check_number("diversity_rate", self.diversity_rate, 0, 1)

    def init(self, population: Population, space: Space) -> jax.Array:
        return jnp.zeros(self.population_size, bool)

    def ask(
        self, key: jax.Array, population: Population, memory: jax.Array, space: Space
    ) -> tuple[jax.Array, jax.Array]:
        draws = Draws(key)
        size = self.population_size
        shape = population.x.shape
        ranked = take_rows(population.x, population.order())
        triples = math.ceil(size / 3)
        parents = take_rows(ranked, tournament_triples(draws, size, triples))
        beta = _BETA_MEAN + _BETA_DEVIATION * draws.normal(triples)
        children = crossover(parents, beta)[:size]
        children = jnp.where(space.contains(children), children, space.at(draws.uniform(*shape)))
        from_better_half = jnp.take_along_axis(ranked, draws.integers(size // 2, *shape), axis=0)
        children = jnp.where(draws.uniform(*shape) < self.diversity_rate, from_better_half, children)
        unevaluated_duplicate = memory & jnp.isinf(population.violation)
        return tree_where(unevaluated_duplicate, population.x, children), memory

    def tell(
        self, key: jax.Array, population: Population, memory: jax.Array, trials: Population, space: Space
    ) -> tuple[Population, jax.Array]:
        draws = Draws(key)
        size = self.population_size
        better_half = take(population, population.order()[: size // 2])
        candidates = join(better_half, trials)
        survivors = take(candidates, candidates.order()[:size])

        # The survivors are sorted, so a duplicate follows its original.
        is_duplicate = jnp.pad(jnp.all(survivors.x[1:] == survivors.x[:-1], axis=1), (1, 0))
        shape = survivors.x.shape
        shift = draws.uniform(*shape) * (_SHIFT_MEAN + _SHIFT_DEVIATION * draws.normal(*shape))
        unknown = jnp.full_like(survivors.f, jnp.inf)
        shifted = Population(x=space.project(survivors.x + shift), f=unknown, violation=unknown)
        return tree_where(is_duplicate, shifted, survivors), is_duplicate


def tournament_triples(draws: Draws, size: int, count: int) -> jax.Array:
    """The ranks of three distinct tournament winners among `size` members, best first, with shape (3, count)."""
    winners: list[jax.Array] = []

    def entrant() -> jax.Array:
        return other_than(draws, size, *winners) if winners else draws.integers(size, count)

    for _ in range(3):
        a = entrant()
        b = entrant()
        c = entrant()
        c_or_a = jnp.where(draws.uniform(count) < _THIRD_ENTRANT_CHANCE, c, a)
        winners.append(fusion_barrier(jnp.minimum(jnp.minimum(a, b), c_or_a)))
    first, second, third = winners
    best = jnp.minimum(jnp.minimum(first, second), third)
    worst = jnp.maximum(jnp.maximum(first, second), third)
    middle = first + second + third - best - worst
    return fusion_barrier(jnp.stack([best, middle, worst]))


def crossover(parents: jax.Array, beta: jax.Array) -> jax.Array:
    """The children, with shape (3n, D), of parents with shape (3, n, D). `beta` has shape (n,)."""
    differences = jnp.roll(parents, -1, axis=0) - jnp.roll(parents, -2, axis=0)
    children = parents + beta[None, :, None] * differences
    return jnp.swapaxes(children, 0, 1).reshape(-1, parents.shape[-1])
