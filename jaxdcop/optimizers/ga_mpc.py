"""A genetic algorithm with multi-parent crossover."""

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import Draws
from jaxdcop._support.settings import check_number
from jaxdcop._support.trees import fusion_barrier, join, take, take_rows, tree_where
from jaxdcop.model.ranking import Population
from jaxdcop.model.space import Space
from jaxdcop.optimizers.base import Optimizer
from jaxdcop.optimizers.operators import other_than


class GAMPC(Optimizer):
    """GA-MPC (Elsayed, Sarker and Essam 2011).

    Its memory marks the shifted duplicates, which are evaluated in place of as many children.

    Args:
        population_size: NP, at least 4.
        diversity_rate: the chance that a child's coordinate comes from the archive.
    """

    diversity_rate: float = 0.1

    ignores_padding = accepts_long_mutations = True

    def check(self) -> None:
        super().check()
        check_number("diversity_rate", self.diversity_rate, 0, 1)

    def init(self, population: Population, space: Space) -> jax.Array:
        return jnp.zeros(self.population_size, bool)

    def ask(
        self, key: jax.Array, population: Population, memory: jax.Array, space: Space
    ) -> tuple[jax.Array, jax.Array]:
        draws, size, shape = Draws(key), self.population_size, population.x.shape
        ranked, families = take_rows(population.x, population.order()), -(-size // 3)
        parents = take_rows(ranked, tournament_triples(draws, size, families))
        children = crossover(parents, 0.7 + 0.1 * draws.normal(families))[:size]
        children = jnp.where(space.contains(children), children, space.at(draws.uniform(*shape)))
        donated = jnp.take_along_axis(ranked, draws.integers(size // 2, *shape), axis=0)
        children = jnp.where(draws.uniform(*shape) < self.diversity_rate, donated, children)
        return tree_where(memory & jnp.isinf(population.violation), population.x, children), memory

    def tell(
        self, key: jax.Array, population: Population, memory: jax.Array, trials: Population, space: Space
    ) -> tuple[Population, jax.Array]:
        draws, size = Draws(key), self.population_size
        pool = join(take(population, population.order()[: size // 2]), trials)
        survivors = take(pool, pool.order()[:size])
        duplicate = jnp.pad(jnp.all(survivors.x[1:] == survivors.x[:-1], axis=1), (1, 0))
        shift = draws.uniform(*survivors.x.shape) * (0.5 + 0.25 * draws.normal(*survivors.x.shape))
        unknown = jnp.full_like(survivors.f, jnp.inf)
        return tree_where(
            duplicate, Population(space.project(survivors.x + shift), unknown, unknown), survivors
        ), duplicate


def tournament_triples(draws: Draws, size: int, count: int) -> jax.Array:
    """The ranks of three distinct winners of tournaments of 2 or 3, best first: shape (3, count)."""
    winners: list[jax.Array] = []
    for _ in range(3):
        a, b, c = (other_than(draws, size, *winners) if winners else draws.integers(size, count) for _ in range(3))
        winners.append(fusion_barrier(jnp.minimum(jnp.minimum(a, b), jnp.where(draws.uniform(count) < 0.5, c, a))))
    first, second, third = winners
    best, worst = jnp.minimum(jnp.minimum(first, second), third), jnp.maximum(jnp.maximum(first, second), third)
    return fusion_barrier(jnp.stack([best, first + second + third - best - worst, worst]))


def crossover(parents: jax.Array, beta: jax.Array) -> jax.Array:
    """o1 = x1 + β(x2 - x3), o2 = x2 + β(x3 - x1), o3 = x3 + β(x1 - x2), for parents of shape (3, n, D)."""
    children = parents + beta[None, :, None] * (jnp.roll(parents, -1, axis=0) - jnp.roll(parents, -2, axis=0))
    return jnp.swapaxes(children, 0, 1).reshape(-1, parents.shape[-1])
