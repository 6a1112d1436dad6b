"""Selecting a point under noise, by repeated evaluations of a few candidates.

Let σ be the standard deviation of a value's noise, and let a point have the mean m of n evaluations. Then m + z σ / √n
is an upper confidence bound of the true value. A point counts as feasible only if its constraints hold at that bound.

The candidates are the search's best points under constraints that are tightened by several multiples of σ, the
optimizer's own estimate of the minimum, and points between that estimate and the safest of the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdcop._support.trees import as_batch, join, take, tree_where
from jaxdcop.problem.points import Evaluated, Population, as_vector, best_index, better, evaluated_from_vector
from jaxdcop.problem.space import Space

# z. One test at 95% would take 1.64, but a point is selected by the same evaluations that it is tested with.
CONFIDENCE = 2.0
_SELECTION_CONFIDENCE = 2.5  # stricter, so that the selected point still passes after further evaluations
# Heuristics. The best of a thousand evaluations is too good by about 3σ.
_TIGHTENINGS = (2.0, 3.0, 4.0, 6.0)  # in σ
_TOWARD_SAFEST = (0.0, 0.1, 0.2, 0.35, 0.55)  # shares of the way from the optimizer's estimate
CANDIDATES = len(_TIGHTENINGS) + len(_TOWARD_SAFEST)


class Tally(NamedTuple):
    """Repeated evaluations of one point. Each value is one of f, g and h."""

    samples: jax.Array  # ()
    means: jax.Array  # (values,)
    squares: jax.Array  # (values,): the sum of the squared deviations from the mean


def empty_tally(size: int) -> Tally:
    return Tally(jnp.zeros(()), jnp.zeros(size), jnp.zeros(size))


def added(tally: Tally, values: jax.Array, included: jax.Array) -> Tally:
    """With the `included` rows of `values` too. Equal values give exactly their own mean, and no squares."""
    origin = jnp.where(tally.samples > 0, tally.means, values[jnp.argmax(included)])
    offsets = jnp.where(included[:, None], values - origin[None], 0)
    count = tally.samples + jnp.sum(included)
    shift = jnp.sum(offsets, axis=0) / jnp.maximum(count, 1)
    squares = tally.squares + jnp.sum(offsets**2, axis=0) - count * shift**2
    return tree_where(jnp.any(included), Tally(count, origin + shift, jnp.maximum(squares, 0)), tally)


class Candidates(NamedTuple):
    points: Population  # (CANDIDATES,). During the search, each has its violation of its own tightened constraints
    tallies: Tally  # (CANDIDATES,)
    earlier: Tally  # of the point at which the noise was first measured, once it is no candidate


def first_candidates(best: Evaluated) -> Candidates:
    """All at one point, which any other replaces."""
    tally = empty_tally(len(as_vector(best.values)))
    point = best.population._replace(violation=jnp.full_like(best.violation, jnp.inf))
    points, tallies = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (CANDIDATES, *leaf.shape)), (point, tally))
    return Candidates(points, tallies, tally)


def deviations(candidates: Candidates) -> jax.Array:
    """σ of each value, pooled over all repeated evaluations."""
    tallies = join(candidates.tallies, as_batch(candidates.earlier))
    freedom = jnp.sum(jnp.maximum(tallies.samples - 1, 0))
    return jnp.sqrt(jnp.sum(tallies.squares, axis=0) / jnp.maximum(freedom, 1))


def tightened(x: jax.Array, values: jax.Array, margins: jax.Array, space: Space) -> Evaluated:
    """A point with each constraint worse by its margin. Both vectors have entries for f, g and h."""
    index = jnp.arange(len(values))
    direction = jnp.where((index > space.inequalities) & (values < 0), -1, index > 0)
    return evaluated_from_vector(x, values + direction * margins, space)


def with_confidence(x: jax.Array, tally: Tally, sigma: jax.Array, space: Space, z: ArrayLike = CONFIDENCE) -> Evaluated:
    """The point with its mean values, and with the violation at their confidence bounds."""
    violation = tightened(x, tally.means, z * sigma / jnp.sqrt(tally.samples), space).violation
    point = evaluated_from_vector(x, tally.means, space)
    return point._replace(violation=jnp.where(tally.samples > 0, violation, jnp.inf))


def offered(candidates: Candidates, points: Evaluated, space: Space) -> Candidates:
    """The candidates after the search has evaluated these points."""
    sigma = deviations(candidates)

    def best_for(tightening: jax.Array) -> Population:
        each = jax.vmap(lambda x, values: tightened(x, values, tightening * sigma, space))
        found = each(points.x, as_vector(points.values)).population
        return take(found, best_index(found))

    # The last candidates stand in for those that `completed` makes.
    challengers = jax.vmap(best_for)(jnp.array(_TIGHTENINGS + _TOWARD_SAFEST))
    return candidates._replace(
        points=tree_where(better(challengers, candidates.points), challengers, candidates.points)
    )


def completed(candidates: Candidates, estimate: jax.Array, space: Space) -> Candidates:
    """The final candidates, of which none has been evaluated again."""
    x = candidates.points.x
    safest = x[len(_TIGHTENINGS) - 1]
    between = estimate[None] + jnp.array(_TOWARD_SAFEST)[:, None] * (safest - estimate)[None]
    return Candidates(
        points=candidates.points._replace(x=x.at[len(_TIGHTENINGS) :].set(space.project(between))),
        tallies=jax.tree.map(jnp.zeros_like, candidates.tallies),
        earlier=take(candidates.tallies, 0),
    )


def with_repeats(candidates: Candidates, indices: jax.Array, points: Evaluated) -> Candidates:
    """With the evaluations `points` of the candidates with these indices. Failed ones do not count."""
    included = (indices[None] == jnp.arange(CANDIDATES)[:, None]) & jnp.isfinite(points.violation)[None]
    tallies = jax.vmap(added, (0, None, 0))(candidates.tallies, as_vector(points.values), included)
    return candidates._replace(tallies=tallies)


def _best_with_counts(candidates: Candidates, counts: jax.Array, space: Space) -> jax.Array:
    sigma = deviations(candidates)
    each = jax.vmap(lambda x, tally: with_confidence(x, tally, sigma, space, _SELECTION_CONFIDENCE))
    return best_index(each(candidates.points.x, candidates.tallies._replace(samples=counts)))


def best_confirmed(candidates: Candidates, space: Space) -> jax.Array:
    """The index of the best candidate, by the confidence bounds of its constraints."""
    return _best_with_counts(candidates, candidates.tallies.samples, space)


def passes(candidates: Candidates, index: jax.Array, space: Space) -> jax.Array:
    """Whether this candidate would be reported as feasible."""
    x, tally = take((candidates.points.x, candidates.tallies), index)
    return with_confidence(x, tally, deviations(candidates), space).violation == 0


def most_promising(candidates: Candidates, evaluations_left: ArrayLike, space: Space) -> jax.Array:
    """The same, if each candidate had the evaluations that are left and kept its means."""
    counts = candidates.tallies.samples
    return _best_with_counts(candidates, jnp.where(counts > 0, counts + evaluations_left, 0), space)
