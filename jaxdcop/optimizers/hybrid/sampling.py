"""The random points of `hybrid`: its starts, and its population's trials."""

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import Draws
from jaxdcop._support.trees import take_rows, tree_where
from jaxdcop.change.move import scatter
from jaxdcop.model.ranking import Population, best_of
from jaxdcop.model.space import Space
from jaxdcop.optimizers.operators import binomial_crossover, midway_into_box, other_than, random_variable

_LOOSE = 100.0  # a box this many times as wide as the point is large says little of where to look
_NEAR = 4.0  # so most samples lie within this many times its size,
_CHANCE_OF_FAR = 0.2  # and the others at every distance beyond
_CHANCE_OF_SCATTER, _CHANCE_OF_REDRAW = 0.1, 0.4
_GREED = 0.3
_CHANCE_OF_END = 0.3  # that a variation goes near an end of a variable's range, where concave functions have optima
_INSET_OCTAVES = (-8, -3)  # how near, as powers of 2 times the range


def _share_near(centre: jax.Array, space: Space) -> jax.Array:
    """The share of a loose window that is near the centre, or else 1."""
    size = jnp.abs(centre) + ((space.lower <= 0) & (space.upper >= 0))
    return jnp.where(space.width > _LOOSE * size, _NEAR * size / space.width, 1)


def first_points(draws: Draws, count: int, space: Space) -> jax.Array:
    """Random points. The last two try whether the variables are far smaller than the box; in a loose one, 0 itself."""
    centre, x = space.centre[None], random_points(draws, count, space.centre, space)
    loose = jnp.any(_share_near(space.centre, space) < 1)
    pull = jnp.ones(count).at[-2:].set(jnp.where(loose, jnp.array([1e-4, 0]), jnp.array([1e-3, 1e-6])))[:, None]
    shrinks = (pull < 1) & (loose | ((space.lower < 0) & (space.upper > 0)))[None]
    return jnp.where(shrinks, space.project(centre + pull * (x - centre)), x)


def random_points(draws: Draws, count: int, centre: jax.Array, space: Space) -> jax.Array:
    """Uniform in the window, except that loosely bounded variables favour the region around `centre`."""
    share = _share_near(centre, space)
    pull = jnp.exp(jnp.log(share)[None] * jnp.minimum(draws.uniform(count, 1) / _CHANCE_OF_FAR, 1))
    uniform = space.at(draws.uniform(count, space.dimension))
    return jnp.where(pull < 1, space.project(centre[None] + pull * (uniform - centre[None])), uniform)


def cornered(x: jax.Array, space: Space) -> jax.Array:
    """The share of the variables that are on a bound."""
    free = space.upper > space.lower
    return jnp.sum(free & ((x == space.lower) | (x == space.upper))) / jnp.maximum(jnp.sum(free), 1)


def variations(draws: Draws, varied: jax.Array, best: jax.Array, space: Space) -> jax.Array:
    """The best point, with the variables that each row marks drawn anew."""
    low, high = space.window
    chance, side, octave = draws.uniform(3, len(varied))[..., None]
    downward = jnp.where(((best == low) | (best == high))[None], (best == high)[None], side < 0.5)
    inset = jnp.exp2(_INSET_OCTAVES[0] + octave * (_INSET_OCTAVES[1] - _INSET_OCTAVES[0])) * space.width[None]
    near_end = jnp.where(downward, low[None] + inset, high[None] - inset)
    to_end = (chance < jnp.maximum(_CHANCE_OF_END, cornered(best, space))) & (_share_near(best, space) == 1)[None]
    return jnp.where(
        varied, jnp.where(to_end, space.project(near_end), random_points(draws, len(varied), best, space)), best[None]
    )


def trials(draws: Draws, population: Population, targets: jax.Array, space: Space) -> jax.Array:
    """Differential evolution with random F and Cr, from a base between a random member and the best."""
    x, size, count = population.x, len(population.x), len(targets)
    r1 = other_than(draws, size, targets)
    r2 = other_than(draws, size, targets, r1)
    r3 = other_than(draws, size, targets, r1, r2)
    greed, scale, rate, novelty = draws.uniform(4, count)
    base, best, parents = take_rows(x, r3), best_of(population).x[None], take_rows(x, targets)
    mutant = (
        base
        + _GREED * greed[:, None] * (best - base)
        + (0.4 + 0.5 * scale[:, None]) * (take_rows(x, r1) - take_rows(x, r2))
    )
    # Some steps have a length of their own, so that a collapsed population can still move.
    mutant = tree_where(novelty < _CHANCE_OF_SCATTER, best + scatter(draws, count, space), mutant)
    crossed = binomial_crossover(draws, midway_into_box(mutant, parents, space), parents, jnp.sqrt(rate), space)
    # Others redraw one variable of the best point, which finds the next basin of a rugged function.
    redrawn = variations(draws, random_variable(draws, count, space), best[0], space)
    return tree_where(novelty > 1 - _CHANCE_OF_REDRAW, redrawn, crossed)
