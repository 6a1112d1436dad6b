"""The random points of `hybrid`: its initial population, its random starts, and its trials.

Most trials are DE/rand/1/bin (Storn and Price, "Differential evolution: a simple and efficient heuristic for global
optimization over continuous spaces", 1997), with the base vector moved toward the best member:

    v = x_r3 + w (x_best − x_r3) + F (x_r1 − x_r2)

w, F and the crossover rate Cr are drawn anew for each trial. We add two other kinds of trial: one whose v is a random
step from x_best, and x_best with one variable redrawn.

Points are sampled from the space's window, which is the box where that is bounded. A variable's window is *loose* if it
is far wider than the variable is large. Samples then favour the region around a centre.
"""

import jax
import jax.numpy as jnp

from jaxdcop._support.draws import Draws
from jaxdcop._support.kernels import fusion_barrier
from jaxdcop._support.trees import take_rows, tree_where
from jaxdcop.change.move import scatter
from jaxdcop.optimizers.hybrid import tuning
from jaxdcop.optimizers.operators import binomial_crossover, midway_into_box, other_than, random_variable
from jaxdcop.problem.points import Population, best_of
from jaxdcop.problem.space import Space


def _share_near_centre(centre: jax.Array, space: Space) -> jax.Array:
    """For each variable, the share of a loose window that is near the centre, or else 1."""
    contains_zero = (space.lower <= 0) & (space.upper >= 0)
    magnitude = jnp.abs(centre) + contains_zero
    is_loose = space.width > tuning.LOOSE_BOX_RATIO * magnitude
    return jnp.where(is_loose, tuning.NEAR_SAMPLE_RATIO * magnitude / space.width, 1)


def initial_points(draws: Draws, count: int, space: Space) -> jax.Array:
    """Random points, of which the last two are contracted toward the centre; in a loose box, the last is the centre.

    These two test whether the variables are far smaller than the box.
    """
    centre = space.centre[None]
    x = random_points(draws, count, space.centre, space)
    any_loose = jnp.any(_share_near_centre(space.centre, space) < 1)
    last_two = jnp.where(any_loose, jnp.array(tuning.LOOSE_BOX_CONTRACTIONS), jnp.array(tuning.CONTRACTIONS))
    contraction = jnp.ones(count).at[-2:].set(last_two)[:, None]
    spans_zero = (space.lower < 0) & (space.upper > 0)
    contracted = (contraction < 1) & (any_loose | spans_zero)[None]
    return jnp.where(contracted, space.project(centre + contraction * (x - centre)), x)


def random_points(draws: Draws, count: int, centre: jax.Array, space: Space) -> jax.Array:
    """Uniform in the window, except that loosely bounded variables favour the region around `centre`."""
    # The contraction is the near share for most points, and log-uniform from that to 1 for the others.
    exponent = jnp.minimum(draws.uniform(count, 1) / tuning.FAR_SAMPLE_PROBABILITY, 1)
    contraction = jnp.exp(jnp.log(_share_near_centre(centre, space))[None] * exponent)
    uniform = space.at(draws.uniform(count, space.dimension))
    contracted = space.project(centre[None] + contraction * (uniform - centre[None]))
    return jnp.where(contraction < 1, contracted, uniform)


def share_on_bounds(x: jax.Array, space: Space) -> jax.Array:
    """The share of the variables that are on a bound, not counting fixed ones."""
    free = space.upper > space.lower
    on_bound = (x == space.lower) | (x == space.upper)
    return jnp.sum(free & on_bound) / jnp.maximum(jnp.sum(free), 1)


def redraw_variables(draws: Draws, redrawn: jax.Array, best: jax.Array, space: Space) -> jax.Array:
    """A copy of the best point for each row of the mask `redrawn`, with the marked variables drawn anew."""
    low, high = space.window
    kind_draw, end_draw, inset_draw = draws.uniform(3, len(redrawn))[..., None]

    # A variable that is at one end of its range goes near the other.
    at_an_end = (best == low) | (best == high)
    to_low_end = jnp.where(at_an_end[None], (best == high)[None], end_draw < 0.5)
    log2_inset = tuning.MIN_LOG2_INSET + inset_draw * (tuning.MAX_LOG2_INSET - tuning.MIN_LOG2_INSET)
    inset = jnp.exp2(log2_inset) * space.width[None]
    near_end = jnp.where(to_low_end, low[None] + inset, high[None] - inset)

    probability = jnp.maximum(tuning.NEAR_BOUND_PROBABILITY, share_on_bounds(best, space))
    is_tight = _share_near_centre(best, space) == 1
    goes_near_end = (kind_draw < probability) & is_tight[None]
    new = jnp.where(goes_near_end, space.project(near_end), random_points(draws, len(redrawn), best, space))
    return jnp.where(redrawn, new, best[None])


def population_trials(draws: Draws, population: Population, targets: jax.Array, space: Space) -> jax.Array:
    """One trial for each member whose index is in `targets`."""
    x = population.x
    count = len(targets)
    r1 = other_than(draws, len(x), targets)
    r2 = other_than(draws, len(x), targets, r1)
    r3 = other_than(draws, len(x), targets, r1, r2)
    r1, r2, r3, uniform = fusion_barrier((r1, r2, r3, draws.uniform(4, count)))
    base_draw, weight_draw, crossover_draw, kind_draw = uniform
    best = best_of(population).x[None]
    parents = take_rows(x, targets)

    base = take_rows(x, r3)
    base += tuning.MAX_WEIGHT_OF_BEST * base_draw[:, None] * (best - base)
    differential_weight = tuning.MIN_DIFFERENTIAL_WEIGHT + tuning.DIFFERENTIAL_WEIGHT_RANGE * weight_draw[:, None]
    mutants = base + differential_weight * (take_rows(x, r1) - take_rows(x, r2))
    # Some steps have a length of their own, so that a collapsed population can still move.
    mutants = tree_where(kind_draw < tuning.SCATTER_PROBABILITY, best + scatter(draws, count, space), mutants)
    mutants = midway_into_box(mutants, parents, space)
    crossed = binomial_crossover(draws, mutants, parents, jnp.sqrt(crossover_draw), space)

    # Others redraw one variable of the best point, which finds the next basin of a rugged function.
    redrawn = redraw_variables(draws, random_variable(draws, count, space), best[0], space)
    return tree_where(kind_draw > 1 - tuning.REDRAW_PROBABILITY, redrawn, crossed)
