"""The state of `hybrid`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdcop._support.trees import as_batch, safe_divide, take, tree_where
from jaxdcop.optimality.certificate import tolerances
from jaxdcop.optimizers.hybrid import tuning
from jaxdcop.optimizers.hybrid.integers import EqualityModel, Neighbours, initial_equality_model, initial_neighbours
from jaxdcop.optimizers.hybrid.noise import NoiseState, initial_noise
from jaxdcop.optimizers.hybrid.second_order import CheckState, initial_check
from jaxdcop.optimizers.hybrid.sqp import QuadraticModel, SQPState, initial_model, start_sqp
from jaxdcop.problem.points import Evaluated, Population, best_index, better
from jaxdcop.problem.space import Space
from jaxdcop.results.status import Findings, Status, is_success, no_findings

# ----------------------------------------------------------------------------------------------------------------------
# The archive of distinct local minima. `hybrid` keeps several, since a change can reorder them.


class LocalMinima(NamedTuple):
    """The points at which local searches ended. Each array has a leading axis of slots, or none for one minimum."""

    points: Population  # an empty slot has infinite violation
    models: QuadraticModel
    stale: jax.Array  # found before the last change, and not solved again since
    stationary: jax.Array  # the local search converged there
    status: jax.Array  # OUT_OF_BUDGET until it has been checked, or the local search could not go on
    resolution: jax.Array  # a smaller difference in f is rounding, or within the user's accuracy
    findings: Findings


def unchecked_minimum(point: Population, model: QuadraticModel, space: Space) -> LocalMinima:
    return LocalMinima(
        points=point,
        models=model,
        stale=jnp.bool(False),
        stationary=jnp.bool(False),
        status=jnp.int32(Status.OUT_OF_BUDGET),
        resolution=jnp.zeros((), float),
        findings=no_findings(space),
    )


def empty_archive(slots: int, x: jax.Array, space: Space) -> LocalMinima:
    infinity = jnp.full((), jnp.inf, float)
    empty = unchecked_minimum(Population(x=x, f=infinity, violation=infinity), initial_model(x, space), space)
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (slots, *leaf.shape)), empty)


def scaled_distances(minima: LocalMinima, x: jax.Array) -> jax.Array:
    """From x, of shape (..., 1, D), to each minimum, in its scale and the maximum norm. Integers are not scaled."""
    difference = jnp.abs(jnp.broadcast_to(minima.points.x, x.shape[:-2] + minima.points.x.shape) - x)
    scale = jnp.broadcast_to(minima.models.scale, difference.shape)
    return jnp.max(safe_divide(difference, scale, difference), axis=-1)


def is_current(minima: LocalMinima) -> jax.Array:
    """A mask of the slots that hold a minimum of this environment."""
    return ~minima.stale & jnp.isfinite(minima.points.violation)


def improvement_threshold(minima: LocalMinima) -> Population:
    """What a point must be better than, to improve on each minimum by more than rounding."""
    return minima.points._replace(f=minima.points.f - minima.resolution)


def _with_empty_slots(points: Population, slots: jax.Array) -> Population:
    return points._replace(violation=jnp.where(slots, jnp.inf, points.violation))


def remove_minima(minima: LocalMinima, slots: jax.Array) -> LocalMinima:
    """Empty the slots that the mask marks."""
    return minima._replace(points=_with_empty_slots(minima.points, slots), stale=minima.stale & ~slots)


def best_minimum(minima: LocalMinima) -> LocalMinima:
    """The best minimum of this environment. Without one, its violation is infinite."""
    minima = minima._replace(points=_with_empty_slots(minima.points, minima.stale))
    return take(minima, best_index(improvement_threshold(minima)))


def add_minimum(minima: LocalMinima, new: LocalMinima) -> LocalMinima:
    """Store one more minimum, in the slot of the same one or else of the worst, unless the old entry is preferable."""
    occupied = jnp.isfinite(minima.points.violation)
    same = occupied & (scaled_distances(minima, new.points.x[None]) < tuning.SAME_MINIMUM_DISTANCE)
    is_known = jnp.any(same)
    slot = jnp.where(is_known, jnp.argmax(same), _worst_slot(minima))
    old = take(minima._replace(models=None, findings=None), slot)  # type: ignore[arg-type]

    improves = better(improvement_threshold(new), improvement_threshold(old))
    replaces = old.stale | (_is_better_verified(new, old) & is_known) | improves
    written = replaces & jnp.isfinite(new.points.violation) & (jnp.arange(len(same)) == slot)
    return tree_where(written, as_batch(new), minima)


def _worst_slot(minima: LocalMinima) -> jax.Array:
    # The values of a stale minimum are out of date, so it ranks first, and is dropped only if all are stale.
    points = minima.points._replace(
        violation=jnp.where(minima.stale, 0, minima.points.violation),
        f=jnp.where(minima.stale, -jnp.inf, minima.points.f),
    )
    as_column = jax.tree.map(lambda leaf: leaf[:, None], points)
    better_count = jnp.sum(better(as_batch(points), as_column), axis=1)
    return jnp.argmax(better_count)


def _is_better_verified(new: LocalMinima, old: LocalMinima) -> jax.Array:
    """Whether more is known of `new`. The order is: certified, any other final status, stationary, nothing."""
    newly_certified = (new.status == Status.CONVERGED) > (old.status == Status.CONVERGED)
    new_has_status = new.status != Status.OUT_OF_BUDGET
    old_has_status = old.status != Status.OUT_OF_BUDGET
    newly_stationary = new.stationary > old.stationary
    return newly_certified | (~old_has_status & (new_has_status | newly_stationary))


def point_to_report(
    minima: LocalMinima, best_evaluated: Evaluated, space: Space
) -> tuple[Population, jax.Array, Findings]:
    """The point to report, its status and its findings. A minimum may replace a point that is better by rounding."""
    minimum = best_minimum(minima)
    best = best_evaluated.population
    tolerance = tolerances(best.x.dtype)
    distance = scaled_distances(as_batch(minimum), best.x[None])[0]

    # f may have more rounding error than its derivatives show, so a point next to the minimum gets a wider tolerance.
    is_adjacent = distance <= tolerance.step
    adjacent_tolerance = is_adjacent * tolerance.objective * jnp.abs(best.f).clip(1) / tuning.TIE_TOLERANCE_DIVISOR
    tie_tolerance = jnp.maximum(minimum.resolution, adjacent_tolerance)
    ties = (minimum.points.violation == 0) & (minimum.points.f - best.f <= tie_tolerance)

    # Without a certificate x is less accurate, so a better point nearby is kept. It shares the minimum's status,
    # unless it is so much better that the minimum was no solution.
    certified = minimum.status == Status.CONVERGED
    success = is_success(minimum.status, minimum.findings.cause)
    is_near = ~certified & jnp.isfinite(minimum.points.violation) & (distance < tuning.SAME_MINIMUM_DISTANCE)
    refutes = success & (minimum.points.f - best.f > tolerance.objective * jnp.abs(best.f).clip(1))
    is_same = ties | (is_near & ~refutes)

    infeasible = best.violation > 0
    any_stalled = jnp.any(is_current(minima) & (minima.status == Status.STALLED))
    status = jnp.where(infeasible, Status.STALLED, minimum.status)
    status = jnp.where(is_same | (infeasible & any_stalled), status, Status.OUT_OF_BUDGET)
    point = tree_where(success & ties & ~is_near, minimum.points, best)
    return point, status.astype(jnp.int32), tree_where(is_same, minimum.findings, no_findings(space))


class HybridState(NamedTuple):
    """For D variables and a population of NP members. Arrays without a shape are scalars."""

    # The current local search, or the last one.
    sqp: SQPState
    check: CheckState
    iterate: Population  # its last accepted point, with f and the violation
    running: jax.Array  # whether it is under way
    refining: jax.Array  # whether it goes on from the best minimum, to full accuracy
    escaping: jax.Array  # whether it, or the next one, starts beside a point that may be a saddle
    escapes: jax.Array  # how many such searches this environment has had
    member: jax.Array  # the index of the member that it replaces when it finds a new best point

    # What the next starting point is chosen from.
    minima: LocalMinima
    used_as_start: jax.Array  # (NP,) members that a local search has started from, or has produced
    nonlinear: jax.Array  # (D,) variables whose derivatives have been seen to change; the others make no basins
    perturbations: jax.Array  # counts the starts that perturb the best point, which take those variables in turn

    # How the steps are shared between the population and the local search.
    next_target: jax.Array  # the index of the member that the next trial is for
    pause: jax.Array  # steps that the population has to itself before the next local search
    gradient_failures: jax.Array  # local searches in a row in which the gradient was of no use
    unimproved_searches: jax.Array  # local searches in a row that found nothing better
    expected_steps: jax.Array  # in this environment
    steps_left: jax.Array  # of those; negative once the environment has lasted longer

    noise: NoiseState  # of the values, for finite differences
    equality_model: EqualityModel | None  # only with integer variables and equalities
    neighbours: Neighbours | None  # only with integer variables


def initial_state(population: Population, slots: int, space: Space) -> HybridState:
    """The state before the first environment, with `slots` for local minima."""
    first = take(population, 0)
    zero = jnp.int32(0)
    return HybridState(
        sqp=start_sqp(first.x, initial_model(first.x, space), space),
        check=initial_check(first.x),
        iterate=first,
        running=jnp.bool(False),
        refining=jnp.bool(False),
        escaping=jnp.bool(False),
        escapes=zero,
        member=zero,
        minima=empty_archive(slots, first.x, space),
        used_as_start=jnp.zeros(len(population.x), bool),
        nonlinear=jnp.zeros(space.dimension, bool),
        perturbations=zero,
        next_target=zero,
        pause=zero,
        gradient_failures=zero,
        unimproved_searches=zero,
        expected_steps=zero,
        steps_left=zero,
        noise=initial_noise(space),
        equality_model=initial_equality_model(first.x, space),
        neighbours=initial_neighbours(space),
    )
