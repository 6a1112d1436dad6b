"""The niches together: a fixed number of slots, as one `Niche` with a leading axis."""

import jax
import jax.numpy as jnp

from jaxdcop._support.trees import safe_divide, take, take_rows, tree_where
from jaxdcop.optimizers.niching import tuning
from jaxdcop.optimizers.niching.niches import Niche
from jaxdcop.problem.points import Population, better
from jaxdcop.problem.space import Space, free_count


def distances(a: jax.Array, b: jax.Array, space: Space) -> jax.Array:
    """The root mean square of a − b over the free variables, as a share of the box."""
    differences = a - b
    squares = safe_divide(differences, jnp.broadcast_to(space.width, differences.shape)) ** 2
    return jnp.sqrt(jnp.sum(squares, axis=-1) / free_count(space))


def for_ranking(niches: Niche) -> Niche:
    """The niches with violations that rank the empty slots last."""
    return niches._replace(violation=jnp.where(niches.in_use, jnp.minimum(niches.violation, tuning.HUGE), jnp.inf))


def put(niches: Niche, slot: jax.Array, niche: Niche) -> Niche:
    return jax.tree.map(lambda every, one: every.at[slot].set(one, mode="promise_in_bounds"), niches, niche)


def slot_for_new_niche(niches: Niche) -> jax.Array:
    """An empty slot, or else the worst niche's."""
    violation = for_ranking(niches).violation
    return jnp.where(jnp.max(violation) > 0, jnp.argmax(violation), jnp.argmax(niches.f)).astype(jnp.int32)


def means_and_then(points: jax.Array, niches: Niche, chosen: jax.Array) -> jax.Array:
    """The points, with the first ones replaced by the means of the `chosen` niches."""
    # The slot of the i-th chosen niche, or the number of slots if there is none.
    slots = jnp.sum(jnp.cumsum(chosen)[None] <= jnp.arange(len(points))[:, None], axis=1)
    means = take_rows(niches.mean, jnp.minimum(slots, len(chosen) - 1))
    return tree_where(slots < len(chosen), means, points)


def refresh_stale(niches: Niche, points: Population, space: Space) -> Niche:
    """Give each stale niche the values at its mean, if that is among the evaluated `points`."""
    at_mean = jnp.all(space.project(niches.mean)[:, None] == points.x[None], axis=2)  # (niches, points)
    found = niches.stale & jnp.any(at_mean, axis=1)
    matches = take(points, jnp.argmax(at_mean, axis=1))
    return niches._replace(
        f=tree_where(found, matches.f, niches.f),
        violation=tree_where(found, matches.violation, niches.violation),
        stale=niches.stale & ~found,
    )


def likeliest_on_new_peak(niches: Niche, points: Population, space: Space) -> jax.Array:
    """The index of the point that is best for its distance from the known peaks.

    That is the one whose steepest slope down to any niche is least. The slope is of f if any point is feasible, and
    otherwise of the violation.
    """
    any_feasible = jnp.any(points.violation == 0)
    f_differences = points.f[:, None] - niches.f[None]  # (points, niches)
    violation_differences = points.violation[:, None] - niches.violation[None]
    differences = jnp.where(any_feasible, f_differences, violation_differences)
    slopes = differences / distances(points.x[:, None], niches.mean[None], space)
    slopes = jnp.where(niches.in_use[None] & jnp.isfinite(slopes), slopes, -jnp.inf)
    eligible = jnp.where(any_feasible, points.violation == 0, jnp.isfinite(points.violation))
    return jnp.argmin(jnp.where(eligible, jnp.max(slopes, axis=1), jnp.inf))


def remove_duplicates(niches: Niche, slot: jax.Array, space: Space) -> Niche:
    """Exclusion: where the niche in `slot` shares a peak with another, only the better one stays.

    A stale niche competes with its values from the last environment.
    """
    niche = take(niches, slot)
    is_own = jnp.arange(len(niches.f)) == slot
    step_sizes = jnp.maximum(jnp.maximum(niches.step_size, niche.step_size), tuning.MIN_EXCLUSION_STEP_SIZE)
    radii = jnp.minimum(tuning.EXCLUSION_RADIUS * step_sizes, tuning.FIRST_STEP_SIZE)
    same_peak = niches.in_use & ~is_own & (distances(niches.mean, niche.mean[None], space) < radii)
    is_worse = better(niche, niches)
    # A wide niche may be ahead by luck, and would take many generations to catch up with a narrow one.
    ratios = niche.step_size / niches.step_size
    same_peak &= jnp.where(is_worse, ratios, 1 / ratios) <= tuning.MAX_EXCLUDING_RATIO
    others_removed = same_peak & is_worse
    own_removed = is_own & jnp.any(same_peak & ~is_worse)
    return niches._replace(in_use=niches.in_use & ~others_removed & ~own_removed)
